"""The rules by which a sequence names its parent. They are applied as the pool changes."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

# In decades of loss.
_MOST_LEAD = 4.0


class Figures(NamedTuple):
    """For each member of a pool, in the order of cost and then of loss.

    Attributes:
        lead: The decades by which it beats all cheaper members.
        wear: The logarithm of the number of times that it has been edited.
        share: Its cost, as a share of the most that is allowed.
    """

    lead: np.ndarray
    wear: np.ndarray
    share: np.ndarray


# The logarithm of each member's weight.
RULES: dict[str, Callable[[Figures], np.ndarray]] = {
    "any": lambda f: 0 * f.lead,
    "leading": lambda f: f.lead,
    "new": lambda f: -1.5 * f.wear,
    "new and leading": lambda f: 1.5 * f.lead - 1.5 * f.wear,
    "short": lambda f: -6 * f.share,
    "shortest": lambda f: -14 * f.share,
    "short and new": lambda f: -6 * f.share - 1.5 * f.wear,
    "short and leading": lambda f: 1.5 * f.lead - 6 * f.share - 0.5 * f.wear,
    "long and leading": lambda f: f.lead + 5 * f.share - 0.5 * f.wear,
}


def leads(costs: np.ndarray, decades: np.ndarray) -> np.ndarray:
    """Return by how much each member beats the cheaper ones. They are sorted by cost."""
    before = np.concatenate([[min(0.0, decades[0] + 1)], np.minimum.accumulate(decades)])
    return before[np.searchsorted(costs, costs)] - decades


def draw_parents(
    pool: Mapping[str, np.ndarray], cap: int, rules: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return a member for each rule, of a pool in the order of cost."""
    costs, decades = pool["cost"], np.log10(pool["loss"])
    lead = leads(costs, decades).clip(-_MOST_LEAD, _MOST_LEAD)
    figures = Figures(lead, np.log(pool["visits"] + 4), costs / cap)
    totals = np.exp([rule(figures) for rule in RULES.values()]).cumsum(axis=1) + 1e-300
    stacked = (totals / totals[:, -1:] + np.arange(len(RULES))[:, None]).ravel()
    found = np.searchsorted(stacked, rules + rng.random(len(rules))) - rules * len(costs)
    return found.clip(0, len(costs) - 1)
