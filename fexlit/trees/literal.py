"""A tree parametrised exactly as in the paper."""

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.constants import Lifted
from fexlit.expression.nodes import Node
from fexlit.expression.vectors import sum_over
from fexlit.trees.inputs import Inputs
from fexlit.trees.operators import OPERATORS
from fexlit.trees.tree import Tree


def literal_formula(tree: Tree, inputs: Inputs, rng: np.random.Generator) -> Lifted:
    """Return the paper's own parametrisation of a filled tree, at a random start.

    A leaf is sum_i w_i phi(x_i) + b with a free weight on each coordinate, and a unary node is
    alpha*phi(child) + beta.
    """
    scalars = [axis for axis in inputs.scalars if not axis.position]
    bound = (len(scalars) + (inputs.vector.size if inputs.vector else 0)) ** -0.5
    values: list[float] = []

    def new(*start: float, size: int = 0) -> Node:
        values.extend(start)
        return nodes.parameter(len(values) - len(start), size)

    def visit(node: Tree) -> Node:
        if node.kind == "binary":
            left, right = map(visit, node.children)
            if node.operator in "+-":
                return left + right if node.operator == "+" else left - right
            return left * right if node.operator == "*" else left / right
        build = OPERATORS[node.operator].build
        if node.kind == "unary":
            return new(1.0) * build(visit(node.children[0])) + new(0.0)
        terms = [new(rng.uniform(-bound, bound)) * build(nodes.coordinate(a)) for a in scalars]
        if vector := inputs.vector:
            weights = new(*rng.uniform(-bound, bound, vector.size), size=vector.size)
            terms.append(sum_over(weights * build(nodes.coordinate(vector)), vector.size))
        return nodes.add(*terms, new(rng.uniform(-bound, bound)))

    return Lifted(visit(tree), np.array(values))
