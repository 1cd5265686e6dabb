"""`jaxwave sweep`."""

import csv
import hashlib
import io
import sys
from collections import Counter, deque
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from importlib.metadata import version
from itertools import islice
from pathlib import Path
from typing import Any

import click
import equinox as eqx
import jax
import numpy as np
from tqdm import tqdm

from .._kernel import announcing
from .._results import result_names
from .._riemann.solve import solve as solve_riemann
from .._sweep import CHUNK_SIZE, MESSAGES, Program, progress_bar, run_chunks, summarise
from .._system import System, without_defaults
from .._types import Args
from .._wave_table import WaveKind
from ..models._parameters import Validator
from .files import as_text
from .journal import Journal
from .model import Model, load
from .options import OutputFile, given, limit_options, model_options, note
from .solve import COMPILING, check_size
from .states import Problem, StateTable

# Every failure is in the output. The terminal gets so many.
_REPORTED_FAILURES = 20
_WAVE_COLUMNS = ["wave", "kind", "family", "left_speed", "right_speed"]


def _solve_row(
    system: System, args: Args, numbers: jax.Array, *, parameters: tuple[str, ...], **limits: int
) -> tuple:
    size = (numbers.size - len(parameters)) // 2
    left, right, values = numbers[:size], numbers[size : 2 * size], numbers[2 * size :]
    if parameters:
        args = {**args, **dict(zip(parameters, values, strict=True))}
    solution = solve_riemann(system, left, right, args, throw=False, **limits)
    return solution.result, solution.num_waves, solution.waves, solution.right


def _validated(model: Model, table: StateTable, problems: list[Problem]) -> list[Problem]:
    """With a fault in each row whose parameters the model refuses."""
    validate, names = model.system.validate, table.parameters
    if validate is None or not names:
        return problems

    def refusal(values: Iterable) -> str:
        try:
            validate({**model.args, **dict(zip(names, values, strict=True))})
        except ValueError as error:
            return str(error).removesuffix(".")
        return ""

    values = np.array([p.numbers[-len(names) :] for p in problems if not p.fault])
    # A user's check need not take a batch. Ours does, and it is slower than a solve row by row.
    if len(values) == 0 or (isinstance(validate, Validator) and not refusal(values.T)):
        return problems
    return [p._replace(fault=p.fault or refusal(p.numbers[-len(names) :])) for p in problems]


def _solved(
    model: Model, table: StateTable, skip: int, workers: int | None, limits: dict[str, int]
) -> Generator[tuple[list[Problem], Any], None, None]:
    """The problems after the first `skip`, a chunk at a time, with their solutions."""
    system = without_defaults(model.system)
    options = {"parameters": tuple(table.parameters), **limits}
    program = Program(_solve_row, options, (system, model.args, None))
    waiting: deque[list[Problem]] = deque()
    unread = [np.nan] * len(table.inputs)  # which the solver refuses at once

    def chunks() -> Iterator[tuple]:
        problems = islice(table, skip, None)
        while chunk := _validated(model, table, list(islice(problems, CHUNK_SIZE))):
            waiting.append(chunk)
            numbers = [unread if problem.fault else problem.numbers for problem in chunk]
            numbers += [unread] * (CHUNK_SIZE - len(chunk))
            yield None, None, np.array(numbers)

    with closing(run_chunks(program, chunks(), workers)) as outputs:
        for output in outputs:
            yield waiting.popleft(), output


def _headings(table: StateTable) -> list[str]:
    sides = [f"wave_{side}_{v}" for side in ("left", "right") for v in table.variables]
    ours = [*table.inputs, "result", "num_waves", *_WAVE_COLUMNS, *sides, "message"]
    theirs: list[str] = []
    for index, heading in table.others.items():
        heading = heading or f"column_{index + 1}"
        while heading.casefold() in map(str.casefold, ["problem", *ours, *theirs]):
            heading = f"input_{heading}"
        theirs.append(heading)
    return [as_text(heading) for heading in ["problem", *theirs, *ours]]


def _wave_cells(waves: Any, row: int, count: int) -> list[list]:
    speeds = waves.left_speed[row, :count], waves.right_speed[row, :count]
    numbers = np.column_stack([*speeds, waves.left[row, :count], waves.right[row, :count]])
    labels = zip(waves.kind[row].tolist(), waves.family[row].tolist(), strict=True)
    return [
        [index + 1, WaveKind(kind).name, family, *values]
        for index, (values, (kind, family)) in enumerate(
            zip(numbers.tolist(), labels, strict=False)
        )
    ]


def _tabulate(
    table: StateTable, first: int, problems: list[Problem], output: Any
) -> tuple[list[list], list[tuple[int, str, str]]]:
    """A row for each wave, or one for a problem without any; and each failure's line and cause."""
    results, counts, waves, rights = output
    size, rows, failures = len(table.variables), [], []
    no_wave = [[""] * (len(_WAVE_COLUMNS) + 2 * size)]
    for i, (problem, result) in enumerate(zip(problems, result_names(results), strict=False)):
        inputs: list = list(problem.numbers) or [
            as_text(problem.cells[table.columns[name]]) if name in table.columns else ""
            for name in table.inputs
        ]
        if problem.fault or result != "successful":
            result = "bad_row" if problem.fault else result
            message = f"{problem.fault}." if problem.fault else MESSAGES[result]
            failures.append((problem.line, str(result), message))
            count, cells = "", no_wave
        else:
            inputs[size : 2 * size] = rights[i].tolist()  # with the algebraic entries found
            message, count, cells = "", counts[i], _wave_cells(waves, i, counts[i]) or no_wave
        start = [first + i, *(as_text(problem.cells[j].strip()) for j in table.others), *inputs]
        rows += [[*start, result, count, *wave, as_text(message)] for wave in cells]
    return rows, failures


def _as_csv(rows: list[list]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def _fingerprint(model: Model, content: bytes, options: list) -> str:
    """Differs between two runs whose rows must not be mixed."""
    arrays, rest = eqx.partition(model.args, eqx.is_array)
    values = [np.asarray(x).tolist() for x in jax.tree.leaves(arrays)]
    values += [x for x in jax.tree.leaves(rest) if isinstance(x, int | str)]
    name = model.name.rpartition(".py")[2] if model.source else model.name
    settings = repr([version("jaxwave"), name, model.system.variables, values, options])
    digest = hashlib.sha256(content)
    digest.update(settings.encode() + (model.source.read_bytes() if model.source else b""))
    return digest.hexdigest()


def _fill(journal: Journal, table: StateTable, solved: Iterable, bar: tqdm) -> None:
    if journal.is_empty:
        journal.append(_as_csv([_headings(table)]), 0, Counter())
    reported = 0
    for problems, output in solved:
        rows, failures = _tabulate(table, journal.done + 1, problems, output)
        journal.append(_as_csv(rows), len(problems), Counter(cause for _, cause, _ in failures))
        for line, _, message in failures[: max(0, _REPORTED_FAILURES - reported)]:
            bar.clear()
            note(f"Line {line}: {message}")
        reported += len(failures)
        bar.update(len(problems))


def _announce(table: StateTable, done: int) -> None:
    """Say how the columns were understood, since a misspelt parameter is just another column."""
    if table.parameters:
        note(f"Parameters from the file: {', '.join(table.parameters)}.")
    if table.others:
        note(f"Passed through as text: {', '.join(map(repr, table.others.values()))}.")
    if done:
        note(f"Resuming after {done} of {table.count} problems.")


@click.command()
@model_options
@click.argument("states", type=click.File("rb"))
@click.option("--out", type=OutputFile(), required=True, help="The CSV file of waves to write.")
@click.option(
    "--resume/--restart",
    default=True,
    help="Go on from an interrupted run (the default), or discard its rows.",
)
@click.option("--workers", type=click.IntRange(1), help="Threads. By default, one for each core.")
@click.option("--encoding", help="That of STATES, if it is not Unicode.")
@click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark in STATES.")
@limit_options
def sweep(
    name: str,
    settings: tuple,
    vector: list[float] | None,
    states: io.BufferedReader,
    out: Path,
    resume: bool,
    workers: int | None,
    encoding: str | None,
    decimal: str | None,
    **limits: int | None,
) -> None:
    """Solve each row of the CSV file STATES, and write a row for each wave.

    STATES has the columns left_X and right_X for each variable X of MODEL. A column named for a
    parameter sets it row by row, and other columns are copied to the output.
    """
    model, content = load(name, settings, vector), states.read()
    sources = [Path(str(getattr(states, "name", ""))), model.source]
    if out.exists() and any(path and path.exists() and out.samefile(path) for path in sources):
        raise ValueError("--out would replace an input. Choose another name.")
    table = StateTable(model, content, encoding, decimal)
    if table.count == 0:
        raise ValueError("The input has a header, but no problems below it.")
    check_size(model, len(table.variables))
    journal = Journal(
        out, _fingerprint(model, content, [encoding, decimal, sorted(limits.items())]), resume
    )
    solved = _solved(model, table, journal.done, workers, given(**limits))
    try:
        with closing(solved), journal, progress_bar(table.count, initial=journal.done) as bar:
            _announce(table, journal.done)
            with announcing(lambda: note(COMPILING.format(model.name))):
                _fill(journal, table, solved, bar)
    except BaseException:
        if journal.done:
            note(f"{journal.done} problems are kept in {journal.partial}. Run again to resume.")
        raise
    note(f"Solved {table.count - journal.failures.total()} of {table.count} problems into {out}.")
    if journal.failures:
        note(f"{summarise(journal.failures, table.count)} See the column `message`.")
        sys.exit(1)
