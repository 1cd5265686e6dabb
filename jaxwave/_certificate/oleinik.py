"""Oleinik's condition: the graph of a scalar flux stays on one side of a jump's chord."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .._numerics.dense import largest, sign
from .._types import Scalar
from .answer import Wave
from .cells import Cell, Stretch, least, walk
from .fans import yardstick
from .probe import Probe, probe
from .record import LIMIT, Certificate, findings, relative, unless


class _Record(NamedTuple):
    depth: Scalar  # below the chord, beyond rounding
    height: Scalar  # above it
    invalid: Scalar
    diffusion: Scalar  # the least


def check_oleinik(wave: Wave) -> tuple[Certificate, Scalar]:
    """The graph is tested at every kink and every least height. Also how much it bulges."""
    law, left, right, speed = wave.law, wave.left, wave.right, wave.edges[0]
    side = sign(right.at.G - left.at.G)[0]
    floor = (left.rounding(speed) + right.rounding(speed) + wave.scatter)[0]
    stretch = Stretch(lambda _, t: left.X + t * wave.chord, left, right, wave.families[0])

    def heights(node: Probe) -> tuple[Scalar, Scalar]:
        height = side * (node.at.F - left.at.F - speed * (node.at.G - left.at.G))[0]
        noise = floor + node.rounding(speed)[0]
        return height, jnp.where(height < 0, jnp.minimum(height + noise, 0.0), height - noise)

    def inspect(record: _Record, cell: Cell) -> _Record:
        values, clear = jax.vmap(heights)(cell.nodes)

        def look() -> Scalar:
            X = stretch.path(cell.start, cell.start.t + least(values) * cell.width)
            found = heights(probe(law, X, stretch.family))
            return jnp.where(found[0] < 0, -found[1], 0.0)

        near = ~cell.tiny & (jnp.min(values) < 0.3 * largest(values))
        depth = jnp.maximum(
            jnp.max(jnp.where(values < 0, -clear, 0.0)), lax.cond(near, look, lambda: 0.0)
        )
        diffusion = record.diffusion
        if law.system.viscosity is not None:
            D = lax.map(lambda X: law.system.D(law.state(X), law.args)[0, 0], cell.nodes.X)
            diffusion = jnp.minimum(diffusion, jnp.min(D))
        return _Record(
            jnp.maximum(record.depth, depth),
            jnp.maximum(record.height, jnp.max(clear)),
            jnp.maximum(record.invalid, largest(cell.nodes.invalid)),
            diffusion,
        )

    zero = jnp.zeros(())
    sizes = yardstick(wave)._replace(width=jnp.asarray(jnp.inf))
    residual, record = walk(law, stretch, sizes, inspect, _Record(zero, zero, zero, zero))
    # Any viscosity that diffuses picks the same shocks, and one that does not picks none of them.
    shocks = jnp.maximum(relative(record.depth, record.height, 0.0), unless(record.diffusion >= 0))
    found = findings(shocks=shocks, states=record.invalid, continuity=unless(residual <= LIMIT))
    return found, relative(record.height, jnp.abs(speed * sizes.jump[0]), floor)
