"""Arithmetic on scalars, with XLA's meaning for every special value, and constants folded."""

import math
import operator
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

from .graph import BOOL, DOUBLE, INDEX, Graph, Kind, Node, Position, Unsupported

# By the kind's letter: floats, signed integers, and then unsigned ones and booleans.
_INSTRUCTIONS = {
    "add": ("fadd", "add", "add"),
    "sub": ("fsub", "sub", "sub"),
    "mul": ("fmul", "mul", "mul"),
    "div": ("fdiv", "sdiv", "udiv"),
    "rem": ("frem", "srem", "urem"),
    "and": (None, "and", "and"),
    "or": (None, "or", "or"),
    "xor": (None, "xor", "xor"),
    "eq": ("fcmp oeq", "icmp eq", "icmp eq"),
    "ne": ("fcmp une", "icmp ne", "icmp ne"),
    "lt": ("fcmp olt", "icmp slt", "icmp ult"),
    "le": ("fcmp ole", "icmp sle", "icmp ule"),
    "gt": ("fcmp ogt", "icmp sgt", "icmp ugt"),
    "ge": ("fcmp oge", "icmp sge", "icmp uge"),
    **{name: (None, name, name) for name in ("shl", "lshr", "ashr")},
}
_COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")
_FOLDS: dict[str, Callable] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "xor", *_COMPARISONS)},
    "and": operator.and_,
    "or": operator.or_,
}
_NEUTRAL = {"add": 0, "sub": 0, "mul": 1, "div": 1, "or": 0, "xor": 0}
_COMMUTE = frozenset({"add", "mul", "and", "or", "xor"})
_INTRINSICS = ("sqrt", "floor", "ceil")
LIBRARY = (
    *("exp", "exp2", "expm1", "log", "log1p", "pow", "cbrt", "erf", "erfc", "lgamma"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
)


@cache
def _form(name: str, kind: Kind) -> str:
    instruction = _INSTRUCTIONS[name][min("fiub".index(kind.letter), 2)]
    if instruction is None:
        raise Unsupported(f"{name} of floats")
    return f"{instruction} {kind.name} {{}}, {{}}"


def _bits(kind: Kind) -> Kind:
    return Kind(f"i{8 * kind.size}", f"i{8 * kind.size}", kind.size, "i")


class Arithmetic(Graph):
    """Each operation takes the kind of its operands, and then those."""

    def binary(self, name: str, kind: Kind, a: Node, b: Node) -> Node:
        if a.value is not None:
            if b.value is not None and name in _FOLDS and (kind is DOUBLE or kind.letter != "f"):
                folded = _FOLDS[name](a.value, b.value)
                return self.constant(BOOL if name in _COMPARISONS else kind, folded)
            if name in _COMMUTE:
                a, b = b, a
        if b.value is not None:
            if b.value == _NEUTRAL.get(name):
                return a
            if kind is BOOL and name in ("and", "or"):
                return a if b.value and name == "and" else b
            if name == "mul" and kind.letter != "f" and b.value == 0:
                return b
            # Dividing by a power of two is exactly a product, which is several times quicker.
            if name == "div" and kind is DOUBLE and abs(b.value) > 1e-300:
                mantissa, exponent = math.frexp(b.value)
                if abs(mantissa) == 0.5 and exponent < 1000:
                    return self.binary("mul", kind, a, self.constant(kind, 1 / b.value))
        elif name in _COMMUTE and (known := self.known.get((_form(name, kind), b, a))):
            return known
        return self.pure(_form(name, kind), a, b)

    def select(self, kind: Kind, condition: Node, if_true: Node, if_false: Node) -> Node:
        if condition.value is not None or if_true is if_false:
            return if_true if condition.value else if_false
        form = f"select i1 {{}}, {kind.name} {{}}, {kind.name} {{}}"
        return self.pure(form, condition, if_true, if_false)

    def call(self, symbol: str, kind: Kind, *operands: Node) -> Node:
        types = [kind.name] * len(operands)
        self.declarations.add(f"declare {kind.name} @{symbol}({', '.join(types)}) nounwind")
        return self.pure(f"call {kind.name} @{symbol}({' {}, '.join(types)} {{}})", *operands)

    def intrinsic(self, name: str, kind: Kind, *operands: Node) -> Node:
        suffix = f"f{8 * kind.size}" if kind.letter == "f" else kind.name
        return self.call(f"llvm.{name}.{suffix}", kind, *operands)

    def library(self, name: str, kind: Kind, *operands: Node) -> Node:
        if kind.letter != "f":
            raise Unsupported(f"{name} of integers")
        if name == "pow" and operands[1].value in (1, 2):
            return self.power(kind, operands[0], int(operands[1].value))
        return self.call(name if kind is DOUBLE else name + "f", kind, *operands)

    def extreme(self, name: str, kind: Kind, a: Node, b: Node) -> Node:
        """`max` or `min`, which are NaN if either operand is."""
        if kind is BOOL:
            return self.binary("or" if name == "max" else "and", kind, a, b)
        if kind.letter != "f":
            if a.value is not None and b.value is not None:
                return self.constant(kind, (max if name == "max" else min)(a.value, b.value))
            return self.intrinsic(("s" if kind.letter == "i" else "u") + name, kind, a, b)
        if a.value is not None:
            a, b = b, a
        if b.value is not None and b.value == b.value and b.value != 0:
            beaten = self.binary("lt" if name == "max" else "gt", kind, a, b)
            return self.select(kind, beaten, b, a)
        return self.intrinsic(name + "imum", kind, a, b)

    def negate(self, kind: Kind, a: Node) -> Node:
        if a.value is not None:
            return self.constant(kind, -a.value)
        if kind.letter == "f":
            return self.pure(f"fneg {kind.name} {{}}", a)
        return self.binary("sub", kind, self.constant(kind, 0), a)

    def invert(self, kind: Kind, a: Node) -> Node:
        return self.binary("xor", kind, a, self.constant(kind, -1))

    def absolute(self, kind: Kind, a: Node) -> Node:
        if a.value is not None:
            return self.constant(kind, abs(a.value))
        if kind.letter == "f":
            return self.intrinsic("fabs", kind, a)
        return self.extreme("max", kind, a, self.negate(kind, a))

    def sign(self, kind: Kind, a: Node) -> Node:
        zero, one, minus = (self.constant(kind, value) for value in (0, 1, -1))
        rest = self.select(kind, self.binary("lt", kind, a, zero), minus, a)
        return self.select(kind, self.binary("gt", kind, a, zero), one, rest)

    def is_finite(self, kind: Kind, a: Node) -> Node:
        return self.binary("lt", kind, self.absolute(kind, a), self.constant(kind, math.inf))

    def reciprocal(self, kind: Kind, a: Node) -> Node:
        return self.binary("div", kind, self.constant(kind, 1), a)

    def logistic(self, kind: Kind, a: Node) -> Node:
        decay = self.library("exp", kind, self.negate(kind, a))
        return self.reciprocal(kind, self.binary("add", kind, decay, self.constant(kind, 1)))

    def power(self, kind: Kind, a: Node, exponent: int) -> Node:
        if exponent < 0:
            return self.reciprocal(kind, self.power(kind, a, -exponent))
        result = self.constant(kind, 1)
        while exponent:
            if exponent & 1:
                result = self.binary("mul", kind, result, a)
            a, exponent = self.binary("mul", kind, a, a), exponent >> 1
        return result

    def divide(self, name: str, kind: Kind, a: Node, b: Node) -> Node:
        """`div` or `rem`. The cases on which a processor would trap have the values of XLA."""
        if kind.letter == "f" or (b.value is not None and b.value > 0):
            if kind.letter != "f" and a.value is not None and a.value >= 0:
                return self.constant(kind, divmod(a.value, b.value)[name == "rem"])
            return self.binary(name, kind, a, b)
        zero, one, minus = (self.constant(kind, value) for value in (0, 1, -1))
        unsafe = by_zero = self.binary("eq", kind, b, zero)
        if kind.letter == "i":
            least = self.binary("eq", kind, a, self.constant(kind, 1 << (8 * kind.size - 1)))
            overflows = self.binary("and", BOOL, least, self.binary("eq", kind, b, minus))
            unsafe = self.binary("or", BOOL, by_zero, overflows)
        result = self.binary(name, kind, a, self.select(kind, unsafe, one, b))
        return self.select(kind, by_zero, minus if name == "div" else a, result)

    def shift(self, name: str, kind: Kind, a: Node, b: Node) -> Node:
        last = self.constant(kind, 8 * kind.size - 1)
        within = self.binary("le", kind._replace(letter="u"), b, last)
        shifted = self.binary(name, kind, a, self.select(kind, within, b, last))
        if name == "ashr":
            return shifted
        return self.select(kind, within, shifted, self.constant(kind, 0))

    def reinterpret(self, kind: Kind, target: Kind, a: Node) -> Node:
        return self.pure(f"bitcast {kind.name} {{}} to {target.name}", a)

    def in_total_order(self, name: str, kind: Kind, a: Node, b: Node) -> Node:
        """A comparison in which -0 precedes 0, and a NaN lies beyond the infinity of its sign."""
        if kind.letter != "f":
            return self.binary(name, kind, a, b)
        bits = _bits(kind)

        def rank(x: Node) -> Node:
            x = self.reinterpret(kind, bits, x)
            flipped = self.binary("xor", bits, x, self.constant(bits, 2 ** (8 * kind.size - 1) - 1))
            return self.select(bits, self.binary("lt", bits, x, self.constant(bits, 0)), flipped, x)

        return self.binary(name, bits, rank(a), rank(b))

    def next_after(self, kind: Kind, a: Node, b: Node) -> Node:
        bits, zero = _bits(kind), self.constant(kind, 0)
        one, minus = self.constant(bits, 1), self.constant(bits, -1)
        rises, negative = self.binary("lt", kind, a, b), self.binary("lt", kind, a, zero)
        step = self.select(bits, self.binary("xor", BOOL, rises, negative), one, minus)
        moved = self.binary("add", bits, self.reinterpret(kind, bits, a), step)
        least = self.intrinsic("copysign", kind, self.reinterpret(bits, kind, one), b)
        at_zero = self.binary("eq", kind, a, zero)
        result = self.select(kind, at_zero, least, self.reinterpret(bits, kind, moved))
        result = self.select(kind, self.binary("eq", kind, a, b), b, result)
        unordered = self.pure(f"fcmp uno {kind.name} {{}}, {{}}", a, b)
        return self.select(kind, unordered, self.constant(kind, math.nan), result)

    def convert(self, kind: Kind, target: Kind, a: Node) -> Node:
        if kind == target:
            return a
        if target is BOOL:
            return self.binary("ne", kind, a, self.constant(kind, 0))
        if a.value is not None and (kind.letter != "f" or target is DOUBLE):
            return self.constant(target, a.value)
        if kind.letter == "f" and target.letter != "f":
            symbol = f"llvm.fpto{'s' if target.letter == 'i' else 'u'}i.sat"
            symbol += f".{target.name}.f{8 * kind.size}"
            self.declarations.add(f"declare {target.name} @{symbol}({kind.name})")
            return self.pure(f"call {target.name} @{symbol}({kind.name} {{}})", a)
        if kind is BOOL and target.letter == "f":
            return self.select(target, a, self.constant(target, 1), self.constant(target, 0))
        if kind.letter == "f":
            instruction = "fpext" if target is DOUBLE else "fptrunc"
        elif target.letter == "f":
            instruction = "sitofp" if kind.letter == "i" else "uitofp"
        elif kind.name == target.name:
            return a
        elif kind.size > target.size:
            instruction = "trunc"
        else:
            instruction = "sext" if kind.letter == "i" else "zext"
        return self.pure(f"{instruction} {kind.name} {{}} to {target.name}", a)

    # Positions in arrays are Python integers for as long as they are known.

    def node(self, position: Position) -> Node:
        return position if isinstance(position, Node) else self.constant(INDEX, position)

    def reckon(self, name: str, a: Position, b: Position) -> Position:
        """An operation on positions. Those that are divided are never negative."""
        a, b = self.node(a), self.node(b)
        if name in ("max", "min"):
            result = self.extreme(name, INDEX, a, b)
        elif name in ("div", "rem"):
            result = self.divide(name, INDEX._replace(letter="u"), a, b)
        else:
            result = self.binary(name, INDEX, a, b)
        return result if result.value is None else result.value

    def compare(self, name: str, a: Position, b: Position) -> Node:
        return self.binary(name, INDEX, self.node(a), self.node(b))

    def clamp(self, position: Position, last: int) -> Position:
        return self.reckon("min", self.reckon("max", position, 0), last) if last else 0

    def position(self, kind: Kind, a: Node) -> Position:
        a = self.convert(kind, INDEX, a)
        if kind.letter == "u" and kind.size == 8:
            a = self.intrinsic("umin", INDEX, a, self.node(2**62))
        return a if a.value is None else a.value

    def repeat(
        self,
        count: int,
        step: Callable[[Node, list[Node]], Sequence[Node]],
        kinds: Sequence[Kind] = (),
        start: Sequence[Node] = (),
    ) -> list[Node]:
        """A counted loop."""
        return self.loop(
            [INDEX, *kinds],
            [self.node(0), *start],
            lambda carry: self.compare("lt", carry[0], count),
            lambda carry: [self.node(self.reckon("add", carry[0], 1)), *step(carry[0], carry[1:])],
        )[1:]


def _named(method: Callable, name: str) -> Callable:
    return lambda graph, kind, *operands: method(graph, name, kind, *operands)


def _on_booleans(name: str, instead: str) -> Callable:
    return lambda graph, kind, a, b: graph.binary(instead if kind is BOOL else name, kind, a, b)


def _clamp(graph: Arithmetic, kind: Kind, low: Node, a: Node, high: Node) -> Node:
    return graph.extreme("min", kind, graph.extreme("max", kind, a, low), high)


def _inverse_root(graph: Arithmetic, kind: Kind, a: Node) -> Node:
    return graph.reciprocal(kind, graph.intrinsic("sqrt", kind, a))


# The primitives that act on each entry, have no parameters that matter, and take one kind.
OPERATIONS: dict[str, Callable[..., Any]] = {
    **{n: _named(Arithmetic.binary, n) for n in ("sub", "and", "or", "xor", *_COMPARISONS)},
    **{n: _named(Arithmetic.library, n) for n in LIBRARY},
    **{n: _named(Arithmetic.intrinsic, n) for n in _INTRINSICS},
    **{n: _named(Arithmetic.extreme, n) for n in ("max", "min")},
    **{n: _named(Arithmetic.divide, n) for n in ("div", "rem")},
    **{f"{n}_to": _named(Arithmetic.in_total_order, n) for n in ("eq", "lt", "le")},
    "add": _on_booleans("add", "or"),
    "add_any": _on_booleans("add", "or"),
    "mul": _on_booleans("mul", "and"),
    "shift_left": _named(Arithmetic.shift, "shl"),
    "shift_right_logical": _named(Arithmetic.shift, "lshr"),
    "shift_right_arithmetic": _named(Arithmetic.shift, "ashr"),
    "neg": Arithmetic.negate,
    "not": Arithmetic.invert,
    "abs": Arithmetic.absolute,
    "sign": Arithmetic.sign,
    "is_finite": Arithmetic.is_finite,
    "logistic": Arithmetic.logistic,
    "nextafter": Arithmetic.next_after,
    "square": partial(Arithmetic.power, exponent=2),
    "clamp": _clamp,
    "rsqrt": _inverse_root,
}
