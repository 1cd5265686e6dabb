"""The equation of a transitional shock: the orbits of its two saddles meet. For two finite speeds.

A profile solves `D dG/dz = [F] - speed [G]`, with jumps taken from the left state. Orbits are
followed by arclength in the plane of the variables that are not algebraic.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._characteristics.pencil import Law, Pencil, deflate, evolution_matrix, pencil
from .._numerics import eigen
from .._numerics.dense import (
    EPSILON,
    TINY,
    dot,
    matmul,
    norm,
    pick,
    select,
    sign,
    solve,
    unit,
)
from .._numerics.march import March, Sample, march
from .._system import split_variables
from .._types import Flag, Index, Scalar, State
from .accuracy import Accuracy

Point = Float[Array, " m"]

_MAX_STEPS = 600
# An orbit this many chords from its goal, and this much more, is not coming back.
_ESCAPED = 4.0
_WANDER = 0.03
# The farthest from a sonic end, in chords, that an orbit starts.
_NEAR = 0.03
# The weight of the chord in the normal of a section, for when the other two cancel.
_LEAN = 0.02


class Field(NamedTuple):
    """The vector field of one jump."""

    law: Law
    left: State
    right: State
    speed: Scalar
    flux: State  # F - speed G, the same at both ends

    def project(self, X: State) -> Point:
        dynamic, algebraic = split_variables(self.law.system, self.law.size)
        return jnp.stack([X[i] for i in dynamic]) if algebraic else X

    @property
    def chord(self) -> Point:
        return self.project(self.right - self.left)

    def _pencil(self, X: State) -> Pencil:
        """With `F - speed G` for the flux, and with `D B` for `B`."""
        law, at = self.law, pencil(self.law, X)
        viscous = (
            at.B
            if law.system.viscosity is None
            else matmul(law.system.D(law.state(X), law.args), at.B)
        )
        return Pencil(at.F - self.speed * at.G, at.G, at.A - self.speed * at.B, viscous)

    def _imbalance(self, X: State) -> State:
        at = self._pencil(X)
        if self.law.is_diagonal and self.law.system.viscosity is None:
            return (at.F - self.flux) / jnp.sum(at.B, axis=1)
        return solve(evolution_matrix(self.law, at), at.F - self.flux)

    def lift(self, Y: Point) -> tuple[State, Point]:
        """The state over a point, with the algebraic variables that balance, and the velocity."""
        dynamic, algebraic = split_variables(self.law.system, self.law.size)
        if not algebraic:
            return Y, self._imbalance(Y)

        def newton(_: Index, carry: tuple[State, State]) -> tuple[State, State]:
            imbalance = self._imbalance(carry[0])
            return carry[0] - self.law.is_algebraic * imbalance, imbalance

        share = dot(Y - self.project(self.left), self.chord) / dot(self.chord, self.chord)
        guess = lax.stop_gradient(self.left + share * (self.right - self.left))
        X = jnp.where(self.law.is_algebraic, guess, dot(np.eye(self.law.size)[:, dynamic], Y))
        X, imbalance = lax.fori_loop(0, 2, newton, (X, X))
        return X, self.project(imbalance)

    def velocity(self, Y: Point) -> Point:
        return self.lift(Y)[1]

    def rates(self, X: State) -> Array:
        """The Jacobian of the velocity at an equilibrium."""
        at = self._pencil(X)
        plain = self.law.is_diagonal and self.law.system.viscosity is not None
        return lax.stop_gradient(solve(at.B, at.A) if plain else deflate(self.law, at)[0])


def field_of(law: Law, left: State, speed: Scalar, right: State) -> Field:
    return Field(law, left, right, speed, law.flux(left) - speed * law.accumulation(left))


class _Section(NamedTuple):
    """The line on which the two orbits of a transitional shock are compared."""

    share: Scalar  # of the chord
    axis: Point  # its normal

    def origin(self, field: Field) -> Point:
        return field.project(field.left) + self.share * field.chord


def _outward(field: Field, rates: Array, forward: Flag) -> Point:
    """The left eigenvector that measures progress out of a saddle, oriented along the chord.

    Near a coincidence the right eigenvectors are almost parallel, and angles to them mislead.
    """
    covector = eigen.eigenpair(jnp.where(forward, 1.0, -1.0) * rates.T, 1).vector
    return covector * sign(dot(covector, field.chord))


def _section(field: Field, rates: Array) -> _Section:
    """Orbits close in on each other near the left saddle, and spread near the right one.

    Each is stable up to where that changes, so the section is put there.
    """
    closing, spreading = -eigen.spectrum(rates[0]).real[0], eigen.spectrum(rates[1]).real[1]
    share = jnp.clip(jnp.abs(closing) / (jnp.abs(closing) + jnp.abs(spreading) + TINY), 0.12, 0.88)
    normals = (
        _outward(field, rates[0], jnp.asarray(True)),
        _outward(field, rates[1], jnp.asarray(False)),
    )
    axis = unit(normals[0] + normals[1] + _LEAN * unit(field.chord))
    return lax.stop_gradient(_Section(share, axis))


def _leave(field: Field, rates: Array, forward: Flag, tolerance: Scalar) -> Point:
    """A point on the orbit that leaves a saddle: the left end forward, or the right backward."""
    sense = jnp.where(forward, 1.0, -1.0)
    pair = eigen.eigenpair(sense * rates, 1)
    outward = _outward(field, rates, forward)
    direction = pair.vector * sign(sense * dot(pair.vector, outward))
    # The error of a straight start is quadratic in its length, and then decays with the ratio of
    # the two rates. So a sonic end, which an orbit leaves only like 1/z, allows a long start.
    contraction = jnp.abs(pair.spectrum.real[0])
    ratio = contraction / (jnp.abs(pair.spectrum.real[1]) + 0.1 * contraction + TINY)
    end = field.project(jnp.where(forward, field.left, field.right))

    def point(reach: Scalar) -> Point:
        return end + reach * norm(field.chord) * direction

    def too_long(reach: Scalar) -> Flag:
        # That holds while the field is nearly linear, which it is not for long if both are small.
        Y = point(reach)
        growth = sense * dot(outward, field.velocity(Y)) / dot(outward, Y - end)
        excess = jnp.abs(growth - pair.spectrum.real[1]) + TINY
        # Until Newton's method has converged, a sonic end can be a node with a saddle beside it.
        return (reach**2 * jnp.exp(-contraction / excess) > tolerance) & (growth > 0.75 * excess)

    longest = lax.stop_gradient(jnp.minimum(tolerance ** (1 / (2 + ratio)), _NEAR))
    return point(lax.while_loop(too_long, lambda reach: reach / 2, longest))


def _shoot(
    field: Field, start: Point, forward: Flag, section: _Section, tolerance: Scalar
) -> March:
    """Up to the section."""
    sense = jnp.where(forward, 1.0, -1.0)
    length = norm(field.chord)
    axis = sense * section.axis
    target = field.project(jnp.where(forward, field.right, field.left))
    origin = field.project(jnp.where(forward, field.left, field.right))
    middle = section.origin(field)

    def slope(Y: Point, _: Point) -> Sample:
        velocity = sense * field.velocity(Y)
        size = norm(velocity)
        noise = jnp.minimum(8 * EPSILON * jnp.abs(field.speed) / size, 1e-6)
        return Sample(velocity / size, noise)

    def goal(Y: Point, sample: Sample, _: None) -> tuple[Scalar, Flag]:
        to_plane = dot(middle - Y, axis) / jnp.maximum(dot(sample.slope, axis), 0.02)
        level = jnp.abs(to_plane) < 0.1 * jnp.sqrt(tolerance) * length
        escaped = norm(target - Y) > _ESCAPED * length + _WANDER
        return jnp.where(escaped, jnp.nan, to_plane), level

    return march(
        slope,
        goal,
        start,
        axis,
        tolerance=lax.stop_gradient(tolerance * length),
        first_step=jnp.minimum(norm(start - origin) / 2, lax.stop_gradient(_NEAR * length)),
        longest_step=lax.stop_gradient(length / 3),
        max_steps=_MAX_STEPS,
    )


def _sideways(field: Field, end: March, section: _Section) -> Scalar:
    """Where an orbit crosses the section."""
    landing, axis = end.X + end.remaining * end.sample.slope - section.origin(field), section.axis
    return jnp.where(end.arrived, axis[0] * landing[1] - axis[1] * landing[0], jnp.nan)


def connection(law: Law, left: State, speed: Scalar, right: State, accuracy: Accuracy) -> Scalar:
    """The gap between the orbit out of one saddle and the orbit into the other."""
    whole = field_of(law, left, speed, right)
    rates = lax.map(whole.rates, jnp.stack([left, right]))
    section = _section(whole, rates)

    def half(forward: Flag) -> Scalar:
        # Until Newton's method has converged the ends do not balance, so each has its own field.
        field = field_of(law, jnp.where(forward, left, right), speed, right)._replace(left=left)
        start = _leave(field, select(forward, *rates), forward, accuracy.step)
        return _sideways(field, _shoot(field, start, forward, section, accuracy.step), section)

    halves = lax.map(half, jnp.array([True, False]))
    return halves[0] - halves[1]


def other_saddle(law: Law, left: State, speed: Scalar, right: State, known: State) -> State:
    """The saddle nearest a jump's chord, besides its ends and `known`; NaN if there is none."""
    field = field_of(law, left, speed, right)
    chord, origin = field.chord, field.project(left)
    length = norm(chord)
    taken = jnp.stack([origin, origin + chord, field.project(known)])
    starts = [(along, across) for along in (0.1, 0.5, 0.9) for across in (-0.6, -0.15, 0.15, 0.6)]

    def newton(_: Index, carry: tuple[Point, Scalar, Scalar]) -> tuple[Point, Scalar, Scalar]:
        X, value = field.lift(carry[0])
        rates = field.rates(X)
        step = solve(rates, value)
        determinant = rates[0, 0] * rates[1, 1] - rates[0, 1] * rates[1, 0]
        return carry[0] - step * jnp.minimum(1, 0.3 * length / norm(step)), norm(step), determinant

    def search(start: Array) -> tuple[Scalar, Point]:
        Y = origin + start[0] * chord + start[1] * jnp.stack([-chord[1], chord[0]])
        Y, step, determinant = lax.fori_loop(0, 12, newton, (Y, length, length))
        saddle = (step < 1e-6 * length) & (determinant < 0)
        new = jnp.min(norm(Y - taken)) > 0.02 * length
        return jnp.where(saddle & new, jnp.sum(norm(Y - taken[:2])), jnp.inf), Y

    detours, points = lax.map(search, jnp.array(starts))
    best = field.lift(pick(points, jnp.argmin(detours)))[0]
    return jnp.where(jnp.isfinite(jnp.min(detours)), best, jnp.nan)
