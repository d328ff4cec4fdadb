"""Move between a formula with fitted constants and the same formula with parameters."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.nodes import FITTED, PARAMETER, POINT, Node
from fexlit.expression.substituting import rebuild, rewrite

# A fitted constant has many digits, and counts as this many symbols.
_COST_OF_A_FITTED_CONSTANT = 6


class Lifted(NamedTuple):
    """A formula with a parameter for each fitted constant, and the values that they had."""

    formula: Node
    values: np.ndarray


def lift(formula: Node, offset: int = 0) -> Lifted:
    """Give each occurrence of a fitted constant its own parameter, numbered from `offset`.

    A named part counts as one occurrence, however often it is used.
    """
    values: list[float] = []
    parts: dict[Node, Node] = {}

    def visit(node: Node) -> Node:
        if not node.flags & FITTED:
            return node
        if node.args:
            lifted = parts.get(node) or rebuild(node, map(visit, node.args))
            return parts.setdefault(node, lifted) if node.kind == "part" else lifted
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

    return rewrite(formula, rule, PARAMETER)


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


def _over_parts(formula: Node, count: Callable[[Node], int]) -> int:
    """Add up a count that stops at named parts, over the formula and each of those once."""
    return count(formula) + sum(count(part.args[0]) for part in nodes.parts_of(formula))


def count_fitted(formula: Node) -> int:
    """Return the number of fitted constants."""

    def count(node: Node) -> int:
        if node.kind == "part" or not node.flags & FITTED:
            return 0
        if node.kind == "weights":
            return len(node.value)
        return sum(map(count, node.args)) if node.args else 1

    return _over_parts(formula, count)


def count_distinct_fitted(formula: Node) -> int:
    """Return the number of distinct fitted constants, with a vector of weights as one."""
    return sum(not node.args and node.flags & FITTED > 0 for node in nodes.walk(formula))


def complexity(formula: Node) -> int:
    """Count the numbers, coordinates, functions and powers that a reader has to take in."""

    def count(node: Node) -> int:
        if node.kind in ("weights", "basis"):
            return len(node.value) if node.kind == "weights" else 0
        if node.kind == "pow" and node.args[1].kind == "number":
            return count(node.args[0]) + 1
        if not node.args or node.kind == "part" or not node.flags & (POINT | nodes.VECTOR):
            return 1
        itself = node.kind not in ("add", "mul")
        return itself + sum(count(arg) for arg in node.args if arg is not nodes.MINUS_ONE)

    return _over_parts(formula, count)


def cost_to_read(formula: Node) -> int:
    return complexity(formula) + _COST_OF_A_FITTED_CONSTANT * count_fitted(formula)


def count_all_constants(formula: Node) -> int:
    """Count the constants, fitted or exact, leaving out exponents and signs."""

    def count(node: Node) -> int:
        if node.kind in ("weights", "part"):
            return len(node.value) if node.kind == "weights" else 0
        if not node.flags & (POINT | nodes.VECTOR):
            return int(node is not nodes.MINUS_ONE)
        return sum(map(count, node.args[:1] if node.kind == "pow" else node.args))

    return _over_parts(formula, count)


def count_functions(formula: Node) -> int:
    """Count the functions that a formula applies; a power next to a function is a part of it."""

    def count(node: Node, is_in_a_call: bool = False) -> int:
        if not node.flags & POINT:
            return 0
        if node.kind == "call":
            return 1 + count(node.args[0], True)
        if node.kind != "pow":
            return sum(count(arg, is_in_a_call and node.kind == "mul") for arg in node.args)
        base, whole = node.args[0], nodes.integer(node.args[1]) or 0
        is_monomial = base.kind in ("coordinate", "sum") and whole > 0
        is_joined = base.kind == "call" or (is_in_a_call and whole == 2)
        return (not is_monomial and not is_joined) + sum(map(count, node.args))

    return count(formula)
