"""Where a road changes, the flow is the least of the demand, the supply and any neck's capacity.

The first variable is the density, whose flux has one maximum, and the others describe the road.
They change only in waves that stand still. On either side, the law is a scalar one.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from benchmarks.audit.judges import osher
from benchmarks.audit.judges.batch import Answers, Array, Batch, relative, sizes, worst
from benchmarks.audit.judges.search import minimise, with_entry

TOLERANCE = 1e-9


def _greatest(batch: Batch, U: Array, low: Array, high: Array) -> Array:
    def flux(q: Array) -> Array:
        return batch.F(np.arange(len(batch)), with_entry(U, 0, q))[..., 0]

    return flux(minimise(lambda q: -flux(q), low, high))


def _on_one_side(batch: Batch, answers: Answers, chosen: Array, road: Array) -> Array:
    waves = answers.waves.take(chosen)
    left, right = road.copy(), road.copy()
    left[waves.row[::-1], 0], right[waves.row, 0] = waves.left[::-1, 0], waves.right[:, 0]
    return osher.judge(replace(batch, left=left, right=right), answers._replace(waves=waves))


def judge(
    batch: Batch,
    answers: Answers,
    jam: Callable[[Batch, Array], Array],
    capacity: Callable[[Batch], Array] | None = None,
) -> Array:
    """`jam` is the greatest density on the road of a state, and `capacity` that of a neck."""
    waves, count, everyone = answers.waves, len(batch), np.arange(len(batch))
    left, right, empty = batch.left, batch.right, np.zeros(count)
    demand = _greatest(batch, left, empty, left[:, 0])
    supply = _greatest(batch, right, right[:, 0], jam(batch, right))
    expected = np.min([demand, supply, demand if capacity is None else capacity(batch)], axis=0)
    flow = batch.F(everyone, answers.profile(everyone, empty))[:, 0]
    widest = np.abs([_greatest(batch, U, empty, jam(batch, U)) for U in (left, right)]).max(axis=0)
    errors = [worst(count, everyone, relative(np.abs(flow - expected), widest))]

    size, ends = sizes(batch, waves)[waves.row], np.stack([waves.left, waves.right])
    elsewhere = np.ones(len(size), bool)
    for road in (left, right):
        on_it = (np.abs(ends - road[waves.row]) <= TOLERANCE * size)[..., 1:].all(axis=(0, 2))
        errors.append(_on_one_side(batch, answers, on_it, road))
        elsewhere &= ~on_it
    carried = np.abs([waves.start, waves.stop]).max(axis=0) * size[:, 0]
    errors.append(worst(count, waves.row, relative(elsewhere * carried, widest[waves.row])))
    return np.max(errors, axis=0)
