"""Cut a long function into parts, since LLVM's time for one grows much faster than its length.

A value that is made in one part and used in another goes through the scratch space.
"""

from functools import cache

from .graph import BOOL, POINTER, Form, Node, Region

# In instructions. A call and a few values in memory are nothing beside this many.
_LONGEST = 800


def _inner(node: Node) -> list[Region]:
    if node.form == Form.loop:
        return list(node.detail[1:])
    return node.detail[1] if node.form == Form.branch else []


def cut(region: Region, parts: list[Region]) -> int:
    """Drop dead instructions, and move runs of the rest to new `parts`. Returns what is left."""
    region.nodes = [node for node in region.nodes if node.waits <= 0]
    lengths = [1 + sum(cut(inner, parts) for inner in _inner(node)) for node in region.nodes]
    if sum(lengths) <= _LONGEST // 2:
        return sum(lengths)
    nodes, region.nodes, filled = region.nodes, [], _LONGEST
    for node, length in zip(nodes, lengths, strict=True):
        if filled + length > _LONGEST:
            parts.append(Region(None))
            region.nodes.append(Node(Form.part, (), None))
            region.nodes[-1].detail, filled = parts[-1], 0
        parts[-1].nodes.append(node)
        filled += length
    return len(region.nodes)


def crossing(functions: list[Region]) -> list[Node]:
    """Set the `home` of each instruction, and list those that are used away from it."""
    uses: list[tuple[Node, Region]] = []

    def walk(region: Region, home: Region) -> None:
        for node in region.nodes:
            phis = [x for x in node.detail[0] if x.waits <= 0] if _inner(node) else []
            for each in (node, *phis):
                each.home = home
                uses.extend((operand, home) for operand in each.operands)
            for inner in _inner(node):
                walk(inner, home)

    for function in functions:
        walk(function, function)
    away = (x for x, home in uses if x.home not in (home, None) and x.form != Form.call)
    return list(dict.fromkeys(away))


@cache
def _type_in(form: str) -> str:
    words = form.replace(",", "").split()
    if words[0] in ("icmp", "fcmp", "getelementptr"):
        return POINTER.name if words[0] == "getelementptr" else BOOL.name
    return words[3] if words[0] == "select" else words[-1] if "to" in words else words[1]


def type_of(node: Node) -> str:
    if isinstance(node.form, str):
        return _type_in(node.form)
    if node.form == Form.address:
        return POINTER.name
    return (node.detail if node.form == Form.phi else node.detail[0]).name
