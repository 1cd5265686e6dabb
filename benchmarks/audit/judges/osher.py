"""Osher's formula: at each xi, the state makes `F - xi U` least between the two given states.

Greatest, if the left state is the larger. The error is how much better another state does, beyond
rounding, relative to the change of `F` and `xi U` on the way to it. Only the first variable moves.
"""

from collections.abc import Callable

import numpy as np

from benchmarks.audit.judges.batch import (
    ROUNDING,
    Answers,
    Array,
    Batch,
    precision,
    relative,
    response,
    worst,
)
from benchmarks.audit.judges.search import minimise, with_entry

TOLERANCE = 1e-9
_GRID = np.linspace(0, 1, 257)
# Rivals crowd around the answer's own state, and around kinks and layers, at every distance.
_CROWD = np.outer([-1, 1], np.geomspace(1e-9, 1e-2, 15)).ravel()
_IN_A_FAN = np.array([0.001, 0.1, 0.3, 0.5, 0.7, 0.9, 0.999])
_IN_AN_UNBOUNDED_FAN = np.geomspace(1e-2, 1e16, _IN_A_FAN.size)
# Between a kink's two speeds, but not half way, which is where the missing shock would be.
_BETWEEN = np.array([[0.75, 0.25], [0.25, 0.75]])
_VALLEYS = 3
# Slower waves are judged as if they had this share of the mean speed, so that 1e-20 may be zero.
_SLOWEST = 1e-4

Landmarks = Callable[[Batch], Array]


def _claims(batch: Batch, answers: Answers, landmarks: Array) -> tuple[Array, Array, Array]:
    """Problems, speeds and states: both edges of each wave, and points inside each fan."""
    waves = answers.waves
    fans = waves.take(waves.start < waves.stop)
    start, stop = fans.start[:, None], fans.stop[:, None]
    with np.errstate(invalid="ignore"):
        xi = np.select(
            [np.isfinite(stop - start), np.isfinite(start), np.isfinite(stop)],
            [
                start + (stop - start) * _IN_A_FAN,
                start + _IN_AN_UNBOUNDED_FAN,
                stop - _IN_AN_UNBOUNDED_FAN,
            ],
            np.tan(np.pi * (_IN_A_FAN - 0.5)),
        )
    # If a fan passes a kink at which the speed falls, that shows only between the two speeds.
    marks = landmarks[fans.row]
    fan, mark = np.nonzero((marks - fans.left[:, :1]) * (marks - fans.right[:, :1]) < 0)
    step = 1e-6 * np.abs(fans.right - fans.left)[fan, :1]
    beside = with_entry(fans.left[fan], 0, marks[fan, mark, None] + step * [-1, 0, 1])
    slope = np.diff(batch.F(fans.row[fan], beside)[..., 0]) / step @ _BETWEEN
    slope = np.clip(slope, xi.min(axis=1, keepdims=True)[fan], xi.max(axis=1, keepdims=True)[fan])

    rows = np.append(np.repeat(fans.row, _IN_A_FAN.size), np.repeat(fans.row[fan], 2))
    xi = np.append(xi, slope)
    U = np.concatenate([waves.left, waves.right, answers.profile(rows, xi)])
    rows, xi = np.append([waves.row, waves.row], rows), np.append([waves.start, waves.stop], xi)
    bounded = ~np.isinf(xi)
    return rows[bounded], xi[bounded], U[bounded]


def judge(batch: Batch, answers: Answers, landmarks: Landmarks | None = None) -> Array:
    """`landmarks` gives each problem's kinks and thin layers, which a grid would miss."""
    everyone, first, last = np.arange(len(batch)), batch.left[:, :1], batch.right[:, :1]
    low, high = np.minimum(first, last), np.maximum(first, last)
    marks = first if landmarks is None else landmarks(batch)
    crowds = marks[..., None] + np.append(_CROWD[::2], 0) * (high - low)[..., None]
    grid = np.hstack([low + (high - low) * _GRID, crowds.reshape(len(batch), -1)])
    grid = np.sort(np.clip(grid, low, high))
    on_grid = batch.F(everyone, with_entry(batch.left, 0, grid))[..., 0]

    rows, xi, U = _claims(batch, answers, marks)
    low, high, grid, xi, u = low[rows], high[rows], grid[rows], xi[:, None], U[:, :1]
    sign, size = np.sign(last - first)[rows], np.maximum(np.abs(low), np.abs(high))

    def flux(values: Array) -> Array:
        return batch.F(rows, with_entry(batch.left[rows], 0, values))[..., 0]

    def loss(values: Array, F: Array) -> Array:
        more = (..., *[None] * (values.ndim - 2))
        return sign[more] * (F - own[more] - xi[more] * (values - u[more]))

    own = flux(u)
    coarse = loss(grid, on_grid[rows])
    padded = np.pad(coarse, [(0, 0), (1, 1)], constant_values=np.inf)
    valleys = np.where((coarse < padded[:, :-2]) & (coarse <= padded[:, 2:]), coarse, np.inf)
    best = np.argpartition(valleys, _VALLEYS)[:, :_VALLEYS]
    below, at, above = (
        np.take_along_axis(grid, np.clip(best + shift, 0, grid.shape[1] - 1), 1)
        for shift in (-1, 0, 1)
    )
    polished = minimise(lambda values: loss(values, flux(values)), below, above, rounds=6)
    slack = size * precision(batch, answers.waves)[rows]
    nearby = np.hstack([u + (high - low) * _CROWD, u - slack, u + slack])
    rivals = np.hstack([at, polished, np.clip(nearby, low, high)])

    F, distance = flux(rivals), np.abs(rivals - u)
    losses = loss(rivals, F)
    # The answer is credited with the best state that differs from it by no more than its precision.
    credit = np.where(distance <= 1.5 * slack, losses, 0).min(axis=1, keepdims=True).clip(max=0)
    noise = response(lambda v: flux(v[..., 0])[..., None], u[..., None], ROUNDING * size[..., None])
    allowed = 2 * noise[..., 0] + ROUNDING * (np.abs(F) + np.abs(own) + np.abs(xi) * size)
    speed = np.abs(xi) + _SLOWEST * relative(np.ptp(on_grid, axis=1)[rows, None], high - low)
    error = relative(credit - losses - allowed, np.abs(F - own) + speed * distance)
    outside = relative(np.maximum(low - u, u - high) - slack, high - low)
    return worst(len(batch), rows, np.hstack([error, outside]))
