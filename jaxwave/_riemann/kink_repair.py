"""The repairs that a system with kinks needs: to hold a junction on one, and to let it go."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._characteristics.pencil import speeds
from .._numerics.dense import TINY, dot, pick, select, unit
from .._types import Flag, Index, Scalar, State
from . import kinks
from .accuracy import Context
from .chain import FAN, JUMP, SMOOTH, Chain, Wave, link
from .diagnose import Fault, Finding
from .edits import Edit, edit

# A fan runs along a kink if its chord is no more slanted than this.
_ALONG = 1e-3
# A fall of the speed over a smaller share of a fan is a kink.
_SUDDEN = 1e-3
# Speeds that differ by a smaller share of the typical one are the same.
_SAME = 1e-9


class _Crossing(NamedTuple):
    kink: Index  # `SMOOTH` if there is none
    share: Scalar
    X: State
    speeds: Float[Array, "2 m"]  # before and after


def _crossing(context: Context, chain: Chain, i: Index, near: Scalar) -> _Crossing:
    """Of the kinks at which a wave's speed rises, the nearest to the share `near` of its chord."""
    law, wave = context.law, chain.wave(i)
    chord = wave.right - wave.left
    ends = lax.map(lambda X: kinks.values(law, X), jnp.stack([wave.left, wave.right]))
    rough, index = ends[0] / (ends[0] - ends[1]), np.arange(ends.shape[1])

    def examine(carry: tuple[Array, _Crossing]) -> tuple[Array, _Crossing]:
        waiting = carry[0]
        k = jnp.argmin(jnp.where(waiting, jnp.abs(rough - near), jnp.inf))
        upward = pick(ends[0], k) < 0

        def halve(turn: Index, share: Scalar) -> Scalar:
            short = (pick(kinks.values(law, wave.left + share * chord), k) < 0) == upward
            return share + jnp.where(short, 0.25, -0.25) * 0.5**turn

        share = lax.fori_loop(0, 24, halve, jnp.asarray(0.5))
        kink = kinks.sides(context, wave.left + share * chord, k, wave.left_family)
        rises = jnp.where(upward, kink.rise > 0, kink.rise < 0) & ~kink.passes
        speeds = jnp.where(upward, kink.waves.speeds, kink.waves.speeds[::-1])
        found = _Crossing(jnp.where(rises, k, SMOOTH), share, kink.X, speeds)
        return waiting & (index != k) & ~rises, found

    held = jnp.any(index == chain.kinks_of(i)[:, None], axis=0)
    waiting = ((ends[0] < 0) != (ends[1] < 0)) & ~held
    waiting &= (i < chain.count) & (wave.strength > kinks.NO_STRENGTH)
    nothing = _Crossing(jnp.asarray(SMOOTH), jnp.zeros(()), chord, jnp.zeros((2, law.num_speeds)))
    return lax.while_loop(lambda carry: jnp.any(carry[0]), examine, (waiting, nothing))[1]


def _split(context: Context, wave: Wave, i: Index, at: _Crossing) -> Edit:
    """Two waves with a constant state on the kink. Each is a fan if its speed rises."""
    ends = lax.map(lambda X: speeds(context.law, X).real, jnp.stack([wave.left, wave.right]))
    pieces = (
        (wave.left_family, ends[0], at.speeds[0], at.X, at.kink, at.share >= 0.5),
        (wave.right_family, at.speeds[1], ends[1], wave.right, wave.kink, at.share < 0.5),
    )
    links = []
    for family, before, after, right, kink, longer in pieces:
        first, last = pick(before, family), pick(after, family)
        # A jump is the best guess for the piece that is most of it.
        stays = longer & (wave.kind == JUMP)
        spreads = ~stays & (last - first > kinks.KINK * context.speed)
        speed = jnp.where(stays, wave.speed, (first + last) / 2)
        links.append(link(jnp.where(spreads, FAN, JUMP), (family, family), right, speed, kink=kink))
    return edit(i, i + 1, *links)


def _hold(context: Context, chain: Chain, finding: Finding, solved: Flag) -> Edit:
    """Split a wave at a kink: the faulty one, any after a failed solve, or a fan that passed.

    Fans come first, and then the jump that has only just crossed.
    """
    fault, index = finding.fault, jnp.arange(chain.capacity)
    near = jnp.where(fault == Fault.too_slow, 1.0, 0.0)
    found = lax.map(lambda i: _crossing(context, chain, i, near), index)
    fans = chain.links.kind == FAN
    suspect = jnp.where(fault == Fault.none, fans, ~solved | (index == finding.index))
    suspect &= (found.kink != SMOOTH) & (fault != Fault.out_of_order)
    overhang = jnp.where(fans, 0.0, jnp.minimum(found.share, 1 - found.share) * chain.strengths)
    i = jnp.argmin(jnp.where(suspect, overhang, jnp.inf))
    split = _split(context, chain.wave(i), i, jax.tree.map(lambda x: pick(x, i), found))
    return split._replace(possible=jnp.any(suspect))


def _release(context: Context, chain: Chain, finding: Finding) -> Edit:
    """The constant state on a kink has shrunk to nothing.

    Where the flux is straight, a contact can go to the kink and another come back at its speed.
    """
    links, chords = chain.links, jnp.diff(chain.states, axis=0)
    jumps = (links.kind == JUMP) & (np.arange(chain.capacity) < chain.count)
    detour = jumps[:-1] & jumps[1:] & (links.kink[:-1] != SMOOTH)
    detour &= jnp.abs(jnp.diff(links.speed)) < _SAME * context.speed
    detour &= (jnp.sum(chords[:-1] * chords[1:], axis=1) < 0) & (finding.fault == Fault.none)
    i = jnp.where(jnp.any(detour), jnp.argmax(detour), finding.index)
    held = chain.link(i)
    free = held._replace(kink=jnp.asarray(SMOOTH), resonant=jnp.asarray(False))
    closed = (finding.fault == Fault.out_of_order) & (held.kink != SMOOTH)
    return edit(i, i + 1, free, possible=closed | jnp.any(detour))


def _attach(context: Context, chain: Chain, finding: Finding) -> Edit:
    """A fan along a kink can run on until it meets the jump that leaves the kink."""
    behind = finding.fault == Fault.too_fast
    i = finding.index - behind
    junction, fan = chain.link(i), chain.wave(i + ~behind)
    normal = pick(kinks.surfaces(context.law, junction.right).normal, junction.kink)
    along = (fan.kind == FAN) & (jnp.abs(dot(normal, unit(fan.right - fan.left))) < _ALONG)
    parted = (junction.kink != SMOOTH) & ~junction.resonant & (i >= 0)
    possible = (behind | (finding.fault == Fault.too_slow)) & along & parted
    return edit(i, i + 1, junction._replace(resonant=jnp.asarray(True)), possible=possible)


def propose(context: Context, chain: Chain, finding: Finding, solved: Flag) -> Edit:
    """The edit at a kink that a finding or a failed solve calls for, if there is one."""
    chosen = _hold(context, chain, finding, solved)
    for other in _attach(context, chain, finding), _release(context, chain, finding):
        chosen = select(other.possible, other, chosen)
    return chosen


def widened(context: Context, wave: Wave, finding: Finding) -> Finding:
    """A fan's speed drops at a kink within no distance. Spread the drop as a smooth law would.

    If the speed rises evenly elsewhere, the jump that bridges it is as long as the fan takes to
    make up the drop.
    """
    chord, outward = wave.right - wave.left, np.array([-1.0, 1.0])
    beside = finding.points + _SUDDEN * outward[:, None] * chord
    before, after, first, last = lax.map(
        lambda X: pick(speeds(context.law, X).real, wave.left_family),
        jnp.concatenate([beside, jnp.stack([wave.left, wave.right])]),
    )
    drop = jnp.maximum(before - after, 0.0)
    reach = jnp.clip(drop / (4 * jnp.maximum(last - first + drop, TINY)), 0.0, 1.0)
    reach = jnp.where(finding.shares[1] - finding.shares[0] < _SUDDEN, reach, 0.0)
    shares = jnp.clip(finding.shares + reach * outward, 0.0, 1.0)
    points = finding.points + (shares - finding.shares)[:, None] * chord
    return finding._replace(shares=shares, points=points)
