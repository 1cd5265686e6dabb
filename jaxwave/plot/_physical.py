"""A solution in space and time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._riemann.solution import Solution
from .._simulate.simulation import Simulation
from ..loci._slice import variable_index
from . import _style as style
from ._waves import Wave, require_drawable, speed_range, state_names, waves_of

# A variable that varies by less than this share of its size is constant: do not magnify rounding.
_CONSTANT = 1e-8
# The least share of the width between the rays of a fan, and that a named region must take up.
_RAY_SPACING, _ROOM_FOR_A_NAME = 0.035, 0.05


def profile(
    solution: Solution,
    simulation: Simulation | None = None,
    *,
    variables: Sequence[int | str] | int | str | None = None,
    xi: tuple[float, float] | None = None,
    ax: Any = None,
) -> Any:
    """The variables against x/t, with each jump exactly vertical.

    Arguments:
        simulation: a finite-difference run to draw over the solution.
        variables: the names or indices of those to draw. The default is all.
        xi: the range of x/t. The default holds all waves.
        ax: one axes for all variables together, or a sequence with one for each.

    Returns `ax`. By default that is an array with a new panel for each variable, or the one axes
    if there is one variable.
    """
    waves = waves_of(solution)
    names = solution.system.names(solution.left.size)
    chosen = names if variables is None else variables
    chosen = [chosen] if isinstance(chosen, int | str) else chosen
    indices = [variable_index(solution.system, len(names), variable) for variable in chosen]
    if not indices:
        raise ValueError("`variables` is empty, so there is nothing to draw.")
    if simulation is not None:
        require_drawable(simulation.result, "simulation")
    ends = speed_range(waves, xi)
    ax = _new_panels(len(indices)) if ax is None else ax
    together = isinstance(ax, Axes)
    panels = [ax] * len(indices) if together else list(np.ravel(ax))
    if len(panels) != len(indices):
        raise ValueError(f"`ax` has {len(panels)} axes, but there are {len(indices)} variables.")
    for panel, index in zip(panels, indices, strict=True):
        _draw_variable(panel, solution, waves, index, ends)
        if simulation is not None:
            values = np.asarray(simulation.states)[:, index]
            panel.plot(simulation.xi, values, color=style.GREY, lw=0.9, label="simulation")
        panel.set(xlim=ends, ylabel=style.symbol(names[index]))
        if panel.get_subplotspec() is None or _is_lowest(panel, panels):
            panel.set_xlabel("$x/t$")
            panel.tick_params(labelbottom=True)
    if together and len(indices) > 1:
        _name_lines(ax, solution, indices, ends)
    else:
        for panel in panels:
            _hide_rounding(panel)
    style.legend(*panels)
    return ax


def _new_panels(count: int) -> Any:
    if count == 1:
        return style.new_axes(5.0, 3.2)[0]
    columns = 1 if count <= 4 else 2
    rows = -(-count // columns)
    panels = style.new_axes(1.8 + 3.2 * columns, 0.8 + 1.45 * rows, rows, columns)
    for spare in panels[count:]:
        spare.remove()
    panels[0].figure.align_ylabels()
    return np.array(panels[:count])


def _is_lowest(panel: Axes, panels: list[Axes]) -> bool:
    places: list[Any] = [other.get_subplotspec() for other in (panel, *panels)]
    own = places[0]
    below = (p and p.colspan == own.colspan and p.rowspan[0] > own.rowspan[0] for p in places)
    return not any(below)


def _draw_variable(
    ax: Axes, solution: Solution, waves: list[Wave], index: int, ends: tuple[float, float]
) -> None:
    starts = [ends[0], *(wave.xi[-1] for wave in waves)]
    stops = [*(wave.xi[0] for wave in waves), ends[1]]
    constants = [solution.left, *(wave.states[-1] for wave in waves)]
    for start, stop, state in zip(starts, stops, constants, strict=True):
        if start < stop:
            ax.plot([start, stop], [state[index]] * 2, color=style.INK, lw=1.3)
    for wave in waves:
        look = style.wave_style(wave.kind, 1.5 if wave.is_jump else 2.0)
        ax.plot(wave.xi, wave.states[:, index], **look)


def _hide_rounding(ax: Axes) -> None:
    low, high = ax.dataLim.intervaly
    if high - low < _CONSTANT * abs(high):
        ax.set_ylim(high - 0.1 * abs(high), high + 0.1 * abs(high))


def _name_lines(
    ax: Axes, solution: Solution, indices: list[int], ends: tuple[float, float]
) -> None:
    """Name each variable at the end of its line, moving names up that would overlap."""
    names = [style.symbol(name) for name in solution.system.names(solution.left.size)]
    ax.set_ylabel(", ".join(names[index] for index in indices))
    last = np.asarray(solution.evaluate(ends[1]))
    height, spacing = -np.inf, 0.06 * np.ptp(ax.get_ylim())
    for index in sorted(indices, key=lambda index: last[index]):
        height = max(last[index], height + spacing)
        beside = {"xycoords": ("axes fraction", "data"), "textcoords": "offset points"}
        ax.annotate(names[index], (1, height), (3, 0), va="center", annotation_clip=False, **beside)  # type: ignore[arg-type]


def xt_diagram(
    solution: Solution,
    *,
    t: float = 1.0,
    xi: tuple[float, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The waves in the plane of x and t: a line for a jump, and a wedge of rays for a fan.

    Constant states carry the letters that `state_space` gives them.

    Arguments:
        t: the last time.
        xi: the range of x/t at that time. The default holds the origin and all waves.
    """
    waves = waves_of(solution)
    if not 0 < t < np.inf:
        raise ValueError(f"`t` must be a positive time, not {t!r}.")
    low, high = speed_range(waves, xi)
    if xi is None:
        margin = 0.12 * (max(high, 0) - min(low, 0))
        low, high = min(low, -margin), max(high, margin)
    ax = ax or style.new_axes(5.0, 3.4)[0]
    for wave in waves:
        look, edges = style.wave_style(wave.kind, 1.7 if wave.is_jump else 0.8), wave.xi[[0, -1]]
        rays = edges[:1]
        if not wave.is_jump:
            ax.fill([0, *(edges * t)], [0, t, t], color=look["color"], alpha=0.12, lw=0)
            count = int(np.ptp(edges) / (high - low) / _RAY_SPACING) * (wave.kind != "vacuum")
            rays = np.linspace(edges[0], edges[1], min(count, 12) + 2)
        for speed in rays:
            ax.plot([0, speed * t], [0, t], zorder=2 + wave.is_jump, **look)
    slowest = [-np.inf, *(wave.xi[-1] for wave in waves)]
    fastest = [*(wave.xi[0] for wave in waves), np.inf]
    for name, *region in zip(state_names(waves), slowest, fastest, strict=False):
        # Regions between waves are widest late, and those at the sides may be widest early.
        spans = {height: np.clip(np.multiply(region, height), low, high) for height in (0.9, 0.4)}
        height = max(spans, key=lambda height: np.ptp(spans[height]))
        if np.ptp(spans[height]) > _ROOM_FOR_A_NAME * (high - low):
            ax.text(t * spans[height].mean(), t * height, f"${name}$", ha="center", va="center")
    ax.set(xlim=(low * t, high * t), ylim=(0, t), xlabel="$x$", ylabel="$t$")
    style.legend(ax)
    return ax
