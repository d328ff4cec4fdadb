"""The expanding trees: which tree is searched when, and when the search ends."""

from functools import partial
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Timer

from fexlit.callbacks.lookup import find, maybe, module_of
from fexlit.callbacks.pool import CandidatePool
from fexlit.errors import require
from fexlit.finishing.pruning import prune
from fexlit.finishing.tidying import solution_from
from fexlit.fitting.candidate import Candidate
from fexlit.search import schedule
from fexlit.search.module import MAX_NODES, Stage
from fexlit.search.series import Series, Standing
from fexlit.search.sharing import on_first_rank
from fexlit.search.solved import ShortestSolution, most_promising

DEFAULT_BUDGET = 300
# In many dimensions one batch can take a minute, so its jobs are skipped this long after max_time.
_OVERTIME_SECONDS = 2
# A loss within this factor of round-off has nothing left to gain.
_EXACT_ENOUGH = 1e3


class ExpandingTrees(Callback):
    """Searches a series of trees, each with a new controller, until a formula solves the problem.

    Args:
        trees: Depths from 1 to 8, or trees such as `U(X)*U(X)` and `best + U(L)`; see
            docs/configuration.md. Null is the default series.
        steps: The steps for each tree; null suits them to the tree.
        rounds: How often the series is gone through; null is until the budget ends. The budget
            is `trainer.max_time` or `trainer.max_steps`, and 300 steps if none of the three is set.
        tolerance: The search also ends once the loss is at most this.
        early_stop: Whether the search ends once a formula holds to round-off on fresh points.
    """

    def __init__(
        self,
        trees: list[int | str | list[int | str]] | None = None,
        steps: int | None = None,
        rounds: int | None = None,
        tolerance: float | None = None,
        early_stop: bool = True,
    ) -> None:
        require(steps is None or steps > 0, "stages.steps must be positive")
        require(rounds is None or rounds > 0, "stages.rounds must be positive")
        self.given = None if trees is None else schedule.parse_schedule(trees)
        self.steps, self.rounds = steps, rounds
        self.tolerance, self.early_stop = tolerance, early_stop
        self.series = Series(self.given or [], steps)
        self.solution = ShortestSolution()

    @property
    def solved(self) -> Candidate | None:
        """The shortest formula so far that holds on fresh points."""
        return self.solution.candidate

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        literal = module_of(trainer).is_literal
        default = schedule.default_trees(literal, bool(module_of(trainer).problem.eigenvalue))
        self.series.groups = self.given or schedule.parse_schedule(default)
        for tree in (tree for group in self.series.groups for tree in group):
            require(len(tree.open_kinds()) <= MAX_NODES, f"a tree has over {MAX_NODES} open nodes")
            plain = all(
                n.kind not in ("found", "polynomial") and n.operator != "power"
                for n in tree.inorder()
            )
            require(
                plain or not literal,
                "best, base, rest, P and power need the levenberg method",
            )

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not module_of(trainer).steps:
            module_of(trainer).begin_stage(Stage(0, self.series.groups[0][0]))
        require(
            self.series.position.group < len(self.series.groups),
            "stages.trees differs from the checkpoint's",
        )
        module_of(trainer).scorer.is_overdue = partial(_is_overdue, maybe(trainer, Timer))
        trainer.should_stop = trainer.should_stop or self.is_over(trainer)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, *_: Any
    ) -> None:
        self.series.record(outputs["candidates"])
        if self.early_stop:
            self._look_for_solution(trainer, outputs["candidates"])
        if self.series.is_stage_over and not self._is_solved(trainer):
            self._begin_next_stage(trainer)
        trainer.should_stop = trainer.should_stop or self.is_over(trainer)

    def is_over(self, trainer: Trainer) -> bool:
        """Whether the search has ended of itself, rather than by a limit of the trainer."""
        if self._is_solved(trainer) or (self.rounds and self.series.position.round >= self.rounds):
            return True
        return not self._is_limited(trainer) and module_of(trainer).steps >= DEFAULT_BUDGET

    def _is_limited(self, trainer: Trainer) -> bool:
        return bool(self.rounds or trainer.max_steps >= 0 or maybe(trainer, Timer))

    def step_budget(self, trainer: Trainer) -> int:
        """Return the most steps that the search can take, or -1 if that is not known."""
        if trainer.max_steps < 0 and self.rounds and self.steps:
            return self.rounds * self.steps * sum(map(len, self.series.groups))
        return trainer.max_steps if self._is_limited(trainer) else DEFAULT_BUDGET

    def _is_solved(self, trainer: Trainer) -> bool:
        best = find(trainer, CandidatePool).best
        if best and self.tolerance is not None and best.loss <= self.tolerance:
            return True
        return self.solution.is_final(module_of(trainer).steps)

    def _look_for_solution(self, trainer: Trainer, fresh: list[Candidate]) -> None:
        module = module_of(trainer)
        problems = module.scorer.problems
        if promising := most_promising(problems.search, fresh):
            check = partial(solution_from, problems.natural, promising)
            tidied, verdict = on_first_rank(trainer, check)
            if problems.search is problems.natural:
                find(trainer, CandidatePool).offer([tidied])
            if verdict:
                self.solution.offer(tidied, verdict, module.steps)

    def _begin_next_stage(self, trainer: Trainer) -> None:
        module, pool = module_of(trainer), find(trainer, CandidatePool)
        sampled = module.scorer.problems.search

        def pruned(candidate: Candidate) -> Candidate:
            shorter = on_first_rank(trainer, partial(prune, sampled, candidate))
            pool.offer([shorter])
            return shorter

        exact_loss = _EXACT_ENOUGH * sampled.round_off
        standing = Standing(lambda: pool.best, pruned, exact_loss, self.solved is not None)
        module.begin_stage(Stage(module.stage.number + 1, *self.series.next_stage(standing)))

    def state_dict(self) -> dict[str, Any]:
        return self.series.state_dict() | self.solution.state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.series.load_state_dict(state_dict)
        self.solution.load_state_dict(state_dict)


def _is_overdue(timer: Timer | None) -> bool:
    return timer is not None and (timer.time_remaining() or 0) < -_OVERTIME_SECONDS
