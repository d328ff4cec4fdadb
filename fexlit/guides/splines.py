"""Tensor-product splines for collocation at Gauss points.

Along an axis in which the equation has order m, the splines have degree p + m - 1 and m - 1
continuous derivatives. Each cell then holds p Gauss points, and m conditions complete the system.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from scipy.interpolate import BSpline
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

# A cell at an end of the axis is cut this far from the end, where layers and corners lie.
_END_CUT = 0.3


@dataclass(frozen=True, eq=False)
class SplineAxis:
    """Cells between `edges`. At the edges in `cuts` the splines may jump."""

    column: int
    edges: np.ndarray
    order: int
    points_per_cell: int
    cuts: tuple[float, ...] = ()

    @property
    def degree(self) -> int:
        return self.points_per_cell + self.order - 1

    @cached_property
    def knots(self) -> np.ndarray:
        is_open = np.isin(self.edges, [self.edges[0], self.edges[-1], *self.cuts])
        return np.repeat(self.edges, np.where(is_open, self.degree + 1, self.points_per_cell))

    @property
    def size(self) -> int:
        return len(self.knots) - self.degree - 1

    @cached_property
    def gauss_points(self) -> np.ndarray:
        shares = (1 + np.polynomial.legendre.leggauss(self.points_per_cell)[0]) / 2
        return (self.edges[:-1, None] + np.diff(self.edges)[:, None] * shares).ravel()

    @cached_property
    def interpolation_points(self) -> np.ndarray:
        """One point for each spline, at which interpolation is stable; none lies on a jump."""
        windows = np.lib.stride_tricks.sliding_window_view(self.knots, self.degree + 2)
        weights = np.concatenate([[0.05], np.ones(self.degree), [0.05]])
        return windows @ weights / weights.sum()

    @cached_property
    def supports(self) -> np.ndarray:
        """The integral of each spline."""
        return (self.knots[self.degree + 1 :] - self.knots[: -self.degree - 1]) / (self.degree + 1)

    @cached_property
    def _interleaved(self) -> BSpline:
        # At any point only degree + 1 neighbouring splines are not zero, so they can share columns.
        width = self.degree + 1
        return BSpline(self.knots, np.eye(width)[np.arange(self.size) % width], self.degree)

    def local(self, at: np.ndarray, derivative: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Return (n, degree + 1) twice: the splines that reach each point, and their values."""
        last = (np.searchsorted(self.knots, at, "right") - 1).clip(self.degree, self.size - 1)
        indices = last[:, None] + np.arange(-self.degree, 1)
        values = self._interleaved(at, derivative)
        return indices, np.take_along_axis(values, indices % (self.degree + 1), axis=1)

    def tails(self, coefficients: np.ndarray) -> np.ndarray:
        """Return (cells, ...): the highest Chebyshev coefficient of a spline in each cell."""
        indices, values = self.local((self.edges[1:] + self.edges[:-1]) / 2, self.degree)
        factor = 2 * (np.diff(self.edges) / 4) ** self.degree / math.factorial(self.degree)
        return np.einsum("ck,ck...->c...", values * factor[:, None], coefficients[indices])

    def refined(self, cells: np.ndarray) -> SplineAxis:
        last = len(self.edges) - 2
        shares = np.select([cells == 0, cells == last], [_END_CUT, 1 - _END_CUT], 0.5)
        added = self.edges[cells] + np.diff(self.edges)[cells] * shares
        return replace(self, edges=np.union1d(self.edges, added))


class SplineSpace:
    """The products of the splines of some axes; with no axis, the constants."""

    def __init__(self, axes: Sequence[SplineAxis]) -> None:
        self.axes = list(axes)
        self.shape = tuple(axis.size for axis in axes)
        self.size = math.prod(self.shape)

    def local(
        self, points: np.ndarray, orders: Sequence[int] = ()
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the indices and values of the products that are not zero at each point."""
        indices, values = np.zeros((len(points), 1), dtype=np.int64), np.ones((len(points), 1))
        for k, axis in enumerate(self.axes):
            along_axis, factor = axis.local(points[:, axis.column], orders[k] if orders else 0)
            indices = (indices[:, :, None] * axis.size + along_axis[:, None]).reshape(
                len(points), -1
            )
            values = (values[:, :, None] * factor[:, None]).reshape(len(points), -1)
        return indices, values

    def evaluate(self, coefficients: np.ndarray, points: np.ndarray) -> np.ndarray:
        indices, values = self.local(points)
        return (coefficients[indices] * values).sum(axis=1)

    def grid(self, origin: np.ndarray, positions: Sequence[np.ndarray]) -> np.ndarray:
        """Return every combination of a position on each axis; other columns are as in `origin`."""
        points = np.tile(origin, (math.prod(map(len, positions)), 1))
        for axis, values in zip(self.axes, np.meshgrid(*positions, indexing="ij"), strict=True):
            points[:, axis.column] = values.ravel()
        return points

    def interpolate(self, values: np.ndarray) -> np.ndarray:
        """Return the coefficients with given values on the grid of interpolation points."""
        coefficients = values.reshape(self.shape)
        for k, axis in enumerate(self.axes):
            indices, entries = axis.local(axis.interpolation_points)
            rows = np.repeat(np.arange(axis.size), indices.shape[1])
            factors = splu(csc_array((entries.ravel(), (rows, indices.ravel()))))
            moved = np.moveaxis(coefficients, k, 0)
            coefficients = np.moveaxis(
                factors.solve(moved.reshape(axis.size, -1)).reshape(moved.shape), 0, k
            )
        return coefficients.ravel()

    def weights(self, extent: np.ndarray) -> np.ndarray:
        """Return the share of each coefficient in a mean over the extent."""
        each = [
            a.supports * nearness(a.interpolation_points, extent[:, a.column]) for a in self.axes
        ]
        weights = reduce(np.multiply.outer, each, np.ones(())).ravel()
        return weights / weights.sum()


def nearness(positions: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return 1 between the ends, and outside them a weight that falls with the distance."""
    outside = np.maximum(ends[0] - positions, positions - ends[1]).clip(min=0)
    return (1 + 4 * outside / (ends[1] - ends[0])) ** -6
