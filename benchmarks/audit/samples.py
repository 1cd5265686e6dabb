"""The cases of tests/cases/samples.json, whose true profiles were computed without the package."""

import json
from pathlib import Path

import numpy as np

from benchmarks.audit import solver
from benchmarks.audit.judges.batch import Array, Batch
from benchmarks.audit.subjects import typed_system
from benchmarks.laws import LAWS

CASES = json.loads((Path(__file__).parents[2] / "tests/cases/samples.json").read_text())


def excess(case: dict, profile: Array) -> float:
    """The worst error of the states at the case's `xi`, as a multiple of its tolerance."""
    true = np.array(case["U"], float)
    errors = np.abs(np.asarray(profile) - true) / case["atol"]
    return float(np.where(np.isnan(errors), np.inf, errors)[~np.isnan(true)].max())


def verdict(case: dict) -> tuple[str, str]:
    """Right, wrong, refused or not stated, and the particulars."""
    if case["law"] not in LAWS:
        return "not stated", "a `System` cannot hold its law"
    left, right, args = (np.array([case[key]], float) for key in ("left", "right", "args"))
    solved = solver.solve(typed_system(case["law"]), Batch(LAWS[case["law"]], left, right, args))
    if solved.results[0] != "successful":
        return "refused", str(solved.results[0])
    xi = np.array(case["xi"], float)
    error = excess(case, solved.answers.profile(np.zeros(xi.size, int), xi))
    return "right" if error <= 1 else "wrong", f"off by {error:.2g} times its tolerance"
