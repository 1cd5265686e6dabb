"""Derivatives of solutions, against central differences and closed forms."""

from functools import partial

import jax
import jax.numpy as jnp
import laws
import numpy as np
import pytest

import jaxwave as jw
from jaxwave._kernel import differentiable_kernel

KIND = jw.WaveKind
MOBILITIES = [1.0, 0.5, 2.5]
DENSITIES = [0.1, -0.2, 0.9, -0.9, 0.6]
PAPER = np.array([0.3389, 0.5906, 0.0794, 0.8581, *MOBILITIES])


def solve(system, size, x):
    return jw.solve(system, x[:size], x[size : 2 * size], x[2 * size :], throw=False)


def outputs(system, size, xi, x):
    solution = solve(system, size, x)
    waves = solution.waves
    parts = waves.right, waves.left_speed, waves.right_speed, solution.right
    return jnp.concatenate(
        [*map(jnp.ravel, parts), solution.average(xi), solution.evaluate(xi)], None
    )


def differences(function, x, step=2e-5):
    """Of fourth order."""

    def central(move):
        return (np.asarray(function(x + move)) - np.asarray(function(x - move))) / 2

    moves = step * np.eye(x.size)
    return np.stack([(8 * central(h) - central(2 * h)) / (6 * step) for h in moves], axis=-1)


@pytest.mark.parametrize(
    ("law", "left", "right", "args", "kinds"),
    [
        ("corey", PAPER[:2], PAPER[2:4], MOBILITIES, "fan shock shock"),
        ("corey", [0.9, 0.05], [0.1, 0.2], MOBILITIES, "fan shock fan shock"),
        ("corey", PAPER[:2], [0.2, 0.45], MOBILITIES, "transitional_shock"),
        pytest.param("icdow", [0.95, 0.95, 1], [0.2, 0.05, 1], DENSITIES, "fan fan"),
        pytest.param(
            "euler",
            [1, 0.1, 1],
            [0.125, 0, 0.1],
            [1.4, 0],
            "fan contact shock",
        ),
    ],
)
def test_jacobians_match_differences(law, left, right, args, kinds):
    system, size, x = getattr(laws, law), len(left), np.array([*left, *right, *args], float)
    solution = solve(system, size, x)
    count = int(solution.num_waves)
    assert kinds in " ".join(KIND(k).name for k in solution.waves.kind.tolist())
    edges = np.array([solution.waves.left_speed, solution.waves.right_speed])[:, :count]
    fans = edges.mean(axis=0)[edges[0] < edges[1]]
    xi = np.sort([*fans, *np.linspace(edges.min() - 0.1, edges.max() + 0.13, 8 - fans.size)])
    function = partial(outputs, system, size, xi)
    expected = differences(function, x)
    found = np.asarray(jax.jacfwd(function)(x))
    used = np.isfinite(expected)
    assert np.isfinite(found).all()
    assert found[used] == pytest.approx(expected[used], rel=1e-6, abs=1e-6)


def test_equal_states_of_a_gas_respond_by_linear_acoustics():
    rho, u, p, gamma = 1.3, 0.2, 0.8, 1.4
    sound = np.sqrt(gamma * p / rho)
    xi = u + sound * np.array([-2, -1.5, -0.7, -0.5, 0.5, 0.7, 1.5, 2])
    x = np.array([rho, u, p, rho, u, p, gamma, 0])
    found = jax.jacfwd(partial(outputs, laws.euler, 3, xi))(x)[-24:].reshape(8, 3, 8)
    vectors = np.array([[rho, 1, rho], [-sound, 0, sound], [gamma * p, 0, gamma * p]])
    for point, slopes in zip(xi, found, strict=True):
        passed = u + sound * np.array([-1, 0, 1]) < point
        by_right = vectors @ np.diag(passed * 1.0) @ np.linalg.inv(vectors)
        assert slopes[:, :6] == pytest.approx(np.hstack([np.eye(3) - by_right, by_right]), abs=1e-8)


def recovery(x):
    solution = solve(laws.corey, 2, x)
    value = solution.average(jnp.array([1.3, 1.42]))[0, 0] + solution.waves.left_speed[1]
    return jnp.where(solution.result == jw.RESULTS.successful, value, 0.0)


def test_the_gradient_matches_differences_and_a_masked_failure_adds_nothing():
    assert jax.grad(recovery)(PAPER) == pytest.approx(differences(recovery, PAPER), rel=1e-6)
    for spoiled in [np.nan, 7.0]:
        x = np.array([spoiled, *PAPER[1:]])
        assert np.array_equal(jax.grad(recovery)(x), np.zeros(7))


def test_second_derivatives_match_the_closed_form_of_a_cubic_flux():
    # For the flux c q^3, the shock from a is attached to a fan at -a/2, and moves at 3 c a^2 / 4.
    def speed(x):
        solution = jw.solve(laws.polynomial, x[0], -2.0, jnp.array([0, 0, x[1]]))
        return solution.waves.left_speed[0] + solution.evaluate(3 * 1.44)[0]

    def exact(x):
        return 3 * x[1] * x[0] ** 2 / 4 - jnp.sqrt(1.44 / x[1])

    x = jnp.array([1.1, 0.9])
    assert float(speed(x)) == pytest.approx(float(exact(x)), rel=1e-10)
    assert np.abs(jax.hessian(speed)(x) - jax.hessian(exact)(x)).max() < 1e-8


def test_a_long_sum_has_a_gradient_inside_a_fused_call():
    x = np.linspace(0, 1, 400)
    total = differentiable_kernel(lambda x: jnp.sum(jnp.sin(x)))
    np.testing.assert_allclose(jax.jit(jax.grad(total))(x), np.cos(x), atol=1e-14)
