"""The result of `solve`."""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._certificate.record import Certificate
from .._characteristics.pencil import Law
from .._kernel import differentiable_kernel, fused
from .._results import RESULTS
from .._system import System
from .._types import Args, Index, Scalar, State
from .._wave_table import Waves
from . import table
from .outcome import Profile


class Interior(NamedTuple):
    """All that it takes to find the state at any speed."""

    law: Law
    profile: Profile


class Solution(eqx.Module):
    """The solution of a Riemann problem. Printing it gives a table of the waves.

    Attributes:
        result: a member of `RESULTS`. Unless it is `successful`, there are no waves, and states and
            speeds are NaN.
        num_waves: how many entries of `waves` are in use.
        waves: the `Waves`, from left to right.
        left, right: the two states. Algebraic entries of `right` are the solution's.
        stats: `strategy`, the search that answered (0 continuation, 1 vacuum, 2 viscous guess,
            3 convex envelope);
            `attempts`, how many it took; and `iterations`, the Newton steps in all of them.
        certificate: the `Certificate`: the residual of each check, and an estimate of the error.
    """

    result: RESULTS
    num_waves: Index
    waves: Waves
    left: State
    right: State
    stats: dict[str, Index]
    _interior: Interior
    certificate: Certificate

    @property
    def system(self) -> System:
        return self._interior.law.system

    @property
    def args(self) -> Args:
        return self._interior.law.args

    def evaluate(self, xi: ArrayLike) -> Float[Array, "*points n"]:
        """The state at each `xi = x/t`. At a jump's own speed, it is the state on the right.

        A point of a fan is found on the path that was certified, and is NaN if it is not found.
        """
        self._require_single("evaluate")
        return _evaluate(self, _as_floats(xi))

    def average(self, edges: ArrayLike) -> Float[Array, "cells n"]:
        """The exact mean of `G` between each pair of neighbouring values of `xi = x/t`.

        Unlike point values, these feel a shock move, so they are what to fit to data.
        """
        self._require_single("average")
        edges = _as_floats(edges)
        if edges.ndim != 1 or edges.size < 2:
            raise ValueError(f"`edges` must list two values or more, but has shape {edges.shape}.")
        return _average(self, edges)

    def _require_single(self, method: str) -> None:
        if jnp.ndim(self.num_waves):
            raise ValueError(
                f"This is a batch. Use `jax.vmap(lambda sol: sol.{method}(...))(batch)`."
            )

    def __str__(self) -> str:
        return table.as_text(self) if table.printable(self) else repr(self)

    def __repr__(self) -> str:
        if table.printable(self):
            return table.as_text(self)
        return f"Solution(batch of shape {jnp.shape(self.num_waves)})"

    def _repr_html_(self) -> str | None:
        return table.as_html(self) if table.printable(self) else None


def _as_floats(values: ArrayLike) -> Array:
    """Values on the host stay there: converting them with JAX would compile a program."""
    on_host = not any(isinstance(x, jax.Array) for x in jax.tree.leaves(values))
    return np.asarray(values, float) if on_host else jnp.asarray(values, float)  # type: ignore[return-value]


def _state_at(interior: Interior, result: RESULTS, xi: Scalar) -> State:
    state = interior.profile.state_at(interior.law, xi)
    return jnp.where((result == RESULTS.successful) & ~jnp.isnan(xi), state, jnp.nan)


@eqx.filter_jit
def _evaluate(solution: Solution, xi: Array) -> Array:
    state_at = partial(fused(_state_at), solution._interior, solution.result)
    states = jax.vmap(state_at)(xi.ravel())
    return states.reshape(*xi.shape, solution.left.size)


def _balance_terms(law: Law, U: State) -> Array:
    terms = jnp.stack([law.system.G(U, law.args), law.system.F(U, law.args)])
    # A certified state gives NaN only in a vacuum, as 0/0.
    return jnp.where(jnp.isfinite(terms) | jnp.any(jnp.isnan(U)), terms, 0.0)


@eqx.filter_jit
def _average(solution: Solution, edges: Array) -> Array:
    terms = partial(differentiable_kernel(_balance_terms), solution._interior.law)
    both = jax.vmap(terms)(_evaluate(solution, edges))
    G, F = both[:, 0], both[:, 1]
    # The integral of G is [xi G - F], arranged so that a constant state gives G with no rounding.
    crossing = edges[:-1, None] * jnp.diff(G, axis=0) - jnp.diff(F, axis=0)
    means = G[1:] + crossing / jnp.diff(edges)[:, None]
    return jnp.where(solution.result == RESULTS.successful, means, jnp.nan)
