"""What the certificate reports, and the one limit that all of its residuals must keep."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics.dense import TINY, largest
from .._types import Flag, Scalar

LIMIT = 1e-9
CHECKS = "ends", "order", "states", "continuity", "jumps", "fans", "kinks", "shocks", "contacts"


class Certificate(eqx.Module):
    """The worst residual of each check, and an estimate of the error.

    A residual is relative to the wave that it judges, after an allowance for rounding. In a
    successful solution none exceeds 1e-9. After a failure they are those of the last candidate
    that was refused, or NaN if there was none, and `error` is NaN.

    Attributes:
        ends: the outer states are the data, and neighbouring waves share a state.
        order: speeds do not fall from wave to wave, and each fan's edges are those of its states.
        states: all are in the domain and hyperbolic, inside fans too.
        continuity: `F` and `G` do not jump on any kink that a wave crosses.
        jumps: the Rankine-Hugoniot conditions.
        fans: `G` is conserved along each fan, and where it drains into a vacuum.
        kinks: the speed does not fall inside a fan, on a kink or between them.
        shocks: the inequalities of Lax, and the condition of Oleinik or Liu or a viscous profile.
        contacts: states that all balance join the ends of each.
        error: the largest error of a state, relative to the size of each variable in the solution.
            It is estimated from the residuals and the problem's conditioning, on the safe side.
    """

    ends: Scalar
    order: Scalar
    states: Scalar
    continuity: Scalar
    jumps: Scalar
    fans: Scalar
    kinks: Scalar
    shocks: Scalar
    contacts: Scalar
    error: Scalar


def findings(**residuals: Scalar | float) -> Certificate:
    """A certificate with these entries, and zero for the rest. NaN counts as the worst."""
    entries = dict.fromkeys((*CHECKS, "error"), 0.0) | residuals
    return Certificate(**{name: largest(jnp.asarray(x, float)) for name, x in entries.items()})


def unchecked() -> Certificate:
    return jax.tree.map(lambda x: x * jnp.nan, findings())


def worst(*certificates: Certificate) -> Certificate:
    return jax.tree.map(lambda *x: jnp.max(jnp.stack(x)), *certificates)


def holds(certificate: Certificate) -> Flag:
    return jnp.all(jnp.stack([getattr(certificate, name) for name in CHECKS]) <= LIMIT)


def relative(excess: Array, size: Array | float, allowance: Array | float) -> Scalar:
    """The largest residual, scaled to reach the limit at `LIMIT * size + allowance`."""
    return largest(jnp.maximum(excess, 0.0) / (size + allowance / LIMIT + TINY))


def unless(holds: Flag) -> Scalar:
    """The residual of a check that only passes or fails."""
    return jnp.where(holds, 0.0, 1.0)
