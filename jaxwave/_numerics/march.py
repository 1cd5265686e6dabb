"""Follow a field of unit vectors by adaptive Runge-Kutta steps, up to a moving goal.

The tableaus are diffrax's. The loop is ours because the solver needs what `diffeqsolve` does not
offer: the order as run-time data, a look at every stage, and one traced copy of the field.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._types import Flag, Index, Scalar, State
from .dense import largest, pick, put, select, sign

_STAGES = 14
# The row at which each method starts: they evaluate the field 6 and 13 times.
_FIRST_STAGE = [_STAGES - 6, _STAGES - 13]
# Below this tolerance the eighth-order method takes fewer evaluations than the fifth-order one.
_HIGH_ORDER_BELOW = 1e-8
# But not for a step that the goal cuts to this share of what the error would allow.
_SHORT_HOP = 0.03
# A step this short means a singular point or a NaN ahead, and further halving will not pass it.
_SHORTEST_STEP = 1e-12


def _padded(tableau: Any) -> np.ndarray:
    """Stage weights by row, then the error weights, with the stages flush against the last row."""
    count = len(tableau.b_error)
    slots = np.r_[0, _STAGES - count + 1 : _STAGES]
    table = np.zeros((_STAGES + 1, _STAGES))
    for slot, row in zip(slots[1:], tableau.a_lower, strict=True):
        table[slot, slots[: len(row)]] = row
    table[-1, slots] = tableau.b_error
    return table


@cache
def _tableaus() -> np.ndarray:
    from diffrax import Dopri8, Tsit5  # slow to import, and not needed before a trace

    return np.stack([_padded(Tsit5.tableau), _padded(Dopri8.tableau)])


def _weights(order: Index, row: Index | int) -> Array:
    return pick(jnp.asarray(_tableaus().reshape(-1, _STAGES)), order * (_STAGES + 1) + row)


class Sample(NamedTuple):
    """What a field gives at a point."""

    slope: State
    noise: Scalar  # the rounding error in `slope`, which no step size can reduce
    note: Any = None  # anything else, for the observer and the goal


class Stages(NamedTuple):
    """The points at which one step sampled the field, in no order but for the two ends."""

    distance: Float[Array, " stages"]
    X: Float[Array, "stages n"]
    sample: Sample


class March(NamedTuple):
    X: State
    sample: Sample
    curvature: State  # over the last step
    distance: Scalar
    noise: Scalar  # the rounding error gathered in `X`
    record: Any
    arrived: Flag
    remaining: Scalar
    step: Scalar
    steps: Index


def march(
    field: Callable[[State, State], Sample],
    goal: Callable[[State, Sample, Any], tuple[Scalar, Flag]],
    start: State,
    heading: State,
    *,
    tolerance: Scalar | float,
    first_step: Scalar | float,
    longest_step: Scalar | float,
    max_steps: Scalar | int,
    observe: Callable[[Any, Stages], Any] = lambda record, _: record,
    record: Any = None,
    blank_note: Any = None,
) -> March:
    """Integrate `field(X, last slope)` until `goal(X, sample, record)` says that it has arrived.

    The goal also gives the signed distance that is left, which no step exceeds. Step sizes that the
    error control chose carry no derivative, so differentiating replays the accepted steps.
    """

    def sample_stages(s: March, length: Scalar, order: Index) -> Stages:
        def stage(i: Index, carry: tuple[Array, Sample]) -> tuple[Array, Sample]:
            points, samples = carry
            X = s.X + length * jnp.sum(_weights(order, i)[:, None] * samples.slope, axis=0)
            sample = field(X, s.sample.slope)
            return put(points, i, X), jax.tree.map(lambda a, b: put(a, i, b), samples, sample)

        # The very first step has no length, and only evaluates the field at the start.
        first = jnp.where(s.steps == 0, _STAGES - 1, pick(jnp.asarray(_FIRST_STAGE), order))
        blank = jax.tree.map(lambda x: jnp.broadcast_to(x, (_STAGES, *x.shape)), (s.X, s.sample))
        nodes = pick(jnp.asarray(_tableaus()[:, :-1].sum(axis=2)), order)
        return Stages(s.distance + length * nodes, *lax.fori_loop(first, _STAGES, stage, blank))

    def advance(s: March) -> March:
        length = jnp.where(jnp.abs(s.remaining) < s.step, s.remaining, s.step * sign(s.remaining))
        high = (tolerance < _HIGH_ORDER_BELOW) & (jnp.abs(length) > _SHORT_HOP * s.step)
        order = high.astype(int)
        stages = sample_stages(s, length, order)
        X, sample = jax.tree.map(lambda x: x[-1], (stages.X, stages.sample))
        size = lax.stop_gradient(jnp.abs(length))
        noise = size * lax.stop_gradient(jnp.maximum(sample.noise, s.sample.noise))
        error = size * largest(
            jnp.sum(_weights(order, _STAGES)[:, None] * stages.sample.slope, axis=0)
        )
        ratio = lax.stop_gradient(error / (tolerance + noise))
        starting = s.steps == 0
        accepted = starting | (ratio <= 1)
        growth = jnp.exp(jnp.log(ratio + 1e-30) * jnp.where(high, -1 / 8, -1 / 5))
        proposal = size * jnp.where(growth > 0, jnp.clip(0.85 * growth, 0.2, 8.0), 0.2)
        cut_short = accepted & (size < s.step)
        step = jnp.minimum(
            jnp.where(cut_short, jnp.maximum(s.step, proposal), proposal), longest_step
        )
        curvature = (sample.slope - s.sample.slope) / jnp.where(size > 0, length, jnp.inf)
        record = select(starting, s.record, observe(s.record, stages))
        remaining, arrived = goal(X, sample, record)
        moved = March(
            X, sample, curvature, s.distance + length, s.noise + noise, record, arrived, remaining,
            s.step, s.steps,
        )  # fmt: skip
        return select(accepted, moved, s)._replace(step=step, steps=s.steps + 1)

    def unfinished(s: March) -> Flag:
        return (
            ~s.arrived & (s.steps < max_steps) & (s.step > _SHORTEST_STEP) & ~jnp.isnan(s.remaining)
        )

    zero = jnp.zeros(())
    step = lax.stop_gradient(zero + first_step + 2 * _SHORTEST_STEP)
    initial = March(
        start, Sample(heading, zero, blank_note), jnp.zeros_like(start), zero, zero, record,
        jnp.asarray(False), zero, step, jnp.asarray(0),
    )  # fmt: skip
    return lax.while_loop(unfinished, advance, initial)
