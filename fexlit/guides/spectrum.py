"""The lowest eigenvalue of a problem on a box, and its modes, by spline collocation.

All eigenvalues of a coarse mesh show where the spectrum begins. From just below there, Arnoldi's
method follows the first few while the mesh is refined.
"""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from fexlit.errors import FexlitError
from fexlit.expression import nodes
from fexlit.expression.calculus import substitute
from fexlit.expression.program import evaluate
from fexlit.functionals.eigen import LocalEigenvalue, with_eigenvalue
from fexlit.functionals.wells import point_sources, points_below
from fexlit.geometry.domain import Domain, Marginal
from fexlit.guides.collocation import Solver, System, collocated
from fexlit.guides.guide import Budget, Guide, GuideMethod, Request, relative_distance
from fexlit.guides.layout import MAX_COLUMNS, Layout
from fexlit.guides.meshes import finer_space, first_axis, reaching
from fexlit.guides.splines import SplineSpace
from fexlit.guides.steady import SteadyField
from fexlit.guides.waves import PHASES, symbol
from fexlit.problem.integrals import is_nonlocal
from fexlit.problem.problem import Problem
from fexlit.reasons import Declined, Reason
from fexlit.seeding import generator
from fexlit.surveying.findings import Kind

_SECONDS, _TOLERANCE, _CREDIBLE = 4.0, 1e-9, 1e-3
_FOLLOWED, _MOST_DENSE = 6, 700
# In widths of the sampled part: where an unbounded axis is cut off, and for the check.
_REACHES = 3.0, 6.0
# Eigenvalues that differ by less than this share are one; a larger imaginary part is no rounding.
_DEGENERATE = 1e-6
_CELLS_IN_A_WELL, _FARTHEST_WELL = 6, 1e4
# Nominal seconds for each cube of a dense matrix's size.
_FLOP = 1e-9
_ROUNDING = 1e-13
# Waves beyond this phase over a half-width are short, and count if they are lower by this share.
_SHORT, _CLEARLY = 20, 0.02


class Modes(NamedTuple):
    """The lowest eigenvalue, the `size` against which its relative `accuracy` is measured, and
    its modes at two resolutions, the finer first.
    """

    eigenvalue: float
    size: float
    accuracy: float
    fields: tuple[SteadyField, SteadyField]
    domain: Domain

    def at(self, points: np.ndarray, resolution: int = 0) -> np.ndarray:
        """Return (points, modes)."""
        return self.fields[resolution](points).reshape(len(points), -1)


class _Pencil:
    """A u - gamma B u on one mesh."""

    def __init__(
        self, layout: Layout, problem: Problem, space: SplineSpace, budget: Budget
    ) -> None:
        self.space, self._budget = space, budget
        self._system, first = self._assembled(layout, problem, 0)
        self._first, self.mass = first, first - self._assembled(layout, problem, 1)[1]

    def _assembled(self, layout: Layout, problem: Problem, gamma: int) -> tuple[System, csr_array]:
        form = with_eigenvalue(problem.equation, nodes.number(gamma)).form
        system = collocated(layout, self.space, self._budget, [form])
        system.at_times(np.zeros(1))
        entries = system.slopes(np.zeros((1, system.size, 1)))[0]
        return system, csr_array((entries, (system.rows, system.columns)), (system.size,) * 2)

    def _inverse(self, shift: float) -> Solver:
        matrix = (self._first - shift * self.mass).tocoo()
        return self._system.factorised(matrix.data, matrix.col, matrix.row)

    def all_eigenvalues(self, shift: float) -> np.ndarray:
        self._budget.spend(_FLOP * self.space.size**3)
        solve = self._inverse(shift)
        inverted = np.linalg.eigvals(np.column_stack([solve(c) for c in self.mass.toarray().T]))
        return shift + 1 / inverted[np.abs(inverted) > 1e-11 * np.abs(inverted).max()]

    def nearest(self, shift: float) -> tuple[np.ndarray, np.ndarray]:
        """Return some eigenvalues near a shift, and their modes as rows."""
        solve, size = self._inverse(shift), self.space.size
        operator = LinearOperator((size, size), lambda v: solve(self.mass @ v), dtype=float)
        try:
            inverted, modes = eigs(
                operator, _FOLLOWED, v0=generator("modes").random(size), tol=1e-12
            )
        except ArpackError:
            raise Declined(Reason.ORDER_UNKNOWN) from None
        return shift + 1 / inverted, modes.T


def _posed(eigen: LocalEigenvalue) -> Problem:
    """Return the problem as a boundary-value one, sampled over all wells that could matter."""
    problem, domain = eigen.problem, eigen.domain
    potential = substitute(eigen.local, nodes.ONE)
    # The potential where the sampled state ends is above that state's eigenvalue.
    heights = evaluate(potential, eigen.samples) if eigen.has_nodeless_ground else np.zeros(0)
    ceiling = (
        2 * np.median(heights) - heights.min() + eigen.eigenvalue_scale if len(heights) else np.nan
    )
    wells = points_below(potential, min(ceiling, np.max(heights, initial=-np.inf)), domain)
    wells = wells[(np.abs(wells - domain.middle) < _FARTHEST_WELL * domain.half_widths).all(axis=1)]
    covered = np.vstack([domain.extent, wells, *point_sources(problem, eigen.samples)])
    marginals = {
        axis: Marginal.of(np.linspace(ends.min(), ends.max(), 3), np.ones(3))
        for axis in problem.domain.marginals
        for ends in [covered[:, axis.column : axis.column + (axis.size or 1)]]
    }
    equation = with_eigenvalue(problem.equation, nodes.ONE)
    return problem.restated(
        domain=replace(problem.domain, marginals=marginals),
        equations=(equation,),
        governing=(equation,),
        conditions=tuple(c for c in eigen.conditions if c.surface is None),
        interfaces=tuple(with_eigenvalue(c, nodes.ZERO) for c in problem.interfaces),
    )


def _first_space(layout: Layout, sampled: Domain) -> SplineSpace:
    """Return a mesh with cells where the search samples too, however small a part that is."""
    axes = []
    for axis in layout.space:
        first, (low, high) = first_axis(layout, axis, _REACHES[0]), sampled.extent[:, axis.column]
        inner = np.linspace(low, high, _CELLS_IN_A_WELL + 1)
        is_new = (
            np.abs(inner[:, None] - first.edges).min(axis=1) > (high - low) / _CELLS_IN_A_WELL / 2
        )
        axes.append(replace(first, edges=np.union1d(first.edges, inner[is_new])))
    return SplineSpace(axes)


def _sense_and_start(pencil: _Pencil, scale: float) -> tuple[int, float, bool]:
    """Return 1 if the spectrum rises without bound and -1 if it falls, and a shift just before it.

    If it does both, as for a weight of two signs, the smallest positive eigenvalue is meant, and
    the last entry is false.
    """
    values = pencil.all_eigenvalues(-0.137 * scale).real
    largest = values[np.argsort(np.abs(values))][len(values) // 4 : 3 * len(values) // 4]
    rising = np.mean(largest > 0)
    if 0.1 < rising < 0.9:
        return 1, 0.9 * values[values > 0].min(), False
    sense = 1 if rising > 0.5 else -1
    first, *rest = np.sort(sense * values)
    return (
        sense,
        sense * (first - 0.3 * (rest[min(len(rest) - 1, 2)] - first) - 1e-3 * abs(first)),
        True,
    )


def _lowest(pencil: _Pencil, sense: int, shift: float) -> tuple[float, np.ndarray, np.ndarray]:
    """Return the first eigenvalue, its modes as real rows, and all the modes that were followed."""
    values, modes = pencil.nearest(shift)
    first = values[np.argmin(sense * values.real)]
    apart = _DEGENERATE * abs(first - shift)
    if abs(first.imag) > apart:
        raise Declined(Reason.ORDER_UNKNOWN)
    modes = modes / np.take_along_axis(modes, np.abs(modes).argmax(axis=1)[:, None], 1)
    return float(first.real), modes[np.abs(values - first) <= apart].real, modes.real


def _descended(
    pencil: _Pencil, sense: int, shift: float, is_one_signed: bool
) -> tuple[float, tuple[float, np.ndarray, np.ndarray]]:
    """Move the shift until no eigenvalue is found beyond it, and return it with the first.

    A finer mesh holds shorter waves, and those may be the lowest.
    """
    step = 0.0
    while sense * (shift - (found := _lowest(pencil, sense, shift))[0]) > 0:
        if not is_one_signed and found[0] <= 0:
            break
        step = 2 * max(step, abs(shift - found[0]))
        shift = max(found[0] - sense * step, -np.inf if is_one_signed else found[0] / 2)
    return shift, found


@lru_cache(maxsize=2)
def _found(eigen: LocalEigenvalue) -> Modes | Declined:
    try:
        with np.errstate(all="ignore"):
            return _solved(eigen)
    except Declined as failure:
        return failure
    except (FexlitError, np.linalg.LinAlgError):
        return Declined(Reason.UNUSUAL_SHAPE)


def _solved(eigen: LocalEigenvalue) -> Modes:
    problem, budget = eigen.problem, Budget(_SECONDS)
    if problem.domain.width > MAX_COLUMNS:
        raise Declined(Reason.TOO_MANY_DIMENSIONS)
    if not problem.domain.is_box or is_nonlocal(problem):
        raise Declined(Reason.UNUSUAL_SHAPE)
    layout = Layout(_posed(eigen), np.ones(1))
    if layout.marching:
        raise Declined(Reason.UNUSUAL_SHAPE)
    space = _first_space(layout, eigen.domain)
    coarse = SplineSpace([replace(axis, points_per_cell=max(2, axis.order)) for axis in space.axes])
    rough = space if space.size <= _MOST_DENSE else coarse
    pencil = _Pencil(layout, problem, rough, budget)
    sense, shift, is_one_signed = _sense_and_start(pencil, eigen.eigenvalue_scale)
    while True:
        before = budget.left
        pencil = _Pencil(layout, problem, space, budget)
        shift, (value, modes, followed) = _descended(pencil, sense, shift, is_one_signed)
        # A mode that is higher on this mesh may be lower on a finer one, so all are resolved.
        finer, _ = finer_space(
            layout, SteadyField(space, followed.T @ _mixture(len(followed))), _TOLERANCE
        )
        if finer is None or budget.left < 4 * (before - budget.left):
            break
        space = finer
    budget.left += budget.total
    richer = SplineSpace(
        [
            replace(reaching(layout, a, _REACHES[1]), points_per_cell=a.points_per_cell + 1)
            for a in space.axes
        ]
    )
    pencil = _Pencil(layout, problem, richer, budget)
    best, best_modes, _ = _descended(pencil, sense, shift, is_one_signed)[1]
    size = abs(best) if abs(best) > 1e-9 * eigen.eigenvalue_scale else eigen.eigenvalue_scale
    if not (accuracy := abs(best - value) / size + _ROUNDING) < _CREDIBLE:
        raise Declined(Reason.RESOLUTIONS_DISAGREE)
    if not eigen.has_nodeless_ground:
        _require_no_lower_wave(eigen, best, _CLEARLY * size)
    fields = SteadyField(richer, best_modes.ravel()), SteadyField(space, modes.ravel())
    mesh = {axis.column: axis.edges for axis in richer.axes}
    Guide(fields[0], layout.domain, "", (), mesh=mesh).require_resolved(
        layout.problem.features(Kind.NARROW)
    )
    return Modes(best, size, accuracy, fields, layout.domain)


def _require_no_lower_wave(eigen: LocalEigenvalue, lowest: float, margin: float) -> None:
    """A packet of short waves has nearly their own quotient, whatever the walls are."""
    for column in eigen.domain.space.tolist():
        quotients = symbol(eigen.local, eigen.domain, column)[:, PHASES > _SHORT]
        # With a weight of two signs, the spectrum runs both ways and the shortest waves differ.
        sense = np.trunc(np.sign(quotients[:, -1]).mean())
        if (sense * (np.median(quotients, axis=0) - lowest) < -margin).any():
            raise Declined(Reason.ORDER_UNKNOWN)


def _mixture(count: int) -> np.ndarray:
    return 1 + np.arange(count) / count


def lowest_modes(eigen: LocalEigenvalue) -> Modes:
    """Return the lowest eigenvalue and its modes, or raise `Declined`."""
    if isinstance(found := _found(eigen), Declined):
        raise found
    return found


def _as_guide(request: Request) -> Guide:
    """Return the lowest mode, where having no node does not tell the search which that is."""
    eigen = request.functional
    assert isinstance(eigen, LocalEigenvalue)
    if eigen.has_nodeless_ground:
        raise Declined(Reason.NOT_NEEDED)
    modes = lowest_modes(eigen)
    eigen.steer_by(modes.at)
    height = modes.at(eigen.anchor)[0, 0]

    def values(points: np.ndarray) -> np.ndarray:
        return modes.at(points)[:, 0] / height

    wanted, coarser = values(eigen.samples), modes.at(eigen.samples, 1)
    nearest = coarser @ np.linalg.lstsq(coarser, wanted)[0]
    accuracy = relative_distance(nearest, wanted, np.ones(len(wanted)))
    mesh = {axis.column: axis.edges for axis in modes.fields[0].space.axes}
    return Guide(values, eigen.domain, "spline collocation", tuple(mesh), accuracy, mesh)


LOWEST_MODE = GuideMethod(lambda problem: bool(problem.eigenvalue), _as_guide)
