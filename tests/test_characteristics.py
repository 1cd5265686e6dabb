"""Eigenvectors, Jordan chains and versal deformations, against LAPACK and closed formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jaxwave as jw

KIND = jw.CoincidenceKind


def _flux(U, args):
    u, v, w, q = U
    return jnp.array(
        [
            v + 0.3 * u * w + 0.2 * q,
            args * u**2 / 2 + 0.1 * v * q,
            3 * w + u * v,
            q + u * u + 0.4 * w,
        ]
    )


def _accumulation(U, args):
    u, v, w, _ = U
    return jnp.array([u + 0.2 * v**2, v + 0.3 * u * v, w + 0.1 * u**2, 0.2 * u + 0.1 * v * w])


# Three finite speeds, a `B` that varies and is singular, and an elliptic region.
FOLDED = jw.System(_flux, _accumulation, algebraic=(3,), parameters=1.0)
PLANE = jw.System(lambda U, c: c @ jnp.array([U[0] ** 2, U[0] * U[1], U[1] ** 2, U[1], U[0] ** 3]))


def pencil(system, U, args):
    return [np.asarray(jax.jacfwd(f)(jnp.asarray(U), args)) for f in (system.F, system.G)]


def finite_speeds(A, B):
    values = scipy.linalg.eigvals(A, B)
    return np.sort_complex(values[np.abs(values) < 1e8])


@pytest.fixture(scope="module")
def edge():
    return jw.nearest_coincidence(FOLDED, [0.1, 0.3, 0.2, 0.1])


def test_a_singular_pencil_agrees_with_lapack():
    for U in np.random.default_rng(0).uniform(0.4, 0.8, (5, 4)):
        found, (A, B) = jw.characteristics(FOLDED, U), pencil(FOLDED, U, 1.0)
        assert_allclose(found.speeds, finite_speeds(A, B).real, atol=1e-12)
        assert_allclose(found.left @ B @ found.right.T, np.eye(3), atol=1e-11)
        assert_allclose(found.left @ A @ found.right.T, np.diag(found.speeds), atol=1e-11)
        assert_allclose(A @ found.right.T, B @ found.right.T * found.speeds, atol=1e-11)
        for k, r in enumerate(np.asarray(found.right)):
            ahead, behind = (finite_speeds(*pencil(FOLDED, U + h * r, 1.0)) for h in (1e-5, -1e-5))
            assert_allclose(found.nonlinearity[k], (ahead - behind)[k].real / 2e-5, atol=1e-8)
        assert np.all(found.nonlinearity >= 0)


def test_a_repeated_speed_gets_independent_eigenvectors_in_any_units():
    gas = jw.models.euler(transverse=1)
    for rho, p in [(1.0, 1.0), (1e-6, 1e9)]:
        sound = np.sqrt(1.4 * p / rho)
        U = np.array([rho, 0.0, 0.3 * sound, p])
        found, B = jw.characteristics(gas, U), pencil(gas, U, gas.parameters)[1]
        assert_allclose(found.speeds / sound, [-1, 0, 0, 1], atol=1e-9)
        products = np.abs(found.left) @ np.abs(B) @ np.abs(found.right.T)
        assert np.all(np.abs(found.left @ B @ found.right.T - np.eye(4)) <= 1e-9 * (1 + products))
        assert not found.defective.any()
        assert_allclose(found.nonlinearity[1:3] * np.array([rho, rho]) / sound, 0, atol=1e-9)


def test_speeds_have_reverse_derivatives_and_a_jordan_block_is_flagged():
    c = np.array([[0.5, 0, 0, 1, 0], [0, 0, 0, 0, 2 / 3]])  # speeds -u and 2 u
    slope = jax.grad(lambda U: jw.characteristics(PLANE, U, c).speeds[1])(jnp.array([0.7, 0.1]))
    assert_allclose(slope, [2, 0], atol=1e-12)
    found = jw.characteristics(PLANE, [0, 0.1], c)
    assert found.defective.all() and np.isnan(found.nonlinearity).all()
    assert_allclose(found.right, [[1, 0], [1, 0]], atol=1e-12)


def test_complex_speeds_are_refused():
    with pytest.raises(jw.SolverError, match="complex"):
        jw.characteristics(FOLDED, [-0.5, 0.3, 0.2, 0.1])
    assert np.isnan(jw.characteristics(FOLDED, [-0.5, 0.3, 0.2, 0.1], throw=False).speeds).all()


def test_the_jordan_chain_solves_its_equations(edge):
    chain, (A, B) = jw.jordan_chain(FOLDED, edge.state), pencil(FOLDED, edge.state, 1.0)
    C = A - chain.speed * B
    R, L = np.stack([chain.r0, chain.r1], axis=1), np.stack([chain.l1, chain.l0])
    nilpotent = np.array([[0, 1], [0, 0]])
    assert_allclose(C @ R, B @ R @ nilpotent, atol=1e-11)
    assert_allclose(L @ C, nilpotent @ L @ B, atol=1e-11)
    assert_allclose(L @ B @ R, np.eye(2), atol=1e-11)
    with pytest.raises(jw.SolverError, match="do not coincide"):
        jw.jordan_chain(FOLDED, [0.5, 0.3, 0.2, 0.1])


def test_versal_derivatives_match_the_corrected_formulas_and_differences(edge):
    U = np.asarray(edge.state)
    versal = jw.versal_deformation(FOLDED, U)
    c = jax.tree.map(np.asarray, versal.chain)
    A, B = pencil(FOLDED, U, 1.0)
    dA, dB = (np.asarray(jax.hessian(f)(U, 1.0)) for f in (FOLDED.F, FOLDED.G))
    Z = A - c.speed * B + np.outer(B @ c.r1, c.l1 @ B)
    printed = []
    for k in range(4):
        dC = dA[..., k] - c.speed * dB[..., k]
        dp = c.l0 @ dC @ c.r0
        printed.append((c.l0 @ dC @ c.r1 + c.l1 @ dC @ c.r0) / 2)
        ds = printed[-1] - c.l0 @ dB[..., k] @ c.r0 / 2
        dR0 = ds * c.r1 + dp * c.r0 - np.linalg.solve(Z, dC @ c.r0)
        dR1 = ds * c.r0 + np.linalg.solve(Z, dB[..., k] @ c.r0 + B @ dR0 - dC @ c.r1)
        assert_allclose([versal.ds[k], versal.dp[k]], [ds, dp], atol=1e-10)
        assert_allclose([versal.dR0[:, k], versal.dR1[:, k]], [dR0, dR1], atol=1e-9)

        pairs = [
            finite_speeds(*pencil(FOLDED, U + h * np.eye(4)[k], 1.0))[:2] for h in (1e-5, -1e-5)
        ]
        ahead, behind = (np.real([pair.mean(), np.diff(pair)[0] ** 2 / 4]) for pair in pairs)
        assert_allclose([versal.ds[k], versal.dp[k]], (ahead - behind) / 2e-5, atol=1e-7)
    assert np.abs(versal.ds - np.array(printed)).max() > 1e-3

    for nearby in U + np.array([[0.05], [-0.05]]) * np.asarray(edge.normal):
        s, p, R0, R1 = versal.at(nearby)
        (A, B), R = pencil(FOLDED, nearby, 1.0), np.stack([R0, R1], axis=1)
        assert_allclose(A @ R, B @ R @ np.array([[c.speed + s, 1], [p, c.speed + s]]), atol=1e-11)


def test_an_elliptic_edge_has_real_speeds_on_the_side_of_its_normal(edge):
    assert edge.kind == KIND.elliptic_edge
    sides = [
        finite_speeds(*pencil(FOLDED, edge.state + h * edge.normal, 1.0)) for h in (1e-9, -1e-9)
    ]
    assert not sides[0].imag.any() and sides[1].imag.any()


@pytest.mark.parametrize(
    ("coefficients", "guess", "kind", "state"),
    [
        ([[0.5, 0, 0, 1, 0], [0, 0, 0, 0, 2 / 3]], [0.1, 0.5], KIND.two_sided, [0, 0.5]),
        ([[0, 0, 0, 1, 0], [0.5, 0, 0, 0, 0]], [-0.1, 0.5], KIND.elliptic_edge, [0, 0.5]),
        ([[-0.5, 0.3, 0.5, 0, 0], [0.15, 1, 0, 0, 0]], [0.2, 0.1], KIND.umbilic, [0, 0]),
        ([[0.5, 0, 0, 0, 0], [0, 0, 0.5, 0, 0]], [1.1, 0.9], KIND.crossing, [1, 1]),
    ],
)
def test_each_kind_of_coincidence_is_found_and_told_apart(coefficients, guess, kind, state):
    found = jw.nearest_coincidence(PLANE, guess, 0, np.array(coefficients, float))
    assert found.kind == kind
    assert_allclose(found.state, state, atol=1e-12)


def test_coreys_umbilic_point_and_its_derivative_have_their_closed_form():
    def umbilic(alpha):
        found = jw.nearest_coincidence(jw.models.corey(), [0.25, 0.5], 0, {"alpha": alpha})
        return found.state

    def exact(alpha):
        return jnp.array([1 / alpha, 2.0]) / (1 / alpha + 2.0 + 0.4)

    assert_allclose(jax.jvp(umbilic, (1.2,), (1.0,)), jax.jvp(exact, (1.2,), (1.0,)), atol=1e-9)


def test_speeds_that_never_meet_give_no_coincidence():
    constant = np.array([[0, 0, 0, 1, 0], [0, 0, 0, 2, 0.0]])
    found = jw.nearest_coincidence(PLANE, [0.3, 0.4], 0, constant, throw=False)
    assert found.result == jw.RESULTS.no_coincidence_found and np.isnan(found.state).all()
    with pytest.raises(ValueError, match="from 0 to 0"):
        jw.nearest_coincidence(PLANE, [0.3, 0.4], 1, constant)
