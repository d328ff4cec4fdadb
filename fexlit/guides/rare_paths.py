"""What paths too rare to be drawn would add to an error.

Paths are pushed outwards by many standard deviations, and weighted by how rare that makes them. If
the equation is quadratic in the gradient, errors add up as exponentials (Hopf and Cole), so a very
rare path can still decide the solution.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import log_ndtr

from fexlit.expression import nodes
from fexlit.expression.nodes import Node
from fexlit.geometry import sampling
from fexlit.geometry.singularities import gradient_at
from fexlit.guides.paths import RandomPaths
from fexlit.problem.problem import Problem
from fexlit.reasons import Declined
from fexlit.surveying.gates import gates_of

_DEVIATIONS = np.array([4.0, 5.0, 6.5, 8.0, 10.0, 13.0, 17.0, 22.0, 30.0])
_REPEATS, _SINGLE_COLUMNS, _MOST_FEATURES = 3, 3, 3
_MOST_GATES = 6
_ENTRIES = 100_000
# The change of the formula by which the drift's response to its gradient is measured.
_NUDGE = 1e-4


def _directions(problem: Problem, data: Node, starts: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the diagonal, the slopes of the data and its gates, and ways to features and axes."""
    domain = problem.domain
    yield np.ones(domain.width)
    yield np.nan_to_num(gradient_at(data, domain, starts)).mean(axis=0)
    levels = [gate.level for root in (data, problem.equation.form) for gate in gates_of(root)]
    for level in [level for level in levels if not level.flags & nodes.VECTOR][:_MOST_GATES]:
        yield np.nan_to_num(gradient_at(level, domain, starts)).mean(axis=0)
    features = [feature for survey in problem.surveys for feature in survey.features]
    yield from (feature.point - domain.middle for feature in features[:_MOST_FEATURES])
    for column in domain.space[:_SINGLE_COLUMNS]:
        yield np.eye(1, domain.width, column)[0]


def _exponent(paths: RandomPaths, formula: Node, starts: np.ndarray) -> float:
    """Return k such that exp(k*u) obeys a linear equation, as nearly as any k does."""
    domain, plain = paths.domain, paths.diffusion.motion(formula, starts)
    column = int(plain.variances().mean(axis=0).argmax())
    nudged = formula + _NUDGE * nodes.coordinate(domain.coordinate_at(column))
    change = paths.diffusion.motion(nudged, starts).drift - plain.drift
    return float(
        np.nan_to_num(np.median(change[:, column] / plain.variances()[:, column]) / _NUDGE)
    )


@np.errstate(all="ignore")
def rare_error(problem: Problem, formula: Node, rng: np.random.Generator) -> float:
    """Return the most that one kind of rare path adds to the error at the start."""
    paths, domain = RandomPaths(problem), problem.domain
    if not (paths.initial and domain.time and np.isinf(domain.limits[:, domain.space]).any()):
        return 0.0
    starts = sampling.uniform(domain, 16 * _REPEATS, rng)
    left = np.abs(starts[:, domain.time.column] - domain.limits[paths.side, domain.time.column])
    starts = starts[np.argsort(-left)[:_REPEATS]]
    ways = np.array(list(_directions(problem, paths.initial[0].source, starts)))
    ways *= np.isin(np.arange(domain.width), domain.space) / domain.half_widths.clip(min=1e-300)
    ways = ways[ways.any(axis=1)] / np.linalg.norm(ways[ways.any(axis=1)], axis=1, keepdims=True)
    ways = ways[np.sort(np.unique(ways.round(2), axis=0, return_index=True)[1])]
    ways = ways[: max(1, _ENTRIES // (2 * _REPEATS * len(_DEVIATIONS) * domain.width))]
    tilts = (np.vstack([ways, -ways])[:, None] * _DEVIATIONS[:, None]).reshape(-1, domain.width)
    try:
        gathered = paths.follow(
            formula, np.tile(starts, (len(tilts), 1)), rng, np.repeat(tilts, _REPEATS, axis=0)
        )[-1]
    except Declined:
        return 0.0
    errors = np.median(np.nan_to_num(gathered, posinf=0, neginf=0).reshape(-1, _REPEATS), axis=1)
    rarity = np.resize(log_ndtr(-_DEVIATIONS), len(errors))
    most = (np.abs(errors) * np.exp(rarity)).max()
    if not problem.equation.is_linear and (k := _exponent(paths, formula, starts)):
        gain = rarity + k * errors + np.log(-np.expm1(-(k * errors).clip(min=1e-300)))
        most = max(most, np.logaddexp(0, gain).max() / abs(k))
    return float(most)
