"""From which end to follow a fan, and which way to set out."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._characteristics.pencil import Law, characteristic, gap, nonlinearity
from .._numerics.dense import TINY, dot, norm, pick, select, sign, unit
from .._types import Flag, Index, Scalar, State
from . import junction
from .accuracy import Accuracy
from .chain import Wave

# The share of a transitional fan, next to its umbilic point, that is taken to be straight.
_HEAD_START = 1e-8
# Curves that part this fast toward an end are followed away from it, if its speeds are distinct.
_PARTING = 2.0
_DISTINCT = 1e-2
# A candidate's speed may fall at first, so above this cosine to its chord it follows that.
_STRAIGHT = 0.7
# Below this share of its mean, the rate of a fan's speed does not show which way the fan goes.
LEVEL = 0.02


class Course(NamedTuple):
    """How to integrate a fan."""

    source: State
    target: State
    family: Index
    backward: Flag
    head_start: State  # out of a singular source
    heading: State
    standoff: Scalar  # the distance from a singular target at which to stop
    target_speed: Scalar
    rise: Scalar  # of the speed, from the source to the target
    reversible: Flag  # whether it could as well be followed from the target
    drains: Flag

    @property
    def width(self) -> Scalar:
        return jnp.abs(self.rise)


def set_out(
    law: Law, source: State, target: State, family: Index, rise: Scalar, straight: float = 1.0
) -> State:
    """The way in which a fan leaves its source: that in which its speed nears the target's.

    Where two speeds come close a fan bends sharply, and can start at an obtuse angle to its chord.
    """
    chord = target - source
    if law.num_speeds != 2:
        return chord
    wave, rate = nonlinearity(law, lax.stop_gradient(source), family)
    sloped = jnp.abs(rate) * norm(chord) > LEVEL * jnp.abs(rise)
    bent = jnp.abs(dot(wave.right, unit(chord))) < straight
    return lax.stop_gradient(jnp.where(sloped & bent, wave.right * sign(rate * rise), chord))


def _spreading(law: Law, wave: Wave, at_right: Flag) -> Scalar:
    """The rate at which neighbouring curves part on their way to one end, per length of the fan."""
    X, other = select(at_right, (wave.right, wave.left), (wave.left, wave.right))
    right, linear = jax.linearize(lambda X: characteristic(law, X, wave.left_family).right, X)
    divergence = jnp.sum(jax.vmap(linear)(jnp.eye(law.size)) * np.eye(law.size))
    return lax.stop_gradient(divergence * sign(dot(right, X - other)) * wave.strength)


def runs_backward(law: Law, wave: Wave, gaps: Array, width: Scalar) -> tuple[Flag, Flag]:
    """Whether to start at the right end, and whether either would do.

    As a rule a fan is followed away from the end where its speed is better separated.
    """
    # A transitional fan is a separatrix. Curves near it close in on it away from the umbilic point,
    # so it is followed outward, from any point close by.
    outward = wave.umbilic_left | wave.umbilic_right
    backward = jnp.where(outward, wave.umbilic_right, gaps[1] > gaps[0])
    distinct = jnp.min(gaps) > _DISTINCT * jnp.maximum(jnp.max(gaps), width)
    reversible = ~outward & ~wave.resonant & distinct
    # Past a kink the field is another, so a fan is followed away from one.
    fleeing = reversible & (wave.at_kinks[0] != wave.at_kinks[1])
    backward, reversible = jnp.where(fleeing, wave.at_kinks[1], backward), reversible & ~fleeing
    if law.num_speeds == 2:
        # So is a fan that runs along a separatrix, and stops short of that point.
        backward ^= lax.cond(
            reversible & (jnp.min(gaps) < 0.5 * jnp.max(gaps)),
            lambda: _spreading(law, wave, ~backward) > _PARTING,
            lambda: jnp.asarray(False),
        )
        backward ^= reversible & wave.turned
    return backward, reversible


def course_of(
    law: Law, wave: Wave, left_speeds: Array, right_speeds: Array, accuracy: Accuracy
) -> Course:
    family = wave.left_family
    gaps = jnp.stack([gap(left_speeds, family), gap(right_speeds, family)])
    edges = jnp.stack([pick(left_speeds, family), pick(right_speeds, family)])
    width = jnp.abs(edges[1] - edges[0])
    backward, reversible = runs_backward(law, wave, gaps, width)
    source, target = select(backward, (wave.right, wave.left), (wave.left, wave.right))
    source_gap, target_gap = jnp.where(backward, gaps[::-1], gaps)
    source_speed, target_speed = jnp.where(backward, edges[::-1], edges)
    # At a coincidence the eigenvector has no derivative, and often no value.
    singular = accuracy.singular * (jnp.maximum(jnp.max(gaps), width) + TINY)
    edge = (target_gap < singular) | jnp.where(backward, *wave.at_kinks)
    standoff = jnp.where(edge, accuracy.standoff * wave.strength, 0.0)

    outward, chord = wave.umbilic_left | wave.umbilic_right, target - source
    if law.num_speeds == 2:
        chord = lax.cond(
            outward & (source_gap < singular),
            lambda: wave.strength * junction.way_out(law, source, 0 * family, chord),
            lambda: chord,
        )
    share = jnp.where(
        outward, jnp.clip(5 * source_gap / (target_gap + TINY), _HEAD_START, 0.3), 0.0
    )
    head_start, standoff = lax.stop_gradient((share * chord, standoff))
    rise = target_speed - source_speed
    heading = set_out(law, source, target, family, rise, _STRAIGHT)
    heading = jnp.where(outward | (edges[1] < edges[0]), chord, heading)
    start = source, target, family, backward, head_start, heading
    return Course(*start, standoff, target_speed, rise, reversible, wave.drains)
