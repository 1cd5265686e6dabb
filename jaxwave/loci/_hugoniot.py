"""Every state that one jump joins to a given one."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._system import System
from .._types import Args, State
from ._locus import Arc, Locus
from ._plane import Chart, Plane, PlaneOptions, plane_through
from ._shocks import WEAKEST_SHOCK, jump, search
from ._tracing import Curve, chord_lengths

# Shares of a typical speed: a jump this close to a speed on both sides is a contact, and a speed
# must be below the jump's by more than rounding to count as slower.
_CONTACT, _ROUNDING = 1e-9, 1e-12
# Cutting a cell into this many parts, this many times, takes it down to 1e-11 of the window.
_SECTIONS, _ROUNDS = 32, 6
# A class that holds for less than this share of the window is a point where two others meet.
_SHORTEST_CLASS = 1e-5
_SAME_POINT = 1e-10
_KINDS = (
    "reverse overcompressive",
    "reverse lax",
    "undercompressive",
    "lax",
    "overcompressive",
    "contact",
    "elliptic",
)


def hugoniot(
    system: System, state: Any, args: Args = None, **options: Unpack[PlaneOptions]
) -> Locus:
    """The whole Hugoniot locus of `state`, detached branches included, cut into classified arcs.

    With `state` on the left of the jump, an arc's `kind` is one of:

    - `"lax"`: the characteristics of its `family` enter the jump from both sides.
    - `"overcompressive"`: those of several families do, of which `family` is the slowest.
    - `"undercompressive"`: every family passes through. Transitional shocks are among these.
    - `"reverse lax"`, `"reverse overcompressive"`: as above, with `state` on the right.
    - `"contact"`: the jump moves at the speed of its `family` on both sides.
    - `"elliptic"`: the speeds are complex on one side.

    These are inequalities between speeds. They do not say that the jump has a viscous profile.
    With more than two variables the others change across the jump, and the locus is a projection.
    """
    plane, U = plane_through(system, state, args, **options)
    base = U / np.asarray(plane.law.scale)
    curve = Curve(plane, _on_hugoniot, base)
    arcs = []
    for line in curve.trace(_seeds(plane, base)):
        for branch in _cut_at_base(curve, line):
            for (kind, family), piece in _cut_by_class(curve, branch):
                states, speeds = plane.states(piece[:, :-1]), _speed(plane.chart, piece)
                arcs.append(Arc(states, _KINDS[kind], family, speeds, np.tile(U, (len(piece), 1))))
    return plane.locus("Hugoniot", arcs)


# The last unknown is the speed's inverse sinh over this, so that steps are spent on the states.
_SPEED_STRETCH = 4.0


def _speed(chart: Chart, z: Any) -> Any:
    sinh = np.sinh if isinstance(z, np.ndarray) else jnp.sinh
    return chart.speed * sinh(_SPEED_STRETCH * z[..., -1])


def _unknowns(chart: Chart, far: np.ndarray, speed: np.ndarray) -> np.ndarray:
    return np.column_stack([far, np.arcsinh(speed / chart.speed) / _SPEED_STRETCH])


def _on_hugoniot(chart: Chart, base: State, z: Array) -> tuple[Array, Array]:
    residual, strong = jump(chart, base, chart.lift(z[:-1]), _speed(chart, z))
    return residual, jnp.append(chart.margins(z[:-1]), strong)


def _seeds(plane: Plane, base: np.ndarray) -> np.ndarray:
    """Points of the grid search, and a step along each eigenvector for the local branches."""
    shocks, at = search(plane, base[None]), plane.survey(base)
    far, speeds = [shocks.far], [shocks.speed]
    for speed in at.speeds[np.isfinite(at.speeds)]:
        matrix = (at.A - speed * at.B) / np.asarray(plane.chart.equation)[:, None]
        step = plane.step * np.linalg.svd(matrix)[2][-1]
        far.append(plane.chart.project(np.stack([base - step, base + step])))
        speeds.append(np.full(2, speed))
    return _unknowns(plane.chart, np.concatenate(far), np.concatenate(speeds))


def _cut_at_base(curve: Curve, line: np.ndarray) -> Iterator[np.ndarray]:
    """Cut a line where it steps over the base state, and take the ends there right up to it."""
    plane, base = curve.plane, curve.given
    speeds = plane.survey(base).speeds
    starts = _unknowns(plane.chart, np.tile(plane.chart.project(base), (len(speeds), 1)), speeds)
    offsets = line[:, :-1] - starts[0, :-1]
    distance = np.linalg.norm(offsets, axis=1)
    through = np.sum(offsets[:-1] * offsets[1:], axis=1) < -0.9 * distance[:-1] * distance[1:]
    cuts = [0, *(np.flatnonzero(through) + 1), len(line)]

    def start_at(index: int, is_cut: bool) -> np.ndarray:
        nearest = np.argmin(np.abs(starts[:, -1] - line[index, -1]))
        reaches = is_cut or distance[index] < 2 * WEAKEST_SHOCK
        return starts[[nearest]] if reaches and np.isfinite(speeds).all() else starts[:0]

    for first, stop in pairwise(cuts):
        before, after = start_at(first, first > 0), start_at(stop - 1, stop < len(line))
        yield np.concatenate([before, line[first:stop], after])


def _classify(curve: Curve, z: np.ndarray) -> np.ndarray:
    """For each jump a row of its index in `_KINDS` and its family, which is -1 if it has none."""
    chart = curve.plane.chart
    ends = curve.plane.survey(np.vstack([curve.given, chart.lift(z[:, :-1])]))
    speed = _speed(chart, z)[:, None]
    left, right = ((speed - speeds) / chart.speed for speeds in (ends.speeds[:1], ends.speeds[1:]))
    slower_left, slower_right = np.sum(left > _ROUNDING, 1), np.sum(right > _ROUNDING, 1)
    kind = np.clip(slower_right - slower_left, -2, 2) + _KINDS.index("undercompressive")
    family = np.where(slower_left == slower_right, -1, np.minimum(slower_left, slower_right))
    rows = np.column_stack([kind, family])
    contact = (np.abs(left).min(axis=1) < _CONTACT) & (np.abs(right).min(axis=1) < _CONTACT)
    rows[contact, 0] = _KINDS.index("contact")
    rows[contact, 1] = np.abs(left[contact]).argmin(axis=1)
    complex_speeds = ends.imaginary > np.sqrt(_ROUNDING) * chart.speed
    rows[complex_speeds[0] | complex_speeds[1:]] = _KINDS.index("elliptic"), -1
    return rows


def _cut_by_class(
    curve: Curve, line: np.ndarray
) -> Iterator[tuple[tuple[int, int | None], np.ndarray]]:
    """The stretches of a branch that are of one class, each ending where the next begins."""
    at_base = np.all(line[:, :-1] == curve.plane.chart.project(curve.given), axis=1)
    before, line, after = line[:1][at_base[:1]], line[~at_base], line[-1:][at_base[-1:]]
    # A second pass finds a class that begins and ends within one step.
    for _ in range(2):
        classes = _classify(curve, line)
        changes = np.any(classes[:-1] != classes[1:], axis=1)
        index = np.flatnonzero(changes & (chord_lengths(line) > _SHORTEST_CLASS))
        if len(index):
            brackets = _bracket(curve, line[index], line[index + 1], classes[index])
            line = np.insert(line, np.repeat(index + 1, 2), brackets, axis=0)
    classes = _classify(curve, line)
    cuts = [0, *(np.flatnonzero(np.any(classes[:-1] != classes[1:], axis=1)) + 1), len(line)]
    for first, stop in pairwise(cuts):
        piece = np.concatenate([before, line[first:stop], after[: int(stop == len(line))]])
        piece = piece[np.r_[True, chord_lengths(piece) > _SAME_POINT]]
        if chord_lengths(piece).sum() > _SHORTEST_CLASS:
            kind, family = classes[first]
            yield (kind, None if family < 0 else int(family)), piece
            before = piece[-1:]


def _bracket(curve: Curve, low: np.ndarray, high: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """The last point of each class and the first one after it, in turn."""
    shares = np.linspace(0, 1, _SECTIONS + 1)[:, None, None]
    order, each = np.arange(_SECTIONS + 1)[:, None], np.arange(len(low))
    for _ in range(_ROUNDS):
        guesses = low + shares * (high - low)
        points = curve.polish(guesses.reshape(-1, low.shape[1])).reshape(guesses.shape)
        points[0], points[-1] = low, high
        # A change of class at a bifurcation is located as closely as Newton's method still works.
        found = np.isfinite(points[..., 0])
        same = np.zeros_like(found)
        same[found] = np.all(_classify(curve, points[found]) == classes[np.nonzero(found)[1]], 1)
        after = np.argmax(found & ~same, axis=0)
        last = np.max(order * (same & (order < after)), axis=0)
        low, high = points[last, each], points[after, each]
    return np.stack([low, high], axis=1).reshape(-1, low.shape[1])
