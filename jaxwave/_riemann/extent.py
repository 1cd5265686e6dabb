"""The range of x/t that shows a solution."""

import numpy as np

from .solution import Solution

# A fan whose speed is unbounded is cut where this share of its change is left.
_LEFT_OVER = 0.02


def finite_edges(solution: Solution) -> np.ndarray:
    """The two edges of each wave of one solution."""
    waves, count = solution.waves, int(solution.num_waves)
    edges = np.stack([waves.left_speed, waves.right_speed], axis=1)[:count]
    finite = edges[np.isfinite(edges)]
    for row, side in np.argwhere(np.isinf(edges)):
        start = (finite.max() if side else finite.min()) if finite.size else 0.0
        xi = start + np.sign(edges[row, side]) * np.geomspace(1e-30, 1e30, 601)
        ends = np.asarray(waves.left)[row], np.asarray(waves.right)[row]
        remaining = np.abs(np.asarray(solution.evaluate(xi)) - ends[side]).max(axis=1)
        edges[row, side] = xi[np.argmax(remaining <= _LEFT_OVER * np.abs(ends[1] - ends[0]).max())]
    return edges
