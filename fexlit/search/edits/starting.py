"""Give an island its first pool: the starts on offer, fresh trees, and sparse sums."""

from collections.abc import Callable, Sequence

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.nodes import Node
from fexlit.search.edits.dictionary import Dictionary
from fexlit.search.edits.island import ITERATIONS, Shelter, fits_among, seconds_of
from fexlit.search.edits.judging import fitted
from fexlit.search.edits.sparse import Columns, is_linear
from fexlit.search.edits.tasks import Task
from fexlit.tapes.editing import CHOICES, edit_tapes
from fexlit.tapes.fitting import fit_tapes
from fexlit.tapes.grafting import WRAP
from fexlit.tapes.layout import Stock, new_tapes
from fexlit.tapes.sites import ROOT

_FRESH_TREES = 640


def _fresh_trees(
    task: Task, stock: Stock, bars: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return every operator of a few simple leaves, the rare ones as often as the common."""
    kit, variables = task.kit, task.variables or task.kit.variables
    sums = [nodes.add(*[float(rng.normal()) * v**k for v in variables]) for k in (1, 1, 1, 2)]
    others = [
        (v**nodes.HALF, 1 / v, nodes.call("log", v), nodes.call("exp", 0.5 * v)) for v in variables
    ]
    leaves = kit.tapes([*sums, *[1.0 * leaf for of_one in others for leaf in of_one]])
    fit_tapes(kit.alphabet.machine, task.target, leaves, np.full(len(bars), np.inf), 0)
    if not len(live := np.flatnonzero(leaves["loss"] < np.inf)):
        return leaves[:0]
    columns: dict[str, np.ndarray | int] = {
        "parent": rng.choice(live, _FRESH_TREES),
        "edit": WRAP,
        "place": ROOT,
        "constants": 1,
    }
    columns["operator"] = rng.permutation(_FRESH_TREES) % len(stock.operators)
    rows, trees = np.zeros((_FRESH_TREES, len(CHOICES)), np.int64), new_tapes(_FRESH_TREES)
    for name, values in columns.items():
        rows[:, CHOICES.index(name)] = values
    seed = int(rng.integers(2**62))
    edit_tapes(
        kit.alphabet.machine, task.target, stock, leaves, live, rows, seed, len(bars) - 1, trees
    )
    fit_tapes(kit.alphabet.machine, task.target, trees, bars, ITERATIONS)
    return trees


def settle(
    task: Task,
    stock: Stock,
    starts: Sequence[Node],
    dictionary: Callable[[], Dictionary] | None,
    cap: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, int, float, int]:
    """Return a pool, the cap that leaves its best start room to grow, the work and the fits.

    Without a `dictionary` it is quick, and has only the starts.
    """
    unknowns = task.kit.unknowns if task.unknown is None else 1
    tapes = fitted(task.kit, task.target, task.kit.tapes(starts, unknowns))
    work, usable = 0.0, tapes[tapes["loss"] < np.inf]
    if task.is_seeded and len(usable):
        best = int(usable["cost"][usable["loss"].argmin()])
        cap = max(cap, min(best, task.levels[-2][0])) if task.check else cap + best
    if dictionary and is_linear(task.target) and not task.check:
        entries, groups = dictionary().draw(stock, rng)
        columns = Columns(task.kit.alphabet, task.target, entries)
        sums = fitted(task.kit, task.target, columns.sums(groups, rng))
        work, tapes = columns.work, np.concatenate([tapes, sums])
        # A sum at the floor is admitted whatever its cost, to be shortened.
        cap = max(cap, min(sums["cost"][sums["loss"] < task.floor].tolist(), default=0))
    shelter = Shelter(tapes[:0], cap)
    shelter.admit(tapes)
    if dictionary and unknowns == 1 and not task.is_seeded:
        shelter.admit(trees := _fresh_trees(task, stock, shelter.bars, rng))
        tapes = np.concatenate([tapes, trees])
    return shelter.pool, cap, work + float(seconds_of(tapes).sum()), fits_among(tapes, cap)
