"""The plane of right states, coloured by the sequence of waves that reaches each."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Polygon
from numpy.lib.stride_tricks import sliding_window_view
from tqdm import tqdm

from .._results import RESULTS
from .._riemann.solution import Solution
from .._riemann.solve import solve
from .._system import System
from .._types import Args
from .._wave_table import WaveKind
from ..loci._plane import plane_through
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
_SMALLEST_REGION = 3e-4
_ROOM_FOR_A_NUMBER = 0.01  # as a share of the width
# Pale enough for text and curves on top.
_COLOURS = [
    *(0.75 * mpl.colormaps["Set3"](np.arange(12))[:, :3] + 0.25),
    *(0.6 * mpl.colormaps["tab20b"]([1, 9, 17, 5, 13, 0, 8, 16, 4, 12])[:, :3] + 0.4),
    *(0.6 * mpl.colormaps["Dark2"](np.arange(8))[:, :3] + 0.4),
]


def structure_map(
    system: System,
    left: Any,
    args: Args = None,
    *,
    bounds: Any = None,
    axes: Sequence[int | str] | None = None,
    resolution: int = 24,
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
    plane, start = plane_through(
        system, left, args, bounds=bounds, axes=axes, resolution=resolution
    )
    ticks = np.linspace(0, 1, resolution * 2**_REFINEMENTS + 1)
    points = np.stack(np.meshgrid(ticks, ticks), axis=-1)
    inside = np.all(plane.survey(plane.chart.lift(points)).margins >= 0, axis=-1)
    states = plane.states(points)

    def structures(chosen: np.ndarray) -> list[str]:
        # One call each: a few thousand cost less than compiling the solver again for a batch.
        found = []
        for right in states[chosen]:
            found.append(_structure(solve(system, start, right, args, throw=False)))
            progress.update()
        return found

    with tqdm(desc="Solving", unit=" problems", leave=False, delay=1.0, disable=None) as progress:
        names = _refine(structures, inside)
    ax, frame = open_frame(ax, system, plane.args, start.size, plane.chart.axes, ternary)
    _draw_regions(ax, frame, frame.place(states), names)
    mark(ax, [("L", frame.place(start))])
    legend_beside(ax, frame)
    return ax


def _structure(solution: Solution) -> str:
    if solution.result != RESULTS.successful:
        return _UNSOLVED
    symbols = []
    for kind, family in np.stack([solution.waves.kind, solution.waves.family], axis=1).tolist():
        if letter := _LETTERS.get(kind):
            symbols.append(letter if "_" in letter or family < 0 else f"{letter}_{{{family}}}")
    return "$" + r"\,".join(symbols) + "$" if symbols else "no wave"


def _refine(structures: Callable[[np.ndarray], list[str]], inside: np.ndarray) -> np.ndarray:
    """The structure at every node. On each finer grid, only nodes next to a border are solved."""
    names, solved = np.full(inside.shape, _OUTSIDE, object), ~inside
    for level in range(_REFINEMENTS, -1, -1):
        grid = np.s_[:: 2**level, :: 2**level]
        if level < _REFINEMENTS:
            coarser = np.arange(len(names[grid])) // 2 * 2
            names[grid] = np.where(solved[grid], names[grid], names[grid][np.ix_(coarser, coarser)])
        # A solved node can move a border, which is how a thin region is followed to its tip.
        while True:
            doubtful = np.zeros_like(inside)
            doubtful[grid] = _on_border(names[grid])
            if not np.any(doubtful := doubtful & ~solved):
                break
            names[doubtful], solved = structures(doubtful), solved | doubtful
    return names


def _on_border(names: np.ndarray) -> np.ndarray:
    """The nodes that have no structure yet, or another one next to them."""
    around = sliding_window_view(np.pad(names, 1, "edge"), (3, 3))
    differs = (around != names[..., None, None]) & (around != _OUTSIDE)
    return differs.any(axis=(2, 3)) | (names == _OUTSIDE)


def _grow(region: np.ndarray) -> np.ndarray:
    """A region and the nodes next to it."""
    padded = np.pad(region, 1)
    return region | padded[2:, 1:-1] | padded[:-2, 1:-1] | padded[1:-1, 2:] | padded[1:-1, :-2]


def _centres(region: np.ndarray, clearance: float) -> Iterator[tuple[int, ...]]:
    """The innermost node of each part of a region that has this much room."""
    region = np.pad(region, 1)
    depth, inner = np.zeros(region.shape), region
    while (inner := ~_grow(~inner)).any():
        depth += inner
    while depth.max() >= clearance:
        nodes = np.argwhere(depth == depth.max())
        part, centre = np.zeros_like(region), nodes[len(nodes) // 2]
        part[tuple(centre)] = True
        while (larger := _grow(part) & region).sum() > part.sum():
            part = larger
        depth[part] = 0
        yield tuple(centre - 1)


def _blur(region: np.ndarray) -> np.ndarray:
    field = np.pad(region.astype(float), 1, "edge")
    field = (field[2:] + 2 * field[1:-1] + field[:-2]) / 4
    return (field[:, 2:] + 2 * field[:, 1:-1] + field[:, :-2]) / 4


def _shown(names: np.ndarray) -> list[str]:
    """The structures that get a colour, the simplest first."""
    found, counts = np.unique(names[names != _OUTSIDE], return_counts=True)
    large = set(found[counts > _SMALLEST_REGION * counts.sum()]) - {_UNSOLVED}
    return sorted(large, key=lambda name: (name.count(","), name))


def _draw_regions(ax: Axes, frame: Frame, xy: np.ndarray, names: np.ndarray) -> None:
    shown, (x, y) = _shown(names), np.moveaxis(xy, -1, 0)
    # A place goes to the structure that is commonest around it, so borders show no staircase.
    shares = np.array([_blur(_blur(names == name)) for name in shown]).reshape(-1, *names.shape)
    # A triangle cuts the colours off sharply. Another boundary is a border like the rest.
    beyond = _blur(_blur(names == _OUTSIDE)) * (not frame.ternary) + 1e-6
    clip = triangle(transform=ax.transData) if frame.ternary else None
    for k, name in enumerate(shown):
        lead = shares[k] - np.max([beyond, *shares[:k], *shares[k + 1 :]], axis=0)
        colour = _COLOURS[k % len(_COLOURS)]
        if lead.max() > 0:
            ax.contourf(x, y, lead, [0, 2], colors=[colour], zorder=0.5).set_clip_path(clip)
        if lead.max() > 0 > lead.min():
            border = ax.contour(x, y, lead, [0], colors=style.GREY, linewidths=0.4, zorder=0.6)
            border.set_clip_path(clip)
        _add_key(ax, colour, f"{k + 1}:  {name}")
        for node in _centres(names == name, _ROOM_FOR_A_NUMBER * len(names)):
            number = ax.text(x[node], y[node], str(k + 1), ha="center", va="center", size="x-small")
            number.set_clip_on(True)
    # However few, failures are shown.
    if np.any(failed := names == _UNSOLVED):
        ax.contourf(x, y, failed, [0.3, 2], colors=[style.INK], zorder=0.7).set_clip_path(clip)
        _add_key(ax, style.INK, _UNSOLVED)


def _add_key(ax: Axes, colour: Any, label: str) -> None:
    nowhere = np.full((1, 2), np.nan)
    ax.add_artist(Polygon(nowhere, facecolor=colour, edgecolor=style.GREY, lw=0.4, label=label))
