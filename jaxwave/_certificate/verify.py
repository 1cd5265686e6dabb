"""`verify`: the check of balance and end states, for a solution that is only a function of x/t.

The axis is cut into cells of five points, which are halved until each is constant, smooth, or a
jump between neighbouring floats. Constant cells part the waves, and each wave is judged alone.
"""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from .._system import System, as_args, as_state, check_shapes, split_variables
from .._types import Args

_EPS = float(np.finfo(float).eps)
_ROUNDING = 64 * _EPS
# Units are unknown, so the first samples span sixty decades, most densely in the middle.
_SPEEDS = 10 ** np.union1d(np.arange(-30, 31), np.arange(-6, 6, 0.25))
_FIRST_CELLS, _MOST_CELLS = 64, 50_000
# Shares of the tolerance: the noise that a state may have, and the error of the quadrature.
_NOISE, _QUADRATURE = 1e-3, 1e-2
# A constant cell varies by this share of the noise, so that halving a fan's cell cannot make one.
_CONSTANT = 1 / 16
# A cell may hold a jump if one of its four steps has this share of their sum.
_UNEVEN = 0.6
# A speed this small beside another wave's is zero.
_STANDING = 1e-13
_BOOLE, _SIMPSON = np.array([7, 32, 12, 32, 7]) / 90, np.array([1, 4, 2, 4, 1]) / 12
# Functions are called on one shape, so that JAX compiles each once.
_SPEEDS_PER_CALL, _STATES_PER_CALL = 61, 1024


@dataclass(frozen=True)
class Verification:
    """What `verify` found. It is true if the profile passed.

    Attributes:
        balance: the worst imbalance in any wave, relative to that wave.
        ends: how far the profile's ends are from the two states, relative to each variable's range.
        where: the lowest and highest speed of the wave with that imbalance, or None if it is zero.
        equation: the index of the equation that has it, or None.
        tolerance: the most that passes.
    """

    balance: float
    ends: float
    where: tuple[float, float] | None
    equation: int | None
    tolerance: float

    @property
    def passed(self) -> bool:
        return self.balance <= self.tolerance and self.ends <= self.tolerance

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        place = ""
        if self.where is not None:
            speeds = " to ".join(dict.fromkeys(f"{speed:.6g}" for speed in self.where))
            cause = "not finite" if self.equation is None else f"equation {self.equation}"
            place = f" ({cause}, at x/t = {speeds})"
        return (
            f"{'Passed' if self else 'Failed'}: balance {self.balance:.2g}{place}, "
            f"ends {self.ends:.2g}, tolerance {self.tolerance:.2g}."
        )


def _in_pieces(function: Callable, values: np.ndarray, size: int) -> np.ndarray:
    padded = values[np.minimum(np.arange(-(-len(values) // size) * size), len(values) - 1)]
    pieces = [function(piece) for piece in np.split(padded, len(padded) // size)]
    return np.concatenate(pieces)[: len(values)]


def _as_numbers(value: Any) -> np.ndarray:
    numbers = np.asarray(value)
    if numbers.dtype.kind not in "fiuc":
        raise TypeError(f"`profile` must return numbers, not {value!r}.")
    # Python's power of a negative number is complex where NumPy's is NaN.
    return np.where(numbers.imag == 0, numbers.real, np.nan).astype(float)


def _vectorised(profile: Callable, size: int) -> Callable[[np.ndarray], np.ndarray]:
    """`profile` as a function from any number of speeds to a row for each."""
    count = _SPEEDS_PER_CALL + (size == _SPEEDS_PER_CALL)

    def together(xi: np.ndarray) -> np.ndarray:
        U = _as_numbers(profile(xi.copy()))
        return (U.T if U.shape == (size, count) else U).reshape(count, size)

    def alone(xi: float) -> np.ndarray:
        if (U := _as_numbers(profile(xi))).size != size:
            raise ValueError(
                f"`profile` returns shape {U.shape} at x/t = {xi:g}, but a state has shape "
                f"({size},). It must return the system's variables, in their order."
            )
        return U.ravel()

    try:
        together(np.linspace(-1, 1, count))
    except Exception:
        # Code for one float fails on an array in many ways. A real fault is raised again below.
        return lambda xi: np.array([alone(speed) for speed in xi])
    return lambda xi: _in_pieces(together, xi, count)


@eqx.filter_jit
def _law(system: System, args: Args, states: np.ndarray) -> jax.Array:
    return jax.vmap(lambda U: jnp.stack([system.G(U, args), system.F(U, args)]))(states)


class _Samples(NamedTuple):
    """Points of the profile. In cells, the first two axes are the cell and its five points."""

    xi: np.ndarray
    U: np.ndarray
    G: np.ndarray
    F: np.ndarray
    U_noise: np.ndarray
    G_noise: np.ndarray
    noise: np.ndarray  # of xi G - F

    def at(self, index: Any) -> "_Samples":
        return _Samples(*(field[index] for field in self))


def _join(*parts: _Samples, axis: int = 0) -> _Samples:
    return _Samples(*(np.concatenate(fields, axis) for fields in zip(*parts, strict=True)))


class _Sampler:
    """The profile and the law along it. A first survey gives the sizes for judging noise."""

    def __init__(
        self, system: System, args: Args, data: np.ndarray, profile: Callable, tolerance: float
    ) -> None:
        self.system, self.args, self.tolerance = system, args, tolerance
        self.profile, self.anchor = _vectorised(profile, data.shape[1]), data.mean(axis=0)
        xi = np.concatenate([-_SPEEDS[::-1], [0.0], _SPEEDS])
        U = self.states(xi)
        changes = np.nan_to_num(np.abs(np.diff(U, axis=0)), posinf=0)
        busy = np.flatnonzero((changes > tolerance * changes.max(axis=0)).any(axis=1))
        span = xi[[busy[0], busy[-1] + 1]] if busy.size else xi[:2]
        even = np.linspace(span[0], span[1], _FIRST_CELLS + 1)
        self.edges, self.ends = np.union1d(xi, even), U[[0, -1]]

        # An algebraic entry of the right state is only a guess.
        algebraic = split_variables(system, data.shape[1])[1]
        self.data = data.copy()
        self.data[1, algebraic] = U[-1, algebraic]
        seen = np.concatenate([self.data, U, self.states(even)])
        seen = seen[np.isfinite(seen).all(axis=1)]
        self.range, self.positive = np.ptp(seen, axis=0), (seen > 0).all(axis=0)
        # A variable that is zero in both states may hold nothing but the rounding of others.
        self.rounding = _ROUNDING * np.maximum(np.abs(seen).max(axis=0), (data == 0).all(axis=0))

    def terms(self, U: np.ndarray) -> np.ndarray:
        """G and F. In a vacuum they may be 0/0, and then their limit from the data is taken."""

        def law(U: np.ndarray) -> np.ndarray:
            return _in_pieces(lambda U: _law(self.system, self.args, U), U, _STATES_PER_CALL)

        terms = law(U)
        for nudge in (1e-40, _ROUNDING):
            if (bad := ~np.isfinite(terms).all(axis=(1, 2))).any():
                terms[bad] = law(U[bad] + nudge * (self.anchor - U[bad]))
        return terms

    def alike(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Which pairs have the same G and F, as two vacuums do whatever their velocities."""
        ours, theirs = self.terms(first), self.terms(second)
        return np.abs(ours - theirs).max(axis=(1, 2)) <= 8 * _EPS * np.abs(ours).max(axis=(1, 2))

    def states(self, xi: np.ndarray) -> np.ndarray:
        """NaN becomes zero where its value does not matter, as a velocity's in a vacuum."""
        U = self.profile(xi)
        if (rows := np.isnan(U).any(axis=1) & ~np.isnan(U).all(axis=1)).any():
            zero, one = (np.where(np.isnan(U[rows]), value, U[rows]) for value in (0.0, 1.0))
            U[rows] = np.where(self.alike(zero, one)[:, None], zero, U[rows])
        return U

    def __call__(self, speeds: np.ndarray) -> _Samples:
        xi, size = speeds.reshape(-1, 1), self.range.size
        U = self.states(xi[:, 0])
        # A density that is small beside its range is still known to as many digits.
        extent = np.where(self.positive, np.minimum(self.range, np.abs(U)), self.range)
        U_noise = self.rounding + _NOISE * self.tolerance * extent
        steps = np.concatenate([np.zeros((1, size)), np.eye(size), -np.eye(size)])
        nearby = (U + steps[:, None] * U_noise).reshape(-1, size)
        G, F = np.moveaxis(self.terms(nearby).reshape(len(steps), -1, 2, size), 2, 0)

        def response(values: np.ndarray) -> np.ndarray:
            # The lesser side, since a step out of a vacuum can give anything.
            change = np.fmin(*np.split(np.abs(values[1:] - values[0]), 2))
            return np.nan_to_num(change, posinf=0).sum(axis=0)

        noise = response(xi * G - F) + _ROUNDING * (np.abs(xi * G[0]) + np.abs(F[0]))
        fields = U, G[0], F[0], U_noise, response(G) + _ROUNDING * np.abs(G[0]), noise
        return _Samples(speeds, *(field.reshape(*speeds.shape, size) for field in fields))


def _filled(sample: _Sampler, cells: _Samples) -> _Samples:
    """The same cells, with a new point between each two."""
    points = _join(cells, sample((cells.xi[:, :-1] + cells.xi[:, 1:]) / 2), axis=1)
    count = cells.xi.shape[1]
    return points.at(np.s_[:, np.argsort(np.append(np.arange(count), np.arange(count - 1) + 0.5))])


def _width(cells: _Samples) -> np.ndarray:
    return cells.xi[:, -1] - cells.xi[:, 0]


def _is_narrow(cells: _Samples) -> np.ndarray:
    return _width(cells) <= np.maximum(16 * _EPS * np.abs(cells.xi[:, 0]), _SPEEDS[0])


def _is_constant(cells: _Samples) -> np.ndarray:
    still = np.ptp(cells.U, axis=1) <= _CONSTANT * cells.U_noise.min(axis=1)
    empty = (np.ptp(cells.G, axis=1) == 0) & (np.ptp(cells.F, axis=1) == 0)
    return still.all(axis=1) | empty.all(axis=1)


def _integral(cells: _Samples, weights: np.ndarray) -> np.ndarray:
    """Of G less its first value, which keeps a distant origin out of the sum."""
    return _width(cells)[:, None] * (weights @ (cells.G - cells.G[:, :1]))


def _strength(cells: _Samples) -> np.ndarray:
    """The change of F and of xi G, against which an imbalance is measured."""
    slowest = np.abs(cells.xi).min(axis=1, keepdims=True)
    return np.ptp(cells.F, axis=1) + slowest * np.ptp(cells.G, axis=1)


def _needs_halving(cells: _Samples, tolerance: float) -> np.ndarray:
    steps, constant = np.abs(np.diff(cells.U, axis=1)), _is_constant(cells)
    moves = steps.sum(axis=1) > 4 * cells.U_noise.max(axis=1)
    uneven = (moves & (steps.max(axis=1) > _UNEVEN * steps.sum(axis=1))).any(axis=1)
    # The edges of each wave are located, or a weak one could pass for part of its neighbour.
    at_edge = np.append(constant[1:], False) | np.append(False, constant[:-1])
    allowed = _QUADRATURE * tolerance * _strength(cells)
    allowed += _width(cells)[:, None] * cells.G_noise.min(axis=1)
    rough = (np.abs(_integral(cells, _BOOLE - _SIMPSON)) > allowed).any(axis=1)
    return (uneven | at_edge | rough) & moves.any(axis=1) & ~constant & ~_is_narrow(cells)


def _resolve(sample: _Sampler) -> _Samples:
    first = np.arange(sample.edges.size - 1)[:, None]
    cells = _filled(sample, _filled(sample, sample(sample.edges).at(first + np.arange(2))))
    while len(cells.xi) < _MOST_CELLS and (halve := _needs_halving(cells, sample.tolerance)).any():
        nine = _filled(sample, cells.at(halve))
        cells = _join(cells.at(~halve), nine.at(np.s_[:, :5]), nine.at(np.s_[:, 4:]))
        cells = cells.at(np.argsort(cells.xi[:, 0]))
    return cells


def _imbalance(wave: _Samples, is_jump: bool, standing: float) -> np.ndarray:
    """For each equation, the most by which any stretch of a wave fails to balance, beyond noise."""
    G, F = wave.G[:, -1] - wave.G[:, 0], wave.F[:, -1] - wave.F[:, 0]
    residuals = _integral(wave, _BOOLE) - wave.xi[:, -1:] * G + F
    running = np.cumsum(np.concatenate([0 * residuals[:1], residuals]), axis=0)
    points = _join(wave.at(np.s_[:1, 0]), wave.at(np.s_[:, -1]))
    slowest = points.xi[np.argmin(np.abs(points.xi))]
    noise = points.noise + np.abs(points.xi - slowest)[:, None] * points.G_noise
    # At the very speed of a jump, a profile may have any value.
    counted = [0, -1] if is_jump else np.s_[:]
    excess = (running - noise)[counted].max(axis=0) - (running + noise)[counted].min(axis=0)
    return np.maximum(excess - standing * np.ptp(points.G, axis=0), 0)


def _balance(cells: _Samples) -> tuple[float, tuple[float, float] | None, int | None]:
    finite = np.isfinite(cells.U + cells.G + cells.F).all(axis=2)
    if not finite.all():
        return np.inf, (float(cells.xi[~finite].min()), float(cells.xi[~finite].max())), None
    constant, jump = _is_constant(cells), _is_narrow(cells)
    kinds = np.select([constant, jump], ["constant", "jump"], "fan")
    runs = np.split(np.arange(kinds.size), np.flatnonzero(kinds[1:] != kinds[:-1]) + 1)
    strength = np.where(constant[:, None], 0, _strength(cells))
    waves = [i for i, run in enumerate(runs) if not constant[run[0]]]
    fastest = max((np.abs(cells.xi[runs[i]]).min() for i in waves), default=0.0)
    worst: tuple[float, tuple[float, float] | None, int | None] = 0.0, None, None
    for i in waves:
        wave, is_jump = cells.at(runs[i]), jump[runs[i][0]]
        # A small jump at the edge of a fan is an error of that fan, and no wave of its own.
        whole = np.concatenate(runs[max(i - 1, 0) : i + 2]) if is_jump else runs[i]
        excess = _imbalance(wave, is_jump, _STANDING * fastest)
        errors = np.where(excess > 0, excess / strength[whole].sum(axis=0), 0)
        if errors.max() > worst[0]:
            edges = wave.xi[0, 0], wave.xi[-1, -1]
            start, stop = (float(xi) if abs(xi) > _SPEEDS[0] else 0.0 for xi in edges)
            worst = float(errors.max()), (start, stop), int(errors.argmax())
    return worst


def _ends(sample: _Sampler) -> float:
    found, given = sample.ends, sample.data
    off = np.abs(found - given) - sample.rounding
    errors = np.where(off <= 0, 0, off / sample.range)
    same = sample.alike(given, found)
    return float(np.where(np.isnan(errors), np.inf, errors)[~same].max(initial=0))


def verify(
    system: System,
    left: ArrayLike,
    right: ArrayLike,
    profile: Callable[[Any], Any],
    args: Args = None,
    *,
    tolerance: float = 1e-6,
) -> Verification:
    """Check that a solution from elsewhere joins two states and conserves what the system does.

    Between any two speeds, the integral of `G dxi` must equal `[xi G - F]`. That takes only values
    of `F` and `G`. It does not judge admissibility: a shock that should be a fan passes.

    The waves are found by sampling, so a thin pulse that returns to the same state can be missed.
    The result prints as one line, and is true if the profile passed. It has `passed`; `balance`,
    the worst imbalance relative to the change of `F` and `xi G` in its own wave; `where` and
    `equation`, that wave's two speeds and the equation's index; and `ends`, the error of the far
    states relative to each variable's range. A value that is not finite is an infinite error.

    Arguments:
        system: the conservation laws.
        left, right: the states for x < 0 and x > 0.
        profile: the state, in the system's variables, as a function of `xi = x/t` between -1e30
            and 1e30. It may take one float, or an array and return a row or a column for each.
        args: passed on to the system's functions.
        tolerance: the largest `balance` and `ends` that pass. Errors of a state below a thousandth
            of this, relative to its range, are taken for noise and not counted.
    """
    states = as_state(system, left, "left"), as_state(system, right, "right")
    args = as_args(system, args)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((states, args))):
        raise TypeError(
            "`verify` samples adaptively, so it cannot run under `jit`, `vmap` or `grad`."
        )
    if states[0].shape != states[1].shape:
        raise ValueError(
            f"`left` has shape {states[0].shape} but `right` has shape {states[1].shape}."
        )
    if not np.isfinite(data := np.stack(states)).all():
        raise ValueError("`left` and `right` must be finite.")
    if not callable(profile):
        raise TypeError(
            "`profile` must be a function of x/t, such as `solution.evaluate`, but its type is "
            f"{type(profile).__name__}."
        )
    if not (isinstance(tolerance, Real) and 0 < tolerance < 1):
        raise ValueError(f"`tolerance` must be a number between 0 and 1, not {tolerance!r}.")
    check_shapes(system, states[0], args)
    with np.errstate(all="ignore"):
        sample = _Sampler(system, args, data, profile, tolerance)
        balance, where, equation = _balance(_resolve(sample))
        return Verification(balance, _ends(sample), where, equation, float(tolerance))
