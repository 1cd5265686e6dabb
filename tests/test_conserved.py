"""A gas typed as a flux of its conserved variables, with nothing else."""

import jax
import jax.numpy as jnp
import laws
import numpy as np
import pytest
import textbook

import jaxwave as jw
from jaxwave._characteristics.chart import find_chart

GAMMA, KIND = 1.4, jw.WaveKind


def conserved(primitive):
    rho, u, p = np.moveaxis(np.asarray(primitive, float), -1, 0)
    return np.stack([rho, rho * u, p / (GAMMA - 1) + rho * u**2 / 2], axis=-1)


def solve(left, right):
    return jw.solve(laws.conserved_gas, conserved(left), conserved(right), GAMMA)


def test_random_gases_match_the_textbook_in_any_units():
    rng, emptied = np.random.default_rng(0), 0
    for _ in range(200):
        rho, p = 10 ** rng.uniform(-3, 3, (2, 2))
        u = rng.uniform(-9, 9, 2) * np.sqrt(GAMMA * p / rho) * rng.integers(2)
        density, velocity = 10 ** rng.uniform(-9, 9, 2)
        left, right = np.stack([rho * density, u * velocity, p * density * velocity**2], axis=1)
        waves = jax.tree.map(np.asarray, solve(left, right).waves)
        sound = velocity * np.sqrt(GAMMA * p / rho)
        expected = textbook.star_states(left, right, GAMMA)
        if expected is None:
            edges = u * velocity + 2 * sound / (GAMMA - 1) * np.array([1, -1])
            assert waves.kind[:3].tolist() == [KIND.fan, KIND.vacuum, KIND.fan]
            found = waves.left_speed[1], waves.right_speed[1]
            assert np.abs(found - edges).max() < 1e-8 * sound.max()
            emptied += 1
        else:
            scale = conserved(np.abs(expected) + np.array([0, sound.max(), 0]))
            assert np.abs((waves.right[:2] - conserved(expected)) / scale).max() < 1e-8
    assert 4 < emptied < 60


def test_a_fan_into_a_vacuum_has_ten_digits():
    left = [1, 0.3, 1]
    solution = solve(left, [0, 0, 0])
    xi = np.linspace(solution.waves.left_speed[0], solution.waves.right_speed[0], 400)[:-1]
    expected = conserved(textbook.left_fan(left, GAMMA, xi))
    assert np.abs(solution.evaluate(xi) - expected).max() < 1e-10
    assert np.abs(solution.evaluate(xi) / expected - 1)[xi > 1].max() < 1e-6
    assert not solution.evaluate(7.0).any()


def test_momentum_without_mass_is_no_vacuum():
    with pytest.raises(jw.SolverError, match="NaN or infinite"):
        jw.solve(laws.conserved_gas, [1, 0, 1], [0, 1, 1], GAMMA)


def test_the_table_shows_the_momentum_of_a_thin_gas():
    solution = solve([1, 0, 1], [1e-18, 0, 1e-18])
    momentum = solution.waves.right[1, 1]
    assert 0 < momentum < 1e-15
    assert f"{momentum:.10g}" in str(solution)


def _mixture(U, _):
    rho, u = U[0] + 3 * U[1], U[2] / (U[0] + 3 * U[1])
    return u * U + (U[3] - rho * u**2 / 2) * (U[0] / rho + 0.2) * jnp.array([0, 0, 1, u])


def _lagrangian(U, _):
    p = 0.4 * (U[2] - U[1] ** 2 / 2) / U[0]
    return jnp.array([-U[1], p, p * U[1]])


def _guarded_water(U, _):
    u = U[1] * jnp.where(U[0] > 0, U[0], 1.0) ** -1
    return [U[1], U[1] * u + U[0] ** 2]


@pytest.mark.parametrize(
    ("system", "U", "W"),
    [
        (jw.System(_mixture), [5, 1, 16, 56], [8, 1 / 8, 2, 5]),
        (jw.System(_lagrangian), [2, 3, 7], [2, 3, 2.5]),
        (jw.System(laws.conserved_water.flux, lambda U, g: 3 * U), [2, 3], [2, 1.5]),
        (jw.System(_guarded_water), [2, 3], [2, 1.5]),
        (jw.System(lambda U, _: U / (1 + U.sum())), [0.2, 0.3], [0.2, 0.3]),
    ],
)
def test_the_flux_shows_its_density_velocity_and_heat(system, U, W):
    U = jnp.array(U, float)
    chart = jax.jit(lambda U: find_chart(system, jnp.ones(3), U))(U)
    assert np.abs(chart.variables(U) - np.array(W)).max() < 1e-9
    assert np.abs(chart.state(chart.variables(U)) - U).max() < 1e-13


@pytest.mark.parametrize("system", [laws.corey, laws.quadratic, laws.shallow_water])
def test_other_laws_compile_no_chart(system):
    args = jnp.ones(2 if system is laws.quadratic else 3)
    assert find_chart(system, args, jnp.array([0.2, 0.3])) is None
