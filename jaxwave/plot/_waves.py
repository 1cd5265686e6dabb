"""A solution as plain values to draw."""

import string
from typing import Any, NamedTuple

import numpy as np

from .._results import RESULTS, result_message
from .._riemann.extent import finite_edges
from .._riemann.solution import Solution
from .._wave_table import WaveKind

# Crowded towards both edges, where a fan that ends at an inflection has a square root.
_IN_FAN = (1 - np.cos(np.linspace(0, np.pi, 97))) / 2


class Wave(NamedTuple):
    kind: str
    xi: np.ndarray
    states: np.ndarray  # at each `xi`; a jump has two, at the same speed

    @property
    def is_jump(self) -> bool:
        return len(self.xi) == 2


def require_drawable(result: Any, what: str) -> None:
    failed = result != RESULTS.successful
    if np.ndim(failed):
        raise ValueError(
            f"This is a batch. Take one {what}: `jax.tree.map(lambda x: x[i], batch)`."
        )
    if failed:
        reason = result_message(result)
        raise ValueError(f"This {what} failed, so there is nothing to draw. {reason}")


def waves_of(solution: Solution) -> list[Wave]:
    if not isinstance(solution, Solution):
        raise TypeError(f"Expected the result of `jaxwave.solve`, not {type(solution).__name__}.")
    require_drawable(solution.result, "solution")
    table, waves = solution.waves, []
    for k, xi in enumerate(finite_edges(solution)):
        states = np.array([table.left[k], table.right[k]])
        if xi[0] < xi[1]:
            xi = np.interp(_IN_FAN, [0, 1], xi)
            states = np.vstack([states[0], solution.evaluate(xi[1:-1]), states[1]])
        waves.append(Wave(WaveKind(int(table.kind[k])).name, xi, states))
    return waves


def state_names(waves: list[Wave]) -> list[str]:
    """L, then a letter for each state between two waves, then R."""
    letters = [letter for letter in string.ascii_uppercase if letter not in "ILOR"]
    return ["L", *(letters[k % len(letters)] for k in range(len(waves) - 1)), "R"]


def speed_range(waves: list[Wave], xi: Any) -> tuple[float, float]:
    """The user's range of x/t, or one that holds all waves and some of both constant states."""
    if xi is not None:
        ends = np.asarray(xi, float)
        if ends.shape != (2,) or not np.all(np.isfinite(ends)) or ends[0] >= ends[1]:
            raise ValueError(f"`xi` must be `(lowest, highest)`, not {xi!r}.")
        return ends[0], ends[1]
    low, high = (waves[0].xi[0], waves[-1].xi[-1]) if waves else (0.0, 0.0)
    margin = 0.2 * (high - low) or 0.5 * abs(high) or 1.0
    return low - margin, high + margin
