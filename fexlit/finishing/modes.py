"""Tidy and check several modes, each by itself: their system has only numerical eigenvalues."""

from dataclasses import replace
from functools import lru_cache

from fexlit.checking.verifying import Verdict
from fexlit.expression.program import evaluate
from fexlit.expression.systems import components, joined
from fexlit.finishing.tidying import solution_from
from fexlit.fitting.candidate import Candidate
from fexlit.functionals.eigen import LocalEigenvalue
from fexlit.functionals.sampled import SampledProblem
from fexlit.guides.modes import mode_alone


@lru_cache(maxsize=1)
def each_mode(system: SampledProblem) -> list[SampledProblem]:
    problem = system.functional.problem
    return [system.of_another(mode_alone(problem, k)) for k in range(problem.modes)]


def modes_from(system: SampledProblem, candidate: Candidate) -> tuple[Candidate, Verdict | None]:
    """Return the modes tidied and a verdict if all hold, or else the candidate as it is."""
    found, verdict = [], None
    singles = components(candidate.formula, system.functional.problem.modes)
    for sampled, formula in zip(each_mode(system), singles, strict=True):
        assert isinstance(sampled.functional, LocalEigenvalue)
        height = float(evaluate(formula, sampled.functional.anchor)[0])
        tidied, verdict = solution_from(sampled, Candidate(formula / height, candidate.loss))
        if verdict is None:
            return candidate, None
        found.append(tidied.formula)
    return replace(candidate, formula=joined(found)), verdict
