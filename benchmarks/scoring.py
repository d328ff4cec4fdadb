"""Sequences scored a second on the Poisson equation, against the paper's way of doing it."""

import time
from collections.abc import Callable
from itertools import product

import numpy as np
import torch
from torch import Tensor

from benchmarks.measuring import isolated

DIM = 50
UNARY: dict[str, Callable[..., Tensor]] = {
    "zero": lambda z: 0 * z,
    "one": lambda z: 0 * z + 1,
    "id": lambda z: z,
    "square": lambda z: z**2,
    "cube": lambda z: z**3,
    "quartic": lambda z: z**4,
    "exp": torch.exp,
    "sin": torch.sin,
    "cos": torch.cos,
}
BINARY: dict[str, Callable[..., Tensor]] = {"+": torch.add, "-": torch.sub, "*": torch.mul}
ALL_SEQUENCES = list(product(UNARY, BINARY, UNARY, UNARY))
Operators = tuple[str, ...]


def _fit_with_autograd(sequence: Operators) -> None:
    """Adam 20 + BFGS 20 in float32 on 5,000 + 1,000 points, with d nested autograd calls."""
    left, binary, right, root = sequence
    leaves = [torch.nn.Linear(DIM, 1) for _ in range(2)]
    alpha, beta = torch.ones(1, requires_grad=True), torch.zeros(1, requires_grad=True)
    parameters = [alpha, beta, *[p for leaf in leaves for p in leaf.parameters()]]
    inside, edge = (2 * torch.rand(count, DIM) - 1 for count in (5000, 1000))
    edge[torch.arange(1000), torch.randint(DIM, (1000,))] = 2.0 * torch.randint(2, (1000,)) - 1
    inside.requires_grad_()

    def u(x: Tensor) -> Tensor:
        joined = BINARY[binary](leaves[0](UNARY[left](x)), leaves[1](UNARY[right](x)))
        return (alpha * UNARY[root](joined) + beta)[:, 0]

    def slope(values: Tensor) -> Tensor:
        return torch.autograd.grad(values.sum(), inside, create_graph=True, materialize_grads=True)[
            0
        ]

    def closure() -> Tensor:
        gradient = slope(u(inside))
        laplacian = torch.stack([slope(gradient[:, k])[:, k] for k in range(DIM)]).sum(dim=0)
        mismatch = u(edge) - edge.square().sum(dim=1) / 2
        loss = (laplacian - DIM).square().mean() + 100 * mismatch.square().mean()
        for parameter, part in zip(parameters, torch.autograd.grad(loss, parameters), strict=True):
            parameter.grad = part
        return loss.detach()

    adam = torch.optim.Adam(parameters, lr=1e-3)
    for _ in range(20):
        adam.step(closure)
    torch.optim.LBFGS(parameters, max_iter=20).step(closure)


def _baseline(sequences: list[Operators]) -> float:
    torch.manual_seed(0)
    torch.optim.Adam([torch.zeros(1)])  # The first optimiser imports much of PyTorch.
    started = time.perf_counter()
    for sequence in sequences:
        _fit_with_autograd(sequence)
    return len(sequences) / (time.perf_counter() - started)


def _fexlit(sequences: list[Operators], recipe: bool) -> float:
    from fexlit import Problem
    from fexlit.application import Application
    from fexlit.configuration import read_config
    from fexlit.heap import frozen_heap
    from fexlit.search.stage import Opening, Proposal, Sequences
    from fexlit.trees.tree import canonical, of_depth

    problem = Problem(**read_config("poisson")["problem"] | {"dim": DIM})
    module = Application(problem, [read_config("paper")] if recipe else []).model
    torch.set_num_threads(module.threads)
    module.scorer.place(0, torch.empty(0, dtype=module.fit_dtype))
    tree, size = of_depth(3), module.batch_size
    if not recipe:
        sequences = list({canonical(tree.fill(s)): s for s in sequences}.values())
    with frozen_heap():
        started = time.perf_counter()
        batches = enumerate(range(0, len(sequences), size))
        proposals = (
            (n, Proposal(Opening(tree), Sequences.of(sequences[k : k + size]))) for n, k in batches
        )
        fits = sum(module.scorer(module.stage, [batch], n)[0].fits for n, batch in proposals)
        assert fits == len(sequences)
        return fits / (time.perf_counter() - started)


def main() -> None:
    shuffled = [ALL_SEQUENCES[k] for k in np.random.default_rng(0).permutation(len(ALL_SEQUENCES))]
    same = shuffled[:10]
    sides = {
        f"autograd baseline, {torch.get_num_threads()} threads": isolated(_baseline, same),
        "the same work on the fast path": isolated(_fexlit, same, True),
        "default scorer, all distinct structures": isolated(_fexlit, shuffled, False),
    }
    reference = next(iter(sides.values()))[0]
    for name, (rate, memory) in sides.items():
        print(f"{name:42}{rate:8.2f} sequences/s {rate / reference:7.0f}x {memory:6.0f} MB")
