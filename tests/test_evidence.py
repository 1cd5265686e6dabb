"""What a solution says of its own accuracy, and that `evaluate` keeps to what was certified."""

import json

import jax
import laws
import numpy as np
import pytest
from click.testing import CliRunner

import jaxwave as jw
from benchmarks.audit import trial
from jaxwave._certificate.record import CHECKS
from jaxwave._cli import main

MOBILITIES = np.array([1, 0.5, 2.5])
PAPER = [0.3389, 0.5906], [0.0794, 0.8581]


@pytest.mark.parametrize("law", ["euler", "shallow_water"])
def test_the_estimate_covers_the_error_from_a_closed_form(law):
    tally = trial.run(law, np.arange(300), seed=3)
    assert (tally.estimated, tally.underestimated) == (300, [])
    # Next to a vacuum, a density has the six digits of itself that docs/certificate.md states.
    assert max(tally.worst.values()) < 1e-6


def test_the_estimate_covers_the_difference_that_renaming_the_phases_makes():
    def rotate(U):
        return np.stack([U[..., 1], 1 - U[..., 0] - U[..., 1]], axis=-1)

    estimates = []
    for left, right in np.random.default_rng(2).dirichlet(np.ones(3), (100, 2))[..., :2]:
        direct = jw.solve(laws.corey, left, right, MOBILITIES)
        renamed = jw.solve(laws.corey, rotate(left), rotate(right), np.roll(MOBILITIES, -1))
        difference = np.nanmax(np.abs(rotate(np.asarray(direct.waves.right)) - renamed.waves.right))
        assert difference <= 2 * direct.certificate.error + renamed.certificate.error
        estimates.append(direct.certificate.error)
    assert np.median(estimates) < 1e-9


def test_the_evidence_is_printed_and_is_in_the_json():
    solution = jw.solve(laws.corey, *PAPER, MOBILITIES)
    assert all(0 <= getattr(solution.certificate, name) <= 1e-9 for name in CHECKS)
    assert f"error of {float(solution.certificate.error):.0e}" in str(solution)
    assert all(name in str(solution) and name in solution._repr_html_() for name in CHECKS)
    command = ["solve", "buckley_leverett", "--left", "1", "--right", "0", "--json"]
    record = json.loads(CliRunner().invoke(main, command).stdout)["certificate"]
    assert set(record) == {*CHECKS, "error"} and 0 < record["error"] < 1e-10


def test_a_failure_has_no_estimate():
    solution = jw.solve(laws.corey, [0.8, 0.8], PAPER[1], MOBILITIES, throw=False)
    assert np.isnan(jax.tree.leaves(solution.certificate)).all()


@pytest.mark.parametrize("right", [[0.0027, 0.2027], [0.1, 0.15], [0.3166, 0.0049]])
def test_a_fan_has_its_speed_all_the_way_into_a_vertex(right):
    solution = jw.solve(laws.corey, [0, 0], right, MOBILITIES)
    xi = float(solution.waves.right_speed[0]) * np.geomspace(1e-9, 0.9, 30)
    slopes = [jax.jacfwd(laws.corey.F)(U, MOBILITIES) for U in solution.evaluate(xi)]
    assert np.linalg.eigvals(np.array(slopes)).real.max(axis=1) == pytest.approx(xi, rel=1e-6)
    assert jw.verify(laws.corey, [0, 0], right, solution.evaluate, MOBILITIES)


@pytest.mark.parametrize(
    ("law", "indices"),
    [
        (
            "corey_general",
            [8, 11, 35, 79, 84, 133, 185, 215, 271, 367, 451, 467],
        ),  # into flat regions
        ("stone1", [379, 483]),  # into a long funnel
        ("let", [639, 1561, 1771, 2235, 2849]),  # on roots
        ("polymer", [103, 125]),  # thin fans at a coincidence
        ("quadratic", [155, 225, 763]),  # fans into an umbilic point
    ],
)
def test_fans_that_end_on_singular_points_balance_point_by_point(law, indices):
    tally = trial.run(law, np.array(indices), seed=1)
    assert (tally.refused, tally.wrong) == ([], [])
