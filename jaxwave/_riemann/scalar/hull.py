"""The lower hull of the arcs, by Graham's scan: its curves are fans, and its bridges jumps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..._numerics.dense import TINY, entry, pick, put, select
from ..._numerics.roots import root_between
from ..._types import Flag, Index, Scalar
from .arcs import Arc, Walk, next_arc, set_out, touch
from .graph import TANGENT, Graph, Node, chord

# Rows of a table that lie on one line give slopes which differ by up to this share.
_SAME = 1e-12


class Bridge(NamedTuple):
    """The common tangent of two arcs. It has no length where they meet at a convex corner."""

    start: Node
    stop: Node
    speed: Scalar
    noise: Scalar


class Hull(NamedTuple):
    """A stack of arcs, each with the bridge that leads to it."""

    arcs: Arc
    bridges: Bridge
    size: Index
    overflows: Flag


def same_speed(first: Scalar, second: Scalar) -> Flag:
    return jnp.abs(first - second) <= _SAME * jnp.minimum(jnp.abs(first), jnp.abs(second))


def _bridge(graph: Graph, first: Arc, second: Arc) -> Bridge:
    """The chord between the points that touch a slope is Newton's improvement of that slope."""
    both = jax.tree.map(lambda *x: jnp.stack(x), first, second)

    def touching(speed: Scalar) -> Bridge:
        nodes = lax.map(lambda arc: touch(graph, arc, speed), both)
        start, stop = (Node._make(x[side] for x in nodes) for side in (0, 1))
        return Bridge(start, stop, *chord(start, stop))

    def excess(speed: Scalar) -> tuple[Scalar, Scalar]:
        found = touching(speed)
        error = speed - found.speed
        settled = (found.start.x == found.stop.x) | (jnp.abs(error) <= 0.02 * found.noise)
        return jnp.where(settled, 0.0, error), jnp.ones(())

    def common_tangent() -> Bridge:
        guess = chord(first.start, second.stop)[0]
        across = (first.stop.speed + second.start.speed) / 2
        guess = jnp.where(adjacent & jnp.isfinite(across), across, guess)
        curved = (first.start.x < first.stop.x) | (second.start.x < second.stop.x)
        speed = lax.cond(
            curved, lambda: root_between(excess, -jnp.inf, jnp.inf, guess), lambda: guess
        )
        found = touching(speed)
        # A fan beside the jump must end at its very speed, whatever the rounding of the chord.
        tangent = curved & ((found.start.anchor == TANGENT) | (found.stop.anchor == TANGENT))
        found = found._replace(speed=jnp.where(tangent, speed, found.speed))
        return select(found.start.x < found.stop.x, found, corner)

    corner = Bridge(first.stop, second.start, second.start.speed, jnp.zeros(()))
    adjacent = first.stop.x == second.start.x
    convex = (first.stop.speed < second.start.speed) | (first.start.x == first.stop.x)
    convex |= same_speed(first.stop.speed, second.start.speed)
    return lax.cond(adjacent & convex, lambda: corner, common_tangent)


def _push(graph: Graph, hull: Hull, arc: Arc) -> Hull:
    def look_back(carry: tuple[Index, Bridge, Flag]) -> tuple[Index, Bridge, Flag]:
        top = carry[0] - 1
        bridge, before = _bridge(graph, entry(hull.arcs, top), arc), entry(hull.bridges, top)
        # Two bridges that meet in a point, and that rounding cannot tell apart, are one.
        lengths = bridge.stop.g - bridge.start.g, before.stop.g - before.start.g
        touches = (bridge.start.x <= before.stop.x) & (lengths[0] > 0) & (lengths[1] > 0)
        slack = jnp.where(touches, bridge.noise + before.noise, 0.0)
        hidden = (bridge.speed <= before.speed + slack) & (top > 0)
        hidden &= (lengths[0] > 0) | (bridge.speed < before.speed)
        return carry[0] - hidden, bridge, hidden

    start = hull.size, entry(hull.bridges, jnp.asarray(0)), jnp.asarray(True)
    size, bridge, _ = lax.while_loop(lambda carry: carry[2], look_back, start)
    arcs, bridges = jax.tree.map(lambda x, y: put(x, size, y), hull[:2], (arc, bridge))
    return Hull(arcs, bridges, size + 1, size >= hull.bridges.speed.size)


def lower_hull(graph: Graph, first: Node, last: Node, depth: int) -> tuple[Hull, Walk]:
    """Between two nodes, with room for `depth` arcs; and how the walk along the graph ended."""
    span = last.x - first.x

    def add(carry: tuple[Hull, Walk]) -> tuple[Hull, Walk]:
        hull, walk = carry
        walk, arc = next_arc(graph, walk, last, span)
        new = walk.finite & walk.rising & (arc.stop.x > pick(hull.arcs.stop.x, hull.size - 1))
        return lax.cond(new, lambda: _push(graph, hull, arc), lambda: hull), walk

    def unfinished(carry: tuple[Hull, Walk]) -> Flag:
        hull, walk = carry
        return (walk.here.x < last.x) & walk.finite & walk.rising & ~hull.overflows

    bottom = Arc(first, first), Bridge(first, first, jnp.asarray(-jnp.inf), jnp.asarray(TINY))
    stack = jax.tree.map(lambda x: jnp.broadcast_to(x, (depth,)), bottom)
    start = (
        Hull(stack[0], stack[1], jnp.asarray(1), jnp.asarray(False)),
        set_out(graph, first, last),
    )
    return lax.while_loop(unfinished, add, start)
