"""Run the default search alone: without layers, fine-tuning, checks or files."""

import math
import tempfile
import time
from contextlib import suppress
from typing import Any, NamedTuple

from lightning.pytorch import Callback

from fexlit.application import Application
from fexlit.expression.printing import printed_size
from fexlit.problem.problem import Problem


class Outcome(NamedTuple):
    """`seconds` are those from the first step to the last."""

    is_solved: bool
    fits: int
    seconds: float


class _SearchEnded(Exception):
    pass


def search(
    problem: Problem,
    layers: list[dict[str, Any]],
    most_fits: float = math.inf,
    most_seconds: float = math.inf,
    longest: float = math.inf,
) -> Outcome:
    """Search until a solution of at most the `longest` size is found, or a limit is reached."""
    times: list[float] = []

    def is_solved() -> bool:
        return stages.solved is not None and printed_size(stages.solved.formula) <= longest

    class Ending(Callback):
        def on_train_start(self, *_: Any) -> None:
            times.append(time.perf_counter())
            for course in stages.plan.others.values():
                course.is_done = True

        def on_train_batch_end(self, trainer: Any, module: Any, *_: Any) -> None:
            times.append(time.perf_counter())
            is_spent = module.fits >= most_fits or times[-1] - times[0] >= most_seconds
            trainer.should_stop = is_solved() or is_spent

        def on_train_end(self, *_: Any) -> None:
            raise _SearchEnded

    with tempfile.TemporaryDirectory() as root:
        settings = {"trainer": {"default_root_dir": root, "logger": False, "max_steps": 10**6}}
        application = Application(problem, [settings, *layers], quiet=True)
        stages = application.parts["stages"]
        application.trainer.callbacks.insert(-1, Ending())  # type: ignore[attr-defined]
        with suppress(_SearchEnded):
            application.run()
    return Outcome(is_solved(), application.model.fits, times[-1] - times[0])
