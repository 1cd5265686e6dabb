"""From conserved densities to variables such as a velocity and a temperature, found from the flux.

Where a gas thins, its momentum and energy shrink with its density, and at a high speed its heat is
a small difference of the two. No scaling of single variables mends that. A chart is only a choice
of variables, and the certificate refuses a state that they do not resolve.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._law import stand_in_for
from .._numerics.dense import dot, pick, solve
from .._system import System
from .._types import Args, State

# The relative change of a variable that tests a relation, and how closely the relation must hold.
_NUDGE = 1e-3
_EXACT = 1e-7
# In place of a zero, so that a slope that vanishes with the variable can be divided by it.
_TRACE = 1e-40


class Chart(NamedTuple):
    """`U = density (W + floor)` for what the density carries. Masks have at most one entry."""

    carrier: Bool[Array, " n"]  # the entry of W that is the density
    shares: Float[Array, " n"]  # of the other entries of U in the density, as in a mixture
    carried: Bool[Array, " n"]
    raised: Bool[Array, " n"]  # the entry that has a floor
    curvature: Float[Array, " n"]  # the floor is the sum of `curvature W^2`

    def state(self, W: Array) -> Array:
        density = dot(self.carrier, W)[..., None]
        U = (W + self._floor(W)) * jnp.where(self.carried, density, 1.0)
        return U - self.carrier * dot(self.shares, U)[..., None]

    def variables(self, U: Array) -> Array:
        density = dot(self.carrier + self.shares, U)[..., None]
        V = jnp.where(self.carrier, density, U)
        V /= jnp.where(self.carried & ((density != 0) | (V != 0)), density, 1.0)
        return V - self._floor(V)

    def _floor(self, W: Array) -> Array | float:
        return self.raised * dot(self.curvature * W, W)[..., None] if _has_floor(W) else 0.0


def _has_floor(state: Array) -> bool:
    return state.shape[-1] > 2


def _slopes(system: System, args: Args, points: Array) -> tuple[Array, Array]:
    """By point and variable: the slopes of the diagonal of `dF/dG`, and of the speeds' variance."""
    count, size = points.shape

    def moments(U: State) -> tuple[Array, Array]:
        M = jax.jacfwd(system.F)(U, args)
        if system.accumulation is not None:
            M = solve(jax.jacfwd(system.G)(U, args), M)
        diagonal = jnp.sum(M * np.eye(size), axis=1)
        return diagonal, jnp.sum(M * M.T) - jnp.sum(diagonal) ** 2 / size

    def slope(i: Array) -> tuple[Array, Array]:
        direction = (np.arange(size) == i % size) * 1.0
        return jax.jvp(moments, (pick(points, i // size),), (direction,))[1]

    diagonal, variance = lax.map(slope, jnp.arange(count * size))
    return diagonal.reshape(count, size, size), variance.reshape(count, size)


def _density(U: State, diagonal: Array) -> tuple[Array, Array, Array]:
    """A momentum moves the mean speed in inverse proportion to a density, and the density is a sum
    of variables. It carries every variable whose own speed that momentum moves."""
    index = np.arange(U.size)
    push = jnp.sum(diagonal, axis=2)
    parts = ((push[0] / push[1:] - 1) / _NUDGE).T  # of each variable, in each one's inertia
    others = jnp.abs(jnp.sum(parts * np.eye(U.size), axis=1)) < _EXACT
    momenta = (jnp.abs(jnp.sum(parts, axis=1) - 1) < _EXACT) & others
    momenta &= jnp.all(parts > -_EXACT, axis=1)
    found, momentum = jnp.any(momenta), jnp.argmax(momenta)
    parts = pick(parts, momentum)
    carrier = found & (index == jnp.argmax(parts))
    weights = jnp.where(found & (parts > _EXACT), parts / U, 0.0)
    shares = jnp.where(found & ~carrier, weights / dot(carrier, weights), 0.0)
    moved = jnp.abs(pick(diagonal[0], momentum)) > _EXACT * jnp.abs(pick(push[0], momentum))
    return carrier, shares, found & ~carrier & (moved | (index == momentum) | (shares != 0))


def _floor(chart: Chart, points: Array, variance: Array) -> Chart:
    """A parabola along which the speeds keep their spread, as they do at one temperature."""
    density = dot(chart.carrier + chart.shares, points)[:, None]
    V, slopes = chart.variables(points), variance * jnp.where(chart.carried, density, 1.0)
    fitted = -(slopes / (2 * V))[:, None, :] / slopes[:, :, None]
    holds = jnp.all(jnp.abs(fitted - fitted[0]) < _EXACT * jnp.abs(fitted[0]), axis=0)
    in_density = chart.carrier | (chart.shares != 0)
    holds &= (fitted[0] * V[0][:, None] > 0) & ~in_density & ~in_density[:, None]
    row = jnp.argmax(jnp.sum(holds, axis=1))
    raised = jnp.any(holds) & (np.arange(V.shape[1]) == row)
    curvature = jnp.where(pick(holds, row), pick(fitted[0], row), 0.0)
    return chart._replace(raised=raised, curvature=curvature)


def find_chart(system: System, args: Args, U: State) -> Chart | None:
    """The chart that the flux shows near a state, or None if its form rules one out."""
    if not stand_in_for(system, args, U.size)[0].outline.divides_by_density:
        return None
    U = jnp.where(U == 0, _TRACE, U)
    points = U * (1 + _NUDGE * np.eye(U.size + 1, U.size, -1))
    diagonal, variance = _slopes(system, args, points)
    chart = Chart(*_density(U, diagonal), jnp.zeros(U.size, bool), jnp.zeros(U.size))
    return _floor(chart, points, variance) if _has_floor(U) else chart
