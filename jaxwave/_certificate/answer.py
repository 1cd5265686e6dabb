"""What is put before the certificate: the table of waves, and witnesses that it does not trust."""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._characteristics.kinks import Station
from .._characteristics.pencil import Law
from .._numerics.dense import norm, pick
from .._types import Flag, Index, Scalar, State
from .._wave_table import WaveKind, Waves
from .probe import Probe


class FanPaths(Protocol):
    """The curves along which `evaluate` finds the states inside fans, by their row of the table."""

    def extent(self, row: Index) -> tuple[Index, Flag]:
        """How many points of the fan are kept, and whether they run from right to left."""

    def knot(self, row: Index, k: Index) -> State:
        """One of those points, in the law's coordinates."""

    def between(self, row: Index, k: Index, known: Station, t: Scalar) -> State:
        """The point at the share `t` of the way from knot `k` to the next, from one before it."""

    def tail(self, side: Index, xi: Scalar) -> State:
        """In the user's variables, where a fan thins out on that side of a vacuum."""

    def tail_edge(self, side: Index) -> Scalar:
        """The speed at which nothing is left of it."""


class Answer(NamedTuple):
    """A state on a kink or a boundary has several sets of speeds, so each wave names a point that
    it `sees` its end from. The certificate checks that this is the table's state but for rounding.
    """

    data: Float[Array, "2 n"]
    waves: Waves
    count: Index  # type: ignore[assignment]
    sees: Float[Array, "waves 2 n"]  # in the law's coordinates
    families: Int[Array, "waves 2"]  # at each end
    typical: Scalar  # speed of this problem
    slowest: Scalar  # that matters in it, such as the speed of sound in a cold gas

    def row(self, i: Index) -> Waves:
        row = jax.tree.map(lambda x: pick(x, i), self.waves)
        kind = jnp.where((i >= 0) & (i < self.count), row.kind, int(WaveKind.none))
        return Waves(kind, row.family, row.left, row.right, row.left_speed, row.right_speed)


class Wave(NamedTuple):
    """One wave as the checks need it."""

    law: Law
    left: Probe
    right: Probe
    families: Int[Array, " 2"]
    edges: Float[Array, " 2"]
    slip: Scalar  # how far its states may be from where they should be
    slack: Scalar  # and its speeds
    scatter: State  # the rounding error of the law that its values at the ends do not show

    @property
    def strength(self) -> Scalar:
        return norm(self.right.X - self.left.X)

    @property
    def chord(self) -> State:
        return self.right.X - self.left.X
