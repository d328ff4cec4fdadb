"""The eigenvalues of a result: from exact modes, or else from a discretised spectrum."""

from typing import Any

import numpy as np

from fexlit.checking.by_spectrum import PLACES
from fexlit.checking.verifying import verify
from fexlit.expression.nodes import Node
from fexlit.expression.program import evaluate
from fexlit.expression.systems import components
from fexlit.finishing.modes import each_mode
from fexlit.fitting.candidate import Candidate
from fexlit.functionals.sampled import SampledProblem
from fexlit.geometry import sampling
from fexlit.guides.guide import relative_distance
from fexlit.guides.spectrum import Modes, lowest_modes
from fexlit.reasons import Declined
from fexlit.results.summary import claim_on, outline, residuals_of
from fexlit.results.wording import UNUSABLE
from fexlit.seeding import generator

_COMPARED_POINTS = 4000
# An exact eigenpair is a given one of the spectrum if they agree within so many times its accuracy.
_AGREEMENT, _LEAST_ACCURACY = 30, 1e-9
_EPSILON = float(np.finfo(float).eps)


def _distance(sampled: SampledProblem, formula: Node, modes: Modes, wanted: slice) -> float:
    """Return how far a formula is from any mixture of some modes."""
    domain, rng = sampled.functional.domain, generator(sampled.seed, "modes")
    points = sampling.uniform(domain, _COMPARED_POINTS, rng)
    found, known = evaluate(formula, points), modes.at(points)[:, wanted]
    if not (np.isfinite(found).all() and found.any()):
        return np.inf
    nearest = known @ np.linalg.lstsq(known, found)[0]
    return relative_distance(found, nearest, np.ones(len(points)))


def _from_spectrum(modes: Modes, distances: list[float]) -> dict[str, Any]:
    return {
        "eigenvalue": float(modes.eigenvalues[0]),
        "eigenvalues": modes.eigenvalues[: len(distances)].tolist(),
        "eigenvalue_standard_error": 0.0,
        "error_estimate": modes.accuracy,
        "error_method": f"{modes.method} at two resolutions",
        "mode_errors": np.hypot(distances, modes.mode_accuracy).tolist(),
    }


def with_best_eigenvalue(
    sampled: SampledProblem, formula: Node, result: dict[str, Any]
) -> dict[str, Any]:
    """Put a discretised eigenvalue in the place of an approximate mode's quotient, if better."""
    if result["status"] != "approximate" or result["error_estimate"] is None:
        return result
    try:
        modes = lowest_modes(sampled.functional.problem)
    except Declined:
        return result
    distance = _distance(sampled, formula, modes, slice(None))
    is_better = modes.accuracy < result["error_estimate"] and distance < UNUSABLE
    return result | _from_spectrum(modes, [distance]) if is_better else result


def summarise_modes(
    system: SampledProblem, candidate: Candidate, proof_seconds: float
) -> dict[str, Any]:
    """Return the result for a system of modes. Its claim is the least of theirs."""
    problem = system.functional.problem
    assert problem.modes_of is not None
    modes, singles = lowest_modes(problem.modes_of), components(candidate.formula, problem.modes)
    distances = [_distance(system, f, modes, slice(k, k + 1)) for k, f in enumerate(singles)]
    is_near = max(distances) < _AGREEMENT * max(modes.mode_accuracy, _LEAST_ACCURACY)
    claims = _claims(system, singles, modes, proof_seconds) if is_near else None
    result = outline(system, candidate)
    if claims:
        return result | claims
    result["residuals"] = residuals_of(verify(system, candidate.formula))
    return result | _from_spectrum(modes, distances)


def _claims(
    system: SampledProblem, singles: list[Node], modes: Modes, proof_seconds: float
) -> dict[str, Any] | None:
    """Return what may be claimed, if each formula is an eigenfunction and has its own place."""
    claims, residuals, names = [], [], system.functional.problem.unknowns
    allowed = _AGREEMENT * max(modes.accuracy, _LEAST_ACCURACY) * modes.sizes
    for k, (sampled, formula) in enumerate(zip(each_mode(system), singles, strict=True)):
        verdict = verify(sampled, formula)
        claims.append(claim := claim_on(sampled, formula, verdict, proof_seconds / 2))
        is_placed = abs(claim["eigenvalue"] - modes.eigenvalues[k]) < allowed[k]
        if claim["status"] == "approximate" or not is_placed or modes.accuracy > PLACES:
            return None
        residuals += [
            row | {"statement": f"{row['statement']} ({names[k]})"} for row in residuals_of(verdict)
        ]
    is_proved = all(claim["status"] == "proved" for claim in claims)
    values = np.array([claim["eigenvalue"] for claim in claims])
    # Copies of one eigenvalue may differ by rounding.
    values = np.sort(values)[:: 1 if modes.eigenvalues[0] <= modes.eigenvalues[-1] else -1]
    exact = {"eigenvalue_formulas": [c["eigenvalue_formula"] for c in claims]} if is_proved else {}
    rounding = max(row["scaled_rms"] for row in residuals)
    basis = "symbolic proof" if is_proved else "the residuals"
    return exact | {
        "status": "proved" if is_proved else "converged",
        "eigenvalue": float(values[0]),
        "eigenvalues": values.tolist(),
        "eigenvalue_standard_error": 0.0,
        "error_estimate": _EPSILON if is_proved else max(_EPSILON, rounding),
        "error_method": f"{basis}, and {modes.method} finds none between them",
        "residuals": residuals,
    }
