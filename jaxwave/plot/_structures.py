"""The plane of right states, coloured by the sequence of waves that reaches each."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.patches import Polygon

from .._results import RESULTS, SolverError
from .._riemann.solve import solve
from .._riemann.waves import WaveKind
from .._sweep import sweep
from .._system import System, as_state
from .._types import Args, State
from ..loci._plane import Plane, plane_of
from . import _style as style
from ._frame import Frame, legend_beside, open_frame, triangle
from ._state_space import mark

_LETTERS = {
    WaveKind.fan: "R",
    WaveKind.shock: "S",
    WaveKind.contact: "C",
    WaveKind.transitional_shock: "S_T",
    WaveKind.transitional_fan: "R_T",
    WaveKind.overcompressive_shock: "S_O",
    WaveKind.vacuum: "V",
}
_OUTSIDE, _UNSOLVED = "", "not solved"
# Cells whose corners differ are halved this many times.
_REFINEMENTS = 3
# A structure on less than this share of the nodes is the border of two others, or too thin to see.
_SMALLEST_REGION = 2e-4


def structure_map(
    system: System,
    left: Any,
    args: Args = None,
    *,
    bounds: Any = None,
    axes: Sequence[int | str] | None = None,
    resolution: int = 40,
    ternary: bool | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The right states, coloured and numbered by the waves that join `left` to them.

    In the legend R is a fan, S a shock, C a contact and V a vacuum. A subscript is the family, T
    for transitional or O for overcompressive. States that `solve` fails on are black.

    Arguments:
        bounds, axes: as for `jaxwave.loci`. Other variables keep their values in `left`.
        resolution: the cells a side of the first grid. Borders between regions are then located
            eight times as finely; a region thinner than a cell can be missed.
        ternary: as for `state_space`, which can add curves and loci to the same axes.
    """
    start = np.asarray(as_state(system, left, "left"))
    if not np.all(np.isfinite(start)):
        raise SolverError(RESULTS[RESULTS.nonfinite_input], RESULTS.nonfinite_input)
    plane = plane_of(system, args, bounds=bounds, axes=axes, at=start, resolution=resolution)
    if np.any(np.asarray(system.margins(start, plane.args)) < -1e-12 * plane.chart.margin):  # type: ignore[arg-type]
        raise SolverError(RESULTS[RESULTS.left_outside_domain], RESULTS.left_outside_domain)
    ticks = np.linspace(0, 1, resolution * 2**_REFINEMENTS + 1)
    points = np.stack(np.meshgrid(ticks, ticks), axis=-1)
    inside = np.all(plane.survey(plane.chart.lift(points)).margins >= 0, axis=-1)
    names = _refine(lambda chosen: _structures(plane, start, points[chosen]), inside)
    ax, frame = open_frame(ax, system, plane.args, start.size, plane.chart.axes, ternary)
    _draw_regions(ax, frame, frame.place(plane.states(points)), names)
    mark(ax, [("L", frame.place(start))])
    legend_beside(ax, frame)
    return ax


def _wave_codes(system: System, left: State, right: State, args: Args) -> jax.Array:
    solution = solve(system, left, right, args, throw=False)
    kind = jnp.where(solution.result == RESULTS.successful, solution.waves.kind, -1)
    return jnp.stack([kind, solution.waves.family], axis=1)


def _structures(plane: Plane, left: np.ndarray, points: np.ndarray) -> list[str]:
    def for_each(value: Any) -> Any:
        return np.broadcast_to(value, (len(points), *value.shape)) if eqx.is_array(value) else value

    # As a tuple, since a sweep takes a list for a batch.
    leaves, structure = jax.tree.flatten(plane.args)
    problem = plane.system, for_each(left), plane.states(points), tuple(map(for_each, leaves))
    return [_name(waves) for waves in sweep(_Codes(structure), *problem, progress=False).tolist()]


class _Codes(eqx.Module):
    """The kind and family of each wave, or -1 for a failure. Equal objects compile once."""

    structure: Any = eqx.field(static=True)

    def __call__(self, system: System, left: State, right: State, leaves: tuple) -> jax.Array:
        return _wave_codes(system, left, right, jax.tree.unflatten(self.structure, leaves))


def _name(waves: list[list[int]]) -> str:
    if waves[0][0] < 0:
        return _UNSOLVED
    symbols = []
    for kind, family in waves:
        if letter := _LETTERS.get(kind):  # type: ignore[call-overload]
            symbols.append(letter if "_" in letter or family < 0 else f"{letter}_{{{family}}}")
    return "$" + r"\,".join(symbols) + "$" if symbols else "no wave"


def _refine(structures: Callable[[np.ndarray], list[str]], inside: np.ndarray) -> np.ndarray:
    """The structure at every node, solving on the finer grids only where neighbours differ."""
    names = np.full(inside.shape, _OUTSIDE, object)
    for level in range(_REFINEMENTS, -1, -1):
        grid = np.s_[:: 2**level, :: 2**level]
        unknown = np.zeros_like(inside)
        unknown[grid] = True
        if level < _REFINEMENTS:
            coarse, index = names[grid][::2, ::2].copy(), np.arange(len(names[grid]))
            sides = index // 2, (index + 1) // 2
            corners = np.array([coarse[np.ix_(i, j)] for i in sides for j in sides])
            # Next to the boundary, the corners that are inside decide.
            known = corners != _OUTSIDE
            guess = np.take_along_axis(corners, np.argmax(known, axis=0)[None], 0)[0]
            unknown[grid] = np.any(corners != guess, axis=0) | (guess == _OUTSIDE)
            names[grid] = np.where(inside[grid], guess, _OUTSIDE)
        if np.any(unknown := unknown & inside):
            names[unknown] = structures(unknown)
    return names


def _grow(region: np.ndarray) -> np.ndarray:
    """A region and the nodes next to it."""
    padded = np.pad(region, 1)
    return region | padded[2:, 1:-1] | padded[:-2, 1:-1] | padded[1:-1, 2:] | padded[1:-1, :-2]


def _deepest(region: np.ndarray) -> tuple[tuple[int, int], int]:
    """The node of a region that is farthest from its border, and how far."""
    region, depth = np.pad(region, 1), 0
    while (inner := ~_grow(~region)).any():
        region, depth = inner, depth + 1
    nodes = np.argwhere(region) - 1
    return tuple(nodes[len(nodes) // 2]), depth


def _draw_regions(ax: Axes, frame: Frame, xy: np.ndarray, names: np.ndarray) -> None:
    outside = names == _OUTSIDE
    found, counts = np.unique(names[~outside], return_counts=True)
    shown = [n for n, c in zip(found, counts, strict=True) if c > _SMALLEST_REGION * counts.sum()]
    shown = sorted(set(shown) - {_UNSOLVED}, key=lambda name: (name.count(","), name))
    shown += [_UNSOLVED] * (_UNSOLVED in found)
    colours = [*mpl.colormaps["Set3"].colors, *mpl.colormaps["tab20b"].colors[2::2]]  # type: ignore[attr-defined]
    clip = triangle(transform=ax.transData) if frame.ternary else None
    for number, name in enumerate(shown, 1):
        region = names == name
        (row, column), depth = _deepest(region)
        colour = to_rgb(style.INK) if name == _UNSOLVED else colours[(number - 1) % len(colours)]
        # Reaching past the boundary, and blurred by a node, the outline shows no staircase.
        field = _blur(region | (_grow(_grow(region)) & outside & frame.ternary))
        level = 0.5 if field.max() > 0.5 and name != _UNSOLVED else 0.2
        x, y = np.moveaxis(xy, -1, 0)
        for artist in (
            ax.contourf(x, y, field, [level, 2], colors=[colour], zorder=0.5),
            ax.contour(x, y, field, [level], colors=style.GREY, linewidths=0.4, zorder=0.6),
        ):
            if clip:
                artist.set_clip_path(clip)
        label = name if name == _UNSOLVED else f"{number}:  {name}"
        ax.add_artist(
            Polygon(np.full((1, 2), np.nan), fc=colour, ec=style.GREY, lw=0.4, label=label)
        )
        if depth >= len(names) / 120 and name != _UNSOLVED:
            ax.text(*xy[row, column], str(number), ha="center", va="center", size="x-small")  # type: ignore[call-arg]


def _blur(region: np.ndarray) -> np.ndarray:
    field = np.pad(region.astype(float), 1, "edge")
    field = (field[2:] + 2 * field[1:-1] + field[:-2]) / 4
    return (field[:, 2:] + 2 * field[:, 1:-1] + field[:, :-2]) / 4
