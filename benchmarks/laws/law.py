"""A law written once for `jax.numpy` and for NumPy.

Each function takes `(U, args)` and returns a list of entries. With NumPy, the first axis of `U`
runs over the variables and any others over states, so that one call serves a whole batch.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

Values = Any  # an array of either library, or parameters
Function = Callable[[Values, Values], list]


class Law(NamedTuple):
    flux: Function
    accumulation: Function | None = None
    domain: Function | None = None
    algebraic: tuple[int, ...] = ()


def library(x: Values) -> ModuleType:
    """`jax.numpy` or `numpy`, whichever `x` belongs to."""
    return x.__array_namespace__()


def power(base: Values, exponent: Values) -> Values:
    """Zero unless the base is positive. The inner `where` keeps NaN out of the derivatives."""
    xp, positive = library(base), base > 0
    return xp.where(positive, xp.where(positive, base, 1.0) ** exponent, 0.0)


def unit_box(U: Values, args: Values) -> list:
    return [*U, *(1 - U)]


def simplex(U: Values, args: Values) -> list:
    return [*U, 1 - sum(U)]


def not_negative(*variables: int) -> Function:
    return lambda U, args: [U[i] for i in variables]
