"""Read off a function's trace how it depends on its argument, before any value is known."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import Literal

from .._compile import CALLS, called, opened

_CONSTANT, _LINEAR, _HIGHER = range(3)
# Guards such as `maximum(depth, 1e-12)` count as linear.
_KEEP_DEGREE = frozenset(
    """abs add add_any broadcast_in_dim clamp concatenate convert_element_type copy copy_p
    dynamic_slice gather max min neg reduce_sum reshape rev select_n slice split squeeze stack sub
    transpose unstack""".split()  # noqa: SIM905
)


class Form(NamedTuple):
    degree: int
    divides: bool  # by something that is `linear`

    @property
    def linear(self) -> bool:
        """Piecewise, and but for a constant."""
        return self.degree <= _LINEAR


def _degree(equation: Any, inputs: list[int]) -> int:
    name = equation.primitive.name
    if getattr(equation.outvars[0].aval, "dtype", None) == np.bool_:
        return _CONSTANT
    if name in _KEEP_DEGREE or (name == "div" and inputs[1] == _CONSTANT):
        return max(inputs)
    if name in ("mul", "dot_general"):
        return min(sum(inputs), _HIGHER)
    return _HIGHER if any(inputs) else _CONSTANT


def _walk(trace: Any, inputs: Sequence[Form]) -> list[Form]:
    jaxpr, constant = opened(trace)[0], Form(_CONSTANT, False)
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(variables: Sequence) -> list[Form]:
        return [constant if isinstance(v, Literal) else known.get(v, constant) for v in variables]

    for equation in jaxpr.eqns:
        name, forms = equation.primitive.name, read(equation.invars)
        if name in CALLS:
            outputs = _walk(called(equation), forms)
        else:
            degrees = [form.degree for form in forms]
            inverts = name == "div" or (name == "integer_pow" and equation.params["y"] < 0)
            divides = (inverts and degrees[-1] == _LINEAR) or any(form.divides for form in forms)
            outputs = [Form(_degree(equation, degrees), divides) for _ in equation.outvars]
        known.update(zip(equation.outvars, outputs, strict=True))
    return read(jaxpr.outvars)


def forms_of(trace: Any) -> list[Form]:
    """Of each output, as a function of the last input."""
    others = [Form(_CONSTANT, False)] * (len(trace.in_avals) - 1)
    return _walk(trace, [*others, Form(_LINEAR, False)])
