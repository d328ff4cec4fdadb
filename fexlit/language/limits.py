"""Refuse expressions that are too large, and numbers that float64 cannot hold."""

import math
from fractions import Fraction

from fexlit.errors import require
from fexlit.expression import nodes
from fexlit.expression.calculus import derivative_order
from fexlit.expression.nodes import POINT, VECTOR, Node
from fexlit.expression.program import constant_value
from fexlit.language.values import Value

MAX_ORDER = 6
MAX_OPERATIONS = 100_000
MAX_DEPTH = 150
_LARGEST = Fraction(10) ** 308
NOT_FINITE = "a constant is not a finite real number below 1e308"


def check_size(root: Node) -> None:
    """Refuse expressions that definitions or derivatives have made too large to handle."""
    known: dict[Node, tuple[int, int]] = {}
    too_deep = f"the expression is nested more than {MAX_DEPTH} deep, once written out"

    def measure(node: Node, level: int) -> tuple[int, int]:
        require(level <= MAX_DEPTH, too_deep)
        if node not in known:
            below = [measure(arg, level + 1) for arg in node.args]
            known[node] = 1 + sum(s for s, _ in below), 1 + max((d for _, d in below), default=0)
        return known[node]

    size, depth = measure(root, 0)
    require(depth <= MAX_DEPTH, too_deep)
    require(size <= MAX_OPERATIONS, f"the expression has over {MAX_OPERATIONS:,} operations")


def within_limits(value: Value) -> Value:
    for part in value.parts:
        check_size(part)
        require(derivative_order(part) <= MAX_ORDER, f"derivatives go up to order {MAX_ORDER}")
    return value


def read_number(text: str) -> Node:
    digits, _, exponent = text.lower().partition("e")
    require(len(digits) <= 400 and len(exponent) <= 5, "a number has too many digits")
    require(abs(int(exponent or 0)) <= 400, f"the number {text} is outside the range of float64")
    return nodes.number(Fraction(text))


def in_range(value: Value) -> Value:
    """Refuse constants that float64 cannot hold, before they can grow any further."""
    for part in value.parts:
        for term in nodes.terms_of(part):
            coefficient = Fraction(nodes.split_coefficient(term)[0])
            require(abs(coefficient) < _LARGEST, NOT_FINITE)
            require(coefficient.denominator.bit_length() < 10_000, "a constant is too long")
        if part.kind in ("pow", "call") and not part.flags & (POINT | VECTOR):
            check_size(part)
            require(math.isfinite(constant_value(part)), NOT_FINITE)
    return value
