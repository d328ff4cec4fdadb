"""What a step of the search may choose from, and what it then proposes."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fexlit.fitting.candidate import Candidate
from fexlit.trees.tree import Tree


class Opening(NamedTuple):
    """An open tree with the formula that it grows from, if any, or a family's own `key`.

    Attributes:
        batches: How many batches of sequences are drawn for it.
    """

    tree: Tree
    origin: Candidate | None = None
    key: str = ""
    batches: int = 1


class Options(NamedTuple):
    """What is on offer at an open node: names, prior probabilities, and traits for the policy."""

    kind: str
    names: Sequence[str]
    prior: np.ndarray
    traits: Sequence[Sequence[str]]


class Sequences(NamedTuple):
    """The places (sequences, nodes) of what was drawn among the options of each node."""

    offered: Sequence[Options]
    choices: np.ndarray

    @classmethod
    def of(cls, named: Sequence[Sequence[str]]) -> "Sequences":
        """Return given sequences, as if nothing else had been on offer."""
        offered = [
            Options("", column, np.ones(len(named)), ()) for column in zip(*named, strict=True)
        ]
        return cls(offered, np.tile(np.arange(len(named))[:, None], len(offered)))

    def named(self) -> Iterator[list[str]]:
        for row in self.choices.tolist():
            yield [at.names[k] for at, k in zip(self.offered, row, strict=True)]


class Proposal(NamedTuple):
    """An opening, and the sequences drawn for it."""

    opening: Opening
    sequences: Sequences


class Stage(NamedTuple):
    """A family's open tree, the formula that it grows from, if any, and whether a guide leads.

    For the policy, several `openings` may stand in the place of the one tree.
    """

    family: str
    tree: Tree
    origin: Candidate | None = None
    is_guided: bool = False
    number: int = 0
    openings: tuple[Opening, ...] = ()

    @property
    def options(self) -> tuple[Opening, ...]:
        return self.openings or (Opening(self.tree, self.origin),)
