"""The Trainer's limits, for a search that is one endless epoch."""

import sys

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Timer

from fexlit.callbacks.lookup import maybe
from fexlit.errors import require
from fexlit.search.sharing import on_any_rank

# In many dimensions one batch can take a minute, so its jobs are skipped this long after max_time.
_OVERTIME_SECONDS = 2
# At most this share of max_time is kept back from the search.
_MOST_RESERVED = 0.3


def is_overdue(timer: Timer | None, grace: float = _OVERTIME_SECONDS) -> bool:
    return timer is not None and (timer.time_remaining() or 0) < -grace


def is_due(timer: Timer | None, seconds_to_finish: float) -> bool:
    """Whether the search must end now, for the checks to be over by max_time."""
    if timer is None or seconds_to_finish < _OVERTIME_SECONDS:
        return False
    left = timer.time_remaining() or 0
    return left < min(seconds_to_finish, _MOST_RESERVED * (left + timer.time_elapsed()))


def count_minimum_in_steps(trainer: Trainer) -> None:
    """Turn `min_epochs` into steps: Lightning would wait for the epoch to end."""
    loop, epoch, least = trainer.fit_loop, trainer.limit_train_batches, trainer.min_steps
    # Given `min_steps` alone, Lightning sets `min_epochs` to 1 itself.
    if (epochs := loop.min_epochs or 0) > (least is not None):
        require(
            isinstance(epoch, int) or trainer.max_steps >= 0 or maybe(trainer, Timer),
            "trainer.min_epochs is never reached: a search is one endless epoch; use min_steps",
        )
        least = max(least or 0, epochs * epoch if isinstance(epoch, int) else sys.maxsize)
    loop.min_epochs, loop.epoch_loop.min_steps = 0, least


def lift_minimum_after_max_time(trainer: Trainer) -> None:
    if trainer.min_steps and on_any_rank(trainer, is_overdue(maybe(trainer, Timer), grace=0)):
        trainer.fit_loop.epoch_loop.min_steps = None
