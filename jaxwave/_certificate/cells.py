"""Walk along a path of states in cells, on each of which `dF = speed dG` is integrated exactly.

That is the balance of a fan: the integral of `G dxi` is `[xi G - F]`. It takes only values, and the
path's own parameter, since the state has a square root in `xi` at an inflection. Cells end on every
kink, and shrink until the balance holds. If it holds for none, the path is no fan.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from numpy.polynomial import legendre, polynomial

from .._characteristics.kinks import Kink, Station, first_kink
from .._characteristics.pencil import Law
from .._numerics.dense import EPSILON, TINY, dot, largest, norm, pick, put, select
from .._numerics.eigen import generic
from .._types import Flag, Index, Scalar, State, Tree
from .probe import Probe, probe
from .record import LIMIT, relative

_COUNT = 7
# Lobatto's points on [0, 1].
NODES = np.r_[
    0.0, 0.5 * (np.sort(legendre.Legendre.basis(_COUNT - 1).deriv().roots().real) + 1), 1.0
]
_WEIGHTS = 1 / (_COUNT * (_COUNT - 1) * legendre.Legendre.basis(_COUNT - 1)(2 * NODES - 1) ** 2)
# Within a cell this short beside its wave, no state can be far from right.
_NEGLIGIBLE = 1e-10
# Switches are read this far beside the path of a system, which may run along a kink, and a kink is
# then stepped over in one cell of that other length.
_ASIDE, _ACROSS = 3e-11, 1e-9


def _coefficients(order: int) -> np.ndarray:
    """The matrix from values at the nodes to a derivative of their polynomial in `2 t - 1`."""
    powers = np.linalg.inv(polynomial.polyvander(2 * NODES - 1, _COUNT - 1))
    return polynomial.polyder(powers, order, scl=2)


SLOPES = polynomial.polyval(2 * NODES - 1, _coefficients(1)).T
_STIELTJES = _WEIGHTS[:, None] * SLOPES


def imbalance(speeds: Array, F: Array, G: Array) -> State:
    """Of a cell, from the values at its nodes."""
    middle = speeds[_COUNT // 2]
    weights = dot(_STIELTJES.T, speeds - middle)
    return F[-1] - F[0] - middle * (G[-1] - G[0]) - dot((G - G[0]).T, weights)


def least(values: Array, order: int = 0) -> Scalar:
    """Where in a cell the polynomial of these values, or a derivative of it, has its lowest dip."""
    own, slope, bend = (dot(_coefficients(order + k), values - values[0])[::-1] for k in range(3))

    def at(coefficients: Array, t: Array) -> Array:
        return reduce(lambda total, c: total * (2 * t - 1) + c, coefficients, 0 * t)

    def descend(_: Index, t: Array) -> Array:
        step = -at(slope, t) / jnp.maximum(at(bend, t), TINY)
        return jnp.clip(t + jnp.clip(step, -0.15, 0.15), 0.0, 1.0)

    t = lax.fori_loop(0, 6, descend, jnp.array([0.1, 0.37, 0.63, 0.9]))
    return pick(t, jnp.argmin(jnp.where((t > 1e-6) & (t < 1 - 1e-6), at(own, t), jnp.inf)))


class Stretch(NamedTuple):
    """Part of a wave. `path(station, t)` goes on from a known point, and ends at `t = 1`."""

    path: Callable[[Station, Scalar], State]
    start: Probe
    stop: Probe
    family: Index


class Yardstick(NamedTuple):
    """The sizes of the whole wave."""

    strength: Scalar
    width: Scalar  # in speed
    jump: State  # of `G`
    noise: State  # in `F`
    slip: Scalar  # how far its states may be from where they should be


class Cell(NamedTuple):
    start: Station
    width: Scalar
    nodes: Probe
    tiny: Flag  # then only its two ends count


class _Walk(NamedTuple):
    t: Scalar
    here: Probe
    step: Scalar
    kink: Kink  # the next one, or the end
    sought: Flag
    residual: Scalar
    effort: Index


class _Aside(NamedTuple):
    """A law whose switches are read a little way off."""

    law: Law
    side: float = 1.0

    def crossing(self, X: State, Y: State) -> tuple[Scalar, Index]:
        shift = self.side * _ASIDE * generic(X.size) * (X.size > 1)
        return self.law.crossing(X + shift, Y + shift)


def kink_width(start: State, stop: State) -> Scalar:
    """The share of a chord to which a kink on it is narrowed down."""
    digits = 32 * EPSILON * jnp.maximum(largest(start), largest(stop))
    return jnp.minimum((digits + _ACROSS * (start.size > 1)) / norm(stop - start), 0.1)


def next_kink(
    law: Law, path: Callable[[Station, Scalar], State], here: Station, stop: State, width: Scalar
) -> Kink:
    """A kink within a few widths of either end is the one that the path starts or ends on."""
    end = Station(jnp.ones(()), stop)
    none = Kink(end, end, jnp.zeros(()), jnp.asarray(-1))
    if not law.branches:
        return none
    share = jnp.minimum(3 * width / (1 - here.t), 0.5)
    inset = share * (1 - here.t), share * (stop - here.X)
    ends = Station(here.t + inset[0], here.X + inset[1]), Station(1 - inset[0], stop - inset[1])

    def located() -> Kink:
        kink = first_kink(_Aside(law), path, *ends, width)  # type: ignore[arg-type]
        return select(kink.switch >= 0, kink, none)

    if law.size == 1:
        return located()
    # A path that only closes in on a kink seems to cross it from one side alone.
    crosses = _Aside(law, -1.0).crossing(ends[0].X, ends[1].X)[1] >= 0
    return lax.cond(crosses, located, lambda: none)


def _residual(cell: Cell, wave: Yardstick) -> Scalar:
    nodes, size = cell.nodes, wave.jump.size
    first, middle, last = (jax.tree.map(lambda x, j=j: x[j], nodes) for j in (0, _COUNT // 2, -1))
    reach = jnp.max(jnp.where(jnp.isfinite(nodes.speed), jnp.abs(nodes.speed), 0.0))
    stiffness = middle.stiffness(middle.speed) * (size > 1)
    # A scalar fan can be of any width, even an infinite one, and must not hide its slow part.
    width = wave.width if size > 1 else jnp.minimum(wave.width, reach)
    scale = wave.strength * stiffness + width * jnp.abs(wave.jump)
    dF, dG = last.at.F - first.at.F, last.at.G - first.at.G
    allowance = first.rounding(middle.speed) + last.rounding(middle.speed) + wave.slip * stiffness
    allowance += wave.noise + jnp.minimum(first.blur, last.blur) * jnp.abs(dG)
    allowance += middle.blur * jnp.abs(dG)
    # Across a kink or next to a singular end, the mean speed must lie between those of the ends.
    spread = jnp.max(nodes.speed) - jnp.min(nodes.speed)
    crude = jnp.where(
        jnp.isinf(spread), 0.0, jnp.abs(dF - middle.speed * dG) - spread * jnp.abs(dG)
    )
    exact = jnp.abs(imbalance(nodes.speed, nodes.at.F, nodes.at.G))
    return relative(jnp.where(cell.tiny, crude, exact), scale, allowance)


def walk(
    law: Law,
    stretch: Stretch,
    wave: Yardstick,
    inspect: Callable[[Tree, Cell], Tree],
    record: Tree,
) -> tuple[Scalar, Tree]:
    """The worst imbalance of a cell, and what `inspect` has gathered from all of them."""
    path, start, stop, family = stretch
    length, width = norm(stop.X - start.X), kink_width(start.X, stop.X)
    scalar = law.size == 1
    shortest = jnp.maximum(_NEGLIGIBLE * wave.strength / length, width)
    budget = 20_000 if scalar else 120

    def sample(s: _Walk, goal: Scalar, across: Flag) -> Probe:
        def add(j: Index, carry: tuple[Station, Probe]) -> tuple[Station, Probe]:
            t = jnp.where(j == _COUNT - 1, goal, s.t + (goal - s.t) * pick(jnp.asarray(NODES), j))
            node = lax.cond(t >= 1, lambda: stop, lambda: probe(law, path(carry[0], t), family))
            return Station(t, node.X), jax.tree.map(lambda x, y: put(x, j, y), carry[1], node)

        nodes = jax.tree.map(lambda x: jnp.broadcast_to(x, (_COUNT, *x.shape)), s.here)
        first = jnp.where(across, _COUNT - 1, 1)
        return lax.fori_loop(first, _COUNT, add, (Station(s.t, s.here.X), nodes))[1]

    def advance(carry: tuple[_Walk, Tree]) -> tuple[_Walk, Tree]:
        s, record = carry
        here = Station(s.t, s.here.X)
        kink = lax.cond(s.sought, lambda: s.kink, lambda: next_kink(law, path, here, stop.X, width))
        # One more width on each side keeps rounding from putting a node on the kink itself.
        bound = jnp.where(kink.switch >= 0, kink.before.t - width, 1.0)
        across = s.t >= bound
        reaches = s.t + 1.1 * s.step >= bound
        goal = jnp.where(across, kink.after.t + width, jnp.where(reaches, bound, s.t + s.step))
        tiny = across | (goal - s.t <= 1.2 * shortest)
        cell = Cell(here, goal - s.t, sample(s, goal, across), tiny)
        residual = _residual(cell, wave)
        taken = (residual <= LIMIT) | tiny
        record = lax.cond(taken, lambda: inspect(record, cell), lambda: record)
        growth = jnp.clip(0.8 * (LIMIT / (residual + 1e-9 * LIMIT)) ** 0.1, 0.25, 4.0)
        # The fault of a cell that reaches the end is often a singularity there.
        growth = jnp.where(taken, jnp.maximum(growth, 1.0), jnp.where(reaches, 0.6, growth))
        step = jnp.where(across | (reaches & taken), 1.0, cell.width * growth)
        effort = s.effort + jnp.where(jnp.isfinite(largest(cell.nodes.X)), 1, budget // 3)
        last = jax.tree.map(lambda x: x[-1], cell.nodes)
        moved = s._replace(t=goal, here=last, residual=jnp.maximum(s.residual, residual))
        s = select(taken, moved, s)
        return s._replace(step=step, kink=kink, sought=~across, effort=effort), record

    def unfinished(carry: tuple[_Walk, Tree]) -> Flag:
        return (carry[0].t < 1) & (carry[0].residual <= LIMIT) & (carry[0].effort < budget)

    zero, origin = jnp.zeros(()), Station(jnp.zeros(()), start.X)
    blank = Kink(origin, origin, zero, jnp.asarray(-1))
    step = jnp.asarray(0.37 if scalar else 1.0)
    first = _Walk(zero, start, step, blank, jnp.asarray(False), zero, jnp.asarray(0))
    s, record = lax.while_loop(unfinished, advance, (first, record))
    return jnp.where((s.t < 1) & (s.residual <= LIMIT), 1.0, s.residual), record
