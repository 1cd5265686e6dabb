"""Say what is wrong with a candidate and where, so that it can be repaired.

This only guides the search. A chain in which it finds no fault still has to pass the certificate.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._certificate import jumps
from .._certificate.answer import Wave as ProbedWave
from .._certificate.orbits import Care
from .._certificate.probe import probe
from .._certificate.record import LIMIT
from .._characteristics.noise import speed_noise
from .._characteristics.pencil import Law, gap, speeds
from .._characteristics.scaling import clearance, is_complex
from .._numerics.dense import TINY, largest, pick, put, select
from .._types import Flag, Index, Scalar, State
from . import fans, kinks
from .accuracy import Accuracy, Context, accuracy_for
from .chain import JUMP, Chain, Wave
from .course import course_of
from .equations import balance
from .paths import Path, no_path

# A fan this strong whose speed does not change is a contact.
_FLAT = 1e-3
# On the way to the data, states are too rough to show the profile of a weaker jump than this.
_ROUGHLY_LOCAL = 0.03
_ROUGH_ORBITS = Care(step=1e-4, start=1e-2, arrival=1e-2, gap=1e-2)
# Integral curves can spread, and carry two integrations of one fan this much further apart.
_SPREADING = 10.0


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
    fine: Scalar  # the slack that a final answer must keep between a fan and a shock


def _views(law: Law) -> int:
    """How many sets of speeds a junction has: on a kink, one for each of its waves."""
    return 2 if kinks.count(law) else 1


def _edges(context: Context, wave: Wave, table: Array, i: Index, accuracy: Accuracy) -> _Edges:
    stride = _views(context.law)
    left, right = pick(table, stride * i), pick(table, stride * i + 1)
    own = jnp.stack([pick(left, wave.left_family), pick(right, wave.right_family)])
    floor = context.speed * (1e-3 * context.contrast if left.size > 1 else 1.0)
    fastest = jnp.maximum(jnp.maximum(largest(left), largest(right)), floor)
    noise = speed_noise(left, wave.left_family) + speed_noise(right, wave.right_family)
    slack = fastest * (accuracy.slack + noise) + context.standstill
    fine = jnp.where(accuracy.slack < 1e-6, slack - 0.95 * fastest * accuracy.slack, slack)
    return _Edges(left, right, own, fastest, slack, fine)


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
    reversed_ = width < -edges.fine
    # A fan along which no speed changes is a contact, and a contact is a jump.
    flat = final & (width <= edges.slack) & (wave.strength > _FLAT)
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
    return select(falls, stretch, finding), edges.own, survey.path


def _check_jump(context: Context, wave: Wave, edges: _Edges, accuracy: Accuracy) -> tuple:
    too_fast = wave.speed > edges.own[0] + edges.slack
    too_slow = wave.speed < edges.own[1] - edges.slack
    expands = (wave.speed > edges.own[0] + edges.fine) & (wave.speed < edges.own[1] - edges.fine)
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
        (expands & (wave.left_family == wave.right_family), Fault.expansion),
        (too_fast, Fault.too_fast),
        (too_slow, Fault.too_slow),
        (jnp.any(overtaken | overtakes), Fault.outside_family),
    )
    return finding, jnp.stack([wave.speed, wave.speed]), no_path(wave.left)


def _check_vacuum(wave: Wave) -> tuple:
    return _finding(wave), jnp.array([jnp.inf, -jnp.inf]), no_path(wave.left)


def inadmissible(wave: Wave, ruling: jumps.Ruling) -> Finding:
    """The certificate's ruling on a jump, as a fault."""
    fails = ~(ruling.residual <= LIMIT)
    return _finding(
        wave,
        (fails, Fault.no_profile),
        (fails & ruling.dips, Fault.liu),
        (ruling.crosses, Fault.crossing),
        point=ruling.slowest_at,
    )


def _check_admissible(context: Context, wave: Wave, edges: _Edges, accuracy: Accuracy) -> Finding:
    """The certificate's own rule, with tolerances that suit a rough candidate."""
    law, families = context.law, jnp.stack([wave.left_family, wave.right_family])
    ends = lax.map(lambda end: probe(law, *end), (jnp.stack([wave.left, wave.right]), families))
    left, right = (jax.tree.map(lambda x, side=side: x[side], ends) for side in (0, 1))
    slip = accuracy.balance / 10
    probed = ProbedWave(
        law, left, right, families, jnp.full(2, wave.speed), slip, edges.slack, 0 * wave.left
    )
    care = jax.tree.map(jnp.asarray, _ROUGH_ORBITS)
    return inadmissible(wave, jumps.admissibility(probed, care, jnp.asarray(True)))


def _check_state(context: Context, X: State, accuracy: Accuracy) -> tuple[Array, Flag]:
    """Its speeds, and whether it is valid."""
    real, imaginary = speeds(context.law, X)
    inside = clearance(context.law, X)[0] > -accuracy.balance
    return real, inside & ~is_complex(real, imaginary) & jnp.all(jnp.isfinite(real))


def no_paths(chain: Chain) -> Path:
    blank = no_path(chain.left)
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (chain.capacity, *x.shape)), blank)


def diagnose(context: Context, chain: Chain, final: Flag) -> tuple[Finding, Path]:
    """The gravest fault of a chain, and the path of each of its fans.

    Only a `final` one must name its contacts and coincidences. The admissibility of its jumps is
    left to the certificate.
    """
    law, accuracy = context.law, accuracy_for(final, context.contrast)
    stride = _views(law)

    def check_state(i: Index, carry: tuple[Array, Flag]) -> tuple[Array, Flag]:
        X = pick(chain.states, i)
        if stride == 2:
            wave = chain.wave(i // 2)
            X = jnp.where(i % 2 == 0, wave.left, wave.right)
        real, valid = _check_state(context, X, accuracy)
        return put(carry[0], i, real), carry[1] & valid

    blank = jnp.zeros((stride * chain.capacity + 1, law.num_speeds)), chain.count <= chain.capacity
    table, valid = lax.fori_loop(0, stride * (chain.count - 1) + 2, check_state, blank)
    valid &= ~final | (largest(chain.links.inward) < accuracy.balance)

    def graver(worst: Finding, finding: Finding, i: Index) -> Finding:
        return select(finding.fault > worst.fault, finding._replace(index=i), worst)

    def check_wave(i: Index, carry: tuple[Finding, Scalar, Path]) -> tuple[Finding, Scalar, Path]:
        worst, last_speed, paths = carry
        wave = chain.wave(i)
        edges = _edges(context, wave, table, i, accuracy)
        branches = [
            lambda: _check_fan(context, wave, edges, accuracy, final),
            lambda: _check_jump(context, wave, edges, accuracy),
            lambda: _check_vacuum(wave),
        ]
        finding, span, path = lax.switch(wave.kind - 1, branches)
        order = _finding(wave, (span[0] + edges.slack < last_speed, Fault.out_of_order))
        paths = jax.tree.map(lambda x, y: put(x, i, y), paths, path)
        return graver(graver(worst, order, i - 1), finding, i), span[1] - edges.slack, paths

    def check_shock(i: Index, worst: Finding) -> Finding:
        wave = chain.wave(i)

        def check() -> Finding:
            edges = _edges(context, wave, table, i, accuracy)
            return graver(worst, _check_admissible(context, wave, edges, accuracy), i)

        needed = (wave.kind == JUMP) & (worst.fault == 0) & (wave.strength > _ROUGHLY_LOCAL)
        return lax.cond(needed, check, lambda: worst)

    first = _finding(chain.wave(jnp.asarray(0)), (~valid, Fault.invalid))
    start = first, jnp.asarray(-jnp.inf), no_paths(chain)
    worst, _, paths = lax.fori_loop(0, jnp.where(valid, chain.count, 0), check_wave, start)
    return lax.fori_loop(0, jnp.where(final, 0, chain.count), check_shock, worst), paths
