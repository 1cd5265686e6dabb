"""Contacts. One has no profile; it is admissible if states that all balance join its ends."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._characteristics.pencil import gap, nonlinearity
from .._numerics.dense import largest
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
    resonant: Flag  # at one end another speed is the same, so that the rank there means nothing


def none() -> Contact:
    return Contact(*[jnp.asarray(False)] * 3)


def examine(
    context: Context, wave: Wave, speeds: Array, fastest: Scalar, accuracy: Accuracy, final: Flag
) -> Contact:
    """`speeds` are those of all families at the two ends."""
    rate = nonlinearity(context.law, wave.left, wave.left_family)[1]
    found = jnp.abs(rate) < accuracy.descent * fastest
    gaps = jnp.stack([gap(speeds[0], wave.left_family), gap(speeds[1], wave.right_family)])
    meets = gaps < accuracy.meeting * fastest

    def imbalance(share: Scalar) -> Scalar:
        part = wave._replace(right=wave.left + share * (wave.right - wave.left))
        return largest(balance(context, part)[:, -1])

    def straight() -> Flag:
        return largest(lax.map(imbalance, jnp.asarray(_SHARES))) < accuracy.balance

    # The contacts of a repeated speed fill a surface, which has no one curve to follow.
    repeated = jnp.all(meets) & (context.law.num_speeds > 2)
    evident = lax.cond(found & final & ~repeated, straight, lambda: found)
    return Contact(found, evident, found & jnp.any(meets))
