"""Files that version 0.1.0 wrote can still be resumed, and their fields still mean the same.

`stored/v1` holds the output of the commands below. The sweep into `interrupted.csv` was stopped
after its first 128 problems. Fields may be added to a format, so only the stored ones are compared.
"""

import csv
import json
import shutil
from pathlib import Path

import pytest
from click.testing import CliRunner

from jaxwave._cli import main

STORED = Path(__file__).with_name("stored") / "v1"
SWEEP = "sweep buckley_leverett states.csv --workers 1 --out"
SOLVE = "solve buckley_leverett --left 1 --right 0 --set mobility_oil=0.5"


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(STORED / "states.csv", tmp_path)
    return lambda command: CliRunner().invoke(main, command.split(), catch_exceptions=False)


def cell(text):
    try:
        return int(text) if text.isdigit() else float(text)
    except ValueError:
        return text


def table(path):
    with open(path, newline="", encoding="utf-8") as file:
        return [{name: cell(text) for name, text in row.items()} for row in csv.DictReader(file)]


def assert_keeps(new, old, where="the file"):
    assert type(new) is type(old), where
    if isinstance(old, dict):
        for name, value in old.items():
            assert name in new, f"{where} has lost {name}"
            if name == "message":  # its words may improve
                assert bool(new[name]) == bool(value), where
            else:
                assert_keeps(new[name], value, f"{where}, {name}")
    elif isinstance(old, list):
        assert len(new) == len(old), where
        for index, pair in enumerate(zip(new, old, strict=True)):
            assert_keeps(*pair, f"{where}, entry {index}")
    else:
        assert new == pytest.approx(old, abs=1e-8), where


def test_an_interrupted_sweep_resumes_to_the_same_rows(run):
    for name in ("interrupted.csv.partial", "interrupted.csv.partial.json"):
        shutil.copy(STORED / name, name)
    result = run(f"{SWEEP} interrupted.csv")
    assert "Resuming after 128 of 136" in result.stderr
    assert "Solved 133 of 136" in result.stderr and result.exit_code == 1
    kept = (STORED / "interrupted.csv.partial").read_bytes()
    assert Path("interrupted.csv").read_bytes().startswith(kept)
    rows, stored = table("interrupted.csv"), table(STORED / "waves.csv")
    assert_keeps(rows, stored)
    assert all(list(row) == list(stored[0]) for row in rows), "a row does not fit the old header"


def test_a_new_sweep_has_every_stored_column(run):
    assert run(f"{SWEEP} waves.csv").exit_code == 1
    assert_keeps(table("waves.csv"), table(STORED / "waves.csv"))


def test_a_solution_has_every_stored_field_and_the_same_profile(run):
    result = run(f"{SOLVE} --json --csv solve.csv --points 21")
    assert_keeps(json.loads(result.stdout), json.loads((STORED / "solve.json").read_text()))
    assert_keeps(table("solve.csv"), table(STORED / "solve.csv"))


def test_a_refusal_has_every_stored_field(run):
    result = run("solve buckley_leverett --left 1.5 --right 0 --json")
    assert result.exit_code == 1
    assert_keeps(json.loads(result.stdout), json.loads((STORED / "refused.json").read_text()))
