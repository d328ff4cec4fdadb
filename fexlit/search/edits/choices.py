"""What the controller chooses of an edit. A sequence is a row of `tapes.editing.CHOICES`."""

import json
from collections.abc import Mapping
from functools import cache
from pathlib import Path

import numpy as np

from fexlit.search.edits.kit import Kit
from fexlit.search.stage import Options
from fexlit.tapes.editing import CHOICES, EDITS
from fexlit.tapes.grafting import SOURCES, TIMES_EXP, TIMES_SUM
from fexlit.tapes.parents import RULES
from fexlit.tapes.sites import PLACES

# The logarithm of a factor for each trait. `python -m benchmarks.pretraining` makes them.
PRETRAINED = Path(__file__).with_name("pretrained.json")
_NEVER = 1e-9


@cache
def pretrained() -> dict[str, float]:
    return json.loads(PRETRAINED.read_text(encoding="utf-8"))


def options(kit: Kit, shelves: np.ndarray, weights: Mapping[str, float]) -> list[Options]:
    """Return the options of each choice. Without `weights`, only operators differ in their odds."""

    def offer(kind: str, priors: Mapping[str, float], is_learnt: bool) -> Options:
        traits = [[f"{kind} {name}"] for name in priors]
        prior = np.exp([weights.get(trait, 0) for (trait,) in traits]) * list(priors.values())
        return Options(kind, list(priors), prior / prior.sum(), traits if is_learnt else ())

    sources = dict.fromkeys(SOURCES, 1.0) | {
        s: _NEVER for s, n in zip(SOURCES, np.diff(shelves), strict=False) if not n
    }
    # Within a run, a gain says which parts suit the problem. It does not say which parents and
    # edits lead to a closed form: those that gain most often only polish approximations.
    return [
        offer("parent", dict.fromkeys(RULES, 1), is_learnt=False),
        offer("edit", dict.fromkeys(EDITS, 1), is_learnt=False),
        offer("source", sources, is_learnt=True),
        offer("operator", {name: p for name, (p, _) in kit.operators.items()}, is_learnt=True),
        offer("place", dict.fromkeys(PLACES, 1), is_learnt=False),
        offer("constants", {"simple": 1, "fitted": 1}, is_learnt=True),
    ]


def permitted(kit: Kit, rows: np.ndarray) -> np.ndarray:
    """Return rows in which no edit brings in an exponential that the vocabulary lacks."""
    column = rows[:, CHOICES.index("edit")]
    if "exp" not in kit.functions:
        column[column == TIMES_EXP] = TIMES_SUM
    return rows
