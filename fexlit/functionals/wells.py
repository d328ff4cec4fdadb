"""Find every place in which a state could lie: where the potential is below an eigenvalue."""

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.nodes import Node
from fexlit.expression.program import evaluate
from fexlit.functionals.probing import distance_out
from fexlit.geometry import sampling
from fexlit.geometry.domain import INTERIOR, Domain
from fexlit.problem.conditions import Condition
from fexlit.problem.surveys import patch_of, survey_on
from fexlit.seeding import generator
from fexlit.surveying.gates import Gate
from fexlit.surveying.walking import descend

# In half-widths. Beside a wall every state is small.
_BESIDE_A_WALL = 0.05
_DESCENTS, _DESCENTS_ENTRIES, _FARTHEST, _BELOW = 32, 8000, 300.0, 1e-3
_EVERYWHERE = Condition("", nodes.U, nodes.ZERO, INTERIOR)


def _from_afar(
    potential: Node, eigenvalue: float, probes: np.ndarray, domain: Domain
) -> np.ndarray:
    """Go downhill from far away and from the outermost probes, which ends in the outer wells."""
    count, rng = sampling.affordable(domain, _DESCENTS, _DESCENTS_ENTRIES), generator("wells")
    offsets = sampling.uniform(domain, count, rng) - domain.middle
    # Half of the starts lie along a diagonal, which a random direction in many dimensions misses.
    offsets[::2] = np.abs(offsets[::2]) * rng.choice([-1, 1], (len(offsets[::2]), 1))
    far = domain.middle + offsets * _FARTHEST ** rng.random((count, 1))
    outermost = probes[np.argsort(-distance_out(probes, domain))[:count]]
    level = potential - float(eigenvalue - _BELOW * abs(eigenvalue))
    gate = Gate(level, level, 0.0, 0.0)
    return descend(gate, patch_of(_EVERYWHERE, domain), np.vstack([far, outermost]))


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
    points = np.vstack([points, _from_afar(potential, eigenvalue, points, domain)])
    points = points[domain.depth(points) > _BESIDE_A_WALL]
    heights = evaluate(potential, points) if len(points) else np.zeros(0)
    order = np.argsort(heights)
    return points[order[heights[order] < eigenvalue]]
