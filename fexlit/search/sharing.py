"""Share work among the ranks of Lightning's strategy."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from lightning.pytorch import Trainer

Outcome = TypeVar("Outcome")


def share(trainer: Trainer | None, jobs: Sequence[Callable[[], Outcome]]) -> list[Outcome]:
    """Run each job on one rank, and return all outcomes, in order, on every rank."""
    if trainer is None or trainer.world_size == 1:
        return [job() for job in jobs]
    ranks = min(trainer.world_size, len(jobs))
    mine = [job() for job in jobs[trainer.global_rank :: trainer.world_size]]
    parts = [trainer.strategy.broadcast(mine, src=rank) for rank in range(ranks)]
    return [parts[k % ranks][k // ranks] for k in range(len(jobs))]


def on_first_rank(trainer: Trainer, job: Callable[[], Outcome]) -> Outcome:
    """Run a job on rank 0 alone, so that every rank acts on the very same outcome."""
    return share(trainer, [job])[0]


def on_any_rank(trainer: Trainer, condition: bool) -> bool:
    return bool(trainer.strategy.reduce_boolean_decision(condition, all=False))
