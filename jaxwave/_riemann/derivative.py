"""Derivatives of a certified chain, by the implicit function theorem on its equations."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._numerics.kernel import differentiable_kernel, forward_jacobian, perturb, with_jacobian
from .accuracy import Context, accuracy_for
from .chain import Chain
from .equations import value_alone
from .refine import WEAK, least_squares, linearise_chain


def _sensitivities(
    context: Context, chain: Chain, moving: tuple[bool, ...], ends_move: bool
) -> tuple[Array, Array]:
    """The derivatives of the states and of the jumps' speeds: by parameters, then by end states."""
    size = context.law.size
    displaced, origin = perturb(context, moving)
    accuracy, extra = accuracy_for(True), 2 * size * ends_move
    rows = linearise_chain(context, chain, accuracy, WEAK).rows

    def residual(offset: Array) -> Array:
        return linearise_chain(displaced(offset), chain, accuracy, WEAK, value_alone).rows[..., -1]

    slopes = forward_jacobian(residual, origin)[1] if origin.size else rows[..., :0]
    residuals = jnp.pad(slopes, ((0, 0), (0, 0), (0, extra)))
    shifts = jnp.asarray(np.eye(2 * size, origin.size + extra, origin.size).reshape(2, size, -1))
    step = least_squares(
        rows[..., :-1], residuals, chain.count, shifts, context.law.is_algebraic, 1e-11
    )
    slopes = step.states, context.speed * step.speeds
    return jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0.0), slopes)


def as_function_of_data(context: Context, chain: Chain, ends: Array) -> Chain:
    """The same chain, which now moves with the law's parameters and with the end states."""

    def unknowns(operands: tuple) -> tuple[Array, Array]:
        return operands[1].states, operands[1].links.speed

    def rebuild(chain: Chain, states: Array, speed: Array) -> Chain:
        return chain._replace(links=chain.links._replace(speed=speed)).with_states(states)

    def jacobian(root: tuple[Array, Array], operands: tuple, moving: tuple[bool, ...]) -> tuple:
        context, chain, _ = operands
        of_context = moving[: len(moving) - len(jax.tree.leaves(chain)) - 1]
        sensitivities = differentiable_kernel(_sensitivities, fuse=context.fuse)
        return sensitivities(context, rebuild(chain, *root), of_context, moving[-1])

    return rebuild(chain, *with_jacobian(unknowns, jacobian)((context, chain, ends)))
