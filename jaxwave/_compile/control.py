"""The rules for loops and branches. They leave large arrays where they are whenever they can."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from .arrays import (
    IN_REGISTERS,
    UNROLLED,
    Scalars,
    Stored,
    Value,
    allocate,
    assign,
    claim,
    hold,
    settled,
)
from .graph import INDEX, Form, Node, Position, Region
from .operations import Rule, paste, result_type, row, stacked
from .traces import opened

if TYPE_CHECKING:
    from .translate import Translator

# A scan of no more instructions than this, over all its turns, is written out.
_SHORT_SCAN = 300


def _loop(
    graph: "Translator",
    start: Sequence[Value],
    fixed: Sequence[bool],
    test: Callable[[list[Value]], Node],
    step: Callable[[list[Value]], Sequence[Value]],
) -> list[Value]:
    """A loop that carries arrays. The `fixed` ones are handed on as they came."""
    carry = [settled(x) if same else x for x, same in zip(start, fixed, strict=True)]
    moving = [i for i, same in enumerate(fixed) if not same]
    small = [i for i in moving if carry[i].size <= IN_REGISTERS]
    large = [i for i in moving if carry[i].size > IN_REGISTERS]
    first = [node for i in small for node in carry[i].scalars()]
    kinds = [carry[i].kind for i in small for _ in range(carry[i].size)]
    constants = [x for x, same in zip(carry, fixed, strict=True) if same]
    hold(constants)
    homes: list[Stored] = []
    for k, i in enumerate(large):
        homes.append(claim(carry[i], [*homes, *(carry[j] for j in large[k + 1 :])]))

    def arrays(nodes: list[Node]) -> list[Value]:
        values, rest = list(carry), iter(nodes)
        for i in small:
            x = carry[i]
            values[i] = Scalars(graph, x.kind, x.shape, [next(rest) for _ in range(x.size)])
        for i, home in zip(large, homes, strict=True):
            values[i] = home.reshaped(home.shape)
            home.reads[0].version += 1
        return values

    def ask(nodes: list[Node]) -> Node:
        hold(homes)
        answer = test(arrays(nodes))
        hold(homes, -1)
        return answer

    def turn(nodes: list[Node]) -> list[Node]:
        new = step(arrays(nodes))
        following = [node for i in small for node in new[i].scalars()]
        assign(homes, [new[i] for i in large])
        return following

    last = arrays(graph.loop(kinds, first, ask, turn))
    hold(constants, -1)
    return last


def _handed_on(trace: Any, first: int, count: int) -> list[bool]:
    jaxpr = opened(trace)[0]
    return [jaxpr.invars[first + i] is jaxpr.outvars[i] for i in range(count)]


def _while(graph: "Translator", equation: Any, *operands: Value) -> list[Value]:
    params = equation.params
    middle, end = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    fixed = [True] * end + _handed_on(params["body_jaxpr"], end - middle, len(operands) - end)
    return _loop(
        graph,
        operands,
        fixed,
        lambda x: graph.run(params["cond_jaxpr"], x[:middle] + x[end:])[0].scalars()[0],
        lambda x: x[:end] + graph.run(params["body_jaxpr"], x[middle:]),
    )[end:]


def _scan_counts(equation: Any) -> tuple[int, int]:
    """How many operands are constants, and how many are carried."""
    params = equation.params
    if "num_carry" in params:
        return params["num_consts"], params["num_carry"]
    constants, carry, _ = params["ft_in"].unpack()  # in later versions of JAX
    return len(constants), len(carry)


def _scan(graph: "Translator", equation: Any, *operands: Value) -> list[Value]:
    body, length, reverse = (equation.params[key] for key in ("jaxpr", "length", "reverse"))
    first, count = _scan_counts(equation)
    end = first + count
    types = [result_type(equation, i) for i in range(count, len(equation.outvars))]
    if length <= 1 or length * (graph.weight(body) + 5) <= _SHORT_SCAN:
        return _written_out(graph, equation, operands, types)
    outputs = [allocate(graph, *each) for each in types]

    def step(values: list[Value]) -> list[Value]:
        turn = values[-1].scalars()[0]
        i: Position = graph.reckon("sub", length - 1, turn) if reverse else turn
        new = graph.run(body, values[:end] + [row(x, i) for x in values[end:-1]])
        for output, value in zip(outputs, new[count:], strict=True):
            paste(output, [i] + [0] * len(value.shape), value.reshaped((1, *value.shape)))
        following = counter(graph.reckon("add", turn, 1))
        return [*values[:first], *new[:count], *values[end:-1], following]

    def counter(turn: Position) -> Value:
        return Scalars(graph, INDEX, (), [graph.node(turn)])

    def test(values: list[Value]) -> Node:
        return graph.compare("lt", values[-1].scalars()[0], length)

    fixed = [True] * first + _handed_on(body, first, count) + [True] * (len(operands) - end)
    return [
        *_loop(graph, [*operands, counter(0)], [*fixed, False], test, step)[first:end],
        *outputs,
    ]


def _written_out(
    graph: "Translator", equation: Any, operands: Sequence[Value], types: list
) -> list[Value]:
    first, count = _scan_counts(equation)
    constants = [settled(x) for x in operands[:first]]
    carry, inputs = list(operands[first : first + count]), operands[first + count :]
    order = range(equation.params["length"])[:: -1 if equation.params["reverse"] else 1]
    rows: dict[int, list[Value]] = {}
    hold([*constants, *inputs])
    for i in order:
        new = graph.run(
            equation.params["jaxpr"], [*constants, *carry, *(row(x, i) for x in inputs)]
        )
        carry, rows[i] = new[:count], new[count:]
        hold(rows[i])
    hold([*constants, *inputs, *(x for each in rows.values() for x in each)], -1)
    columns = [[rows[i][k] for i in sorted(rows)] for k in range(len(types))]
    return carry + [
        stacked(graph, kind, shape, 0, x) for (kind, shape), x in zip(types, columns, strict=True)
    ]


def _cond(graph: "Translator", equation: Any, which: Value, *operands: Value) -> list[Value]:
    traces = equation.params["branches"]
    index = graph.position(which.kind, which.scalars()[0])
    if isinstance(index, int):
        return graph.run(traces[index if 0 <= index < len(traces) else -1], operands)
    branch = Node(Form.branch, (index,), graph.region.owner)
    regions, results = [Region(branch) for _ in traces], []
    for region, trace in zip(regions, traces, strict=True):
        with graph.inside(region):
            results.append(graph.run(trace, operands))

    columns = list(zip(*results, strict=True))
    merged = {i: x[0] for i, x in enumerate(columns) if all(other is x[0] for other in x)}
    small = [i for i, x in enumerate(columns) if i not in merged and _in_registers(x)]
    homes: dict[int, Stored] = {}
    hold(merged.values())
    for i, options in enumerate(columns):
        if i not in merged and i not in small:
            free = [x for x in options if isinstance(x, Stored) and x.is_free]
            # An operand's buffer is best: the branches that hand it on then copy nothing.
            free.sort(key=lambda x: -sum(getattr(y, "base", None) is x.base for y in options))
            homes[i] = (free[0] if free else allocate(graph, *result_type(equation, i))).reshaped(
                options[0].shape
            )
            hold([homes[i]])
    hold([*merged.values(), *homes.values()], -1)

    scalars = []
    for region, values in zip(regions, results, strict=True):
        with graph.inside(region):
            scalars.append({i: values[i].scalars() for i in small})
            assign(list(homes.values()), [values[i] for i in homes])
    phis: dict[tuple, Node] = {}
    for i in small:
        kind, shape = result_type(equation, i)
        nodes = [
            x[0] if len(set(x)) == 1 else phis.setdefault(x, graph.phi(branch, kind, x))
            for x in zip(*(each[i] for each in scalars), strict=True)
        ]
        merged[i] = Scalars(graph, kind, shape, nodes)
    branch.detail = list(phis.values()), regions
    graph.region.nodes.append(branch)
    return [merged[i] if i in merged else homes[i] for i in range(len(columns))]


def _in_registers(options: Sequence[Value]) -> bool:
    size = options[0].size
    return size <= IN_REGISTERS or (
        size <= UNROLLED // 4 and all(isinstance(x, Scalars) for x in options)
    )


RULES: dict[str, Rule] = {"while": _while, "scan": _scan, "cond": _cond}
