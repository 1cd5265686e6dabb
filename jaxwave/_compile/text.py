"""Write a translated program as LLVM's assembly."""

import itertools

from . import liveness
from .graph import BOOL, Buffer, Form, Kind, Node, Place, Region
from .handler import EXTERNAL_CALL, HEADER
from .translate import Translation


class _Writer:
    def __init__(self, symbols: dict[Region, str]) -> None:
        self.lines: list[str] = []
        self.tables: dict[bytes, str] = {}
        self.symbols = symbols
        self._numbers = itertools.count()
        self._block = ""

    def _line(self, text: str) -> str:
        name = f"%v{next(self._numbers)}"
        self.lines.append(f"{name} = {text}")
        return name

    def _label(self) -> str:
        return f"b{next(self._numbers)}"

    def _start(self, label: str) -> None:
        self.lines.append(f"{label}:")
        self._block = label

    def function(self, heading: str, region: Region) -> None:
        self.lines.append(f"define {heading} nounwind {{")
        self._start(self._label())
        self._region(region)
        self.lines += ["ret void", "}"]

    def _region(self, region: Region) -> None:
        lines, numbers = self.lines, self._numbers
        for node in region.nodes:
            if node.waits > 0:
                continue
            if isinstance(node.form, str):
                node.name = f"%v{next(numbers)}"
                lines.append(f"{node.name} = {node.form.format(*[x.name for x in node.operands])}")
            else:
                _WRITE[node.form](self, node)

    def _base(self, buffer: Buffer) -> tuple[str, int]:
        if buffer.data is None:
            return "%s", buffer.offset
        return self.tables.setdefault(buffer.data, f"@table{len(self.tables)}"), 0

    def _pointer(self, kind: Kind, place: Place, node: Node) -> str:
        base, start = (
            self._base(place.base) if place.base else (node.operands[-1 - place.indexed].name, 0)
        )
        if place.indexed:
            index = node.operands[-1].name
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
        value = node.operands[0].name
        if kind is BOOL:
            value = self._line(f"zext i1 {value} to i8")
        self.lines.append(f"store {kind.stored} {value}, ptr {self._pointer(kind, place, node)}")

    def address(self, node: Node) -> None:
        node.name = self._pointer(BOOL, node.detail, node)

    def effect(self, node: Node) -> None:
        self.lines.append(node.detail[0].format(*[x.name for x in node.operands]))

    def call(self, node: Node) -> None:
        self.lines.append(f"call void {self.symbols[node.detail[0].region]}(ptr %s)")

    def _name(self, phis: list[Node]) -> list[Node]:
        live = [phi for phi in phis if phi.waits <= 0]
        for phi in live:
            phi.name = f"%v{next(self._numbers)}"
        return live

    @staticmethod
    def _phis(phis: list[Node], blocks: list[str]) -> str:
        def arrivals(phi: Node) -> str:
            pairs = zip(phi.operands, blocks, strict=True)
            return ", ".join(f"[{value.name}, %{block}]" for value, block in pairs)

        return "\n".join(f"{phi.name} = phi {phi.detail.name} {arrivals(phi)}" for phi in phis)

    def loop(self, node: Node) -> None:
        phis, before = self._name(node.detail[0]), self._block
        head, body, end = self._label(), self._label(), self._label()
        self.lines.append(f"br label %{head}")
        self._start(head)
        gap = len(self.lines)
        self.lines.append("")
        self._region(node.detail[1])
        self.lines.append(f"br i1 {node.operands[0].name}, label %{body}, label %{end}")
        self._start(body)
        self._region(node.detail[2])
        self.lines.append(f"br label %{head}")
        self.lines[gap] = self._phis(phis, [before, self._block])
        self._start(end)

    def branch(self, node: Node) -> None:
        phis, regions = node.detail
        labels, end, exits = [self._label() for _ in regions], self._label(), []
        cases = " ".join(f"i64 {i}, label %{label}" for i, label in enumerate(labels[:-1]))
        self.lines.append(f"switch i64 {node.operands[0].name}, label %{labels[-1]} [{cases}]")
        for label, region in zip(labels, regions, strict=True):
            self._start(label)
            self._region(region)
            self.lines.append(f"br label %{end}")
            exits.append(self._block)
        self._start(end)
        self.lines.append(self._phis(self._name(phis), exits))


_WRITE = {
    getattr(Form, name): getattr(_Writer, name)
    for name in ("load", "store", "address", "effect", "call", "loop", "branch")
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
    writer = _Writer({function.region: f"@f{i}" for i, function in enumerate(functions)})
    headings = {region: f"internal void {name}(ptr %s)" for region, name in writer.symbols.items()}
    headings[graph.region] = "void @entry(ptr %s, ptr %own, ptr %shared)"
    for region, heading in headings.items():
        end = liveness.share_out(region, end)
        writer.function(heading, region)
    tables = [_table(name, data) for data, name in writer.tables.items()]
    helpers = [EXTERNAL_CALL] if graph.externals else []
    return "\n".join([*sorted(graph.declarations), *tables, *helpers, *writer.lines]), end
