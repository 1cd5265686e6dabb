"""A candidate solution: a sequence of fans and jumps in a fixed buffer, and edits to it.

A wave has a family at each end. A Lax shock or a fan of family k is (k, k), a transitional shock
is (k + 1, k), and an overcompressive shock or a contact of a repeated speed is (j, k) with j < k.
The families on the two sides of a junction then say what holds there:

- they rise: a constant state, and no condition;
- they are equal, between a fan and a jump: the jump is attached, and moves at the fan's edge;
- they do not rise, between two fans: the speeds coincide.

A junction can also be held on a kink of the flux. It is then a constant state, whatever waves it
joins, unless it is flagged as resonant: there that attaches a jump to a fan along the kink.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._numerics.dense import largest, norm, pick, put, select
from .._types import Flag, Index, Scalar, State

NONE, FAN, JUMP, VACUUM = range(4)
SMOOTH = -1
# Speeds this close, relative to the fastest, are one speed that rounding has split.
_REPEATED = 1e-7
# A wave is seen from this far inside its ends, so that a kink there shows the wave's side.
INWARD = 1e-13


class Link(NamedTuple):
    """One wave, or with a leading axis all of them."""

    kind: Int[Array, "..."]
    left_family: Int[Array, "..."]
    right_family: Int[Array, "..."]
    speed: Float[Array, "..."]  # of a jump
    resonant: Bool[Array, "..."]  # whether it ends on a coincidence
    right: Float[Array, "... n"]
    turned: Bool[Array, "..."]  # whether a fan is better followed from the other end than usual
    kink: Int[Array, "..."]  # the switch on which it is held to end, or `SMOOTH`
    inward: Float[Array, "... 2 n"]  # from each of its states to where it sees that from


class Wave(NamedTuple):
    """One wave with what its neighbours mean for it."""

    kind: Index
    left_family: Index
    right_family: Index
    speed: Scalar
    left: State
    right: State
    attached_left: Flag
    attached_right: Flag
    umbilic_left: Flag  # whether a transitional fan passes through that end
    umbilic_right: Flag
    resonant: Flag
    next_family: Index
    drains: Flag  # whether a vacuum lies next to it
    turned: Flag
    kink: Index
    at_kinks: Bool[Array, " 2"]  # whether each end is held on one, or seen from beside one

    @property
    def strength(self) -> Scalar:
        return norm(self.right - self.left)


class Chain(NamedTuple):
    left: State
    links: Link
    # It may exceed the buffer, after an edit that did not fit.
    count: Index  # type: ignore[assignment]

    @property
    def capacity(self) -> int:
        return self.links.kind.shape[-1]

    @property
    def states(self) -> Float[Array, "waves+1 n"]:
        return jnp.concatenate([self.left[None], self.links.right])

    @property
    def right(self) -> State:
        return pick(self.links.right, self.count - 1)

    @property
    def strengths(self) -> Float[Array, " waves"]:
        return norm(self.states[1:] - self.states[:-1])

    @property
    def tied(self) -> Bool[Array, " waves"]:
        """The waves that the structure could do without: those with no family to themselves."""
        shared = self.links.right_family[:-1] >= self.links.left_family[1:]
        shared |= self.links.kink[:-1] != SMOOTH
        shared &= jnp.arange(1, self.capacity) < self.count
        transitional = self.links.left_family > self.links.right_family
        transitional &= (jnp.arange(self.capacity) < self.count) & (self.links.kind == JUMP)
        return jnp.append(shared, False) | jnp.append(False, shared) | transitional

    def with_states(self, states: Array) -> "Chain":
        return Chain(states[0], self.links._replace(right=states[1:]), self.count)

    def link(self, i: Index) -> Link:
        link = jax.tree.map(lambda x: pick(x, i), self.links)
        return link._replace(kind=jnp.where((i >= 0) & (i < self.count), link.kind, NONE))

    def kinks_of(self, i: Index) -> Int[Array, " 2"]:
        """The switches on which a wave's two ends are held."""
        return jnp.stack([jnp.where(i > 0, self.link(i - 1).kink, SMOOTH), self.link(i).kink])

    def wave(self, i: Index) -> Wave:
        before, link, after = self.link(i - 1), self.link(i), self.link(i + 1)
        left = jnp.where(i == 0, self.left, before.right)
        left, right = jnp.stack([left, link.right]) + lax.stop_gradient(link.inward)
        kink = jnp.where(after.kind == NONE, SMOOTH, link.kink)
        held = jnp.stack([_on_kink(before) & (i > 0), kink != SMOOTH])
        kinks = kink, held | jnp.any(link.inward != 0, axis=1)
        attached = _attached(before, link), _attached(link, after)
        umbilic = _transitional(before, link), _transitional(link, after)
        drains = (before.kind == VACUUM) | (after.kind == VACUUM)
        rest = _resonant(link, after), after.left_family, drains
        return Wave(*link[:4], left, right, *attached, *umbilic, *rest, link.turned, *kinks)


def _transitional(first: Link, second: Link) -> Flag:
    fans = (first.kind == FAN) & (second.kind == FAN) & ~_on_kink(first)
    return fans & (second.left_family < first.right_family)


def _resonant(first: Link, second: Link) -> Flag:
    flagged = (first.kind == FAN) & (second.kind == FAN) & first.resonant & ~_on_kink(first)
    return flagged | _transitional(first, second)


def _on_kink(link: Link) -> Flag:
    return link.kink != SMOOTH


def _attached(first: Link, second: Link) -> Flag:
    fan_and_jump = first.kind * second.kind == FAN * JUMP
    same = first.right_family == second.left_family
    return fan_and_jump & jnp.where(_on_kink(first), first.resonant, same)


def link(
    kind: Index | int,
    families: tuple[Index | int, Index | int],
    right: State,
    speed: Scalar | float = 0.0,
    resonant: Flag | bool = False,
    kink: Index | int = SMOOTH,
) -> Link:
    kind, first, last, kink = (jnp.asarray(x, int) for x in (kind, *families, kink))
    speed, resonant = jnp.asarray(speed, float), jnp.asarray(resonant, bool)
    inward = jnp.zeros((2, right.size))
    return Link(kind, first, last, speed, resonant, right, jnp.asarray(False), kink, inward)


def placeholder(speeds: Array, family: Index, X: State) -> Link:
    """A jump of no strength. If its speed repeats the one before, `append` merges the two."""
    speed = pick(speeds, family)
    repeated = (family > 0) & (speed - pick(speeds, family - 1) <= _REPEATED * largest(speeds))
    return link(JUMP, (family - repeated, family), X, speed)


def empty(left: State, capacity: int) -> Chain:
    blank = jax.tree.map(
        lambda x: jnp.broadcast_to(x, (capacity, *x.shape)), link(NONE, (0, 0), left)
    )
    return Chain(left, blank, jnp.asarray(0))


def append(chain: Chain, new: Link) -> Chain:
    """Add a wave, unless its kind is `NONE`. Two jumps that are not of rising families become one,
    and so do two fans of one family with no coincidence between them, unless a kink parts them."""
    last = chain.link(chain.count - 1)
    jumps = (new.kind == JUMP) & (new.left_family <= last.right_family)
    fans = (new.kind == FAN) & (new.left_family == last.right_family) & ~last.resonant
    merge = (last.kind == new.kind) & (jumps | fans) & ~_on_kink(last)
    start = jnp.where(chain.count > 1, pick(chain.links.right, chain.count - 2), chain.left)
    old, added = norm(last.right - start), norm(new.right - last.right)
    speed = (old * last.speed + added * new.speed) / (old + added)
    new = select(merge, new._replace(left_family=last.left_family, speed=speed), new)
    slot = chain.count - merge
    links = jax.tree.map(lambda x, y: put(x, slot, y), chain.links, new)
    return select(new.kind == NONE, chain, Chain(chain.left, links, slot + 1))


def splice(chain: Chain, start: Index, stop: Index, new: Link) -> Chain:
    """Replace the waves from `start` up to `stop` by a stack of new ones. The end states stay."""
    added = new.kind.size

    def take(i: Index, built: Chain) -> Chain:
        inserted = jax.tree.map(lambda x: pick(x, i - start), new)
        kept = chain.link(jnp.where(i < start, i, i - added + stop - start))
        return append(built, select((i >= start) & (i < start + added), inserted, kept))

    total = chain.count + added - (stop - start)
    built = lax.fori_loop(0, total, take, chain._replace(count=jnp.asarray(0)))
    return built.with_states(put(built.states, built.count, chain.right))
