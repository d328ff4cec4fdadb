"""From losses to the rewards that the controller learns from."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from fexlit.search.family import Scored
from fexlit.search.stage import Known

Score = Literal["rank", "log", "paper"]
# In decades, nominal seconds, and near misses a second.
_NEAR_MISS, _WORK_OF_A_STEP, _LITTLE_GAIN = 0.5, 0.05, 2.0


def to_scores(losses: Sequence[float], kind: Score) -> np.ndarray:
    """Map losses to [0, 1]. A fit that failed scores zero.

    `rank` is the share of the batch that a sequence beats, and `log` counts decades below a scaled
    loss of 1. `paper` is 1/(1 + loss), which needs a loss above -1.
    """
    values = np.array(losses)
    with np.errstate(all="ignore"):
        if kind == "paper":
            scores = 1 / (1 + values)
        elif kind == "log":
            scores = (1 - np.log10(values.clip(1e-31, 10))) / 32
        else:
            scores = (values[:, None] < values).mean(axis=1) + 0.5 / len(values)
    return np.where(np.isfinite(values), scores, 0.0)


def gains_for_cost(scored: Sequence[Scored], known: Known) -> np.ndarray:
    """Score the proposals of a step by their best candidate's gain, for each unit of their work."""
    gains = np.array(
        [max(map(known.gain, outcome.candidates), default=-np.inf) for outcome in scored]
    )
    # A near miss counts for a little, since it may be edited into a gain.
    worth = np.logaddexp(0, gains / _NEAR_MISS) / [
        outcome.work + _WORK_OF_A_STEP for outcome in scored
    ]
    return worth / (worth.max() + _LITTLE_GAIN)
