"""Move between a formula with fitted constants and the same formula with parameters."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.nodes import FITTED, PARAMETER, POINT, Node

# A fitted constant has many digits, and counts as this many symbols.
_COST_OF_A_FITTED_CONSTANT = 6


class Lifted(NamedTuple):
    """A formula with a parameter for each fitted constant, and the values that they had."""

    formula: Node
    values: np.ndarray


def lift(formula: Node, offset: int = 0) -> Lifted:
    """Give each occurrence of a fitted constant its own parameter, numbered from `offset`."""
    values: list[float] = []

    def visit(node: Node) -> Node:
        if not node.flags & FITTED:
            return node
        if node.args:
            return nodes.rebuild(node, map(visit, node.args))
        is_vector = node.kind == "weights"
        lifted = nodes.parameter(offset + len(values), len(node.value) if is_vector else 0)
        values.extend(node.value if is_vector else [node.value])
        return lifted

    return Lifted(visit(formula), np.array(values, dtype=float))


def fill(formula: Node, values: Sequence[float] | np.ndarray) -> Node:
    """Put values in the place of the parameters. Terms whose weight is zero disappear."""

    def rule(node: Node) -> Node:
        if node.kind != "parameter":
            return node
        offset, size = node.value
        if not size:
            return nodes.number(float(values[offset]))
        chosen = values[offset : offset + size]
        return nodes.weights(chosen) if np.any(chosen) else nodes.ZERO

    return nodes.rewrite(formula, rule, PARAMETER)


def linear_parameters(formula: Node, count: int) -> np.ndarray:
    """Mark a set of parameters in which the formula is jointly linear: one for each term."""
    marked = np.zeros(count, dtype=bool)
    for term in nodes.terms_of(formula):
        for factor in nodes.factors_of(term):
            inner = nodes.factors_of(factor.args[0]) if factor.kind == "sum" else (factor,)
            found = [node.value for node in inner if node.kind == "parameter"]
            if found:
                marked[found[0][0] : found[0][0] + (found[0][1] or 1)] = True
                break
    return marked


def count_fitted(formula: Node) -> int:
    """Return the number of fitted constants."""
    if formula.kind == "weights":
        return len(formula.value)
    if not formula.flags & FITTED:
        return 0
    return sum(map(count_fitted, formula.args)) if formula.args else 1


def count_distinct_fitted(formula: Node) -> int:
    """Return the number of distinct fitted constants, with a vector of weights as one."""
    return sum(not node.args and node.flags & FITTED > 0 for node in nodes.walk(formula))


def complexity(formula: Node) -> int:
    """Count the numbers, coordinates, functions and powers that a reader has to take in."""
    if formula.kind == "weights":
        return len(formula.value)
    if formula.kind == "pow" and formula.args[1].kind == "number":
        return complexity(formula.args[0]) + 1
    if not formula.args or not formula.flags & (POINT | nodes.VECTOR):
        return 1
    own = formula.kind not in ("add", "mul")
    return own + sum(complexity(arg) for arg in formula.args if arg is not nodes.MINUS_ONE)


def cost_to_read(formula: Node) -> int:
    return complexity(formula) + _COST_OF_A_FITTED_CONSTANT * count_fitted(formula)


def count_all_constants(formula: Node) -> int:
    """Count the constants, fitted or exact, leaving out exponents and signs."""
    if formula.kind == "weights":
        return len(formula.value)
    if not formula.flags & (POINT | nodes.VECTOR):
        return int(formula is not nodes.MINUS_ONE)
    return sum(
        map(count_all_constants, formula.args[:1] if formula.kind == "pow" else formula.args)
    )
