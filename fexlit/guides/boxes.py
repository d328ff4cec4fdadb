"""Solve a problem on a box numerically: refine the mesh, and check at another resolution."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from fexlit.expression.nodes import Node
from fexlit.guides.guide import Budget, Field, Guide, GuideMethod, Request, relative_distance
from fexlit.guides.layout import AxisLayout, Layout
from fexlit.guides.marching import MarchedField, march
from fexlit.guides.splines import SplineAxis, SplineSpace, nearness
from fexlit.guides.steady import SteadyField, smoothing, solve_steady
from fexlit.guides.system_layout import SystemLayout
from fexlit.problem.integrals import has_integrals
from fexlit.problem.problem import Problem
from fexlit.reasons import Declined, Reason
from fexlit.seeding import generator

_Solved = SteadyField | MarchedField
# By the number of axes in space: Gauss points in a cell, cells at first, splines at most, and the
# stages of a time step.
_POINTS_PER_CELL = {0: 0, 1: 6, 2: 5, 3: 4}
_FIRST_CELLS = {0: 0, 1: 8, 2: 4, 3: 2}
_MAX_SPLINES = {0: 1, 1: 6000, 2: 9000, 3: 2800}
_STAGES = {0: 8, 1: 6, 2: 4, 3: 4}
# An unbounded axis is cut off this many times the width of its sampled part away, and further for
# the check. A steady solution may near its limit as slowly as 1/x, and gets a second try.
_REACHES = ((8.0, 20.0), (1e6, 1e8))
_FAR_GROWTH = 1.7
# A pass splits the cells whose error is at least this share of the worst.
_SPLIT_SHARE = 0.01
_ROUGH = 1e-4
# The share of its budget that refinement may use; the check takes the rest.
_FOR_REFINING = 0.55
_CHECK_POINTS = 2000


def _first_axis(layout: Layout, axis: AxisLayout, reach: float) -> SplineAxis:
    dimensions, (low, high) = len(layout.space), layout.domain.extent[:, axis.column]
    cells = _FIRST_CELLS[dimensions]
    edges = np.linspace(low, high, cells + 1)
    crowded = (
        np.abs(edges[:, None] - np.array(axis.kinks)).min(axis=1, initial=np.inf)
        < (high - low) / cells / 4
    )
    crowded[[0, -1]] = False
    first = SplineAxis(
        axis.column,
        np.union1d(edges[~crowded], axis.kinks),
        axis.order,
        _POINTS_PER_CELL[dimensions],
        axis.cuts,
    )
    return _reaching(layout, first, reach)


def _reaching(layout: Layout, axis: SplineAxis, reach: float) -> SplineAxis:
    """Add growing cells beyond the sampled part, up to the domain's limit or to `reach`."""
    limits, extent = layout.domain.limits[:, axis.column], layout.domain.extent[:, axis.column]
    width, edges = extent[1] - extent[0], axis.edges
    distances = (
        width
        * (_FAR_GROWTH ** np.arange(1, np.log(4 * reach + 1) / np.log(_FAR_GROWTH) + 1) - 1)
        / 4
    )
    below, above = (
        (extent[0] - distances).clip(min=limits[0]),
        (extent[1] + distances).clip(max=limits[1]),
    )
    return replace(
        axis, edges=np.unique([*below[below < edges[0]], *edges, *above[above > edges[-1]]])
    )


def _refined(layout: Layout, solved: _Solved, tolerance: float) -> tuple[SplineSpace | None, float]:
    """Return a finer space, or None if none is needed or allowed, and the worst cell's error."""
    space, extent = solved.space, layout.domain.extent
    # Each unknown at each moment is one field.
    shares = np.outer(solved.durations, (layout.amplitude / layout.amplitudes) ** 2).ravel()
    weights = np.multiply.outer(space.weights(extent).reshape(space.shape), shares / shares.sum())
    fields = solved.coefficients.reshape(len(shares), -1).T.reshape(weights.shape)
    size, errors = np.sqrt((weights * fields**2).sum()) or 1.0, []
    for k, axis in enumerate(space.axes):
        squares = axis.tails(np.moveaxis(fields, k, 0)) ** 2 * weights.sum(axis=k)
        ends, middles = extent[:, axis.column], (axis.edges[1:] + axis.edges[:-1]) / 2
        # A narrow cell counts for more than its width, since a layer steers all that lies beyond.
        shares = np.sqrt(np.diff(axis.edges) / (ends[1] - ends[0])) * nearness(middles, ends)
        splittable = np.diff(axis.edges) > 1e-11 * (np.abs(middles) + ends[1] - ends[0])
        errors.append(
            np.sqrt(squares.reshape(len(shares), -1).sum(axis=1) * shares) * splittable / size
        )
    worst = max((float(error.max()) for error in errors), default=0.0)
    if not worst > tolerance:
        return None, worst
    limit = max(tolerance, _SPLIT_SHARE * worst)
    finer = SplineSpace(
        [a.refined(np.flatnonzero(e > limit)) for a, e in zip(space.axes, errors, strict=True)]
    )
    return finer if finer.size <= _MAX_SPLINES[len(space.axes)] else None, worst


def _adapted(
    layout: Layout,
    space: SplineSpace,
    budget: Budget,
    tolerance: float,
    solve: Callable[[SplineSpace, _Solved | None, float], _Solved],
) -> tuple[_Solved, float]:
    """Solve and refine in turn. `solve` gets the last solution, and the accuracy to aim for."""
    solved: _Solved | None = None
    aim = reached = _ROUGH if space.axes else tolerance
    while True:
        before = budget.left
        try:
            solved, reached = solve(space, solved, aim), aim
        except Declined:
            if solved is None or budget.left >= 0:
                raise
            return solved, reached
        finer, worst = _refined(layout, solved, tolerance)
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
    last: _Solved | None,
    _: float,
) -> SteadyField:
    return solve_steady(layout, space, budget, forms, last or start)


def _solve(
    layout: Layout,
    budget: Budget,
    tolerance: float,
    reaches: tuple[float, float],
    start: Field | None,
) -> Guide:
    space = SplineSpace([_first_axis(layout, axis, reaches[0]) for axis in layout.space])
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
        replace(_reaching(layout, a, reaches[1]), points_per_cell=a.points_per_cell + 1)
        for a in solved.space.axes
    ]
    # The check may overdraw, since without it all the work so far is lost.
    budget.left = max(budget.left, 0) + budget.total
    if layout.marching:
        best: _Solved = march(layout, SplineSpace(richer), budget, stages + 1, aim / 3)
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
        is_steady=not layout.marching,
    )
    points, weights = guide.sample(_CHECK_POINTS, generator("check"))
    return replace(guide, accuracy=relative_distance(solved(points), best(points), weights))


def _constant(values: np.ndarray, points: np.ndarray) -> np.ndarray:
    return np.tile(values, (len(points), 1))


def _held_beyond(
    solved: _Solved, columns: list[int], ends: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """Continue a solution past its ends along its last slope."""
    edge = points.copy()
    edge[:, columns] = points[:, columns].clip(*ends)
    return solved(edge) + 1e3 * (solved(edge) - solved(edge - 1e-3 * (points - edge)))


def _applies(problem: Problem) -> bool:
    return problem.domain.is_box and not (problem.eigenvalue or has_integrals(problem))


def _solve_on_box(request: Request) -> Guide:
    functional, seconds, tolerance, start = request
    kind = SystemLayout if len(functional.problem.unknowns) > 1 else Layout
    layout = kind(functional.problem, functional.amplitudes)
    with np.errstate(all="ignore"):
        guide = _solve(layout, Budget(seconds), tolerance, _REACHES[0], start)
        if layout.marching or layout.domain.is_bounded or guide.accuracy < 100 * tolerance:
            return guide
        try:
            further = _solve(layout, Budget(seconds / 2), tolerance, _REACHES[1], start)
        except Declined:
            return guide
    return min(guide, further, key=lambda option: option.accuracy)


SPLINES_ON_A_BOX = GuideMethod(_applies, _solve_on_box)
