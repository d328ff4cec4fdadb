"""How far a family of formulas has come in a run, and what it tries next."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from fexlit.finishing.choosing import may_meet
from fexlit.fitting.candidate import Candidate
from fexlit.search.stage import Opening, Stage


class Standing(NamedTuple):
    """What a course needs of the run around it.

    Attributes:
        best: Returns the best plain formula of the pool.
        prune: Returns a formula without its idle constants, and offers that to the pool.
        exact_loss: The loss below which a formula has nothing left to gain.
        is_solved: Whether some formula already holds on fresh points.
        is_guided: Whether the time has come to find a guide.
        estimated: The front of the formulas whose errors are known.
        accuracy: The error that the user has asked for, if any.
        is_accurate: Whether some formula is as accurate as the run needs.
        has_a_limit: Whether the run goes on to a limit that the user has set.
        least_loss: The loss of the pool's best formula, of any family.
    """

    best: Callable[[], Candidate | None]
    prune: Callable[[Candidate], Candidate]
    exact_loss: float
    is_solved: bool
    is_guided: bool = False
    estimated: Sequence[Candidate] = ()
    accuracy: float | None = None
    is_accurate: bool = False
    has_a_limit: bool = False
    least_loss: float = math.inf


class Step(NamedTuple):
    """What one step did. `floor` is the accuracy of the guide that led it, or 0."""

    stage: Stage
    tried: Sequence[Opening]
    fresh: Sequence[Candidate]
    work: float
    floor: float


class Course(ABC):
    """The growth of one family. Once it `is_done`, it gets no more turns."""

    is_done = False

    @abstractmethod
    def next_stage(self, standing: Standing) -> Stage:
        """Return what to try next. The plan numbers it."""

    @abstractmethod
    def record(self, step: Step) -> float:
        """Take note of a step, and return the work that it earns for the lead."""

    @abstractmethod
    def state_dict(self) -> dict[str, Any]: ...

    @abstractmethod
    def load_state_dict(self, state: dict[str, Any]) -> None: ...

    @property
    def finalists(self) -> list[Candidate]:
        """What it enters for the answer, beside the pool."""
        return []

    def price(self, standing: Standing) -> float:
        """Return what a unit of its work counts for, where turns are shared out."""
        return 1.0

    def wants_estimate(self, candidate: Candidate, is_best: bool, accuracy: float | None) -> bool:
        """Whether a fresh candidate is worth the cost of an estimate without a guide."""
        return bool(accuracy and is_best and may_meet(candidate, accuracy))

    def begin_again(self) -> None:  # noqa: B027
        """Take up the work again though it `is_done`, if another try might do better."""

    def note_estimate(self, candidate: Candidate) -> None:  # noqa: B027
        """Take note of an estimate that it wanted."""


class Lead(Course):
    """The course of the first family, between whose stages the others take their turns.

    Attributes:
        looks_ahead: Whether its next stage is part of its state, and so is chosen before a save.
    """

    looks_ahead = False

    @property
    def short_formulas(self) -> list[Candidate]:
        """Its front of size against error. The losses of these formulas are not known."""
        return []

    @property
    def is_mid_stage(self) -> bool:
        return False

    @property
    def rounds(self) -> int:
        """How often it has gone through its list, if it has one."""
        return 0

    @property
    def stages_in_a_round(self) -> int:
        return 0

    def patience(self, solution: Candidate, first_step: int) -> int:
        """Return the steps after the first solution in which a shorter one is looked for."""
        return 0

    @abstractmethod
    def number_after(self, last: Stage, is_new: bool, has_company: bool) -> int:
        """Return the number of the next stage, whichever family's that is."""
