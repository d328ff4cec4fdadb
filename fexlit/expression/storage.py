"""Formulas as plain lists, for JSON and for checkpoints. Exact numbers stay exact."""

from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.functions import is_primitive
from fexlit.expression.matrices import Matrix
from fexlit.expression.nodes import Coordinate, Node

_OPERATIONS = ("add", "mul", "pow", "pi", "index", "output", "site", *nodes.REDUCTIONS)


def to_data(root: Node) -> Any:
    """Return a float, a string for an exact number, or [kind, value, *operands].

    A part or a matrix is written once; later uses are ["again", its number in order of completion].
    """
    written: dict[Node | Matrix, int] = {}

    def once(shared: Node | Matrix, write: Callable[[], list]) -> list:
        if shared in written:
            return ["again", written[shared]]
        stored = write()
        written[shared] = len(written)
        return stored

    def visit(node: Node) -> Any:
        if node.kind == "number":
            return node.value if isinstance(node.value, float) else str(node.value)
        if node.kind == "part":
            return once(node, lambda: ["part", node.value, visit(node.args[0])])
        value = list(node.value) if isinstance(node.value, tuple) else node.value
        if node.kind == "matvec":
            matrix = node.value
            value = once(matrix, lambda: ["matrix", matrix.rule, matrix.entries.tolist()])
        return [node.kind, value, *map(visit, node.args)]

    return visit(root)


def from_data(root: Any) -> Node:
    """Invert `to_data`."""
    read: list[Any] = []

    def visit(stored: Any) -> Any:
        if not isinstance(stored, list):
            return nodes.number(Fraction(stored) if isinstance(stored, str) else float(stored))
        kind, value, *operands = stored
        match kind:
            case "again":
                return read[value]
            case "matrix":
                read.append(Matrix(np.array(operands[0]), value))
                return read[-1]
            case "part":
                read.append(nodes.part(str(value), visit(operands[0])))
                return read[-1]
            case "coordinate":
                return nodes.coordinate(Coordinate(*value))
            case "weights":
                return nodes.weights(value)
            case "matvec":
                value = visit(value)
            case "shift" | "basis":
                value = tuple(map(int, value))
            case _ if kind not in _OPERATIONS and not is_primitive(value):
                raise ValueError(f"unknown operation {kind!r} in a stored formula")
        return nodes.make(kind, value, tuple(map(visit, operands)))

    return visit(root)
