"""Controllers: distributions over the operator sequences of a tree, and their policy gradient."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from fexlit.search.stage import Opening, Options, Proposal, Sequences
from fexlit.trees.tree import MAX_DEPTH, of_depth

MAX_NODES = len(of_depth(MAX_DEPTH).open_kinds())
_HIDDEN = 48
_IMPOSSIBLE = -1e4


class Sample(NamedTuple):
    """Sequences of choices (n, nodes), and their log-probabilities (n or 1, nodes, options)."""

    choices: Tensor
    log_probabilities: Tensor

    def log_likelihood(self) -> Tensor:
        """Return the sum over nodes of log p(choice), for each sequence."""
        if len(self.log_probabilities) == 1:
            return self.log_probabilities[0].gather(-1, self.choices.T).sum(dim=0)
        return self.log_probabilities.gather(-1, self.choices[..., None]).sum(dim=(-1, -2))

    def entropy(self) -> Tensor:
        """Return the mean entropy of a sequence."""
        return -(self.log_probabilities.exp() * self.log_probabilities).sum(dim=(-1, -2)).mean()


class Drawn(NamedTuple):
    """An opening with its options, and the choices drawn among them."""

    opening: Opening
    offered: list[Options]
    sample: Sample

    @property
    def proposal(self) -> Proposal:
        return Proposal(self.opening, Sequences(self.offered, self.sample.choices.cpu().numpy()))


class Controller(nn.Module):
    """A policy that adds learnt logits to a prior.

    It is sized for the largest tree of a run and reset for each stage, so that neither the
    optimiser nor a distributed wrapper ever sees its parameters change shape.
    """

    prior: Tensor

    def __init__(self, max_nodes: int, max_options: int) -> None:
        super().__init__()
        self.register_buffer("prior", torch.zeros(max_nodes, max_options))
        self.sizes: list[int] = []

    def optimiser(self, learning_rate: float) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=learning_rate)

    def reset(self, priors: Sequence[np.ndarray], rng: np.random.Generator) -> None:
        """Forget everything, and start from the given probabilities for each node."""
        self.sizes = [len(prior) for prior in priors]
        logits = np.full(self.prior.shape, _IMPOSSIBLE)
        for row, prior in zip(logits, priors, strict=False):
            row[: len(prior)] = np.log(prior)
        with torch.no_grad():
            self.prior.copy_(torch.from_numpy(logits))
            for name, parameter in self.named_parameters():
                bound = 0 if name.startswith("head") else _HIDDEN**-0.5
                parameter.copy_(torch.from_numpy(rng.uniform(-bound, bound, parameter.shape)))

    def rearrange(
        self,
        saved: dict[str, Tensor],
        optimisers: list[dict],
        before: Sequence[Sequence[str]],
        now: Sequence[Sequence[str]],
    ) -> None:
        """Move what a saved controller and its Adam state hold on each option to its place now.

        `before` and `now` name the options of each node. A new option starts as after a reset.
        """
        nodes, width = saved["controller.prior"].shape
        is_alike = list(map(list, before)) == list(map(list, now))
        if is_alike and width == self.prior.shape[1]:
            return
        sources, targets = [], []
        for node, (old, new) in enumerate(zip(before, now, strict=True)):
            sources += [node * width + old.index(name) for name in new if name in old]
            targets += [node * self.prior.shape[1] + k for k, name in enumerate(new) if name in old]

        def moved(values: Tensor, fresh: Tensor) -> Tensor:
            fresh = fresh.detach().to(values).clone()
            fresh[targets] = values[sources]
            return fresh

        prior = moved(saved["controller.prior"].ravel(), self.prior.ravel())
        saved["controller.prior"] = prior.view(nodes, -1)
        for k, (name, parameter) in enumerate(self.named_parameters()):
            if name.startswith(("head", "embedding")):
                saved[f"controller.{name}"] = moved(saved[f"controller.{name}"], parameter)
                zeros = torch.zeros_like(parameter)
                for moments in [o["state"][k] for o in optimisers if k in o["state"]]:
                    moments |= {key: moved(v, zeros) for key, v in moments.items() if v.ndim}

    def sample(self, count: int, epsilon: float, rng: np.random.Generator) -> Sample:
        """Draw sequences; with probability `epsilon`, a node's operator is drawn uniformly."""
        draws = torch.from_numpy(rng.random((len(self.sizes), 2, count, 1))).to(self.prior)
        choices = [self.prior.new_zeros(count, dtype=torch.long)]
        logs = [self.prior.new_zeros(count, self.prior.shape[1])]
        state = self.begin(count)
        for node, (size, (explore, position)) in enumerate(zip(self.sizes, draws, strict=True)):
            logits, state = self.logits(node, choices[-1], state)
            logs.append((logits + self.prior[node]).log_softmax(dim=-1).expand(count, -1))
            learnt = (logs[-1].detach().exp().cumsum(dim=-1) < position).sum(dim=-1, keepdim=True)
            chosen = torch.where(explore < epsilon, (position * size).long(), learnt)
            choices.append(chosen[:, 0].clamp(max=size - 1))
        return Sample(torch.stack(choices, dim=1)[:, 1:], torch.stack(logs, dim=1)[:, 1:])

    def replay(self, given: np.ndarray) -> Sample:
        """Return the sample for sequences that were drawn elsewhere."""
        choices = torch.from_numpy(given).to(self.prior.device, torch.long)
        previous, state = choices.new_zeros(len(given)), self.begin(len(given))
        logs = [self.prior.new_zeros(len(given), self.prior.shape[1])]
        for node in range(len(self.sizes)):
            logits, state = self.logits(node, previous, state)
            logs.append((logits + self.prior[node]).log_softmax(dim=-1).expand(len(given), -1))
            previous = choices[:, node]
        return Sample(choices, torch.stack(logs, dim=1)[:, 1:])

    def begin(self, count: int) -> Tensor:
        raise NotImplementedError

    def logits(self, node: int, previous: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        raise NotImplementedError


class FullyConnected(Controller):
    """The paper's controller: a network with a constant input, and independent nodes."""

    def __init__(self, max_nodes: int, max_options: int) -> None:
        super().__init__(max_nodes, max_options)
        self.body = nn.Sequential(nn.Linear(1, _HIDDEN), nn.ReLU())
        self.head = nn.Linear(_HIDDEN, max_nodes * max_options)

    def begin(self, count: int) -> Tensor:
        return self.head(self.body(self.prior.new_ones(1))).view(self.prior.shape)

    def logits(self, node: int, previous: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        return state[node], state


class Recurrent(Controller):
    """A controller in which each choice depends on the earlier ones."""

    def __init__(self, max_nodes: int, max_options: int) -> None:
        super().__init__(max_nodes, max_options)
        self.embedding = nn.Embedding(max_nodes * max_options, _HIDDEN)
        self.cell = nn.GRUCell(_HIDDEN, _HIDDEN)
        self.head = nn.Linear(_HIDDEN, max_nodes * max_options)

    def begin(self, count: int) -> Tensor:
        return self.prior.new_zeros(count, _HIDDEN)

    def logits(self, node: int, previous: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        options = self.prior.shape[1]
        state = self.cell(_HIDDEN**0.5 * self.embedding(node * options + previous), state)
        return self.head(state)[:, node * options : (node + 1) * options], state


CONTROLLERS: dict[str, type[Controller]] = {"mlp": FullyConnected, "recurrent": Recurrent}


def risk_seeking_loss(log_likelihoods: Tensor, scores: Tensor, nu: float) -> tuple[Tensor, Tensor]:
    """Return the loss whose negative gradient is the paper's estimate, and the quantile in it.

    Only the best share `nu` of a batch teaches, each sequence by how far it beats the quantile.
    """
    quantile = scores.quantile(1 - nu)
    return -((scores - quantile).clamp(min=0) * log_likelihoods).mean(), quantile
