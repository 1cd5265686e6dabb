"""Many small arrays as one, so that XLA's runtime has one buffer to move instead of dozens."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

# A larger array is worth a buffer of its own, and too costly to copy for each problem of a batch.
_LARGEST_PACKED = 256


class Packed(NamedTuple):
    flat: Array
    loose: list[Array]


def _is_moved(leaf: Any) -> bool:
    return eqx.is_array(leaf) and leaf.size > 0


def _fits(leaf: Any) -> bool:
    """Whether it is small, and of a type that float64 holds."""
    real = any(jnp.issubdtype(leaf.dtype, kind) for kind in (bool, jnp.signedinteger, jnp.floating))
    return real and leaf.size <= _LARGEST_PACKED


def pack(tree: Any) -> Packed:
    """The arrays of a pytree. Its first small array leads `flat`."""
    arrays = list(filter(_is_moved, jax.tree.leaves(tree)))
    small = [jnp.ravel(x).astype(float) for x in arrays if _fits(x)]
    return Packed(jnp.concatenate(small or [jnp.zeros(1)]), [x for x in arrays if not _fits(x)])


class Layout:
    """What `pack` leaves out: shapes, types and everything that is not an array."""

    def __init__(self, tree: Any) -> None:
        leaves, self._structure = jax.tree.flatten(tree)
        self._moved = list(map(_is_moved, leaves))
        self._leaves = [
            jax.ShapeDtypeStruct(x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves
        ]

    def unpack(self, packed: Packed) -> Any:
        loose, start = iter(packed.loose), 0
        leaves: list[Any] = []
        for leaf, moved in zip(self._leaves, self._moved, strict=True):
            if moved and _fits(leaf):
                entries = lax.slice_in_dim(packed.flat, start, start + leaf.size)
                leaves.append(entries.reshape(leaf.shape).astype(leaf.dtype))
                start += leaf.size
            elif moved:
                leaves.append(next(loose))
            else:
                empty = isinstance(leaf, jax.ShapeDtypeStruct)
                leaves.append(np.zeros(leaf.shape, leaf.dtype) if empty else leaf)
        return jax.tree.unflatten(self._structure, leaves)
