"""Newton's method for one variable, kept inside a bracket, as a solver for optimistix."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import optimistix as optx

from .._types import Flag, Scalar
from .dense import EPSILON, largest


class _Bracket(NamedTuple):
    low: Scalar
    high: Scalar
    last: Scalar  # the length of the last step, if it was Newton's, and otherwise zero
    limit: Scalar  # which a step of Newton's must undercut, or it is making too little progress
    settled: Flag
    failed: Flag


def _middle(low: Scalar, high: Scalar) -> Scalar:
    """The geometric mean where the ends differ by orders of magnitude."""
    spread = (low * high > 0) & (jnp.abs(high - low) > 1e3 * jnp.minimum(abs(low), abs(high)))
    return jnp.where(spread, jnp.sign(low) * jnp.sqrt(low * high), (low + high) / 2)


class BracketedNewton(optx.AbstractRootFinder):
    """The function returns its slope as the auxiliary value, since it knows it more cheaply."""

    rtol: float = 2 * EPSILON
    atol: float = 0.0
    norm: Callable = largest

    def init(self, fn: Any, y: Scalar, args: Any, options: dict, *_: Any) -> _Bracket:  # type: ignore[override]
        no = jnp.asarray(False)
        return _Bracket(options["low"], options["high"], 0.0 * y, jnp.inf + 0.0 * y, no, no)

    def step(self, fn: Any, y: Scalar, args: Any, options: dict, state: _Bracket, _: Any) -> tuple:  # type: ignore[override]
        value, slope = fn(y, args)
        low, high = jnp.where(value < 0, y, state.low), jnp.where(value > 0, y, state.high)
        step = jnp.where(value == 0, 0.0, -value / slope)
        length, size = jnp.abs(step), jnp.fmin(jnp.abs(y), jnp.abs(y + step))
        tolerance = options["tolerance"] + self.rtol * size
        newton = (y + step >= low) & (y + step <= high) & jnp.isfinite(slope + step)
        newton &= (length < state.limit) | jnp.isinf(high - low)
        newton |= value == 0
        # Once convergence is quadratic, the error after this step follows from the last two.
        quick = (length < 1e-3 * state.last) & (length**3 <= 0.1 * tolerance * state.last**2)
        # A steep stretch also gives a short step, so one alone proves nothing.
        short = (value == 0) | ((length <= tolerance) & (length < 0.5 * state.last))
        settled = (newton & (quick | short)) | (high - low <= 2 * (tolerance + self.rtol * abs(y)))
        new = jnp.where(newton, y + step, _middle(low, high))
        new = jnp.where(
            newton & ~settled & (length < tolerance), y + jnp.sign(step) * tolerance, new
        )
        limit = jnp.where(newton & (state.last > 0), 0.6 * state.last, jnp.inf)
        state = _Bracket(
            low, high, jnp.where(newton, length, 0.0), limit, settled, jnp.isnan(value)
        )
        return jnp.clip(new, low, high), state, slope

    def terminate(
        self, fn: Any, y: Any, args: Any, options: dict, state: _Bracket, _: Any
    ) -> tuple:  # type: ignore[override]
        outcome = optx.RESULTS.where(state.failed, optx.RESULTS.nonfinite, optx.RESULTS.successful)
        return state.settled, outcome

    def postprocess(self, fn: Any, y: Scalar, aux: Any, *_: Any) -> tuple:  # type: ignore[override]
        return y, aux, {}
