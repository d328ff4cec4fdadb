"""Fit a tape's constants by Levenberg-Marquardt, with a QR step that keeps the last digits."""

import numpy as np

from fexlit.tapes.algebra import measure
from fexlit.tapes.compiling import entry, kernel
from fexlit.tapes.interpreter import (
    EVERY_VARIABLE,
    LOOP,
    add_terms_slopes,
    backward,
    choose_parts,
    forward,
    link,
    to_rows,
)
from fexlit.tapes.layout import (
    FREE,
    HELD,
    JOIN,
    LOG,
    MAX_CONSTANTS,
    POW,
    TINY,
    Machine,
    Solver,
    Tape,
    Target,
)
from fexlit.tapes.loops import Vector, add_product, add_scaled, dot, fill, scale, scale_in_place

# A column that orthogonalising shrinks to this share adds nothing to the others.
DEPENDENT = 1e-13
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-7, 1e-28, 1e3
_ROUND_OFF, _HOPELESS = 1e-31, 1e30
# A fit has converged when a linear model promises less than this share of the loss.
_NOTHING_LEFT = 2e-3
# The iterations before new constants move, and those that a fit gets to reach its bar.
_WHILE_HELD, _ON_TRIAL = 2, 14
_TINIER, _SAME_LIMIT = 1e-3, 1e-23


@kernel
def begin(machine: Machine, target: Target, tape: Tape, also: int) -> int:
    """Make ready to run a tape, and return the number of its free constants."""
    frame, solver, count = machine.formula, machine.solver, 0
    choose_parts(frame, target.rows, link(frame, tape, target.rows.variables) | also)
    for k in range(tape.length):
        if tape.codes[k] == FREE and count < MAX_CONSTANTS:
            solver.free[count] = k
            count += 1
    root = tape.length - 1
    for unknown in range(target.rows.unknowns - 1, 0, -1):
        solver.roots[unknown] = root - 1
        root = frame.starts[root - 1] - 1 if tape.codes[root] == JOIN else root
    solver.roots[0] = root
    return count


@kernel
def residual(machine: Machine, target: Target, tape: Tape, out: Vector, is_new: bool) -> float:
    """Find the rows and their slopes by the jets, and return the sum of their squares."""
    frame, rows, solver, n = machine.formula, target.rows, machine.solver, target.rows.points
    forward(machine, frame, tape, rows, 0, is_new)
    scale(out[:n], rows.source, 1.0)
    jets, size = rows.inputs[rows.variables * n :], rows.unknowns * rows.parts * n
    if len(target.terms):
        fill(jets[:size], 0.0)
        scale(solver.slopes[:size], rows.linear, 1.0)
    for unknown in range(rows.unknowns):
        for place in range(frame.parts):
            start = (unknown * rows.parts + frame.part_of[place]) * n
            jet = frame.values[(solver.roots[unknown] * frame.parts + place) * n :]
            add_product(out[:n], rows.linear[start:], jet, 1.0)
            if len(target.terms):
                scale(jets[start : start + n], jet, 1.0)
    inner = machine.term
    for k in range(len(target.terms)):
        term, first, last = target.terms[k], target.spans[k, 0], target.spans[k, 1]
        # A zero term still has slopes, which only an edit could use.
        if target.spans[k, 2] & ~frame.variables[tape.length - 1] and frame.parts < rows.parts:
            continue
        inner.points, inner.parts, inner.order, inner.product_count = last - first, 1, 0, 1
        link(inner, term, 0)
        forward(machine, inner, term, rows, first, True)
        add_scaled(out[first:last], inner.values[(term.length - 1) * inner.points :], 1.0)
        add_terms_slopes(inner, term, rows, solver.slopes, first)
        frame.work, inner.work = frame.work + inner.work, 0.0
    to_rows(rows, out)
    loss = dot(out[: rows.count], out)
    return loss if loss < _HOPELESS else np.inf


@kernel
def find_duals(machine: Machine, target: Target, tape: Tape, also: int) -> None:
    frame, rows, n = machine.formula, target.rows, target.rows.points
    slopes = machine.solver.slopes if len(target.terms) else rows.linear
    for unknown in range(rows.unknowns):
        for place in range(frame.parts):
            start = (machine.solver.roots[unknown] * frame.parts + place) * n
            given = slopes[(unknown * rows.parts + frame.part_of[place]) * n :]
            scale(frame.duals[start : start + n], given, 1.0)
    backward(frame, tape, also)


@kernel
def project_out(solver: Solver, columns: int, vector: Vector, shares: Vector) -> None:
    """Take the first columns of the basis out of a vector, and note how much of each it had."""
    for j in range(columns):
        shares[j] = dot(vector, solver.basis[j])
        add_scaled(vector, solver.basis[j], -shares[j])


@kernel
def extend_basis(machine: Machine, target: Target, column: int, node: int) -> None:
    """Add the effect of a shift of a node to the QR factors, in which columns have length one."""
    frame, solver, rows = machine.formula, machine.solver, target.rows
    scale(solver.basis[column][: rows.points], frame.duals[node * frame.parts * rows.points :], 1.0)
    to_rows(rows, solver.basis[column])
    vector = solver.basis[column][: rows.count]
    norm = np.sqrt(dot(vector, vector))
    if not 1e-100 < norm < 1e100:
        fill(vector, 0.0)
        norm = np.inf
    solver.norms[column] = norm
    scale_in_place(vector, 1 / norm)
    project_out(solver, column, vector, solver.triangle[column])
    length = np.sqrt(dot(vector, vector))
    solver.triangle[column, column] = length if length > DEPENDENT else 0.0
    scale_in_place(vector, 1 / length if length > DEPENDENT else 0.0)
    frame.work += (2 * column + 5) * (rows.count + LOOP)


@kernel
def _damped_step(solver: Solver, count: int, shares: Vector, damping: float, step: Vector) -> None:
    """Minimise |R*step + shares|^2 + damping*|step|^2. `triangle` holds R by columns."""
    below, root = solver.damped, np.sqrt(damping)
    for j in range(count + 1):
        for i in range(count):
            below[j, i] = root if i == j else 0.0
    # Reflection i mixes row i of R with the first i + 1 rows of the damping, and leaves the
    # finished row in the column that it has cleared.
    for i in range(count):
        head, tail = solver.triangle[i, i], 0.0
        for k in range(i + 1):
            tail += below[i, k] * below[i, k]
        length = np.sqrt(head * head + tail)
        head += length
        weight = 1 / (length * head)
        for j in range(i + 1, count + 1):
            top = solver.triangle[j, i] if j < count else shares[i]
            overlap = head * top
            for k in range(i + 1):
                overlap += below[i, k] * below[j, k]
            overlap *= weight
            for k in range(i + 1):
                below[j, k] -= overlap * below[i, k]
            below[i, j] = top - overlap * head
        below[i, i] = -length
    for i in range(count - 1, -1, -1):
        total = -below[i, count]
        for j in range(i + 1, count):
            total -= below[i, j] * step[j]
        step[i] = total / below[i, i]


@kernel
def _descend(machine: Machine, target: Target, tape: Tape, iterations: int, bar: float) -> float:
    """Return the loss. The fit is given up once its pace shows that it will not get below `bar`."""
    frame, solver, rows = machine.formula, machine.solver, target.rows
    count, now = begin(machine, target, tape, 0), solver.residuals[0]
    loss, damping = residual(machine, target, tape, now, True), _FIRST_DAMPING
    shares, bend, linear = solver.projected[0], solver.projected[1], solver.projected[2]
    step, correction, before = solver.steps[0], solver.steps[1], solver.steps[2]
    for iteration in range(iterations if count and loss < np.inf else 0):
        find_duals(machine, target, tape, 0)
        for j in range(count):
            extend_basis(machine, target, j, solver.free[j])
            before[j] = tape.numbers[solver.free[j]]
        project_out(solver, count, now[: rows.count], shares)
        least, reached = dot(now[: rows.count], now), np.inf
        if loss < _ROUND_OFF or least > (1 - _NOTHING_LEFT) * loss:
            break
        if iteration and least > bar and (least > 0.3 * loss or iteration > 3):
            break
        promised = loss
        while not reached < loss and damping < _MOST_DAMPING:
            _damped_step(solver, count, shares, damping, step)
            frame.work += count**3 + 12 * LOOP
            for i in range(count):
                linear[i] = shares[i]
                for j in range(i, count):
                    linear[i] += solver.triangle[j, i] * step[j]
                tape.numbers[solver.free[i]] = before[i] + step[i] / solver.norms[i]
            promised = least + dot(linear[:count], linear)
            reached = residual(machine, target, tape, now, False)
            if 0.5 * (loss + promised) < reached < np.inf:
                # In a curved valley the step lacks only its bend, which the same factors give.
                project_out(solver, count, now[: rows.count], bend)
                add_scaled(bend[:count], linear, -1.0)
                _damped_step(solver, count, bend, damping, correction)
                for j in range(count):
                    tape.numbers[solver.free[j]] += correction[j] / solver.norms[j]
                reached = residual(machine, target, tape, now, False)
                frame.work += count**3 + 2 * count * (rows.count + LOOP)
            if not reached < loss:
                damping = max(40 * damping, 1e-14)
        if not reached < loss:
            for j in range(count):
                tape.numbers[solver.free[j]] = before[j]
            break
        pace, is_linear, loss = reached / loss, reached < 1.1 * promised + _ROUND_OFF, reached
        damping = max(damping * (1e-3 if is_linear and pace < 0.5 else 0.1), _LEAST_DAMPING)
        if iteration > 2 and (pace > 0.995 or loss * pace ** max(_ON_TRIAL - iteration, 0) > bar):
            break
    return loss


@kernel
def _has_limits(machine: Machine, target: Target, tape: Tape) -> bool:
    """Whether the loss is the same whatever stands for zero. Else c/x may be a jump at x = 0."""
    is_singular = False
    for k in range(tape.length):
        is_singular |= tape.codes[k] == POW or tape.codes[k] == LOG
    if not is_singular:
        return True
    machine.solver.tiny *= _TINIER
    loss = residual(machine, target, tape, machine.solver.residuals[0], True)
    machine.solver.tiny = TINY
    return abs(loss - tape.loss) < _NOTHING_LEFT * tape.loss + _SAME_LIMIT


@entry
def fit_tapes(
    machine: Machine, target: Target, tapes: np.ndarray, bars: Vector, iterations: int
) -> None:
    """Fit each tape in place. `bars` has the loss to beat at each cost that is allowed."""
    for tape in tapes:
        tape.loss, machine.formula.work = np.inf, 0.0
        if tape.length <= 0:
            continue
        measure(machine.tables, tape)
        if tape.cost >= len(bars) or tape.constants > MAX_CONSTANTS:
            continue
        is_held = False
        for k in range(tape.length):
            is_held |= tape.codes[k] == HELD
        for phase in range(0 if is_held and iterations else 1, 2):
            for k in range(tape.length if phase else 0):
                tape.codes[k] = FREE if tape.codes[k] == HELD else tape.codes[k]
            most = iterations if phase else _WHILE_HELD
            tape.loss = _descend(machine, target, tape, most, bars[tape.cost] if phase else np.inf)
        if tape.loss < bars[tape.cost] and not _has_limits(machine, target, tape):
            tape.loss = np.inf
        tape.work += machine.formula.work


@entry
def find_jets(machine: Machine, target: Target, tapes: np.ndarray, jets: np.ndarray) -> None:
    """Measure each tape, and fill a row of `jets` with its own."""
    frame, rows = machine.atom, target.rows
    choose_parts(frame, rows, EVERY_VARIABLE)
    for k in range(len(tapes)):
        measure(machine.tables, tapes[k])
        link(frame, tapes[k], rows.variables)
        forward(machine, frame, tapes[k], rows, 0, True)
        scale(jets[k], frame.values[(tapes[k].length - 1) * rows.parts * rows.points :], 1.0)
    # Or the next edit would be charged for it, whichever island's that is on this rank.
    frame.work = 0.0
