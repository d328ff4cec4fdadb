"""What a fit minimises. The default is least squares in the problem's own units."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fexlit.deferred import torch
from fexlit.errors import require
from fexlit.expression import nodes
from fexlit.expression.nodes import Node, U
from fexlit.functionals.audit import Audit, Auditor
from fexlit.functionals.blocks import Block, block_at, condition_block
from fexlit.functionals.probing import beyond_rounding, with_hidden
from fexlit.functionals.scales import Scales, measure_scales
from fexlit.geometry import sampling
from fexlit.geometry.domain import Domain
from fexlit.problem.problem import Problem
from fexlit.problem.surveys import survey_of_unknowns


class PointCounts(NamedTuple):
    """How many points to draw inside the domain, and for each condition."""

    interior: int
    boundary: int


class Functional:
    """A loss made of blocks of rows. Subclasses give the blocks, and may combine them otherwise.

    Attributes:
        is_sum_of_squares: Whether `loss` is the default, which Levenberg-Marquardt needs.
        counts: The points that every fit uses; None leaves the choice to the fit.
    """

    is_sum_of_squares = True
    counts: PointCounts | None = None

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.domain = problem.domain
        self.amplitude = 1.0
        self.ratios = np.ones(len(problem.unknowns))

    @property
    def amplitudes(self) -> np.ndarray:
        """The size of each unknown."""
        return self.amplitude * self.ratios

    def blocks(self, counts: PointCounts, rng: np.random.Generator) -> list[Block]:
        raise NotImplementedError

    def loss(self, blocks: Sequence[Block], rows: Sequence[torch.Tensor]) -> torch.Tensor:
        """Combine the rows of each block, which lie along the last axis."""
        return torch.stack([part.square().sum(dim=-1) for part in rows]).sum(dim=0)

    def admits(self, formula: Node) -> bool:
        """Whether a formula meets the demands that the loss does not express."""
        return True

    def unsampled(self, formula: Node) -> float:
        """Return the residual's mass where a formula passes a narrow function of the unknown."""
        return 0.0

    def audit(self, formula: Node, tolerance: float = 0.0) -> Audit | None:
        """Return what a formula hides between the points; None if this loss is taken as it is."""
        return None


class LeastSquares(Functional):
    """The mean squares of the equation and of each condition, each divided by its natural size."""

    def __init__(self, problem: Problem) -> None:
        require(problem.eigenvalue is None, "least squares cannot find an eigenvalue")
        super().__init__(problem)
        self.measure_by(measure_scales(problem.demands, self.domain, len(problem.unknowns)))

    def measure_by(self, scales: Scales) -> None:
        self.scales, self.amplitude, self.ratios = scales, scales.amplitude, np.array(scales.ratios)
        self._auditor = Auditor(self.problem.demands, scales)

    def audit(self, formula: Node, tolerance: float = 0.0) -> Audit:
        return self._auditor(formula, tolerance)

    def blocks(self, counts: PointCounts, rng: np.random.Generator) -> list[Block]:
        points = sampling.revealing(self.domain, counts.interior, rng, decades=2.5)
        return [*self.equations_at(points, rng), *self.condition_blocks(counts, rng)]

    def equations_at(
        self, points: np.ndarray, rng: np.random.Generator | None = None
    ) -> list[Block]:
        """Return the equations at some points; with `rng`, a part of them go to hidden features."""
        blocks = [block_at(equation, self.domain, points) for equation in self.problem.equations]
        if rng:
            blocks = [self._with_hidden(block, k, rng) for k, block in enumerate(blocks)]
        return [block.scaled(1 / self.scales.pointwise(block, k)) for k, block in enumerate(blocks)]

    def _with_hidden(self, block: Block, number: int, rng: np.random.Generator) -> Block:
        statements, surveys = self.problem.statements, self.problem.surveys
        if number >= len(statements):
            return block
        return with_hidden(block, statements[number], surveys[number].probes, self.domain, rng)

    def unsampled(self, formula: Node) -> float:
        pairs = zip(self.problem.statements, self.scales.residuals, strict=False)
        return sum(
            beyond_rounding(
                s, formula, survey_of_unknowns(formula, s, self.domain).probes, self.domain, scale
            ).mass()
            for s, scale in pairs
        )

    def up_to(self, share: float, side: int) -> LeastSquares:
        """Return the functional on a share of the time, counted from its lower or upper `side`."""
        assert self.domain.time is not None
        ends, bounds = self.domain.extent[:, self.domain.time.column], list(self.domain.bounds)
        cut = nodes.number(float(ends[side] + share * (ends[1 - side] - ends[side])))
        place = self.domain.axes.index(self.domain.time)
        bounds[place] = (cut, bounds[place][1]) if side else (bounds[place][0], cut)
        marginals = {a: m for a, m in self.domain.marginals.items() if a != self.domain.time}
        return self.sampled_on(replace(self.domain, bounds=tuple(bounds), marginals=marginals))

    def sampled_on(self, domain: Domain) -> LeastSquares:
        """Return the functional with the same scales, on the points of another region."""
        other = copy(self)
        other.domain = domain
        return other

    def condition_blocks(self, counts: PointCounts, rng: np.random.Generator) -> list[Block]:
        blocks, first = list[Block](), len(self.problem.equations)
        for condition, scale in zip(
            self.problem.demands[first:], self.scales.residuals[first:], strict=True
        ):
            faces = 2 * len(self.domain.space) if condition.place.kind == "boundary" else 1
            count = counts.boundary * (min(faces, 4) if self.domain.width <= 4 else 1)
            if condition.place.kind == "average":
                count = counts.interior
            block = condition_block(condition, self.domain, count, rng)
            blocks.append(self._with_hidden(block, first + len(blocks), rng).scaled(1 / scale))
        return blocks


class Penalised(Functional):
    """The paper's least squares: the equation plus `penalty` times the conditions, unscaled."""

    def __init__(
        self, problem: Problem, penalty: float, counts: PointCounts, average_points: int
    ) -> None:
        require(problem.eigenvalue is None, "least squares cannot find an eigenvalue")
        super().__init__(problem)
        self.penalty, self.counts, self.average_points = penalty, counts, average_points

    def blocks(self, counts: PointCounts, rng: np.random.Generator) -> list[Block]:
        problem, domain = self.problem, self.domain
        points = sampling.uniform(domain, counts.interior, rng)
        blocks = [block_at(equation, domain, points) for equation in problem.equations]
        for condition in problem.demands[len(blocks) :]:
            if condition.place.kind == "average":
                count = self.average_points
                block = block_at(condition, domain, sampling.uniform(domain, count, rng))
                block = replace(block, group=count).scaled(count**-0.5)
            else:
                block = condition_block(condition, domain, counts.boundary, rng, spread=False)
            blocks.append(block.scaled(self.penalty**0.5))
        return blocks


class Normalised(Functional):
    """The paper's |residual|^2 / |u|^3, which keeps the zero function from winning."""

    is_sum_of_squares = False

    def __init__(self, problem: Problem, counts: PointCounts) -> None:
        super().__init__(problem)
        self.counts = counts

    def blocks(self, counts: PointCounts, rng: np.random.Generator) -> list[Block]:
        points = sampling.uniform(self.domain, counts.interior, rng)
        residual = block_at(self.problem.equation, self.domain, points)
        return [residual, Block(U, points, residual.weights, role="norm")]

    def loss(self, blocks: Sequence[Block], rows: Sequence[torch.Tensor]) -> torch.Tensor:
        return rows[0].square().sum(dim=-1) / rows[1].square().sum(dim=-1) ** 1.5
