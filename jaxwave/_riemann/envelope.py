"""A scalar law's waves, read off the convex envelope of its flux (Oleinik's construction)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._characteristics.pencil import Law, pencil
from .._numerics.dense import EPSILON, TINY, largest, pick, put, select
from .._types import Index, Scalar
from .accuracy import Context
from .chain import FAN, JUMP, SMOOTH, Chain, append, empty, link
from .kinks import KINK

_CELLS = 128
# Uneven, so that no node falls on a kink at a round number, where autodiff gives neither slope.
_SHARES = (np.arange(_CELLS + 1) + 0.1 * np.sin(np.arange(_CELLS + 1) * np.pi / _CELLS)) / _CELLS
# Between states that are closer than this, rounding hides the curvature of the flux.
_RESOLVED = 1e-4
_HALVINGS = 46


class _Nodes(NamedTuple):
    X: Array
    F: Array
    G: Array
    speed: Array


def _node(law: Law, X: Scalar) -> _Nodes:
    at = pencil(law, X[None])
    return _Nodes(X, at.F[0], at.G[0], at.A[0, 0] / at.B[0, 0])


def _snap_to_kinks(context: Context, nodes: _Nodes) -> tuple[_Nodes, Array]:
    """Move a node onto each end of a straight piece, and onto each kink, which is flagged."""
    rises = jnp.abs(nodes.speed[1:] - nodes.speed[:-1])
    around = jnp.append(rises[1:], 0.0) + jnp.append(0.0, rises[:-1])
    rounding = 64 * EPSILON * context.speed
    straight = rises <= rounding
    beside = jnp.stack([jnp.append(False, straight[:-1]), jnp.append(straight[1:], False)], axis=1)
    beside &= ~straight[:, None]
    suspect = (rises > 0.6 * around + KINK * context.speed) | jnp.any(beside, axis=1)

    def halve(ends: tuple[_Nodes, _Nodes], straight: Array) -> tuple[_Nodes, _Nodes]:
        low, high = ends
        middle = _node(context.law, (low.X + high.X) / 2)
        first, second = jnp.abs(middle.speed - low.speed), jnp.abs(high.speed - middle.speed)
        below = jnp.where(straight[1], second <= rounding, first > second)
        below = jnp.where(straight[0], first > rounding, below)
        return select(below, (low, middle), (middle, high))

    def examine(carry: tuple[Array, _Nodes, Array]) -> tuple[Array, _Nodes, Array]:
        suspect, moved, kinks = carry
        j = jnp.argmax(suspect)
        cell = tuple(_Nodes(*(pick(x, k) for x in nodes)) for k in (j, j + 1))
        low, high = lax.fori_loop(0, _HALVINGS, lambda _, c: halve(c, pick(beside, j)), cell)
        inside = jnp.minimum(jnp.abs(low.X - nodes.X[0]), jnp.abs(low.X - nodes.X[-1])) > 1e-11
        kink = jnp.abs(high.speed - low.speed) > KINK * context.speed
        found = inside & (kink | jnp.any(pick(beside, j)))
        low = select(pick(beside, j)[1], high, low)
        upper = jnp.abs(cell[1].X - low.X) < jnp.abs(low.X - cell[0].X)
        k = jnp.clip(j + upper, 1, _CELLS - 1)
        snapped = _Nodes(*(put(x, k, y) for x, y in zip(moved, low, strict=True)))
        return put(suspect, j, False), *select(found, (snapped, put(kinks, k, kink)), carry[1:])

    start = suspect, nodes, jnp.zeros(_CELLS + 1, bool)
    return lax.while_loop(lambda carry: jnp.any(carry[0]), examine, start)[1:]


def propose(context: Context, ends: Array, capacity: int) -> Chain:
    """From each state, go to the one that the slowest jump reaches. A fan goes node by node."""
    left, right = ends[:, 0]
    # The ends are sampled from within, in case they lie on a kink.
    points = left + np.clip(_SHARES, 1e-11, 1 - 1e-11) * (right - left)
    nodes, kinks = _snap_to_kinks(context, lax.map(lambda X: _node(context.law, X), points))
    index = jnp.arange(_CELLS + 1)

    def extend(carry: tuple[Chain, Index]) -> tuple[Chain, Index]:
        chain, i = carry
        jump = nodes.G - pick(nodes.G, i)
        slopes = jnp.where(index > i, (nodes.F - pick(nodes.F, i)) / jump, jnp.inf)
        noise = 16 * EPSILON * (largest(nodes.F) + context.speed * largest(nodes.G))
        blur = noise / (jnp.abs(jump) + TINY)
        j = jnp.max(jnp.where(slopes - blur <= jnp.min(slopes + blur), index, i + 1))
        j = jnp.maximum(j, i + 1)
        kind = jnp.where(j > i + 1, JUMP, FAN)
        state = jnp.where(j == _CELLS, right, pick(nodes.X, j))[None]
        kink = jnp.where(pick(kinks, j), 0, SMOOTH)
        return append(chain, link(kind, (0, 0), state, pick(slopes, j), kink=kink)), j

    start = empty(ends[0], capacity), jnp.asarray(0)
    chain = lax.while_loop(lambda carry: carry[1] < _CELLS, extend, start)[0]
    return chain._replace(left=jnp.where(jnp.abs(right - left) > _RESOLVED, chain.left, jnp.nan))
