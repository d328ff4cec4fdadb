"""The error of a formula as a mean of its residual over random paths.

Paths are samples too. So an estimate stands only if the residual that they pass by is small
beside it: in narrow features, on walls that they do not reach, and between the formula's points.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from fexlit.checking.conditioning import least_magnification
from fexlit.checking.estimate import Effort, ErrorEstimate, ErrorMethod, Inquiry
from fexlit.expression.program import evaluate
from fexlit.expression.systems import as_columns, components
from fexlit.functionals.functional import LeastSquares
from fexlit.functionals.probing import beyond_rounding, distance_out
from fexlit.guides.coupled_paths import coupled_error
from fexlit.guides.layout import MAX_COLUMNS
from fexlit.guides.paths import RandomPaths
from fexlit.guides.rare_paths import rare_error
from fexlit.problem.conditions import Condition
from fexlit.problem.obstacles import obstacle_in
from fexlit.problem.surveys import ordinary_probes, probes_of_products, survey_of_unknowns
from fexlit.reasons import Declined, Reason
from fexlit.seeding import generator
from fexlit.surveying.findings import Kind, Probes, describe_place

# A proof needs no paths, only their view of whether the conditions fix one solution.
_PATHS = {Effort.APPROXIMATION: 2400, Effort.CONVERGED: 128, Effort.PROVED: 0}
# Paths would miss what the audit found between the points, so this share of it counts as error.
# A little is found beside any corner, though, where it does no harm.
_SHARE_OF_HIDDEN, _HARMLESS = 0.03, 1e-3
# What paths miss may be up to this share of what they find, unless that makes a formula useless.
_MISSED, _USELESS = 0.3, 0.3
# The share of the mismatch on a wall that no path reaches which counts as error.
_OF_AN_UNMET_WALL = 0.3
# Rare paths are weighed roughly, so they may add this many times the error.
_OF_RARE_PATHS = 3.0
# In a layered formula the terms that cancel are so large that any more would hide a real residual.
_ROUNDING = 1e-15
# A magnification beyond this comes from paths too rare to be drawn.
_BEYOND_PATHS = 1e4
# A feature is a trap if it moves paths this many times faster than anything that samples see.
_TRAPPING = 30


def error_of_hidden(hidden: float) -> float:
    return min(1.0, _SHARE_OF_HIDDEN * hidden) if hidden > _HARMLESS else 0.0


def _size(inquiry: Inquiry) -> float:
    """Return the size of the smallest unknown, as a share of its natural one."""
    sampled = inquiry.sampled
    values = as_columns(evaluate(inquiry.formula, sampled.samples), len(inquiry.problem.unknowns))
    return float((np.sqrt(np.mean(values**2, axis=0)) / sampled.functional.amplitudes).min())


def _capacity_over_volume(share: float, dimensions: int) -> float:
    """An obstacle holds the solution up, so a small one acts through its capacity."""
    return float(min(share, 1) ** -min(2 / dimensions, 1))


def _missed_by_paths(inquiry: Inquiry, error: float, unvisited: Sequence[Condition]) -> float:
    """Return the error that unmet walls imply, and decline if hidden features could add to it."""
    functional, problem, formula = inquiry.sampled.functional, inquiry.problem, inquiry.formula
    assert isinstance(functional, LeastSquares)
    domain, rng = functional.domain, generator(inquiry.sampled.seed, "background")
    size, implied = _size(inquiry), 0.0
    for statement, survey, scale in zip(
        problem.statements, problem.surveys, functional.scales.residuals, strict=False
    ):
        of_unknowns = survey_of_unknowns(formula, statement, domain)
        for feature in of_unknowns.of_kind(Kind.UNRESOLVED):
            raise Declined(Reason.UNRESOLVED, feature.place(domain))
        of_products = probes_of_products(statement.form, statement, domain)
        hidden = Probes.joined(
            [survey.probes, of_unknowns.probes, of_products], domain.width
        ).hidden
        if not (len(hidden.points) or statement in unvisited or not error):
            continue
        ordinary = ordinary_probes(statement, domain, rng)
        seen = beyond_rounding(statement, formula, ordinary, domain, scale, _ROUNDING).sizes
        if seen.any() and (statement in unvisited or not error):
            mismatch = _OF_AN_UNMET_WALL * np.sqrt(np.mean(seen**2))
            implied = max(implied, mismatch / max(size, mismatch))
        excess = beyond_rounding(statement, formula, hidden, domain, scale, _ROUNDING)
        usual = seen.max(initial=0)
        missed = excess.mass(above=usual)
        if obstacle_in(statement.form) and missed:
            missed *= _capacity_over_volume(
                hidden.shares @ (excess.sizes > usual), len(domain.space)
            )
        if missed > _MISSED * error * size:
            worst = hidden.points[np.argmax(hidden.shares * (excess.sizes - usual))]
            raise Declined(Reason.TOO_NARROW_FOR_PATHS, describe_place(worst, None, domain))
    return implied


@np.errstate(all="ignore")
def _require_no_trap(inquiry: Inquiry, paths: RandomPaths) -> None:
    """A narrow, strong drift or growth acts through the time for which it holds a path."""
    domain, points = paths.domain, inquiry.problem.surveys[0].probes.hidden.points
    points = points[domain.contains(points) & (distance_out(points, domain) <= 1)]
    if not len(points):
        return

    def strengths(at: np.ndarray) -> np.ndarray:
        motion = paths.diffusion.motion(inquiry.formula, at)
        rates = (
            np.abs(motion.drift) + motion.variances() / domain.half_widths
        ) / domain.half_widths
        return np.nan_to_num(rates.max(axis=1) + motion.growth.clip(min=0), posinf=0)

    hidden = strengths(points)
    if hidden.max() > _TRAPPING * strengths(inquiry.sampled.samples).max():
        raise Declined(Reason.TRAPPING, describe_place(points[hidden.argmax()], None, domain))


def _require_no_rare_error(inquiry: Inquiry, error: float, rng: np.random.Generator) -> None:
    problem, formula, count = inquiry.problem, inquiry.formula, len(inquiry.problem.unknowns)
    values = as_columns(evaluate(formula, inquiry.sampled.samples), count)
    for k, size in enumerate(np.sqrt(np.mean(values**2, axis=0))):
        single = problem.about(k, formula) if count > 1 else problem
        if rare_error(single, components(formula, count)[k], rng) > _OF_RARE_PATHS * error * size:
            raise Declined(Reason.RARE_PATHS)


# The answer is asked about twice: to choose it, and with its verdict, which paths do not need.
@lru_cache(maxsize=4)
def _estimate(inquiry: Inquiry) -> ErrorEstimate:
    problem, formula, count = inquiry.problem, inquiry.formula, _PATHS[inquiry.effort]
    rng, unvisited = generator(inquiry.sampled.seed, "paths"), []
    is_a_claim = inquiry.effort is not Effort.APPROXIMATION
    if len(problem.unknowns) > 1:
        error = coupled_error(problem, formula, count, rng)
    else:
        paths = RandomPaths(problem, counts_kinks=not is_a_claim)
        paths.require_enough_conditions(formula)
        error, unvisited = count and paths.relative_error(formula, count, rng), paths.unvisited
        if error < _USELESS and not is_a_claim:
            _require_no_trap(inquiry, paths)
    if count and error < 1 and (audit := inquiry.sampled.functional.audit(formula, error)):
        has_one_solution = all(e.is_linear or obstacle_in(e.form) for e in problem.equations)
        if audit.has_jumps and not has_one_solution:
            raise Declined(Reason.MANY_WEAK_SOLUTIONS)
        error = max(error, error_of_hidden(audit.hidden))
    if count and error < _USELESS:
        # In few columns paths serve only where a guide has failed, which is a bad sign.
        is_suspect = is_a_claim or problem.domain.width <= MAX_COLUMNS
        if is_suspect and least_magnification(inquiry.sampled, formula) > _BEYOND_PATHS:
            raise Declined(Reason.MAGNIFIES)
        error = error if is_a_claim else max(error, _missed_by_paths(inquiry, error, unvisited))
        if not is_a_claim:
            _require_no_rare_error(inquiry, error, rng)
    return ErrorEstimate(error, "the linearised equation along random paths")


BY_PATHS = ErrorMethod(
    lambda inquiry: not inquiry.problem.eigenvalue,
    lambda inquiry: _estimate(inquiry._replace(verdict=None)),
)
