"""A system's own viscosity decides which of its shocks are admissible."""

import jax
import jax.numpy as jnp
import laws
import numpy as np
import orbit
import pytest

import jaxwave as jw

MOBILITIES = np.array([1, 0.5, 2.5])


def _with_matrix(system):
    def part(function):
        return function and (lambda U, args: function(U, args["law"]))

    return jw.System(
        part(system.flux),
        part(system.accumulation),
        domain=part(system.domain),
        viscosity=lambda U, args: args["D"],
    )


corey, euler, cubic = map(_with_matrix, (laws.corey, laws.euler, laws.polynomial))


def test_a_transitional_shock_moves_with_the_viscosity_and_has_its_orbit():
    speeds = []
    for D in np.eye(2), np.array([[1.0, 0.2], [0.0, 1.5]]):
        solution = jw.solve(corey, [0.3389, 0.5906], [0.2, 0.45], {"law": MOBILITIES, "D": D})
        index = solution.waves.kind.tolist().index(jw.WaveKind.transitional_shock)
        wave = jax.tree.map(lambda x, i=index: np.asarray(x[i]), solution.waves)

        def field(U, D=D, speed=wave.left_speed):
            """A flux whose orbits under the identity are those of the law's under `D`."""
            return np.linalg.solve(D, laws.corey.F(U, MOBILITIES) - speed * U) + speed * U

        assert orbit.gap(field, wave.left, wave.left_speed, wave.right) < 2e-8
        speeds.append(wave.left_speed)
    assert abs(speeds[1] - speeds[0]) > 1e-4


@pytest.mark.parametrize("strength", [1e-6, 1e-3, 0.05])
def test_a_shock_far_from_resonance_needs_a_viscosity_that_diffuses_its_family(strength):
    left = np.array([0.05, 0.8])
    vectors = np.linalg.eig(jax.jacfwd(laws.corey.F)(left, MOBILITIES))[1].real
    right = left - strength * np.array(jw.characteristics(laws.corey, left, MOBILITIES).right).sum(
        0
    )
    plain = jw.solve(laws.corey, left, right, MOBILITIES)
    assert jw.WaveKind.shock in plain.waves.kind.tolist()

    def solve(rates):
        args = {"law": MOBILITIES, "D": vectors @ np.diag(rates) @ np.linalg.inv(vectors)}
        return jw.solve(corey, left, right, args, throw=False)

    np.testing.assert_allclose(solve([1.0, 3.0]).waves.right, plain.waves.right, atol=1e-10)
    assert solve([-1.0, -3.0]).result == jw.RESULTS.no_admissible_solution


def test_a_gas_has_its_shocks_under_a_viscosity_that_leaves_out_the_mass():
    tube, air = ([1, 0, 1], [0.125, 0, 0.1]), np.array([1.4, 0])
    plain = jw.solve(laws.euler, *tube, air)
    found = jw.solve(euler, *tube, {"law": air, "D": np.diag([0.0, 1, 1])})
    np.testing.assert_allclose(found.waves.right, plain.waves.right, atol=1e-10)
    backward = jw.solve(euler, *tube, {"law": air, "D": -np.eye(3)}, throw=False)
    assert backward.result == jw.RESULTS.no_admissible_solution


def test_a_scalar_shock_needs_a_viscosity_that_is_not_negative():
    def solve(D):
        return jw.solve(cubic, 1, -2, {"law": jnp.array([0.0, 0, 1]), "D": D}, throw=False)

    assert float(solve(3.0).waves.right[0, 0]) == pytest.approx(-0.5, abs=1e-12)
    assert solve(-3.0).result == jw.RESULTS.no_admissible_solution
