"""A fan conserves `G`, stays in the domain, and has a speed that never falls."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._characteristics.pencil import gap, nonlinearity, pencil
from .._numerics.dense import TINY, dot, largest, norm, pick, select, sign
from .._types import Flag, Index, Scalar, State
from .answer import FanPaths, Wave
from .cells import SLOPES, Cell, Stretch, Yardstick, least, walk
from .probe import ROUNDING, Probe, probe
from .record import LIMIT, Certificate, findings, relative

# Speeds on the two sides of a kink that differ by a smaller share of their own size are the same.
_SAME = 1e-11
# The rate at which a speed may fall between two nodes, relative to its mean rate over the fan.
_DESCENT = 1e-6
# An edge is compared with the speed this far inside, relative to the fan.
_INSIDE = 1e-9
# A power of the distance changes the speed at an end by at most this many times as much again.
_POWER_LIKE = 1e4
_COINCIDENT = 1e-6


class _Record(NamedTuple):
    fall: Scalar
    falls_at: State
    invalid: Scalar


def yardstick(wave: Wave) -> Yardstick:
    left, right = wave.left.at, wave.right.at
    width = jnp.abs(wave.edges[1] - wave.edges[0])
    noise = ROUNDING * jnp.maximum(jnp.abs(left.F), jnp.abs(right.F)) + wave.scatter
    return Yardstick(wave.strength, width, right.G - left.G, noise, wave.slip)


def _blur(wave: Wave, nodes: Probe) -> Array:
    """Toward an end that is a power of the distance, the terms that cancel in a speed grow."""
    near = jnp.minimum(norm(nodes.X - wave.left.X), norm(nodes.X - wave.right.X))
    return nodes.blur + nodes.carried * ROUNDING * jnp.minimum(near + ROUNDING, 1.0) ** -0.75


def _edges(wave: Wave, open_: Flag) -> Scalar:
    """How far the table's edges are from the speeds at the ends, except where it drains."""
    inward = np.array([1.0, -1.0])
    ends = jax.tree.map(lambda *x: jnp.stack(x), wave.left, wave.right)
    share = jnp.clip(_INSIDE + 1e-13 / wave.strength, _INSIDE, 0.5)
    reach = share * inward[:, None] * wave.chord
    inside = lax.map(lambda X: probe(wave.law, X, wave.families[0]), ends.X + reach)
    change = jnp.abs(inside.speed - ends.speed)
    excess = inward * (wave.edges - ends.speed)
    unbounded = (excess == -jnp.inf) & (change > 1e-4 * jnp.abs(ends.speed))
    steep = change > 10 * share * jnp.abs(ends.speed[1] - ends.speed[0])
    steep |= (change > 1e-4 * jnp.abs(ends.speed)) & (wave.law.size == 1)
    level = jnp.where(wave.edges == 0, _blur(wave, ends), ends.blur)
    # On a coincidence the table gives the mean of the two speeds.
    gaps = jax.vmap(gap, (0, None))(ends.speeds, wave.families[0])
    level += jnp.where(gaps < _COINCIDENT * largest(ends.speeds), gaps, 0.0)
    allowance = wave.slack + level + change * jnp.where((excess < 0) & steep, _POWER_LIKE, 1.0)
    return relative(jnp.where(unbounded | open_, 0.0, jnp.abs(excess)), 0.0, allowance)


def _fall_between_nodes(
    wave: Wave, cell: Cell, stretch: Stretch, sense: Scalar, blur: Scalar
) -> tuple:
    """The speed may dip between nodes that rise. Its polynomial says where to look."""
    chord = cell.nodes.X[-1] - cell.nodes.X[0]
    rise = jnp.abs(cell.nodes.speed[-1] - cell.nodes.speed[0])

    def look() -> tuple[Scalar, State]:
        X = stretch.path(
            cell.start,
            cell.start.t + jnp.clip(least(sense * cell.nodes.speed, 1), 1e-3, 0.999) * cell.width,
        )
        found, rate = nonlinearity(wave.law, X, stretch.family)
        fall = -sense * sign(dot(found.right, chord)) * rate * norm(chord)
        # Beside a coincidence the rate is all rounding error.
        distinct = gap(found.speeds, stretch.family) > 1e-3 * largest(found.speeds)
        allowance = _DESCENT * rise + wave.slack + 100 * blur
        return relative(jnp.where(distinct, fall, 0.0), 0.0, allowance), X

    suspect = ~cell.tiny & (jnp.min(sense * dot(SLOPES, cell.nodes.speed)) < 0.3 * rise)
    return lax.cond(suspect, look, lambda: (jnp.zeros(()), chord))


def _inspect(wave: Wave, stretch: Stretch, sense: Scalar, record: _Record, cell: Cell) -> _Record:
    nodes = cell.nodes
    before, after = nodes.speed[:-1], nodes.speed[1:]
    own = jnp.minimum(jnp.abs(before), jnp.abs(after))
    same = (before == after) | (norm(jnp.diff(nodes.X, axis=0)) < wave.slip * (wave.law.size > 1))
    falls = jnp.where(same, 0.0, sense * (before - after))
    blur = _blur(wave, nodes)
    falls /= (_SAME * own + blur[:-1] + blur[1:] + wave.slack + TINY) / LIMIT
    between = _fall_between_nodes(wave, cell, stretch, sense, jnp.max(blur[1:-1]))
    at_nodes = largest(jnp.maximum(falls, 0.0)), pick(nodes.X, jnp.argmax(falls))
    fall = select(between[0] > at_nodes[0], between, at_nodes)
    invalid = jnp.maximum(record.invalid, largest(nodes.invalid))
    return _Record(*select(fall[0] > record.fall, fall, record[:2]), invalid)  # type: ignore[call-arg]


def _drift(wave: Wave) -> Scalar:
    """A variable with no flux cannot change in a fan, not even where the fan's speed is zero."""
    left, right = wave.left.at, wave.right.at
    middle = pencil(wave.law, wave.left.X + wave.chord / 2)
    fixed = jnp.all((left.A == 0) & (middle.A == 0) & (right.A == 0), axis=1)
    fixed &= wave.edges[1] - wave.edges[0] > wave.slack
    capacity = jnp.sum(jnp.abs(left.B), axis=1)
    return relative(
        fixed * jnp.abs(right.G - left.G), capacity * wave.strength, capacity * wave.slip
    )


def check_fan(wave: Wave, paths: FanPaths, row: Index, drains: Flag) -> tuple[Certificate, State]:
    """Also where its speed falls most. `drains` flags each end that has a vacuum beyond it."""
    count, backward = paths.extent(row)
    sense, family, sizes = jnp.where(backward, -1.0, 1.0), wave.families[0], yardstick(wave)
    sides = wave.left, wave.right
    # The ends count with the speeds that the table gives them.
    left, right = (
        end._replace(speed=jnp.where(drains[side], end.speed, wave.edges[side]))
        for side, end in enumerate(sides)
    )
    source, target = select(backward, (right, left), (left, right))

    def advance(k: Index, carry: tuple[Probe, Scalar, _Record]) -> tuple[Probe, Scalar, _Record]:
        start, residual, record = carry
        inner = lambda: probe(wave.law, paths.knot(row, k + 1), family)  # noqa: E731
        stop = lax.cond(k == count - 2, lambda: target, inner)
        stretch = Stretch(lambda known, t: paths.between(row, k, known, t), start, stop, family)
        found, record = walk(
            wave.law, stretch, sizes, lambda *x: _inspect(wave, stretch, sense, *x), record
        )
        return stop, jnp.maximum(residual, found), record

    zero = jnp.zeros(())
    start = source, zero, _Record(zero, source.X, zero)
    _, residual, record = lax.fori_loop(0, jnp.maximum(count - 1, 1), advance, start)
    outer = jnp.stack(
        [paths.knot(row, 0 * count) - source.X, paths.knot(row, count - 1) - target.X]
    )
    found = findings(
        ends=relative(jnp.abs(outer), 0.0, wave.slip),
        order=_edges(wave, drains),
        fans=residual,
        kinks=record.fall,
        states=jnp.maximum(record.invalid, _drift(wave) if wave.law.size > 1 else 0.0),
    )
    return found, record.falls_at
