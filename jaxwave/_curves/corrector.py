"""Newton's method for the Rankine-Hugoniot condition, in a plane across a curve of jumps."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._characteristics.field import nearest_family
from .._characteristics.pencil import Law, characteristic, pencil, speeds
from .._numerics import dense
from .._types import Flag, Index, Matrix, Scalar, State

Anchor = Callable[[Scalar], tuple[State, Scalar]]

# The update is applied once more after it is this small, which leaves its square.
_CONVERGED = 1e-9
_MOST_ITERATIONS = 30
# The weight of the sonic condition, which brings its rounding down to that of the others.
_SONIC_WEIGHT = 1e-3


class Correction(NamedTuple):
    z: Array  # the state, then the parameter of the anchor
    null: Array  # of the Jacobian: the tangent, with unit height above the plane
    matrix: Matrix  # A - speed B, and
    jump: State  # that of G, with each equation scaled
    base: State
    speed: Scalar
    rate: Scalar  # of the speed with the parameter
    update: Scalar
    iterations: Index
    converged: Flag
    failed: Flag


def _sonic_terms(law: Law, X: State, speed: Scalar, rate: Scalar, matrix: Matrix) -> Array:
    """What to add to the Jacobian and, as a last column, the residual, along a double contact.

    There the jump condition has a double root, because its component along the left eigenvector
    is a square. Adding `speed(X) - speed` to that component makes the same root simple.
    """
    family = nearest_family(speeds(law, X).real, speed)
    own, linear = jax.linearize(lambda X: characteristic(law, X, family).speed, X)
    left = dense.unit(dense.solve(matrix.T, jnp.asarray(np.sin(1.0 + np.arange(X.size)))))
    row = jnp.concatenate([jax.vmap(linear)(jnp.eye(X.size)), jnp.stack([-rate, own - speed])])
    return lax.stop_gradient(left)[:, None] * row


def _iterate(
    law: Law, anchor: Anchor, unit: Scalar, normal: Array, double: Flag | None, s: Correction
) -> Correction:
    X = s.z[:-1]

    def behind(p: Scalar) -> tuple:
        base, speed = anchor(p)
        return base, speed, law.flux(base), law.accumulation(base)

    (base, speed, F, G), (drift, rate, dF, dG) = jax.jvp(behind, (s.z[-1],), (jnp.ones(()),))
    at = pencil(law, X)
    jump = at.G - G
    weights = jnp.sum(jnp.abs(at.A) + (jnp.abs(speed) + unit) * jnp.abs(at.B), axis=1)
    weights = lax.stop_gradient(weights)
    residual = (at.F - F - speed * jump) / weights
    matrix = (at.A - speed * at.B) / weights[:, None]
    column = (speed * dG - dF - rate * jump) / weights
    table = jnp.concatenate([matrix, column[:, None], residual[:, None]], axis=1)
    if double is not None:
        table += lax.cond(
            double,
            lambda: _SONIC_WEIGHT / unit * _sonic_terms(law, X, speed, rate, matrix),
            lambda: jnp.zeros_like(table),
        )
    sides = jnp.stack([jnp.append(-table[:, -1], 0.0), np.eye(X.size + 1)[-1]], axis=1)
    update, null = dense.solve(jnp.concatenate([table[:, :-1], normal[None]]), sides).T

    terms = jnp.abs(at.F) + jnp.abs(F) + jnp.abs(speed) * (jnp.abs(at.G) + jnp.abs(G))
    rounding = 2 * dense.EPSILON * (terms / weights + dense.dot(jnp.abs(matrix), jnp.abs(X)))
    excess = dense.largest(table[:, -1] / (rounding + dense.TINY))
    size = dense.largest(update / jnp.maximum(1.0, jnp.abs(s.z)))
    slower = (s.iterations > 1) & (size > 0.8 * s.update)
    settled = (excess <= 1) | (size <= _CONVERGED) | (slower & (excess <= 100))
    # Two updates at least, so that second derivatives converge even from an exact guess.
    settled &= s.iterations > 0
    # At a singular point, the update of an exact solution is noise divided by noise.
    update = jnp.where(((excess <= 1) | settled) & (size > 10 * _CONVERGED), 0.0, update)
    converged = settled
    if double is not None:
        left_over = residual + dense.dot(matrix, update[:-1]) + column * update[-1]
        converged &= ~double | jnp.all(jnp.abs(left_over) <= 100 * rounding)
    lost = settled | slower | (s.iterations >= _MOST_ITERATIONS) | ~(size < jnp.inf)
    return Correction(
        z=s.z + update,
        null=null,
        matrix=matrix,
        jump=jump / weights,
        base=base + update[-1] * drift,
        speed=speed + update[-1] * rate,
        rate=rate,
        update=size,
        iterations=s.iterations + 1,
        converged=converged,
        failed=lost & ~converged,
    )


def correct(
    law: Law, anchor: Anchor, unit: Scalar, guess: Array, normal: Array, double: Flag | None
) -> Correction:
    """The jump from `anchor(p)` to `X`, for `(X, p)` in the plane through `guess`.

    `unit` is a typical speed. With `double`, the jump must also be sonic at `X`.
    """
    X, zero, no = guess[:-1], jnp.zeros(()), jnp.asarray(False)
    first = Correction(
        guess, guess, jnp.eye(X.size), X, X, zero, zero, zero, jnp.zeros((), int), no, no
    )
    return lax.while_loop(
        lambda s: ~(s.converged | s.failed),
        lambda s: _iterate(law, anchor, unit, normal, double, s),
        first,
    )
