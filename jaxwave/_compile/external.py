"""Calls from a compiled program to functions that are compiled apart from it, and linked later."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching

# `name` says which function, and `shapes` are those of its results, which are float64. The first
# operand is not passed: it stands for what the function reads from the shared operands.
external_p = Primitive("external")
external_p.multiple_results = True


@external_p.def_abstract_eval
def _results(*_: Any, name: tuple, shapes: tuple) -> list:
    return [jax.core.ShapedArray(shape, np.float64) for shape in shapes]


def one_by_one(operands: Sequence, axes: Sequence, **params: Any) -> tuple[list, list[int]]:
    def call(rows: list) -> list:
        merged = (x if row is None else row for x, row in zip(operands, rows, strict=True))
        return external_p.bind(*merged, **params)

    pairs = zip(operands, axes, strict=True)
    results = lax.map(
        call, [None if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
    )
    return results, [0] * len(results)


batching.primitive_batchers[external_p] = one_by_one
