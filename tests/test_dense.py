"""The kernel's own algebra against LAPACK."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxwave._kernel import differentiable_kernel, kernel
from jaxwave._numerics import dense, eigen, jacobi


def batched(function):
    return jax.jit(jax.vmap(kernel(function)))


def with_spectrum(rng, values):
    basis = rng.uniform(-1, 1, size=values.shape + values.shape[-1:]) + 3 * np.eye(values.shape[-1])
    return basis * values[:, None, :] @ np.linalg.inv(basis)


@pytest.mark.parametrize("size", [1, 2, 3, 8])
def test_solve_matches_lapack_whatever_the_units_of_the_rows(size):
    rng = np.random.default_rng(size)
    matrix, rhs = rng.normal(size=(50, size, size)), rng.normal(size=(50, size, 2))
    units = 10 ** rng.uniform(-12, 12, size=(50, size, 1))
    found = batched(dense.solve)(matrix * units, rhs * units)
    np.testing.assert_allclose(found, np.linalg.solve(matrix, rhs), rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("size", [2, 3, 4, 7])
def test_eigenpairs_are_those_the_matrix_was_built_from(size):
    rng = np.random.default_rng(size)
    values = np.sort(rng.normal(size=(200, size)))
    values[:50] = np.linspace(-1, 1, size)
    M = with_spectrum(rng, values)
    index = rng.integers(size, size=200)
    pair = batched(eigen.eigenpair)(M, index)
    np.testing.assert_allclose(pair.spectrum.real, values, atol=1e-8)
    np.testing.assert_allclose(pair.value, values[np.arange(200), index], atol=1e-8)
    image = np.einsum("bij,bj->bi", M, pair.vector)
    np.testing.assert_allclose(image, pair.value[:, None] * pair.vector, atol=1e-9)


@pytest.mark.parametrize("size", [2, 3, 5])
def test_complex_eigenvalues_are_told_from_real_ones(size):
    M = np.random.default_rng(size).normal(size=(200, size, size))
    found = batched(eigen.spectrum)(M).imaginary > 1e-6
    np.testing.assert_array_equal(found, np.abs(np.linalg.eigvals(M).imag).max(axis=1) > 0)


@pytest.mark.parametrize("size", [2, 3, 4])
def test_where_nothing_moves_all_speeds_are_exactly_zero(size):
    found = batched(eigen.spectrum)(np.stack([np.zeros((size, size)), np.eye(size, k=1)]))
    assert not found.real.any() and not found.imaginary.any()


def test_a_kernel_with_a_while_loop_has_reverse_derivatives_of_second_order():
    def cube(x):
        return jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] * x), (0, x))[1]

    curvature = jax.vmap(jax.grad(jax.grad(differentiable_kernel(cube))))
    np.testing.assert_allclose(curvature(jnp.array([1.0, 2.0])), [6.0, 12.0])


@pytest.mark.parametrize("size", [1, 2, 7])
def test_jacobis_rotations_agree_with_lapack(size):
    matrices = np.random.default_rng(0).normal(size=(50, size, size))
    matrices[:10, :, : size // 2] = matrices[:10, :, -1:]
    matrices[10] = 0
    values, vectors = jax.vmap(kernel(jacobi.singular))(matrices)
    np.testing.assert_allclose(values, np.linalg.svd(matrices)[1], atol=1e-13)
    np.testing.assert_allclose(np.linalg.norm(matrices @ vectors.mT, axis=1), values, atol=1e-13)
    symmetric = matrices + matrices.mT
    found = jax.vmap(kernel(jacobi.symmetric_eigenvalues))(symmetric)
    np.testing.assert_allclose(found, np.linalg.eigvalsh(symmetric), atol=1e-12)
