"""One job of a step: an island's turn, and what it has to report."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fexlit.expression.nodes import Node
from fexlit.search.edits.dictionary import Dictionary
from fexlit.search.edits.island import Island, seconds_of, take_turn
from fexlit.search.edits.judging import fitted, shortened
from fexlit.search.edits.starting import settle
from fexlit.search.edits.tasks import Task
from fexlit.tapes.layout import Stock
from fexlit.tapes.parents import leads

# A tape is taken to meet its task exactly if it beats all cheaper ones by these decades: at the
# floor of the task's data, or up to this factor above it.
_LEAD_AT_THE_FLOOR, _LEAD_ABOVE_IT, _ABOVE_THE_FLOOR = 2.5, 7.0, 1e4
# The residual judges a new tape with this lead, or at the floor; but only so many in a turn.
_WORTH_JUDGING, _MOST_JUDGED = 1.0, 6
# The nominal seconds in which a short approximation is examined.
_WORK_OF_A_DRAFT = 1.5e-3


class Draft(NamedTuple):
    """A formula for the unknowns of a task, with the loss and the cost of its tape."""

    formula: Node
    loss: float
    cost: int


class Report(NamedTuple):
    """What came of a turn.

    Attributes:
        gains: For each sequence, the decades by which its tape beat all that cost no more.
        finding: The cheapest formula that seems to meet the task exactly.
        drafts: The island's new best formulas, by cost.
        solution: A formula whose residual is at round-off.
    """

    island: Island
    gains: np.ndarray
    fits: int
    work: float
    finding: Draft | None
    drafts: list[Draft]
    solution: Draft | None


def _draft(task: Task, tape: np.ndarray) -> Draft:
    formula = task.kit.alphabet.formula(tape)
    restored = task.restore(formula) if task.restore else formula
    return Draft(restored, float(tape["loss"]), int(tape["cost"]))


def solution_among(
    task: Task, stock: Stock | None, tapes: np.ndarray, rng: np.random.Generator
) -> tuple[Draft | None, float]:
    """Return the cheapest of some tapes that solves the problem, and the work."""
    kit = task.kit
    if kit.judge is None or stock is None or not len(tapes):
        return None, 0.0
    tapes = fitted(kit, kit.judge, tapes, kit.solved)
    work, tapes = float(seconds_of(tapes).sum()), tapes[tapes["loss"] < kit.solved]
    if not len(tapes):
        return None, work
    (tape,), more = shortened(kit, kit.judge, stock, tapes[[tapes["cost"].argmin()]], 0.0, rng)
    return Draft(kit.alphabet.formula(tape), float(tape["loss"]), int(tape["cost"])), work + more


def explore(
    task: Task,
    stocks: tuple[Stock, Stock | None],
    island: Island,
    starts: Sequence[Node],
    dictionary: Callable[[], Dictionary] | None,
    rows: np.ndarray,
    rng: np.random.Generator,
) -> Report:
    """Take a turn. `stocks` are for the task and for the judge; `starts` begin a new life."""
    kit, before, settling, first = task.kit, island.work, 0.0, 0
    earlier = island.pool["loss"]
    if starts:
        pool, cap, settling, first = settle(task, stocks[0], starts, dictionary, island.cap, rng)
        island = replace(island, pool=pool, cap=cap)
    island, gains, fits = take_turn(
        kit.alphabet.machine, task.target, stocks[0], island, rows, rng, kit.like
    )
    pool = island.pool[np.lexsort((island.pool["loss"], island.pool["cost"]))]
    if not len(pool):
        return Report(island, gains, first + fits, island.work - before + settling, None, [], None)
    losses = pool["loss"]
    lead = leads(pool["cost"], np.log10(losses))
    is_news = (lead > 0) & (np.diff(pool["cost"], prepend=-1) > 0) & ~np.isin(losses, earlier)
    needed = np.where(losses < _ABOVE_THE_FLOOR * task.floor, _LEAD_ABOVE_IT, np.inf)
    is_exact = lead > np.where(losses < task.floor, _LEAD_AT_THE_FLOOR, needed)
    finding = solution = None
    work, is_judged = 0.0, task.is_whole and kit.judge is not None and task.name.startswith("guide")
    if (exact := np.flatnonzero(is_exact & is_news)).size:
        floor = 0.0 if losses[exact[0]] > task.floor else min(task.floor, 1e4 * losses[exact[0]])
        (tape,), work = shortened(kit, task.target, stocks[0], pool[exact[:1]], floor, rng)
        finding = _draft(task, tape)
    if task.is_whole:
        due = pool[is_news & ((lead > _WORTH_JUDGING) | (losses < task.floor))][-_MOST_JUDGED:]
        if task.restore:
            due = kit.tapes([_draft(task, tape).formula for tape in due])
        if finding:
            due = np.concatenate([due, kit.tapes([finding.formula], kit.unknowns)])
        solution, judging = solution_among(task, stocks[1], due, rng)
        work += judging
        # What meets the guide but not the equation is only a good approximation.
        finding = None if task.scale == "residual" or (is_judged and not solution) else finding
    drafts = [_draft(task, tape) for tape in pool[is_news]] if task.scale else []
    if task.check:
        refitted = fitted(kit, task.check, pool[is_news])
        drafts = [_draft(task, tape) for tape in refitted[refitted["loss"] < np.inf]]
        work += float(seconds_of(refitted).sum()) + _WORK_OF_A_DRAFT * len(drafts)
    island = replace(island, work=island.work + settling + work)
    return Report(island, gains, first + fits, island.work - before, finding, drafts, solution)
