"""The fits that the controller needs to find a closed form, with what it has learnt and without.

No weight or setting comes from these seeds.
"""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks.generating import generate, textbook_like
from benchmarks.searching import search
from fexlit.expression.printing import printed_size
from fexlit.problem.problem import Problem
from fexlit.search.edits import choices

UNSEEN, MAX_FITS = range(2000, 2200), 40_000
_RESAMPLES = 2000
# Ansätze and the statement's parts would find many of these with no help from the controller.
_BLIND = {"model": {"operators": {"from_statement": False, "ansatze": False}}}
_FROZEN = {"model": {"learning_rate": 0.0}}


def _fits(problem: Problem, layers: list[dict[str, Any]]) -> tuple[int, bool]:
    assert problem.exact is not None
    outcome = search(problem, layers, most_fits=MAX_FITS, longest=printed_size(problem.exact) + 4)
    return min(outcome.fits, MAX_FITS), outcome.is_solved


def compare(seed: int) -> list[tuple[int, bool]]:
    problem = Problem(**(textbook_like(seed) if seed % 4 else generate(seed // 4)))
    learning = _fits(problem, [_BLIND])
    with patch.object(choices, "pretrained", dict):
        return [learning, _fits(problem, [_BLIND, _FROZEN])]


def _with_interval(ratios: np.ndarray) -> str:
    low, middle, high = np.quantile(ratios, [0.025, 0.5, 0.975])
    return f"{middle:.2f} (95%: {low:.2f} to {high:.2f})"


def main() -> None:
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        fits, solved = np.array(list(pool.map(compare, UNSEEN, chunksize=2))).T
    print(f"{len(UNSEEN)} problems, each ending at {MAX_FITS} fits")
    for name, its_fits, its_solved in zip(("learning", "frozen"), fits, solved, strict=True):
        each = its_fits.sum() / its_solved.sum()
        print(f"{name:9}{its_solved.sum():4} solved, {each:.0f} fits for each")
    drawn = np.random.default_rng(0).integers(len(UNSEEN), size=(_RESAMPLES, len(UNSEEN)))
    learning, frozen = fits[:, drawn].sum(axis=2) / solved[:, drawn].sum(axis=2)
    print("fits for each one solved, learning over frozen:", _with_interval(learning / frozen))
    logs, either = np.log(fits[0] / fits[1])[drawn], solved.any(axis=0)[drawn]
    means = np.exp((logs * either).sum(axis=1) / either.sum(axis=1))
    print("geometric mean of the ratio, where either solves it:", _with_interval(means))
