"""Measure formulas against a problem's guide, on points that are drawn once."""

from functools import cached_property, partial

import numpy as np

from fexlit.expression.nodes import Node
from fexlit.expression.program import evaluate
from fexlit.functionals.functional import Functional
from fexlit.geometry import sampling
from fexlit.guides.guide import Guide, relative_distance
from fexlit.guides.numerical import Guidance
from fexlit.seeding import generator

_COMPARED_POINTS = 6000


class Comparison:
    def __init__(self, guidance: Guidance, seed: int) -> None:
        self.guidance, self.seed = guidance, seed

    @classmethod
    def with_formula(
        cls, functional: Functional, formula: Node, error: float, seed: int
    ) -> "Comparison":
        """Return a comparison with a formula whose error is known, in the place of a guide."""
        guidance, domain = Guidance(functional), functional.domain
        columns = tuple(range(domain.width))
        guidance.guide = Guide(partial(evaluate, formula), domain, "a formula", columns, error)
        return cls(guidance, seed)

    @property
    def guide(self) -> Guide:
        """The guide. Raises `Declined` if there is none."""
        if self.guidance.guide is None:
            raise self.guidance.failure
        return self.guidance.guide

    @cached_property
    def reference(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Points, the guide's values, and weights."""
        count = sampling.affordable(self.guide.domain, _COMPARED_POINTS, 300_000)
        points, weights = self.guide.sample(count, generator(self.seed, "compared"))
        return points, self.guide.values(points), weights

    @cached_property
    def mean_squares(self) -> np.ndarray:
        """The mean square of each unknown."""
        _, wanted, weights = self.reference
        return np.atleast_1d(np.average(wanted**2, weights=weights, axis=0))

    def distance(self, formula: Node, other: Guide | None = None) -> float:
        """Return the relative distance from the guide, or from another on the guide's points."""
        points, wanted, weights = self.reference
        wanted = other.values(points) if other else wanted
        units = self.guidance.functional.amplitudes
        return relative_distance(evaluate(formula, points), wanted, weights, units)

    def error(self, formula: Node) -> float | None:
        """Return the error by the guide alone, which is cheap enough for every candidate."""
        if self.guidance.guide is None:
            return None
        return float(np.hypot(self.distance(formula), self.guide.accuracy))
