"""The error of a formula with parameters, from guides for some of their values."""

from functools import lru_cache

import numpy as np

from fexlit.checking.estimate import Effort, ErrorEstimate, ErrorMethod, Inquiry
from fexlit.expression import nodes
from fexlit.expression.nodes import Node
from fexlit.expression.substituting import replace_nodes
from fexlit.functionals.choice import natural_functional
from fexlit.functionals.sampled import SampledProblem
from fexlit.guides.comparing import Comparison
from fexlit.guides.numerical import SECONDS, Guidance

_CASES = 8


@lru_cache(maxsize=1)
def _cases(sampled: SampledProblem) -> list[tuple[dict[Node, Node], Comparison]]:
    problem, cases = sampled.functional.problem, []
    axes = problem.domain.parameters
    for point in sampled.samples[:_CASES]:
        fixed = natural_functional(problem.at({a.name: point[a.column] for a in axes}))
        values = {nodes.coordinate(a): nodes.number(float(point[a.column])) for a in axes}
        cases.append((values, Comparison(Guidance(fixed, SECONDS / _CASES), sampled.seed)))
    return cases


def _applies(inquiry: Inquiry) -> bool:
    return bool(inquiry.problem.domain.parameters) and inquiry.effort is Effort.APPROXIMATION


def _estimate(inquiry: Inquiry) -> ErrorEstimate:
    errors = [
        np.hypot(case.distance(replace_nodes(inquiry.formula, values)), case.guide.accuracy)
        for values, case in _cases(inquiry.sampled)
    ]
    basis = f"numerical solutions for {_CASES} sets of the parameters"
    return ErrorEstimate(float(np.sqrt(np.mean(np.square(errors)))), basis)


BY_CASES = ErrorMethod(_applies, _estimate)
