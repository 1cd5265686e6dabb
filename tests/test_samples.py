"""Inputs from public decks and reports, against profiles that were computed without jaxwave.

`cases/samples.json` gives each one's source and method. A refusal fails its test.
"""

import numpy as np
import pytest

import jaxwave as jw
from benchmarks.audit.samples import CASES, excess
from benchmarks.audit.subjects import typed_system

# Beyond the solver's reach. `python -m benchmarks.audit samples` reports what becomes of them.
UNSOLVED = {
    "sag_foam_into_brine_epdry_100",
    "sag_gas_slug",
    "sag_surfactant_slug",
    "sag_dry_foam",
    "darts_injection",
    "darts_wet_gas",
    "ternary_liquid_into_wet_gas",
    "darts_liquid_into_gas",
    "darts_methane_into_liquid",
    "stone2_gas_after_water",
    "spe9_stone2_gas_drive",
    "spe9_stone2_high_gas",
    "speed_limit_from_critical",
    "speed_limit_closed_road",
    "road_narrows",
    "road_from_critical",
    "neck_choked",
    "lane_gain_slow_shock",
    "rock_from_critical",
    "water_leaves_air",
    "step_swashes",
    "step_down_standing_jump",
    "nozzle_subsonic",
    "nozzle_choked",
}


SOLVED = [case for case in CASES if case["name"] not in UNSOLVED]


@pytest.mark.parametrize("case", SOLVED, ids=lambda case: case["name"])
def test_the_profile_is_the_reference(case):
    data = (np.array(case[key], float) for key in ("left", "right", "args"))
    solution = jw.solve(typed_system(case["law"]), *data)
    # One length for all cases, so that `evaluate` compiles once for a law.
    profile = solution.evaluate(np.resize(case["xi"], 32))[: len(case["xi"])]
    assert excess(case, profile) <= 1, solution


def test_a_profile_beyond_the_tolerance_or_not_a_number_is_not_the_reference():
    case = {"U": [[1.0, None], [2.0, 3.0]], "atol": [0.1, 0.01]}
    assert excess(case, [[1.05, np.nan], [2.0, 3.0]]) == pytest.approx(0.5)
    assert excess(case, [[1.0, 0.0], [2.0, 3.05]]) == pytest.approx(5)
    assert excess(case, [[np.nan, 0.0], [2.0, 3.0]]) > 1
