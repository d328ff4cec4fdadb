"""Train a network in slices, and measure any baseline against the problem."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fexlit.baselines.forms import Function, Resolver, block_rows, functional_loss
from fexlit.baselines.networks import ResNet
from fexlit.expression.calculus import derivative_order
from fexlit.expression.nodes import Node
from fexlit.fitting.descent import cosine_rates, on_cpu
from fexlit.functionals.functional import Functional, PointCounts
from fexlit.functionals.sampled import SampledProblem
from fexlit.results.summary import error_against_exact, relative_distance
from fexlit.seeding import generator


@dataclass(frozen=True)
class Contest:
    """What every baseline is given: the paper's functional, and the context that judges it."""

    functional: Functional
    judge: SampledProblem
    device: torch.device
    fex_formula: Node

    @property
    def counts(self) -> PointCounts:
        assert self.functional.counts is not None
        return self.functional.counts

    def measure(self, u: Function, resolve: Resolver, prototype: Tensor) -> dict[str, Any]:
        def on_arrays(points: np.ndarray) -> np.ndarray:
            return u(torch.from_numpy(points).to(prototype))[:, 0].detach().cpu().double().numpy()

        measured = {
            "relative_l2": error_against_exact(self.judge, on_arrays),
            "distance_to_fex": relative_distance(self.judge, on_arrays, self.fex_formula),
        }
        if self.functional.problem.eigenvalue:
            blocks = self.functional.blocks(self.counts, generator(self.judge.seed, "quotient"))
            energy, mass = block_rows(blocks[:2], resolve, prototype)
            measured["eigenvalue"] = float((energy / mass).detach())
        return measured


def train_network(
    contest: Contest,
    maps: tuple[str, str],
    total: int,
    rate: float,
    steps: range,
    state: dict[str, Any],
) -> dict[str, Any]:
    """Take some of `total` Adam steps, each on new points. The last slice adds the "report"."""
    started, problem, seed = time.monotonic(), contest.functional.problem, contest.judge.seed
    order = derivative_order(problem.equation.form)
    reach = float(np.abs(contest.functional.domain.extent).max())
    network = ResNet(problem.domain.width, order, *maps, generator(seed, "network"), reach).to(
        contest.device
    )
    optimiser = torch.optim.Adam(network.parameters())
    if state:
        network.load_state_dict(state["network"])
        optimiser.load_state_dict(state["optimiser"])
    prototype = network.weights[0].detach()
    with torch.enable_grad():
        for step, step_rate in zip(steps, cosine_rates(rate, total, steps), strict=True):
            blocks = contest.functional.blocks(contest.counts, generator(seed, "network", step))
            optimiser.param_groups[0]["lr"] = step_rate
            optimiser.zero_grad()
            functional_loss(contest.functional, blocks, network.resolve, prototype).backward()
            optimiser.step()
    seconds = state.get("seconds", 0.0) + time.monotonic() - started
    if steps.stop < total:
        saved = {"network": network.state_dict(), "optimiser": optimiser.state_dict()}
        return {**on_cpu(saved), "seconds": seconds}
    size = sum(parameter.numel() for parameter in network.parameters())
    report = contest.measure(network, network.resolve, prototype)
    details = {"seconds": seconds, "parameters": size, "input_map": maps[0], "output_map": maps[1]}
    return {"report": report | details}
