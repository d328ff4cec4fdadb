"""Which islands have a turn in the next step of the default search, and how long a one."""

from collections.abc import Sequence
from typing import Any, Protocol

from fexlit.expression.printing import printed_size
from fexlit.fitting.candidate import Candidate
from fexlit.search.course import Lead, Standing, Step
from fexlit.search.edits.island import FIRST_PACE, Island
from fexlit.search.edits.territory import Territory
from fexlit.search.stage import Opening, Stage
from fexlit.trees.tree import CONSTANT

# The islands of a step, and the nominal seconds of a turn. The first steps are short ones.
_ISLANDS, _TURN, _FIRST_STEPS = 6, 0.04, 2
# A turn has at most this many batches of sequences.
_MOST_BATCHES, _USUAL_BATCH = 32, 64
# The work before the rare operators; before short approximations, and those if an accuracy is
# asked for. Their islands are few, so their turns are longer.
_BEFORE_THE_RARE, _BEFORE_ABRIDGING, _IF_ASKED, _LONGER_TURNS = 1.5, 4.0, 1.5, 2
_WORK_FOR_A_FINDING, _MOST_FINDINGS = 3.0, 4
_FIGURES = ("steps", "work", "level", "findings")
# A solution up to this size ends the search. A longer one gets these steps, and this share of
# those so far, in which a shorter one may turn up.
_SHORT, _LEAST_PATIENCE, _PATIENCE = 12, 3, 0.4


class _Archipelago(Protocol):
    @property
    def territories(self) -> dict[str, Territory]: ...

    def open_up(self, is_guided: bool, has_rare: bool) -> None: ...

    def abridge(self, estimated: Sequence[Candidate]) -> None: ...

    @property
    def short_formulas(self) -> list[Candidate]: ...


class Voyage(Lead):
    """Gives each island work in proportion to its task's share."""

    def __init__(self, name: str, family: _Archipelago) -> None:
        self.name, self.family = name, family
        self.steps, self.work, self.level, self.findings = 0, 0.0, 0, 0

    @property
    def short_formulas(self) -> list[Candidate]:
        return self.family.short_formulas

    def number_after(self, last: Stage, is_new: bool, has_company: bool) -> int:
        return self.level + has_company

    def patience(self, solution: Candidate, first_step: int) -> int:
        is_short = printed_size(solution.formula) <= _SHORT
        return 0 if is_short else _LEAST_PATIENCE + int(_PATIENCE * min(first_step, self.steps))

    def next_stage(self, standing: Standing) -> Stage:
        self.family.open_up(standing.is_guided, self.work > _BEFORE_THE_RARE)
        if self.work > (_IF_ASKED if standing.accuracy else _BEFORE_ABRIDGING):
            self.family.abridge(standing.estimated)
        waiting = [
            (
                (island.work + _TURN) / territory.share(name),
                f"{place}: {name}",
                island,
                territory.tasks[name].check is not None,
            )
            for place, territory in self.family.territories.items()
            for name, island in territory.active()
        ]
        if standing.is_accurate and standing.accuracy:
            waiting = [entry for entry in waiting if entry[-1]] or waiting
        chosen = sorted(waiting, key=lambda entry: entry[:2])[:_ISLANDS]
        self.level = max(self.level, *[island.level for *_, island, _ in chosen])
        return Stage(self.name, CONSTANT, openings=tuple(self._opening(*c[1:]) for c in chosen))

    def _opening(self, key: str, island: Island, is_long: bool) -> Opening:
        turn = _TURN * (_LONGER_TURNS if is_long else 1)
        batches = round(turn / (island.pace or FIRST_PACE) / _USUAL_BATCH)
        most = 2 if self.steps < _FIRST_STEPS else _MOST_BATCHES
        return Opening(CONSTANT, key=key, batches=min(max(batches, 1), most))

    def record(self, step: Step) -> float:
        self.steps, self.work = self.steps + 1, self.work + step.work
        # Data are often given in closed form. A guide has one only if the solution has.
        names = [name for t in self.family.territories.values() for name in t.findings]
        earlier, self.findings = self.findings, sum(not name.startswith("given") for name in names)
        return _WORK_FOR_A_FINDING * max(0, min(self.findings, _MOST_FINDINGS) - earlier)

    def state_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _FIGURES}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self).update({name: state[name] for name in _FIGURES if name in state})
