"""The shortest safe formulas for each accuracy, fitted to the best solution that is known."""

import math
from collections.abc import Iterable
from functools import cached_property
from typing import Any

from fexlit.expression.printing import printed_size
from fexlit.expression.systems import joined
from fexlit.finishing.choosing import cancels, error_of
from fexlit.finishing.examining import Examiner
from fexlit.fitting.candidate import Candidate
from fexlit.guides.comparing import Comparison
from fexlit.guides.guide import Guide
from fexlit.search.edits.expedition import Draft
from fexlit.search.edits.front import Front
from fexlit.search.workspace import Workspace

# Without a guide, a formula stands in once its error is below this, and another once its error
# is this share of the last one's.
_WORTH_IMITATING, _WORTH_A_CHANGE = 0.03, 0.1
# Terms that are this many times their sum would need more digits than a reader takes in.
_MOST_CANCELLATION = 2e3


class Abridgement:
    """For each unknown a front of size against the square of the distance from an `original`.

    Attributes:
        stand_in: The formula that is the original, where there is no guide.
    """

    def __init__(self, workspace: Workspace) -> None:
        self.workspace = workspace
        self.stand_in: Candidate | None = None
        self.fronts = [Front() for _ in workspace.problem.unknowns]

    @cached_property
    def _examiner(self) -> Examiner:
        space, comparison = self.workspace, self.workspace.estimator.comparison
        if self.stand_in:
            formula, error = self.stand_in.formula, error_of(self.stand_in)
            comparison = Comparison.with_formula(space.natural, formula, error, comparison.seed)
        return Examiner(space.natural, comparison)

    @property
    def original(self) -> Guide | None:
        is_known = self.stand_in or self.workspace.guidance.guide
        return self._examiner.guide if is_known and not self.workspace.problem.eigenvalue else None

    def consider(self, leader: Candidate | None) -> bool:
        """Take the most accurate formula for the original if that gains, and say whether it did."""
        bar = _WORTH_A_CHANGE * error_of(self.stand_in) if self.stand_in else _WORTH_IMITATING
        if self.workspace.guidance.guide or not (leader and error_of(leader) < bar):
            return False
        self.stand_in = Candidate(leader.formula, leader.loss, error=leader.error)
        vars(self).pop("_examiner", None)
        for unknown, front in enumerate(self.fronts):
            drafts, front.drafts = front.drafts, []
            front.offer(self.examined(unknown, [draft._replace(loss=0.0) for draft in drafts]))
        return True

    def examined(self, unknown: int, drafts: Iterable[Draft]) -> list[Draft]:
        """Return the safe drafts with their true losses, of those that promise a place."""
        front, samples = Front(), self.workspace.problems.natural.samples
        front.offer(self.fronts[unknown].drafts)
        for formula, promised, _ in drafts:
            size = printed_size(formula)
            if promised < min((d.loss for d in front.drafts if d.cost <= size), default=math.inf):
                error = self._examiner.error(formula, unknown)
                if error < math.inf and not cancels(formula, samples, _MOST_CANCELLATION):
                    front.offer([Draft(formula, error**2, size)])
        return [draft for draft in front.drafts if draft not in self.fronts[unknown].drafts]

    @property
    def candidates(self) -> list[Candidate]:
        """Formulas for all the unknowns, from short to long. They have errors, but no loss yet."""
        if not all(front.drafts for front in self.fronts):
            return []
        least = max(front.drafts[-1].loss for front in self.fronts)
        levels = {d.loss for front in self.fronts for d in front.drafts if d.loss >= least}
        return [
            Candidate(
                joined([next(d for d in f.drafts if d.loss <= level).formula for f in self.fronts]),
                math.nan,
                error=math.hypot(level**0.5, self._examiner.guide.accuracy),
            )
            for level in sorted(levels, reverse=True)
        ]

    def state_dict(self) -> dict[str, Any]:
        return {
            "stand_in": self.stand_in and self.stand_in.to_data(),
            "fronts": [front.state_dict() for front in self.fronts],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.stand_in = state["stand_in"] and Candidate.from_data(state["stand_in"])
        vars(self).pop("_examiner", None)
        for front, stored in zip(self.fronts, state["fronts"], strict=True):
            front.load_state_dict(stored)
