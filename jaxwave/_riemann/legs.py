"""Two ways to follow an integral curve from a point of a fan."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from .._characteristics.noise import direction_noise
from .._characteristics.pencil import Law, characteristic, nonlinearity, pencil
from .._numerics.dense import EPSILON, dot, largest
from .._numerics.flow import Field, Implicit, flow, implicit_flow
from .._numerics.implicit import frozen
from .._types import Flag, Index, Scalar, State

_TOLERANCE = 3e-12
_MAX_STEPS = 150
# The most factors of e by which a step into a funnel lessens the lag. A second try takes fewer.
_STRIDE = 3.5
# Where little is left of a gas its law loses digits too. If steps run out, more noise is allowed.
_QUIET, _NOISIER, _NOISIEST = 0.02, 50.0, 1e4


@eqx.filter_jit
def along_chord(law: Law, family: Index, start: State, chord: State, share: Scalar) -> State:
    """The point that has passed a further share of the chord; NaN if it is not reached."""

    def rate(X: State) -> tuple[None, State]:
        right = characteristic(law, X, family).right
        return None, right * (share * dot(chord, chord) / dot(right, chord))

    def attempt(carry: tuple[State, Scalar]) -> tuple[State, Scalar]:
        def tolerance(X: State) -> tuple[float, Scalar]:
            speeds = characteristic(frozen(law), X, family).speeds
            return _TOLERANCE, carry[1] * direction_noise(speeds, family)

        X, arrived = flow(Field(rate, None, tolerance), start, first_step=1.0, max_steps=_MAX_STEPS)
        return jnp.where(arrived, X, jnp.nan), carry[1] * _NOISIER

    def lost(carry: tuple[State, Scalar]) -> Flag:
        return jnp.any(jnp.isnan(carry[0])) & (carry[1] < _NOISIEST) & jnp.isfinite(share)

    return lax.while_loop(
        lost, attempt, (jnp.where(share == 0, start, jnp.nan), jnp.asarray(_QUIET))
    )[0]


def _tangency(parameters: tuple, t: Scalar, X: State, slope: State) -> State:
    law, limit, lag, fall = parameters
    at = pencil(law, X)
    return dot(at.A - (limit + lag * jnp.exp(-fall * t)) * at.B, slope)


@eqx.filter_jit
def into_funnel(law: Law, family: Index, start: State, limit: Scalar, fall: Scalar) -> State:
    """The point whose speed is nearer to `limit` by the factor `exp(-fall)`, or NaN.

    Toward a vertex all curves close in on one, and an eigenvector turns wholly within a distance
    far below any step. So this solves `(A - speed B) X' = 0`, which is as smooth as the law.
    """
    (wave, rate), at = nonlinearity(law, start, family), frozen(pencil(law, start))
    lag = wave.speed - limit
    carried = largest(at.F / jnp.sum(jnp.abs(at.B), axis=1)) + jnp.abs(limit)
    noise = lax.stop_gradient(30 * EPSILON * carried / jnp.abs(lag * fall))

    def tolerance(t: Scalar, pace: Scalar) -> Scalar:
        return _TOLERANCE + pace * noise * jnp.exp(fall * t)

    def on_course(t: Scalar, X: State, pace: Scalar) -> Flag:
        """Where two speeds nearly cross, a long step can change over to the other family."""
        left = frozen(lag * jnp.exp(-fall * t))
        found = characteristic(frozen(law), X, family)
        blur = 1e3 * EPSILON * (carried + largest(found.speeds))
        # The state's own error counts too, once little of the way is left.
        share = 1e-3 + 100 * _TOLERANCE * frozen(fall) / pace
        return jnp.abs(found.speed - frozen(limit) - left) < share * jnp.abs(left) + blur

    equations = Implicit(_tangency, (law, limit, lag, fall), tolerance, on_course)
    trend = -fall * lag / rate * wave.right, fall

    def attempt(carry: tuple[State, Scalar]) -> tuple[State, Scalar]:
        steps = 0.2 * carry[1] / fall, carry[1] / fall
        X, arrived = implicit_flow(equations, start, trend, steps=steps, max_steps=_MAX_STEPS)
        return jnp.where(arrived, X, jnp.nan), carry[1] / 4

    def lost(carry: tuple[State, Scalar]) -> Flag:
        return jnp.any(jnp.isnan(carry[0])) & (carry[1] > _STRIDE / 20)

    return lax.while_loop(lost, attempt, (jnp.full(law.size, jnp.nan), jnp.asarray(_STRIDE)))[0]
