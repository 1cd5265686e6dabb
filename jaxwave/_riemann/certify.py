"""The certificate: check a chain wave by wave, trusting nothing about how it was found.

A chain that fails gets a finding that says what is wrong and where, so that it can be repaired.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._characteristics.pencil import Law, gap, speeds
from .._characteristics.scaling import clearance, is_complex
from .._numerics.dense import TINY, largest, pick, put, select
from .._numerics.eigen import Spectrum, generic
from .._types import Flag, Index, Scalar, State
from . import contacts, fans, kinks, liu, orbits, vacuum
from .accuracy import Accuracy, Context, accuracy_for, speed_noise
from .chain import JUMP, Chain, Wave
from .course import course_of
from .equations import balance

# Lax's inequalities settle a jump weaker than this, unless speeds are about as close.
_LOCAL = 1e-3
# And on the way to the data, where states are too rough to show the profile of a weaker one.
_ROUGHLY_LOCAL = 0.03
# While a shock's own speed stays this much nearer than the other, its profile follows a slow
# manifold, and exists exactly when Liu's condition holds (Majda and Pego, 1985).
_SLAVED = 0.15
# The speed along a contact's branch is constant, but is interpolated to only this share.
_LEVEL = 1e-4
# Integral curves can spread, and carry two integrations of one fan this much further apart.
_SPREADING = 10.0
# The coordinates resolve a state if a nudge moves its mean speed by no more than this share.
_NUDGE = 1e-6
_RESOLVED = 1e-3
# The most that a scalar law's speed counts for, in typical speeds.
_FASTEST = 1e3


class Fault(enum.IntEnum):
    """What can be wrong. Of several, the last listed is mended first."""

    none = 0
    no_profile = 1
    crossing = 2  # a contact passes a coincidence, and the other family leaves it on both sides
    liu = 3  # a slower shock lies on the way
    no_coincidence = 4  # where a fan was split
    outside_family = 5  # a jump is faster than the next family, or slower than the one before
    out_of_order = 6  # this wave overtakes the next
    too_fast = 7  # a jump outruns the characteristics on its left
    too_slow = 8  # those on its right outrun it
    expansion = 9  # both
    falling = 10  # a fan's speed falls somewhere
    coincidence_inside = 11  # a fan must be split
    misnamed = 12  # a jump has slipped into a neighbouring family
    invalid = 13  # an equation fails, or a state is outside the domain or not hyperbolic


class Finding(NamedTuple):
    fault: Index
    index: Index  # type: ignore[assignment]
    # Points that guide the repair: the ends of a stretch, as a share of the wave and as states.
    shares: Array
    points: Array


def _finding(wave: Wave, *checks: tuple[Flag, Fault], point: State | None = None) -> Finding:
    fault = jnp.asarray(0)
    for failed, name in checks:
        fault = jnp.maximum(fault, failed * int(name))
    points = jnp.stack([wave.left, wave.right] if point is None else [point, point])
    return Finding(fault, jnp.asarray(0), jnp.array([0.0, 1.0]), points)


class _Edges(NamedTuple):
    """The speeds of all families at a wave's two ends, and what they say of it."""

    left: Array
    right: Array
    own: Array  # of its own families
    fastest: Scalar
    slack: Scalar


def _views(law: Law) -> int:
    """How many sets of speeds a junction has: on a kink, one for each of its waves."""
    return 2 if law.size == 1 or kinks.count(law) else 1


def _edges(context: Context, wave: Wave, table: Array, i: Index, accuracy: Accuracy) -> _Edges:
    stride = _views(context.law)
    left, right = pick(table, stride * i), pick(table, stride * i + 1)
    own = jnp.stack([pick(left, wave.left_family), pick(right, wave.right_family)])
    floor = context.speed * (1e-3 * context.contrast if left.size > 1 else 1.0)
    fastest = jnp.maximum(jnp.maximum(largest(left), largest(right)), floor)
    if left.size == 1:
        # Where it is empty its speed can be infinite, and such a slack would check nothing.
        fastest = jnp.minimum(fastest, _FASTEST * context.speed)
    noise = speed_noise(left, wave.left_family) + speed_noise(right, wave.right_family)
    slack = fastest * (accuracy.slack + noise) + context.standstill
    return _Edges(left, right, own, fastest, slack)


def _check_fan(
    context: Context, wave: Wave, edges: _Edges, accuracy: Accuracy, final: Flag
) -> tuple:
    course = course_of(context.law, wave, edges.left, edges.right, accuracy)
    survey = fans.survey(context, course, edges.fastest, accuracy)
    invalid = (
        ~(survey.miss < _SPREADING * accuracy.balance)
        | (survey.gap < 0)
        | (survey.margin < -accuracy.balance)
    )
    width = edges.own[1] - edges.own[0]
    reversed_ = width < -edges.slack
    # A fan along which no speed changes is a contact, and a contact is a jump.
    flat = final & (width <= edges.slack) & (wave.strength > _LOCAL)
    flat &= (context.law.size > 1) | ~(wave.attached_left | wave.attached_right)
    end_gaps = gap(edges.left, wave.left_family), gap(edges.right, wave.left_family)
    meets = (survey.gap < 0.05 * jnp.minimum(*end_gaps)) & (
        survey.gap < accuracy.meeting * edges.fastest
    )
    # Samples just off the curve see the other side of a coincidence, where the speed may fall.
    spots = jnp.stack([survey.falls_from.distance, survey.falls_to.distance])
    blur = meets & (largest(spots - survey.narrowest.distance) < 0.02 * survey.length)
    falls = survey.falls & (wave.strength > accuracy.balance) & ~blur
    apart = wave.resonant & (end_gaps[1] > 3 * accuracy.meeting * edges.fastest)
    finding = _finding(
        wave,
        (invalid, Fault.invalid),
        (falls | reversed_ | flat, Fault.falling),
        (meets & ~falls & final, Fault.coincidence_inside),
        (apart & final & (wave.next_family >= wave.right_family), Fault.no_coincidence),
        point=survey.narrowest.X,
    )
    marks = survey.falls_from, survey.falls_to
    stretch = finding._replace(
        shares=jnp.stack([mark.distance for mark in marks]) / (survey.length + TINY),
        points=jnp.stack([mark.X for mark in marks]),
    )
    return select(falls, stretch, finding), edges.own


def _check_jump(context: Context, wave: Wave, edges: _Edges, accuracy: Accuracy) -> tuple:
    too_fast = wave.speed > edges.own[0] + edges.slack
    too_slow = wave.speed < edges.own[1] - edges.slack
    families = jnp.arange(edges.left.size)
    overtaken = (families < wave.left_family) & (edges.left > wave.speed + edges.slack)
    overtakes = (families > wave.right_family) & (edges.right < wave.speed - edges.slack)
    lags = jnp.abs((edges.left + edges.right) / 2 - wave.speed)
    slipped = (jnp.min(lags) < 0.3 * pick(lags, wave.left_family)) & (too_fast | too_slow)
    slipped &= (wave.left_family == wave.right_family) & (edges.left.size > 2)
    finding = _finding(
        wave,
        (slipped, Fault.misnamed),
        (~(largest(balance(context, wave)[:, -1]) < accuracy.balance / 10), Fault.invalid),
        (too_fast & too_slow & (wave.left_family == wave.right_family), Fault.expansion),
        (too_fast, Fault.too_fast),
        (too_slow, Fault.too_slow),
        (jnp.any(overtaken | overtakes), Fault.outside_family),
    )
    return finding, jnp.stack([wave.speed, wave.speed])


def _check_vacuum(context: Context, wave: Wave, edges: _Edges, outermost: Array) -> tuple:
    # A tail is reported as part of the wave next to it, so there must be one.
    given = jnp.stack([wave.left_family, wave.right_family]) == vacuum.GIVEN
    invalid = jnp.any(outermost & ~given) | ~vacuum.opens(context, wave, edges.slack)
    return _finding(wave, (invalid, Fault.invalid)), jnp.array([jnp.inf, -jnp.inf])


def _local_branch(
    law: Law, wave: Wave, slack: Scalar, contact: contacts.Contact
) -> tuple[liu.Branch, Scalar]:
    """Where two speeds cross within a jump, its branch has the jump's family at one end only.

    With two speeds a travelling wave decides such a shock. Otherwise both ends are tried, and then
    the faster families on the left, since it can cross a speed on either side of its own.
    """
    first_turn = contact.backward * 1
    others = law.num_speeds - wave.left_family if law.num_speeds > 2 else 0
    last_turn = jnp.where(contact.found, first_turn, others)

    def sense(turn: Index) -> Scalar:
        return jnp.where(turn == 1, -1.0, 1.0)

    def walk(carry: tuple[liu.Branch, Index]) -> tuple[liu.Branch, Index]:
        turn = carry[1]
        family = jnp.where(
            turn == 1, wave.right_family, wave.left_family + jnp.maximum(turn - 1, 0)
        )
        ranked = wave._replace(left_family=family)
        return liu.follow_branch(law, ranked, sense(turn), slack, contact.found), turn + 1

    blank = liu.Branch(jnp.asarray(False), jnp.zeros(()), wave.left, jnp.zeros(()))
    branch, turns = lax.while_loop(
        lambda carry: ~carry[0].reached & (carry[1] <= last_turn), walk, (blank, first_turn)
    )
    return branch, sense(turns - 1)


def _check_admissible(
    context: Context, wave: Wave, edges: _Edges, accuracy: Accuracy, final: Flag
) -> Finding:
    """Liu's condition on a local branch, and with two speeds a travelling wave where they mix."""
    law, contact = context.law, contacts.none()
    if law.size > 1:
        ends = jnp.stack([edges.left, edges.right])
        contact = lax.cond(
            largest(edges.own - wave.speed) <= edges.slack,
            lambda: contacts.examine(context, wave, ends, edges.fastest, accuracy, final),
            contacts.none,
        )

    def check() -> Finding:
        slack = jnp.maximum(30 * edges.slack, contact.found * _LEVEL * edges.fastest)
        branch, sense = _local_branch(law, wave, slack, contact)
        local = branch.reached & ((wave.left_family == wave.right_family) | contact.found)
        dips = local & (branch.slowest < sense * wave.speed - slack)
        admissible = local & ~dips
        if law.num_speeds == 2:
            admissible = lax.cond(
                local & ((branch.crowding < _SLAVED) | contact.found),
                lambda: local & ~dips,
                lambda: orbits.profile(context, wave, accuracy),
            )
        checks = (~admissible, Fault.no_profile), (~admissible & dips, Fault.liu)
        return _finding(wave, *checks, point=branch.slowest_at)

    settled = _finding(wave, (contact.crosses, Fault.crossing))
    return lax.cond(contact.evident | contact.crosses, lambda: settled, check)


def _check_state(context: Context, X: State, accuracy: Accuracy, final: Flag) -> tuple[Array, Flag]:
    """Its speeds, and whether it is valid.

    Where a density has all but vanished, a variable that vanished with it can be within every
    tolerance and yet have no digit right. Its speeds then give it away.
    """
    law = context.law

    def look(turn: Index, seen: Spectrum) -> Spectrum:
        nearby = speeds(law, X + turn * _NUDGE * generic(law.size))
        return jax.tree.map(lambda x, y: put(x, turn, y), seen, nearby)

    thins = final & jnp.any(law.is_logarithmic)
    blank = Spectrum(jnp.full((2, law.num_speeds), jnp.nan), jnp.zeros(2))
    (real, nudged), (imaginary, _) = lax.fori_loop(0, 1 + thins, look, blank)
    blurred = jnp.abs(jnp.mean(nudged - real)) > _RESOLVED * (context.speed + largest(real))
    inside = clearance(law, X)[0] > -accuracy.balance
    return real, inside & ~is_complex(real, imaginary) & jnp.all(jnp.isfinite(real)) & ~blurred


def certify(context: Context, chain: Chain, final: Flag) -> Finding:
    """The gravest fault of a chain. Only a `final` one must name its contacts and coincidences."""
    law, accuracy = context.law, accuracy_for(final, context.contrast)
    stride = _views(law)

    def check_state(i: Index, carry: tuple[Array, Flag]) -> tuple[Array, Flag]:
        X = pick(chain.states, i)
        if stride == 2:
            wave = chain.wave(i // 2)
            X = jnp.where(i % 2 == 0, wave.left, wave.right)
        real, valid = _check_state(context, X, accuracy, final)
        return put(carry[0], i, real), carry[1] & valid

    blank = jnp.zeros((stride * chain.capacity + 1, law.num_speeds)), chain.count <= chain.capacity
    table, valid = lax.fori_loop(0, stride * (chain.count - 1) + 2, check_state, blank)
    valid &= ~final | (largest(chain.links.inward) < accuracy.balance)

    def graver(worst: Finding, finding: Finding, i: Index) -> Finding:
        return select(finding.fault > worst.fault, finding._replace(index=i), worst)

    def check_wave(i: Index, carry: tuple[Finding, Scalar]) -> tuple[Finding, Scalar]:
        worst, last_speed = carry
        wave = chain.wave(i)
        edges = _edges(context, wave, table, i, accuracy)
        branches = [
            lambda: _check_fan(context, wave, edges, accuracy, final),
            lambda: _check_jump(context, wave, edges, accuracy),
            lambda: _check_vacuum(context, wave, edges, jnp.stack([i == 0, i == chain.count - 1])),
        ]
        finding, span = lax.switch(wave.kind - 1, branches)
        order = _finding(wave, (span[0] + edges.slack < last_speed, Fault.out_of_order))
        return graver(graver(worst, order, i - 1), finding, i), span[1] - edges.slack

    def check_shock(i: Index, worst: Finding) -> Finding:
        wave = chain.wave(i)
        edges = _edges(context, wave, table, i, accuracy)
        apart = gap(edges.left, wave.left_family) > 100 * wave.strength * edges.fastest
        weak = (wave.strength < _LOCAL) & apart & (wave.left_family == wave.right_family)
        weak |= ~final & (wave.strength < _ROUGHLY_LOCAL)
        needed = (
            (wave.kind == JUMP) & (worst.fault == 0) & ~weak & (wave.strength > accuracy.balance)
        )

        def check() -> Finding:
            return graver(worst, _check_admissible(context, wave, edges, accuracy, final), i)

        return lax.cond(needed, check, lambda: worst)

    start = _finding(chain.wave(jnp.asarray(0)), (~valid, Fault.invalid)), jnp.asarray(-jnp.inf)
    worst, _ = lax.fori_loop(0, jnp.where(valid, chain.count, 0), check_wave, start)
    return lax.fori_loop(0, chain.count, check_shock, worst)
