"""Run a trace again, one equation at a time, so that a rule can look at each or replace it."""

from collections.abc import Callable, Sequence
from typing import Any

from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun

# The primitives that do no more than call the trace that they hold.
CALLS = frozenset({"jit", "pjit", "closed_call", "custom_jvp_call", "checkpoint"})

Rule = Callable[[Any, list], list | None]


def replay(trace: ClosedJaxpr, inputs: Sequence, rule: Rule) -> list:
    """`rule(equation, operands)` gives an equation's outputs, or `None` to leave it as it is."""
    jaxpr = trace.jaxpr
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*trace.consts, *inputs), strict=True))
    bare = jaxpr.debug_info._replace(arg_names=None, result_paths=None)

    def read(variables: Sequence) -> list:
        return [v.val if isinstance(v, Literal) else known[v] for v in variables]

    for equation in jaxpr.eqns:
        outputs = rule(equation, read(equation.invars))
        if outputs is None:
            operands = [v for v in equation.invars if not isinstance(v, Literal)]
            alone = Jaxpr(operands, [], equation.outvars, [equation], debug_info=bare)
            outputs = jaxpr_as_fun(ClosedJaxpr(alone, read(operands)))()
        known.update(zip(equation.outvars, outputs, strict=True))
    return read(jaxpr.outvars)


def called(equation: Any) -> ClosedJaxpr:
    """The trace that one of the `CALLS` holds."""
    inner = equation.params.get("call_jaxpr") or equation.params["jaxpr"]
    return inner if isinstance(inner, ClosedJaxpr) else ClosedJaxpr(inner, ())
