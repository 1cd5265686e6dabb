"""Derivatives of a function of a list of arrays, along one entry of them at a time."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

Moving = tuple[bool, ...]  # a flag for each array


def placed(
    arrays: Sequence[Any], moving: Moving, entry: Array, steps: Any = (1,)
) -> dict[int, Array]:
    """A tangent for each array that moves: `steps` from `entry` on, and zero elsewhere.

    `entry` counts through those arrays in order.
    """
    tangents, start = {}, 0
    for i, (array, moves) in enumerate(zip(arrays, moving, strict=True)):
        if moves:
            places = jnp.arange(array.size).reshape(array.shape) + (start - entry)
            step = steps[0] if len(steps) == 1 else steps[jnp.clip(places, 0, len(steps) - 1)]
            inside = (places >= 0) & (places < len(steps))
            tangents[i] = jnp.where(inside, step, 0).astype(array.dtype)
            start += array.size
    return tangents


def along(function: Callable[[list], list], tangents: dict[int, Array]) -> Callable[[list], list]:
    """The derivative of the function's float results."""

    def derivative(arrays: list) -> list:
        def of_moving(moved: dict[int, Array]) -> list:
            results = function([moved.get(i, array) for i, array in enumerate(arrays)])
            return [x for x in results if jnp.issubdtype(x.dtype, jnp.inexact)]

        return jax.jvp(of_moving, ({i: arrays[i] for i in tangents},), (tangents,))[1]

    return derivative
