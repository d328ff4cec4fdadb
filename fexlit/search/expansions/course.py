"""The best expansion and the best moving data so far, and the moves that have failed on them."""

import math
from typing import Any, ClassVar, Protocol

from fexlit.fitting.candidate import Candidate
from fexlit.search.course import Course, Standing, Step
from fexlit.search.stage import Stage
from fexlit.trees.tree import Tree

_CHOICE = Tree("expansions", "expansions", (Tree("move"),))
# A formula is worth an estimate if its loss is this share of that of the last one which had one.
_WORTH_AN_ESTIMATE = 1e-4
_SHARE_OF_THE_LEAD = 0.15
# Its moves run out, so to hurry it while it is ahead only delays the other families.
_PRICE_WHEN_AHEAD = 0.25


class _Grower(Protocol):
    name: ClassVar[str]

    @property
    def open_moves(self) -> list[str]: ...


class Growing(Course):
    def __init__(self, family: _Grower) -> None:
        self.family, self.estimated_loss = family, math.inf
        self.best: Candidate | None = None

    @property
    def finalists(self) -> list[Candidate]:
        return [self.best] if self.best else []

    def next_stage(self, standing: Standing) -> Stage:
        return Stage(self.family.name, _CHOICE)

    def record(self, step: Step) -> float:
        self.best = min([*self.finalists, *step.fresh], key=lambda c: c.loss, default=None)
        self.is_done = not self.family.open_moves
        return _SHARE_OF_THE_LEAD * step.work

    def price(self, standing: Standing) -> float:
        return _PRICE_WHEN_AHEAD if self.best and self.best.loss <= standing.least_loss else 1.0

    def wants_estimate(self, candidate: Candidate, is_best: bool, accuracy: float | None) -> bool:
        is_due = self.is_done or candidate.loss < _WORTH_AN_ESTIMATE * self.estimated_loss
        return is_best and is_due

    def note_estimate(self, candidate: Candidate) -> None:
        self.best, self.estimated_loss = candidate, candidate.loss

    def state_dict(self) -> dict[str, Any]:
        figures = {"is_done": self.is_done, "estimated_loss": self.estimated_loss}
        return {"best": self.best and self.best.to_data()} | figures

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.best = state["best"] and Candidate.from_data(state["best"])
        self.is_done, self.estimated_loss = state["is_done"], state["estimated_loss"]
