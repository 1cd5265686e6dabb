"""A jump balances, and is admissible: by which rule depends on the number of speeds."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._characteristics.pencil import characteristic, gap, nonlinearity
from .._numerics.dense import dot, largest, select, unit
from .._types import Flag, Index, Scalar, State
from . import contacts, liu, orbits
from .answer import Wave
from .record import LIMIT, relative, unless

# While a shock's own speed stays this much nearer than the other, its profile under the identity
# follows a slow manifold, and exists exactly when Liu's condition holds (Majda and Pego, 1985).
_SLAVED = 0.15
# Below this strength a jump may be settled by the speeds along its chord.
_WEAK = 1e-2
_FAINT = 1e-5
_SHARES = np.array([0.0, 0.23, 0.52, 0.81, 1.0])
# Relative to the fastest speed: a rate that is zero, and speeds that are one.
_DEGENERATE, _REPEATED = 1e-5, 1e-4
FULL = orbits.Care(step=1e-8, start=1e-5, arrival=1e-6, gap=4e-7)


def balance(wave: Wave) -> Scalar:
    """The residual of the Rankine-Hugoniot conditions."""
    left, right, speed = wave.left, wave.right, wave.edges[0]
    dF, dG = right.at.F - left.at.F, right.at.G - left.at.G
    size = jnp.abs(speed * dG)
    allowance = left.rounding(speed) + right.rounding(speed) + wave.scatter
    # However slow the speeds at a weak jump's ends, its own must be right beside those. A strong
    # one may stand in a flat region and end on its kink, where the flux has no such slow scale.
    fastest = jnp.maximum(largest(left.speeds), largest(right.speeds))
    own = jnp.where(wave.strength < _FAINT, LIMIT * fastest, jnp.inf)
    allowance += jnp.minimum(wave.slack, own) * jnp.abs(dG)
    if wave.law.size > 1:
        stiffness = jnp.maximum(left.stiffness(speed), right.stiffness(speed))
        size, allowance = wave.strength * stiffness, allowance + wave.slip * stiffness
    return relative(jnp.abs(dF - speed * dG), size, allowance)


def inequalities(wave: Wave) -> Scalar:
    """Lax's: on each side the speed lies between those of its family and of the next one out."""
    ranks, speed = np.arange(wave.left.speeds.size), wave.edges[0]
    left = jnp.where(ranks < wave.families[0], 1.0, -1.0) * (wave.left.speeds - speed)
    right = jnp.where(ranks > wave.families[1], -1.0, 1.0) * (wave.right.speeds - speed)
    size = jnp.abs(wave.left.speed - wave.right.speed)
    return relative(jnp.append(left, right), size, wave.slack + wave.left.blur + wave.right.blur)


class Ruling(NamedTuple):
    residual: Scalar
    contact: Flag
    crosses: Flag  # a contact passes a coincidence, and the other family leaves it on both sides
    dips: Flag  # a slower shock lies on the way
    slowest_at: State
    gap: Scalar  # between the orbits of a transitional shock


def _compresses_steadily(wave: Wave, slack: Scalar) -> Flag:
    """Whether a jump runs along its family, far from the others, with a speed that falls evenly.

    Lax's inequalities then imply the rest. This needs no scale, so a distant origin hides nothing.
    """
    points = wave.left.X + _SHARES[:, None] * wave.chord
    found = lax.map(lambda X: characteristic(wave.law, X, wave.families[0]), points)
    fall = found.speed[0] - found.speed[-1]
    even = largest(found.speed[0] - _SHARES * fall - found.speed) <= 0.1 * fall + slack
    aligned = (
        jnp.min(jnp.abs(dot(found.right, unit(wave.chord)))) > 0.99 - wave.slip / wave.strength
    )
    apart = 20 * largest(found.speeds - found.speeds[0]) < gap(found.speeds[0], wave.families[0])
    return even & aligned & apart


def _local_branch(wave: Wave, contact: Flag, backward: Flag) -> liu.Branch:
    """Where two speeds cross within a jump, its branch has the jump's family at one end only.

    With two speeds a travelling wave decides such a shock. Otherwise both ends are tried, and then
    the faster families on the left, since it can cross a speed on either side of its own.
    """
    law, (first, last) = wave.law, wave.families
    first_turn = (contact & backward) * 1
    last_turn = jnp.where(contact, first_turn, (law.num_speeds - first) * (law.num_speeds > 2))

    def walk(carry: tuple[liu.Branch, Index]) -> tuple[liu.Branch, Index]:
        turn = carry[1]
        family = jnp.where(turn == 1, last, first + jnp.maximum(turn - 1, 0))
        return liu.follow_branch(wave, family, jnp.where(turn == 1, -1.0, 1.0), contact), turn + 1

    blank = liu.Branch(jnp.asarray(False), jnp.zeros(()), wave.left.X, jnp.zeros(()))
    return lax.while_loop(
        lambda carry: ~carry[0].reached & (carry[1] <= last_turn), walk, (blank, first_turn)
    )[0]


def _by_branch_or_orbit(wave: Wave, ruling: Ruling, backward: Flag, care: orbits.Care) -> Ruling:
    law, (first, last), contact = wave.law, wave.families, ruling.contact
    branch = _local_branch(wave, contact, backward)
    local = branch.reached & ((first == last) | contact)
    by_liu = jnp.where(local, LIMIT * jnp.maximum(branch.dip, 0.0), 1.0), jnp.zeros(())
    viscous = law.system.viscosity is not None
    if law.num_speeds == 2:
        shoots = ~(local & (contact | ((branch.crowding < _SLAVED) & (not viscous))))
    else:
        # Only the slowest and the fastest family have a saddle with one way out.
        shoots = ~contact & (first == last) & ((first == 0) | (first == law.num_speeds - 1))
    residual, gap_left = by_liu
    if law.num_speeds == 2 or (viscous and law.num_speeds > 2):
        straight = (
            shoots
            & local
            & (branch.dip <= 1)
            & (wave.strength > jnp.minimum(1e6 * wave.slip, _WEAK))
        )
        shoots &= ~lax.cond(straight, lambda: orbits.runs_along_chord(wave), lambda: straight)
        residual, gap_left = lax.cond(shoots, lambda: orbits.profile(wave, care), lambda: by_liu)
    dips = local & (branch.dip > 1)
    return ruling._replace(residual=residual, dips=dips, slowest_at=branch.slowest_at, gap=gap_left)


@eqx.filter_jit
def admissibility(wave: Wave, care: orbits.Care, trusts_contacts: Flag) -> Ruling:
    """Of a jump of a system that meets Lax's inequalities.

    A search may ask about a rough candidate, with less `care`, and leave its contacts for later.
    """
    law, left, right, (first, last) = wave.law, wave.left, wave.right, wave.families
    fastest = jnp.maximum(largest(left.speeds), largest(right.speeds)) + 1e3 * wave.slack
    slack = 10 * (wave.slack + left.blur + right.blur)
    sonic = jnp.abs(left.speed - wave.edges[0]) + jnp.abs(right.speed - wave.edges[0]) <= 2 * slack
    gaps = jnp.stack([gap(left.speeds, first), gap(right.speeds, last)])
    repeated = sonic & (jnp.max(gaps) < _REPEATED * fastest)
    # On a coincidence, the rank of a speed does not say which family it is.
    backward = gaps[0] < gaps[1] / 2
    X, family = select(backward, (right.X, last), (left.X, first))
    level = lambda: jnp.abs(nonlinearity(law, X, family)[1]) < _DEGENERATE * fastest + slack  # noqa: E731
    contact = lax.cond(sonic & ~repeated, level, lambda: repeated)
    leaving = jnp.sum(left.speeds < wave.edges[0] - 1e-6 * fastest - slack)
    leaving += jnp.sum(right.speeds > wave.edges[0] + 1e-6 * fastest + slack)
    own = jnp.minimum(
        *(
            jnp.sum(jnp.abs(end.speeds - wave.edges[0]) <= 1e-6 * fastest + slack)
            for end in (left, right)
        )
    )
    crosses = contact & (leaving + own > law.num_speeds)

    joined = lax.cond(
        contact & ~crosses & ~trusts_contacts,
        lambda: contacts.connection(wave, repeated),
        lambda: unless(contact & ~crosses),
    )
    steady = lax.cond(
        (joined > LIMIT) & (wave.strength < _WEAK) & (first == last),
        lambda: _compresses_steadily(wave, slack),
        lambda: jnp.asarray(False),
    )
    zero = jnp.zeros(())
    ruling = Ruling(jnp.where(steady, zero, joined), contact, crosses, crosses & False, X, zero)
    ruling = lax.cond(
        (ruling.residual <= LIMIT) | crosses | (repeated & (law.num_speeds > 2)),
        lambda: ruling,
        lambda: _by_branch_or_orbit(
            wave, ruling._replace(contact=contact & ~repeated), backward, care
        ),
    )._replace(contact=contact)
    if law.system.viscosity is None:
        return ruling
    stable = unless(contact | orbits.has_lax_indices(wave))
    return ruling._replace(residual=jnp.maximum(ruling.residual, stable))
