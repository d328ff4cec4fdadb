"""Integrals, and the Gauss rules that evaluate them.

An "integral" node has the operands (integrand, lower, upper), and its integrand holds a "dummy".
A "moved" node is a function of the point, taken where some coordinates have other values.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.nodes import UNKNOWN, Coordinate, Node
from fexlit.expression.substituting import replace_nodes, rewrite
from fexlit.expression.vectors import sum_over

# The points of a rule in the search, and in the verdict.
DEFAULT_POINTS, FINER_POINTS = 32, 149


class Rule(NamedTuple):
    """The name of the variable, and how it is sampled: with `is_crowded`, densely at the ends."""

    name: str
    points: int = DEFAULT_POINTS
    is_crowded: bool = False


def dummy(name: str) -> Node:
    return nodes.make("dummy", name)


def integral(integrand: Node, rule: Rule, lower: Node, upper: Node) -> Node:
    if integrand is nodes.ZERO or lower is upper:
        return nodes.ZERO
    return nodes.make("integral", rule, (integrand, lower, upper))


def moved(function: Node, places: dict[Coordinate, Node]) -> Node:
    """Return a function at other values of some coordinates; with u in it, that has to wait."""
    if function.flags & UNKNOWN:
        return nodes.make("moved", tuple(places), (function, *places.values()))
    return replace_nodes(function, {nodes.coordinate(a): place for a, place in places.items()})


@cache
def rule_values(points: int, is_crowded: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return positions in [0, 1] and their weights. Crowding makes a 1/sqrt at an end smooth."""
    positions, weights = np.polynomial.legendre.leggauss(points)
    if not is_crowded:
        return (1 + positions) / 2, weights / 2
    angles = np.pi * (1 + positions) / 4
    return np.sin(angles) ** 2, weights * np.pi / 4 * np.sin(2 * angles)


def as_sums(root: Node) -> Node:
    """Write each integral as a sum over a vector of Gauss points."""

    def summed(node: Node) -> Node:
        if node.kind != "integral":
            return node
        (name, points, is_crowded), (integrand, lower, upper) = node.value, node.args
        positions, weights = (nodes.make("rule", (points, is_crowded, k)) for k in range(2))
        values = replace_nodes(integrand, {dummy(name): lower + (upper - lower) * positions})
        return (upper - lower) * sum_over(weights * values, points)

    return rewrite(root, summed, nodes.INTEGRAL)


def with_points(root: Node, points: int) -> Node:
    """Return an expression whose integrals use another number of points."""

    def finer(node: Node) -> Node:
        is_integral = node.kind == "integral"
        return (
            nodes.make(node.kind, node.value._replace(points=points), node.args)
            if is_integral
            else node
        )

    return rewrite(root, finer, nodes.INTEGRAL)
