"""Say in words what a result is worth."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from fexlit.checking.estimate import ErrorEstimate, Others
from fexlit.expression import nodes
from fexlit.expression.calculus import scalars_of_vector, substitute
from fexlit.expression.nodes import Node
from fexlit.expression.printing import Notation
from fexlit.expression.program import evaluate
from fexlit.finishing.tabling import READABLE
from fexlit.functionals.sampled import SampledProblem
from fexlit.reasons import Declined, Reason

UNUSABLE = 0.1
# The rows that a summary leads with are at most so many, and this many times apart in error.
_LEADING_ROWS, _APART = 4, 2.5
_NEGLIGIBLE, _LEAST_ERROR = 1e-9, 1e-17
_OTHERS_IN_WORDS = {
    None: "",
    Others.POSSIBLE: "; other solutions may exist",
    Others.FOUND: "; other solutions may exist, and one was found",
}
WHAT_TO_TRY = (
    "Try a longer --trainer.max_time or another --seed_everything, or a shorter time span; "
    "`fexlit check` shows how the problem was understood."
)


def error_in_words(error: float | None) -> str:
    if error is None:
        return "error unknown"
    if error >= UNUSABLE:
        return "not usable: error " + (
            f"about {round(error, 1):.0%}" if error < 1.5 else "over 100%"
        )
    digits, _, exponent = f"{error:.0e}".partition("e")
    return f"error about {digits}e{int(exponent)}" if error else "error 0"


def method_in_words(estimate: ErrorEstimate) -> str:
    """Say how an error was estimated, or why it was not."""
    if estimate.failed_for(Reason.TOO_FEW_CONDITIONS):
        return "; ".join(filter(None, [estimate.basis, Reason.TOO_FEW_CONDITIONS.value]))
    if estimate.value is None:
        return "no method applies: " + ", and ".join(dict.fromkeys(map(str, estimate.failures)))
    return estimate.basis + _OTHERS_IN_WORDS[estimate.others]


def real_unknowns(result: dict[str, Any]) -> list[str]:
    """Return the names of the columns of a result's `expression`."""
    return result.get("real_parts") or result["unknowns"]


def error_of_formula(result: dict[str, Any]) -> float | None:
    """Return the formula's error. Discretised eigenvalues have a smaller one of their own."""
    if "mode_errors" not in result:
        return result["error_estimate"]
    return max(math.inf if error is None else error for error in result["mode_errors"])


def error_and_method(result: dict[str, Any]) -> tuple[str, str]:
    """Return the formula's error in words, and how it was found."""
    method = result["error_method"]
    if "mode_errors" in result:
        worst = "the worst mode's" if len(result["mode_errors"]) > 1 else "the mode's"
        method = f"{worst} distance from {method}"
    return error_in_words(error_of_formula(result)), method


def is_unusable(result: dict[str, Any]) -> bool:
    return (error_of_formula(result) or 0) >= UNUSABLE


def eigenvalue_lines(result: dict[str, Any]) -> Iterator[str]:
    values = result.get("eigenvalues") or [result["eigenvalue"]]
    exact = result.get("eigenvalue_formulas") or [result.get("eigenvalue_formula")] * len(values)
    for name, value, formula in zip(result["unknowns"], values, exact, strict=True):
        head = "eigenvalue" if len(values) == 1 else f"eigenvalue of {name}"
        if formula:
            yield " = ".join(dict.fromkeys([head, formula, f"{value:.15g}"]))
        elif "mode_errors" in result:
            error = error_in_words(result["error_estimate"])
            yield f"{head} = {value:.12g} ({error}; from the numerical solution)"
        elif spread := result["eigenvalue_standard_error"]:
            yield f"{head} = {value:.12g} (standard error {spread:.1e})"
        else:
            yield f"{head} = {value:.15g}"


def spread_out(errors: Sequence[float]) -> list[int]:
    """Return the places of a few of some falling errors: the last, and others evenly above it."""
    usable = [k for k, error in enumerate(errors) if error < UNUSABLE]
    if not usable:
        return []
    logs = np.log(np.maximum(errors, _LEAST_ERROR))
    span = logs[usable[0]] - logs[usable[-1]]
    levels = np.linspace(
        logs[usable[-1]], logs[usable[0]], min(_LEADING_ROWS, 1 + int(span / np.log(_APART)))
    )
    return sorted({min(usable, key=lambda k: abs(logs[k] - level)) for level in levels})


def is_readable(entry: dict[str, Any]) -> bool:
    """Whether a result, or a row of its table, is short. Older results have no sizes."""
    return entry.get("size", entry["complexity"]) <= READABLE


def leading_rows(result: dict[str, Any]) -> list[int]:
    """Return the rows of the table that are shown before an approximate answer."""
    rows = result.get("table", [])[:-1] if result["status"] == "approximate" else []
    errors = [row.get("error_estimate") for row in rows if is_readable(row)]
    if None in errors:
        return []
    if is_readable(result):
        return spread_out([*errors, error_of_formula(result) or 0.0])[:-1]
    return spread_out(errors)


def row_in_words(result: dict[str, Any], number: int) -> str:
    row = result["table"][number]
    size = row.get("size", row["complexity"])
    return f"{error_in_words(row['error_estimate'])} (size {size}, row {number})"


def long_answer_in_words(result: dict[str, Any], formula: Node) -> str:
    has_units = any(part.flags & nodes.FITTED for part in nodes.parts_of(formula))
    kind = "a small neural network" if has_units else "a long formula"
    return f"The most accurate is {kind}, of size {result.get('size', result['complexity'])}"


def focus_in_words(result: dict[str, Any]) -> str:
    return ", ".join(f"{value:.12g}" for value in np.ravel(result["value_at_focus"]))


def constants_in_words(result: dict[str, Any]) -> Iterator[str]:
    for name, value in result.get("constants", {}).items():
        error = result["constant_errors"][name]
        doubt = "not determined by the data" if error is None else f"standard error {error:.2g}"
        yield f"{name} = {value:.12g} ({doubt})"


def dependence(formula: Node, unknowns: Sequence[str]) -> str | None:
    """Name the leaves by which a formula in parts depends on the vector x, if it does so only."""
    leaves = scalars_of_vector(formula)
    if not formula.flags & nodes.SHARED or not leaves or any(leaf.kind == "max" for leaf in leaves):
        return None
    names = {part.args[0]: f"{part.value} = " for part in nodes.parts_of(formula)}
    listed = sorted(names.get(leaf, "") + Notation(6, named=True)(leaf) for leaf in leaves)
    subject = f"{unknowns[0]} depends" if len(unknowns) == 1 else "The unknowns depend"
    return f"{subject} on x only through {', '.join(listed)}"


def notes_on(
    sampled: SampledProblem, formula: Node, estimate: ErrorEstimate, doubt: Declined | None
) -> Iterator[str]:
    problem = sampled.functional.problem
    is_homogeneous = all(
        c.source is nodes.ZERO and _vanishes_at_zero(c.form, sampled) for c in problem.statements
    )
    is_zero = (
        np.abs(evaluate(formula, sampled.samples)).max()
        <= _NEGLIGIBLE * sampled.functional.amplitude
    )
    if is_homogeneous and is_zero and not problem.eigenvalue:
        yield (
            "This is the trivial solution of a homogeneous problem. To find another, name an "
            "`eigenvalue`, or add a normalising condition such as "
            f"`average({problem.unknown}^2) = 1`."
        )
    if doubt:
        yield f"The residuals vanish at the sampled points, but {doubt}. So no claim is made."
    if estimate.contradicts and problem.eigenvalue:
        yield "This is an eigenpair, but it is not shown to be the lowest, so no claim is made."
    elif estimate.contradicts:
        yield (
            "The residuals vanish, but an independent check does not confirm the formula, so no "
            "claim is made. The problem may be ill-conditioned."
        )
    if any(equation.left.kind == "python" for equation in problem.equations):
        yield "The checks cannot look inside a Python function for features between their points."


def _vanishes_at_zero(form: Node, sampled: SampledProblem) -> bool:
    at_zero = substitute(form, nodes.ZERO)
    return (
        not any(n.kind == "data" for n in nodes.walk(at_zero))
        and not evaluate(at_zero, sampled.samples).any()
    )
