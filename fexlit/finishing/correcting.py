"""Correct a rough formula by the mean over the equation's paths from the focus."""

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.nodes import Node
from fexlit.functionals.sampled import SampledProblem
from fexlit.geometry import sampling
from fexlit.guides.paths import RandomPaths
from fexlit.reasons import Declined
from fexlit.seeding import generator

_PATHS, _NEWTON_STEPS = 4000, 3
# A correction is made if it is this many times its standard error.
_SIGNIFICANT = 2


@np.errstate(all="ignore")
def corrected_at_focus(sampled: SampledProblem, formula: Node) -> Node:
    """Add a multiple of the elapsed time, so that the value at the focus is a Monte Carlo one.

    The paths average the formula's residual, which is less noisy than averaging the data.
    """
    problem, domain = sampled.functional.problem, sampled.functional.domain
    is_single = len(problem.unknowns) == 1 and not problem.domain.parameters
    if problem.focus is None or not (domain.region and domain.time and is_single):
        return formula
    rng, time = generator(sampled.seed, "focus"), domain.time
    count = sampling.affordable(domain, _PATHS, 400_000)
    try:
        paths = RandomPaths(problem)
        end = float(domain.limits[paths.side, time.column])
        elapsed = (nodes.coordinate(time) - end) / float(problem.focus[time.column] - end)
        for _ in range(1 if problem.equation.is_linear else _NEWTON_STEPS):
            errors, *other_bound = paths.follow(formula, np.tile(problem.focus, (count, 1)), rng)
            if other_bound or not abs(errors.mean()) > _SIGNIFICANT * errors.std() / count**0.5:
                break
            formula = formula + float(errors.mean()) * elapsed
    except Declined:
        pass
    return formula
