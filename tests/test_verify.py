"""`jw.verify` passes closed forms, however they are typed, and fails each way of spoiling them."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxwave as jw
from benchmarks.audit.judges import exact
from benchmarks.laws import LAWS

BURGERS = jw.System(lambda U, origin: (U - origin) ** 2 / 2, parameters=0.0)
CUBIC = jw.System(lambda U, args: U**3)
ROOT = jw.System(lambda U, args: jnp.sqrt(U))
ACOUSTICS = jw.System(lambda U, args: U[::-1])
EULER, WATER = jw.models.euler(), jw.models.shallow_water(g=1.0)
SOD = [1, 0, 1], [0.125, 0, 0.1]


def steps(states, speeds):
    return lambda xi: np.array(states, float)[np.searchsorted(speeds, xi, "right")]


def gas(left, right, gamma=1.4):
    """Its velocity is NaN in a vacuum."""
    with np.errstate(all="ignore"):
        solution = exact.gas(np.array([[left], [right]], float), np.array(gamma), np.array(0.0))
    return lambda xi: solution.at(xi[None])[0].astype(float)


def dam_break(xi):
    """Ritter's, in (h, u)."""
    c = np.clip((2 - xi) / 3, 0, 1)
    return c**2, 2 * (1 - c)


@pytest.mark.parametrize(
    "profile",
    [
        lambda xi: min(max(xi, -1.0), 2.0),
        lambda xi: [-1 if xi < -1 else 2 if xi > 2 else math.fsum([xi])],
        lambda xi: np.clip(xi, -1, 2),
        lambda xi: np.clip(xi, -1, 2)[:, None],
        jax.jit(lambda xi: jnp.clip(xi, -1, 2)[..., None]),
    ],
    ids=["float", "list", "array", "column", "jax"],
)
def test_a_fan_passes_however_it_is_typed(profile):
    assert jw.verify(BURGERS, -1, 2, profile, tolerance=1e-10)


RIGHT = {
    "no wave": (BURGERS, 1, 1, lambda xi: 1.0),
    "standing shock with a value between": (BURGERS, 1, -1, lambda xi: -np.sign(xi)),
    "tiny speeds": (BURGERS, 1e-15, 3e-15, lambda xi: np.clip(xi, 1e-15, 3e-15)),
    "narrow and fast": (BURGERS, 1e9, 1e9 + 1, lambda xi: np.clip(xi, 1e9, 1e9 + 1)),
    "distant origin": (BURGERS, 1e6 - 1, 1e6 + 2, lambda xi: 1e6 + np.clip(xi, -1, 2), 1e6),
    "square root": (CUBIC, 0, 1, lambda xi: np.sqrt(np.clip(xi / 3, 0, 1))),
    "composite": (CUBIC, -1, 1, lambda xi: -1 if xi < 0.75 else min(math.sqrt(xi / 3), 1)),
    "unbounded fan": (ROOT, 1, 0, lambda xi: (0.5 / np.maximum(xi, 0.5)) ** 2),
    "sod": (EULER, *SOD, gas(*SOD)),
    "blast": (EULER, [1, 0, 1e3], [1e-3, 0, 1e-5], gas([1, 0, 1e3], [1e-3, 0, 1e-5])),
    "vacuum opens": (EULER, [1, -5, 0.4], [1, 5, 0.4], gas([1, -5, 0.4], [1, 5, 0.4])),
    "dry bed": (WATER, [1, 0], [0, 0], dam_break),
}


@pytest.mark.parametrize("name", RIGHT)
def test_a_closed_form_passes(name):
    found = jw.verify(*RIGHT[name], tolerance=1e-9)
    assert found.passed, found


def test_a_flux_may_be_zero_over_zero_in_a_vacuum():
    def profile(xi, stretch=1.0):
        h, u = dam_break(xi * stretch)
        return h, h * u, h / 2

    problem = jw.System(**LAWS["dyed_water"]._asdict()), [1, 0, 0.5], [0, 0, 0]
    assert jw.verify(*problem, profile, np.ones(1))
    assert not jw.verify(*problem, lambda xi: profile(xi, 1.0001), np.ones(1))


def test_an_algebraic_variable_is_given_on_the_left_only():
    system = jw.System(
        lambda U, args: [U[1] * U[0], U[1] * (2 - U[0])],
        lambda U, args: [U[0], 1 - U[0]],
        algebraic=(1,),
    )
    # The two equations add up to u_x = 0, so s is carried at the speed u.
    assert jw.verify(system, [1, 3], [0, 99], steps([[1, 3], [0, 3]], [3]))
    assert jw.verify(system, [1, 2], [0, 3], steps([[1, 3], [0, 3]], [3])).ends > 0.1
    assert jw.verify(system, [1, 3], [0, 4], steps([[1, 3], [0, 4]], [3])).balance > 0.1


def test_the_error_of_a_shock_speed_is_measured_and_located():
    found = jw.verify(BURGERS, 2, 0, steps([2, 0], [1.001]))
    assert not found and not found.passed
    assert found.balance == pytest.approx(0.001 / 2.001, rel=1e-4)
    assert (found.where, found.equation, found.ends) == (pytest.approx((1.001, 1.001)), 0, 0)
    assert str(found).startswith("Failed: balance 0.0005 (equation 0, at x/t = 1.001), ends 0")
    assert jw.verify(BURGERS, 2, 0, steps([2, 0], [1.001]), tolerance=1e-3)


def wiggled(xi):
    return np.clip(xi + 1e-4 * np.sin(2 * np.pi * xi), 0, 1)


def weak_beside_strong(speed):
    states = [[1e-6, -1e-6], [0, 0], [1, 1]]
    return ACOUSTICS, states[0], states[-1], steps(states, [speed, 1])


def slow_beside_fast(speed):
    system = jw.System(lambda U, args: jnp.array([1e-8, 1.0]) * U)
    return system, [0, 0], [1, 1], steps([[0, 0], [1, 0], [1, 1]], [speed, 1])


def just_past_a_fan(speed):
    system = jw.System(lambda U, args: [U[0] ** 2 / 2 + U[1], 1.0001 * U[1]])
    weak = 1e-10
    states = steps([[0, 0], [1e-4 - math.sqrt(1e-8 - 2 * weak), weak]], [speed])
    return (
        system,
        [0, 0],
        states(2) + np.array([1, 0]),
        lambda xi: states(xi) + np.outer(np.clip(xi, 0, 1), [1, 0]),
    )


@pytest.mark.parametrize(
    ("problem", "speed"),
    [(weak_beside_strong, -1), (slow_beside_fast, 1e-8), (just_past_a_fan, 1.0001)],
)
def test_a_small_wave_is_judged_by_itself(problem, speed):
    assert jw.verify(*problem(speed))
    found = jw.verify(*problem(1.02 * speed))
    assert found.balance > 1e-3 and found.where[0] == pytest.approx(1.02 * speed)


WRONG = {
    "errors that cancel in a fan": (BURGERS, 0, 1, wiggled),
    "errors that cancel between jumps": (BURGERS, 2, 0, steps([2, 1, 0], [0.9, 1.1])),
    "pulse": (BURGERS, 1, 1, steps([1, 2, 1], [1, 2])),
    "distant origin": (BURGERS, 1e6 + 2, 1e6, steps([1e6 + 2, 1e6], [1.0001]), 1e6),
    "fan snapped to its end": (BURGERS, 0, 1, lambda xi: np.where(xi < 1, xi.clip(0) * 0.999, 1)),
    "unbounded fan cut short": (ROOT, 1, 0, lambda xi: (xi < 1e3) * (0.5 / xi.clip(0.5)) ** 2),
    "another gas": (EULER, *SOD, gas(*SOD, gamma=1.4001)),
    "noise": (BURGERS, 0, 1, lambda xi: np.clip(xi + 1e-3 * np.sin(1e9 * xi), 0, 1)),
}


@pytest.mark.parametrize("name", WRONG)
def test_a_profile_that_joins_the_states_but_does_not_balance_fails(name):
    found = jw.verify(*WRONG[name])
    assert found.ends == 0 and 1e-6 < found.balance < np.inf and not found


def test_a_solution_of_another_problem_fails_by_its_ends():
    found = jw.verify(BURGERS, 1e6, 1e6 + 1, lambda xi: 1e6 + np.clip(xi, 0, 0.999), 1e6)
    assert not found and found.balance < 1e-6
    assert found.ends == pytest.approx(1e-3, rel=1e-3)


@pytest.mark.parametrize("value", [np.nan, np.inf, 1j])
def test_a_value_that_is_no_real_number_fails_and_is_located(value):
    found = jw.verify(BURGERS, 0, 1, lambda xi: value if 0.4 < xi < 0.5 else min(max(xi, 0), 1))
    assert found.balance == np.inf and found.where == pytest.approx((0.4, 0.5), abs=0.01)
    assert "not finite" in str(found)
    assert jw.verify(BURGERS, 0, 1, lambda xi: value).ends == np.inf


def test_admissibility_is_not_judged():
    assert jw.verify(BURGERS, 0, 2, steps([0, 2], [1]))


def test_our_own_solution_passes_and_fails_for_another_law():
    system = jw.models.buckley_leverett()
    solution = jw.solve(system, [1.0], [0.0])
    assert jw.verify(system, [1.0], [0.0], solution.evaluate, tolerance=1e-8)
    assert not jw.verify(system, [1.0], [0.0], solution.evaluate, {"mobility_oil": 1.001})


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"profile": np.zeros((9, 2))}, TypeError, "must be a function of x/t"),
        ({"profile": lambda xi: [1, 2, 3]}, ValueError, r"returns shape \(3,\)"),
        ({"profile": lambda xi: None}, TypeError, "must return numbers"),
        ({"profile": lambda xi: {}["h"]}, KeyError, "h"),
        ({"right": [0, 0, 0]}, ValueError, "`right` has shape"),
        ({"left": [np.nan, 0]}, ValueError, "must be finite"),
        ({"tolerance": 0}, ValueError, "`tolerance`"),
        ({"tolerance": "tight"}, ValueError, "`tolerance`"),
        ({"system": lambda U, args: U}, TypeError, "jaxwave.System"),
    ],
)
def test_bad_input_is_named(change, error, message):
    good = {"system": ACOUSTICS, "left": [0, 0], "right": [0, 0], "profile": lambda xi: [0, 0]}
    with pytest.raises(error, match=message):
        jw.verify(**good | change)


def test_tracing_is_refused():
    with pytest.raises(TypeError, match="cannot run under"):
        jax.jit(lambda left: jw.verify(BURGERS, left, 1.0, lambda xi: 1.0))(1.0)
