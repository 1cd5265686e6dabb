"""The program being built: scalar instructions, nested in loops and branches, and its memory."""

import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np


class Unsupported(Exception):
    """A trace holds an operation or a type that this compiler lacks. The message names it."""


class Kind(NamedTuple):
    """The type of a scalar."""

    name: str  # LLVM's, in a register
    stored: str  # and in memory
    size: int  # in bytes
    letter: str  # NumPy's: f, i, u or b


@cache
def kind_of(dtype: Any) -> Kind:
    if dtype == np.bool_ or dtype == jax.dtypes.float0:
        return Kind("i1", "i8", 1, "b")
    if dtype in (np.float64, np.float32):
        name = "double" if dtype == np.float64 else "float"
        return Kind(name, name, dtype.itemsize, "f")
    if isinstance(dtype, np.dtype) and dtype.kind in "iu":
        name = f"i{8 * dtype.itemsize}"
        return Kind(name, name, dtype.itemsize, dtype.kind)
    raise Unsupported(f"arithmetic in {dtype}")


BOOL, INDEX, DOUBLE = (kind_of(np.dtype(name)) for name in (bool, "int64", "float64"))
POINTER = Kind("ptr", "ptr", 8, "p")


class Node:
    """One instruction. `form` is its text, with a gap for each operand, or one of the `Form`s."""

    __slots__ = ("detail", "form", "home", "name", "operands", "parent", "reads", "value", "waits")

    def __init__(self, form: Any, operands: Sequence["Node"], parent: "Node | None") -> None:
        self.form, self.operands, self.parent = form, operands, parent
        self.reads: tuple[Buffer, ...] = ()
        self.value: Any = None  # of a constant
        self.waits = 1  # for reasons to be kept; it is live once this is zero or less
        self.name = ""
        self.detail: Any = None
        self.home: Region | None = None  # the function that it is written in


class Form:
    """The instructions that are more than a line of text, and their `detail`."""

    load = 0  # kind, place
    store = 1  # kind, place; the value is the first operand
    address = 2  # place
    phi = 3  # kind
    loop = 4  # phis, test region, body region
    branch = 5  # phis, regions
    call = 6  # function, the stores of its arguments
    effect = 7  # text with no result, the buffers that it writes
    part = 8  # a region that is written as a function of its own


class Buffer:
    """Memory for one array: a part of the scratch space, unless it has `data` or is `foreign`."""

    __slots__ = ("data", "foreign", "holds", "live", "offset", "size", "version", "writers")

    def __init__(self, size: int, data: bytes | None = None, foreign: bool = False) -> None:
        self.size, self.data, self.foreign = size, data, foreign
        self.writers: list[Node] = []
        self.holds = 0  # how many values that are still needed read it
        self.version = 0  # loads of one version can be shared
        self.live = False
        self.offset = -1


class Place(NamedTuple):
    """An entry at `offset + index`. A pointer and an index are the last operands of their node."""

    base: Buffer | None  # None for a pointer
    offset: int
    indexed: bool


class Region:
    """A list of instructions, which belongs to a loop, to a branch or to a function."""

    def __init__(self, owner: Node | None) -> None:
        self.owner = owner
        self.nodes: list[Node] = []


Position = int | Node


class Graph:
    """Adds instructions to the open region. One that is known there is not added again."""

    def __init__(self) -> None:
        self.region = Region(None)
        self.declarations: set[str] = set()
        self.known: dict[tuple, Any] = {}
        self._constants: dict[tuple, Node] = {}

    def constant(self, kind: Kind, value: Any) -> Node:
        key = (kind.name, kind.letter, value if value == value and value else repr(float(value)))
        node = self._constants.get(key)
        if node is None:
            node = self._constants[key] = Node(None, (), None)
            if kind.letter == "f":
                node.value = float(value if kind is DOUBLE else np.float32(value))
                node.name = "0x" + struct.pack(">d", node.value).hex()
            elif kind is BOOL:
                node.value, node.name = bool(value), "true" if value else "false"
            else:
                half = 1 << (8 * kind.size - 1)
                signed = (int(value) + half) % (2 * half) - half
                node.value = signed % (2 * half) if kind.letter == "u" else signed
                node.name = str(signed)
        return node

    def add(self, form: Any, operands: Sequence[Node], detail: Any = None) -> Node:
        region = self.region
        node = Node(form, operands, region.owner)
        node.detail = detail
        region.nodes.append(node)
        return node

    def pure(self, *key: Any) -> Node:
        """The instruction with this form and these operands."""
        node = self.known.get(key)
        if node is None:
            region = self.region
            node = self.known[key] = Node(key[0], key[1:], region.owner)
            region.nodes.append(node)
        return node

    @contextmanager
    def inside(self, region: Region) -> Iterator[None]:
        outer, count = self.region, len(self.known)
        self.region = region
        yield
        self.region = outer
        for _ in range(len(self.known) - count):
            self.known.popitem()

    @contextmanager
    def apart(self, region: Region) -> Iterator[None]:
        """Like `inside`, for a region that cannot see the open one."""
        known, self.known = self.known, {}
        with self.inside(region):
            yield
        self.known = known

    @staticmethod
    def _place(base: Buffer | Node, offset: int, index: Node | None) -> tuple[Place, tuple]:
        tail = () if index is None else (index,)
        if isinstance(base, Buffer):
            return Place(base, offset, bool(tail)), tail
        return Place(None, offset, bool(tail)), (base, *tail)

    def load(
        self,
        kind: Kind,
        base: Buffer | Node,
        reads: tuple[Buffer, ...],
        offset: int = 0,
        index: Node | None = None,
        after: Node | None = None,
    ) -> Node:
        """An entry of one of the buffers `reads`, which the instruction `after` may have filled."""
        key = (base, offset, index, after, *[buffer.version for buffer in reads])
        node = self.known.get(key)
        if node is None:
            place, tail = self._place(base, offset, index)
            operands = tail if after is None else (after, *tail)
            node = self.known[key] = self.add(Form.load, operands, (kind, place))
            node.reads = reads
        return node

    def store(
        self,
        kind: Kind,
        value: Node,
        base: Buffer | Node,
        target: Buffer,
        offset: int = 0,
        index: Node | None = None,
    ) -> Node:
        place, tail = self._place(base, offset, index)
        node = self.add(Form.store, (value, *tail), (kind, place))
        target.writers.append(node)
        target.version += 1
        return node

    def address(self, base: Buffer | Node) -> Node:
        if isinstance(base, Node):
            return base
        return self.add(Form.address, (), Place(base, 0, False))

    def effect(
        self, text: str, operands: Sequence[Node], reads: tuple[Buffer, ...], *writes: Buffer
    ) -> Node:
        node = self.add(Form.effect, operands, (text, writes))
        node.reads = reads
        for buffer in writes:
            buffer.writers.append(node)
            buffer.version += 1
        return node

    def loop(
        self,
        kinds: Sequence[Kind],
        start: Sequence[Node],
        test: Callable[[list[Node]], Node],
        step: Callable[[list[Node]], Sequence[Node]],
    ) -> list[Node]:
        """The scalars that a loop carries, as they are when `test` first fails."""
        loop = Node(Form.loop, (), self.region.owner)
        phis = [self.phi(loop, kind, ()) for kind in kinds]
        head, body = Region(loop), Region(loop)
        with self.inside(head):
            loop.operands = (test(phis),)
            with self.inside(body):
                for phi, first, following in zip(phis, start, step(phis), strict=True):
                    phi.operands = (first, following)
        loop.detail = phis, head, body
        # Only now, so that what the body has hoisted into this region comes before it.
        self.region.nodes.append(loop)
        return phis

    @staticmethod
    def phi(owner: Node, kind: Kind, operands: Sequence[Node]) -> Node:
        node = Node(Form.phi, operands, owner)
        node.detail = kind
        return node
