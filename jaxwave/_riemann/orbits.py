"""Travelling waves of `G_t + F_x = (D G_x)_x`, found by shooting, for two finite speeds.

A profile solves `D dG/dz = [F] - speed [G]`, with jumps taken from the left state. Orbits are
followed by arclength in the plane of the variables that are not algebraic.
"""

from typing import NamedTuple

import jax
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
    largest,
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
from .accuracy import Accuracy, Context
from .chain import Wave

Point = Float[Array, " m"]

# Stiffer orbits than this many steps can follow lie on a slow manifold, where Liu's test decides.
_MAX_STEPS = 600
# An orbit this many chords from both ends is not coming back.
_ESCAPED = 4.0
# The farthest from a sonic end, in chords, that an orbit starts or is taken to have arrived.
_NEAR = 0.03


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
        at, system = self._pencil(X), self.law.system
        if system.accumulation is None and system.viscosity is None:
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
        system = self.law.system
        plain = system.accumulation is None and system.viscosity is not None
        return lax.stop_gradient(solve(at.B, at.A) if plain else deflate(self.law, at)[0])


def field_of(law: Law, left: State, speed: Scalar, right: State) -> Field:
    return Field(law, left, right, speed, law.flux(left) - speed * law.accumulation(left))


class _Shot(NamedTuple):
    start: Point
    push: Scalar  # an outward rate, added to the field so that an end just past sonic lets go
    forward: Flag  # in the profile's own variable
    to_middle: Flag  # stop half-way along the chord, or else in the basin of the far end


def _leave(
    field: Field, rates: Array, forward: Flag, side: Scalar, tolerance: Scalar
) -> tuple[Point, Scalar]:
    """A point on the orbit that leaves a saddle: the left end forward, or the right one backward."""
    sense = jnp.where(forward, 1.0, -1.0)
    pair = eigen.eigenpair(sense * rates, 1)
    direction = pair.vector * side * sign(sense * dot(pair.vector, field.chord))
    # The error of a straight start is quadratic in its length, and then decays with the ratio of
    # the two rates. So a sonic end, which an orbit leaves only like 1/z, allows a long start.
    contraction = jnp.abs(pair.spectrum.real[0])
    ratio = contraction / (jnp.abs(pair.spectrum.real[1]) + 0.1 * contraction + TINY)
    reach = lax.stop_gradient(jnp.minimum(tolerance ** (1 / (2 + ratio)), _NEAR))
    end = field.project(jnp.where(forward, field.left, field.right))
    return end + reach * norm(field.chord) * direction, jnp.maximum(-pair.value, 0.0)


def _shoot(field: Field, shot: _Shot, basin: Scalar, tolerance: Scalar) -> March:
    """The orbit's end; its note is how fast the field still moves there, per unit of distance."""
    sense = jnp.where(shot.forward, 1.0, -1.0)
    length = norm(field.chord)
    axis = sense * field.chord / length
    target = field.project(jnp.where(shot.forward, field.right, field.left))
    origin = field.project(jnp.where(shot.forward, field.left, field.right))
    middle = field.project(field.left + field.right) / 2

    def slope(Y: Point, _: Point) -> Sample:
        velocity = sense * field.velocity(Y) + shot.push * (Y - origin)
        size = norm(velocity)
        noise = jnp.minimum(8 * EPSILON * jnp.abs(field.speed) / size, 1e-6)
        return Sample(velocity / size, noise, size)

    def goal(Y: Point, sample: Sample, _: None) -> tuple[Scalar, Flag]:
        to_plane = dot(middle - Y, axis) / jnp.maximum(dot(sample.slope, axis), 0.05)
        distance = norm(target - Y)
        # Toward a sonic end the orbit crawls, so take it as arrived once it heads straight there.
        crawling = (dot(sample.slope, target - Y) > 0.98 * distance) & (
            sample.note < basin * distance
        )
        captured = (distance < 1e-3 * length) | (crawling & (distance < _NEAR * length))
        arrived = jnp.where(
            shot.to_middle, jnp.abs(to_plane) < 0.1 * jnp.sqrt(tolerance) * length, captured
        )
        remaining = jnp.where(shot.to_middle, to_plane, 0.8 * distance)
        return jnp.where(distance > _ESCAPED * length, jnp.nan, remaining), arrived

    return march(
        slope,
        goal,
        shot.start,
        axis,
        tolerance=lax.stop_gradient(tolerance * length),
        first_step=norm(shot.start - origin) / 2,
        longest_step=lax.stop_gradient(length / 3),
        max_steps=_MAX_STEPS,
        blank_note=jnp.zeros(()),
    )


def _sideways(field: Field, end: March) -> Scalar:
    """How far to the side of the chord an orbit is when it is half-way."""
    landing = end.X + end.remaining * end.sample.slope - field.project(field.left)
    axis = unit(field.chord)
    return jnp.where(end.arrived, axis[0] * landing[1] - axis[1] * landing[0], jnp.nan)


def connection(law: Law, left: State, speed: Scalar, right: State, accuracy: Accuracy) -> Scalar:
    """The gap between the orbit out of one saddle and the orbit into the other."""

    def half(forward: Flag) -> Scalar:
        # Until Newton's method has converged the two ends do not balance, so each has its own field.
        end = jnp.where(forward, left, right)
        field = field_of(law, end, speed, right)._replace(left=left)
        rates = field.rates(end)
        shot = _Shot(
            *_leave(field, rates, forward, jnp.ones(()), accuracy.step), forward, jnp.asarray(True)
        )
        return _sideways(field, _shoot(field, shot, jnp.zeros(()), accuracy.step))

    halves = lax.map(half, jnp.array([True, False]))
    return halves[0] - halves[1]


class Profile(NamedTuple):
    exists: Flag
    decided: Flag


def profile(context: Context, wave: Wave, accuracy: Accuracy) -> Profile:
    """Whether a jump has a travelling wave.

    A Lax shock has one if either orbit of its saddle enters the basin of its node; a transitional
    one if the orbits of its saddles meet; an overcompressive one if its middle flows to both ends.
    """
    field = field_of(context.law, wave.left, wave.speed, wave.right)
    transitional = wave.left_family > wave.right_family
    overcompressive = wave.left_family < wave.right_family
    lax_shock = ~transitional & ~overcompressive
    ends = jnp.stack([field.project(wave.left), field.project(wave.right)])
    rates = lax.map(field.rates, jnp.stack([wave.left, wave.right]))
    tolerance = jnp.where(transitional, accuracy.step, jnp.maximum(accuracy.step, 2e-8))

    def attempt(carry: tuple[Index, tuple, Array, Array]) -> tuple[Index, tuple, Array, Array]:
        turn, first, arrived, sideways = carry
        forward = jnp.where(lax_shock, wave.left_family == 1, turn == 0)
        side = jnp.where(lax_shock & (turn == 1), -1.0, 1.0)
        start = _leave(field, jnp.where(forward, *rates), forward, side, tolerance)[0]
        start = jnp.where(overcompressive, jnp.mean(ends, axis=0), start)
        basin = 0.3 * largest(eigen.spectrum(jnp.where(forward, *rates[::-1])).real)
        end = _shoot(field, _Shot(start, jnp.zeros(()), forward, transitional), basin, tolerance)
        here = np.arange(2) == turn
        sideways = jnp.where(here, _sideways(field, end), sideways)
        summary = end.steps, end.step
        return turn + 1, select(turn == 0, summary, first), arrived | (here & end.arrived), sideways

    def undecided(carry: tuple[Index, tuple, Array, Array]) -> Flag:
        return (carry[0] < 2) & ~(lax_shock & carry[2][0])

    start = (jnp.asarray(0), (jnp.asarray(0), jnp.zeros(())), jnp.zeros(2, bool), jnp.zeros(2))
    _, (steps, step), arrived, sideways = lax.while_loop(undecided, attempt, start)
    meet = jnp.abs(sideways[0] - sideways[1]) < accuracy.balance
    exists = jnp.where(lax_shock, jnp.any(arrived), jnp.all(arrived) & (meet | overcompressive))
    # An orbit that another node has caught also takes many steps, but tiny ones.
    stiff = (steps >= _MAX_STEPS) & (step > 100 * tolerance * norm(field.chord))
    return Profile(exists, exists | ~stiff | ~lax_shock)


def other_saddle(law: Law, left: State, speed: Scalar, right: State, known: State) -> State:
    """A saddle of a jump's field besides its ends and `known`: the one nearest the chord, or NaN."""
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
