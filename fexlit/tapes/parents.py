"""The rules by which a sequence names its parent. They are applied as the pool changes."""

from typing import NamedTuple

import numpy as np

from fexlit.tapes.chance import uniform
from fexlit.tapes.compiling import entry
from fexlit.tapes.layout import Machine

# In decades of loss.
_MOST_LEAD = 4.0
# A member counts as edited this often from the start.
_FIRST_VISITS = 4


class Rule(NamedTuple):
    """What each figure of a member adds to the logarithm of its weight.

    Attributes:
        lead: For each decade by which it beats all cheaper members.
        wear: For the logarithm of the number of times that it has been edited.
        share: For its cost, as a share of the most that is allowed.
    """

    lead: float = 0.0
    wear: float = 0.0
    share: float = 0.0


RULES = {
    "any": Rule(),
    "leading": Rule(lead=1),
    "new": Rule(wear=-1.5),
    "new and leading": Rule(lead=1.5, wear=-1.5),
    "short": Rule(share=-6),
    "shortest": Rule(share=-14),
    "short and new": Rule(wear=-1.5, share=-6),
    "short and leading": Rule(lead=1.5, wear=-0.5, share=-6),
    "long and leading": Rule(lead=1, wear=-0.5, share=5),
}
_FACTORS = np.array(list(RULES.values()), float)


def leads(costs: np.ndarray, decades: np.ndarray) -> np.ndarray:
    """Return by how much each member beats the cheaper ones. They are sorted by cost."""
    before = np.concatenate([[min(0.0, decades[0] + 1)], np.minimum.accumulate(decades)])
    return before[np.searchsorted(costs, costs)] - decades


def draw_parents(
    machine: Machine, pool: np.ndarray, costs: int, rows: np.ndarray, seed: int
) -> np.ndarray:
    """Put members in the place of the rows' rules, and return the places that hold a tape.

    The pool has room for this many `costs`, in their order. An empty place has an infinite loss.
    """
    live, totals = np.empty(len(pool), np.int64), np.empty((len(RULES), len(pool)))
    return live[: _draw(machine, pool, costs, _FACTORS, rows, seed, live, totals)]


@entry
def _draw(
    machine: Machine,
    pool: np.ndarray,
    costs: int,
    factors: np.ndarray,
    rows: np.ndarray,
    seed: int,
    live: np.ndarray,
    totals: np.ndarray,
) -> int:
    count = 0
    for place in range(len(pool)):
        if pool[place].loss < np.inf:
            live[count] = place
            count += 1
    cheaper = least = 0.0
    for k in range(count):
        member = pool[live[k]]
        decades = np.log10(member.loss)
        if not k:
            cheaper, least = min(0.0, decades + 1), decades
        elif member.cost > pool[live[k - 1]].cost:
            cheaper = least
        least = min(least, decades)
        lead = min(max(cheaper - decades, -_MOST_LEAD), _MOST_LEAD)
        wear, share = np.log(member.visits + _FIRST_VISITS), member.cost / costs
        for rule in range(len(factors)):
            weight = np.exp(
                factors[rule, 0] * lead + factors[rule, 1] * wear + factors[rule, 2] * share
            )
            totals[rule, k] = weight + (totals[rule, k - 1] if k else 0.0)
    machine.solver.seed = np.uint64(seed)
    for row in range(len(rows) if count else 0):
        running, k = totals[rows[row, 0]], 0
        drawn = uniform(machine.solver) * running[count - 1]
        while k < count - 1 and running[k] < drawn:
            k += 1
        rows[row, 0] = live[k]
        pool[live[k]].visits += 1
    return count
