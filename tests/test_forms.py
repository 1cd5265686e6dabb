"""A law gives the same answer however it is typed: with matrices, shifted, or singular at zero."""

import laws
import numpy as np
import pytest

import jaxwave as jw

MOBILITIES = np.array([1, 0.5, 2.5])


def _moved(function, mixes):
    def moved(V, args):
        value = function(args["turn"] @ (V - args["origin"]), MOBILITIES)
        return args["mix"] @ value + args["constant"] if mixes else value

    return moved


moved_corey = jw.System(
    _moved(laws.corey.F, True), _moved(laws.corey.G, True), domain=_moved(laws.corey.margins, False)
)


@pytest.mark.parametrize("origin", [0.0, 30.0, 1e4])
def test_turning_and_shifting_the_variables_changes_nothing(origin):
    turn, mix = np.array([[0.6, -0.8], [0.8, 0.6]]), np.array([[1.0, 2.0], [0.0, -1.0]])
    args = {"turn": turn, "origin": origin, "mix": mix, "constant": np.array([3.0, -2.0])}
    edges = np.linspace(0, 3, 33)
    unmoved = {"turn": np.eye(2), "origin": 0.0, "mix": np.eye(2), "constant": np.zeros(2)}
    for ends in np.random.default_rng(4).dirichlet(np.ones(3), (40, 2))[..., :2]:
        expected = jw.solve(moved_corey, *ends, unmoved).average(edges)
        found = jw.solve(moved_corey, *(ends @ turn + origin), args).average(edges)
        assert np.abs(found - expected @ mix.T - args["constant"]).max() < 1e-7


# Freundlich's isotherm. Below an exponent of 1, its slope is infinite where the bed is clean.
freundlich = jw.System(lambda c, n: c, lambda c, n: c + 2 * c**n, domain=lambda c, n: c)


@pytest.mark.parametrize("exponent", [0.3, 0.5, 0.9, 1.1, 1.5])
def test_a_clean_bed_is_loaded_and_washed(exponent):
    def speed(c):
        return 1 / (1 + 2 * exponent * c ** (exponent - 1))

    clean = 0.0 if exponent < 1 else 1.0
    spreading = [0.0, 0.7] if exponent < 1 else [0.7, 0.0]
    shock, fan = (jw.solve(freundlich, *ends, exponent) for ends in (spreading[::-1], spreading))
    assert shock.num_waves == fan.num_waves == 1
    assert shock.waves.left_speed[0] == pytest.approx(0.7 / (0.7 + 2 * 0.7**exponent), abs=1e-12)
    edges = [fan.waves.left_speed[0], fan.waves.right_speed[0]]
    assert edges == pytest.approx(sorted([clean, speed(0.7)]), abs=1e-12)
    inside = np.array([1e-6, 0.01, 0.5])
    assert np.abs(fan.evaluate(speed(inside))[:, 0] - inside).max() < 1e-10
    assert jw.solve(freundlich, 0.0, 0.0, exponent).num_waves == 0
