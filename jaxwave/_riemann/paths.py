"""The path of a fan: a few points of it, and the integral curve from each to the next.

The certificate judges this path and `evaluate` reads from it, so the two cannot part ways at an
umbilic point or a vertex, where many curves of one family meet.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._characteristics.kinks import Station
from .._characteristics.noise import speed_noise
from .._characteristics.pencil import Law, characteristic, gap, nonlinearity
from .._characteristics.pencil import speeds as speeds_at
from .._numerics.dense import EPSILON, TINY, dot, largest, norm, pick, put, select
from .._numerics.implicit import frozen, moving_with, with_derivatives_of
from .._numerics.roots import root_between
from .._types import Flag, Index, Scalar, State
from .course import Course
from .legs import along_chord, into_funnel

KNOTS = 16
# Between two knots a fan turns by about this angle at most, so that it always runs along the chord.
_TURN = 0.4
# And takes at most this many steps.
_STEPS = 30
# Within this share of a fan from a singular end, rounding hides the eigenvector: it is straight.
_STRAIGHT = 1e-6
# A point of a thinning gas has not converged if its speed is off by more of the fastest than this.
_LAG = 1e-5
# A fan ends in a funnel if its speed has yet to change by this many times the gap to the next one.
# Funnels are those of flows with a few phases, and larger laws are spared the compiling.
_STIFF, _LARGEST_STIFF = 8.0, 4
# Its tip is where the speed has come this near the last one, relative to the fan.
# If rounding does not allow that, it is tried so much further out each time, up to the last figure.
_TIP, _COARSER, _BLUNTEST = 1e-11, 30.0, 1e-5
# A singular end that a curve does not come this near, as a share of its last leg, has a funnel too.
_NEAR = 3e-3
# The lag of the speed behind the last is this power of a stiff leg's parameter.
_POWER = 4
_SHOWING = 1e-4


class Path(NamedTuple):
    """In the order in which the fan is integrated. A wave that is no fan has no knots."""

    knots: Float[Array, "knots n"]
    count: Index  # type: ignore[assignment]
    speeds: Float[Array, " knots"]
    family: Index
    backward: Flag  # whether that is from right to left
    launched: Flag  # whether it leaves its source in a straight line, up to the next knot
    singular: Flag  # whether it ends on a coincidence or a kink
    drains: Flag
    funnels: Flag  # whether its last leg but one is stiff, and ends on the tip of a funnel
    miss: Scalar  # by which the integration that gave it passed the far end


def no_path(X: State) -> Path:
    no, zero, knots = jnp.asarray(False), jnp.asarray(0), jnp.broadcast_to(X, (KNOTS, X.size))
    return Path(knots, zero, jnp.zeros(KNOTS), zero, no, no, no, no, no, jnp.zeros(()))


class Knots(NamedTuple):
    """A path while it is being recorded."""

    points: Float[Array, "knots n"]
    count: Index  # type: ignore[assignment]
    distance: Scalar  # of the last of them
    since: Scalar  # how far toward the next one the steps have come
    launched: Flag


def open_path(course: Course) -> Knots:
    launched = jnp.any(course.head_start != 0)
    points = put(no_path(course.source).knots, 1, course.source + course.head_start)
    return Knots(points, 1 + launched, jnp.zeros(()), jnp.zeros(()), launched)


def note_step(knots: Knots, course: Course, distance: Array, X: Array, slope: Array) -> Knots:
    """Each array holds the two ends of one step. Its start becomes a knot if its end is too far."""
    chord, forward = norm(course.target - course.source), distance[1] > distance[0]
    launching = forward & (norm(X[1] - course.source) < _STRAIGHT * chord)
    extent = norm(slope[1] - slope[0]) / _TURN + (distance[1] - distance[0]) / (2 * chord)
    extent = jnp.maximum(extent, 1 / _STEPS)
    due = forward & ~launching & (knots.since + extent > 1) & (distance[0] > knots.distance)
    due &= (knots.count < KNOTS - 3) & (dot(course.target - X[0], slope[0]) > 1e-5 * chord)
    slot, point = select(launching, (jnp.asarray(1), X[1]), (knots.count, X[0]))
    return Knots(
        put(knots.points, slot, point),
        jnp.where(launching, 2, knots.count + due),
        jnp.where(launching, distance[1], jnp.where(due, distance[0], knots.distance)),
        jnp.where(launching, 0.0, jnp.where(due, 0.0, knots.since) + extent * forward),
        knots.launched | launching,
    )


def close_path(knots: Knots, course: Course, distance: Scalar, end: State, miss: Scalar) -> Path:
    """The integration stopped at `end`. Short of a singular target, the rest is a stretch apart."""
    singular = course.standoff > 0
    short = norm(course.target - end) > 10 * _STRAIGHT * norm(course.target - course.source)
    # With no room for more knots, a fan that took ever more steps is left with one stiff leg.
    stiff = (knots.since > 1.5) & (knots.count >= KNOTS - 3)
    count = knots.count + (singular & short & (distance > knots.distance) & ~stiff)
    points = put(put(knots.points, knots.count, end), count, course.target)
    rest = course.backward, knots.launched, singular, course.drains, stiff, miss
    return Path(points, count + 1, jnp.zeros(KNOTS), course.family, *rest)


def _chord(path: Path, k: Index) -> State:
    return pick(path.knots, k + 1) - pick(path.knots, k)


def _has_funnels(law: Law) -> bool:
    return law.num_speeds > 1 and law.size <= _LARGEST_STIFF


def _lags(path: Path) -> Array:
    """Of the speed at each knot behind that of the target."""
    return jnp.abs(path.speeds - pick(path.speeds, path.count - 1))


def _in_funnel(law: Law, path: Path, start: State, lags: tuple[Scalar, Scalar]) -> State:
    """From a point with the first lag to that with the second."""
    limit, fall = pick(path.speeds, path.count - 1), jnp.log(lags[0] / lags[1])
    found = lambda: into_funnel(law, path.family, start, limit, fall)  # noqa: E731
    return lax.cond(fall > 1e-11, found, lambda: start)


def _is_stiff(path: Path, k: Index) -> Flag:
    return path.funnels & (k == path.count - 3)


def _past_tip(path: Path, k: Index) -> Flag:
    return path.funnels & (k == path.count - 2)


def complete(law: Law, path: Path, edge: Scalar) -> Path:
    """Add the speeds, and the tip of a funnel as a knot. `edge` is the table's speed at the target.

    Where a phase cannot move, a fan reaches its last speed short of the state that it is said to
    end on, and goes on to that at the one speed.
    """

    def look(k: Index, found: tuple[Array, Array]) -> tuple[Array, Array]:
        wave = characteristic(law, pick(path.knots, k), path.family)
        return put(found[0], k, wave.speed), put(found[1], k, gap(wave.speeds, path.family))

    speeds, gaps = lax.fori_loop(0, path.count, look, (path.speeds, path.speeds))
    last, limit = path.count - 2, pick(speeds, path.count - 1)
    start, target = pick(path.knots, last), pick(path.knots, last + 1)
    lag = jnp.abs(pick(speeds, last) - limit)
    width = jnp.maximum(jnp.abs(speeds[0] - limit), lag) + jnp.abs(limit) + TINY
    stiff = path.funnels | (path.singular & (lag > _STIFF * pick(gaps, last)))
    path = path._replace(speeds=speeds, funnels=jnp.asarray(False))
    if not _has_funnels(law):
        return path

    def strays() -> Flag:
        near = between(law, path, last, Station(jnp.zeros(()), start), 1 - jnp.asarray(_NEAR))
        return ~(norm(near - target) < 3 * _NEAR * norm(target - start))

    # At a boundary the other speeds are powers of the clearance, and no nearer tip has a meaning.
    tip = jnp.minimum(jnp.maximum(_TIP * width, 3 * jnp.abs(limit - edge)), lag)
    possible = (last >= path.launched) & (lag > _TIP * width) & ~path.drains
    stiff = lax.cond(possible & path.singular & ~stiff, strays, lambda: possible & stiff)

    bluntest = jnp.minimum(jnp.maximum(tip, _BLUNTEST * width), 0.99 * _COARSER * lag)

    def reach(carry: tuple[State, Scalar]) -> tuple[State, Scalar]:
        wanted = jnp.minimum(carry[1], lag)
        X = _in_funnel(law, path, start, (lag, wanted))
        # A variable that fades as a high power runs out of digits before the speed has arrived.
        found = jnp.abs(speeds_at(law, X).real[path.family] - limit)
        return jnp.where(jnp.abs(found - wanted) < 0.01 * wanted, X, jnp.nan), _COARSER * wanted

    def lost(carry: tuple[State, Scalar]) -> Flag:
        return jnp.any(jnp.isnan(carry[0])) & (carry[1] <= bluntest)

    def with_tip() -> Path:
        X, coarser = lax.while_loop(lost, reach, (jnp.full(law.size, jnp.nan), tip))
        speed = limit + coarser / _COARSER * jnp.sign(speeds[0] - limit)
        return path._replace(
            knots=put(put(path.knots, last + 1, X), last + 2, target),
            speeds=put(put(speeds, last + 1, speed), last + 2, limit),
            count=path.count + 1,
            funnels=stiff,
        )

    return lax.cond(stiff, with_tip, lambda: path)


@eqx.filter_jit
def between(law: Law, path: Path, k: Index, known: Station, t: Scalar) -> State:
    """The point at the share `t` of the way from knot `k` to the next, from one before it."""
    start, chord = pick(path.knots, k), _chord(path, k)

    def by_chord() -> State:
        # Beyond the share `reach` the path is straight.
        rest = _STRAIGHT * norm(pick(path.knots, path.count - 1) - path.knots[0]) / norm(chord)
        reach = jnp.maximum(1 - rest * (path.singular & (k == path.count - 2)), 0.0)
        straight = (path.launched & (k == 0)) | _past_tip(path, k) | (norm(chord) < 1e-9)
        reach = jnp.where(straight, 0.0, reach)
        share = jnp.minimum(t, reach) - jnp.minimum(known.t, reach)
        X = along_chord(law, path.family, known.X, chord, share)
        passed = jnp.maximum(known.t, reach)
        share = jnp.maximum(t - passed, 0.0) / jnp.maximum(1 - passed, TINY)
        return X + lax.stop_gradient(share * (start + chord - X))

    def by_speed() -> State:
        first, second = (pick(_lags(path), j) ** (1 / _POWER) for j in (k, k + 1))
        before, lag = ((first + share * (second - first)) ** _POWER for share in (known.t, t))
        # Deep in a funnel a point does not show its own tangent, and cannot be started from.
        shows = gap(speeds_at(frozen(law), frozen(known.X)).real, path.family) > _SHOWING * before
        X, before = select(shows | (known.t == 0), (known.X, before), (start, first**_POWER))
        return _in_funnel(law, path, X, (before, lag))

    return lax.cond(_is_stiff(path, k), by_speed, by_chord) if _has_funnels(law) else by_chord()


class Place(NamedTuple):
    """A point of a path: at the share `t` of the way from knot `k` to the next."""

    k: Index
    t: Scalar
    X: State


def _slide(law: Law, path: Path, X: State, xi: Scalar) -> State:
    """Where little is left of a gas, each integration has its own noise, and so its own speed."""

    def newton(_: Index, carry: tuple[State, Scalar]) -> tuple[State, Scalar]:
        wave, rate = nonlinearity(law, carry[0], path.family)
        step = (xi - wave.speed) / rate
        return carry[0] + step * wave.right, jnp.abs(xi - wave.speed)

    X, lag = lax.fori_loop(0, 3, newton, (X, jnp.zeros(())))
    return jnp.where(lag < _LAG * largest(path.speeds), X, jnp.nan)


def _locate(law: Law, path: Path, xi: Scalar) -> Place:
    sense, speeds = jnp.where(path.backward, -1.0, 1.0), path.speeds
    inner = (np.arange(KNOTS) > 0) & (np.arange(KNOTS) < path.count - 1)
    k = jnp.sum(inner & (sense * speeds <= sense * xi))
    start, chord = Station(jnp.zeros(()), pick(path.knots, k)), _chord(path, k)

    def lead(t: Scalar) -> tuple[Scalar, Scalar]:
        wave, rate = nonlinearity(law, between(law, path, k, start, t), path.family)
        excess = sense * (wave.speed - xi)
        noise = largest(wave.speeds) * (EPSILON + speed_noise(wave.speeds, path.family) / 8)
        slope = sense * rate * dot(chord, chord) / dot(wave.right, chord)
        return jnp.where(jnp.abs(excess) <= noise, 0.0, excess), slope

    share = (xi - pick(speeds, k)) / (pick(speeds, k + 1) - pick(speeds, k))
    guess = jnp.where((share > 0) & (share < 1), share, 0.5)
    # The parameter of a stiff leg gives its speed.
    lags = _lags(path) ** (1 / _POWER)
    lag = jnp.abs(xi - pick(speeds, path.count - 1)) ** (1 / _POWER)
    given = (lag - pick(lags, k)) / (pick(lags, k + 1) - pick(lags, k))
    t = lax.cond(
        _is_stiff(path, k),
        lambda: jnp.clip(given, 0.0, 1.0),
        lambda: root_between(lead, 0.0, 1.0, guess, 1e-13 / norm(chord)),
    )
    X = jnp.where(jnp.isnan(t), jnp.nan, between(law, path, k, start, t))
    return Place(k, t, lax.cond(path.drains, lambda: _slide(law, path, X, xi), lambda: X))


def _moving(X: State, law: Law, path: Path, source: State, place: Place, xi: Scalar) -> State:
    """The same state, as an expression in the fan's source, the parameters and the speed."""

    def carry_on(k: Index, Y: State) -> State:
        start = Station(jnp.zeros(()), moving_with(pick(path.knots, k), Y))
        return between(law, path, k, start, jnp.where(k == place.k, place.t, 1.0))

    X = moving_with(X, lax.fori_loop(0, place.k + 1, carry_on, source))
    lag = moving_with(jnp.zeros(()), xi - characteristic(law, X, path.family).speed)

    # One classical Runge-Kutta step of no length has the right derivatives up to the fourth.
    def stage(i: Index, carry: tuple[State, State]) -> tuple[State, State]:
        step, total = carry
        wave, rate = nonlinearity(law, X + pick(jnp.array([0, 0.5, 0.5, 1]), i) * step, path.family)
        step = lag * wave.right / rate
        return step, total + step * pick(jnp.array([1, 2, 2, 1]) / 6, i)

    return X + lax.fori_loop(0, 4, stage, (jnp.zeros_like(X), jnp.zeros_like(X)))[1]


def find_in_fan(law: Law, path: Path, xi: Scalar, inside: Flag) -> Place:
    """Its state is NaN if the speed is not found."""
    nowhere = Place(jnp.asarray(0), jnp.zeros(()), path.knots[0])
    return lax.cond(inside, lambda: _locate(law, path, xi), lambda: nowhere)


def state_in_fan(
    law: Law, path: Path, place: Place, source: State, xi: Scalar, inside: Flag
) -> State:
    """The state that was found, in the user's variables and with its derivatives."""
    operands = law, path, source, place, xi
    moving = lambda: with_derivatives_of(_moving, place.X, *operands)  # noqa: E731
    return law.state(lax.cond(inside, moving, lambda: place.X))
