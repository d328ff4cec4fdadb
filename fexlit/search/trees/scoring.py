"""Fit the trees of a step, and remember their losses."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch

from fexlit.fitting.jobs import (
    Batch,
    Fitted,
    needs_refinement,
    plan_jobs,
    plan_refinements,
)
from fexlit.search.family import Scored, Share
from fexlit.search.stage import Proposal
from fexlit.search.workspace import Workspace
from fexlit.trees.tree import canonical

_REMEMBERED = 20_000
# If the best fits of a batch all prove to be cheats, the next are refitted, this often at most.
_WAVES = 3


class TreeScorer:
    """`memory` has, for each structure, its least loss and its number of attempts."""

    def __init__(self, workspace: Workspace) -> None:
        self.workspace, self.settings = workspace, workspace.settings
        self.memory: dict[str, list[float]] = {}

    def __call__(
        self, proposals: Sequence[Proposal], step: int, share: Share, is_guided: bool
    ) -> list[Scored]:
        ((opening, sequences),), limit = proposals, self.settings.attempts
        trees = dict(enumerate(map(opening.tree.fill, sequences.named())))
        keys = {place: str(canonical(tree)) for place, tree in trees.items()}
        due = self._due(keys, 1 if opening.tree.kind == "polynomial" else len(trees))
        batch = Batch({k: trees[k] for k in due}, opening.tree, opening.origin, step)
        fitted = self._fit(batch, share, is_guided)
        for place, loss in fitted.losses.items():
            self.memory[keys[place]][0] = min(self.memory[keys[place]][0], loss)
        losses = [
            self.memory[key][0] if limit else fitted.losses.get(place, math.inf)
            for place, key in keys.items()
        ]
        for key in list(self.memory)[: max(0, len(self.memory) - _REMEMBERED)]:
            del self.memory[key]
        return [Scored(losses, list(fitted.candidates.values()), len(due), fitted.work)]

    def _due(self, keys: dict[int, str], most: int) -> list[int]:
        """Return the places to fit: those with attempts left, each structure `most` times."""
        limit, due, repeats = self.settings.attempts, [], Counter[str]()
        for place, key in keys.items():
            entry = self.memory[key] = self.memory.pop(key, [math.inf, 0])
            if not limit or (entry[1] < limit and repeats[key] < most):
                entry[1] += 1
                repeats[key] += 1
                due.append(place)
        return due

    @torch.no_grad()
    def _fit(self, batch: Batch, share: Share, is_guided: bool) -> Fitted:
        sampled, is_overdue = self.workspace.problems.search, self.workspace.is_overdue
        screened_on = (is_guided and self.workspace.guided) or sampled
        jobs = plan_jobs(screened_on, self.settings, batch)
        screened = _joined(share([partial(self._if_time_allows, job) for job in jobs]))
        if not needs_refinement(sampled, self.settings):
            return screened
        outcome, drafts = Fitted(dict(screened.losses), {}, screened.work), screened.candidates
        for _ in range(_WAVES if screened_on is sampled else 1):
            fine = _joined(share(plan_refinements(sampled, self.settings, drafts, is_overdue)))
            losses = outcome.losses
            for place, loss in fine.losses.items():
                del drafts[place]
                is_cheat = place in fine.cheats and screened_on is sampled
                losses[place] = loss if is_cheat else min(loss, losses[place])
            outcome = _joined([outcome, fine])._replace(losses=losses)
            if len(fine.cheats) < max(1, len(fine.losses)):
                break
        return outcome

    def _if_time_allows(self, job: Callable[[], Fitted]) -> Fitted:
        return Fitted({}, {}) if self.workspace.is_overdue() else job()

    def state_dict(self) -> dict[str, Any]:
        return {"keys": "\n".join(self.memory), "entries": list(map(tuple, self.memory.values()))}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        entries = zip(state["keys"].splitlines(), state["entries"], strict=True)
        self.memory = {key: list(entry) for key, entry in entries}


def _joined(outcomes: list[Fitted]) -> Fitted:
    return Fitted(
        {place: loss for outcome in outcomes for place, loss in outcome.losses.items()},
        {place: found for outcome in outcomes for place, found in outcome.candidates.items()},
        sum(outcome.work for outcome in outcomes),
        tuple(place for outcome in outcomes for place in outcome.cheats),
    )
