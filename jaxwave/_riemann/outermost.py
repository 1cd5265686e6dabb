"""The speeds at data that lie on the boundary.

A solve moves such a state just inside. A power like `s^1.1` turns even that into a visible change
of speed, so the outer edge of a fan is taken from the state as it was given.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._characteristics.pencil import Law, speeds
from .._types import State

# How far inside to look, in multiples of the move. A power changes the speed about as much again
# on the way there. A kink on the boundary does not, and then the speed from inside is right.
_DEPTHS = np.array([[0.0], [1.0], [100.0]])
_POWER_LIKE = 1e3
# A state that has moved by a smaller share of itself was only rounded.
_ROUNDING = 1e-15


def limiting_speeds(law: Law, given: Array, moved: Array) -> Float[Array, "2 m"]:
    """At the left and the right state, and NaN where there is nothing to correct."""
    missing = jnp.full(law.num_speeds, jnp.nan)
    if law.system.domain is None:
        return jnp.stack([missing, missing])
    plain = Law(law.system, law.args, law.scale)

    def limit(U: State, move: State) -> Array:
        at, inside, deeper = lax.map(
            lambda V: speeds(plain, V / law.scale).real, U + _DEPTHS * move
        )
        return jnp.where(
            jnp.abs(at - inside) <= _POWER_LIKE * jnp.abs(deeper - inside), at, jnp.nan
        )

    def end(pair: tuple[State, State]) -> Array:
        U, move = pair[0], jnp.where(law.is_logarithmic | law.is_algebraic, 0.0, pair[1] - pair[0])
        on_boundary = jnp.any(jnp.abs(move) > _ROUNDING * jnp.abs(U))
        return lax.cond(on_boundary, lambda: limit(U, move), lambda: missing)

    return lax.map(end, lax.stop_gradient((given, law.state(moved))))
