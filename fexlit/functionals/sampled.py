"""A problem's functional on seeded points: what every fit of that problem shares."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from fexlit.expression.constants import count_fitted
from fexlit.expression.nodes import Node, walk
from fexlit.functionals.audit import Audit
from fexlit.functionals.blocks import Block, merged
from fexlit.functionals.functional import Functional, PointCounts
from fexlit.functionals.objective import Objective
from fexlit.functionals.regularity import Regularity, regularity
from fexlit.geometry import sampling
from fexlit.problem.hints import Hints, read_hints
from fexlit.seeding import generator

_REMEMBERED_SAMPLES = 6
# A scaled residual of this many machine epsilons is still rounding.
_ROUNDING_EPSILONS = 20
_NEARLY_EXACT_LOSS = 1e-20
# A system of modes holds its eigenvalues only as well as a discretisation gives them.
_NEARLY_EXACT_MODES = 1e-14
_VALIDATION_POINTS = 1500
# An average may be off by this many standard deviations of its quadrature.
_NOISE_ALLOWANCE = 3
# A change between the points is looked into if it is above this share of the visible residual.
_TOO_SMALL_TO_MATTER = 0.1
# Below this loss, a formula is worth a survey of the functions that are applied to it.
_TOO_GOOD_TO_TRUST = 1e-10


class AuditedLoss(NamedTuple):
    """A loss with what the audit found between the points, and without it."""

    total: float
    visible: float
    audit: Audit | None


@dataclass(eq=False)
class SampledProblem:
    """A functional with its hints and seed.

    Attributes:
        prototype: An empty tensor with the dtype and device that the fits use.
    """

    functional: Functional
    hints: Hints
    seed: int
    prototype: Tensor
    _samples: dict[Any, list[Block]] = field(default_factory=dict)

    def of_another(self, functional: Functional) -> "SampledProblem":
        """Return another problem's functional with the same seed and precision."""
        hints = read_hints(functional.problem, self.hints.from_statement)
        return SampledProblem(functional, hints, self.seed, self.prototype)

    def on_the_cpu(self) -> "SampledProblem":
        if self.prototype.device.type == "cpu":
            return self
        return SampledProblem(self.functional, self.hints, self.seed, self.prototype.cpu())

    @cached_property
    def samples(self) -> np.ndarray:
        """Some points of the domain, for judging the size and smoothness of formulas."""
        domain = self.functional.domain
        count = sampling.affordable(domain, 256, 300_000)
        return sampling.uniform(domain, count, generator(self.seed, "samples"))

    @property
    def round_off(self) -> float:
        """The loss below which differences are rounding."""
        return (_ROUNDING_EPSILONS * torch.finfo(self.prototype.dtype).eps) ** 2

    @property
    def nearly_exact(self) -> float:
        """The loss below which a formula may be a closed form."""
        is_of_modes = self.functional.problem.modes_of is not None
        return max(_NEARLY_EXACT_MODES if is_of_modes else _NEARLY_EXACT_LOSS, self.round_off)

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(values)).to(self.prototype)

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

    def blocks_to_fit(self, formula: Node, richness: float = 3.0) -> list[Block]:
        """Return the functional on enough points to trust a fit of all of a formula's constants."""
        # Free weights on a long vector are close to linear, and need few points each.
        is_long = any(node.kind == "weights" for node in walk(formula))
        counts = self.counts_for(count_fitted(formula), 1.0 if is_long else richness)
        return self.blocks(counts, "refining")

    @cached_property
    def validation(self) -> list[Block]:
        """The functional on points that no fit sees."""
        interior = sampling.affordable(self.functional.domain, _VALIDATION_POINTS, 60_000)
        return self.blocks(PointCounts(max(interior, 64), max(interior // 6, 64)), "validation")

    def loss_of_rows(self, rows: Sequence[Tensor]) -> float:
        """Return the loss of the rows that a formula gives on the `validation` blocks."""
        pairs = zip(self.validation, rows, strict=True)
        rows = [_beyond_noise(b, r) if b.role == "estimate" else self._seen(b, r) for b, r in pairs]
        return float(self.functional.loss(self.validation, rows))

    def _seen(self, block: Block, rows: Tensor) -> Tensor:
        """Leave out the rows at infinity in which an overflow meets an underflow.

        Such a formula may be right, as exp(x)*erfc(x) is. The verdict still makes no claim for it.
        """
        if self.functional.domain.is_bounded or block.group > 1:
            return rows
        reach = sampling.FAR[0] / 2 * self.functional.domain.half_widths
        is_far = self.tensor(1.0 * (np.abs(block.points) > reach).any(axis=1)) > 0
        return torch.where(is_far & rows.isnan(), 0, rows)

    def loss(self, formula: Node) -> float:
        """Return the loss at and between the validation points; infinity if it is unusable."""
        return self.audited_loss(formula).total

    def visible_loss(self, formula: Node) -> float:
        objective = Objective(formula, self.validation, self.prototype)
        return self.loss_of_rows(objective.block_rows(self.prototype.new_zeros(1, 1, 0)))

    def audited_loss(self, formula: Node) -> AuditedLoss:
        loss = self.visible_loss(formula)
        usable = math.isfinite(loss) and self.functional.admits(formula)
        if not usable or self.regularity(formula) == Regularity.SINGULAR:
            return AuditedLoss(math.inf, math.inf, None)
        if self.functional.problem.modes_of and loss < self.nearly_exact:
            # Far out, the last digits of the eigenvalues would fail it. Each mode is audited alone.
            return AuditedLoss(loss, loss, None)
        audit = self.functional.audit(formula, _TOO_SMALL_TO_MATTER * min(abs(loss), 1) ** 0.5)
        hidden = audit.hidden if audit else 0.0
        if abs(loss) < _TOO_GOOD_TO_TRUST:
            hidden += self.functional.unsampled(formula)
        return AuditedLoss(loss + min(hidden, 1e100) ** 2, loss, audit)

    def regularity(self, formula: Node) -> Regularity:
        return regularity(formula, self.functional.domain, self.samples)


def _beyond_noise(block: Block, rows: Tensor) -> Tensor:
    """Count only the part of an average's mismatch that quadrature error cannot explain."""
    noise = rows.std(dim=-1, keepdim=True) if block.rows > 1 else 10 / block.group
    allowance = _NOISE_ALLOWANCE * noise + 2 / block.group**2
    return (rows.mean(dim=-1, keepdim=True).abs() - allowance).clamp(min=0) * block.rows**0.5
