"""A fan that has been recorded, as a function of position: the bases of a composite."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from .._characteristics.pencil import characteristic
from .._numerics import dense
from .._types import Index, Scalar, State
from .setting import Record, Row, Setting

# On a shorter step of a fan, a cubic is more exact than an eigenvalue beside a coincidence.
_SHORT_STEP = 4e-4


class Fan(NamedTuple):
    """A recorded fan, as far as `length`."""

    first: Index
    last: Index
    family: Index
    length: Scalar

    def at(self, setting: Setting, record: Record, position: Scalar) -> tuple[State, Scalar]:
        """The state by quintic interpolation, and its speed. Past the ends, both go straight on."""
        size = setting.start.size

        def halve(ends: tuple[Index, Index]) -> tuple[Index, Index]:
            middle = (ends[0] + ends[1]) >> 1
            before = record.row(middle, size).position <= position
            return dense.select(before, (middle, ends[1]), (ends[0], middle))

        ends = lax.while_loop(lambda e: e[1] - e[0] > 1, halve, (self.first, self.last))
        a, b = (record.row(index, size) for index in ends)
        h = b.position - a.position + dense.TINY
        inside = jnp.where(position < a.position, a.position, position)
        inside = jnp.where(position > b.position, b.position, inside)
        t, beyond = (inside - a.position) / h, position - inside
        edge = dense.select(beyond < 0, a, b)

        def half(row: Row, t: Scalar, h: Scalar) -> State:
            weights = t * h * row.tangent * (1 + 3 * t) + (t * h) ** 2 / 2 * row.curvature
            return (1 - t) ** 3 * weights

        X = a.X + (b.X - a.X) * t**3 * (10 - 15 * t + 6 * t**2) + half(a, t, h) + half(b, 1 - t, -h)
        X += beyond * edge.tangent
        cubic = a.speed + (b.speed - a.speed) * t**2 * (3 - 2 * t) + beyond * edge.rate
        cubic += h * t * (1 - t) * (a.rate * (1 - t) - b.rate * t)
        short = (h < _SHORT_STEP) & (jnp.minimum(position, self.length - position) < _SHORT_STEP)
        short &= setting.law.num_speeds > 1
        return X, jnp.where(short, cubic, characteristic(setting.law, X, self.family).speed)
