"""From a problem with readings to the same problem with its constants known."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fexlit.calibrating.regression import Model, Regression, Regressor
from fexlit.errors import FexlitError, require
from fexlit.expression import nodes
from fexlit.expression.nodes import Node
from fexlit.expression.program import evaluate
from fexlit.expression.substituting import replace_nodes
from fexlit.functionals.choice import natural_functional
from fexlit.guides.guide import Field
from fexlit.guides.numerical import find_guide
from fexlit.problem.problem import Problem
from fexlit.reasons import Declined, Reason

# Nominal seconds and the tolerance of a numerical solution: in the search, and for its last step.
_ROUGH, _PRECISE = (0.5, 1e-6), (2.0, 1e-9)
# A constant whose standard error is above this share of its range is not determined.
_OPEN = 0.25
# A constant keeps its digits down to this share of its standard error.
_KEPT_SHARE, _MOST_DIGITS, _DIGITS_IF_OPEN = 0.01, 12, 4


class Calibration(NamedTuple):
    """The problem with its constants filled in, and what the result says of them."""

    problem: Problem
    constants: dict[str, float]
    errors: dict[str, float | None]
    notes: list[str]

    def specialised(self, formula: Node, family: Problem) -> Node:
        """Return a formula of the whole `family` at these constants, which may still be fitted."""
        values = {nodes.coordinate(a): nodes.number(self.constants[a.name]) for a in family.sought}
        return replace_nodes(formula, values)

    def added_to(self, result: dict[str, Any]) -> dict[str, Any]:
        found = {"constants": self.constants, "constant_errors": self.errors}
        return result | found | {"notes": [*result["notes"], *self.notes]}


def by_numerical_solutions(problem: Problem) -> Calibration | None:
    """Calibrate before the search; None if there are no readings, or no numerical method."""
    if problem.readings is None:
        return None
    reasons: list[Reason] = []

    def model(values: tuple[float, ...], is_precise: bool) -> tuple[Field, float] | None:
        try:
            posed = problem.at(dict(zip([a.name for a in problem.sought], values, strict=True)))
            effort = _PRECISE if is_precise else _ROUGH
            guide = find_guide(natural_functional(posed), *effort, is_stressed=False)
        except Declined as failure:
            reasons.append(failure.reason)
            return None
        except FexlitError:
            return None
        return guide.values, guide.accuracy

    calibration = _calibrated(problem, model)
    require(
        calibration or Reason.TOO_FEW_CONDITIONS not in reasons,
        f"problem.data: {Reason.TOO_FEW_CONDITIONS.value}, and readings do not stand in for them. "
        "Write each missing condition with a constant, as in u(0) = c, and list that under 'find'",
    )
    return calibration


def by_formula(problem: Problem, formula: Node, accuracy: float) -> Calibration:
    """Calibrate after the search, from a formula that holds for all values of the constants."""

    def field(values: tuple[float, ...], points: np.ndarray) -> np.ndarray:
        return evaluate(formula, np.hstack([points, np.tile(values, (len(points), 1))]))

    calibration = _calibrated(problem, lambda values, _: (partial(field, values), accuracy))
    if calibration is None:
        raise FexlitError("problem.data: the formula is not finite at the readings")
    return calibration


def _calibrated(problem: Problem, model: Model) -> Calibration | None:
    readings, domain = problem.readings, problem.domain
    assert readings is not None
    limits = domain.limits[:, domain.width - len(problem.sought) :]
    order = np.argsort(readings.points[:, domain.time.column if domain.time else 0], kind="stable")
    if (fit := Regressor(model, limits, readings, order).run()) is None:
        return None
    constants, errors = {}, dict[str, float | None]()
    for axis, value, error, (low, high) in zip(problem.sought, *fit[:2], limits.T, strict=True):
        errors[axis.name] = float(error) if error < _OPEN * (high - low) else None
        constants[axis.name] = min(high, max(low, _rounded(value, errors[axis.name])))
    constants = {name: float(value) for name, value in constants.items()}
    notes = list(_notes(problem, fit, limits, errors))
    return Calibration(problem.at(constants), constants, errors, notes)


def _rounded(value: float, error: float | None) -> float:
    digits = _DIGITS_IF_OPEN if error is None else _MOST_DIGITS
    if error and value:
        digits = min(digits, max(1, 1 + math.ceil(math.log10(abs(value) / error / _KEPT_SHARE))))
    return float(f"{value:.{digits}g}")


def _notes(
    problem: Problem, fit: Regression, limits: np.ndarray, errors: dict[str, float | None]
) -> Iterator[str]:
    assert problem.readings is not None
    pairs = zip(problem.unknowns, fit.noise, strict=True)
    scatter = ", ".join(f"{noise:.2g} in {name}" for name, noise in pairs if np.isfinite(noise))
    yield (
        f"The {problem.readings.total:,} readings scatter about the solution"
        + (f" by {scatter}" if scatter else "")
        + (". Its status and error are for the constants as found." if errors else "")
        + ("" if errors else ".")
    )
    if fit.has_a_pattern:
        yield (
            "That scatter has a pattern, so it is not only noise: the equation may not describe "
            "the readings" + (", and the standard errors may be far too small." if errors else "")
        ).removesuffix(".") + "."
    for (name, error), value, ends in zip(errors.items(), fit.constants, limits.T, strict=True):
        if error is None:
            yield f"The data cannot determine {name}: other values fit them about as well."
        elif np.isclose(value, ends, rtol=1e-9, atol=0).any():
            yield f"{name} lies at an end of its range, and the best value may be beyond it."
