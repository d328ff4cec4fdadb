"""A layered formula put into the blocks of a functional: residuals and their Jacobian.

Binding to points is the only work that grows with the dimension.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from fexlit.expression import nodes
from fexlit.expression.calculus import derivative
from fexlit.expression.jets import BoundForm, jet_form
from fexlit.expression.nodes import Node
from fexlit.expression.program import compiled
from fexlit.fitting.taylor import Channels, LayerPass, channels_for
from fexlit.functionals.blocks import WEIGHT, Block
from fexlit.functionals.objective import block_tensors, to_rows
from fexlit.geometry.domain import Domain
from fexlit.trees.layered import Layered

# Up to this many columns, derivatives are carried by coordinate; beyond it, by leaf.
_FEW_COLUMNS = 3
# Nominal seconds: for a tensor operation, for an entry that it touches, and for a multiplication.
_CALL, _ENTRY, _FLOP = 4e-6, 7e-10, 3.6e-11


class _BoundBlock(NamedTuple):
    block: Block
    form: BoundForm
    channels: Channels
    places: list[tuple[int, int]]
    inputs: Tensor


def _leaf_derivative(leaf: Node, variables: Sequence[Node], orders: Sequence[int]) -> Node:
    if leaf in variables:
        position = variables.index(leaf)
        return leaf if not any(orders) else nodes.number(int(sum(orders) == orders[position] == 1))
    for variable, order in zip(variables, orders, strict=True):
        for _ in range(order):
            leaf = derivative(leaf, variable.value)
    return leaf


class LayeredObjective:
    """Residuals as functions of the flat constants (p,) of formulas shaped like `layered`.

    Attributes:
        work: The nominal seconds that its calls have taken.
    """

    def __init__(
        self, layered: Layered, blocks: Sequence[Block], domain: Domain, prototype: Tensor
    ) -> None:
        self.layered, self.rows = layered, sum(block.rows for block in blocks)
        self._shapes = [matrix.shape for matrix in layered.weights]
        self._variables = layered.leaves
        if domain.width <= _FEW_COLUMNS:
            self._variables = tuple(
                nodes.coordinate(domain.coordinate_at(k)) for k in range(domain.width)
            )
        self._whitening = torch.from_numpy(layered.whitening).to(prototype)
        self._bound = [self._bind(block, prototype) for block in blocks]
        self._buffer: Tensor | None = None
        self.work = sum(
            200 * _CALL + 40 * _ENTRY * b.points.size * (1 + len(layered.leaves)) for b in blocks
        )
        self._pass_work = sum(
            len(b.channels.orders)
            * (
                len(self._shapes) * 5 * _CALL
                + 5 * _ENTRY * sum(layered.widths) * len(b.block.points)
            )
            + 15 * _CALL
            for b in self._bound
        )

    def _bind(self, block: Block, prototype: Tensor) -> _BoundBlock:
        form = jet_form(WEIGHT * block.form, self.layered.frame, self._variables)
        channels = channels_for(
            frozenset([(0,) * len(self._variables), *[jet.orders for jet in form.jets]])
        )
        points, data = block_tensors(block, prototype)
        wanted = [
            _leaf_derivative(leaf, self._variables, orders)
            for orders in channels.orders
            for leaf in self.layered.leaves
        ]
        values = [v[:, 0].expand(len(points)) for v in compiled(*wanted).bind(points)(None)]
        raw = torch.stack(values).unflatten(0, (len(channels.orders), -1))
        one = torch.zeros_like(raw[:, :1])
        one[0] = 1
        inputs = torch.cat([self._whitening @ torch.cat([raw, one], dim=1), one], dim=1)
        places = [(channels.place[jet.orders], jet.output) for jet in form.jets]
        return _BoundBlock(block, form.bind(points, data), channels, places, inputs)

    def _passes(self, values: Tensor, for_jacobian: bool) -> list[LayerPass]:
        parts = values.split([rows * columns for rows, columns in self._shapes])
        weights = [part.view(shape) for part, shape in zip(parts, self._shapes, strict=True)]
        self.work += self._pass_work
        return [
            LayerPass(b.channels, self.layered.units, weights, b.inputs, for_jacobian)
            for b in self._bound
        ]

    def block_rows(self, values: Tensor) -> list[Tensor]:
        return [
            to_rows(
                bound.block, bound.form.value([forward.outputs[place] for place in bound.places])
            )
            for bound, forward in zip(self._bound, self._passes(values, False), strict=True)
        ]

    def residuals(self, values: Tensor) -> Tensor:
        return torch.cat(self.block_rows(values))

    def last_units(self, values: Tensor) -> Tensor:
        """Return (points, units): the last layer on the first block."""
        return self._passes(values, False)[0].below[-1][0, : self.layered.widths[-1]].T

    def system(self, values: Tensor) -> Tensor:
        """Return (p + 1, rows): the Jacobian and under it the residuals, until the next call."""
        if self._buffer is None:
            self._buffer = values.new_empty(len(values) + 1, self.rows)
        pieces = self._buffer.split([bound.block.rows for bound in self._bound], dim=1)
        for bound, forward, rows in zip(
            self._bound, self._passes(values, True), pieces, strict=True
        ):
            block = bound.block
            raw = (
                rows
                if block.group == 1 and not block.centered
                else values.new_empty(len(rows), len(block.points))
            )
            raw[-1], slopes = bound.form.linearised(
                [forward.outputs[place] for place in bound.places]
            )
            adjoint = torch.zeros_like(forward.outputs)
            for place, slope in zip(bound.places, slopes, strict=True):
                adjoint[place] = slope
            forward.jacobian(adjoint, raw[:-1])
            if raw is not rows:
                rows.copy_(to_rows(block, raw))
            self.work += _ENTRY * len(adjoint) * raw.numel()
        self.work += 2 * self._pass_work + _FLOP * len(values) ** 2 * (self.rows + 2 * len(values))
        return self._buffer
