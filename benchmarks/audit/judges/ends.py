"""The table leads from one given state to the other, and the profile keeps to it between waves."""

import numpy as np

from benchmarks.audit.judges.batch import Answers, Array, Batch, precision, relative, sizes, worst

TOLERANCE = 1e-8
# The table repeats its states, so they agree but for a move from just outside the domain.
_REPEATED = 1e-12
# Beyond every finite speed, and far enough along an unbounded fan for it to have arrived.
_FAR = 1e200
# How near to a wave the constant state is sampled: relative to its speed, and if it stands still.
_BESIDE, _BESIDE_ZERO = 1e-9, 1e-11


def judge(batch: Batch, answers: Answers) -> Array:
    waves, count = answers.waves, len(batch)
    # One more constant state than waves: that before each wave, and the last of each problem.
    order = np.argsort(np.append(waves.row, np.arange(count)), kind="stable")
    rows = np.append(waves.row, np.arange(count))[order]
    before = np.concatenate([waves.left, batch.right])[order]
    stop = np.append(waves.start, np.full(count, np.inf))[order]
    order = np.argsort(np.append(np.arange(count), waves.row), kind="stable")
    after = np.concatenate([batch.left, waves.right])[order]
    start = np.append(np.full(count, -np.inf), waves.stop)[order]

    size, slack = sizes(batch, waves)[rows], precision(batch, waves)[rows]
    apart = np.abs(before - after) / size
    last = np.append(rows[1:] != rows[:-1], True)
    apart[last[:, None] & np.isin(range(size.shape[1]), batch.law.algebraic)] = 0
    joined = (apart <= _REPEATED).all(axis=1) & (start <= stop)
    errors = [
        worst(count, rows, np.where(joined, 0, np.inf)),
        worst(count, waves.row, np.where(waves.start <= waves.stop, 0, np.inf)),
    ]

    start, stop = np.clip([start, stop], -_FAR, _FAR)
    speeds = np.abs(np.nan_to_num([waves.start, waves.stop], posinf=0, neginf=0)).max(axis=0)
    fastest = worst(count, waves.row, speeds)[rows]
    low, high = (
        edge + sign * (_BESIDE * (np.abs(edge) + 1e-2 * fastest) + _BESIDE_ZERO)
        for edge, sign in [(start, 1), (stop, -1)]
    )
    far = np.abs(start + stop) == 2 * _FAR
    low, high = np.where(far, start, low), np.where(far, start, high)
    wide = low <= high
    rows, after, size, slack = rows[wide], after[wide], size[wide], slack[wide]
    for xi in (low[wide], (low + high)[wide] / 2, high[wide]):
        U = answers.profile(rows, xi)
        # In a vacuum, states differ in variables that have no meaning.
        same = np.all([f(rows, U) == f(rows, after) for f in (batch.F, batch.G)], axis=(0, 2))
        off = relative(np.abs(U - after) - slack * size, size)
        errors.append(worst(count, rows, np.where(same[:, None] & np.isfinite(U), 0, off)))
    return np.max(errors, axis=0)
