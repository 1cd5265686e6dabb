"""The solution of a system as a function of x/t."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from .._characteristics.kinks import Station
from .._characteristics.pencil import Law
from .._kernel import differentiable_kernel, kernel
from .._numerics.dense import entry, pick, put
from .._types import Flag, Index, Scalar, State
from . import paths
from .chain import FAN, Chain
from .waves import Table


class ChainProfile(NamedTuple):
    """Links of no strength are kept, since they carry the derivatives of waves about to appear."""

    table: Table
    count: Index  # type: ignore[assignment]
    kinds: Int[Array, " waves"]
    paths: paths.Path

    def in_tail(self, law: Law, side: Index, xi: Scalar) -> State:
        return law.state_of(entry(self.table.tails, side).state(xi))

    def state_at(self, law: Law, xi: Scalar) -> State:
        table = self.table
        passed = jnp.sum((jnp.arange(self.kinds.size) < self.count) & (table.edges[:, 1] <= xi))
        edges = pick(table.edges, passed)
        inside = (passed < self.count) & (edges[0] < xi) & (xi < edges[1])
        path, spreads = entry(self.paths, passed), pick(self.kinds, passed) == FAN
        side = (path.family > 0) * 1
        cut_speed = pick(table.tails.cut_speed, side)
        thin = inside & spreads & path.drains & ((xi - cut_speed) * (1 - 2 * side) > 0)
        curved, empty = inside & spreads & ~thin, inside & ~spreads

        found = kernel(paths.find_in_fan)(law, path, xi, curved)
        source = pick(pick(table.sees, passed), path.backward * 1)
        state = differentiable_kernel(paths.state_in_fan)(law, path, found, source, xi, curved)
        # Between the edges of a vacuum, what is left of the state varies linearly.
        start, stop = pick(table.states, passed), pick(table.states, passed + 1)
        share = jnp.where(empty, xi - edges[0], 0.0) / jnp.where(empty, edges[1] - edges[0], 1.0)
        state = jnp.where(curved, state, jnp.where(empty, start + share * (stop - start), start))
        return jnp.where(thin, self.in_tail(law, side, jnp.where(thin, xi, cut_speed)), state)


def profile_of(law: Law, chain: Chain, table: Table, fans: paths.Path) -> ChainProfile:
    def complete(i: Index, fans: paths.Path) -> paths.Path:
        path = entry(fans, i)
        path = paths.complete(law, path, pick(pick(table.edges, i), 1 - path.backward))
        return jax.tree.map(lambda x, y: put(x, i, y), fans, path)

    fans = lax.fori_loop(0, chain.count, complete, fans)
    return ChainProfile(table, chain.count, chain.links.kind, fans)


class Fans(NamedTuple):
    """A profile's fans as the certificate asks for them: by their rows in the table."""

    law: Law
    profile: ChainProfile

    def _path(self, row: Index) -> paths.Path:
        return entry(self.profile.paths, pick(self.profile.table.links, row))

    def extent(self, row: Index) -> tuple[Index, Flag]:
        path = self._path(row)
        return path.count, path.backward

    def knot(self, row: Index, k: Index) -> State:
        return pick(self._path(row).knots, k)

    def between(self, row: Index, k: Index, known: Station, t: Scalar) -> State:
        return paths.between(self.law, self._path(row), k, known, t)

    def tail(self, side: Index, xi: Scalar) -> State:
        return self.profile.in_tail(self.law, side, xi)

    def tail_edge(self, side: Index) -> Scalar:
        return pick(self.profile.table.tails.edge_speed, side)
