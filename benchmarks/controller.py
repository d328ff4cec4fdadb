"""The fits that each way of proposing sequences needs to find the closed form of a fresh problem.

Settings were tuned on the generated problems below 1,000, and are reported on those from there on.
"""

import tempfile
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from multiprocessing import get_context
from typing import Any, NamedTuple

import numpy as np

from benchmarks.generating import DEPTHS, depth_of, generate
from fexlit.expression.constants import complexity
from fexlit.functionals.choice import natural_functional
from fexlit.guides.numerical import Guidance
from fexlit.problem.problem import Problem
from fexlit.search.trees.schedule import plain_trees

UNSEEN = range(1000, 1060)
MAX_FITS = 1000
# A formula that is this many times longer than the solution is an approximation, however good.
_LONGEST = 2
VARIANTS: dict[str, dict[str, Any]] = {
    "learning": {},
    "frozen": {"model": {"learning_rate": 0.0}},
    "uniform": {"model": {"learning_rate": 0.0, "prior": False}},
    "released schedule": {"stages": {"trees": plain_trees(False, False)}},
}


class Outcome(NamedTuple):
    is_solved: bool
    fits: int


class _SearchEnded(Exception):
    """Spares the fine-tuning, the checks and the files, which this comparison does not need."""


def search(problem: Problem, variant: dict[str, Any], guidance: Guidance) -> Outcome:
    """Search for a closed form alone, without layers and without parts of the statement."""
    from lightning.pytorch import Callback

    from fexlit.application import Application

    assert problem.exact is not None
    longest = _LONGEST * complexity(problem.exact) + 4

    def is_solved() -> bool:
        return stages.solved is not None and stages.solved.complexity <= longest

    class Ending(Callback):
        def on_fit_start(self, *_: Any) -> None:
            for course in stages.plan.others.values():
                course.is_done = True

        def on_train_batch_end(self, trainer: Any, module: Any, *_: Any) -> None:
            trainer.should_stop = is_solved() or module.fits >= MAX_FITS

        def on_train_end(self, *_: Any) -> None:
            raise _SearchEnded

    with tempfile.TemporaryDirectory() as root:
        settings = {
            "model": {"operators": {"from_statement": False}},
            "trainer": {"default_root_dir": root, "logger": False, "max_steps": 300},
        }
        application = Application(problem, [settings, variant], quiet=True)
        application.model.workspace.guidance = guidance
        stages = application.parts["stages"]
        application.trainer.callbacks.insert(-1, Ending())  # type: ignore[attr-defined]
        with suppress(_SearchEnded):
            application.run()
    return Outcome(is_solved(), min(application.model.fits, MAX_FITS))


def summary(outcomes: Sequence[Outcome], learning: Sequence[Outcome]) -> str:
    solved, fits = map(np.array, zip(*outcomes, strict=True))
    ratios = [
        o.fits / learnt.fits
        for o, learnt in zip(outcomes, learning, strict=True)
        if learnt.is_solved
    ]
    return (
        f"{solved.sum():3} solved; for each one solved {fits.sum() / max(1, solved.sum()):6.0f} "
        "fits; where learning solves, "
        f"{np.exp(np.mean(np.log(ratios))):.2f} times its fits (geometric mean)"
    )


def compare(seed: int) -> list[Outcome]:
    problem = Problem(**generate(seed))
    guidance = Guidance(natural_functional(problem))
    return [search(problem, variant, guidance) for variant in VARIANTS.values()]


def main() -> None:
    print(f"{len(UNSEEN)} generated problems, each ending at {MAX_FITS} fits")
    rows = []
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        for seed, row in zip(UNSEEN, pool.map(compare, UNSEEN), strict=True):
            print(seed, *[own.fits if own.is_solved else "-" for own in row], flush=True)
            rows.append(row)
    columns, depths = list(zip(*rows, strict=True)), np.array(list(map(depth_of, UNSEEN)))
    for name, outcomes in zip(VARIANTS, columns, strict=True):
        solved = depths[[outcome.is_solved for outcome in outcomes]]
        by_depth = ", ".join(f"{(solved == depth).sum()} of depth {depth}" for depth in DEPTHS)
        print(f"{name:18}{summary(outcomes, columns[0])}; {by_depth}")
