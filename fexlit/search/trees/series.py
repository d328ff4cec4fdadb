"""Go through a schedule: which tree comes next, and from which formula it grows."""

import math
from dataclasses import asdict, dataclass
from typing import Any

from fexlit.errors import require
from fexlit.expression.constants import count_fitted
from fexlit.fitting.candidate import Candidate
from fexlit.search.course import Lead, Standing, Step
from fexlit.search.stage import Stage
from fexlit.search.trees.moves import MOVES, TreeMove
from fexlit.search.trees.schedule import default_steps
from fexlit.trees.tree import Tree

# In choosing among recent formulas, each constant has to lower the loss by this factor.
_PRICE_OF_A_CONSTANT = 1.15


@dataclass
class Position:
    """Where a run is in its schedule. `steps` counts those of the current stage."""

    round: int = 0
    group: int = 0
    repeat: int = 0
    member: int = 0
    steps: int = 0


class Series(Lead):
    """A schedule in progress. `steps` is the length of every stage; None suits it to the tree.

    Unless its list `is_given`, a resumed run keeps to the list that it started with.
    """

    looks_ahead = True

    def __init__(
        self, family: str, groups: list[list[Tree]], steps: int | None, is_given: bool
    ) -> None:
        self.family, self.groups, self.steps, self.is_given = family, groups, steps, is_given
        self.has_begun = False
        self.position = Position()
        self.recent: Candidate | None = None
        self.base: Candidate | None = None
        self.loss_before = math.inf

    @property
    def tree(self) -> Tree:
        return self.groups[self.position.group][self.position.member]

    @property
    def is_mid_stage(self) -> bool:
        length = self.steps or default_steps(self.tree, self.position.round)
        return self.has_begun and self.position.steps < length

    @property
    def rounds(self) -> int:
        return self.position.round

    @property
    def stages_in_a_round(self) -> int:
        return sum(map(len, self.groups))

    def number_after(self, last: Stage, is_new: bool, has_company: bool) -> int:
        return last.number + is_new

    def record(self, step: Step) -> float:
        self.position.steps += 1
        # A bare polynomial approximates anything, which says nothing about a closed form.
        if self.tree.kind not in ("polynomial", "family"):
            self.recent = min([*step.fresh, *filter(None, [self.recent])], key=_merit, default=None)
        return 0.0

    def next_stage(self, standing: Standing) -> Stage:
        """Go on to the next tree that has what it needs."""
        origin = None
        while self.has_begun:
            self._advance(standing)
            if (origin := self._origin(standing)) or not self.tree.move():
                break
        self.has_begun = True
        family = self.tree.operator if self.tree.kind == "family" else self.family
        return Stage(family, self.tree, origin)

    def _advance(self, standing: Standing) -> None:
        at, group = self.position, self.groups[self.position.group]
        at.steps, at.member = 0, at.member + 1
        if at.member < len(group):
            return
        at.member, at.repeat = 0, at.repeat + 1
        move = _move_of(group[0])
        latest = self._latest(standing, move)
        ratio = latest.loss / (self.loss_before or math.inf) if latest else 1.0
        if move and len(group) > 1 and move.is_worth_repeating(at.repeat, at.round, ratio):
            return
        at.repeat, at.group = 0, (at.group + 1) % len(self.groups)
        at.round += at.group == 0
        if move and not self.tree.move():
            self.recent = None

    def _latest(self, standing: Standing, move: TreeMove | None) -> Candidate | None:
        return standing.best() if move and move.source == "best" else self.recent

    def _origin(self, standing: Standing) -> Candidate | None:
        move, at = _move_of(self.tree), self.position
        latest = self._latest(standing, move)
        if at.member == 0:
            self.base, self.loss_before = None, latest.loss if latest else math.inf
        if not move or not latest or count_fitted(latest.formula) > move.max_constants:
            return None
        if latest.loss < standing.exact_loss and not move.shortens:
            return None
        if move.source == "best":
            if standing.is_solved:
                return None
            if at.repeat or at.member:
                return move.keep(latest, at.repeat)
        if self.base is None or move.source == "best":
            self.base = standing.prune(latest)
        return move.keep(self.base, at.repeat)

    def state_dict(self) -> dict[str, Any]:
        return {
            "groups": [[tree.to_data() for tree in group] for group in self.groups],
            "has_begun": self.has_begun,
            "position": asdict(self.position),
            "loss_before": self.loss_before,
            "recent": self.recent and self.recent.to_data(),
            "base": self.base and self.base.to_data(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.position, self.loss_before = Position(**state["position"]), state["loss_before"]
        if state["groups"] and not self.is_given:
            self.groups = [list(map(Tree.from_data, group)) for group in state["groups"]]
        at, self.has_begun = self.position, state["has_begun"]
        fits = at.group < len(self.groups) and at.member < len(self.groups[at.group])
        require(fits, "stages.trees differs from the checkpoint's")
        self.recent = state["recent"] and Candidate.from_data(state["recent"])
        self.base = state["base"] and Candidate.from_data(state["base"])


def _move_of(tree: Tree) -> TreeMove | None:
    return MOVES.get(tree.move() or "")


def _merit(candidate: Candidate) -> float:
    return candidate.loss * _PRICE_OF_A_CONSTANT ** min(count_fitted(candidate.formula), 1000)
