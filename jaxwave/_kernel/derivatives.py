"""Kernels with derivatives of every order and mode, though their loops have only forward ones."""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from .._numerics.directions import Moving
from .product import strong_product
from .task import Levels, Task, is_nested

# A first derivative by this many entries takes several at once. That kernel is slower to compile,
# but works out the values once for all its lanes.
_MANY, _LANES = 24, 12


def _moving(arrays: Sequence, tangents: Sequence) -> Moving:
    pairs = zip(arrays, tangents, strict=True)
    return tuple(eqx.is_inexact_array(x) and not isinstance(t, SymbolicZero) for x, t in pairs)


def _tangents(results: Sequence[Array], of_floats: Sequence[Array]) -> list:
    rest = iter(of_floats)
    return [
        next(rest) if eqx.is_inexact_array(x) else np.zeros(x.shape, jax.dtypes.float0)
        for x in results
    ]


def _derivative(task: Task, levels: Levels) -> Callable[..., list]:
    """The whole derivative of an order, with a first axis for each level, the last level first."""

    @jax.custom_jvp
    def whole(*arrays: Array) -> list:
        def over(entries: tuple[Array, ...]) -> list:
            if len(entries) == len(levels):
                return task.run(arrays, levels, entries)
            count = sum(x.size for x in compress(arrays, levels[-1 - len(entries)]))
            return jax.vmap(lambda entry: over((entry, *entries)))(np.arange(count))

        count = sum(x.size for x in compress(arrays, levels[0])) if len(levels) == 1 else 0
        if count < _MANY:
            return over(())
        turns = jax.vmap(lambda entry: task.run(arrays, levels, [entry], _LANES))
        found = turns(np.arange(0, count, _LANES))
        return [x.reshape(len(x) * _LANES, *x.shape[2:])[:count] for x in found]

    def rule(arrays: Sequence, tangents: Sequence) -> tuple[list, list]:
        moving, results = _moving(arrays, tangents), whole(*arrays)
        direction = jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, compress(tangents, moving))])

        def push(slopes: Array) -> Array:
            weights = direction.astype(slopes.dtype).reshape(-1, *[1] * (slopes.ndim - 1))
            return jnp.sum(strong_product(slopes, weights), axis=0)

        jacobian = _derivative(task, (*levels, moving))(*arrays)
        return results, _tangents(results, list(map(push, jacobian)))

    whole.defjvp(rule, symbolic_zeros=True)
    return whole


def differentiable_kernel(function: Callable) -> Callable:
    """A `kernel` with derivatives. Each order is another kernel, which is run once for each entry
    of the operands that move: so hand it few."""

    def call(*operands: Any) -> Any:
        if is_nested(operands):
            return function(*operands)
        task = Task(function, operands)
        return task.output(_derivative(task, ())(*task.arrays))

    return call


def fused(function: Callable) -> Callable:
    """A `kernel` whose derivatives are those of `function` as plain JAX.

    It suits a function that picks a few entries out of large operands, and hands those to a
    `differentiable_kernel`.
    """

    def call(*operands: Any) -> Any:
        if is_nested(operands):
            return function(*operands)
        task = Task(function, operands)
        if task.closes_over_tracers:
            return function(*operands)
        value = jax.custom_jvp(lambda *arrays: task.run(arrays))

        def rule(arrays: Sequence, tangents: Sequence) -> tuple[list, list]:
            moving = [i for i, moves in enumerate(_moving(arrays, tangents)) if moves]

            def plain(moved: dict[int, Array]) -> list:
                return task.outside([moved.get(i, x) for i, x in enumerate(arrays)])

            at, direction = ({i: x[i] for i in moving} for x in (arrays, tangents))
            return jax.jvp(plain, (at,), (direction,))

        value.defjvp(rule, symbolic_zeros=True)
        return task.output(value(*task.arrays))

    return call
