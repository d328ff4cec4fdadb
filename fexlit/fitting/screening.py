"""Fit many sequences that share a template, from many starts, as one batch.

The fit runs on few points and drops the poor starts early. When a tree adds to a formula found
earlier, that formula stays fixed, and what small changes of its constants could do is projected out
of the residuals; so a new term is judged as if the whole had been refitted.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from fexlit.expression.constants import count_fitted, lift, linear_parameters
from fexlit.expression.nodes import Node
from fexlit.fitting import levenberg
from fexlit.fitting.starts import draw_starts
from fexlit.functionals.blocks import Block
from fexlit.functionals.functional import PointCounts
from fexlit.functionals.objective import Objective
from fexlit.functionals.sampled import SampledProblem
from fexlit.trees.operators import mixed_series
from fexlit.trees.templates import Template

# (share of the starts that go on, iterations). Sparse and dense starts compete separately: dense
# ones are ahead at first even where a sparse one is about to become exact.
ROUNDS = ((1.0, 6), (0.34, 6), (0.0, 8))
_WORK_OF_STARTING = 0.015
_FIRST_DAMPING = 0.1
# A parameter's step is measured in its column's size plus this share of the size at the start.
_COLUMN_FLOOR = 3e-3
# Of two starts, one with a further free constant must have a loss this many times smaller.
_PRICE_OF_A_CONSTANT = 1.03
# The refit of an earlier formula is damped by this share of its residual's length.
_REFIT_DAMPING = 1e-2


class Screened(NamedTuple):
    """The loss and parameters of the best start of each sequence, and the nominal seconds."""

    losses: np.ndarray
    values: np.ndarray
    work: float


def screening_counts(sampled: SampledProblem, template: Template) -> PointCounts:
    return sampled.counts_for(template.size + count_fitted(template.fixed), 1.0)


@torch.inference_mode()
def screen(
    sampled: SampledProblem,
    template: Template,
    operators: Sequence[tuple[str, ...]],
    starts: int,
    step: int,
    rng: np.random.Generator,
) -> Screened:
    """Fit one sequence for each tuple of operators."""
    blocks = sampled.blocks(screening_counts(sampled, template), "screening", step)
    slots = [
        mixed_series(names, sampled.prototype.device) for names in zip(*operators, strict=True)
    ]
    objective = Objective(template.formula, blocks, sampled.prototype, slots)
    drawn = draw_starts(sampled, template, operators, starts, rng)
    parameters, free = sampled.tensor(drawn.values), sampled.tensor(drawn.free)
    linear = sampled.tensor(linear_parameters(template.formula, template.size))
    gram_at = _gram(objective, sampled, template.fixed)

    # The outer weights are linear, so one Gauss-Newton step sets them.
    gram = gram_at(parameters)
    sizes = levenberg.column_sizes(gram)
    parameters = parameters + levenberg.damped_step(gram, free * linear, sizes, 1e-8)
    floor = _COLUMN_FLOOR * sizes.nan_to_num(0, 0, 0)
    damping = parameters.new_full((*parameters.shape[:-1], 1), _FIRST_DAMPING)
    merit = None
    for share, iterations in ROUNDS:
        if merit is not None:
            kept = _best_of_each_half(merit, max(1, round(share * starts / 2)))[..., None]
            state = (parameters, free, floor, damping.clamp(max=1.0))
            parameters, free, floor, damping = (part.take_along_dim(kept, dim=1) for part in state)
        parameters, losses, damping = levenberg.descend_together(
            gram_at, parameters, free, iterations, damping, linear, floor
        )
        merit = (losses + sampled.round_off) * _PRICE_OF_A_CONSTANT ** free.sum(dim=-1)
    best = cast(Tensor, merit).argmin(dim=1, keepdim=True)
    outcome = losses.take_along_dim(best, dim=1), parameters.take_along_dim(best[..., None], dim=1)
    best_losses, best_values = (part[:, 0].cpu().double().numpy() for part in outcome)
    return Screened(best_losses, best_values, objective.work + _WORK_OF_STARTING)


def _best_of_each_half(merit: Tensor, count: int) -> Tensor:
    half = merit.shape[1] // 2
    first, second = (
        part.argsort(dim=1, stable=True) for part in (merit[:, :half], merit[:, half:])
    )
    return torch.cat([first[:, :count], half + second[:, :count]], dim=1)


def _gram(objective: Objective, sampled: SampledProblem, fixed: Node) -> levenberg.Gram:
    if not count_fitted(fixed):
        return lambda parameters: levenberg.gram_of(objective.system(parameters))
    basis, shrunk = _projector_of_refit(sampled, fixed, tuple(objective.blocks))

    def gram_at(parameters: Tensor) -> Tensor:
        system = objective.system(parameters)
        flat = system.flatten(end_dim=-2)
        return levenberg.gram_of(flat.addmm(flat @ basis, shrunk, alpha=-1).view(system.shape))

    return gram_at


@lru_cache(maxsize=1)
def _projector_of_refit(
    sampled: SampledProblem, fixed: Node, blocks: tuple[Block, ...]
) -> tuple[Tensor, Tensor]:
    """Return B and C such that r - r B C is what remains of r after a damped refit of `fixed`."""
    formula, values = lift(fixed)
    system = Objective(formula, blocks, sampled.prototype).system(
        sampled.tensor(values)[None, None]
    )
    system = system[0, 0].nan_to_num(0, 0, 0)
    jacobian = torch.nn.functional.normalize(system[:-1], dim=-1, eps=1e-30)
    basis, singular, _ = torch.linalg.svd(jacobian.mT, full_matrices=False)
    # The linear model holds only for changes whose square is below the present residual.
    damping = _REFIT_DAMPING * system[-1].norm() + 1e-14
    return basis, (basis * (1 - (damping / (singular**2 + damping)).sqrt())).mT
