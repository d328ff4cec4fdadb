"""The moves: the ways in which a search grows what it has found.

In `stages.trees`, a move's name stands for the formula that it grows from.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

from fexlit.expression import nodes
from fexlit.expression.constants import cost_to_read
from fexlit.expression.nodes import POINT
from fexlit.fitting.candidate import Candidate


@dataclass(frozen=True)
class Move:
    """One way of growing a formula.

    Attributes:
        source: Whether it starts from the `best` of the pool, or from the best short formula of
            the `recent` stages. The trees of a group share one recent formula.
        max_constants: A longer formula is not grown any further.
        repeats: How often a group of such trees is gone through at most: in the first round, and
            how much more often in each later one.
        gain: A group is repeated only if it brought the loss down to this share; None is always.
        keep: What remains of the formula in a given repeat, or None if there is nothing to try.
        shortens: Whether it aims at a shorter formula, and so applies to one at round-off too.
    """

    source: Literal["best", "recent"]
    max_constants: int
    repeats: tuple[int, int]
    gain: float | None
    keep: Callable[[Candidate, int], Candidate | None] = lambda candidate, repeat: candidate
    shortens: bool = False

    def is_worth_repeating(self, repeat: int, round_number: int, loss_ratio: float) -> bool:
        allowed = self.repeats[0] + self.repeats[1] * round_number
        return repeat < allowed and (self.gain is None or loss_ratio < self.gain)


def _without_some_terms(candidate: Candidate, repeat: int) -> Candidate | None:
    """Drop the longest term; in later repeats the two longest, and then each of the others.

    A long term often stands in for a short one that has not been found yet.
    """
    varying = [term for term in nodes.terms_of(candidate.formula) if term.flags & POINT]
    terms = sorted(varying, key=cost_to_read)
    others = [terms[:k] + terms[k + 1 :] for k in reversed(range(len(terms) - 1))]
    options = [kept for kept in (terms[:-1], terms[:-2], *others) if kept]
    if repeat >= len(options):
        return None
    return replace(candidate, formula=nodes.add(*options[repeat]))


MOVES: dict[str, Move] = {
    "best": Move("best", max_constants=320, repeats=(8, 8), gain=0.9),
    "base": Move("recent", max_constants=20, repeats=(3, 1), gain=0.6),
    "rest": Move(
        "recent",
        max_constants=36,
        repeats=(3, 1),
        gain=None,
        keep=_without_some_terms,
        shortens=True,
    ),
}
