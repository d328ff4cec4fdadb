"""Solve a boundary-value problem on one mesh, by a damped Newton iteration."""

from collections.abc import Sequence

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.calculus import derivative
from fexlit.expression.nodes import Node
from fexlit.expression.program import evaluate
from fexlit.expression.systems import as_columns
from fexlit.guides.collocation import System, collocated, norm_weights
from fexlit.guides.guide import Budget, Field
from fexlit.guides.layout import Layout
from fexlit.guides.splines import SplineSpace
from fexlit.guides.stress import pushing
from fexlit.reasons import Declined, Reason

# Full steps count for little: down the side of an exponential, each gains only a factor of e.
_MAX_ITERATIONS, _PRICE_OF_A_FULL_STEP = 25, 0.1
_SMALLEST_STEP = 1 / 64
_CONVERGED = 1e-12
# A step that no longer shrinks is rounding, if it is as small as this.
_STAGNANT = 1e-6
# Keeps the smoothing problem solvable when its conditions are all on derivatives.
_ANCHORING = 1e-9


class SteadyField:
    """A spline for each unknown. `coefficients` has one row, where marching has one a moment."""

    def __init__(self, space: SplineSpace, coefficients: np.ndarray) -> None:
        self.space, self.coefficients, self.durations = space, coefficients[None], np.ones(1)
        self.times: np.ndarray | None = None
        self.magnification = np.inf

    def __call__(self, points: np.ndarray) -> np.ndarray:
        each = self.coefficients.reshape(-1, self.space.size)
        values = [self.space.evaluate(coefficients, points) for coefficients in each]
        return values[0] if len(values) == 1 else np.column_stack(values)


def newton(
    system: System, start: np.ndarray, weights: np.ndarray, is_linear: bool = False
) -> np.ndarray:
    """Return the root near `start` (fields, splines). A step must shrink the next one."""
    columns = (system.columns + system.size * np.arange(len(start))[:, None]).ravel()

    def size(values: np.ndarray) -> float:
        return float(np.sqrt((values**2 @ weights).sum()))

    current, solve, left = start, None, float(_MAX_ITERATIONS)
    while left > 0:
        if solve is None or not is_linear:
            solve = system.factorised(system.slopes(current[..., None]).ravel(), columns)
        step, share = -solve(system.residual(current[..., None])[:, 0]).reshape(start.shape), 1.0
        while True:
            trial = current + share * step
            following = -solve(system.residual(trial[..., None])[:, 0]).reshape(start.shape)
            if size(following) <= _CONVERGED * size(trial):
                return trial + following
            if size(following) < (1 - share / 2) * size(step):
                break
            if size(step) <= _STAGNANT * size(current):
                return current
            if (share := share / 2) < _SMALLEST_STEP:
                raise Declined(Reason.NEWTON_FAILS)
        current, left = trial, left - (_PRICE_OF_A_FULL_STEP if share == 1 else 1)
    raise Declined(Reason.NEWTON_FAILS)


def smoothing(layout: Layout) -> Node:
    """Return the form of an easy problem with the same orders, whose solution is very smooth."""
    terms = [_ANCHORING * (nodes.U - layout.amplitude / 2)]
    for axis in layout.axes:
        term = nodes.U
        for _ in range(axis.order):
            term = derivative(term, layout.domain.coordinate_at(axis.column))
        terms.append(
            term
            * float(
                (-1) ** (axis.order // 2) * layout.domain.half_widths[axis.column] ** axis.order
            )
        )
    return nodes.add(*terms)


def solve_steady(
    layout: Layout, space: SplineSpace, budget: Budget, forms: Sequence[Node], start: Field
) -> SteadyField:
    system = collocated(layout, space, budget, forms)
    system.at_times(np.zeros(1))
    grid = space.grid(layout.samples[0], [axis.interpolation_points for axis in space.axes])
    values = as_columns(np.nan_to_num(start(grid), posinf=0, neginf=0), len(forms))
    guess = np.concatenate([space.interpolate(column.copy()) for column in values.T])[None]
    linear = all(statement.is_linear for statement in layout.problem.statements)
    weights = norm_weights(layout, space)
    solved = SteadyField(space, newton(system, guess, weights, linear)[0])
    size = np.sqrt(weights @ solved.coefficients[0] ** 2) or layout.amplitude
    solved.magnification = np.sqrt(weights @ _response(layout, system) ** 2) / size
    return solved


def _response(layout: Layout, system: System) -> np.ndarray:
    """Return how the coefficients change for a source of each equation's natural size."""
    assert system.last_solver is not None
    push = pushing(layout.domain)
    sources = [
        size * evaluate(push, group.points)
        for size, group in zip(layout.sizes, system.groups, strict=False)
    ]
    on_faces = np.zeros(system.size - sum(map(len, sources)))
    return system.last_solver(np.concatenate([*sources, on_faces]))
