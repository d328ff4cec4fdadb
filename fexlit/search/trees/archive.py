"""The short formulas that a search has found, and which of them to edit next."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from fexlit.expression.rewriting import normalise
from fexlit.fitting.candidate import Candidate
from fexlit.search.stage import Known, is_same_loss, priced

_ENTRIES_IN_A_CLASS, _MAX_CONSTANTS, _MOST_FUNCTIONS = 12, 36, 8
# In decades of loss, what each edit that was tried takes from a formula's promise.
_PRICE_OF_A_VISIT = 0.2


@dataclass(eq=False)
class Entry:
    """A formula, how many edits of it have been tried, and whether its idle constants are gone."""

    candidate: Candidate
    visits: int = 0
    is_pruned: bool = False

    @property
    def key(self) -> str:
        return str(self.candidate.formula.rank)


class Archive:
    """Formulas in classes by their number of functions.

    One more function always approximates better, so only within a class does a lower loss hint
    at a closed form.
    """

    def __init__(self) -> None:
        self.entries: list[Entry] = []

    @property
    def known(self) -> Known:
        formulas = (entry.candidate for entry in self.entries)
        return Known(tuple((c.functions, c.constants, c.loss) for c in formulas))

    def offer(self, fresh: Sequence[Candidate]) -> None:
        for candidate in fresh:
            if candidate.constants > _MAX_CONSTANTS or candidate.functions > _MOST_FUNCTIONS:
                continue
            twins = [e for e in self.entries if is_same_loss(e.candidate.loss, candidate.loss)]
            if not twins:
                self.entries.append(Entry(candidate))
            elif candidate.complexity < twins[0].candidate.complexity:
                twins[0].candidate, twins[0].is_pruned = candidate, False
        classes = (self._ranked(count) for count in range(_MOST_FUNCTIONS + 1))
        self.entries = [entry for ranked in classes for entry in ranked[:_ENTRIES_IN_A_CLASS]]

    def _ranked(self, functions: int) -> list[Entry]:
        def cost(entry: Entry) -> float:
            found = entry.candidate
            return priced(found.loss, found.constants) + _PRICE_OF_A_VISIT * entry.visits

        return sorted((e for e in self.entries if e.candidate.functions == functions), key=cost)

    def next_to_edit(self, functions: int, prune: Callable[[Candidate], Candidate]) -> Entry | None:
        """Return the most promising formula of a class, without its idle constants."""
        entry = next(iter(self._ranked(functions)), None)
        if entry and not entry.is_pruned:
            pruned = prune(entry.candidate)
            # It keeps the loss by which it is recognised when an edit only finds it again.
            entry.candidate = replace(
                pruned, formula=normalise(pruned.formula), loss=entry.candidate.loss
            )
            entry.is_pruned = True
        return entry

    def to_data(self) -> list[Any]:
        return [[e.candidate.to_data(), e.visits, e.is_pruned] for e in self.entries]

    def load(self, stored: list[Any]) -> None:
        self.entries = [Entry(Candidate.from_data(first), *rest) for first, *rest in stored]
