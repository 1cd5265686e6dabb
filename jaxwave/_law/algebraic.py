"""Check that the accumulation leaves out the variables that are declared algebraic."""

from collections.abc import Sequence
from functools import lru_cache

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._compile import Unsupported, inputs_used
from .._system import System
from .._types import Args, State
from .traced import TracedLaw, trace_law

# A relative change of the accumulation that is no rounding error.
_NOTICEABLE = 1e-9


@lru_cache(maxsize=64)
def _mentioned(law: TracedLaw) -> list[int]:
    """The algebraic variables that enter the arithmetic of the accumulation."""
    outline = law.outline
    entries = [jax.ShapeDtypeStruct((), float)] * outline.size
    trace = jax.make_jaxpr(lambda U, leaves: law.balance(leaves, jnp.stack(U))[1])
    try:
        used = inputs_used(trace(entries, law.types))
    except Unsupported:
        return list(outline.algebraic)
    return [index for index in outline.algebraic if used[index]]


@eqx.filter_jit
def _matters(system: System, states: Sequence[State], args: Args, index: int) -> Array:
    def change(U: State) -> Array:
        step = 0.01 * jnp.where(U[index] == 0, 1.0, U[index])
        here, moved = (system.G(V, args) for V in (U, U.at[index].add(step)))
        size = jnp.maximum(jnp.abs(here), jnp.abs(moved))
        return jnp.stack(
            [jnp.where(jnp.isfinite(size), x, 0.0) for x in (jnp.abs(moved - here), size)]
        )

    ends = jnp.stack(states)
    # The last is near the data, but off any line on which the dependence happens to vanish.
    reach = 0.01 * jnp.where(jnp.any(ends != 0, axis=0), jnp.max(jnp.abs(ends), axis=0), 1.0)
    nearby = jnp.mean(ends, axis=0) + reach / (1 + np.arange(reach.size))
    changes, sizes = jnp.max(lax.map(change, jnp.concatenate([ends, nearby[None]])), axis=0)
    return jnp.any(changes > _NOTICEABLE * sizes)


def check_algebraic(system: System, states: Sequence[State], args: Args) -> State:
    """The first state. If values are not yet known, the error is raised when that is used."""
    first = states[0]
    for index in _mentioned(trace_law(system, args, first.size)) if system.algebraic else ():
        message = (
            f"`{system.names(first.size)[index]}` (index {index}) is declared algebraic, but the "
            "accumulation depends on it. Take it out of `algebraic`, or out of the accumulation."
        )
        with jax.ensure_compile_time_eval():
            matters = _matters(system, states, args, index)
        if isinstance(matters, jax.core.Tracer):
            first = eqx.error_if(first, matters, message)
        elif matters:
            raise ValueError(message)
    return first
