"""Fit many tapes at once with PyTorch, on any device. It follows the compiled interpreter.

Each point gets its own copy of the constants, so one backward pass gives the whole Jacobian.
"""

import math

import numpy as np
import torch
from torch import Tensor

from fexlit.tapes.batched_series import taylor_series
from fexlit.tapes.fitting import fit_tapes
from fexlit.tapes.layout import ADD, EXP, FIXED, HELD, JOIN, LEAF, POW, Machine, Target

_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-7, 1e-28, 1e3
_ROUND_OFF, _NO_GAIN = 1e-31, 0.998


class _Runner:
    """Runs tapes to jets of shape (tapes, parts, points), as a stack machine."""

    def __init__(
        self, machine: Machine, tapes: np.ndarray, products: np.ndarray, like: Tensor
    ) -> None:
        self.machine, self.like = machine, like
        length = int(tapes["length"].max())
        is_used = np.arange(length) < tapes["length"][:, None]
        self.codes = np.where(is_used, tapes["codes"][:, :length], JOIN)
        self.numbers = tapes["numbers"][:, :length]
        is_binary = (self.codes > LEAF) & (self.codes < EXP) & (self.codes != JOIN)
        # Where each node leaves its jet. The unknowns of a system stay side by side.
        self.tops = np.cumsum((self.codes <= LEAF) * 1 - is_binary, axis=1) - 1
        self.products = torch.from_numpy(products.T.copy()).to(like.device)

    def _times(self, a: Tensor, b: Tensor) -> Tensor:
        left, right, both = self.products
        return torch.zeros_like(a).index_add(1, both, a[:, left] * b[:, right])

    def _apply(
        self, code: int, z: Tensor, constant: Tensor, table: np.ndarray, order: int
    ) -> Tensor:
        series = taylor_series(self.machine, code, z[:, 0], constant, table, order)
        is_value = (torch.arange(z.shape[1], device=z.device) == 0)[:, None]
        offset, total = z * ~is_value, series[order][:, None] * is_value
        for m in reversed(range(order)):
            total = self._times(total, offset) + series[m][:, None] * is_value
        return total

    def __call__(self, constants: Tensor, leaves: Tensor, order: int) -> Tensor:
        """Return the stack. `constants` are (tapes, nodes, points), and `leaves` has their jets."""
        count, (parts, points) = len(self.codes), leaves.shape[-2:]
        stack = self.like.new_zeros(count, int(self.tops.max()) + 2, parts, points)
        for k in range(self.codes.shape[1]):
            for code in set(self.codes[:, k].tolist()) - {JOIN}:
                chosen = np.flatnonzero(self.codes[:, k] == code)
                which, top, number = (
                    torch.from_numpy(np.asarray(a, np.int64)).to(self.like.device)
                    for a in (
                        chosen,
                        self.tops[chosen, k],
                        self.numbers[chosen, k] * (code == LEAF),
                    )
                )
                a, b = stack[which, top], stack[which, top + 1]
                if code <= FIXED:
                    jet = torch.cat([constants[which, k, None], torch.zeros_like(a[:, 1:])], dim=1)
                elif code == LEAF:
                    jet = leaves.expand(count, -1, -1, -1)[which, number]
                elif code < POW:
                    jet = a + b if code == ADD else self._times(a, b)
                else:
                    jet = self._apply(code, a, b[:, 0], self.numbers[chosen, k], order)
                stack = stack.index_put((which, top), jet)
        return stack


class _Rows:
    """A target on a device."""

    def __init__(self, machine: Machine, target: Target, like: Tensor) -> None:
        rows, self.like, self.target = target.rows, like, target
        n, parts, self.order = rows.points, rows.parts, int(rows.degrees[: rows.parts].max())
        self.source = self.tensor(rows.source[:n])
        self.linear = self.tensor(rows.linear[: rows.unknowns * parts * n]).view(-1, parts, n)
        used = [t["numbers"][t["codes"] == LEAF].max() + 1 for t in target.terms]
        columns = int(max(used, default=rows.variables))
        self.inputs = self.tensor(rows.inputs[: columns * n]).view(-1, n)
        is_slope = rows.supports[:parts] == 1 << np.arange(rows.variables)[:, None]
        slopes = self.tensor(1.0 * (is_slope & (rows.degrees[:parts] == 1)))[:, 1:, None]
        values = self.inputs[: rows.variables, None]
        self.leaves = torch.cat([values, slopes.expand(-1, -1, n)], dim=1)[None]
        matrix = np.eye(n)[:, : rows.count] * (rows.count == n)
        matrix[np.arange(n), rows.row_of[:n] if rows.count < n else np.arange(n)] = 1
        matrix[:, : rows.centred] -= matrix[:, : rows.centred].sum(1, keepdims=True) / max(
            rows.centred, 1
        )
        self.to_rows, self.machine = self.tensor(matrix), machine

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(np.array(values)).to(self.like)

    def at_points(self, runner: _Runner, constants: Tensor) -> Tensor:
        rows, count = self.target.rows, len(constants)
        jets = runner(constants, self.leaves, self.order)[:, : rows.unknowns]
        total = self.source + (jets * self.linear).sum(dim=(1, 2))
        first, end = rows.variables, rows.variables + rows.unknowns * rows.parts
        given = self.inputs.expand(count, -1, -1)
        for term, (start, stop, _) in zip(self.target.terms, self.target.spans, strict=True):
            inputs = torch.cat([given[:, :first], jets.flatten(1, 2), given[:, end:]], dim=1)
            inner = _Runner(self.machine, np.repeat(term, count), np.zeros((1, 3), int), self.like)
            numbers = self.tensor(inner.numbers)[..., None].expand(-1, -1, stop - start)
            values = inner(numbers, inputs[:, :, None, start:stop], 0)[:, 0, 0]
            total = total + torch.nn.functional.pad(values, (start, rows.points - stop))
        return total


def _linearised(
    rows: _Rows, runner: _Runner, numbers: Tensor, free: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the residuals (tapes, rows), and the Jacobian (tapes, rows, constants)."""
    with torch.inference_mode(False), torch.enable_grad():
        spread = numbers[..., None].repeat(1, 1, rows.target.rows.points).requires_grad_()
        values = rows.at_points(runner, spread)
        (slopes,) = torch.autograd.grad(values.sum() + 0 * spread.sum(), spread)
    slopes = slopes.gather(1, free.clamp(min=0)[..., None].expand(-1, -1, slopes.shape[-1]))
    slopes = torch.where(free[..., None] >= 0, slopes, 0).nan_to_num(0, 0, 0)
    return values.detach() @ rows.to_rows, (slopes @ rows.to_rows).mT


def _step(residuals: Tensor, jacobian: Tensor, damping: Tensor) -> Tensor:
    norms = jacobian.norm(dim=1, keepdim=True).clamp(min=1e-30)
    below = torch.diag_embed(damping.sqrt()[:, None].expand(-1, jacobian.shape[-1]))
    basis, triangle = torch.linalg.qr(torch.cat([jacobian / norms, below], dim=1))
    shares = basis[:, : residuals.shape[1]].mT @ residuals.nan_to_num(0, 0, 0)[..., None]
    return -torch.linalg.solve_triangular(triangle, shares, upper=True)[..., 0] / norms[:, 0]


def fit_in_batches(
    like: Tensor,
    machine: Machine,
    target: Target,
    tapes: np.ndarray,
    bars: np.ndarray,
    iterations: int,
) -> None:
    """Do what `fit_tapes` does, with the dtype and on the device of `like`."""
    # With no iterations this only measures the tapes, and shows which are finite at the start.
    fit_tapes(machine, target, tapes, bars, 0)
    if not len(due := np.flatnonzero(tapes["loss"] < math.inf)):
        return
    rows, products = _Rows(machine, target, like), target.rows.products[: target.rows.product_count]
    runner = _Runner(machine, tapes[due], products, like)
    is_free = runner.codes <= HELD
    places = np.argsort(~is_free, axis=1, kind="stable")[:, : max(1, is_free.sum(axis=1).max())]
    free = torch.from_numpy(np.where(np.take_along_axis(is_free, places, 1), places, -1))
    free, numbers = free.to(like.device), rows.tensor(runner.numbers)
    residuals, jacobian = _linearised(rows, runner, numbers, free)
    damping = like.new_full((len(due),), _FIRST_DAMPING)
    for _ in range(iterations):
        losses = residuals.square().sum(dim=1)
        steps = _step(residuals, jacobian, damping) * (free >= 0)
        trial = numbers.scatter_add(1, free.clamp(min=0), steps)
        after, slopes = _linearised(rows, runner, trial, free)
        reached = after.square().sum(dim=1)
        is_better = reached < losses
        numbers = torch.where(is_better[:, None], trial, numbers)
        residuals = torch.where(is_better[:, None], after, residuals)
        jacobian = torch.where(is_better[:, None, None], slopes, jacobian)
        damping = torch.where(is_better, damping * 0.03, (40 * damping).clamp(min=1e-14))
        damping = damping.clamp(_LEAST_DAMPING, _MOST_DAMPING)
        is_moving = torch.where(is_better, reached < _NO_GAIN * losses, damping < _MOST_DAMPING)
        if not (is_moving & (losses > _ROUND_OFF)).any():
            break
    fitted = tapes[due]
    found = numbers.cpu().double().numpy()
    fitted["numbers"][:, : found.shape[1]] = np.where(is_free, found, runner.numbers)
    # The losses that islands compare are all in float64, and all pass the same test of limits.
    fit_tapes(machine, target, fitted, bars, 0)
    fitted["work"] *= iterations / 3
    tapes[due] = fitted
