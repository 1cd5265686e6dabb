"""How far ahead two speeds meet, so that no step passes that point (Algorithm 3.2 of the paper).

On a locus that is hyperbolic on both sides the discriminant only touches zero, so no sign changes.
But some power of the separation of the speeds falls linearly to zero, and can be extrapolated.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from .._characteristics.field import Node
from .._numerics import dense
from .._types import Flag, Scalar

# A step covers at most this share of the way.
_SHARE = 0.9
# From this near, the rest of the way is extrapolated; any nearer, rounding blurs the rates. One
# distance for each power: speeds that touch, that cross, and that meet at an elliptic edge.
_LANDING = {0.5: 1e-3, 1.0: 1e-4, 2.0: 3e-8}
# The angle by which a curve may turn in that distance: the error is its square times the distance.
_BEND = 1e-3
# Within this distance of an elliptic edge, the points of a curve move with that edge.
_CUSP = 1e-2


class Approach(NamedTuple):
    remaining: Scalar  # the distance to the coincidence; infinite if the speeds are parting
    power: Scalar  # the one of the separation that is linear in the distance
    acceleration: Scalar  # of the speed
    landing: Flag  # the next step goes to the coincidence

    @property
    def longest(self) -> Scalar:
        return _SHARE * self.remaining

    def carried(self, step: Scalar) -> Scalar:
        """The same step, with a derivative that makes it a fixed share of the way to a near cusp.

        A fixed length would not do: the slope of a step's error there is far above the error.
        """
        rest = jnp.where((self.power == 2) & (self.remaining < _CUSP), self.remaining, 1.0)
        return step * (rest / lax.stop_gradient(rest))


def first_approach(at: Node) -> Approach:
    """With only one point to go by, assume the power that leaves the least way."""
    closing = ~at.coincident & (at.opening < 0)
    remaining = jnp.where(closing, -at.separation / at.opening / 2, jnp.inf)
    return Approach(remaining, jnp.asarray(2.0), jnp.zeros(()), jnp.asarray(False))


def approach(old: Node, new: Node, step: Scalar) -> Approach:
    before, after = -old.separation / old.opening, -new.separation / new.opening
    measured = jnp.where(old.opening < 0, (before - after) / step, 0.0)
    touch, fold = jnp.abs(measured - 0.5) < 0.1, jnp.abs(measured - 2) < 0.4

    def by_power(
        for_touch: Scalar | float, usual: Scalar | float, for_fold: Scalar | float
    ) -> Scalar:
        return jnp.where(touch, for_touch, jnp.where(fold, for_fold, usual))

    power = by_power(*_LANDING)
    rest = after / power
    # One Newton step on the cubic through the two points refines the tangent's estimate.
    ratio = old.separation / new.separation
    ratio = by_power(jnp.sqrt(ratio), ratio, ratio**2)
    slopes, chord = (-power * ratio / before, -power / after), (1 - ratio) / step
    second = (2 * slopes[1] + slopes[0] - 3 * chord) / step
    third = (slopes[0] + slopes[1] - 2 * chord) / step**2
    refined = rest - rest**2 * (second + third * rest) / (slopes[1] + 2 * second * rest)

    closing = new.opening < 0
    regular = jnp.abs(measured - power) < 0.2 * power
    landing = closing & regular & (rest < by_power(*_LANDING.values()))
    landing &= fold | (rest * dense.norm(new.curvature) < _BEND)
    remaining = jnp.where(closing, jnp.where(landing, refined, rest), jnp.inf)
    return Approach(remaining, power, jnp.where(fold, 0.0, (new.rate - old.rate) / step), landing)
