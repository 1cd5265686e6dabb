"""The rules for primitives that act on each entry, move entries about, or reduce them."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from jax import lax

from .arrays import (
    IN_REGISTERS,
    UNROLLED,
    Entry,
    Scalars,
    Shape,
    Stored,
    Value,
    allocate,
    derive,
    either,
    entries,
    for_each,
    full,
    settled,
    unflatten,
)
from .graph import BOOL, INDEX, Kind, Node, Position, Unsupported, kind_of
from .scalars import LIBRARY, OPERATIONS, Arithmetic

# A rule takes the graph, an equation and its operands, and returns its result or a list of them.
Rule = Callable[..., Any]

_COSTLY = frozenset({"div", "rem", "sqrt", "rsqrt", "logistic", *LIBRARY})
# A reduction is written out if it has this many terms in all, and each of its sums if this many.
_TERMS = 2 * UNROLLED
_TERMS_OF_ONE = 12


def result_type(equation: Any, index: int = 0) -> tuple[Kind, Shape]:
    aval = equation.outvars[index].aval
    return kind_of(aval.dtype), aval.shape


def _stretched(value: Value, shape: Shape, axes: Sequence[int]) -> Value:
    """`value` with its axes at these places of a larger shape."""
    if value.size == math.prod(shape) and list(axes) == sorted(axes):
        return value if value.shape == shape else value.reshaped(shape)
    if value.uniform is not None or value.size == 1:
        node = value.uniform or value.scalars()[0]
        return full(value.graph, value.kind, shape, node)
    source = settled(value, 1)
    places = [None if n == 1 else axis for axis, n in zip(axes, value.shape, strict=True)]

    def at(entry: Entry) -> Node:
        return source.at([0 if axis is None else entry[axis] for axis in places])

    return derive(value.graph, value.kind, shape, at, [source])


def entrywise(graph: Arithmetic, equation: Any, function: Callable, *operands: Value) -> Value:
    kind, shape = result_type(equation)
    values = [
        x if x.shape == shape else _stretched(x, shape, range(len(x.shape))) for x in operands
    ]
    if all(x.uniform is not None for x in values):
        return full(graph, kind, shape, function(*[x.uniform for x in values]))
    if values[0].size <= UNROLLED:
        return Scalars(graph, kind, shape, list(map(function, *[x.scalars() for x in values])))
    cost = 8 if equation.primitive.name in _COSTLY else 1
    return derive(graph, kind, shape, lambda i: function(*[x.at(i) for x in values]), values, cost)


def _converted(value: Value, kind: Kind) -> Value:
    if value.kind == kind:
        return value
    graph = value.graph
    return derive(
        graph, kind, value.shape, lambda i: graph.convert(value.kind, kind, value.at(i)), [value], 1
    )


def _operation(graph: Arithmetic, equation: Any, *operands: Value) -> Value:
    name, kind = equation.primitive.name, operands[0].kind
    if name in ("pow", "mul"):
        kind = result_type(equation)[0]
        operands = tuple(_converted(x, kind) for x in operands)
    return entrywise(graph, equation, partial(OPERATIONS[name], graph, kind), *operands)


def _convert(graph: Arithmetic, equation: Any, x: Value) -> Value:
    return _converted(x, result_type(equation)[0])


def _reinterpret(graph: Arithmetic, equation: Any, x: Value) -> Value:
    kind = result_type(equation)[0]
    if kind.size != x.kind.size:
        raise Unsupported("bitcast_convert_type between sizes")
    return entrywise(graph, equation, partial(graph.reinterpret, x.kind, kind), x)


def _integer_power(graph: Arithmetic, equation: Any, x: Value) -> Value:
    return entrywise(graph, equation, lambda a: graph.power(x.kind, a, equation.params["y"]), x)


def _round(graph: Arithmetic, equation: Any, x: Value) -> Value:
    even = equation.params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN
    name = "rint" if even else "round"
    return entrywise(graph, equation, partial(graph.intrinsic, name, x.kind), x)


def _select(graph: Arithmetic, equation: Any, which: Value, *cases: Value) -> Value:
    kind = cases[0].kind
    if which.kind is BOOL and len(cases) == 2:
        flag = which.scalars()[0] if which.size == 1 else which.uniform
        if flag is not None and (flag.value is not None or cases[0] is cases[1]):
            return cases[bool(flag.value)]
        stored = [x for x in cases if isinstance(x, Stored)]
        if flag is not None and len(stored) == 2 and cases[0].size > IN_REGISTERS:
            return either(flag, stored[1], stored[0])
        return entrywise(graph, equation, partial(graph.select, kind), which, cases[1], cases[0])

    def choose(index: Node, chosen: Node, *others: Node) -> Node:
        for i, other in enumerate(others, 1):
            reached = graph.binary("ge", which.kind, index, graph.constant(which.kind, i))
            chosen = graph.select(kind, reached, other, chosen)
        return chosen

    return entrywise(graph, equation, choose, which, *cases)


def _broadcast(graph: Arithmetic, equation: Any, x: Value) -> Value:
    return _stretched(x, result_type(equation)[1], equation.params["broadcast_dimensions"])


def _reshape(graph: Arithmetic, equation: Any, x: Value) -> Value:
    kind, shape = result_type(equation)
    if x.uniform is not None:
        return full(graph, kind, shape, x.uniform)
    if equation.primitive.name == "reshape" and equation.params["dimensions"] is not None:
        x = transposed(x, equation.params["dimensions"])
    return x.reshaped(shape)


def moved(x: Value, shape: Shape, source: Callable[[Entry], Entry]) -> Value:
    """The array whose entries are those of `x` at other places."""
    if x.uniform is not None:
        return full(x.graph, x.kind, shape, x.uniform)
    return derive(x.graph, x.kind, shape, lambda entry: x.at(source(entry)), [x])


def transposed(x: Value, order: Sequence[int]) -> Value:
    inverse = [list(order).index(axis) for axis in range(len(order))]
    return moved(x, tuple(x.shape[axis] for axis in order), lambda i: [i[k] for k in inverse])


def shifted(graph: Arithmetic, i: Position, start: Position, stride: int = 1) -> Position:
    if isinstance(i, int) and isinstance(start, int):
        return start + i * stride
    return graph.reckon("add", graph.reckon("mul", i, stride), start)


def window(x: Value, starts: Entry, shape: Shape, strides: Sequence[int] | None = None) -> Value:
    if shape == x.shape:
        return x
    steps, move = strides or [1] * len(shape), partial(shifted, x.graph)
    return moved(x, shape, lambda entry: list(map(move, entry, starts, steps)))


def row(x: Value, index: Position, axis: int = 0) -> Value:
    shape = x.shape[:axis] + x.shape[axis + 1 :]
    return moved(x, shape, lambda entry: [*entry[:axis], index, *entry[axis:]])


def _slice(graph: Arithmetic, equation: Any, x: Value) -> Value:
    starts = [int(start) for start in equation.params["start_indices"]]
    return window(x, starts, result_type(equation)[1], equation.params["strides"])


def _split(graph: Arithmetic, equation: Any, x: Value) -> list[Value]:
    axis, starts, parts = equation.params["axis"], [0] * len(x.shape), []
    for variable in equation.outvars:
        parts.append(window(x, list(starts), variable.aval.shape))
        starts[axis] += variable.aval.shape[axis]
    return parts


def _unstack(graph: Arithmetic, equation: Any, x: Value) -> list[Value]:
    return [row(x, i, equation.params["axis"]) for i in range(len(equation.outvars))]


def _reverse(graph: Arithmetic, equation: Any, x: Value) -> Value:
    flipped = [axis in equation.params["dimensions"] for axis in range(len(x.shape))]
    starts = [n - 1 if flips else 0 for n, flips in zip(x.shape, flipped, strict=True)]
    steps, move = [-1 if flips else 1 for flips in flipped], partial(shifted, graph)
    return moved(x, x.shape, lambda entry: list(map(move, entry, starts, steps)))


def _tile(graph: Arithmetic, equation: Any, x: Value) -> Value:
    wrap = partial(graph.reckon, "rem")
    return moved(settled(x), result_type(equation)[1], lambda i: list(map(wrap, i, x.shape)))


def joined(graph: Arithmetic, kind: Kind, shape: Shape, axis: int, parts: Sequence[Value]) -> Value:
    parts = [part for part in parts if part.size]
    if len(parts) == 1:
        return parts[0]
    if math.prod(shape) <= UNROLLED:
        rows = math.prod(shape[:axis])
        lists = [(part.scalars(), part.size // rows) for part in parts]
        nodes = [x for i in range(rows) for own, n in lists for x in own[i * n : (i + 1) * n]]
        return Scalars(graph, kind, shape, nodes)
    whole, start = allocate(graph, kind, shape), 0
    for part in parts:
        paste(whole, [start if k == axis else 0 for k in range(len(shape))], part)
        start += part.shape[axis]
    return whole


def paste(target: Stored, starts: Entry, part: Value) -> None:
    unrolled = UNROLLED if isinstance(part, Scalars) else _TERMS_OF_ONE
    for_each(target.graph, part.shape, lambda i: target.set(i, part.at(i), starts), unrolled)


def _concatenate(graph: Arithmetic, equation: Any, *parts: Value) -> Value:
    return joined(graph, *result_type(equation), equation.params["dimension"], parts)


def stacked(graph: Arithmetic, kind: Kind, shape: Shape, axis: int, rows: Sequence[Value]) -> Value:
    thin = (*shape[:axis], 1, *shape[axis + 1 :])
    return joined(graph, kind, shape, axis, [x.reshaped(thin) for x in rows])


def _stack(graph: Arithmetic, equation: Any, *rows: Value) -> Value:
    return stacked(graph, *result_type(equation), equation.params["axis"], rows)


def _pad(graph: Arithmetic, equation: Any, x: Value, padding: Value) -> Value:
    kind, shape = result_type(equation)
    filler = padding.scalars()[0]
    if not x.size:
        return full(graph, kind, shape, filler)

    def at(entry: Entry) -> Node:
        inside, source = graph.constant(BOOL, True), []
        for i, n, (low, _, gap) in zip(
            entry, x.shape, equation.params["padding_config"], strict=True
        ):
            i, step = graph.reckon("sub", i, int(low)), int(gap) + 1
            near = graph.reckon("div", graph.clamp(i, (n - 1) * step), step)
            hit = graph.compare("eq", graph.reckon("mul", near, step), i)
            inside = graph.binary("and", BOOL, inside, hit)
            source.append(near)
        return graph.select(kind, inside, x.at(source), filler)

    return derive(graph, kind, shape, at, [x], 4)


def _iota(graph: Arithmetic, equation: Any) -> Value:
    (kind, shape), axis = result_type(equation), equation.params["dimension"]
    return derive(graph, kind, shape, lambda i: graph.convert(INDEX, kind, graph.node(i[axis])), [])


def _empty(graph: Arithmetic, equation: Any) -> Value:
    kind, shape = result_type(equation)
    return full(graph, kind, shape, graph.constant(kind, 0))


def _fold(
    graph: Arithmetic,
    extents: Shape,
    kinds: Sequence[Kind],
    term: Callable[[Entry], list[Node]],
    combine: Callable[[list[Node], list[Node]], list[Node]],
    written_out: bool,
) -> list[Node]:
    """Combine the terms in order. There is at least one."""
    total, count = term([0] * len(extents)), math.prod(extents)
    if written_out or count <= _TERMS_OF_ONE:
        for entry in entries(extents)[1:]:
            total = combine(total, term(entry))
        return total

    def step(i: Node, total: list[Node]) -> list[Node]:
        return combine(total, term(unflatten(graph, extents, graph.reckon("add", i, 1))))

    return graph.repeat(count - 1, step, kinds, total)


def _reduction(
    graph: Arithmetic, equation: Any, count: int, at: Callable[[Entry, bool], Node]
) -> Value:
    """The array whose entries each come from `count` terms."""
    kind, shape = result_type(equation)
    size = math.prod(shape)
    if size * count <= _TERMS or size <= 1:
        nodes = [at(entry, size * count <= _TERMS) for entry in entries(shape)]
        return Scalars(graph, kind, shape, nodes)
    result = allocate(graph, kind, shape)
    for_each(graph, shape, lambda entry: result.set(entry, at(entry, False)), 0, 1)
    return result


def _merger(rank: int, axes: Sequence[int]) -> Callable[[Entry, Entry], Entry]:
    """An entry, from its positions on the other axes and those on `axes`."""
    order = [*(axis for axis in range(rank) if axis not in axes), *axes]
    places = [order.index(axis) for axis in range(rank)]

    def merge(kept: Entry, reduced: Entry) -> Entry:
        both = (*kept, *reduced)
        return [both[place] for place in places]

    return merge


def _identity(name: str, kind: Kind) -> Any:
    if name in ("max", "min") and kind.letter in "fi":
        top = math.inf if kind.letter == "f" else 2 ** (8 * kind.size - 1) - 1
        return top if name == "min" else -top - 1
    return {"mul": 1, "and": -1, "min": -1}.get(name, 0)


def _reduce(name: str, graph: Arithmetic, equation: Any, x: Value) -> Value:
    axes, kind = equation.params["axes"], x.kind
    extents, merge = tuple(x.shape[axis] for axis in axes), _merger(len(x.shape), axes)
    if not x.size:
        return full(graph, *result_type(equation), graph.constant(kind, _identity(name, kind)))
    operation = partial(OPERATIONS[name], graph, kind)

    def at(kept: Entry, written_out: bool) -> Node:
        return _fold(
            graph,
            extents,
            [kind],
            lambda entry: [x.at(merge(kept, entry))],
            lambda a, b: [operation(a[0], b[0])],
            written_out,
        )[0]

    return _reduction(graph, equation, math.prod(extents), at)


def _locate(better: str, graph: Arithmetic, equation: Any, x: Value) -> Value:
    """`argmax` or `argmin`: the first NaN, or else the first of the best."""
    (axis,), kind = equation.params["axes"], x.kind
    merge = _merger(len(x.shape), [axis])

    def combine(best: list[Node], new: list[Node]) -> list[Node]:
        wins = graph.binary(better, kind, new[0], best[0])
        if kind.letter == "f":
            first_nan = graph.binary("ne", kind, new[0], new[0])
            first_nan = graph.binary(
                "and", BOOL, first_nan, graph.binary("eq", kind, best[0], best[0])
            )
            wins = graph.binary("or", BOOL, wins, first_nan)
        return [
            graph.select(k, wins, a, b) for k, a, b in zip((kind, INDEX), new, best, strict=True)
        ]

    def at(kept: Entry, written_out: bool) -> Node:
        def term(entry: Entry) -> list[Node]:
            return [x.at(merge(kept, entry)), graph.node(entry[0])]

        found = _fold(graph, (x.shape[axis],), [kind, INDEX], term, combine, written_out)[1]
        return graph.convert(INDEX, result_type(equation)[0], found)

    return _reduction(graph, equation, x.shape[axis], at)


def _product(graph: Arithmetic, equation: Any, left: Value, right: Value) -> Value:
    summed, batch = equation.params["dimension_numbers"]
    kind, shape = result_type(equation)
    extents = tuple(left.shape[axis] for axis in summed[0])
    if not left.size or not right.size:
        return full(graph, kind, shape, graph.constant(kind, 0))
    left, right = (settled(_converted(x, kind), 1) for x in (left, right))
    merge = [_merger(len(x.shape), [*batch[i], *summed[i]]) for i, x in enumerate((left, right))]
    shared, middle = len(batch[0]), len(left.shape) - len(extents)
    add, times = (partial(OPERATIONS[name], graph, kind) for name in ("add", "mul"))

    def at(kept: Entry, written_out: bool) -> Node:
        def term(entry: Entry) -> list[Node]:
            both = (*kept[:shared], *entry)
            a, b = merge[0](kept[shared:middle], both), merge[1](kept[middle:], both)
            return [times(left.at(a), right.at(b))]

        return _fold(graph, extents, [kind], term, lambda a, b: [add(a[0], b[0])], written_out)[0]

    return _reduction(graph, equation, math.prod(extents), at)


def _same(graph: Arithmetic, equation: Any, *operands: Value) -> list[Value]:
    return list(operands)


_REDUCTIONS = {"sum": "add", "prod": "mul", **{n: n for n in ("max", "min", "and", "or", "xor")}}
# Markers for JAX's transformations, and for those of equinox.
MARKERS = (
    *("copy", "copy_p", "stop_gradient", "optimization_barrier", "name", "device_put", "real"),
    *("nontraceable", "nonbatchable", "nondifferentiable_backward"),
)
MOVES: dict[str, Rule] = {
    **dict.fromkeys(MARKERS, _same),
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": _reshape,
    "transpose": lambda graph, equation, x: transposed(x, equation.params["permutation"]),
    "slice": _slice,
    "split": _split,
    "unstack": _unstack,
    "rev": _reverse,
    "tile": _tile,
    "concatenate": _concatenate,
    "stack": _stack,
    "pad": _pad,
    "iota": _iota,
    "empty": _empty,
    "empty2": _empty,
    "convert_element_type": _convert,
}
RULES: dict[str, Rule] = {
    **MOVES,
    **dict.fromkeys(OPERATIONS, _operation),
    **{f"reduce_{name}": partial(_reduce, each) for name, each in _REDUCTIONS.items()},
    "bitcast_convert_type": _reinterpret,
    "integer_pow": _integer_power,
    "round": _round,
    "select_n": _select,
    "argmax": partial(_locate, "gt"),
    "argmin": partial(_locate, "lt"),
    "dot_general": _product,
    "select_if_vmap": lambda graph, equation, flag, chosen, other: chosen,
}
