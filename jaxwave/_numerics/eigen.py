"""Eigenvalues and eigenvectors of a small matrix whose spectrum should be real."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._types import Flag, Index, Matrix, Scalar, State
from .dense import EPSILON, TINY, adjugate, dot, norm, pick, put, sign, solve, unit

# Shifted QR needs two or three sweeps for an eigenvalue; a defective one needs more.
_SWEEPS_PER_EIGENVALUE = 30


class Spectrum(NamedTuple):
    real: Float[Array, " m"]  # ascending
    imaginary: Scalar  # the largest imaginary part


class Eigenpair(NamedTuple):
    value: Scalar
    vector: State  # of unit length and arbitrary sign
    spectrum: Spectrum  # carries no derivative


def spectrum(M: Matrix) -> Spectrum:
    M = lax.stop_gradient(M)
    if M.shape[0] == 1:
        return Spectrum(M[0], jnp.zeros(()))
    if M.shape[0] == 2:
        mean, square = _mean_and_discriminant(M)
        root = jnp.sqrt(jnp.abs(square))
        half_gap = jnp.where(square < 0, 0.0, root)
        return Spectrum(mean + half_gap * np.array([-1.0, 1.0]), root - half_gap)
    return _cubic_spectrum(M) if M.shape[0] == 3 else _qr_spectrum(M)


def eigenpair(M: Matrix, index: Index | int) -> Eigenpair:
    """The eigenvalue of that rank and its right eigenvector, differentiable where it is simple."""
    values = spectrum(M)
    if M.shape[0] == 1:
        return Eigenpair(M[0, 0], jnp.ones(1), values)
    if M.shape[0] == 2:
        return Eigenpair(*_plane_eigenpair(M, index), values)
    if M.shape[0] == 3:
        return _space_eigenpair(M, index)
    return Eigenpair(*_eigenpair_near(M, pick(values.real, index)), values)


def _mean_and_discriminant(M: Matrix) -> tuple[Scalar, Scalar]:
    return (M[0, 0] + M[1, 1]) / 2, ((M[0, 0] - M[1, 1]) / 2) ** 2 + M[0, 1] * M[1, 0]


def _plane_eigenpair(M: Matrix, index: Index | int) -> tuple[Scalar, State]:
    mean, square = _mean_and_discriminant(M)
    apart = square > TINY
    root = jnp.where(apart, jnp.sqrt(jnp.where(apart, square, 1.0)), 0.0) * (2 * index - 1)
    half = (M[0, 0] - M[1, 1]) / 2
    # Each row of M - value gives the eigenvector; the longer one has not cancelled.
    first = jnp.abs(M[0, 1]) + jnp.abs(root - half) > jnp.abs(M[1, 0]) + jnp.abs(root + half)
    x = jnp.where(first, M[0, 1], root + half)
    y = jnp.where(first, root - half, M[1, 0])
    x = jnp.where(jnp.abs(x) + jnp.abs(y) > TINY, x, 1.0)
    return mean + root, jnp.stack([x, y]) * lax.rsqrt(x * x + y * y)


def _bordered(M: Matrix, value: Scalar, vector: State) -> Array:
    """The Jacobian of `(M - value) vector = 0, |vector| = 1`."""
    top = jnp.concatenate([M - value * np.eye(vector.size), -vector[:, None]], axis=1)
    return jnp.concatenate([top, jnp.append(vector, 0.0)[None]])


@jax.custom_jvp
def _eigenpair_near(M: Matrix, estimate: Scalar) -> tuple[Scalar, State]:
    size = M.shape[0]
    shifted = M - estimate * np.eye(size)
    vector = lax.fori_loop(0, 2, lambda _, v: unit(solve(shifted, v)), jnp.asarray(generic(size)))
    return estimate + dot(vector, dot(shifted, vector)), vector


@_eigenpair_near.defjvp
def _eigenpair_jvp(primals: tuple, tangents: tuple) -> tuple:
    value, vector = _eigenpair_near(*primals)
    rhs = jnp.append(-dot(tangents[0], vector), 0.0)
    inverse = solve(_bordered(primals[0], value, vector), jnp.eye(vector.size + 1))
    change = dot(inverse, rhs)
    return (value, vector), (change[-1], change[:-1])


def _cubic_spectrum(M: Matrix) -> Spectrum:
    """The isolated root by Viete's formula, and the other two from the quadratic that is left."""
    mean = (M[0, 0] + M[1, 1] + M[2, 2]) / 3
    N = M - mean * np.eye(3)
    p = jnp.sum(N * N.T) / 6
    q = dot(N[0], adjugate(N)[:, 0]) / 2
    radius = jnp.sqrt(p * sign(p) + 1e-180)
    cosine = q * sign(q) / radius**3
    # The largest root of 4 x^3 - 3 x = cosine is in [0.866, 1], where Newton is quicker than acos.
    x = np.sqrt(0.75) + cosine * (0.16585 - cosine * (0.04209 - 0.01021 * cosine))
    for _ in range(2):
        x = (8 * x**3 + cosine) / (12 * x**2 - 3)
    outer = 2 * sign(q) * radius * x
    square = 3 * p - 0.75 * outer**2
    # Two roots that only rounding has split are one, and then have all their digits.
    apart = square > 64 * EPSILON * radius**2
    half_gap = jnp.where(apart, jnp.sqrt(jnp.where(apart, square, 1.0)), 0.0)
    low, high = -outer / 2 - half_gap, -outer / 2 + half_gap
    real = jnp.where(q < 0, jnp.stack([outer, low, high]), jnp.stack([low, high, outer]))
    imaginary = jnp.where(
        (p < 0) | (cosine > 2), radius * jnp.sqrt(jnp.sqrt(1 + cosine)), jnp.sqrt(-square)
    )
    # The guard in the radius must not split a triple root, as where nothing moves.
    triple = (jnp.abs(p) < 1e-170) & (cosine <= 2)
    real = jnp.where((p < 0) | (cosine > 2) | triple, 0.0, real)
    imaginary = jnp.where((imaginary > 0) & ~triple, imaginary, 0.0)
    return Spectrum(mean + real, lax.stop_gradient(imaginary))


def _space_eigenpair(M: Matrix, index: Index | int) -> Eigenpair:
    values = _cubic_spectrum(M)
    value = pick(values.real, index)
    # Just off the eigenvalue, the adjugate projects on its eigenspace, even if that is a plane.
    spread = lax.stop_gradient(values.real[2] - values.real[0]) + 1e-30
    projector = adjugate((M - value * np.eye(3)) / spread - 1e-9 * np.eye(3))
    vector = unit(dot(projector, dot(projector, generic(3))))
    return Eigenpair(value, vector, lax.stop_gradient(values))


def generic(size: int) -> np.ndarray:
    """A vector that no symmetry makes orthogonal to an eigenvector."""
    return np.sin(1.0 + np.arange(size) ** 2)


def _hessenberg(M: Matrix) -> Matrix:
    rows = jnp.arange(M.shape[0])

    def reflect(k: Index, H: Matrix) -> Matrix:
        column = jnp.where(rows > k, pick(H.T, k), 0.0)
        v = unit(column + (rows == k + 1) * sign(pick(column, k + 1)) * norm(column))
        v = jnp.where(norm(column) > 1e-100, v, 0.0)
        H = H - 2 * v[:, None] * dot(H.T, v)
        return H - 2 * dot(H, v)[:, None] * v

    return lax.fori_loop(0, M.shape[0] - 2, reflect, M)


def _qr_sweep(H: Matrix, last: Index, shift: Scalar) -> Matrix:
    """One explicitly shifted QR step on the rows and columns up to `last`."""
    size = H.shape[0]

    def rotate(H: Matrix, k: Index, cosine: Scalar, sine: Scalar) -> Matrix:
        upper, lower = pick(H, k), pick(H, k + 1)
        rows = jnp.stack([cosine * upper + sine * lower, cosine * lower - sine * upper])
        return lax.dynamic_update_slice_in_dim(H, rows, k, 0, allow_negative_indices=False)

    def factor(k: Index, carry: tuple[Matrix, Array]) -> tuple[Matrix, Array]:
        H, turns = carry
        turn = unit(lax.dynamic_slice(H, (k, k), (2, 1))[:, 0] + np.array([1e-100, 0.0]))
        return rotate(H, k, turn[0], turn[1]), put(turns, k, turn)

    R, turns = lax.fori_loop(0, last, factor, (H - shift * np.eye(size), jnp.zeros((size, 2))))
    product = lax.fori_loop(0, last, lambda k, H: rotate(H, k, *pick(turns, k)), R.T).T
    return product + shift * np.eye(size)


class _Deflation(NamedTuple):
    H: Matrix
    last: Index
    real: Array
    imaginary: Scalar
    sweeps: Index


def _qr_spectrum(M: Matrix) -> Spectrum:
    size = M.shape[0]
    M = _balance(M)
    negligible = EPSILON * jnp.max(jnp.abs(M))
    rows = jnp.arange(size)

    def unfinished(s: _Deflation) -> Flag:
        return (s.last >= 0) & (s.sweeps < _SWEEPS_PER_EIGENVALUE * size)

    def advance(s: _Deflation) -> _Deflation:
        corner = lax.dynamic_slice(s.H, (s.last - 1, s.last - 1), (2, 2))
        pair = spectrum(corner)
        single = (s.last == 0) | (jnp.abs(corner[1, 0]) <= negligible)
        above = pick(pick(s.H, s.last - 1), s.last - 2)
        double = ~single & ((s.last == 1) | (jnp.abs(above) <= negligible))
        bottom = jnp.where(single, pick(pick(s.H, s.last), s.last), pair.real[1])
        real = jnp.where(rows == s.last, bottom, jnp.where(rows < s.last, pair.real[0], s.real))
        nearer = jnp.where(corner[1, 1] < corner[0, 0], pair.real[0], pair.real[1])
        # A spectrum that is symmetric about the shift stalls the iteration, so nudge it at times.
        shift = nearer + (s.sweeps % 7 == 6) * 0.7 * corner[1, 0]
        H = lax.cond(single | double, lambda: s.H, lambda: _qr_sweep(s.H, s.last, shift))
        imaginary = jnp.maximum(s.imaginary, jnp.where(double, pair.imaginary, 0.0))
        return _Deflation(H, s.last - single - 2 * double, real, imaginary, s.sweeps + 1)

    start = _Deflation(
        _hessenberg(M), jnp.asarray(size - 1), jnp.zeros(size), jnp.zeros(()), jnp.asarray(0)
    )
    end = lax.while_loop(unfinished, advance, start)
    # Real shifts fail to converge only on complex eigenvalues.
    return Spectrum(_sort(end.real), jnp.where(end.last < 0, end.imaginary, negligible / EPSILON))


def _balance(M: Matrix) -> Matrix:
    """A diagonal similarity that evens out rows and columns, so that no unit swamps another."""
    off_diagonal = 1 - np.eye(M.shape[0])

    def even_out(_: Index, M: Matrix) -> Matrix:
        weight = jnp.abs(M) * off_diagonal
        floor = 1e-8 * jnp.max(weight) + TINY
        factor = jnp.sqrt(jnp.sqrt((weight.sum(axis=1) + floor) / (weight.sum(axis=0) + floor)))
        return M * factor / factor[:, None]

    return lax.fori_loop(0, 4, even_out, M)


def _sort(values: Array) -> Array:
    order = np.arange(values.size)
    ahead = (values < values[:, None]) | ((values == values[:, None]) & (order < order[:, None]))
    return jnp.sum(jnp.where(ahead.sum(axis=1) == order[:, None], values, 0.0), axis=1)
