"""The paper's ResNet and FEX-NN, with first and second derivatives pushed forward through them."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from fexlit.baselines.forms import Resolver, by_autograd
from fexlit.expression.calculus import directions, is_laplacian
from fexlit.expression.nodes import Node
from fexlit.fitting.candidate import Candidate
from fexlit.trees.operators import OPERATORS, mixed_series
from fexlit.trees.templates import split_form

WIDTH = 50
_BLOCKS = 3
# On a CPU, slices whose derivatives stay in the cache are half as fast again as the whole batch.
_NUMBERS_IN_CACHE = 250_000


class Jet(NamedTuple):
    """Values (n, m), first derivatives (n, columns, m), and sums of second ones (n, groups, m)."""

    value: Tensor
    first: Tensor | None = None
    second: Tensor | None = None


def _chain(jet: Jet, series: Sequence[Tensor], groups: Tensor | None) -> Jet:
    if jet.first is None:
        return Jet(series[0])
    first = series[1][:, None] * jet.first
    if jet.second is None or groups is None:
        return Jet(series[0], first)
    squares = groups @ jet.first.square()
    return Jet(series[0], first, series[1][:, None] * jet.second + series[2][:, None] * squares)


def _plus(left: Jet, right: Jet) -> Jet:
    pairs = zip(left[1:], right[1:], strict=True)
    return Jet(
        left.value + right.value, *[None if a is None or b is None else a + b for a, b in pairs]
    )


def _linear(jet: Jet, weight: Tensor, bias: Tensor | None = None) -> Jet:
    slopes = [None if part is None else part @ weight.T for part in jet[1:]]
    return Jet(nn.functional.linear(jet.value, weight, bias), *slopes)


class ResNet(nn.Module):
    """Seven fully connected layers of 50 neurons with three skip connections.

    With maps other than "id" it is the FEX-NN: output_map(network(input_map(x))).

    Args:
        order: The order of the equation. As in the paper, the activation is ReLU for order 1 and
            its square for order 2; higher orders need the smoother tanh.
        reach: The largest coordinate. Inputs are scaled down by it, or six squarings overflow.
    """

    def __init__(
        self,
        columns: int,
        order: int,
        input_map: str,
        output_map: str,
        rng: np.random.Generator,
        reach: float = 1.0,
    ) -> None:
        super().__init__()
        self.order, self.input_map, self.output_map = order, input_map, output_map
        self.reach = max(1.0, reach)
        sizes = [columns, *[WIDTH] * (2 * _BLOCKS), 1]

        def drawn(inputs: int, *shape: int) -> nn.Parameter:
            return nn.Parameter(torch.from_numpy(rng.uniform(-1, 1, shape) / inputs**0.5).float())

        pairs = list(zip(sizes, sizes[1:], strict=False))
        self.weights = nn.ParameterList(drawn(a, b, a) for a, b in pairs)
        self.biases = nn.ParameterList(drawn(a, b) for a, b in pairs)

    def _activation(self, z: Tensor) -> Sequence[Tensor]:
        if self.order > 2:
            value = z.tanh()
            return value, 1 - value**2, -2 * value * (1 - value**2)
        positive, step = z.relu(), (z > 0).to(z)
        return (positive**2, 2 * positive, 2 * step) if self.order == 2 else (positive, step, 0 * z)

    def forward(self, points: Tensor) -> Tensor:
        return self.jet(points, 0, None).value

    def jet(self, points: Tensor, order: int, groups: Tensor | None) -> Jet:
        """Return u with derivatives up to `order`; `groups` (groups, columns) sums the second."""
        series = mixed_series([self.input_map], points.device)(points[None], order)
        mapped = [part[0] / self.reach for part in series]

        def from_input(weight: Tensor, bias: Tensor | None = None) -> Jet:
            # The input's Jacobian is diagonal, so it is never formed.
            slopes = [part[..., None] * weight.T for part in mapped[1:]]
            summed = [groups @ part for part in slopes[1:] if groups is not None]
            return Jet(nn.functional.linear(mapped[0], weight, bias), *slopes[:1], *summed)

        jet = from_input(
            torch.eye(WIDTH, points.shape[1], dtype=points.dtype, device=points.device)
        )
        for layer, (weight, bias) in enumerate(
            zip(self.weights[:-1], self.biases[:-1], strict=True)
        ):
            if layer % 2 == 0:
                skipped = jet
            jet = _linear(jet, weight, bias) if layer else from_input(weight, bias)
            jet = _chain(jet, self._activation(jet.value), groups)
            if layer % 2:
                jet = _plus(jet, skipped)
        jet = _linear(jet, self.weights[-1], self.biases[-1])
        series = mixed_series([self.output_map], points.device)(jet.value[None], order)
        return _chain(jet, [part[0] for part in series], groups)

    def _jet_in_slices(self, points: Tensor, order: int, groups: Tensor | None) -> Jet:
        if not order or points.device.type != "cpu":
            return self.jet(points, order, groups)
        size = max(1, _NUMBERS_IN_CACHE // (WIDTH * points.shape[1]))
        jets = [self.jet(chunk, order, groups) for chunk in points.split(size)]
        value, *slopes = zip(*jets, strict=True)
        return Jet(torch.cat(value), *[None if s[0] is None else torch.cat(s) for s in slopes])

    def resolve(self, parts: list[Node], points: Tensor, data: dict[str, Tensor]) -> list[Tensor]:
        """Take derivatives in one forward pass; mixed and higher ones fall back on autograd."""
        wanted = [directions(part.args[0] if is_laplacian(part) else part) for part in parts]
        pure = [
            axes for axes in wanted if axes is not None and len(axes) <= 2 and len(set(axes)) <= 1
        ]
        order = max(map(len, pure), default=0)
        # A gradient alone costs one backward pass, which beats carrying it forward.
        if len(pure) < len(parts) or order == 1:
            fallback: Resolver = by_autograd(self)
            return fallback(parts, points, data)
        rows: list[Tensor] = []
        spans = {}
        identity = torch.eye(points.shape[1], dtype=points.dtype, device=points.device)
        for part, axes in zip(parts, pure, strict=True):
            if len(axes) == 2:
                directions_of_axis = identity.narrow(0, axes[0].column, axes[0].size or 1)
                start = sum(map(len, rows))
                rows.append(
                    directions_of_axis.sum(dim=0, keepdim=True)
                    if part.kind == "sum"
                    else directions_of_axis
                )
                spans[part] = slice(start, start + len(rows[-1]))
        value, first, second = self._jet_in_slices(points, order, torch.cat(rows) if rows else None)
        found = []
        for part, axes in zip(parts, pure, strict=True):
            if second is not None and len(axes) == 2:
                found.append(second[:, spans[part], 0])
            elif first is not None and axes:
                found.append(first[..., 0].narrow(1, axes[0].column, axes[0].size or 1))
            else:
                found.append(value)
        return found


def maps_from_pool(pool: Sequence[Candidate]) -> tuple[str, str]:
    """Return the FEX-NN's input and output maps: the commonest leaf and root operators.

    Better candidates count for more. Operators that need a positive argument are passed over.
    """
    votes: dict[str, dict[str, float]] = {"leaf": defaultdict(float), "root": defaultdict(float)}
    for rank, candidate in enumerate(pool, 1):
        for role, ballot in votes.items():
            names = [
                split_form(name)[1] for its_role, name in candidate.operators if its_role == role
            ]
            usable = [n for n in names if n in OPERATORS and not OPERATORS.offer(n).positive]
            usable = [name for name in usable if name not in ("zero", "one")] or ["id"]
            for name in usable:
                ballot[name] += 1 / (rank**2 * len(usable))
    leaf, root = (max(ballot, key=ballot.__getitem__, default="id") for ballot in votes.values())
    return leaf, root
