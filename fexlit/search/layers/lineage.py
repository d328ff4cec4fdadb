"""The line of layered formulas that a search grows, and when each is worth an estimate."""

import math
from typing import Any

from fexlit.finishing.choosing import error_of
from fexlit.fitting.candidate import Candidate
from fexlit.fitting.layered_training import Training
from fexlit.search.course import Course, Standing, Step
from fexlit.search.stage import Stage
from fexlit.trees.tree import Tree

# A formula is estimated when it has this many times the constants of the last one that was, or
# after this much work, or when it seems to have become accurate enough.
_GROWN, _NOMINAL_SECONDS = 1.7, 15.0
# It has stopped gaining if its merit has not come down to this share over this much work.
_PROGRESS, _PATIENCE, _LEAST_PATIENCE = 0.8, 0.35, 3.0
_ROUND_OFF = 1e-13
# The lead gets a share of its work: a larger one at first, and when it is so accurate that a
# closed form is all that is left to gain.
_EARLY_WORK, _EARLY_SHARE, _LATE_SHARE = 12.0, 0.6, 0.2
_VERY_ACCURATE, _SHARE_IF_ACCURATE = 3e-9, 3.0
_FIGURES = ("work", "progress", "estimated", "is_done", "is_stuck", "begun_at")


def training_of(candidate: Candidate) -> Training:
    assert candidate.state is not None
    return Training.from_data(candidate.state)


class Lineage(Course):
    """The latest formula, the best one, and the work behind them in nominal seconds."""

    def __init__(self, family: str, choices: Tree) -> None:
        self.family, self.choices = family, choices
        self.latest: Candidate | None = None
        self.best: Candidate | None = None
        self.work = self.begun_at = 0.0
        self.is_stuck = False
        # The merit and work at the last real progress; the constants, merit, error and work at
        # the last estimate.
        self.progress = [math.inf, 0.0]
        self.estimated = [0, math.inf, math.inf, 0.0]

    @property
    def merit(self) -> float:
        return training_of(self.best).merit if self.best else math.inf

    @property
    def finalists(self) -> list[Candidate]:
        return [self.best] if self.best else []

    def next_stage(self, standing: Standing) -> Stage:
        return Stage(self.family, self.choices, self.latest, is_guided=True)

    def record(self, step: Step) -> float:
        self.work += step.work
        if step.fresh:
            self._go_on_from(step.fresh[-1])
        merit, idle = self.merit, self.work - self.progress[1]
        is_at_floor = merit <= max(step.floor, _ROUND_OFF)
        patience = _LEAST_PATIENCE + _PATIENCE * (self.work - self.begun_at)
        self.is_stuck = idle > patience and not is_at_floor
        self.is_done = is_at_floor or self.is_stuck
        if merit < _VERY_ACCURATE:
            return step.work * _SHARE_IF_ACCURATE
        return step.work * (_EARLY_SHARE if self.work < _EARLY_WORK else _LATE_SHARE)

    def _go_on_from(self, latest: Candidate) -> None:
        training = training_of(latest)
        # A fit that overflowed is no place to go on from.
        self.latest = latest if training.merit < math.inf else self.best
        if training.merit < self.merit:
            self.best = latest
        merit = training.merit if self.begun_at else self.merit
        if merit < _PROGRESS * self.progress[0] or training.horizon < 1:
            self.progress = [merit, self.work]

    def begin_again(self) -> None:
        """Where a line gets stuck depends much on its first draws."""
        if self.is_stuck and self.merit > _VERY_ACCURATE:
            self.latest, self.begun_at, self.progress = None, self.work, [math.inf, self.work]
            self.is_stuck = self.is_done = False

    def wants_estimate(self, candidate: Candidate, is_best: bool, accuracy: float | None) -> bool:
        constants, earlier, error, work = self.estimated
        merit = training_of(candidate).merit
        seems_enough = (
            accuracy is not None
            and merit < _PROGRESS * earlier
            and error * merit / earlier < accuracy
        )
        overdue = candidate.constants >= _GROWN * constants or self.work - work > _NOMINAL_SECONDS
        return merit < earlier and (overdue or seems_enough)

    def note_estimate(self, candidate: Candidate) -> None:
        merit = training_of(candidate).merit
        self.estimated = [candidate.constants, merit, error_of(candidate), self.work]

    def state_dict(self) -> dict[str, Any]:
        held = {
            name: c and c.to_data() for name, c in (("latest", self.latest), ("best", self.best))
        }
        return held | {name: getattr(self, name) for name in _FIGURES}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.latest, self.best = (
            state[name] and Candidate.from_data(state[name]) for name in ("latest", "best")
        )
        vars(self).update({name: state[name] for name in _FIGURES if name in state})
