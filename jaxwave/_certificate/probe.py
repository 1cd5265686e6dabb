"""The law at one state, with the rounding errors that its values must be allowed."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._characteristics.noise import speed_noise
from .._characteristics.pencil import Law, Pencil, deflate, pencil
from .._characteristics.scaling import clearance, is_complex
from .._numerics import eigen
from .._numerics.dense import EPSILON, dot, largest, pick
from .._types import Index, Scalar, State
from .record import unless

# The rounding error of a user's function, relative to the terms that make it up.
ROUNDING = 32 * EPSILON
# And the most that it is believed to have, if it is seen to scatter by more.
_MOST_SCATTER = 1e-10
_NEIGHBOURS = np.array([-2.3, -1.0, 0.0, 1.4, 3.1])


class Probe(NamedTuple):
    X: State
    at: Pencil
    speeds: Float[Array, " m"]
    speed: Scalar  # of the family in question
    blur: Scalar  # its rounding error
    carried: Scalar  # the flux as a speed: where it is flat, its slope is the rounding of this
    invalid: Scalar  # how far outside the domain it is, and one if it is not hyperbolic

    def rounding(self, speed: Scalar) -> State:
        """In `F - speed G`, from their own digits and from those of the state."""
        F, G, A, B = (jnp.abs(term) for term in self.at)
        digits = jnp.abs(self.X) + (self.X.size > 1)
        return ROUNDING * (F + dot(A, digits) + jnp.abs(speed) * (G + dot(B, digits)))

    def stiffness(self, speed: Scalar) -> State:
        """How much `F - speed G` changes when the state is wrong by a unit."""
        return jnp.sum(jnp.abs(self.at.A - speed * self.at.B), axis=1)


@eqx.filter_jit
def probe(law: Law, X: State, family: Index) -> Probe:
    at = pencil(law, X)
    real, imaginary = eigen.spectrum(deflate(law, at)[0])
    capacity = jnp.sum(jnp.abs(at.B), axis=1)
    carried = jnp.min(jnp.abs(at.F) / jnp.where(capacity > 0, capacity, 1.0))
    blur = largest(real) * (ROUNDING + speed_noise(real, family)) + ROUNDING * carried
    outside = lax.cond(
        jnp.all(law.margins(X) >= 0), lambda: jnp.zeros(()), lambda: largest(clearance(law, X)[0])
    )
    invalid = jnp.maximum(outside, unless(~is_complex(real, imaginary) & ~jnp.any(jnp.isnan(real))))
    return Probe(X, at, real, pick(real, family), blur, carried, invalid)


def scatter(law: Law, start: State, stop: State) -> State:
    """A flux can lose more digits than its values show. Close neighbours give that away."""
    step = (stop - start) * jnp.minimum(0.02, 1e-7 / largest(stop - start))
    points = (start + stop) / 2 + _NEIGHBOURS[:, None] * step
    at = lax.map(lambda X: pencil(law, X), points)
    expected = dot((at.A[1:] + at.A[:-1]) / 2, jnp.diff(points, axis=0)[:, None])
    found = 8 * jnp.max(jnp.abs(jnp.diff(at.F, axis=0) - expected), axis=0)
    return jnp.minimum(found, _MOST_SCATTER * jnp.abs(at.F[0]))


def balance_terms(law: Law, U: State) -> tuple[State, State]:
    """`F` and `G` in the user's variables."""
    return law.system.F(U, law.args), law.system.G(U, law.args)
