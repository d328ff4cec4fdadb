"""Edits: the controller spells changes to the members of small pools, one for each task."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from fexlit.expression.nodes import Node
from fexlit.expression.printing import plain_text
from fexlit.expression.storage import from_data, to_data
from fexlit.expression.systems import component, joined
from fexlit.finishing.choosing import error_of
from fexlit.fitting.candidate import Candidate
from fexlit.search.edits import choices
from fexlit.search.edits.abridging import Abridgement
from fexlit.search.edits.course import Voyage
from fexlit.search.edits.expedition import Draft, Report
from fexlit.search.edits.front import Front
from fexlit.search.edits.judging import as_candidate
from fexlit.search.edits.kit import Kit
from fexlit.search.edits.tasks import Task
from fexlit.search.edits.territory import Territory
from fexlit.search.edits.variables import variable_sets
from fexlit.search.family import Family, Scored, Share
from fexlit.search.sharing import Weighed
from fexlit.search.stage import Opening, Options, Proposal
from fexlit.search.workspace import Workspace
from fexlit.seeding import generator
from fexlit.tapes.layout import MAX_NODES, MAX_VARIABLES

_NO_SOLUTION = 2 * MAX_NODES
# The nominal seconds of a loss on fresh points, in few dimensions, and of examining drafts.
_WORK_OF_A_LOSS, _WIDTH_THAT_DOUBLES_IT, _WORK_OF_EXAMINING = 0.02, 200, 0.02
# An approximation gets such a loss in each of the first steps, and later in one of every few.
_EAGER_STEPS, _HANDING_EVERY = 8, 3
_CLOSER_THAN_A_GUIDE = 1e-16
# Beyond this loss an approximation would be taken for exact, and be tidied in vain.
_TOO_GOOD = 1e-17


class Edits(Family):
    """The default search for a closed form.

    Attributes:
        fronts: The best drafts for each scale of loss.
        solved_at: The cost of the cheapest tape that has proved a solution.
    """

    name = "edits"
    needs = "the auto functional, and the levenberg method"

    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        self.fronts: defaultdict[str, Front] = defaultdict(Front)
        self.solved_at, self.is_guided, self.has_rare = _NO_SOLUTION, False, False
        self.abridgement, self.is_abridging = Abridgement(workspace), False
        self._estimated: Sequence[Candidate] = ()
        self._stored: dict[str, Any] = {}

    @cached_property
    def is_available(self) -> bool:
        space = self.workspace
        sampled = space.problems.search
        is_natural = sampled.functional is space.natural and sampled.functional.is_sum_of_squares
        if not is_natural or space.is_literal:
            return False
        return any(kit.judge for kit in self._kits) or bool(self._kits and space.guidance.guide)

    @cached_property
    def _kits(self) -> list[Kit]:
        sampled, vocabulary = self.workspace.problems.search, self.workspace.vocabulary
        sets = [v for v in variable_sets(sampled) if len(v) <= MAX_VARIABLES]
        way, like = self.workspace.settings.tapes, sampled.prototype
        is_batched = way == "batched" or (way == "auto" and like.device.type != "cpu")
        return [Kit(sampled, vocabulary, v, like if is_batched else None) for v in sets]

    @cached_property
    def territories(self) -> dict[str, Territory]:
        """By the text of their variables."""
        made = {", ".join(map(plain_text, kit.variables)): Territory(kit) for kit in self._kits}
        self._equip(list(made.values()), self.is_guided, self.has_rare)
        for name, territory in made.items():
            if self.is_abridging and (original := self.abridgement.original):
                territory.abridge(original)
            territory.inherited = list(map(from_data, self._stored.get("inherited", [])))
            if name in self._stored.get("territories", {}):
                territory.load_state_dict(self._stored["territories"][name])
        return made

    def _equip(self, territories: Sequence[Territory], with_guide: bool, with_rare: bool) -> None:
        guide = self.workspace.guidance.guide if with_guide else None
        for territory in territories:
            if with_rare:
                territory.open_rare_operators()
            if guide:
                territory.take_guide(guide)

    def open_up(self, is_guided: bool, has_rare: bool) -> None:
        """Bring in the guide, and the rare operators, when their time has come."""
        territories = list(self.territories.values())
        is_guided |= not any(territory.tasks for territory in territories)
        self._equip(territories, is_guided > self.is_guided, has_rare > self.has_rare)
        self.is_guided, self.has_rare = self.is_guided or is_guided, self.has_rare or has_rare

    def abridge(self, estimated: Sequence[Candidate]) -> None:
        """Search for short approximations too, as soon as there is something to fit them to."""
        self._estimated, territories = estimated, self.territories.values()
        is_new = self.abridgement.consider(min(estimated, key=error_of, default=None))
        if (is_new or not self.is_abridging) and (original := self.abridgement.original):
            self.is_abridging = True
            for territory in territories:
                territory.abridge(original)

    @property
    def short_formulas(self) -> list[Candidate]:
        return self.abridgement.candidates

    def _starts_for(self, task: Task) -> list[Node]:
        """Return the best that other islands have found. Small layered formulas are pruned too."""
        if not task.check:
            return [draft.formula for draft in self.fronts[task.scale].drafts]
        unknown = task.unknown or 0
        fronts = self.abridgement.fronts[unknown], self.fronts[f"guide {unknown}"]
        others = [component(c.formula, unknown) for c in self._estimated if c.size <= MAX_NODES]
        return [*[draft.formula for front in fronts for draft in front.drafts], *others]

    def _at(self, opening: Opening) -> tuple[Territory, str]:
        territory, _, task = opening.key.rpartition(": ")
        return self.territories[territory], task

    def options(self, opening: Opening, is_for_policy: bool) -> list[Options]:
        territory, task = self._at(opening)
        shelves = territory.stock(task).shelves
        return choices.options(territory.kit, shelves, choices.pretrained())

    def score(
        self, proposals: Sequence[Proposal], step: int, share: Share, is_guided: bool
    ) -> list[Scored]:
        sampled = self.workspace.problems.search
        jobs: list[Weighed[Any]] = [self._turn(proposal, step) for proposal in proposals]
        # What earlier steps have found gets its loss beside the turns, so that no rank waits.
        is_due = step >= _EAGER_STEPS and step % _HANDING_EVERY == 0
        jobs += [
            Weighed(partial(as_candidate, sampled, formula, False), self._work_of_a_loss)
            for formula in (self._approximations(step) if is_due else [])
        ]
        outcomes = share(jobs)
        reports, candidates = outcomes[: len(proposals)], outcomes[len(proposals) :]
        candidates += self._take(proposals, reports, step, share)
        scored = [Scored(_losses(r), [], r.fits, r.work) for r in reports]
        work = scored[0].work + self._work_of_a_loss * len(candidates)
        candidates = [c for c in candidates if math.isfinite(c.loss)]
        return [scored[0]._replace(candidates=candidates, work=work), *scored[1:]]

    @property
    def _work_of_a_loss(self) -> float:
        width = self.workspace.problems.search.functional.domain.width
        return _WORK_OF_A_LOSS * (1 + width / _WIDTH_THAT_DOUBLES_IT)

    def _turn(self, proposal: Proposal, step: int) -> Weighed[Report]:
        (opening, sequences), seed = proposal, self.workspace.problems.search.seed
        territory, name = self._at(opening)
        task = territory.tasks[name]
        rows = choices.permitted(territory.kit, np.array(sequences.choices, np.int64))
        drafts = partial(self._starts_for, task)
        turn = territory.job(name, self.solved_at, drafts, rows, generator(seed, opening.key, step))
        if not task.check:
            return turn

        def examined() -> Report:
            report = turn()
            return report._replace(
                drafts=self.abridgement.examined(task.unknown or 0, report.drafts)
            )

        return Weighed(examined, turn.work + _WORK_OF_EXAMINING)

    def _take(
        self, proposals: Sequence[Proposal], reports: Sequence[Report], step: int, share: Share
    ) -> list[Candidate]:
        """File the reports, and return the candidates for the pool."""
        sampled = self.workspace.problems.search
        claims: list[tuple[Draft, Territory, str]] = []
        changed: dict[Territory, None] = {}
        for (opening, _), report in zip(proposals, reports, strict=True):
            territory, name = self._at(opening)
            if territory.take(name, report):
                changed[territory] = None
            if (task := territory.tasks[name]).check:
                self.abridgement.fronts[task.unknown or 0].offer(report.drafts)
            else:
                self.fronts[task.scale].offer(report.drafts)
            if report.solution:
                claims.append((report.solution, territory, name))
        hopefuls: list[Node] = []
        for territory in changed:
            solution, wholes = territory.follow_up(generator(sampled.seed, "findings", step))
            claims += [(solution, territory, "")] if solution else []
            hopefuls += wholes
        claims = sorted((c for c in claims if c[0].cost < self.solved_at), key=lambda c: c[0].cost)
        formulas = dict.fromkeys([*[draft.formula for draft, *_ in claims], *hopefuls], True)
        if not formulas and step < _EAGER_STEPS:
            formulas = dict.fromkeys(self._approximations(step), False)
        candidates = share([partial(as_candidate, sampled, *pair) for pair in formulas.items()])
        losses = {f: c.loss for f, c in zip(formulas, candidates, strict=True)}
        for draft, territory, name in claims:
            if losses[draft.formula] < sampled.nearly_exact:
                self.solved_at = min(self.solved_at, draft.cost)
            elif name and territory.tasks[name].scale == "residual":
                # It holds at the island's points only, and would keep all others out.
                territory.restart(name)
        return candidates

    def _approximations(self, step: int) -> list[Node]:
        """Return the draft that most deserves a loss on fresh points, if any does."""
        unknowns = len(self.workspace.problem.unknowns)
        each = [self.fronts[f"guide {k}"] for k in range(unknowns)]
        guide = self.workspace.guidance.guide if self.is_guided else None
        residual, has_values = self.fronts["residual"], all(front.drafts for front in each)
        is_close = any(draft.loss < _CLOSER_THAN_A_GUIDE for draft in residual.drafts)
        if (is_close or not has_values) and (draft := residual.take(_TOO_GOOD)):
            return [draft.formula]
        if guide is None or not has_values:
            return []
        if (
            draft := each[
                (step if step < _EAGER_STEPS else step // _HANDING_EVERY) % unknowns
            ].take(max(guide.accuracy**2, _TOO_GOOD))
        ) is None:
            return []
        # The other unknowns get the cheapest formulas that are as accurate.
        matched = [
            next((d for d in front.drafts if d.loss <= draft.loss), front.drafts[-1])
            for front in each
        ]
        return [joined([d.formula for d in matched])]

    def course(self) -> Voyage:
        return Voyage(self.name, self)

    def state_dict(self) -> dict[str, Any]:
        if "territories" not in vars(self):
            return self._stored
        inherited = next(iter(self.territories.values())).inherited
        return {
            "territories": {name: t.state_dict() for name, t in self.territories.items()},
            "fronts": {scale: front.state_dict() for scale, front in self.fronts.items()},
            "inherited": list(map(to_data, inherited)),
            "progress": [self.solved_at, self.is_guided, self.has_rare],
            "abridged": self.abridgement.state_dict() if self.is_abridging else None,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._stored = state
        vars(self).pop("territories", None)
        for scale, stored in state.get("fronts", {}).items():
            self.fronts[scale].load_state_dict(stored)
        self.is_abridging = bool(state.get("abridged"))
        if self.is_abridging:
            self.abridgement.load_state_dict(state["abridged"])
        if "progress" in state:
            self.solved_at, self.is_guided, self.has_rare = state["progress"]


def _losses(report: Report) -> list[float]:
    """Return each loss as a share of the best at no more cost; infinity for a tape not kept."""
    return (10.0 ** -np.maximum(report.gains, -300)).tolist()
