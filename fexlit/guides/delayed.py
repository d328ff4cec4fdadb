"""Solve equations with delays by the method of steps, with a polynomial in each step."""

from dataclasses import replace

import numpy as np
from numpy.polynomial import legendre

from fexlit.expression import nodes
from fexlit.expression.calculus import directions
from fexlit.expression.nodes import Node
from fexlit.expression.program import evaluate
from fexlit.expression.substituting import replace_nodes
from fexlit.expression.systems import number_of, unknowns_in
from fexlit.functionals.functional import Functional
from fexlit.geometry.domain import Place
from fexlit.guides.guide import Budget, Guide, GuideMethod, Request, relative_distance
from fexlit.problem.conditions import order_in
from fexlit.problem.delays import delays_in
from fexlit.problem.problem import Problem
from fexlit.reasons import Declined, Reason
from fexlit.seeding import generator

_POINTS, _FIRST_CELLS, _SHORTEST = (10, 13), 16, 1e-11
_NEWTON_STEPS, _CONVERGED, _NUDGE, _SECONDS_OF_A_STEP = 12, 1e-12, 1e-7, 4e-4
# A break comes back after each delay, one derivative smoother. So many returns get an edge.
_ECHOES, _MOST_BREAKS, _SCANNED = 6, 300, 4001


def _atoms(form: Node) -> list[Node]:
    if form.kind == "moved" or directions(form) is not None:
        return [form]
    if form.kind in (*nodes.DEFERRED, "integral", "python") and form.flags & nodes.UNKNOWN:
        raise Declined(Reason.UNUSUAL_SHAPE)
    return [atom for arg in form.args if arg.flags & nodes.UNKNOWN for atom in _atoms(arg)]


class _Steps:
    """Legendre coefficients (unknowns, terms) for each cell, found one cell after another."""

    def __init__(self, functional: Functional, points: int, budget: Budget) -> None:
        self.problem = problem = functional.problem
        self.units, self.budget = functional.amplitudes, budget
        self.orders = [
            max(order_in(u, e.form) for e in problem.equations) for u in problem.scope.unknowns
        ]
        start = Place("face", problem.domain.axes[0], 0)
        if [condition.place for condition in problem.conditions] != [start] * sum(self.orders):
            raise Declined(Reason.UNMATCHED_CONDITIONS)
        self.gauss, self.terms = legendre.leggauss(points)[0], points + max(self.orders)
        self.is_used = np.arange(self.terms) < points + np.array(self.orders)[:, None]
        self.edges, self.cells = [float(problem.domain.extent[0, 0])], list[np.ndarray]()
        self._slopes = [
            legendre.legder(np.eye(self.terms), order) for order in range(max(self.orders) + 1)
        ]

    def _basis(
        self, times: np.ndarray, low: np.ndarray, high: np.ndarray, order: int
    ) -> np.ndarray:
        slopes, half = self._slopes[order], (high - low) / 2
        values = legendre.legvander((times - low) / half - 1, len(slopes) - 1) @ slopes
        return values / np.reshape(half**order, (-1, 1))

    def at(self, times: np.ndarray, order: int = 0) -> np.ndarray:
        """Return (times, unknowns) from the finished cells."""
        edges = np.array(self.edges)
        k = (np.searchsorted(edges, times) - 1).clip(0, len(self.cells) - 1)
        basis = self._basis(times.clip(edges[0], edges[-1]), edges[k], edges[k + 1], order)
        return np.einsum("nt,nut->nu", basis, np.array(self.cells)[k])

    def _residual(
        self, form: Node, times: np.ndarray, end: float, trials: np.ndarray
    ) -> np.ndarray:
        """Return (trials, times), for trial coefficients of the cell that ends at `end`."""
        data, stand_ins, low = {}, {}, np.array(self.edges[-1])
        for k, atom in enumerate(dict.fromkeys(_atoms(form))):
            inner, when = atom, times
            if atom.kind == "moved":
                inner, when = atom.args[0], evaluate(atom.args[1], times[:, None])
            if (along := directions(inner)) is None:
                raise Declined(Reason.UNUSUAL_SHAPE)
            unknown = number_of(unknowns_in(inner)[0])
            values = trials[:, unknown] @ self._basis(when, low, np.array(end), len(along)).T
            if self.cells and (is_past := when < low).any():
                values[:, is_past] = self.at(when[is_past], len(along))[:, unknown]
            data[f"atom {k}"], stand_ins[atom] = values.reshape(-1, 1), nodes.data(f"atom {k}")
        points = np.tile(times, len(trials))[:, None]
        return evaluate(replace_nodes(form, stand_ins), points, data).reshape(len(trials), -1)

    def _rows(self, end: float, trials: np.ndarray) -> np.ndarray:
        self.budget.spend(_SECONDS_OF_A_STEP * len(self.orders))
        low = np.array([self.edges[-1]])
        times = low + (end - low) * (1 + self.gauss) / 2
        rows = [self._residual(e.form, times, end, trials) for e in self.problem.equations]
        if not self.cells:
            rows += [self._residual(c.form, low, end, trials) for c in self.problem.conditions]
        for unknown, highest in enumerate(self.orders if self.cells else ()):
            for order in range(highest):
                here = trials[:, unknown] @ self._basis(low, low, np.array(end), order).T
                rows.append(here - self.at(low, order)[:, unknown])
        return np.hstack(rows)

    def _cell(self, end: float) -> np.ndarray | None:
        """Return the next cell's coefficients, or None if Newton's method does not find them."""
        cell = np.zeros(self.is_used.shape)
        cell[:, 0] = self.at(np.array(self.edges[-1:]))[0] if self.cells else self.units / 2
        for _ in range(_NEWTON_STEPS):
            sizes = np.maximum(np.abs(cell).max(axis=1), _NUDGE * self.units)[:, None]
            nudges = (
                np.eye(cell.size).reshape(-1, *cell.shape)[self.is_used.ravel()] * _NUDGE * sizes
            )
            base, *nudged = self._rows(end, np.concatenate([cell[None], cell + nudges]))
            try:
                step = np.tensordot(np.linalg.solve((nudged - base).T, -base), nudges, 1)
            except np.linalg.LinAlgError:
                return None
            cell = cell + step
            if (np.abs(step) <= _CONVERGED * sizes).all():
                return cell
        return None

    def march(self, breaks: np.ndarray, tolerance: float) -> None:
        span = breaks[-1] - self.edges[0]
        length = span / _FIRST_CELLS
        for stop in breaks:
            while (left := stop - self.edges[-1]) > _SHORTEST * span:
                end = self.edges[-1] + left / np.ceil(left / length)
                if (cell := self._cell(end)) is not None and _is_resolved(
                    cell, self.is_used, tolerance, self.units
                ):
                    self.cells.append(cell)
                    self.edges.append(end)
                    length = min(1.3 * length, span / _FIRST_CELLS)
                elif (length := (end - self.edges[-1]) / 2) < _SHORTEST * span:
                    raise Declined(Reason.STEPPING_FAILS)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        values = self.at(points[:, 0])
        return values if len(self.orders) > 1 else values[:, 0]


def _is_resolved(
    cell: np.ndarray, is_used: np.ndarray, tolerance: float, units: np.ndarray
) -> bool:
    tails = np.array(
        [np.abs(row[used][-2:]).max() for row, used in zip(cell, is_used, strict=True)]
    )
    return bool((tails <= tolerance * np.maximum(np.abs(cell).max(axis=1), _NUDGE * units)).all())


def _breaks(problem: Problem) -> np.ndarray:
    """Return the times of the features of the data, and of their echoes and those of the start."""
    low, high = problem.domain.extent[:, 0]
    times = np.linspace(low, high, _SCANNED)
    places = [d.args[1] for equation in problem.equations for d in delays_in(equation.form)]
    earlier = [np.maximum.accumulate(evaluate(place, times[:, None])) for place in places]
    found = np.array([low, *[feature.point[0] for feature in problem.surveys[0].features]])
    for _ in range(_ECHOES):
        echoes = [np.interp(found[found > low], e, times, right=high) for e in earlier]
        if len(more := np.unique(np.concatenate([found, *echoes]))) <= _MOST_BREAKS:
            found = more
    return np.union1d(found[(low < found) & (found < high)], [high])


@np.errstate(all="ignore")
def _solve(request: Request) -> Guide:
    functional, breaks = request.functional, _breaks(request.functional.problem)
    coarse, fine = (_Steps(functional, points, Budget(request.seconds)) for points in _POINTS)
    coarse.march(breaks, request.tolerance)
    fine.march(breaks, request.tolerance / 10)
    mesh = {0: np.array(fine.edges)}
    guide = Guide(fine, functional.domain, "the method of steps", (0,), mesh=mesh, marches_along=0)
    points, weights = guide.sample(2000, generator("check"))
    accuracy = relative_distance(coarse(points), fine(points), weights, functional.amplitudes)
    return replace(guide, accuracy=max(accuracy, _CONVERGED))


def _applies(problem: Problem) -> bool:
    is_delayed = any(any(delays_in(equation.form)) for equation in problem.equations)
    return is_delayed and problem.domain.is_bounded and not problem.eigenvalue


BY_STEPS = GuideMethod(_applies, _solve)
