"""From the final formula to the content of result.json."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fexlit.checking.estimating import Estimator
from fexlit.checking.proof import prove
from fexlit.checking.verifying import Verdict, statements_for, verify
from fexlit.expression import nodes
from fexlit.expression.complexes import are_parts, as_written
from fexlit.expression.nodes import Coordinate, Node
from fexlit.expression.printing import (
    Notation,
    in_parts,
    parts_and_wholes,
    plain_text,
    size_of_parts,
    unit_name,
)
from fexlit.expression.program import constant_value, evaluate
from fexlit.expression.storage import to_data
from fexlit.expression.systems import as_columns, components
from fexlit.expression.typesetting import Latex
from fexlit.finishing.choosing import error_of, front_by_error, pareto_front
from fexlit.finishing.recognising import Recogniser
from fexlit.finishing.tabling import thinned
from fexlit.fitting.candidate import Candidate
from fexlit.functionals.sampled import SampledProblem
from fexlit.geometry import sampling
from fexlit.results.explaining import describe_region
from fexlit.results.wording import method_in_words, notes_on, real_unknowns
from fexlit.seeding import generator

FORMAT = 2
NOT_ESTIMATED = "no estimate has been made"
STATUS_IN_WORDS = {
    "proved": "The formula satisfies the equation and every condition symbolically.",
    "converged": "The residuals are at round-off on points that no fit has seen.",
    "approximate": "The formula is not shown to be an exact solution.",
}


def in_every_notation(formula: Node, names: Sequence[str]) -> dict[str, Any]:
    real_parts = {"real_parts": list(names)} if are_parts(names) else {}
    formula, names = as_written(formula, names)
    parts, wholes = parts_and_wholes(formula, (latex := Latex(named=True)), names)
    plain, named = Notation(), in_parts(formula, Notation(named=True), names)
    plain.unit_name = unit_name(formula)
    texts = dict(zip(names, map(plain, components(formula, len(names))), strict=True))
    lines = [f"{latex.symbol(name)} = {body}" for name, body in (wholes | parts).items()]
    if len(names) == 1:
        lines[0] = wholes[names[0]]
    return {
        "parts": named,
        "formula": "; ".join(
            (f"{name} = " if len(names) > 1 else "") + t for name, t in texts.items()
        ),
        "latex": r",\quad ".join(lines),
        "unknowns": list(names),
        "formulas": texts,
        "size": size_of_parts(named),
        **real_parts,
    }


def describe(
    candidate: Candidate, axes: Sequence[Coordinate], names: Sequence[str] = ("u",)
) -> dict[str, Any]:
    """Return the part of a result that needs no check: the formula, claiming nothing."""
    return {
        "format": FORMAT,
        "status": "approximate",
        "error_estimate": candidate.error,
        "error_method": "the search's own last estimate"
        if candidate.error is not None
        else NOT_ESTIMATED,
        **in_every_notation(candidate.formula, names),
        "loss": candidate.loss,
        "relative_l2": None,
        "eigenvalue": None,
        "eigenvalues": [],
        "value_at_focus": None,
        "parameters": {},
        "constants": {},
        "constant_errors": {},
        "complexity": candidate.complexity,
        "fitted_constants": candidate.constants,
        "axes": [list(axis) for axis in axes],
        "expression": to_data(candidate.formula),
    }


def summarise(
    sampled: SampledProblem,
    candidate: Candidate,
    proof_seconds: float,
    verdict: Verdict | None = None,
    estimator: Estimator | None = None,
) -> dict[str, Any]:
    """Check a formula unless its `verdict` is known, try to prove it, and measure its error."""
    formula = candidate.formula
    verdict = verdict or verify(sampled, formula)
    result = outline(sampled, candidate) | claim_on(sampled, formula, verdict, proof_seconds)
    estimator = estimator or Estimator(sampled)
    if result["status"] == "approximate":
        estimate = estimator.of_approximation(formula, verdict)
    else:
        estimate = estimator.of_claim(formula, verdict, result["status"] == "proved")
    result |= {"error_estimate": estimate.value, "error_method": method_in_words(estimate)}
    doubt = verdict.doubt if result["status"] == "approximate" else None
    result["notes"] = list(notes_on(sampled, formula, estimate, doubt))
    if estimate.contradicts:
        result["status"] = "approximate"
        result.pop("eigenvalue_formula", None)
    result["residuals"] = residuals_of(verdict)
    result["relative_l2"] = error_against_exact(sampled, lambda points: evaluate(formula, points))
    return result


def outline(sampled: SampledProblem, candidate: Candidate) -> dict[str, Any]:
    """Return the formula, and what the problem says of its use."""
    problem = sampled.functional.problem
    result: dict[str, Any] = describe(candidate, problem.domain.axes, problem.unknowns) | {
        "notes": []
    }
    if problem.focus is not None:
        result["value_at_focus"] = evaluate(candidate.formula, problem.focus[None])[0].tolist()
    limits = problem.domain.limits
    result["parameters"] = {a.name: limits[:, a.column].tolist() for a in problem.domain.parameters}
    return result | {"region": describe_region(problem, sampled.functional.domain)}


def claim_on(
    sampled: SampledProblem, formula: Node, verdict: Verdict, proof_seconds: float
) -> dict[str, Any]:
    """Return the status that a verdict and a proof allow, and any eigenvalue."""
    claim: dict[str, Any] = {"status": "approximate"}
    exact, domain = _exact_eigenvalue(sampled, verdict), sampled.functional.problem.domain
    if verdict.is_worth_a_proof and verdict.trusted:
        provable = proof_seconds > 0 and (exact or not verdict.eigenvalue)
        proved = provable and prove(formula, statements_for(sampled, exact), domain, proof_seconds)
        if proved or (verdict.holds_far_out and not verdict.doubt):
            claim["status"] = "proved" if proved else "converged"
    if verdict.eigenvalue:
        value, spread = verdict.eigenvalue[:2]
        if exact and claim["status"] == "proved":
            value, spread = constant_value(exact), 0.0
            claim["eigenvalue_formula"] = plain_text(exact)
        claim |= {"eigenvalue": value, "eigenvalues": [value], "eigenvalue_standard_error": spread}
    return claim


def residuals_of(verdict: Verdict) -> list[dict[str, Any]]:
    return [
        {"statement": r.statement, "rms": r.absolute, "scaled_rms": r.scaled, "scaled_max": r.peak}
        for r in verdict.residuals
    ]


def shown_as(result: dict[str, Any], shown: Candidate) -> dict[str, Any]:
    """Return a result with another way of writing its formula. One that was proved is kept too."""
    written = {"complexity": shown.complexity, "fitted_constants": shown.constants}
    written |= in_every_notation(shown.formula, real_unknowns(result))
    if result["status"] == "proved" and shown.constants > result["fitted_constants"]:
        written |= {"exact_formula": result["formula"], "exact_expression": result["expression"]}
    return result | written | {"expression": to_data(shown.formula)}


def table_of(
    rows: Sequence[Candidate], answer: Candidate, error: float | None, names: Sequence[str]
) -> list[dict[str, Any]]:
    """Return the shorter formulas that are worth knowing, and then the answer."""
    shorter = [row for row in rows if row.size < answer.size]
    if error is not None and all(row.error is not None for row in rows):
        shorter = [row for row in front_by_error(shorter) if error_of(row) > error]
    else:
        # What casts doubt on the answer's estimate does so on theirs.
        shorter = [replace(row, error=None) for row in shorter if row.loss > answer.loss]
        shorter = thinned(pareto_front(shorter, length=lambda row: row.size))
    return [
        {
            "complexity": row.complexity,
            "fitted_constants": row.constants,
            "error_estimate": row.error,
            "loss": row.loss,
            **{
                k: v
                for k, v in in_every_notation(row.formula, names).items()
                if k in ("parts", "formula", "size")
            },
            "expression": to_data(row.formula),
        }
        for row in [*shorter, replace(answer, error=error)]
    ]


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
        found, wanted = (as_columns(v, len(sampled.functional.ratios)) for v in (found, wanted))
        sizes = np.linalg.norm(wanted, axis=0)
        sizes[sizes == 0] = len(wanted) ** 0.5
        return float((np.linalg.norm(found - wanted, axis=0) / sizes).max())


def strict(value: Any) -> Any:
    """Replace NaN and infinity, which JSON lacks, with null."""
    if isinstance(value, dict):
        return {key: strict(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [strict(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
