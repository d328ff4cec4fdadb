"""The error of a formula as its distance from a numerical solution."""

from functools import partial

import numpy as np

from fexlit.checking.estimate import ErrorEstimate, ErrorMethod, Inquiry, Others
from fexlit.expression.program import evaluate
from fexlit.guides.numerical import QUICK, find_guide
from fexlit.reasons import Declined

# Further than this from the guide, a formula may be near another solution.
_ELSEWHERE = 1e-3


def _estimate(inquiry: Inquiry) -> ErrorEstimate:
    comparison, formula = inquiry.comparison, inquiry.formula
    guide, distance = comparison.guide, comparison.distance(formula)
    is_unique, is_linear = guide.is_unique, all(s.is_linear for s in inquiry.problem.statements)
    others = None if is_unique else Others.POSSIBLE
    if distance > _ELSEWHERE and guide.is_steady and not is_linear:
        try:
            other = find_guide(inquiry.sampled.functional, *QUICK, partial(evaluate, formula))
        except Declined:
            other = guide
        if (nearer := comparison.distance(formula, other)) < distance / 2:
            guide, distance, others = other, nearer, Others.FOUND
    return ErrorEstimate(
        float(np.hypot(distance, guide.accuracy)),
        f"a numerical solution by {guide.method}, itself good to {guide.accuracy:.0e}",
        guide.accuracy,
        is_unique,
        others,
    )


BY_GUIDE = ErrorMethod(lambda inquiry: not inquiry.problem.eigenvalue, _estimate)
