"""How much of a speed or an eigenvector is rounding error."""

import jax.numpy as jnp
from jaxtyping import Array

from .._numerics.dense import EPSILON, TINY, largest
from .._types import Flag, Index, Scalar
from .pencil import gap


def speed_noise(speeds: Array, family: Index) -> Scalar:
    """The rounding error in a speed, relative to the fastest. It grows as others come near."""
    if speeds.size == 1:
        return jnp.asarray(EPSILON)
    crowding = largest(speeds) / (gap(speeds, family) + TINY)
    if speeds.size == 2:
        return jnp.minimum(8 * EPSILON * crowding, 1e-7)
    return jnp.minimum(8 * EPSILON * jnp.minimum(crowding, 1e8) ** 2, 1e-6)


def direction_noise(speeds: Array, family: Index, drains: Flag | bool = False) -> Scalar:
    """The rounding error in an eigenvector, at most as much as still leaves it of use.

    In a fan that `drains` into a vacuum the pencil itself loses digits, where little is left.
    """
    relative_gap = gap(speeds, family) / (largest(speeds) + TINY)
    usual = jnp.minimum(speed_noise(speeds, family) / (relative_gap + TINY), 1e-5)
    return jnp.where(drains, 100 * usual, usual)
