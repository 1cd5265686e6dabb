"""Singular values by Jacobi's rotations of pairs of columns. They carry no derivative."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._types import Index, Matrix, State
from .dense import dot, largest, norm, pick, put, sign

# Convergence is quadratic after the first few.
_SWEEPS = 10


def singular(matrix: Matrix) -> tuple[State, Matrix]:
    """The singular values, descending, and the right singular vectors as rows."""
    size, matrix = len(matrix), lax.stop_gradient(matrix)
    unit = jnp.where(largest(matrix) > 0, largest(matrix), 1.0)
    pairs = jnp.asarray(np.transpose(np.triu_indices(size, 1)))

    def rotate(turn: Index, rows: Matrix) -> Matrix:
        i, j = pick(pairs, turn % len(pairs))
        a, b = pick(rows, i), pick(rows, j)
        overlap = dot(a[:size], b[:size])
        cotangent = (dot(b[:size], b[:size]) - dot(a[:size], a[:size])) / (2 * overlap)
        tangent = sign(cotangent) / (jnp.abs(cotangent) + jnp.sqrt(1 + cotangent**2))
        tangent = jnp.where(overlap == 0, 0.0, tangent)
        cosine = 1 / jnp.sqrt(1 + tangent**2)
        return put(put(rows, i, cosine * (a - tangent * b)), j, cosine * (b + tangent * a))

    # Each row is a column of the matrix, and then the combination of columns that it has become.
    rows = jnp.concatenate([matrix.T / unit, np.eye(size)], axis=1)
    if size > 1:
        rows = lax.fori_loop(0, _SWEEPS * len(pairs), rotate, rows)
    values = norm(rows[:, :size])
    order = jnp.argsort(-values)
    return unit * values[order], rows[order, size:]


def symmetric_eigenvalues(matrix: Matrix) -> State:
    """Ascending. A shift makes them all positive, and then they are the singular values."""
    shift = lax.stop_gradient(len(matrix) * largest(matrix))
    return singular(matrix + shift * np.eye(len(matrix)))[0][::-1] - shift
