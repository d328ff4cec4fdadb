"""A filled tree as a formula with parameters.

Trees that differ only in their unary operators share one template, in which those operators are
slots. That is what lets many sequences be fitted as one batch.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.calculus import derivative
from fexlit.expression.constants import fill
from fexlit.expression.nodes import SLOT, Coordinate, Node
from fexlit.expression.substituting import replace_nodes, rewrite
from fexlit.trees.operators import OPERATORS
from fexlit.trees.tree import Tree

# Leaves with constants inside their operator, and all the kinds of leaf.
INNER_FORMS = ("scaled", "product")
LEAF_FORMS = (*INNER_FORMS, "radial")
CALCULUS_FORMS = ("derivative", "antiderivative")


class Feature(NamedTuple):
    """One term of a mixture, and the coordinate that it depends on, if only one.

    The parts of a statement are listed with the weightiest first, which is marked by `leads`.
    A front is unbounded, so it brings its `natural_weight`. A start takes few of the scales
    of the parameters, by their `odds`.
    """

    node: Node
    axis: Coordinate | None = None
    leads: bool = False
    natural_weight: float = 0.0
    is_monomial: bool = False
    odds: float = 0.0


class Mixture(NamedTuple):
    """Weighted features plus a bias. The weights start at parameter `first`; the bias follows.

    The role is "root", "factor", "divisor", "argument" or "graft". An argument is that of operator
    `slot`, and a graft takes the place of `replaced` in an earlier formula. Without `weighted`
    there is one feature, and only the bias.
    """

    features: tuple[Feature, ...]
    first: int
    role: str
    slot: int = -1
    weighted: bool = True
    replaced: Node = nodes.ZERO
    unknown: int = 0

    @property
    def is_polynomial(self) -> bool:
        return any(feature.is_monomial for feature in self.features)


@dataclass(eq=False)
class Template:
    """A formula with parameters and slots, and its mixtures from the leaves up.

    Attributes:
        given: The values of the first parameters, which belong to a formula found earlier.
        fixed: A formula found earlier that is added as it stands.
    """

    formula: Node = nodes.ZERO
    mixtures: list[Mixture] = field(default_factory=list)
    size: int = 0
    given: np.ndarray = field(default_factory=lambda: np.zeros(0))
    fixed: Node = nodes.ZERO

    def instantiate(self, operators: tuple[str, ...], values: np.ndarray) -> Node:
        """Return the formula for one choice of operators and parameters."""

        def rule(node: Node) -> Node:
            if node.kind != "slot":
                return node
            stand_in = nodes.coordinate(Coordinate("z", -1))
            built = OPERATORS[operators[node.value[0]]].build(stand_in)
            for _ in range(node.value[1]):
                built = derivative(built, stand_in.value)
            return replace_nodes(built, {stand_in: node.args[0]})

        return rewrite(fill(self.formula, values), rule, SLOT)


def split_form(operator: str) -> tuple[str, str]:
    """Split "scaled_sin" into ("scaled", "sin"); a plain operator has no form."""
    form, _, rest = operator.partition("_")
    return (form, rest) if form in LEAF_FORMS + CALCULUS_FORMS else ("", operator)


def split_operators(tree: Tree, shape: Tree | None = None) -> tuple[Tree, tuple[str, ...]]:
    """Return a filled tree with slots for its operators, and those operators by slot.

    Identity leaves need no slot, unless `shape`, the open tree, leaves any leaf to be chosen.
    """
    open_leaves = shape is None or "leaf" in shape.open_kinds()
    operators: list[str] = []

    def visit(node: Tree) -> Tree:
        children = tuple(map(visit, node.children))
        form, name = split_form(node.operator)
        plain = node.kind == "leaf" and not form and name == "id" and not open_leaves
        if node.kind not in ("leaf", "unary") or name == "one" or plain or form in CALCULUS_FORMS:
            return Tree(node.kind, node.operator, children)
        operators.append(name)
        return Tree(node.kind, f"{form}:{len(operators) - 1}", children)

    return visit(tree), tuple(operators)
