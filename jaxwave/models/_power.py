"""A power of a saturation that is cheap for the exponent 2 and has finite derivatives at zero."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

# Stands for zero under a negative power or a logarithm. Far below the rounding error of a
# saturation, and large enough that products of a few derivatives do not overflow.
_FLOOR = 1e-30


def _general(base: Array, exponent: Array, order: int) -> Array:
    """The derivative of `base**exponent` of this order, continued to negative bases.

    The continuation is the smoothest one: odd for exponents below 2, and even from there on.
    """
    factor = jnp.ones_like(exponent)
    for k in range(order):
        factor = factor * (exponent - k)
    odd = exponent < 2 if order % 2 == 0 else exponent >= 2
    side = jnp.where(base < 0, -1.0, 1.0)
    magnitude = jnp.where(side * base > _FLOOR, side * base, _FLOOR) ** (exponent - order)
    vanishes = (base == 0) & (exponent > order)
    return jnp.where(vanishes, 0.0, factor * jnp.where(odd, side, 1.0) * magnitude)


def _square(base: Array, exponent: Array, order: int) -> Array:
    if order < 2:
        return base * (base if order == 0 else 2.0)
    return jnp.full_like(base, 2.0 if order == 2 else 0.0)


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def _derivative(base: Array, exponent: Array, order: int) -> Array:
    branches = partial(_square, order=order), partial(_general, order=order)
    return lax.cond(jnp.all(exponent == 2), *branches, base, exponent)


# Differentiating the `cond` itself would make the square independent of its exponent.
@partial(_derivative.defjvp, symbolic_zeros=True)
def _derivative_jvp(order: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (base, exponent), (d_base, d_exponent) = primals, tangents
    change = jnp.zeros_like(base)
    if not isinstance(d_base, SymbolicZero):
        change = _derivative(base, exponent, order + 1) * d_base
    if not isinstance(d_exponent, SymbolicZero):
        change += jax.jvp(lambda n: _general(base, n, order), (exponent,), (d_exponent,))[1]
    return _derivative(base, exponent, order), change


def power(base: Array, exponent: Array) -> Array:
    """`base**exponent` for arrays of one shape, differentiable in both."""
    return _derivative(base, exponent, 0)
