"""One policy for a whole run: for each opening it chooses operators, edits or moves.

The logit of an option is its prior plus a learnt weight for each of its traits, such as an edit,
the source of its new part, or an operator in a given role. Openings share traits, so what is
learnt on a small formula still holds when it grows.
"""

from collections.abc import Sequence
from functools import lru_cache
from zlib import crc32

import numpy as np
import torch
from torch import Tensor, nn

from fexlit.search.controller import Sample
from fexlit.search.stage import Options

_WEIGHTS = 4096
# Plain gradient steps, which leave an operator that was never drawn where it is; Adam would not.
_STEP_SIZE, _FORGETTING = 200.0, 0.05
_IMPOSSIBLE = -1e4


@lru_cache(maxsize=1 << 16)
def _place(trait: str) -> int:
    return crc32(trait.encode()) % _WEIGHTS


class Policy(nn.Module):
    """A log-linear policy over hashed traits, so that its size never changes."""

    def __init__(self) -> None:
        super().__init__()
        self.weights = nn.Parameter(torch.zeros(_WEIGHTS, device="cpu"))

    def optimiser(self, learning_rate: float) -> torch.optim.Optimizer:
        rate = _STEP_SIZE * learning_rate
        return torch.optim.SGD(self.parameters(), rate, weight_decay=_FORGETTING / (rate or 1))

    def log_probabilities(self, offered: Sequence[Options]) -> Tensor:
        """Return them as (nodes, options)."""
        widest = max((len(options.names) for options in offered), default=1)
        logits, owners, places = np.full((len(offered), widest), _IMPOSSIBLE), [], []
        for node, (_, names, prior, traits) in enumerate(offered):
            logits[node, : len(names)] = np.log(prior)
            owners += [node * widest + k for k, of_option in enumerate(traits) for _ in of_option]
            places += [_place(trait) for of_option in traits for trait in of_option]
        owner, place = torch.from_numpy(np.array([owners, places], int)).to(self.weights.device)
        flat = torch.from_numpy(logits.ravel()).to(self.weights)
        return flat.index_add(0, owner, self.weights[place]).view(logits.shape).log_softmax(dim=1)

    def replay(self, offered: Sequence[Options], choices: np.ndarray) -> Sample:
        logs = self.log_probabilities(offered)
        return Sample(torch.from_numpy(choices).to(logs.device, torch.long), logs[None])

    def sample(
        self, offered: Sequence[Options], count: int, epsilon: float, rng: np.random.Generator
    ) -> Sample:
        logs = self.log_probabilities(offered)
        chances = logs.detach().cpu().double().exp().numpy()
        choices = np.zeros((count, len(offered)), dtype=int)
        for node, options in enumerate(offered):
            choices[:, node] = _draw(chances[node, : len(options.names)], count, epsilon, rng)
        return Sample(torch.from_numpy(choices).to(logs.device), logs[None])


def _draw(chances: np.ndarray, count: int, epsilon: float, rng: np.random.Generator) -> np.ndarray:
    """Draw at evenly spaced quantiles, so that no option of probability 1/count is left out."""
    chances = (1 - epsilon) * chances / chances.sum() + epsilon / len(chances)
    quantiles = (rng.permutation(count) + rng.random()) / count
    return np.searchsorted(chances.cumsum(), quantiles).clip(max=len(chances) - 1)
