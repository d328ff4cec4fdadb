"""A formula with parameters, put into the blocks of a functional: residuals and their Jacobian."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache

import torch
from torch import Tensor

from fexlit.expression.calculus import substitute
from fexlit.expression.nodes import Node
from fexlit.expression.program import Program, Series
from fexlit.functionals.blocks import WEIGHT, Block

_Bound = Callable[[Tensor | None], list[Tensor]]
# Nominal seconds for the linear algebra of an iteration, and for each entry of its Jacobian.
_SOLVING, _ENTRY = 4e-4, 2e-9


@lru_cache(maxsize=96)
def _program(form: Node, formula: Node, jacobian: bool) -> Program:
    return Program([WEIGHT * substitute(form, formula)], jacobian)


def block_tensors(block: Block, prototype: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
    """Return a block's points and columns with the dtype and device of `prototype`."""
    columns = {**block.data, "weight": block.weights[:, None]}
    moved = {name: torch.from_numpy(values).to(prototype) for name, values in columns.items()}
    return torch.from_numpy(block.points).to(prototype), moved


def to_rows(block: Block, values: Tensor) -> Tensor:
    """Reduce weighted values, with points along the last axis, to a block's rows."""
    if block.group > 1:
        values = values.unflatten(-1, (-1, block.group)).sum(dim=-1)
    return values - values.mean(dim=-1, keepdim=True) if block.centered else values


class Objective:
    """Residuals as functions of parameters of shape (sequences, starts, p).

    Attributes:
        work: The nominal seconds that the calls of `system` have taken.
    """

    def __init__(
        self,
        formula: Node,
        blocks: Sequence[Block],
        prototype: Tensor,
        slots: Sequence[Series] = (),
    ) -> None:
        self.formula, self.blocks, self._prototype, self._slots = formula, blocks, prototype, slots
        self.rows = sum(block.rows for block in blocks)
        self.work = 0.0
        self._buffer: Tensor | None = None
        self._targets: list[tuple[Tensor, Tensor, list[Tensor]]] = []

    def _bind(self, jacobian: bool) -> list[tuple[Program, _Bound]]:
        programs = [_program(block.form, self.formula, jacobian) for block in self.blocks]
        return [
            (program, program.bind(*block_tensors(block, self._prototype), self._slots))
            for program, block in zip(programs, self.blocks, strict=True)
        ]

    @cached_property
    def _values(self) -> list[tuple[Program, _Bound]]:
        return self._bind(jacobian=False)

    @cached_property
    def _slopes(self) -> list[tuple[Program, _Bound]]:
        return self._bind(jacobian=True)

    def block_rows(self, parameters: Tensor) -> list[Tensor]:
        """Return the rows of each block, of shape (sequences, starts, rows)."""
        batch = parameters.shape[:-1]
        return [
            to_rows(block, run(parameters)[0][..., 0].expand(*batch, len(block.points)))
            for block, (_, run) in zip(self.blocks, self._values, strict=True)
        ]

    def residuals(self, parameters: Tensor) -> Tensor:
        return torch.cat(self.block_rows(parameters), dim=-1)

    def system(self, parameters: Tensor) -> Tensor:
        """Return (sequences, starts, p + 1, rows): the Jacobian, and under it the residuals.

        The result is a buffer that the next call overwrites.
        """
        shape = (*parameters.shape[:-1], parameters.shape[-1] + 1, self.rows)
        if self._buffer is None or self._buffer.shape != shape:
            self._allocate(parameters.new_zeros(shape))
        assert self._buffer is not None
        parts = zip(self.blocks, self._slopes, self._targets, strict=True)
        self.work += _SOLVING + _ENTRY * self._buffer.numel() * (1 + shape[-2] / 30)
        for block, (program, run), (rows, raw, views) in parts:
            self.work += program.cost(
                len(block.points) * math.prod(shape[:-2]), block.points.shape[1]
            )
            for view, values in zip(views, run(parameters), strict=True):
                view.copy_(values)
            if raw is not rows:
                rows.copy_(to_rows(block, raw))
        return self._buffer

    def _allocate(self, buffer: Tensor) -> None:
        self._buffer, self._targets = buffer, []
        pieces = buffer.split([block.rows for block in self.blocks], dim=-1)
        for block, (program, _), rows in zip(self.blocks, self._slopes, pieces, strict=True):
            direct = block.group == 1 and not block.centered
            raw = rows if direct else buffer.new_zeros(*buffer.shape[:-1], len(block.points))
            spans = [(buffer.shape[-2] - 1, 1), *program.parameters]
            views = [raw.narrow(-2, offset, size or 1).mT for offset, size in spans]
            self._targets.append((rows, raw, views))
