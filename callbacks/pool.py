"""The candidate pool."""

import math
from collections import Counter
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from fexlit.callbacks.lookup import module_of
from fexlit.errors import require
from fexlit.finishing.choosing import error_of, front_by_error, pareto_front
from fexlit.fitting.candidate import Candidate
from fexlit.results.summary import describe

_MAX_HISTORY = 2000


class CandidatePool(Callback):
    """Keeps the best candidates of all stages, and the best at each complexity.

    Those whose error has been estimated also form a front of their own, `estimated`.

    Args:
        capacity: How many candidates are kept for fine-tuning.
    """

    def __init__(self, capacity: int = 10) -> None:
        require(1 <= capacity <= 1000, "pool.capacity must be from 1 to 1000")
        self.capacity = capacity
        self.candidates: list[Candidate] = []
        self.front: list[Candidate] = []
        self.estimated: list[Candidate] = []
        self.history: list[tuple[int, int, float]] = []

    @property
    def best(self) -> Candidate | None:
        return self.candidates[0] if self.candidates else None

    @property
    def best_plain(self) -> Candidate | None:
        """The best candidate that any fitter can go on with."""
        return next((c for c in self.candidates if c.is_plain), None)

    @property
    def leader(self) -> Candidate | None:
        """The candidate with the least estimated error, or without estimates the least loss."""
        return min(self.estimated, key=error_of) if self.estimated else self.best

    def offer_estimated(self, offered: list[Candidate]) -> None:
        known = self.estimated + [c for c in offered if error_of(c) < math.inf]
        leaders = sorted(known, key=error_of)[:1]
        front = front_by_error(known)
        self.estimated = front + [leader for leader in leaders if leader not in front]

    def offer(self, offered: list[Candidate]) -> None:
        by_operators: dict[tuple, Candidate] = {}
        for candidate in sorted(
            self.candidates + [c for c in offered if c.loss < math.inf], key=lambda c: c.loss
        ):
            by_operators.setdefault(candidate.operators, candidate)
        self.candidates = list(by_operators.values())[: self.capacity]
        self.front = pareto_front(self.front + [c for c in offered if c.loss < math.inf])

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, *_: Any
    ) -> None:
        module = module_of(trainer)
        self.offer(outputs["candidates"])
        if self.best and (
            not self.history or self.history[-1][1:] != (module.stage.number, self.best.loss)
        ):
            self.history.append((module.steps, module.stage.number, self.best.loss))
            if len(self.history) > _MAX_HISTORY:
                self.history = self.history[::2]

    def frequencies(self) -> dict[str, dict[str, float]]:
        """Return each operator's share of the pool, for the roles root, unary, binary and leaf."""
        counts: dict[str, Counter[str]] = {}
        for role, name in (pair for c in self.candidates for pair in c.operators):
            counts.setdefault(role, Counter())[name] += 1
        return {
            role: {name: count / tally.total() for name, count in tally.most_common()}
            for role, tally in counts.items()
        }

    def state_dict(self) -> dict[str, Any]:
        return {
            "candidates": [candidate.to_data() for candidate in self.candidates],
            "front": [candidate.to_data() for candidate in self.front],
            "estimated": [candidate.to_data() for candidate in self.estimated],
            "history": list(self.history),
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.candidates = [Candidate.from_data(stored) for stored in state_dict["candidates"]]
        self.front = [Candidate.from_data(stored) for stored in state_dict["front"]]
        self.estimated = [Candidate.from_data(s) for s in state_dict.get("estimated", [])]
        self.history = list(state_dict["history"])

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        if self.leader:
            problem = module_of(trainer).workspace.problem
            checkpoint["solution"] = describe(self.leader, problem.domain.axes, problem.unknowns)
