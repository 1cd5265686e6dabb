"""Write a translated program as LLVM's assembly."""

import itertools

from . import liveness, parts
from .graph import BOOL, Buffer, Form, Kind, Node, Place, Region
from .handler import ENTRY, EXTERNAL_CALL, HEADER
from .translate import Translation


class _Writer:
    def __init__(self, symbols: dict[Region, str], slots: dict[Node, int]) -> None:
        self.lines: list[str] = []
        self.tables: dict[bytes, str] = {}
        self._symbols, self._slots = symbols, slots
        self._numbers = itertools.count()
        self._block = ""
        self._home: Region | None = None

    def _line(self, text: str) -> str:
        name = f"%v{next(self._numbers)}"
        self.lines.append(f"{name} = {text}")
        return name

    def _label(self) -> str:
        return f"b{next(self._numbers)}"

    def _start(self, label: str) -> None:
        self.lines.append(f"{label}:")
        self._block = label

    def _slot(self, node: Node) -> str:
        return self._line(f"getelementptr i8, ptr %s, i64 {self._slots[node]}")

    def _use(self, node: Node) -> str:
        if node.home is self._home or node not in self._slots:
            return node.name
        return self._line(f"load {parts.type_of(node)}, ptr {self._slot(node)}")

    def _share(self, node: Node) -> None:
        if node in self._slots:
            self.lines.append(f"store {parts.type_of(node)} {node.name}, ptr {self._slot(node)}")

    def function(self, region: Region) -> None:
        self.lines.append(f"define internal void {self._symbols[region]}(ptr %s) nounwind {{")
        self._home = region
        self._start(self._label())
        self._region(region)
        self.lines += ["ret void", "}"]

    def _region(self, region: Region) -> None:
        for node in region.nodes:
            if isinstance(node.form, str):
                node.name = self._line(node.form.format(*map(self._use, node.operands)))
            else:
                _WRITE[node.form](self, node)
            self._share(node)

    def _base(self, buffer: Buffer) -> tuple[str, int]:
        if buffer.data is None:
            return "%s", buffer.offset
        return self.tables.setdefault(buffer.data, f"@table{len(self.tables)}"), 0

    def _pointer(self, kind: Kind, place: Place, node: Node) -> str:
        if place.base is None:
            base, start = self._use(node.operands[-1 - place.indexed]), 0
        else:
            base, start = self._base(place.base)
        if place.indexed:
            index = self._use(node.operands[-1])
            base = self._line(f"getelementptr {kind.stored}, ptr {base}, i64 {index}")
        offset = start + place.offset * kind.size
        return self._line(f"getelementptr i8, ptr {base}, i64 {offset}") if offset else base

    def load(self, node: Node) -> None:
        kind, place = node.detail
        node.name = self._line(f"load {kind.stored}, ptr {self._pointer(kind, place, node)}")
        if kind is BOOL:
            node.name = self._line(f"trunc i8 {node.name} to i1")

    def store(self, node: Node) -> None:
        kind, place = node.detail
        value = self._use(node.operands[0])
        if kind is BOOL:
            value = self._line(f"zext i1 {value} to i8")
        self.lines.append(f"store {kind.stored} {value}, ptr {self._pointer(kind, place, node)}")

    def address(self, node: Node) -> None:
        node.name = self._pointer(BOOL, node.detail, node)

    def effect(self, node: Node) -> None:
        self.lines.append(node.detail[0].format(*map(self._use, node.operands)))

    def call(self, node: Node) -> None:
        self.lines.append(f"call void {self._symbols[node.detail[0].region]}(ptr %s)")

    def part(self, node: Node) -> None:
        self.lines.append(f"call void {self._symbols[node.detail]}(ptr %s)")

    def _leave(self, label: str, phis: list[Node], way: int) -> list[str]:
        """Jump to a block, and say what arrives at each of its `phis` from here."""
        arrivals = [f"[{self._use(phi.operands[way])}, %{self._block}]" for phi in phis]
        self.lines.append(f"br label %{label}")
        return arrivals

    def _arrive(self, label: str, phis: list[Node]) -> int:
        """Start a block, and return the line that `_phis` must fill."""
        self._start(label)
        gap = len(self.lines)
        self.lines.append("")
        for phi in phis:
            phi.name = f"%v{next(self._numbers)}"
            self._share(phi)
        return gap

    def _phis(self, gap: int, phis: list[Node], ways: list[list[str]]) -> None:
        self.lines[gap] = "\n".join(
            f"{phi.name} = phi {phi.detail.name} {', '.join(arrivals)}"
            for phi, *arrivals in zip(phis, *ways, strict=True)
        )

    def loop(self, node: Node) -> None:
        phis = [phi for phi in node.detail[0] if phi.waits <= 0]
        head, body, end = self._label(), self._label(), self._label()
        first = self._leave(head, phis, 0)
        gap = self._arrive(head, phis)
        self._region(node.detail[1])
        self.lines.append(f"br i1 {self._use(node.operands[0])}, label %{body}, label %{end}")
        self._start(body)
        self._region(node.detail[2])
        self._phis(gap, phis, [first, self._leave(head, phis, 1)])
        self._start(end)

    def branch(self, node: Node) -> None:
        phis, regions = [phi for phi in node.detail[0] if phi.waits <= 0], node.detail[1]
        labels, end, ways = [self._label() for _ in regions], self._label(), []
        cases = " ".join(f"i64 {i}, label %{label}" for i, label in enumerate(labels[:-1]))
        index = self._use(node.operands[0])
        self.lines.append(f"switch i64 {index}, label %{labels[-1]} [{cases}]")
        for way, (label, region) in enumerate(zip(labels, regions, strict=True)):
            self._start(label)
            self._region(region)
            ways.append(self._leave(end, phis, way))
        self._phis(self._arrive(end, phis), phis, ways)


_WRITE = {
    getattr(Form, name): getattr(_Writer, name)
    for name in ("load", "store", "address", "effect", "call", "part", "loop", "branch")
}


def _table(name: str, data: bytes) -> str:
    escaped = "\\" + data.hex("\\") if data else ""
    return f'{name} = private constant [{len(data)} x i8] c"{escaped}", align 16'


def assembly(translation: Translation) -> tuple[str, int]:
    """A module that defines `entry`, and the bytes of scratch space that it needs."""
    graph = translation.graph
    liveness.mark(translation.outputs)
    functions, end = list(graph.functions.values()), HEADER
    for function in functions:
        end = liveness.reserve([*function.arguments, *(x.reads[0] for x in function.results)], end)
    whole = [graph.region, *(function.region for function in functions)]
    regions = list(whole)
    for region in whole:
        end = liveness.share_out(region, end)
        parts.cut(region, regions)
    slots = {node: end + 8 * i for i, node in enumerate(parts.crossing(regions))}
    writer = _Writer({region: f"@f{i}" for i, region in enumerate(regions)}, slots)
    for region in regions:
        writer.function(region)
    tables = [_table(name, data) for data, name in writer.tables.items()]
    helpers = [ENTRY, EXTERNAL_CALL] if graph.externals else [ENTRY]
    text = "\n".join([*sorted(graph.declarations), *tables, *helpers, *writer.lines])
    return text, end + 16 * -(-len(slots) // 2)
