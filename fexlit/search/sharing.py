"""Share work among the ranks of Lightning's strategy."""

from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

from lightning.pytorch import Trainer

Outcome = TypeVar("Outcome")


class Weighed(Generic[Outcome]):
    """A job, with the nominal seconds that it is expected to take."""

    def __init__(self, job: Callable[[], Outcome], work: float) -> None:
        self.job, self.work = job, work

    def __call__(self) -> Outcome:
        return self.job()


def owners_of(jobs: Sequence[Callable[[], Any]], ranks: int) -> list[int]:
    """Give the longest job to the rank that has the least so far, and so on."""
    works = [job.work if isinstance(job, Weighed) else 1.0 for job in jobs]
    loads, owners = [0.0] * ranks, [0] * len(jobs)
    for k in sorted(range(len(jobs)), key=lambda k: -works[k]):
        owners[k] = loads.index(min(loads))
        loads[owners[k]] += works[k]
    return owners


def share(trainer: Trainer | None, jobs: Sequence[Callable[[], Outcome]]) -> list[Outcome]:
    """Run each job on one rank, and return all outcomes, in order, on every rank."""
    if trainer is None or trainer.world_size == 1:
        return [job() for job in jobs]
    owners = owners_of(jobs, trainer.world_size)
    mine = [job() for job, owner in zip(jobs, owners, strict=True) if owner == trainer.global_rank]
    parts = {rank: iter(trainer.strategy.broadcast(mine, rank)) for rank in sorted(set(owners))}
    return [next(parts[owner]) for owner in owners]


def on_first_rank(trainer: Trainer, job: Callable[[], Outcome]) -> Outcome:
    """Run a job on rank 0 alone, so that every rank acts on the very same outcome."""
    return share(trainer, [job])[0]


def on_any_rank(trainer: Trainer, condition: bool) -> bool:
    return bool(trainer.strategy.reduce_boolean_decision(condition, all=False))
