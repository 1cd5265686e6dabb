"""From rough points near a curve to ordered polylines that lie on it.

A curve is `equations(chart, given, z) -> (residual, margins)`, with one residual fewer than `z` has
entries, where all margins are non-negative. Contours only supply seeds: Newton's method pays no
heed to the sign of a residual and is repelled by a pole, so the false arcs of a contour drop out.
Walking along the curve from a seed then orders it, through crossings that a contour would cut.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._kernel import kernel
from .._numerics import dense
from .._types import Flag, Index, Scalar
from ._plane import Chart, Plane

# All lengths are shares of the window.
_CONVERGED = 1e-11  # the last Newton step, which bounds the error of the one after it
_LONGEST_NEWTON_STEP = 0.1  # keeps a rough seed near the arc that it was found on
_SEED_ITERATIONS, _STEP_ITERATIONS = 20, 6
_SINGULAR = 1e8  # an inverse Jacobian this large means a region of solutions, not a curve
_ROUNDING = 1e-13  # lets a curve run along an edge of the domain
_SHORTEST_STEP = 1e-11  # halving down to this locates the end of an arc
_SHARPEST_TURN = 0.15  # radians in a step; a chord then strays by 2% of its length at most
_ON_CHORD = 0.04  # twice that
SHORTEST_ARC = 2e-3  # anything shorter is the blur of a degenerate point
_ROWS, _MOST_BUFFERS = 1024, 64


class _Point(NamedTuple):
    z: Array
    tangent: Array
    error: Scalar
    valid: Flag
    iterations: Index


def _correct(equations: Callable, z: Array, tangent: Array, limit: Index) -> _Point:
    """Newton's method with the shortest steps. The tangent keeps its sense."""

    def with_values(z: Array) -> tuple:
        residual, margins = equations(z)
        return residual, (residual, margins)

    def improve(point: _Point) -> _Point:
        jacobian, (residual, margins) = jax.jacfwd(with_values, has_aux=True)(point.z)
        inverse = dense.solve(jnp.concatenate([jacobian, point.tangent[None]]), jnp.eye(z.size))
        tangent = dense.unit(inverse[:, -1])
        across = inverse[:, :-1] - tangent[:, None] * dense.dot(inverse[:, :-1].T, tangent)
        step = dense.dot(across, residual)
        error = dense.norm(step)
        # A Jacobian of exact zeros leaves no tangent, and then an inverse of zeros.
        regular = (dense.largest(inverse) < _SINGULAR) & (dense.norm(tangent) > 0.5)
        valid = jnp.all(margins >= -_ROUNDING) & regular
        moved = point.z - step * jnp.minimum(1.0, _LONGEST_NEWTON_STEP / error)
        return _Point(moved, tangent, error, valid, point.iterations + 1)

    def unfinished(point: _Point) -> Flag:
        return (point.error > _CONVERGED) & (point.iterations < limit)

    start = _Point(z, tangent, jnp.asarray(jnp.inf), jnp.asarray(False), jnp.asarray(0))
    end = lax.while_loop(unfinished, improve, start)
    return end._replace(valid=end.valid & (end.error <= _CONVERGED))


class _Walk(NamedTuple):
    rows: Array  # each a point and its tangent
    filled: Index
    z: Array
    tangent: Array
    step: Scalar
    done: Flag


def _walk(
    equations: Callable, seeds: Array, rows: Array, index: Index, length: Index, longest: Scalar
) -> Array:
    """Polish a seed, and fill up to `length` rows from its own with points along the curve."""
    seed, heading = jnp.split(dense.pick(seeds, index), 2)

    def advance(walk: _Walk) -> _Walk:
        first = walk.filled == 0
        guess = walk.z + walk.step * walk.tangent
        limit = jnp.where(first, _SEED_ITERATIONS, _STEP_ITERATIONS)
        point = _correct(equations, guess, walk.tangent, limit)
        smooth = (dense.dot(point.tangent, walk.tangent) > np.cos(_SHARPEST_TURN)) & (
            dense.norm(point.z - guess) < _SHARPEST_TURN * walk.step + _CONVERGED
        )
        accepted = point.valid & (first | smooth)
        row = jnp.where(accepted, jnp.concatenate([point.z, point.tangent]), jnp.nan)
        step = jnp.where(accepted, jnp.minimum(1.5 * walk.step, longest), walk.step / 2)
        step = jnp.where(first & accepted, longest, step)
        count = walk.filled + accepted
        return _Walk(
            dense.put(walk.rows, index + walk.filled, row),
            count,
            *dense.select(accepted, (point.z, point.tangent), (walk.z, walk.tangent)),
            step,
            (step < _SHORTEST_STEP) | (count == length),
        )

    start = _Walk(rows, jnp.asarray(0), seed, heading, jnp.zeros(()), jnp.asarray(False))
    return lax.while_loop(lambda walk: ~walk.done, advance, start).rows


@eqx.filter_jit
def _walks(equations: Callable, chart: Chart, *operands: Any) -> Array:
    return kernel(_walk_each)(equations, chart, *operands)


def _walk_each(
    equations: Callable, chart: Chart, given: Any, seeds: Array, count: Index, *limits: Any
) -> Array:
    """Many walks of length one, or one long one: polishing and tracing share a compilation."""

    def walk(index: Index, rows: Array) -> Array:
        return _walk(lambda z: equations(chart, given, z), seeds, rows, index, *limits)

    return lax.fori_loop(0, count, walk, jnp.full_like(seeds, jnp.nan))


def distance_to_polyline(points: np.ndarray, line: np.ndarray) -> np.ndarray:
    """The distance of each point from the nearest chord of `line`."""
    points, line = points - line[0], line - line[0]
    chords = np.diff(line, axis=0, append=line[-1:])
    squares = np.sum(chords**2, axis=1)
    along = points @ chords.T - np.sum(line * chords, axis=1)
    share = np.clip(along / (squares + dense.TINY), 0, 1)
    apart = np.sum(points**2, axis=1)[:, None] - 2 * points @ line.T + np.sum(line**2, axis=1)
    return np.sqrt(np.maximum(np.min(apart - share * (2 * along - share * squares), axis=1), 0))


def chord_lengths(line: np.ndarray) -> np.ndarray:
    return np.linalg.norm(np.diff(line, axis=0), axis=1)


class Curve(NamedTuple):
    """The solutions of `equations` in a plane."""

    plane: Plane
    equations: Callable
    given: Any = None

    def polish(self, seeds: np.ndarray) -> np.ndarray:
        """The point of the curve next to each seed, or NaN."""
        return self._polish(seeds)[:, : seeds.shape[1]]

    def trace(self, seeds: np.ndarray, known: Sequence[np.ndarray] = ()) -> list[np.ndarray]:
        """The `known` arcs and every other that a seed leads to, once."""
        size, near = seeds.shape[1], _ON_CHORD * self.plane.step
        rows, lines = self._polish(seeds), list(known)
        rows = rows[np.isfinite(rows[:, 0])]
        for line in lines:
            rows = rows[distance_to_polyline(rows[:, :size], line) > near]
        while len(rows):
            line, rows = self._both_ways(rows[0]), rows[1:]
            rows = rows[distance_to_polyline(rows[:, :size], line) > near]
            # A walk can step over a singular point at which an earlier one stopped.
            lines = [old for old in lines if not _covers(line, old, near)]
            if chord_lengths(line).sum() > SHORTEST_ARC:
                lines.append(line)
        return lines

    def _run(self, seeds: np.ndarray, length: int) -> np.ndarray:
        rows = np.full((_ROWS, seeds.shape[1]), np.nan)
        rows[: len(seeds)] = seeds
        limits = map(np.asarray, (len(seeds), length, self.plane.step))
        return np.asarray(_walks(self.equations, self.plane.chart, self.given, rows, *limits))

    def _polish(self, seeds: np.ndarray) -> np.ndarray:
        # Any heading serves that is not across the curve, and no symmetry makes this one so.
        heading = np.sin(1.0 + np.arange(seeds.shape[1]) ** 2 * np.sqrt(2))
        rows = np.hstack([seeds, np.broadcast_to(heading, seeds.shape)])
        batches = [rows[start : start + _ROWS] for start in range(0, len(rows), _ROWS)]
        return np.concatenate([rows[:0], *(self._run(b, 1)[: len(b)] for b in batches)])

    def _both_ways(self, row: np.ndarray) -> np.ndarray:
        z, tangent = np.split(row, 2)
        line, closed = self._one_way(row)
        if not closed:
            line = np.concatenate([self._one_way(np.concatenate([z, -tangent]))[0][:0:-1], line])
        return _thin(line, self.plane.step)

    def _one_way(self, row: np.ndarray) -> tuple[np.ndarray, bool]:
        """The points from a row onwards, and whether they come back to it."""
        rows, size = row[None], row.size // 2
        for _ in range(_MOST_BUFFERS):
            new = self._run(rows[-1:], _ROWS)
            rows = np.concatenate([rows, new[1:][np.isfinite(new[1:, 0])]])
            line = rows[:, :size]
            if lap := _first_lap(line, row[size:]):
                return np.concatenate([line[:lap], line[:1]]), True
            if np.isnan(new[-1, 0]):
                return line, False
        warnings.warn(f"An arc of a locus was cut short after {len(line)} points.", stacklevel=2)
        return line, False


def trace_families(curves: Sequence[Curve], seeds: Sequence[np.ndarray]) -> list[list[np.ndarray]]:
    """The arcs of one locus for several families.

    An arc that ends where two speeds meet often goes on in the other family, for too short a way
    to have a seed of its own. So every family also tries the points just past every end.
    """
    found = [curve.trace(points) for curve, points in zip(curves, seeds, strict=True)]
    ends = [pair for lines in found for line in lines for pair in (line[:2], line[:-3:-1])]
    if not ends:
        return found
    last, before = np.swapaxes(ends, 0, 1)
    onward = (last - before) / np.linalg.norm(last - before, axis=1, keepdims=True)
    beyond = np.concatenate([last + cells * curves[0].plane.step * onward for cells in (0.3, 1)])
    return [curve.trace(beyond, lines) for curve, lines in zip(curves, found, strict=True)]


def _first_lap(line: np.ndarray, heading: np.ndarray) -> int:
    """The number of points before the line passes its start again, or 0 if it does not."""
    ahead = (line - line[0]) @ heading
    for k in np.flatnonzero((ahead[:-1] < 0) & (ahead[1:] >= 0)):
        chord = line[k : k + 2]
        if distance_to_polyline(line[:1], chord)[0] < _ON_CHORD * chord_lengths(chord)[0]:
            return int(k) + 1
    return 0


def _covers(line: np.ndarray, other: np.ndarray, near: float) -> bool:
    samples = other[np.linspace(0, len(other) - 1, 5).astype(int)]
    return bool(np.all(distance_to_polyline(samples, line) < near))


def _thin(line: np.ndarray, step: float) -> np.ndarray:
    """Drop the points that pile up where halving the step located an end."""
    along = np.concatenate([[0.0], np.cumsum(chord_lengths(line))])
    keep = np.minimum(along, along[-1] - along) > step / 8
    keep[[0, -1]] = True
    return line[keep]
