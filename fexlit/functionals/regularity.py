"""Tell true solutions from formulas that satisfy an equation only away from a pole.

On a disc, log(r) is harmonic at every sampled point and vanishes on the boundary, yet adding it to
a solution gives a wrong answer.
"""

from enum import Enum

import numpy as np

from fexlit.expression.nodes import Node
from fexlit.geometry.domain import Domain
from fexlit.geometry.singularities import blows_up, find_breaks

_EDGE = 1e-5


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
