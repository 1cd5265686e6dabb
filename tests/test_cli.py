import csv
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import jaxwave as jw
from jaxwave._cli import main
from jaxwave._cli.journal import Journal
from jaxwave._cli.loci import _expanded
from jaxwave._cli.model import FACTORIES, load
from jaxwave._cli.solve import _whole_right

BURGERS = """
import jaxwave as jw
print("a script may print")
system = jw.System(lambda U, args: args["c"] * U**2 / 2, parameters={"c": 1.0})
"""


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(command):
    result = CliRunner().invoke(main, command.split(), catch_exceptions=False)
    assert "Traceback" not in result.output
    return result


def rows(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_every_model_is_listed_with_its_parameters():
    listing = run("models").stdout
    assert all(f"{name}: " in listing for name in FACTORIES)
    assert "alpha=1, beta=0.5, gamma=2.5" in listing
    assert "illustrative" in run("models icdow").stdout


def test_a_table_shows_the_wave():
    result = run("solve traffic --left 0.25 --right 0.5")
    assert result.exit_code == 0
    assert result.stdout.splitlines()[3].split() == ["shock", "0", "0.25", "0.25", "0.5"]


def test_json_has_all_digits_and_the_parameters_that_were_set():
    record = json.loads(run("solve traffic --left 1/7 --right 0.5 --set v_max=3 --json").stdout)
    (wave,) = record["waves"]
    assert (record["result"], wave["kind"], wave["left"]) == ("successful", "shock", [1 / 7])
    assert wave["left_speed"] == pytest.approx(3 * (0.5 - 1 / 7), rel=1e-13)


def test_the_profile_the_check_and_the_figure():
    result = run("solve traffic --left 1 --right 0 --csv p.csv --xi -2,2 --check --plot p.png")
    xi, rho = np.loadtxt("p.csv", delimiter=",", skiprows=1).T
    assert (xi[0], xi[-1]) == (-2, 2)
    np.testing.assert_allclose(rho, np.clip((1 - xi) / 2, 0, 1), atol=1e-9)
    coarse, fine = (float(line.split()[-1]) for line in result.stdout.splitlines()[-3:-1])
    assert fine < coarse / 2 < 0.01
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")


def test_a_failure_exits_with_1_writes_nothing_and_is_still_json():
    result = run("solve traffic --left -0.5 --right 0.5 --json --csv p.csv")
    assert result.exit_code == 1
    assert json.loads(result.stdout)["result"] == "left_outside_domain"
    assert "outside the domain" in result.stderr
    assert not os.listdir()


def test_a_system_in_a_file_with_negative_states():
    Path("law.py").write_text(BURGERS)
    record = json.loads(run("solve law.py:system --left -1 --right -3 --set c=2 --json").stdout)
    assert record["waves"][0]["left_speed"] == pytest.approx(-4)


def test_algebraic_entries_of_the_right_state_may_be_left_out():
    assert _whole_right(jw.models.icdow(), [0.9, 0.8, 2.0], [0.2, 0.1]) == [0.2, 0.1, 2.0]


def test_options_change_the_form_of_a_model():
    model = load("euler", [("tracer", 1.0), ("gamma", 2.0)])
    assert (model.system.variables[-1], model.parameters["gamma"]) == ("tracer", 2)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("solve cory --left 1 --right 0", "Did you mean corey?"),
        ("solve corey --left 1 --right 0,0", "2 variables: u, v"),
        ("solve corey --left 1,0 --right 0", "--right has 1"),
        ("solve corey --left 1,x --right 0,0", "'x' is not a number"),
        ("solve corey --left nan,0 --right 0,0", "NaN"),
        ("solve corey --left 1,0 --right 0,0 --set alfa=1", "Unknown parameter 'alfa'"),
        ("solve corey --left 1,0 --right 0,0 --set alpha=-1", "`alpha` must be above 0"),
        ("solve corey --left 1,0 --right 0,0 --set alpha", "name=value"),
        ("solve corey --left 1,0 --right 0,0 --csv no/p.csv", "no folder"),
        ("solve corey --left 1,0 --right 0,0 --plot p.txt", ".png"),
        ("solve none.py:system --left 1 --right 0", "none.py: No such file"),
        ("sweep corey none.csv --out w.csv", "none.csv"),
        ("loci quadratic", "--lower and --upper"),
        ("loci traffic", "two variables"),
    ],
)
def test_bad_input_is_named_and_exits_with_2(command, message):
    result = run(command)
    assert result.exit_code == 2
    assert message in result.stderr


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("x = (", "SyntaxError"),
        ("import jaxwave as jw\nlaw = jw.System(abs)", "It has: law"),
        ("\nundefined", "law.py, line 2: NameError"),
        (BURGERS.replace("U**2", "(U if U > 0 else 0)"), "`jnp.where` in place of `if`"),
        (BURGERS.replace(', parameters={"c": 1.0}', ""), "`args` is None"),
    ],
)
def test_a_fault_in_the_users_file_is_located(source, message):
    Path("law.py").write_text(source)
    result = run("solve law.py --left 1 --right 0")
    assert result.exit_code == 2
    assert message in result.stderr


def test_loci_are_listed_and_drawn():
    result = run("loci corey --set beta=1 --set gamma=2 --locus coincidence --plot l.svg")
    assert "the point (0.4, 0.4)" in result.stdout  # alpha u = beta v = gamma w
    assert "<svg" in Path("l.svg").read_text()


def test_all_loci_of_a_system_without_a_domain_leave_out_its_boundary():
    every = set(_expanded(("all",), jw.models.corey()))
    assert every - set(_expanded(("all",), jw.models.quadratic())) == {"boundary-extension"}


def test_a_sweep_solves_the_good_rows_and_reports_the_others_by_line():
    Path("s.csv").write_text(
        "Survey\n\nNote;Left rho;Right rho;V_MAX;result\n"
        "=1+1;0,25;0,5;2;a\nx;oops;0,5;2;b\nx;0,5;0,5;2;c\nx;1,5;0,5;2;d\nx;0,1;0,5;-2;e\n",
        encoding="utf-16",
    )
    result = run("sweep traffic s.csv --out w.csv")
    table = rows("w.csv")
    assert result.exit_code == 1
    assert [(row["input_result"], row["result"], row["num_waves"]) for row in table] == [
        ("a", "successful", "1"),
        ("b", "bad_row", ""),
        ("c", "successful", "0"),
        ("d", "left_outside_domain", ""),
        ("e", "bad_row", ""),
    ]
    assert (table[0]["Note"], table[0]["kind"]) == ("'=1+1", "shock")
    assert float(table[0]["left_speed"]) == pytest.approx(0.5, rel=1e-13)
    for text in (
        "Line 5: left_rho: 'oops'",
        "Line 7: The left",
        "Line 8: `v_max`",
        "3 of 5 problems",
    ):
        assert text in result.stderr


def test_an_interrupted_sweep_keeps_the_old_file_and_resumes(monkeypatch):
    states = np.random.default_rng(0).random((500, 3))
    np.savetxt("s.csv", states, delimiter=",", header="left_rho,right_rho,v_max", comments="")
    assert run("sweep traffic s.csv --out whole.csv").exit_code == 0
    speeds = [
        (float(row["left_speed"]) + float(row["right_speed"])) / 2 for row in rows("whole.csv")
    ]
    np.testing.assert_allclose(speeds, states[:, 2] * (1 - states[:, :2].sum(1)), atol=1e-12)

    def interrupt(journal, *arguments, append=Journal.append):
        if journal.done > 200:
            raise KeyboardInterrupt
        append(journal, *arguments)

    Path("w.csv").write_text("old")
    with monkeypatch.context() as patch:
        patch.setattr(Journal, "append", interrupt)
        assert "256 problems are kept" in run("sweep traffic s.csv --out w.csv").stderr
    assert Path("w.csv").read_text() == "old"
    assert "--restart" in run("sweep traffic s.csv --out w.csv --set rho_max=2").stderr
    assert "Resuming after 256" in run("sweep traffic s.csv --out w.csv").stderr
    assert Path("w.csv").read_bytes() == Path("whole.csv").read_bytes()
    assert sorted(os.listdir()) == ["s.csv", "w.csv", "whole.csv"]


def test_a_sweep_does_not_replace_its_input():
    Path("s.csv").write_text("left_rho,right_rho\n0,1\n")
    assert "replace an input" in run("sweep traffic s.csv --out ./s.csv").stderr


def test_a_second_process_uses_the_cache_for_other_numbers(tmp_path):
    def solve(*options):
        environment = os.environ | {"JAXWAVE_CACHE_DIR": str(tmp_path)}
        environment["PYTHONPATH"] = str(Path(jw.__file__).parents[1])
        command = [sys.executable, "-m", "jaxwave", "solve", "traffic", "--json", *options]
        done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
        return json.loads(done.stdout)["waves"][0]["left_speed"], "Compiling" in done.stderr

    assert solve("--left=0.25", "--right=0.5") == (pytest.approx(0.25), True)
    assert solve("--left=0.1", "--right=0.5", "--set=v_max=2") == (pytest.approx(0.8), False)
