"""The paper's optimisers, Adam and BFGS, for functionals of any form."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from fexlit.expression.nodes import Node
from fexlit.functionals.functional import PointCounts
from fexlit.functionals.objective import Objective
from fexlit.functionals.sampled import SampledProblem

LossFunction = Callable[[Tensor], Tensor]
# For functionals that do not set their own.
_COUNTS = PointCounts(1000, 200)


def loss_function(sampled: SampledProblem, formula: Node, *purpose: int | str) -> LossFunction:
    """Return the functional as a differentiable function of a parameter vector."""
    blocks = sampled.blocks(_COUNTS, *purpose)
    objective = Objective(formula, blocks, sampled.prototype)
    return lambda values: sampled.functional.loss(blocks, objective.block_rows(values[None, None]))[
        0, 0
    ]


def _gradient(loss_at: LossFunction, parameters: Tensor) -> tuple[Tensor, Tensor]:
    with torch.enable_grad():
        leaf = parameters.detach().requires_grad_()
        loss = loss_at(leaf)
        if not loss.requires_grad:
            return loss, torch.zeros_like(leaf)
        return loss.detach(), torch.autograd.grad(loss, leaf)[0]


def adam(
    loss_at: LossFunction,
    parameters: Tensor,
    rates: list[float],
    state: dict[str, Any] | None = None,
) -> tuple[Tensor, dict[str, Any]]:
    """Take one step at each learning rate. The returned state lets a later call carry on."""
    parameters = parameters.clone()
    optimiser = torch.optim.Adam([parameters], fused=parameters.device.type in ("cpu", "cuda"))
    if state:
        optimiser.load_state_dict(state)
    for rate in rates:
        optimiser.param_groups[0]["lr"] = rate
        parameters.grad = _gradient(loss_at, parameters)[1]
        optimiser.step()
    return parameters.detach(), optimiser.state_dict()


def cosine_rates(initial: float, total: int, steps: range) -> list[float]:
    return [initial * (1 + math.cos(math.pi * step / total)) / 2 for step in steps]


def bfgs(
    loss_at: LossFunction, parameters: Tensor, iterations: int, line_search: bool = False
) -> tuple[Tensor, float]:
    """Run limited-memory BFGS with unit steps, and return the best point that it visited."""
    if not len(parameters):
        return parameters, float(loss_at(parameters).nan_to_num(math.inf, math.inf))
    current = parameters.clone()
    best, best_loss = parameters, parameters.new_tensor(math.inf)
    careful: dict[str, Any] = {
        "line_search_fn": "strong_wolfe",
        "tolerance_grad": 1e-14,
        "tolerance_change": 0,
    }
    optimiser = torch.optim.LBFGS(
        [current], max_iter=iterations, **(careful if line_search else {})
    )

    def closure() -> Tensor:
        nonlocal best, best_loss
        loss, current.grad = _gradient(loss_at, current)
        better = loss < best_loss
        best, best_loss = torch.where(better, current, best), torch.where(better, loss, best_loss)
        if not loss.isfinite():
            raise OverflowError
        return loss

    try:
        optimiser.step(closure)
        closure()
    except OverflowError:
        pass
    return best, float(best_loss)


def on_cpu(state: Any) -> Any:
    """Return a nested state with its tensors on the CPU, fit to be sent to another rank."""
    if isinstance(state, dict):
        return {key: on_cpu(value) for key, value in state.items()}
    return state.cpu() if isinstance(state, Tensor) else state
