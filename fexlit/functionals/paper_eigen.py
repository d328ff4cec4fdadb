"""The paper's functionals for an eigenproblem, on uniform points in a box that is cut to size."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fexlit.deferred import torch
from fexlit.errors import require
from fexlit.expression import nodes
from fexlit.expression.nodes import U
from fexlit.functionals.blocks import Block, condition_block
from fexlit.functionals.eigen import LocalEigenvalue, operators_of
from fexlit.functionals.functional import Functional, PointCounts
from fexlit.functionals.variational import as_elliptic, gradient_squared
from fexlit.geometry import sampling
from fexlit.geometry.domain import Domain, Place
from fexlit.problem.conditions import Condition
from fexlit.problem.problem import Problem

# The paper cuts an unbounded domain down to this many units either side.
PAPER_CUT = 3


def _cut(domain: Domain) -> Domain:
    cut = nodes.number(PAPER_CUT)
    bounds = tuple(
        (
            lower or (-cut if upper is None else upper - 2 * cut),
            upper or (cut if lower is None else lower + 2 * cut),
        )
        for lower, upper in domain.bounds
    )
    return replace(domain, bounds=bounds, marginals={})


class Rayleigh(Functional):
    """The paper's functional, on uniform points: the Rayleigh quotient of -lap(u) + w*u, with
    penalties on u at the boundary and on the mean of u^2 differing from 1.
    """

    is_sum_of_squares = False

    def __init__(self, problem: Problem, penalty: float, counts: PointCounts) -> None:
        super().__init__(problem)
        operator, mass = operators_of(problem)
        self.domain = _cut(problem.domain)
        potential, _, factor = as_elliptic(operator, self.domain, "rayleigh")
        dirichlet = all(c.form is U for c in problem.conditions)
        require(dirichlet, "the rayleigh functional takes only u = 0 as a condition")
        self.energy = gradient_squared(self.domain) + potential * U**2
        self.mass = U * mass / factor
        self.penalty, self.counts = penalty, counts

    def blocks(self, counts: PointCounts, rng: np.random.Generator) -> list[Block]:
        points = sampling.uniform(self.domain, counts.interior, rng)
        mean = np.full(len(points), 1 / len(points))
        places = [c.place for c in self.problem.conditions if c.place.kind == "holes"]
        walls = [Condition("u = 0", U, nodes.ZERO, p) for p in (Place("boundary"), *places)]
        return [
            Block(self.energy, points, mean, role="equation", group=len(points)),
            Block(self.mass, points, mean, role="norm", group=len(points)),
            *[condition_block(wall, self.domain, counts.boundary, rng, False) for wall in walls],
        ]

    def loss(self, blocks: Sequence[Block], rows: Sequence[torch.Tensor]) -> torch.Tensor:
        energy, mass = rows[0][..., 0], rows[1][..., 0]
        return energy / mass + self.penalty * (super().loss(blocks[2:], rows[2:]) + (mass - 1) ** 2)


class FixedEigenvalue(Functional):
    """The mean square of A u / B u - gamma for a given gamma, on the paper's uniform points.

    With u = exp(v) this is the paper's |-lap(v) - |grad v|^2 + w - gamma|^2.
    """

    def __init__(self, eigen: LocalEigenvalue, gamma: float) -> None:
        super().__init__(eigen.problem)
        self.domain = _cut(eigen.problem.domain)
        self.form, self.gamma = eigen.local + nodes.data("source"), gamma

    def blocks(self, counts: PointCounts, rng: np.random.Generator) -> list[Block]:
        points = sampling.uniform(self.domain, counts.interior, rng)
        weights = np.full(len(points), len(points) ** -0.5)
        data = {"source": np.full((len(points), 1), -self.gamma)}
        return [Block(self.form, points, weights, data, "equation")]
