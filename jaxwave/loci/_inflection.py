"""Where a speed is stationary along its own eigenvector."""

from collections.abc import Iterator
from typing import Unpack

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._characteristics.pencil import Characteristic, gap, nonlinearity
from .._numerics import dense
from .._system import System
from .._types import Args, Index, Scalar
from ._coincidence import coincidences
from ._locus import Arc, Locus
from ._plane import Chart, Plane, PlaneOptions, evaluate, plane_of
from ._tracing import Curve

# Closer to the next speed than this share of a typical one, a family has no eigenvector to trust.
_SMALLEST_GAP = 1e-6
# The limit of a nonlinearity on a coincidence is read at one and two times this distance from it.
_OFFSET = 1e-4
# Below this share of a typical speed, a nonlinearity at that distance is rounding error.
_NOISE = 1e-7


def inflection(
    system: System, family: int | None = None, args: Args = None, **options: Unpack[PlaneOptions]
) -> Locus:
    """The states at which `grad(speed) . r = 0`, for one family or for all.

    Families are ranked by speed at each state, so an arc ends where it meets a coincidence. A
    coincidence curve is itself an arc of a family whose nonlinearity tends to zero there from one
    side. A family that is linearly degenerate over a region gives no arc in it.
    """
    plane = plane_of(system, args, **options)
    families = plane.families(family)
    lines = {family: list(plane.once(inflections, family)) for family in families}
    for slower in range(plane.law.num_speeds - 1):
        pair = [family for family in (slower, slower + 1) if family in families]
        for kind, line in plane.once(coincidences, slower) if pair else ():
            for family in pair if kind in ("resonance", "crossing") else ():
                lines[family].extend(_where_flat(plane, family, line))
    arcs = (
        Arc(plane.states(line), "inflection", k, plane.survey(plane.chart.lift(line)).speeds[:, k])
        for k in families
        for line in lines[k]
    )
    return plane.locus("inflection", arcs)


def inflections(plane: Plane, family: int) -> list[np.ndarray]:
    """The inflection curves of a family where its speed is simple."""
    given = np.asarray(family)
    rates = evaluate(_oriented_rate, (plane.chart, given), plane.points)
    seeds = plane.zeros(np.where(plane.inside, rates, np.nan))
    return Curve(plane, on_inflection, given).trace(seeds)


def simple(chart: Chart, wave: Characteristic, family: Index) -> Scalar:
    """A margin that is non-negative where a family's speed is real and apart from the others."""
    return jnp.minimum(gap(wave.speeds, family) / chart.speed, 1.0) - _SMALLEST_GAP


def on_inflection(chart: Chart, family: Index, point: Array) -> tuple[Array, Array]:
    wave, rate = nonlinearity(chart.law, chart.lift(point), family)
    return rate[None] / chart.speed, jnp.append(chart.margins(point), simple(chart, wave, family))


def _oriented_rate(chart: Chart, family: Index, point: Array) -> Scalar:
    """The nonlinearity, with `r` turned to one side so that it flips along a few lines only."""
    wave, rate = nonlinearity(chart.law, chart.lift(point), family)
    side = dense.sign(dense.dot(wave.right, jnp.cos(1.0 + jnp.arange(wave.right.size))))
    return jnp.where(simple(chart, wave, family) >= 0, side * rate / chart.speed, jnp.nan)


def _where_flat(plane: Plane, family: int, line: np.ndarray) -> Iterator[np.ndarray]:
    """The stretches of a coincidence curve towards which a family's nonlinearity falls to zero."""
    tangent = np.gradient(line, axis=0)
    normal = tangent[:, ::-1] * [1, -1] / np.linalg.norm(tangent, axis=1, keepdims=True)
    offsets = _OFFSET * np.array([[1, -1], [2, -2]])[..., None, None] * normal
    near, far = np.abs(evaluate(_oriented_rate, (plane.chart, np.asarray(family)), line + offsets))
    flat = np.any((near < 0.6 * far) & (far > _NOISE), axis=0)
    # A single point proves nothing either way: another inflection curve may cross there.
    votes = np.convolve(np.pad(flat, 2, "reflect"), np.ones(5), "valid")
    ends = np.flatnonzero(np.diff(votes > 2, prepend=False, append=False))
    yield from (line[start:stop] for start, stop in ends.reshape(-1, 2) if stop - start > 2)
