"""Read off a function's trace the quantities on whose signs it branches.

A function made of smooth pieces can have a kink or a jump only where one of these switches is zero.
Loops and the branches of a `cond` are not read.
"""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal

from .._compile import CALLS, called, opened
from .replay import replay

# The most values among which each pair is watched for a change of order.
_MOST_RIVALS = 8
# A lattice has an index for each whole number of less than half this size.
_LATTICE = 2**32
# The rows of a table that it is taken to stand for.
_LATTICE_ROWS = 64


class Signs(NamedTuple):
    values: Array

    @property
    def number(self) -> int:
        return self.values.size

    def vector(self) -> Array:
        return self.values

    def value(self, k: Array) -> Array:
        return self.values.at[k].get(mode="clip", wrap_negative_indices=False)

    def candidates(self, other: "Signs") -> tuple[Array, Array, Array]:
        """The switches that may change sign first: here, at the other state, and which."""
        return self.values, other.values, jnp.arange(self.number)


class Table(NamedTuple):
    """Each of `x` less each of the sorted `knots`."""

    x: Array
    knots: Array
    source: Any  # the knots as the function was given them

    @property
    def number(self) -> int:
        return self.x.size * self.knots.size

    def vector(self) -> Array:
        return jnp.ravel(self.x[:, None] - self.knots)

    def value(self, k: Array) -> Array:
        entry, row = jnp.divmod(k, self.knots.size)
        return Signs(self.x).value(entry) - Signs(self.knots).value(row)

    def candidates(self, other: "Table") -> tuple[Array, Array, Array]:
        below, above = (jnp.searchsorted(self.knots, self.x, side) for side in ("left", "right"))
        rows = jnp.clip(jnp.stack([below - 1, below, above]), 0, self.knots.size - 1)
        index = rows + self.knots.size * np.arange(self.x.size)
        return self.x - self.knots[rows], other.x - self.knots[rows], index


class Lattice(NamedTuple):
    """Each of `x` less each whole number."""

    x: Array

    @property
    def number(self) -> int:
        return self.x.size * _LATTICE

    def vector(self) -> Array:
        return jnp.sin(np.pi * self.x) / np.pi

    def value(self, k: Array) -> Array:
        entry, whole = jnp.divmod(k, _LATTICE)
        return Signs(self.x).value(entry) - (whole - _LATTICE // 2)

    def candidates(self, other: "Lattice") -> tuple[Array, Array, Array]:
        wholes = jnp.stack([jnp.ceil(self.x) - 1, jnp.ceil(self.x), jnp.floor(self.x) + 1])
        wholes = jnp.clip(wholes, -_LATTICE // 2, _LATTICE // 2 - 1)
        index = wholes.astype(int) + _LATTICE // 2 + _LATTICE * np.arange(self.x.size)
        return self.x - wholes, other.x - wholes, index


Group = Signs | Table | Lattice


def _flat(x: Any) -> Array:
    if isinstance(x, Array) and x.ndim == 1 and x.dtype == float:
        return x
    return jnp.ravel(jnp.asarray(x, float))


def _rivals(values: Array, *_: Any) -> list[Group]:
    flat = _flat(values)
    return [Signs(flat[i] - flat[:i]) for i in range(1, flat.size * (flat.size <= _MOST_RIVALS))]


_RULES: dict[str, Callable[..., list[Group]]] = {
    **dict.fromkeys(("max", "min", "lt", "le", "gt", "ge"), lambda a, b: [Signs(_flat(a - b))]),
    **dict.fromkeys(("abs", "sign"), lambda a: [Signs(_flat(a))]),
    **dict.fromkeys(("reduce_max", "reduce_min", "argmax", "argmin", "sort"), _rivals),
    **dict.fromkeys(("floor", "ceil"), lambda a: [Lattice(_flat(a))]),
    "clamp": lambda low, x, high: [Signs(_flat(x - low)), Signs(_flat(x - high))],
    "round": lambda a: [Lattice(_flat(a) + 0.5)],
    "rem": lambda a, b: [Lattice(_flat(a / b))],
}


def _groups_of(equation: Any, operands: list, varies: list[bool]) -> list[Group]:
    name = equation.primitive.name
    if name in CALLS:
        # Whatever primitives a version of JAX looks a table up with, they are in this call.
        if equation.params.get("name") != "searchsorted":
            trace = called(equation)
            finder = Finder(list(compress(opened(trace)[0].invars, varies)))
            replay(trace, operands, finder.look)
            return finder.found
        knots, x, *sorter = operands
        if jnp.result_type(knots, x).kind != "f" or not jnp.size(knots):
            return []
        table = Table(_flat(x), _flat(knots[sorter[0]] if sorter else knots), knots)
        return [Signs(table.vector()) if varies[0] else table]
    if not all(jnp.issubdtype(v.aval.dtype, jnp.floating) for v in equation.invars[:1]):
        return []
    if name == "convert_element_type" and jnp.issubdtype(equation.params["new_dtype"], jnp.integer):
        name = "floor"
    return _RULES[name](*operands) if name in _RULES else []


class Finder:
    """Collects the switches that depend on some variables, from a trace that is replayed."""

    def __init__(self, varying: Sequence) -> None:
        self._varying = set(varying)
        self.found: list[Group] = []

    def look(self, equation: Any, operands: list) -> None:
        varies = [not isinstance(v, Literal) and v in self._varying for v in equation.invars]
        if any(varies):
            self._varying.update(equation.outvars)
            self.found += _groups_of(equation, operands, varies)

    def groups(self) -> list[Group]:
        """Lattices come last, so that all other switches have their places in `vector_of`."""
        return sorted((g for g in self.found if g.number), key=lambda g: isinstance(g, Lattice))


def length(found: Sequence[Group]) -> int:
    """That of `vector_of`."""
    return sum(g.x.size if isinstance(g, Lattice) else g.number for g in found)


def _identity(knots: Any) -> Any:
    return id(knots) if isinstance(knots, jax.core.Tracer) else np.asarray(knots).tobytes()


def distinct(found: Sequence[Group]) -> int:
    """How many switches there are, if tables that share their knots count once."""
    tables = {_identity(g.source): g.number for g in found if isinstance(g, Table)}
    others = (
        g.number if isinstance(g, Signs) else g.x.size * _LATTICE_ROWS
        for g in found
        if not isinstance(g, Table)
    )
    return sum(tables.values()) + sum(others)


def vector_of(found: Sequence[Group]) -> Array:
    """One entry for each switch, but one for a whole lattice."""
    return jnp.concatenate([jnp.zeros(0), *(group.vector() for group in found)])


def value_of(found: Sequence[Group], k: Array) -> Array:
    """Switch `k`, or 1 if there is none."""
    result, start = jnp.ones(()), 0
    for group in found:
        result = jnp.where(
            (k >= start) & (k < start + group.number), group.value(k - start), result
        )
        start += group.number
    return result


def first_crossing(here: Sequence[Group], there: Sequence[Group]) -> tuple[Array, Array]:
    """The share of the way at which a switch first changes sign if all are linear, and which."""
    # A switch that only leaves or reaches zero ranks after those that cross it.
    touching = 2.0
    best, index, start = jnp.asarray(jnp.inf), jnp.asarray(-1), 0
    for group, other in zip(here, there, strict=True):
        a, b, k = map(jnp.ravel, group.candidates(other))  # type: ignore[arg-type]
        crosses = ((a < 0) & (b > 0)) | ((a > 0) & (b < 0))
        touches = ((a == 0) != (b == 0)) & (a == a) & (b == b)
        share = a / (a - b)
        share = jnp.where(share == share, share, jnp.where(jnp.isinf(b), 0.5, 1.0))
        rank = jnp.where(crosses, share, jnp.where(touches, touching, jnp.inf))
        first = jnp.argmin(rank)
        earlier = rank[first] < best
        best, index = (
            jnp.where(earlier, rank[first], best),
            jnp.where(earlier, start + k[first], index),
        )
        start += group.number
    return jnp.where(best == touching, 0.5, best), index
