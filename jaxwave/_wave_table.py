"""The table of waves that users read, and that the certificate judges."""

import enum

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ._types import Index


class WaveKind(enum.IntEnum):
    """The values of `Waves.kind`."""

    none = 0
    fan = 1
    shock = 2
    contact = 3
    transitional_shock = 4
    transitional_fan = 5
    overcompressive_shock = 6
    vacuum = 7


class Waves(eqx.Module):
    """The waves of a solution from left to right, padded with `WaveKind.none`, -1 and NaN.

    Attributes:
        kind: a `WaveKind`.
        family: the rank of the wave's speed among the characteristic speeds, 0 for the slowest. A
            wave that belongs to several has the lowest; a vacuum has -1.
        left, right: the states on either side.
        left_speed, right_speed: the edges in x/t, which are equal for a jump.
    """

    kind: Int[Array, " waves"]
    family: Int[Array, " waves"]
    left: Float[Array, "waves n"]
    right: Float[Array, "waves n"]
    left_speed: Float[Array, " waves"]
    right_speed: Float[Array, " waves"]


def padded(waves: Waves, count: Index) -> Waves:
    """The first `count` waves, and padding in place of the rest."""
    used = jnp.arange(waves.kind.size) < count
    padding = Waves(0, -1, jnp.nan, jnp.nan, jnp.nan, jnp.nan)  # type: ignore[arg-type]
    return jax.tree.map(lambda x, y: jnp.where(used, x.T, y).T, waves, padding)
