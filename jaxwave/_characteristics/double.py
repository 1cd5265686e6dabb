"""The plane that belongs to two speeds that meet, and the lines along which waves leave there.

The two speeds are not smooth where they meet, but the plane of their eigenvectors is, and so is the
2 by 2 block of the pencil on it. The Jordan chain and its deformation, the continuations of a wave
curve and the junctions of a Riemann solution all come from that block.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._numerics import dense, eigen
from .._types import Flag, Index, Matrix, Scalar, State
from .pencil import Law, deflate, pencil

# A shift that lets a singular matrix be inverted: far above rounding, far below any other gap.
_SHIFT = 1e-9
# The block has one eigenvector if no point within this distance could make it diagonal.
_DEFECTIVE = 1e-4
# An angle at which no symmetry of a system puts a line, so that every slope is finite.
_TILT = 0.4631


class Pair(NamedTuple):
    """The pencil restricted to the plane of two neighbouring families."""

    basis: Float[Array, "n 2"]  # of the plane, in X
    mean: Scalar  # of the two speeds: the paper's `s`, plus the double speed
    traceless: Float[Array, "2 2"]  # the 2 by 2 block, less the mean

    @property
    def discriminant(self) -> Scalar:
        """The square of half the gap: the paper's `p`."""
        return jnp.sum(self.traceless * self.traceless.T) / 2

    @property
    def eigenvector(self) -> Float[Array, " 2"]:
        """The head `r0` of the Jordan chain, in the basis, if there is one."""
        return longest_column(self.traceless)


class Block(NamedTuple):
    """A pair at a coincidence, with the first order of its unfolding."""

    pair: Pair
    slopes: Float[Array, "2 2 2"]  # the derivative of the block along each vector of the basis

    @property
    def defective(self) -> Flag:
        return jnp.max(jnp.abs(self.pair.traceless)) > _DEFECTIVE * jnp.max(jnp.abs(self.slopes))


def longest_column(M: Array) -> Array:
    return dense.unit(dense.pick(M.T, jnp.argmax(jnp.sum(M * M, axis=0))))


def _span(M: Matrix) -> Float[Array, "m 2"]:
    """An orthonormal basis of the range of a matrix of rank two."""
    first = longest_column(M)
    second = longest_column(M - first[:, None] * dense.dot(M.T, first))
    return jnp.stack([first, second], axis=1)


def invariant_plane(M: Matrix, family: Index) -> tuple[Float[Array, "m 2"], Float[Array, "2 m"]]:
    """Dual right and left bases for the eigenvalues of ranks `family` and `family + 1`.

    The plane is the null space of `(M - a)(M - b)`, which is well conditioned even where the two
    eigenvectors are not. The bases carry no derivative.
    """
    size = M.shape[0]
    if size == 2:
        return jnp.eye(2), jnp.eye(2)
    M = lax.stop_gradient(M)
    values = eigen.spectrum(M)
    low, high = dense.pick(values.real, family), dense.pick(values.real, family + 1)
    centred = M - (low + high) / 2 * np.eye(size)
    square = jnp.where(low == high, -(values.imaginary**2), ((high - low) / 2) ** 2)
    quadratic = dense.matmul(centred, centred) - square * np.eye(size)
    shift = _SHIFT * jnp.max(jnp.abs(quadratic)) * np.eye(size)
    projector = dense.solve(quadratic + shift, shift)
    projector = dense.matmul(projector, projector)
    right, left = _span(projector), _span(projector.T).T
    return right, dense.solve(dense.matmul(left, right), left)


@jax.custom_jvp
def smooth_plane(M: Matrix, right: Array, left: Array) -> Float[Array, "m 2"]:
    """The invariant plane `right` of `M`, with the derivatives that keep `left @ right` fixed."""
    return right


@smooth_plane.defjvp
def _smooth_plane_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (M, _, left), dM = primals, tangents[0]
    V, times = smooth_plane(*primals), dense.matmul
    along = times(V, left)
    off = np.eye(len(M)) - along
    K, N, C = times(off, M), times(left, times(M, V)), -times(off, times(dM, V))
    # `K dV - dV N = C` is Sylvester's equation, which the characteristic polynomial of `N` solves.
    trace, determinant = N[0, 0] + N[1, 1], N[0, 0] * N[1, 1] - N[0, 1] * N[1, 0]
    polynomial = times(K, K) - trace * K + determinant * off
    size = lax.stop_gradient(jnp.max(jnp.abs(polynomial)))
    inverse = dense.solve(polynomial + size * along, jnp.eye(len(M)))
    return V, times(inverse, times(K, C) - times(C, dense.adjugate(N)))


@eqx.filter_jit
def pair(law: Law, X: State, family: Index) -> Pair:
    """The families `family` and `family + 1`, differentiable to any order where they meet."""
    N, basis = deflate(law, pencil(law, X))
    if len(N) > 2:
        right, left = invariant_plane(N, family)
        V = smooth_plane(N, right, left)
        N, basis = dense.matmul(left, dense.matmul(N, V)), dense.matmul(basis, V)
    mean = (N[0, 0] + N[1, 1]) / 2
    return Pair(basis, mean, N - mean * np.eye(2))


def block(law: Law, X: State, family: Index) -> Block:
    two, linear = jax.linearize(lambda X: pair(law, X, family), X)
    change = jax.vmap(linear)(two.basis.T)
    return Block(two, change.traceless + change.mean[:, None, None] * np.eye(2))


def lines(at: Block) -> tuple[Float[Array, "3 n"], Bool[Array, " 3"]]:
    """The lines through a coincidence to which integral curves are tangent, and which exist.

    A Jordan block has one, its eigenvector. With two eigenvectors, a line `d` must be an
    eigenvector of the derivative of the block along `d`: a cubic equation for its slope.
    """
    a = np.array([np.cos(_TILT), np.sin(_TILT)])
    b = np.array([-a[1], a[0]])

    def form(u: np.ndarray, v: np.ndarray, w: np.ndarray) -> Array:
        turned = np.array([-u[1], u[0]])
        return jnp.sum(at.slopes * np.einsum("k,i,j->kij", v, turned, w))

    cubic = [
        form(a, a, a),
        form(b, a, a) + form(a, b, a) + form(a, a, b),
        form(a, b, b) + form(b, a, b) + form(b, b, a),
        form(b, b, b),
    ]
    monic = jnp.stack(cubic[:3]) / jnp.where(cubic[3] == 0, 1.0, cubic[3])
    roots = eigen.spectrum(jnp.concatenate([np.eye(3)[1:], -monic[None]])).real
    # One Newton step gives the roots their last digits, and their derivative.
    value = ((roots + monic[2]) * roots + monic[1]) * roots + monic[0]
    slope = (3 * roots + 2 * monic[2]) * roots + monic[1]
    simple = jnp.abs(value) < 1e-6 * jnp.abs(slope)
    roots -= jnp.where(simple, value / jnp.where(simple, slope, 1.0), 0.0)
    terms = monic * jnp.stack([jnp.ones(3), roots, roots**2], axis=1)
    size = jnp.sum(jnp.abs(monic)) + 1 + jnp.abs(roots) ** 3
    solves = jnp.abs(jnp.sum(terms, axis=1) + roots**3) <= 1e-9 * size
    distinct = jnp.append(jnp.abs(roots[1:] - roots[:-1]) > 1e-6 * (1 + jnp.abs(roots[1:])), True)
    planar = jnp.where(at.defective, at.pair.eigenvector, a + roots[:, None] * b)
    exists = jnp.where(at.defective, np.arange(3) == 0, solves & distinct)
    return jax.vmap(lambda d: dense.unit(dense.dot(at.pair.basis, d)))(planar), exists
