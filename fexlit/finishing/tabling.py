"""Make the front of size against error fit to print: safe rows, with few digits and true errors."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fexlit.checking.estimating import Estimator
from fexlit.expression.nodes import Node
from fexlit.expression.printing import printed_size
from fexlit.expression.rewriting import normalise
from fexlit.expression.systems import components
from fexlit.finishing.choosing import error_of, front_by_error
from fexlit.finishing.examining import Examiner
from fexlit.finishing.rounding import rounded
from fexlit.fitting.candidate import Candidate
from fexlit.guides.comparing import Comparison

# Up to this size a formula is meant to be read.
READABLE = 60
# A table with more rows than this is thinned out evenly, the long ones first.
_MOST_SHORT_ROWS, _MOST_LONG_ROWS = 14, 6
# Rounding may add this much to an error.
_FOR_ROUNDING = 1.1


def thinned(rows: Sequence[Candidate], most: int = _MOST_SHORT_ROWS) -> list[Candidate]:
    picks = np.linspace(0, len(rows) - 1, min(len(rows), most)).round().astype(int)
    return [rows[k] for k in np.unique(picks)]


class Tabler:
    """Measures formulas against the guide, or else against the most accurate of `estimated`."""

    def __init__(self, estimator: Estimator, estimated: Sequence[Candidate]) -> None:
        self.sampled, self.comparison = estimator.sampled, estimator.comparison
        functional = self.sampled.functional
        if not estimator.guidance.guide:
            best = min(estimated, key=error_of)
            self.comparison = Comparison.with_formula(
                functional, best.formula, error_of(best), self.sampled.seed
            )
        self._examiner = Examiner(functional, self.comparison)

    def _error(self, formula: Node) -> float:
        return math.hypot(self.comparison.distance(formula), self.comparison.guide.accuracy)

    def _is_safe(self, formula: Node) -> bool:
        each = components(formula, len(self.sampled.functional.problem.unknowns))
        return all(self._examiner.error(single, k) < math.inf for k, single in enumerate(each))

    def printable(self, candidate: Candidate, accuracy: float = math.inf) -> Candidate:
        """Return a candidate with its constants rounded, and its new loss and error."""
        formula = candidate.formula
        if candidate.size <= READABLE:
            limit = min(_FOR_ROUNDING * self._error(formula), accuracy)
            tidy = min(normalise(formula), formula, key=printed_size)
            shorter = rounded(tidy if self._error(tidy) <= limit else formula, self._error, limit)
            formula = shorter if self._is_safe(shorter) else formula
        if formula is candidate.formula and not math.isnan(candidate.loss):
            return candidate
        loss = self.sampled.visible_loss(formula)
        return Candidate(formula, loss, candidate.operators, self._error(formula))

    def rows(self, estimated: Sequence[Candidate], answer: Candidate) -> list[Candidate]:
        """Return the rows that are shorter than the answer."""
        shorter = [c for c in estimated if c.size < answer.size]
        short = [c for c in shorter if c.size <= READABLE and self._is_safe(c.formula)]
        short = [replace(c, error=self._error(c.formula)) for c in short]
        front = front_by_error([*short, *[c for c in shorter if c.size > READABLE]])
        rows = [
            *thinned([c for c in front if c.size <= READABLE]),
            *thinned([c for c in front if c.size > READABLE], _MOST_LONG_ROWS),
        ]
        return list(map(self.printable, rows))
