"""What a step of the search may choose from, and what it then proposes."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fexlit.fitting.candidate import Candidate
from fexlit.trees.tree import Tree

# In decades of loss: the difference below which two formulas are taken for the same function, and
# what a constant has to gain. Beyond `MAX_FUNCTIONS`, a function must gain as much again.
_SAME_LOSS, _PRICE_OF_A_CONSTANT, _PRICE_OF_A_FUNCTION = 0.02, 0.2, 3.0
MAX_FUNCTIONS = 3


class Opening(NamedTuple):
    """An open tree with the formula that it grows from, if any.

    Attributes:
        prior: Its weight before any learning.
        traits: What the policy sees of it, beside its shape.
        key: Under which its tries are counted.
    """

    tree: Tree
    origin: Candidate | None = None
    prior: float = 1.0
    traits: tuple[str, ...] = ()
    key: str = ""


class Proposal(NamedTuple):
    """An opening, and the operator sequences drawn for it."""

    opening: Opening
    sequences: Sequence[Sequence[str]]


class Options(NamedTuple):
    """What is on offer at an open node: names, prior probabilities, and traits for the policy."""

    kind: str
    names: Sequence[str]
    prior: np.ndarray
    traits: Sequence[Sequence[str]]


class Known(NamedTuple):
    """For each formula so far, its number of functions and of constants, and its loss."""

    formulas: tuple[tuple[int, int, float], ...] = ()

    def gain(self, candidate: Candidate) -> float:
        """Return the decades by which a candidate beats those that have no more functions.

        It is negative if it does not, and minus infinity for one that is known already.
        """
        rivals = [(c, loss) for count, c, loss in self.formulas if count <= candidate.functions]
        if any(is_same_loss(loss, candidate.loss) for _, loss in rivals):
            return -math.inf
        best = min((priced(loss, constants) for constants, loss in rivals), default=0.0)
        beyond = max(0, candidate.functions - MAX_FUNCTIONS)
        return best - priced(candidate.loss, candidate.constants) - _PRICE_OF_A_FUNCTION * beyond


class Stage(NamedTuple):
    """A family's open tree, the formula that it grows from, if any, and whether a guide leads.

    For the policy, `openings` stand in the place of the one tree, and `state` describes the search.
    """

    family: str
    tree: Tree
    origin: Candidate | None = None
    is_guided: bool = False
    number: int = 0
    openings: tuple[Opening, ...] = ()
    state: tuple[str, ...] = ()
    known: Known = Known()

    @property
    def options(self) -> tuple[Opening, ...]:
        return self.openings or (Opening(self.tree, self.origin),)


def _decades(loss: float) -> float:
    return math.log10(min(max(loss, 1e-32), 1e32))


def priced(loss: float, constants: int) -> float:
    return _decades(loss) + _PRICE_OF_A_CONSTANT * constants


def is_same_loss(one: float, other: float) -> bool:
    return abs(_decades(one) - _decades(other)) < _SAME_LOSS
