"""Small matrix products in a user's function, as products and sums that a kernel can hold.

XLA joins a matrix product to the sum that follows it, in a way that a fused call cannot emit.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .replay import called, replay

# With more terms than this, a product is better left to a library, on the plain path.
_MOST_TERMS = 64


def _terms(equation: Any) -> int:
    summed, shape = equation.params["dimension_numbers"][0][0], equation.invars[0].aval.shape
    return equation.outvars[0].aval.size * int(np.prod([shape[axis] for axis in summed]))


def _is_small_product(equation: Any) -> bool:
    return equation.primitive.name == "dot_general" and _terms(equation) <= _MOST_TERMS


def _holds_product(equation: Any) -> bool:
    if equation.primitive.name != "jit":
        return _is_small_product(equation)
    return any(map(_holds_product, called(equation).eqns))


def _product(equation: Any, left: jax.Array, right: jax.Array) -> jax.Array:
    summed, batch = equation.params["dimension_numbers"]
    output = equation.outvars[0].aval
    shape = (*output.shape, *(left.shape[axis] for axis in summed[0]))

    def spread(side: int, factor: jax.Array, first_free: int) -> jax.Array:
        free = [axis for axis in range(factor.ndim) if axis not in (*batch[side], *summed[side])]
        places = (
            *range(len(batch[0])),
            *range(first_free, first_free + len(free)),
            *range(output.ndim, len(shape)),
        )
        ordered = jnp.transpose(factor, (*batch[side], *free, *summed[side]))
        return lax.broadcast_in_dim(ordered.astype(output.dtype), shape, places)

    terms = spread(0, left, len(batch[0])) * spread(1, right, left.ndim - len(summed[0]))
    return jnp.sum(terms, axis=tuple(range(output.ndim, len(shape))), dtype=output.dtype)


def _rewrite(equation: Any, operands: list) -> list | None:
    if _is_small_product(equation):
        return [_product(equation, *map(jnp.asarray, operands))]
    return replay(called(equation), operands, _rewrite) if _holds_product(equation) else None


def without_products(function: Callable[[jax.Array], jax.Array], U: jax.Array) -> jax.Array:
    """`function(U)`; while it is being traced, with its small products rewritten."""
    if not isinstance(U, jax.core.Tracer):
        return function(U)
    trace = jax.make_jaxpr(function)(U)
    return replay(trace, [U], _rewrite)[0] if any(map(_holds_product, trace.eqns)) else function(U)
