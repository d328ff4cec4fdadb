"""From the final formula to the content of result.json."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fexlit.checking.proof import prove
from fexlit.checking.verifying import Verdict, statements_for, verify
from fexlit.expression import nodes
from fexlit.expression.exporting import Latex
from fexlit.expression.nodes import Node
from fexlit.expression.printing import plain_text
from fexlit.expression.program import constant_value, evaluate
from fexlit.expression.storage import to_data
from fexlit.finishing.recognising import Recogniser
from fexlit.fitting.candidate import Candidate
from fexlit.functionals.sampled import SampledProblem
from fexlit.geometry import sampling
from fexlit.geometry.domain import Domain
from fexlit.seeding import generator

FORMAT = 1
STATUS_IN_WORDS = {
    "proved": "The formula satisfies the equation and every condition symbolically.",
    "converged": "The residuals are at round-off on points that no fit has seen.",
    "approximate": "The formula is not shown to be a solution; see its residuals.",
}


def describe(candidate: Candidate, domain: Domain) -> dict[str, Any]:
    """Return the part of a result that needs no check: the formula, claiming nothing."""
    return {
        "format": FORMAT,
        "status": "approximate",
        "formula": plain_text(candidate.formula),
        "latex": Latex()(candidate.formula),
        "loss": candidate.loss,
        "relative_l2": None,
        "eigenvalue": None,
        "complexity": candidate.complexity,
        "axes": [list(axis) for axis in domain.axes],
        "expression": to_data(candidate.formula),
    }


def summarise(
    sampled: SampledProblem,
    candidate: Candidate,
    proof_seconds: float,
    verdict: Verdict | None = None,
) -> dict[str, Any]:
    """Check a formula unless its `verdict` is known, try to prove it, and measure its error."""
    problem, formula = sampled.functional.problem, candidate.formula
    verdict = verdict or verify(sampled, formula)
    result = describe(candidate, problem.domain)
    eigenvalue = _exact_eigenvalue(sampled, verdict)
    if verdict.at_round_off and verdict.trusted:
        provable = proof_seconds > 0 and (eigenvalue or not verdict.eigenvalue)
        statements = statements_for(sampled, eigenvalue)
        proved = provable and prove(formula, statements, problem.domain, proof_seconds)
        result["status"] = (
            "proved" if proved else "converged" if verdict.holds_far_out else "approximate"
        )
    if verdict.eigenvalue:
        result["eigenvalue"], result["eigenvalue_standard_error"] = verdict.eigenvalue
        if eigenvalue and result["status"] == "proved":
            result["eigenvalue"], result["eigenvalue_standard_error"] = (
                constant_value(eigenvalue),
                0.0,
            )
            result["eigenvalue_formula"] = plain_text(eigenvalue)
    result["residuals"] = [
        {"statement": r.statement, "rms": r.absolute, "scaled_rms": r.scaled, "scaled_max": r.peak}
        for r in verdict.residuals
    ]
    result["relative_l2"] = error_against_exact(sampled, lambda points: evaluate(formula, points))
    return result


def _exact_eigenvalue(sampled: SampledProblem, verdict: Verdict) -> Node | None:
    if not verdict.eigenvalue or not verdict.at_round_off:
        return None
    if abs(verdict.eigenvalue.value) < 1e-12 * sampled.functional.amplitude:
        return nodes.ZERO
    return Recogniser(sampled.hints.constants[:8]).guess(verdict.eigenvalue.value)


def error_against_exact(
    sampled: SampledProblem, u: Callable[[np.ndarray], np.ndarray]
) -> float | None:
    """Return the relative L2 error of a function, or None if the problem gives no `exact`."""
    exact = sampled.functional.problem.exact
    return None if exact is None else relative_distance(sampled, u, exact)


def relative_distance(
    sampled: SampledProblem, u: Callable[[np.ndarray], np.ndarray], reference: Node
) -> float:
    domain = sampled.functional.domain
    count = sampling.affordable(domain, 10_000, 1_000_000)
    points = sampling.uniform(domain, count, generator(sampled.seed, "error"))
    found, wanted = u(points), evaluate(reference, points)
    with np.errstate(all="ignore"):
        # An eigenfunction is determined only up to a factor.
        if sampled.functional.problem.eigenvalue:
            found = found * (found @ wanted) / (found @ found)
        return float(
            np.linalg.norm(found - wanted) / (np.linalg.norm(wanted) or len(wanted) ** 0.5)
        )


def strict(value: Any) -> Any:
    """Replace NaN and infinity, which JSON lacks, with null."""
    if isinstance(value, dict):
        return {key: strict(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [strict(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
