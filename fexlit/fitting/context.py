"""What every fit of one problem shares."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fexlit.expression.constants import complexity
from fexlit.expression.nodes import Coordinate, Node
from fexlit.expression.storage import from_data, to_data
from fexlit.expression.templates import Inputs
from fexlit.fitting.objective import Objective
from fexlit.fitting.regularity import Regularity, regularity
from fexlit.problem import sampling
from fexlit.problem.blocks import Block, merged
from fexlit.problem.functional import Functional, PointCounts
from fexlit.problem.hints import Hints
from fexlit.seeding import generator

# Up to this dimension, each component of x gets a weight of its own from the start.
_FEW_COMPONENTS = 3
_REMEMBERED_SAMPLES = 6


@dataclass(frozen=True)
class Candidate:
    """A formula, its loss on points that it was not fitted to, and the operators behind it."""

    formula: Node
    loss: float
    operators: tuple[tuple[str, str], ...] = ()

    @cached_property
    def complexity(self) -> int:
        return complexity(self.formula)

    def to_data(self) -> dict[str, Any]:
        operators = [list(pair) for pair in self.operators]
        return {"formula": to_data(self.formula), "loss": self.loss, "operators": operators}

    @classmethod
    def from_data(cls, stored: dict[str, Any]) -> "Candidate":
        operators = tuple((role, name) for role, name in stored["operators"])
        return cls(from_data(stored["formula"]), stored["loss"], operators)


@dataclass(eq=False)
class Context:
    """A functional with its hints and seed. Fits take their dtype and device from `like`."""

    functional: Functional
    hints: Hints
    seed: int
    like: Tensor
    _samples: dict[Any, list[Block]] = field(default_factory=dict)

    @cached_property
    def inputs(self) -> Inputs:
        domain = self.functional.domain
        vector = next((axis for axis in domain.axes if axis.size), None)
        components = self.hints.components
        if vector and 1 < vector.size <= _FEW_COMPONENTS and not self.hints.is_symmetric:
            positions = range(1, vector.size + 1)
            components = tuple(Coordinate(f"x{k}", vector.column + k - 1, 0, k) for k in positions)
        scalars = (*[axis for axis in domain.axes if not axis.size], *components)
        axes = [*scalars, *([Coordinate("x1", vector.column, 0, 1)] if vector else [])]
        lower, upper = domain.extent.tolist()
        ranges = tuple((axis, lower[axis.column], upper[axis.column]) for axis in axes)
        return Inputs(scalars, vector, self.hints.profiles, ranges)

    @cached_property
    def samples(self) -> np.ndarray:
        """Some points of the domain, for judging the size and smoothness of formulas."""
        domain = self.functional.domain
        count = sampling.affordable(domain, 256, 300_000)
        return sampling.uniform(domain, count, generator(self.seed, "samples"))

    @property
    def round_off(self) -> float:
        """The loss below which differences are rounding."""
        return (20 * torch.finfo(self.like.dtype).eps) ** 2

    @property
    def nearly_exact(self) -> float:
        """The loss below which a formula may be a closed form."""
        return max(1e-20, self.round_off)

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(values)).to(self.like)

    def blocks(self, counts: PointCounts, *purpose: int | str) -> list[Block]:
        """Return the functional on the points for a purpose, which are the same in any process."""
        key = (self.functional.counts or counts, purpose)
        if key not in self._samples:
            if len(self._samples) >= _REMEMBERED_SAMPLES:
                del self._samples[next(iter(self._samples))]
            blocks = self.functional.blocks(key[0], generator(self.seed, *purpose))
            self._samples[key] = merged(blocks) if self.functional.is_sum_of_squares else blocks
        return self._samples[key]

    def counts_for(self, parameters: int, richness: float) -> PointCounts:
        """Return enough points to pin down some parameters, `richness` times over."""
        domain = self.functional.domain
        rounded = 8 * math.ceil(parameters / 8)
        interior = sampling.affordable(domain, int(richness * (16 + 1.5 * rounded)), 2_000_000)
        boundary = interior // 4 if domain.width <= 4 else interior // 2
        return PointCounts(interior, max(boundary, min(2 * parameters, domain.width + 40)))

    @cached_property
    def _validation(self) -> list[Block]:
        interior = sampling.affordable(self.functional.domain, 1500, 60_000)
        return self.blocks(PointCounts(max(interior, 64), max(interior // 6, 64)), "validation")

    def loss(self, formula: Node) -> float:
        """Return the loss on the validation points, or infinity for an unusable formula."""
        blocks = self._validation
        rows = Objective(formula, blocks, self.like).block_rows(self.like.new_zeros(1, 1, 0))
        rows = [
            _beyond_noise(b, r) if b.role == "estimate" else r
            for b, r in zip(blocks, rows, strict=True)
        ]
        loss = float(self.functional.loss(blocks, rows))
        usable = math.isfinite(loss) and self.functional.admits(formula)
        return loss if usable and self.regularity(formula) != Regularity.SINGULAR else math.inf

    def regularity(self, formula: Node) -> Regularity:
        return regularity(formula, self.functional.problem, self.functional.domain, self.samples)


def _beyond_noise(block: Block, rows: Tensor) -> Tensor:
    """Count only the part of an average's mismatch that quadrature error cannot explain."""
    noise = rows.std(dim=-1, keepdim=True) if block.rows > 1 else 10 / block.group
    allowance = 3 * noise + 2 / block.group**2
    return (rows.mean(dim=-1, keepdim=True).abs() - allowance).clamp(min=0) * block.rows**0.5
