"""Remake the controller's pretrained weights: `python -m benchmarks.pretraining`.

One island searches for a random formula from its values, once with the weights nudged at random
and once with the opposite nudge. The weights move towards the side that needed fewer fits.
Credit for single edits would be cheaper, but goes to those that polish approximations.
"""

import json
from collections.abc import Mapping
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache, partial
from multiprocessing import get_context

import numpy as np

from benchmarks.generating import generate, textbook_like
from fexlit.expression import nodes
from fexlit.expression.printing import printed_size
from fexlit.expression.program import evaluate
from fexlit.fitting.jobs import FitSettings
from fexlit.functionals.choice import FunctionalSettings
from fexlit.problem.problem import Problem
from fexlit.search.edits import choices
from fexlit.search.edits.island import Island, take_turn
from fexlit.search.edits.kit import Kit
from fexlit.search.edits.starting import settle
from fexlit.search.edits.tasks import FOR_CLOSED_FORMS, ROUNDING, Clues, Task, Values
from fexlit.search.edits.variables import variable_sets
from fexlit.search.vocabulary import OperatorSettings
from fexlit.search.workspace import Workspace
from fexlit.seeding import generator
from fexlit.tapes.editing import EDITS
from fexlit.tapes.grafting import SOURCES
from fexlit.tapes.layout import new_tapes
from fexlit.tapes.parents import RULES
from fexlit.tapes.sites import PLACES

# These seeds are for training only.
SEEDS, ROUNDS, PAIRS = range(100_000, 100_300), 4, 280
TRAITS = [
    *[f"parent {rule}" for rule in RULES],
    *[f"edit {edit}" for edit in EDITS],
    *[f"source {source}" for source in SOURCES if source not in ("statement", "ansatz")],
    *[f"place {place}" for place in PLACES],
    "constants fitted",
]
# A search ends after this many fits, and a failure counts as twice as many. One that takes fewer
# than the last number has nothing to teach.
CAPS, FITS = zip(*FOR_CLOSED_FORMS, strict=True)
_TURN, MOST_FITS, _TOO_EASY = 250, 20_000, 1500
_NUDGE, _STEP = 1.0, 4.0


@cache
def task_of(seed: int) -> tuple[Task, int]:
    """Return the values of a random formula, and the largest size that counts as finding it."""
    problem = Problem(**(textbook_like(seed) if seed % 3 else generate(seed // 3)))
    operators = OperatorSettings(from_statement=False)
    space = Workspace(problem, FunctionalSettings(), FitSettings(), operators)
    sampled = space.problems.search
    kit = Kit(sampled, space.vocabulary, variable_sets(sampled)[0])
    assert problem.exact is not None
    points = sampled.samples[: Clues(kit).count]
    values = Values.weighted(points, evaluate(problem.exact, points), 1.0, 0.0)
    return Task("", kit, values.target(kit), ROUNDING, 1.0), printed_size(problem.exact) + 4


@np.errstate(all="ignore")
def fits_needed(weights: Mapping[str, float], seed: int, attempt: int = 0) -> int:
    (task, longest), rng = task_of(seed), generator(seed, "pretraining", attempt)
    kit, fits = task.kit, 0
    stock = kit.stock(task.target, new_tapes(0), kit.variables)
    offered = choices.options(kit, stock.shelves, weights)
    starts = [nodes.number(1.0), *[1.0 * variable for variable in kit.variables]]
    while fits < MOST_FITS:
        island = Island(settle(task, stock, starts, None, CAPS[0], rng)[0])
        for cap in np.repeat(CAPS, np.array(FITS) // _TURN)[: (MOST_FITS - fits) // _TURN]:
            rows = np.stack([rng.choice(len(o.prior), _TURN, p=o.prior) for o in offered], axis=1)
            island = replace(island, cap=int(cap))
            island = take_turn(kit.alphabet.machine, task.target, stock, island, rows, rng).island
            fits += _TURN
            if ((island.pool["loss"] < task.floor) & (island.pool["size"] <= longest)).any():
                return fits
    return 2 * MOST_FITS


def _slope(weights: np.ndarray, seed: int, attempt: int) -> tuple[np.ndarray, float]:
    """Return an estimate of the slope of the logarithm of the fits, and that logarithm."""
    nudge = _NUDGE * generator("nudge", attempt).choice([-1, 1], len(TRAITS))
    sides = (dict(zip(TRAITS, weights + sign * nudge, strict=True)) for sign in (1, -1))
    ahead, behind = (np.log(fits_needed(side, seed, attempt) + _TOO_EASY) for side in sides)
    return (ahead - behind) / (2 * nudge), (ahead + behind) / 2


def main() -> None:
    weights = np.zeros(len(TRAITS))
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        first = pool.map(partial(fits_needed, {}), SEEDS)
        seeds = [s for s, fits in zip(SEEDS, first, strict=True) if _TOO_EASY < fits <= MOST_FITS]
        for number in range(ROUNDS):
            attempts = range(1 + number * PAIRS, 1 + (number + 1) * PAIRS)
            due = [seeds[attempt % len(seeds)] for attempt in attempts]
            slopes, logs = zip(*pool.map(partial(_slope, weights), due, attempts), strict=True)
            weights = weights - _STEP * np.mean(slopes, axis=0)
            kept = dict(zip(TRAITS, weights.round(2).tolist(), strict=True))
            choices.PRETRAINED.write_text(json.dumps(kept, indent=0) + "\n", encoding="utf-8")
            print(f"{len(seeds)} formulas: {np.exp(np.mean(logs)):.0f} fits", flush=True)


if __name__ == "__main__":
    main()
