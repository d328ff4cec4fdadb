"""Solve an initial-value problem on one mesh, by the Radau IIA method.

The unknowns of a step are the highest time derivative W at the stages. Each lower derivative is its
value at the start plus h*A times the next, with A the Runge-Kutta matrix. Diagonalising A splits
the Newton system into one of the size of space for each pair of eigenvalues. The equation is never
solved for W, so boundary conditions and implicit equations need nothing special.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import eigvals

from fexlit.expression.calculus import derivative
from fexlit.expression.nodes import Node
from fexlit.guides.collocation import CALL, Rows, Solver, System, collocated, norm_weights
from fexlit.guides.guide import Budget
from fexlit.guides.layout import Layout
from fexlit.guides.lookout import Lookout
from fexlit.guides.splines import SplineSpace
from fexlit.guides.steady import newton
from fexlit.reasons import Declined, Reason

_MAX_ITERATIONS = 14
_FIRST_STEP, _LONGEST_STEP = 2.0**-12, 2.0**-3
# With space, a step shorter than this share of the time may be less accurate, as at a corner.
_BRIEF = 1 / 30
_UNDERFLOW = 1e-295
# Growing modes are sought among up to so many numbers, in steps above these shares of the time:
# without space, and with it, where a mesh may have false modes.
_WATCHED, _SHORTEST_FOR_GROWTH = 80, (2.0**-13, 2.0**-7)
# For each step: a rate that counts as growth, and one that belongs to a constraint.
_GROWING, _NO_MODE, _BEYOND_ROUNDING = 0.01, 1e7, 1e-5
_EIGENVALUE_FLOP = 2e-8


class _Tableau(NamedTuple):
    """Stage times, the matrix A with its eigensystem, and the map from values to a series."""

    shares: np.ndarray
    matrix: np.ndarray
    eigenvalues: np.ndarray
    vectors: np.ndarray
    inverse_vectors: np.ndarray
    to_legendre: np.ndarray
    to_start: np.ndarray


@cache
def _tableau(stages: int) -> _Tableau:
    roots = np.sort(legendre.legroots([0] * (stages - 1) + [-1, 1]).real)
    integrals = legendre.legval(roots, legendre.legint(np.eye(stages), lbnd=-1)).T / 2
    matrix = integrals @ np.linalg.inv(legendre.legvander(roots, stages - 1))
    eigenvalues, vectors = np.linalg.eig(matrix)
    # Of a conjugate pair, one is enough: the other's share is the conjugate of its own.
    kept = eigenvalues.imag >= 0
    doubled = vectors[:, kept] * np.where(eigenvalues[kept].imag > 0, 2, 1)
    series = np.linalg.inv(legendre.legvander(np.append(-1, roots), stages))
    to_start = legendre.legvander(-1, stages - 1)[0] @ np.linalg.inv(
        legendre.legvander(roots, stages - 1)
    )
    return _Tableau(
        (1 + roots) / 2,
        matrix,
        eigenvalues[kept],
        doubled,
        np.linalg.inv(vectors)[kept],
        series,
        to_start,
    )


class MarchedField:
    """A spline in space, and in each step a Legendre series in time.

    Attributes:
        coefficients: The spline at the end of each step.
        is_whole: Whether it reached the end; otherwise it only shows where the mesh is too coarse.
    """

    def __init__(
        self,
        space: SplineSpace,
        column: int,
        times: list[float],
        series: list[np.ndarray],
        is_whole: bool,
    ) -> None:
        self.space, self.column, self.is_whole = space, column, is_whole
        self.times, self._series = np.array(times), np.array(series)
        self.coefficients, self.durations = self._series.sum(axis=2), np.abs(np.diff(self.times))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        at, sign = points[:, self.column], np.sign(self.times[-1] - self.times[0])
        step = np.searchsorted(sign * self.times, sign * at).clip(1, len(self._series)) - 1
        within = 2 * (at - self.times[step]) / np.diff(self.times)[step] - 1
        indices, values = self.space.local(points)
        in_time = legendre.legvander(within.clip(-1, 1), self._series.shape[2] - 1)
        each = [
            (
                np.einsum("nk,nks->ns", values, self._series[step[:, None], first + indices])
                * in_time
            )
            for first in range(0, self._series.shape[1], self.space.size)
        ]
        return each[0].sum(axis=1) if len(each) == 1 else np.sum(each, axis=2).T


def _initial_fields(
    layout: Layout, space: SplineSpace, budget: Budget, weights: np.ndarray
) -> np.ndarray:
    """Return (order, splines): u and its time derivatives, from the initial conditions."""
    assert layout.marching is not None
    grid = space.grid(layout.samples[0], [axis.interpolation_points for axis in space.axes])
    stations, column = layout.marching.stations, layout.marching.column
    normal = stations[0].outward * np.eye(1, layout.domain.width, column)[0]
    groups = [Rows(layout, space, s.form, grid, normal) for s in stations if s.form]
    if any(max(group.time_orders) >= layout.marching.order for group in groups):
        raise Declined(Reason.INITIAL_ORDER)
    # Below an unknown that lags, its field and that field's first derivatives start from zero.
    for field, lag in zip(layout.problem.scope.unknowns, layout.lags, strict=True):
        for _ in range(lag):
            groups.append(Rows(layout, space, field, grid, normal, is_of_fields=True))
            field = derivative(field, layout.domain.coordinate_at(column))
    system = System(groups, len(weights), budget)
    system.at_times(np.array(stations[0].positions))
    return newton(
        system,
        np.tile(np.repeat(layout.amplitudes / 2, space.size), (layout.marching.order, 1)),
        weights,
    )


class _Stepper:
    def __init__(
        self, system: System, tableau: _Tableau, weights: np.ndarray, layout: Layout
    ) -> None:
        lags, self._layout, self._units = layout.lags, layout, np.ones((len(weights), 1))
        self.system, self.tableau, self.weights = system, tableau, weights
        self._of_unknowns = np.repeat(lags, len(weights) // len(lags)), np.arange(len(weights))
        self.solvers: dict[float, list[Solver]] = {}

    def size(self, values: np.ndarray) -> float:
        return float(np.sqrt(np.max(self.weights @ (values / self._units) ** 2)))

    def _measure_by(self, values: np.ndarray) -> None:
        """If steps are relative, make each unknown count as much as at its natural size."""
        if self._layout.is_relative:
            amplitudes = self._layout.amplitudes
            sizes = np.abs(values).reshape(len(amplitudes), -1).max(axis=1) / amplitudes
            if ((sizes > 0) & (sizes < _UNDERFLOW)).any():
                raise Declined(Reason.ILL_CONDITIONED)
            units = np.where(sizes > 0, sizes, 1.0)
            self._units = np.repeat(units, len(values) // len(units))[:, None]

    def values(self, fields: np.ndarray) -> np.ndarray:
        """Return the unknowns themselves, out of their fields' derivatives."""
        return fields[self._of_unknowns]

    def series(self, state: np.ndarray, fields: np.ndarray) -> np.ndarray:
        """Return the unknowns over a step; one with no time derivative is extrapolated."""
        start = self.values(np.vstack([state, fields[-1] @ self.tableau.to_start]))
        return np.hstack([start[:, None], self.values(fields)]) @ self.tableau.to_legendre.T

    def _fields(self, state: np.ndarray, highest: np.ndarray, step: float) -> np.ndarray:
        fields = [highest]
        for start in state[::-1]:
            fields.append(start[:, None] + step * fields[-1] @ self.tableau.matrix.T)
        return np.array(fields[::-1])

    def _factorise(self, fields: np.ndarray, step: float) -> None:
        slopes, powers = self.system.slopes(fields), np.arange(len(fields))[::-1]
        matrices = [(step * value) ** powers @ slopes for value in self.tableau.eigenvalues]
        self.solvers = {step: [self.system.factorised(entries) for entries in matrices]}

    def damps_a_growing_mode(self, fields: np.ndarray, step: float) -> bool:
        """Whether a step is so long that it would damp a disturbance which ought to grow.

        The control of the error cannot tell, while the disturbance is still below the tolerance.
        """
        system, slopes = self.system, self.system.slopes(fields)
        size, order = system.size, len(slopes) - 1
        system.budget.spend(CALL + _EIGENVALUE_FLOP * (order * size) ** 3)
        matrices = np.zeros((order + 1, size, size))
        for k, entries in enumerate(slopes):
            np.add.at(matrices[k], (system.rows, system.columns), entries / step**k)
        matrices /= np.abs(matrices).max(axis=(0, 2), keepdims=True)
        if not np.isfinite(matrices).all():
            return False
        left, right = np.eye(order * size, k=size), np.eye(order * size)
        left[-size:], right[-size:, -size:] = -np.hstack(list(matrices[:-1])), matrices[-1]
        rates = eigvals(left, right)
        rates = rates[np.abs(rates) < _NO_MODE]
        is_growing = rates.real > np.maximum(_GROWING, _BEYOND_ROUNDING * np.abs(rates))
        return bool((np.abs(rates[is_growing]) > len(self.tableau.shares) / 2).any())

    def attempt(
        self, time: float, step: float, state: np.ndarray, highest: np.ndarray, tolerance: float
    ) -> np.ndarray | None:
        """Return all derivatives at the stages, or None if Newton's method fails."""
        tableau, is_fresh = self.tableau, step not in self.solvers
        self.system.at_times(time + step * tableau.shares)
        fields, before = (
            self._fields(state, np.repeat(highest[:, None], len(tableau.shares), axis=1), step),
            np.inf,
        )
        if is_fresh:
            self._factorise(fields, step)
        for _ in range(_MAX_ITERATIONS):
            split = tableau.inverse_vectors @ self.system.residual(fields).T
            solved = np.array(
                [solve(row) for solve, row in zip(self.solvers[step], split, strict=True)]
            )
            improved = self._fields(state, fields[-1] - (tableau.vectors @ solved).real.T, step)
            self._measure_by(self.values(improved))
            change = self.size(self.values(improved) - self.values(fields))
            limit = tolerance * self.size(self.values(improved))
            rate = change / before if np.isfinite(before) else 0.5
            if change * min(rate, 1) <= limit:
                return improved
            if not rate < 0.1 and not is_fresh and (np.isfinite(before) or not np.isfinite(change)):
                self._factorise(fields, step)
                is_fresh, before = True, np.inf
                continue
            if not change < before:
                return None
            fields, before = improved, change
        return None


def march(
    layout: Layout,
    space: SplineSpace,
    budget: Budget,
    stages: int,
    tolerance: float,
    forms: Sequence[Node] = (),
) -> MarchedField:
    """Step from the initial data to the other end, with steps that halve and double.

    `forms` stand in for the layout's equations.
    """
    assert layout.marching is not None
    axis, domain, tableau = layout.marching, layout.domain, _tableau(stages)
    side = int(axis.stations[0].outward > 0)
    start, end = axis.stations[0].positions[0], domain.extent[1 - side, axis.column]
    if marginal := domain.marginals.get(domain.axis_at(axis.column)):
        end = marginal.grid[-1 + side]
    span, weights = end - start, norm_weights(layout, space)
    stops = sorted(
        [kink for kink in axis.kinks if 0 < (kink - start) / span < 1] + [end],
        key=lambda stop: (stop - start) / span,
    )
    state, highest = _initial_fields(layout, space, budget, weights), np.zeros(len(weights))
    stepper = _Stepper(
        collocated(layout, space, budget, forms or layout.forms), tableau, weights, layout
    )
    lookout = Lookout(layout, space, budget)
    series: list[np.ndarray] = []
    times, share, largest = [start], _FIRST_STEP, 0.0
    shortest = tolerance if space.axes else 1e-14
    while stops:
        is_last = share * abs(span) >= 0.999 * abs(stops[0] - times[-1])
        step = stops[0] - times[-1] if is_last else share * span
        try:
            fields = stepper.attempt(times[-1], step, state, highest, max(tolerance / 100, 1e-14))
        except Declined as failure:
            # An iterate of too long a step may overflow.
            if failure.reason is not Reason.SINGULAR or not series:
                raise
            fields = None
        excess = np.inf
        if fields is not None:
            polynomial = stepper.series(state, fields)
            leeway = max(1, _BRIEF / abs(step / span)) if space.axes or not series else 1
            size = max(0 if layout.is_relative else largest, stepper.size(stepper.values(fields)))
            excess = stepper.size(polynomial[:, -1:]) / (tolerance * leeway * size or 1)
            if excess <= 1 and lookout.is_passed_over(
                times[-1], step, tableau.shares, state, fields
            ):
                excess = 2.0**stages
            is_watched = share > _SHORTEST_FOR_GROWTH[bool(space.axes)] and state.size <= _WATCHED
            if excess <= 1 and is_watched and stepper.damps_a_growing_mode(fields, step):
                excess = 2.0 ** (stages - 1)
        if fields is None or (excess > 1 and share > shortest):
            if share <= shortest:
                break
            share, stepper.solvers = (
                min(share, abs(step / span)) / (2 if excess < 2**stages else 4),
                {},
            )
            continue
        times.append(stops.pop(0) if is_last else times[-1] + step)
        series.append(polynomial)
        state, highest, largest = (
            fields[:-1, :, -1],
            fields[-1, :, -1] if len(series) > 1 else np.zeros(len(weights)),
            size,
        )
        share = min(
            _LONGEST_STEP,
            share * (4 if excess < 5.0**-stages else 2 if excess < 2.1**-stages else 1),
        )
    if not series:
        raise Declined(Reason.FIRST_STEP_FAILS)
    return MarchedField(space, axis.column, times, series, is_whole=not stops)
