"""Across each wave, the integral of `G dxi` is `[xi G - F]`, and the states are in the domain.

The error is the imbalance beyond rounding, relative to the change of `F` and `xi G` in that wave.
A fan is cut into panels until each balances. Cutting removes the error of the quadrature, and
leaves that of the profile, so the sum over the panels is the profile's.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from benchmarks.audit.judges.batch import (
    ROUNDING,
    Answers,
    Array,
    Batch,
    Waves,
    precision,
    relative,
    response,
    sizes,
    worst,
)

TOLERANCE = 1e-8
# An odd number, so that the middle node can end the two halves.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(15)
_SETTLED = TOLERANCE / 20
_MOST_CUTS, _MOST_PANELS = 30, 32
# An unbounded fan is followed to this speed. Further out, xi G is lost in the rounding of G.
_FASTEST = 1e8
# A fan whose speeds span this ratio is integrated in their logarithm.
_WIDE = 1e3
# A speed this small beside the problem's others is zero.
_STANDING = 1e-12
# An equation that a wave leaves alone has no change to be measured by. It gets this share of its
# change in the whole problem, in proportion to the wave's strength.
_IDLE = 1e-4


class _Panels(NamedTuple):
    wave: Array
    t: Array  # both ends, in the fan's parameter
    U: Array  # the states there


def _speed(start: Array, stop: Array, t: Array) -> tuple[Array, Array]:
    """xi and dxi/dt for t from 0 to 1. A square root at either end of a fan is smooth in t."""
    start, stop = start[:, None], stop[:, None]
    wide = stop - start > _WIDE * np.maximum(np.minimum(np.abs(start), np.abs(stop)), 1)
    low, high = np.where(wide, np.arcsinh([start, stop]), [start, stop])
    y = low + (high - low) * np.sin(np.pi / 2 * t) ** 2
    slope = (high - low) * np.pi / 2 * np.sin(np.pi * t)
    return np.where(wide, np.sinh(wide * y), y), slope * np.cosh(wide * y)


def _within_reach(answers: Answers) -> Waves:
    row, left, right, start, stop = (field.copy() for field in answers.waves)
    for speed, state in [(start, left), (stop, right)]:
        cut = (np.abs(speed) > _FASTEST) & (answers.waves.start < answers.waves.stop)
        speed[cut] = np.sign(speed[cut]) * _FASTEST
        state[cut] = answers.profile(row[cut], speed[cut])
    return Waves(row, left, right, start, stop)


class _Ledger:
    """What each wave is measured against."""

    def __init__(self, batch: Batch, answers: Answers) -> None:
        self.batch, self.profile = batch, answers.profile
        self.waves = waves = _within_reach(answers)
        rows, ends = waves.row, np.stack([waves.left, waves.right], axis=1)
        size = sizes(batch, waves)[rows]
        # Next to a vacuum a density has no digits left, so its size has a floor.
        local = np.maximum(np.abs(ends).max(axis=1), 1e-6 * size)
        size[:, batch.ratios] = local[:, batch.ratios]
        self.precision, self.outside = precision(batch, waves)[rows], np.zeros(rows.size)
        self.slack = size * self.precision

        slowest = np.abs([waves.start, waves.stop]).min(axis=0)[:, None]
        # Also one variable at a time, and half way, since the ends alone may show no change.
        mixed = np.where(np.eye(ends.shape[-1], dtype=bool), ends[:, 1:], ends[:, :1])
        mixed = np.concatenate([ends, mixed, ends.mean(axis=1, keepdims=True)], axis=1)
        F, G = batch.F(rows, mixed), batch.G(rows, mixed)
        change = np.abs(F - F[:, :1]) + slowest[..., None] * np.abs(G - G[:, :1])
        own = np.where(np.isfinite(change), change, 0).max(axis=1)
        whole = np.zeros_like(batch.left)
        np.add.at(whole, rows, own)
        strength = (np.abs(waves.right - waves.left) / size).max(axis=1, keepdims=True)
        self.scale = own + _IDLE * strength * whole[rows]
        carried = np.abs(F[:, :2]).max(axis=(1, 2)) / np.abs(G[:, :2]).max(axis=(1, 2)).clip(1e-300)
        self.standing = (
            _STANDING * worst(len(batch), rows, np.maximum(slowest[:, 0], carried))[rows]
        )

    def error(self, wave: Array, xi: Array, U: Array, integral: Array | float) -> Array:
        """Of the stretch between two speeds and states, given the integral of G less its first."""
        batch, rows, slack = self.batch, self.waves.row[wave], self.slack[wave, None]
        F, G, xi = batch.F(rows, U), batch.G(rows, U), xi[..., None]
        jump = G[:, 1] - G[:, 0]
        residual = integral - xi[:, 1] * jump + (F[:, 1] - F[:, 0])
        noise = response(lambda U: xi * batch.G(rows, U) - batch.F(rows, U), U, slack)
        noise += ROUNDING * (np.abs(F) + np.abs(xi * G))
        allowed = noise.sum(axis=1) + self.standing[wave, None] * np.abs(jump)
        allowed += (xi[:, 1] - xi[:, 0]) * response(partial(batch.G, rows), U, slack).min(axis=1)
        self.note_outside(wave, U)
        return relative(np.abs(residual) - allowed, self.scale[wave]).max(axis=1)

    def note_outside(self, wave: Array, U: Array) -> None:
        """Keep each wave's greatest distance from the domain, relative to the variables' sizes."""
        margins = partial(self.batch.margins, self.waves.row[wave])
        allowed = response(margins, U, self.slack[wave, None])
        distance = relative(-margins(U) - allowed, allowed / self.precision[wave, None])
        np.maximum.at(self.outside, wave, distance.max(axis=(1, 2)))

    def integrate(self, panels: _Panels) -> tuple[Array, Array]:
        """Each panel's error, and its middle state."""
        waves = self.waves.take(panels.wave)
        half = np.diff(panels.t) / 2
        xi, slope = _speed(waves.start, waves.stop, panels.t[:, :1] + half * (1 + _NODES))
        U = self.profile(np.repeat(waves.row, _NODES.size), xi.ravel()).reshape(*xi.shape, -1)
        G = self.batch.G(waves.row, U) - self.batch.G(waves.row, panels.U[:, :1])
        integral = np.einsum("pk,pkn->pn", half * slope * _WEIGHTS, G)
        edges = _speed(waves.start, waves.stop, panels.t)[0]
        self.note_outside(panels.wave, U)
        error = self.error(panels.wave, edges, panels.U, integral)
        return np.where(np.isfinite(U).all(axis=(1, 2)), error, np.nan), U[:, _NODES.size // 2]


def _halves(ends: Array, middle: Array) -> Array:
    return np.concatenate([np.stack([ends[:, 0], middle], 1), np.stack([middle, ends[:, 1]], 1)])


def judge(batch: Batch, answers: Answers) -> Array:
    ledger = _Ledger(batch, answers)
    waves = ledger.waves
    ends, edges = np.stack([waves.left, waves.right], 1), np.stack([waves.start, waves.stop], 1)
    errors = np.zeros(len(ends))
    spread = waves.start < waves.stop
    jumps, fans = np.flatnonzero(~spread), np.flatnonzero(spread)
    errors[jumps] = ledger.error(jumps, edges[jumps], ends[jumps], 0.0)

    panels = _Panels(fans, np.tile([0.0, 1.0], (fans.size, 1)), ends[fans])
    for cuts in range(_MOST_CUTS + 1):
        if panels.wave.size == 0:
            break
        error, middle = ledger.integrate(panels)
        cut = (error > _SETTLED) & (cuts < _MOST_CUTS)
        cut &= np.bincount(panels.wave, cut)[panels.wave] <= _MOST_PANELS
        np.add.at(errors, panels.wave[~cut], error[~cut])
        wave, t, U = (field[cut] for field in panels)
        panels = _Panels(np.tile(wave, 2), _halves(t, t.mean(axis=1)), _halves(U, middle[cut]))
    return worst(len(batch), waves.row, np.maximum(errors, ledger.outside))
