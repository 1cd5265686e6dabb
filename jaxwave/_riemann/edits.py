"""An edit: a few waves to stand in place of a stretch of a chain."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._types import Flag, Index
from .chain import NONE, Chain, Link


class Edit(NamedTuple):
    """Three waves, some of kind `NONE`, to stand in place of those from `start` up to `stop`."""

    start: Index
    stop: Index
    links: Link
    possible: Flag

    def keeping_kink(self, chain: Chain) -> "Edit":
        """The last of the new waves ends on the kink that the last of the old ones did."""
        index = jnp.arange(3)
        last = jnp.max(jnp.where(self.links.kind != NONE, index, 0))
        kink = jnp.where(index == last, chain.link(self.stop - 1).kink, self.links.kink)
        return self._replace(links=self.links._replace(kink=kink))


def edit(start: Index, stop: Index, *links: Link, possible: Flag | bool = True) -> Edit:
    padded = [*links, *[links[0]._replace(kind=jnp.asarray(NONE))] * (3 - len(links))]
    stacked = jax.tree.map(lambda *x: jnp.stack(x), *padded)
    return Edit(start, stop, stacked, jnp.asarray(possible))
