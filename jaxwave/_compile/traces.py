"""What is read off a jaxpr before it is compiled: the work in it, and how long each value lives."""

import math
from collections import Counter
from typing import Any, NamedTuple

from jax.extend.core import Literal, jaxprs_in_params

from .arrays import UNROLLED
from .operations import MOVES

# The primitives that do no more than call the trace that they hold.
CALLS = frozenset(
    {"jit", "pjit", "closed_call", "core_call", "custom_jvp_call", "custom_vjp_call"}
    | {"checkpoint", "remat", "remat2", "custom_vmap_call", "eval_jaxpr"}
)


def called(equation: Any) -> Any:
    """The trace, closed or not, that one of the `CALLS` holds."""
    return next(equation.params[k] for k in ("call_jaxpr", "jaxpr", "call") if k in equation.params)


def opened(trace: Any) -> tuple[Any, list]:
    """A jaxpr and its constants."""
    return getattr(trace, "jaxpr", trace), list(getattr(trace, "consts", ()))


class Schedule(NamedTuple):
    steps: list[tuple[Any, list]]  # the equations that matter, each with the variables it ends
    uses: Counter
    weight: int  # roughly, the instructions that it would become


class Survey:
    """The schedules of all the traces in a program, and how often each is called."""

    def __init__(self) -> None:
        # Each entry keeps its jaxpr alive, so that no other can take its `id`.
        self._schedules: dict[int, tuple[Any, Schedule]] = {}
        self.calls: Counter = Counter()

    def schedule(self, jaxpr: Any) -> Schedule:
        if id(jaxpr) not in self._schedules:
            self._schedules[id(jaxpr)] = jaxpr, self._plan(jaxpr)
        return self._schedules[id(jaxpr)][1]

    def _plan(self, jaxpr: Any) -> Schedule:
        uses = Counter(v for v in jaxpr.outvars if not isinstance(v, Literal))
        steps, weight = [], 0
        for equation in reversed(jaxpr.eqns):
            if not equation.effects and not any(v in uses for v in equation.outvars):
                continue
            ended = []
            for variable in equation.invars:
                if not isinstance(variable, Literal):
                    if variable not in uses:
                        ended.append(variable)
                    uses[variable] += 1
            steps.append((equation, ended))
            weight += self._weight(equation)
        return Schedule(steps[::-1], uses, weight)

    def _weight(self, equation: Any) -> int:
        name = equation.primitive.name
        if name in MOVES:
            return 0
        if name in CALLS:
            inner = opened(called(equation))[0]
            self.calls[id(inner)] += 1
            return self.schedule(inner).weight
        if name in ("while", "scan", "cond"):
            inners = jaxprs_in_params(equation.params)
            return 10 + sum(self.schedule(inner).weight for inner in inners)
        variables = equation.invars if name.startswith(("reduce", "dot")) else equation.outvars
        return sum(min(math.prod(getattr(v.aval, "shape", ())), UNROLLED) for v in variables)
