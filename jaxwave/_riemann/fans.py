"""Fans: flow along an eigenvector field from end to end, and look at what lies between."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._characteristics.noise import direction_noise
from .._characteristics.pencil import Law, characteristic, gap, nonlinearity
from .._characteristics.scaling import is_complex
from .._numerics.dense import TINY, dot, norm, pick, select, sign, unit
from .._numerics.march import March, Sample, Stages, march
from .._types import Flag, Index, Scalar, State
from .accuracy import Accuracy, Context
from .course import LEVEL, Course
from .paths import Knots, Path, close_path, note_step, open_path

# No step is longer, so that a logarithmic variable falls by a bounded factor in each.
LONGEST_STEP = 1.0
# A flow whose steps are shorter has met a singular point, and more of them would not help.
_STALLED = 1e-4
# The share of a fan that is left when it counts as caught in a funnel. Stiffness is its inverse.
_FUNNEL = 0.01


def _funnelled(
    law: Law, course: Course, X: State, slope: State, speed: Scalar, separation: Scalar
) -> Flag:
    """Whether the curve is in a funnel, which leads every curve near it to a singular target.

    Such a curve needs no aim, and is too stiff or too bent to follow to the end. At a vertex of the
    saturation triangle, the gap between two speeds closes faster than they approach the target's.
    At an umbilic point, neighbouring curves close in at least as fast as the distance falls.
    """
    if law.num_speeds == 1:
        return jnp.asarray(False)
    X, slope, course = lax.stop_gradient((X, slope, course))
    lag, offset = jnp.abs(speed - course.target_speed), course.target - X
    narrow = (lag < _FUNNEL * course.width) & (separation < 5 * _FUNNEL * lag)

    def balances() -> Flag:
        # The flux must be about to reach the target's, or the funnel leads somewhere else.
        def excess(X: State) -> State:
            return law.flux(X) - course.target_speed * law.accumulation(X)

        source, here, target = lax.map(excess, jnp.stack([course.source, X, course.target]))
        return jnp.all(jnp.abs(here - target) <= _FUNNEL * jnp.abs(source - target) + TINY)

    def closes_in() -> Flag:
        normal = jnp.stack([-slope[1], slope[0]])
        beside = characteristic(law, X + 1e-3 * norm(offset) * normal, course.family).right
        return dot(beside, normal) * sign(dot(beside, slope)) < -0.8e-3

    singular = course.standoff > 0
    funnelled = lax.cond(singular & narrow, balances, lambda: jnp.asarray(False))
    if law.size > 2:
        return funnelled
    near = norm(offset) < 3 * _FUNNEL * norm(course.target - course.source)
    aimed = dot(slope, unit(offset)) > 0.9
    return lax.cond(singular & near & aimed & ~funnelled, closes_in, lambda: funnelled)


def _ahead(course: Course, X: State, slope: State) -> Scalar:
    """The distance along the tangent to a plane through the target.

    The plane leans toward the chord, or a curve with a sharp bend could meet it at the bend.
    """
    chord = lax.stop_gradient(unit(course.target - course.source))
    normal = slope + chord * jnp.clip(1 + 2 * dot(slope, chord), 0.0, 1.0)
    return dot(course.target - X, normal) / dot(slope, normal)


class _Trail(NamedTuple):
    """What the steps so far have shown."""

    bend: Scalar  # the curvature over the last one
    returned: Flag  # whether any went back


def _trail(before: _Trail, stages: Stages, size: int) -> _Trail:
    turn = norm((stages.sample.slope[-1] - stages.sample.slope[0])[:size])
    length = lax.stop_gradient(stages.distance[-1] - stages.distance[0])
    return _Trail(
        lax.stop_gradient(turn) / (jnp.abs(length) + TINY), before.returned | (length < 0)
    )


def _no_trail() -> _Trail:
    return _Trail(jnp.zeros(()), jnp.asarray(False))


def _goal(
    law: Law, course: Course, accuracy: Accuracy, X: State, slope: State, note: tuple, trail: _Trail
) -> tuple[Scalar, Flag]:
    """The point of the curve that is level with the target, as closely as Newton can use it."""
    speed, separation = note
    ahead = _ahead(course, X, slope)
    aside = norm(course.target - X - ahead * slope)
    enough = 0.1 * aside + 0.3 * jnp.sqrt(accuracy.step)
    # What is left before a singular target is extrapolated, with an error of `bend^2 standoff^3`.
    standoff = jnp.minimum(course.standoff, jnp.cbrt(accuracy.step / (trail.bend**2 + TINY)))
    # The last step is short, since it gives the curvature for the rest.
    stop = standoff * jnp.where(jnp.abs(ahead) > 3 * standoff, 2, 1)
    remaining, level = ahead - stop * sign(ahead), jnp.abs(ahead) <= enough + 1.5 * standoff
    # A curve that winds around its target comes level with it long before it has the same speed.
    distance, chord = norm(course.target - X), norm(course.target - course.source)
    lag = (course.target_speed - speed) * sign(course.rise)
    winds = (aside > accuracy.steering * chord) & (ahead < distance / 2) & (distance < 2 * chord)
    winds &= (lag * chord > LEVEL * course.width * distance) & ~trail.returned
    remaining = jnp.where(winds, lax.stop_gradient(distance / 2), remaining)
    funnelled = _funnelled(law, course, X, slope, speed, separation)
    return jnp.where(funnelled, jnp.inf, remaining), funnelled | (level & ~winds)


def _landing(course: Course, end: March) -> State:
    ahead = _ahead(course, end.X, end.sample.slope)
    landing = end.X + ahead * end.sample.slope + ahead**2 / 2 * end.curvature
    return jnp.where(
        jnp.isinf(end.remaining), course.target, jnp.where(end.arrived, landing, jnp.nan)
    )


def _first_step(course: Course, usual: Scalar | float) -> Scalar:
    return jnp.where(jnp.any(course.head_start != 0), norm(course.head_start), usual)


class Passage(NamedTuple):
    tangent: State
    noise: Scalar
    free: Flag  # whether the curve needs no aim to reach the target
    out_of_steps: Flag


def flow(
    context: Context, course: Course, source: State, accuracy: Accuracy
) -> tuple[State, Passage]:
    """Where the curve from `source` passes the target, and how."""

    def field(X: State, heading: State) -> Sample:
        wave = characteristic(context.law, X, course.family)
        slope = wave.right * sign(dot(wave.right, heading))
        note = lax.stop_gradient((wave.speed, gap(wave.speeds, course.family)))
        return Sample(slope, direction_noise(wave.speeds, course.family, course.drains), note)

    def goal(X: State, sample: Sample, trail: _Trail) -> tuple[Scalar, Flag]:
        return _goal(context.law, course, accuracy, X, sample.slope, sample.note, trail)

    end = march(
        field,
        goal,
        source + course.head_start,
        course.heading,
        tolerance=accuracy.step,
        first_step=_first_step(course, LONGEST_STEP / 2),
        longest_step=LONGEST_STEP,
        max_steps=jnp.minimum(context.max_steps, accuracy.effort),
        observe=lambda trail, stages: _trail(trail, stages, source.size),
        record=_no_trail(),
        blank_note=(jnp.zeros(()), jnp.zeros(())),
    )
    out_of_steps = (end.steps >= context.max_steps) & (end.step > _STALLED)
    # A curve that dies on a singular point next to the target is meant to end there.
    near = norm(course.target - end.X) < 0.1 * norm(course.target - source)
    swallowed = ~end.arrived & near & (end.sample.note[1] < accuracy.singular * course.width)
    free = jnp.isinf(end.remaining) | swallowed
    tangent = end.sample.slope + _ahead(course, end.X, end.sample.slope) * end.curvature
    tangent = jnp.where(free, end.sample.slope, tangent)
    return _landing(course, end), Passage(tangent, end.noise, free, out_of_steps)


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
    foothold: Scalar  # the distance at which the last step forward began
    trail: _Trail
    knots: Knots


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
    path: Path


def _mark(stages: Stages, i: Index, toward: Array) -> Mark:
    """Where the rate vanishes between stage `i` and the nearest of the stages flagged `toward`."""
    rate = stages.sample.note.rate
    j = jnp.argmin(jnp.where(toward, jnp.abs(stages.distance - pick(stages.distance, i)), jnp.inf))
    share = jnp.clip(pick(rate, i) / (pick(rate, i) - pick(rate, j) - TINY), 0.0, 1.0)
    share = jnp.where(jnp.any(toward), share, 0.0)
    return Mark(*((1 - share) * pick(x, i) + share * pick(x, j) for x in stages[:2]))


def _observe(record: _Record, stages: Stages, course: Course, descent: Scalar) -> _Record:
    orientation = jnp.where(course.backward, -1.0, 1.0)
    note, distance = stages.sample.note, stages.distance
    # A kink in the flux drops the speed with no rate to show for it.
    drop = orientation * (note.speed[-1] - note.speed[0]) * sign(distance[-1] - distance[0])
    falling = (note.rate < -descent) | (
        drop < -descent * (jnp.abs(distance[-1] - distance[0]) + 1e-2)
    )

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
    foothold = jnp.where(distance[-1] > distance[0], distance[0], record.foothold)
    foothold = jnp.maximum(foothold, record.foothold)
    ends = (
        x[:: distance.size - 1] for x in (distance, stages.X[:, :-1], stages.sample.slope[:, :-1])
    )
    rest = _trail(record.trail, stages, -1), note_step(record.knots, course, *ends)
    return _Record(*falls, narrowest, *least, foothold, *rest)  # type: ignore[call-arg]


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
        # A fan may end on the boundary, and its last steps may overshoot that end.
        offset = course.target - X[:-1]
        beyond = turn * dot(wave.right, offset) < -0.9 * norm(offset)
        margin = jnp.where(beyond & (norm(offset) < 0.1 * norm(chord)), jnp.inf, margin)
        note = _Note(wave.speed, orientation * turn * rate, width, margin)
        # The speed rides along, lightly weighted, so that steps also resolve its ups and downs.
        slope = jnp.append(turn * wave.right, jnp.clip(1e-3 * turn * rate / fastest, -0.1, 0.1))
        return Sample(slope, direction_noise(wave.speeds, course.family, course.drains), note)

    def goal(X: State, sample: Sample, record: _Record) -> tuple[Scalar, Flag]:
        note = sample.note.speed, sample.note.gap
        return _goal(law, course, accuracy, X[:-1], sample.slope[:-1], note, record.trail)

    source = jnp.append(course.source + course.head_start, 0.0)
    zero, far = jnp.zeros(()), jnp.asarray(jnp.inf)
    longest = jnp.minimum(norm(chord) * 0.51, LONGEST_STEP) + 1e-9
    end = march(
        field,
        goal,
        source,
        jnp.append(unit(course.heading), 0.0),
        tolerance=accuracy.step,
        first_step=_first_step(course, longest),
        longest_step=longest,
        max_steps=jnp.minimum(context.max_steps, accuracy.effort),
        observe=lambda record, stages: _observe(record, stages, course, accuracy.descent * fastest),
        record=_Record(
            Mark(far, source),
            Mark(zero, source),
            Mark(zero, source),
            far,
            far,
            -far,
            _no_trail(),
            open_path(course),
        ),
        blank_note=_Note(zero, zero, far, far),
    )
    sample = end.sample._replace(slope=end.sample.slope[:-1])
    end = end._replace(X=end.X[:-1], sample=sample, curvature=end.curvature[:-1])
    length = end.distance + norm(course.target - end.X)

    def from_left(mark: Mark) -> Mark:
        return Mark(jnp.where(course.backward, length - mark.distance, mark.distance), mark.X[:-1])

    record = end.record
    start, stop = from_left(record.falls_from), from_left(record.falls_to)
    # A step may overshoot, and be taken back in part. To go back further is to have turned a corner
    # the wrong way round, after which every rate has the wrong sign.
    retreat = record.foothold - end.distance
    miss = norm(_landing(course, end) - course.target)
    return Survey(
        jnp.maximum(miss - 10 * end.noise, retreat),
        length,
        jnp.isfinite(record.falls_from.distance),
        *select(course.backward, (stop, start), (start, stop)),
        from_left(record.narrowest),
        record.gap,
        record.margin,
        close_path(record.knots, course, end.distance, end.X, miss),
    )
