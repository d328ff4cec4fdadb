"""A numerical solution, as the rest of fexlit sees it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fexlit.expression.systems import as_columns
from fexlit.functionals.functional import Functional
from fexlit.geometry import sampling
from fexlit.geometry.domain import Domain
from fexlit.problem.problem import Problem
from fexlit.reasons import Declined, Reason
from fexlit.surveying.findings import Feature

Field = Callable[[np.ndarray], np.ndarray]
# An unknown that is this small a share of its natural size is zero but for rounding.
VANISHING = 1e-13
# A cell resolves a feature if it is at most this many times its width. Polynomials over the whole
# domain resolve as much as a cell of so many half-widths.
_CELL_FOR_A_FEATURE, _POLYNOMIAL_CELL = 8, 0.05


class Budget:
    """Work that may still be done, in seconds of a nominal machine, so that no clock decides."""

    def __init__(self, seconds: float) -> None:
        self.total = self.left = seconds

    def spend(self, seconds: float) -> None:
        self.left -= seconds
        if self.left < 0:
            raise Declined(Reason.TOO_SLOW)


@dataclass(frozen=True, eq=False)
class Guide:
    """A solution known by its values.

    Attributes:
        values: Maps points (n, columns) to (n,), or for a system to (n, unknowns).
        accuracy: Its relative L2 distance from the same method at another resolution.
        columns: Those that it depends on.
        mesh: For some columns, the edges of its cells, which crowd where it changes fast.
        is_unique: Whether the conditions fix the solution, as far as their number goes.
        magnification: The relative error that a residual of the equation's natural size would
            cause, if that was measured.
        follows_unknowns: Whether its steps were kept from passing over a function of the unknown.
        is_surveyed: Whether its method has itself looked into the narrow features.
        marches_along: The column in which it takes steps. With none it came from Newton's method,
            which may find other solutions from other starts.
    """

    values: Field
    domain: Domain
    method: str
    columns: tuple[int, ...]
    accuracy: float = np.inf
    mesh: dict[int, np.ndarray] = field(default_factory=dict)
    is_unique: bool = True
    marches_along: int | None = None
    magnification: float = np.inf
    follows_unknowns: bool = False
    is_surveyed: bool = False

    def require_resolved(self, features: Sequence[Feature]) -> None:
        """Decline unless its cells are about as small as each narrow feature that it covers."""
        for feature in () if self.is_surveyed else features:
            for column in np.flatnonzero(np.isfinite(feature.widths)).tolist():
                at, edges = feature.point[column], self.mesh.get(column)
                cell = _POLYNOMIAL_CELL * self.domain.half_widths[column]
                if edges is not None and edges[0] <= at <= edges[-1]:
                    cell = np.diff(edges)[max(0, np.searchsorted(edges, at) - 1)]
                elif edges is not None:
                    # What comes after the end of a march has no effect on it.
                    cell = 0 if column == self.marches_along else np.inf
                if cell > _CELL_FOR_A_FEATURE * feature.widths[column]:
                    raise Declined(Reason.OFF_THE_MESH, feature.place(self.domain))

    def sample(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return points, half of them following the mesh, and weights that undo that crowding."""
        domain = self.domain
        if domain.region or not self.mesh:
            return sampling.uniform(domain, count, rng), np.ones(count)
        unit, density = sampling.unit_cube(count, domain.width, rng), np.ones(count)
        for column, edges in self.mesh.items():
            marginal = domain.marginals.get(domain.axis_at(column))
            grid, shares = marginal or (domain.extent[:, column], np.array([0.0, 1.0]))
            cuts = np.union1d(np.interp(edges, grid, shares), [0, 1])
            cumulative = (cuts + np.linspace(0, 1, len(cuts))) / 2
            cell = np.searchsorted(cumulative, unit[:, column], "right").clip(1, len(cuts) - 1) - 1
            density *= (np.diff(cumulative) / np.diff(cuts))[cell]
            unit[:, column] = np.interp(unit[:, column], cumulative, cuts)
        return sampling.from_unit(domain, unit, rng), 1 / density


class Request(NamedTuple):
    """A problem to solve within about `seconds` of nominal work. `start` picks among solutions.

    Unless it `is_stressed`, a method may skip a dear measure of the magnification.
    """

    functional: Functional
    seconds: float
    tolerance: float
    start: Field | None = None
    is_stressed: bool = True


class GuideMethod(NamedTuple):
    """A way to a guide. `solve` raises `Declined` where it applies but gets no result."""

    applies: Callable[[Problem], bool]
    solve: Callable[[Request], Guide]


def relative_distance(
    found: np.ndarray, wanted: np.ndarray, weights: np.ndarray, units: np.ndarray | float = 1.0
) -> float:
    """Return the weighted L2 distance as a share of `wanted`, or of 1 if that is zero.

    For a system it is that of the worst unknown; one that vanishes is measured by the largest,
    with each in its natural `units`.
    """
    if wanted.ndim == 2:
        found, wanted = as_columns(found, wanted.shape[1]) / units, wanted / units
        sizes = np.abs(wanted).max(axis=0)
        offsets = np.where(sizes > VANISHING * sizes.max(), 0, sizes.max())
        pairs = zip((found + offsets).T, (wanted + offsets).T, strict=True)
        return max(relative_distance(column, true, weights) for column, true in pairs)
    with np.errstate(all="ignore"):
        unit = np.abs(wanted).max() or 1.0
        size = weights @ (wanted / unit) ** 2 or weights.sum()
        distance = np.sqrt(weights @ ((found - wanted) / unit) ** 2 / size)
    return float(np.nan_to_num(distance, nan=np.inf, posinf=np.inf))
