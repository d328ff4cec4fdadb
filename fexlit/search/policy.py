"""One policy for a whole run: it chooses the move and the shape, and then the operators.

The logit of an option is its prior plus a learnt weight for each of its traits, such as its move,
a block of its shape, or an operator in a given role. Shapes share traits, so what is learnt on a
small tree still holds when the tree grows.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from zlib import crc32

import numpy as np
import torch
from torch import Tensor, nn

from fexlit.search.controller import Drawn, Sample
from fexlit.search.stage import Opening, Options, Stage
from fexlit.trees.tree import Tree

_WEIGHTS = 4096
# The sequences drawn for a shape, in 64ths of the batch, by the number of its open nodes.
_SHARES = (8, 24, 40, 48)
# With one open node most draws are repeats, which cost no fit, so it gets this many times more.
_MORE_FOR_ONE_NODE = 2
# Plain gradient steps, which leave an operator that was never drawn where it is; Adam would not.
_STEP_SIZE, _FORGETTING = 200.0, 0.05


@lru_cache(maxsize=1 << 16)
def _place(trait: str) -> int:
    return crc32(trait.encode()) % _WEIGHTS


@lru_cache(maxsize=512)
def _traits_of_shape(tree: Tree) -> tuple[str, ...]:
    blocks = [f"block {node.outline}" for node in tree.inorder() if node.kind == "unary"]
    return (f"shape {tree.outline}", f"move {tree.move()}", *dict.fromkeys(blocks))


class Policy(nn.Module):
    """A log-linear policy over hashed traits, so that its size never changes."""

    def __init__(self) -> None:
        super().__init__()
        self.weights = nn.Parameter(torch.zeros(_WEIGHTS, device="cpu"))

    def optimiser(self, learning_rate: float) -> torch.optim.Optimizer:
        rate = _STEP_SIZE * learning_rate
        return torch.optim.SGD(self.parameters(), rate, weight_decay=_FORGETTING / (rate or 1))

    def _logits(self, prior: Iterable[float], traits: Sequence[Sequence[str]]) -> Tensor:
        device = self.weights.device
        places = torch.tensor([_place(t) for of_option in traits for t in of_option], device=device)
        owners = torch.tensor(
            [k for k, of_option in enumerate(traits) for _ in of_option], device=device
        )
        logits = torch.from_numpy(np.log(list(prior))).to(self.weights)
        return logits.index_add(0, owners, self.weights[places])

    def propose(
        self,
        stage: Stage,
        count: int,
        epsilon: float,
        rng: np.random.Generator,
        options_of: Callable[[Opening], list[Options]],
    ) -> list[Drawn]:
        """Draw openings, none twice, and sequences for each, until there are about `count`."""
        openings, drawn, left = stage.options, list[Drawn](), count
        traits = [
            [*_traits_of_shape(o.tree), *o.traits, *[f"{s} {o.tree.move()}" for s in stage.state]]
            for o in openings
        ]
        logits = self._logits((opening.prior for opening in openings), traits)
        remaining = list(range(len(openings)))
        while left > 0 and remaining:
            logs = logits[remaining].log_softmax(dim=0)
            (place,) = _draw(logs, 1, epsilon, rng)
            opening = openings[remaining.pop(place)]
            share = _SHARES[min(len(opening.tree.open_kinds()), len(_SHARES) - 1)]
            size = count if len(openings) == 1 else max(1, count * share // 64)
            draws = size * (_MORE_FOR_ONE_NODE if len(opening.tree.open_kinds()) == 1 else 1)
            offered = options_of(opening)
            sample = self._sample(offered, draws, epsilon, rng)
            drawn.append(Drawn(opening, offered, sample, logs[place]))
            left -= size
        return drawn

    def _sample(
        self, offered: list[Options], count: int, epsilon: float, rng: np.random.Generator
    ) -> Sample:
        widest = max((len(options.names) for options in offered), default=1)
        choices = np.zeros((count, len(offered)), dtype=int)
        logs = self.weights.new_full((len(offered), widest), -1e4)
        for node, (_, names, prior, traits) in enumerate(offered):
            logs[node, : len(names)] = at_node = self._logits(prior, traits).log_softmax(dim=0)
            choices[:, node] = _draw(at_node, count, epsilon, rng)
        return Sample(torch.from_numpy(choices).to(logs.device), logs.expand(count, -1, -1))


def _draw(logs: Tensor, count: int, epsilon: float, rng: np.random.Generator) -> np.ndarray:
    """Draw at evenly spaced quantiles, so that no option of probability 1/count is left out."""
    chances = logs.detach().cpu().double().exp().numpy()
    chances = (1 - epsilon) * chances / chances.sum() + epsilon / len(chances)
    quantiles = (rng.permutation(count) + rng.random()) / count
    return np.searchsorted(chances.cumsum(), quantiles).clip(max=len(chances) - 1)
