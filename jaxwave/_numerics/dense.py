"""Dense algebra for a handful of unknowns, without LAPACK, which a kernel cannot call."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._types import Index, Matrix, Scalar, State, Tree

EPSILON = 2.0**-52
# Guards a division. Its square and its inverse square are still ordinary numbers.
TINY = 1e-150


def dot(a: Array | np.ndarray, b: Array | np.ndarray) -> Array:
    """`a @ b` for a vector `b`, as a product and a sum, which XLA fuses with their neighbours."""
    return jnp.sum(a * b, axis=-1)


def matmul(a: Array | np.ndarray, b: Array) -> Array:
    return jnp.sum(a[:, :, None] * b[None, :, :], axis=1)


def norm(vector: Array) -> Array:
    """The Euclidean norm, with a finite derivative at zero."""
    return jnp.sqrt(dot(vector, vector) + TINY**2)


def unit(vector: State) -> State:
    return vector / norm(vector)


def largest(values: Array) -> Scalar:
    """The largest magnitude, and infinity if any value is NaN."""
    return jnp.max(jnp.where(jnp.isnan(values), jnp.inf, jnp.abs(values)))


def sign(value: Array) -> Array:
    """-1 or 1, never 0."""
    return jnp.where(value < 0, -1.0, 1.0)


def pick(values: Array, index: Index | int) -> Array:
    """`values[index]`, clamped, without the gather and the wrap-around of indexing."""
    return lax.dynamic_index_in_dim(values, index, keepdims=False, allow_negative_indices=False)


def entry(stack: Tree, index: Index | int) -> Tree:
    """`pick` over a pytree."""
    return jax.tree.map(lambda x: pick(x, index), stack)


def put(values: Array, index: Index | int, value: Array | float) -> Array:
    """`values.at[index].set(value)`, clamped, without a scatter."""
    row = jnp.broadcast_to(jnp.asarray(value, values.dtype), values.shape[1:])
    return lax.dynamic_update_index_in_dim(values, row, index, 0, allow_negative_indices=False)


def adjugate(M: Matrix) -> Matrix:
    """The inverse times the determinant, for two or three rows."""
    if M.shape[0] == 2:
        return M[::-1, ::-1].T * np.array([[1.0, -1.0], [-1.0, 1.0]])
    tiled = jnp.tile(M.T, (2, 2))
    return tiled[1:4, 1:4] * tiled[2:5, 2:5] - tiled[1:4, 2:5] * tiled[2:5, 1:4]


def solve(matrix: Matrix, rhs: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
    """Cramer's rule up to three unknowns, and then elimination with scaled partial pivoting.

    A zero pivot is replaced by a rounding error, so a singular matrix gives a huge multiple of a
    null vector, or a solution if there is one. Inverse iteration relies on this.
    """
    size = matrix.shape[0]
    columns = rhs.reshape(size, -1)
    if size == 1:
        return rhs / matrix[0, 0]
    if size <= 3:
        cofactors = adjugate(matrix)
        determinant = dot(matrix[0], cofactors[:, 0])
        return (
            matmul(cofactors, columns) / jnp.where(determinant == 0, TINY, determinant)
        ).reshape(rhs.shape)
    rows = jnp.arange(size)
    weight = lax.stop_gradient(jnp.max(jnp.abs(matrix), axis=1, keepdims=True))
    table = jnp.concatenate([matrix, columns], axis=1) / jnp.where(weight > 0, weight, 1.0)

    def eliminate(k: Index, table: Array) -> Array:
        column = lax.dynamic_index_in_dim(table, k, 1, False, allow_negative_indices=False)
        best = jnp.argmax(jnp.where(rows >= k, jnp.abs(column), -1.0))
        pivot = pick(column, best)
        pivot_row = pick(table, best) * (1 / jnp.where(jnp.abs(pivot) < EPSILON**2, EPSILON, pivot))

        def reduce(i: Index, table: Array) -> Array:
            row = pick(table, i)
            return put(table, i, row - pick(row, k) * pivot_row)

        return lax.fori_loop(
            k + 1, size, reduce, put(put(table, best, pick(table, k)), k, pivot_row)
        )

    table = lax.fori_loop(0, size, eliminate, table)

    def substitute(i: Index, solution: Array) -> Array:
        k = size - 1 - i
        row = pick(table, k)
        return put(solution, k, row[size:] - jnp.sum(row[:size, None] * solution, axis=0))

    return lax.fori_loop(0, size, substitute, jnp.zeros_like(table[:, size:])).reshape(rhs.shape)


def triangularise(table: Float[Array, "rows columns"], count: int) -> Float[Array, "count columns"]:
    """The first rows of R in `table = Q R`, by modified Gram-Schmidt.

    With right-hand sides as further columns this is a backward stable least-squares method.
    """

    def orthogonalise(rest: Array, k: Index) -> tuple[Array, Array]:
        column = lax.dynamic_index_in_dim(rest, k, 1, False, allow_negative_indices=False)
        direction = unit(column)[:, None]
        row = jnp.sum(direction * rest, axis=0)
        return rest - direction * row, jnp.where(jnp.arange(row.size) >= k, row, 0.0)

    return lax.scan(orthogonalise, table, jnp.arange(count))[1]


def back_substitute(upper: Matrix, rhs: Float[Array, "n k"]) -> Float[Array, "n k"]:
    size = upper.shape[0]

    def substitute(i: Index, solution: Array) -> Array:
        k = size - 1 - i
        row = pick(upper, k)
        known = jnp.sum(row[:, None] * solution, axis=0)
        return put(solution, k, (pick(rhs, k) - known) / pick(row, k))

    return lax.fori_loop(0, size, substitute, jnp.zeros_like(rhs))


def select(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """`where` over a pytree."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)
