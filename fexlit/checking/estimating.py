"""Estimate how far a formula is from the solution, by means that are independent of its fit."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fexlit.checking.by_cases import BY_CASES
from fexlit.checking.by_guide import BY_GUIDE
from fexlit.checking.by_paths import BY_PATHS
from fexlit.checking.by_variance import BY_VARIANCE
from fexlit.checking.estimate import Effort, ErrorEstimate, ErrorMethod, Inquiry
from fexlit.checking.verifying import Verdict
from fexlit.expression.magnitude import magnitude
from fexlit.expression.nodes import Node
from fexlit.expression.program import evaluate
from fexlit.functionals.sampled import SampledProblem
from fexlit.guides.comparing import Comparison
from fexlit.guides.numerical import QUICK, Guidance
from fexlit.problem.interfaces import has_a_plain_weak_form
from fexlit.reasons import Declined, Reason

ERROR_METHODS: list[ErrorMethod] = [
    BY_GUIDE,
    BY_PATHS,
    BY_CASES,
    BY_VARIANCE,
]

# A claim is withdrawn if its error is above this, and this many times the method's own.
_CONTRADICTION, _BEYOND_THE_METHOD = 1e-7, 30
_EPSILON = float(np.finfo(float).eps)


def opinions(inquiry: Inquiry) -> Iterator[ErrorEstimate]:
    """Yield the estimate of each method that has one, or else one that holds the reasons."""
    failures, has_answered = list[Declined](), False
    if not all(map(has_a_plain_weak_form, inquiry.problem.equations)):
        failures.append(Declined(Reason.NO_WEAK_FORM))
    for method in ERROR_METHODS:
        if any(failure.reason.is_final for failure in failures) or not method.applies(inquiry):
            continue
        try:
            estimate = method.estimate(inquiry)
        except Declined as failure:
            failures.append(failure)
        else:
            has_answered = True
            yield estimate
    if not has_answered:
        yield ErrorEstimate(None, failures=tuple(failures))


class Estimator:
    """Estimates errors for one problem, which `sampled` must hold with its natural functional."""

    def __init__(self, sampled: SampledProblem, guidance: Guidance | None = None) -> None:
        self.sampled, self.guidance = sampled, guidance or Guidance(sampled.functional)
        self._comparison = Comparison(self.guidance, sampled.seed)

    def against_guide(self, formula: Node) -> float | None:
        """Return the error by the guide alone, which is cheap enough for every candidate."""
        return self._comparison.error(formula)

    def of_approximation(self, formula: Node, verdict: Verdict | None = None) -> ErrorEstimate:
        return next(opinions(Inquiry(self.sampled, formula, verdict, self._comparison)))

    def of_claim(self, formula: Node, verdict: Verdict, is_proved: bool) -> ErrorEstimate:
        """Get a second opinion on a formula whose residuals are at round-off."""
        quick = Comparison(Guidance(self.sampled.functional, *QUICK), self.sampled.seed)
        effort = Effort.PROVED if is_proved else Effort.CONVERGED
        each = opinions(Inquiry(self.sampled, formula, verdict, quick, effort))
        first = next(each)
        if _is_far_off(first) and first.is_decisive:
            return replace(first, contradicts=True)
        if _is_far_off(first) and first.others:
            first = ErrorEstimate(None, failures=(Declined(Reason.TOO_FEW_CONDITIONS),))
        if is_proved:
            agrees = ", and a numerical solution agrees" if first.resolution else ""
            return replace(first, value=self._rounding(formula), basis=f"symbolic proof{agrees}")
        if first.value is None:
            return replace(first, contradicts=self._may_magnify_rounding(first))
        # A guide only bounds so small an error, and paths measure it.
        best = min([first, *each], key=lambda estimate: estimate.value or 0)
        value = max(best.value or 0, self._rounding(formula))
        return replace(best, value=value, contradicts=best.is_decisive and _is_far_off(best))

    def _may_magnify_rounding(self, estimate: ErrorEstimate) -> bool:
        """If refining a numerical solution changes it, rounding may change the true one as much."""
        disagree = Reason.RESOLUTIONS_DISAGREE
        is_doubtful = estimate.failed_for(disagree) and not self.guidance.guide
        return is_doubtful and self.guidance.failure.reason is disagree

    def _rounding(self, formula: Node) -> float:
        if self.sampled.functional.problem.eigenvalue:
            return _EPSILON
        samples = self.sampled.samples
        size, terms = (np.linalg.norm(evaluate(f, samples)) for f in (formula, magnitude(formula)))
        return _EPSILON * float(terms / (size or np.inf))


def _is_far_off(estimate: ErrorEstimate) -> bool:
    return (estimate.value or 0) > max(_CONTRADICTION, _BEYOND_THE_METHOD * estimate.resolution)
