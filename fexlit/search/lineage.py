"""The line of layered formulas that a search grows, and when each is worth an estimate."""

import math
from typing import Any

from fexlit.fitting.candidate import Candidate

# A formula is estimated when it has this many times the constants of the last one that was, or
# after this much work, or when it seems to have become accurate enough.
_GROWN, _NOMINAL_SECONDS = 1.7, 15.0
# It has stopped gaining if its merit has not come down to this share over this much work.
_PROGRESS, _PATIENCE, _LEAST_PATIENCE = 0.8, 0.35, 3.0
_ROUND_OFF = 1e-13


class Lineage:
    """The latest formula, the best one, and the work behind them in nominal seconds."""

    def __init__(self) -> None:
        self.latest: Candidate | None = None
        self.best: Candidate | None = None
        self.work = 0.0
        # The merit and work at the last real progress; the constants, merit, error and work at
        # the last estimate.
        self.progress = [math.inf, 0.0]
        self.estimated = [0, math.inf, math.inf, 0.0]

    @property
    def merit(self) -> float:
        return self.best.training.merit if self.best and self.best.training else math.inf

    def record(self, latest: Candidate | None, work: float) -> None:
        self.work += work
        if latest is None or latest.training is None:
            return
        # A fit that overflowed is no place to go on from.
        self.latest = latest if latest.training.merit < math.inf else self.best
        if latest.training.merit < self.merit:
            self.best = latest
        if self.merit < _PROGRESS * self.progress[0] or latest.training.horizon < 1:
            self.progress = [self.merit, self.work]

    def has_stopped_gaining(self, floor: float) -> bool:
        """`floor` is the accuracy of the guide, below which the merit means nothing."""
        idle = self.work - self.progress[1]
        return (
            self.merit <= max(floor, _ROUND_OFF) or idle > _LEAST_PATIENCE + _PATIENCE * self.work
        )

    def is_due(self, candidate: Candidate, accuracy: float | None) -> bool:
        constants, merit, error, work = self.estimated
        own = candidate.training.merit if candidate.training else math.inf
        seems_enough = (
            accuracy is not None and own < _PROGRESS * merit and error * own / merit < accuracy
        )
        overdue = candidate.constants >= _GROWN * constants or self.work - work > _NOMINAL_SECONDS
        return own < merit and (overdue or seems_enough)

    def note_estimate(self, candidate: Candidate) -> None:
        assert candidate.training is not None
        error = math.inf if candidate.error is None else candidate.error
        self.estimated = [candidate.constants, candidate.training.merit, error, self.work]

    def state_dict(self) -> dict[str, Any]:
        held = {
            name: c and c.to_data() for name, c in (("latest", self.latest), ("best", self.best))
        }
        return held | {"work": self.work, "progress": self.progress, "estimated": self.estimated}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.latest, self.best = (
            state[n] and Candidate.from_data(state[n]) for n in ("latest", "best")
        )
        self.work, self.progress, self.estimated = (
            state["work"],
            state["progress"],
            state["estimated"],
        )
