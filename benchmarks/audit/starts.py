"""Moves that put a state where solvers go wrong: on an edge, a kink, a coincidence, a sonic point.

A move takes a generator, the batch and one state of each problem, and returns the moved states.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from benchmarks.audit.judges.batch import Array, Batch
from benchmarks.audit.judges.search import minimise, with_entry

Move = Callable[[np.random.Generator, Batch, Array], Array]
# For each problem, a row of values of one variable.
Marks = Callable[[Batch], Array]

_TRIES = 8
# One problem in so many has states that are close together.
_WEAK = 16


def fixed(*values: float) -> Marks:
    return lambda batch: np.tile(np.array(values, float), (len(batch), 1))


def from_args(function: Callable) -> Marks:
    """`function(args)` lists the values."""
    return lambda batch: np.column_stack(
        [np.broadcast_to(value, len(batch)) for value in function(batch.columns)]
    )


def onto(variable: int, marks: Marks) -> Move:
    def move(rng: np.random.Generator, batch: Batch, U: Array) -> Array:
        return with_entry(U, variable, rng.permuted(marks(batch), axis=1)[:, 0])

    return move


def in_turn(*moves: Move) -> Move:
    def move(rng: np.random.Generator, batch: Batch, U: Array) -> Array:
        for each in moves:
            U = each(rng, batch, U)
        return U

    return move


def shared(*variables: int) -> Move:
    """Both states get the same values of these variables."""
    return lambda rng, batch, U: np.where(np.isin(range(U.shape[1]), variables), batch.left, U)


def in_triangle(corners: Callable, *used: Sequence[int]) -> Move:
    """Onto one of the points `corners(args)`, or between two: `used` lists the choices."""

    def move(rng: np.random.Generator, batch: Batch, U: Array) -> Array:
        points = np.stack([from_args(lambda _, p=p: p)(batch) for p in corners(batch.columns)])
        pairs = np.array([(choice[0], choice[-1]) for choice in used])
        first, second = points[rng.choice(pairs, len(U)).T, np.arange(len(U))]
        return first + rng.random((len(U), 1)) * (second - first)

    return move


def speeds(batch: Batch, U: Array) -> Array:
    """The characteristic speeds in order, by central differences: good to about nine digits."""
    rows, size = np.arange(len(U)), U.shape[-1]
    step = 1e-5 * np.where(U == 0, 1e-2, np.abs(U))[..., None, :] * np.eye(size)
    above, below = U[..., None, :] + step, U[..., None, :] - step
    changes = [f(rows, above) - f(rows, below) for f in (batch.F, batch.G)]
    A, B = np.where(np.isfinite(changes), changes, 0)
    if not batch.law.algebraic:
        singular = np.linalg.det(B)[..., None, None] == 0
        return np.sort(np.linalg.eigvals(np.linalg.solve(B + singular * np.eye(size), A)).real)
    # An algebraic variable has an infinite speed. The eigenvalues here are 1 / (speed + 1).
    inverse = np.sort(np.linalg.eigvals(np.linalg.pinv(A + B) @ B).real)
    return np.sort(1 / inverse[..., len(batch.law.algebraic) :] - 1)


def _where_least(measure: Callable[[Batch, Array], Array], marks: Marks) -> Move:
    """Along the first variable, within the range of `marks`."""

    def move(rng: np.random.Generator, batch: Batch, U: Array) -> Array:
        low, high = marks(batch).min(axis=1), marks(batch).max(axis=1)
        low, high = low + 0.02 * (high - low), high - 0.02 * (high - low)
        found = minimise(lambda s: measure(batch, with_entry(U, 0, s)), low, high, 16, first=33)
        return with_entry(U, 0, found)

    return move


def coincidence(marks: Marks) -> Move:
    def gap(batch: Batch, U: Array) -> Array:
        each = speeds(batch, U)
        with np.errstate(invalid="ignore"):
            return np.diff(each).min(axis=-1) / np.abs(each).max(axis=-1)

    return _where_least(gap, marks)


def turning_points(marks: Marks) -> list[Move]:
    """Of a scalar law: the sonic points, where the flux turns, and the steepest inflection."""
    return [
        _where_least(lambda batch, U: batch.F(np.arange(len(U)), U)[..., 0], marks),
        _where_least(lambda batch, U: -batch.F(np.arange(len(U)), U)[..., 0], marks),
        _where_least(lambda batch, U: -np.abs(speeds(batch, U)[..., 0]), marks),
    ]


def sonic(rng: np.random.Generator, batch: Batch, U: Array) -> Array:
    """Into the frame of one of the state's own waves. The second variable is the velocity."""
    return with_entry(U, 1, U[:, 1] - rng.permuted(speeds(batch, U), axis=1)[:, 0])


def _least_margin(batch: Batch) -> Array:
    states = np.stack([batch.left, batch.right], axis=1)
    return batch.margins(np.arange(len(batch)), states).min(axis=(1, 2))


def mix(rng: np.random.Generator, batch: Batch, moves: Sequence[Move]) -> Batch:
    """Every odd problem starts from a special state, unless it was drawn on the boundary."""
    index, left, right = np.arange(len(batch)), batch.left.copy(), batch.right.copy()
    closer = left + 10 ** rng.uniform(-7, -1, (len(batch), 1)) * (right - left)
    right = np.where((index % _WEAK == 0)[:, None], closer, right)
    mixed, waiting = replace(batch, left=left, right=right), index % 2 == 1
    waiting &= (index % 4 == 1) | (_least_margin(batch) > 0)
    for _ in range(_TRIES):
        choice = rng.integers(len(moves), size=len(batch))
        for number, move in enumerate(moves):
            if (rows := np.flatnonzero(waiting & (choice == number))).size == 0:
                continue
            old, sides = batch.take(rows), rng.integers(3, size=(rows.size, 1))
            new = replace(
                old,
                left=np.where(sides != 1, move(rng, old, old.left), old.left),
                right=np.where(sides != 0, move(rng, old, old.right), old.right),
            )
            moved = ((new.left != old.left) | (new.right != old.right)).any(axis=1)
            # A point on a slanted edge is outside by a rounding error as often as not.
            good = moved & (_least_margin(new) >= -1e-15) & (new.left != new.right).any(axis=1)
            left[rows[good]], right[rows[good]] = new.left[good], new.right[good]
            waiting[rows[good]] = False
    return mixed
