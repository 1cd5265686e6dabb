"""Where two speeds are equal."""

from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from numpy.lib.stride_tricks import sliding_window_view

from .._characteristics.pencil import deflate, pencil
from .._numerics import dense, eigen
from .._system import System
from .._types import Args, Index, Matrix, Scalar
from ._locus import Arc, Locus
from ._plane import Chart, Plane, PlaneOptions, evaluate, plane_of
from ._tracing import SHORTEST_ARC, Curve, distance_to_polyline

# Speeds that miss each other by less than their change over this share of the window coincide.
# The discriminant is their squared gap, so rounding leaves half the digits.
_NEAR_MISS = 3e-7
# A singular value below this share of the largest counts as zero.
_RANK_TOLERANCE = 1e-6
# Enough for a degenerate minimum, which Newton's method nears by a third each time.
_MINIMUM_ITERATIONS = 40


def coincidence(system: System, args: Args = None, **options: Unpack[PlaneOptions]) -> Locus:
    """The states at which two speeds are equal. An arc's `family` is the slower of the two.

    Its `kind` is one of:

    - `"elliptic edge"`: the speeds are complex on one side.
    - `"resonance"`: they are real on both sides, and share one eigenvector on the arc.
    - `"crossing"`: they pass each other and keep two eigenvectors.
    - `"umbilic"`: an isolated point.

    Speeds that are equal over a whole region give no arc.
    """
    plane = plane_of(system, args, **options)
    arcs = []
    for family in range(plane.law.num_speeds - 1):
        for kind, line in plane.once(coincidences, family):
            speeds = plane.survey(plane.chart.lift(line)).speeds[:, family : family + 2]
            arcs.append(Arc(plane.states(line), kind, family, speeds.mean(axis=1)))
    return plane.locus("coincidence", arcs)


def coincidences(plane: Plane, family: int) -> list[tuple[str, np.ndarray]]:
    """The kind and the polyline of each place at which a family meets the next."""
    given = np.asarray(family)
    values = evaluate(_expansion, (plane.chart, given), plane.points)[0]
    values = np.where(plane.inside, values, np.nan)
    folds = Curve(plane, _on_fold, given).trace(plane.zeros(values))
    found = [("elliptic edge", line) for line in folds]
    # Where both sides are hyperbolic the discriminant only touches zero, and has no contour.
    zeros, isolated = _touching_zeros(plane, given, _valley_nodes(plane, values))
    valleys = Curve(plane, _on_valley, given).trace(zeros[~isolated])
    found += [(_valley_kind(plane, family, line), line) for line in valleys]
    # The corners of a domain are often degenerate coincidences, and are not worth a mark.
    margins = plane.survey(plane.chart.lift(zeros)).margins / plane.chart.margin
    points = zeros[isolated | np.all(margins > plane.step, axis=1)]
    for line in folds + valleys:
        points = points[distance_to_polyline(points, line) > SHORTEST_ARC]
    while len(points):
        found.append(("umbilic", points[:1]))
        points = points[distance_to_polyline(points, points[:1]) > SHORTEST_ARC]
    return found


def _discriminant(chart: Chart, family: Index, point: Array) -> Scalar:
    """The square of half the gap above a family's speed: smooth, and negative if it is complex."""
    M = deflate(chart.law, pencil(chart.law, chart.lift(point)))[0] / chart.speed
    if M.shape[0] == 2:
        return ((M[0, 0] - M[1, 1]) / 2) ** 2 + M[0, 1] * M[1, 0]
    # Eigenvalues have no derivative where they meet, but the extremum between them of the
    # characteristic polynomial has. Two Newton steps carry its derivatives to third order.
    speeds = eigen.spectrum(M).real
    middle = (dense.pick(speeds, family) + dense.pick(speeds, family + 1)) / 2
    polynomial = _characteristic_polynomial(M - middle * np.eye(M.shape[0]))

    def derivative(order: int, x: Any) -> Any:
        terms = list(enumerate(polynomial))[order:]
        return sum(c * float(np.prod(range(k, k - order, -1))) * x ** (k - order) for k, c in terms)

    x = -derivative(1, 0.0) / derivative(2, 0.0)
    x = x - derivative(1, x) / derivative(2, x)
    return -2 * derivative(0, x) / derivative(2, x)


def _characteristic_polynomial(M: Matrix) -> list:
    """Its coefficients from the constant up, by the Faddeev-LeVerrier recursion."""
    identity = np.eye(M.shape[0])
    coefficients, product = [jnp.ones(())], jnp.zeros_like(M)
    for k in range(1, M.shape[0] + 1):
        product = dense.matmul(M, product + coefficients[0] * identity)
        coefficients.insert(0, -jnp.sum(product * identity) / k)
    return coefficients


def _expansion(chart: Chart, family: Index, point: Array) -> tuple[Scalar, Array, Array]:
    """The discriminant, its gradient and its Hessian."""

    def value(point: Array) -> tuple:
        return (_discriminant(chart, family, point),) * 2

    def gradient(point: Array) -> tuple:
        slope, height = jax.jacfwd(value, has_aux=True)(point)
        return slope, (height, slope)

    hessian, lower = jax.jacfwd(gradient, has_aux=True)(point)
    return *lower, hessian


def _on_fold(chart: Chart, family: Index, point: Array) -> tuple[Array, Array]:
    return _discriminant(chart, family, point)[None], chart.margins(point)


def _on_valley(chart: Chart, family: Index, point: Array) -> tuple[Array, Array]:
    """The slope across the valley is zero, and so is the height."""
    fixed = lax.stop_gradient(point)
    height, slope, hessian = _expansion(chart, family, fixed)
    across = jnp.where(jnp.abs(hessian[0, 0]) > jnp.abs(hessian[1, 1]), hessian[0], hessian[1])
    # The residual's own expansion gives Newton its Jacobian without a further derivative.
    residual = dense.dot(dense.unit(across), slope + dense.dot(hessian, point - fixed))
    touches = _NEAR_MISS**2 - jnp.abs(height) / dense.norm(across)
    return residual[None], jnp.append(chart.margins(point), touches / _NEAR_MISS**2)


def _valley_nodes(plane: Plane, values: np.ndarray) -> np.ndarray:
    """The nodes that are lowest along a grid line, and low enough for a zero to be near."""
    height = np.where(np.isnan(values), np.inf, np.abs(values))
    around = sliding_window_view(np.pad(height, 1, constant_values=np.inf), (3, 3))
    low = np.zeros_like(plane.inside)
    for line in (around[..., 1, :], around[..., :, 1]):
        # On a parabola that touches zero, the lowest node is at most a ninth of a neighbour.
        low |= (height <= line.min(axis=-1)) & (height < 0.5 * line.max(axis=-1))
    return plane.points[low]


def _touching_zeros(
    plane: Plane, family: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The double zeros of the discriminant near the points, and which are strict extrema."""
    settled = []
    for _ in range(_MINIMUM_ITERATIONS):
        height, slope, hessian = evaluate(_expansion, (plane.chart, family), points)
        hessian, slope = np.nan_to_num(hessian, posinf=0, neginf=0), np.nan_to_num(slope)
        curvatures, directions = np.linalg.eigh(hessian)
        steepest = np.abs(curvatures).max(axis=1, initial=0.0)
        # Along a valley there is no curvature to divide by, and no need to move.
        curved = np.abs(curvatures) > _RANK_TOLERANCE * steepest[:, None]
        shares = np.einsum("kij,ki->kj", directions, slope) / np.where(curved, curvatures, np.inf)
        step = np.einsum("kij,kj->ki", directions, shares)
        length = np.linalg.norm(step, axis=1)
        strict = curved.all(axis=1) & (curvatures.prod(axis=1) > 0)
        still = length < 1e-12
        zero = still & (np.abs(height) < _NEAR_MISS**2 * steepest)
        settled.append(np.column_stack([points - step, strict])[zero])
        points = (points - step)[~still & (length < 4 * plane.step)]
        if not len(points):
            break
    found = np.concatenate(settled)
    margins = plane.survey(plane.chart.lift(found[:, :2])).margins / plane.chart.margin
    margins = np.hstack([margins, found[:, :2], 1 - found[:, :2]])
    found = found[np.all(margins > -1e-10, axis=1)]
    return found[:, :2], found[:, 2] > 0


def _valley_kind(plane: Plane, family: int, line: np.ndarray) -> str:
    at = plane.survey(plane.chart.lift(line))
    speed = at.speeds[:, family : family + 2].mean(axis=1)
    matrix = (at.A - speed[:, None, None] * at.B) / np.asarray(plane.chart.equation)[:, None]
    second_smallest = np.linalg.svd(matrix, compute_uv=False)[:, -2]
    return "resonance" if np.median(second_smallest) > _RANK_TOLERANCE else "crossing"
