"""Run any tape: its jets forwards, and backwards what each of their parts adds to the residual.

Values are the jets of order zero, so a fit to values and a fit to an equation share this code.
"""

import numpy as np

from fexlit.tapes.compiling import kernel
from fexlit.tapes.layout import (
    ADD,
    EXP,
    FIXED,
    FREE,
    JOIN,
    LEAF,
    MAX_WIDTH,
    MUL,
    POW,
    Frame,
    Machine,
    Rows,
    Tape,
)
from fexlit.tapes.loops import Vector, add_product, add_scaled, fill, multiply, scale
from fexlit.tapes.series import expand

EVERY_VARIABLE = -1
# Work is counted in operations on one number. Starting a loop costs this many.
LOOP = 16


@kernel
def link(frame: Frame, tape: Tape, variables: int) -> int:
    """Note where each node's subtree starts and what it depends on. Returns the bits of the whole.

    Leaves from `variables` on are jets of the unknowns, or columns.
    """
    for k in range(tape.length):
        code = tape.codes[k]
        if code <= LEAF:
            is_variable = code == LEAF and tape.numbers[k] < variables
            frame.starts[k], frame.varies[k] = k, code == FREE
            frame.variables[k] = 1 << int(tape.numbers[k]) if is_variable else 0
        else:
            left = frame.starts[k - 1] - 1 if code < EXP else k - 1
            frame.starts[k] = frame.starts[left]
            frame.varies[k] = frame.varies[left] | frame.varies[k - 1]
            frame.variables[k] = frame.variables[left] | frame.variables[k - 1]
    return frame.variables[tape.length - 1]


@kernel
def choose_parts(frame: Frame, rows: Rows, variables: int) -> None:
    """Keep the parts of a jet that involve only some variables, and the products among them."""
    frame.points, frame.parts, frame.order, frame.product_count = rows.points, 0, 0, 0
    for part in range(rows.parts):
        frame.place_of[part] = -1
        if not rows.supports[part] & ~variables:
            place = frame.place_of[part] = frame.parts
            frame.part_of[place], frame.supports[place] = part, rows.supports[part]
            frame.degrees[place] = rows.degrees[part]
            frame.parts, frame.order = place + 1, max(frame.order, rows.degrees[part])
    for k in range(rows.product_count):
        if frame.place_of[rows.products[k, 2]] >= 0:
            for j in range(3):
                frame.products[frame.product_count, j] = frame.place_of[rows.products[k, j]]
            frame.product_count += 1


@kernel
def times(frame: Frame, out: Vector, a: Vector, b: Vector, of_a: int, of_b: int) -> None:
    """Multiply two jets, which depend on the variables `of_a` and `of_b`."""
    n = frame.points
    multiply(out[:n], a, b, 1.0)
    fill(out[n : frame.parts * n], 0.0)
    for k in range(1, frame.product_count):
        i, j, both = frame.products[k, 0], frame.products[k, 1], frame.products[k, 2]
        if not (frame.supports[i] & ~of_a or frame.supports[j] & ~of_b):
            add_product(out[both * n : (both + 1) * n], a[i * n :], b[j * n :], 1.0)
            frame.work += n + LOOP


@kernel
def pull_back(frame: Frame, out: Vector, dual: Vector, b: Vector, of_a: int, of_b: int) -> None:
    """Find the dual of a from that of a*b, for the parts that involve only `of_a`."""
    n = frame.points
    multiply(out[:n], dual, b, 1.0)
    fill(out[n : frame.parts * n], 0.0)
    for k in range(1, frame.product_count):
        i, j, both = frame.products[k, 0], frame.products[k, 1], frame.products[k, 2]
        if not (frame.supports[i] & ~of_a or frame.supports[j] & ~of_b):
            add_product(out[i * n : (i + 1) * n], dual[both * n :], b[j * n :], 1.0)
            frame.work += n + LOOP


@kernel
def _apply(machine: Machine, frame: Frame, tape: Tape, k: int) -> None:
    """Find the jets of a function, of its slope, and of its slope by a free constant."""
    n, width, code = frame.points, frame.points * frame.parts, np.int64(tape.codes[k])
    argument, holder = (k - 2, k - 1) if code < EXP else (k - 1, k)
    z, is_free = frame.values[argument * width : (argument + 1) * width], tape.codes[holder] == FREE
    rows, series, of_z = frame.order + 2, frame.series, frame.variables[argument]
    frame.work += n * expand(machine, series, z[:n], code, tape.numbers[holder], rows, is_free)
    value, slope = frame.values[k * width :], frame.slopes[k * width :]
    by_constant = frame.slopes[holder * width :]
    scale(value[:n], series, 1.0)
    scale(slope[:n], series[n:], 1.0)
    if is_free:
        scale(by_constant[:n], series[rows * n :], 1.0)
    if frame.parts == 1:
        return
    fill(value[n:width], 0.0)
    fill(slope[n:width], 0.0)
    fill(by_constant[n:width], 0.0)
    offset = power = frame.powers[:width]
    scale(offset, z, 1.0)
    fill(offset[:n], 0.0)
    for m in range(1, frame.order + 1):
        if m > 1:
            higher = frame.powers[(1 + m % 2) * MAX_WIDTH :]
            times(frame, higher, power, offset, of_z, of_z)
            power = higher
        for part in range(1, frame.parts):
            if frame.degrees[part] >= m and not frame.supports[part] & ~of_z:
                low, high = part * n, (part + 1) * n
                add_product(value[low:high], power[low:], series[m * n :], 1.0)
                add_product(slope[low:high], power[low:], series[(m + 1) * n :], m + 1.0)
                if is_free:
                    add_product(by_constant[low:high], power[low:], series[(rows + m) * n :], 1.0)
                frame.work += 2 * (n + LOOP)


@kernel
def forward(
    machine: Machine, frame: Frame, tape: Tape, rows: Rows, first: int, is_new: bool
) -> None:
    """Find each node's jet at the points from `first` on. Unless the tape `is_new`, nodes without
    a free constant keep theirs.
    """
    n, width = frame.points, frame.points * frame.parts
    for k in range(tape.length):
        code, out = tape.codes[k], frame.values[k * width : (k + 1) * width]
        if code == JOIN or not (is_new or frame.varies[k]):
            continue
        frame.work += width + LOOP
        if code <= FIXED:
            fill(out[:n], tape.numbers[k])
            fill(out[n:], 0.0)
        elif code == LEAF:
            scale(out[:n], rows.inputs[int(tape.numbers[k]) * rows.points + first :], 1.0)
            for part in range(1, frame.parts):
                is_slope = frame.degrees[part] == 1 and frame.supports[part] == frame.variables[k]
                fill(out[part * n : (part + 1) * n], 1.0 if is_slope else 0.0)
        elif code >= POW:
            _apply(machine, frame, tape, k)
        else:
            left = frame.starts[k - 1] - 1
            a, b = frame.values[left * width :], frame.values[(k - 1) * width :]
            if code == ADD:
                for p in range(width):
                    out[p] = a[p] + b[p]
            elif tape.codes[k - 1] <= FIXED:
                scale(out, a, tape.numbers[k - 1])
            else:
                times(frame, out, a, b, frame.variables[left], frame.variables[k - 1])


@kernel
def backward(frame: Frame, tape: Tape, also: int) -> None:
    """Carry duals from the roots to the free constants; with `also`, to every node, and for the
    parts of those variables too.
    """
    width = frame.points * frame.parts
    for k in range(tape.length - 1, 0, -1):
        code, dual = tape.codes[k], frame.duals[k * width :]
        if code <= LEAF or code == JOIN:
            continue
        left = frame.starts[k - 1] - 1 if code < EXP else -1
        for side in range(2 if code < EXP else 1):
            child, other = (left, k - 1) if side else (k - 1, left)
            is_constant = tape.codes[child] <= FIXED and code >= POW
            if not (frame.varies[child] or (also and not is_constant)):
                continue
            frame.work += width + LOOP
            out = frame.duals[child * width : (child + 1) * width]
            if code == ADD:
                scale(out, dual, 1.0)
                continue
            if code == MUL:
                factor, of_factor = frame.values[other * width :], frame.variables[other]
            else:
                factor = frame.slopes[(child if is_constant else k) * width :]
                of_factor = frame.variables[k]
            pull_back(frame, out, dual, factor, frame.variables[child] | also, of_factor)


@kernel
def to_rows(rows: Rows, values: Vector) -> None:
    """Add up, in place, the points that make one row, and take off any mean."""
    if rows.count < rows.points:
        for p in range(1, rows.points):
            row = rows.row_of[p]
            values[row] = values[p] + (values[row] if row == rows.row_of[p - 1] else 0.0)
    mean = 0.0
    for p in range(rows.centred):
        mean += values[p] / rows.centred
    for p in range(rows.centred):
        values[p] -= mean


@kernel
def contract(frame: Frame, rows: Rows, out: Vector, dual: Vector, jet: Vector) -> None:
    """Find what a change of a node by `jet` does to the rows."""
    n = frame.points
    multiply(out[:n], dual, jet, 1.0)
    for part in range(1, frame.parts):
        add_product(out[:n], dual[part * n :], jet[part * n :], 1.0)
    frame.work += frame.parts * (n + LOOP)
    to_rows(rows, out)


@kernel
def add_terms_slopes(frame: Frame, term: Tape, rows: Rows, slopes: Vector, first: int) -> None:
    """Add a term's slopes by the jets of the unknowns, once it has been run forwards."""
    n = frame.points
    fill(frame.duals[(term.length - 1) * n : term.length * n], 1.0)
    backward(frame, term, EVERY_VARIABLE)
    for k in range(term.length):
        jet = int(term.numbers[k]) - rows.variables if term.codes[k] == LEAF else -1
        if 0 <= jet < rows.unknowns * rows.parts:
            start = jet * rows.points + first
            add_scaled(slopes[start : start + n], frame.duals[k * n :], 1.0)
