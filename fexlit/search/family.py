"""What the search needs of a kind of formula. families.py lists the kinds."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, TypeVar

from fexlit.fitting.candidate import Candidate
from fexlit.search.course import Course
from fexlit.search.stage import Opening, Options, Proposal
from fexlit.search.workspace import Workspace

# Runs jobs on the ranks, and returns their outcomes in order.
Share = Callable[[Sequence[Callable[[], Any]]], list[Any]]


@dataclass(frozen=True)
class Move:
    """A way of growing a formula. Configs, traits and checkpoints know it by its name alone."""

    name: str


AnyMove = TypeVar("AnyMove", bound=Move)


def by_name(*moves: AnyMove) -> dict[str, AnyMove]:
    return {move.name: move for move in moves}


class Scored(NamedTuple):
    """The loss of each sequence, the candidates worth keeping, the number of new fits, and the
    nominal seconds that they took.
    """

    losses: list[float]
    candidates: list[Candidate]
    fits: int
    work: float = 0.0


class Family(ABC):
    """A kind of formula: what the controller chooses of one, how it is fitted, and how it grows.

    A family expresses each fit as a `Candidate`, whose `state` stores what more it needs of it.

    Attributes:
        name: Its name in `stages.trees` and in checkpoints.
        needs: What `is_available` asks for, for the message to those who name it in vain.
    """

    name: ClassVar[str]
    moves: ClassVar[Mapping[str, Move]] = {}
    needs: ClassVar[str] = ""

    def __init__(self, workspace: Workspace) -> None:
        self.workspace = workspace

    @property
    def is_available(self) -> bool:
        return True

    @abstractmethod
    def options(self, opening: Opening, is_for_policy: bool) -> list[Options]:
        """Return what is on offer at each open node."""

    @abstractmethod
    def score(
        self, proposals: Sequence[Proposal], step: int, share: Share, is_guided: bool
    ) -> list[Scored]:
        """Fit what the sequences of one step spell."""

    @abstractmethod
    def course(self) -> Course:
        """Return the start of its growth."""

    def forget(self) -> None:  # noqa: B027
        """Drop any losses that it remembers."""

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:  # noqa: B027
        """Take up what `state_dict` returned."""
