"""Where a state goes on the page: two of its variables, on square axes or in a triangle."""

from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import Polygon

from .._system import System, split_variables
from .._types import Args
from ..loci._slice import choose_axes
from . import _style as style

# Takes (u, v) to an equilateral triangle with u = 1 at the lower right and v = 1 at the top.
SHEAR = np.array([[1.0, 0.5], [0.0, np.sqrt(3) / 2]])
_CORNERS = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]])


class Frame(NamedTuple):
    axes: tuple[int, int]
    size: int
    ternary: bool

    def place(self, states: Any) -> np.ndarray:
        states = np.asarray(states, float)
        if states.ndim == 0 or states.shape[-1] != self.size:
            raise ValueError(
                f"States need {self.size} entries each, but have shape {states.shape}."
            )
        pair = states[..., list(self.axes)]
        return pair @ SHEAR.T if self.ternary else pair


# So that a later call draws on the same axes in the same way.
_frames: WeakKeyDictionary[Axes, Frame] = WeakKeyDictionary()


def position(ax: Axes, states: Any) -> np.ndarray:
    """Where states lie on the axes of `state_space` or `structure_map`, to add marks of your own.

    `ax.plot(*position(ax, states).T)` draws them, on a ternary diagram too.
    """
    frame = existing_frame(ax)
    if frame is None:
        raise ValueError(
            "These axes hold no state space. Draw one with `jaxwave.plot.state_space`."
        )
    return frame.place(states)


def existing_frame(ax: Axes | None) -> Frame | None:
    return _frames.get(ax) if ax is not None and ax.has_data() else None


def open_frame(
    ax: Axes | None, system: System, args: Args, size: int, axes: Any, ternary: bool | None
) -> tuple[Axes, Frame]:
    """The axes and their frame, which is drawn unless an earlier call has done so."""
    earlier = existing_frame(ax)
    if axes is None and size > 2:
        axes = earlier.axes if earlier else [*split_variables(system, size)[0], size - 1][:2]
    pair = earlier.axes if earlier and axes is None else choose_axes(system, size, axes)
    if ternary is None:
        ternary = earlier.ternary if earlier else _is_three_phase(system, args, size)
    frame = Frame(pair, size, bool(ternary))
    if ax is not None and earlier is not None:
        if frame != earlier:
            raise ValueError("These axes already show other variables, or another projection.")
        return ax, frame
    ax = ax or style.new_axes(6.4, 4.6 if ternary else 4.2)[0]
    first, second = (style.symbol(system.names(size)[index]) for index in pair)
    if ternary:
        _draw_triangle(ax, (first, second, f"1 \N{MINUS SIGN} {first} \N{MINUS SIGN} {second}"))
    else:
        # The margins leave room for the names of the outermost states.
        ax.set(xlabel=first, ylabel=second, xmargin=0.09, ymargin=0.09)
    _frames[ax] = frame
    return ax, frame


def _is_three_phase(system: System, args: Args, size: int) -> bool:
    """Whether the domain is the triangle of two saturations: tried just inside and outside it."""
    if size != 2 or system.domain is None:
        return False
    rim = np.vstack([_CORNERS, (_CORNERS + np.roll(_CORNERS, 1, axis=0)) / 2]) - 1 / 3

    def inside(scale: float) -> list[bool]:
        return [bool(np.all(system.margins(1 / 3 + scale * U, args) >= 0)) for U in rim]

    try:
        return all(inside(0.999)) and not any(inside(1.001))
    except (TypeError, AttributeError, IndexError):
        if args is not None:
            raise
        return False  # the domain needs parameters, and a bare system has none


def triangle(**look: Any) -> Polygon:
    return Polygon(_CORNERS @ SHEAR.T, **look)


def _draw_triangle(ax: Axes, names: tuple[str, str, str]) -> None:
    corners = _CORNERS @ SHEAR.T
    ax.add_patch(triangle(fill=False, edgecolor=style.INK, lw=0.8, zorder=1.8))
    grid, ticks = [], []

    def write(xy: np.ndarray, text: str, **look: Any) -> None:
        ax.text(xy[0], xy[1], text, ha="center", va="center", clip_on=True, **look)

    for side, name in enumerate(names):
        start, stop, opposite = np.roll(corners, -side, axis=0)
        # A side measures the phase of the corner that it runs to. Ticks follow its level lines.
        level, outward = start - opposite, (start + stop) / 2 - opposite
        for share in (0.2, 0.4, 0.6, 0.8):
            foot = start + share * (stop - start)
            grid.append([foot, foot - (1 - share) * level])
            ticks.append([foot, foot + 0.015 * level])
            write(foot + 0.05 * level, f"{share}", size="small")
        place = (start + stop) / 2 + 0.125 * outward
        write(place, name, rotation=60 * (side == 2))
    ax.add_collection(LineCollection(grid, colors="#E8E8E8", linewidths=0.5, zorder=0))
    ax.add_collection(LineCollection(ticks, colors=style.INK, linewidths=0.8))
    ax.set(xlim=(-0.05, 1.05), ylim=(-0.14, 0.92), aspect="equal", anchor="W")
    ax.set_axis_off()


def legend_beside(ax: Axes, frame: Frame) -> None:
    """A legend to the right. Beside a triangle, a short one fits into the empty corner."""
    count = len(set(ax.get_legend_handles_labels()[1]))
    left = float(np.clip(0.7 + 0.025 * count, 0.78, 1.0)) if frame.ternary else 1.02
    style.legend(ax, loc="upper left", bbox_to_anchor=(left, 1), ncols=1 + count // 22)
