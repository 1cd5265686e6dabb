"""Whether a shock has a profile: an orbit of `D dG/dz = [F] - speed [G]` between its ends."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._characteristics.pencil import pencil
from .._numerics import eigen
from .._numerics.dense import TINY, dot, largest, matmul, norm, select, sign, solve, unit
from .._numerics.flow import Field, flow
from .._types import Flag, Index, Matrix, Scalar, State
from .answer import Wave
from .record import relative, unless

_MAX_STEPS = 3000
# An orbit this many chords from its goal, and this much more, is not coming back.
_ESCAPED, _WANDER = 4.0, 0.03
# Within this share of the chord, a point where the field is all rounding is the end itself.
_BLURRED = 0.03
# A viscosity that leaves an equation out, as that of Navier and Stokes does, is given this much.
_TRACE = 1e-4
# From a linear guess. A flux is most often linear in an algebraic variable, and then one would do.
_ELIMINATIONS = 3


class Care(NamedTuple):
    """How closely an orbit is followed. All are shares of the chord."""

    step: Scalar | float  # the error of one
    start: Scalar | float  # from the saddle
    arrival: Scalar | float  # at the node
    gap: Scalar | float  # between the orbits of two saddles


class _Local(NamedTuple):
    """`mass Y' = drive`. An orbit's points `Y` have zeros for the algebraic variables."""

    mass: Matrix
    drive: State
    jacobian: Matrix
    excess: State  # `[F] - speed [G]`


def _ends(wave: Wave) -> tuple[State, State]:
    return wave.left.X * ~wave.law.is_algebraic, wave.right.X * ~wave.law.is_algebraic


@eqx.filter_jit
def _local(wave: Wave, Y: State) -> _Local:
    """Both ends are made exact equilibria, so that the rounding of the balance moves neither."""
    law, speed, (start, stop), free = wave.law, wave.edges[0], _ends(wave), wave.law.is_algebraic
    left, right = (end.at.F - speed * end.at.G for end in (wave.left, wave.right))
    share = dot(Y - start, stop - start) / dot(stop - start, stop - start)

    def at(X: State) -> _Local:
        F, G, A, B = pencil(law, X)
        mass, excess = B, F - speed * G - left - share * (right - left)
        if law.system.viscosity is not None:
            D = law.system.D(law.state(X), law.args)
            rates = jnp.abs(eigen.spectrum(D).real)
            lacking = jnp.where(
                jnp.min(rates) < 1e-7 * largest(rates), _TRACE * largest(rates), 0.0
            )
            mass = matmul(D + lacking * np.eye(law.size), B)
        return _Local(mass, excess, A - speed * B, excess)

    if not law.system.algebraic:
        return at(Y)

    def eliminate(_: Index, carry: tuple[State, _Local]) -> tuple[State, _Local]:
        """A step of Newton's method for the algebraic variables, and the field of the others."""
        local = at(carry[0])
        columns = jnp.concatenate([local.drive[:, None], local.jacobian * ~free], axis=1)
        found = solve(jnp.where(free, local.jacobian, local.mass), columns)
        rest = found * ~free[:, None]
        reduced = _Local(jnp.eye(law.size), rest[:, 0], rest[:, 1:], dot(local.mass, rest[:, 0]))
        return carry[0] - free * found[:, 0], reduced

    guess = Y + free * (wave.left.X + jnp.clip(share, 0.0, 1.0) * wave.chord)
    blank = _Local(jnp.eye(law.size), Y, jnp.eye(law.size), Y)
    return lax.fori_loop(0, _ELIMINATIONS, eliminate, (guess, blank))[1]


def _embedding(wave: Wave) -> np.ndarray:
    return np.eye(wave.law.size)[:, ~wave.law.is_algebraic]


def _rates(wave: Wave, Y: State) -> Array:
    """At an equilibrium, among the variables that are not algebraic."""
    local, embed = _local(wave, Y), jnp.asarray(_embedding(wave))
    return matmul(embed.T, solve(local.mass, matmul(local.jacobian, embed)))


def has_lax_indices(wave: Wave) -> Flag:
    """Whether the viscosity leaves each end as many growing directions as it has faster waves."""

    def agrees(end: tuple[State, Array]) -> Flag:
        rates, lags = eigen.spectrum(_rates(wave, end[0])).real, end[1] - wave.edges[0]
        sonic = jnp.sum(jnp.abs(lags) <= 100 * wave.slack + wave.left.blur + wave.right.blur)
        return jnp.abs(jnp.sum(rates > 0) - jnp.sum(lags > 0)) <= sonic

    ends = jnp.stack(_ends(wave)), jnp.stack([wave.left.speeds, wave.right.speeds])
    return jnp.all(lax.map(agrees, ends))


def runs_along_chord(wave: Wave) -> Flag:
    """Whether the field points along the chord all the way, as on an edge or a residual saturation.

    The profile is then that of a scalar law, however unstable the line is to shoot along.
    """
    (start, stop), speed = _ends(wave), wave.edges[0]
    stiffness = jnp.maximum(wave.left.stiffness(speed), wave.right.stiffness(speed))
    allowance = wave.left.rounding(speed) + wave.right.rounding(speed) + 10 * wave.slip * stiffness

    def parallel(share: Scalar) -> Flag:
        local = _local(wave, start + share * (stop - start))
        along = dot(local.mass, stop - start)
        pace = dot(local.drive, along) / dot(along, along)
        return (pace > 0) & jnp.all(jnp.abs(local.drive - pace * along) <= allowance)

    return jnp.all(lax.map(parallel, np.linspace(0.04, 0.97, 8)))


class _Saddle(NamedTuple):
    outward: State  # along its unstable direction, toward the other end
    progress: State  # the covector that measures that
    closing: Scalar  # the rate of the direction that is next
    pace: Scalar  # the largest rate


def _saddle(wave: Wave, forward: Flag) -> _Saddle:
    sense, law = jnp.where(forward, 1.0, -1.0), wave.law
    rates, embed = _rates(wave, jnp.where(forward, *_ends(wave))), _embedding(wave)
    both = lax.map(
        lambda M: eigen.eigenpair(sense * M, law.num_speeds - 1), jnp.stack([rates, rates.T])
    )
    # Near a coincidence the eigenvectors are almost parallel, and angles to them mislead.
    progress = dot(embed, both.vector[1])
    progress *= sign(dot(progress, wave.chord))
    outward = dot(embed, both.vector[0])
    outward *= sense * sign(dot(outward, progress))
    real = both.spectrum.real[0]
    return _Saddle(outward, progress, jnp.abs(real[-2]), largest(real))


class _Section(NamedTuple):
    """The plane on which the orbits of two saddles are compared."""

    origin: State
    normal: State


def _section(wave: Wave, left: _Saddle, right: _Saddle) -> _Section:
    """Each orbit is stable near its own saddle, and the further the more it attracts others."""
    share = jnp.clip(left.closing / (left.closing + right.closing + TINY), 0.12, 0.88)
    start, stop = _ends(wave)
    normal = left.progress + right.progress + 0.02 * unit(stop - start)
    return _Section(start + share * (stop - start), unit(normal))


def _signal(wave: Wave, X: State) -> Scalar:
    """The field over its rounding error."""
    noise = wave.left.rounding(wave.edges[0]) + wave.right.rounding(wave.edges[0])
    return largest(_local(wave, X).excess / (noise / 16 + TINY))


def _follow(
    wave: Wave,
    start: State,
    forward: Flag,
    pace: Scalar,
    section: _Section,
    halts: Flag,
    care: Care,
) -> tuple[State, Flag]:
    """An orbit's end, and whether that is the far state, or the section if it `halts` there.

    To halt, the field is multiplied by the distance to the section, which keeps its orbits.
    """
    origin, target = select(forward, _ends(wave), _ends(wave)[::-1])
    sense, length = jnp.where(forward, 1.0, -1.0), norm(target - origin)
    slope = jnp.where(halts, section.normal / dot(section.normal, origin - section.origin), 0.0)

    def brake(X: State) -> Scalar:
        return jnp.where(halts, dot(slope, X - section.origin), 1.0)

    def rate(X: State) -> tuple[Matrix, State]:
        local = _local(wave, X)
        return local.mass, sense * brake(X) * local.drive

    def linear(X: State) -> Matrix:
        local = _local(wave, X)
        return sense * (brake(X) * local.jacobian + local.drive[:, None] * slope)

    def tolerance(X: State) -> tuple[Scalar, Scalar]:
        nearest = jnp.minimum(norm(X - origin), norm(X - target))
        absolute = jnp.minimum(care.step * length, 1e-3 * nearest) + 1e-14 * (1 + largest(X))
        return absolute, jnp.minimum(100 / _signal(wave, X), 0.05)

    def outcome(X: State) -> tuple[Flag, Flag]:
        distance, stalled = norm(target - X), _signal(wave, X) < 16
        captured = (distance < care.arrival * length) | (stalled & (distance < _BLURRED * length))
        arrived = jnp.where(halts, jnp.abs(brake(X)) < 0.01 * care.gap, captured)
        stalled &= norm(X - origin) > 2 * norm(start - origin)
        return arrived, arrived | stalled | ~(distance < _ESCAPED * length + _WANDER)

    end, _ = flow(
        Field(rate, linear, tolerance),
        start,
        first_step=0.5 / (pace + TINY),
        max_steps=_MAX_STEPS,
        until=lambda X: outcome(X)[1],
    )
    return end, outcome(end)[0]


def profile(wave: Wave, care: Care) -> tuple[Scalar, Scalar]:
    """The residual of the check, and the gap that is left between the orbits of two saddles.

    A Lax shock has a profile if either orbit of its saddle reaches its node; a transitional one if
    the orbits of its saddles meet; an overcompressive one if its middle flows to both ends.
    """
    (first, last), states = wave.families, _ends(wave)
    length = norm(states[1] - states[0])
    transitional, overcompressive, lax_shock = first > last, first < last, first == last
    saddles = lax.map(lambda forward: _saddle(wave, forward), jnp.array([True, False]))
    left, right = (_Saddle._make(x[side] for x in saddles) for side in (0, 1))
    section = _section(wave, left, right)
    care = care._replace(step=jnp.where(transitional, 1e-2, 1.0) * care.step)

    def shoot(carry: tuple[Index, Array, Array]) -> tuple[Index, Array, Array]:
        turn, arrived, ends = carry
        forward = jnp.where(lax_shock, first > 0, turn == 0)
        saddle, origin = select(forward, (left, states[0]), (right, states[1]))
        way = jnp.where(lax_shock & (turn == 1), -1.0, 1.0) * length * saddle.outward
        # At a sonic end the field grows only like the square of the distance.
        reach = lax.while_loop(
            lambda reach: (reach < _BLURRED / 3) & (_signal(wave, origin + reach * way) < 1e4),
            lambda reach: 3 * reach,
            care.start,
        )
        start = jnp.where(overcompressive, (states[0] + states[1]) / 2, origin + reach * way)
        end, reached = _follow(wave, start, forward, saddle.pace, section, transitional, care)
        here = np.arange(2) == turn
        return turn + 1, arrived | (here & reached), jnp.where(here[:, None], end, ends)

    start = jnp.asarray(0), jnp.zeros(2, bool), jnp.zeros((2, wave.law.size))
    _, arrived, ends = lax.while_loop(
        lambda carry: (carry[0] < 2) & ~(lax_shock & carry[1][0]), shoot, start
    )
    gap = jnp.where(transitional, norm(ends[0] - ends[1]), 0.0)
    exists = jnp.where(lax_shock, jnp.any(arrived), jnp.all(arrived))
    residual = relative(gap, 0.0, care.gap * length + 100 * wave.slip)
    return jnp.maximum(unless(exists), jnp.where(exists, residual, 0.0)), gap
