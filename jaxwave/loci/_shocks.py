"""The grid search for shocks: rough Hugoniot loci of many states, by sign changes."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._numerics import dense
from .._types import Scalar, State
from ._plane import Chart, Plane

# Any state is joined to itself at any speed. Shocks weaker than this share of the window are
# left out, since their equations cannot be told from that.
WEAKEST_SHOCK = 2e-4


def jump(chart: Chart, X: State, far: State, speed: Scalar) -> tuple[Array, Scalar]:
    """The Rankine-Hugoniot residual for a unit of strength, and the margin of that strength."""
    law, strength = chart.law, dense.norm(far - X)
    residual = law.flux(far) - law.flux(X) - speed * (law.accumulation(far) - law.accumulation(X))
    return residual / (chart.equation * jnp.tanh(strength)), strength - WEAKEST_SHOCK


class Shocks(NamedTuple):
    """Rough shocks, in order along the contours that they were found on."""

    base: np.ndarray  # the index of the state that each starts from
    far: np.ndarray  # the chart's coordinates of its other end
    speed: np.ndarray
    contour: np.ndarray  # equal for neighbours on one contour
    base_speeds: np.ndarray
    far_speeds: np.ndarray

    def sonic(self, speeds: np.ndarray) -> np.ndarray:
        """The indices at which the shock speed passes a characteristic one."""
        excess = self.speed - speeds
        return np.flatnonzero((excess[:-1] * excess[1:] <= 0) & (np.diff(self.contour) == 0))


def search(plane: Plane, bases: np.ndarray) -> Shocks:
    """The Hugoniot locus of each base state, given in the law's coordinates."""
    chart, start = plane.chart, plane.survey(bases)
    terms = plane.once(_hugoniot_terms)
    with np.errstate(all="ignore"):
        found = [
            (index, line)
            for index, (F, G) in enumerate(zip(start.F, start.G, strict=True))
            for line in plane.contours(
                np.tensordot(np.r_[1, G, F, np.outer(G, F).ravel()], terms, 1)
            )
        ]
    counts = [len(line) for _, line in found]
    base = np.repeat([index for index, _ in found], counts).astype(int)
    X = chart.lift(np.concatenate([np.empty((0, 2)), *(line for _, line in found)]))
    end = plane.survey(X)
    speed, shift = _best_fit(chart, end.F - start.F[base], end.G - start.G[base], end.A)
    X[:, chart.others] += shift
    far_speeds = plane.survey(X).speeds if chart.others else end.speeds
    contour = np.repeat(np.arange(len(found)), counts)
    return Shocks(base, chart.project(X), speed, contour, start.speeds[base], far_speeds)


def _hugoniot_terms(plane: Plane) -> np.ndarray:
    """`(G - G0) . W (F - F0)` on the grid, as the factors of 1, `G0`, `F0` and their products."""
    F, G = plane.grid.F, plane.grid.G
    with np.errstate(all="ignore"):
        W = _area_form(plane.grid.A[..., plane.chart.others])
        WF, GW = np.einsum("...ab,...b", W, F), np.einsum("...a,...ab", G, W)
        terms = [np.sum(G * WF, -1, keepdims=True), -WF, -GW, W.reshape(*W.shape[:2], -1)]
    return np.ascontiguousarray(np.moveaxis(np.concatenate(terms, axis=-1), -1, 0))


def _area_form(columns: np.ndarray) -> np.ndarray:
    """The matrix `W` with `a . W b = det[a, b, columns]`.

    With the flux's derivatives in the variables off the plane as columns, `dG . W dF = 0` says
    that some speed and some change of those variables balance the jump. That is exact for a flux
    that is linear in them, as it is in a total velocity.
    """
    size = columns.shape[-2]
    form = np.zeros((*columns.shape[:-2], size, size))
    for a, b in zip(*np.triu_indices(size, 1), strict=True):
        minor = np.linalg.det(np.delete(columns, [a, b], axis=-2)) if size > 2 else 1.0
        form[..., a, b] = minor * (-1) ** (a + b + 1)
    return form - np.swapaxes(form, -1, -2)


def _best_fit(
    chart: Chart, dF: np.ndarray, dG: np.ndarray, A: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The speed and the change off the plane that balance each jump best."""
    weight = 1 / np.asarray(chart.equation)[:, None]
    columns = np.nan_to_num(weight * np.concatenate([dG[..., None], -A[..., chart.others]], -1))
    normal = np.einsum("kij,kil->kjl", columns, columns)
    normal += np.eye(normal.shape[-1]) * (1e-12 * normal + dense.TINY)
    target = np.einsum("kij,kil->kjl", columns, weight * dF[..., None])
    fit = np.linalg.solve(normal, target)[..., 0]
    return fit[:, 0], fit[:, 1:]
