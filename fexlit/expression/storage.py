"""Formulas as plain lists, for JSON and for checkpoints. Exact numbers stay exact."""

from fractions import Fraction
from typing import Any

from fexlit.expression import nodes
from fexlit.expression.functions import FUNCTIONS
from fexlit.expression.nodes import Coordinate, Node


def to_data(node: Node) -> Any:
    """Return a float, a string for an exact number, or [kind, value, *operands]."""
    if node.kind == "number":
        return node.value if isinstance(node.value, float) else str(node.value)
    value = list(node.value) if isinstance(node.value, tuple) else node.value
    return [node.kind, value, *map(to_data, node.args)]


def from_data(stored: Any) -> Node:
    """Invert `to_data`."""
    if not isinstance(stored, list):
        return nodes.number(Fraction(stored) if isinstance(stored, str) else float(stored))
    kind, value, *operands = stored
    if kind == "coordinate":
        return nodes.coordinate(Coordinate(*value))
    if kind == "weights":
        return nodes.weights(value)
    if kind not in ("add", "mul", "pow", "sum", "prod", "pi", "index") and value not in FUNCTIONS:
        raise ValueError(f"unknown operation {kind!r} in a stored formula")
    return nodes.make(kind, value, tuple(map(from_data, operands)))
