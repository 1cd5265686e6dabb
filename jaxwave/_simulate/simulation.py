"""The result of a finite-difference run."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._results import RESULTS
from .._system import System
from .._types import Args, Scalar

# An entry of `G` that varies by less than this share of its size is constant, but for rounding.
_CONSTANT = 1e-6


class Simulation(eqx.Module):
    """A viscous solution at t = 1, on equal cells that hold all of its waves.

    Attributes:
        edges: the values of xi = x/t between the cells.
        states: `U` in each cell.
        means: the mean of `G` in each cell, to set beside `solution.average(edges)`.
        result: a member of `jaxwave.RESULTS`. Unless it is `successful`, the values are NaN.
        stats: the viscosity `epsilon`, `num_steps`, `num_restarts`, and the bounds `slowest` and
            `fastest` on the characteristic speeds that the run met.
        system, args: what was simulated.
    """

    edges: Float[Array, " cells+1"]
    states: Float[Array, "cells n"]
    means: Float[Array, "cells n"]
    result: RESULTS
    stats: dict[str, Array]
    system: System
    args: Args

    @property
    def xi(self) -> Float[Array, " cells"]:
        """The centres of the cells."""
        return (self.edges[..., 1:] + self.edges[..., :-1]) / 2

    def average(self, edges: ArrayLike) -> Float[Array, "bins n"]:
        """The means of `G` between other edges. Beyond its grid, the solution is constant."""
        xi = jnp.asarray(edges, float)
        if xi.ndim != 1 or xi.size < 2:
            raise ValueError(f"`edges` must list two or more values, but has shape {xi.shape}.")
        amounts = self.means * jnp.diff(self.edges)[:, None]
        cell = jnp.clip(jnp.searchsorted(self.edges, xi) - 1, 0, len(amounts) - 1)
        before = (jnp.cumsum(amounts, axis=0) - amounts)[cell]
        integral = before + self.means[cell] * (xi - self.edges[cell])[:, None]
        return jnp.diff(integral, axis=0) / jnp.diff(xi)[:, None]

    def distance(self, solution: Any) -> Scalar:
        """The L1 distance in `G` to a solution, or to anything else with an `average` method.

        It has no units: each entry of `G` is measured by its range, xi by the range of speeds, and
        the worst entry counts. To a right solution it falls like `1 / cells` at shocks, and like
        `1 / sqrt(cells)` at contacts.
        """
        other = solution.average(self.edges)
        # Not the other's range: a jump that does not balance gives it a spike as high as `cells`.
        scale = jnp.maximum(
            jnp.ptp(self.means, axis=0), _CONSTANT * jnp.abs(self.means).max(axis=0)
        )
        area = jnp.sum(jnp.abs(self.means - other) * jnp.diff(self.edges)[:, None], axis=0)
        width = self.stats["fastest"] - self.stats["slowest"]
        return jnp.max(area / jnp.where(scale > 0, scale, 1.0)) / width
