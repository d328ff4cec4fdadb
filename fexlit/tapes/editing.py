"""Carry out the edits that the controller's sequences spell."""

import numpy as np

from fexlit.tapes.algebra import append, copy_nodes, parent_of, start_of
from fexlit.tapes.chance import about_one, below, either_sign, uniform
from fexlit.tapes.compiling import entry, kernel
from fexlit.tapes.fitting import DEPENDENT, begin, extend_basis, find_duals, residual
from fexlit.tapes.grafting import (
    GRAFTS,
    ITSELF,
    MULTIPLY,
    OF_ITSELF,
    REPLACE,
    SWAP,
    UNWRAP,
    WRAP,
    graft,
)
from fexlit.tapes.interpreter import EVERY_VARIABLE
from fexlit.tapes.layout import ADD, FIXED, FREE, MUL, POW, Machine, Stock, Tape, Target
from fexlit.tapes.sites import ANYWHERE, FUNCTION, VARYING, draw_site

EDITS = {
    **GRAFTS,
    "drop": "nothing",
    "scale": "c*s",
    "shift": "s + c",
    "raise": "s^c",
    "snap": "the constant that can best be spared becomes a simple number",
    "release": "a fixed number is fitted",
    "shake": "some constants start afresh",
}
DROP, SCALE, SHIFT, RAISE, SNAP, RELEASE, SHAKE = range(len(GRAFTS), len(EDITS))
# The columns of a sequence.
CHOICES = ("parent", "edit", "source", "operator", "place", "constants")
_LEAST_GROWTH = 2
# Simple numbers are multiples of these, and are less worth having by these factors in the loss.
_GRIDS, _RELUCTANCE = (0.0, 1.0, 1.0, 0.5, 1 / 12), (0.01, 0.05, 0.3, 1.0, 30.0)


@kernel
def _snap(machine: Machine, target: Target, child: Tape, count: int, loss: float) -> None:
    """Fix the constant whose move the others can best make up for."""
    solver, least, chosen, simple = machine.solver, np.inf, -1, 0.0
    for j in range(count):
        extend_basis(machine, target, j, solver.free[j])
    for i in range(count):
        row, variance, value = solver.steps[0], 0.0, child.numbers[solver.free[i]]
        for j in range(i, count):
            total = 1.0 if j == i else 0.0
            for k in range(i, j):
                total -= solver.triangle[j, k] * row[k]
            row[j] = total / max(solver.triangle[j, j], 1e-3 * DEPENDENT)
            variance += row[j] * row[j]
        stiffness = min(solver.norms[i], 1e100) ** 2 / variance if solver.norms[i] < np.inf else 0.0
        for option in range(len(_GRIDS)):
            grid = _GRIDS[option]
            near = np.sign(value) if option == 1 else grid and np.rint(value / grid) * grid
            rise = stiffness * (value - near) ** 2 + 0.1 * loss + 1e-30
            rise *= _RELUCTANCE[option] * about_one(solver, 2.5)
            if rise < least and abs(near) < 100:
                least, chosen, simple = rise, solver.free[i], near
    if chosen >= 0:
        child.codes[chosen], child.numbers[chosen] = FIXED, simple


@kernel
def _change_constants(machine: Machine, tape: Tape, edit: int) -> None:
    solver, start = machine.solver, below(machine.solver, tape.length)
    for step in range(tape.length):
        k = (start + step) % tape.length
        if edit == RELEASE and tape.codes[k] == FIXED:
            tape.codes[k] = FREE
            return
        if edit == SHAKE and tape.codes[k] == FREE and uniform(solver) < 0.5:
            size = tape.numbers[k] if uniform(solver) < 0.7 else 1.0
            tape.numbers[k] = size * either_sign(solver) * about_one(solver, 0.9)


@kernel
def _loosen(child: Tape, parent: Tape, site: int, edit: int, value: float) -> None:
    """Append a site with one more constant, or for a drop the constant alone."""
    if edit == DROP:
        above = parent_of(parent, site)
        is_a_term = above >= 0 and parent.codes[above] == ADD
        append(child, FIXED if is_a_term else FREE, 0.0 if is_a_term else value)
        return
    copy_nodes(child, parent, start_of(parent, site), site + 1)
    append(child, FREE, 0.0 if edit == SHIFT else 1.0)
    append(child, ADD if edit == SHIFT else MUL if edit == SCALE else POW, 0.0)


@kernel
def _edit(
    machine: Machine,
    target: Target,
    stock: Stock,
    parent: Tape,
    donor: Tape,
    child: Tape,
    choice: np.ndarray,
) -> None:
    edit, solver, rows = choice[1], machine.solver, target.rows
    count, loss = begin(machine, target, parent, EVERY_VARIABLE), 0.0
    if edit <= DROP or edit == SNAP:
        loss = residual(machine, target, parent, solver.residuals[0], True)
        find_duals(machine, target, parent, EVERY_VARIABLE)
    if edit >= SNAP:
        draft = stock.spare[0]
        draft.length = parent.length
        for k in range(parent.length):
            draft.codes[k], draft.numbers[k] = parent.codes[k], parent.numbers[k]
        if edit == SNAP:
            _snap(machine, target, draft, count, loss)
        else:
            _change_constants(machine, draft, edit)
        copy_nodes(child, draft, 0, draft.length)
        return
    site = draw_site(solver, parent, FUNCTION if edit == SWAP else choice[4], 0, parent.length)
    if edit != SWAP and (site < 0 or (edit >= WRAP and parent.codes[site] <= FIXED)):
        site = draw_site(solver, parent, VARYING if edit >= WRAP else ANYWHERE, 0, parent.length)
    if site < 0:
        child.length = -1
        return
    copy_nodes(child, parent, 0, start_of(parent, site))
    if edit < DROP:
        if edit >= WRAP:
            choice[2] = ITSELF if edit == UNWRAP else OF_ITSELF
        graft(machine, target, stock, donor, parent, child, choice, site, count)
    else:
        somewhere = site * rows.parts * rows.points + below(solver, rows.points)
        _loosen(child, parent, site, edit, machine.formula.values[somewhere])
    copy_nodes(child, parent, site + 1, parent.length)


@kernel
def _is_same(one: Tape, other: Tape) -> bool:
    is_same = one.length == other.length
    for k in range(one.length if is_same else 0):
        is_same &= one.codes[k] == other.codes[k] and one.numbers[k] == other.numbers[k]
    return is_same


@entry
def edit_tapes(
    machine: Machine,
    target: Target,
    stock: Stock,
    pool: np.ndarray,
    live: np.ndarray,
    sequences: np.ndarray,
    seed: int,
    cap: int,
    children: np.ndarray,
) -> None:
    """Write the child of each sequence. One that changes nothing has a negative length.

    `live` are the places of the pool that hold a tape, and `cap` is the cost to keep to.
    """
    machine.solver.seed = np.uint64(seed)
    for k in range(len(sequences)):
        child, machine.formula.work = children[k], 0.0
        child.length = child.visits = 0
        machine.solver.room = cap - pool[sequences[k, 0]].cost
        # A parent with no room to grow can still change.
        if sequences[k, 1] <= MULTIPLY and machine.solver.room < _LEAST_GROWTH:
            sequences[k, 1] = REPLACE
        donor = pool[live[below(machine.solver, len(live))]]
        _edit(machine, target, stock, pool[sequences[k, 0]], donor, child, sequences[k])
        if _is_same(child, pool[sequences[k, 0]]):
            child.length = -1
        child.work = machine.formula.work


@entry
def rewrite_tapes(tapes: np.ndarray, gathered: np.ndarray) -> None:
    """Write tapes again with their constants gathered, as edits expect them."""
    for k in range(len(tapes)):
        gathered[k].length = 0
        copy_nodes(gathered[k], tapes[k], 0, tapes[k].length)


@entry
def multiply_tapes(tapes: np.ndarray, pairs: np.ndarray, products: np.ndarray) -> None:
    for k in range(len(pairs)):
        for side in range(2):
            copy_nodes(products[k], tapes[pairs[k, side]], 0, tapes[pairs[k, side]].length)
        append(products[k], MUL, 0.0)
