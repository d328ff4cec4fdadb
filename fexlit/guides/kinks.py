"""The point masses that a formula's own kinks and jumps add to its residual along a path.

Over a step, the residual accounts for the change of the smooth piece in which the step began. The
rest of the change, by Tanaka's formula, belongs to the breaks that the step crossed.
"""

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.calculus import partial
from fexlit.expression.functions import is_a_step, is_piecewise
from fexlit.expression.nodes import POINT, VECTOR, Node
from fexlit.expression.program import evaluate, evaluate_all
from fexlit.expression.substituting import rebuild
from fexlit.expression.vectors import sum_over


class Kinks:
    def __init__(self, formula: Node, dim: int) -> None:
        self.formula, self._dim = formula, dim
        # What picks the piece, and the formula with each of those as a given column.
        self._sides: list[Node] = []
        self._done: dict[Node, Node] = {}
        self._one_piece = self._frozen(formula)
        self.are_any = bool(self._sides)

    def _given(self, side: Node) -> Node:
        self._sides.append(side)
        return nodes.data(f"side {len(self._sides)}", self._dim if side.flags & VECTOR else 0)

    def _frozen(self, node: Node) -> Node:
        if node not in self._done and node.flags & POINT:
            inner = [self._frozen(arg) for arg in node.args]
            if is_a_step(node):
                self._done[node] = self._given(node)
            elif is_piecewise(node) or node.kind == "max":
                linear = self._given(partial(node, 0)) * inner[0]
                self._done[node] = sum_over(linear, node.value) if node.kind == "max" else linear
            else:
                self._done[node] = rebuild(node, inner)
        return self._done.get(node, node)

    def crossed(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """Return the mass that each step from `before` to `after` takes up."""
        if not len(before):
            return np.zeros(len(before))
        sides = evaluate_all(self._sides, before)
        data = {f"side {k}": np.ascontiguousarray(side) for k, side in enumerate(sides, 1)}
        masses = evaluate(self.formula, after) - evaluate(self._one_piece, after, data)
        return np.nan_to_num(masses, posinf=0, neginf=0)
