"""`solve` against a textbook, its symmetries, and bad input."""

from itertools import pairwise

import jax
import jax.numpy as jnp
import laws
import numpy as np
import orbit
import pytest
import textbook

import jaxwave as jw
from benchmarks import new_laws

KIND, RESULTS = jw.WaveKind, jw.RESULTS
MOBILITIES = np.array([1, 0.5, 2.5])
PAPER = [0.3389, 0.5906], [0.0794, 0.8581]
DENSITIES = np.array([0.1, -0.2, 0.9, -0.9, 0.6])
AIR = np.array([1.4, 0.0])


def kinds(solution):
    return [KIND(kind).name for kind in solution.waves.kind.tolist() if kind]


def triangle(rng, count):
    return rng.dirichlet(np.ones(3), (count, 2))[..., :2]


def test_random_gases_match_the_textbook_in_any_units():
    rng, compared = np.random.default_rng(0), 0
    for _ in range(2000):
        rho, p = 10 ** rng.uniform(-3, 3, (2, 2))
        u = rng.uniform(-3, 3, 2) * np.sqrt(1.4 * p / rho)
        density, velocity = 10 ** rng.uniform(-9, 9, 2)
        units = np.array([density, velocity, density * velocity**2])
        left, right = np.stack([rho, u, p], axis=1)
        solution = jw.solve(laws.euler, left * units, right * units, AIR)
        expected = textbook.star_states(left, right, 1.4)
        if expected is None:
            assert kinds(solution) == ["fan", "vacuum", "fan"]
            continue
        found, compared = np.asarray(solution.waves.right)[:2] / units, compared + 1
        scale = np.abs(expected) + np.array([0, np.sqrt(1.4 * p / rho).max(), 0])
        assert np.abs((found - expected) / scale).max() < 1e-8, (left, right)
    assert compared > 1500


@pytest.mark.parametrize("right", [[0.125, 0, 0.1], [0, 0, 0]])
def test_states_inside_a_fan_have_ten_digits(right):
    left = [1, 0.3, 1]
    solution = jw.solve(laws.euler, left, right, AIR)
    xi = np.linspace(solution.waves.left_speed[0], solution.waves.right_speed[0], 12)[:-1]
    assert np.abs(solution.evaluate(xi) - textbook.left_fan(left, 1.4, xi)).max() < 1e-10


def test_a_cold_gas_has_its_fan_beside_a_vacuum():
    solution = jw.solve(laws.euler, [336.475, 4.02e-7, 7.9e-13], [241.57, 1.163e-4, 6.93e-8], AIR)
    assert kinds(solution) == ["fan", "vacuum", "fan"]
    edges = 4.02e-7 + np.sqrt(1.4 * 7.9e-13 / 336.475) * np.array([-1, 5])
    assert np.asarray(solution.waves.left_speed[:2]) == pytest.approx(edges, rel=1e-8)


def test_a_mirrored_gas_has_the_mirrored_solution():
    rng, flip = np.random.default_rng(1), np.array([1, -1, 1])
    xi = np.linspace(-3, 3, 11) + 0.01
    for left, right in rng.uniform([0.1, -1, 0.1], 2, (20, 2, 3)):
        direct = jw.solve(laws.euler, left, right, AIR).evaluate(xi)
        mirrored = jw.solve(laws.euler, right * flip, left * flip, AIR).evaluate(-xi)
        assert np.abs(direct - mirrored * flip).max() < 1e-9


def test_renaming_the_phases_changes_nothing():
    def rotate(U):
        return np.stack([U[..., 1], 1 - U[..., 0] - U[..., 1]], axis=-1)

    edges = np.linspace(0, 3, 65)
    for left, right in triangle(np.random.default_rng(2), 100):
        direct = jw.solve(laws.corey, left, right, MOBILITIES)
        renamed = jw.solve(laws.corey, rotate(left), rotate(right), np.roll(MOBILITIES, -1))
        assert np.abs(rotate(direct.average(edges)) - renamed.average(edges)).max() < 1e-7


def test_point_values_conserve_what_the_fluxes_bring():
    # By quadrature between the waves' edges, since `average` conserves by construction.
    nodes, weights = np.polynomial.legendre.leggauss(40)
    for left, right in triangle(np.random.default_rng(3), 20):
        solution = jw.solve(laws.corey, left, right, MOBILITIES)
        speeds = np.array([solution.waves.left_speed, solution.waves.right_speed]).ravel()
        edges = np.sort([0, 5, *speeds[np.isfinite(speeds)]])
        total = 0
        for start, stop in pairwise(edges):
            states = solution.evaluate((start + stop + (stop - start) * nodes) / 2)
            total += (stop - start) / 2 * weights @ states
        inflow = laws.corey.F(left, MOBILITIES) - laws.corey.F(right, MOBILITIES)
        assert np.abs(total - 5 * right - inflow).max() < 1e-6


def test_averages_are_continuous_across_changes_of_structure():
    edges, line = np.linspace(0, 3, 65), np.linspace([0.02, 0.9], [0.6, 0.03], 400)
    solutions = [jw.solve(laws.corey, [0.1, 0.15], right, MOBILITIES) for right in line]
    assert len({tuple(kinds(solution)) for solution in solutions}) >= 4
    masses = np.cumsum([solution.average(edges) for solution in solutions], axis=1) * edges[1]
    assert np.abs(np.diff(masses, axis=0)).max() < 4 * np.abs(line[1] - line[0]).max()


def test_a_batch_keeps_its_successes_beside_failures():
    right = [0.2, 0.05, 1]
    lefts = np.array([[0.95, 0.95, 1], [np.nan, 0.5, 1], [1.5, 0.5, 1], [0.95, 0.05, 1]])
    rights = np.array([right, right, right, [0.2, 0.95, 7]])
    batch = jax.jit(jax.vmap(lambda a, b: jw.solve(laws.icdow, a, b, DENSITIES, throw=False)))
    solutions = batch(lefts, rights)
    paper, nan, outside, swapped = (jax.tree.map(lambda x, i=i: x[i], solutions) for i in range(4))
    assert kinds(paper) == ["fan", "fan", "shock", "fan", "shock"]
    assert float(paper.right[2]) == pytest.approx(1.0630079989183696, rel=1e-7)
    assert nan.result == RESULTS.nonfinite_input
    assert outside.result == RESULTS.left_outside_domain
    assert np.isnan(nan.waves.right).all() and np.isnan(outside.waves.left_speed).all()

    # With y swapped, a constant state comes before the wave in which y changes.
    waves = jax.tree.map(np.asarray, swapped.waves)
    chemical = np.flatnonzero(np.abs(waves.right[:, 1] - waves.left[:, 1]) > 1e-9)[0]
    assert chemical > 0
    assert waves.left_speed[chemical] > waves.right_speed[chemical - 1] + 1e-3


def test_equal_states_give_no_wave_and_integers_are_states():
    solution = jw.solve(laws.euler, (1, 0, 2), [1, 0, 2], AIR)
    assert solution.num_waves == 0
    assert np.abs(solution.evaluate(np.linspace(-2, 2, 11)) - np.array([1, 0, 2])).max() < 1e-15


@pytest.mark.parametrize(
    ("left", "right", "error", "words"),
    [
        ([0.3, 0.3], [0.3, 0.3, 0.3], ValueError, "shape"),
        ([[0.3, 0.3]], [0.3, 0.3], ValueError, "vmap"),
        ([0.3, 0.3, 0.1], [0.3, 0.3, 0.1], ValueError, "flux returns shape"),
        (np.float32([0.3, 0.3]), [0.3, 0.3], TypeError, "float32"),
        ("0.3, 0.3", [0.3, 0.3], TypeError, "sequence of numbers"),
        ([0.3, np.nan], [0.3, 0.3], jw.SolverError, "NaN"),
        ([0.8, 0.8], [0.3, 0.3], jw.SolverError, "left .* outside the domain"),
        ([0.3, 0.3], [-0.1, 0.3], jw.SolverError, "right state is outside the domain"),
    ],
)
def test_bad_states_are_named(left, right, error, words):
    with pytest.raises(error, match=words):
        jw.solve(laws.corey, left, right, MOBILITIES)


def test_a_flux_that_is_not_finite_is_named():
    with pytest.raises(jw.SolverError, match="flux, the accumulation"):
        jw.solve(laws.corey, *PAPER, np.zeros(3))


def test_complex_speeds_are_named():
    with pytest.raises(jw.SolverError, match="complex"):
        jw.solve(laws.shallow_water, [1, 0], [2, 0], np.array([-1.0]))


def test_single_precision_shows_the_line_to_add():
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="jax_enable_x64"):
        jw.solve(laws.corey, *PAPER, MOBILITIES)


def test_a_full_buffer_names_the_option_to_raise():
    with pytest.raises(jw.SolverError, match="Raise `max_waves`"):
        jw.solve(laws.polynomial, 1, -2, np.array([0.0, 0, 1]), max_waves=1)


def test_a_kink_holds_a_constant_state_between_two_fans():
    system = jw.System(lambda q, _: q**2 / 2 + jnp.abs(q - 0.3))
    solution = jw.solve(system, -1, 1)
    assert kinds(solution) == ["fan", "fan"]
    assert (
        np.abs(solution.evaluate([-1.5, 0, 1, 1.5])[:, 0] - np.array([-0.5, 0.3, 0.3, 0.5])).max()
        < 1e-9
    )


def test_a_contact_can_border_a_vacuum():
    # The fan keeps v + rho^2 and ends at that speed. The cars ahead drive off as a block.
    solution = jw.solve(new_laws.aw_rascle, [0.3, 0.2], [0.5, 0.8], {"gamma": 2.0})
    assert kinds(solution) == ["fan", "vacuum", "contact"]
    assert np.abs(solution.waves.right_speed[:3] - np.array([0.29, 0.8, 0.8])).max() < 1e-9
    assert np.abs(solution.evaluate([0.5, 0.79, 0.81])[:, 0] - np.array([0, 0, 0.5])).max() < 1e-12


def test_a_shock_may_cross_the_speed_of_an_absent_component():
    # With one size of particle the law is scalar, and the jump moves at the slope of a chord.
    args = {"small": 0.24, "medium": 0.75, "exponent": 4.0}
    solution = jw.solve(new_laws.settling, [0, 0.14, 0], [0, 0.21, 0], args)
    assert kinds(solution) == ["shock"]
    slope = 0.75 * (0.21 * 0.79**4 - 0.14 * 0.86**4) / 0.07
    assert float(solution.waves.left_speed[0]) == pytest.approx(slope, rel=1e-10)


def three_phase(mobilities, exponents=(2, 2, 2), residuals=(0, 0, 0), gravity=(0, 0)):
    names = jw.models.corey().parameters
    values = [*mobilities, *exponents, *residuals, *gravity]
    return jw.models.corey(**dict(zip(names, map(float, values), strict=True)))


@pytest.mark.parametrize(
    ("left", "right", "system"),
    [
        ([0, 1], [0.14, 0.75], three_phase(MOBILITIES, residuals=(0.17, 0.14, 0.19))),
        (
            [0, 0.94],
            [0, 1],
            three_phase(
                (1.036, 0.541, 1.799), (2.9, 2.8, 2.6), (0.169, 0.055, 0.145), (0.09, 1.56)
            ),
        ),
    ],
)
def test_where_only_one_phase_moves_a_jump_stands_still(left, right, system):
    solution = jw.solve(system, left, right)
    assert set(kinds(solution)) == {"contact"}
    assert np.nanmax(np.abs(solution.waves.left_speed)) < 1e-12


def test_a_slow_shock_may_cross_a_residual_saturation():
    system = three_phase((0.901, 0.415, 1.122), (3.01, 3.07, 3.49), (0.1765, 0.172, 0.081))
    left, right = np.array([0.181, 0.546]), np.array([0.028, 0.885])
    solution = jw.solve(system, left, right)
    assert kinds(solution) == ["shock", "shock"]
    # Beyond the shock `u` does not move, so it has its right value and no flux.
    slope = system.F(left, system.parameters)[0] / (left[0] - right[0])
    assert float(solution.waves.left_speed[0]) == pytest.approx(float(slope), rel=1e-7)


def test_a_fan_may_end_across_an_edge():
    system = three_phase((0.995, 2.204, 0.664), (2.68, 2.67, 1.77), gravity=(1.99, -0.146))
    solution = jw.solve(system, [0, 0], [0.1, 0.144])
    assert kinds(solution) == ["shock", "fan"]
    u, v = np.asarray(solution.waves.right[0])
    assert abs(v) < 1e-12 and abs(solution.waves.left_speed[1]) < 1e-12
    slope = system.F(np.array([u, 0]), system.parameters)[0] / u
    assert float(solution.waves.left_speed[0]) == pytest.approx(float(slope), rel=1e-9)


def test_a_stretch_at_one_speed_is_a_contact():
    system = three_phase(
        (0.726, 2.97, 2.282), residuals=(0.121, 0.166, 0.168), gravity=(-1.79, -0.18)
    )
    solution = jw.solve(system, [1, 0], [0.302, 0.576])
    assert kinds(solution) == ["shock", "contact", "fan", "shock"]


@pytest.mark.parametrize(
    ("left", "right", "system"),
    [
        ([0.714, 0], [0.091, 0.151], three_phase((0.518, 1.577, 1.405), (3.055, 1.799, 3.476))),
        ([0, 0], [0.483, 0.441], three_phase((1.571, 2.114, 0.714), gravity=(1.038, -1.116))),
    ],
)
def test_a_curved_orbit_joins_the_saddles_of_a_transitional_shock(left, right, system):
    solution = jw.solve(system, left, right)
    index = kinds(solution).index("transitional_shock")
    wave = jax.tree.map(lambda x: np.asarray(x[index]), solution.waves)
    flux = jax.jit(lambda U: system.F(U, system.parameters))
    assert orbit.gap(lambda U: np.asarray(flux(U)), wave.left, wave.left_speed, wave.right) < 2e-8


def test_the_profile_of_a_burgers_shock_is_a_hyperbolic_tangent():
    wave = jw.travelling_wave(jw.solve(laws.polynomial, 3, 1, np.array([0, 0.5, 0])), 0)
    assert wave.z[0] < -10 and wave.z[-1] > 10
    assert np.abs(wave.states[:, 0] - (2 - np.tanh(wave.z / 2))).max() < 1e-5


@pytest.mark.parametrize(
    ("problem", "index", "kind"),
    [
        (PAPER, 1, "shock"),
        (PAPER, 2, "shock"),
        ((PAPER[0], [0.2, 0.45]), 1, "transitional_shock"),
    ],
)
def test_profiles_solve_the_viscous_equations(problem, index, kind):
    solution = jw.solve(laws.corey, *problem, MOBILITIES)
    assert kinds(solution)[index] == kind
    wave = jw.travelling_wave(solution, index)
    ends = np.array([solution.waves.left[index], solution.waves.right[index]])
    states = np.asarray(wave.states)
    assert np.abs(states[[0, -1]] - ends).max() < 1e-4
    excess = np.array([laws.corey.F(U, MOBILITIES) - wave.speed * U for U in [ends[0], *states]])
    slopes = np.gradient(states, np.asarray(wave.z), axis=0)
    assert np.abs(slopes - (excess[1:] - excess[0])).max() < 0.01 * np.abs(slopes).max()


def test_a_fan_has_no_profile():
    with pytest.raises(ValueError, match="only a shock"):
        jw.travelling_wave(jw.solve(laws.corey, *PAPER, MOBILITIES), 0)
