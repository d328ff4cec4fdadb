"""Levenberg-Marquardt with geodesic acceleration, for one fit of a few hundred constants.

A step is v + a/2, where (J'J + damping*I) v = -J'r, and a solves the same system for the second
derivative of r along v, taken by a finite difference. One damping for all constants keeps the
steps short in those that have little effect, and so keeps the constants moderate.
"""

import math

import torch
from torch import Tensor

from fexlit.fitting.layered_objective import LayeredObjective

_AFTER_GAIN, _AFTER_FAILURE = 1 / 3, 2.5
_PROBE = 0.1
# The constants' squares are charged at this share of the loss, or of a small loss at most, which
# keeps terms from growing only to cancel.
_RIDGE, _SMALL_LOSS = 0.3, 1e-4
# A correction longer than this share of the step shows that the step is too long.
_MAX_BEND = 0.75
_MAX_TRIES = 12
# The damping stays above this many roundings of the largest entry of J'J.
_LEAST_DAMPING = 0.3


def gram(system: Tensor) -> Tensor:
    if system.device.type == "cpu":
        # NumPy sees that the product is symmetric, and does half the work.
        rows = system.numpy()
        return torch.from_numpy(rows @ rows.T)
    return system @ system.T


def _factor(matrix: Tensor, damping: float) -> Tensor | None:
    """Return None if rounding has left the damped matrix indefinite."""
    damped = matrix[:-1, :-1].clone()
    damped.diagonal().add_(damping)
    factor, failure = torch.linalg.cholesky_ex(damped)
    return None if failure else factor


def _solved(factor: Tensor, values: Tensor) -> Tensor:
    half = torch.linalg.solve_triangular(factor, values[:, None], upper=False)
    return torch.linalg.solve_triangular(factor.T, half, upper=True)[:, 0]


def promised_loss(objective: LayeredObjective, values: Tensor, damping: float) -> float:
    """Return the loss that one step would reach if the residuals were linear."""
    matrix = gram(objective.system(values))
    dampings = (max(damping, _floor(matrix)) * _AFTER_FAILURE**k for k in range(_MAX_TRIES))
    factor = next((f for d in dampings if (f := _factor(matrix, d)) is not None), None)
    if factor is None:
        return math.inf
    loss = matrix[-1, -1] - matrix[-1, :-1] @ _solved(factor, matrix[-1, :-1])
    return float(loss.nan_to_num(math.inf, math.inf).clamp(min=0))


def _floor(matrix: Tensor) -> float:
    return _LEAST_DAMPING * torch.finfo(matrix.dtype).eps * float(matrix.diagonal().max())


def descend(
    objective: LayeredObjective, values: Tensor, damping: float, iterations: int
) -> tuple[Tensor, float, float]:
    """Return the constants, the loss and the damping after some iterations."""
    loss = math.inf
    for _ in range(iterations):
        system = objective.system(values)
        matrix = gram(system)
        loss = float(matrix[-1, -1] + 0 * matrix.diagonal().sum())
        if not 0 < loss < math.inf:
            return values, math.inf if loss else 0.0, damping
        ridge = _RIDGE * min(loss, _SMALL_LOSS) / (float(values.square().sum()) + len(values))
        matrix.diagonal()[:-1].add_(ridge)
        matrix[-1, :-1] += ridge * values
        damping, before = max(damping, _floor(matrix)), damping
        for _ in range(_MAX_TRIES):
            if (factor := _factor(matrix, damping)) is None:
                damping *= _AFTER_FAILURE
                continue
            velocity = -_solved(factor, matrix[-1, :-1])
            change = objective.residuals(values + _PROBE * velocity) - system[-1]
            bend = (
                2
                / _PROBE
                * (system[:-1] @ change / _PROBE - matrix[:-1, :-1] @ velocity + ridge * velocity)
            )
            correction = -_solved(factor, bend) / 2
            trial = values + velocity + correction
            if correction.norm() <= _MAX_BEND * velocity.norm():
                reached = float(objective.residuals(trial).square().sum())
                if reached + ridge * float(trial.square().sum() - values.square().sum()) < loss:
                    values, loss, damping = trial, reached, damping * _AFTER_GAIN
                    break
            damping *= _AFTER_FAILURE
        else:
            if damping > loss:
                return values, loss, min(before, loss)
    return values, loss, damping
