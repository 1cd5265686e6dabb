"""A law's derivatives as external functions: how a kernel asks for one, and how it is compiled.

A jet is a part of the law with its whole derivatives by `U` up to an order, all differentiated once
more along each of some directions. Differentiating a jet asks for the next one.

A kernel sees the parameters only as `offsets`, one for each order of derivative that it takes. They
are distances along single entries of `args`, and are always zero. A first derivative by many
entries may have several offsets instead, along neighbouring entries, which share the law's values.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.interpreters import ad, batching

from .._compile import Program, compile_trace, external_p, one_by_one
from .._numerics.directions import Moving, along, placed
from .traced import TracedLaw

_BY_STATE, _BY_OFFSETS, _BY_EACH_OFFSET = "U", "a", "A"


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


def _batch(operands: Sequence, axes: Sequence, *, name: tuple, shapes: tuple) -> tuple:
    jet = Jet(*name)
    if not jet.directions.endswith(_BY_OFFSETS) or any(axis is not None for axis in axes[:-1]):
        return one_by_one(operands, axes, name=name, shapes=shapes)
    rows = jnp.moveaxis(operands[-1], axes[-1], 0)
    jet = jet._replace(directions=jet.directions[:-1] + _BY_EACH_OFFSET)
    shapes = tuple((len(rows), *shape) for shape in shapes)
    return external_p.bind(*operands[:-1], rows, name=tuple(jet), shapes=shapes), [0] * len(shapes)


ad.primitive_jvps[external_p] = _differentiate
batching.primitive_batchers[external_p] = _batch


def _with_next_order(function: Callable) -> Callable:
    def raised(inputs: list) -> list[Array]:
        def top(U: Array) -> tuple[Array, list[Array]]:
            lower = function([*inputs[:-1], U])
            return lower[-1], lower

        derivative, lower = jax.jacfwd(top, has_aux=True)(inputs[-1])
        return [*lower, derivative]

    return raised


def _of_leaves(leaves: list, levels: Sequence[Moving], entries: list, direction: Array) -> dict:
    """The tangents of the law's leaves for a tangent of the offsets."""
    tangents: dict[int, Array] = {}
    for moving, entry, steps in zip(
        levels, entries, jnp.split(direction, len(levels)), strict=True
    ):
        for i, tangent in placed(leaves, moving, entry, steps).items():
            tangents[i] = tangents[i] + tangent if i in tangents else tangent
    return tangents


def compile_jet(law: TracedLaw, name: tuple, types: Sequence, levels: Sequence[Moving]) -> Program:
    """Its shared operands are the law's leaves, and then the first entry that each level moves."""
    jet = Jet(*name)
    levels = tuple(levels) if jet.directions.strip(_BY_STATE) else ()
    key = jet, tuple(types), levels
    if key in law.programs:
        return law.programs[key]
    part = getattr(law, jet.part)

    def evaluate(leaves: list, entries: list, *operands: Array) -> list[Array]:
        if not operands:
            return [part(leaves)]
        first = len(operands) - len(jet.directions)

        def value(inputs: list) -> list[Array]:
            return [part(inputs[:-1], inputs[-1], *operands[1:first])]

        function: Callable = value
        for _ in range(jet.order):
            function = _with_next_order(function)
        for letter, direction in zip(jet.directions, operands[first:], strict=True):
            if letter == _BY_STATE:
                function = along(function, {len(leaves): direction})
            else:
                function = along(function, _of_leaves(leaves, levels, entries, direction))
        return function([*leaves, operands[0]])

    whole: Callable = evaluate
    if jet.directions.endswith(_BY_EACH_OFFSET):
        whole = jax.vmap(evaluate, (None,) * (len(types) + 1) + (0,))
    entries = [jax.ShapeDtypeStruct((), np.int64)] * len(levels)
    trace = jax.make_jaxpr(whole)(law.types, entries, *(jax.ShapeDtypeStruct(*x) for x in types))
    law.programs[key] = compile_trace(trace, shared=len(law.types) + len(levels))
    return law.programs[key]
