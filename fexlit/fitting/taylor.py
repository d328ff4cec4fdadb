"""Carry a set of partial derivatives through layers, and their adjoints back.

Every tensor is (derivatives, units, points). Forward, an operator acts by Faa di Bruno's formula.
Backward, d(f(z)_a)/d(z_b) = binomial(a, b) * f'(z)_(a - b), so one sweep gives each point's row of
the Jacobian, as an outer product for each layer.
"""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from itertools import product

import torch
from torch import Tensor

from fexlit.trees.operators import series_of

Orders = tuple[int, ...]


def _partitions(items: list[int]) -> Iterator[list[list[int]]]:
    if not items:
        yield []
        return
    for rest in _partitions(items[1:]):
        yield [[items[0]], *rest]
        for k in range(len(rest)):
            yield [*rest[:k], [items[0], *rest[k]], *rest[k + 1 :]]


class Channels:
    """The wanted derivatives and all those below them, lowest first; the first is the value."""

    def __init__(self, wanted: Iterable[Orders]) -> None:
        below = {lower for orders in wanted for lower in product(*[range(n + 1) for n in orders])}
        self.orders = sorted(below, key=lambda orders: (sum(orders), orders))
        self.place = {orders: k for k, orders in enumerate(self.orders)}
        self.highest = sum(self.orders[-1])
        self._chain = [self._chain_terms(orders) for orders in self.orders]
        self._leibniz = [
            (self.place[a], self.place[b], self.place[rest], math.prod(map(math.comb, a, b)))
            for a in self.orders
            for b in product(*[range(n + 1) for n in a])
            if any(rest := tuple(i - j for i, j in zip(a, b, strict=True)))
        ]

    def _chain_terms(self, orders: Orders) -> list[tuple[tuple[int, ...], int]]:
        """Return (channels of z to multiply, how often); f is derived once for each."""
        variables = [k for k, count in enumerate(orders) for _ in range(count)]
        blocks = Counter(
            tuple(
                sorted(
                    self.place[tuple(map(block.count, range(len(orders))))] for block in partition
                )
            )
            for partition in _partitions(variables)
        )
        return sorted(blocks.items(), key=lambda term: len(term[0]))

    def composed(self, series: Sequence[Tensor], z: Tensor, out: Tensor) -> None:
        """Write the derivatives of f(z) into `out`, given f, f', ... at the value of z."""
        out[0] = series[0]
        if self.highest:
            torch.mul(z[1:], series[1], out=out[1:])
        for channel, terms in enumerate(self._chain):
            for (first, *others), count in terms[1:]:
                factor = series[1 + len(others)]
                for k in others:
                    factor = factor * z[k]
                out[channel].addcmul_(factor, z[first], value=count)

    def pulled_back(self, series: Sequence[Tensor], z: Tensor, adjoint: Tensor) -> Tensor:
        """Return the adjoint of z, from that of f(z)."""
        slopes = torch.empty_like(z)
        self.composed(series[1:], z, slopes)
        result = adjoint * slopes[0]
        for a, b, rest, count in self._leibniz:
            result[b].addcmul_(adjoint[a], slopes[rest], value=count)
        return result


@cache
def channels_for(wanted: frozenset[Orders]) -> Channels:
    return Channels(wanted)


class LayerPass:
    """One forward pass. `inputs` is (channels, leaves + 1, points), the last row being that of 1.

    Attributes:
        outputs: (channels, outputs, points).
    """

    def __init__(
        self,
        channels: Channels,
        units: Sequence[str],
        weights: Sequence[Tensor],
        inputs: Tensor,
        for_jacobian: bool,
    ) -> None:
        self.channels, self.weights = channels, weights
        self.below, self.arguments, self.series = [inputs], [], []
        kind = inputs.dtype, inputs.device, torch.is_inference_mode_enabled()
        for k, unit in enumerate(units):
            z = weights[k] @ self.below[-1]
            series = series_of(unit, channels.highest + for_jacobian, *kind)(z[0])
            passed_on = inputs if k == len(units) - 1 else inputs[:, -1:]
            above = z.new_empty(len(z), z.shape[1] + passed_on.shape[1], z.shape[2])
            channels.composed(series, z, above[:, : z.shape[1]])
            above[:, z.shape[1] :] = passed_on
            self.below.append(above)
            self.arguments.append(z)
            self.series.append(series)
        self.outputs = weights[-1] @ self.below[-1]

    def jacobian(self, adjoint: Tensor, out: Tensor) -> None:
        """Write (constants, points) into `out`, given the adjoint of the outputs."""
        end = len(out)
        for k in reversed(range(len(self.weights))):
            matrix, below = self.weights[k], self.below[k]
            rows, end = (
                out[end - matrix.numel() : end].unflatten(0, matrix.shape),
                end - matrix.numel(),
            )
            torch.mul(adjoint[0, :, None], below[0], out=rows)
            for channel in range(1, len(adjoint)):
                rows.addcmul_(adjoint[channel, :, None], below[channel])
            if k:
                z = self.arguments[k - 1]
                adjoint = self.channels.pulled_back(
                    self.series[k - 1], z, matrix[:, : z.shape[1]].T @ adjoint
                )
