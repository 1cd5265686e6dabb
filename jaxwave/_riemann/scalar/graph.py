"""The graph of `F` against `G` between the data, turned so that the solution is its lower hull."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._characteristics.pencil import Law, pencil
from ..._numerics.dense import EPSILON, select
from ..._types import Flag, Index, Scalar

# The rounding error in a value of the law, relative to the terms that make it up.
ROUNDING = 8 * EPSILON
# A law may lose this many times as much to a cancellation inside it.
HIDDEN = 1e4
# Two speeds that follow from their rates to this share have no kink or layer between them.
_SMOOTH = 1e-9
# What holds a point of the hull in place. A kink that the law shows has its switch's index instead.
TANGENT, DATUM, CORNER = -1, -2, -3
# Zero is left by this much, so that a root of it has finite derivatives.
_OFF_ZERO = 1e-60
# The speed at the end of a smooth piece is extrapolated from these multiples of one distance.
_DEPTHS = np.array([-1.0, 0.0, 1e2, 1e4, 1e6])
# Changes of the speed that shrink by less than this between them add up without bound.
_DIVERGING = 1.0001


class Node(NamedTuple):
    x: Scalar
    f: Scalar
    g: Scalar
    speed: Scalar
    rate: Scalar  # of the speed by `x`
    capacity: Scalar  # dg/dx
    inner: Scalar  # where these were evaluated: beside `x`, if that is the end of a smooth piece
    anchor: Index
    singular: Flag  # whether it ends a piece on a power of the distance, such as `s^1.5`

    def noise(self, speed: Scalar) -> Scalar:
        """The rounding error in `f - speed g`."""
        own = jnp.where(jnp.isfinite(self.speed) & (self.anchor == TANGENT), self.speed, 0.0)
        moved = jnp.abs(self.x * self.capacity * own)
        return ROUNDING * (jnp.abs(self.f) + jnp.abs(speed * self.g) + moved)


class Graph(NamedTuple):
    """`x` is the coordinate and `(g, f)` the law, with signs that make `x` and `g` rise."""

    law: Law
    direction: Scalar
    orientation: Scalar

    def coordinates(self, x: Scalar) -> jax.Array:
        return (self.direction * x)[None]

    def node(self, x: Scalar) -> Node:
        return _node(self, x)

    def end_of_piece(self, x: Scalar, inner: Scalar, anchor: Index | int) -> Node:
        """The node at `x` as the smooth piece that holds `inner` sees it."""
        return _end_of_piece(self, x, inner, jnp.asarray(anchor))


def beside(x: Scalar) -> Scalar:
    """The least distance from `x` that rounding cannot undo."""
    return jnp.maximum(ROUNDING * jnp.abs(x), _OFF_ZERO)


@eqx.filter_jit
def _node(graph: Graph, x: Scalar) -> Node:
    def speed(x: Scalar) -> tuple[Scalar, tuple]:
        F, G, A, B = pencil(graph.law, graph.coordinates(x))
        return A[0, 0] / B[0, 0], (F[0], G[0], graph.direction * B[0, 0])

    value, rate, rest = jax.jvp(speed, (x,), (jnp.ones(()),), has_aux=True)
    f, g, capacity = (graph.orientation * term for term in rest)
    return Node(x, f, g, value, rate, capacity, x, jnp.asarray(TANGENT), jnp.asarray(False))


@eqx.filter_jit
def _end_of_piece(graph: Graph, x: Scalar, inner: Scalar, anchor: Index) -> Node:
    near, depth = graph.node(inner), inner - x
    shift = -depth * near.capacity
    plain = near._replace(x=x, f=near.f + near.speed * shift, g=near.g + shift, anchor=anchor)

    def singular() -> Node:
        """A power such as `s^1.1` or `s^0.5` changes the speed even over a rounding error."""
        nodes = lax.map(graph.node, x + _DEPTHS * depth)
        first, second = nodes.speed[3] - nodes.speed[2], nodes.speed[4] - nodes.speed[3]
        ratio, size = second / first, jnp.abs(near.speed) + jnp.abs(near.f / near.capacity)
        # Aitken's extrapolation, unless the changes are only rounding errors.
        converges = (ratio > _DIVERGING) & (jnp.abs(second) > 100 * ROUNDING * size)
        diverges = (ratio > 0) & (ratio <= _DIVERGING) & (jnp.abs(second) > 1e-6 * size * ratio)
        limit = jnp.where(converges, nodes.speed[2] - first / (ratio - 1), near.speed)
        margin = 3 * jnp.minimum(jnp.abs(first), jnp.abs(near.speed - nodes.speed[2]))
        margin = jnp.maximum(margin + ROUNDING * size, 0.2 * jnp.abs(nodes.speed[2] - limit))
        # The speed often goes on into the next piece, which then gives all its digits.
        for known in nodes.speed[1], nodes.speed[0]:
            limit = jnp.where(jnp.abs(known - limit) <= margin, known, limit)
        # Terms that cancel in a speed of zero can be as large as a root of the distance.
        margin += ROUNDING * jnp.abs(near.f / near.capacity) / jnp.sqrt(jnp.abs(depth) + EPSILON)
        limit = jnp.where(jnp.abs(limit) <= margin, 0.0, limit)
        limit = jnp.where(diverges, -first * jnp.inf, limit)
        exact = jnp.isfinite(nodes.f[1] + nodes.g[1])
        f, g = select(exact, (nodes.f[1], nodes.g[1]), (plain.f, plain.g))
        return plain._replace(f=f, g=g, speed=limit, singular=jnp.asarray(True))

    steep = jnp.abs(near.rate * depth) > 1e-11 * jnp.abs(near.speed)

    def roomy() -> Flag:
        return graph.law.crossing(*map(graph.coordinates, (inner, x + _DEPTHS[-1] * depth)))[1] < 0

    return lax.cond(lax.cond(steep, roomy, lambda: steep), singular, lambda: plain)


def chord(start: Node, stop: Node) -> tuple[Scalar, Scalar]:
    """The speed of the jump between two nodes, and its rounding error."""
    rise = stop.g - start.g
    slope = (stop.f - start.f) / rise
    noise = (start.noise(slope) + stop.noise(slope)) / rise
    # Across a weak jump the speeds at the ends have more digits than the difference has.
    mean = mean_speed(start, stop)
    defect = stop.speed - start.speed - (stop.x - start.x) * (start.rate + stop.rate) / 2
    smooth = jnp.abs(defect) < _SMOOTH * jnp.abs(mean)
    speed = jnp.where(jnp.abs(mean - slope) <= noise * jnp.where(smooth, HIDDEN, 1.0), mean, slope)
    # Nor should a standing jump lean to one side, since schemes sample the solution at x = 0.
    level = jnp.abs(speed * rise) <= 2 * EPSILON * jnp.abs(start.f)
    return jnp.where(level & (noise < 1e-11 * jnp.abs(start.f / start.capacity)), 0.0, speed), noise


def mean_speed(start: Node, stop: Node) -> Scalar:
    """Over `g`, of the cubic that has the speeds and the rates of both nodes."""
    bend = start.rate / start.capacity - stop.rate / stop.capacity
    return (start.speed + stop.speed) / 2 + (stop.g - start.g) * bend / 12
