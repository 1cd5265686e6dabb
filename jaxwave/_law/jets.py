"""A law's derivatives as external functions: how a kernel asks for one, and how it is compiled.

A jet is a part of the law with its whole derivatives by `U` up to an order, all differentiated once
more along each of some directions. Differentiating a jet asks for the next one.

A kernel sees the parameters only as `offsets`, one for each order of derivative that it takes. They
are distances along single entries of `args`, and are always zero.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.interpreters import ad

from .._compile import Program, compile_trace, external_p
from .._numerics.directions import Moving, along, basis_vector
from .traced import TracedLaw

_BY_STATE, _BY_OFFSETS = "U", "a"


class Jet(NamedTuple):
    part: str
    order: int
    directions: str  # a letter for each; they are its last operands


def _whole_orders(part: str, size: int) -> int:
    """Beyond this, a whole derivative costs more than the few directions that are used."""
    return 3 if size == 1 else 2 if part == "balance" and size <= 3 else 1


def call_jet(jet: Jet, shape: tuple[int, ...], offsets: Array, *operands: Any) -> list[Array]:
    """The first operand is the state."""
    shapes = tuple(shape + jnp.shape(operands[0]) * k if k else shape for k in range(jet.order + 1))
    return external_p.bind(offsets, *operands, name=tuple(jet), shapes=shapes)


def _differentiate(primals: Sequence, tangents: Sequence, *, name: tuple, shapes: tuple) -> tuple:
    jet, (offsets, *operands) = Jet(*name), primals
    moves = [not isinstance(tangent, ad.Zero) for tangent in tangents]

    def further(letter: str, direction: Array) -> list[Array]:
        longer = jet._replace(directions=jet.directions + letter)
        return call_jet(longer, shapes[0], offsets, *operands, direction)

    terms = []
    if moves[1] and jet.order < _whole_orders(jet.part, operands[0].size):
        higher = call_jet(jet._replace(order=jet.order + 1), shapes[0], *primals)
        values = higher[:-1]
        terms.append(
            [lax.dot_general(T, tangents[1], (((T.ndim - 1,), (0,)), ((), ()))) for T in higher[1:]]
        )
    else:
        values = call_jet(jet, shapes[0], *primals)
        if moves[1]:
            terms.append(further(_BY_STATE, tangents[1]))
    if moves[0]:
        terms.append(further(_BY_OFFSETS, tangents[0]))
    for i in range(len(primals) - len(jet.directions), len(primals)):
        if moves[i]:
            terms.append(call_jet(jet, shapes[0], *primals[:i], tangents[i], *primals[i + 1 :]))
    return values, [sum(each[1:], each[0]) for each in zip(*terms, strict=True)]


ad.primitive_jvps[external_p] = _differentiate


def _with_next_order(function: Callable) -> Callable:
    def raised(inputs: list) -> list[Array]:
        def top(U: Array) -> tuple[Array, list[Array]]:
            lower = function([*inputs[:-1], U])
            return lower[-1], lower

        derivative, lower = jax.jacfwd(top, has_aux=True)(inputs[-1])
        return [*lower, derivative]

    return raised


def compile_jet(law: TracedLaw, name: tuple, types: Sequence, levels: Sequence[Moving]) -> Program:
    """Its shared operands are the law's leaves, and then the entry that each offset moves."""
    jet = Jet(*name)
    levels = tuple(levels) if _BY_OFFSETS in jet.directions else ()
    key = jet, levels
    if key in law.programs:
        return law.programs[key]
    part = getattr(law, jet.part)

    def evaluate(leaves: list, entries: list, operands: list) -> list[Array]:
        if not operands:
            return [part(leaves)]
        first = len(operands) - len(jet.directions)

        def value(inputs: list) -> list[Array]:
            return [part(inputs[:-1], inputs[-1], *operands[1:first])]

        function: Callable = value
        for _ in range(jet.order):
            function = _with_next_order(function)
        for letter, direction in zip(jet.directions, operands[first:], strict=True):
            tangents = {len(leaves): direction} if letter == _BY_STATE else {}
            for j, moving in enumerate(levels if letter == _BY_OFFSETS else ()):
                for i, unit in basis_vector(leaves, moving, entries[j]).items():
                    step = (direction[j] * unit).astype(unit.dtype)
                    tangents[i] = tangents[i] + step if i in tangents else step
            function = along(function, tangents)
        return function([*leaves, operands[0]])

    entries = [jax.ShapeDtypeStruct((), np.int64)] * len(levels)
    trace = jax.make_jaxpr(evaluate)(law.types, entries, [jax.ShapeDtypeStruct(*x) for x in types])
    law.programs[key] = compile_trace(trace, shared=len(law.types) + len(levels))
    return law.programs[key]
