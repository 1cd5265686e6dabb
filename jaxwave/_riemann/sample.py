"""The state inside a fan at a given speed, by integration and a bracketed Newton iteration."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from .._characteristics.pencil import nonlinearity
from .._numerics.dense import dot, norm, sign, unit
from .._numerics.march import Sample, Stages, march
from .._types import Flag, Index, Scalar, State
from .accuracy import Context, accuracy_for, direction_noise
from .course import set_out
from .fans import LONGEST_STEP

# After a Newton step this short, one more gives the state and its first derivatives to rounding.
_SETTLED = 1e-6


class Fan(NamedTuple):
    source: State
    target: State
    family: Index
    source_speed: Scalar
    target_speed: Scalar
    drains: Flag


class _Bracket(NamedTuple):
    """Distances along the fan."""

    short: Scalar
    here: Scalar
    past: Scalar
    last_step: Scalar


def state_in_fan(context: Context, fan: Fan, xi: Scalar) -> State:
    rise = fan.target_speed - fan.source_speed
    rising = sign(rise)
    chord = lax.stop_gradient(norm(fan.target - fan.source))

    def field(X: State, heading: State) -> Sample:
        wave, rate = nonlinearity(context.law, X, fan.family)
        turn = sign(dot(wave.right, heading))
        note = rising * jnp.stack([xi - wave.speed, turn * rate])
        return Sample(turn * wave.right, direction_noise(wave.speeds, fan.family, fan.drains), note)

    def narrow(bracket: _Bracket, stages: Stages) -> _Bracket:
        here, short = stages.distance[-1], stages.sample.note[-1, 0] > 0
        bounds = jnp.where(short, here, bracket.short), jnp.where(short, bracket.past, here)
        return _Bracket(bounds[0], here, bounds[1], jnp.abs(here - bracket.here))

    def newton(sample: Sample) -> Scalar:
        return sample.note[0] / jnp.maximum(sample.note[1], 1e-14 * context.speed)

    def goal(X: State, sample: Sample, bracket: _Bracket) -> tuple[Scalar, Flag]:
        step, close = newton(sample), _SETTLED * chord
        # Never quite up to the target: it may be a coincidence, or the edge of the domain.
        room = jnp.minimum(bracket.past - bracket.here, 0.99 * norm(fan.target - X))
        back = bracket.short - bracket.here
        inside = (step < room + 1e-3 * close) & (step > back - 1e-3 * close)
        halfway = jnp.where(jnp.isfinite(bracket.past), (room + back) / 2, 0.8 * room)
        # Next to a point where the speed is singular, even steps that short converge slowly.
        quick = jnp.abs(step) < 1e-3 * (bracket.last_step + 0.1 * close)
        settled = quick & (bracket.last_step < close)
        return jnp.where(inside, step, lax.stop_gradient(halfway)), settled | (room - back < 1e-13)

    zero, far = jnp.zeros(()), jnp.asarray(jnp.inf)
    end = march(
        field,
        goal,
        fan.source,
        unit(set_out(context.law, fan.source, fan.target, fan.family, rise)),
        tolerance=accuracy_for(True).step,
        first_step=LONGEST_STEP / 2,
        longest_step=LONGEST_STEP,
        max_steps=4 * context.max_steps,
        observe=narrow,
        record=_Bracket(zero, zero, far, far),
        blank_note=jnp.zeros(2),
    )
    # Deep in a funnel steps run out. What is left is short, and the last Newton step covers it.
    step = jnp.minimum(newton(end.sample), norm(fan.target - end.X))
    step = jnp.where(~end.arrived | (jnp.abs(step) < _SETTLED * chord), step, 0.0)
    return end.X + step * end.sample.slope
