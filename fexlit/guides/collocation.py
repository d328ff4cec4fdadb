"""A problem's statements at collocation points, as a sparse system in spline coefficients."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from scipy.sparse import csc_array, csr_array
from scipy.sparse.linalg import splu

from fexlit.expression.nodes import Node
from fexlit.functionals.blocks import normal_columns
from fexlit.guides.guide import Budget
from fexlit.guides.layout import Layout, Station
from fexlit.guides.splines import SplineAxis, SplineSpace
from fexlit.reasons import Declined, Reason

Solver = Callable[[np.ndarray], np.ndarray]
# Nominal seconds: for a call into a library, for an entry of a matrix, and for a multiplication.
CALL, ENTRY, _FLOP = 1.2e-4, 2e-9, 2.5e-10
_SIDE_STEP = 4 * np.finfo(float).eps


class Rows:
    """One form at some points. With `paired`, a row is the first half's less the second half's.

    Fields are given as coefficients (time derivatives, unknowns * splines, moments). An unknown of
    lower order in time is a derivative of its field, unless `is_of_fields` asks for that itself.
    """

    def __init__(
        self,
        layout: Layout,
        space: SplineSpace,
        form: Node,
        points: np.ndarray,
        normal: np.ndarray,
        paired: bool = False,
        is_of_fields: bool = False,
    ) -> None:
        self.points, self.paired, self._compiled = points, paired, layout.compiled(form)
        self._data = normal_columns(form, layout.domain, np.tile(normal, (len(points), 1)))
        self._time = layout.marching.column if layout.marching else None
        self.count = len(points) // (1 + paired)
        self.time_orders, self.values, self._matrices = [], [], []
        local = space.local(points)[0]
        outputs = sorted({jet.output for jet in self._compiled.jets}) or [0]
        self.indices = np.hstack([local + output * space.size for output in outputs])
        starts, self._spans = np.arange(len(points) + 1) * local.shape[1], []
        for jet in self._compiled.jets:
            orders = dict(zip(layout.columns, jet.orders, strict=True))
            lag = 0 if is_of_fields else layout.lags[jet.output]
            self.time_orders.append(lag + orders.get(-1 if self._time is None else self._time, 0))
            first = outputs.index(jet.output) * local.shape[1]
            self._spans.append(slice(first, first + local.shape[1]))
            self.values.append(space.local(points, [orders[a.column] for a in space.axes])[1])
            shape, of_jet = (
                (len(points), space.size * len(layout.forms)),
                self.indices[:, self._spans[-1]],
            )
            self._matrices.append(
                csr_array((self.values[-1].ravel(), of_jet.ravel(), starts), shape)
            )

    def at_times(self, times: np.ndarray) -> None:
        """Fix the moments at which the next calls evaluate the form."""
        points = np.repeat(self.points, len(times), axis=0)
        if self._time is not None:
            points[:, self._time] = np.tile(times, len(self.points))
        data = {
            k: torch.from_numpy(np.repeat(v, len(times), axis=0)) for k, v in self._data.items()
        }
        self._bound = self._compiled.bind(torch.from_numpy(points), data)

    def _jets(self, fields: np.ndarray) -> list[torch.Tensor]:
        pairs = zip(self._matrices, self.time_orders, strict=True)
        return [torch.from_numpy(matrix @ fields[order]).ravel() for matrix, order in pairs]

    def residual(self, fields: np.ndarray) -> np.ndarray:
        """Return (rows, moments)."""
        values = self._bound.value(self._jets(fields)).numpy().reshape(len(self.points), -1)
        return values[: self.count] - values[self.count :] if self.paired else values

    def slopes(self, fields: np.ndarray) -> np.ndarray:
        """Return (time derivatives, points, local splines), averaged over the moments."""
        entries = np.zeros((len(fields), *self.indices.shape))
        slopes = self._bound.linearised(self._jets(fields))[1]
        parts = zip(slopes, self.time_orders, self.values, self._spans, strict=True)
        for slope, order, values, span in parts:
            entries[order, :, span] += (
                slope.numpy().reshape(len(self.points), -1).mean(axis=1)[:, None] * values
            )
        entries[:, self.count :] *= -1
        return entries


class System:
    """Groups of rows, stacked."""

    def __init__(self, groups: Sequence[Rows], size: int, budget: Budget) -> None:
        self.groups, self.size, self.budget = groups, size, budget
        self.last_solver: Solver | None = None
        firsts = np.cumsum([0, *[group.count for group in groups]])
        rows = [
            np.repeat(first + np.arange(len(g.points)) % g.count, g.indices.shape[1])
            for first, g in zip(firsts, groups, strict=False)
        ]
        self.rows = np.concatenate(rows)
        self.columns = np.concatenate([group.indices.ravel() for group in groups])
        self._entries = sum(g.indices.size * len(g.values) for g in groups)
        budget.spend(4 * CALL * len(groups) + 5 * ENTRY * self._entries)

    def at_times(self, times: np.ndarray) -> None:
        self.budget.spend(CALL * len(self.groups))
        for group in self.groups:
            group.at_times(times)

    def residual(self, fields: np.ndarray) -> np.ndarray:
        self.budget.spend(CALL * len(self.groups) / 2 + ENTRY * self._entries * fields.shape[2] / 3)
        return np.concatenate([group.residual(fields) for group in self.groups])

    def slopes(self, fields: np.ndarray) -> np.ndarray:
        """Return (time derivatives, entries), in the order of `rows` and `columns`."""
        self.budget.spend(
            CALL * len(self.groups) + ENTRY * self._entries * (1 + fields.shape[2] / 3)
        )
        return np.hstack([group.slopes(fields).reshape(len(fields), -1) for group in self.groups])

    def factorised(
        self, entries: np.ndarray, columns: np.ndarray | None = None, rows: np.ndarray | None = None
    ) -> Solver:
        """Return the solver for the matrix with these entries, after scaling its rows alike."""
        if rows is None:
            rows = self.rows if columns is None else np.resize(self.rows, len(columns))
        sizes = np.bincount(rows, np.abs(entries))
        if not (np.isfinite(sizes).all() and sizes.all()):
            raise Declined(Reason.SINGULAR)
        matrix = csc_array(
            (entries / sizes[rows], (rows, self.columns if columns is None else columns)),
            (len(sizes),) * 2,
        )
        try:
            factors = splu(matrix)
        except RuntimeError:
            raise Declined(Reason.SINGULAR) from None
        weight = 2 if np.iscomplexobj(entries) else 1
        self.budget.spend(
            2 * CALL + weight * (10 * ENTRY * factors.nnz + _FLOP * factors.nnz**2 / len(sizes))
        )

        def solve(values: np.ndarray) -> np.ndarray:
            self.budget.spend(CALL / 6 + weight * ENTRY * factors.nnz / 2)
            return factors.solve(values / sizes)

        self.last_solver = solve
        return solve


def norm_weights(layout: Layout, space: SplineSpace) -> np.ndarray:
    """Return the share of each coefficient in a mean square, with the unknowns at one size."""
    return np.outer(
        (layout.amplitude / layout.amplitudes) ** 2, space.weights(layout.domain.extent)
    ).ravel()


def collocated(
    layout: Layout, space: SplineSpace, budget: Budget, equations: Sequence[Node]
) -> System:
    """Return the equations at the Gauss points, and each axis's conditions on its faces.

    A face takes Gauss points along the earlier axes and a full set along the later ones, so that
    each corner is counted once and the system is square.
    """
    origin, width = layout.samples[0], layout.domain.width
    inner = [axis.gauss_points for axis in space.axes]
    groups = [Rows(layout, space, e, space.grid(origin, inner), np.zeros(width)) for e in equations]
    for k, (axis, described) in enumerate(zip(space.axes, layout.space, strict=True)):
        later = [other.interpolation_points for other in space.axes[k + 1 :]]
        for number, station in enumerate(described.stations):
            sides = [
                space.grid(origin, [*inner[:k], np.array([at]), *later])
                for at in _positions(station, axis, number)
            ]
            normal = station.outward * np.eye(1, width, axis.column)[0]
            groups.append(
                Rows(
                    layout,
                    space,
                    station.form or equations[0],
                    np.concatenate(sides),
                    normal,
                    len(sides) == 2,
                )
            )
    return System(groups, space.size * len(equations), budget)


def _positions(station: Station, axis: SplineAxis, number: int) -> np.ndarray:
    positions = np.clip(station.positions, axis.edges[0], axis.edges[-1])
    if station.form is None or station.is_an_equation:
        # At a singular end the equation is its own condition.
        nearest = axis.gauss_points[-(station.outward > 0)]
        return positions + (nearest - positions) / (3 + number)
    if len(positions) == 2 and positions[0] == positions[1]:
        return positions + _SIDE_STEP * (abs(positions[0]) + np.diff(axis.edges).min()) * np.array(
            [1, -1]
        )
    return positions
