"""Bound the error of a formula for an obstacle problem, in which a path may stop at any time.

The error is the best mean, over rules for stopping, of the residual up to the stop and the gap to
the obstacle there. Stopping each path at its own best moment bounds it on one side, and stopping
where the formula lies on the obstacle on the other.
"""

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.nodes import Node
from fexlit.geometry.domain import Domain
from fexlit.problem.linearised import Sensitivities
from fexlit.problem.obstacles import Obstacle


class Stopping:
    """The two bounds for each of `count` paths, as they go along."""

    def __init__(self, obstacle: Obstacle, domain: Domain, formula: Node, count: int) -> None:
        self._contact, self._formula = Sensitivities(obstacle.contact, domain), formula
        self._sense, self._above = obstacle.sense, 1.0
        self._best, self._by_rule = np.full(count, -np.inf), np.full(count, np.nan)

    def consider(
        self,
        paths: np.ndarray,
        points: np.ndarray,
        totals: np.ndarray,
        weights: np.ndarray,
        coming: np.ndarray,
    ) -> None:
        """Weigh a stop now, with `totals` gathered so far, against the residual to come."""
        mismatch, slopes = self._contact(self._formula, points)
        slope = slopes[nodes.U][:, 0]
        # 1 if the solution lies above the obstacle.
        self._above = float(-self._sense * np.sign(np.median(slope)))
        gaps = -weights * mismatch / slope
        self._best[paths] = np.fmax(self._best[paths], self._above * (totals + gaps))
        stops = np.isnan(self._by_rule[paths]) & (self._above * (gaps - coming) > 0)
        self._by_rule[paths[stops]] = (totals + gaps)[stops]

    def bounds(self, totals: np.ndarray) -> list[np.ndarray]:
        """Return both, given what each path gathered if it never stopped."""
        best = self._above * np.maximum(self._best, self._above * totals)
        return [best, np.where(np.isnan(self._by_rule), totals, self._by_rule)]
