"""Published and independently computed solutions, from the flux alone.

`cases/exact.json` names the source of each case. `cases/viscous.json` holds integrals of `G` from
central differences of the viscous equations on 10,240 cells; each tolerance is three times the
change from halving the grid, plus a small floor.
"""

import json
from pathlib import Path

import jax
import laws
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxwave as jw
from benchmarks import upwind

FOLDER = Path(__file__).with_name("cases")
EXACT, VISCOUS = (json.loads((FOLDER / f"{n}.json").read_text()) for n in ("exact", "viscous"))
LETTERS = {jw.WaveKind.fan: "R", jw.WaveKind.shock: "S", jw.WaveKind.contact: "C"}


def solve(case):
    args = np.array(case["args"], float)
    return jw.solve(getattr(laws, case["law"]), case["left"], case["right"], args)


@pytest.mark.parametrize("case", EXACT, ids=lambda case: case["name"])
def test_waves_match_the_reference(case):
    solution = solve(case)
    waves, count = solution.waves, int(solution.num_waves)
    if case["waves"] is not None:
        assert "".join(LETTERS[kind] for kind in waves.kind.tolist()[:count]) == case["waves"]
    states = np.vstack([solution.left, np.asarray(waves.right)[:count]])
    for state in np.array(case["states"], float):
        close = np.abs(states - state) <= case["atol"] + case["rtol"] * np.abs(state)
        assert (close | np.isnan(state)).all(axis=1).any(), f"{state} is not in\n{solution}"
    edges = np.array([waves.left_speed, waves.right_speed])[:, :count]
    for speed in case["speeds"]:
        tolerance = case["rtol"] * np.abs([*case["speeds"], *edges.flat]).max()
        assert np.abs(edges - speed).min() <= tolerance, f"{speed} is not in\n{solution}"


@pytest.mark.parametrize("case", VISCOUS, ids=[f"{c['law']}{i}" for i, c in enumerate(VISCOUS)])
def test_integrals_match_a_viscous_solution(case):
    edges = np.linspace(*case["xi"], 65)
    solution = solve(case)
    integral = np.cumsum(np.asarray(solution.average(edges)) * np.diff(edges)[:, None], axis=0)
    assert np.abs(integral - case["integral"]).max() <= case["tolerance"], solution


def speed_error(solution, gamma):
    """How far the closed-form speed of a relativistic gas is from x/t, inside the first fan."""
    head, edge = solution.waves.left_speed[0], solution.waves.right_speed[0]
    xi = np.asarray(edge + (head - edge) * np.geomspace(1e-4, 0.9, 20))
    rho, vx, vt, p = np.asarray(solution.evaluate(xi)).T
    c2, v2 = gamma * p / (rho + gamma * p / (gamma - 1)), vx**2 + vt**2
    root = np.sqrt(c2 * (1 - v2) * (1 - v2 * c2 - vx**2 * (1 - c2)))
    return np.abs((vx * (1 - c2) - root) / (1 - v2 * c2) - xi).max()


@pytest.mark.parametrize(
    ("gas", "gamma"),
    [
        ([0.26267, -0.41394, -0.62569, 32.40043], 1.53977),
        # The error of this one's first tail changes sign half-way.
        ([1.33333, 0.2622, -0.64619, 92.40348], 1.50506),
    ],
)
def test_a_hot_gas_has_the_right_speed_all_the_way_into_a_vacuum(gas, gamma):
    solution = jw.solve(laws.relativistic, gas, [0, 0, 0, 0], np.array([gamma]))
    assert speed_error(solution, gamma) < 3e-6


@pytest.mark.parametrize(
    ("system", "args"),
    [(laws.icdow, [0.1, -0.2, 0.9, -0.9, 0.6]), (laws.polymer, [0.5, 2.0, 0.2])],
    ids=["icdow", "polymer"],
)
def test_an_upwind_simulation_converges_to_the_solution(system, args):
    args, problems = np.array(args), np.ones((3, 2, 2 + len(system.algebraic)))
    problems[..., :2] = np.random.default_rng(5).random((3, 2, 2))
    for left, right in problems:
        solution = jw.solve(system, left, right, args)
        runs = [upwind.simulate(system, left, right, args, cells=cells) for cells in (64, 256)]
        coarse, fine = (run.distance(solution) for run in runs)
        assert fine < min(0.65 * coarse, 0.06)
        assert np.abs(runs[1].states[-1] - solution.right).max() < 0.01


def test_a_fan_may_wind_around_the_umbilic_point():
    # Each fan leaves its end state at a wide angle to its chord, and turns sharply near the point.
    args = np.array([1.83033, 0.51324])
    solution = jw.solve(laws.quadratic, [-0.90111, -0.18638], [0.79339, 0.1881], args)
    assert fan_error(laws.quadratic, args, solution, 0) < 1e-9
    assert fan_error(laws.quadratic, args, solution, 1) < 1e-9


def test_a_fan_may_start_at_a_right_angle_to_its_chord():
    args = np.array([1.79381, 1.19883, 2.95527])
    solution = jw.solve(laws.corey, [0.01789, 0.95535], [0.22645, 0.48575], args)
    assert fan_error(laws.corey, args, solution, 1) < 1e-9


def fan_error(system, args, solution, family):
    """Against SciPy, which follows the fan of a family inward, with its speed as the time."""
    jacobian = jax.jit(jax.jacfwd(system.flux))
    hessian = jax.jit(jax.jacfwd(jacobian))

    def slope(_, U):
        values, vectors = (x.real for x in np.linalg.eig(jacobian(U, args)))
        k = np.argsort(values)[family]
        right, left = vectors[:, k], np.linalg.inv(vectors)[k]
        return right / (left @ (np.asarray(hessian(U, args)) @ right) @ right)

    waves = jax.tree.map(np.asarray, solution.waves)
    (i,) = np.flatnonzero((waves.kind == jw.WaveKind.fan) & (waves.family == family))
    xi = np.linspace(waves.left_speed[i], waves.right_speed[i], 11)[:: 1 - 2 * family]
    end = (waves.left, waves.right)[family][i]
    run = solve_ivp(slope, xi[[0, -1]], end, "DOP853", xi[1:-1], rtol=1e-13, atol=1e-14)
    return np.abs(solution.evaluate(xi[1:-1]) - run.y.T).max()
