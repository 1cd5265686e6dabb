"""Systems whose flux has kinks inside the domain, where a constant state can sit."""

import jax
import numpy as np
import pytest
import scipy.optimize

import jaxwave as jw
from benchmarks import kinks


def kinds(solution):
    return [jw.WaveKind(kind).name for kind in solution.waves.kind.tolist() if kind]


def bar_fronts(start, end, args):
    """The strains and sound speeds of the fronts that run into `start`, the fastest first."""

    def stress(strain):
        elastic = np.clip(strain, -args["yield"], args["yield"])
        return elastic + args["hardening"] * (strain - elastic)

    fronts = []
    while start != end:
        ahead = [y for y in (-args["yield"], args["yield"]) if (y - start) * (end - y) > 0]
        slope, stop = max(((stress(y) - stress(start)) / (y - start), y) for y in [*ahead, end])
        fronts.append((start, stop, np.sqrt(slope)))
        start = stop
    return fronts


def bar_solution(left, right, args):
    """The speeds of all fronts, and the strain behind each, by Wendroff's envelopes."""

    def gain(start, end):
        return sum(speed * (b - a) for a, b, speed in bar_fronts(start, end, args))

    def mismatch(strain):
        return left[1] + gain(left[0], strain) - right[1] + gain(right[0], strain)

    middle = scipy.optimize.brentq(mismatch, -20, 20, xtol=1e-15)
    slow = [(-speed, b) for _, b, speed in bar_fronts(left[0], middle, args)]
    fast = [(speed, a) for a, _, speed in bar_fronts(right[0], middle, args)]
    return np.array(slow + fast[::-1])


def problems(name, count):
    system, *batch = kinks.draw(name, count)
    return system, [jax.tree.map(lambda x, i=i: x[i], batch) for i in range(count)]


def test_a_bar_that_yields_has_the_fronts_of_the_envelope():
    system, rows = problems("bar", 200)
    counts = set()
    for i, (left, right, args) in enumerate(rows):
        if i % 4 == 0:
            left[0] = args["yield"]
        solution, expected = jw.solve(system, left, right, args), bar_solution(left, right, args)
        found = np.stack([solution.waves.left_speed, solution.waves.right[:, 0]], axis=1)
        assert found[: solution.num_waves] == pytest.approx(expected, abs=1e-10), (left, right)
        counts.add(len(expected))
    assert counts >= {2, 3, 4}


def test_derivatives_follow_a_state_that_is_held_on_a_kink():
    left, right = np.array([0.1, -0.8]), np.array([-0.05, 0.9])

    def named(p):
        return {"yield": p[0], "hardening": p[1]}

    def fronts(p):
        waves = jw.solve(kinks.bar, left, right, named(p)).waves
        return jax.numpy.stack([waves.left_speed, waves.right[:, 0]], axis=1)[:4]

    p = np.array([0.3, 0.25])
    differences = [
        (bar_solution(left, right, named(p + h)) - bar_solution(left, right, named(p - h))) / 2e-6
        for h in 1e-6 * np.eye(2)
    ]
    assert np.abs(jax.jacfwd(fronts)(p) - np.stack(differences, axis=-1)).max() < 1e-7


def test_a_fan_does_not_turn_back_at_a_residual_saturation():
    system = jw.models.corey(
        *(0.71318036, 0.65777033, 1.36932763),
        exponent_u=1.0,
        exponent_w=1.0,
        residual_u=0.17515082,
        residual_v=0.18079024,
        residual_w=0.03608476,
    )
    solution = jw.solve(system, [0.1095495195, 0.439750248], [0.4743487334, 0.2086341632])
    assert kinds(solution) == ["contact", "shock", "fan"]
    waves = solution.waves
    assert np.abs(waves.right[:2, 0] - 0.17515082).max() < 1e-12
    # Along the residual the law is scalar, and the shock moves at the slope of its chord.
    v = np.asarray(waves.right[:2, 1])
    mobile = 1 - 0.17515082 - 0.18079024 - 0.03608476
    mobilities = 0.65777033 * (v - 0.18079024) ** 2, 1.36932763 * mobile * (0.78876442 - v)
    slope = np.diff(mobilities[0] / sum(mobilities))[0] / np.diff(v)[0]
    assert float(waves.left_speed[1]) == pytest.approx(slope, rel=1e-9)
    # These agree with finite differences.
    assert v == pytest.approx([0.42376285, 0.20832375], abs=1e-7)


def test_straight_permeabilities_with_residuals_do_not_depend_on_the_order_of_the_phases():
    _, rows = problems("linear_corey", 60)
    xi = np.linspace(0.013, 3, 30)

    def solve(left, right, args):
        system = jw.models.corey(**{name: float(value) for name, value in args.items()})
        return np.asarray(jw.solve(system, left, right).evaluate(xi))

    differences = []
    for left, right, args in rows:
        swapped = args | {"alpha": args["beta"], "beta": args["alpha"]}
        for name in "exponent", "residual":
            swapped |= {f"{name}_u": args[f"{name}_v"], f"{name}_v": args[f"{name}_u"]}
        other = solve(left[::-1], right[::-1], swapped)[:, ::-1]
        differences.append(np.abs(solve(left, right, args) - other).max())
    assert np.max(differences) < 1e-8


@pytest.mark.parametrize("name", ["heat_capacity", "surcharge"])
def test_a_kinked_gas_has_the_mirrored_solution(name):
    system, rows = problems(name, 100)
    xi = np.linspace(-4, 4, 41) + 0.013
    for left, right, args in rows:
        flip = np.array([1, -1, 1])[: left.size]
        direct = jw.solve(system, left, right, args).evaluate(xi)
        mirrored = jw.solve(system, right * flip, left * flip, args).evaluate(-xi)
        assert np.abs(direct - mirrored * flip).max() < 1e-8, (left, right, args)
