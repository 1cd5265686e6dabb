"""Contacts. One has no profile; it is admissible if states that all balance join its ends."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._characteristics.pencil import gap, nonlinearity
from .._numerics.dense import largest, select
from .._types import Flag, Scalar
from .accuracy import Accuracy, Context
from .chain import Wave
from .equations import balance

# Where the chord is sampled. The shares avoid any symmetry.
_SHARES = np.array([0.23, 0.52, 0.81])


class Contact(NamedTuple):
    """What can be said of a jump that moves with its characteristics, without following a curve."""

    found: Flag  # its speed does not change along its family
    evident: Flag  # and it needs no further check
    crosses: Flag  # a coincidence, so that the other family leaves it on both sides
    backward: Flag  # its right end is the further from a coincidence


def none() -> Contact:
    return Contact(*[jnp.asarray(False)] * 4)


def examine(
    context: Context, wave: Wave, speeds: Array, fastest: Scalar, accuracy: Accuracy, final: Flag
) -> Contact:
    """`speeds` are those of all families at the two ends."""
    gaps = jnp.stack([gap(speeds[0], wave.left_family), gap(speeds[1], wave.right_family)])
    # On a coincidence, the rank of a speed does not say which family it is.
    backward = gaps[0] < gaps[1] / 2
    X, family = select(backward, (wave.right, wave.right_family), (wave.left, wave.left_family))
    found = jnp.abs(nonlinearity(context.law, X, family)[1]) < accuracy.descent * fastest
    crosses = (wave.left_family > wave.right_family) & (jnp.min(gaps) > accuracy.singular * fastest)

    def imbalance(share: Scalar) -> Scalar:
        part = wave._replace(right=wave.left + share * (wave.right - wave.left))
        return largest(balance(context, part)[:, -1])

    def straight() -> Flag:
        return largest(lax.map(imbalance, jnp.asarray(_SHARES))) < accuracy.balance

    # The contacts of a repeated speed fill a surface, which has no one curve to follow.
    repeated = (jnp.max(gaps) < accuracy.meeting * fastest) & (context.law.num_speeds > 2)
    evident = lax.cond(found & final & ~repeated, straight, lambda: found)
    return Contact(found, evident, found & crosses, found & backward)
