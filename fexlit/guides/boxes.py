"""Solve a problem on a box numerically: refine the mesh, and check at another resolution."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from fexlit.expression.nodes import Node
from fexlit.functionals.functional import LeastSquares
from fexlit.guides.guide import Budget, Field, Guide, GuideMethod, Request, relative_distance
from fexlit.guides.layout import Layout
from fexlit.guides.marching import MarchedField, march
from fexlit.guides.meshes import Solved, finer_space, first_axis, reaching, require_affordable
from fexlit.guides.splines import SplineSpace
from fexlit.guides.steady import SteadyField, smoothing, solve_steady
from fexlit.guides.stress import detuned, least_error, pushed
from fexlit.guides.system_layout import SystemLayout
from fexlit.guides.waves import resonant_phase
from fexlit.problem.integrals import is_nonlocal
from fexlit.problem.problem import Problem
from fexlit.reasons import Declined, Reason
from fexlit.seeding import generator

_STAGES = {0: 8, 1: 6, 2: 4, 3: 4}
# An unbounded axis is cut off this many times the width of its sampled part away, and further for
# the check. A steady solution may near its limit as slowly as 1/x, and gets a second try.
_REACHES = ((8.0, 20.0), (1e6, 1e8))
_ROUGH = 1e-4
# The share of its budget that refinement may use; the check takes the rest.
_FOR_REFINING = 0.55
_CHECK_POINTS = 2000
# A march is perturbed by these shares in turn, but by no less than a multiple of its tolerance,
# until the response is below a size at which it is still in proportion.
_STRESSES, _ABOVE_THE_AIM, _SATURATED = (1e-5, 1e-9), 10, 0.1
# The finer of two marches errs this many times less in a step than the coarser may.
_BELOW_THE_AIM = 1000
_MORE_IF_RELATIVE, _POINTS_FOR_A_WAVE = 2, 3
# An ODE that two resolutions solve no more alike than this has magnified their errors.
_LOST_DIGITS = 1e-3


def _adapted(
    layout: Layout,
    space: SplineSpace,
    budget: Budget,
    tolerance: float,
    solve: Callable[[SplineSpace, Solved | None, float], Solved],
) -> tuple[Solved, float]:
    """Solve and refine in turn. `solve` gets the last solution, and the accuracy to aim for."""
    solved: Solved | None = None
    aim = reached = _ROUGH if space.axes else tolerance
    while True:
        before = budget.left
        try:
            solved, reached = solve(space, solved, aim), aim
        except Declined:
            if solved is None or budget.left >= 0:
                raise
            return solved, reached
        finer, worst = finer_space(layout, solved, tolerance)
        settled = aim <= max(tolerance, worst / 10)
        too_dear = (
            budget.left - (1 + len(space.axes)) * (before - budget.left)
            < (1 - _FOR_REFINING) * budget.total
        )
        if too_dear or (finer is None and (settled or layout.marching is None)):
            return solved, aim
        space, aim = (
            finer or space,
            min(aim, max(tolerance, worst / (300 if finer and len(space.axes) < 2 else 10))),
        )


def _continued(layout: Layout, space: SplineSpace, budget: Budget) -> SteadyField:
    """Follow the solution from a very viscous problem to the given one, refining on the way."""
    form, easy = layout.problem.equation.form, smoothing(layout)
    solved = solve_steady(
        layout, space, budget, [easy], lambda points: np.full(len(points), layout.amplitude / 2)
    )
    strongest, weakest = layout.viscosity_range()
    viscosity, factor = strongest * 10, 10.0
    while viscosity:
        tried = viscosity / factor if abs(viscosity / factor) > abs(weakest) else 0.0
        try:
            solve = partial(_steady, layout, budget, [form + tried * easy], solved)
            outcome = _adapted(layout, solved.space, budget, _ROUGH, solve)[0]
        except Declined:
            if budget.left < 0 or (factor := factor**0.4) < 1.01:
                raise
            weakest = weakest if tried else weakest / 10
            continue
        assert isinstance(outcome, SteadyField)
        solved, viscosity, factor = outcome, tried, min(factor**1.5, 30)
    return solved


def _steady(
    layout: Layout,
    budget: Budget,
    forms: Sequence[Node],
    start: Field,
    space: SplineSpace,
    last: Solved | None,
    _: float,
) -> SteadyField:
    return solve_steady(layout, space, budget, forms, last or start)


def _solve(
    layout: Layout,
    budget: Budget,
    tolerance: float,
    reaches: tuple[float, float],
    start: Field | None,
    is_stressed: bool,
) -> Guide:
    space = SplineSpace([first_axis(layout, axis, reaches[0]) for axis in layout.space])
    require_affordable(space)
    stages, forms = _STAGES[len(space.axes)], layout.forms
    if layout.marching:
        solved, aim = _adapted(
            layout,
            space,
            budget,
            tolerance,
            lambda s, _, aim: march(layout, s, budget, stages, aim),
        )
    else:
        is_easy = layout.problem.equation.is_linear and len(space.axes) > 1
        if start is None and len(forms) > 1:
            start = partial(_constant, layout.amplitudes / 2)
        if start is None and not is_easy:
            start = _continued(layout, space, budget)
            space = start.space
        first = start or (lambda points: np.zeros(len(points)))
        solved, aim = _adapted(
            layout, space, budget, tolerance, partial(_steady, layout, budget, forms, first)
        )
    richer = [
        replace(reaching(layout, a, reaches[1]), points_per_cell=a.points_per_cell + 1)
        for a in solved.space.axes
    ]
    # The check may overdraw, since without it all the work so far is lost.
    budget.left = max(budget.left, 0) + budget.total
    if layout.marching:
        best: Solved = march(layout, SplineSpace(richer), budget, stages + 1, aim / 3)
        if not all(isinstance(f, MarchedField) and f.is_whole for f in (best, solved)):
            raise Declined(Reason.STEPPING_FAILS)
    else:
        ends = np.array([[a.edges[0], a.edges[-1]] for a in solved.space.axes]).T
        best = solve_steady(
            layout,
            SplineSpace(richer),
            budget,
            forms,
            partial(_held_beyond, solved, layout.columns, ends),
        )
    if not layout.marching:
        _require_room_for_waves(layout, best.space)
    mesh = {axis.column: axis.edges for axis in best.space.axes}
    if layout.marching and best.times is not None:
        mesh[layout.marching.column] = np.sort(best.times)
    method = (
        ("spline collocation" if space.axes else "")
        + (" and " if space.axes and layout.marching else "")
        + ("Radau steps" if layout.marching else "")
    )
    guide = Guide(
        best,
        layout.domain,
        method,
        tuple(layout.columns),
        mesh=mesh,
        is_unique=layout.is_unique,
        marches_along=layout.marching.column if layout.marching else None,
        follows_unknowns=not layout.space,
    )
    points, weights = guide.sample(_CHECK_POINTS, generator("check"))
    accuracy = relative_distance(solved(points), best(points), weights, layout.amplitudes)
    if isinstance(solved, SteadyField) and isinstance(best, SteadyField):
        accuracy = max(accuracy, least_error(solved.magnification, best.magnification))
        return replace(guide, accuracy=accuracy, magnification=best.magnification)
    if not is_stressed or not accuracy < _SATURATED:
        return replace(guide, accuracy=accuracy)

    def response(by: float) -> float:
        stressed = (
            detuned(forms, by)
            if layout.is_relative
            else pushed(forms, layout.sizes, layout.domain, by)
        )
        try:
            other = march(
                layout, solved.space, Budget(budget.total), stages, max(aim, by / 100), stressed
            )
        except Declined:
            return np.inf
        return (
            relative_distance(other(points), solved(points), weights, layout.amplitudes)
            if other.is_whole
            else np.inf
        )

    for by in dict.fromkeys(max(size, _ABOVE_THE_AIM * aim) for size in _STRESSES):
        if (distance := response(by)) < _SATURATED:
            accuracy = max(accuracy, distance / by * aim / _BELOW_THE_AIM)
            magnification = np.inf if layout.is_relative else distance / by
            return replace(guide, accuracy=accuracy, magnification=magnification)
    raise Declined(Reason.ILL_CONDITIONED)


def _require_room_for_waves(layout: Layout, space: SplineSpace) -> None:
    for axis in space.axes:
        low, high = layout.domain.extent[:, axis.column]
        points = axis.points_per_cell * ((low <= axis.edges) & (axis.edges < high)).sum()
        # A half-width with a phase of pi holds one wave across the whole.
        if resonant_phase(layout.problem, axis.column) / np.pi * _POINTS_FOR_A_WAVE > points:
            raise Declined(Reason.SHORT_WAVES)


def _constant(values: np.ndarray, points: np.ndarray) -> np.ndarray:
    return np.tile(values, (len(points), 1))


def _held_beyond(
    solved: Solved, columns: list[int], ends: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """Continue a solution past its ends along its last slope."""
    edge = points.copy()
    edge[:, columns] = points[:, columns].clip(*ends)
    return solved(edge) + 1e3 * (solved(edge) - solved(edge - 1e-3 * (points - edge)))


def _applies(problem: Problem) -> bool:
    return problem.domain.is_box and not (problem.eigenvalue or is_nonlocal(problem))


def _solve_on_box(request: Request) -> Guide:
    functional, seconds, tolerance, start, is_stressed = request
    assert isinstance(functional, LeastSquares)
    problem = functional.problem
    layout = (SystemLayout if len(problem.unknowns) > 1 else Layout)(problem, functional.amplitudes)
    layout.sizes = np.take(
        functional.scales.residuals, [problem.equations.index(e) for e in problem.governing]
    )

    def solve(share: float, reaches: tuple[float, float]) -> Guide:
        return _solve(layout, Budget(share * seconds), tolerance, reaches, start, is_stressed)

    with np.errstate(all="ignore"):
        try:
            guide = solve(1, _REACHES[0])
            if layout.marching and not layout.space and not guide.accuracy < _LOST_DIGITS:
                raise Declined(Reason.ILL_CONDITIONED)
        except Declined as failure:
            if not layout.marching or failure.reason is not Reason.ILL_CONDITIONED:
                raise
            # What decays and then grows again must keep its digits while it is small.
            layout.is_relative = True
            try:
                return solve(_MORE_IF_RELATIVE, _REACHES[0])
            except Declined:
                raise failure from None
        if layout.marching or layout.domain.is_bounded or guide.accuracy < 100 * tolerance:
            return guide
        try:
            further = solve(0.5, _REACHES[1])
        except Declined:
            return guide
    return min(guide, further, key=lambda option: option.accuracy)


SPLINES_ON_A_BOX = GuideMethod(_applies, _solve_on_box)
