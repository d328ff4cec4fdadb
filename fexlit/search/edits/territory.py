"""The tasks in one set of variables, with their islands, and what these have found."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.nodes import SYSTEM, Node
from fexlit.expression.systems import component, joined
from fexlit.guides.guide import Guide
from fexlit.search.edits.ansatze import ANSATZE, Ansatz
from fexlit.search.edits.atoms import varying_part
from fexlit.search.edits.dictionary import Dictionary
from fexlit.search.edits.expedition import Draft, Report, explore, solution_among
from fexlit.search.edits.front import draft_from_data, draft_to_data
from fexlit.search.edits.island import FIRST_PACE, Island
from fexlit.search.edits.kit import Kit
from fexlit.search.edits.tasks import Clues, Task, abridging_tasks, data_of, plain_tasks
from fexlit.search.sharing import Weighed
from fexlit.tapes import storing
from fexlit.tapes.layout import MAX_NODES, Stock

# The room that a seeded island leaves above its best start, as a share of the cap.
_ROOM_ABOVE_A_START = 0.7
# A task that seems to be met exactly keeps this much of its share, to find a shorter way.
_SHARE_ONCE_MET, _SHORT_ENOUGH = 0.3, 10
# About the nominal seconds of settling an island, by which ranks share the turns evenly.
_WORK_OF_A_NEW_LIFE = 0.04


class Territory:
    """One set of variables in the search.

    Attributes:
        findings: For each task, the cheapest formula that seems to meet it exactly.
        inherited: Formulas from elsewhere, with which seeded islands start too.
    """

    def __init__(self, kit: Kit) -> None:
        self.kit, self.guide = kit, None
        self.ansatze: list[Ansatz] = ANSATZE if kit.vocabulary.has_ansatze else []
        self.islands: dict[str, Island] = {}
        self.findings: dict[str, Draft] = {}
        self.inherited: list[Node] = []
        self.clues = Clues(kit)
        self._dictionaries: dict[tuple[tuple[Node, ...], int], Dictionary] = {}
        self.survey()

    def open_rare_operators(self) -> None:
        self.kit.open_operators(with_rare=True)
        self.survey()
        # An equation without its conditions has short solutions, which fresh trees find at once.
        for name in [name for name in self.tasks if name.startswith("homogeneous")]:
            self.restart(name)

    def take_guide(self, guide: Guide) -> None:
        self.clues = Clues(self.kit, guide, original=self.clues.original)
        self.survey()

    def abridge(self, original: Guide) -> None:
        """Search for short approximations too, or begin again on those of a better original."""
        self.clues.original = original
        self.survey()
        for name in [name for name, task in self.tasks.items() if task.check]:
            self.restart(name)

    def survey(self) -> None:
        """Ask again what there is to search, and to build from."""
        clues = self.clues
        clues.findings = {name: draft.formula for name, draft in sorted(self.findings.items())}
        offered = [task for ansatz in self.ansatze for task in ansatz.tasks(clues)]
        tasks = (*plain_tasks(clues), *offered, *abridging_tasks(clues))
        self.tasks = {task.name: task for task in tasks}
        least = min((island.work / self.share(n) for n, island in self.active()), default=0.0)
        for name in self.tasks.keys() - self.islands.keys():
            self.islands[name] = Island(work=least * self.share(name))
        terms = [t for formula in clues.findings.values() for t in nodes.terms_of(formula)]
        found = [varying_part(term) for term in terms if term.flags & nodes.POINT]
        atoms = [atom for ansatz in self.ansatze for atom in ansatz.atoms(clues)]
        self._atoms = self.kit.tapes([a for a in (*found, *atoms) if not a.flags & SYSTEM])
        self._starts = [start for ansatz in self.ansatze for start in ansatz.starts(clues)]
        self._stocks: dict[str, Stock] = {}

    def active(self) -> Iterator[tuple[str, Island]]:
        for name, task in self.tasks.items():
            met = self._met_by(name)
            is_settled = met and met.cost <= _SHORT_ENOUGH
            if name in self.islands and not (is_settled and not task.is_seeded):
                yield name, self.islands[name]

    def share(self, name: str) -> float:
        return self.tasks[name].share * (_SHARE_ONCE_MET if self._met_by(name) else 1)

    def _met_by(self, name: str) -> Draft | None:
        """Return what has been found for a task, or for another on the same data."""
        data = data_of(name)
        same = [d for other, d in self.findings.items() if data_of(other) == data]
        return min(same, key=lambda draft: draft.cost, default=None)

    def stock(self, name: str) -> Stock:
        if name not in self._stocks:
            task = self.tasks[name]
            variables = task.variables or self.kit.variables
            is_plain = task.check is not None
            self._stocks[name] = self.kit.stock(task.target, self._atoms, variables, is_plain)
        return self._stocks[name]

    @property
    def judges_stock(self) -> Stock | None:
        if self.kit.judge and "" not in self._stocks:
            self._stocks[""] = self.kit.stock(self.kit.judge, self._atoms, self.kit.variables)
        return self._stocks.get("")

    def _starts_of(self, task: Task, drafts: list[Node]) -> list[Node]:
        variables = task.variables or self.kit.variables
        plain = [nodes.number(1.0), *[1.0 * v for v in variables]]
        found = [*self.clues.findings.values(), *self.inherited]
        starts = [*plain, *self._starts, *found, *drafts] if task.is_seeded else plain
        starts = list(filter(self.kit.is_familiar, starts)) if task.check else starts
        if task.unknown is not None:
            return [component(start, task.unknown) for start in starts]
        return [s if s.flags & SYSTEM else joined([s] * self.kit.unknowns) for s in starts]

    def job(
        self,
        name: str,
        most_cost: int,
        drafts: Callable[[], list[Node]],
        rows: np.ndarray,
        rng: np.random.Generator,
    ) -> Weighed[Report]:
        """Return an island's next turn. A solution of `most_cost` is known, if that is finite."""
        task, island = self.tasks[name], self.islands[name]
        unknowns = self.kit.unknowns if task.unknown is None else 1
        rival = self._met_by(name)
        limit = min(most_cost, rival.cost if rival and not task.is_seeded else MAX_NODES * 2) - 1
        is_new, level = not len(island.pool), island.level
        caps, fits = zip(*task.levels, strict=True)
        if not is_new and island.fits >= fits[level] * unknowns:
            is_new = level + 1 == len(caps) or island.cap >= limit
            level, island = level + 1, replace(island, fits=0)
        room = unknowns * (_ROOM_ABOVE_A_START if task.is_seeded else 1)
        if is_new:
            cap, lives = round(room * caps[0]), island.lives + 1
            island = Island(cap=cap, lives=lives, work=island.work, pace=island.pace)
        else:
            more = round(room * (caps[level] - caps[island.level]))
            island = replace(island, level=level, cap=island.cap + more)
        island = replace(island, cap=max(min(island.cap, limit), 2 * unknowns))
        # Every other life goes on from the best that any island has found.
        is_fresh = island.lives % 2 and not task.check
        starts = self._starts_of(task, [] if is_fresh else drafts()) if is_new else []
        # The first turns are left to what is quicker.
        dictionary = (
            partial(self._dictionary, task.variables)
            if self.clues.guide or task.check or island.lives > 1
            else None
        )
        stocks = self.stock(name), self.judges_stock
        work = len(rows) * (island.pace or FIRST_PACE) + _WORK_OF_A_NEW_LIFE * is_new
        return Weighed(partial(explore, task, stocks, island, starts, dictionary, rows, rng), work)

    def _dictionary(self, variables: tuple[Node, ...]) -> Dictionary:
        key = variables or self.kit.variables, len(self.kit.operators)
        if key not in self._dictionaries:
            self._dictionaries[key] = Dictionary(self.kit, key[0])
        return self._dictionaries[key]

    def take(self, name: str, report: Report) -> bool:
        """Take note of a turn, and return whether it has found something new."""
        self.islands[name], finding = report.island, report.finding
        rival = self._met_by(name)
        if finding is None or (rival and rival.cost <= finding.cost):
            return False
        self.findings[name] = finding
        # Its share falls, which must not count against the work that it has had.
        for other, island in self.active():
            if not rival and data_of(other) == data_of(name):
                self.islands[other] = replace(island, work=island.work * _SHARE_ONCE_MET)
        return True

    def restart(self, name: str) -> None:
        self.islands[name] = replace(self.islands[name], pool=self.islands[name].pool[:0])

    def follow_up(self, rng: np.random.Generator) -> tuple[Draft | None, list[Node]]:
        """Build on new findings. Returns any solution from them, and what no tape can judge."""
        self.survey()
        for name, task in self.tasks.items():
            if task.is_seeded:
                self.restart(name)
        wholes = self.wholes()
        task = next(iter(self.tasks.values()))
        starts = [s for s in self._starts if s.flags & SYSTEM or self.kit.unknowns == 1]
        tapes = self.kit.tapes([*wholes, *starts], self.kit.unknowns)
        unjudged = [
            w
            for w in wholes
            if not (self.kit.judge and len(self.kit.tapes([w], self.kit.unknowns)))
        ]
        return solution_among(task, self.judges_stock, tapes, rng)[0], unjudged

    def wholes(self) -> list[Node]:
        """Return the formulas for all the unknowns that the findings make."""
        made = []
        for source in ("guide", "given"):
            each = [self._met_by(f"{source} {k}") for k in range(self.kit.unknowns)]
            if all(each):
                made.append(joined([draft.formula for draft in filter(None, each)]))
        return made

    def state_dict(self) -> dict[str, Any]:
        alphabet = self.kit.alphabet
        return {
            "islands": {
                name: vars(island) | {"pool": storing.to_data(alphabet, island.pool)}
                for name, island in self.islands.items()
            },
            "findings": {name: draft_to_data(draft) for name, draft in self.findings.items()},
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.findings = {name: draft_from_data(draft) for name, draft in state["findings"].items()}
        self.islands = {
            name: Island(**stored | {"pool": storing.from_data(self.kit.alphabet, stored["pool"])})
            for name, stored in state["islands"].items()
        }
        self.survey()
