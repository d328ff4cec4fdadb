"""Measure the residual that a formula hides between the points at which it is sampled.

What cannot be hidden is an integral. Along any segment, the change in u, and in each derivative
below the equation's order, equals the integral of the next derivative. Where a Gauss rule does not
reproduce that change, the segment is split until it does, and the residual is then integrated over
what was found. A change that no splitting resolves is a jump, and must be one that the weak form
of the equation allows. Segments cross the domain, and pass through each of the formula's landmarks.
"""

from collections.abc import Mapping, Sequence
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.calculus import derivative, derivative_order, substitute
from fexlit.expression.magnitude import has_an_offset, magnitude
from fexlit.expression.nodes import VECTOR, Node
from fexlit.expression.program import evaluate, evaluate_all
from fexlit.expression.systems import components, number_of, unknowns_in
from fexlit.functionals.blocks import block_at, normal_columns
from fexlit.functionals.scales import Scales
from fexlit.geometry import sampling, transects
from fexlit.geometry.domain import Place
from fexlit.geometry.landmarks import Landmark, find_landmarks
from fexlit.geometry.singularities import critical_expressions, find_breaks, gradient_at
from fexlit.geometry.transects import Cells
from fexlit.problem.conditions import Condition
from fexlit.problem.interfaces import continuous_quantities
from fexlit.seeding import generator

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_SHARES, _WEIGHTS = np.concatenate([[0], (1 + _NODES) / 2, [1]]), _WEIGHTS / 2
_EPSILON = np.finfo(float).eps
# The share of the terms that cancel in a value which is put down to rounding.
_ROUNDING = 1e-12
TIGHTEST = 1e-11
# In half-widths. Sampled points see a wider cell well enough, and a narrower one cannot be split.
_VISIBLE, _NARROWEST = 0.01, 1e-15
_MAX_SPLIT_AT_ONCE = 48
_MAX_ROUNDS = 60
# A mismatch that keeps this share of its size when the cell shrinks is a jump.
_PERSISTENT = 0.9
_NEAR_A_POLE = 1e-5
_KEPT_POINTS = 96


class Audit(NamedTuple):
    """What lay between the points.

    Attributes:
        hidden: The integral of the scaled residual there, plus the size of every illegal jump.
        points: Where most of it lay.
        has_jumps: Whether the formula has a jump or a kink that the weak form allows.
    """

    hidden: float
    points: np.ndarray
    has_jumps: bool


def _numbers_in(statement: Condition) -> set[int]:
    return set(map(number_of, unknowns_in(statement.form)))


class Auditor:
    """Audits formulas against equations and their conditions, in that order in `statements`."""

    def __init__(self, statements: Sequence[Condition], scales: Scales) -> None:
        self.scales, self.domain = scales, scales.domain
        self.equations = statements[: len(scales.ratios)]
        self._unknowns = list(map(_numbers_in, self.equations))
        self._whole = nodes.make("add", None, tuple(equation.form for equation in self.equations))
        given = [c for c in statements if c.place.kind not in ("interior", "average", "interface")]
        axes, rng = self.domain.axes, generator("transects")
        self.at_boundary = [
            max((derivative_order(c.form, a) + 1 for c in given), default=0) for a in axes
        ]
        in_equation = [derivative_order(self._whole, axis) for axis in axes]
        self.orders = np.maximum(1, np.maximum(in_equation, self.at_boundary))
        self.samples = sampling.uniform(
            self.domain, sampling.affordable(self.domain, 64, 50_000), rng
        )
        named = [
            n.value for n in nodes.walk(*[c.form for c in statements]) if n.kind == "coordinate"
        ]
        named += [c.place.axis for c in given if c.place.axis]
        singled_out = sorted({axis.column for axis in named if axis.position})[:3]
        self.columns = sorted({*[axis.column for axis in axes], *singled_out})
        few = self.domain.width <= 100
        self.origins = self.samples[: 1 if self.domain.width == 1 or not few else 3]
        self.lines = [
            line
            for column in self.columns
            for origin in self.origins
            for line in transects.across(self.domain, origin, column, 1 + (self.domain.width == 1))
        ]
        self.limits = [
            (condition, scale, face)
            for condition, scale in zip(statements, scales.residuals, strict=True)
            for face in sampling.infinite_faces(self.domain, condition.place)
            if face[0] in self.columns
        ]

    def __call__(
        self, formula: Node, tolerance: float = TIGHTEST, equation: Node | None = None
    ) -> Audit:
        """Look for changes above `tolerance`; `equation` replaces a form that has an eigenvalue."""
        residuals = [substitute(equation or single.form, formula) for single in self.equations]
        tolerance, ratios = max(tolerance, TIGHTEST), self.scales.ratios
        audits = [
            self._of_one(
                formula,
                single / Fraction(ratios[k]),
                {n: r for n, r in enumerate(residuals) if k in self._unknowns[n]}
                or {0: residuals[0]},
                tolerance,
            )
            for k, single in enumerate(components(formula, len(ratios)))
        ]
        worst = max(audits, key=lambda audit: audit.hidden)
        return worst._replace(has_jumps=any(audit.has_jumps for audit in audits))

    def _of_one(
        self, formula: Node, single: Node, residuals: dict[int, Node], tolerance: float
    ) -> Audit:
        """Look where one unknown's formula, brought to the common size, changes unseen."""
        marks = find_landmarks(single, self.domain, self.samples)
        near = [mark for mark in marks if mark.is_singular or not mark.is_far_out]
        lines = self.lines + [
            line for mark in near for line in transects.through(self.domain, mark)
        ]
        with np.errstate(all="ignore"):
            cells, jumps, sizes = self._resolve(single, Cells.joined(lines), tolerance)
            narrow = cells.high - cells.low < _VISIBLE * self.domain.half_widths[cells.columns]
            integrals = [self._integral(k, r, cells.take(narrow)) for k, r in residuals.items()]
            hidden, points = max(integrals, key=lambda pair: pair[0])
            illegal = self._illegal(formula, jumps, sizes)
            drifts = [
                self._drift(formula, single, pair, tolerance, marks) for pair in residuals.items()
            ]
            hidden += illegal.max(initial=0) + max(drifts)
        return Audit(float(hidden) if hidden > _ROUNDING else 0.0, points, bool(len(sizes)))

    def _series(self, formula: Node, cells: Cells) -> np.ndarray:
        """Return (orders + 1, cells, points): u and its derivatives along each cell, or NaN."""
        wanted = [formula]
        for axis, order in zip(self.domain.axes, self.orders, strict=True):
            for k in range(order):
                wanted.append(derivative(wanted[-1] if k else formula, axis))
        values = evaluate_all(wanted, cells.points(_SHARES).reshape(-1, self.domain.width))
        shaped = [v.reshape(len(cells.low), len(_SHARES), -1) for v in values]
        series = np.full((self.orders.max() + 1, *shaped[0].shape[:2]), np.nan)
        series[0], slopes = shaped[0][..., 0], iter(shaped[1:])
        for axis, order in zip(self.domain.axes, self.orders, strict=True):
            within = cells.columns - axis.column
            rows = np.flatnonzero((within >= 0) & (within < (axis.size or 1)))
            for k in range(order):
                slope = next(slopes)
                series[k + 1, rows] = slope[rows, :, within[rows] % slope.shape[2]]
        return series

    def _mismatch(self, formula: Node, cells: Cells, peaks: np.ndarray) -> np.ndarray:
        """Return (orders, cells): how far each change is from the integral of the next slope.

        `peaks` keeps the largest value of each order so far, whose rounding is no mismatch.
        """
        series = self._series(formula, cells)
        values, slopes, lengths = series[:-1], series[1:, :, 1:-1], cells.high - cells.low
        gap = np.abs(values[..., -1] - values[..., 0] - lengths * (slopes @ _WEIGHTS))
        position = np.maximum(np.abs(cells.low), np.abs(cells.high))
        inner = np.nan_to_num(np.abs(values[..., 1:-1]), posinf=0)
        np.maximum(peaks, inner.max(axis=(1, 2)), out=peaks)
        gap -= 8 * _EPSILON * (peaks[:, None] + position * np.median(np.abs(slopes), axis=-1))
        orders = np.arange(len(values))[:, None]
        natural = self.scales.amplitude / self.domain.half_widths[cells.columns] ** orders
        return np.nan_to_num(gap / (natural + np.abs(values).min(axis=-1)), posinf=0).clip(min=0)

    def _resolve(
        self, formula: Node, cells: Cells, tolerance: float
    ) -> tuple[Cells, Cells, np.ndarray]:
        """Return cells on which the formula is resolved, and the cells and sizes of its jumps."""
        resolved, jumps, sizes = [], [], []
        earlier = np.full((self.orders.max(), len(cells.low)), np.inf)
        peaks = np.zeros(self.orders.max())
        starts = [axis.column for axis in self.domain.axes]
        for _ in range(_MAX_ROUNDS):
            mismatch = self._mismatch(formula, cells, peaks)
            worst = mismatch.max(axis=0)
            reach = np.maximum(np.abs(cells.low), np.abs(cells.high))
            least = _NARROWEST * np.maximum(10 * reach, self.domain.half_widths[cells.columns])
            is_least = cells.high - cells.low < least
            # On the boundary, only what a condition speaks of must be reached without a jump.
            matter = np.take(self.at_boundary, np.searchsorted(starts, cells.columns, "right") - 1)
            counts = ~cells.on_boundary.any(axis=1) | (np.arange(len(mismatch))[:, None] < matter)
            jump = (mismatch * (mismatch > _PERSISTENT * earlier) * counts * is_least).max(axis=0)
            jumps.append(cells.take(jump > tolerance))
            sizes.append(jump[jump > tolerance])
            failing = np.flatnonzero((worst > tolerance) & ~is_least)
            failing = failing[np.argsort(-worst[failing], kind="stable")[:_MAX_SPLIT_AT_ONCE]]
            resolved.append(cells.take(np.delete(np.arange(len(worst)), failing)))
            if not len(failing):
                break
            cells, parents = cells.take(failing).split()
            earlier = mismatch[:, failing][:, parents]
        return Cells.joined(resolved), Cells.joined(jumps), np.concatenate(sizes)

    def _beyond_rounding(
        self, residual: Node, points: np.ndarray, whole_offsets: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the size of the residual less its rounding, and the size of its terms."""
        sizes = magnitude(residual, has_an_offset) if whole_offsets else magnitude(residual)
        value, terms = (v[:, 0] for v in evaluate_all([residual, sizes], points))
        return np.nan_to_num(np.abs(value) - _ROUNDING * terms, posinf=0).clip(min=0), terms

    def _integral(self, number: int, residual: Node, cells: Cells) -> tuple[float, np.ndarray]:
        points = cells.points(_SHARES[1:-1]).reshape(-1, self.domain.width)
        if not len(points):
            return 0.0, points
        scale = self.scales.pointwise(block_at(self.equations[number], self.domain, points), number)
        lengths = (cells.high - cells.low) / self.domain.half_widths[cells.columns] / 2
        shares = self._beyond_rounding(residual, points)[0] * np.outer(lengths, _WEIGHTS).ravel()
        shares = np.nan_to_num(shares / scale, posinf=0)
        largest = np.argsort(-shares, kind="stable")[:_KEPT_POINTS]
        return float(shares.sum()) / len(self.origins), points[largest[shares[largest] > 0]]

    @cached_property
    def _poles(self) -> np.ndarray:
        return find_breaks(self._whole, self.domain, self.samples, piecewise=False)

    def _illegal(self, formula: Node, jumps: Cells, sizes: np.ndarray) -> np.ndarray:
        """Return how far each jump is from one that the equation allows."""
        if not len(sizes):
            return sizes
        domain, sizes = self.domain, sizes.copy()
        low, high = jumps.points(np.array([-1.0, 2.0])).transpose(1, 0, 2).copy()
        for level in critical_expressions(formula, piecewise=True):
            before, after = (evaluate(level, ends).reshape(len(ends), -1) for ends in (low, high))
            rows = np.flatnonzero((before * after < 0).any(axis=1) & ~jumps.on_boundary.any(axis=1))
            if len(rows):
                along = high[rows] - low[rows]
                normals = along if level.flags & VECTOR else gradient_at(level, domain, low[rows])
                normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
                sizes[rows] = self._imbalance(formula, low[rows], high[rows], normals)
        # Where a coefficient is singular, as with a Coulomb potential, a solution may have a cusp.
        for pole in self._poles:
            sizes[(np.abs(low - pole) < _NEAR_A_POLE * domain.half_widths).all(axis=1)] = 0
        return sizes

    def _imbalance(
        self, formula: Node, low: np.ndarray, high: np.ndarray, normals: np.ndarray
    ) -> np.ndarray:
        """Return the largest scaled jump among the quantities that must be continuous."""
        worst = np.zeros(len(low))
        each = [continuous_quantities(e.weak_form, self.domain) for e in self.equations]
        for quantity in dict.fromkeys(quantity for of_equation in each for quantity in of_equation):
            condition = Condition("", quantity, nodes.ZERO, Place("interface"))
            block = block_at(condition, self.domain, low, normals)
            one, other = (
                evaluate(substitute(quantity, formula), p, block.data) for p in (low, high)
            )
            natural = self.scales.response(block, np.array([self.scales.amplitude]))[0]
            jump = np.abs(one - other) / (natural + np.minimum(np.abs(one), np.abs(other)))
            worst = np.fmax(worst, jump)
        return worst

    def _drift(
        self,
        formula: Node,
        single: Node,
        equation: tuple[int, Node],
        tolerance: float,
        marks: list[Landmark],
    ) -> float:
        """Return how much of each limit is reached only where the equation no longer holds."""
        total, (number, residual) = 0.0, equation
        shared = [limit for limit in self.limits if _numbers_in(limit[0]) & self._unknowns[number]]
        for condition, scale, (column, side) in shared:
            line = transects.to_infinity(self.domain, self.origins[0], column, side, marks)
            cells = self._resolve(single, line, tolerance)[0]
            points = cells.points(_SHARES).reshape(-1, self.domain.width)
            normals = np.zeros_like(points)
            normals[:, column] = 2 * side - 1
            data: Mapping = normal_columns(condition.form, self.domain, normals)
            reached = evaluate(substitute(condition.form, formula), points, data)
            change = np.ptp(reached.reshape(-1, len(_SHARES)), axis=1) / scale
            wrong, terms = (
                v.reshape(-1, len(_SHARES)).sum(axis=1)
                for v in self._beyond_rounding(residual, points, True)
            )
            share = np.where(terms > 0, wrong / terms, 0.0)
            # A change across the narrowest cells is a jump, which no equation explains.
            is_least = cells.high - cells.low < 100 * _NARROWEST * np.abs(cells.high)
            total += np.nansum(np.where(is_least, 1.0, share) * change.clip(max=1))
        return total
