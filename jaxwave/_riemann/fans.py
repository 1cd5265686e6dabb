"""Fans: flow along an eigenvector field from one end to the other, and look at what lies between."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._characteristics.pencil import characteristic, gap, nonlinearity
from .._characteristics.scaling import is_complex
from .._numerics.dense import TINY, dot, norm, pick, select, sign, unit
from .._numerics.march import March, Sample, Stages, march
from .._types import Flag, Index, Scalar, State
from .accuracy import Accuracy, Context, direction_noise
from .chain import Wave

# No step is longer, so that a logarithmic variable falls by a bounded factor in each.
LONGEST_STEP = 1.0


class Course(NamedTuple):
    """How to integrate a fan: away from the end where its speed is the better separated."""

    source: State
    target: State
    family: Index
    backward: Flag
    standoff: Scalar  # the distance from a singular target at which to stop


def course(wave: Wave, left_speeds: Array, right_speeds: Array, accuracy: Accuracy) -> Course:
    gaps = gap(left_speeds, wave.left_family), gap(right_speeds, wave.left_family)
    backward = gaps[1] > gaps[0]
    # At a coincidence the eigenvector has no derivative, and often no value.
    singular = jnp.minimum(*gaps) < accuracy.singular * jnp.maximum(*gaps)
    standoff = lax.stop_gradient(jnp.where(singular, accuracy.standoff * wave.strength, 0.0))
    source, target = select(backward, (wave.right, wave.left), (wave.left, wave.right))
    return Course(source, target, wave.left_family, backward, standoff)


def _goal(course: Course, accuracy: Accuracy, X: State, sample: Sample) -> tuple[Scalar, Flag]:
    """The point of the curve that is nearest the target, as closely as Newton's method can use."""
    offset = course.target - X
    ahead = dot(offset, sample.slope)
    enough = 0.1 * norm(offset - ahead * sample.slope) + 0.3 * jnp.sqrt(accuracy.step)
    return ahead - course.standoff * sign(ahead), jnp.abs(ahead) <= enough + 1.5 * course.standoff


def _landing(course: Course, end: March) -> State:
    ahead = dot(course.target - end.X, end.sample.slope)
    landing = end.X + ahead * end.sample.slope + ahead**2 / 2 * end.curvature
    return jnp.where(end.arrived, landing, jnp.nan)


def flow(
    context: Context, course: Course, source: State, accuracy: Accuracy
) -> tuple[State, tuple[State, Scalar, Flag]]:
    """Where the curve from `source` passes the target; its tangent, its noise, and if steps ran out."""

    def field(X: State, heading: State) -> Sample:
        wave = characteristic(context.law, X, course.family)
        slope = wave.right * sign(dot(wave.right, heading))
        return Sample(slope, direction_noise(wave.speeds, course.family))

    end = march(
        field,
        lambda X, sample, _: _goal(course, accuracy, X, sample),
        source,
        course.target - source,
        tolerance=accuracy.step,
        first_step=LONGEST_STEP / 2,
        longest_step=LONGEST_STEP,
        max_steps=context.max_steps,
    )
    return _landing(course, end), (end.sample.slope, end.noise, end.steps >= context.max_steps)


class _Note(NamedTuple):
    speed: Scalar
    rate: Scalar  # of the speed, from left to right
    gap: Scalar  # negative where speeds are complex
    margin: Scalar


class Mark(NamedTuple):
    """A point of a fan."""

    distance: Scalar
    X: State


class _Record(NamedTuple):
    falls_from: Mark  # at an infinite distance while the speed has not fallen
    falls_to: Mark
    narrowest: Mark
    gap: Scalar
    margin: Scalar


class Survey(NamedTuple):
    """A fan from left to right."""

    miss: Scalar  # by how much the curve misses the far end, beyond what rounding explains
    length: Scalar
    falls: Flag  # whether the speed falls anywhere
    falls_from: Mark
    falls_to: Mark
    narrowest: Mark  # where another speed comes nearest
    gap: Scalar
    margin: Scalar  # the least of the domain's margins


def _mark(stages: Stages, i: Index, toward: Array) -> Mark:
    """Where the rate vanishes between stage `i` and the nearest of the stages flagged `toward`."""
    rate = stages.sample.note.rate
    j = jnp.argmin(jnp.where(toward, jnp.abs(stages.distance - pick(stages.distance, i)), jnp.inf))
    share = jnp.clip(pick(rate, i) / (pick(rate, i) - pick(rate, j) - TINY), 0.0, 1.0)
    share = jnp.where(jnp.any(toward), share, 0.0)
    return Mark(*((1 - share) * pick(x, i) + share * pick(x, j) for x in stages[:2]))


def _observe(record: _Record, stages: Stages, descent: Scalar, orientation: Scalar) -> _Record:
    note, distance = stages.sample.note, stages.distance
    # A kink in the flux drops the speed with no rate to show for it.
    drop = orientation * (note.speed[-1] - note.speed[0]) * sign(distance[-1] - distance[0])
    falling = (note.rate < -descent) | (drop < -descent * (jnp.abs(distance[-1] - distance[0]) + 1e-2))

    def locate() -> tuple[Mark, Mark]:
        first = jnp.argmin(jnp.where(falling, distance, jnp.inf))
        last = jnp.argmax(jnp.where(falling, distance, -jnp.inf))
        start = _mark(stages, first, distance < pick(distance, first))
        stop = _mark(stages, last, distance > pick(distance, last))
        return select(start.distance < record.falls_from.distance, start, record.falls_from), stop

    falls = lax.cond(jnp.any(falling), locate, lambda: record[:2])
    i = jnp.argmin(note.gap)
    narrower = pick(note.gap, i) < record.gap
    narrowest = select(narrower, Mark(pick(distance, i), pick(stages.X, i)), record.narrowest)
    least = jnp.minimum(record.gap, jnp.min(note.gap)), jnp.minimum(record.margin, note.margin[-1])
    return _Record(*falls, narrowest, *least)  # type: ignore[call-arg]


def survey(context: Context, course: Course, fastest: Scalar, accuracy: Accuracy) -> Survey:
    """Integrate a fan afresh, and note where it breaks a rule."""
    law = context.law
    orientation = jnp.where(course.backward, -1.0, 1.0)
    chord = course.target - course.source
    margins = jnp.abs(law.margins(course.source)) + jnp.abs(law.margins(course.target))

    def field(X: State, heading: State) -> Sample:
        wave, rate = nonlinearity(law, X[:-1], course.family)
        turn = sign(dot(wave.right, heading[:-1]))
        width = jnp.where(is_complex(*wave[2:]), -1.0, gap(wave.speeds, course.family))
        margin = jnp.min(law.margins(X[:-1]) / (margins + 1e-4))
        note = _Note(wave.speed, orientation * turn * rate, width, margin)
        # The speed rides along, lightly weighted, so that steps also resolve its ups and downs.
        slope = jnp.append(turn * wave.right, 1e-3 * turn * rate / fastest)
        return Sample(slope, direction_noise(wave.speeds, course.family), note)

    def flat(sample: Sample) -> Sample:
        return sample._replace(slope=sample.slope[:-1])

    source = jnp.append(course.source, 0.0)
    zero, far = jnp.zeros(()), jnp.asarray(jnp.inf)
    longest = jnp.minimum(norm(chord) * (0.51 if law.size > 1 else 0.126), LONGEST_STEP) + 1e-9
    end = march(
        field,
        lambda X, sample, _: _goal(course, accuracy, X[:-1], flat(sample)),
        source,
        jnp.append(unit(chord), 0.0),
        tolerance=accuracy.step,
        first_step=longest,
        longest_step=longest,
        max_steps=context.max_steps,
        observe=lambda record, stages: _observe(record, stages, accuracy.descent * fastest, orientation),
        record=_Record(Mark(far, source), Mark(zero, source), Mark(zero, source), far, far),
        blank_note=_Note(zero, zero, far, far),
    )
    end = end._replace(X=end.X[:-1], sample=flat(end.sample), curvature=end.curvature[:-1])
    length = end.distance + norm(course.target - end.X)

    def from_left(mark: Mark) -> Mark:
        return Mark(jnp.where(course.backward, length - mark.distance, mark.distance), mark.X[:-1])

    record = end.record
    start, stop = from_left(record.falls_from), from_left(record.falls_to)
    return Survey(
        norm(_landing(course, end) - course.target) - 10 * end.noise,
        length,
        jnp.isfinite(record.falls_from.distance),
        *select(course.backward, (stop, start), (start, stop)),
        from_left(record.narrowest),
        record.gap,
        record.margin,
    )
