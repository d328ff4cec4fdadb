"""Drop the moduli and even roots that a domain makes needless: sqrt(k^2) is k where k > 0."""

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.intervals import HUGE, Enclosures
from fexlit.expression.nodes import POINT, Node
from fexlit.expression.substituting import rewrite
from fexlit.geometry.domain import Domain


@np.errstate(all="ignore")
def with_known_signs(formula: Node, domain: Domain) -> Node:
    """Return the same function on the domain, without the cases that never arise in it."""
    low, high = domain.limits.clip(-HUGE, HUGE)
    enclose = Enclosures(low[None], high[None])

    def modulus(node: Node) -> Node | None:
        least, most = enclose(node)
        return node if (least >= 0).all() else -node if (most <= 0).all() else None

    def root(base: Node, exponent: Node) -> Node:
        taken_out, left = [], []
        for factor in nodes.factors_of(base):
            inner, power = nodes.split_power(factor)
            is_even = (nodes.integer(power) or 1) % 2 == 0
            if is_even and (size := modulus(inner)):
                taken_out.append(size ** (power * exponent))
            else:
                left.append(factor)
        return nodes.mul(*taken_out, nodes.mul(*left) ** exponent)

    def rule(node: Node) -> Node:
        if node.kind == "call" and node.value == "abs":
            return modulus(node.args[0]) or node
        if node.kind == "call" and node.value == "sign":
            least, most = enclose(node.args[0])
            return nodes.ONE if (least > 0).all() else -nodes.ONE if (most < 0).all() else node
        is_root = node.kind == "pow" and nodes.integer(node.args[1]) is None
        return root(*node.args) if is_root else node

    return rewrite(formula, rule, POINT)
