"""The result of `solve`."""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .._characteristics.pencil import Law
from .._kernel import differentiable_kernel, fused
from .._numerics.dense import select
from .._results import RESULTS
from .._system import System
from .._types import Args, Flag, Index, Scalar, State
from . import table
from .accuracy import Context
from .chain import FAN, VACUUM, Chain
from .sample import Fan, state_in_fan
from .waves import Layout, Waves


class Interior(NamedTuple):
    """All that it takes to find the state at any speed."""

    context: Context
    chain: Chain
    layout: Layout
    states: Array  # the chain's, in the user's variables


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
    """

    result: RESULTS
    num_waves: Index
    waves: Waves
    left: State
    right: State
    stats: dict[str, Index]
    _interior: Interior

    @property
    def system(self) -> System:
        return self._interior.context.law.system

    @property
    def args(self) -> Args:
        return self._interior.context.law.args

    def evaluate(self, xi: ArrayLike) -> Float[Array, "*points n"]:
        """The state at each `xi = x/t`. At a jump's own speed, it is the state on the right."""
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


def _in_fan(context: Context, fan: Fan, xi: Scalar, inside: Flag) -> State:
    state = lambda: context.law.state(state_in_fan(context, fan, xi))  # noqa: E731
    return lax.cond(inside, state, lambda: jnp.zeros_like(fan.source))


def _in_vacuum(layout: Layout, given: Array, xi: Scalar) -> State:
    """In a tail, or between the tails, where what is left of the state varies linearly."""
    first, second = (jax.tree.map(lambda x, side=side: x[side], layout.tails) for side in (0, 1))
    start, stop = layout.tails.edge_speed
    share = jnp.clip((xi - start) / jnp.where(stop > start, stop - start, 1.0), 0.0, 1.0)
    between = first.limit + share * (second.limit - first.limit)
    in_first, in_second = (xi < start) & ~given[0], (xi > stop) & ~given[1]
    tail = select(in_first, first, second)
    return jnp.where(
        in_first | in_second,
        tail.state(jnp.where(in_first | in_second, xi, tail.cut_speed)),
        between,
    )


def _state_at(interior: Interior, result: RESULTS, xi: Scalar) -> State:
    context, chain, layout, states = interior
    passed = jnp.sum((jnp.arange(chain.capacity) < chain.count) & (layout.edges[:, 1] <= xi))
    i = jnp.minimum(passed, chain.capacity - 1)
    edges, kind = layout.edges[i], chain.links.kind[i]
    inside = (passed < chain.count) & (edges[0] < xi) & (xi < edges[1])
    wave = chain.wave(i)
    ends = jnp.stack([wave.left, wave.right]), edges
    (source, target), speeds = select(layout.backward[i], (ends[0][::-1], edges[::-1]), ends)
    fan = Fan(source, target, chain.links.left_family[i], speeds[0], speeds[1], wave.drains)
    finite = jnp.where(inside, xi, 0.0)
    in_fan = differentiable_kernel(_in_fan)(context, fan, finite, inside & (kind == FAN))
    given = jnp.stack([chain.links.left_family[i], chain.links.right_family[i]]) < 0
    in_vacuum = context.law.state_of(_in_vacuum(layout, given, finite))
    state = jnp.where(inside, jnp.where(kind == VACUUM, in_vacuum, in_fan), states[passed])
    return jnp.where((result == RESULTS.successful) & ~jnp.isnan(xi), state, jnp.nan)


@eqx.filter_jit
def _evaluate(solution: Solution, xi: Array) -> Array:
    state_at = partial(fused(_state_at), solution._interior, solution.result)
    states = jax.vmap(state_at)(xi.ravel())
    return states.reshape(*xi.shape, solution.left.size)


def _balance_terms(law: Law, U: State) -> Array:
    terms = jnp.stack([law.system.G(U, law.args), law.system.F(U, law.args)])
    # A certified state gives NaN only in a vacuum, as 0/0.
    return jnp.where(jnp.isfinite(terms), terms, 0.0)


@eqx.filter_jit
def _average(solution: Solution, edges: Array) -> Array:
    terms = partial(differentiable_kernel(_balance_terms), solution._interior.context.law)
    both = jax.vmap(terms)(_evaluate(solution, edges))
    G, F = both[:, 0], both[:, 1]
    # The integral of G is [xi G - F], arranged so that a constant state gives G with no rounding.
    crossing = edges[:-1, None] * jnp.diff(G, axis=0) - jnp.diff(F, axis=0)
    means = G[1:] + crossing / jnp.diff(edges)[:, None]
    return jnp.where(solution.result == RESULTS.successful, means, jnp.nan)
