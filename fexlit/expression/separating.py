"""Take what a fit changes out of the sums over the components of `x`."""

from itertools import product

from fexlit.expression import nodes
from fexlit.expression.nodes import PARAMETER, VECTOR, Node, add, mul
from fexlit.expression.substituting import rewrite
from fexlit.expression.vectors import sum_over

_MAX_EXPANDED_TERMS = 256


def separate_sums(root: Node) -> Node:
    """Pull parameters out of sums over components wherever multiplying out allows it.

    What stays inside then depends on the points alone and is computed once, so that an iteration
    of a fit with tied weights costs the same in any dimension.
    """

    def multiplied_out(node: Node) -> list[Node]:
        if node.flags & (VECTOR | PARAMETER) != VECTOR | PARAMETER:
            return [node]
        if node.kind == "add":
            return [part for term in node.args for part in multiplied_out(term)]
        repeats = nodes.integer(node.args[1]) if node.kind == "pow" else None
        if node.kind == "mul":
            choices = [multiplied_out(factor) for factor in node.args]
        elif repeats and 0 < repeats <= 4:
            choices = [multiplied_out(node.args[0])] * repeats
        else:
            return [node]
        count = 1
        for choice in choices:
            count *= len(choice)
        return [mul(*c) for c in product(*choices)] if count <= _MAX_EXPANDED_TERMS else [node]

    def separate(node: Node) -> Node:
        if node.kind != "sum":
            return node
        return add(*[sum_over(term, node.value) for term in multiplied_out(node.args[0])])

    return rewrite(root, separate, PARAMETER)
