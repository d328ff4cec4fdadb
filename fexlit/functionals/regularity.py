"""Tell true solutions from formulas that satisfy an equation only away from a pole or a kink.

On a disc, log(r) is harmonic at every sampled point and vanishes on the boundary, yet adding it to
a solution gives a wrong answer.
"""

from enum import Enum

import numpy as np

from fexlit.expression.calculus import derivative
from fexlit.expression.nodes import Node
from fexlit.expression.program import evaluate
from fexlit.geometry.domain import Domain
from fexlit.geometry.singularities import blows_up, find_breaks
from fexlit.language.scope import derivative_order
from fexlit.problem.problem import Problem

_EDGE = 1e-5


class Regularity(Enum):
    """SMOOTH inside the domain; ROUGH no more than the equation allows; or SINGULAR."""

    SMOOTH = 0
    ROUGH = 1
    SINGULAR = 2


def regularity(formula: Node, problem: Problem, domain: Domain, samples: np.ndarray) -> Regularity:
    breaks = find_breaks(formula, domain, samples)
    if not len(breaks):
        return Regularity.SMOOTH
    if blows_up(formula, domain, breaks, samples).any():
        return Regularity.SINGULAR
    breaks = breaks[domain.depth(breaks) > _EDGE]
    if not len(breaks):
        return Regularity.SMOOTH
    # Where a coefficient is singular, as with a Coulomb potential, the solution may have a cusp.
    for excused in find_breaks(problem.equation.form, domain, samples):
        breaks = breaks[(np.abs(breaks - excused) > _EDGE * domain.half_widths).any(axis=1)]
    for axis in domain.axes if len(breaks) else ():
        slope = formula
        for _ in range(derivative_order(problem.equation.form, axis)):
            if _jumps(slope, breaks, samples):
                return Regularity.SINGULAR
            slope = derivative(slope, axis)
    return Regularity.ROUGH


def _jumps(node: Node, breaks: np.ndarray, samples: np.ndarray) -> bool:
    across = 1e-8 * (np.resize(samples, breaks.shape) - breaks)
    with np.errstate(all="ignore"):
        gap = np.abs(evaluate(node, breaks + across) - evaluate(node, breaks - across))
    return not (gap <= 1e-3 * np.abs(evaluate(node, samples)).mean()).all()
