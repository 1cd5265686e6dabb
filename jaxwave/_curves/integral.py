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
from .curve import CurveEvent, CurveKind
from .departure import Departure
from .follow import Ending, Trial, follow
from .setting import Record, Row, Setting

_LONGEST = 0.12
# Each variable is held to `rtol` of its own size, down to this size: near vacuum that matters.
_SMALLEST = 1e-5
# The first step off a coincidence is short, because the rates there come from a probe.
_OFF_COINCIDENCE = 1e-4
# A step covers at most this share of the way to a coincidence, so that none is stepped over.
_APPROACH = 0.9
# From this near, the rest of the way is extrapolated: for speeds that meet linearly, and like a
# square root, as they do at the edge of an elliptic region. Any nearer, rounding blurs the rates.
_LANDING = (3e-4, 3e-8)
# A shorter step need not resolve the speed: at a kink or a degenerate point, none would.
_RESOLVED = 1e-3
# A straight step that fails this often is given up for a curved one.
_STRAIGHT_TRIES = 3


class Point(NamedTuple):
    at: Node
    position: Scalar
    remaining: Scalar  # the distance to the coincidence ahead, if the speeds are closing
    power: Scalar  # the separation goes like `remaining ** (1 / power)`
    landing: Flag  # the next step goes to the coincidence
    straight: Flag  # the curve has been a straight line since it left a coincidence


def _tableau() -> tuple[np.ndarray, np.ndarray]:
    """The stages of Tsitouras's 5(4) pair, and the weights of its error estimate."""
    from diffrax import Tsit5  # slow to import, and not needed before a curve is traced

    stages = np.zeros((6, 6))
    for row, weights in zip(stages, Tsit5.tableau.a_lower, strict=True):
        row[: len(weights)] = weights
    return stages, np.asarray(Tsit5.tableau.b_error)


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
    events: tuple[CurveEvent, ...] = (CurveEvent.inflection, CurveEvent.nonlinear)

    def advance(self, origin: Point, step: Scalar, tries: Index) -> Trial:
        old, landing = origin.at, origin.landing & (tries == 0)
        X, partial_error = self._runge_kutta(old, step)
        rest = origin.remaining
        X = jnp.where(landing, old.X + rest * old.tangent + rest**2 / 2 * old.curvature, X)
        # Beside an umbilic point, rounding would throw the curve off an invariant line.
        straight = origin.straight & ~landing & (tries < _STRAIGHT_TRIES)
        origin = origin._replace(straight=straight)
        X = jnp.where(straight, old.X + step * old.tangent, X)
        new = node(self.setting.law, X, self.family, old.tangent)
        on_line = new._replace(tangent=old.tangent, curvature=0 * X)
        new = dense.select(straight & new.straight, on_line, new)

        error = step * (partial_error + _tableau()[1][-1] * new.tangent)
        size = jnp.maximum(jnp.abs(old.X), jnp.abs(X)) + _SMALLEST
        accurate = (dense.largest(error / size) / self.setting.rtol) ** -0.2
        accurate = jnp.where(straight, jnp.where(new.straight, jnp.inf, 0.99), accurate)
        noise, change = old.noise + new.noise, new.speed - old.speed
        resolved = speed_resolution(step, change, (old.rate, new.rate), noise)
        # A speed that falls although its rate is positive has jumped, at a kink of the flux.
        jumped = (self.setting.sense * change < -1e-8 * old.size) & ~(self._excess(new) < 0)
        allowed = jnp.where(new.real & ~jumped, jnp.minimum(accurate, resolved), 0.0)
        reason = jnp.where(~new.real & jnp.isfinite(new.speed + new.rate), CurveEvent.elliptic, 0)
        stepped = Trial(self._point(origin, new, step), allowed, reason)
        if self.setting.law.num_speeds == 1:
            return stepped
        return dense.select(landing, self._land(origin, new), stepped)

    def _runge_kutta(self, old: Node, step: Scalar) -> tuple[State, State]:
        """The end of a step, and the error estimate but for its last stage."""
        stages, errors = _tableau()

        def stage(sums: Array, weights: Array) -> tuple[Array, None]:
            slope = direction(self.setting.law, old.X + step * sums[0], self.family, old.tangent)
            return jnp.concatenate([sums[1:], sums[:1]]) + weights[:, None] * slope, None

        # Row k of the sums is the combination of slopes that is needed k stages from now.
        table = np.vstack([stages, errors[:6]])
        later = np.stack([np.append(table[j:, j], np.zeros(j)) for j in range(1, 6)])
        sums = lax.scan(stage, table[:, :1] * old.tangent, later)[0]
        return old.X + step * sums[0], sums[1]

    def _point(self, origin: Point, new: Node, step: Scalar) -> Point:
        """A point that knows how far ahead the speeds meet (Algorithm 3.2 of the paper).

        The discriminant only touches zero on a locus that is hyperbolic on both sides, but the
        separation falls linearly to it, and its square does so at the edge of an elliptic region.
        """
        old, never = origin.at, jnp.asarray(False)
        if self.setting.law.num_speeds == 1:
            return origin._replace(at=new, position=origin.position + step, landing=never)
        before, after = -old.separation / old.opening, -new.separation / new.opening
        measured = (before - after) / step
        root_like = (old.opening < 0) & (jnp.abs(measured - 2) < 0.4)
        power = jnp.where(root_like, 2.0, 1.0)
        # One Newton step on the cubic through the last two points refines the tangent's estimate.
        ratio = old.separation / new.separation
        ratio = jnp.where(root_like, ratio**2, ratio)
        slopes = -power * ratio / before, -power / after
        chord = (1 - ratio) / step
        second = (2 * slopes[1] + slopes[0] - 3 * chord) / step
        third = (slopes[0] + slopes[1] - 2 * chord) / step**2
        rest = after / power
        refined = rest - rest**2 * (second + third * rest) / (slopes[1] + 2 * second * rest)
        near = rest < jnp.where(root_like, _LANDING[1], _LANDING[0])
        landing = (new.opening < 0) & near & (jnp.abs(measured - power) < 0.4)
        remaining = jnp.where(new.opening < 0, jnp.where(landing, refined, rest), jnp.inf)
        return Point(new, origin.position + step, remaining, power, landing, origin.straight)

    def _land(self, origin: Point, new: Node) -> Trial:
        """The extrapolated point, if the speeds really meet there and do not just pass closely."""
        old, rest = origin.at, origin.remaining
        margins = self.setting.clearance(new.X), self.setting.clearance(old.X)
        inside = jnp.all((margins[0] > 1e3 * ON_BOUNDARY) | (margins[1] <= 2 * ON_BOUNDARY))
        at = old._replace(X=new.X, tangent=dense.unit(old.tangent + rest * old.curvature))
        at = at._replace(speed=new.mean)
        point = origin._replace(at=at, position=origin.position + rest)
        event = jnp.where(origin.power == 2, CurveEvent.elliptic, CurveEvent.coincidence)
        met = new.coincident & new.real & inside
        return Trial(point, jnp.where(met, 1.0, 0.99), jnp.where(met, event, 0))

    def _excess(self, at: Node) -> Scalar:
        return self.setting.sense * at.rate - at.floor + at.blur

    def watch(self, origin: Point, point: Point) -> Array:
        rising = self._excess(point.at._replace(size=origin.at.size))
        degenerate = jnp.where(jnp.abs(point.at.rate) > 100 * point.at.noise, -1.0, 1.0)
        return jnp.where(
            self.contact == np.array([False, True]), jnp.stack([rising, degenerate]), 1
        )

    def longest(self, point: Point) -> Scalar:
        return jnp.minimum(_LONGEST * self.setting.room(point.at.X), _APPROACH * point.remaining)

    def row(self, point: Point) -> Row:
        at = point.at
        base = jnp.where(self.contact, self.setting.start, at.X)
        return Row(at.X, at.speed, base, point.position, at.rate, at.tangent, at.curvature)


def integrate(
    setting: Setting, leaving: Departure, record: Record, go: Flag
) -> tuple[Record, Ending]:
    """Record the fan or contact that `leaving` begins, up to its first event."""
    at = leaving.at
    closing = ~at.coincident & (at.opening < 0)
    remaining = jnp.where(closing, -at.separation / at.opening / 2, jnp.inf)
    first = Point(at, jnp.zeros(()), remaining, jnp.ones(()), jnp.asarray(False), at.coincident)
    step = jnp.where(at.coincident, jnp.maximum(_OFF_COINCIDENCE, leaving.distance), 0.03)
    path = IntegralCurve(setting, leaving.family, leaving.kind == CurveKind.contact)
    return follow(setting, path, first, step, setting.start, record, go)  # type: ignore[arg-type]
