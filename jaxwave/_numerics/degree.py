"""Read off a function's trace how it depends on its argument, before any value is known."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Jaxpr, Literal

from .replay import CALLS, called

_CONSTANT, _LINEAR, _HIGHER = range(3)
# Guards such as `maximum(depth, 1e-12)` count as linear.
_KEEP_DEGREE = frozenset(
    """abs add add_any broadcast_in_dim clamp concatenate convert_element_type copy copy_p
    dynamic_slice gather max min neg reduce_sum reshape rev select_n slice split squeeze stack sub
    transpose unstack""".split()  # noqa: SIM905
)


class Form(NamedTuple):
    linear: bool  # piecewise, and but for a constant
    divides: bool  # by something that is linear in that sense


def _degree(equation: Any, inputs: list[int]) -> int:
    name = equation.primitive.name
    if getattr(equation.outvars[0].aval, "dtype", None) == np.bool_:
        return _CONSTANT
    if name in _KEEP_DEGREE or (name == "div" and inputs[1] == _CONSTANT):
        return max(inputs)
    if name in ("mul", "dot_general"):
        return min(sum(inputs), _HIGHER)
    return _HIGHER if any(inputs) else _CONSTANT


def _walk(jaxpr: Jaxpr, inputs: Sequence[int]) -> tuple[list[int], bool]:
    """The degree of each output, and whether a divisor on the way is linear."""
    known, divides = dict(zip(jaxpr.invars, inputs, strict=True)), False

    def read(variables: Sequence) -> list[int]:
        return [_CONSTANT if isinstance(v, Literal) else known.get(v, _CONSTANT) for v in variables]

    for equation in jaxpr.eqns:
        name, degrees = equation.primitive.name, read(equation.invars)
        if name in CALLS:
            outputs, inner = _walk(called(equation).jaxpr, degrees)
            divides |= inner
        else:
            outputs = [_degree(equation, degrees) for _ in equation.outvars]
            inverts = name == "div" or (name == "integer_pow" and equation.params["y"] < 0)
            divides |= inverts and degrees[-1] == _LINEAR
        known.update(zip(equation.outvars, outputs, strict=True))
    return read(jaxpr.outvars), divides


def form_of(function: Callable, argument: jax.Array) -> Form:
    outputs, divides = _walk(jax.make_jaxpr(function)(argument).jaxpr, [_LINEAR])
    return Form(max(outputs) <= _LINEAR, divides)
