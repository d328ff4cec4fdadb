"""The expanding trees: which tree is searched when, and when the search ends."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Timer

from fexlit.callbacks.limits import (
    count_minimum_in_steps,
    is_due,
    is_overdue,
    lift_minimum_after_max_time,
)
from fexlit.callbacks.lookup import find, maybe, module_of
from fexlit.callbacks.pool import CandidatePool
from fexlit.checking.verifying import Verdict
from fexlit.errors import require
from fexlit.finishing.choosing import cancels
from fexlit.finishing.modes import modes_from
from fexlit.finishing.pruning import prune
from fexlit.finishing.tidying import solution_from
from fexlit.fitting.candidate import Candidate
from fexlit.search.course import Standing, Step
from fexlit.search.ending import ENOUGH, TURN_OF_THE_LEAD, Gains
from fexlit.search.plan import DEFAULT_WORK, Plan
from fexlit.search.planning import can_edit, has_company, make_plan, read_list
from fexlit.search.sharing import on_any_rank, on_first_rank
from fexlit.search.solved import ShortestSolution, most_promising

# The most steps on trees, if no limit is given.
DEFAULT_BUDGET = 300
# A loss within this factor of round-off has nothing left to gain.
_EXACT_ENOUGH = 1e3
# The answer's checks take about as long as this many of the search's estimates.
_ESTIMATES_TO_FINISH = 2.0


class ExpandingTrees(Callback):
    """Raises the size of the trees, and grows a layered formula, until one is good enough.

    Args:
        trees: Depths from 1 to 8, or trees such as `U(X)*U(X)`, `best + U(L)` and `layers`; see
            docs/configuration.md. Null lets one policy edit formulas, in turns with layers.
        steps: The steps for each tree; null suits them to the tree.
        rounds: How often the series is gone through; null is until the budget ends. The budget
            is `trainer.max_time` or `trainer.max_steps`; if none of the three is set, the run
            ends when it stops gaining, or at an error of about 1e-6.
        tolerance: The search also ends once the loss is at most this.
        early_stop: Whether the search ends once a formula holds to round-off on fresh points.
        accuracy: The relative error that is enough. The search ends soon after an estimate is
            below it, and the answer is the shortest formula that meets it.
    """

    def __init__(
        self,
        trees: list[int | str | list[int | str]] | None = None,
        steps: int | None = None,
        rounds: int | None = None,
        tolerance: float | None = None,
        early_stop: bool = True,
        accuracy: float | None = None,
    ) -> None:
        require(steps is None or steps > 0, "stages.steps must be positive")
        require(rounds is None or rounds > 0, "stages.rounds must be positive")
        require(accuracy is None or 0 < accuracy < 1, "stages.accuracy must be between 0 and 1")
        self.given = None if trees is None else read_list(trees)
        self.steps, self.rounds, self.accuracy = steps, rounds, accuracy
        self.tolerance, self.early_stop = tolerance, early_stop
        self.solution, self.gains = ShortestSolution(), Gains()
        self._plan: Plan | None = None
        self._stored_plan: dict[str, Any] | None = None

    @property
    def plan(self) -> Plan:
        assert self._plan is not None
        return self._plan

    @property
    def solved(self) -> Candidate | None:
        """The shortest formula so far that holds on fresh points."""
        return self.solution.candidate

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        module = module_of(trainer)
        module.setup(stage)  # Lightning would call it only after this.
        families, is_default = module.scorer.families, self.given is None
        module.use_policy(is_default and not (self.steps or self.rounds) and can_edit(families))
        self._takes_turns = is_default and (module.has_policy or has_company(families))

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        module = module_of(trainer)
        stored = self._stored_plan or (
            self._plan.state_dict() if self._plan and module.steps else None
        )
        takes_turns = stored["takes_turns"] if stored else self._takes_turns
        self._plan = make_plan(
            module.scorer.families, self.given, self.steps, module.has_policy, takes_turns
        )
        self._stored_plan = None
        if stored:
            self.plan.load_state_dict(stored)
            self._note_gains(trainer)
        elif self.plan.lead.looks_ahead:
            module.begin_stage(self.plan.next_stage(module.stage, self._standing(trainer)))
        count_minimum_in_steps(trainer)
        timer = maybe(trainer, Timer)
        module.workspace.is_overdue = lambda: is_overdue(timer) or self._is_due(trainer)
        trainer.should_stop = trainer.should_stop or self.is_over(trainer)

    def on_train_batch_start(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        if not self.plan.lead.looks_ahead:
            self._go_on(trainer)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, *_: Any
    ) -> None:
        lift_minimum_after_max_time(trainer)
        module, fresh = module_of(trainer), outputs["candidates"]
        guide = module.workspace.guidance.guide if module.stage.is_guided else None
        floor = guide.accuracy if guide else 0.0
        self.plan.record(Step(module.stage, outputs["openings"], fresh, outputs["work"], floor))
        if self.early_stop:
            self._look_for_solution(trainer, fresh)
        if not self._is_solved(trainer):
            self._estimate(trainer, fresh)
            self._note_gains(trainer)
        if self.plan.lead.looks_ahead and not self._is_solved(trainer):
            self._go_on(trainer)
        is_late = bool(maybe(trainer, Timer)) and on_any_rank(trainer, self._is_due(trainer))
        trainer.should_stop = trainer.should_stop or is_late or self.is_over(trainer)

    def _is_due(self, trainer: Trainer) -> bool:
        seconds = _ESTIMATES_TO_FINISH * module_of(trainer).workspace.estimator.seconds
        return is_due(maybe(trainer, Timer), seconds)

    def is_over(self, trainer: Trainer) -> bool:
        """Whether the search has ended of itself, rather than by a limit of the trainer."""
        if self._is_solved(trainer) or (self.rounds and self.plan.lead.rounds >= self.rounds):
            return True
        steps = self.plan.lead_steps if self.plan.takes_turns else module_of(trainer).steps
        return not self._is_limited(trainer) and (
            steps >= DEFAULT_BUDGET or self._is_spent(trainer)
        )

    def _is_spent(self, trainer: Trainer) -> bool:
        """Whether more work on an approximation would buy little."""
        plan = self.plan
        if not plan.takes_turns or plan.work > DEFAULT_WORK:
            return plan.takes_turns
        is_done = plan.are_others_done or self._is_accurate(trainer) or self._has_stalled(trainer)
        return is_done and plan.lead_work > TURN_OF_THE_LEAD

    def _has_stalled(self, trainer: Trainer) -> bool:
        # Without a guide, estimates are too rare to show a trend.
        has_stalled = not self.accuracy and self.gains.has_stalled(self.plan.work)
        return has_stalled and module_of(trainer).workspace.guidance.guide is not None

    def _is_accurate(self, trainer: Trainer) -> bool:
        if self.accuracy:
            return self.gains.is_met(self.accuracy)
        return self.gains.error <= ENOUGH and not self._is_limited(trainer)

    def _note_gains(self, trainer: Trainer) -> None:
        estimated = [*find(trainer, CandidatePool).estimated, *self.plan.lead.short_formulas]
        self.gains.note(estimated, self.accuracy, self.plan.work)

    def has_ended_unasked(self, trainer: Trainer) -> bool:
        """Whether the search had no limit or goal, so that it chose its own end."""
        has_goal = self.accuracy or self.tolerance is not None or self._is_limited(trainer)
        return not has_goal and self.is_over(trainer)

    def _is_limited(self, trainer: Trainer) -> bool:
        return bool(self.rounds or trainer.max_steps >= 0 or maybe(trainer, Timer))

    def step_budget(self, trainer: Trainer) -> int:
        """Return the most steps that the search can take, or -1 if that is not known."""
        if trainer.max_steps >= 0 or self.plan.takes_turns:
            return trainer.max_steps
        if self.rounds and self.steps:
            return self.rounds * self.steps * self.plan.lead.stages_in_a_round
        return -1 if self._is_limited(trainer) else DEFAULT_BUDGET

    def share_done(self, trainer: Trainer) -> float:
        """Return how much of its steps, or without a limit of its work, the search has used."""
        if (budget := self.step_budget(trainer)) > 0:
            return module_of(trainer).steps / budget
        return 0.0 if self._is_limited(trainer) else self.plan.work / DEFAULT_WORK

    def _is_solved(self, trainer: Trainer) -> bool:
        pool = find(trainer, CandidatePool)
        if pool.best and self.tolerance is not None and pool.best.loss <= self.tolerance:
            return True
        if self.accuracy and self.solved:
            return True
        if self.gains.is_met(self.accuracy):
            module = module_of(trainer)
            can_shorten = module.has_policy and not module.workspace.problem.eigenvalue
            return not can_shorten or self.gains.is_short_enough(self.plan.work)
        return self.solution.is_final(module_of(trainer).steps, self.plan.lead.patience)

    def _look_for_solution(self, trainer: Trainer, fresh: list[Candidate]) -> None:
        module = module_of(trainer)
        problems = module.workspace.problems
        if promising := most_promising(problems.search, fresh):
            finish = modes_from if module.workspace.problem.modes_of else solution_from

            def check() -> tuple[Candidate, Verdict | None]:
                tidied, verdict = finish(problems.natural, promising)
                is_refuted = verdict and module.workspace.estimator.refutes(tidied.formula, verdict)
                return tidied, None if is_refuted else verdict

            tidied, verdict = on_first_rank(trainer, check)
            if problems.search is problems.natural:
                find(trainer, CandidatePool).offer([tidied])
            if verdict:
                self.solution.offer(tidied, verdict, module.steps)

    def _estimate(self, trainer: Trainer, fresh: list[Candidate]) -> None:
        module, pool = module_of(trainer), find(trainer, CandidatePool)
        estimator = module.workspace.estimator
        if module.stage.is_guided and estimator.guidance.guide:
            # The first time, what was found before there was a guide is measured too.
            due = fresh if pool.estimated else [*pool.front, *fresh]
            due = [c for c in due if not cancels(c.formula, estimator.sampled.samples)]
            pool.offer_estimated(
                [replace(c, error=estimator.against_guide(c.formula)) for c in due]
            )
            return
        if maybe(trainer, Timer) and on_any_rank(trainer, module.workspace.is_overdue()):
            return
        course = self.plan.courses[module.stage.family]
        for candidate in fresh:
            if course.wants_estimate(candidate, candidate is pool.best, self.accuracy):
                job = partial(estimator.of_approximation, candidate.formula)
                candidate = replace(candidate, error=on_first_rank(trainer, job).value)
                pool.offer_estimated([candidate])
                course.note_estimate(candidate)

    def _standing(self, trainer: Trainer) -> Standing:
        pool, sampled = find(trainer, CandidatePool), module_of(trainer).workspace.problems.search

        def pruned(candidate: Candidate) -> Candidate:
            shorter = on_first_rank(trainer, partial(prune, sampled, candidate))
            pool.offer([shorter])
            return shorter

        exact_loss = _EXACT_ENOUGH * sampled.round_off
        return Standing(
            *(lambda: pool.best_plain, pruned, exact_loss, self.solved is not None),
            estimated=pool.estimated,
            accuracy=self.accuracy,
            is_accurate=self._is_accurate(trainer),
            has_a_limit=self._is_limited(trainer),
            least_loss=pool.best.loss if pool.best else math.inf,
        )

    def _go_on(self, trainer: Trainer) -> None:
        module = module_of(trainer)
        stage = self.plan.next_stage(module.stage, self._standing(trainer))
        if stage.number == module.stage.number and not module.has_policy:
            module.stage = stage
        else:
            module.begin_stage(stage)

    def state_dict(self) -> dict[str, Any]:
        plan, gains = self._plan and self._plan.state_dict(), self.gains.state_dict()
        return {"plan": plan, "gains": gains} | self.solution.state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        # The plan is made once the module has taken up its part of the checkpoint.
        self._stored_plan = state_dict["plan"]
        self.solution.load_state_dict(state_dict)
        if "gains" in state_dict:
            self.gains.load_state_dict(state_dict["gains"])
