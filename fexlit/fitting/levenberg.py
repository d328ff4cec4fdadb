"""Levenberg-Marquardt, twice: many small fits at once, and one fit to full precision."""

from collections.abc import Callable

import torch
from torch import Tensor

from fexlit.expression.constants import linear_parameters
from fexlit.functionals.objective import Objective

# Maps parameters (..., p) to the Gram matrix (..., p + 1, p + 1) of the Jacobian and residuals.
Gram = Callable[[Tensor], Tensor]
# Parameters in which a formula is linear are damped this much less than the others.
_LINEAR_DAMPING = 1e-3
# What a batched fit's damping is multiplied by after a step that gains, and after one that fails.
_AFTER_GAIN, _AFTER_FAILURE = 0.12, 12
# A precise fit tries these multiples of its damping at once, and raises it if all of them fail.
_TRIED_DAMPINGS = (0.01, 0.3, 10.0)
_AFTER_ALL_FAIL = 1e3
# A column's remembered length shrinks by at most this factor an iteration.
_COLUMN_MEMORY = 0.7


def gram_of(system: Tensor) -> Tensor:
    return system @ system.mT


def loss_of(gram: Tensor) -> Tensor:
    """Return the sum of squares, or infinity for a fit in which anything overflowed."""
    broken = 0 * gram.diagonal(dim1=-2, dim2=-1).sum(dim=-1)
    return (gram[..., -1, -1] + broken).nan_to_num(torch.inf, torch.inf)


def column_sizes(gram: Tensor) -> Tensor:
    """Return the squared length of each column of the Jacobian."""
    return gram.diagonal(dim1=-2, dim2=-1)[..., :-1]


def damped_step(gram: Tensor, free: Tensor, sizes: Tensor, damping: Tensor | float) -> Tensor:
    """Solve (J'J + damping*diag(sizes)) step = -J'r in the parameters where `free` is 1."""
    scale = free * (sizes + torch.finfo(sizes.dtype).tiny ** 0.5).rsqrt()
    matrix = gram[..., :-1, :-1] * scale[..., None] * scale[..., None, :]
    matrix.diagonal(dim1=-2, dim2=-1).add_(damping)
    factor, failure = torch.linalg.cholesky_ex(matrix)
    step = torch.cholesky_solve((scale * gram[..., -1, :-1])[..., None], factor)[..., 0]
    # No step is no gain, which raises the damping.
    return torch.where(failure[..., None] > 0, 0, -scale * step)


def descend_together(
    gram_at: Gram,
    parameters: Tensor,
    free: Tensor,
    iterations: int,
    damping: Tensor,
    linear: Tensor,
    floor: Tensor | float = 0.0,
) -> tuple[Tensor, Tensor, Tensor]:
    """Improve a batch of independent fits, with no host synchronisation.

    The parameters marked in `linear` are hardly damped, and a trial is judged by its loss once they
    are solved for: variable projection, at no extra evaluation. Steps in the others are measured in
    their column sizes plus `floor`, which keeps one that has almost no effect from leaping.
    Returns the parameters, losses and dampings.
    """
    least = 50 * torch.finfo(parameters.dtype).eps
    solved, caution = free * linear, 1 - linear * (1 - _LINEAR_DAMPING)

    def projected(gram: Tensor) -> tuple[Tensor, Tensor]:
        step = damped_step(gram, solved, column_sizes(gram), 1e4 * least)
        loss = loss_of(gram)
        remaining = loss + (step * gram[..., -1, :-1]).sum(dim=-1)
        return torch.maximum(remaining, 1e-6 * loss).nan_to_num(torch.inf, torch.inf), step

    gram = gram_at(parameters)
    loss = projected(gram)[0]
    for _ in range(iterations):
        sizes = column_sizes(gram) + floor
        trial = parameters + damped_step(gram, free, sizes, (damping * caution).clamp(min=least))
        trial_gram = gram_at(trial)
        trial_loss = projected(trial_gram)[0]
        better = (trial_loss < loss)[..., None]
        parameters = torch.where(better, trial, parameters)
        gram = torch.where(better[..., None], trial_gram, gram)
        loss = torch.minimum(trial_loss, loss)
        damping = torch.where(
            better, (damping * _AFTER_GAIN).clamp(min=least), damping * _AFTER_FAILURE
        )
    return parameters + projected(gram)[1].nan_to_num(0, 0, 0), loss, damping


def descend_precisely(
    objective: Objective,
    start: Tensor,
    iterations: int,
    patience: float = 0.01,
    is_overdue: Callable[[], bool] = bool,
) -> tuple[Tensor, float]:
    """Fit one parameter vector as far as round-off allows, and return it with its loss.

    With the column-scaled Jacobian J = U S V', a step is -V S/(S^2 + damping) U' r, which avoids
    squaring the condition number as J'J would. Several dampings are tried at once, each also with
    the same formula applied to r(p + step) - r - J step, which lets it follow a curved valley.
    `start` has shape (p,). It stops when three iterations gain less than the share `patience`,
    or once it is overdue: with thousands of parameters, one iteration takes seconds.
    """
    parameters = start
    factors = start.new_tensor(_TRIED_DAMPINGS)[:, None]
    linear = torch.from_numpy(linear_parameters(objective.formula, len(start))).to(start)
    boldness = 1 + linear * (_LINEAR_DAMPING**-0.5 - 1)
    epsilon = torch.finfo(start.dtype).eps
    loss = _losses(objective.residuals(parameters[None, None])[0])[0]
    damping = (100 * loss).clamp(epsilon**2, 1e-5)
    earlier, sizes = float(loss), None
    for iteration in range(iterations if len(start) and earlier < torch.inf else 0):
        if is_overdue():
            break
        system = objective.system(parameters[None, None])[0, 0].nan_to_num(0, 0, 0)
        jacobian, residuals = system[:-1], system[-1]
        lengths = jacobian.norm(dim=-1).nan_to_num(posinf=0)
        sizes = lengths if sizes is None else torch.maximum(lengths, _COLUMN_MEMORY * sizes)
        scale = torch.where(sizes > 0, 1 / sizes, 0) * boldness
        basis, triangle = torch.linalg.qr((jacobian * scale[:, None]).mT)
        try:
            left, singular, right = torch.linalg.svd(triangle, full_matrices=False)
        except torch.linalg.LinAlgError:
            break
        dampings = damping * factors
        gains = singular / (singular**2 + dampings)
        steps = -(residuals @ basis @ left * gains) @ right * scale
        reached = objective.residuals((parameters + steps)[None])[0]
        curvature = (reached - residuals - steps @ jacobian).nan_to_num(0, 0, 0)
        corrected = steps - (curvature @ basis @ left * gains) @ right * scale
        improved = objective.residuals((parameters + corrected)[None])[0]
        best, choice = _losses(torch.cat([reached, improved])).min(dim=0, keepdim=True)
        better = best[0] < loss
        step = torch.cat([steps, corrected]).index_select(0, choice)[0]
        chosen = dampings.index_select(0, choice % len(factors))[0, 0]
        parameters = torch.where(better, parameters + step, parameters)
        damping = torch.where(better, chosen.clamp(min=100 * epsilon**2), damping * _AFTER_ALL_FAIL)
        loss = torch.minimum(best[0], loss)
        if iteration % 3 == 2:
            current = float(loss)
            if current < epsilon**2 or current > (1 - patience) * earlier:
                break
            earlier = current
    return parameters, float(loss)


def _losses(residuals: Tensor) -> Tensor:
    return residuals.square().sum(dim=-1).nan_to_num(torch.inf, torch.inf)
