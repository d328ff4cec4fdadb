"""Rebuild an expression with other parts in it."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from fexlit.expression.matrices import Matrix
from fexlit.expression.nodes import (
    DEFERRED,
    VECTOR,
    Node,
    add,
    call,
    make,
    mul,
    part,
    power,
)
from fexlit.expression.vectors import matvec, max_over, product_over, sum_over


def shifted(vector: Node, offset: int, dim: int) -> Node:
    """Return the vector whose component i is component i + offset, cyclically."""
    offset = (offset + dim // 2) % dim - dim // 2
    if not offset or not vector.flags & VECTOR:
        return vector
    if vector.kind == "shift":
        return shifted(vector.args[0], vector.value[0] + offset, dim)
    if vector.kind == "matvec":
        return matvec(Matrix(np.roll(vector.value.entries, -offset, axis=0)), vector.args[0])
    if vector.args and vector.kind not in DEFERRED:
        return rebuild(vector, [shifted(arg, offset, dim) for arg in vector.args])
    return make("shift", (offset, dim), (vector,))


def rebuild(node: Node, args: Iterable[Node]) -> Node:
    """Return the same operation on other operands, simplified."""
    args = tuple(args)
    if args == node.args:
        return node
    match node.kind:
        case "add":
            return add(*args)
        case "mul":
            return mul(*args)
        case "pow":
            return power(*args)
        case "call":
            return call(node.value, args[0])
        case "sum":
            return sum_over(args[0], node.value)
        case "prod":
            return product_over(args[0], node.value)
        case "max":
            return max_over(args[0], node.value)
        case "shift":
            return shifted(args[0], *node.value)
        case "matvec":
            return matvec(node.value, args[0])
        case "part":
            return part(node.value, args[0])
    return make(node.kind, node.value, args)


def rewrite(root: Node, rule: Callable[[Node], Node], within: int = 0) -> Node:
    """Apply `rule` to each node from the leaves up; with `within`, only where those flags are."""
    done: dict[Node, Node] = {}

    def visit(node: Node) -> Node:
        if within and not node.flags & within:
            return node
        if node not in done:
            done[node] = rule(rebuild(node, map(visit, node.args)))
        return done[node]

    return visit(root)


def replace_nodes(root: Node, replacements: dict[Node, Node]) -> Node:
    """Substitute for whole nodes, all at once."""
    done = dict(replacements)

    def visit(node: Node) -> Node:
        if node not in done:
            done[node] = rebuild(node, map(visit, node.args))
        return done[node]

    return visit(root)
