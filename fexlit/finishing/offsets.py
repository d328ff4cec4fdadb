"""Give a formula such as erf(x/sqrt(t)) a value on the face where its divisor is zero."""

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.nodes import POINT, VECTOR, Node
from fexlit.expression.program import evaluate
from fexlit.expression.substituting import rewrite
from fexlit.geometry.domain import Domain
from fexlit.suggesting.smoothing import LEAST_WIDTH


def off_zero(formula: Node, domain: Domain) -> Node:
    """Add a number far below rounding to each divisor and logarithm that is zero at a corner."""

    def vanishes(node: Node) -> bool:
        is_scalar = node.flags & (POINT | VECTOR) == POINT
        return is_scalar and bool(np.any(evaluate(node, domain.extent) == 0))

    def rule(node: Node) -> Node:
        if node.kind == "call" and node.value == "log" and vanishes(node.args[0]):
            return nodes.call("log", node.args[0] + LEAST_WIDTH)
        base, exponent = nodes.split_power(node)
        if exponent.kind != "number" or exponent.value >= 0 or not vanishes(base):
            return node
        if nodes.integer(exponent):
            return (base + LEAST_WIDTH) ** exponent
        return (base**nodes.HALF + LEAST_WIDTH) ** (2 * exponent)

    return rewrite(formula, rule, POINT)
