"""Inequalities that cut a domain, or the place of a condition."""

from typing import NamedTuple

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.nodes import Node
from fexlit.expression.printing import plain_text
from fexlit.expression.program import evaluate_all

# In half-widths, the distance from a surface that is only rounding.
_ON = 1e-11


class Cut(NamedTuple):
    """The points at which all the levels of some clause are positive.

    Attributes:
        clauses: Each lists levels by their number.
        scales: By how much each level typically changes over a half-width of the domain.
        closed: The (clause, level) numbers at which the level may also be zero.
    """

    levels: tuple[Node, ...]
    clauses: tuple[tuple[int, ...], ...]
    scales: tuple[float, ...]
    closed: frozenset[tuple[int, int]] = frozenset()

    def heights(self, points: np.ndarray) -> np.ndarray:
        """Return (n, levels): about how many half-widths inside each level a point lies."""
        with np.errstate(all="ignore"):
            values = np.hstack(evaluate_all(self.levels, np.ascontiguousarray(points)))
        return np.nan_to_num(values / self.scales, nan=-np.inf)

    def depth(self, points: np.ndarray) -> np.ndarray:
        heights = self.heights(points)
        return np.max([heights[:, clause].min(axis=1) for clause in self.clauses], axis=0)

    def holds(self, points: np.ndarray) -> np.ndarray:
        """Mark the points that it includes, telling `<` from `<=` on a surface."""
        heights, found = self.heights(points), np.zeros(len(points), dtype=bool)
        for number, clause in enumerate(self.clauses):
            least = [-_ON if (number, k) in self.closed else _ON for k in clause]
            found |= (heights[:, clause] > least).all(axis=1)
        return found

    @property
    def indicator(self) -> Node:
        """The expression that is 1 inside and 0 outside."""
        steps = [(1 + nodes.call("sign", level)) / 2 for level in self.levels]
        return 1 - nodes.mul(
            *[1 - nodes.mul(*[steps[k] for k in clause]) for clause in self.clauses]
        )

    def __str__(self) -> str:
        return " or ".join(
            " and ".join(
                f"{plain_text(self.levels[k])} {'>=' if (number, k) in self.closed else '>'} 0"
                for k in clause
            )
            for number, clause in enumerate(self.clauses)
        )
