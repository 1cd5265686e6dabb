"""Vacuum: a fan thins until its speed merges with the others, and nothing is left to carry.

Rounding blurs speeds that close, so a fan is integrated only until they nearly meet. The rest, its
tail, is a power law in the speed: exact for a polytropic gas, and the limit of any dilute one.
A contact can border a vacuum too. Its tail has no width.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._characteristics.pencil import Law, characteristic, gap
from .._numerics.dense import dot, largest, norm, sign
from .._numerics.march import Sample, march
from .._types import Flag, Index, Scalar, State
from .accuracy import Context, accuracy_for
from .chain import FAN, NONE, VACUUM, Chain, Wave, append, empty, link
from .fans import LONGEST_STEP

# A tail starts after this distance at the latest, which keeps densities far from underflow.
_LONGEST_FAN = 80.0
# And after this at the earliest: a fan of no length has no direction for Newton's method.
_SHORTEST_FAN = 0.1
# A speed that changes this much less than the gap to the others does not change at all.
_FLAT = 1e-6
# The family on the side of a vacuum that is given as data, and so has no fan.
GIVEN = -1


class Tail(NamedTuple):
    """`W = limit + (cut - limit) t^exponent`, as `t` falls from 1 at the cut to 0 at the edge."""

    cut: State
    cut_speed: Scalar
    limit: State
    edge_speed: Scalar
    exponent: State

    def state(self, xi: Scalar) -> State:
        width = self.edge_speed - self.cut_speed
        t = (self.edge_speed - xi) / jnp.where(width == 0, 1.0, width)
        inside = t > 0
        power = jnp.where(inside, jnp.where(inside, t, 1.0) ** self.exponent, 0.0)
        return self.limit + (self.cut - self.limit) * power


def no_tails(size: int) -> Tail:
    states, ones = jnp.ones((2, size)), jnp.ones(2)
    return Tail(states, ones, states, 2 * ones, states)


def _thinning(law: Law, direction: State) -> State:
    """The direction scaled so that the logarithms fall at unit rate."""
    logarithms = direction * law.is_logarithmic
    return -direction * sign(jnp.sum(logarithms)) / norm(logarithms)


def tail(law: Law, X: State, family: Index) -> Tail:
    def look(X: State) -> tuple[Scalar, Scalar, State]:
        pair = jnp.stack([family, law.num_speeds - 1 - family])
        waves = lax.map(lambda k: characteristic(law, X, k), pair)
        return waves.speed[0], waves.speed[1] - waves.speed[0], _thinning(law, waves.right[0])

    (speed, spread, direction), linear = jax.linearize(look, X)
    rate, closing, bend = linear(direction)
    decay = -closing / spread
    moves = ~law.is_logarithmic & (jnp.abs(direction) > 1e-13)
    fading = jnp.where(moves, -bend / jnp.where(moves, direction, 1.0), decay)
    fading = jnp.where(law.is_logarithmic, -direction, jnp.where(fading > decay / 2, fading, decay))
    limit = jnp.where(law.is_logarithmic, 0.0, law.scale * (X + direction / fading))
    flat = jnp.abs(rate) < _FLAT * jnp.abs(closing)
    edge_speed = speed + jnp.where(flat, 0.0, rate / decay)
    return Tail(law.variables(X), speed, limit, edge_speed, fading / decay)


def tails(law: Law, wave: Wave) -> Tail:
    """The tails on both sides of a vacuum, stacked. A side that is given repeats the other."""
    given = jnp.stack([wave.left_family, wave.right_family]) == GIVEN
    sides = jnp.stack([wave.left, wave.right]), jnp.array([0, law.num_speeds - 1])
    sides = (
        jnp.where(given[:, None], sides[0][::-1], sides[0]),
        jnp.where(given, sides[1][::-1], sides[1]),
    )
    return lax.map(lambda side: tail(law, *side), sides)


def _drain(context: Context, X: State, family: Index, last_gap: Scalar) -> State:
    """Where the tail of the fan from `X` starts: at `last_gap`, relative to the fastest speed."""
    law = context.law

    def field(Y: State, heading: State) -> Sample:
        wave = characteristic(law, Y, family)
        closeness = gap(wave.speeds, family) / jnp.maximum(largest(wave.speeds), context.speed)
        return Sample(wave.right * sign(dot(wave.right, heading)), jnp.zeros(()), closeness)

    def goal(Y: State, sample: Sample, _: None) -> tuple[Scalar, Flag]:
        travelled = norm(Y - X)
        done = (travelled > _LONGEST_FAN) | ((sample.note < last_gap) & (travelled > _SHORTEST_FAN))
        return jnp.asarray(LONGEST_STEP), done

    end = march(
        field,
        goal,
        X,
        -1.0 * law.is_logarithmic,
        tolerance=accuracy_for(False).step,
        first_step=LONGEST_STEP / 2,
        longest_step=LONGEST_STEP / 2,
        max_steps=context.max_steps,
        blank_note=jnp.zeros(()),
    )
    return jnp.where(end.arrived, end.X, jnp.nan)


def propose(context: Context, ends: Array, given: Array, last_gap: Scalar, capacity: int) -> Chain:
    """A fan from each state that is not itself a vacuum, and a vacuum between them."""
    last = context.law.num_speeds - 1
    cuts = lax.map(
        lambda side: _drain(context, side[0], side[1], last_gap), (ends, jnp.array([0, last]))
    )
    cuts = jnp.where(given[:, None], ends, cuts)
    kinds = jnp.where(given, NONE, FAN)
    families = jnp.where(given, GIVEN, jnp.array([0, last]))
    links = [
        link(kinds[0], (0, 0), cuts[0]),
        link(VACUUM, (families[0], families[1]), cuts[1]),
        link(kinds[1], (last, last), ends[1]),
    ]
    stacked = jax.tree.map(lambda *x: jnp.stack(x), *links)
    return lax.scan(
        lambda chain, new: (append(chain, new), None), empty(ends[0], capacity), stacked
    )[0]
