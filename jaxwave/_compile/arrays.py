"""Arrays while they are compiled: as scalars, in memory, or as a recipe for any one entry."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import Any

import numpy as np

from .graph import INDEX, POINTER, Buffer, Kind, Node, Position, kind_of
from .scalars import Arithmetic

# An operation with more entries than this is a loop. The time to compile grows with it.
UNROLLED = 40
# A loop or a branch hands on an array in registers up to this size, and otherwise in memory.
IN_REGISTERS = 4
# The innermost axes of a loop are written out while they have no more entries than this.
_INNERMOST = 9
# Choosing among more rows than this is slower than looking one up in memory.
CHOICES = 3
# From this many bytes on, it pays to ask whether a copy is onto itself.
_LONG_COPY = 512

Shape = tuple[int, ...]
Entry = Sequence[Position]


@cache
def entries(shape: Shape) -> list[tuple[int, ...]]:
    return list(itertools.product(*map(range, shape)))


class Value:
    """An array. `reads` are the buffers that must keep their contents for as long as it is used."""

    reads: tuple[Buffer, ...] = ()
    cost = 0  # the operations that go into each entry that is asked for
    uniform: Node | None = None  # every entry, if they are known to be the same

    def __init__(self, graph: Arithmetic, kind: Kind, shape: Shape) -> None:
        self.graph, self.kind, self.shape, self.size = graph, kind, shape, math.prod(shape)

    def at(self, entry: Entry) -> Node:
        raise NotImplementedError

    def scalars(self) -> list[Node]:
        return [self.at(entry) for entry in entries(self.shape)]

    def in_memory(self) -> "Stored":
        return self.copy()

    def copy(self) -> "Stored":
        target = allocate(self.graph, self.kind, self.shape)
        target.fill(self)
        return target

    def reshaped(self, shape: Shape) -> "Value":
        def at(entry: Entry) -> Node:
            offset, index = flatten(self.graph, shape, entry)
            flat = offset if index is None else self.graph.reckon("add", index, offset)
            return self.at(unflatten(self.graph, self.shape, flat))

        if [n for n in shape if n != 1] != [n for n in self.shape if n != 1]:
            return derive(self.graph, self.kind, shape, at, [self], 2)

        def same(entry: Entry) -> Node:
            rest = (i for i, n in zip(entry, shape, strict=True) if n != 1)
            return self.at([0 if n == 1 else next(rest) for n in self.shape])

        return derive(self.graph, self.kind, shape, same, [self])


class Scalars(Value):
    """A small array as one instruction for each entry, so that moving entries costs nothing."""

    def __init__(self, graph: Arithmetic, kind: Kind, shape: Shape, nodes: list[Node]) -> None:
        self.graph, self.kind, self.shape, self.size = graph, kind, shape, len(nodes)
        self.nodes, self._region = nodes, graph.region
        self._stored: Stored | None = None
        if nodes and nodes[0] is nodes[-1] and nodes.count(nodes[0]) == len(nodes):
            self.uniform = nodes[0]

    def scalars(self) -> list[Node]:
        return self.nodes

    def reshaped(self, shape: Shape) -> Value:
        return Scalars(self.graph, self.kind, shape, self.nodes)

    def at(self, entry: Entry) -> Node:
        if self.uniform is not None:
            return self.uniform
        flat = 0
        for i, extent in zip(entry, self.shape, strict=True):
            if isinstance(i, Node):
                return self._look_up(entry)
            flat = flat * extent + i
        return self.nodes[flat]

    def _look_up(self, entry: Entry) -> Node:
        axes = [axis for axis, i in enumerate(entry) if isinstance(i, Node)]
        if math.prod(self.shape[axis] for axis in axes) > CHOICES:
            return self.in_memory().at(entry)
        axis, graph = axes[0], self.graph
        rows = [self.at([*entry[:axis], i, *entry[axis + 1 :]]) for i in range(self.shape[axis])]
        chosen = rows[0]
        for i, row in enumerate(rows[1:], 1):
            chosen = graph.select(self.kind, graph.compare("eq", entry[axis], i), row, chosen)
        return chosen

    def in_memory(self) -> "Stored":
        if self._stored is None:
            values = [node.value for node in self.nodes]
            if None not in values:
                dtype = f"{self.kind.letter}{self.kind.size}"
                self._stored = _table(self.graph, np.array(values, dtype).reshape(self.shape))
            else:
                # Where the array was made, and so not in each turn of a loop that reads it.
                with self.graph.apart(self._region):
                    self._stored = self.copy()
                self._stored.reads[0].holds += 1
        return self._stored


class Stored(Value):
    """An array that fills a buffer, or that lies at a pointer to one of `reads`."""

    def __init__(
        self,
        graph: Arithmetic,
        kind: Kind,
        shape: Shape,
        base: Buffer | Node,
        reads: tuple[Buffer, ...] = (),
    ) -> None:
        super().__init__(graph, kind, shape)
        self.base, self.reads = base, (base,) if isinstance(base, Buffer) else reads

    @property
    def is_free(self) -> bool:
        """Whether nothing else will read its buffer, so that it may be changed in place."""
        return isinstance(self.base, Buffer) and self.base.holds == 0 and self.base.data is None

    def at(self, entry: Entry) -> Node:
        offset, index = flatten(self.graph, self.shape, entry)
        return self.graph.load(self.kind, self.base, self.reads, offset, index)

    def scalars(self) -> list[Node]:
        return [self.graph.load(self.kind, self.base, self.reads, i) for i in range(self.size)]

    def in_memory(self) -> "Stored":
        return self

    def reshaped(self, shape: Shape) -> "Stored":
        return Stored(self.graph, self.kind, shape, self.base, self.reads)

    def set(self, entry: Entry, node: Node, origin: Entry = ()) -> None:
        """Write the entry at `origin + entry`."""
        offset, index = flatten(self.graph, self.shape, entry)
        if origin:
            start, moving = flatten(self.graph, self.shape, origin)
            offset += start
            index = (
                self.graph.binary("add", INDEX, index, moving)
                if index and moving
                else index or moving
            )
        self.graph.store(self.kind, node, self.base, self.reads[0], offset, index)

    def fill(self, source: Value, after: Sequence[Node] = ()) -> None:
        """Write `source` here. If it reads this buffer, it must be `Stored`."""
        graph, size = self.graph, self.size * self.kind.size
        if isinstance(source, Stored) and self.size > 2:
            ends = graph.address(self.base), graph.address(source.base)
            length, overlaps = graph.node(size), self.reads[0] in source.reads
            if overlaps and size >= _LONG_COPY:
                same = graph.pure("icmp eq ptr {}, {}", *ends)
                length = graph.select(INDEX, same, graph.node(0), length)
            name = "llvm.memcpy.p0.p0.i64"
            graph.declarations.add(f"declare void @{name}(ptr, ptr, i64, i1)")
            text = f"call void @{name}(ptr {{}}, ptr {{}}, i64 {{}}, i1 false)"
            graph.effect(text, (*ends, length, *after), source.reads, self.reads[0])
        elif self.size > IN_REGISTERS and _is_blank(source.uniform):
            name = "llvm.memset.p0.i64"
            graph.declarations.add(f"declare void @{name}(ptr, i8, i64, i1)")
            text = f"call void @{name}(ptr {{}}, i8 0, i64 {size}, i1 false)"
            graph.effect(text, (graph.address(self.base),), (), self.reads[0])
        elif isinstance(source, Scalars | Stored):
            for i, node in enumerate(source.scalars()):
                graph.store(self.kind, node, self.base, self.reads[0], i)
        else:
            for_each(graph, self.shape, lambda entry: self.set(entry, source.at(entry)), 0)


class Recipe(Value):
    """A large array that is not worked out until it is read, so that operations share a loop."""

    def __init__(
        self, graph: Arithmetic, kind: Kind, shape: Shape, at: Callable[[Entry], Node]
    ) -> None:
        super().__init__(graph, kind, shape)
        self._at = at

    def at(self, entry: Entry) -> Node:
        return self._at(entry)


def _is_blank(node: Node | None) -> bool:
    return node is not None and node.value == 0 and math.copysign(1, node.value) > 0


def flatten(graph: Arithmetic, shape: Shape, entry: Entry) -> tuple[int, Node | None]:
    """The place of an entry in memory: the part that is known, and the part that is not."""
    offset, stride = 0, 1
    index: Position = 0
    for i, extent in zip(reversed(entry), reversed(shape), strict=True):
        if isinstance(i, Node):
            index = graph.reckon("add", index, graph.reckon("mul", i, stride))
        else:
            offset += i * stride
        stride *= extent
    return (offset, index) if isinstance(index, Node) else (offset + index, None)


def unflatten(graph: Arithmetic, shape: Shape, flat: Position) -> Entry:
    entry = []
    for extent in reversed(shape[1:]):
        entry.append(graph.reckon("rem", flat, extent) if extent > 1 else 0)
        flat = graph.reckon("div", flat, extent)
    return [flat, *reversed(entry)] if shape else []


def for_each(
    graph: Arithmetic,
    shape: Shape,
    visit: Callable[[Entry], Any],
    unrolled: int = UNROLLED,
    innermost: int = _INNERMOST,
) -> None:
    """Visit the entries in order: in loops, if there are more than `unrolled`."""

    def descend(outer: tuple[Position, ...], limit: int) -> list[Node]:
        rest = shape[len(outer) :]
        if math.prod(rest) <= max(limit, 1):
            for inner in entries(rest):
                visit((*outer, *inner))
        elif rest[0] == 1:
            descend((*outer, 0), limit)
        else:
            graph.repeat(rest[0], lambda i, _: descend((*outer, i), innermost))
        return []

    descend((), unrolled)


def allocate(graph: Arithmetic, kind: Kind, shape: Shape) -> Stored:
    return Stored(graph, kind, shape, Buffer(math.prod(shape) * kind.size))


def derive(
    graph: Arithmetic,
    kind: Kind,
    shape: Shape,
    at: Callable[[Entry], Node],
    sources: Sequence[Value],
    cost: int = 0,
) -> Value:
    """The array with these entries, each of which takes `cost` operations on `sources`."""
    if math.prod(shape) <= UNROLLED:
        return Scalars(graph, kind, shape, [at(entry) for entry in entries(shape)])
    recipe = Recipe(graph, kind, shape, at)
    recipe.reads = tuple({buffer: None for source in sources for buffer in source.reads})
    recipe.cost = cost + sum(source.cost for source in sources)
    return recipe


def full(graph: Arithmetic, kind: Kind, shape: Shape, node: Node) -> Value:
    if math.prod(shape) <= UNROLLED:
        return Scalars(graph, kind, shape, [node] * math.prod(shape))
    recipe = Recipe(graph, kind, shape, lambda _: node)
    recipe.uniform = node
    return recipe


def _table(graph: Arithmetic, array: np.ndarray) -> Stored:
    buffer = Buffer(array.nbytes, array.tobytes())
    return Stored(graph, kind_of(array.dtype), array.shape, buffer)


def literal(graph: Arithmetic, value: Any, aval: Any) -> Value:
    kind = kind_of(aval.dtype)
    if aval.dtype.kind == "V":
        return full(graph, kind, aval.shape, graph.constant(kind, 0))
    array = np.asarray(value, aval.dtype)
    if array.size > UNROLLED:
        return _table(graph, array)
    nodes = [graph.constant(kind, entry) for entry in array.ravel().tolist()]
    return Scalars(graph, kind, array.shape, nodes)


def settled(value: Value, cost: int = 0) -> Value:
    """The same array, worked out once if its entries cost more than this."""
    return value.copy() if value.cost > cost else value


def either(condition: Node, if_true: Stored, if_false: Stored) -> Stored:
    """One of two arrays in memory, with no copy."""
    graph = if_true.graph
    pointers = (graph.address(value.base) for value in (if_true, if_false))
    reads = tuple(dict.fromkeys(if_true.reads + if_false.reads))
    pointer = graph.select(POINTER, condition, *pointers)
    return Stored(graph, if_true.kind, if_true.shape, pointer, reads)


def hold(values: Iterable[Value], change: int = 1) -> None:
    for value in values:
        for buffer in value.reads:
            buffer.holds += change


def claim(value: Value, others: Sequence[Value]) -> Stored:
    """The array in a buffer that may be changed while `others` are still read: its own, if free."""
    hold(others)
    free = isinstance(value, Stored) and value.is_free
    hold(others, -1)
    # A new object, since a branch that returns the old one is taken to have left it alone.
    return value.in_memory().reshaped(value.shape) if free else value.copy()


def assign(targets: Sequence[Stored], sources: Sequence[Value]) -> None:
    """Fill each target with its source, as if all at once."""
    moves = [
        (target, source)
        for target, source in zip(targets, sources, strict=True)
        if not (isinstance(source, Stored) and source.base is target.base)
    ]
    written = {target.reads[0] for target, _ in moves}

    def safe(target: Stored, source: Value) -> Value:
        clashes = written.intersection(source.reads)
        if isinstance(source, Stored):
            clashes.discard(target.reads[0])
        return source.copy() if clashes else source

    for target, source in [(target, safe(target, source)) for target, source in moves]:
        target.fill(source)
