"""What is wrong with the data, whatever the waves."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._characteristics.pencil import Law
from .._characteristics.scaling import clearance, move_inside
from .._results import RESULTS, first_failure
from .._types import Flag, State

# A state may be this far outside the domain, relative to the data: a rounding error in a sum.
_ROUNDING = 1e-12


def in_units_of(bare: Law, data: Array) -> Law:
    """The law with each variable over a power of two, which rounds nothing, near its size."""
    size = jnp.max(jnp.abs(data), axis=0)
    size = jnp.where((size > 0) & jnp.isfinite(size), size, 1.0)
    return Law(bare.system, bare.args, lax.reduce_precision(size, 11, 0))


def admit(law: Law, data: Array) -> tuple[Array, RESULTS]:
    """The data, with a state that misses the domain by rounding moved into it."""
    numbers = [data, *(x for x in jax.tree.leaves(law.args) if eqx.is_inexact_array(x))]
    # An infinite parameter can be meant, as a limit. If it is not, the flux shows it.
    missing = jnp.any(jnp.stack([jnp.isnan(x).any() for x in numbers])) | jnp.any(jnp.isinf(data))

    def inside(U: State) -> tuple[Flag, State]:
        X = law.coordinates(U)
        distance, normal = clearance(law, X)
        nearest = X - distance * normal
        moved = jnp.where(jnp.all(law.margins(nearest) >= 0), nearest, move_inside(law, X))
        return distance < -_ROUNDING, jnp.where(distance < 0, law.state(moved), U)

    outside, admitted = lax.map(inside, data)
    return admitted, first_failure(
        (missing, RESULTS.nonfinite_input),
        (outside[0], RESULTS.left_outside_domain),
        (outside[1], RESULTS.right_outside_domain),
    )
