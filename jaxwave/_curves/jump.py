"""Curves of jumps, by pseudo-arclength continuation: Hugoniot branches and composites.

Both solve `F(X) - F(base) = speed (G(X) - G(base))` for `z = (X, p)`. On a Hugoniot branch the
base is fixed and `p` is the speed. On a composite `p` is the position of the base along a fan, and
the speed is the characteristic speed there. The paper's singular cases are singular only for a
fixed parameter: in arclength a fold is an ordinary point, and a bifurcation is a sign change.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._characteristics.field import Node, invariant
from .._numerics import dense
from .._types import Flag, Index, Scalar, State
from .corrector import correct
from .curve import CurveEvent
from .departure import Departure
from .fan import Fan
from .follow import Trial
from .integral import speed_resolution
from .setting import Record, Row, Setting

Extended = Float[Array, " n+1"]

LONGEST = 0.06
# Steps towards the base of a jump shrink to this, and then pass it.
_NEAR_BASE = 2e-3
# The angle in radians between a chord and the tangents at its ends.
_TURN = 0.08
# A shorter step may turn by any angle: the branch has a corner, at a kink of the flux.
_CORNER = 1e-7
# Below this the orientation of the tangent is noise: the whole branch is singular.
_SINGULAR = 1e-6
# A contact's speed changes by less than this over a unit distance.
LEVEL = 1e-7
# How far the base moves back for each step of the jump forward: 1/2 at a simple inflection, 1 at
# one on the coincidence locus, 0 where a fan meets that locus head-on. They are tried in turn.
_RETREATS = (0.5, 1.0, 0.05)
# A weaker jump is so nearly a double contact that rounding could pass it off as one.
_SHORTEST_MIRRORED = 1e-4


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
    double: Flag  # the jumps of this composite are sonic on both sides; if `local`, they may be

    @staticmethod
    def at(z: Extended) -> "Point":
        """A point of which only the place is known."""
        still, zero, no = jnp.zeros_like(z), jnp.zeros(()), jnp.asarray(False)
        return Point(z, still, still, still, z[:-1], zero, zero, zero, zero, no, no, no)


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

    def correct(self, guess: Extended, normal: Extended, double: Flag) -> tuple[Point, Flag]:
        """The point of the curve in the plane through `guess`, and whether Newton found it."""
        law = self.setting.law
        possible = self.fan is not None and law.num_speeds > 1
        end = correct(law, self.anchor, self.unit, guess, normal, double if possible else None)
        tangent = end.null / dense.norm(end.null * self.metric)
        top = jnp.concatenate([end.matrix, dense.unit(end.jump)[:, None]], axis=1)
        bordered = jnp.concatenate([top, jnp.append(dense.unit(tangent[:-1]), 0.0)[None]])
        orientation = invariant(bordered, law.size + 1) * dense.sign(end.rate)
        point = Point.at(end.z)._replace(
            tangent=tangent,
            normal=tangent * self.metric,
            base=end.base,
            speed=end.speed,
            rate=end.rate * tangent[-1],
            orientation=jnp.where(double, 0.0, orientation),
            double=double,
        )
        return point, end.converged

    def _predict(self, origin: Point, step: Scalar, tries: Index) -> tuple[Extended, Flag]:
        """A guess of the next point, and whether it should be a double contact."""
        if self.fan is None or self.record is None:
            return origin.z + step * origin.tangent + step**2 / 2 * origin.bend, origin.double
        # From a coincidence, every other attempt supposes that the composite mirrors its fan.
        mirrored = origin.local & origin.double & (tries % 2 == 0) & (step > _SHORTEST_MIRRORED)
        turn = jnp.where(origin.double, tries // 2, tries) % len(_RETREATS)
        retreat = jnp.where(mirrored, 1.0, origin.local * dense.pick(jnp.asarray(_RETREATS), turn))
        curvature = self.record.row(self.fan.last, origin.base.size).curvature
        bend = jnp.where(mirrored, jnp.append(curvature, 0.0), origin.bend)
        velocity = origin.tangent - retreat * np.eye(origin.z.size)[-1]
        double = jnp.where(origin.local, mirrored, origin.double)
        return origin.z + step * velocity + step**2 / 2 * bend, double

    def advance(self, origin: Point, step: Scalar, tries: Index) -> Trial:
        guess, double = self._predict(origin, step, tries)
        point, converged = self.correct(guess, origin.normal, double)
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
        # Newton must not slip to the trivial solution, which is as far away as the jump is strong.
        strength = dense.norm(origin.z[:-1] - origin.base)
        longest = 1.1 * self.longest(origin)
        short = jnp.where(strength > _CORNER, jnp.minimum(longest, strength / 3), longest) / length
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
        # Branches crowd around the base, and a long step towards it could land on another.
        offset = point.z[:-1] - point.base
        nearing = ~self.moving & (dense.dot(point.tangent[:-1], offset) < 0)
        careful = jnp.where(nearing, jnp.maximum(dense.norm(offset) / 2, _NEAR_BASE), jnp.inf)
        return jnp.minimum(LONGEST * self.setting.room(point.z[:-1]), careful)

    def row(self, point: Point) -> Row:
        X, tangent = point.z[:-1], dense.unit(point.tangent[:-1])
        return Row(X, point.speed, point.base, point.position, point.rate, tangent, 0 * X)

    def begin(self, leaving: Departure, p: Scalar) -> tuple[Point, Scalar]:
        """A first point and step along an eigenvector: a weak shock, or a local composite."""
        at = leaving.at
        # The speed of a weak shock is the mean of the characteristic speeds at its two sides.
        slope = jnp.where(self.moving, 0.0, self.parameter(at.rate) / 2)
        point = Point.at(jnp.append(at.X, p))._replace(
            tangent=jnp.append(at.tangent, slope),
            bend=jnp.append(at.curvature, 0.0),
            normal=jnp.append(at.tangent, 0.0),
            speed=at.speed,
            fresh=jnp.asarray(True),
            local=self.moving,
            double=self.moving & at.coincident,
        )
        # The step must be too short for Newton to mistake another family's branch for this one.
        apart = jnp.where(at.opening == 0, jnp.inf, 0.2 * at.separation / jnp.abs(at.opening))
        return point, jnp.where(at.coincident, 4e-3, jnp.minimum(apart, 0.02))


def speed_unit(at: Node) -> Scalar:
    """A typical speed near a state, as a power of two."""
    return lax.reduce_precision(lax.stop_gradient(jnp.where(at.size > 0, at.size, 1.0)), 11, 0)


def resumed(point: Point) -> Point:
    """The last point of a segment as the first of the next, on the same branch."""
    return point._replace(bend=0 * point.bend, position=0 * point.position, fresh=jnp.asarray(True))
