"""Correct the natural sizes of a nonlinear ODE by a rough solution of it.

A probe of the wrong height says little of such a problem: it misjudges an exponential term by many
decades, and with that what counts as a small residual.
"""

import numpy as np

from fexlit.expression.systems import as_columns
from fexlit.functionals.functional import LeastSquares
from fexlit.functionals.scales import scales_about
from fexlit.guides.guide import VANISHING
from fexlit.guides.numerical import find_guide
from fexlit.problem.integrals import is_nonlocal
from fexlit.reasons import Declined

_SECONDS, _TOLERANCE, _KNOTS_IN_A_CELL = 1.5, 1e-4, 8
# Sizes that are within these factors of the solution's, for an unknown and a residual, stay.
_NEAR_IN_HEIGHT, _NEAR_IN_RESIDUAL = 100, 1e3


def size_by_a_solution(functional: LeastSquares) -> None:
    problem, scales = functional.problem, functional.scales
    is_linear = all(statement.is_linear for statement in problem.statements)
    if problem.domain.width > 1 or is_linear or is_nonlocal(problem):
        return
    try:
        guide = find_guide(functional, _SECONDS, _TOLERANCE, is_stressed=False)
    except Declined:
        return
    if not guide.mesh:
        return
    from scipy.interpolate import CubicSpline  # Slow to import, and seldom needed.

    edges = np.unique(guide.mesh[0])
    knots = np.interp(
        np.arange(0, len(edges) - 1 + 1e-9, 1 / _KNOTS_IN_A_CELL), range(len(edges)), edges
    )
    values = as_columns(guide.values(knots[:, None]), len(problem.unknowns))
    low, high = problem.domain.extent[:, 0]
    sizes = np.abs(values[(low <= knots) & (knots <= high)]).max(axis=0, initial=0)
    if not (np.isfinite(values).all() and (sizes > VANISHING * functional.amplitudes).all()):
        return
    spline = CubicSpline(knots, values)
    found = scales_about(
        scales, problem.demands, lambda x, order: spline(x.clip(*knots[[0, -1]]), order), sizes
    )
    heights = sizes / functional.amplitudes
    residuals = np.divide(found.residuals, scales.residuals)
    if _is_far(heights, _NEAR_IN_HEIGHT) or _is_far(residuals, _NEAR_IN_RESIDUAL):
        functional.measure_by(found)


def _is_far(ratios: np.ndarray, factor: float) -> bool:
    return bool((np.maximum(ratios, 1 / ratios) > factor).any())
