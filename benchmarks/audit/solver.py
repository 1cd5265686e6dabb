"""The audit's one door to the package: solve a batch, and hand over what a user would read."""

import time
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

import jaxwave as jw
from benchmarks.audit.judges.batch import Answers, Array, Batch, Waves
from jaxwave._results import result_names

# Compiled programs have fixed shapes. The spare places hold NaN, which costs next to nothing.
_PROBLEMS, _SLOTS, _POINTS = 50, 64, 15


class Solved(NamedTuple):
    """`answers` and `estimates` number only the problems whose result is "successful"."""

    results: Array
    answers: Answers
    estimates: Array | None
    seconds: float


@eqx.filter_jit
def _solve(system: jw.System, left: Array, right: Array, args: Any) -> jw.Solution:
    return eqx.filter_vmap(partial(jw.solve, system, throw=False))(left, right, args)


@eqx.filter_jit
def _evaluate(solutions: jw.Solution, xi: Array) -> jax.Array:
    return eqx.filter_vmap(lambda solution, xi: solution.evaluate(xi))(solutions, xi)


def _take(solutions: jw.Solution, rows: Array) -> jw.Solution:
    return jax.tree.map(lambda x: x[rows] if eqx.is_array(x) else x, solutions)


def _profile(solutions: jw.Solution, rows: Array, xi: Array) -> Array:
    """Each problem's points are packed into slots, and so many slots are evaluated at a time."""
    if rows.size == 0:
        return np.empty((0, solutions.left.shape[-1]))
    order = np.argsort(rows, kind="stable")
    place = (np.arange(rows.size) - np.searchsorted(rows[order], rows[order])) % _POINTS
    slot = np.cumsum(place == 0) - 1
    owners = np.zeros((slot[-1] // _SLOTS + 1, _SLOTS), int)
    points = np.full((owners.size, _POINTS), np.nan)
    owners.flat[slot], points[slot, place] = rows[order], xi[order]
    calls = zip(owners, points.reshape(-1, _SLOTS, _POINTS), strict=True)
    states = np.concatenate([_evaluate(_take(solutions, who), at) for who, at in calls])
    return states[slot, place][np.argsort(order)]


def _in_pieces(system: jw.System, batch: Batch) -> list[jw.Solution]:
    pieces = []
    for first in range(0, len(batch), _PROBLEMS):
        rows = first + np.arange(_PROBLEMS)
        piece = batch.take(np.minimum(rows, len(batch) - 1))
        left = np.where((rows < len(batch))[:, None], piece.left, np.nan)
        pieces.append(jax.block_until_ready(_solve(system, left, piece.right, piece.args)))
    return pieces


def solve(system: jw.System, batch: Batch) -> Solved:
    start = time.process_time()
    pieces = _in_pieces(system, batch)
    seconds = time.process_time() - start
    solutions = jax.tree.map(lambda *x: np.concatenate(x) if eqx.is_array(x[0]) else x[0], *pieces)
    results = result_names(solutions.result)[: len(batch)]
    solutions = _take(solutions, np.flatnonzero(results == "successful"))
    table = solutions.waves
    used = np.arange(table.kind.shape[1]) < solutions.num_waves[:, None]
    fields = table.left, table.right, table.left_speed, table.right_speed
    waves = Waves(np.nonzero(used)[0], *[np.asarray(field)[used] for field in fields])
    estimates = solutions.certificate.error if hasattr(solutions, "certificate") else None
    return Solved(results, Answers(waves, partial(_profile, solutions)), estimates, seconds)
