"""The search: grow a solution from a trivial one, or start from a guess, and repair it on the way.

Every attempt is one loop of refine, certify and repair, so each of those is compiled once.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._characteristics.pencil import Law, speeds
from .._characteristics.scaling import Fit, is_complex, move_inside
from .._numerics.dense import largest, pick, select
from .._numerics.kernel import fused
from .._types import Flag, Index, Scalar
from . import envelope, reading, vacuum
from .accuracy import Context
from .certify import Fault, Finding, certify
from .chain import Chain, append, empty, placeholder
from .refine import refine
from .repair import repair

_FIRST_REACH = 0.6
_LONGEST_REACH = 2.0
_SHORTEST_REACH = 1e-2
# Repairs in a row before a step is taken back, and rounds before an attempt is given up.
_MAX_REPAIRS = 6
_MAX_ROUNDS = 60
# With few speeds a viscous guess is cheap, so the first attempt takes back only this many steps.
_FIRST_PATIENCE = 4


class Strategy(enum.IntEnum):
    continuation = 0
    vacuum = 1
    viscous = 2
    envelope = 3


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
        (Strategy.continuation, 0.5, 0.3),
        (Strategy.continuation, 0.5, -0.3),
        (Strategy.continuation, 0.2, 0.15),
        (Strategy.continuation, 0.8, -0.15),
    ]
)


_SCALAR_PLAN = np.array(
    [
        (Strategy.envelope, 0.0, 0.0),
        (Strategy.continuation, 0.5, 0.0),
        (Strategy.continuation, 0.03, 0.0),
        (Strategy.continuation, 0.97, 0.0),
    ]
)


def _plan(law: Law) -> np.ndarray:
    return _PLAN if law.size > 1 else _SCALAR_PLAN


def _call(phase: Callable, context: Context, *operands: Any) -> Any:
    """Each phase is one fused call: the time to compile a call grows much faster than its size."""
    return fused(phase, fuse=context.fuse)(context, *operands)


def strategy_of(law: Law, attempt: Index) -> Index:
    return pick(jnp.asarray(_plan(law)[:, 0], int), attempt)


def _trivial(context: Context, ends: Array, fastest: Array, attempt: Index, capacity: int) -> Chain:
    """The solution between two equal states: a jump of no strength for each distinct speed."""
    law = context.law
    _, along, aside = pick(jnp.asarray(_plan(law)), attempt)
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


class Outcome(NamedTuple):
    chain: Chain
    certified: Flag
    attempts: Index
    iterations: Index
    rejected: Flag  # some chain joined the data, and failed the certificate
    out_of_steps: Flag
    out_of_waves: Flag


class _Attempt(NamedTuple):
    outcome: Outcome
    retreat: Chain  # the last chain that passed
    reach: Scalar  # of the next step from it; zero for a guess, which has nothing to go back to
    repairs: Index  # since then
    rounds: Index
    patience: Index  # how many more steps may be taken back


def _round(context: Context, ends: Array, singular_ends: Array, s: _Attempt) -> _Attempt:
    outcome = s.outcome
    refined = _call(refine, context, outcome.chain, ends, jnp.where(s.repairs == 0, s.reach, 0.0))
    chain, solved, final = refined.chain, refined.converged, refined.arrived
    unsolved = Finding(jnp.asarray(int(Fault.invalid)), jnp.asarray(0), jnp.zeros(2), ends)
    finding = lax.cond(solved, lambda: _call(certify, context, chain, final), lambda: unsolved)
    passed = finding.fault == Fault.none
    repaired, possible = lax.cond(
        passed,
        lambda: (chain, jnp.asarray(False)),
        lambda: _call(
            repair, context, outcome.chain, refined, finding, singular_ends, s.reach == 0
        ),
    )
    overflows = possible & (repaired.count > chain.capacity)
    retry = (
        possible & ~overflows & (s.repairs < jnp.where(s.reach > 0, _MAX_REPAIRS, 2 * _MAX_REPAIRS))
    )
    easy = (s.repairs == 0) & (refined.iterations <= 4)
    reach = jnp.where(
        passed, jnp.minimum(s.reach * jnp.where(easy, 2.0, 1.2), _LONGEST_REACH), s.reach
    )
    # A step that the data cut short must be halved from the length that it had.
    taken = jnp.minimum(s.reach, 4 * largest(ends - jnp.stack([s.retreat.left, s.retreat.right])))
    reach = jnp.where(passed | retry, reach, 0.4 * taken)
    patience = s.patience - ~(passed | retry)
    alive = retry | ((reach > _SHORTEST_REACH) & (patience >= 0))
    outcome = Outcome(
        select(passed | retry, repaired, s.retreat),
        passed & final,
        outcome.attempts,
        outcome.iterations + refined.iterations,
        outcome.rejected | (solved & final),
        outcome.out_of_steps | refined.out_of_steps,
        outcome.out_of_waves | overflows,
    )
    retreat = select(passed, chain, s.retreat)
    rounds = jnp.where(alive, s.rounds + 1, _MAX_ROUNDS)
    return _Attempt(outcome, retreat, reach, jnp.where(retry, s.repairs + 1, 0), rounds, patience)


def search(context: Context, fit: Fit, ends: Array, capacity: int, skip: Flag) -> Outcome:
    """Make attempts until one is certified. `ends` are the two states, in the law's coordinates."""
    law = context.law
    given_vacuum = jnp.any(fit.vacuum)
    singular_ends = (fit.ends.spread < 1e-6 * context.speed) & (law.num_speeds > 1)

    def attempt(outcome: Outcome) -> Outcome:
        strategy = strategy_of(law, outcome.attempts)
        draining = strategy == Strategy.vacuum
        applies = jnp.where(draining, fit.can_drain & (law.num_speeds > 1), ~given_vacuum)
        _, *setting = pick(jnp.asarray(_PLAN), outcome.attempts)
        proposals = [
            lambda: _call(_trivial, context, ends, fit.ends.fastest, outcome.attempts, capacity),
            lambda: _call(vacuum.propose, context, ends, fit.vacuum, setting[0], capacity),
            lambda: _call(reading.propose, context, ends, singular_ends, *setting, capacity),
        ]
        if law.size == 1:
            proposals[1:] = [lambda: _call(envelope.propose, context, ends, capacity)]
        elif law.num_speeds == 1:
            proposals[Strategy.vacuum] = lambda: outcome.chain
        chain = lax.switch(jnp.where(applies, strategy, 0), proposals)
        viable = applies & jnp.isfinite(largest(chain.states))
        overflows = viable & (chain.count > capacity)
        outcome = outcome._replace(out_of_waves=outcome.out_of_waves | overflows)
        viable &= ~overflows
        reach = jnp.where(strategy == Strategy.continuation, _FIRST_REACH, 0.0)
        outcome = outcome._replace(chain=chain, attempts=outcome.attempts + 1)
        patience = jnp.where(
            (outcome.attempts == 1) & (law.num_speeds <= 2), _FIRST_PATIENCE, _MAX_ROUNDS
        )
        start = _Attempt(
            outcome, chain, reach, jnp.asarray(0), jnp.where(viable, 0, _MAX_ROUNDS), patience
        )
        return lax.while_loop(
            lambda s: ~s.outcome.certified & (s.rounds < _MAX_ROUNDS),
            lambda s: _round(context, ends, singular_ends, s),
            start,
        ).outcome

    no, zero = jnp.asarray(False), jnp.asarray(0)
    start = Outcome(empty(ends[0], capacity), no, zero, zero, no, no, no)
    return lax.while_loop(
        lambda o: ~skip & ~o.certified & (o.attempts < len(_plan(law))), attempt, start
    )
