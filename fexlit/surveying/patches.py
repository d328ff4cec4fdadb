"""The part of a domain on which a statement holds, as boxes and points meet it."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from fexlit.expression.intervals import Enclosures, Interval
from fexlit.geometry import sampling
from fexlit.geometry.cuts import Cut
from fexlit.geometry.domain import Domain, Place
from fexlit.geometry.surfaces import projected

# In half-widths: an unbounded axis is followed this far.
FARTHEST = 1e12
_CURVED = ("holes", "sphere", "surface")


class Patch:
    """A place, with `pins` giving some columns their values, and if `within` only a part of it.

    Attributes:
        box: Lower and upper ends, of shape (2, columns), between which it lies.
    """

    def __init__(
        self,
        domain: Domain,
        place: Place,
        pins: Mapping[int, float] | None = None,
        within: Cut | None = None,
    ) -> None:
        self.domain, self.place, self.within = domain, place, within
        far = domain.middle + FARTHEST * np.outer([-1, 1], domain.half_widths)
        self.box = np.where(np.isfinite(domain.limits), domain.limits, far)
        faces = sampling.faces_of(domain, place)
        self.faces = [face for face in faces if np.isfinite(domain.limits[face[1], face[0]])]
        held = dict(pins or {})
        if place.kind == "face" and len(self.faces) == 1:
            held[faces[0][0]] = domain.limits[faces[0][1], faces[0][0]]
        for column, value in held.items():
            self.box[:, column] = value
        self.is_an_edge = place.kind in ("boundary", "face", *_CURVED)

    @property
    def is_empty(self) -> bool:
        """Whether it lies wholly at infinity."""
        return self.is_an_edge and not (self.faces or self._spheres or self._levels)

    @cached_property
    def _spheres(self) -> list[tuple[np.ndarray, np.ndarray, int]]:
        """The centre, radii and outward sense of each sphere that is part of it."""
        domain, (kind, _, side) = self.domain, self.place
        if kind == "holes":
            holes = domain.hole_arrays[side - 1 : side] if side else domain.hole_arrays
            return [(centre, np.full(len(centre), radius), -1) for centre, radius in holes]
        if domain.is_ball and kind in ("boundary", "sphere"):
            return [(domain.middle[domain.space], domain.half_widths[domain.space], 1)]
        return []

    @cached_property
    def _levels(self) -> list[int]:
        if not self.domain.cut or self.place.kind not in ("boundary", "surface"):
            return []
        is_one = self.place.kind == "surface"
        return [self.place.side] if is_one else list(range(len(self.domain.cut.levels)))

    def _radius(self, centre: np.ndarray, radii: np.ndarray, enclose: Enclosures) -> Interval:
        space = self.domain.space
        offsets = Interval(
            *[(end[:, space] - centre) / radii for end in (enclose.low, enclose.high)]
        )
        return Interval(*[np.linalg.norm(end, axis=1) for end in (offsets.least, offsets.most)])

    def meets(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Mark the boxes that may hold a point of it."""
        domain, enclose = self.domain, Enclosures(low, high)
        may_be_inside = np.ones(len(low), dtype=bool)
        if domain.is_ball:
            ball = domain.middle[domain.space], domain.half_widths[domain.space]
            may_be_inside &= self._radius(*ball, enclose).low <= 1
        for centre, radius in domain.hole_arrays:
            may_be_inside &= self._radius(centre, np.array(radius), enclose).high >= 1
        for cut in filter(None, (domain.cut, self.within)):
            above = np.hstack([enclose(level).high >= 0 for level in cut.levels])
            may_be_inside &= np.any(
                [above[:, clause].all(axis=1) for clause in cut.clauses], axis=0
            )
        if not self.is_an_edge:
            return may_be_inside
        touches = list(self._touched_faces(low, high).T)
        for centre, radii, _ in self._spheres:
            radius_range = self._radius(centre, radii, enclose)
            touches.append((radius_range.low <= 1) & (radius_range.high >= 1))
        for number in self._levels:
            assert domain.cut is not None
            touches.append(enclose(domain.cut.levels[number]).least[:, 0] == 0)
        return may_be_inside & np.any(touches, axis=0)

    def _touched_faces(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        columns, sides = np.array(self.faces, dtype=int).reshape(-1, 2).T
        ends = np.where(sides, high[:, columns], low[:, columns])
        return ends == self.domain.limits[sides, columns]

    def settle(
        self, points: np.ndarray, box: tuple[np.ndarray, np.ndarray] | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Move points to the nearest piece of it, if possible inside their `box`, with normals."""
        domain, points = self.domain, points.clip(*self.box)
        if not self.is_an_edge:
            return points, np.zeros_like(points)
        low, high = box or (self.box[:1], self.box[1:])
        options = [self._on_faces(points, low, high)] if self.faces else []
        for centre, radii, outward in self._spheres:
            moved, normals = points.copy(), np.zeros_like(points)
            offsets = (points[:, domain.space] - centre) / radii
            offsets /= np.linalg.norm(offsets, axis=1, keepdims=True)
            moved[:, domain.space], normals[:, domain.space] = (
                centre + radii * offsets,
                offsets / radii,
            )
            options.append((moved, outward * normals / np.linalg.norm(normals, axis=1)[:, None]))
        for number in self._levels:
            assert domain.cut is not None
            options.append(projected(domain.cut.levels[number], domain, points))
        units = np.maximum(high - low, 1e-15 * domain.half_widths)
        distances = [
            np.linalg.norm((moved - points) / units, axis=1) + 0 * normals.sum(axis=1)
            for moved, normals in options
        ]
        best = np.nan_to_num(distances, nan=np.inf).argmin(axis=0), np.arange(len(points))
        return np.array([o[0] for o in options])[best], np.array([o[1] for o in options])[best]

    def _on_faces(
        self, points: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        domain, rows = self.domain, np.arange(len(points))
        columns, sides = np.array(self.faces).T
        ends = domain.limits[sides, columns]
        units = np.maximum(high - low, 1e-15 * domain.half_widths)[:, columns]
        gaps = np.abs(points[:, columns] - ends) / units + ~self._touched_faces(low, high)
        nearest, moved, normals = gaps.argmin(axis=1), points.copy(), np.zeros_like(points)
        moved[rows, columns[nearest]] = ends[nearest]
        normals[rows, columns[nearest]] = 2 * sides[nearest] - 1
        return moved, normals

    def holds(self, points: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """Mark the settled points that belong to it. An equation is not asked of the boundary."""
        depth = self.domain.depth(points)
        is_on = depth >= -1e-9 if self.place.kind != "interior" else depth > 0
        if self._levels:
            is_on &= depth < sampling.CLOSEST
        if self.within:
            is_on &= self.within.holds(points)
        return is_on & np.isfinite(points + normals).all(axis=1)
