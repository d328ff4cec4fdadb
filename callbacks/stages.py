"""The expanding trees: which tree is searched when, and when the search ends."""

import math
from dataclasses import asdict
from functools import partial
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Timer

from fexlit.callbacks.lookup import find, maybe, module_of
from fexlit.callbacks.pool import CandidatePool
from fexlit.errors import require
from fexlit.expression.constants import count_constants, count_numerals
from fexlit.expression.trees import Tree
from fexlit.fitting.context import Candidate
from fexlit.fitting.tidying import prune, solution_from, without_some_terms
from fexlit.search import schedule
from fexlit.search.module import MAX_NODES, Stage
from fexlit.search.schedule import Position
from fexlit.search.sharing import on_first_rank

DEFAULT_BUDGET = 300
# A solution with more fitted constants than this is probably a very good approximation, and the
# search goes on for a while in case a closed form is near.
_FEW_CONSTANTS = 5
_PATIENCE = 90
# In choosing a base, each constant has to lower the loss by this factor.
_PRICE = 1.15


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
        self.position = Position()
        self.recent: Candidate | None = None
        self.base: Candidate | None = None
        self.loss_before = math.inf
        self.solved: Candidate | None = None
        self.solved_at = 0

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        literal = module_of(trainer).is_literal
        default = schedule.default_trees(literal, bool(module_of(trainer).problem.eigenvalue))
        self.groups = self.given or schedule.parse_schedule(default)
        for tree in (tree for group in self.groups for tree in group):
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
            module_of(trainer).begin_stage(Stage(0, self.groups[0][0]))
        require(
            self.position.group < len(self.groups), "stages.trees differs from the checkpoint's"
        )
        trainer.should_stop = trainer.should_stop or self.is_over(trainer)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, *_: Any
    ) -> None:
        module = module_of(trainer)
        fresh: list[Candidate] = outputs["candidates"]
        # A bare polynomial approximates anything, which says nothing about a closed form.
        if module.stage.tree.kind != "polynomial":
            self.recent = min([*fresh, *filter(None, [self.recent])], key=_merit, default=None)
        if self.early_stop:
            self._look_for_solution(trainer, fresh)
        self.position.steps += 1
        planned = self.steps or schedule.default_steps(module.stage.tree, self.position.round)
        if self.position.steps >= planned and not self._is_solved(trainer):
            self._begin_next_stage(trainer)
        trainer.should_stop = trainer.should_stop or self.is_over(trainer)

    def is_over(self, trainer: Trainer) -> bool:
        """Whether the search has ended of itself, rather than by a limit of the trainer."""
        if self._is_solved(trainer) or (self.rounds and self.position.round >= self.rounds):
            return True
        return not self._is_limited(trainer) and module_of(trainer).steps >= DEFAULT_BUDGET

    def _is_limited(self, trainer: Trainer) -> bool:
        return bool(self.rounds or trainer.max_steps >= 0 or maybe(trainer, Timer))

    def step_budget(self, trainer: Trainer) -> int:
        """Return the most steps that the search can take, or -1 if that is not known."""
        if trainer.max_steps < 0 and self.rounds and self.steps:
            return self.rounds * self.steps * sum(map(len, self.groups))
        return trainer.max_steps if self._is_limited(trainer) else DEFAULT_BUDGET

    def _is_solved(self, trainer: Trainer) -> bool:
        best = find(trainer, CandidatePool).best
        if best and self.tolerance is not None and best.loss <= self.tolerance:
            return True
        return self.solved is not None and (
            count_numerals(self.solved.formula) <= _FEW_CONSTANTS
            or module_of(trainer).steps >= self.solved_at + _PATIENCE
        )

    def _look_for_solution(self, trainer: Trainer, fresh: list[Candidate]) -> None:
        module = module_of(trainer)
        contexts = module.scorer.contexts
        promising = [c for c in fresh if 0 <= c.loss < contexts.search.nearly_exact]
        if not promising or not contexts.search.functional.is_sum_of_squares:
            return
        shortest = min(
            promising, key=lambda c: (c.loss > 1e6 * contexts.search.round_off, c.complexity)
        )
        tidied, holds = on_first_rank(trainer, partial(solution_from, contexts.natural, shortest))
        if contexts.search is contexts.natural:
            find(trainer, CandidatePool).offer([tidied])
        if holds and (self.solved is None or _length(tidied) < _length(self.solved)):
            self.solved_at = self.solved_at if self.solved else module.steps
            self.solved = tidied

    def _begin_next_stage(self, trainer: Trainer) -> None:
        module = module_of(trainer)
        while True:
            self._advance(trainer)
            tree = self.groups[self.position.group][self.position.member]
            found = self._formula_for(trainer, tree)
            if found or not tree.found():
                break
        module.begin_stage(Stage(module.stage.number + 1, tree, found))

    def _advance(self, trainer: Trainer) -> None:
        at, group = self.position, self.groups[self.position.group]
        at.steps, at.member = 0, at.member + 1
        if at.member < len(group):
            return
        at.member, at.repeat = 0, at.repeat + 1
        source = group[0].found()
        latest = self._latest(trainer, source)
        ratio = latest.loss / (self.loss_before or math.inf) if latest else 1.0
        if source and len(group) > 1 and schedule.repeats(source, at, ratio):
            return
        at.repeat, at.group = 0, (at.group + 1) % len(self.groups)
        at.round += at.group == 0
        if source and not self.groups[at.group][0].found():
            self.recent = None

    def _latest(self, trainer: Trainer, source: str | None) -> Candidate | None:
        return find(trainer, CandidatePool).best if source == "best" else self.recent

    def _formula_for(self, trainer: Trainer, tree: Tree) -> Candidate | None:
        """Return what a tree grows from. The trees of a group share one `base` or `rest`."""
        source, at = tree.found(), self.position
        latest = self._latest(trainer, source)
        if at.member == 0:
            self.base, self.loss_before = None, latest.loss if latest else math.inf
        if not source or not latest or (source == "best" and self.solved):
            return None
        if count_constants(latest.formula) > schedule.MAX_CONSTANTS[source]:
            return None
        context = module_of(trainer).scorer.contexts.search
        if source != "rest" and latest.loss < 1e3 * context.round_off:
            return None
        if source == "best" and (at.repeat or at.member):
            return latest
        if self.base is None or source == "best":
            self.base = on_first_rank(trainer, partial(prune, context, latest))
            find(trainer, CandidatePool).offer([self.base])
        return without_some_terms(self.base, at.repeat) if source == "rest" else self.base

    def state_dict(self) -> dict[str, Any]:
        held = {name: getattr(self, name) for name in ("recent", "base", "solved")}
        return {
            "position": asdict(self.position),
            "loss_before": self.loss_before,
            "solved_at": self.solved_at,
            **{name: candidate and candidate.to_data() for name, candidate in held.items()},
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.position = Position(**state_dict["position"])
        self.loss_before, self.solved_at = state_dict["loss_before"], state_dict["solved_at"]
        for name in ("recent", "base", "solved"):
            setattr(self, name, state_dict[name] and Candidate.from_data(state_dict[name]))


def _merit(candidate: Candidate) -> float:
    return candidate.loss * _PRICE ** min(count_constants(candidate.formula), 1000)


def _length(candidate: Candidate) -> tuple[int, int]:
    return count_constants(candidate.formula), candidate.complexity
