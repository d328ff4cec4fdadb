"""The error of a formula with parameters, from guides for some of their values.

The values are drawn where the residual is large and evenly over the decades of each range, as well
as evenly over the ranges themselves, and are weighted to stand for the last.
"""

import numpy as np

from fexlit.checking.by_paths import BY_PATHS
from fexlit.checking.estimate import Effort, ErrorEstimate, ErrorMethod, Inquiry
from fexlit.errors import FexlitError
from fexlit.expression import nodes
from fexlit.expression.substituting import replace_nodes
from fexlit.functionals.choice import natural_functional
from fexlit.functionals.functional import LeastSquares
from fexlit.functionals.probing import beyond_rounding
from fexlit.geometry import sampling
from fexlit.guides.comparing import Comparison
from fexlit.guides.numerical import QUICK, SECONDS, TOLERANCE, Guidance
from fexlit.problem.surveys import ordinary_probes
from fexlit.reasons import Declined, Reason
from fexlit.seeding import generator
from fexlit.surveying.findings import Probes

_CASES, _OPTIONS, _POINTS_OF_AN_OPTION = 12, 600, 24
# Options crowd towards each end of a range, down to this share of it.
_NEAREST_AN_END = 1e-4
_DISAGREEMENT = 5
# Parameters that the cases missed are resonant if they magnify this many times as much.
_RESONANT, _NUDGE = 8, 1e-4


def _options(inquiry: Inquiry, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return (options, parameters) values, and the share of the ranges that each stands for."""
    domain = inquiry.problem.domain
    low, high = domain.limits[:, domain.width - domain.parameter_count :]
    unit = rng.random((_OPTIONS, len(low)))
    from_an_end = _NEAREST_AN_END ** rng.random(unit.shape)
    unit = np.choose(rng.integers(4, size=unit.shape), [unit, unit, from_an_end, 1 - from_an_end])
    gaps = np.stack([unit, 1 - unit])
    crowding = (gaps > _NEAREST_AN_END) / gaps.clip(min=_NEAREST_AN_END) / -np.log(_NEAREST_AN_END)
    shares = 1 / (0.5 + crowding.sum(axis=0) / 4).prod(axis=1)
    return low + unit * (high - low), shares / shares.sum()


def _residuals(inquiry: Inquiry, options: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the mean square of the scaled residuals for each option."""
    functional, total = inquiry.sampled.functional, np.zeros(len(options))
    assert isinstance(functional, LeastSquares)
    domain, count = functional.domain, sampling.affordable(functional.domain, _POINTS_OF_AN_OPTION)
    for statement, scale in zip(
        inquiry.problem.statements, functional.scales.residuals, strict=False
    ):
        plain = ordinary_probes(statement, domain, rng)
        if len(plain.points):
            probes: Probes = plain.take(
                np.resize(np.arange(len(plain.points)), count * len(options))
            )
            probes.points[:, -options.shape[1] :] = np.repeat(options, count, axis=0)
            sizes = beyond_rounding(statement, inquiry.formula, probes, domain, scale).sizes
            total += (sizes.clip(max=1e100).reshape(len(options), -1) ** 2).mean(axis=1)
    return total


def _applies(inquiry: Inquiry) -> bool:
    has_no_guide = inquiry.comparison.guidance.guide is None
    return (
        bool(inquiry.problem.domain.parameters)
        and has_no_guide
        and inquiry.effort is not Effort.PROVED
    )


def _case(inquiry: Inquiry, values: np.ndarray, effort: tuple[float, float]) -> Comparison:
    problem = inquiry.problem
    named = {axis.name: v for axis, v in zip(problem.domain.parameters, values, strict=True)}
    try:
        fixed = natural_functional(problem.at(named))
    except FexlitError:
        raise Declined(Reason.UNUSUAL_SHAPE) from None
    return Comparison(Guidance(fixed, *effort), inquiry.sampled.seed)


def _require_no_resonance(inquiry: Inquiry, touchiest: np.ndarray) -> None:
    """Follow the inverse of the magnification to its zero by one step of Newton's method."""
    domain = inquiry.problem.domain
    low, high = domain.limits[:, domain.width - domain.parameter_count :]

    def stiffness(values: np.ndarray) -> float:
        return 1 / _case(inquiry, values, QUICK).guide.magnification

    if not (here := stiffness(touchiest)):
        return
    steps = _NUDGE * (high - low) * np.where(2 * touchiest < low + high, 1, -1)
    changes = np.array([stiffness(touchiest + step) - here for step in np.diag(steps)])
    aim = touchiest - here * steps * changes / (changes @ changes or 1)
    if ((low < aim) & (aim < high)).all() and _RESONANT * stiffness(aim) < here:
        raise Declined(Reason.RARE_PARAMETERS)


def _estimate(inquiry: Inquiry) -> ErrorEstimate:
    problem, rng = inquiry.problem, generator(inquiry.sampled.seed, "cases")
    axes, (options, shares) = problem.domain.parameters, _options(inquiry, rng)
    squares = shares * _residuals(inquiry, options, rng)
    odds = shares + 1 / len(options) + 2 * squares / (squares.sum() or 1)
    odds /= odds.sum()
    order = np.argsort(squares / shares)
    chosen = order[np.searchsorted(odds[order].cumsum(), (np.arange(_CASES) + 0.5) / _CASES)]
    effort = (SECONDS / 8, TOLERANCE) if inquiry.effort is Effort.APPROXIMATION else QUICK
    errors, sizes, guides = [], [], []
    for values in options[chosen]:
        case = _case(inquiry, values, effort)
        numbers = {
            nodes.coordinate(a): nodes.number(float(v)) for a, v in zip(axes, values, strict=True)
        }
        errors.append(
            np.hypot(case.distance(replace_nodes(inquiry.formula, numbers)), case.guide.accuracy)
        )
        sizes.append(case.mean_squares)
        guides.append(case.guide)
    if inquiry.verdict and guides[0].marches_along is None:
        touchiest = np.argmax([guide.magnification for guide in guides])
        _require_no_resonance(inquiry, options[chosen[touchiest]])
    weights = (shares / odds)[chosen, None] * np.array(sizes)
    weights /= np.maximum(weights.sum(axis=0), 1e-300)
    return ErrorEstimate(
        float(np.sqrt((np.square(errors) @ weights).max())),
        f"numerical solutions for {_CASES} sets of the parameters",
        max(guide.accuracy for guide in guides),
        all(guide.is_unique and guide.marches_along is not None for guide in guides),
        magnification=max(guide.magnification for guide in guides),
    )


def _or_by_paths(inquiry: Inquiry) -> ErrorEstimate:
    """Paths try far more values of the parameters, so they can show what the cases missed."""
    estimate = _estimate(inquiry)
    if inquiry.effort is not Effort.APPROXIMATION:
        return estimate
    try:
        other = BY_PATHS.estimate(inquiry)
    except Declined:
        return estimate
    if (other.value or 0) > _DISAGREEMENT * (estimate.value or 0):
        raise Declined(Reason.RARE_PARAMETERS)
    return max(estimate, other, key=lambda option: option.value or 0)


# They see the ends of a range better than paths do, but are too dear for every candidate.
BY_CASES_FIRST = ErrorMethod(lambda i: i.verdict is not None and _applies(i), _or_by_paths)
BY_CASES = ErrorMethod(lambda i: i.verdict is None and _applies(i), _estimate)
