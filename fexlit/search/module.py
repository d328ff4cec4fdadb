"""The LightningModule: a controller that learns which operator sequences fit the problem."""

from collections.abc import Iterator
from itertools import count
from typing import Any, Literal

import numpy as np
import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities import rank_zero_warn
from threadpoolctl import threadpool_limits

from fexlit.calibrating.calibration import Calibration, by_numerical_solutions
from fexlit.errors import require
from fexlit.fitting.candidate import Candidate
from fexlit.fitting.jobs import FitSettings
from fexlit.functionals.choice import FunctionalSettings
from fexlit.guides.modes import as_system
from fexlit.problem.problem import Problem
from fexlit.search.controller import (
    CONTROLLERS,
    MAX_NODES,
    Controller,
    Drawn,
    Sample,
    risk_seeking_loss,
)
from fexlit.search.family import Scored
from fexlit.search.migrating import migrate
from fexlit.search.policy import Policy
from fexlit.search.rewards import Score, to_scores
from fexlit.search.scorer import Scorer
from fexlit.search.stage import Opening, Options, Stage
from fexlit.search.trees.family import Trees
from fexlit.search.vocabulary import OperatorSettings
from fexlit.search.workspace import Workspace
from fexlit.seeding import generator
from fexlit.tapes.warming import warm_up
from fexlit.trees.tree import Tree, of_depth

# A controller has room for the operators of any node, and at least for this many options.
_LEAST_OPTIONS = 21


class FexModule(LightningModule):
    """The search of the finite expression method.

    Args:
        problem: The problem to solve.
        seed: The seed of every random choice.
        batch_size: The sequences drawn in each step.
        controller: `auto` is one policy for the whole default search, and otherwise `mlp`. That
            chooses each node of one tree independently, and `recurrent` sees its earlier choices.
        learning_rate: The controller's learning rate.
        epsilon: The probability that a node's operator is drawn uniformly.
        nu: The share of each batch, from the top, that the controller learns from.
        entropy: The weight of a bonus for keeping the controller's options open.
        score: The reward for a loss: its `rank` in the batch, its `log`, or the `paper`'s 1/(1+L).
        prior: Whether the controller starts from simple operators and those the problem names.
        precision: The floating-point type of the fits.
        threads: The CPU threads of each process. The tensors are small, so more rarely helps.
        operators: The vocabulary.
        scorer: How a sequence is fitted.
        functional: What the fits minimise.
    """

    def __init__(
        self,
        problem: Problem,
        seed: int = 0,
        batch_size: int = 64,
        controller: Literal["auto", "mlp", "recurrent"] = "auto",
        learning_rate: float = 0.06,
        epsilon: float = 0.05,
        nu: float = 0.25,
        entropy: float = 0.0,
        score: Score = "rank",
        prior: bool = True,
        precision: Literal["float64", "float32"] = "float64",
        threads: int = 1,
        operators: OperatorSettings | None = None,
        scorer: FitSettings | None = None,
        functional: FunctionalSettings | None = None,
    ) -> None:
        super().__init__()
        require(1 <= batch_size <= 10_000, "model.batch_size must be from 1 to 10,000")
        require(0 <= epsilon <= 1, "model.epsilon must be from 0 to 1")
        require(0 < nu <= 1, "model.nu must be above 0 and at most 1")
        require(learning_rate >= 0, "model.learning_rate must not be negative")
        require(1 <= threads <= 1024, "model.threads must be from 1 to 1024")
        require(seed >= 0, "the seed must not be negative")
        self.automatic_optimization = False
        self.problem, self.seed, self.batch_size = problem, seed, batch_size
        self.learning_rate, self.epsilon, self.nu = learning_rate, epsilon, nu
        self.entropy, self.score, self.use_prior = entropy, score, prior
        self.fit_dtype: torch.dtype = getattr(torch, precision)
        self.threads = threads
        self._functional = functional or FunctionalSettings()
        self._fitting, self._operators = scorer or FitSettings(), operators or OperatorSettings()
        negative = score != "rank" and self._functional.name == "ritz"
        require(not negative, "the ritz functional can be negative, so it needs model.score: rank")
        is_auto = self._functional.name == "auto"
        require(is_auto or problem.modes == 1, "problem.modes needs model.functional.name: auto")
        self._controller_name = controller
        self.steps = self.fits = 0
        self.metrics: dict[str, float] = {}
        self.probabilities: dict[tuple[int, str, str], float] = {}
        self.calibration: Calibration | None = None
        self._is_prepared, self._awaits_calibration = False, problem.readings is not None
        # With constants still to find, only the default functional can stand in until set-up.
        self._pose(problem, FunctionalSettings() if problem.sought else self._functional)

    def _pose(self, problem: Problem, functional: FunctionalSettings) -> None:
        self.workspace = Workspace(problem, functional, self._fitting, self._operators)
        self.scorer = Scorer(self.workspace)
        self.controller: Controller | Policy = self._new_controller()
        self.stage = Stage(Trees.name, of_depth(3))
        self.begin_stage(self.stage)

    def training_step(self, batch: Any) -> dict[str, Any]:
        drawn = self._propose(generator(self.seed, "sequences", self.steps))
        scored = self.scorer(
            self.stage, [draw.proposal for draw in drawn], self.steps, self.trainer
        )
        scores = [self._tensor(to_scores(outcome.losses, self.score)) for outcome in scored]
        losses = [
            risk_seeking_loss(draw.sample.log_likelihood(), its_scores, self.nu)[0]
            - self.entropy * draw.sample.entropy()
            for draw, its_scores in zip(drawn, scores, strict=True)
        ]
        self._learn(torch.stack(losses).mean())
        self._record(drawn, scored, torch.cat(scores))
        return {
            "candidates": [candidate for outcome in scored for candidate in outcome.candidates],
            "work": sum(outcome.work for outcome in scored),
            "openings": [draw.opening for draw in drawn],
        }

    @property
    def has_policy(self) -> bool:
        return isinstance(self.controller, Policy)

    def _propose(self, rng: np.random.Generator) -> list[Drawn]:
        """The first rank draws and the others receive, since devices may round differently."""
        openings, trainer = self.stage.options, self.trainer
        offered = list(map(self._options, openings))
        samples = []
        if trainer.is_global_zero:
            counts = [self.batch_size * opening.batches for opening in openings]
            samples = [self._sample(*pair, rng) for pair in zip(offered, counts, strict=True)]
        if trainer.world_size > 1:
            sent = [sample.choices.cpu().numpy().astype(np.int16) for sample in samples]
            received = trainer.strategy.broadcast(sent)
            samples = samples or list(map(self._replay, offered, received))
        return list(map(Drawn, openings, offered, samples))

    def _sample(self, offered: list[Options], count: int, rng: np.random.Generator) -> Sample:
        if isinstance(self.controller, Policy):
            return self.controller.sample(offered, count, self.epsilon, rng)
        return self.controller.sample(count, self.epsilon, rng)

    def _replay(self, offered: list[Options], choices: np.ndarray) -> Sample:
        if isinstance(self.controller, Policy):
            return self.controller.replay(offered, choices)
        return self.controller.replay(choices)

    def _options(self, opening: Opening) -> list[Options]:
        offered = self.scorer.families[self.stage.family].options(opening, self.has_policy)
        if self.use_prior:
            return offered
        return [at._replace(prior=np.full(len(at.names), 1 / len(at.names))) for at in offered]

    def _tensor(self, values: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(values).to(next(self.controller.parameters()))

    def _learn(self, loss: torch.Tensor) -> None:
        # Every rank holds the same batch and scores, and only the first one's weights are drawn
        # from. Averaging the gradient would add rounding that depends on the number of ranks.
        optimizer: Any = self.optimizers()
        parameters = list(self.controller.parameters())
        if loss.requires_grad:
            gradients = torch.autograd.grad(loss, parameters)
            for parameter, gradient in zip(parameters, gradients, strict=True):
                parameter.grad = gradient
        optimizer.step()
        optimizer.zero_grad()

    def _record(self, drawn: list[Drawn], scored: list[Scored], scores: torch.Tensor) -> None:
        fits, (_, offered, sample) = sum(outcome.fits for outcome in scored), drawn[0]
        self.steps += 1
        self.fits += fits
        chances = sample.log_probabilities.detach().exp().mean(dim=0).tolist()
        self.probabilities = {
            (node, at.kind, name): chance
            for node, at in enumerate(offered)
            for name, chance in zip(at.names, chances[node], strict=False)
        }
        figures = [scores.mean(), scores.max(), scores.quantile(1 - self.nu), sample.entropy()]
        names = ("score/mean", "score/best", "score/quantile", "controller/entropy")
        self.metrics = dict(zip(names, torch.stack(figures).tolist(), strict=True))
        self.metrics |= {"search/fits": self.fits, "search/new_fits": fits}

    def begin_stage(self, stage: Stage) -> None:
        """Search another tree. The policy keeps what it has learnt; a controller starts anew."""
        self.stage = stage
        if isinstance(self.controller, Policy):
            return
        priors = [at.prior for at in self._options(stage.options[0])]
        self.controller.reset(priors, generator(self.seed, "controller", stage.number))
        self.scorer.forget()
        for optimizer in self._trainer.optimizers if self._trainer else ():
            optimizer.state.clear()

    def use_policy(self, wanted: bool) -> None:
        """Let the policy search, or else the paper's controller, unless the settings name one."""
        if self._controller_name == "auto" and wanted != self.has_policy:
            self.controller = Policy() if wanted else self._new_controller()
            self.begin_stage(self.stage)

    def _new_controller(self) -> Controller:
        options = max(_LEAST_OPTIONS, *map(len, self.workspace.vocabulary.names.values()))
        name = "mlp" if self._controller_name == "auto" else self._controller_name
        return CONTROLLERS[name](MAX_NODES, options)

    def setup(self, stage: str) -> None:
        """Find the problem's constants, and place the fits. A callback may call this earlier."""
        if self._is_prepared:
            return
        self._is_prepared = True
        self.seed = self.trainer.strategy.broadcast(self.seed)
        self._threads_before = torch.get_num_threads()
        # NumPy's and SciPy's threads too: their number changes the rounding, and ranks would crowd.
        self._library_limits = threadpool_limits(self.threads, user_api="blas")
        torch.set_num_threads(self.threads)
        # Most trials overflow somewhere, and every result is checked for that.
        self._float_errors = np.seterr(all="ignore")
        if self._awaits_calibration:
            # Without a numerical method, the search is for a formula in the constants too.
            self.calibration = by_numerical_solutions(self.problem)
            self._pose(
                self.calibration.problem if self.calibration else self.problem, self._functional
            )
            self._awaits_calibration = False
        if self.problem.modes > 1 and not self.workspace.problem.modes_of:
            self._pose(as_system(self.problem), self._functional)
        self.workspace.steer()
        device = self.trainer.strategy.root_device
        if self.fit_dtype == torch.float64 and not has_float64(device):
            rank_zero_warn(
                f"{device.type} has no float64: fitting in float32, polishing on the CPU"
            )
            self.fit_dtype = torch.float32
        self.scorer.place(self.seed, torch.empty(0, dtype=self.fit_dtype, device=device))
        self.begin_stage(self.stage)

    def on_fit_start(self) -> None:
        # Before the clock of max_time starts.
        if self.has_policy:
            warm_up()

    def teardown(self, stage: str) -> None:
        self._is_prepared = False
        self._library_limits.restore_original_limits()
        torch.set_num_threads(self._threads_before)
        np.seterr(**self._float_errors)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.controller.optimiser(self.learning_rate)

    def train_dataloader(self) -> Iterator[int]:
        # A step draws its own randomness from its number, so the batches carry nothing.
        return count()

    def _setup(self) -> dict[str, str]:
        """Return the settings, beside the operators, that the saved state depends on."""
        return {
            "controller": type(self.controller).__name__,
            "functional": type(self.workspace.problems.search.functional).__name__,
        }

    def _option_names(self) -> list[list[str]]:
        """Return what the outputs of a controller stand for. The policy's traits are names."""
        if self.has_policy:
            return []
        return [list(at.names) for at in self._options(self.stage.options[0])]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        origin = self.stage.origin
        checkpoint["search"] = {
            "problem": self.problem.fingerprint(),
            "setup": self._setup() | {"operators": self.workspace.vocabulary.names},
            "seed": self.seed,
            "steps": self.steps,
            "fits": self.fits,
            "stage": self.stage.number,
            "family": self.stage.family,
            "tree": self.stage.tree.to_data(),
            "options": self._option_names(),
            "found": origin and origin.to_data(),
            "is_guided": self.stage.is_guided,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        migrate(checkpoint)
        state = checkpoint["search"]
        same = state["problem"] == self.problem.fingerprint()
        require(same, "the checkpoint belongs to another problem")
        self.use_policy(state["setup"]["controller"] == Policy.__name__)
        agrees = {"operators": self.workspace.vocabulary.continues(state["setup"]["operators"])}
        agrees |= {key: state["setup"][key] == value for key, value in self._setup().items()}
        for key, is_same in agrees.items():
            require(is_same, f"the checkpoint was made with another model.{key}")
        require(state["seed"] == self.seed, f"the checkpoint was made with seed {state['seed']}")
        self.steps, self.fits = state["steps"], state["fits"]
        origin = state["found"] and Candidate.from_data(state["found"])
        tree = Tree.from_data(state["tree"])
        self.begin_stage(Stage(state["family"], tree, origin, state["is_guided"], state["stage"]))
        if isinstance(self.controller, Controller):
            saved = checkpoint["state_dict"], checkpoint["optimizer_states"]
            self.controller.rearrange(*saved, state["options"], self._option_names())


def has_float64(device: torch.device) -> bool:
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True
