"""Primitives that are compiled as the simpler JAX code that they stand for."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .graph import Unsupported


def _cumulative(combine: Callable, x: Array, *, axis: int, reverse: bool) -> Array:
    if x.shape[axis] < 2:
        return x
    rows = jnp.moveaxis(jnp.flip(x, axis) if reverse else x, axis, 0)

    def extend(i: Array, rows: Array) -> Array:
        pair = lax.dynamic_slice_in_dim(rows, i, 2, allow_negative_indices=False)
        total = combine(pair[:1], pair[1:])
        return lax.dynamic_update_slice_in_dim(rows, total, i + 1, 0, allow_negative_indices=False)

    totals = jnp.moveaxis(lax.fori_loop(0, len(rows) - 1, extend, rows), 0, axis)
    return jnp.flip(totals, axis) if reverse else totals


def _precedes(a: Array, b: Array) -> Array:
    return (a < b) | ((a == a) & (b != b))


def _sort(*operands: Array, dimension: int, num_keys: int, **_: Any) -> list[Array]:
    """By counting what precedes each entry. That is stable, and quick for short arrays."""

    def along(*rows: Array) -> list[Array]:
        index = jnp.arange(rows[0].size)
        before = index < index[:, None]
        for key in reversed(rows[:num_keys]):
            before = _precedes(key, key[:, None]) | (before & ~_precedes(key[:, None], key))
        rank = jnp.sum(before, axis=1)
        return [jnp.zeros_like(row).at[rank].set(row) for row in rows]

    for _axis in range(operands[0].ndim - 1):
        along = jax.vmap(along)
    rows = along(*(jnp.moveaxis(x, dimension, -1) for x in operands))
    return [jnp.moveaxis(x, -1, dimension) for x in rows]


def _over_matrices(function: Callable) -> Callable:
    def mapped(*matrices: Array, **params: Any) -> Any:
        if matrices[0].ndim == 2:
            return function(*matrices, **params)
        return lax.map(lambda each: mapped(*each, **params), matrices)

    return mapped


def _lu(matrix: Array) -> tuple[Array, Array, Array]:
    rows, columns = (jnp.arange(n, dtype="int32") for n in matrix.shape)

    def eliminate(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        table, order = carry
        best = jnp.argmax(jnp.where(rows >= k, jnp.abs(table[:, k]), -1.0)).astype("int32")
        swap = jnp.where(rows == k, best, jnp.where(rows == best, k, rows))
        table, order = table[swap], order[swap]
        factors = (table[:, k] / jnp.where(table[k, k] == 0, 1.0, table[k, k]))[:, None]
        reduced = jnp.where(columns > k, table - factors * table[k], table)
        reduced = jnp.where(columns == k, factors, reduced)
        return (jnp.where(rows[:, None] > k, reduced, table), order), best

    (table, order), pivots = lax.scan(eliminate, (matrix, rows), rows[: min(matrix.shape)])
    return table, pivots, order


def _permutation(pivots: Array, *, permutation_size: int) -> Array:
    if pivots.ndim > 1:
        return lax.map(partial(_permutation, permutation_size=permutation_size), pivots)

    def swap(k: Array, order: Array) -> Array:
        return order.at[k].set(order[pivots[k]]).at[pivots[k]].set(order[k])

    return lax.fori_loop(0, pivots.size, swap, jnp.arange(permutation_size, dtype="int32"))


def _triangular_solve(
    a: Array,
    b: Array,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
    **_: Any,
) -> Array:
    if transpose_a == left_side:
        a, lower = a.T, not lower
    rows = jnp.arange(len(a))

    def substitute(x: Array, k: Array) -> tuple[Array, None]:
        solved = x[k] if unit_diagonal else x[k] / a[k, k]
        waiting = (rows > k if lower else rows < k)[:, None]
        x = jnp.where(waiting, x - a[:, k, None] * solved, x)
        return jnp.where(rows[:, None] == k, solved, x), None

    x = lax.scan(substitute, b if left_side else b.T, rows, reverse=not lower)[0]
    return x if left_side else x.T


def _cholesky(matrix: Array) -> Array:
    rows = jnp.arange(len(matrix))

    def eliminate(rest: Array, k: Array) -> tuple[Array, Array]:
        column = jnp.where(rows >= k, rest[:, k] / jnp.sqrt(rest[k, k]), 0.0)
        return rest - column[:, None] * column, column

    factor = lax.scan(eliminate, matrix, rows)[1].T
    return jnp.where(jnp.all(jnp.diagonal(factor) > 0), factor, jnp.nan)


def _reduce_precision(x: Array, *, exponent_bits: int, mantissa_bits: int) -> Array:
    info = np.finfo(x.dtype)
    if exponent_bits < info.nexp:
        raise Unsupported("reduce_precision of the exponent")
    if mantissa_bits >= info.nmant:
        return x
    bits, dropped = lax.bitcast_convert_type(x, f"int{info.bits}"), info.nmant - mantissa_bits
    # Ties go to the even neighbour.
    bits += (1 << (dropped - 1)) - 1 + ((bits >> dropped) & 1)
    return jnp.where(jnp.isnan(x), x, lax.bitcast_convert_type(bits & -(1 << dropped), x.dtype))


def _platform_index(*, platforms: tuple) -> Array:
    """The branch for CPUs, or else the default one."""
    own = [i for i, names in enumerate(platforms) if names is not None and "cpu" in names]
    return jnp.int32(own[0] if own else platforms.index(None))


_EXPANSIONS: dict[str, Callable] = {
    "cumsum": partial(_cumulative, lax.add),
    "cumprod": partial(_cumulative, lax.mul),
    "cummax": partial(_cumulative, lax.max),
    "cummin": partial(_cumulative, lax.min),
    "cumlogsumexp": partial(_cumulative, jnp.logaddexp),
    "sort": _sort,
    "lu": _over_matrices(_lu),
    "lu_pivots_to_permutation": _permutation,
    "triangular_solve": _over_matrices(_triangular_solve),
    "cholesky": _over_matrices(_cholesky),
    "reduce_precision": _reduce_precision,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "platform_index": _platform_index,
    "unvmap_all": jnp.all,
    "unvmap_any": jnp.any,
    "unvmap_max": jnp.max,
}
# Those of equinox, lineax and this package, which are run by calling JAX code.
_SELF_DESCRIBED = frozenset({"maybe_set", "linear_solve", "vprim", "strong_product"})


def expansion(equation: Any) -> Callable | None:
    """A function of the equation's operands that gives its results, if there is one."""
    name = equation.primitive.name
    if name == "call_hi_primitive":
        # Later versions of JAX keep some functions whole, and can say what they stand for.
        return partial(equation.primitive.to_lojax, **equation.params)
    function = equation.primitive.impl if name in _SELF_DESCRIBED else _EXPANSIONS.get(name)
    return None if function is None else lambda *operands: function(*operands, **equation.params)
