"""Integral curves of an eigenvector field: fans and contacts."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._characteristics.field import Node, direction, node
from .._characteristics.start import ON_BOUNDARY
from .._numerics import dense
from .._types import Flag, Index, Scalar, State
from .approach import Approach, approach, first_approach
from .curve import CurveEvent, CurveKind
from .departure import Departure
from .follow import AT_WALL, Ending, Trial, follow
from .setting import Record, Row, Setting
from .stepping import STIFF, Step, explicit, implicit

_FIRST = 0.03
_LONGEST = 0.12
# Each variable is held to `rtol` of its own size, down to this size: near vacuum that matters.
_SMALLEST = 1e-5
# The errors of stiff steps die out instead of adding up, so each may be as large as this many.
_DAMPED = 10.0
# Implicit steps pay once errors die out this many times over before two speeds meet.
_CROWDED = 10.0
# Into a corner where all speeds vanish, the gap between them sinks below rounding before the curve
# arrives. It ends there once steps fail at this stiffness, within this distance of the boundary.
_STIFFEST, _CORNER = 3e6, 1e-3
# A shorter step need not resolve the speed: at a kink or a degenerate point, none would.
_RESOLVED = 1e-3
# A straight step that fails this often is given up for a curved one.
_STRAIGHT_TRIES = 3


class Point(NamedTuple):
    at: Node
    position: Scalar
    ahead: Approach
    stiffness: Scalar
    chord: State  # of the step that led here
    straight: Flag  # the curve has been a straight line since it left a coincidence


def speed_resolution(step: Scalar, change: Scalar, rates: tuple, noise: Scalar) -> Scalar:
    """By what factor a step could grow before two extrema of the speed might hide inside it."""
    mismatch = jnp.abs(change - step * (rates[0] + rates[1]) / 2)
    tolerance = step * (0.05 * (jnp.abs(rates[0]) + jnp.abs(rates[1])) + noise) + noise
    return jnp.maximum(jnp.sqrt((tolerance + dense.TINY) / mismatch), _RESOLVED / step)


class IntegralCurve(NamedTuple):
    """A `Path` along the eigenvector of the speed of one rank."""

    setting: Setting
    family: Index
    contact: Flag
    first: State
    events: tuple[CurveEvent, ...] = (CurveEvent.inflection, CurveEvent.nonlinear)

    def advance(self, origin: Point, step: Scalar, tries: Index) -> Trial:
        landing = origin.ahead.landing & (tries == 0)
        # Beside an umbilic point, rounding would throw the curve off an invariant line.
        straight = origin.straight & ~landing & (tries < _STRAIGHT_TRIES)
        old, step = origin.at, origin.ahead.carried(step)
        new, accurate, stiffness = self._step(origin, step, landing, straight)
        noise, change = old.noise + new.noise, new.speed - old.speed
        resolved = speed_resolution(step, change, (old.rate, new.rate), noise)
        # A speed that falls although its rate is positive has jumped, at a kink of the flux.
        jumped = (self.setting.sense * change < -1e-8 * old.size) & ~(self._excess(new) < 0)
        allowed = jnp.where(new.real & ~jumped, jnp.minimum(accurate, resolved), 0.0)
        reason = jnp.where(~new.real & jnp.isfinite(new.speed + new.rate), CurveEvent.elliptic, 0)
        if self.setting.law.num_speeds == 1:
            return Trial(origin._replace(at=new, position=origin.position + step), allowed, reason)
        ahead = approach(old, new, step)
        point = Point(new, origin.position + step, ahead, stiffness, new.X - old.X, straight)
        cornered = (allowed >= 1) & (tries > 0) & (stiffness > _STIFFEST) & ~straight
        cornered &= jnp.min(self.setting.clearance(new.X)) < _CORNER
        trial = Trial(point, allowed, jnp.where(cornered, CurveEvent.boundary, reason))
        return lax.cond(landing, lambda: self._land(origin, new), lambda: trial)

    def _step(self, origin: Point, step: Scalar, landing: Flag, straight: Flag) -> tuple:
        """The field at the end of a step, the factor by which it could grow, and the stiffness."""
        law, old = self.setting.law, origin.at

        def field(X: State) -> State:
            return direction(law, X, self.family, old.tangent)

        stages = explicit(field, old.X, old.tangent, step)
        rest = origin.ahead.remaining
        unstable = step * origin.stiffness > STIFF
        crowded = (rest * origin.stiffness > _CROWDED) & (rest < _LONGEST)
        stiff = (unstable | crowded) & ~straight & (law.num_speeds > 1)
        damped = Step(stages.X, stages.X, step)
        if law.num_speeds > 1:
            behind = old.X, old.tangent, origin.chord
            damped = lax.cond(stiff, lambda: implicit(field, *behind, step), lambda: damped)
        X = jnp.where(straight, old.X + step * old.tangent, damped.X)
        # Into an elliptic edge the curve is a cusp, `rest^(3/2)`, and no parabola.
        bend = jnp.where(origin.ahead.power == 2, 2 / 3, 1 / 2) * old.curvature
        X = jnp.where(landing, old.X + rest * old.tangent + rest**2 * bend, X)
        new = node(law, X, self.family, old.tangent)

        taken = dense.select(stiff, damped, stages.finish(new.tangent, step))
        size = jnp.where(stiff, _DAMPED, jnp.maximum(jnp.abs(old.X), jnp.abs(X)) + _SMALLEST)
        error = lax.stop_gradient(dense.largest(taken.error / size) / self.setting.rtol)
        accurate = error ** jnp.where(stiff, -1 / 3, -1 / 5)
        # A failed implicit step falls back no further than the longest explicit one.
        stable = jnp.minimum(STIFF / (step * origin.stiffness), 0.99)
        accurate = jnp.where(stiff & unstable & ~(accurate > stable), stable, accurate)
        accurate = jnp.where(straight, jnp.where(new.straight, jnp.inf, 0.99), accurate)
        tangent = jnp.where(straight, old.tangent, new.tangent)
        curvature = jnp.where(straight | stiff, (tangent - old.tangent) / step, new.curvature)
        return new._replace(tangent=tangent, curvature=curvature), accurate, taken.stiffness

    def _land(self, origin: Point, new: Node) -> Trial:
        """The extrapolated point, if it is on the boundary or the speeds really meet there.

        Speeds often meet just at the boundary, where the pencil may be singular, as in a vacuum.
        """
        old, rest, power = origin.at, origin.ahead.remaining, origin.ahead.power
        before, after = self.setting.clearance(old.X), self.setting.clearance(new.X)
        near = jnp.abs(after) < jnp.minimum(AT_WALL, 0.01 * before)
        arrives = near & ~self.setting.on_wall(old.X)
        at_wall = jnp.any(arrives) & jnp.all(after > -AT_WALL)
        met = new.coincident & new.real & ~jnp.any(arrives) & self.setting.contains(new.X)
        # The share of the way that leaves the point just inside the domain.
        share = jnp.min(jnp.where(arrives, (before - ON_BOUNDARY) / (before - after), jnp.inf))
        share = jnp.where(at_wall, share, 1.0)
        extrapolated = old.speed + jnp.maximum(power, 1) * share * rest * old.rate
        extrapolated += rest**2 / 2 * origin.ahead.acceleration
        at = old._replace(
            X=old.X + share * (new.X - old.X),
            tangent=dense.unit(old.tangent + rest * old.curvature),
            speed=jnp.where(met & (power == 2), new.mean, extrapolated),
            rate=old.rate + rest * origin.ahead.acceleration,
        )
        event = jnp.where(power == 2, CurveEvent.elliptic, CurveEvent.coincidence)
        event = jnp.where(at_wall, CurveEvent.boundary, jnp.where(met, event, 0))
        point = origin._replace(at=at, position=origin.position + share * rest)
        return Trial(point, jnp.where(at_wall | met, 1.0, 0.99), event)

    def _excess(self, at: Node) -> Scalar:
        return self.setting.sense * at.rate - at.floor + at.blur

    def watch(self, origin: Point, point: Point) -> Array:
        rising = self._excess(point.at._replace(size=origin.at.size))
        degenerate = jnp.where(jnp.abs(point.at.rate) > 100 * point.at.noise, -1.0, 1.0)
        return jnp.where(
            self.contact == np.array([False, True]), jnp.stack([rising, degenerate]), 1
        )

    def longest(self, point: Point) -> Scalar:
        return jnp.minimum(_LONGEST * self.setting.room(point.at.X), point.ahead.longest)

    def row(self, point: Point) -> Row:
        at = point.at
        base = jnp.where(self.contact, self.first, at.X)
        return Row(at.X, at.speed, base, point.position, at.rate, at.tangent, at.curvature)


def integrate(
    setting: Setting, leaving: Departure, record: Record, go: Flag
) -> tuple[Record, Ending]:
    """Record the fan or contact that `leaving` begins, up to its first event."""
    at = leaving.at
    first = Point(at, jnp.zeros(()), first_approach(at), jnp.zeros(()), at.tangent, at.coincident)
    # The first step off a coincidence is short, because the rates there come from a probe.
    step = jnp.where(at.coincident, jnp.maximum(5 * setting.probe, leaving.distance), _FIRST)
    path = IntegralCurve(setting, leaving.family, leaving.kind == CurveKind.contact, at.X)
    return follow(setting, path, first, step, setting.start, record, go)  # type: ignore[arg-type]
