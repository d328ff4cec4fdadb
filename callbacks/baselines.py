"""The comparison with neural networks and genetic programming."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal

from lightning.pytorch import Callback, LightningModule, Trainer

from fexlit.baselines.genetic import evolve, has_gplearn
from fexlit.baselines.networks import maps_from_pool
from fexlit.baselines.training import Contest, train_network
from fexlit.callbacks.lookup import find, module_of
from fexlit.callbacks.pool import CandidatePool
from fexlit.callbacks.results import ResultFiles
from fexlit.callbacks.run_folder import safe_point
from fexlit.errors import require, suggestion
from fexlit.expression.constants import count_all_constants
from fexlit.expression.nodes import walk
from fexlit.expression.storage import from_data
from fexlit.functionals.choice import FunctionalSettings, choose_functionals
from fexlit.search.sharing import share
from fexlit.trees.operators import OPERATORS

_STEPS_PER_SLICE = 25
_MAX_COLUMNS = 200


class BaselineComparison(Callback):
    """After FEX has finished, trains other methods on the same problem, one on each rank.

    Args:
        methods: Any of `nn` (the paper's ResNet), `fex_nn` and `gp`; null is none.
        iterations: The Adam steps of each network.
        learning_rate: Their first learning rate, which decays as a cosine.
        interior_points: The networks' points inside the domain; null is the paper's.
        boundary_points: The networks' points for each condition; null is the paper's.
        input_map: The operator that the FEX-NN applies to x; null is the pool's commonest leaf.
        output_map: The operator that it applies to the network; null is the commonest root.
        population: The programs in each generation of `gp`.
        generations: The generations of `gp`.
    """

    def __init__(
        self,
        methods: list[Literal["nn", "fex_nn", "gp"]] | None = None,
        iterations: int = 15_000,
        learning_rate: float = 1e-3,
        interior_points: int | None = None,
        boundary_points: int | None = None,
        input_map: str | None = None,
        output_map: str | None = None,
        population: int = 1000,
        generations: int = 20,
    ) -> None:
        self.methods = list(dict.fromkeys(methods or []))
        require(
            min(iterations, population, generations) > 0, "the baselines' budgets must be positive"
        )
        self.iterations, self.learning_rate = iterations, learning_rate
        self.settings = FunctionalSettings("paper", None, interior_points, boundary_points)
        self.maps = input_map, output_map
        self.population, self.generations = population, generations
        self.after_steps, self.completed, self.fex_seconds = -1, 0, 0.0
        self.states: dict[str, dict[str, Any]] = {}

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if not self.methods:
            return
        module = module_of(trainer)
        for name in filter(None, self.maps):
            require(
                name in OPERATORS, f"baselines: unknown map '{name}'{suggestion(name, OPERATORS)}"
            )
        few = module.problem.domain.width <= _MAX_COLUMNS
        require(few, f"the baselines take at most {_MAX_COLUMNS} coordinates")
        kinds = {node.kind for node in walk(*[c.form for c in module.problem.statements])}
        require(not kinds & {"curvature", "hessian_times"}, "the baselines do not take hess(u)")
        is_single = len(module.problem.unknowns) == module.problem.modes == 1
        require(is_single, "the baselines take one unknown")
        require("integral" not in kinds, "the baselines do not take integrals")
        require(not module.problem.domain.parameters, "the baselines take no constants to vary")
        if "gp" in self.methods:
            require(has_gplearn(), "the gp baseline needs gplearn: pip install gplearn")
        self.functional = choose_functionals(module.workspace.natural, self.settings)[1]

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        module, files = module_of(trainer), find(trainer, ResultFiles)
        if not self.methods or files.solution is None:
            return
        result = files.solution.result
        if self.after_steps != module.steps or set(self.states) != set(self.methods):
            self.after_steps, self.completed, self.fex_seconds = module.steps, 0, result["seconds"]
            self.states = {method: {} for method in self.methods}
        formula = from_data(result["expression"])
        contest = Contest(
            self.functional,
            module.workspace.problems.natural,
            trainer.strategy.root_device,
            formula,
        )
        while pending := [m for m in self.methods if "report" not in self.states[m]]:
            steps = range(self.completed, min(self.iterations, self.completed + _STEPS_PER_SLICE))
            jobs = [self._job(trainer, contest, method, steps) for method in pending]
            self.states |= zip(pending, share(trainer, jobs), strict=True)
            self.completed = steps.stop
            activity = f"baselines {steps.stop}/{self.iterations}"
            safe_point(trainer, activity, save=steps.stop == self.iterations)
        figures = {key: result[key] for key in ("relative_l2", "eigenvalue")}
        rows = [
            {
                "method": "fex",
                **figures,
                "seconds": self.fex_seconds,
                "parameters": count_all_constants(formula),
            }
        ]
        files.publish(
            trainer, rows + [{"method": m, **self.states[m]["report"]} for m in self.methods]
        )

    def _job(
        self, trainer: Trainer, contest: Contest, method: str, steps: range
    ) -> Callable[[], dict[str, Any]]:
        if method == "gp":
            return partial(evolve, contest, self.population, self.generations)
        maps = ("id", "id")
        if method == "fex_nn":
            derived = maps_from_pool(find(trainer, CandidatePool).candidates)
            maps = (self.maps[0] or derived[0], self.maps[1] or derived[1])
        budget = self.iterations, self.learning_rate
        return partial(train_network, contest, maps, *budget, steps, self.states[method])

    def state_dict(self) -> dict[str, Any]:
        return {n: getattr(self, n) for n in ("after_steps", "completed", "fex_seconds", "states")}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.after_steps, self.completed = state_dict["after_steps"], state_dict["completed"]
        self.fex_seconds, self.states = state_dict["fex_seconds"], state_dict["states"]
