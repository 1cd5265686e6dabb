"""Derivatives of a certified chain, by the implicit function theorem on its equations."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics.dense import largest
from .accuracy import Context, accuracy_for
from .chain import Chain
from .equations import value_alone
from .refine import WEAK, least_squares, linearise_chain

# The share of a change that the linearised equations may leave unexplained.
_CONSISTENT = 1e-4


def _with_unknowns(chain: Chain, states: Array, speed: Array) -> Chain:
    return chain._replace(links=chain.links._replace(speed=speed)).with_states(states)


@eqx.filter_custom_jvp
def _root(context: Context, ends: Array, chain: Chain) -> tuple[Array, Array]:
    return chain.states, chain.links.speed


@_root.def_jvp
def _root_jvp(primals: tuple, tangents: tuple) -> tuple:
    context, ends, _ = primals
    root, accuracy = _root(*primals), accuracy_for(True)
    chain = _with_unknowns(primals[2], *root)
    rows = linearise_chain(context, chain, accuracy, WEAK).rows

    def residual(context: Context) -> Array:
        return linearise_chain(context, chain, accuracy, WEAK, value_alone).rows[..., -1:]

    change = jnp.zeros_like(rows[..., -1:])
    if jax.tree.leaves(tangents[0]):
        change = eqx.filter_jvp(residual, (context,), (tangents[0],))[1]
    shifts = jnp.zeros_like(ends) if tangents[1] is None else tangents[1]
    step = least_squares(
        rows[..., :-1], change, chain.count, shifts[..., None], context.law.is_algebraic, 1e-11
    )
    # No change of these waves meets a change of the data that would create another.
    size = largest(change) + largest(shifts) + largest(step.states)
    exists = jnp.where(step.misfit <= _CONSISTENT * size, 1.0, jnp.nan)
    return root, (exists * step.states[..., 0], exists * context.speed * step.speeds[..., 0])


def as_function_of_data(context: Context, chain: Chain, ends: Array) -> Chain:
    """The same chain, which now moves with the law's parameters and with the end states."""
    return _with_unknowns(chain, *_root(context, ends, chain))
