"""Estimate how far a formula is from the solution, by means that are independent of its fit."""

import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fexlit.checking.by_cases import BY_CASES, BY_CASES_FIRST
from fexlit.checking.by_guide import BY_GUIDE
from fexlit.checking.by_paths import BY_PATHS
from fexlit.checking.by_spectrum import BY_SPECTRUM
from fexlit.checking.by_variance import BY_VARIANCE
from fexlit.checking.conditioning import least_magnification
from fexlit.checking.estimate import Effort, ErrorEstimate, ErrorMethod, Inquiry
from fexlit.checking.verifying import Verdict
from fexlit.expression.magnitude import magnitude
from fexlit.expression.nodes import Node
from fexlit.expression.program import evaluate
from fexlit.functionals.sampled import SampledProblem
from fexlit.guides.blind_spots import blind_spots
from fexlit.guides.comparing import Comparison
from fexlit.guides.numerical import QUICK, Guidance
from fexlit.guides.waves import growth_of_waves
from fexlit.reasons import Declined, Reason

ERROR_METHODS: list[ErrorMethod] = [
    BY_GUIDE,
    BY_CASES_FIRST,
    BY_PATHS,
    BY_CASES,
    BY_SPECTRUM,
    BY_VARIANCE,
]

# A claim is withdrawn if its error is above this, and this many times the method's own.
_CONTRADICTION, _BEYOND_THE_METHOD = 1e-7, 30
_ROUGH_GUIDES_ERROR = 1e-5
# A magnification that no method can measure is taken to be at least this.
_UNMEASURED = 1e7
_EPSILON = float(np.finfo(float).eps)
_NOT_UNIQUE = ErrorEstimate(None, failures=(Declined(Reason.TOO_FEW_CONDITIONS),))


def opinions(inquiry: Inquiry) -> Iterator[ErrorEstimate]:
    """Yield the estimate of each method that has one, or else one that holds the reasons."""
    failures, has_answered = blind_spots(inquiry.problem), False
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
        self.comparison = Comparison(self.guidance, sampled.seed)
        # How long the last estimate took by the clock, so that a run can leave time for its last.
        self.seconds = 0.0

    def against_guide(self, formula: Node) -> float | None:
        """Return the error by the guide alone, which is cheap enough for every candidate."""
        return self.comparison.error(formula)

    def refutes(self, formula: Node, verdict: Verdict) -> bool:
        """Whether the guide is far from a formula whose vanishing residuals cannot be trusted."""
        if (verdict.trusted and not verdict.doubt) or verdict.eigenvalue:
            return False
        guide, error = self.guidance.guide, self.against_guide(formula)
        return guide is not None and _is_far_off(ErrorEstimate(error, resolution=guide.accuracy))

    def of_approximation(self, formula: Node, verdict: Verdict | None = None) -> ErrorEstimate:
        started = time.monotonic()
        estimate = next(opinions(Inquiry(self.sampled, formula, verdict, self.comparison)))
        self.seconds = time.monotonic() - started
        if estimate.value is None:
            return estimate
        if (
            verdict
            and verdict.doubt
            and estimate.value < _CONTRADICTION
            and not estimate.resolution
        ):
            # The samples saw nothing wrong either, so this says no more than they did.
            return ErrorEstimate(None, failures=(verdict.doubt,))
        # A residual does not show the digits that the formula loses by cancelling.
        return replace(estimate, value=max(estimate.value, self._rounding(formula)))

    def of_claim(self, formula: Node, verdict: Verdict, is_proved: bool) -> ErrorEstimate:
        """Get a second opinion on a formula whose residuals are at round-off."""
        judge = self._of_proof if is_proved else self._of_convergence
        return judge(formula, verdict)

    def _quick(self, is_stressed: bool) -> Comparison:
        return Comparison(Guidance(self.sampled.functional, *QUICK, is_stressed), self.sampled.seed)

    def _may_be_the_rough_guides(self, error: ErrorEstimate) -> bool:
        """A rough guide may itself be a little off, and a fine one can tell."""
        return (error.value or 0) < _ROUGH_GUIDES_ERROR and self.guidance.guide is not None

    def _of_proof(self, formula: Node, verdict: Verdict) -> ErrorEstimate:
        """A proof stands unless the problem's solution, or its lowest eigenpair, is another."""

        def opinion(comparison: Comparison) -> ErrorEstimate:
            inquiry = Inquiry(self.sampled, formula, verdict, comparison, Effort.PROVED)
            return next(opinions(inquiry))

        if _is_far_off(first := opinion(self._quick(is_stressed=False))):
            first = opinion(self._quick(is_stressed=True))
        if _is_far_off(first) and self._may_be_the_rough_guides(first):
            first = opinion(self.comparison)
        if first.is_decisive and _is_far_off(first):
            return replace(first, contradicts=True)
        if first.value is None and self.sampled.functional.problem.eigenvalue:
            return replace(first, contradicts=True)
        if _is_far_off(first) and first.others:
            first = _NOT_UNIQUE
        agrees = ", and a numerical solution agrees" if first.resolution else ""
        return replace(first, value=self._rounding(formula), basis=f"symbolic proof{agrees}")

    def _of_convergence(self, formula: Node, verdict: Verdict) -> ErrorEstimate:
        """Small residuals make a claim only if the error is shown to be small too."""
        residual = max(_EPSILON, *[r.scaled for r in verdict.residuals if not r.noise])
        quick = self._quick(is_stressed=True)
        for comparison in (quick, self.comparison):
            found = []
            for estimate in opinions(
                Inquiry(self.sampled, formula, verdict, comparison, Effort.CONVERGED)
            ):
                if _is_far_off(estimate) and estimate.is_decisive:
                    if not (comparison is quick and self._may_be_the_rough_guides(estimate)):
                        return replace(estimate, contradicts=True)
                    estimate = replace(estimate, magnification=np.inf, others=None)
                found.append(_NOT_UNIQUE if _is_far_off(estimate) and estimate.others else estimate)
            best = min(found, key=lambda option: option.value or 0)
            if best.failed_for(Reason.TOO_FEW_CONDITIONS):
                return best
            implied = residual * min(option.magnification for option in found)
            if best.value is not None and min(best.value, implied) <= _CONTRADICTION:
                return replace(best, value=max(best.value, self._rounding(formula)))
        if best.value is not None or any(failure.reason.casts_doubt for failure in best.failures):
            return replace(best, contradicts=True)
        growth = np.exp(growth_of_waves(self.sampled.functional, formula).max().clip(max=100))
        magnification = max(_UNMEASURED, growth, least_magnification(self.sampled, formula))
        if residual * magnification > _CONTRADICTION:
            return ErrorEstimate(None, failures=(Declined(Reason.MAGNIFIES),), contradicts=True)
        return best

    def _rounding(self, formula: Node) -> float:
        if self.sampled.functional.problem.eigenvalue:
            return _EPSILON
        samples = self.sampled.samples
        size, terms = (np.linalg.norm(evaluate(f, samples)) for f in (formula, magnitude(formula)))
        return _EPSILON * float(terms / (size or np.inf))


def _is_far_off(estimate: ErrorEstimate) -> bool:
    return (estimate.value or 0) > max(_CONTRADICTION, _BEYOND_THE_METHOD * estimate.resolution)
