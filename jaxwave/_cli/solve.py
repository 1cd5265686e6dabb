"""`jaxwave solve`."""

import csv
import dataclasses
import json
from pathlib import Path
from typing import Any

import click
import jax
import numpy as np

from .._kernel import announcing
from .._results import RESULTS, SolverError, result_names
from .._riemann.extent import finite_edges
from .._riemann.solution import Solution
from .._riemann.solve import solve as solve_riemann
from .._simulate.run import simulate
from .._simulate.simulation import Simulation
from .._sweep import MESSAGES
from .._system import System, as_state, check_shapes, split_variables
from .._wave_table import WaveKind
from . import figures
from .files import as_text, replacing
from .model import Model, load
from .options import Numbers, OutputFile, given, limit_options, model_options, note

COMPILING = "Compiling the solver for {}. The first run of a model is the slow one."
# The check's finer grid has this many times the cells. At a contact, that halves the distance.
_REFINEMENT = 4
# A distance that keeps more than this share of itself is not on its way to zero.
_FALLING = 0.8
_NO_DISTANCE = 1e-6
# A profile reaches this share of the waves' width beyond them.
_MARGIN = 0.15


def _whole_right(system: System, left: list[float], right: list[float]) -> list[float]:
    """Fill in algebraic entries that were left out. They are outputs, so any guess will do."""
    dynamic, _ = split_variables(system, len(left))
    if len(right) == len(dynamic):
        return [right[dynamic.index(i)] if i in dynamic else left[i] for i in range(len(left))]
    if len(right) != len(left):
        raise ValueError(f"--left has {len(left)} numbers, but --right has {len(right)}.")
    return right


def check_size(model: Model, size: int) -> None:
    """Raise unless the system's functions run on a state of this size."""
    try:
        check_shapes(model.system, as_state(model.system, np.ones(size), "state"), model.args)
    except TypeError:
        if model.args is None:
            note("The system has no `parameters`, so `args` is None. See --set and --args.")
        raise


def _solution(model: Model, left: np.ndarray, right: np.ndarray, limits: dict) -> Solution:
    with announcing(lambda: note(COMPILING.format(model.name))):
        return solve_riemann(model.system, left, right, model.args, throw=False, **limits)


def _plain(value: Any) -> Any:
    """Arrays as lists, and NaN as null, which is all that JSON allows."""
    if isinstance(value, dict):
        return {str(key): _plain(entry) for key, entry in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


def _record(model: Model, solution: Solution) -> dict[str, Any]:
    waves = jax.tree.map(np.asarray, solution.waves)
    fields = "family", "left_speed", "right_speed", "left", "right"
    result = str(result_names(solution.result))
    return {
        "model": model.name,
        "variables": model.system.names(solution.left.size),
        "parameters": model.args,
        "left": solution.left,
        "right": solution.right,
        "result": result,
        "message": MESSAGES[result],
        "num_waves": solution.num_waves,
        "waves": [
            {"kind": WaveKind(waves.kind[i]).name} | {f: getattr(waves, f)[i] for f in fields}
            for i in range(int(solution.num_waves))
        ],
        "certificate": dataclasses.asdict(solution.certificate),
    }


def _around_the_waves(solution: Solution) -> tuple[float, float]:
    count = int(solution.num_waves)
    if count == 0:
        return -1.0, 1.0
    first, last = finite_edges(solution).ravel()[[0, -1]]
    margin = _MARGIN * (last - first or abs(first) or 1.0)
    return first - margin, last + margin


def _write_profile(path: Path, solution: Solution, xi: np.ndarray) -> None:
    table = np.column_stack([xi, solution.evaluate(xi)])
    with replacing(path) as draft, open(draft, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["xi", *map(as_text, solution.system.names(solution.left.size))])
        writer.writerows(table.tolist())


def _check(model: Model, solution: Solution, cells: int) -> tuple[dict[str, Any], Simulation]:
    """The distances to two simulations, and the finer of them."""
    note("Compiling and running two simulations.")
    sizes = [cells // _REFINEMENT, cells]
    problem = model.system, solution.left, solution.right, model.args
    runs = [simulate(*problem, cells=size) for size in sizes]
    coarse, fine = (float(run.distance(solution)) for run in runs)
    converging = fine < max(_FALLING * coarse, _NO_DISTANCE)
    return {"cells": sizes, "distances": [coarse, fine], "converging": converging}, runs[-1]


def _check_as_text(check: dict[str, Any]) -> str:
    pairs = zip(check["cells"], check["distances"], strict=True)
    lines = [f"  {cells:6} cells: {distance:.2e}" for cells, distance in pairs]
    verdict = (
        "The simulation approaches the solution."
        if check["converging"]
        else "The distance hardly falls. Raise --cells; if it still does not, doubt the solution."
    )
    return "\n".join(["", "Relative L1 distance to a finite-difference run:", *lines, verdict])


@click.command()
@model_options
@click.option("--left", type=Numbers(), required=True, help="The state for x < 0.")
@click.option(
    "--right",
    type=Numbers(),
    required=True,
    help="The state for x > 0. Algebraic variables may be left out.",
)
@click.option("--json", "as_json", is_flag=True, help="Print JSON, with all digits.")
@click.option("--csv", "profile", type=OutputFile(), help="Write the state against xi = x/t.")
@click.option(
    "--xi", type=Numbers(2), metavar="LOW,HIGH", help="The range of xi for --csv and --plot."
)
@click.option(
    "--points", type=click.IntRange(2), default=501, show_default=True, help="The rows of --csv."
)
@click.option("--check", is_flag=True, help="Compare with finite differences on two grids.")
@click.option(
    "--cells",
    type=click.IntRange(32),
    default=1600,
    show_default=True,
    help="The finer grid of --check.",
)
@click.option("--plot", type=OutputFile(figure=True), help="Draw the solution to this file.")
@limit_options
def solve(
    name: str,
    settings: tuple,
    vector: list[float] | None,
    left: list[float],
    right: list[float],
    as_json: bool,
    profile: Path | None,
    xi: list[float] | None,
    points: int,
    check: bool,
    cells: int,
    plot: Path | None,
    **limits: int | None,
) -> None:
    """Solve one Riemann problem and print its waves.

    MODEL is a name from `jaxwave models`, or file.py:system.
    """
    if xi and xi[0] >= xi[1]:
        raise click.BadParameter("the first number must be the lower.", param_hint="--xi")
    model = load(name, settings, vector)
    as_state(model.system, left, "--left")
    check_size(model, len(left))
    right = _whole_right(model.system, left, right)
    solution = _solution(model, np.array(left), np.array(right), given(**limits))
    solved = bool(solution.result == RESULTS.successful)
    record, simulation = _record(model, solution), None
    if solved and not as_json:
        click.echo(solution)
    try:
        if not solved:
            raise SolverError(f"{record['message']} ({record['result']})", solution.result)
        if profile:
            low, high = xi or _around_the_waves(solution)
            _write_profile(profile, solution, np.linspace(low, high, points))
        if check:
            record["check"], simulation = _check(model, solution, cells)
    finally:
        if as_json:
            click.echo(json.dumps(_plain(record), indent=2, default=repr))
    if check and not as_json:
        click.echo(_check_as_text(record["check"]))
    if plot:
        figures.save_solution(plot, solution, simulation, xi)
