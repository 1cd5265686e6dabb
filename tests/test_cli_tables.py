"""Reading tables of states, and keeping the output whole. Nothing here compiles."""

from collections import Counter

import numpy as np
import pytest

from jaxwave._cli.files import as_text, replacing
from jaxwave._cli.journal import Journal
from jaxwave._cli.model import load
from jaxwave._cli.numbers import NumberReader
from jaxwave._cli.states import StateTable

CLEAN = "site,left_rho,right_rho,v_max\nSão João,0.25,0.75,1.5\nB,0.8,0.1,1200.5\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
NUMBERS = [[0.25, 0.75, 1.5], [0.8, 0.1, 1200.5]]


def read(content, model="traffic", encoding=None, decimal=None):
    content = content.encode() if isinstance(content, str) else content
    return list(StateTable(load(model), content, encoding, decimal))


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(c) for c in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.rstrip(),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", ";"),
        CLEAN.replace("\n", ",,\n"),
        CLEAN.replace("\n", "\n,,,\n\n"),
        CLEAN.replace("left_rho,right_rho,v_max", "Left Rho,RHO_R,V-Max"),
        CLEAN.replace("0.25", "25%").replace("0.8", "8.0D-1").replace("1200.5", '"1,200.5"'),
        CLEAN.replace("0.25", '"0,25"'),
        CLEAN.replace("B,", "site,left_rho,right_rho,v_max\nB,"),
        'The 5" pipe; run 3,,,\n\n' + CLEAN,
        CLEAN.replace("0.25", "\uff10\uff0e\uff12\uff15"),  # full-width digits
        CLEAN.encode().replace(b"B,", b"B\xe9,"),  # one byte that is not UTF-8
        SEMICOLONS,
        "sep=;\n" + SEMICOLONS.replace("1200,5", "1.200,5"),
        SEMICOLONS.replace("1200,5", "1\N{NO-BREAK SPACE}200,5"),
    ],
)
def test_a_file_as_spreadsheets_save_it_reads_like_a_clean_one(content):
    problems = read(content)
    assert [problem.numbers for problem in problems] == NUMBERS
    assert problems[0].cells[0].strip() == "São João"


@pytest.mark.parametrize("mark", ".,")
def test_every_digit_of_a_number_survives(mark):
    rng = np.random.default_rng(0)
    values = rng.normal(size=500) * 10.0 ** rng.integers(-20, 20, 500)
    cells = [repr(value).replace(".", mark) for value in values.tolist()]
    assert list(map(NumberReader(None, cells, "."), cells)) == values.tolist()


def test_a_number_that_could_be_read_two_ways_needs_the_mark_stated():
    content = "left_rho;right_rho;v_max\n0,5;0,25;1.234\n0,5;0,25;1,234\n"
    doubtful, clear = read(content)
    assert "v_max: '1.234' is ambiguous" in doubtful.fault
    assert clear.numbers[2] == 1.234
    assert [problem.numbers[2] for problem in read(content, decimal=",")] == [1234, 1.234]


@pytest.mark.parametrize(
    ("row", "fault"),
    [
        ("C,abc,0.5,1", "left_rho: 'abc' is not a number"),
        ("C,nan,0.5,1", "'nan' is not a number"),
        ("C,1e999,0.5,1", "too large"),
        ("C,0.5,#DIV/0!,1", "right_rho: '#DIV/0!' is not"),
        ("C,0.5", "right_rho: the cell is empty"),
        ("C,0,5,0,25,1", "more cells"),
        ('"C,0.5,0.5,1', "quotation mark"),
    ],
)
def test_a_bad_row_has_its_line_and_spoils_no_other(row, fault):
    first, bad, last = read("Title\n" + CLEAN.replace("B,", f"\n{row}\nB,"))
    assert (bad.line, bad.numbers) == (5, [])
    assert fault in bad.fault
    assert [first.numbers, last.numbers] == NUMBERS


def test_a_quoted_cell_may_span_lines():
    first, second = read(CLEAN.replace("São João", '"two\nlines, ""quoted"""'))
    assert (first.cells[0], second.line) == ('two\nlines, "quoted"', 4)


def test_an_empty_parameter_is_the_default_and_an_algebraic_entry_is_not_needed():
    (problem,) = read("left_s,left_y,left_u,right_s,right_y,p0\n0.9,0.8,2,0.2,0.1,\n", "icdow")
    assert problem.numbers == [0.9, 0.8, 2, 0.2, 0.1, 2, 0.1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("Title\nleft_rho,rho\n1,2\n", "needs the columns right_rho. Line 2"),
        ("left_rho,rho_left,right_rho\n1,2,3\n", "both give left_rho"),
        (b"PK\x03\x04...", "workbook"),
        (b"left_rho,right_rho\n\x81\x8d", "--encoding"),
    ],
)
def test_a_file_that_cannot_be_read_says_why(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_text_is_never_a_formula_and_numbers_stay_numbers():
    formulas = ["=1+1", "+A1", "-A1", "@SUM(A1)", " =1", "\t=1", "-1+1"]
    assert [as_text(cell) for cell in formulas] == ["'" + cell for cell in formulas]
    plain = ["-3.5", "-1,5e-3", "007", "a=b", ""]
    assert [as_text(cell) for cell in plain] == plain


def test_a_failed_write_leaves_the_old_file_and_no_draft(tmp_path):
    path = tmp_path / "out.csv"
    path.write_text("old")
    with pytest.raises(RuntimeError), replacing(path) as draft:
        draft.write_text("ha")
        raise RuntimeError
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.fixture
def interrupted(tmp_path):
    path = tmp_path / "out.csv"
    with pytest.raises(KeyboardInterrupt), Journal(path, "same", resume=True) as journal:
        journal.append("first\n", 1, Counter(bad_row=1))
        raise KeyboardInterrupt
    return path


def test_a_row_that_was_cut_short_is_dropped_on_resuming(interrupted):
    with open(f"{interrupted}.partial", "a") as file:
        file.write("seco")
    with Journal(interrupted, "same", resume=True) as journal:
        assert (journal.done, journal.failures) == (1, {"bad_row": 1})
        journal.append("second\n", 1, Counter())
    assert [file.read_text() for file in interrupted.parent.iterdir()] == ["first\nsecond\n"]


def test_rows_of_another_run_are_neither_used_nor_lost(interrupted):
    with pytest.raises(ValueError, match="--restart"):
        Journal(interrupted, "other", resume=True)
    assert interrupted.with_suffix(".csv.partial").read_text() == "first\n"
    with Journal(interrupted, "other", resume=False) as journal:
        journal.append("new\n", 1, Counter())
    assert interrupted.read_text() == "new\n"


def test_two_runs_cannot_write_one_file(interrupted):
    with Journal(interrupted, "same", resume=True), pytest.raises(ValueError, match="Another"):
        Journal(interrupted, "same", resume=False)
    assert interrupted.read_text() == "first\n"
