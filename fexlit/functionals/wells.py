"""Find every place in which a state could lie: a low potential, or a wall that attracts."""

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.calculus import derivative_order, directions
from fexlit.expression.nodes import Node
from fexlit.expression.program import evaluate
from fexlit.functionals.blocks import normal_columns
from fexlit.functionals.probing import distance_out
from fexlit.geometry import sampling
from fexlit.geometry.domain import INTERIOR, Domain
from fexlit.problem.conditions import Condition
from fexlit.problem.linearised import Sensitivities
from fexlit.problem.problem import Problem
from fexlit.problem.surveys import ordinary_probes, patch_of, survey_on
from fexlit.seeding import generator
from fexlit.surveying.gates import Gate
from fexlit.surveying.walking import descend

_DESCENTS, _DESCENTS_ENTRIES, _FARTHEST, _BELOW = 32, 8000, 300.0, 1e-3
# A formula is a tail below this share of its usual size. An attracting wall is unmet if its
# condition is off by the first share of its terms, on the second share of it.
_A_TAIL, _UNMET, _OF_A_WALL = 1e-3, 0.5, 0.1
_ON_A_SOURCE = 64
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
    points = points[domain.contains(points)]
    heights = evaluate(potential, points) if len(points) else np.zeros(0)
    order = np.argsort(heights)
    return points[order[heights[order] < eigenvalue]]


@np.errstate(all="ignore")
def point_sources(problem: Problem, samples: np.ndarray) -> list[np.ndarray]:
    """Return some points on each `delta` of the equation, however far out it lies."""
    domain, levels = problem.domain, problem.scope.point_sources.values()
    patch = patch_of(_EVERYWHERE, domain)
    return [
        descend(Gate(level, level, 0.0, 0.0), patch, samples[:_ON_A_SOURCE]) for level in levels
    ]


@np.errstate(all="ignore")
def attracting_place(problem: Problem, formula: Node, samples: np.ndarray) -> np.ndarray | None:
    """Return a point of a wall or point source that could bind a state which the formula lacks.

    Such a place ties a slope to the value. A tail meets that only by being small, so the
    condition must hold relative to its own terms.
    """
    domain, rng = problem.domain, generator("walls")
    for points in point_sources(problem, samples):
        sizes = [np.abs(evaluate(formula, at)).max() for at in (points, samples[:_ON_A_SOURCE])]
        if not sizes[0] > _A_TAIL * sizes[1]:
            return points[0]
    for condition in problem.conditions:
        if condition.place.kind == "periodic" or derivative_order(condition.form) != 1:
            continue
        probes = ordinary_probes(condition, domain, rng)
        if not len(probes.points):
            continue
        data = normal_columns(condition.form, domain, probes.normals)
        mismatch, slopes = Sensitivities(condition.form, domain)(formula, probes.points, data)
        by_value, by_slope = np.zeros((2, len(mismatch)))
        for atom, slope in slopes.items():
            if (axes := directions(atom)) == []:
                by_value = slope[:, 0]
            elif axes and len(axes) == 1:
                by_slope += (slope * probes.normals[:, domain.columns(axes[0])]).sum(axis=1)
        attracts = by_value * by_slope < 0
        is_met = np.abs(mismatch) < _UNMET * np.abs(by_value * evaluate(formula, probes.points))
        if (attracts & ~is_met).sum() > attracts.sum() * _OF_A_WALL:
            return probes.points[attracts & ~is_met][0]
    return None
