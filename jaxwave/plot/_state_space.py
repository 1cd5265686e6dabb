"""Solutions, wave curves and loci in the plane of two variables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import Bbox, TransformedBbox

from .._curves.curve import Curve
from .._riemann.solution import Solution
from .._simulate.simulation import Simulation
from .._system import System
from .._types import Args
from ..loci import Arc, Locus
from . import _style as style
from ._frame import Frame, existing_frame, legend_beside, open_frame
from ._waves import require_drawable, state_names, waves_of

# In points: how far a name stands from its state, and the shortest wave that has room for an arrow.
_NAME_DISTANCE, _ROOM_FOR_AN_ARROW = 10.0, 22.0


def state_space(
    *items: System | Solution | Curve | Locus | Arc | Simulation,
    points: Mapping[str, Any] | None = None,
    axes: Sequence[int | str] | None = None,
    ternary: bool | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Any number of solutions, wave curves, loci and simulations, in the plane of two variables.

    A solution is a bold path from L to R, with a jump as a straight chord. Calling this again with
    the same `ax` adds to the figure.

    Arguments:
        items: what to draw. A curve does not know its system: to name the axes, pass that too.
        points: states to mark, by name.
        axes: the names or indices of the two variables. The default is the plane of a locus among
            the items, or else the first two.
        ternary: whether to draw an equilateral triangle. By default it is one if the domain is
            `u, v >= 0, u + v <= 1`.
    """
    for item in items:
        if not isinstance(item, System | Solution | Curve | Locus | Arc | Simulation):
            raise TypeError(
                f"Cannot draw a {type(item).__name__}. Pass systems, solutions, curves, loci or "
                "simulations, each as its own argument, and single states in `points`."
            )
    system, args = _system_among(items)
    if axes is None and existing_frame(ax) is None:
        axes = next((item.axes for item in items if isinstance(item, Locus)), None)
    ax, frame = open_frame(ax, system, args, _size(items, system, ax), axes, ternary)
    named = [(name, frame.place(state)) for name, state in (points or {}).items()]
    paths: list[tuple[np.ndarray, str]] = []
    for item in items:
        if isinstance(item, Solution):
            named += _draw_solution(ax, frame, item, paths)
        elif isinstance(item, Curve):
            _draw_curve(ax, frame, item)
        elif isinstance(item, Simulation):
            require_drawable(item.result, "simulation")
            ax.plot(*frame.place(item.states).T, color=style.GREY, lw=0.9, label="simulation")
        elif not isinstance(item, System):
            arcs = [
                (arc, style.arc_style(arc)) for arc in ([item] if isinstance(item, Arc) else item)
            ]
            for arc, look in sorted(arcs, key=lambda pair: pair[1]["label"]):
                look.setdefault("zorder", 1.5)
                ax.plot(*frame.place(arc.states).T, **look)
    mark(ax, named)
    for path, colour in paths:
        _draw_arrow(ax, path, colour)
    legend_beside(ax, frame)
    return ax


def _system_among(items: tuple) -> tuple[System, Args]:
    for item in items:
        if isinstance(item, Solution | Locus | Simulation):
            return item.system, item.args
    for item in items:
        if isinstance(item, System):
            return item, item.parameters
    return System(lambda U, args: U), None


def _size(items: tuple, system: System, ax: Axes | None) -> int:
    for item in items:
        if isinstance(item, Solution):
            return item.left.shape[-1]
        if not isinstance(item, System) and np.size(item.states):
            return item.states.shape[-1]
    frame = existing_frame(ax)
    return frame.size if frame else len(system.variables or ()) or 2 + len(system.algebraic)


def _draw_solution(ax: Axes, frame: Frame, solution: Solution, paths: list) -> list:
    """Draw the waves, add them to `paths`, and return the states between them with their names."""
    waves = waves_of(solution)
    for wave in waves:
        look, path = style.wave_style(wave.kind, 2.2), frame.place(wave.states)
        ax.plot(*path.T, zorder=3, **look)
        paths.append((path, look["color"]))
    states = [solution.left, *(wave.states[-1] for wave in waves)]
    return list(zip(state_names(waves), frame.place(states), strict=False))


def _draw_curve(ax: Axes, frame: Frame, curve: Curve) -> None:
    pieces = curve.pieces()
    if not pieces:
        require_drawable(curve.result, "curve")
    for piece in pieces:
        look = style.wave_style(piece.kind.name, 1.1)
        look["label"] += " curve"
        ax.plot(*frame.place(piece.states).T, **look)
    _draw_dots(ax, frame.place(curve.start), color=style.INK, ms=3, zorder=4)


def _draw_dots(ax: Axes, xy: np.ndarray, **look: Any) -> None:
    """Dots that are whole on the edge of the axes, and vanish when a zoom leaves them out."""
    (dots,) = ax.plot(*xy.T, "o", in_layout=False, **look)
    dots.set_clip_box(TransformedBbox(Bbox.unit().padded(0.015), ax.transAxes))


def _in_points(ax: Axes, xy: Any) -> np.ndarray:
    ax.autoscale_view()
    ax.apply_aspect()
    return ax.transData.transform(xy) * 72 / ax.figure.dpi


def _draw_arrow(ax: Axes, path: np.ndarray, colour: str) -> None:
    """An arrowhead half-way along a wave, pointing to the right state."""
    along = np.r_[0, np.cumsum(np.linalg.norm(np.diff(_in_points(ax, path), axis=0), axis=1))]
    if along[-1] > _ROOM_FOR_AN_ARROW:
        around = along[-1] / 2 + np.array([3.0, 4.0])
        tail, head = np.transpose([np.interp(around, along, column) for column in path.T])
        look = {"arrowstyle": "-|>", "color": colour, "shrinkA": 0, "shrinkB": 0, "lw": 0.5}
        ax.annotate("", head, tail, arrowprops=look | {"mutation_scale": 15}, zorder=3)


def mark(ax: Axes, named: list[tuple[str, np.ndarray]]) -> None:
    """Mark states, and put each name on the side where it is farthest from all that is drawn."""
    if not named:
        return
    dots = np.array([xy for _, xy in named])
    _draw_dots(ax, dots, color="white", mec=style.INK, ms=4.5, zorder=5)
    outlines = [line.get_xydata() for line in ax.lines]
    outlines += [patch.get_path().vertices for patch in ax.patches]
    obstacles = np.concatenate([_resample(_in_points(ax, xy)) for xy in outlines if np.size(xy)])
    texts = [text.get_position() for text in ax.texts if text.get_transform() == ax.transData]
    taken = _in_points(ax, np.reshape([*texts, *dots], (-1, 2)))
    angles = np.linspace(0, 2 * np.pi, 16, endpoint=False) + np.pi / 4
    offsets = _NAME_DISTANCE * np.column_stack([np.cos(angles), np.sin(angles)])
    for name, xy in named:
        places = _in_points(ax, xy) + offsets
        clear = [np.linalg.norm(places[:, None] - o, axis=2).min(1) for o in (obstacles, taken)]
        # Covering another name is worse than crossing a line.
        best = np.argmax(np.minimum(clear[0], 8) + 2 * np.minimum(clear[1], 12))
        text = style.symbol(name)
        wide = {"ha": "left" if offsets[best, 0] > 0 else "right"} if len(name) > 2 else {}
        centred = {"ha": "center", "va": "center"} | wide
        ax.annotate(text, xy, offsets[best], textcoords="offset points", zorder=6, **centred)  # type: ignore[arg-type]
        taken = np.vstack([taken, places[best]])


def _resample(line: np.ndarray) -> np.ndarray:
    """Points along a line, close enough together to stand for it."""
    line = line[np.isfinite(line).all(axis=1)]
    if len(line) < 2:
        return line
    along = np.r_[0, np.cumsum(np.linalg.norm(np.diff(line, axis=0), axis=1))]
    return np.transpose([np.interp(np.linspace(0, along[-1], 150), along, c) for c in line.T])
