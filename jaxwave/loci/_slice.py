"""Which two variables span the plane, where the others are held, and how far it reaches."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._system import System, as_state, require_float64, split_variables

# A domain is first looked for at these values of each variable, then on ever closer grids.
_DECADES = 10.0 ** np.linspace(-9, 12, 43)
_PROBES = np.concatenate([-_DECADES[::-1], [0.0], _DECADES])
_ZOOMS, _ZOOM_NODES = 4, 45


def variable_index(system: System, size: int, variable: int | str) -> int:
    names = system.names(size)
    if isinstance(variable, str) and variable in names:
        return names.index(variable)
    if isinstance(variable, int | np.integer) and -size <= variable < size:
        return int(variable) % size
    raise ValueError(f"There is no variable {variable!r}. The variables are: {', '.join(names)}.")


def choose_axes(system: System, size: int, axes: Any) -> tuple[int, int]:
    """The indices of two different variables; by default, of the two that are not algebraic."""
    if size < 2:
        raise ValueError("A plane of states needs two variables, and this system has one.")
    if axes is None:
        axes = split_variables(system, size)[0] if size > 2 else (0, 1)
        if len(axes) != 2:
            raise ValueError(
                f"The system has the variables {', '.join(system.names(size))}. Choose the two "
                f"that span the plane, such as `axes={system.names(size)[:2]}`."
            )
    listed = axes if isinstance(axes, list | tuple | np.ndarray) else [axes]
    indices = [variable_index(system, size, variable) for variable in listed]
    if len(indices) != 2 or indices[0] == indices[1]:
        raise ValueError(f"`axes` must name two different variables, not {axes!r}.")
    return indices[0], indices[1]


def choose_slice(system: System, axes: Any, at: Any) -> tuple[tuple[int, int], np.ndarray]:
    """The indices of the plane's variables, and a state that holds the values of the others."""
    require_float64()
    if not isinstance(system, System):
        raise TypeError(f"Expected a `jaxwave.System`, not {system!r}. Wrap a flux in one.")
    if at is None or isinstance(at, Mapping):
        size = len(system.variables) if system.variables else 2 + len(system.algebraic)
        fixed = dict.fromkeys(split_variables(system, size)[1], 1.0)
        fixed |= {variable_index(system, size, name): value for name, value in (at or {}).items()}
    else:
        fixed = dict(enumerate(np.asarray(as_state(system, at, "at"))))
        size = len(fixed)
    axes = choose_axes(system, size, axes)
    fixed |= dict.fromkeys(axes, 0.0)
    if missing := [name for i, name in enumerate(system.names(size)) if i not in fixed]:
        example = dict.fromkeys(missing, 1.0)
        raise ValueError(f"Give the variables off the plane a value, such as `at={example}`.")
    state = np.array([fixed[index] for index in range(size)], float)
    if not np.all(np.isfinite(state)):
        raise ValueError(f"`at` must be finite, not {at!r}.")
    return axes, state


def default_bounds(
    system: System, axes: tuple[int, int], at: np.ndarray, margins: Callable
) -> np.ndarray:
    """A box around the domain, whose margins at an array of states are `margins(states)`."""
    box = None if system.domain is None else _box_around_domain(axes, at, margins)
    if box is None:
        first, second = (system.names(at.size)[index] for index in axes)
        raise ValueError(
            f"No bounded domain was found in the plane of {first} and {second}. Say where to "
            "look, with `bounds=(lower, upper)`, two corners such as `([0, -1], [2, 1])`."
        )
    return box


def checked_bounds(bounds: Any) -> np.ndarray | None:
    """The user's `bounds` as an array with a row for each corner."""
    if bounds is None:
        return None
    message = (
        "`bounds` must be `(lower, upper)`: two finite corners in the plane's two variables, the "
        f"first below the second, such as `([0, -1], [2, 1])`. It is {bounds!r}."
    )
    try:
        lower, upper = (np.broadcast_to(np.array(corner, float), 2) for corner in bounds)
    except (TypeError, ValueError) as error:
        raise ValueError(message) from error
    if not np.all(np.isfinite([lower, upper])) or np.any(lower >= upper):
        raise ValueError(message)
    return np.stack([lower, upper])


def _box_around_domain(
    axes: tuple[int, int], at: np.ndarray, margins: Callable
) -> np.ndarray | None:
    ticks = [_PROBES, _PROBES]
    for zoom in range(_ZOOMS + 1):
        states = np.tile(at, (len(ticks[0]), len(ticks[1]), 1))
        states[..., list(axes)] = np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1)
        found = np.argwhere(np.all(margins(states) >= 0, axis=-1))
        if not len(found):
            return None
        first, last = found.min(axis=0) - 1, found.max(axis=0) + 1
        if zoom == 0 and (first.min() < 0 or last.max() == len(_PROBES)):
            return None
        # One more tick on each side keeps a corner that is sharper than the grid.
        ends = [np.pad(t, 2, "reflect", reflect_type="odd") for t in ticks]
        box = np.array([ends[k][[first[k] + 1, last[k] + 3]] for k in range(2)])
        ticks = [np.linspace(low, high, _ZOOM_NODES) for low, high in box]
    return box.T
