"""Fit the trees of a step, and remember their losses."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch

from fexlit.fitting.candidate import Candidate
from fexlit.fitting.jobs import (
    Batch,
    Fitted,
    needs_refinement,
    plan_jobs,
    plan_refinements,
)
from fexlit.functionals.sampled import SampledProblem
from fexlit.search.family import Scored, Share
from fexlit.search.stage import Proposal, priced
from fexlit.search.workspace import Workspace
from fexlit.trees.sites import site_of
from fexlit.trees.tree import canonical

_REMEMBERED = 20_000
# If the best fits of a batch all prove to be cheats, the next are refitted, this often at most.
_WAVES = 3
# For the policy, the most fits of one structure in a step: from new starts, and at a site.
_REPEATS = (2, 1)
# In decades of loss.
_NEAR_THE_BEST, _GIVING_WAY = 1.0, 0.03
_MAY_BE_EXACT = 1e-14
# From this many coordinates on, a refit with a weight for each is slower than a whole step.
_SLOW_REFITS_FROM = 200


class TreeScorer:
    """`memory` has, for each structure, its least loss and its number of attempts."""

    def __init__(self, workspace: Workspace) -> None:
        self.workspace, self.settings = workspace, workspace.settings
        self.memory: dict[str, list[float]] = {}

    def __call__(
        self, proposals: Sequence[Proposal], step: int, share: Share, is_guided: bool
    ) -> list[Scored]:
        limit, batches, keys = self.settings.attempts, [], list[dict[int, str]]()
        for opening, sequences in proposals:
            trees = dict(enumerate(map(opening.tree.fill, sequences), sum(map(len, keys))))
            # The policy's memory lasts, so it tells origins apart, and spreads out its attempts.
            prefix = f"{opening.origin.formula.rank} " if opening.key and opening.origin else ""
            keys.append({place: f"{prefix}{canonical(tree)}" for place, tree in trees.items()})
            is_open = opening.key and opening.tree.open_kinds()
            is_warm = bool(opening.origin and site_of(opening.origin.formula))
            most = _REPEATS[is_warm] if is_open else len(trees)
            due = self._due(keys[-1], 1 if opening.tree.kind == "polynomial" else most)
            batches.append(Batch({k: trees[k] for k in due}, opening.tree, opening.origin, step))
        scored = []
        for batch, batch_keys, fitted in zip(
            batches, keys, self._fit(batches, share, is_guided), strict=True
        ):
            for place, loss in fitted.losses.items():
                self.memory[batch_keys[place]][0] = min(self.memory[batch_keys[place]][0], loss)
            losses = [
                self.memory[key][0] if limit else fitted.losses.get(place, math.inf)
                for place, key in batch_keys.items()
            ]
            candidates = list(fitted.candidates.values())
            scored.append(Scored(losses, candidates, len(batch.trees), fitted.work))
        for key in list(self.memory)[: max(0, len(self.memory) - _REMEMBERED)]:
            del self.memory[key]
        return scored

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
    def _fit(self, batches: list[Batch], share: Share, is_guided: bool) -> list[Fitted]:
        sampled = self.workspace.problems.search
        screened_on = (is_guided and self.workspace.guided) or sampled
        jobs = [plan_jobs(screened_on, self.settings, batch) for batch in batches]
        screened = _run(
            [[partial(self._if_time_allows, j) for j in batch_drafts] for batch_drafts in jobs],
            share,
        )
        if not needs_refinement(sampled, self.settings):
            return screened
        outcomes = [
            Fitted(dict(batch_drafts.losses), {}, batch_drafts.work) for batch_drafts in screened
        ]
        drafts = [dict(batch_drafts.candidates) for batch_drafts in screened]
        if len(batches) > 1:
            drafts = list(map(self._worth_refitting, drafts))
        for _ in range(_WAVES if screened_on is sampled else 1):
            due = _exact_first(sampled, drafts)
            jobs = [
                plan_refinements(
                    sampled, self.settings, batch_drafts, len(batches), self.workspace.is_overdue
                )
                for batch_drafts in due
            ]
            for k, fine in enumerate(_run(jobs, share)):
                losses = outcomes[k].losses
                for place, loss in fine.losses.items():
                    del drafts[k][place]
                    is_cheat = place in fine.cheats and screened_on is sampled
                    losses[place] = loss if is_cheat else min(loss, losses[place])
                outcomes[k] = _joined([outcomes[k], fine])._replace(losses=losses)
                if len(fine.cheats) < max(1, len(fine.losses)):
                    drafts[k] = {}
        return outcomes

    def _worth_refitting(self, drafts: dict[int, Candidate]) -> dict[int, Candidate]:
        """Keep the drafts that come near the best so far with as many functions."""
        kept = {}
        for place, draft in sorted(drafts.items(), key=lambda pair: pair[1].loss):
            entry = self.memory.setdefault(f"best with {draft.functions}", [math.inf, 0])
            merit = priced(draft.loss, draft.constants)
            if merit < entry[0] + _NEAR_THE_BEST or draft.loss < _MAY_BE_EXACT:
                kept[place] = draft
            # The mark gives way, since a draft on few points may have been luckier than true.
            entry[0] = min(entry[0] + _GIVING_WAY, merit)
        return kept

    def _if_time_allows(self, job: Callable[[], Fitted]) -> Fitted:
        return Fitted({}, {}) if self.workspace.is_overdue() else job()

    def state_dict(self) -> dict[str, Any]:
        return {"keys": "\n".join(self.memory), "entries": list(map(tuple, self.memory.values()))}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        entries = zip(state["keys"].splitlines(), state["entries"], strict=True)
        self.memory = {key: list(entry) for key, entry in entries}


def _run(jobs: list[list[Callable[[], Fitted]]], share: Share) -> list[Fitted]:
    """Share the jobs of several batches, and return one outcome for each batch."""
    outcomes = iter(share([job for of_batch in jobs for job in of_batch]))
    return [_joined([next(outcomes) for _ in of_batch]) for of_batch in jobs]


def _exact_first(
    sampled: SampledProblem, drafts: list[dict[int, Candidate]]
) -> list[dict[int, Candidate]]:
    """Where a refit can take a minute, a batch with an exact draft spares the others theirs."""
    is_exact = [any(d.loss < sampled.round_off for d in of_batch.values()) for of_batch in drafts]
    if sampled.functional.domain.width < _SLOW_REFITS_FROM or not any(is_exact):
        return drafts
    return [of_batch if exact else {} for of_batch, exact in zip(drafts, is_exact, strict=True)]


def _joined(outcomes: list[Fitted]) -> Fitted:
    return Fitted(
        {place: loss for outcome in outcomes for place, loss in outcome.losses.items()},
        {place: found for outcome in outcomes for place, found in outcome.candidates.items()},
        sum(outcome.work for outcome in outcomes),
        tuple(place for outcome in outcomes for place in outcome.cheats),
    )
