"""Read off a function's trace the quantities on whose signs it branches.

A function made of smooth pieces can have a kink only where one of these switches is zero.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, Literal

from .replay import CALLS, called, replay


def _rivals(values: Array) -> list[Array]:
    flat = jnp.ravel(values)
    return [flat[i] - flat[:i] for i in range(1, flat.size)] if flat.size <= 8 else []


_SWITCHES: dict[str, Callable[..., list[Array]]] = {
    **dict.fromkeys(("max", "min", "lt", "le", "gt", "ge"), lambda a, b: [a - b]),
    **dict.fromkeys(("abs", "sign"), lambda a: [a]),
    **dict.fromkeys(("reduce_max", "reduce_min"), _rivals),
    "clamp": lambda low, x, high: [x - low, x - high],
    # Not a primitive, but the call in which `interp` looks up its table.
    "searchsorted": lambda knots, x, *_: [jnp.ravel(x)[:, None] - knots],
}


def _collect(trace: ClosedJaxpr, inputs: Sequence, varying: Sequence[bool]) -> list[Array]:
    live = {v for v, varies in zip(trace.jaxpr.invars, varying, strict=True) if varies}
    found: list[Array] = []

    def look(equation: Any, operands: list) -> None:
        varies = [not isinstance(v, Literal) and v in live for v in equation.invars]
        if not any(varies):
            return
        live.update(equation.outvars)
        name, is_call = equation.primitive.name, equation.primitive.name in CALLS
        if is_call and equation.params.get("name") != "searchsorted":
            found.extend(_collect(called(equation), operands, varies))
        elif (is_call or name in _SWITCHES) and jnp.result_type(*operands).kind == "f":
            found.extend(_SWITCHES["searchsorted" if is_call else name](*operands))

    replay(trace, inputs, look)
    return found


def switches(function: Callable[[Array], Any], U: Array) -> Array:
    """Those that depend on `U`, as one vector. Loops and the branches of a `cond` are not read."""
    found = _collect(jax.make_jaxpr(function)(U), [U], [True])
    return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, found)])
