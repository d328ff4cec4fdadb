"""An island: the pool of tapes for one task, and a turn of edits, fits and admissions on it."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from torch import Tensor

from fexlit.tapes.batched import fit_in_batches
from fexlit.tapes.editing import edit_tapes
from fexlit.tapes.fitting import fit_tapes
from fexlit.tapes.keeping import admit
from fexlit.tapes.layout import Machine, Stock, Target, new_tapes
from fexlit.tapes.parents import draw_parents

# The tapes kept at each cost, and the edits between two looks at the pool.
PLACES_AT_A_COST, GENERATION = 8, 96
ITERATIONS = 30
# Nominal seconds for a unit of a tape's work, and for what goes with each fit.
_UNIT, _OVERHEAD = 6e-10, 6e-6
# An island's first turn is planned for this many nominal seconds a fit.
FIRST_PACE = 1.5e-4


@dataclass(frozen=True)
class Island:
    """A pool in the order of cost.

    Attributes:
        cap: The highest cost that it admits.
        level: How often that has been raised, in this one of its `lives`.
        fits: The edits tried at this level.
        work: The nominal seconds that it has had in all, and `pace` those of a recent fit.
    """

    pool: np.ndarray = field(default_factory=lambda: new_tapes(0))
    cap: int = 0
    level: int = 0
    lives: int = 0
    fits: int = 0
    work: float = 0.0
    pace: float = 0.0


class Turn(NamedTuple):
    """The island afterwards, for each sequence its gain in decades, and the fits made."""

    island: Island
    gains: np.ndarray
    fits: int


def seconds_of(tapes: np.ndarray) -> np.ndarray:
    return _UNIT * tapes["work"] + _OVERHEAD


def fits_among(tapes: np.ndarray, cap: int) -> int:
    """Count the tapes that were fitted. An edit may change nothing, or give too dear a tape."""
    return int(((tapes["length"] > 0) & (tapes["cost"] <= cap)).sum())


class Shelter:
    """A pool laid out by cost, as the compiled code files it."""

    def __init__(self, pool: np.ndarray, cap: int) -> None:
        self.places = new_tapes((cap + 1) * PLACES_AT_A_COST)
        self.places["loss"] = np.inf
        self.bars = np.full(cap + 1, np.inf)
        pool = pool[pool["cost"] <= cap]
        places = np.arange(len(pool)) - np.searchsorted(pool["cost"], pool["cost"])
        self.places[pool["cost"] * PLACES_AT_A_COST + places] = pool
        self.admit(pool[:0])

    def admit(self, tapes: np.ndarray) -> np.ndarray:
        gains = np.empty(len(tapes))
        admit(self.places.reshape(-1, PLACES_AT_A_COST), tapes, gains, self.bars)
        return gains

    @property
    def pool(self) -> np.ndarray:
        return self.places[self.places["loss"] < np.inf]


def take_turn(
    machine: Machine,
    target: Target,
    stock: Stock,
    island: Island,
    rows: np.ndarray,
    rng: np.random.Generator,
    like: Tensor | None = None,
) -> Turn:
    """Carry out edits, a generation at a time, or in one batch of tensors `like` a given one."""
    fit = fit_tapes if like is None else partial(fit_in_batches, like)
    size = GENERATION if like is None else len(rows)
    shelter, children = Shelter(island.pool, island.cap), new_tapes(len(rows))
    gains = np.full(len(rows), -np.inf)
    for first in range(0, len(rows), size):
        batch, brood = rows[first : first + size], children[first : first + size]
        of_parents, of_edits = rng.integers(2**62, size=2).tolist()
        live = draw_parents(machine, shelter.places, len(shelter.bars), batch, of_parents)
        if not len(live):
            break
        edit_tapes(machine, target, stock, shelter.places, live, batch, of_edits, island.cap, brood)
        fit(machine, target, brood, shelter.bars, ITERATIONS)
        gains[first : first + size] = shelter.admit(brood)
    seconds, fits = seconds_of(children), island.fits + len(rows)
    work, pace = island.work + float(seconds.sum()), float(seconds.mean())
    after = replace(island, pool=shelter.pool, fits=fits, work=work, pace=pace)
    return Turn(after, gains, fits_among(children, island.cap))
