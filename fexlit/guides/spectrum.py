"""The lowest eigenvalues of a problem in a few dimensions, and their modes, at two resolutions.

All eigenvalues of a coarse basis show where the spectrum begins. From just below there, the first
few are followed while the basis is refined.
"""

from dataclasses import replace
from functools import lru_cache, reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from fexlit.errors import FexlitError
from fexlit.expression import nodes
from fexlit.expression.calculus import substitute
from fexlit.expression.program import evaluate
from fexlit.functionals.eigen import LocalEigenvalue, with_eigenvalue
from fexlit.functionals.functional import LeastSquares
from fexlit.functionals.wells import point_sources, points_below
from fexlit.geometry.domain import Domain, Marginal
from fexlit.guides import curved
from fexlit.guides.blind_spots import blind_spots
from fexlit.guides.guide import Budget, Field, Guide
from fexlit.guides.layout import MAX_COLUMNS, Layout
from fexlit.guides.meshes import finer_space, first_axis, reaching
from fexlit.guides.pencils import (
    DEGENERATE,
    Lowest,
    PolynomialPencil,
    SplinePencil,
    lowest,
    start_of_spectrum,
)
from fexlit.guides.splines import SplineSpace
from fexlit.guides.steady import SteadyField
from fexlit.guides.waves import PHASES, symbol
from fexlit.problem.integrals import is_nonlocal
from fexlit.problem.problem import Problem
from fexlit.reasons import Declined, Reason
from fexlit.surveying.findings import Kind

_SECONDS, _SECONDS_FOR_A_MODE, _TOLERANCE, _CREDIBLE = 4.0, 1.0, 1e-9, 1e-3
_MOST_DENSE = 700
# By the number of columns, in widths of the sampled part: where an unbounded axis is cut off, and
# for the check.
_REACHES = {1: (3.0, 6.0), 2: (0.7, 1.5), 3: (0.15, 0.4)}
_CELLS_IN_A_WELL, _FARTHEST_WELL = {1: 6, 2: 6, 3: 2}, 1e4
# Modes beyond the wanted ones need this share of their accuracy. With each order above the second,
# small cells magnify rounding so much that the tolerance is this many times larger.
_SHARE_IF_SPARE, _FOR_AN_ORDER = 1e-3, 10
# A mode ends where this share of its square is left. The sampled part is widened so many times at
# most, until that is within this share of its width.
_TAIL, _MOST_WIDENINGS, _NEAR_ENOUGH = 1e-5, 6, 0.1
# By the number of columns, about the points of a quadrature along each.
_QUADRATURE = {1: 400, 2: 60, 3: 20}
# Eigenvalues count as one if they are this many times their accuracy apart, or this share.
_UNRESOLVED_GAP, _SAME = 10, 1e-10
_ROUNDING = 1e-13
# Waves beyond this phase over a half-width are short, and count if they are lower by this share.
_SHORT, _CLEARLY = 20, 0.02


class Modes(NamedTuple):
    """The lowest eigenvalues, with all copies of the last.

    Attributes:
        sizes: What each one's error is measured against.
        accuracy: The relative error of the worst, and `mode_accuracy` that of the worst mode.
        at: Maps points to (points, modes). Each mode is 1 at its row of `peaks`.
        ends: The box (2, columns) in which the modes live.
    """

    eigenvalues: np.ndarray
    sizes: np.ndarray
    accuracy: float
    at: Field
    mode_accuracy: float
    peaks: np.ndarray
    ends: np.ndarray
    mesh: dict[int, np.ndarray]
    method: str


class _Resolution(NamedTuple):
    values: np.ndarray
    at: Field


class _Quadrature(NamedTuple):
    points: np.ndarray
    weights: np.ndarray

    @classmethod
    def on(cls, domain: Domain, mesh: dict[int, np.ndarray]) -> "_Quadrature":
        """Return Gauss points in each cell, of which those outside the domain are left out."""
        lines, shares = [], []
        for column in range(domain.width):
            edges = mesh.get(column, domain.limits[:, column])
            count = -(-_QUADRATURE[domain.width] // (len(edges) - 1))
            unit, weights = np.polynomial.legendre.leggauss(count)
            lines.append((edges[:-1, None] + np.outer(np.diff(edges), 1 + unit) / 2).ravel())
            shares.append(np.outer(np.diff(edges), weights).ravel())
        points = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, domain.width)
        is_inside = domain.contains(points)
        return cls(points[is_inside], reduce(np.multiply.outer, shares).ravel()[is_inside])

    def ends(self, values: np.ndarray) -> np.ndarray:
        """Return the box (2, columns) that holds all but the tails of modes with given values."""
        masses, ends = values**2 * self.weights[:, None], []
        for line in self.points.T:
            order = np.argsort(line)
            below = np.cumsum(masses[order], axis=0) / masses.sum(axis=0)
            is_within = (below.max(axis=1) > _TAIL) & (below.min(axis=1) < 1 - _TAIL)
            ends.append(line[order][is_within][[0, -1]])
        return np.transpose(ends)


def covering(domain: Domain, points: np.ndarray) -> Domain:
    """Return a domain whose unbounded axes are sampled evenly, as far as some points go."""
    marginals = {
        axis: Marginal.of(np.linspace(ends.min(), ends.max(), 3), np.ones(3))
        for axis, (lower, upper) in zip(domain.axes, domain.bounds, strict=True)
        if lower is None or upper is None
        for limits in [domain.limits[:, axis.column]]
        for ends in [np.append(points[:, domain.columns(axis)], limits[np.isfinite(limits)])]
    }
    return replace(domain, marginals=marginals)


def _wells(eigen: LocalEigenvalue) -> np.ndarray:
    """Return points in all the wells that could matter."""
    domain, potential = eigen.domain, substitute(eigen.local, nodes.ONE)
    # The potential where the sampled state ends is above that state's eigenvalue.
    heights = evaluate(potential, eigen.samples) if eigen.has_nodeless_ground else np.zeros(0)
    ceiling = (
        2 * np.median(heights) - heights.min() + eigen.eigenvalue_scale if len(heights) else np.nan
    )
    wells = points_below(potential, min(ceiling, np.max(heights, initial=-np.inf)), domain)
    wells = wells[(np.abs(wells - domain.middle) < _FARTHEST_WELL * domain.half_widths).all(axis=1)]
    return np.vstack([domain.extent, wells, *point_sources(eigen.problem, eigen.samples)])


def _posed(eigen: LocalEigenvalue, domain: Domain) -> Problem:
    """Return the problem as a boundary-value one."""
    problem = eigen.problem
    equation = with_eigenvalue(problem.equation, nodes.ONE)
    return problem.restated(
        domain=domain,
        eigenvalue=None,
        equations=(equation,),
        governing=(equation,),
        conditions=tuple(c for c in eigen.conditions if c.surface is None),
        interfaces=tuple(with_eigenvalue(c, nodes.ZERO) for c in problem.interfaces),
    )


def _first_space(layout: Layout, sampled: Domain) -> SplineSpace:
    """Return a mesh with cells where the search samples too, however small a part that is."""
    axes, reach, cells = [], _REACHES[sampled.width][0], _CELLS_IN_A_WELL[sampled.width]
    for axis in layout.space:
        first, (low, high) = first_axis(layout, axis, reach), sampled.extent[:, axis.column]
        inner = np.linspace(low, high, cells + 1)
        is_new = np.abs(inner[:, None] - first.edges).min(axis=1) > (high - low) / cells / 2
        axes.append(replace(first, edges=np.union1d(first.edges, inner[is_new])))
    return SplineSpace(axes)


def _refined(eigen: LocalEigenvalue, layout: Layout, budget: Budget) -> tuple[SplinePencil, Lowest]:
    problem, space = eigen.problem, _first_space(layout, eigen.domain)
    coarse = SplineSpace([replace(axis, points_per_cell=max(2, axis.order)) for axis in space.axes])
    rough = SplinePencil(layout, problem, space if space.size <= _MOST_DENSE else coarse, budget)
    start = start_of_spectrum(rough, eigen.eigenvalue_scale)
    tolerance = _TOLERANCE * _FOR_AN_ORDER ** max(0, *[axis.order - 2 for axis in space.axes])
    while True:
        before, pencil = budget.left, SplinePencil(layout, problem, space, budget)
        found = lowest(pencil, start, problem.modes, _CREDIBLE)
        # A mode that is higher on this mesh may be lower on a finer one, so all are resolved.
        shares = np.linspace(1, 2, len(found.followed))
        shares[len(found.modes) :] *= _SHARE_IF_SPARE
        finer, _ = finer_space(layout, SteadyField(space, shares @ found.followed), tolerance)
        if finer is None or budget.left < 4 * (before - budget.left):
            return pencil, found
        space, start = finer, found.start


def _mesh_of(space: SplineSpace) -> dict[int, np.ndarray]:
    return {axis.column: axis.edges for axis in space.axes}


def _by_splines(eigen: LocalEigenvalue) -> Modes:
    problem, covered = eigen.problem, _wells(eigen)
    seconds = _SECONDS + _SECONDS_FOR_A_MODE * (problem.modes - 1)
    for widenings in range(_MOST_WIDENINGS):
        domain, budget = covering(problem.domain, covered), Budget(seconds)
        layout = Layout(_posed(eigen, domain), np.ones(1))
        if layout.marching:
            raise Declined(Reason.UNUSUAL_SHAPE)
        try:
            pencil, found = _refined(eigen, layout, budget)
        except Declined as failure:
            # The states of a continuum fill any box, and crowd together as it grows.
            raise Declined(Reason.NOT_BOUND) if widenings > 2 else failure from None
        rule = _Quadrature.on(domain, _mesh_of(pencil.space))
        ends = rule.ends(pencil.field(found.modes)(rule.points))
        if (np.abs(ends - domain.middle) < (1 + 2 * _NEAR_ENOUGH) * domain.half_widths).all():
            break
        covered = np.vstack([covered, ends])
    else:
        raise Declined(Reason.NOT_BOUND)
    budget.left += 2 * budget.total
    richer = SplineSpace(
        [
            replace(
                reaching(layout, a, _REACHES[domain.width][1]),
                points_per_cell=a.points_per_cell + 1,
            )
            for a in pencil.space.axes
        ]
    )
    finer = SplinePencil(layout, problem, richer, budget)
    best, mesh = lowest(finer, found.start, problem.modes), _mesh_of(richer)
    fine = _Resolution(best.values, finer.field(best.modes))
    Guide(fine.at, domain, "", (), mesh=mesh).require_resolved(layout.problem.features(Kind.NARROW))
    coarse = _Resolution(found.values, pencil.field(found.modes))
    return _compared(eigen, fine, coarse, mesh, "spline collocation")


def _by_polynomials(eigen: LocalEigenvalue) -> Modes:
    posed, count = _posed(eigen, eigen.problem.domain), eigen.problem.modes
    curved.require_posed(posed)
    functional, found = LeastSquares(posed), list[_Resolution]()
    for degree in curved.DEGREES[posed.domain.width]:
        basis = curved.Basis(posed.domain, degree)
        if len(found) > 1 and curved.is_too_large(posed, basis):
            break
        pencil = PolynomialPencil(eigen, functional, basis)
        try:
            values, modes, *_ = lowest(
                pencil, start_of_spectrum(pencil, eigen.eigenvalue_scale), count, _CREDIBLE
            )
        except Declined:
            continue
        found.append(_Resolution(values, pencil.field(modes)))
        if len(found) > 1 and _disagreement(eigen, *found[-2:]) < _TOLERANCE:
            break
    if len(found) < 2:
        raise Declined(Reason.ORDER_UNKNOWN)
    # At a corner, rounding ends the gain before the highest degree.
    coarse, fine = min(pairwise(found), key=lambda pair: _disagreement(eigen, *pair))
    return _compared(eigen, fine, coarse, {}, curved.METHOD)


def _sizes(eigen: LocalEigenvalue, values: np.ndarray) -> np.ndarray:
    """Return the eigenvalues' own sizes, or the natural one where they are zero."""
    scale = eigen.eigenvalue_scale
    return np.where(np.abs(values) > DEGENERATE * scale, np.abs(values), scale)


def _disagreement(eigen: LocalEigenvalue, one: _Resolution, other: _Resolution) -> float:
    count = eigen.problem.modes
    gaps = np.abs(one.values[:count] - other.values[:count]) / _sizes(eigen, other.values[:count])
    return float(gaps.max()) + _ROUNDING


def _along_the_axes(values: np.ndarray, rule: _Quadrature, domain: Domain) -> np.ndarray:
    """Return mixtures of the modes of one eigenvalue that are even or odd in each coordinate.

    They are the ones that stay apart under a slight change which is even, and unlike in each.
    """
    squares = ((rule.points - domain.middle) / domain.half_widths) ** 2
    change = np.cos(np.sqrt(squares) * (4 - np.arange(domain.width))).sum(axis=1)
    weighted = values.T * rule.weights
    return eigh(weighted * change @ values, weighted @ values)[1]


def _compared(
    eigen: LocalEigenvalue,
    fine: _Resolution,
    coarse: _Resolution,
    mesh: dict[int, np.ndarray],
    method: str,
) -> Modes:
    """Return the finer modes in a plain basis, with their distance from the coarser ones."""
    if not (accuracy := _disagreement(eigen, coarse, fine)) < _CREDIBLE:
        raise Declined(Reason.RESOLUTIONS_DISAGREE)
    domain, sizes = eigen.domain, _sizes(eigen, fine.values)
    if not eigen.has_nodeless_ground:
        _require_no_lower_wave(eigen, fine.values[-1], _CLEARLY * sizes[-1])
    rule = _Quadrature.on(domain, mesh)
    values, mixtures = fine.at(rule.points), np.eye(len(sizes))
    is_apart = np.abs(np.diff(fine.values)) > max(_SAME, _UNRESOLVED_GAP * accuracy) * sizes[1:]
    for copies in np.split(np.arange(len(sizes)), 1 + np.flatnonzero(is_apart)):
        mixtures[np.ix_(copies, copies)] = _along_the_axes(values[:, copies], rule, domain)
    values = values @ mixtures
    # Of equal peaks the last is taken, whatever the rounding, so that sin(x) is not -sin(x).
    tilt = 1 + DEGENERATE * np.arange(len(values))[:, None] / len(values)
    highest = np.abs(values * tilt).argmax(axis=0)
    mixtures = mixtures / values[highest, np.arange(len(sizes))]
    ends = rule.ends(values)
    is_within = ((ends[0] <= rule.points) & (rule.points <= ends[1])).all(axis=1)
    roots = np.sqrt(rule.weights * is_within)[:, None]
    wanted, rough = roots * values[:, : eigen.problem.modes], roots * coarse.at(rule.points)
    left = wanted - rough @ np.linalg.lstsq(rough, wanted)[0]
    distance = (np.linalg.norm(left, axis=0) / np.linalg.norm(wanted, axis=0)).max()

    def at(points: np.ndarray) -> np.ndarray:
        return fine.at(points) @ mixtures

    peaks = rule.points[highest]
    return Modes(fine.values, sizes, accuracy, at, float(distance), peaks, ends, mesh, method)


def _require_no_lower_wave(eigen: LocalEigenvalue, highest: float, margin: float) -> None:
    """A packet of short waves has nearly their own quotient, whatever the walls are."""
    for column in eigen.domain.space.tolist():
        quotients = symbol(eigen.local, eigen.domain, column)[:, PHASES > _SHORT]
        # With a weight of two signs, the spectrum runs both ways and the shortest waves differ.
        sense = np.trunc(np.sign(quotients[:, -1]).mean())
        if (sense * (np.median(quotients, axis=0) - highest) < -margin).any():
            raise Declined(Reason.ORDER_UNKNOWN)


@lru_cache(maxsize=2)
def _found(problem: Problem) -> Modes | Declined:
    if problem.domain.width > MAX_COLUMNS:
        return Declined(Reason.TOO_MANY_DIMENSIONS)
    if unseen := blind_spots(problem):
        return unseen[0]
    is_plain = problem.domain.is_box and not is_nonlocal(problem)
    try:
        with np.errstate(all="ignore"):
            return (_by_splines if is_plain else _by_polynomials)(LocalEigenvalue(problem))
    except Declined as failure:
        return failure
    except (FexlitError, np.linalg.LinAlgError):
        return Declined(Reason.UNUSUAL_SHAPE)


def lowest_modes(problem: Problem) -> Modes:
    """Return as many of the lowest eigenvalues as a problem asks for, or raise `Declined`."""
    if isinstance(found := _found(problem), Declined):
        raise found
    return found
