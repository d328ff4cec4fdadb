"""Write a tape node by node, gathering its constants on the way."""

import numpy as np

from fexlit.tapes.compiling import kernel
from fexlit.tapes.layout import (
    ADD,
    EXP,
    FIXED,
    FREE,
    JOIN,
    LEAF,
    LOG,
    MAX_NODES,
    MUL,
    POW,
    SN,
    TABLE,
    Tables,
    Tape,
)

_SURCHARGE_OF_AN_ELLIPTIC = 2


@kernel
def start_of(tape: Tape, node: int) -> int:
    """Return the first node of the subtree that ends at `node`."""
    missing = 1
    while True:
        code = tape.codes[node]
        missing += -1 if code <= LEAF else 1 if code < EXP else 0
        if not missing:
            return node
        node -= 1


@kernel
def parent_of(tape: Tape, node: int) -> int:
    """Return the node that has `node` as an operand, or -1 for the root."""
    above = 0
    for k in range(node + 1, tape.length):
        code = tape.codes[k]
        above += 1 if code <= LEAF else -1 if code < EXP else 0
        if code > LEAF and above <= 0:
            return k
    return -1


@kernel
def _push(tape: Tape, code: int, number: float) -> None:
    tape.codes[tape.length], tape.numbers[tape.length] = code, number
    tape.length += 1


@kernel
def _gather(tape: Tape, code: int) -> None:
    """Add or multiply the last two subtrees, with one constant at the end."""
    neutral = 1.0 if code == MUL else 0.0
    value, kind, bodies, is_zero = neutral, FIXED, 2, False
    end, middle = tape.length - 1, start_of(tape, tape.length - 1)
    first = start_of(tape, middle - 1)
    for _ in range(2):
        is_constant = tape.codes[end] <= FIXED
        if is_constant or (tape.codes[end] == code and tape.codes[end - 1] <= FIXED):
            at, gap = (end, 1) if is_constant else (end - 1, 2)
            value = value * tape.numbers[at] if code == MUL else value + tape.numbers[at]
            is_zero |= code == MUL and tape.codes[at] == FIXED and tape.numbers[at] == 0
            kind, bodies = min(kind, np.int64(tape.codes[at])), bodies - is_constant
            tape.length -= gap
            for k in range(at, tape.length):
                tape.codes[k], tape.numbers[k] = tape.codes[k + gap], tape.numbers[k + gap]
        end = middle - 1
    if is_zero:
        tape.length, bodies, kind = first, 0, FIXED
    if bodies == 2:
        _push(tape, code, 0.0)
    if not bodies or kind != FIXED or value != neutral:
        _push(tape, kind, value)
        if bodies:
            _push(tape, code, 0.0)


@kernel
def _simplify_power(tape: Tape) -> tuple[int, float]:
    """Finish a power of the last two subtrees. Returns a factor that it took out."""
    tape.length -= 1
    kind, exponent = np.int64(tape.codes[tape.length]), tape.numbers[tape.length]
    is_whole, end = kind == FIXED and exponent == np.rint(exponent), tape.length - 1
    of_factor, factor = FIXED, 1.0
    if tape.codes[end] <= FIXED or (kind == FIXED and exponent == 0):
        tape.length, factor = start_of(tape, end), tape.numbers[end] ** exponent
        _push(tape, FIXED, 1.0)
        return (of_factor, 1.0) if kind == FIXED and exponent == 0 else (FREE, factor)
    if tape.codes[end] == MUL and tape.codes[end - 1] <= FIXED:  # noqa: SIM102
        if is_whole or tape.numbers[end - 1] > 0:
            of_factor = min(kind, np.int64(tape.codes[end - 1]))
            factor, end = tape.numbers[end - 1] ** exponent, end - 2
    if tape.codes[end] == POW and (is_whole or tape.numbers[end - 1] % 2):
        kind, exponent = min(kind, np.int64(tape.codes[end - 1])), exponent * tape.numbers[end - 1]
        end -= 2
    tape.length = end + 1
    if kind != FIXED or exponent != 1:
        _push(tape, kind, exponent)
        _push(tape, POW, 0.0)
    return of_factor, factor


@kernel
def append(tape: Tape, code: int, number: float) -> None:
    """Append a node. A tape that runs out of room gets a negative length, and keeps it."""
    if not 0 <= tape.length < MAX_NODES - 3:
        tape.length = -1
        return
    end, kind, factor = tape.length - 1, FIXED, 1.0
    if code == ADD or code == MUL:
        _gather(tape, code)
        return
    if code == EXP and tape.codes[end] == ADD and tape.codes[end - 1] <= FIXED:
        kind, factor = np.int64(tape.codes[end - 1]), np.exp(tape.numbers[end - 1])
        tape.length, end = end - 1, end - 2
    is_a_power = code == EXP and tape.codes[end] == MUL and tape.codes[end - 1] <= FIXED
    if is_a_power and tape.codes[end - 2] == LOG:
        tape.codes[end - 2], tape.numbers[end - 2] = tape.codes[end - 1], tape.numbers[end - 1]
        tape.length, code = end - 1, POW
    argument = end - 1 if code < EXP else end
    if code == POW:
        of_inner, inner = _simplify_power(tape)
        kind, factor = min(kind, of_inner), factor * inner
    elif code >= SN and tape.codes[argument] <= FIXED:
        tape.length = argument
        _push(tape, FREE, 1.0)
    elif code >= EXP and code + tape.codes[end] == EXP + LOG and tape.codes[end] >= EXP:
        tape.length = end
    else:
        _push(tape, code, number)
    if kind != FIXED or factor != 1:
        _push(tape, kind, factor)
        _gather(tape, MUL)


@kernel
def copy_nodes(tape: Tape, source: Tape, first: int, end: int) -> None:
    for k in range(first, end):
        append(tape, source.codes[k], source.numbers[k])


@kernel
def measure(tables: Tables, tape: Tape) -> None:
    """Count its numbers and names, in which a sign and a division are free, and its constants."""
    size = constants = surcharge = 0
    for k in range(tape.length):
        code = tape.codes[k]
        if code < FIXED:
            size, constants = size + 1, constants + 1
            # A fitted constant can mimic much, and in an exponent most of all.
            is_exponent = k + 1 < tape.length and tape.codes[k + 1] == POW
            surcharge += 1 + is_exponent
        elif code == FIXED:
            is_operand = k + 1 < tape.length and MUL <= tape.codes[k + 1] <= POW
            size += not (tape.numbers[k] == -1 and is_operand and tape.codes[k + 1] != JOIN)
        elif code == LEAF:
            size += tables.leaf_sizes[int(tape.numbers[k])]
        elif code > POW:
            size += 1
            surcharge += _SURCHARGE_OF_AN_ELLIPTIC if code < EXP else 0
            surcharge += tables.surcharges[int(tape.numbers[k])] if code == TABLE else 0
    tape.size, tape.constants, tape.cost = size, constants, size + surcharge
