"""How large the terms are that cancel in an expression, which is what its rounding scales with."""

from collections.abc import Callable

from fexlit.expression import nodes
from fexlit.expression.nodes import Node
from fexlit.expression.substituting import rebuild


def magnitude(root: Node, is_one_term: Callable[[Node], bool] = lambda _: False) -> Node:
    """Return the expression with every term of its sums and products made positive.

    A sum that `is_one_term` is taken whole.
    """
    done: dict[Node, Node] = {}

    def visit(node: Node) -> Node:
        if node not in done:
            is_power = node.kind == "pow" and (nodes.integer(node.args[1]) or 0) > 0
            if node.kind == "basis":
                done[node] = node
            elif node.kind == "number":
                done[node] = nodes.number(abs(node.value))
            elif is_power:
                done[node] = visit(node.args[0]) ** node.args[1]
            elif (node.kind == "add" and is_one_term(node)) or _is_a_given_product(node):
                done[node] = nodes.call("abs", node)
            elif node.kind in ("add", "mul", "sum", "part"):
                done[node] = rebuild(node, map(visit, node.args))
            else:
                done[node] = nodes.call("abs", node)
        return done[node]

    return visit(root)


def _is_a_given_product(node: Node) -> bool:
    """A named product of factors such as t - 0.3 keeps its digits, however small it is."""
    return node.kind == "part" and not node.flags & nodes.FITTED and node.args[0].kind == "mul"


def has_an_offset(total: Node) -> bool:
    """Whether a sum has a plain number in it, as 1 - tanh(x)^2 does."""
    return any(term.kind == "number" for term in total.args)


def is_affine(total: Node) -> bool:
    """Whether a sum is a distance such as x - 0.3, whose rounding is that of the point itself."""
    return all(
        not term.flags & nodes.POINT or nodes.split_coefficient(term)[1].kind == "coordinate"
        for term in total.args
    )
