"""Check that a guide on an unbounded space reaches as far as the solution is carried from."""

import numpy as np

from fexlit.expression.nodes import Node
from fexlit.geometry import sampling
from fexlit.guides.guide import Guide
from fexlit.problem.linearised import Diffusion
from fexlit.problem.problem import Problem
from fexlit.problem.region import initial_conditions
from fexlit.reasons import Declined, Reason
from fexlit.seeding import generator

_PATHS, _STEPS, _STRAYS = 64, 60, 0.05


@np.errstate(all="ignore")
def require_reach(guide: Guide, problem: Problem, formula: Node) -> None:
    """Follow the drift back to the initial time, and decline if it leaves the mesh.

    Two cut-offs agree with each other if both lose the same inflow.
    """
    domain, initial = problem.domain, initial_conditions(problem.conditions, problem.domain)
    if (
        domain.is_bounded
        or not (domain.time and initial and guide.mesh)
        or len(problem.unknowns) > 1
    ):
        return
    side, time = initial[0].place.side, domain.time.column
    points = sampling.uniform(domain, _PATHS, generator("inflow"))
    lengths = np.abs(points[:, time] - domain.limits[side, time]) / _STEPS
    try:
        diffusion = Diffusion(problem.equation.form, domain, 2 * side - 1)
        for _ in range(_STEPS):
            drift = np.nan_to_num(diffusion.motion(formula, points).drift, posinf=0, neginf=0)
            points = (points + drift * lengths[:, None]).clip(*domain.limits)
    except Declined:
        return
    for column, edges in guide.mesh.items():
        is_beyond = (points[:, column] < edges[0]) | (points[:, column] > edges[-1])
        if column != time and is_beyond.mean() > _STRAYS:
            raise Declined(Reason.FROM_BEYOND)
