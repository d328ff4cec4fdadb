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

from fexlit.expression.constants import count_constants, lift, linear_parameters
from fexlit.expression.nodes import Node
from fexlit.expression.operators import mixed_series
from fexlit.expression.templates import Template
from fexlit.fitting import levenberg
from fexlit.fitting.context import Context
from fexlit.fitting.objective import Objective
from fexlit.fitting.starts import draw_starts
from fexlit.problem.blocks import Block
from fexlit.problem.functional import PointCounts

# (share of the starts that go on, iterations). Sparse and dense starts compete separately: dense
# ones are ahead at first even where a sparse one is about to become exact.
ROUNDS = ((1.0, 6), (0.34, 6), (0.0, 8))


class Screened(NamedTuple):
    """The loss and parameters of the best start of each sequence."""

    losses: np.ndarray
    values: np.ndarray


def screening_counts(context: Context, template: Template) -> PointCounts:
    return context.counts_for(template.size + count_constants(template.fixed), 1.0)


@torch.inference_mode()
def screen(
    context: Context,
    template: Template,
    operators: Sequence[tuple[str, ...]],
    starts: int,
    step: int,
    rng: np.random.Generator,
) -> Screened:
    """Fit one sequence for each tuple of operators."""
    blocks = context.blocks(screening_counts(context, template), "screening", step)
    slots = [mixed_series(names, context.like.device) for names in zip(*operators, strict=True)]
    objective = Objective(template.formula, blocks, context.like, slots)
    drawn = draw_starts(context, template, operators, starts, rng)
    parameters, free = context.tensor(drawn.values), context.tensor(drawn.free)
    linear = context.tensor(linear_parameters(template.formula, template.size))
    gram_at = _gram(objective, context, template.fixed)

    # The outer weights are linear, so one Gauss-Newton step sets them.
    gram = gram_at(parameters)
    sizes = levenberg.column_sizes(gram)
    parameters = parameters + levenberg.damped_step(gram, free * linear, sizes, 1e-8)
    floor = 3e-3 * sizes.nan_to_num(0, 0, 0)
    damping = parameters.new_full((*parameters.shape[:-1], 1), 0.1)
    merit = None
    for share, iterations in ROUNDS:
        if merit is not None:
            kept = _best_of_each_half(merit, max(1, round(share * starts / 2)))[..., None]
            state = (parameters, free, floor, damping.clamp(max=1.0))
            parameters, free, floor, damping = (part.take_along_dim(kept, dim=1) for part in state)
        parameters, losses, damping = levenberg.descend_together(
            gram_at, parameters, free, iterations, damping, linear, floor
        )
        # Of two equal fits, keep the one with fewer constants.
        merit = (losses + context.round_off) * 1.03 ** free.sum(dim=-1)
    best = cast(Tensor, merit).argmin(dim=1, keepdim=True)
    outcome = losses.take_along_dim(best, dim=1), parameters.take_along_dim(best[..., None], dim=1)
    return Screened(*[part[:, 0].cpu().double().numpy() for part in outcome])


def _best_of_each_half(merit: Tensor, count: int) -> Tensor:
    half = merit.shape[1] // 2
    first, second = (
        part.argsort(dim=1, stable=True) for part in (merit[:, :half], merit[:, half:])
    )
    return torch.cat([first[:, :count], half + second[:, :count]], dim=1)


def _gram(objective: Objective, context: Context, fixed: Node) -> levenberg.Gram:
    if not count_constants(fixed):
        return lambda parameters: levenberg.gram_of(objective.system(parameters))
    basis, shrunk = _reach(context, fixed, tuple(objective.blocks))

    def gram_at(parameters: Tensor) -> Tensor:
        system = objective.system(parameters)
        flat = system.flatten(end_dim=-2)
        return levenberg.gram_of(flat.addmm(flat @ basis, shrunk, alpha=-1).view(system.shape))

    return gram_at


@lru_cache(maxsize=1)
def _reach(context: Context, fixed: Node, blocks: tuple[Block, ...]) -> tuple[Tensor, Tensor]:
    """Return B and C such that r - r B C is what remains of r after a damped refit of `fixed`."""
    formula, values = lift(fixed)
    system = Objective(formula, blocks, context.like).system(context.tensor(values)[None, None])
    system = system[0, 0].nan_to_num(0, 0, 0)
    jacobian = torch.nn.functional.normalize(system[:-1], dim=-1, eps=1e-30)
    basis, singular, _ = torch.linalg.svd(jacobian.mT, full_matrices=False)
    # The linear model holds only for changes whose square is below the present residual.
    damping = 1e-2 * system[-1].norm() + 1e-14
    return basis, (basis * (1 - (damping / (singular**2 + damping)).sqrt())).mT
