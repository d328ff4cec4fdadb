"""Where a problem lives: a box or a ball, less holes and cuts, and the places of its conditions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from fexlit.expression.nodes import Coordinate, Node
from fexlit.expression.program import constant_value
from fexlit.geometry.cuts import Cut


class Place(NamedTuple):
    """Where a condition holds.

    The kind is "interior", "boundary", "holes", "face", "surface", "sphere", "periodic", "average",
    "interface" or "pinned". A face has an axis and a side, 0 for the lower bound and 1 for the
    upper; a periodic pair of faces has an axis. For a surface, `side` is the number of a level of
    the domain's cut. For holes it is 0 for all of them, or else the one meant, counted from 1.
    """

    kind: str
    axis: Coordinate | None = None
    side: int = 0


INTERIOR = Place("interior")


class Hole(NamedTuple):
    """A ball that is cut out, with a centre for each space column."""

    center: tuple[Node, ...]
    radius: Node


class Marginal(NamedTuple):
    """A density along one axis, tabulated on an even grid."""

    grid: np.ndarray
    cumulative: np.ndarray

    @classmethod
    def of(cls, grid: np.ndarray, density: np.ndarray) -> Marginal:
        mass = np.concatenate([[0.0], np.cumsum(density[1:] + density[:-1])])
        return cls(grid, mass / mass[-1])

    def quantile(self, unit: np.ndarray) -> np.ndarray:
        return np.interp(unit, self.cumulative, self.grid)

    def log_density(self, values: np.ndarray) -> np.ndarray:
        cell = np.clip(np.searchsorted(self.grid, values) - 1, 0, len(self.grid) - 2)
        return np.log(np.diff(self.cumulative)[cell] / (self.grid[1] - self.grid[0]))


class Region(Protocol):
    """A part of an unbounded domain that is known by drawing from it."""

    @property
    def extent(self) -> np.ndarray:
        """The lower and upper ends of nearly all of it, of shape (2, columns)."""

    def draw(
        self, count: int, rng: np.random.Generator, widened: bool, at_data: bool
    ) -> np.ndarray:
        """Return points, with a margin around it if `widened`, and if asked at the data's time."""


def column_names(axes: Sequence[Coordinate]) -> list[str]:
    return [f"{a.name}{k + 1}" if a.size else a.name for a in axes for k in range(a.size or 1)]


@dataclass(frozen=True, eq=False)
class Domain:
    """The geometry. Arrays have an entry for each column of a point.

    Attributes:
        bounds: The exact (lower, upper) of each axis; None stands for infinity.
        marginals: The density to sample from along some axes; the others are uniform.
        vanishing: Whether to sample a ball more thinly towards its surface.
        region: Where to sample instead, if only a part of the domain matters.
        parameter_count: How many of the last axes are parameters, which are neither time nor space.
    """

    axes: tuple[Coordinate, ...]
    bounds: tuple[tuple[Node | None, Node | None], ...]
    is_ball: bool = False
    holes: tuple[Hole, ...] = ()
    marginals: dict[Coordinate, Marginal] = field(default_factory=dict)
    vanishing: bool = False
    region: Region | None = None
    time_name: str = "t"
    parameter_count: int = 0
    cut: Cut | None = None

    @property
    def is_box(self) -> bool:
        return not (self.is_ball or self.holes or self.cut)

    @property
    def width(self) -> int:
        """The number of columns."""
        return sum(axis.size or 1 for axis in self.axes)

    @property
    def variables(self) -> list[str]:
        """The name of each column."""
        return column_names(self.axes)

    @staticmethod
    def columns(axis: Coordinate) -> slice:
        return slice(axis.column, axis.column + (axis.size or 1))

    @property
    def time(self) -> Coordinate | None:
        return next((axis for axis in self.axes if axis.name == self.time_name), None)

    @property
    def vector(self) -> Coordinate | None:
        return next((axis for axis in self.axes if axis.size), None)

    def axis_at(self, column: int) -> Coordinate:
        """Return the axis that holds a column."""
        return self.axes[sum(axis.column <= column for axis in self.axes) - 1]

    def coordinate_at(self, column: int) -> Coordinate:
        """Return a column as a scalar: a named coordinate, or a component of `x`."""
        axis = self.axis_at(column)
        position = column - axis.column + 1
        return Coordinate(f"{axis.name}{position}", column, 0, position) if axis.size else axis

    def bounds_of(self, axis: Coordinate) -> tuple[Node | None, Node | None]:
        """Return the exact bounds of an axis or of a component."""
        return self.bounds[sum(other.column <= axis.column for other in self.axes) - 1]

    @cached_property
    def limits(self) -> np.ndarray:
        """The lower and upper bounds, of shape (2, columns)."""
        values = [
            [
                infinity if bound is None else constant_value(bound)
                for bound, infinity in zip(pair, (-np.inf, np.inf), strict=True)
            ]
            for pair in self.bounds
        ]
        return np.repeat(np.array(values).T, [axis.size or 1 for axis in self.axes], axis=1)

    @cached_property
    def extent(self) -> np.ndarray:
        """Like `limits`, but cut down to where nearly all of the sampled points fall."""
        if self.region:
            return self.region.extent
        extent = self.limits.copy()
        for axis, marginal in self.marginals.items():
            tails = marginal.quantile(np.array([[0.003], [0.997]]))
            ends = extent[:, self.columns(axis)]
            ends[:] = np.where(np.isfinite(ends), ends, tails)
        return extent

    @cached_property
    def is_bounded(self) -> bool:
        return bool(np.isfinite(self.limits).all())

    @cached_property
    def middle(self) -> np.ndarray:
        return self.extent.mean(axis=0)

    @cached_property
    def half_widths(self) -> np.ndarray:
        return (self.extent[1] - self.extent[0]) / 2

    @cached_property
    def space(self) -> np.ndarray:
        """The columns that are neither time nor parameters."""
        time = [self.time.column] if self.time else []
        return np.delete(np.arange(self.width - self.parameter_count), time)

    @property
    def parameters(self) -> tuple[Coordinate, ...]:
        return self.axes[len(self.axes) - self.parameter_count :]

    @property
    def space_axes(self) -> list[Coordinate]:
        return [axis for axis in self.axes if axis != self.time and axis not in self.parameters]

    @cached_property
    def hole_arrays(self) -> list[tuple[np.ndarray, float]]:
        """The centre and radius of each hole."""
        return [
            (np.array([constant_value(c) for c in hole.center]), constant_value(hole.radius))
            for hole in self.holes
        ]

    def depth(self, points: np.ndarray) -> np.ndarray:
        """Return how far inside each point lies, relative to the size; negative outside."""
        gaps = np.minimum(points - self.limits[0], self.limits[1] - points) / self.half_widths
        depth = np.minimum(gaps.min(axis=1), 1.0)
        if self.is_ball:
            depth = np.minimum(depth, 1 - self.ball_radius(points))
        for center, radius in self.hole_arrays:
            distance = np.linalg.norm(points[:, self.space] - center, axis=1)
            depth = np.minimum(depth, distance / radius - 1)
        return np.minimum(depth, self.cut.depth(points)) if self.cut else depth

    def ball_radius(self, points: np.ndarray) -> np.ndarray:
        """Return the distance from the middle, in units in which the ball has radius 1."""
        return np.linalg.norm(((points - self.middle) / self.half_widths)[:, self.space], axis=1)

    def contains(self, points: np.ndarray) -> np.ndarray:
        """Mark the points of the closed domain."""
        return self.depth(points) >= -1e-9
