"""Curves of jumps, by pseudo-arclength continuation: Hugoniot branches and composites.

Both solve `F(X) - F(base) = speed (G(X) - G(base))` for `z = (X, p)`. On a Hugoniot branch the
base is fixed and `p` is the speed. On a composite `p` is the position of the base along a fan, and
the speed is the characteristic speed there. The paper's singular cases are singular only for a
fixed parameter: in arclength a fold is an ordinary point, and a bifurcation is a sign change.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._characteristics.field import invariant
from .._characteristics.pencil import characteristic, pencil
from .._numerics import dense
from .._types import Flag, Index, Scalar, State
from .curve import CurveEvent
from .departure import Departure
from .follow import Trial
from .integral import speed_resolution
from .setting import Record, Row, Setting

Extended = Float[Array, " n+1"]

LONGEST = 0.06
# The angle in radians between a chord and the tangents at its ends.
_TURN = 0.08
# A shorter step may turn by any angle: the branch has a corner, at a kink of the flux.
_CORNER = 1e-7
# Newton's update is applied once more after this, which leaves its square.
_CONVERGED = 1e-9
# Where a composite is a double contact all along, the root is double and Newton only halves.
_MOST_ITERATIONS = 40
# Below this the orientation of the tangent is noise: the whole branch is singular.
_SINGULAR = 1e-6
# A contact's speed changes by less than this over a unit distance.
LEVEL = 1e-7
# On a shorter step of a fan, a cubic is more exact than an eigenvalue beside a coincidence.
_SHORT_STEP = 1.5e-3
# How far the base moves back for each step of the jump forward: 1/2 at a simple inflection, 1 at
# one on the coincidence locus, 0 where a fan meets that locus head-on. They are tried in turn.
_RETREATS = (0.5, 1.0, 0.05)


class Fan(NamedTuple):
    """A recorded fan, as far as `length`."""

    first: Index
    last: Index
    family: Index
    length: Scalar

    def at(self, setting: Setting, record: Record, position: Scalar) -> tuple[State, Scalar]:
        """The state by quintic interpolation, and its speed. Past the ends, both go straight on."""
        size = setting.start.size

        def halve(ends: tuple[Index, Index]) -> tuple[Index, Index]:
            middle = (ends[0] + ends[1]) >> 1
            before = record.row(middle, size).position <= position
            return dense.select(before, (middle, ends[1]), (ends[0], middle))

        ends = lax.while_loop(lambda e: e[1] - e[0] > 1, halve, (self.first, self.last))
        a, b = (record.row(index, size) for index in ends)
        h = b.position - a.position + dense.TINY
        inside = jnp.where(position < a.position, a.position, position)
        inside = jnp.where(position > b.position, b.position, inside)
        t, beyond = (inside - a.position) / h, position - inside
        edge = dense.select(beyond < 0, a, b)

        def half(row: Row, t: Scalar, h: Scalar) -> State:
            weights = t * h * row.tangent * (1 + 3 * t) + (t * h) ** 2 / 2 * row.curvature
            return (1 - t) ** 3 * weights

        X = a.X + (b.X - a.X) * t**3 * (10 - 15 * t + 6 * t**2) + half(a, t, h) + half(b, 1 - t, -h)
        X += beyond * edge.tangent
        cubic = a.speed + (b.speed - a.speed) * t**2 * (3 - 2 * t) + beyond * edge.rate
        cubic += h * t * (1 - t) * (a.rate * (1 - t) - b.rate * t)
        short = (h < _SHORT_STEP) & (jnp.minimum(position, self.length - position) < _SHORT_STEP)
        short &= setting.law.num_speeds > 1
        return X, jnp.where(short, cubic, characteristic(setting.law, X, self.family).speed)


class Point(NamedTuple):
    z: Extended
    tangent: Extended
    bend: Extended  # the rate of `tangent`, for the predictor
    normal: Extended  # of the plane in which the next point is sought
    base: State
    speed: Scalar
    rate: Scalar
    orientation: Scalar  # changes sign at a bifurcation, and not at a fold
    position: Scalar
    fresh: Flag  # the first of a segment, where `tangent` is a guess
    local: Flag  # the first of a composite, where so is the motion of the base


class _Newton(NamedTuple):
    z: Extended
    null: Extended
    matrix: Array
    jump: State
    anchor: tuple[State, Scalar, Scalar]
    update: Scalar
    iterations: Index
    converged: Flag
    failed: Flag


class Jumps(NamedTuple):
    """A `Path` of jumps from the start of the curve or, if `moving`, from `fan`."""

    setting: Setting
    unit: Scalar  # of speed
    trend: Scalar  # the sign in which `p` moves on this segment; 0 for a contact
    moving: Flag
    fan: Fan | None = None
    record: Record | None = None
    events: tuple[CurveEvent, ...] = (
        CurveEvent.sonic,
        CurveEvent.nonlinear,
        CurveEvent.bifurcation,
        CurveEvent.fan_start,
        CurveEvent.fan_end,
    )

    def anchor(self, p: Scalar) -> tuple[State, Scalar]:
        """The base and the speed."""
        fixed = self.setting.start, self.setting.sense * self.unit * p
        fan, record = self.fan, self.record
        if fan is None or record is None:
            return fixed
        return lax.cond(self.moving, lambda: fan.at(self.setting, record, p), lambda: fixed)

    def parameter(self, speed: Scalar) -> Scalar:
        return self.setting.sense * speed / self.unit

    @property
    def metric(self) -> Extended:
        """Arclength counts the base's motion but not the speed, which has other units."""
        return jnp.append(jnp.ones_like(self.setting.start), self.moving)

    def _iterate(self, normal: Extended, s: _Newton) -> _Newton:
        law, X = self.setting.law, s.z[:-1]

        def behind(p: Scalar) -> tuple:
            base, speed = self.anchor(p)
            return base, speed, law.flux(base), law.accumulation(base)

        (base, speed, F, G), (drift, rate, dF, dG) = jax.jvp(behind, (s.z[-1],), (jnp.ones(()),))
        at = pencil(law, X)
        jump = at.G - G
        weights = jnp.sum(jnp.abs(at.A) + (jnp.abs(speed) + self.unit) * jnp.abs(at.B), axis=1)
        weights = lax.stop_gradient(weights)
        residual = (at.F - F - speed * jump) / weights
        matrix = (at.A - speed * at.B) / weights[:, None]
        column = (speed * dG - dF - rate * jump) / weights
        whole = jnp.concatenate([jnp.concatenate([matrix, column[:, None]], axis=1), normal[None]])
        sides = jnp.stack([jnp.append(-residual, 0.0), np.eye(X.size + 1)[-1]], axis=1)
        update, null = dense.solve(whole, sides).T

        terms = jnp.abs(at.F) + jnp.abs(F) + jnp.abs(speed) * (jnp.abs(at.G) + jnp.abs(G))
        rounding = 2 * dense.EPSILON * (terms / weights + dense.dot(jnp.abs(matrix), jnp.abs(X)))
        exact = jnp.all(jnp.abs(residual) <= rounding)
        size = dense.largest(update / jnp.maximum(1.0, jnp.abs(s.z)))
        # Two updates at least, so that second derivatives converge even from an exact guess.
        converged = (exact | (size <= _CONVERGED)) & (s.iterations > 0)
        slower = (s.iterations > 1) & (size > 0.8 * s.update)
        converged |= slower & jnp.all(jnp.abs(residual) <= 100 * rounding)
        failed = ~converged & (slower | (s.iterations >= _MOST_ITERATIONS) | ~(size < jnp.inf))
        # At a singular point, the update of an exact solution is noise divided by noise.
        update = jnp.where((exact | converged) & (size > 10 * _CONVERGED), 0.0, update)
        moved = s.z + update
        anchor = base + update[-1] * drift, speed + update[-1] * rate, rate
        return _Newton(
            moved, null, matrix, jump / weights, anchor, size, s.iterations + 1, converged, failed
        )

    def correct(self, guess: Extended, normal: Extended) -> tuple[Point, Flag]:
        """The point of the curve in the plane through `guess`, and whether Newton found it."""
        X, zero, no = guess[:-1], jnp.zeros(()), jnp.asarray(False)
        first = _Newton(
            guess, guess, jnp.eye(X.size), X, (X, zero, zero), zero, jnp.zeros((), int), no, no
        )
        end = lax.while_loop(
            lambda s: ~(s.converged | s.failed), lambda s: self._iterate(normal, s), first
        )
        tangent = end.null / dense.norm(end.null * self.metric)
        top = jnp.concatenate([end.matrix, dense.unit(end.jump)[:, None]], axis=1)
        bordered = jnp.concatenate([top, jnp.append(dense.unit(tangent[:-1]), 0.0)[None]])
        base, speed, rate = end.anchor
        point = Point(
            z=end.z,
            tangent=tangent,
            bend=jnp.zeros_like(tangent),
            normal=tangent * self.metric,
            base=base,
            speed=speed,
            rate=rate * tangent[-1],
            orientation=invariant(bordered, X.size + 1),
            position=zero,
            fresh=no,
            local=no,
        )
        return point, end.converged

    def advance(self, origin: Point, step: Scalar, tries: Index) -> Trial:
        retreat = origin.local * dense.pick(jnp.asarray(_RETREATS), tries % len(_RETREATS))
        velocity = origin.tangent - retreat * np.eye(origin.z.size)[-1]
        guess = origin.z + step * velocity + step**2 / 2 * origin.bend
        point, converged = self.correct(guess, origin.normal)
        # At a bifurcation the tangent is undefined; the branch goes straight on.
        singular = jnp.abs(point.orientation) < 1e-4 * jnp.abs(origin.orientation)
        chord = point.z - origin.z
        straight = 2 * chord / step - origin.tangent
        straight /= dense.norm(straight * self.metric)
        tangent = jnp.where(singular & ~origin.fresh, straight, point.tangent)
        point = point._replace(
            tangent=tangent,
            normal=tangent * self.metric,
            bend=jnp.where(origin.fresh, 0.0, (tangent - origin.tangent) / step),
            position=origin.position + step,
        )
        allowed = jnp.where(
            origin.fresh,
            self._first_step_allowed(origin, point),
            self._step_allowed(origin, point, step, singular),
        )
        allowed = jnp.where(converged, allowed, 0.5)
        return Trial(point, jnp.where(origin.local & (allowed < 1), 0.7, allowed), 0 * tries)

    def _step_allowed(self, origin: Point, point: Point, step: Scalar, singular: Flag) -> Scalar:
        chord = (point.z - origin.z) * self.metric
        turns = [dense.norm(dense.unit(chord) - end.normal) for end in (origin, point)]
        corner = (step < _CORNER) & (dense.norm(chord) < 100 * _CORNER)
        smooth = jnp.where(corner, 2.0, _TURN / jnp.maximum(*turns))
        slopes = origin.tangent[-1], point.tangent[-1]
        resolved = speed_resolution(step, point.z[-1] - origin.z[-1], slopes, jnp.asarray(LEVEL))
        return jnp.minimum(smooth, jnp.where(singular, jnp.inf, resolved))

    def _first_step_allowed(self, origin: Point, point: Point) -> Scalar:
        """With no tangent to compare with, the step must be straight and keep to the trend."""
        chord = point.z - origin.z
        length = dense.norm(chord[:-1])
        turn = dense.norm(chord[:-1] / length - dense.unit(point.tangent[:-1]))
        short = LONGEST * self.setting.room(origin.z[:-1]) * 1.1 / length
        straight = jnp.where(length < _CORNER, 2.0, _TURN / turn)
        wrong = (self.trend * chord[-1] < -1e-11) | (self.trend * point.tangent[-1] < -LEVEL)
        return jnp.where(wrong, 0.3, jnp.minimum(jnp.minimum(short, straight), 3.0))

    def watch(self, origin: Point, point: Point) -> Array:
        slope, p = point.tangent[-1], point.z[-1]
        regular = ~origin.fresh & (jnp.abs(origin.orientation) > _SINGULAR)
        length = 1.0 if self.fan is None else self.fan.length
        functions = [
            (~origin.fresh & (self.trend != 0), self.trend * slope),
            (self.trend == 0, LEVEL - jnp.abs(slope)),
            (regular, dense.sign(origin.orientation) * point.orientation),
            (self.moving & (self.trend < 0), p),
            (self.moving & (self.trend > 0), length - p),
        ]
        return jnp.stack([jnp.where(armed, value, 1.0) for armed, value in functions])

    def longest(self, point: Point) -> Scalar:
        return LONGEST * self.setting.room(point.z[:-1])

    def row(self, point: Point) -> Row:
        X, tangent = point.z[:-1], dense.unit(point.tangent[:-1])
        return Row(X, point.speed, point.base, point.position, point.rate, tangent, 0 * X)

    def begin(self, leaving: Departure, p: Scalar) -> tuple[Point, Scalar]:
        """A first point and step along an eigenvector: a weak shock, or a local composite."""
        at = leaving.at
        # The speed of a weak shock is the mean of the characteristic speeds at its two sides.
        slope = jnp.where(self.moving, 0.0, self.parameter(at.rate) / 2)
        tangent, normal = jnp.append(at.tangent, slope), jnp.append(at.tangent, 0.0)
        bend = jnp.append(at.curvature, 0.0)
        zero, yes = jnp.zeros(()), jnp.asarray(True)
        point = Point(
            jnp.append(at.X, p), tangent, bend, normal, at.X, at.speed, zero, zero, zero, yes,
            self.moving,
        )  # fmt: skip
        # The step must be too short for Newton to mistake another family's branch for this one.
        apart = jnp.where(at.opening == 0, jnp.inf, 0.2 * at.separation / jnp.abs(at.opening))
        return point, jnp.where(at.coincident, 4e-3, jnp.minimum(apart, 0.02))


def resumed(point: Point) -> Point:
    """The last point of a segment as the first of the next, on the same branch."""
    return point._replace(bend=0 * point.bend, position=0 * point.position, fresh=jnp.asarray(True))
