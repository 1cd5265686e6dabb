"""Cut the graph into convex arcs and corners, which are all that its lower hull can touch.

Kinks are read from the law. Between them the graph is walked in cells so short that a cubic gives
the mean speed of each, as the values of the flux confirm. So a thin layer cannot be stepped over.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ..._characteristics.kinks import Station, first_kink
from ..._numerics.dense import TINY, select
from ..._numerics.roots import root_between
from ..._types import Flag, Scalar
from .graph import CORNER, HIDDEN, ROUNDING, TANGENT, Graph, Node, beside, mean_speed

# The longest and the shortest cell, as shares of the distance between the data.
_LONGEST, _SHORTEST = 0.061, 1e-13
# The error allowed in a cell's mean speed, as a share of the change of the speed over it. Short
# cells are allowed more, since a power of the distance to an end looks alike at every scale.
_STRICT, _LAX = 1e-6, 3e-3
# The shortest cell doubles after this many refusals, in case the law is noisier than it looks.
_PATIENCE = 50.0


class Arc(NamedTuple):
    """A convex stretch of the graph, or a single point."""

    start: Node
    stop: Node


class Piece(NamedTuple):
    """A stretch on which the law is smooth."""

    start: Node
    stop: Node
    following: Node  # `stop`, as the next piece sees it

    def blur(self, node: Node) -> Scalar:
        """The rounding error in a speed. Where the flux is flat, that is the error of larger terms,
        which grow toward a singular end."""
        near = [jnp.where(end.singular, jnp.abs(node.inner - end.x), 1.0) for end in self[:2]]
        growth = jnp.minimum(jnp.minimum(*near) + ROUNDING, 1.0) ** -0.75
        terms = jnp.stack([node.speed, growth * node.f / node.capacity])
        return ROUNDING * jnp.sum(jnp.where(jnp.isfinite(terms), jnp.abs(terms), 0.0))


class Walk(NamedTuple):
    piece: Piece
    here: Node
    step: Scalar
    refusals: Scalar
    magnitude: Scalar  # the largest flux so far
    finite: Flag
    rising: Flag  # whether `G` has been monotone


def piece_from(graph: Graph, start: Node, last: Node) -> Piece:
    """Up to the next kink. Those within rounding of the piece's start or of the data are passed."""
    width = 4 * beside(jnp.maximum(jnp.abs(start.x), jnp.abs(last.x)))
    bounds = start.x + 2 * width, jnp.maximum(last.x - 2 * width, start.x + 2 * width)
    near, far = (Station(x, graph.coordinates(x)) for x in bounds)
    kink = first_kink(graph.law, lambda _, x: graph.coordinates(x), near, far, width)
    x = kink.before.t + kink.share * (kink.after.t - kink.before.t)

    def sides() -> Piece:
        inner = jnp.stack([kink.before.t - width / 4, kink.after.t + width / 4])
        # A kink whose place is known from one side only may lie anywhere in its bracket.
        inner = jnp.where(kink.share == 0.5, inner, x + jnp.array([-0.5, 0.5]) * width)
        both = lax.map(lambda inner: graph.end_of_piece(x, inner, kink.switch), inner)
        before, after = (Node._make(entry[side] for entry in both) for side in (0, 1))
        # Next to a power, only the smoother side has the flux to full accuracy.
        earlier = jnp.abs(before.rate) <= jnp.abs(after.rate)
        values = select(earlier, before, after)
        flat = jnp.where(before.singular | after.singular, (x + values.inner) / 2, x)
        flat = jnp.where(kink.share == 0.5, values.inner, flat)
        shared = {"x": flat, "f": values.f, "g": values.g}
        return Piece(start, before._replace(**shared), after._replace(**shared))

    return lax.cond(kink.switch >= 0, sides, lambda: Piece(start, last, last))


def _has_one_sign(start: Node, stop: Node, noise: Scalar) -> Flag:
    """Whether the cubic's slope keeps the sign that it has at both ends, with room to spare."""
    width, rise = stop.x - start.x, stop.speed - start.speed
    first, last = start.rate * width, stop.rate * width
    bulge = 6 * rise - 3 * (first + last)
    t = jnp.clip(0.5 + (last - first) / (2 * bulge), 0.0, 1.0)
    extreme = first + (last - first) * t + bulge * t * (1 - t)
    least = jnp.minimum(jnp.abs(first), jnp.abs(last))
    return ~(extreme * jnp.sign(first) < 0.5 * least - 10 * noise) | (first * last <= 0)


def _cell(graph: Graph, walk: Walk, span: Scalar) -> tuple[Walk, Node, Flag]:
    """The end of the next cell, and whether it is so short that it was taken on trust."""
    here, stop = walk.here, walk.piece.stop

    def attempt(carry: tuple) -> tuple:
        step, refusals, *_ = carry
        shortest = jnp.maximum(_SHORTEST * span, 4 * beside(here.x)) * 2 ** (refusals / _PATIENCE)
        step = jnp.maximum(step, shortest)
        reaches = here.x + 1.2 * step >= stop.x
        node = lax.cond(reaches, lambda: stop, lambda: graph.node(here.x + step))
        width, rise = node.x - here.x, node.g - here.g
        slope = (node.f - here.f) / rise
        noise = (here.noise(slope) + node.noise(slope) + ROUNDING * walk.magnitude) / jnp.abs(rise)
        change = jnp.abs(node.speed - here.speed) + (abs(node.rate) + abs(here.rate)) * width
        share = jnp.clip(_STRICT * (0.5 * _LONGEST * span / width) ** 2, _STRICT, _LAX)
        error = jnp.abs(slope - mean_speed(here, node)) / (share * change + 4 * noise + TINY)
        blur = walk.piece.blur(here) + walk.piece.blur(node)
        defect = jnp.abs(node.speed - here.speed - width * (here.rate + node.rate) / 2)
        noisy = (defect < 1e-6 * change) & (
            jnp.abs(slope - mean_speed(here, node)) < HIDDEN * noise
        )
        error = jnp.where(noisy, jnp.minimum(error, 0.1), error)
        good = (error <= 1) & _has_one_sign(here, node, blur) & jnp.isfinite(change)
        factor = jnp.clip(0.8 * (error + 1e-9) ** -0.25, 0.2, jnp.where(good, 4.0, 0.5))
        factor = jnp.where(jnp.isnan(factor), 0.02, factor)
        taken = good | (step <= shortest)
        step = jnp.where(reaches & good, jnp.maximum(step, width * factor), width * factor)
        return jnp.minimum(step, _LONGEST * span), refusals + ~good, node, taken, ~good

    start = walk.step, walk.refusals, here, jnp.asarray(False), jnp.asarray(False)
    step, refusals, node, _, forced = lax.while_loop(lambda carry: ~carry[3], attempt, start)
    walk = walk._replace(
        step=step,
        refusals=refusals,
        magnitude=jnp.maximum(walk.magnitude, jnp.abs(node.f)),
        finite=walk.finite & jnp.isfinite(node.f + node.g),
        rising=walk.rising & (node.capacity >= 0) & (jnp.abs(node.capacity + here.capacity) > 0),
    )
    return walk, node, forced


def _inflection(graph: Graph, start: Node, stop: Node) -> Node:
    """No tangent touches close to it unless its jump is as short, so secants place it well."""
    sense, slope = jnp.sign(stop.rate), (stop.rate - start.rate) / (stop.x - start.x)
    guess = jnp.clip(start.x - start.rate / slope, start.inner, stop.inner)

    def rate(x: Scalar) -> tuple[Scalar, Scalar]:
        return sense * graph.node(x).rate, sense * slope

    x = root_between(rate, start.inner, stop.inner, guess, 1e-9 * (stop.x - start.x))
    return graph.node(jnp.where(jnp.isnan(x), guess, x))._replace(rate=jnp.zeros(()))


def next_arc(graph: Graph, walk: Walk, last: Node, span: Scalar) -> tuple[Walk, Arc]:
    """Walk on for as long as the graph is smooth and bends one way.

    A stretch that is concave or straight can touch the hull only with its end.
    """
    start = walk.here

    def extend(carry: tuple[Walk, Scalar, Flag]) -> tuple[Walk, Scalar, Flag]:
        walk, bend, _ = carry
        here = walk.here
        walk, node, forced = _cell(graph, walk, span)
        blur = walk.piece.blur(here) + walk.piece.blur(node)
        least = jnp.minimum(jnp.abs(here.rate), jnp.abs(node.rate)) * (node.x - here.x)
        turns = ~forced & (here.rate * node.rate < 0) & (least > blur)
        node = lax.cond(turns, lambda: _inflection(graph, here, node), lambda: node)
        rise = jnp.where(forced, node.speed - here.speed, here.rate + node.rate)
        # A bend that rounding hides goes on as it was.
        hidden = jnp.abs(node.speed - here.speed) <= blur
        way = jnp.where(hidden, bend, jnp.where(rise > 0, 1.0, -1.0))
        # A kink that the law does not show, as inside a loop, is a leap within the shortest cell.
        leaps = forced & (here.anchor == TANGENT) & (node.anchor == TANGENT)
        smooth = 1e3 * (abs(here.rate) + abs(node.rate)) * (node.x - here.x)
        leaps &= jnp.abs(node.speed - here.speed) > smooth + 1e6 * blur
        corner = here._replace(anchor=jnp.asarray(CORNER))
        beyond = corner._replace(speed=node.speed, rate=node.rate, inner=node.x)
        piece = select(leaps, Piece(start, corner, beyond), walk.piece)
        same = ((bend == 0) | (way == bend)) & ~leaps
        walk = walk._replace(piece=piece, here=select(same, node, select(leaps, corner, here)))
        ended = ~same | (node.x >= piece.stop.x) | ~walk.finite | ~walk.rising
        return walk, jnp.where(same, way, bend), ended

    walk, bend, _ = lax.while_loop(
        lambda carry: ~carry[2], extend, (walk, jnp.zeros(()), jnp.asarray(False))
    )
    stop = walk.here
    convex = (bend > 0) & (stop.speed > start.speed)

    def next_piece() -> Walk:
        following = walk.piece.following
        piece = piece_from(graph, following._replace(x=jnp.maximum(stop.x, following.inner)), last)
        piece = piece._replace(start=following)
        return walk._replace(piece=piece, here=following, refusals=jnp.zeros(()))

    walk = lax.cond((stop.x >= walk.piece.stop.x) & (stop.x < last.x), next_piece, lambda: walk)
    return walk, Arc(select(convex, start, stop), stop)


def set_out(graph: Graph, first: Node, last: Node) -> Walk:
    span, yes = last.x - first.x, jnp.asarray(True)
    magnitude = jnp.maximum(jnp.abs(first.f), jnp.abs(last.f))
    piece = piece_from(graph, first, last)
    return Walk(piece, first, _LONGEST * span / 2, jnp.zeros(()), magnitude, yes, yes)


def touch(graph: Graph, arc: Arc, speed: Scalar) -> Node:
    """The point of an arc at which `f - speed g` is least."""
    start, stop = arc

    def lag(x: Scalar) -> tuple[Scalar, Scalar]:
        node = graph.node(x)
        excess = node.speed - speed
        return jnp.where(jnp.abs(excess) < ROUNDING / 4 * jnp.abs(speed), 0.0, excess), node.rate

    def inside() -> Node:
        share = (speed - start.speed) / (stop.speed - start.speed)
        share = jnp.where((share > 0) & (share < 1), share, 0.5)
        guess = start.inner + share * (stop.inner - start.inner)
        x = root_between(lag, start.inner, stop.inner, guess)
        # A singular end takes all the speeds that lie within rounding of it.
        early, late = x <= start.inner + beside(x), x >= stop.inner - beside(x)
        return select(
            early & start.singular, start, select(late & stop.singular, stop, graph.node(x))
        )

    within = (start.x < stop.x) & (start.speed < speed) & (speed < stop.speed)
    return lax.cond(within, inside, lambda: select(speed <= start.speed, start, stop))
