"""The kinks of a system: surfaces on which a switch of its flux is zero, and its speeds jump.

A state on a kink has two sets of speeds. Each wave is given those of the side that it lies on, by
seeing its ends from just that far inside. The rest of the solver then meets only smooth laws.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._characteristics.pencil import Characteristic, Law, characteristic, gap
from .._numerics.dense import EPSILON, TINY, dot, largest, norm, pick, put, select, sign
from .._types import Flag, Index, Scalar, State
from .accuracy import Context
from .chain import INWARD, SMOOTH, Chain

# The least jump of the speeds that counts as a kink, relative to a typical speed.
KINK = 1e-4
# A state of a solved chain that is this near a kink is on it.
_ON = 1e-10
# A wave this weak lies on neither side of one.
NO_STRENGTH = 1e-9
# The two sides of a switch are compared at this distance from it.
_BESIDE = 1e-7


def values(law: Law, X: State) -> Float[Array, " switches"]:
    return law.switches(X)


def count(law: Law) -> int:
    """How many switches are watched. A scalar law's kinks are found by sampling, and need none."""
    return law.outline.switches


class Surfaces(NamedTuple):
    """The zero sets of the switches, and then of the domain's margins, as seen from a state."""

    distance: Float[Array, " surfaces"]  # signed, and infinite where the switch is constant
    normal: Float[Array, "surfaces n"]

    def alike(self, k: Index | int) -> Bool[Array, " surfaces"]:
        """Which are the same as surface `k`."""
        cosine = dot(self.normal, pick(self.normal, k))
        apart = jnp.abs(self.distance - cosine * pick(self.distance, k))
        return (jnp.abs(cosine) > 1 - 1e-9) & (apart < _ON / 10)


@eqx.filter_jit
def surfaces(law: Law, X: State) -> Surfaces:
    value, linear = jax.linearize(lambda X: jnp.concatenate([values(law, X), law.margins(X)]), X)
    gradient = jax.vmap(linear, out_axes=1)(jnp.eye(law.size))
    length = norm(gradient)
    exists = jnp.isfinite(value + length) & (length > 10 * TINY)
    normal = jnp.where(exists[:, None], gradient / length[:, None], 0.0)
    return Surfaces(jnp.where(exists, value / length, sign(value) * jnp.inf), normal)


def inner(law: Law, at: Surfaces) -> Bool[Array, " surfaces"]:
    """The switches that are not just the boundary."""
    margins = range(count(law), at.distance.size)
    boundary = jnp.any(jnp.stack([at.alike(k) for k in margins]), axis=0)
    return ~boundary & jnp.isfinite(at.distance) & (np.arange(at.distance.size) < margins.start)


class Sides(NamedTuple):
    """A switch at one point: first where it is negative, then where it is positive."""

    X: State
    normal: State
    waves: Characteristic
    rise: Scalar  # of the family's speed, or else of another; zero if this is no kink
    passes: Flag  # whether the family's speed is the same on both sides, and no other's is near

    @property
    def slower(self) -> Index:
        """The side that a wave along the kink is seen from, if either would do."""
        return jnp.argmin(jnp.sum(jnp.abs(self.waves.speeds), axis=1))


def sides(context: Context, X: State, k: Index, family: Index) -> Sides:
    """At the point of switch `k` that is nearest `X`."""
    law = context.law

    def project(_: Index, carry: tuple[State, State]) -> tuple[State, State]:
        distance, normal = (pick(x, k) for x in surfaces(law, carry[0]))
        return carry[0] - distance * normal, normal

    X, normal = lax.fori_loop(0, 3, project, (X, X))
    both = X + np.array([[-_BESIDE], [_BESIDE]]) * normal
    waves = lax.map(lambda X: characteristic(law, X, family), both)
    change = waves.speeds[1] - waves.speeds[0]
    change = jnp.where(jnp.abs(change) > KINK * context.speed, change, 0.0)
    own, most = pick(change, family), pick(change, jnp.argmax(jnp.abs(change)))
    apart = jnp.minimum(gap(waves.speeds[0], family), gap(waves.speeds[1], family)) > jnp.abs(most)
    return Sides(X, normal, waves, jnp.where(own != 0, own, most), (own == 0) & apart)


def _side_along(at: Sides, family: Index, strength: Scalar) -> Scalar:
    """For a wave with both ends on a kink: a side on which its family runs along the kink."""
    slant = jnp.abs(dot(at.waves.right, at.normal))
    merit = 1e-3 * (np.arange(2) == at.slower) - slant
    # A wave of no strength is put where it is least in the way of the others.
    outermost = sign(at.rise) * jnp.where(family == 0, -1.0, 1.0)
    return jnp.where(strength < NO_STRENGTH, outermost, sign(merit[1] - merit[0]))


def _moved_to(law: Law, X: State, wanted: Array) -> State:
    """A state near `X` on the `wanted` side of each surface, where that is not zero."""
    depth = jnp.maximum(INWARD, 16 * EPSILON * largest(X))
    depth = jnp.where(np.arange(wanted.size) < count(law), depth, depth / 10)

    def push(carry: tuple[State, Flag, Index]) -> tuple[State, Flag, Index]:
        X, _, pushes = carry
        at = surfaces(law, X)
        watched = (wanted != 0) & jnp.isfinite(at.distance)
        lack = jnp.where(watched, depth - wanted * at.distance, -jnp.inf)
        k, short = jnp.argmax(lack), jnp.any(lack > depth / 2)
        # In a corner, plain projections would alternate for ever.
        step = pick(lack * wanted, k) * jnp.where(pushes > 1, 1.5, 1.0) * pick(at.normal, k)
        return jnp.where(short, X + step, X), short, pushes + 1

    start = X, jnp.asarray(True), jnp.asarray(0)
    return lax.while_loop(lambda carry: carry[1] & (carry[2] < 24), push, start)[0]


def _inward(context: Context, chain: Chain, i: Index, blur: Scalar | float) -> Array:
    law, link = context.law, chain.link(i)
    ends = jnp.stack([pick(chain.states, i), link.right])
    chord = ends[1] - ends[0]
    at = lax.map(lambda X: surfaces(law, X), ends)
    index = np.arange(at.distance.shape[1])
    given = jnp.stack([i == 0, i == chain.count - 1])
    reach = _ON + jnp.where(given, 0.0, jnp.minimum(blur, 0.05 * norm(chord)))
    near = jnp.abs(at.distance) < reach[:, None]
    # An attached jump shares its end with a fan, and may reach only just across a kink.
    wave = chain.wave(i)
    attached = jnp.stack([wave.attached_left, wave.attached_right])[:, None]
    near &= ~attached | jnp.all(near, axis=0) | (jnp.abs(at.distance) < _ON)
    on = near | (index == chain.kinks_of(i)[:, None])

    def decide(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        waiting, wanted = carry
        k = jnp.argmax(waiting)
        here, distance = pick(on.T, k), pick(at.distance.T, k)
        # A little way along the wave, in case its end is where two kinks cross.
        X = jnp.where(here[0], ends[0] + 1e-3 * chord, ends[1] - 1e-3 * chord)
        family = jnp.where(here[0], link.left_family, link.right_family)
        kink = sides(context, X, k, family)
        along = _side_along(kink, family, norm(chord))
        side = jnp.where(jnp.all(here), along, sign(jnp.where(here[0], distance[1], distance[0])))
        wanted = jnp.where((index == k) & here[:, None] & (kink.rise != 0), side, wanted)
        return waiting & (index != k), wanted

    def move(waiting: Array) -> Array:
        start = waiting, jnp.broadcast_to((index >= count(law)) * 1.0, on.shape)
        wanted = lax.while_loop(lambda carry: jnp.any(carry[0]), decide, start)[1]
        moved = lax.map(lambda end: _moved_to(law, *end), (ends, wanted))
        return jnp.where(jnp.any(wanted[:, : count(law)] != 0, axis=1)[:, None], moved - ends, 0.0)

    waiting = jnp.any(on & jax.vmap(lambda at: inner(law, at))(at), axis=0)
    return lax.cond(jnp.any(waiting), move, lambda _: jnp.zeros_like(ends), waiting)


def one_sided(context: Context, chain: Chain, blur: Scalar | float = 0.0) -> Chain:
    """Say from where each wave sees its ends. A state within `blur` of a kink may be on it."""
    if not count(context.law):
        return chain

    def look(i: Index, inward: Array) -> Array:
        return put(inward, i, _inward(context, chain, i, blur))

    inward = lax.fori_loop(0, chain.count, look, jnp.zeros_like(chain.links.inward))
    return chain._replace(links=chain.links._replace(inward=inward))


class Nearby(NamedTuple):
    kink: Index
    speeds: Float[Array, " m"]  # as a wave along it would see them


def nearest(context: Context, X: State, speeds: Array, reach: float) -> Nearby:
    """The nearest kink within `reach` of a state. If there is none, `SMOOTH` and its own speeds."""
    at = surfaces(context.law, X)
    nothing = Nearby(jnp.asarray(SMOOTH), speeds)

    def examine(carry: tuple[Array, Nearby]) -> tuple[Array, Nearby]:
        waiting = carry[0]
        k = jnp.argmin(jnp.where(waiting, jnp.abs(at.distance), jnp.inf))
        kink = sides(context, X, k, jnp.asarray(0))
        found = Nearby(k, pick(kink.waves.speeds, kink.slower))
        waiting &= (np.arange(waiting.size) != k) & (kink.rise == 0)
        return waiting, select(kink.rise == 0, nothing, found)

    start = inner(context.law, at) & (jnp.abs(at.distance) < reach), nothing
    return lax.while_loop(lambda carry: jnp.any(carry[0]), examine, start)[1]
