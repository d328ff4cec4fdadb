"""Edits that bring in a new part. Of many on offer, they take the one that a linear model of the
residual likes best, which costs far less than fitting each.
"""

import numpy as np

from fexlit.tapes.algebra import append, copy_nodes, measure, parent_of, start_of
from fexlit.tapes.chance import about_one, below, uniform
from fexlit.tapes.compiling import kernel
from fexlit.tapes.fitting import extend_basis, project_out
from fexlit.tapes.interpreter import (
    EVERY_VARIABLE,
    LOOP,
    choose_parts,
    contract,
    forward,
    link,
    pull_back,
    to_rows,
)
from fexlit.tapes.inventing import apply_operator, copy_a_piece, copy_held
from fexlit.tapes.layout import (
    ADD,
    EXP,
    FIXED,
    FREE,
    MUL,
    POW,
    Machine,
    Stock,
    Tape,
    Target,
)
from fexlit.tapes.loops import Vector, add_scaled, dot, scale

# With s for the part at the site, a for the new one, and b for any other, the site becomes:
GRAFTS = {
    "add": "s + c*a",
    "add_product": "s + c*b*a",
    "times_sum": "s*(1 + c*a)",
    "times_exp": "s*exp(c*a)",
    "over_sum": "s/(1 + c*a)",
    "multiply": "c*s*a",
    "replace": "c*a",
    "wrap": "c*f(s)",
    "swap": "c*f(z), for s = g(z)",
    "unwrap": "c*a, for a within s",
}
PLUS, PLUS_PRODUCT, TIMES_SUM, TIMES_EXP, OVER_SUM, MULTIPLY, REPLACE, WRAP, SWAP, UNWRAP = range(
    10
)
# The first are shelves of atoms, and the others are made up on the spot.
SOURCES = (
    *("power", "function", "statement", "ansatz"),
    *("pool", "itself", "operator of an atom", "operator of itself"),
)
POWERS, FUNCTIONS, STATEMENT, ANSATZ, POOL, ITSELF, OF_AN_ATOM, OF_ITSELF = range(8)
SHELVES = POOL
_FROM_A_SHELF, _MADE_UP = 64, 5
# What a part must gain for each unit of its cost, as a factor in the loss.
_PRICE = 1.25
_GENTLY = 0.02


@kernel
def _run_atom(machine: Machine, target: Target, atom: Tape) -> int:
    """Return where its jet starts among the values of the atoms' frame."""
    frame, width = machine.atom, target.rows.parts * target.rows.points
    link(frame, atom, target.rows.variables)
    forward(machine, frame, atom, target.rows, 0, True)
    machine.formula.work, frame.work = machine.formula.work + frame.work, 0.0
    return (atom.length - 1) * width


@kernel
def _copy_an_atom(machine: Machine, stock: Stock, tape: Tape) -> None:
    """Start a tape as an atom. On each shelf the simpler ones come first, and more often."""
    solver = machine.solver
    shelf = below(solver, SHELVES) if uniform(solver) < 0.5 else POWERS
    shelf = shelf if stock.shelves[shelf + 1] > stock.shelves[shelf] else POWERS
    count = stock.shelves[shelf + 1] - stock.shelves[shelf]
    atom = stock.atoms[stock.shelves[shelf] + int(count * uniform(solver) ** 3)]
    tape.length = 0
    copy_held(tape, atom, 0, atom.length, False)


@kernel
def _aim(machine: Machine, target: Target, parent: Tape, site: int, count: int, edit: int) -> int:
    """Find what a new part should do to the rows, less what the other constants can do.

    Returns the number of columns in the basis.
    """
    frame, solver, rows = machine.formula, machine.solver, target.rows
    width, wanted, columns = rows.parts * rows.points, solver.residuals[1], 0
    scale(wanted[: rows.count], solver.residuals[0], -1.0)
    first, last = site + 1, site
    if edit >= MULTIPLY:
        contract(
            frame,
            rows,
            solver.residuals[2],
            frame.duals[site * width :],
            frame.values[site * width :],
        )
        add_scaled(wanted[: rows.count], solver.residuals[2], 1.0)
        # The site's own constants go with it, and its factor would only make up for its loss.
        first = frame.starts[site] if edit > MULTIPLY else first
        above = parent_of(parent, site)
        while above >= 0 and (parent.codes[above] == MUL or parent.codes[above] == POW):
            last = above
            above = parent_of(parent, above)
    for j in range(count):
        node = solver.free[j]
        is_its_factor = last > site and node == last - 1 and parent.codes[last] == MUL
        if not (first <= node <= site or is_its_factor or (edit >= MULTIPLY and node == site - 1)):
            extend_basis(machine, target, columns, node)
            columns += 1
    return columns


@kernel
def _left_over(machine: Machine, target: Target, columns: int, jet: Vector) -> tuple[float, float]:
    """Return the share of the wanted change that a part would leave undone, and its coefficient."""
    solver, count = machine.solver, target.rows.count
    contract(machine.formula, target.rows, solver.residuals[2], solver.weights[0], jet)
    column, rest = solver.residuals[2][:count], solver.residuals[3][:count]
    whole = dot(column, column)
    if not 1e-200 < whole < 1e200:
        return np.inf, 0.0
    alone = dot(column, solver.residuals[1]) / whole
    project_out(solver, columns, column, solver.projected[1])
    novel, overlap = dot(column, column), dot(column, rest)
    machine.formula.work += (2 * columns + 4) * (count + LOOP)
    if not novel > 1e-24 * whole:
        return np.inf, 0.0
    share = max(1 - overlap * overlap / novel, 1e-15)
    return share, overlap / novel * solver.steps[3, 0] if share < 1e-3 or not alone else alone


@kernel
def _make_up(
    machine: Machine,
    stock: Stock,
    donor: Tape,
    parent: Tape,
    choice: np.ndarray,
    first: int,
    end: int,
    values: Vector,
) -> None:
    solver, made, source = machine.solver, stock.spare[0], choice[2]
    if source >= OF_AN_ATOM:
        operator = stock.operators[choice[3]]
        apply_operator(solver, made, operator, stock.spare[1], values, choice[5] > 0)
        return
    if source == POOL:
        copy_a_piece(solver, made, donor, 0, donor.length)
    else:
        copy_a_piece(solver, made, parent, first, end)
    if choice[1] != UNWRAP and uniform(solver) < 0.3:
        append(made, FIXED, -1.0 if uniform(solver) < 0.7 else 2.0)
        append(made, POW, 0.0)


@kernel
def _choose(
    machine: Machine,
    target: Target,
    stock: Stock,
    donor: Tape,
    parent: Tape,
    choice: np.ndarray,
    site: int,
    columns: int,
) -> float:
    """Leave the best new part in the last spare tape. Returns its coefficient, or 0 for none."""
    solver, made, inner, best = machine.solver, stock.spare[0], stock.spare[1], stock.spare[3]
    edit, source, least, coefficient = choice[1], choice[2], np.inf, 0.0
    if source < SHELVES:
        first, count = stock.shelves[source], stock.shelves[source + 1] - stock.shelves[source]
        if not count:
            return 0.0
        start, chosen = below(solver, count), first
        # A shelf is sampled unevenly, so that the same edit can come out in several ways.
        for k in range(min(count, _FROM_A_SHELF) >> below(solver, 3) | 1):
            place = first + (start + k * 101) % count
            if edit <= MULTIPLY and stock.atoms[place].cost > solver.room:
                continue
            share, factor = _left_over(machine, target, columns, stock.jets[place])
            merit = share * _PRICE ** stock.atoms[place].cost if share < least else np.inf
            if merit < least:
                least, coefficient, chosen = merit * about_one(solver, 0.2), factor, place
        best.length = 0
        copy_held(best, stock.atoms[chosen], 0, stock.atoms[chosen].length, choice[5] > 0)
        return coefficient
    first, end = (start_of(parent, site), site) if edit == UNWRAP else (0, parent.length)
    values = solver.residuals[4][: target.rows.points]
    if source >= OF_AN_ATOM:
        if edit == WRAP or edit == SWAP:
            node = site if edit == WRAP else site - 2 if parent.codes[site] < EXP else site - 1
            inner.length = 0
            copy_nodes(inner, parent, start_of(parent, node), node + 1)
        elif source == OF_ITSELF:
            copy_a_piece(solver, inner, parent, first, end)
        else:
            _copy_an_atom(machine, stock, inner)
        scale(values, machine.atom.values[_run_atom(machine, target, inner) :], 1.0)
    for _ in range(_MADE_UP):
        _make_up(machine, stock, donor, parent, choice, first, end, values)
        if made.length > 0:
            jet = machine.atom.values[_run_atom(machine, target, made) :]
            share, factor = _left_over(machine, target, columns, jet)
            measure(machine.tables, made)
            merit = share * _PRICE**made.cost
            if merit < least:
                least, coefficient, best.length = merit, factor, 0
                copy_nodes(best, made, 0, made.length)
    return coefficient


@kernel
def graft(
    machine: Machine,
    target: Target,
    stock: Stock,
    donor: Tape,
    parent: Tape,
    child: Tape,
    choice: np.ndarray,
    site: int,
    count: int,
) -> None:
    """Append what takes the place of a site, given the parent's duals and its `count` constants."""
    frame, solver, rows, edit = machine.formula, machine.solver, target.rows, choice[1]
    width, weights, other = rows.parts * rows.points, solver.weights[0], stock.spare[2]
    dual, columns = frame.duals[site * width :], _aim(machine, target, parent, site, count, edit)
    is_shifted = edit >= REPLACE and uniform(solver) < 0.25
    if is_shifted:
        extend_basis(machine, target, columns, site)
        columns += 1
    rest = solver.residuals[3][: rows.count]
    scale(rest, solver.residuals[1], 1.0)
    project_out(solver, columns, rest, solver.projected[0])
    solver.steps[3, 0] = np.sqrt(dot(rest, rest)) + 1e-150
    scale(rest, rest, 1 / solver.steps[3, 0])
    choose_parts(machine.atom, rows, EVERY_VARIABLE)
    if edit == PLUS_PRODUCT:
        if uniform(solver) < 0.5:
            copy_a_piece(solver, other, parent, 0, parent.length)
        else:
            _copy_an_atom(machine, stock, other)
        factor = machine.atom.values[_run_atom(machine, target, other) :]
        pull_back(frame, weights, dual, factor, EVERY_VARIABLE, EVERY_VARIABLE)
    elif TIMES_SUM <= edit <= MULTIPLY:
        pull_back(
            frame, weights, dual, frame.values[site * width :], EVERY_VARIABLE, EVERY_VARIABLE
        )
    else:
        scale(weights[:width], dual, 1.0)
    coefficient = _choose(machine, target, stock, donor, parent, choice, site, columns)
    new, shift = stock.spare[3], 0.0
    if not coefficient or new.length <= 0:
        child.length = -1
        return
    if is_shifted:
        coefficient, shift = _with_shift(machine, target, new, dual)
    if edit <= MULTIPLY:
        copy_nodes(child, parent, frame.starts[site], site + 1)
    if edit == PLUS_PRODUCT:
        copy_nodes(child, other, 0, other.length)
    copy_nodes(child, new, 0, new.length)
    if edit == PLUS_PRODUCT:
        append(child, MUL, 0.0)
    gentleness = 1.0 if edit >= MULTIPLY else -_GENTLY if edit == OVER_SUM else _GENTLY
    append(child, FREE, coefficient * gentleness)
    append(child, MUL, 0.0)
    if edit == TIMES_SUM or edit == OVER_SUM or is_shifted:
        append(child, FREE if is_shifted else FIXED, shift if is_shifted else 1.0)
        append(child, ADD, 0.0)
    if edit == OVER_SUM:
        append(child, FIXED, -1.0)
        append(child, POW, 0.0)
    if edit == TIMES_EXP:
        append(child, EXP, 0.0)
    if edit <= MULTIPLY:
        append(child, ADD if edit <= PLUS_PRODUCT else MUL, 0.0)


@kernel
def _with_shift(machine: Machine, target: Target, new: Tape, dual: Vector) -> tuple[float, float]:
    """Return the coefficient and the shift with which a part best stands in for the site."""
    solver, rows = machine.solver, target.rows
    jet = machine.atom.values[_run_atom(machine, target, new) :]
    contract(machine.formula, rows, solver.residuals[2], dual, jet)
    scale(solver.residuals[3][: rows.points], dual, 1.0)
    to_rows(rows, solver.residuals[3])
    column, flat = solver.residuals[2][: rows.count], solver.residuals[3][: rows.count]
    square = dot(flat, flat) + 1e-300
    mean = dot(column, flat) / square
    add_scaled(column, flat, -mean)
    coefficient = dot(column, solver.residuals[1]) / dot(column, column)
    return coefficient, dot(flat, solver.residuals[1]) / square - coefficient * mean
