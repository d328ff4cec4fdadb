"""Find every place in which a state could lie: where the potential is below an eigenvalue."""

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.nodes import Node
from fexlit.expression.program import evaluate
from fexlit.geometry.domain import INTERIOR, Domain
from fexlit.problem.conditions import Condition
from fexlit.problem.surveys import survey_on

# In half-widths. Beside a wall every state is small.
_BESIDE_A_WALL = 0.05
_EVERYWHERE = Condition("", nodes.U, nodes.ZERO, INTERIOR)


@np.errstate(all="ignore")
def points_below(potential: Node, eigenvalue: float, domain: Domain) -> np.ndarray:
    """Return points in each region of a potential below a value, the lowest first."""
    below = nodes.call("sign", potential - float(eigenvalue))
    if not potential.flags & nodes.POINT or not np.isfinite(eigenvalue):
        return np.zeros((0, domain.width))
    # The potential's own features count too, so it is a term beside the level.
    points = survey_on(
        nodes.make("add", None, (below, potential)), _EVERYWHERE, domain
    ).probes.points
    points = points[domain.depth(points) > _BESIDE_A_WALL]
    heights = evaluate(potential, points) if len(points) else np.zeros(0)
    order = np.argsort(heights)
    return points[order[heights[order] < eigenvalue]]
