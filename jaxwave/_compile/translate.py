"""From a jaxpr to a graph of scalar instructions, one equation at a time."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
from jax.extend.core import Literal, jaxprs_in_params

from . import control, indexing, operations
from .arrays import Scalars, Stored, Value, allocate, hold, literal, settled
from .expansions import expansion
from .graph import DOUBLE, POINTER, Buffer, Form, Node, Region, Unsupported, kind_of
from .handler import TABLES
from .scalars import Arithmetic
from .traces import CALLS, Survey, called, opened

# A trace that is called from several places is one function if it has more instructions than this.
_WORTH_A_CALL = 150
# A function is handed an array of more entries than this by its address.
_BY_VALUE = 9
# A large array is stored, and not worked out again, at this cost if it is read twice, or at that.
_CHEAP, _DEEP = 3, 60
_FOLLOW = "load ptr, ptr {}"


class Function(NamedTuple):
    """Nothing recurses, so a function's arguments and results have fixed places in memory."""

    region: Region
    arguments: list[Buffer]
    results: list[Stored]


class Translator(Arithmetic):
    """A program finds its arrays by two tables of pointers, one of which others may share."""

    def __init__(self) -> None:
        super().__init__()
        self.survey = Survey()
        self.functions: dict[int, Function] = {}
        self.externals: dict[tuple, list] = {}  # the types of the operands of each

    def weight(self, trace: Any) -> int:
        return self.survey.schedule(opened(trace)[0]).weight

    def run(self, trace: Any, operands: Sequence[Value]) -> list[Value]:
        jaxpr, constants = opened(trace)
        steps, uses, _ = self.survey.schedule(jaxpr)
        values: dict[Any, Value] = {}

        def bind(variables: Sequence, results: Sequence[Value]) -> None:
            for variable, value in zip(variables, results, strict=True):
                if variable in uses:
                    if value.cost > _CHEAP:
                        value = settled(value, _CHEAP if uses[variable] > 1 else _DEEP)
                    values[variable] = value
                    for buffer in value.reads:
                        buffer.holds += 1

        def read(variables: Sequence) -> list[Value]:
            return [
                literal(self, v.val, v.aval) if isinstance(v, Literal) else values[v]
                for v in variables
            ]

        for variable, constant in zip(jaxpr.constvars, constants, strict=True):
            if variable in uses:
                bind([variable], [literal(self, constant, variable.aval)])
        bind(jaxpr.invars, operands)
        for equation, ended in steps:
            inputs = read(equation.invars)
            # Before the rule, so that it can tell which buffers it may change.
            for variable in ended:
                for buffer in values.pop(variable).reads:
                    buffer.holds -= 1
            results = _RULES.get(equation.primitive.name, _expand)(self, equation, *inputs)
            bind(equation.outvars, results if isinstance(results, list) else [results])
        hold(values.values(), -1)
        return read(jaxpr.outvars)

    def argument(self, table: str, index: int, aval: Any) -> Stored:
        """An array that the caller of the program owns."""
        pointer = self.pure(f"getelementptr ptr, ptr %s, i64 {TABLES[table]}")
        pointer = self.pure(
            f"getelementptr ptr, ptr {{}}, i64 {index}", self.pure(_FOLLOW, pointer)
        )
        pointer = self.pure(_FOLLOW, pointer)
        return Stored(self, kind_of(aval.dtype), aval.shape, pointer, (Buffer(0, foreign=True),))

    def function(self, trace: Any) -> Function:
        jaxpr = opened(trace)[0]
        if id(jaxpr) not in self.functions:
            region, arguments = Region(None), []
            with self.apart(region):
                values = []
                for variable in jaxpr.invars:
                    value = allocate(self, kind_of(variable.aval.dtype), variable.aval.shape)
                    if value.size > _BY_VALUE:
                        slot = Buffer(POINTER.size)
                        pointer = self.load(POINTER, slot, (slot,))
                        value = Stored(self, value.kind, value.shape, pointer, (slot,))
                    arguments.append(value.reads[0])
                    values.append(value)
                hold(values)
                results = [x.copy() for x in self.run(trace, values)]
            self.functions[id(jaxpr)] = Function(region, arguments, results)
        return self.functions[id(jaxpr)]


def _identity(values: Sequence[Value]) -> Iterator[Any]:
    """What must be the same for a call to give what another gave."""
    for x in values:
        if x.size <= _BY_VALUE or isinstance(x, Scalars):
            yield from x.scalars()
        else:
            yield x


def _call(graph: Translator, equation: Any, *operands: Value) -> list[Value]:
    trace = called(equation)
    if graph.survey.calls[id(opened(trace)[0])] < 2 or graph.weight(trace) <= _WORTH_A_CALL:
        return graph.run(trace, operands)
    function = graph.function(trace)
    key = (function.region, *_identity(operands))
    if key in graph.known:
        return list(graph.known[key])
    passed = [x.in_memory() if x.size > _BY_VALUE else x.scalars() for x in operands]
    stores = []
    for slot, x, value in zip(function.arguments, passed, operands, strict=True):
        if isinstance(x, Stored):
            stores.append(graph.store(POINTER, graph.address(x.base), slot, slot))
            stores[-1].reads = x.reads
        else:
            stores += [graph.store(value.kind, node, slot, slot, i) for i, node in enumerate(x)]
    for store in stores:
        store.waits = 2  # for the function to read it, and for this call to be needed
    call = graph.add(Form.call, (), (function, stores))
    results = [_fetch(graph, x, call) for x in function.results]
    if all(isinstance(x, Scalars) for x in results):
        graph.known[key] = results
    return list(results)


def _fetch(graph: Translator, result: Stored, call: Node) -> Value:
    """A function's result, taken out of the place that its next call will overwrite."""
    if result.size > _BY_VALUE:
        copy = allocate(graph, result.kind, result.shape)
        copy.fill(result, [call])
        return copy
    load = partial(graph.load, result.kind, result.base, result.reads, after=call)
    return Scalars(graph, result.kind, result.shape, [load(i) for i in range(result.size)])


def _external(graph: Translator, equation: Any, _: Value, *operands: Value) -> list[Value]:
    name = equation.params["name"]
    key = ("external", name, *_identity(operands))
    if key not in graph.known:
        graph.externals.setdefault(name, [v.aval for v in equation.invars[1:]])
        inputs = [x.copy() if x.size <= _BY_VALUE else x.in_memory() for x in operands]
        outputs = [allocate(graph, DOUBLE, shape) for shape in equation.params["shapes"]]
        # Later calls may share these, so nothing may change them.
        hold(outputs)
        table = Buffer(POINTER.size * (len(inputs) + len(outputs)))
        for i, x in enumerate(inputs + outputs):
            graph.store(POINTER, graph.address(x.base), table, table, i)
        index = list(graph.externals).index(name)
        reads = (table, *(buffer for x in inputs for buffer in x.reads))
        text = f"call void @external(ptr %s, i64 {index}, ptr {{}})"
        graph.effect(text, [graph.address(table)], reads, *(x.reads[0] for x in outputs))
        graph.known[key] = outputs
    return list(graph.known[key])


def _linear_solve(graph: Translator, equation: Any, *operands: Value) -> list[Value]:
    lengths = equation.params["const_lengths"]
    start = lengths.matvec + lengths.vecmat
    own = operands[start : start + lengths.solve] + operands[sum(lengths) :]
    return graph.run(equation.params["jaxprs"].solve, own)


def _expand(graph: Translator, equation: Any, *operands: Value) -> list[Value]:
    function = expansion(equation)
    if function is None:
        raise Unsupported(equation.primitive.name)
    types = [
        jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype, weak_type=v.aval.weak_type)
        for v in equation.invars
    ]
    return graph.run(jax.make_jaxpr(function)(*types), operands)


_RULES: dict[str, operations.Rule] = {
    **operations.RULES,
    **indexing.RULES,
    **control.RULES,
    **dict.fromkeys(CALLS, _call),
    "external": _external,
    "custom_linear_solve": _linear_solve,
}


def lacking(trace: Any) -> str | None:
    """The name of an operation in the trace that has no rule, if there is one."""
    for equation in opened(trace)[0].eqns:
        if equation.primitive.name not in _RULES and expansion(equation) is None:
            return equation.primitive.name
        for inner in jaxprs_in_params(equation.params):
            if name := lacking(inner):
                return name
    return None


class Translation(NamedTuple):
    graph: Translator
    inputs: list[Buffer]
    outputs: list[Buffer]


def translate(trace: Any, shared: int = 0) -> Translation:
    """The first `shared` inputs are in one table; the rest, and the outputs, in the other."""
    graph, jaxpr = Translator(), opened(trace)[0]
    places = [("shared", i) for i in range(shared)]
    places += [("own", i) for i in range(len(jaxpr.invars) + len(jaxpr.outvars) - shared)]
    count = len(jaxpr.invars)
    inputs = [graph.argument(*at, v.aval) for at, v in zip(places, jaxpr.invars, strict=False)]
    outputs = []
    for at, v, value in zip(places[count:], jaxpr.outvars, graph.run(trace, inputs), strict=True):
        outputs.append(graph.argument(*at, v.aval))
        outputs[-1].fill(value)
    return Translation(graph, [x.reads[0] for x in inputs], [x.reads[0] for x in outputs])
