"""The scorer: from operator sequences to losses and scores."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from lightning.pytorch import Trainer
from torch import Tensor, nn

from fexlit.checking.estimating import Estimator
from fexlit.fitting.candidate import Candidate
from fexlit.fitting.jobs import (
    Batch,
    FitSettings,
    Fitted,
    needs_refinement,
    plan_jobs,
    plan_refinements,
)
from fexlit.fitting.layered_fit import LayerFitter
from fexlit.functionals.choice import FunctionalSettings, choose_functionals, natural_functional
from fexlit.functionals.sampled import SampledProblem
from fexlit.guides.numerical import Guidance
from fexlit.guides.values import GuideValues
from fexlit.problem.hints import read_hints
from fexlit.problem.problem import Problem
from fexlit.search.layer_moves import UNITS, Materials
from fexlit.search.layer_scorer import LayerScorer
from fexlit.search.sharing import share
from fexlit.trees.tree import LAYERS, Tree, canonical

Score = Literal["rank", "log", "paper"]
_REMEMBERED = 20_000
# If the best fits of a batch all prove to be cheats, the next are refitted, this often at most.
_WAVES = 3


class Scored(NamedTuple):
    """The loss of each sequence, the candidates worth keeping, the number of new fits, and the
    nominal seconds that they took.
    """

    losses: list[float]
    candidates: list[Candidate]
    fits: int
    work: float = 0.0


class SampledProblems(NamedTuple):
    """What the search minimises, what the fine-tuning minimises, and what judges the outcome."""

    search: SampledProblem
    tuning: SampledProblem
    natural: SampledProblem


class Scorer(nn.Module):
    """Fits the trees of a batch, sharing them among the ranks, and remembers their losses."""

    def __init__(
        self,
        problem: Problem,
        functional: FunctionalSettings,
        settings: FitSettings,
        from_statement: bool = True,
    ) -> None:
        super().__init__()
        self.settings = settings
        self.natural = natural_functional(problem)
        self._functionals = choose_functionals(self.natural, functional)
        self._hints = read_hints(problem, from_statement)
        self.guidance = Guidance(self.natural)
        self.units = list(UNITS)
        self.memory: dict[str, list[float]] = {}
        # A callback that knows the run's deadline replaces this.
        self.is_overdue: Callable[[], bool] = bool
        self.place(0, torch.empty(0, dtype=torch.float64, device="cpu"))

    def place(self, seed: int, prototype: Tensor) -> None:
        """Set the seed, and by example the dtype and device of the fits."""
        search, tuning = (
            SampledProblem(f, self._hints, seed, prototype) for f in self._functionals
        )
        exact = (
            prototype
            if prototype.dtype == torch.float64
            else torch.empty(0, dtype=torch.float64, device="cpu")
        )
        is_natural = search.functional is self.natural and exact is prototype
        natural = search if is_natural else SampledProblem(self.natural, self._hints, seed, exact)
        same = tuning.functional is search.functional
        self.problems = SampledProblems(search, search if same else tuning, natural)
        for name in ("estimator", "_guided", "layers"):
            vars(self).pop(name, None)

    @cached_property
    def estimator(self) -> Estimator:
        return Estimator(self.problems.natural, self.guidance)

    @cached_property
    def _guided(self) -> SampledProblem | None:
        """The guide's values as a functional, if there is a guide."""
        guide, natural = self.guidance.guide, self.problems.natural
        if guide is None:
            return None
        return SampledProblem(
            GuideValues(self.natural, guide), self._hints, natural.seed, natural.prototype
        )

    @cached_property
    def layers(self) -> LayerScorer:
        values = self._guided and self._guided.functional
        assert values is None or isinstance(values, GuideValues)
        return LayerScorer(
            Materials(
                LayerFitter(self.problems.natural, values, lambda: self.is_overdue()), self.units
            )
        )

    def forward(
        self,
        shape: Tree,
        sequences: Sequence[Sequence[str]],
        origin: Candidate | None,
        step: int,
        trainer: Trainer | None = None,
        is_guided: bool = False,
    ) -> Scored:
        if shape == LAYERS:
            return self._score_layers(sequences, origin, step, trainer)
        trees = [shape.fill(sequence) for sequence in sequences]
        keys = [str(canonical(tree)) for tree in trees]
        limit = self.settings.attempts
        due = {}
        for place, key in enumerate(keys):
            entry = self.memory[key] = self.memory.pop(key, [math.inf, 0])
            if not limit or entry[1] < limit:
                entry[1] += 1
                due[place] = trees[place]
        fresh, candidates, work, _ = self._fit(Batch(due, shape, origin, step), trainer, is_guided)
        for place, loss in fresh.items():
            self.memory[keys[place]][0] = min(self.memory[keys[place]][0], loss)
        losses = [
            self.memory[key][0] if limit else fresh.get(k, math.inf) for k, key in enumerate(keys)
        ]
        for key in list(self.memory)[: max(0, len(self.memory) - _REMEMBERED)]:
            del self.memory[key]
        return Scored(losses, list(candidates.values()), len(due), work)

    def _score_layers(
        self,
        sequences: Sequence[Sequence[str]],
        origin: Candidate | None,
        step: int,
        trainer: Trainer | None,
    ) -> Scored:
        losses, trainings, fits, work = self.layers(
            sequences, origin.training if origin else None, step, partial(share, trainer)
        )
        return Scored(
            losses,
            share(trainer, [partial(self.layers.fitter.candidate, t) for t in trainings]),
            fits,
            work,
        )

    @torch.no_grad()
    def _fit(self, batch: Batch, trainer: Trainer | None, is_guided: bool) -> Fitted:
        sampled = self.problems.search
        screened_on = (is_guided and self._guided) or sampled
        jobs = plan_jobs(screened_on, self.settings, batch)
        outcomes = [_joined(share(trainer, [partial(self._if_time_allows, job) for job in jobs]))]
        if not needs_refinement(sampled, self.settings):
            return outcomes[0]
        losses, drafts = dict(outcomes[0].losses), dict(outcomes[0].candidates)
        for _ in range(_WAVES if screened_on is sampled else 1):
            fine = _joined(share(trainer, plan_refinements(sampled, self.settings, drafts)))
            outcomes.append(fine)
            for place, loss in fine.losses.items():
                del drafts[place]
                is_cheat = place in fine.cheats and screened_on is sampled
                losses[place] = loss if is_cheat else min(loss, losses[place])
            if len(fine.cheats) < max(1, len(fine.losses)):
                break
        return Fitted(losses, _joined(outcomes[1:]).candidates, sum(o.work for o in outcomes))

    def _if_time_allows(self, job: Callable[[], Fitted]) -> Fitted:
        return Fitted({}, {}) if self.is_overdue() else job()

    def get_extra_state(self) -> dict[str, Any]:
        return {"keys": "\n".join(self.memory), "entries": list(map(tuple, self.memory.values()))}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        entries = zip(state["keys"].splitlines(), state["entries"], strict=True)
        self.memory = {key: list(entry) for key, entry in entries}


def _joined(outcomes: list[Fitted]) -> Fitted:
    return Fitted(
        {place: loss for outcome in outcomes for place, loss in outcome.losses.items()},
        {place: found for outcome in outcomes for place, found in outcome.candidates.items()},
        sum(outcome.work for outcome in outcomes),
        tuple(place for outcome in outcomes for place in outcome.cheats),
    )


def to_scores(losses: Sequence[float], kind: Score) -> np.ndarray:
    """Map losses to [0, 1]. A fit that failed scores zero.

    `rank` is the share of the batch that a sequence beats, and `log` counts decades below a scaled
    loss of 1. `paper` is 1/(1 + loss), which needs a loss above -1.
    """
    values = np.array(losses)
    with np.errstate(all="ignore"):
        if kind == "paper":
            scores = 1 / (1 + values)
        elif kind == "log":
            scores = (1 - np.log10(values.clip(1e-31, 10))) / 32
        else:
            scores = (values[:, None] < values).mean(axis=1) + 0.5 / len(values)
    return np.where(np.isfinite(values), scores, 0.0)
