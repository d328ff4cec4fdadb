"""Go through a schedule: which tree comes next, and from which formula it grows."""

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

from fexlit.expression.constants import count_fitted
from fexlit.fitting.candidate import Candidate
from fexlit.search.moves import MOVES, Move
from fexlit.search.schedule import default_steps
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


class Standing(NamedTuple):
    """What a series needs of the run around it.

    Attributes:
        best: Returns the best formula of the pool.
        prune: Returns a formula without its idle constants, and offers that to the pool.
        exact_loss: The loss below which a formula has nothing left to gain.
        is_solved: Whether some formula already holds on fresh points.
    """

    best: Callable[[], Candidate | None]
    prune: Callable[[Candidate], Candidate]
    exact_loss: float
    is_solved: bool


class Series:
    """A schedule in progress. `steps` is the length of every stage; None suits it to the tree."""

    def __init__(self, groups: list[list[Tree]], steps: int | None) -> None:
        self.groups, self.steps = groups, steps
        self.position = Position()
        self.recent: Candidate | None = None
        self.base: Candidate | None = None
        self.loss_before = math.inf

    @property
    def tree(self) -> Tree:
        return self.groups[self.position.group][self.position.member]

    @property
    def is_stage_over(self) -> bool:
        return self.position.steps >= (self.steps or default_steps(self.tree, self.position.round))

    def record(self, fresh: Sequence[Candidate]) -> None:
        """Take note of a step on the current tree."""
        self.position.steps += 1
        # A bare polynomial approximates anything, which says nothing about a closed form.
        if self.tree.kind != "polynomial":
            self.recent = min([*fresh, *filter(None, [self.recent])], key=_merit, default=None)

    def next_stage(self, standing: Standing) -> tuple[Tree, Candidate | None]:
        """Go on to the next tree that has what it needs, and return it with its origin."""
        while True:
            self._advance(standing)
            origin = self._origin(standing)
            if origin or not self.tree.move():
                return self.tree, origin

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

    def _latest(self, standing: Standing, move: Move | None) -> Candidate | None:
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
            "position": asdict(self.position),
            "loss_before": self.loss_before,
            "recent": self.recent and self.recent.to_data(),
            "base": self.base and self.base.to_data(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.position, self.loss_before = Position(**state["position"]), state["loss_before"]
        self.recent = state["recent"] and Candidate.from_data(state["recent"])
        self.base = state["base"] and Candidate.from_data(state["base"])


def _move_of(tree: Tree) -> Move | None:
    return MOVES.get(tree.move() or "")


def _merit(candidate: Candidate) -> float:
    return candidate.loss * _PRICE_OF_A_CONSTANT ** min(count_fitted(candidate.formula), 1000)
