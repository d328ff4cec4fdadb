"""The expression graph that problems and formulas share.

Nodes are immutable and interned: equal expressions are the same object, so common subexpressions
are shared and `is` compares them. A `Fraction` is an exact number; a `float` is a fitted constant.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from fractions import Fraction
from typing import Any, NamedTuple
from weakref import WeakValueDictionary
from zlib import crc32

# What a node depends on, as bits of `Node.flags`.
VECTOR, POINT, PARAMETER, UNKNOWN, SLOT, FITTED = 1, 2, 4, 8, 16, 32
# Whether it holds a matrix that is not yet applied, mixes components of x, or has a named part.
MATRIX, COUPLED, SHARED = 64, 128, 256
# Whether it is a formula for several unknowns, holds an integral, or the variable of one around it.
SYSTEM, INTEGRAL, BOUND = 512, 1024, 2048
REDUCTIONS = ("sum", "prod", "max")
# These hold `u`, and are resolved once a formula stands in its place.
DEFERRED = ("derivative", "curvature", "hessian_times")

Number = Fraction | float
_MAX_EXACT_BITS = 4096


class Coordinate(NamedTuple):
    """A scalar coordinate, the vector `x` (size > 0), or one of its components (position > 0)."""

    name: str
    column: int
    size: int = 0
    position: int = 0


class Node:
    """One operation. Build nodes with the functions of this module or with arithmetic."""

    __slots__ = ("__weakref__", "args", "cache", "flags", "kind", "rank", "value")
    kind: str
    value: Any
    args: tuple[Node, ...]
    flags: int
    rank: int
    cache: dict[Any, Any]

    def __add__(self, other: Node | Number) -> Node:
        return add(self, as_node(other))

    def __sub__(self, other: Node | Number) -> Node:
        return add(self, -as_node(other))

    def __rsub__(self, other: Number) -> Node:
        return add(as_node(other), -self)

    def __mul__(self, other: Node | Number) -> Node:
        return mul(self, as_node(other))

    def __truediv__(self, other: Node | Number) -> Node:
        return mul(self, power(as_node(other), MINUS_ONE))

    def __rtruediv__(self, other: Number) -> Node:
        return as_node(other) / self

    def __pow__(self, other: Node | Number) -> Node:
        return power(self, as_node(other))

    def __neg__(self) -> Node:
        return mul(MINUS_ONE, self)

    __radd__ = __add__
    __rmul__ = __mul__

    def __reduce__(self) -> tuple[Any, ...]:
        return make, (self.kind, self.value, self.args)

    def __repr__(self) -> str:
        return f"{self.kind}({', '.join(map(repr, self.args or [self.value]))})"


_interned: WeakValueDictionary[Any, Node] = WeakValueDictionary()
_FLAGS_BY_KIND = {
    "index": VECTOR,
    "unknown": UNKNOWN | POINT,
    "dummy": BOUND | POINT,
    "rule": VECTOR,
    "integral": INTEGRAL,
    "basis": SYSTEM | POINT,
    "slot": SLOT,
    "part": SHARED,
    "output": POINT,
    "curvature": VECTOR,
    "hessian_times": VECTOR,
}


def _flags_of_kind(kind: str, value: Any) -> int:
    match kind:
        case "number":
            return FITTED if isinstance(value, float) else 0
        case "coordinate" | "derivative" | "impulse":
            return POINT | (VECTOR if value.size else 0)
        case "parameter":
            return PARAMETER | (VECTOR if value[1] else 0)
        case "data":
            return POINT | (VECTOR if value[1] else 0)
        case "weights":
            return FITTED | VECTOR
        case "state":
            return PARAMETER | POINT | (VECTOR if value[1] else 0)
        case "shift" | "matvec":
            return VECTOR | COUPLED
        case "matrix" | "hessian" | "diagonal":
            return VECTOR | MATRIX
    return _FLAGS_BY_KIND.get(kind, 0)


def make(kind: str, value: Any = None, args: tuple[Node, ...] = ()) -> Node:
    """Return the node with these parts, without simplifying it."""
    key = (kind, type(value), value, args)
    node = _interned.get(key)
    if node is None:
        node = Node()
        node.kind, node.value, node.args, node.cache = kind, value, args, {}
        flags = _flags_of_kind(kind, value)
        for arg in args:
            flags |= arg.flags
        if kind == "integral":
            is_free = any(not n.args and n.flags & (POINT | BOUND) == POINT for n in walk(*args))
            flags &= ~(BOUND | (0 if is_free else POINT))
        node.flags = flags & ~VECTOR if kind in REDUCTIONS else flags
        # The order of operands sets the rounding, so it must be the same in every process.
        label = kind if value is None or kind == "python" else f"{kind}{value}"
        node.rank = hash((crc32(label.encode()), *[arg.rank for arg in args]))
        _interned[key] = node
    return node


def number(value: Number) -> Node:
    """Return a number; integers are exact."""
    if isinstance(value, float):
        return make("number", float(value)) if value else make("number", Fraction(0))
    return make("number", value if type(value) is Fraction else Fraction(value))


def as_node(value: Node | Number) -> Node:
    return value if isinstance(value, Node) else number(value)


ZERO, ONE, MINUS_ONE = number(0), number(1), number(-1)
HALF = number(Fraction(1, 2))
PI = make("pi")
U = make("unknown")


def coordinate(axis: Coordinate) -> Node:
    return make("coordinate", axis)


def index(dim: int) -> Node:
    """Return the vector (1, ..., dim)."""
    return make("index", dim)


def weights(values: Iterable[float]) -> Node:
    """Return a vector of fitted constants."""
    return make("weights", tuple(map(float, values)))


def parameter(offset: int, size: int = 0) -> Node:
    """Return the entry at `offset` of the parameter vector, or `size` entries from there."""
    return make("parameter", (offset, size))


def data(name: str, size: int = 0) -> Node:
    """Return a column of values, or `size` columns, that comes with the points."""
    return make("data", (name, size))


def state(offset: int, size: int = 0) -> Node:
    """Return a parameter that has a value of its own at each point."""
    return make("state", (offset, size))


def output(number: int) -> Node:
    """Return the place of a function that is yet to be chosen."""
    return make("output", number)


def part(name: str, body: Node) -> Node:
    """Return a scalar that stays one piece wherever it is used, with one set of constants."""
    return make("part", name, (body,)) if body.flags & POINT and body.args else body


def slot(position: int, order: int, argument: Node) -> Node:
    """Return a derivative of an operator that each sequence of a batch chooses for itself."""
    return make("slot", (position, order), (argument,))


def call(name: str, argument: Node) -> Node:
    if name == "exp" and argument is ZERO:
        return ONE
    return make("call", name, (argument,))


def terms_of(node: Node) -> tuple[Node, ...]:
    return node.args if node.kind == "add" else (node,)


def factors_of(node: Node) -> tuple[Node, ...]:
    return node.args if node.kind == "mul" else (node,)


def split_coefficient(node: Node) -> tuple[Number, Node]:
    """Return (c, rest) with node = c*rest."""
    if node.kind == "number":
        return node.value, ONE
    if node.kind == "mul" and node.args[0].kind == "number":
        rest = node.args[1:]
        return node.args[0].value, rest[0] if len(rest) == 1 else make("mul", None, rest)
    return ONE.value, node


def _rank(node: Node) -> int:
    return node.rank


def add(*terms: Node) -> Node:
    """Return the sum, flattened and with like terms collected."""
    collected: dict[Node, Node] = {}
    for term in terms:
        for part in terms_of(term):
            coefficient, rest = split_coefficient(part)
            if rest in collected:
                part = mul(number(split_coefficient(collected[rest])[0] + coefficient), rest)
            collected[rest] = part
    kept = sorted((part for part in collected.values() if part is not ZERO), key=_rank)
    if len(kept) < 2:
        return kept[0] if kept else ZERO
    return make("add", None, tuple(kept))


def mul(*factors: Node) -> Node:
    """Return the product, flattened, with its number first and like factors collected."""
    coefficient = ONE
    collected: dict[Node, Node] = {}
    merged = False
    for factor in factors:
        for part in factors_of(factor):
            if part is ZERO:
                return ZERO
            if part.kind == "number":
                if part is not ONE:
                    first = coefficient is ONE
                    coefficient = part if first else number(coefficient.value * part.value)
                continue
            base, exponent = split_power(part)
            if base in collected:
                part, merged = power(base, add(split_power(collected[base])[1], exponent)), True
            collected[base] = part
    if merged:
        return mul(coefficient, *collected.values())
    kept = sorted(collected.values(), key=_rank)
    if not kept or coefficient is ZERO:
        return coefficient
    if coefficient is ONE:
        return kept[0] if len(kept) == 1 else make("mul", None, tuple(kept))
    if len(kept) == 1 and kept[0].kind == "add" and not coefficient.flags:
        return add(*[mul(coefficient, term) for term in kept[0].args])
    return make("mul", None, (coefficient, *kept))


def split_power(node: Node) -> tuple[Node, Node]:
    """Return (base, exponent)."""
    return (node.args[0], node.args[1]) if node.kind == "pow" else (node, ONE)


def integer(node: Node) -> int | None:
    """Return the value of an exact integer, or None for any other node."""
    if node.kind == "number" and not node.flags and node.value.denominator == 1:
        return int(node.value)
    return None


def power(base: Node, exponent: Node) -> Node:
    if exponent is ZERO or base is ONE:
        return ONE
    if exponent is ONE:
        return base
    whole = integer(exponent)
    if base.kind == exponent.kind == "number":
        folded = _number_power(base.value, exponent.value, whole)
        if folded is not None:
            return number(folded)
    elif whole is not None and base.kind == "pow":
        return power(base.args[0], mul(base.args[1], exponent))
    elif whole is not None and base.kind == "mul":
        return mul(*[power(factor, exponent) for factor in base.args])
    return make("pow", None, (base, exponent))


def _number_power(base: Number, exponent: Number, whole: int | None) -> Number | None:
    """Return base^exponent where that is cheap and loses nothing."""
    if base == 0:
        return base if exponent > 0 else None
    if isinstance(base, float) or isinstance(exponent, float):
        try:
            return math.pow(base, exponent)
        except (OverflowError, ValueError):
            return None
    bits = base.numerator.bit_length() + base.denominator.bit_length()
    return base**whole if whole is not None and bits * abs(whole) < _MAX_EXACT_BITS else None


def walk(*roots: Node) -> Iterator[Node]:
    """Yield each distinct node once, parents first."""
    seen: set[Node] = set()
    stack = list(roots)
    while stack:
        node = stack.pop()
        if node not in seen:
            seen.add(node)
            yield node
            stack.extend(node.args)


def parts_of(root: Node) -> list[Node]:
    """Return the named parts of a formula, each after those that it uses."""
    ordered: dict[Node, None] = {}

    def visit(node: Node) -> None:
        if node.flags & SHARED and node not in ordered:
            for arg in node.args:
                visit(arg)
            ordered[node] = None

    visit(root)
    return [node for node in ordered if node.kind == "part" and node.value]
