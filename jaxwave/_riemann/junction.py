"""Where two fans meet on a coincidence: the paper's analysis, as a solve needs it."""

import jax
import jax.numpy as jnp
from jax import lax

from .._characteristics.double import Pair, block, lines, pair
from .._characteristics.pencil import Law, speeds
from .._numerics.dense import dot, pick, sign, unit
from .._types import Index, Scalar, State
from .chain import Wave


def _meeting(law: Law, wave: Wave, X: State) -> Pair:
    """The two families whose speeds meet at the right end of a wave."""
    if law.num_speeds == 2:
        return pair(law, X, jnp.zeros((), int))
    lower = jnp.minimum(wave.right_family, wave.next_family)
    near = speeds(law, X).real
    below, own, above = (pick(near, lower + shift) for shift in (-1, 0, 1))
    nearer_below = (lower > 0) & ((lower == law.num_speeds - 1) | (own - below < above - own))
    return pair(law, X, lower - ((wave.right_family == wave.next_family) & nearer_below))


def discriminant_slope(law: Law, wave: Wave, X: State, direction: State) -> Scalar:
    """Of the versal deformation's `p`, which only touches zero, while this changes sign."""
    return jax.jvp(lambda X: _meeting(law, wave, X).discriminant, (X,), (direction,))[1]


def double_speed(law: Law, wave: Wave) -> Scalar:
    """The mean of the two speeds has all its digits, where each alone has only half."""
    return _meeting(law, wave, wave.right).mean


def way_out(law: Law, X: State, lower: Index, chord: State) -> State:
    """Of the continuations from a coincidence, the unit tangent of the one nearest a chord."""
    tangents, exists = lines(block(law, lax.stop_gradient(X), lower))
    cosines = jnp.where(exists, dot(tangents, unit(chord)), 0.0)
    best = jnp.argmax(jnp.abs(cosines))
    return pick(tangents, best) * sign(pick(cosines, best))
