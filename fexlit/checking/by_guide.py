"""The error of a formula as its distance from a numerical solution."""

from functools import partial

import numpy as np

from fexlit.checking.estimate import Effort, ErrorEstimate, ErrorMethod, Inquiry, Others
from fexlit.expression.program import evaluate
from fexlit.guides.inflow import require_reach
from fexlit.guides.numerical import QUICK, find_guide
from fexlit.guides.waves import growth_of_waves
from fexlit.problem.surveys import survey_of_unknowns
from fexlit.reasons import Declined, Reason
from fexlit.surveying.findings import Kind

# Further than this from the guide, a formula may be near another solution.
_ELSEWHERE = 1e-3
# From this distance on, a formula is of no use whatever the guide has missed.
_USELESS = 0.3
# Short waves that outgrow long ones by this exponent can rise from below any tolerance.
_UNSEEN_GROWTH = 16


def _estimate(inquiry: Inquiry) -> ErrorEstimate:
    comparison, formula = inquiry.comparison, inquiry.formula
    guide, distance = comparison.guide, comparison.distance(formula)
    is_unique, is_linear = guide.is_unique, all(s.is_linear for s in inquiry.problem.statements)
    others = None if is_unique else Others.POSSIBLE
    if distance > _ELSEWHERE and guide.marches_along is None and not is_linear:
        try:
            other = find_guide(inquiry.sampled.functional, *QUICK, partial(evaluate, formula))
        except Declined:
            other = guide
        if (nearer := comparison.distance(formula, other)) < distance / 2:
            guide, distance, others = other, nearer, Others.FOUND
    if not guide.follows_unknowns and distance < _USELESS and inquiry.effort is not Effort.PROVED:
        # Where the formula passes a narrow function of the unknown, the guide must have too.
        for statement in inquiry.problem.statements:
            survey = survey_of_unknowns(formula, statement, guide.domain)
            guide.require_resolved([f for f in survey.features if f.kind is not Kind.BREAK])
    if inquiry.verdict and inquiry.effort is Effort.APPROXIMATION and distance < _USELESS:
        require_reach(guide, inquiry.problem, formula)
    if inquiry.verdict and inquiry.effort is not Effort.PROVED and distance < _USELESS:
        growth = growth_of_waves(inquiry.sampled.functional, formula)
        if growth.max() - growth[0] > _UNSEEN_GROWTH:
            raise Declined(Reason.UNSTABLE_WAVES)
    return ErrorEstimate(
        float(np.hypot(distance, guide.accuracy)),
        f"a numerical solution by {guide.method}, itself good to {guide.accuracy:.0e}",
        guide.accuracy,
        is_unique,
        others,
        guide.magnification,
    )


BY_GUIDE = ErrorMethod(lambda inquiry: not inquiry.problem.eigenvalue, _estimate)
