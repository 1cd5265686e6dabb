"""Radau's collocation for `R(t, y, y') = 0`, as a solver for diffrax, on one for optimistix.

It keeps its order where the equations pin `y` and leave the size of `y'` to follow from that.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jax import lax
from jaxtyping import Array
from numpy.polynomial import legendre, polynomial

from .._types import Flag, Scalar, State
from .dense import TINY, dot, largest, matmul, solve
from .extrapolation import ORDER
from .flow import Implicit
from .implicit import frozen, with_derivatives_of

_STAGES = 5
_NODES = (np.sort(legendre.legroots(np.r_[np.zeros(_STAGES - 1), -1.0, 1.0]).real) + 1) / 2
_POWERS = np.linalg.inv(polynomial.polyvander(np.r_[0.0, _NODES], _STAGES))[:, 1:]
_SLOPES = polynomial.polyval(_NODES, polynomial.polyder(_POWERS)).T
_MAX_ITERATIONS = 7


class _Progress(NamedTuple):
    step: Scalar
    tolerance: Scalar


class _Newton(optx.AbstractRootFinder):
    rtol: float = 1e-7
    atol: float = 0.0
    norm: Callable = largest

    def init(self, fn: Any, y: Array, args: Any, options: dict, *_: Any) -> _Progress:  # type: ignore[override]
        return _Progress(jnp.inf + 0 * y[0], options["tolerance"])

    def step(self, fn: Any, y: Array, args: Any, options: dict, state: _Progress, _: Any) -> tuple:  # type: ignore[override]
        jacobian, value = jax.jacfwd(lambda y: (fn(y, args)[0],) * 2, has_aux=True)(y)
        step = solve(jacobian, value)
        return y - step, state._replace(step=largest(step)), None

    def terminate(self, fn: Any, y: Array, args: Any, options: dict, state: Any, _: Any) -> tuple:  # type: ignore[override]
        return state.step <= state.tolerance + self.rtol * largest(y), optx.RESULTS.successful

    def postprocess(self, fn: Any, y: Array, aux: Any, *_: Any) -> tuple:  # type: ignore[override]
        return y, aux, {}


class _Trend(NamedTuple):
    """Each entry of `y'` is expected to fade exponentially, as it does toward a singular point."""

    slope: State
    decay: State


class Collocation(diffrax.AbstractSolver):
    """Its error estimate is a share of the tolerance, scaled as the controller expects."""

    equations: Implicit
    slope: State
    decay: Scalar
    term_structure = diffrax.AbstractTerm
    interpolation_cls = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return 2 * _STAGES - 1

    def init(self, terms: Any, t0: Any, t1: Any, y0: State, args: Any) -> _Trend:
        return frozen(_Trend(self.slope, jnp.full_like(y0, self.decay)))

    def func(self, terms: Any, t0: Any, y0: State, args: Any) -> State:
        return self.slope

    def _changes(self, t0: Scalar, span: Scalar, y0: State, guess: Array) -> tuple[Array, Flag]:
        residual, parameters, tolerance, _ = self.equations
        # An operand, since a rule for derivatives is traced later and must close over no tracer.
        times = lax.stop_gradient(t0 + span * _NODES)

        def stages(flat: Array, parameters: Any, y0: State, times: Array) -> Array:
            changes = flat.reshape(guess.shape)
            points = times, y0 + changes, matmul(_SLOPES, changes)
            return lax.map(lambda point: residual(parameters, *point), points).ravel()

        def moving(flat: Array, parameters: Any, y0: State, times: Array) -> Array:
            for _ in range(2):
                flat -= solve(
                    jax.jacfwd(stages)(flat, parameters, y0, times),
                    stages(flat, parameters, y0, times),
                )
            return flat

        found: Any = optx.root_find(
            lambda flat, fixed: stages(flat, *fixed),
            _Newton(),
            guess.ravel(),
            frozen((parameters, y0, times)),
            {"tolerance": lax.stop_gradient(tolerance(t0 + span, largest(guess) / span))},
            max_steps=_MAX_ITERATIONS,
            throw=False,
        )
        flat = with_derivatives_of(moving, found.value, parameters, y0, times)
        return flat.reshape(guess.shape), jnp.asarray(found.result == optx.RESULTS.successful)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: State, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple:
        span, (slope, decay) = t1 - t0, solver_state
        guess = -slope * jnp.expm1(-(decay + 1e-9) * span * _NODES[:, None]) / (decay + 1e-9)
        changes, converged = self._changes(t0, span, y0, guess)
        fixed = lax.stop_gradient(changes)
        slopes = matmul(_SLOPES, fixed) / span
        ratio = slopes[-2] / slopes[-1]
        decay = jnp.where(ratio > 1, jnp.log(ratio) / (span * (1 - _NODES[-2])), 0.0)
        # The method has twice the order of its polynomial, so its error is about that squared.
        error = 1e-3 * largest(dot(fixed.T, _POWERS[-1])) ** 2 / (largest(fixed) + TINY)
        error /= self.equations.tolerance(t1, largest(fixed) / span)
        converged &= self.equations.admits(t1, frozen(y0) + fixed[-1], largest(slopes[-1]))
        error = jnp.where(converged, error ** (ORDER / self.order(terms)), 1e3)
        trend = _Trend(slopes[-1], jnp.minimum(decay, 50 / span))
        dense = {"y0": y0, "y1": y0 + changes[-1]}
        error = jnp.full_like(y0, lax.stop_gradient(error))
        return y0 + changes[-1], error, dense, trend, diffrax.RESULTS.successful
