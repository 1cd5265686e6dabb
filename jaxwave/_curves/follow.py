"""The path follower: adaptive steps along any curve, up to the first event, which it locates.

An event is located by taking the last step again with other lengths, so the point is as accurate
as any other. The search stays inside a bracket, and of several events it finds the earliest.
"""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._numerics import dense
from .._types import Flag, Index, Scalar, State
from .curve import CurveEvent
from .setting import Label, Record, Row, Setting

_SAFETY = 0.9
_GROWTH = 5.0
# A step this short no longer moves a state of order one.
_SHORTEST = 1e-14
# Bisection needs about 45 trials; the secant method is given the first few.
_MOST_TRIALS = 60
_SECANT_TRIALS = 12
# The accuracy, as a distance along the curve, to which each event is located.
_PRECISION = {
    CurveEvent.boundary: 2e-13,
    CurveEvent.bounds: 2e-13,
    CurveEvent.bifurcation: 1e-8,  # the equations are singular there
}
_USUAL_PRECISION = 1e-11
# A curve that stalls this near a wall has reached it.
AT_WALL = 1e-6
# A closed curve is cut this far before its first point, which may be singular.
_CLOSING = 1e-4


class Trial(NamedTuple):
    point: Any
    allowed: Scalar  # the longest good step over the step taken; below 1, the trial is rejected
    event: Index  # an event that ends the path at this point, or if rejected, the reason


class Path(Protocol):
    """A kind of curve. Its points are any pytree."""

    events: tuple[CurveEvent, ...]

    def advance(self, origin: Any, step: Scalar, tries: Index) -> Trial:
        """The point a step on, after `tries` rejected attempts."""

    def watch(self, origin: Any, point: Any) -> Array:
        """A function for each of `events`, which turns negative where it happens."""

    def longest(self, point: Any) -> Scalar:
        """A bound on the next step."""

    def row(self, point: Any) -> Row: ...


class Ending(NamedTuple):
    point: Any
    event: Index
    margin: Index
    start: Index  # the index of the segment's first point

    def label(self, kind: Any, family: Any, branch: Any, record: Record) -> Label:
        return Label(kind, family, branch, self.start, record.num_points, self.event, self.margin)


class _Bracket(NamedTuple):
    """Steps that fall short of and beyond an event, with the event functions there."""

    low: Scalar
    high: Scalar
    at_low: Array
    at_high: Array
    last: Scalar
    at_last: Array
    trials: Index  # 0 while no event is bracketed
    flat: Flag  # the function is about zero beyond the event, so only bisection can find it


class _March(NamedTuple):
    origin: Any
    step: Scalar
    ideal: Scalar  # the longest good step at the last point
    tries: Index
    bracket: _Bracket
    event: Index
    which: Index
    record: Record


def _rounded(step: Scalar) -> Scalar:
    """A step from a fixed ladder, whose rungs are no round numbers that an event could sit on.

    Nearby problems then take the same steps, so a point's derivative is that of the output.
    """
    return 0.9371 * lax.reduce_precision(lax.stop_gradient(step) / 0.9371, 11, 4)


def _narrow(old: _Bracket, step: Scalar, values: Array, precision: Array) -> tuple:
    """The bracket after a trial, its earliest event, the next step, and whether that is found."""
    beyond = jnp.any(values < 0)
    low, at_low = dense.select(beyond, (old.low, old.at_low), (step, values))
    high, at_high = dense.select(beyond, (step, values), (old.high, old.at_high))
    which = jnp.argmin(jnp.where(at_high < 0, at_low / (at_low - at_high), jnp.inf))
    value, tolerance = dense.pick(values, which), dense.pick(precision, which)
    change = -value * (step - old.last) / (value - dense.pick(old.at_last, which))
    close = jnp.abs(change) <= tolerance
    flat = old.flat | (close & (old.trials == 0))
    secant = (step + change > low) & (step + change < high) & (old.trials < _SECANT_TRIALS)
    following = jnp.where(secant & ~flat, step + change, (low + high) / 2)
    found = (close & ~flat) | (high - low <= tolerance) | (old.trials >= _MOST_TRIALS)
    bracket = _Bracket(low, high, at_low, at_high, step, values, old.trials + 1, flat)
    return bracket, which, following, found


def _closing(home: State, origin: Row, X: State) -> Scalar:
    """An event function that is armed only when `home` lies straight ahead."""
    ahead = dense.dot(origin.tangent, home - origin.X)
    armed = (ahead > 2 * _CLOSING) & (ahead > 0.97 * dense.norm(home - origin.X))
    armed &= dense.norm(X - origin.X) > 0.5 * ahead
    return jnp.where(armed, dense.dot(origin.tangent, home - X) - _CLOSING, 1.0)


def follow(
    setting: Setting, path: Path, first: Any, step: Scalar, home: State, record: Record, go: Flag
) -> tuple[Record, Ending]:
    """Record one segment from the point `first`, if `go`. Its branch began at `home`."""
    events = [*setting.wall_events, CurveEvent.closed, *path.events]
    codes = jnp.asarray(np.array(events, int))
    precision = jnp.asarray([_PRECISION.get(event, _USUAL_PRECISION) for event in events])

    on_wall = setting.on_wall(path.row(first).X)

    def watch(origin: Any, point: Any) -> Array:
        before, X = path.row(origin), path.row(point).X
        parts = [setting.walls(on_wall, before.X, X), _closing(home, before, X)[None]]
        return jnp.concatenate([*parts, path.watch(origin, point)])

    def unbracketed(origin: Any) -> _Bracket:
        values, zero = jnp.maximum(watch(origin, origin), dense.TINY), jnp.zeros(())
        return _Bracket(zero, zero, values, values, zero, values, jnp.zeros((), int), zero > 0)

    def attempt(s: _March) -> _March:
        trial = path.advance(s.origin, s.step, s.tries)
        values = watch(s.origin, trial.point)
        good = (trial.allowed >= 1) & ~jnp.any(jnp.isnan(values))
        locating = good & ((s.bracket.trials > 0) | jnp.any(values < 0))
        bracket, which, following, found = lax.cond(
            locating,
            lambda: _narrow(
                dense.select(s.bracket.trials > 0, s.bracket, unbracketed(s.origin)),
                *(s.step, values, precision),
            ),
            lambda: (s.bracket._replace(trials=0 * s.tries), s.which, s.step, good),
        )
        event = jnp.where(locating, dense.pick(codes, which), trial.event)
        missed = dense.norm(path.row(trial.point).X - home) > 1.5 * _CLOSING
        event = jnp.where(~found | ((event == CurveEvent.closed) & missed), 0, event)
        # A curve that leaves at once the wall on which it starts is that one point.
        leaves = jnp.any(on_wall & (np.arange(on_wall.size) == which)) & (s.step < AT_WALL)
        kept = found & ~(locating & leaves & (s.record.num_points == record.num_points + 1))
        origin = dense.select(kept, trial.point, s.origin)

        allowed = jnp.where(good | (trial.allowed < 1), trial.allowed, 0.0)
        ideal = s.step * jnp.minimum(allowed, _GROWTH / _SAFETY)
        # Where good steps are shrinking, expect them to go on shrinking (Gustafsson).
        trend = jnp.where(good, jnp.clip(ideal / s.ideal, 0.6, 1.0), 1.0)
        factor = jnp.clip(_SAFETY * allowed * trend, 0.2, jnp.where(s.tries > 0, 1.0, _GROWTH))
        step = _rounded(jnp.minimum(s.step * factor, path.longest(origin)))
        stuck = ~locating & (event == 0) & ~(step > _SHORTEST)
        event = jnp.where(stuck, jnp.where(trial.event > 0, trial.event, CurveEvent.stalled), event)
        written = s.record.add_point(_stored(path.row(origin), event, home), kept)
        return _March(
            origin=origin,
            step=jnp.where(locating & ~found, following, step),
            ideal=jnp.where(found, ideal, s.ideal),
            tries=jnp.where(found, 0, s.tries + ~good),
            bracket=bracket._replace(trials=jnp.where(found, 0, bracket.trials)),
            event=jnp.where(written.out_of_points, CurveEvent.buffer_full, event),
            which=which,
            record=written,
        )

    zero = jnp.zeros((), int)
    step = _rounded(jnp.minimum(step, path.longest(first)))
    begun = record.add_point(path.row(first), go)
    end = lax.while_loop(
        lambda s: go & (s.event == 0),
        attempt,
        _March(first, step, step, zero, unbracketed(first), zero, zero, begun),
    )
    event, margin = _at_wall(setting, path.row(end.origin), end.event, on_wall)
    return end.record, Ending(end.origin, event, margin, record.num_points)


def _stored(row: Row, event: Index, home: State) -> Row:
    """The row, or at the end of a closed branch, its first point again."""
    speed = row.speed + row.rate * dense.dot(row.tangent, home - row.X)
    return dense.select(event == CurveEvent.closed, row._replace(X=home, speed=speed), row)


def _at_wall(setting: Setting, last: Row, event: Index, on_wall: Array) -> tuple[Index, Index]:
    """The event and its margin. Many a flux is undefined beyond the boundary, so steps stall."""
    count = setting.margin_sizes.size
    # A margin along which the curve has been running is not the one that it has reached.
    outward = setting.leaves(last.X, last.tangent)[:count]
    clearance = setting.clearance(last.X)[:count] + (on_wall[:count] & ~outward) * AT_WALL / 2
    arrived = (event == CurveEvent.stalled) & (jnp.min(clearance) <= AT_WALL / 4)
    # A power of a margin is often continued beyond it in a way that makes it an inflection.
    arrived |= (event == CurveEvent.inflection) & jnp.any(outward)
    event = jnp.where(arrived, CurveEvent.boundary, event)
    return event, jnp.where(event == CurveEvent.boundary, jnp.argmin(clearance), -1)
