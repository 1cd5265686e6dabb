"""The search: grow a solution from a trivial one, or start from a guess, and repair it on the way.

It is a machine of phases, each of which names the next, so that each is compiled once.
"""

import enum
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._certificate.record import LIMIT
from .._characteristics.pencil import Law, speeds
from .._characteristics.scaling import is_complex, move_inside
from .._numerics.dense import largest, pick, select
from .._results import RESULTS
from .._types import Flag, Index, Scalar
from . import kinks, reading, vacuum
from .accuracy import Context
from .chain import Chain, append, empty, placeholder
from .conclusion import Conclusion, conclude, no_conclusion
from .diagnose import Fault, Finding, diagnose
from .outcome import Strategy
from .refine import Refined, refine, unrefined
from .repair import repair

_FIRST_REACH = 0.6
_LONGEST_REACH = 2.0
_SHORTEST_REACH = 1e-2
# Repairs in a row before a step is taken back, and rounds before an attempt is given up.
_MAX_REPAIRS = 6
_MAX_ROUNDS = 60
# With few speeds a viscous guess is cheap, so the first attempt takes back only this many steps.
_FIRST_PATIENCE = 4
_FIRST_ATTEMPTS = 4
# A fan that does not balance is slow to refuse, and other attempts tend to find the same one.
_MAX_STRAY_FANS = 16


# Each attempt: its strategy and two settings. For a continuation, they say where between the states
# it starts and how far off that line. For the others, see their `propose`.
_PLAN = np.array(
    [
        (Strategy.continuation, 0.5, 0.0),
        (Strategy.vacuum, 4e-3, 0.0),
        (Strategy.viscous, 2e-3, 1.0),
        (Strategy.continuation, 0.03, 0.0),
        (Strategy.continuation, 0.97, 0.0),
        *[(Strategy.vacuum, last_gap, 0.0) for last_gap in (1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6)],
        (Strategy.viscous, 5e-4, 0.7),
        (Strategy.viscous, 5e-3, 0.2),
        (Strategy.viscous, 1.5e-4, 1.5),
        (Strategy.continuation, 0.5, 0.3),
        (Strategy.continuation, 0.5, -0.3),
        (Strategy.continuation, 0.2, 0.15),
        (Strategy.continuation, 0.8, -0.15),
        (Strategy.continuation, 0.9, 0.05),
        (Strategy.continuation, 0.1, -0.05),
        (Strategy.continuation, 0.7, 0.0),
        (Strategy.continuation, 0.3, 0.0),
    ]
)


def strategy_of(attempt: Index) -> Index:
    return pick(jnp.asarray(_PLAN[:, 0], int), attempt)


def _trivial(context: Context, ends: Array, fastest: Array, attempt: Index, capacity: int) -> Chain:
    """The solution between two equal states: a jump of no strength for each distinct speed."""
    law = context.law
    _, along, aside = pick(jnp.asarray(_PLAN), attempt)
    chord = ends[1] - ends[0]
    # A cold gas at the velocity of a hot one is hypersonic, and rounding would hide its pressure.
    odds = along * fastest[0] / (along * fastest[0] + (1 - along) * fastest[1])
    along = jnp.where((context.contrast < 0.1) & ~law.is_logarithmic, odds, along)
    # Any fixed direction will do, provided that no symmetry of the law singles it out.
    detour = jnp.sin((1.0 + np.arange(law.size) ** 2) * (1.0 + attempt // 2)) * ~law.is_algebraic
    pivot = move_inside(
        law, ends[0] + along * chord + aside * jnp.minimum(largest(chord), 1.0) * detour
    )
    real, imaginary = speeds(law, pivot)
    pivot = jnp.where(is_complex(real, imaginary), jnp.nan, pivot)

    def add(k: Index, chain: Chain) -> Chain:
        return append(chain, placeholder(real, k, pivot))

    return lax.fori_loop(0, law.num_speeds, add, empty(pivot, capacity))


class Data(NamedTuple):
    """The problem, as the search needs it."""

    given: Array  # the two states
    ends: Array  # and in the law's coordinates
    vacuum: Array  # which of them is one
    can_drain: Flag
    fastest: Array  # at each of them
    spread: Array
    singular: Array  # whether the accumulation is
    screened: RESULTS


class Outcome(NamedTuple):
    chain: Chain
    certified: Flag
    attempts: Index
    iterations: Index
    rejected: Flag  # some chain joined the data, and failed the certificate
    out_of_steps: Flag
    out_of_waves: Flag


class _Attempt(NamedTuple):
    retreat: Chain  # the last chain that passed
    reach: Scalar  # of the next step from it; zero for a guess, which has nothing to go back to
    repairs: Index  # since then
    rounds: Index
    patience: Index  # how many more steps may be taken back


class Search(NamedTuple):
    """What each phase hands to the next."""

    context: Context
    data: Data
    outcome: Outcome
    attempt: _Attempt
    refined: Refined
    finding: Finding
    stray_fans: Index  # how many the certificate has refused
    conclusion: Conclusion  # of the last chain that came before the certificate


class _Phase(enum.IntEnum):
    choose = 0
    refine = 1
    certify = 2
    repair = 3
    propose = 4  # and on, by strategy
    done = 99


Move = tuple[Index, Search]


def begin(context: Context, data: Data, capacity: int) -> Move:
    no, zero, chain = jnp.asarray(False), jnp.asarray(0), empty(data.ends[0], capacity)
    search = Search(
        context,
        data,
        Outcome(chain, no, zero, zero, no, no, no),
        _Attempt(chain, jnp.zeros(()), zero, zero, zero),
        unrefined(chain),
        Finding(zero, zero, jnp.zeros(2), data.ends),
        zero,
        no_conclusion(chain),
    )
    return jnp.where(data.screened == RESULTS.successful, _Phase.choose, _Phase.done), search


def _singular_ends(s: Search) -> Array:
    return (s.data.spread < 1e-6 * s.context.speed) & (s.context.law.num_speeds > 1)


def _setting(s: Search) -> Array:
    return pick(jnp.asarray(_PLAN[:, 1:]), s.outcome.attempts - 1)


def _choose(s: Search) -> Move:
    """Go on to the next attempt of the plan, and past it if it does not suit the data."""
    law, attempts = s.context.law, s.outcome.attempts
    strategy = strategy_of(attempts)
    drains = s.data.can_drain & (law.num_speeds > 1)
    suits = jnp.where(strategy == Strategy.vacuum, drains, ~jnp.any(s.data.vacuum))
    proposal = _Phase.propose + jnp.argmax(np.array(list(_proposals(law))) == strategy)
    left = attempts < len(_PLAN)
    phase = jnp.where(left, jnp.where(suits, proposal, _Phase.choose), _Phase.done)
    return phase, s._replace(outcome=s.outcome._replace(attempts=attempts + left))


def _proposals(law: Law) -> dict[Strategy, Callable[[Search, int], Chain]]:
    def trivial(s: Search, capacity: int) -> Chain:
        return _trivial(s.context, s.data.ends, s.data.fastest, s.outcome.attempts - 1, capacity)

    def viscous(s: Search, capacity: int) -> Chain:
        sharpness, doubt = _setting(s)
        return reading.propose(
            s.context, s.data.ends, _singular_ends(s), sharpness, doubt, capacity
        )

    def drained(s: Search, capacity: int) -> Chain:
        return vacuum.propose(s.context, s.data.ends, s.data.vacuum, _setting(s)[0], capacity)

    usual = {Strategy.continuation: trivial, Strategy.viscous: viscous}
    return usual | ({Strategy.vacuum: drained} if law.num_speeds > 1 else {})


def _propose(strategy: Strategy, s: Search) -> Move:
    law, outcome = s.context.law, s.outcome
    chain = _proposals(law)[strategy](s, outcome.chain.capacity)
    viable = jnp.isfinite(largest(chain.states))
    overflows = viable & (chain.count > chain.capacity)
    outcome = outcome._replace(chain=chain, out_of_waves=outcome.out_of_waves | overflows)
    reach = jnp.asarray(
        _FIRST_REACH * (1 + (law.num_speeds > 2)) if strategy == Strategy.continuation else 0.0
    )
    hasty = (outcome.attempts == 1) & (law.num_speeds <= 2)
    patience = jnp.where(hasty, _FIRST_PATIENCE, _MAX_ROUNDS)
    attempt = _Attempt(chain, reach, jnp.asarray(0), jnp.asarray(0), patience)
    phase = jnp.where(viable & ~overflows, _Phase.refine, _Phase.choose)
    return phase, s._replace(outcome=outcome, attempt=attempt)


def _refine(s: Search) -> Move:
    reach = jnp.where(s.attempt.repairs == 0, s.attempt.reach, 0.0)
    # Being thorough is slower, and spoils some problems, so it is left to the later attempts.
    thorough = s.outcome.attempts > _FIRST_ATTEMPTS
    refined = refine(s.context, s.outcome.chain, s.data.ends, reach, thorough)
    unsolved = s.finding._replace(fault=jnp.asarray(int(Fault.invalid)))
    phase = jnp.where(refined.converged, _Phase.certify, _Phase.repair)
    return phase, s._replace(refined=refined, finding=unsolved)


def _certify(s: Search) -> Move:
    context, refined = s.context, s.refined
    finding, paths = diagnose(context, refined.chain, refined.arrived)
    judged = refined.arrived & (finding.fault == Fault.none)
    finding, conclusion = lax.cond(
        judged,
        lambda: conclude(context, refined, paths, s.data.given),
        lambda: (finding, s.conclusion),
    )
    stray = s.stray_fans + (judged & (conclusion.certificate.fans > LIMIT))
    phase = jnp.where(stray < _MAX_STRAY_FANS, _Phase.repair, _Phase.done)
    outcome = s.outcome._replace(rejected=s.outcome.rejected | judged)
    return phase, s._replace(
        outcome=outcome, finding=finding, stray_fans=stray, conclusion=conclusion
    )


def _repair(s: Search) -> Move:
    """Step on from a chain that passed. Otherwise mend it, or take the last step back."""
    outcome, attempt, refined = s.outcome, s.attempt, s.refined
    chain, passed, guessed = refined.chain, s.finding.fault == Fault.none, attempt.reach == 0
    repaired, possible = lax.cond(
        passed & (not kinks.count(s.context.law)),
        lambda: (chain, jnp.asarray(False)),
        lambda: repair(s.context, outcome.chain, refined, s.finding, _singular_ends(s), guessed),
    )
    passed &= ~possible
    repaired = select(passed, chain, repaired)
    overflows = possible & (repaired.count > chain.capacity)
    retry = possible & ~overflows & (attempt.repairs < _MAX_REPAIRS * (1 + guessed))
    easy = (attempt.repairs == 0) & (refined.iterations <= 4)
    longer = jnp.minimum(attempt.reach * jnp.where(easy, 2.0, 1.2), _LONGEST_REACH)
    # A step that the data cut short must be halved from the length that it had.
    left_to_go = largest(s.data.ends - jnp.stack([attempt.retreat.left, attempt.retreat.right]))
    shorter = 0.4 * jnp.minimum(attempt.reach, 4 * left_to_go)
    outcome = Outcome(
        select(passed | retry, repaired, attempt.retreat),
        passed & refined.arrived,
        outcome.attempts,
        outcome.iterations + refined.iterations,
        outcome.rejected | (refined.converged & refined.arrived),
        outcome.out_of_steps | refined.equations.out_of_steps,
        outcome.out_of_waves | overflows,
    )
    attempt = _Attempt(
        select(passed, chain, attempt.retreat),
        jnp.where(passed, longer, jnp.where(retry, attempt.reach, shorter)),
        jnp.where(retry, attempt.repairs + 1, 0),
        attempt.rounds + 1,
        attempt.patience - ~(passed | retry),
    )
    alive = retry | ((attempt.reach > _SHORTEST_REACH) & (attempt.patience >= 0))
    phase = jnp.where(alive & (attempt.rounds < _MAX_ROUNDS), _Phase.refine, _Phase.choose)
    phase = jnp.where(outcome.certified, _Phase.done, phase)
    return phase, s._replace(outcome=outcome, attempt=attempt)


def run(start: Move) -> Search:
    proposals = [partial(_propose, strategy) for strategy in _proposals(start[1].context.law)]
    # In the order of `_Phase`.
    phases: list[Callable] = [_choose, _refine, _certify, _repair, *proposals]
    return lax.while_loop(
        lambda move: move[0] < len(phases), lambda move: lax.switch(move[0], phases, move[1]), start
    )[1]
