"""The rules for primitives that read or write at positions known only when the program runs."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any

from jax import lax

from .arrays import (
    CHOICES,
    IN_REGISTERS,
    UNROLLED,
    Entry,
    Scalars,
    Value,
    claim,
    derive,
    entries,
    for_each,
    settled,
)
from .graph import BOOL, Node, Position, Unsupported
from .operations import Rule, paste, result_type, shifted, window
from .scalars import OPERATIONS, Arithmetic


def _starts(graph: Arithmetic, x: Value, sizes: Any, starts: tuple[Value, ...]) -> list[Position]:
    """As in XLA, a window that would stick out is moved back in."""
    return [
        graph.clamp(graph.position(start.kind, start.scalars()[0]), extent - size)
        for start, extent, size in zip(starts, x.shape, sizes, strict=True)
    ]


def _dynamic_slice(graph: Arithmetic, equation: Any, x: Value, *starts: Value) -> Value:
    shape = result_type(equation)[1]
    return window(x, _starts(graph, x, shape, starts), shape)


class _Draft:
    """A small array that is being changed, without leaving the registers."""

    def __init__(self, x: Value) -> None:
        self.graph, self.kind, self.shape = x.graph, x.kind, x.shape
        self.nodes = dict(zip(entries(x.shape), x.scalars(), strict=True))

    def finished(self) -> Value:
        return Scalars(self.graph, self.kind, self.shape, list(self.nodes.values()))

    def at(self, entry: Entry) -> Node:
        return self.nodes.get(tuple(entry)) or self.finished().at(entry)  # type: ignore[arg-type]

    def set(self, entry: Entry, node: Node) -> None:
        graph = self.graph
        options = [
            range(n) if isinstance(i, Node) else [i] for i, n in zip(entry, self.shape, strict=True)
        ]
        for place in itertools.product(*options):
            hit = graph.constant(BOOL, True)
            for i, j in zip(entry, place, strict=True):
                hit = graph.binary("and", BOOL, hit, graph.compare("eq", i, j))
            self.nodes[place] = graph.select(self.kind, hit, node, self.nodes[place])


def _stays_in_registers(x: Value, choices: int) -> bool:
    return x.size <= IN_REGISTERS or (isinstance(x, Scalars) and choices <= CHOICES)


def _dynamic_update(graph: Arithmetic, equation: Any, x: Value, part: Value, *at: Value) -> Value:
    if part.shape == x.shape or not part.size:
        return part if part.size else x
    starts = _starts(graph, x, part.shape, at)
    choices = math.prod(n for n, i in zip(x.shape, starts, strict=True) if isinstance(i, Node))
    if _stays_in_registers(x, choices):
        draft = _Draft(x)
        for entry, node in zip(entries(part.shape), part.scalars(), strict=True):
            draft.set(list(map(partial(shifted, graph), entry, starts)), node)
        return draft.finished()
    if set(part.reads) & set(x.reads):
        part = part.copy()
    target = claim(x, [part])
    paste(target, starts, part)
    return target


def _locator(
    x: Value, indices: Value, sizes: Any, dimensions: tuple
) -> Callable[[Entry], tuple[Entry, Node]]:
    """For an entry of a gather's result or of a scatter's updates: its place in `x`, moved inside
    if need be, and whether it was inside."""
    graph = x.graph
    window_axes, collapsed, indexed, own_batch, indices_batch = dimensions
    spanned = [axis for axis in range(len(x.shape)) if axis not in (*collapsed, *own_batch)]

    def locate(entry: Entry) -> tuple[Entry, Node]:
        batch = [i for axis, i in enumerate(entry) if axis not in window_axes]
        place: list[Position] = [0] * len(x.shape)
        inside = graph.constant(BOOL, True)
        for k, axis in enumerate(indexed):
            start = graph.position(indices.kind, indices.at([*batch, k]))
            place[axis] = graph.clamp(start, x.shape[axis] - sizes[axis])
            inside = graph.binary("and", BOOL, inside, graph.compare("eq", place[axis], start))
        for axis, other in zip(own_batch, indices_batch, strict=True):
            place[axis] = batch[other]
        for axis, other in zip(spanned, window_axes, strict=True):
            place[axis] = shifted(graph, entry[other], place[axis])
        return place, inside

    return locate


def _gather(graph: Arithmetic, equation: Any, x: Value, indices: Value) -> Value:
    params, (kind, shape) = equation.params, result_type(equation)
    x = settled(x, 8) if math.prod(shape) > 2 else x
    locate = _locator(x, indices, params["slice_sizes"], tuple(params["dimension_numbers"]))

    def at(entry: Entry) -> Node:
        place, inside = locate(entry)
        if params["mode"] != lax.GatherScatterMode.FILL_OR_DROP:
            return x.at(place)
        return graph.select(kind, inside, x.at(place), graph.constant(kind, params["fill_value"]))

    return derive(graph, kind, shape, at, [x, indices], 3)


def _scatter(
    name: str | None, graph: Arithmetic, equation: Any, x: Value, indices: Value, updates: Value
) -> Value:
    params = equation.params
    if name is None and params["update_jaxpr"] is not None:
        update = params["update_jaxpr"]
        if update.eqns or update.outvars[0] is not update.invars[1]:
            raise Unsupported("scatter_apply")
    if not x.size or not updates.size:
        return x
    dimensions = tuple(params["dimension_numbers"])
    spans = iter(updates.shape[axis] for axis in dimensions[0])
    thin = (*dimensions[1], *dimensions[3])
    sizes = [1 if axis in thin else next(spans) for axis in range(len(x.shape))]
    locate = _locator(x, indices, sizes, dimensions)
    known = isinstance(indices, Scalars) and all(i.value is not None for i in indices.nodes)
    choices = 1 if known else math.prod(x.shape[axis] for axis in dimensions[2])
    small = updates.size <= UNROLLED and _stays_in_registers(x, choices)
    target = _Draft(x) if small else claim(x, [indices, updates])

    def visit(entry: Entry) -> None:
        place, inside = locate(entry)
        old, new = target.at(place), updates.at(entry)
        if name is not None:
            new = OPERATIONS[name](graph, x.kind, old, new)
        if params["mode"] != lax.GatherScatterMode.CLIP:
            new = graph.select(x.kind, inside, new, old)
        target.set(place, new)

    if updates.size > UNROLLED:
        # A load from before the loop must not stand for one inside it.
        target.reads[0].version += 1  # type: ignore[union-attr]
    for_each(graph, updates.shape, visit)
    return target.finished() if isinstance(target, _Draft) else target


RULES: dict[str, Rule] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    "scatter": partial(_scatter, None),
    **{
        f"scatter{joint}{name}": partial(_scatter, name)
        for name in ("add", "sub", "mul", "min", "max")
        for joint in "-_"
    },
}
