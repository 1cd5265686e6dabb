"""A product in which zero times NaN is zero, for values and for derivatives of any mode.

A Jacobian has NaN for padding, for a failed problem and where a derivative does not exist. That
must reach only those results which depend on it.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

_product_p = Primitive("strong_product")


def strong_product(a: Array, b: Array) -> Array:
    return _product_p.bind(*jnp.broadcast_arrays(a, b))


def _evaluate(a: Array, b: Array) -> Array:
    return jnp.where((a == 0) | (b == 0), 0.0, a * b)


def _transpose(cotangent: Array, a: Any, b: Any) -> list:
    if isinstance(cotangent, ad.Zero):
        return [None, None]
    if ad.is_undefined_primal(a):
        return [strong_product(cotangent, b), None]
    return [None, strong_product(a, cotangent)]


def _batch(operands: Sequence[Array], axes: Sequence[int | None]) -> tuple[Array, int]:
    pairs = zip(operands, axes, strict=True)
    return strong_product(
        *(x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs)
    ), 0


_product_p.def_impl(_evaluate)
_product_p.def_abstract_eval(lambda a, b: a.update(weak_type=False))
mlir.register_lowering(_product_p, mlir.lower_fun(_evaluate, multiple_results=False))
ad.defjvp(_product_p, lambda t, a, b: strong_product(t, b), lambda t, a, b: strong_product(a, t))
ad.primitive_transposes[_product_p] = _transpose
batching.primitive_batchers[_product_p] = _batch
