"""Judge a finished solution by the law alone, wave by wave, trusting nothing about its origin."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._characteristics.pencil import Law, speeds
from .._characteristics.scaling import clearance
from .._numerics.dense import largest, pick, select
from .._numerics.eigen import generic
from .._types import Flag, Index, Scalar, State
from .._wave_table import WaveKind
from . import jumps
from .answer import Answer, FanPaths, Wave
from .continuity import largest_step
from .fans import check_fan
from .oleinik import check_oleinik
from .probe import ROUNDING, Probe, balance_terms, probe, scatter
from .record import LIMIT, Certificate, findings, holds, relative, unless, worst
from .vacuum import check_tail, content

# The states of a system are roots found to this accuracy, in the law's coordinates; and its speeds
# to this share of the slowest that matter. Those of a scalar law are exact but for rounding.
_STATES, _SPEEDS = 3e-11, 1e-10
# Waves weaker than a part of this are left out of the table, and their neighbours take them up.
_OMITTED = 1e-9
_WEAK = 0.02
_DEEPER = 1e-12
# A power of a rounding error is not quite zero. Beside the flux of the data, this share of it is.
_NOTHING = 1e-24
# The coordinates resolve a state if a nudge moves its mean speed by no more than this share.
_NUDGE, _RESOLVED = 1e-6, 1e-3


class Verdict(NamedTuple):
    """The residuals, and what a search can learn from the first wave that fails."""

    certificate: Certificate
    row: Index
    ruling: jumps.Ruling  # for a fan, `slowest_at` is where its speed falls


def _unit(law: Law, X: State) -> State:
    """How much each of the user's variables changes over a unit of the coordinates."""
    return jnp.sum(jnp.abs(jax.jacfwd(law.state)(X)), axis=1)


def _resolved(law: Law, end: Probe, typical: Scalar) -> Flag:
    """Where a density has all but vanished, a variable that vanished with it can be within every
    tolerance and yet have no digit right. Its speeds then give it away."""

    def steady() -> Flag:
        nudged = speeds(law, end.X + _NUDGE * generic(law.size)).real
        return jnp.abs(jnp.mean(nudged - end.speeds)) <= _RESOLVED * (typical + largest(end.speeds))

    return lax.cond(jnp.any(law.is_logarithmic), steady, lambda: jnp.asarray(True))


def _by_clearance(law: Law, ends: Probe) -> Scalar:
    """A state on the boundary is seen from just inside, where a power like `s^1.5` has a speed."""

    def change(end: Probe) -> Scalar:
        X, own = end.X, end.speeds
        distance, normal = clearance(law, X)
        deeper = lambda: largest(speeds(law, X + _DEEPER * normal).real - own)  # noqa: E731
        return lax.cond(jnp.abs(distance) < _DEEPER, deeper, lambda: jnp.zeros(()))

    changes = lax.map(change, ends)
    # A kink that close to the boundary changes a speed by far more.
    return jnp.sum(jnp.where(changes < 1e-4 * largest(ends.speeds), changes, 0.0))


def _wave(law: Law, answer: Answer, i: Index, drains: Array) -> tuple[Wave, Certificate]:
    """A row of the table with the law at its ends, and what is wrong with those."""
    row, families, system = answer.row(i), pick(answer.families, i), law.size > 1

    def look(side: tuple[State, State, Index, Flag]) -> tuple:
        U, X, family, drains = side
        end = probe(law, X, family)
        # A state that misses the domain by rounding can be the root of a negative number.
        terms = balance_terms(law, U)
        F, G = select(drains | jnp.isinf(largest(jnp.stack(terms))), end.at[:2], terms)
        offset = largest(jnp.where(drains, 0.0, (U - law.state(X)) / _unit(law, X)))
        invalid = jnp.maximum(
            end.invalid, unless(_resolved(law, end, answer.typical) | (not system))
        )
        response = jnp.stack([F - end.at.F, G - end.at.G])
        return end._replace(at=end.at._replace(F=F, G=G)), offset, invalid, response

    states = jnp.stack([row.left, row.right])
    ends, offsets, invalid, response = lax.map(
        look, (states, pick(answer.sees, i), families, drains)
    )
    left, right = (jax.tree.map(lambda x, side=side: x[side], ends) for side in (0, 1))
    digits = ROUNDING * (largest(ends.X) + system)
    slip = 2 * jnp.sum(offsets) + digits + _STATES * system
    slack = _SPEEDS * jnp.maximum(answer.slowest, largest(ends.speeds)) if system else jnp.zeros(())
    if system and law.system.domain is not None:
        slack += _by_clearance(law, ends)
    edges = jnp.stack([row.left_speed, row.right_speed])
    # A system's `slip` covers that, and a strong wave needs no such allowance.
    noise = jnp.zeros(law.size)
    if not system:
        weak = largest(right.X - left.X) < _WEAK
        noise = lax.cond(weak, lambda: scatter(law, left.X, right.X), lambda: noise)
        # Beside a root, the last digit of a state can change its flux by far more than its own.
        mean = jnp.abs((right.at.F - left.at.F) / (right.at.G - left.at.G))
        noise += jnp.sum(jnp.abs(response[:, 0]) + mean * jnp.abs(response[:, 1]), axis=0)
        noise += _NOTHING * largest(jnp.stack([law.flux(X) for X in law.coordinates(answer.data)]))
    wave = Wave(law, left, right, families, edges, slip, slack, noise)
    allowance = _OMITTED if system else 1e-12 * largest(ends.X) + 1e-12
    return wave, findings(ends=relative(offsets, 0.0, allowance + digits), states=largest(invalid))


def _no_ruling(X: State) -> jumps.Ruling:
    no, zero = jnp.asarray(False), jnp.zeros(())
    return jumps.Ruling(zero, no, no, no, X, zero)


def _check_jump(wave: Wave, named_contact: Flag) -> tuple[Certificate, jumps.Ruling]:
    found = findings(jumps=jumps.balance(wave), order=unless(wave.edges[0] == wave.edges[1]))
    ruling = _no_ruling(wave.left.X)
    if wave.law.size == 1:
        oleinik, bulge = check_oleinik(wave)
        return worst(found, oleinik, findings(contacts=named_contact * bulge)), ruling
    found = worst(found, findings(shocks=jumps.inequalities(wave)))
    ruling = lax.cond(
        holds(found) & (wave.strength > _OMITTED),
        lambda: jumps.admissibility(
            wave, jax.tree.map(jnp.asarray, jumps.FULL), jnp.asarray(False)
        ),
        lambda: ruling,
    )
    shocks, contacts = jnp.where(ruling.contact == np.array([False, True]), ruling.residual, 0.0)
    return worst(found, findings(shocks=shocks, contacts=contacts)), ruling


def _check_wave(law: Law, answer: Answer, paths: FanPaths, i: Index) -> Verdict:
    row = answer.row(i)
    drains = jnp.stack([answer.row(i + shift).kind == WaveKind.vacuum for shift in (-1, 1)])
    wave, ends = _wave(law, answer, i, drains)

    def fan() -> tuple[Certificate, jumps.Ruling]:
        found, falls_at = check_fan(wave, paths, i, drains)
        return found, _no_ruling(falls_at)

    # Where a phase cannot move, a contact can be an integral curve that keeps one speed.
    spreads = (row.kind == WaveKind.fan) | (row.kind == WaveKind.transitional_fan)
    spreads |= (row.kind == WaveKind.contact) & (paths.extent(i)[0] > 0) & (law.size > 1)
    found, ruling = lax.cond(spreads, fan, lambda: _check_jump(wave, row.kind == WaveKind.contact))
    if law.num_speeds > 1:
        side, limit = 1 - drains[1], select(drains[1], row.right, row.left)
        tail = lax.cond(jnp.any(drains), lambda: check_tail(wave, paths, side, limit), findings)
        found = worst(found, tail, findings(states=unless(~jnp.all(drains))))
    if law.size > 1:
        found = worst(
            found, findings(continuity=largest_step(law, wave.left.X, wave.right.X, answer.slowest))
        )
    return Verdict(worst(ends, found), i, ruling)


def _check_vacuum(law: Law, answer: Answer, i: Index) -> Verdict:
    """The waves beside it have checked their own ends. One that is given holds nothing either."""
    row, outer = answer.row(i), jnp.stack([i == 0, i == answer.count - 1])
    held = jnp.abs(lax.map(lambda U: content(law, U)[1], answer.data))
    empty = jnp.all(~outer[:, None] | (held <= LIMIT * (held[::-1] + (held[::-1] == 0))))
    alone = jnp.all(outer) | (answer.row(i + 1).kind == WaveKind.vacuum)
    # Two contacts at one speed enclose nothing, and would pass for any jump at that speed.
    contacts = jnp.stack([answer.row(i + shift).kind == WaveKind.contact for shift in (-1, 1)])
    alone |= jnp.all(contacts) & (row.right_speed - row.left_speed <= _SPEEDS * answer.typical)
    found = findings(states=unless(empty & ~alone))
    return Verdict(found, i, _no_ruling(row.left))


def _check_table(law: Law, answer: Answer) -> Certificate:
    """The table runs from one datum to the other without a gap, and its speeds never fall."""

    def join(i: Index, carry: tuple[State, Scalar, Flag, Flag]) -> tuple[State, Scalar, Flag, Flag]:
        U, speed, joined, ordered = carry
        row = answer.row(i)
        ordered &= (speed <= row.left_speed) & (row.left_speed <= row.right_speed)
        return row.right, row.right_speed, joined & jnp.all(row.left == U), ordered

    left, right = answer.data
    yes = jnp.asarray(True)
    U, _, joined, ordered = lax.fori_loop(0, answer.count, join, (left, -jnp.inf, yes, yes))
    miss = jnp.where(law.is_algebraic | (right == U), 0.0, jnp.abs(U - right))
    # States that differ only by rounding have no waves between them.
    allowance = jnp.where(answer.count == 0, 1e-12 * _unit(law, law.coordinates(left)), 0.0)
    ends = jnp.where(jnp.all(miss == 0), 0.0, relative(miss, 0.0, allowance))
    return findings(ends=jnp.maximum(ends, unless(joined)), order=unless(ordered))


def certify(law: Law, answer: Answer, paths: FanPaths) -> Verdict:
    """Stops at the first wave that fails."""
    table = _check_table(law, answer)
    if law.size == 1:
        start, stop = law.coordinates(answer.data)
        table = worst(
            table,
            findings(continuity=largest_step(law, start, stop, answer.slowest)),
        )

    def advance(before: Verdict) -> Verdict:
        i = before.row + 1
        if law.num_speeds == 1:
            found = _check_wave(law, answer, paths, i)
        else:
            found = lax.cond(
                answer.row(i).kind == WaveKind.vacuum,
                lambda: _check_vacuum(law, answer, i),
                lambda: _check_wave(law, answer, paths, i),
            )
        ruling = found.ruling._replace(gap=jnp.maximum(found.ruling.gap, before.ruling.gap))
        return Verdict(worst(before.certificate, found.certificate), i, ruling)

    def unfinished(verdict: Verdict) -> Flag:
        return holds(verdict.certificate) & (verdict.row + 1 < answer.count)

    first = Verdict(table, jnp.asarray(-1), _no_ruling(answer.data[0]))
    return lax.while_loop(unfinished, advance, first)
