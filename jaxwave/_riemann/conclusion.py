"""Finish a chain as users would receive it, put that before the certificate, and size its error."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._certificate.answer import Answer
from .._certificate.certify import Verdict, certify
from .._certificate.record import LIMIT, Certificate, holds, unchecked
from .._characteristics.pencil import Law
from .._characteristics.scaling import CLEARANCE
from .._numerics.dense import EPSILON, largest, pick, select
from .._types import Scalar
from .accuracy import Context, accuracy_for
from .chain import FAN, Chain
from .diagnose import Fault, Finding, inadmissible, no_paths
from .outcome import with_error
from .paths import Path
from .profile import ChainProfile, Fans, profile_of
from .refine import Refined, least_squares
from .waves import Table, no_table, tabulate

# Errors of the equations are tried with this many patterns of signs, and their effect is multiplied
# by the second figure, since no pattern need be the worst.
_PATTERNS, _SAFETY = 4, 5.0
# A variable that stays below this share of its unit is zero but for rounding.
_VANISHING = 1e-6
# An answer that may be wrong by this share has no digit to offer, whatever it balances.
_NO_DIGIT = 0.3


class Conclusion(NamedTuple):
    profile: ChainProfile
    certificate: Certificate


def no_conclusion(chain: Chain) -> Conclusion:
    profile = ChainProfile(no_table(chain), chain.count, chain.links.kind, no_paths(chain))
    return Conclusion(profile, unchecked())


def _error(law: Law, refined: Refined, table: Table, paths: Path, gap: Scalar) -> Scalar:
    """How far the states move if each equation is off by as much as it may be."""
    chain, equations, size = refined.chain, refined.equations, law.size
    links, rows = chain.links, np.arange(equations.rows.shape[1])
    digits = 8 * EPSILON * (1 + largest(chain.states))
    integration = accuracy_for(True).step * jnp.minimum(10 * chain.strengths, 1 + chain.strengths)
    # The bound on rounding is far above it, and a second integration has shown how large it is.
    integration += 3 * paths.miss + 1e-3 * equations.noise
    errors = jnp.where(links.kind == FAN, integration, 0.0)[:, None] * (rows < size)
    errors += (links.left_family > links.right_family)[:, None] * (rows == rows[-1]) * gap
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (*errors.shape, _PATTERNS))
    shifts = CLEARANCE * np.random.default_rng(1).choice([-1.0, 1.0], (2, size, _PATTERNS))
    matrix, residuals = equations.rows[..., :-1], (errors + digits)[..., None] * signs
    step = least_squares(
        matrix, residuals, chain.count, jnp.asarray(shifts), law.is_algebraic, 1e-11
    )
    moves = _SAFETY * (jnp.max(jnp.abs(step.states), axis=2) + refined.left_over + digits)
    # The table leaves out what is too weak, and a state inside a fan is integrated once more.
    used = np.arange(chain.capacity + 1) <= chain.count
    omitted = jnp.sum(jnp.where(used[1:] & (chain.strengths < 1e-9), chain.strengths, 0.0))
    moves += omitted + 3 * jnp.max(jnp.where(used[1:] & (links.kind == FAN), integration, 0.0))
    slopes = jax.lax.map(lambda X: jnp.abs(jax.jacfwd(law.state)(X)), chain.states)
    changes = jnp.where(used[:, None], jnp.sum(slopes * moves[:, None, :], axis=2), 0.0)
    units = jnp.max(jnp.where(used[:, None], jnp.sum(slopes, axis=2), 0.0), axis=0)
    sizes = jnp.max(jnp.where(used[:, None], jnp.abs(table.states), 0.0), axis=0)
    return largest(changes / jnp.where(sizes > _VANISHING * units, sizes, units))


def _fault(chain: Chain, table: Table, verdict: Verdict) -> Finding:
    """What the search can mend: a jump that is not admissible, or a fan whose speed falls."""
    i, certificate = pick(table.links, verdict.row), verdict.certificate
    wave = chain.wave(i)
    finding = inadmissible(wave, verdict.ruling)._replace(index=i)
    point, chord = verdict.ruling.slowest_at, wave.right - wave.left
    share = jnp.clip(jnp.sum((point - wave.left) * chord) / jnp.sum(chord * chord), 0.0, 1.0)
    falling = Finding(jnp.asarray(int(Fault.falling)), i, jnp.full(2, share), finding.points)
    finding = select(certificate.kinks > LIMIT, falling, finding)
    unexplained = ~holds(certificate) & (finding.fault == Fault.none)
    return finding._replace(fault=jnp.where(unexplained, int(Fault.invalid), finding.fault))


def answer_of(table: Table, data: Array, speed: Scalar, contrast: Scalar) -> Answer:
    witnesses = table.sees[table.links], table.families[table.links]
    return Answer(data, table.waves, table.count, *witnesses, speed, speed * contrast)


def conclude(
    context: Context, refined: Refined, paths: Path, data: Array
) -> tuple[Finding, Conclusion]:
    """`data` are in the user's variables."""
    law, chain = context.law, refined.chain
    table = tabulate(context, chain, data)
    profile = profile_of(law, chain, table, paths)
    answer = answer_of(table, data, context.speed, context.contrast)
    verdict = certify(law, answer, Fans(law, profile))
    error = verdict.certificate.error + _error(law, refined, table, paths, verdict.ruling.gap)
    certificate = with_error(verdict.certificate, error)
    finding = _fault(chain, table, verdict)
    vague = (finding.fault == Fault.none) & ~(error < _NO_DIGIT)
    finding = finding._replace(fault=jnp.where(vague, int(Fault.invalid), finding.fault))
    return finding, Conclusion(profile, certificate)
