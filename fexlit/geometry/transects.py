"""Lines through a domain, each along one column and cut into cells."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fexlit.geometry import sampling
from fexlit.geometry.domain import Domain
from fexlit.geometry.landmarks import NARROW, Landmark

# Irregular, so that no cell ends just where data are likely to be 0/0.
_SPLITS = np.array([0, 0.1589, 0.3307, 0.5113, 0.6779, 0.8443, 1])
_AROUND_A_LANDMARK = np.array([-3.1, -1.03, 0.37, 1.07, 2.9])
_MARGIN = 1e-3
_SCANNED_POINTS = 257
_GROWTH_TO_INFINITY = 7.3


class Cells(NamedTuple):
    """Segments. Each starts from a row of `origins`, with one column running from low to high.

    Attributes:
        on_boundary: For the low and the high end, whether it is an end of the domain.
    """

    origins: np.ndarray
    columns: np.ndarray
    low: np.ndarray
    high: np.ndarray
    on_boundary: np.ndarray

    @classmethod
    def along(cls, origin: np.ndarray, column: int, edges: np.ndarray, ends: np.ndarray) -> Cells:
        pairs, count = np.stack([edges[:-1], edges[1:]], axis=1), len(edges) - 1
        origins = np.broadcast_to(origin, (count, len(origin)))
        return cls(origins, np.full(count, column), edges[:-1], edges[1:], np.isin(pairs, ends))

    @classmethod
    def joined(cls, parts: Sequence[Cells]) -> Cells:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, rows: np.ndarray) -> Cells:
        return Cells(*[field[rows] for field in self])

    def points(self, shares: np.ndarray) -> np.ndarray:
        """Return (cells, shares, columns): points at those shares of the way from low to high."""
        points = np.repeat(self.origins[:, None], len(shares), axis=1)
        points[np.arange(len(points)), :, self.columns] = self._positions(shares)
        return points

    def _positions(self, shares: np.ndarray) -> np.ndarray:
        inner = self.low[:, None] + (self.high - self.low)[:, None] * shares
        return np.where(shares == 1, self.high[:, None], inner)

    def split(self) -> tuple[Cells, np.ndarray]:
        """Return smaller cells, and for each the row of the cell that it came from."""
        edges, parts = self._positions(_SPLITS), len(_SPLITS) - 1
        parents = np.repeat(np.arange(len(edges)), parts)
        outer = np.resize(np.arange(parts), len(parents))[:, None] == [0, parts - 1]
        cells = self.take(parents)
        return cells._replace(
            low=edges[:, :-1].ravel(),
            high=edges[:, 1:].ravel(),
            on_boundary=cells.on_boundary & outer,
        ), parents


def _is_inside(domain: Domain, origin: np.ndarray, column: int, at: np.ndarray) -> np.ndarray:
    points = np.tile(origin, (len(at), 1))
    points[:, column] = at
    return domain.depth(points) >= 0


def _chords(domain: Domain, origin: np.ndarray, column: int, low: float, high: float) -> np.ndarray:
    """Return (chords, 2): the stretches of a line between low and high that lie in the domain."""
    if domain.is_box:
        return np.array([[low, high]])
    count = sampling.affordable(domain, _SCANNED_POINTS, 100_000)
    scan = np.union1d(np.linspace(low, high, count), np.clip(origin[column], low, high))
    inside = _is_inside(domain, origin, column, scan)
    flips = np.flatnonzero(inside[1:] != inside[:-1])
    inner, outer = scan[flips + inside[flips + 1]], scan[flips + inside[flips]]
    for _ in range(55 if len(flips) else 0):
        middle = (inner + outer) / 2
        holds = _is_inside(domain, origin, column, middle)
        inner, outer = np.where(holds, middle, inner), np.where(holds, outer, middle)
    return np.array([*[low] * int(inside[0]), *inner, *[high] * int(inside[-1])]).reshape(-1, 2)


def across(domain: Domain, origin: np.ndarray, column: int, rounds: int) -> list[Cells]:
    """Return the line through a point from edge to edge, split `rounds` times."""
    lines = []
    for chord in _chords(domain, origin, column, *domain.extent[:, column]):
        cells = Cells.along(origin, column, chord, chord)
        for _ in range(rounds):
            cells = cells.split()[0]
        lines.append(cells)
    return lines


def to_infinity(
    domain: Domain, origin: np.ndarray, column: int, side: int, marks: Sequence[Landmark]
) -> Cells:
    """Return growing cells from the edge of the sampled region to where limits are taken."""
    count = int(np.log(sampling.FAR[-1]) / np.log(_GROWTH_TO_INFINITY)) + 2
    distances = (_GROWTH_TO_INFINITY ** np.arange(count) - 1) * domain.half_widths[column]
    edges = domain.extent[side, column] + (2 * side - 1) * distances
    extra = [m.point[column] + m.width * _AROUND_A_LANDMARK for m in marks if m.column == column]
    edges = np.unique(np.concatenate([edges, *extra]).clip(edges.min(), edges.max()))
    return Cells.along(origin, column, edges, edges[:0])


def through(domain: Domain, landmark: Landmark) -> list[Cells]:
    """Return a short line that resolves a narrow feature."""
    point, column, width = landmark[:3]
    half_widths = domain.half_widths
    # A line along the boundary itself would meet what the data may do there.
    share = width / half_widths[column]
    margin = half_widths * (min(_MARGIN, share / 2) if not landmark.is_singular else _MARGIN)
    origin = np.clip(point, domain.limits[0] + margin, domain.limits[1] - margin)
    reach = point[column] + max(3 * NARROW * half_widths[column], 4 * width) * np.array([-1, 1])
    near = point[column] + width * _AROUND_A_LANDMARK
    return [
        Cells.along(
            origin, column, np.union1d(chord, near.clip(*chord)), np.setdiff1d(chord, reach)
        )
        for chord in _chords(domain, origin, column, *reach.clip(*domain.limits[:, column]))
        if chord[0] < chord[1]
    ]
