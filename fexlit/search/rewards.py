"""From losses to the rewards that the controller learns from."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

Score = Literal["rank", "log", "paper"]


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
            ranked = np.sort(values[~np.isnan(values)])
            scores = (len(ranked) - np.searchsorted(ranked, values, "right") + 0.5) / len(values)
    return np.where(np.isfinite(values), scores, 0.0)
