"""How large the terms are that cancel in an expression, which is what its rounding scales with."""

from fexlit.expression import nodes
from fexlit.expression.nodes import Node
from fexlit.expression.substituting import rebuild


def magnitude(root: Node, whole_offsets: bool = False) -> Node:
    """Return the expression with every term of its sums and products made positive.

    With `whole_offsets`, a sum with a plain number in it, such as 1 - tanh(x)^2, is one term.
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
            elif (
                whole_offsets and node.kind == "add" and any(t.kind == "number" for t in node.args)
            ):
                done[node] = nodes.call("abs", node)
            elif node.kind in ("add", "mul", "sum", "part"):
                done[node] = rebuild(node, map(visit, node.args))
            else:
                done[node] = nodes.call("abs", node)
        return done[node]

    return visit(root)
