from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxwave as jw
from benchmarks.problems import draw
from jaxwave._simulate import run
from jaxwave._simulate.scheme import solve_cells

CELLS = 400
simulate = partial(jw.simulate, cells=CELLS)
burgers = jw.System(lambda U, args: U**2 / 2)
# A phase that flows alone has all of the flux, but the derivative of its share is not quite zero.
one_phase = jw.System(lambda U, unit: unit * (2.4 * U / (2.4 * U)))


def exact(profile):
    """A solution with an `average` method, from `G` as a function of xi."""

    def average(edges):
        edges = np.asarray(edges)
        xi = edges[:-1, None] + np.diff(edges)[:, None] * (np.arange(50) + 0.5) / 50
        return np.stack(profile(xi), axis=-1).mean(axis=1)

    return SimpleNamespace(average=average)


def state_at(simulation, xi):
    return np.asarray(simulation.states[np.searchsorted(simulation.xi, xi)])


def test_elimination_matches_lapack_where_it_must_pivot():
    rng = np.random.default_rng(0)
    matrices, columns = rng.normal(size=(50, 5, 5)), rng.normal(size=(50, 5, 2))
    matrices[:, 0, 0] = matrices[:, 1, 1] = 0
    found = solve_cells(np.moveaxis(matrices, 0, -1), np.moveaxis(columns, 0, -1))
    np.testing.assert_allclose(np.moveaxis(found, -1, 0), np.linalg.solve(matrices, columns), 1e-9)


def test_the_distance_falls_to_the_right_solution_and_not_to_an_expansion_shock():
    fan, jump = exact(lambda xi: [np.clip(xi, -1, 2)]), exact(lambda xi: [3.0 * (xi > 0.5) - 1])
    coarse, fine = simulate(burgers, -1, 2), simulate(burgers, -1, 2, cells=4 * CELLS)
    assert fine.distance(fan) < 0.4 * coarse.distance(fan) < 0.01
    assert min(fine.distance(jump), coarse.distance(jump)) > 0.2


def test_the_distance_does_not_fall_to_a_solution_that_loses_mass():
    def average(edges):
        # The means of a jump that does not balance hold the lost mass in a single cell.
        xi = np.asarray(edges)
        return (np.diff(np.minimum(xi, 0) * 2 + 2 * (xi > 0)) / np.diff(xi))[:, None]

    wrong = SimpleNamespace(average=average)
    coarse, fine = simulate(burgers, 2, 0), simulate(burgers, 2, 0, cells=4 * CELLS)
    assert fine.distance(wrong) > 0.9 * coarse.distance(wrong) > 0.2


def test_a_shock_has_the_viscous_profile():
    simulation = simulate(burgers, 2, 0, smoothing=4)
    profile = 1 - np.tanh((simulation.xi - 1) / (2 * simulation.stats["epsilon"]))
    np.testing.assert_allclose(simulation.states[:, 0], profile, atol=0.01)


def test_the_grid_finds_speeds_that_neither_state_has():
    simulation = simulate(jw.models.buckley_leverett(), 1, 0)
    front = simulation.xi[np.argmax(simulation.states[:, 0] < 0.35)]
    assert front == pytest.approx((1 + np.sqrt(2)) / 2, abs=0.03)  # Welge's tangent


def test_sods_tube_has_the_published_star_states_in_any_units():
    # Toro, Riemann Solvers and Numerical Methods for Fluid Dynamics, test 1.
    units = np.array([1e-6, 1e4, 1e2])
    left, right = np.array([1, 0, 1]), np.array([0.125, 0, 0.1])
    plain = simulate(jw.models.euler(), left, right)
    np.testing.assert_allclose(state_at(plain, 0.4), [0.42632, 0.92745, 0.30313], rtol=0.02)
    np.testing.assert_allclose(state_at(plain, 1.4), [0.26557, 0.92745, 0.30313], rtol=0.02)
    scaled = simulate(jw.models.euler(), left * units, right * units)
    np.testing.assert_allclose(scaled.states / units, plain.states, atol=1e-5)


def test_states_are_recovered_across_six_decades():
    left, right = [366.9, 0.0196, 0.01157], [1.147e-3, 423.35, 29.26]
    simulation = simulate(jw.models.euler(1.72), left, right)
    assert simulation.stats["fastest"] < 1000  # u + c is 633 on the right


def test_a_dam_breaks_onto_a_dry_bed_as_ritter_found():
    def ritter(xi):
        xi = np.clip(xi, -1, 2)
        return [(2 - xi) ** 2 / 9, (2 - xi) ** 2 / 9 * 2 * (1 + xi) / 3]

    assert simulate(jw.models.shallow_water(1), [1, 0], [0, 0]).distance(exact(ritter)) < 0.05


@pytest.mark.parametrize("name", ["euler", "shallow_water", "icdow", "polymer", "relativistic"])
def test_random_problems_conserve_and_hold_all_their_waves(name):
    system, lefts, rights, batch = draw(name, 4)
    for i, (left, right) in enumerate(zip(lefts, rights, strict=True)):
        args = {key: value[i] for key, value in batch.items()}
        simulation = simulate(system, left, right, args)
        low, high = simulation.edges[np.array([0, -1])]
        total = simulation.means.mean(axis=0) * (high - low)
        terms = [high * system.G(right, args), -low * system.G(left, args), system.F(left, args)]
        outflow = system.F(right, args)
        if system.algebraic:
            # The outlet's velocity settles as the waves part. One equation gives its mean in time.
            outflow *= (sum(terms) - total).sum() / outflow.sum()
            np.testing.assert_allclose(outflow, system.F(simulation.states[-1], args), 2e-3, 1e-6)
        terms.append(-outflow)
        size = np.abs(terms).sum(axis=0)
        # What is missing is the tails of the outer waves, beyond the grid.
        assert np.all(np.abs(total - sum(terms)) <= 1e-4 * size + 1e-12)
        held = jax.vmap(system.G, (0, None))(simulation.states, args)
        assert np.all(np.abs(held - simulation.means) * (high - low) <= 1e-5 * size + 1e-12)


def test_an_algebraic_variable_takes_the_value_that_conservation_needs():
    system, left = jw.models.icdow(), jnp.array([0.5, 0.9, 1.0])
    simulation = simulate(system, left, [0.2, 0.1, 77.0])
    right, args = simulation.states[-1], system.parameters
    np.testing.assert_allclose(simulation.states[0], left, atol=1e-4)
    assert 0.8 < right[2] < 1.3
    assert abs(right[2] - 1) > 0.01
    stored = (
        simulation.average([-1.0, 5.0])[0] * 6 - 5 * system.G(right, args) - system.G(left, args)
    )
    np.testing.assert_allclose(stored, system.F(left, args) - system.F(right, args), atol=2e-4)


def test_each_component_spreads_by_its_own_viscosity():
    system = jw.System(
        lambda U, args: jnp.array([-U[0], U[1]]), viscosity=lambda U, args: jnp.diag(args)
    )
    simulation = simulate(system, [1, 1], [0, 0], jnp.array([1.0, 4.0]))
    density, xi = -np.diff(simulation.means, axis=0), np.asarray(simulation.edges[1:-1, None])
    variance = np.sum(density * (xi - np.array([-1, 1])) ** 2, axis=0)
    np.testing.assert_allclose(variance, 2 * simulation.stats["epsilon"] * np.array([1, 4]), 0.01)


def test_equal_states_and_a_linear_law_have_a_grid():
    np.testing.assert_array_equal(simulate(burgers, 0, 0).states, 0)
    moved = simulate(jw.System(lambda U, args: 3 * U), 1, 0)
    np.testing.assert_allclose(moved.average([2, 3, 4]), [[1], [0]], atol=1e-6)


@pytest.mark.parametrize("unit", [1e-20, 1.0, 1e20])
def test_speeds_that_are_rounding_errors_leave_a_standing_jump(unit):
    standing = exact(lambda xi: [np.where(xi < 0, 0.83, 1.0)])
    coarse, fine = (simulate(one_phase, 0.83, 1, unit, cells=n) for n in (CELLS, 4 * CELLS))
    assert fine.distance(standing) < 0.6 * coarse.distance(standing) < 0.02


def test_a_batch_matches_single_runs_and_a_failure_stays_in_its_row():
    lefts = np.array([[2.0], [np.nan], [-1.0]])
    batch = jax.jit(jax.vmap(lambda left: simulate(burgers, left, 0.5, throw=False)))(lefts)
    assert list(batch.result == jw.RESULTS.successful) == [True, False, True]
    assert np.isnan(batch.states[1]).all()
    np.testing.assert_allclose(batch.means[2], simulate(burgers, -1, 0.5).means, atol=1e-12)


def test_a_long_run_shows_progress(monkeypatch, capsys):
    monkeypatch.setattr(run, "_SECONDS_BEFORE_PROGRESS", 0)
    simulate(burgers, 1, 0, progress=False)
    assert capsys.readouterr().err == ""
    simulate(burgers, 1, 0)
    assert "Simulating" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("system", "left", "right", "message"),
    [
        (burgers, np.nan, 0, "NaN or infinite"),
        (burgers, [1, 2], 0, "shape"),
        (jw.models.shallow_water(), [-1, 0], [1, 0], "left .* outside"),
        (jw.models.shallow_water(), [1, 0], [-1e-6, 0], "right state is outside"),
        (jw.System(lambda U, args: jnp.sqrt(U)), -1, 1, "flux"),
        (jw.System(lambda U, args: [-U[1], U[0]]), [1, 0], [0, 0], "complex"),
        (jw.System(lambda U, args: U, lambda U, args: [U[0], U[0]]), [1, 0], [0, 0], "algebraic"),
        (jw.System(lambda U, args: jnp.sqrt(U**2 - 1)), -2, 2, "broke down"),
    ],
)
def test_bad_input_is_named(system, left, right, message):
    with pytest.raises(ValueError, match=message):
        simulate(system, left, right)


@pytest.mark.parametrize("option", [{"cells": 2}, {"cells": 100.5}, {"smoothing": 0.5}])
def test_a_bad_option_is_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        simulate(burgers, 1, 0, **option)
