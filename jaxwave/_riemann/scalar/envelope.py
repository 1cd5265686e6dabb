"""The waves of a scalar law, read off the hull of its graph, and the states inside its fans."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._characteristics.kinks import Station
from ..._characteristics.pencil import Law
from ..._numerics.dense import TINY, entry, largest, pick, put, select, sign
from ..._types import Flag, Index, Scalar, State
from ..._wave_table import WaveKind
from .arcs import Arc, touch
from .graph import DATUM, ROUNDING, TANGENT, Graph, Node, beside
from .hull import Bridge, Hull, lower_hull, same_speed

# States that differ by a smaller share of the data are the same.
_SAME = 2e-13
# Where a jump is sampled to see if the flux is straight along it.
_SHARES = np.array([1e-3, 0.47, 0.999])
_NEIGHBOURS = 1e-7 * np.array([0.0, 1.0, 2.3])


class Envelope(NamedTuple):
    """In the law's coordinates. Wave `i` lies between states `i` and `i + 1`."""

    count: Index  # type: ignore[assignment]
    kinds: Int[Array, " waves"]
    states: Float[Array, " waves+1"]
    anchors: Int[Array, " waves+1"]  # what holds each state in place
    sees: Float[Array, "waves 2"]  # each end, from within its smooth piece
    edges: Float[Array, "waves 2"]

    def extent(self, row: Index) -> tuple[Index, Flag]:
        return jnp.asarray(2), jnp.asarray(False)

    def knot(self, row: Index, k: Index) -> State:
        return pick(pick(self.sees, row), k)[None]

    def between(self, row: Index, k: Index, known: Station, t: Scalar) -> State:
        start, stop = pick(self.sees, row)
        return (start + t * (stop - start))[None]


class Construction(NamedTuple):
    envelope: Envelope
    error: Scalar
    finite: Flag
    monotone: Flag  # whether `G` is
    fits: Flag


def _is_straight(graph: Graph, bridge: Bridge) -> Flag:
    start, stop = bridge.start.x, bridge.stop.x
    speeds = lax.map(lambda share: graph.node(start + share * (stop - start)).speed, _SHARES)
    size = jnp.abs(bridge.speed) + jnp.abs(
        bridge.start.f / (bridge.start.capacity * largest(jnp.stack([start, stop])))
    )
    return largest(speeds - bridge.speed) <= 8 * ROUNDING * size + jnp.minimum(
        bridge.noise, 1e-11 * size
    )


def _uncertainty(graph: Graph, bridge: Bridge) -> Scalar:
    """An error in the slope moves a point of tangency until the speed has made it up."""
    length = bridge.stop.x - bridge.start.x

    def scatter(x: Scalar) -> Scalar:
        """A law can lose more digits than its values show. Close neighbours give that away."""
        near = lax.map(graph.node, x + _NEIGHBOURS * length)
        slopes = (near.speed[1:] + near.speed[:-1]) / 2
        return largest(jnp.diff(near.f) - slopes * jnp.diff(near.g))

    def moved() -> Scalar:
        inside = jnp.stack([bridge.start.x + 1e-5 * length, bridge.stop.x - 1e-5 * length])
        noise = 4 * jnp.sum(lax.map(scatter, inside)) / (bridge.stop.g - bridge.start.g)
        noise += bridge.noise + ROUNDING * jnp.abs(bridge.speed)
        rate = jnp.min(
            jnp.where(free, jnp.abs(jnp.stack([end.rate for end in bridge[:2]])), jnp.inf)
        )
        return jnp.minimum(noise / (rate + TINY), length)

    free = jnp.stack([end.anchor == TANGENT for end in bridge[:2]])
    return lax.cond(jnp.any(free), moved, lambda: jnp.zeros(()))


def _read(graph: Graph, hull: Hull, blank: Envelope, ends: Node) -> tuple[Envelope, Scalar]:
    """Each arc of the hull gives the jump that leads to it, and then a fan."""
    least = [_SAME * largest(values) for values in (ends.x, ends.f, ends.g)]

    def add(step: Index, carry: tuple[Envelope, Scalar]) -> tuple[Envelope, Scalar]:
        built, error = carry
        i, spreads = step // 2, step % 2 == 1
        bridge, following = entry(hull.bridges, i), entry(hull.bridges, i + 1)
        last = i == hull.size - 1
        departure = select(last, entry(hull.arcs, i).stop, following.start)
        start, stop = select(spreads, (bridge.stop, departure), bridge[:2])
        strong = (stop.x - start.x > least[0]) | (stop.g - start.g > least[2])
        strong |= (jnp.abs(stop.f - start.f) > least[1]) & jnp.isinf(start.speed + stop.speed)

        def append() -> tuple[Envelope, Scalar]:
            straight = lax.cond(spreads, lambda: spreads, lambda: _is_straight(graph, bridge))
            kind = jnp.where(straight, int(WaveKind.contact), int(WaveKind.shock))
            kind = jnp.where(spreads, int(WaveKind.fan), kind)
            first = jnp.where(start.anchor == TANGENT, bridge.speed, start.speed)
            second = jnp.where(stop.anchor == TANGENT, following.speed, stop.speed)
            # An inflection can end an arc without being a point of tangency.
            tangent = bridge.start.x < bridge.stop.x, ~last & (following.start.x < following.stop.x)
            own = jnp.where(
                jnp.stack(tangent), jnp.stack([first, second]), jnp.stack([start.speed, stop.speed])
            )
            edges = jnp.where(spreads, own, bridge.speed)
            before = pick(built.edges, built.count - 1)
            floor = jnp.where(built.count > 0, before[1], -jnp.inf)
            goes_on = spreads & (pick(built.kinds, built.count - 1) == WaveKind.fan)
            goes_on &= (built.count > 0) & same_speed(before[1], edges[0])
            edges = jnp.maximum(jnp.stack([edges[0], jnp.max(edges)]), floor)
            row = built.count - goes_on
            # A jump's ends are seen from within it, whichever piece gave them.
            depth = jnp.minimum(12 * beside(largest(ends.x)), (stop.x - start.x) / 4)
            inside = jnp.stack([start.x + depth, stop.x - depth])
            sees = graph.direction * jnp.where(
                spreads, jnp.stack([start.inner, stop.inner]), inside
            )
            kept = goes_on & np.array([True, False])
            grown = Envelope(
                row + 1,
                put(built.kinds, row, kind),
                put(built.states, row + 1, graph.direction * stop.x),
                put(built.anchors, row + 1, stop.anchor),
                put(built.sees, row, jnp.where(kept, pick(built.sees, row), sees)),
                put(built.edges, row, jnp.where(kept, before, edges)),
            )
            moved = lax.cond(spreads, lambda: error, lambda: _uncertainty(graph, bridge))
            return grown, jnp.maximum(error, moved)

        return lax.cond(strong, append, lambda: carry)

    return lax.fori_loop(2, 2 * hull.size, add, (blank, jnp.zeros(())))


def construct(law: Law, data: Float[Array, " 2"], capacity: int, valid: Flag) -> Construction:
    """The data are in the law's coordinates. Unless they are `valid`, there are no waves."""
    direction, size = sign(data[1] - data[0]), largest(data)
    x = direction * data
    # A datum far smaller than the other may lie on a root, and keeps its own digits.
    depth = 12 * beside(jnp.where(jnp.abs(x) < 1e-6 * size, x, size)) * np.array([1.0, -1.0])
    fluxes, amounts = lax.map(lambda X: (law.flux(X)[0], law.accumulation(X)[0]), data[:, None])
    graph = Graph(law, direction, sign(amounts[1] - amounts[0]))
    ends = lax.map(lambda end: graph.end_of_piece(end[0], end[1], DATUM), (x, x + depth))
    # A datum within rounding of a root has its own flux, which counts if the hull can touch it.
    own = graph.orientation * fluxes
    below = ends.f - own > 100 * ROUNDING * (
        jnp.abs(own) + size * jnp.abs(ends.speed * ends.capacity)
    )
    ends = ends._replace(f=jnp.where(below, own, ends.f))
    first, last = (Node._make(entry[side] for entry in ends) for side in (0, 1))
    blank = Envelope(
        jnp.asarray(0),
        jnp.zeros(capacity, int),
        jnp.full(capacity + 1, data[0]),
        jnp.full(capacity + 1, DATUM),
        jnp.full((capacity, 2), data[0]),
        jnp.full((capacity, 2), first.speed),
    )
    apart = x[1] - x[0] > 2 * _SAME * size
    finite = jnp.isfinite(largest(jnp.where(apart, ends.f + ends.g, fluxes + amounts)))

    def waves() -> Construction:
        hull, walk = lower_hull(graph, first, last, 2 * capacity + 32)
        whole = walk.finite & walk.rising & ~hull.overflows
        found, error = _read(graph, hull._replace(size=hull.size * whole), blank, ends)
        found = found._replace(
            states=put(found.states, found.count, data[1]),
            anchors=put(found.anchors, found.count, DATUM),
        )
        fits = ~hull.overflows & (found.count <= capacity)
        return Construction(found, error / size + _SAME, walk.finite, walk.rising, fits)

    monotone = jnp.any(ends.capacity != 0) | (size == 0)
    nothing = Construction(blank, jnp.asarray(_SAME), finite, monotone, jnp.asarray(True))
    return lax.cond(valid & finite & apart, waves, lambda: nothing)


def state_in_fan(law: Law, sees: Float[Array, " 2"], edges: Array, xi: Scalar) -> Scalar:
    """In the law's coordinates, and with no derivative."""
    graph = Graph(law, sign(sees[1] - sees[0]), jnp.ones(()))
    x, zero = graph.direction * sees, jnp.zeros(2)
    ends = Node(x, zero, zero, edges, zero, zero, x, jnp.full(2, DATUM), zero > 0)
    arc = Arc(*(jax.tree.map(lambda x, side=side: x[side], ends) for side in (0, 1)))
    return graph.direction * touch(graph, arc, xi).x
