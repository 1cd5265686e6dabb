"""The range of speeds that a run must hold, and the grid, viscosity and step that it implies."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from .._system import System, split_variables
from .._types import Args, Flag, Index, Scalar
from .scheme import Field, over_cells, solve_cells, value_and_jacobian

# The share of the longest monotone step that is taken. At 1, a chequerboard would never decay.
_SAFETY = 0.8
# Room beyond the fastest speed, in diffusion lengths. A contact's tail is 3e-5 there.
_TAILS = 4.0
# Added to a range that was outgrown, so that a run rarely starts again late.
_SLACK = 0.08
# The work grows with the ratio of the largest to the smallest eigenvalue of `D`. Past this ratio,
# the identity is added to `D`.
_MAX_ANISOTROPY = 20.0
# A linear law has a single speed, and still needs a grid of some width around it.
_NARROWEST = 1e-6
# Where the flux is constant, its speeds are rounding errors of less than this share of `F / G`.
_ROUNDING = 1e-14


class Window(NamedTuple):
    """Bounds on the characteristic speeds, and on the eigenvalues of the viscosity matrix."""

    slowest: Scalar
    fastest: Scalar
    weakest: Scalar
    strongest: Scalar

    @property
    def centre(self) -> Scalar:
        return (self.slowest + self.fastest) / 2

    @property
    def reach(self) -> Scalar:
        reach = jnp.maximum((self.fastest - self.slowest) / 2, _NARROWEST * jnp.abs(self.centre))
        return jnp.where(reach > 0, reach, 1.0)

    @property
    def regularisation(self) -> Scalar:
        return jnp.maximum(self.strongest / _MAX_ANISOTROPY - self.weakest, 0.0)


class Grid(NamedTuple):
    """What takes a run to t = 1."""

    spacing: Scalar
    epsilon: Scalar
    steps: Index


def characteristic_speeds(system: System, args: Args, U: Field) -> Complex[Array, "cells m"]:
    """The finite eigenvalues of `A r = speed B r` in each cell, by LAPACK."""
    dynamic, algebraic = split_variables(system, len(U))
    _, A = value_and_jacobian(over_cells(system.F, args), U)
    _, B = value_and_jacobian(over_cells(system.G, args), U)
    is_algebraic = np.isin(np.arange(len(U)), algebraic)[:, None]
    matrices = solve_cells(jnp.where(is_algebraic, A, B), A)[np.ix_(dynamic, dynamic)]
    return _eigenvalues(matrices)


def _eigenvalues(matrices: Array) -> Array:
    finite = jnp.all(jnp.isfinite(matrices), axis=(0, 1))
    values = jnp.linalg.eigvals(jnp.moveaxis(jnp.where(finite, matrices, 0.0), -1, 0))
    return jnp.where(finite[:, None], values, jnp.nan)


def _transport(system: System, args: Args, U: Field) -> Scalar:
    """The lowest `F / G` of the equations that have both, or zero."""
    F, G = (jnp.nanmax(jnp.abs(over_cells(f, args)(U)), axis=1) for f in (system.F, system.G))
    lowest = jnp.min(jnp.where(F > 0, F / G, jnp.inf))
    return jnp.where(jnp.isfinite(lowest), lowest, 0.0)


def measure(system: System, args: Args, U: Field) -> Window:
    """The narrowest window for those of the states at which the speeds exist."""
    speeds = characteristic_speeds(system, args, U)
    spread = jnp.abs(speeds.imag)
    limits = jnp.array([jnp.nanmin(speeds.real - spread), jnp.nanmax(speeds.real + spread)])
    transport = _transport(system, args, U)
    still = jnp.all(jnp.abs(limits) < _ROUNDING * transport)
    slowest, fastest = jnp.where(still, _NARROWEST * transport * jnp.array([-1, 1]), limits)
    if system.viscosity is None:
        return Window(slowest, fastest, jnp.ones(()), jnp.ones(()))
    rates = _eigenvalues(over_cells(system.D, args)(U))
    weakest = jnp.maximum(jnp.nanmin(rates.real), 0.0)
    return Window(slowest, fastest, weakest, jnp.nanmax(jnp.abs(rates)))


def holds(window: Window, seen: Window) -> Flag:
    excess = jnp.maximum(window.centre - seen.slowest, seen.fastest - window.centre) / window.reach
    return (excess <= 1 + _NARROWEST) & (seen.strongest <= window.strongest / _SAFETY)


def with_slack(window: Window) -> Window:
    slack = _SLACK * (window.fastest - window.slowest) / 2
    return window._replace(slowest=window.slowest - slack, fastest=window.fastest + slack)


def widen(window: Window, seen: Window, broke_down: Flag) -> Window:
    """The window for another try. It grows by a bounded factor: an unstable run sees nonsense."""
    slack, limit = _SLACK * window.reach, window.reach

    def beyond(excess: Scalar) -> Scalar:
        needed = jnp.where(excess > 0, jnp.minimum(excess + slack, limit), 0.0)
        return jnp.where(broke_down, limit / 4, needed)

    return Window(
        window.slowest - beyond(window.slowest - seen.slowest),
        window.fastest + beyond(seen.fastest - window.fastest),
        jnp.fmin(window.weakest, seen.weakest),
        jnp.fmin(jnp.fmax(window.strongest, seen.strongest), 2 * window.strongest),
    )


def grid(window: Window, cells: int, smoothing: Scalar) -> Grid:
    """With `smoothing = 1`, the least viscosity at which central differences do not oscillate."""
    weakest = window.weakest + window.regularisation
    diffusivity = smoothing * (window.strongest + window.regularisation) / weakest
    # The half-width is `reach + _TAILS sqrt(diffusivity reach spacing)`: a quadratic in its root.
    tails = _TAILS * jnp.sqrt(diffusivity / (2 * cells))
    spacing = 2 * window.reach * (tails + jnp.sqrt(tails**2 + 1)) ** 2 / cells
    steps = jnp.ceil(diffusivity * window.reach / (_SAFETY * spacing)).astype(int)
    return Grid(spacing, smoothing * window.reach * spacing / (2 * weakest), steps)
