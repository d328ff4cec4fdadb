"""Genetic programming with gplearn, with the problem's functional as the fitness.

gplearn shows a fitness only the values of a program. So it is run on every point of the
finite-difference stencils at once, and the fitness rebuilds the derivatives from those values.
"""

import math
import time
from collections.abc import Sequence
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fexlit.baselines.forms import by_differences, functional_loss
from fexlit.baselines.training import Contest
from fexlit.expression.calculus import derivative_order
from fexlit.functionals.blocks import Block
from fexlit.functionals.functional import PointCounts
from fexlit.seeding import generator

_POINTS = PointCounts(100, 100)
_WORST = 1e300


def has_gplearn() -> bool:
    return find_spec("gplearn") is not None


def _safe_exp(values: np.ndarray) -> np.ndarray:
    return np.exp(np.minimum(values, 50.0))


def evolve(contest: Contest, population: int, generations: int) -> dict[str, Any]:
    """Evolve a formula from the paper's operators, and return {"report": ...}."""
    from gplearn.fitness import make_fitness
    from gplearn.functions import make_function
    from gplearn.genetic import SymbolicRegressor

    started, functional, seed = time.monotonic(), contest.functional, contest.judge.seed
    blocks: Sequence[Block] = functional.blocks(_POINTS, generator(seed, "genetic"))
    order = derivative_order(functional.problem.equation.form)
    steps = torch.from_numpy(functional.domain.half_widths * 1e-16 ** (1 / (order + 2)))
    stencils: list[Tensor] = []

    def record(points: Tensor) -> Tensor:
        stencils.append(points)
        return points[:, :1]

    functional_loss(functional, blocks, by_differences(record, steps), steps)
    inputs = torch.cat(stencils).numpy()

    def fitness(_: np.ndarray, values: np.ndarray, weights: np.ndarray) -> float:
        if len(values) != len(inputs):  # gplearn first tries the function on two numbers.
            return _WORST
        pieces = iter(torch.tensor(values, device="cpu")[:, None].split([len(s) for s in stencils]))
        replay = by_differences(lambda points: next(pieces), steps)
        loss = float(functional_loss(functional, blocks, replay, steps))
        return loss if math.isfinite(loss) else _WORST

    extra = [
        make_function(function=f, name=n, arity=1, wrap=False)
        for n, f in (("exp", _safe_exp), ("square", lambda z: np.minimum(np.abs(z), 1e50) ** 2))
    ]
    model = SymbolicRegressor(
        population_size=population,
        generations=generations,
        function_set=["add", "sub", "mul", "sin", "cos", *extra],
        metric=make_fitness(function=fitness, greater_is_better=False, wrap=False),
        stopping_criteria=1e-14,
        random_state=seed % 2**32,
    )
    with np.errstate(all="ignore"):
        model.fit(inputs, np.zeros(len(inputs)))

        def u(points: Tensor) -> Tensor:
            return torch.from_numpy(model.predict(points.numpy()))[:, None]

        report = contest.measure(u, by_differences(u, steps), steps)
    details = {"seconds": time.monotonic() - started, "parameters": int(model._program.length_)}
    return {"report": report | details}
