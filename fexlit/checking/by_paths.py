"""The error of a formula as a mean of its residual over random paths."""

from fexlit.checking.estimate import Effort, ErrorEstimate, ErrorMethod, Inquiry
from fexlit.guides.coupled_paths import coupled_error
from fexlit.guides.paths import RandomPaths
from fexlit.reasons import Declined, Reason
from fexlit.seeding import generator

# A proof needs no paths, only their view of whether the conditions fix one solution.
_PATHS = {Effort.APPROXIMATION: 2400, Effort.CONVERGED: 128, Effort.PROVED: 0}
# Paths would miss what the audit found between the points, so this share of it counts as error.
# A little is found beside any corner, though, where it does no harm.
_SHARE_OF_HIDDEN, _HARMLESS = 0.03, 1e-3


def error_of_hidden(hidden: float) -> float:
    return min(1.0, _SHARE_OF_HIDDEN * hidden) if hidden > _HARMLESS else 0.0


def _estimate(inquiry: Inquiry) -> ErrorEstimate:
    problem, formula, count = inquiry.problem, inquiry.formula, _PATHS[inquiry.effort]
    rng = generator(inquiry.sampled.seed, "paths")
    if len(problem.unknowns) > 1:
        error = coupled_error(problem, formula, count, rng)
    else:
        paths = RandomPaths(problem)
        paths.require_enough_conditions(formula)
        error = count and paths.relative_error(formula, count, rng)
    if count and error < 1 and (audit := inquiry.sampled.functional.audit(formula, error)):
        if audit.has_jumps and not all(equation.is_linear for equation in problem.equations):
            raise Declined(Reason.MANY_WEAK_SOLUTIONS)
        error = max(error, error_of_hidden(audit.hidden))
    return ErrorEstimate(error, "the linearised equation along random paths")


BY_PATHS = ErrorMethod(lambda inquiry: not inquiry.problem.eigenvalue, _estimate)
