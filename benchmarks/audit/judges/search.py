"""The minimum of a function of one variable, for many functions at once."""

from collections.abc import Callable

import numpy as np

from benchmarks.audit.judges.batch import Array


def minimise(
    function: Callable[[Array], Array], low: Array, high: Array, rounds: int = 26, first: int = 9
) -> Array:
    """Where it is least, by a grid of `first` points and then grids four times as fine in turn.

    `function` takes points along a new last axis. This needs no derivative, so it finds kinks.
    """
    for count in [first] + [9] * rounds:
        points = np.linspace(low, high, count, axis=-1)
        best = np.argmin(np.nan_to_num(function(points), nan=np.inf), axis=-1)
        around = np.clip(best[..., None] + [-1, 0, 1], 0, count - 1)
        low, found, high = np.moveaxis(np.take_along_axis(points, around, axis=-1), -1, 0)
    return found


def with_entry(U: Array, variable: int, values: Array) -> Array:
    """The states `U[i]`, with one variable replaced by each of `values[i, ...]`."""
    U = U.reshape(len(U), *[1] * (values.ndim - 1), U.shape[-1])
    return np.where(np.arange(U.shape[-1]) == variable, values[..., None], U)
