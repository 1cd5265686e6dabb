"""Change a chain's structure so that a fault goes away, as an active-set method would."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._characteristics.pencil import gap, speeds
from .._numerics.dense import dot, largest, pick, put, select, unit
from .._types import Flag, Index, Scalar, State
from . import contact_repair, kink_repair, kinks, orbits
from .accuracy import Context
from .chain import FAN, JUMP, NONE, Chain, Link, Wave, link, splice
from .diagnose import Fault, Finding
from .edits import Edit, edit
from .refine import Refined

# When Newton's method fails, a wave this weak that the structure can do without is on its way out.
_FADING = 0.06
# A guess that it has moved this far has run away, and then a wave this weak may be a misreading.
_ASTRAY = 0.15
_MISREAD = 0.2
# The relative gap between two speeds at which a failed solve suggests a coincidence.
_MEETING = 0.01


def _fan(
    family: Index, right: State, wanted: Flag | bool = True, resonant: Flag | bool = False
) -> Link:
    return link(jnp.where(wanted, FAN, NONE), (family, family), right, resonant=resonant)


def _jump(wave: Wave, right: State) -> Link:
    return link(JUMP, (wave.left_family, wave.right_family), right, wave.speed)


def _bridge_fall(context: Context, chain: Chain, wave: Wave, finding: Finding) -> Edit:
    """Replace the stretch of a fan where the speed falls, and half as much on each side, by a jump.

    That is where the chord is tangent if the flux is cubic.
    """
    if kinks.count(context.law):
        finding = kink_repair.widened(context, wave, finding)
    i, (start, stop), (first, last) = finding.index, finding.shares, finding.points
    whole = (start <= 0.02) & (stop >= 0.98)
    margin = (stop - start) / 2
    before, after = start > margin, 1 - stop > margin
    left, right = first + (first - last) / 2, last + (last - first) / 2
    right = jnp.where(after, right, wave.right)
    sampled = jnp.where(before, left, jnp.where(after, right, (wave.left + wave.right) / 2))
    speed = pick(speeds(context.law, sampled).real, wave.left_family)
    family = wave.left_family
    bridged = edit(
        i,
        i + 1,
        _fan(family, left, before),
        link(JUMP, (family, family), right, speed),
        _fan(family, wave.right, after, wave.resonant),
    )

    # An attached jump that has shrunk through zero points back along the fan, past its inflection.
    def folded_back(neighbour: Wave, tangent: State) -> Flag:
        return dot(unit(neighbour.right - neighbour.left), unit(tangent)) < -0.5

    previous, following = chain.wave(i - 1), chain.wave(i + 1)
    at_right = wave.attached_right & (stop > 0.98) & folded_back(following, wave.right - first)
    at_left = wave.attached_left & (start < 0.02) & folded_back(previous, last - wave.left)
    end = jnp.where(at_right, following.right, wave.right)
    unfolded = edit(i - at_left, i + 1 + at_right, _fan(family, end))
    return select((at_left | at_right) & ~whole, unfolded, bridged)


def _reconnect(wave: Wave, i: Index, saddle: State) -> Edit:
    """A jump whose orbit has been broken by a new saddle becomes two, one of them transitional.

    If its node is sonic, that is the saddle: the jump leaves its fan, and is itself transitional.
    """
    split = edit(
        i,
        i + 1,
        link(JUMP, (wave.left_family, 0), saddle, wave.speed),
        link(JUMP, (1, wave.right_family), wave.right, wave.speed),
        possible=jnp.all(jnp.isfinite(saddle)) & (wave.left_family <= wave.right_family),
    )
    slow, fast = (wave.left_family + wave.right_family == total for total in (0, 2))
    sonic = (slow & wave.attached_left) | (fast & wave.attached_right)
    detached = edit(i, i + 1, link(JUMP, (1, 0), wave.right, wave.speed))
    return select(sonic & ~split.possible, detached, split)


def _split_by_fan(wave: Wave, i: Index, X: State) -> Edit:
    return edit(i, i + 1, _jump(wave, X), _fan(wave.left_family, X), _jump(wave, wave.right))


def _hand_back(context: Context, chain: Chain, wave: Wave, i: Index) -> Edit:
    """Give a jump's strength to the neighbour whose family it has slipped into."""
    real = speeds(context.law, (wave.left + wave.right) / 2).real
    speed, family = pick(real, wave.left_family), wave.left_family
    slower = (wave.speed < speed) & (i > 0)
    previous = chain.link(i - 1)
    grown = previous._replace(kind=jnp.where(slower, previous.kind, NONE), right=wave.right)
    nothing = link(JUMP, (family, family), jnp.where(slower, wave.right, wave.left), speed)
    return edit(i - slower, i + 1, grown, nothing)


def _collide(first: Wave, second: Wave, i: Index, saddle: State) -> Edit:
    """Two waves out of order, of which one at least is a jump.

    If one is transitional they make a Lax shock. Otherwise they make an overcompressive one, which
    splits again the other way, through its second saddle.
    """
    jumps = first.kind == JUMP, second.kind == JUMP
    speed = jnp.where(jumps[0], first.speed, second.speed)
    start, stop = i + ~jumps[0], i + 1 + jumps[1]
    right = jnp.where(jumps[1], second.right, first.right)
    families = first.left_family, second.right_family
    merged = edit(start, stop, link(JUMP, families, right, speed), possible=jumps[0] | jumps[1])
    swapped = edit(
        start,
        stop,
        link(JUMP, (families[0], families[0]), saddle, speed),
        link(JUMP, (families[1], families[1]), right, speed),
        possible=jumps[0] | jumps[1],
    )
    return select((families[0] < families[1]) & jnp.all(jnp.isfinite(saddle)), swapped, merged)


def _saddle(context: Context, wave: Wave, following: Wave, fault: Index) -> State:
    """A new saddle for a jump without a profile, or for two waves that collide."""
    missing = jnp.full_like(wave.left, jnp.nan)
    if context.law.num_speeds != 2:
        return missing
    collision = fault == Fault.out_of_order
    left = jnp.where(wave.kind == JUMP, wave.left, wave.right)
    right = jnp.where(collision & (following.kind == JUMP), following.right, wave.right)
    speed = jnp.where(wave.kind == JUMP, wave.speed, following.speed)
    return lax.cond(
        collision | (fault == Fault.no_profile),
        lambda: orbits.other_saddle(context.law, left, speed, right, wave.right),
        lambda: missing,
    )


def _mend(context: Context, chain: Chain, finding: Finding) -> Edit:
    i, point = finding.index, finding.points[0]
    wave, following = chain.wave(i), chain.wave(i + 1)
    family = wave.left_family
    saddle = _saddle(context, wave, following, finding.fault)
    planar = context.law.num_speeds == 2
    impossible = edit(i, i + 1, _jump(wave, wave.right), possible=False)
    remedies = {
        Fault.no_profile: lambda: _reconnect(wave, i, saddle) if planar else impossible,
        Fault.liu: lambda: _split_by_fan(wave, i, point),
        Fault.coincidence_inside: lambda: edit(
            i,
            i + 1,
            _fan(family, point, resonant=True),
            _fan(family, wave.right, True, wave.resonant),
        ),
        Fault.no_coincidence: lambda: edit(i, i + 1, _fan(family, wave.right)),
        Fault.out_of_order: lambda: _collide(wave, following, i, saddle),
        Fault.too_fast: lambda: edit(i, i + 1, _fan(family, wave.left), _jump(wave, wave.right)),
        Fault.too_slow: lambda: edit(
            i, i + 1, _jump(wave, wave.right), _fan(wave.right_family, wave.right)
        ),
        Fault.expansion: lambda: edit(i, i + 1, _fan(family, wave.right)),
        Fault.falling: lambda: _bridge_fall(context, chain, wave, finding),
    }
    if context.law.num_speeds > 1:
        remedies[Fault.crossing] = lambda: contact_repair.uncross(context, chain, i)
    if context.law.num_speeds > 2:
        remedies[Fault.misnamed] = lambda: _hand_back(context, chain, wave, i)
    branches = [remedies.get(fault, lambda: impossible) for fault in Fault]
    return lax.switch(finding.fault, branches).keeping_kink(chain)


def _prune(chain: Chain, singular_ends: Array, fading: Scalar) -> Edit:
    """Drop the weakest wave that has no family to itself, or that sits on a singular end state."""
    index, last = jnp.arange(chain.capacity), chain.count - 1
    optional = chain.tied | ((index == 0) & singular_ends[0]) | ((index == last) & singular_ends[1])
    strengths = jnp.where(optional, chain.strengths, jnp.inf)
    i = jnp.argmin(strengths)
    nothing = link(NONE, (0, 0), chain.left)
    return edit(i, i + 1, nothing, possible=(jnp.min(strengths) < fading) & (last > 0))


def _meeting(context: Context, chain: Chain) -> Edit:
    """Two fans on either side of a state where their speeds are almost equal must meet there."""

    def closeness(i: Index) -> Scalar:
        wave = chain.wave(i)
        real = speeds(context.law, wave.right).real
        fans = (wave.kind == FAN) & (chain.link(i + 1).kind == FAN) & ~wave.resonant
        return jnp.where(fans, gap(real, wave.right_family) / context.speed, jnp.inf)

    gaps = lax.map(closeness, jnp.arange(chain.capacity))
    i = jnp.argmin(gaps)
    return edit(
        i,
        i + 1,
        chain.link(i)._replace(resonant=jnp.asarray(True)),
        possible=jnp.min(gaps) < _MEETING,
    )


def repair(
    context: Context,
    before: Chain,
    refined: Refined,
    finding: Finding,
    singular_ends: Array,
    guessed: Flag,
) -> tuple[Chain, Flag]:
    """The next structure to try after a finding, or after a failed solve; and if there is one."""
    solved = refined.converged
    # Once Newton's method has run away, the states that it started from are the better ones.
    lost = ~solved & ~(largest(refined.chain.states - before.states) < _ASTRAY) & guessed
    chain = select(lost, before, refined.chain)

    def rescue() -> Edit:
        pruned = _prune(chain, singular_ends, jnp.where(lost, _MISREAD, _FADING))
        return lax.cond(pruned.possible, lambda: pruned, lambda: _meeting(context, chain))

    chosen = lax.cond(solved, lambda: _mend(context, chain, finding), rescue)
    if context.law.num_speeds > 1:
        stuck = ~solved & ~chosen.possible & ~guessed
        chosen = lax.cond(stuck, lambda: contact_repair.fold(context, before), lambda: chosen)
        # The new structure holds only beyond the fold, where the failed step has put the ends.
        ends = put(put(before.states, 0, chain.left), before.count, chain.right)
        chain = select(stuck, before.with_states(ends), chain)
    if kinks.count(context.law):
        at_kink = kink_repair.propose(context, chain, finding, solved)
        chosen = select(at_kink.possible, at_kink, chosen)
    return splice(chain, chosen.start, chosen.stop, chosen.links), chosen.possible
