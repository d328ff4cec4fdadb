"""Tell true solutions from formulas that satisfy an equation only away from a pole.

On a disc, log(r) is harmonic at every sampled point and vanishes on the boundary, yet adding it to
a solution gives a wrong answer.
"""

from enum import Enum

import numpy as np

from fexlit.expression.nodes import VECTOR, Node, call
from fexlit.geometry.domain import Domain
from fexlit.geometry.singularities import blows_up, critical_expressions, find_breaks

_EDGE = 1e-5
# In half-widths.
_FARTHEST = 1e12


class Regularity(Enum):
    """Inside the domain: SMOOTH piece by piece; ROUGH at a root's or divisor's zero; unbounded."""

    SMOOTH = 0
    ROUGH = 1
    SINGULAR = 2


def regularity(formula: Node, domain: Domain, samples: np.ndarray) -> Regularity:
    breaks = find_breaks(formula, domain, samples, piecewise=False)
    if not len(breaks):
        return Regularity.SMOOTH
    if blows_up(formula, domain, breaks, samples).any():
        return Regularity.SINGULAR
    return Regularity.ROUGH if (domain.depth(breaks) > _EDGE).any() else Regularity.SMOOTH


def breaks_unseen(formula: Node, domain: Domain, samples: np.ndarray) -> bool:
    """Whether a formula has a pole far out, or a kink in some component of x."""
    for level in critical_expressions(formula, piecewise=True):
        if level.flags & VECTOR and len(
            find_breaks(call("abs", level), domain, samples, reach=_FARTHEST)
        ):
            return True
    if domain.is_bounded:
        return False
    poles = find_breaks(formula, domain, samples, piecewise=False, reach=_FARTHEST)
    return bool(len(poles) and blows_up(formula, domain, poles, samples).any())
