"""Run a trace again, one equation at a time, so that a rule can look at each."""

from collections.abc import Callable, Sequence
from typing import Any

from jax.extend.core import Literal

from .._compile import opened

Rule = Callable[[Any, list], None]


def _apply(equation: Any, operands: list) -> list:
    primitive = equation.primitive
    # An array that comes through unchanged stays the same object, and can be recognised.
    if (
        primitive.name == "convert_element_type"
        and len({v.aval for v in (*equation.invars, *equation.outvars)}) == 1
    ):
        return operands
    results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]


def replay(
    trace: Any, inputs: Sequence, rule: Rule | None, constants: Sequence | None = None
) -> list:
    """`rule(equation, operands)` sees each equation. `constants` replace the trace's own."""
    jaxpr, own = opened(trace)
    constants = own if constants is None else constants
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *inputs), strict=True))

    def read(variables: Sequence) -> list:
        return [v.val if isinstance(v, Literal) else known[v] for v in variables]

    for equation in jaxpr.eqns:
        operands = read(equation.invars)
        if rule is not None:
            rule(equation, operands)
        known.update(zip(equation.outvars, _apply(equation, operands), strict=True))
    return read(jaxpr.outvars)
