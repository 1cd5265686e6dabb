"""The audit's judges accept closed forms, reject corrupted ones, and know nothing of jaxwave."""

import json
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from benchmarks.audit import __main__ as command
from benchmarks.audit import solver
from benchmarks.audit.judges import balance, ends, exact, junction, osher
from benchmarks.audit.judges.batch import Answers, Batch, Waves
from benchmarks.audit.subjects import SUBJECTS, block
from benchmarks.laws import LAWS
from benchmarks.laws.law import Law, not_negative

BURGERS = Law(lambda U, args: [U[0] ** 2 / 2])
CUBIC = Law(lambda U, args: [U[0] ** 3])
ROOT = Law(lambda U, args: [np.sqrt(U[0])], domain=not_negative(0))


def by_hand(law, states, speeds, fan=None, args=()):
    """One problem with a wave between each pair of states. `fan(xi)` is the state inside fans."""
    states, speeds = np.array(states, float).reshape(len(states), -1), np.array(speeds, float)

    def profile(rows, xi):
        U = states[np.searchsorted(speeds[:, 1], xi, "right")]
        inside = ((speeds[:, :1] < xi) & (xi < speeds[:, 1:])).any(axis=0)
        if inside.any():
            U[inside, 0] = fan(xi[inside])
        return U

    waves = Waves(np.zeros(len(speeds), int), states[:-1], states[1:], *speeds.T)
    return Batch(law, states[:1], states[-1:], np.array([args], float)), Answers(waves, profile)


def accepts(judge, batch, answers, *more, **options):
    with np.errstate(all="ignore"):
        return judge.judge(batch, answers, *more, **options).max() <= judge.TOLERANCE


def test_the_judges_import_neither_jaxwave_nor_jax():
    root = Path(__file__).parents[1]
    names = [path.stem for path in (root / "benchmarks/audit/judges").glob("[a-z]*.py")]
    code = (
        f"import sys\nfrom benchmarks.audit.judges import {', '.join(names)}\nprint(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=root, text=True).split()
    assert "benchmarks.audit.judges.balance" in loaded
    assert [name for name in loaded if name.startswith("jax")] == []


RIGHT = {
    "shock": (BURGERS, [2, 0], [(1, 1)]),
    "fan": (BURGERS, [-1, 2], [(-1, 2)], lambda xi: xi),
    "square root": (CUBIC, [0, 1], [(0, 3)], lambda xi: np.sqrt(xi / 3)),
    "composite": (CUBIC, [-1, 0.5, 1], [(0.75, 0.75), (0.75, 3)], lambda xi: np.sqrt(xi / 3)),
    "unbounded": (ROOT, [1, 0], [(0.5, np.inf)], lambda xi: (0.5 / xi) ** 2),
}


@pytest.mark.parametrize("name", RIGHT)
@pytest.mark.parametrize("judge", [ends, balance, osher])
def test_a_closed_form_is_accepted(judge, name):
    assert accepts(judge, *by_hand(*RIGHT[name]))


UNBALANCED = {
    "shock too fast": (BURGERS, [2, 0], [(1 + 1e-7, 1 + 1e-7)]),
    "fan shifted": (BURGERS, [-1, 2], [(-1, 2)], lambda xi: xi + 1e-7),
    "NaN in a fan": (BURGERS, [0, 2], [(0, 2)], lambda xi: np.where(xi > 1.5, np.nan, xi)),
    "fan snapped to its end": (CUBIC, [0, 1], [(0, 3)], lambda xi: np.sqrt(xi / 3.001)),
    "errors that cancel": (BURGERS, [2, 1, 0], [(1.5 - 1e-6,) * 2, (0.5 + 1e-6,) * 2]),
    "slow beside fast": (BURGERS, [10, 2e-3, 0], [(5.001, 5.001), (1.001e-3, 1.001e-3)]),
    "unbounded fan cut short": (ROOT, [1, 0], [(0.5, 1e3)], lambda xi: (0.5 / xi) ** 2),
    "outside the domain": (BURGERS._replace(domain=not_negative(0)), [2, -1e-6], [(1 - 5e-7,) * 2]),
}


@pytest.mark.parametrize("name", UNBALANCED)
def test_the_judge_of_balance_rejects(name):
    assert not accepts(balance, *by_hand(*UNBALANCED[name]))


def test_the_judge_of_ends_rejects_other_data_disorder_and_a_profile_off_the_table():
    batch, answers = by_hand(*RIGHT["shock"])
    assert not accepts(ends, Batch(BURGERS, batch.left, batch.right + 1e-9, batch.args), answers)
    assert not accepts(ends, *by_hand(BURGERS, [2, 1, 0], [(1.5, 1.5), (0.5, 0.5)]))
    moved = answers._replace(profile=lambda rows, xi: answers.profile(rows, xi - 1e-7))
    assert not accepts(ends, batch, moved)


@pytest.mark.parametrize(
    "answer",
    [(BURGERS, [0, 2], [(1, 1)]), (CUBIC, [-1, 0.5001], [((1 + 0.5001**3) / 1.5001,) * 2])],
    ids=["expansion", "just past the tangent"],
)
def test_osher_rejects_a_shock_that_balances(answer):
    assert accepts(balance, *by_hand(*answer))
    assert not accepts(osher, *by_hand(*answer))


def test_osher_rejects_a_fan_across_a_row_at_which_the_speed_falls():
    def dented(U, args):
        return [U[0] ** 2 / 2 - 1e-5 * np.maximum(U[0] - 0.4321, 0)]

    def fan(xi):
        return np.where(xi < 0.4321, xi, xi + 1e-5)

    answer = by_hand(Law(dented), [0, 1], [(0, 1 - 1e-5)], fan)
    assert not accepts(osher, *answer, landmarks=lambda batch: np.array([[0.4321]]))


def test_a_neck_passes_no_more_than_its_capacity():
    judge, tolerance = SUBJECTS["neck"].entropy
    width = 1 - 2.4 * 0.05 * 0.95
    queue = (1 + np.sqrt(1 - 0.4 / width)) / 2
    states = [[0.3, 0.05, 0], [queue, 0.05, 0], [1 - queue, 0.95, 0], [0.3, 0.95, 0]]
    speeds = np.repeat([[width * (0.7 - queue)], [0], [width * (queue - 0.3)]], 2, axis=1)
    choked = by_hand(LAWS["neck"], states, speeds, args=[2.4])
    unchecked = by_hand(LAWS["neck"], states[::3], [(0, 0)], args=[2.4])
    assert accepts(balance, *choked) and accepts(balance, *unchecked)
    assert judge(*choked) <= tolerance < judge(*unchecked)


def test_a_road_changes_only_where_it_stands():
    answer = by_hand(LAWS["speed_limit"], [[0, 1], [0, 2]], [(0.5, 0.5)])
    assert not accepts(junction, *answer, jam=lambda batch, U: np.ones(1))


def test_the_closed_form_gives_toros_pressures():
    data = [[[1, 0, 1], [1, -2, 0.4], [1, 0, 1000]], [[0.125, 0, 0.1], [1, 2, 0.4], [1, 0, 0.01]]]
    middle = exact.gas(np.array(data), np.array(1.4), np.array(0.0)).states[:, 2, 2]
    assert middle.astype(float) == pytest.approx([0.30313, 0.00189, 460.894], rel=1e-6, abs=5e-6)


@pytest.mark.parametrize("name", [name for name, subject in SUBJECTS.items() if subject.exact])
def test_each_closed_form_balances_and_rejects_a_small_error(name):
    batch = block(name, 0, 0)[1]
    with np.errstate(all="ignore"):
        whole = SUBJECTS[name].exact(batch)
        batch = batch.take(np.flatnonzero((whole.states[..., 0] > 0).all(axis=1))[:60])
        true = SUBJECTS[name].exact(batch)

    def profile(rows, xi):
        points = np.full((len(batch), np.bincount(rows, minlength=1).max()), np.nan)
        place = np.tril(rows[:, None] == rows, -1).sum(axis=1)
        points[rows, place] = xi
        return true.at(points)[rows, place].astype(float)

    cars = true.edges.shape[1] == 3
    states = true.states[:, [0, 1, 2] if cars else [0, 2, 3, 1]].astype(float)
    edges = (true.edges[:, [0, 1, 2, 2]] if cars else true.edges).astype(float).reshape(-1, 2)
    left, right = (part.reshape(len(edges), -1) for part in (states[:, :-1], states[:, 1:]))
    rows = np.repeat(np.arange(len(batch)), states.shape[1] - 1)
    answers = Answers(Waves(rows, left, right, *edges.T), profile)
    assert len(batch) == 60
    assert accepts(balance, batch, answers) and accepts(exact, batch, answers, true)
    off = answers._replace(profile=lambda rows, xi: profile(rows, xi) * (1 + 1e-6))
    with np.errstate(all="ignore"):
        assert (exact.judge(batch, off, true) > exact.TOLERANCE).all()


@pytest.mark.parametrize("name", SUBJECTS)
def test_the_judges_law_is_the_solvers_and_its_draws_are_in_the_domain(name):
    system, batch = block(name, 0, 0)
    rows = np.arange(len(batch))
    terms = jax.jit(jax.vmap(lambda U, args: (system.F(U, args), system.G(U, args))))
    for U in (batch.left, batch.right):
        for ours, theirs in zip((batch.F, batch.G), terms(U, batch.args), strict=True):
            assert ours(rows, U) == pytest.approx(np.nan_to_num(theirs), rel=1e-10, abs=1e-11)
        assert batch.margins(rows, U).min() >= -1e-15


def test_the_command_passes_the_solver_and_fails_a_corrupted_one(tmp_path, monkeypatch, capsys):
    arguments = ["traffic", "--count", "60", "--save", str(tmp_path / "bad")]
    assert command.main(arguments) == 0
    assert "60 drawn, 60 certified, 0 wrong" in capsys.readouterr().out
    profile = solver._profile
    monkeypatch.setattr(solver, "_profile", lambda *points: 0.999 * profile(*points))
    assert command.main(arguments) == 1
    saved = json.loads((tmp_path / "bad").read_text().splitlines()[0])
    assert saved["left"] == block("traffic", 1, 0)[1].left[saved["index"]].tolist()
