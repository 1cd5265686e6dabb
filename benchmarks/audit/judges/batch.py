"""Problems and answers as plain arrays, and what the judges allow for rounding."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from benchmarks.laws.law import Function, Law, Values

Array = np.ndarray

# Of a value of F or G, which takes some tens of operations.
ROUNDING = 16 * np.finfo(float).eps
# The solver leaves out a wave below 2e-10 of the others, and its neighbours take up the difference.
_OMITTED = 5e-10
# The states of a system are roots, and however weak its waves they have no more digits than this.
_CONVERGED = 1e-11
# The spacing at which a law is seen to scatter, and the most that is put down to that.
_SCATTER = 1e-10


@dataclass(frozen=True)
class Batch:
    """Problems of one law. In its methods, `U[i, ..., :]` are states of the problem `rows[i]`.

    Attributes:
        args: an array with a row for each problem, or a dictionary of columns.
        ratios: variables that span many decades, so that only their relative errors count.
    """

    law: Law
    left: Array
    right: Array
    args: Values
    ratios: tuple[int, ...] = ()

    def __len__(self) -> int:
        return len(self.left)

    def take(self, rows: Array) -> "Batch":
        named = isinstance(self.args, dict)
        args = {k: v[rows] for k, v in self.args.items()} if named else self.args[rows]
        return replace(self, left=self.left[rows], right=self.right[rows], args=args)

    @property
    def columns(self) -> Values:
        """`args` as the law indexes it."""
        return self.args if isinstance(self.args, dict) else self.args.T

    def _apply(self, function: Function, rows: Array, U: Array) -> Array:
        rows = rows.reshape(-1, *[1] * (U.ndim - 2))
        named = isinstance(self.args, dict)
        args = {k: v[rows] for k, v in self.args.items()} if named else self.args.T[:, rows]
        with np.errstate(all="ignore"):
            entries = function(np.moveaxis(U, -1, 0), args)
        return np.stack([np.broadcast_to(entry, U.shape[:-1]) for entry in entries], axis=-1)

    def _density(self, function: Function, rows: Array, U: Array) -> Array:
        values = self._apply(function, rows, U)
        # Conserved variables give 0/0 in a vacuum, whose first variable is zero.
        return np.where(np.isnan(values) & (U[..., :1] == 0), 0.0, values)

    def F(self, rows: Array, U: Array) -> Array:
        return self._density(self.law.flux, rows, U)

    def G(self, rows: Array, U: Array) -> Array:
        return U if self.law.accumulation is None else self._density(self.law.accumulation, rows, U)

    def margins(self, rows: Array, U: Array) -> Array:
        return self._apply(self.law.domain or (lambda U, args: [1.0]), rows, U)


class Waves(NamedTuple):
    """The waves of all problems in one list, in order. `row` is the problem of each."""

    row: Array
    left: Array
    right: Array
    start: Array
    stop: Array

    def take(self, chosen: Array) -> "Waves":
        return Waves(*(field[chosen] for field in self))


class Answers(NamedTuple):
    """What a user receives: tables of waves, and `profile(rows, xi)`, the state at each pair."""

    waves: Waves
    profile: Callable[[Array, Array], Array]


def worst(count: int, rows: Array, errors: Array) -> Array:
    """The largest error of each problem. NaN is an infinite one."""
    errors = np.where(np.isnan(errors), np.inf, errors)
    largest = np.zeros(count)
    np.maximum.at(largest, rows, errors.max(axis=tuple(range(1, errors.ndim)), initial=0))
    return largest


def relative(excess: Array, scale: Array) -> Array:
    """Zero where there is no excess, even if there is no scale."""
    with np.errstate(all="ignore"):
        return np.where(excess <= 0, 0.0, excess / scale)


def _extremes(batch: Batch, waves: Waves) -> tuple[Array, Array]:
    low, high = np.minimum(batch.left, batch.right), np.maximum(batch.left, batch.right)
    np.fmin.at(low, waves.row, waves.right)
    np.fmax.at(high, waves.row, waves.right)
    return low, high


def sizes(batch: Batch, waves: Waves) -> Array:
    """Each variable's size in each problem. One that is zero in the data has at least size 1."""
    size = np.abs(_extremes(batch, waves)).max(axis=0)
    return np.maximum(size, (batch.left == 0) & (batch.right == 0))


def precision(batch: Batch, waves: Waves) -> Array:
    """For each problem, the share of a variable's size by which a state may be off at no cost."""
    low, high = _extremes(batch, waves)
    strength = np.minimum(((high - low) / sizes(batch, waves)).max(axis=1, keepdims=True), 1)
    return (ROUNDING if low.shape[1] == 1 else _CONVERGED) + _OMITTED * strength


def response(function: Callable[[Array], Array], U: Array, step: Array) -> Array:
    """How far a function moves when the variables move by `step`, one at a time: the sum.

    To that is added its own scatter, since a cancellation inside it can cost more digits.
    """
    value = function(U)
    total = np.zeros_like(value)
    # Threes of points, since one spacing could keep in step with the rounding.
    steps = np.outer([0.37, 0.61, 1.0, 1.73, 2.39, 3.14], [-1, 0, 1]).ravel()
    for unit in np.eye(U.shape[-1]):
        changes = np.abs([function(U + sign * unit * step) - value for sign in (-1, 1)])
        total += np.where(np.isfinite(changes), changes, 0).max(axis=0)
        near = np.array([function(U + k * unit * _SCATTER * np.abs(U)) for k in steps])
        with np.errstate(invalid="ignore"):
            scatter = np.nan_to_num(np.abs(np.diff(near, 2, axis=0)[::3]), posinf=0).max(axis=0)
        total += np.fmin(8 * scatter, _SCATTER * np.abs(value))
    return total
