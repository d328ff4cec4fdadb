"""What an expression of the problem language evaluates to."""

from collections.abc import Callable
from typing import NamedTuple

from fexlit.errors import require
from fexlit.expression.nodes import MATRIX, Node


class Value(NamedTuple):
    """A scalar, a vector of `dim` components in one node, or a vector with a node for each."""

    parts: tuple[Node, ...]
    is_vector: bool = False

    @property
    def node(self) -> Node:
        return self.parts[0]

    @property
    def is_matrix(self) -> bool:
        return bool(self.node.flags & MATRIX)


def scalar(node: Node) -> Value:
    return Value((node,))


def elementwise(operation: Callable[..., Node], *values: Value) -> Value:
    """Apply an operation to each component, repeating scalars."""
    mixed = any(v.is_matrix for v in values) and any(
        v.is_vector and not v.is_matrix for v in values
    )
    require(not mixed, "a matrix and a vector combine only as A @ v")
    count = max(len(value.parts) for value in values)
    columns = [value.parts * (count // len(value.parts)) for value in values]
    parts = tuple(operation(*operands) for operands in zip(*columns, strict=True))
    return Value(parts, any(value.is_vector for value in values))
