"""The moves: the ways in which a search grows what it has found.

In `stages.trees`, a move's name stands for the formula that it grows from.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Literal

from fexlit.expression import nodes
from fexlit.expression.constants import cost_to_read
from fexlit.expression.nodes import POINT, Node
from fexlit.expression.systems import components, joined
from fexlit.fitting.candidate import Candidate
from fexlit.search.family import Move, by_name
from fexlit.trees import sites


@dataclass(frozen=True)
class TreeMove(Move):
    """One way of growing a formula.

    Attributes:
        source: Whether it starts from the `best` of the pool, or from the best short formula of
            the `recent` stages. The trees of a group share one recent formula.
        max_constants: A longer formula is not grown any further.
        repeats: How often a group of such trees is gone through at most: in the first round, and
            how much more often in each later one.
        gain: A group is repeated only if it brought the loss down to this share; None is always.
        variants: What a tree may grow from: the formula, a part of it, or the formula with a
            site marked. Repeats take them in turn.
        shortens: Whether it aims at a shorter formula, and so applies to one at round-off too.
    """

    source: Literal["best", "recent"]
    max_constants: int
    repeats: tuple[int, int]
    gain: float | None
    variants: Callable[[Node], Iterable[Node]] | None = None
    shortens: bool = False

    def origins(self, candidate: Candidate) -> list[Candidate]:
        if self.variants is None:
            return [candidate]
        each = components(candidate.formula)
        return [
            replace(candidate, formula=joined([*each[:k], kept, *each[k + 1 :]]))
            for k, single in enumerate(each)
            for kept in self.variants(single)
        ]

    def keep(self, candidate: Candidate, repeat: int) -> Candidate | None:
        """Return what a given repeat grows from, or None if there is nothing left to try."""
        origins = self.origins(candidate)[repeat if self.variants else 0 :]
        return origins[0] if origins else None

    def is_worth_repeating(self, repeat: int, round_number: int, loss_ratio: float) -> bool:
        allowed = self.repeats[0] + self.repeats[1] * round_number
        return repeat < allowed and (self.gain is None or loss_ratio < self.gain)


def _without_some_terms(formula: Node) -> list[Node]:
    """Drop the longest term, then the two longest, and then each of the others.

    A long term often stands in for a short one that has not been found yet.
    """
    varying = [term for term in nodes.terms_of(formula) if term.flags & POINT]
    terms = sorted(varying, key=cost_to_read)
    others = [terms[:k] + terms[k + 1 :] for k in reversed(range(len(terms) - 1))]
    return [nodes.add(*kept) for kept in (terms[:-1], terms[:-2], *others) if kept]


def _edit(
    name: str, variants: Callable[[Node], Iterable[Node]], shortens: bool = False
) -> TreeMove:
    return TreeMove(name, "recent", 24, (3, 1), None, variants, shortens)


MOVES = by_name(
    TreeMove("best", "best", max_constants=320, repeats=(8, 8), gain=0.9),
    TreeMove("base", "recent", max_constants=20, repeats=(3, 1), gain=0.6),
    TreeMove("rest", "recent", 36, (3, 1), None, _without_some_terms, shortens=True),
    _edit("term", sites.at_terms),
    _edit("inner", sites.at_arguments),
    _edit("swap", sites.at_functions, shortens=True),
    _edit("cofactor", sites.at_factors, shortens=True),
    _edit("inner_rest", sites.at_inner_terms, shortens=True),
)
