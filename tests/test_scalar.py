"""Scalar laws against Osher's formula and closed forms, with default options."""

import jax
import jax.numpy as jnp
import laws
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxwave as jw
from benchmarks.audit import trial
from benchmarks.audit.subjects import typed_system

KIND, RESULTS = jw.WaveKind, jw.RESULTS


def kinds(solution):
    return [KIND(kind).name for kind in solution.waves.kind.tolist() if kind]


def osher(flux, left, right, xi, points):
    """The best of the given states at each speed."""
    u = np.unique(np.clip([left, right, *points], min(left, right), max(left, right)))
    return u[np.argmin(np.sign(right - left) * (flux(u) - xi[:, None] * u), axis=1)]


@pytest.mark.parametrize(
    "law", ["swof_spe1", "sgof_spe1", "swof_spe9", "swof_norne", "corey_scalar", "let", "foam"]
)
def test_random_problems_of_reservoir_laws_are_all_right(law):
    tally = trial.run(law, np.arange(400), seed=7)
    assert (tally.drawn, tally.refused, tally.wrong) == (400, [], [])


ROWS = np.linspace(0, 1, 200) ** 1.3
polygon = jw.System(lambda u, values: jnp.interp(u, ROWS, values))


def test_a_table_of_two_hundred_rows_is_solved_by_the_hull_of_its_rows():
    rng, xi = np.random.default_rng(0), np.linspace(-3, 3, 601) + 1e-4
    for roughness in 0.0, 1e-6, 1e-3, 0.3:
        values = (ROWS - 0.4) ** 2 + roughness * rng.normal(size=200)
        for left, right in [(0, 1), (1, 0), (ROWS[17], ROWS[150]), *rng.random((6, 2))]:
            solution = jw.solve(polygon, left, right, values)
            expected = osher(lambda u, v=values: np.interp(u, ROWS, v), left, right, xi, ROWS)
            assert np.abs(solution.evaluate(xi)[:, 0] - expected).max() < 1e-14
    assert kinds(jw.solve(polygon, 0, 1, ROWS**2)) == ["contact"] * 199


def test_a_long_run_of_small_waves_is_printed_as_one_line():
    lines = str(jw.solve(polygon, 0, 1, ROWS**2)).splitlines()
    assert lines[0].startswith("199 waves") and len(lines) < 8
    assert lines[3].split()[:2] == ["199", "contacts"] and lines[3].split()[-1] == "1"


def test_a_row_whose_slope_falls_by_a_millionth_is_bridged():
    solution = jw.solve(jw.System(lambda q, _: q**2 / 2 - 1e-6 * jnp.abs(q - 0.5)), 0, 1)
    assert kinds(solution) == ["fan", "shock", "fan"]
    error = np.abs(solution.waves.right[:2, 0] - np.array([0.5 - 1e-6, 0.5 + 1e-6])).max()
    assert error <= solution.certificate.error < 1e-7


@pytest.mark.parametrize("height", [1e-2, 1e-7])
def test_a_layer_far_narrower_than_any_sampling_is_found(height):
    def flux(q, xp=jnp):
        return q**2 / 2 + height * xp.tanh((q - 0.4137) / 1e-5)

    solution = jw.solve(jw.System(lambda q, _: flux(q)), 0, 1)
    assert kinds(solution) == ["fan", "shock", "fan"]
    xi = np.linspace(0.01, 0.99, 99)
    grid = np.r_[np.linspace(0, 1, 10001), 0.4137 + np.linspace(-2e-4, 2e-4, 4001)]
    expected = osher(lambda q: flux(q, np), 0, 1, xi, grid)
    assert np.abs(solution.evaluate(xi)[:, 0] - expected).max() < 1e-4


def test_states_may_lie_inside_flat_and_straight_stretches():
    # Flat up to 1, straight up to 2, and then a parabola that leaves it without a kink.
    system = jw.System(lambda q, _: jnp.maximum(q - 1, 0) + jnp.maximum(q - 2, 0) ** 2)
    solution = jw.solve(system, 0.5, 3)
    assert kinds(solution) == ["contact", "contact", "fan"]
    assert solution.waves.right[:3, 0].tolist() == pytest.approx([1, 2, 3], abs=1e-12)
    assert solution.waves.right_speed[:3].tolist() == pytest.approx([0, 1, 3], abs=1e-12)
    assert kinds(jw.solve(system, 1.7, 1.2)) == kinds(jw.solve(system, 0.2, 0.7)) == ["contact"]


@pytest.mark.parametrize("origin", [0, 1e5, -3e7])
def test_a_distant_origin_hides_no_wave(origin):
    args = np.array([origin, 4.0])
    solution = jw.solve(typed_system("offset_quartic"), origin + 1.75, origin - 1.75, args)
    assert kinds(solution) == ["shock", "fan", "shock"]
    touches = brentq(
        lambda w: (w + 1.75) * (w**2 + 1.75**2 - 4) - 4 * w**3 + 8 * w, 0, 1, xtol=1e-15
    )
    assert abs(solution.waves.right[0, 0] - origin - touches) < 1e-12 + 1e-14 * abs(origin)


root = jw.System(lambda q, n: q**n, domain=lambda q, _: q)


def test_a_fan_whose_speed_is_unbounded_has_an_infinite_edge():
    solution = jw.solve(root, 1, 0, 0.5)
    assert solution.waves.right_speed[0] == np.inf
    xi = np.geomspace(0.6, 1e9, 12)
    assert np.asarray(solution.evaluate(xi))[:, 0] == pytest.approx(1 / (4 * xi**2), rel=1e-12)
    assert float(solution.average([0.5, 2])[0, 0]) == pytest.approx(0.25, rel=1e-12)
    assert np.isfinite(jw.plot.profile(solution).get_xlim()).all()


def test_a_power_too_steep_for_floating_point_is_named():
    args = np.array([2, 0, 0.2, 0.2, 0.042, 0.01344, 0.0423, 1, 0.042, 0.01344, 0.0423, 0.9])
    solution = jw.solve(typed_system("let"), 0.8, 0.2, args, throw=False)
    assert solution.result == RESULTS.discontinuous_flux


stepped = jw.System(lambda q, step: q**2 / 2 + step * (q > 0.5))
stepped_water = jw.System(lambda U, step: jnp.array([U[1], U[0] + U[0] ** 3 + step * (U[0] > 0.5)]))


@pytest.mark.parametrize("step", [0.1, -1e-4, 1e-7])
def test_a_flux_that_jumps_is_named(step):
    for left, right in (0, 1), (1, 0), (0.5, 1):
        with pytest.raises(jw.SolverError, match="jumps between the two states"):
            jw.solve(stepped, left, right, step)
    assert kinds(jw.solve(stepped, 0.6, 1, step)) == ["fan"]
    solution = jw.solve(stepped_water, [0.3, 0], [0.8, 0], step, throw=False)
    assert solution.result == RESULTS.discontinuous_flux


def test_an_accumulation_that_turns_back_is_named():
    system = jw.System(lambda q, _: q, lambda q, _: q**3 - q)
    assert jw.solve(system, -2, 2, throw=False).result == RESULTS.singular_accumulation


def test_mirroring_and_changes_of_units_and_of_variables_change_nothing():
    def flux(s, ratio):
        return s**2 * (1 - 3 * (1 - s) ** 2) / (s**2 + ratio * (1 - s) ** 2)

    def saturation(v, args):
        return jnp.sinh(args[1] * v) / 2

    plain = jw.System(flux)
    other = jw.System(lambda v, a: a[2] * flux(saturation(v, a), a[0]), saturation)
    rng, xi = np.random.default_rng(1), np.linspace(-2, 4, 61) + 0.003
    for left, right, ratio in rng.random((50, 3)):
        unit, speed = rng.choice([-1, 1], 2) * 10 ** rng.uniform(-9, 9, 2)
        ends = (np.arcsinh(2 * np.array([left, right])) / unit)[:: int(np.sign(speed))]
        found = jw.solve(other, *ends, np.array([ratio, unit, speed])).evaluate(speed * xi)
        expected = jw.solve(plain, left, right, ratio).evaluate(xi)
        assert np.abs(np.sinh(unit * found) / 2 - expected).max() < 1e-11


def test_welges_front_has_its_derivatives():
    system = jw.System(lambda s, m: s**2 / (s**2 + m * (1 - s) ** 2))

    def front(m):
        waves = jw.solve(system, 1, 0, m).waves
        return jnp.stack([waves.right[0, 0], waves.right_speed[0], waves.left_speed[1]])

    def exact(m):
        s = jnp.sqrt(m / (1 + m))
        return jnp.stack([s, *[s / (s**2 + m * (1 - s) ** 2)] * 2])

    assert np.abs(jax.jacrev(front)(0.4) - jax.jacrev(exact)(0.4)).max() < 1e-10


def test_a_state_on_a_row_moves_with_the_row():
    system = jw.System(lambda q, row: jnp.interp(q, row * jnp.arange(3.0), jnp.array([0, 1, 4.0])))

    def outputs(row):
        waves = jw.solve(system, 0.1, 0.9, row).waves
        return jnp.stack([waves.right[0, 0], *waves.left_speed[:2]])

    assert np.asarray(jax.jacfwd(outputs)(0.5)) == pytest.approx([1, -4, -12], rel=1e-10)


def test_a_derivative_that_does_not_exist_is_not_a_number_and_spoils_no_other():
    def edges(n):
        waves = jw.solve(root, 1, 0, n).waves
        return jnp.stack([waves.left_speed[0], waves.right_speed[0]])

    slopes = jax.jacrev(edges)(0.5)
    assert float(slopes[0]) == pytest.approx(1) and np.isnan(slopes[1])


def test_equal_states_carry_a_small_change_at_their_speed():
    def profile(ends):
        return jw.solve(laws.polynomial, *ends, np.array([0, 0.5, 0])).evaluate([1.9, 2.1])[:, 0]

    assert np.array_equal(jax.jacfwd(profile)(np.array([2.0, 2.0])), np.eye(2))
