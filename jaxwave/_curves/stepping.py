"""One step along a unit vector field: explicit where it can be, implicit where it is stiff."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._numerics import dense
from .._types import Scalar, State

Field = Callable[[State], State]

# The product of step and stiffness from which the explicit method is near its stability limit.
STIFF = 2.5
_IMPLICIT_ITERATIONS = 3


class Step(NamedTuple):
    X: State
    error: State
    stiffness: Scalar  # the rate at which neighbouring curves close in on this one


class Explicit(NamedTuple):
    """A Runge-Kutta step but for its last stage: the field at `X`, which the caller supplies."""

    X: State
    partial_error: State
    near: State  # the stage before, which is at the same position
    slope: State

    def finish(self, slope: State, step: Scalar) -> Step:
        apart = self.X - self.near
        stiffness = -dense.dot(slope - self.slope, apart) / (dense.dot(apart, apart) + 1e-32)
        return Step(self.X, step * (self.partial_error + _tableau()[1][-1] * slope), stiffness)


def _tableau() -> tuple[np.ndarray, np.ndarray]:
    """The stages of Tsitouras's 5(4) pair, and the weights of its error estimate."""
    from diffrax import Tsit5  # slow to import, and not needed before a curve is traced

    stages = np.zeros((6, 6))
    for row, weights in zip(stages, Tsit5.tableau.a_lower, strict=True):
        row[: len(weights)] = weights
    return stages, np.asarray(Tsit5.tableau.b_error)


def explicit(field: Field, X: State, slope: State, step: Scalar) -> Explicit:
    stages, errors = _tableau()

    def stage(carry: tuple, weights: Array) -> tuple[tuple, None]:
        sums = carry[0]
        near = X + step * sums[0]
        slope = field(near)
        return (jnp.concatenate([sums[1:], sums[:1]]) + weights[:, None] * slope, near, slope), None

    # Row k of the sums is the combination of slopes that is needed k stages from now.
    table = np.vstack([stages, errors[:6]])
    later = np.stack([np.append(table[j:, j], np.zeros(j)) for j in range(1, 6)])
    sums, near, last = lax.scan(stage, (table[:, :1] * slope, X, slope), jnp.asarray(later))[0]
    return Explicit(X + step * sums[0], sums[1], near, last)


def implicit(field: Field, X: State, slope: State, chord: State, step: Scalar) -> Step:
    """A step of the second-order backward difference formula, after one that moved by `chord`.

    Where two speeds are close, curves crowd onto one of their number, as on the way into each
    vertex of Corey's triangle. An error across it dies out at once, which the estimate allows for.
    """
    last = dense.norm(chord)
    before, weight = chord / last, (step + last) / (2 * step + last)
    known = X + step * (1 - weight) * before
    guess = X + step * slope + step**2 / last * (slope - before)

    def iterate(_: Array, trial: Step) -> Step:
        value, linear = jax.linearize(field, trial.X)
        jacobian = jax.vmap(linear, out_axes=1)(jnp.eye(X.size))
        sides = jnp.stack([known + step * weight * value - trial.X, (trial.X - guess) / 2], axis=1)
        update, error = dense.solve(np.eye(X.size) - step * weight * jacobian, sides).T
        stiffness = -jnp.sum(jacobian * np.eye(X.size))
        return Step(trial.X + update, jnp.abs(error) + jnp.abs(update), stiffness)

    return lax.fori_loop(0, _IMPLICIT_ITERATIONS, iterate, Step(guess, X, 0 * step))
