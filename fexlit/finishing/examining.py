"""Measure a short approximation, and find out whether it is safe to use beyond its points."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.calculus import substitute
from fexlit.expression.nodes import POINT, Node
from fexlit.expression.program import evaluate, evaluate_all
from fexlit.expression.systems import as_columns, joined, number_of, unknowns_in
from fexlit.functionals.functional import Functional, LeastSquares
from fexlit.geometry import sampling
from fexlit.guides.comparing import Comparison
from fexlit.guides.guide import VANISHING, Guide, relative_distance
from fexlit.guides.layout import MAX_COLUMNS
from fexlit.seeding import generator

# No pole may lie within this share of a half-width, or within the guide's last cell if that is
# less: there the solution itself may have one near.
_MARGIN = 0.04
_EDGE_POINTS, _FAR_POINTS = 1200, 6
# In widths of the sampled part of an unbounded axis, beyond its end.
_FAR_OUT = np.array([0.3, 1.0, 4.0])
# Far out, a formula may be off by this share of the solution's size, or this many times its error.
_FAR_TOLERANCE, _TIMES_THE_ERROR = 0.03, 3


def far_points(guide: Guide, rng: np.random.Generator) -> np.ndarray:
    """Return points beyond the sampled part of each unbounded axis, which the guide reaches."""
    domain, found = guide.domain, [np.zeros((0, guide.domain.width))]
    for column, edges in guide.mesh.items():
        for side in np.flatnonzero(np.isinf(domain.limits[:, column])):
            count = len(_FAR_OUT) if domain.width == 1 else _FAR_POINTS
            points = sampling.uniform(domain, count, rng)
            distances = np.resize(_FAR_OUT, count) * 2 * domain.half_widths[column]
            points[:, column] = domain.extent[side, column] + (2 * side - 1) * distances
            found.append(points[(edges[0] < points[:, column]) & (points[:, column] < edges[-1])])
    return np.concatenate(found)


def at_ends_of_time(functional: Functional, points: np.ndarray) -> np.ndarray:
    """Return points moved to the first and the last moment, which no sample ever is."""
    domain, moved = functional.domain, np.tile(points[:_FAR_POINTS], (2, 1))
    if domain.time:
        first, last = domain.extent[:, domain.time.column]
        moved[:, domain.time.column] = np.repeat([first, last], len(moved) // 2)
    focus = functional.problem.focus
    return moved if focus is None else np.vstack([moved, focus])


def _divisors(formula: Node) -> Iterator[Node]:
    """Yield the parts whose change of sign is a pole."""
    for node in (n for n in nodes.walk(formula) if n.flags & POINT):
        if node.kind == "pow" and (nodes.integer(node.args[1]) or 0) < 0:
            yield node.args[0]
        elif node.kind == "call" and node.value == "tan":
            yield nodes.call("cos", node.args[0])


class Examiner:
    """Compares formulas for one unknown at a time with the guide of a `comparison`."""

    def __init__(self, functional: Functional, comparison: Comparison) -> None:
        self.functional, self.comparison, self.guide = functional, comparison, comparison.guide
        self._unknowns = len(functional.problem.unknowns)
        self._rng = generator(comparison.seed, "examined")
        self._far = far_points(self.guide, self._rng)
        self._closed, self._widened = self._edges()

    def _edges(self) -> tuple[np.ndarray, np.ndarray]:
        """Return points of the closed domain, many on its edges, and those with some beyond."""
        domain = self.guide.domain
        inside = self.comparison.reference[0][:_EDGE_POINTS]
        if domain.region:
            closed = np.vstack([inside, at_ends_of_time(self.functional, inside)])
            return closed, closed
        margins = np.outer([-1, 1], _MARGIN * domain.half_widths)
        for column, edges in self.guide.mesh.items():
            margins[:, column] = margins[:, column].clip(edges[0] - edges[1], edges[-1] - edges[-2])
        spread = domain.middle + 1.3 * (inside - domain.middle)
        closed, widened = (spread.clip(*ends) for ends in (domain.extent, domain.extent + margins))
        closed = np.concatenate([closed[domain.contains(closed)], inside, self._far])
        return closed, np.concatenate([closed, widened[domain.depth(widened) >= -_MARGIN * 1.01]])

    @cached_property
    def _even_weights(self) -> np.ndarray:
        """Weights without the taper of an unbounded axis, under which a tail counts too."""
        (points, _, weights), domain = self.comparison.reference, self.guide.domain
        if domain.region or domain.width > MAX_COLUMNS:
            return weights
        is_inside = ((domain.extent[0] <= points) & (points <= domain.extent[1])).all(axis=1)
        return is_inside * weights / np.exp(sampling.log_density(domain, points))

    @cached_property
    def _far_values(self) -> np.ndarray:
        return as_columns(self.guide.values(self._far), self._unknowns)

    @cached_property
    def _at_infinity(self) -> list[tuple[int, Node, np.ndarray]]:
        """For each condition at infinity on one unknown: its number, scaled form and points."""
        functional, found = self.functional, []
        if not isinstance(functional, LeastSquares):
            return []
        problem, rng = functional.problem, generator(self.comparison.seed, "at infinity")
        for demand, size in zip(problem.demands, functional.scales.residuals, strict=True):
            numbers = set(map(number_of, unknowns_in(demand.form)))
            is_plain = not any(node.kind == "data" for node in nodes.walk(demand.form))
            is_far = demand.place.kind == "face" and sampling.infinite_faces(
                problem.domain, demand.place
            )
            if is_plain and is_far and len(numbers) == 1:
                points = demand.sample(problem.domain, _FAR_POINTS, rng)[0]
                found.append((numbers.pop(), demand.form / float(size), points))
        return found

    @np.errstate(all="ignore")
    def error(self, formula: Node, unknown: int) -> float:
        """Return the relative distance from the guide, or infinity for an unsafe formula."""
        points, values, weights = self.comparison.reference
        wanted = as_columns(values, self._unknowns)[:, unknown]
        sizes = self.comparison.mean_squares**0.5
        units = self.functional.amplitudes
        largest = (sizes / units).max() * units[unknown]
        offset = 0 if sizes[unknown] > VANISHING * largest else largest
        found = evaluate(formula, points) + offset
        error = max(
            relative_distance(found, wanted + offset, w) for w in (weights, self._even_weights)
        )
        tolerance = max(_FAR_TOLERANCE, _TIMES_THE_ERROR * error)
        if len(self._far):
            far = self._far_values[:, unknown]
            allowed = tolerance * np.maximum(np.abs(far), sizes[unknown] + offset)
            if not (np.abs(evaluate(formula, self._far) - far) <= allowed).all():
                return math.inf
        whole = joined([formula] * self._unknowns)
        for number, form, at in self._at_infinity:
            if (
                number == unknown
                and not (np.abs(evaluate(substitute(form, whole), at)) < tolerance).all()
            ):
                return math.inf
        return math.inf if self._has_a_pole(formula) else error

    def _has_a_pole(self, formula: Node) -> bool:
        if not np.isfinite(evaluate(formula, self._closed)).all():
            return True
        divisors = list(_divisors(formula))
        each = evaluate_all(divisors, self._widened) if divisors else []
        return any((values >= 0).any() and (values <= 0).any() for values in each)
