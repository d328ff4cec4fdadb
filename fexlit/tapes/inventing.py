"""Make up a new part for a formula: a piece of one that is known, or an operator applied to one."""

import numpy as np

from fexlit.tapes.algebra import append, start_of
from fexlit.tapes.chance import about_one, below, either_sign, uniform
from fexlit.tapes.compiling import kernel
from fexlit.tapes.layout import (
    ADD,
    FIXED,
    FREE,
    HELD,
    HOLE,
    LEAF,
    MUL,
    POW,
    Solver,
    Tape,
)
from fexlit.tapes.loops import Vector
from fexlit.tapes.sites import VARYING, draw_site

_SIMPLE_RATES = (1.0, 1.0, 1.0, -1.0, -1.0, 2.0, -2.0, 0.5, -0.5, 3.0)
_SIMPLE_EXPONENTS = (-1.0, -1.0, 0.5, -0.5, 2.0, -2.0, 1.5, 1 / 3)


@kernel
def copy_held(tape: Tape, source: Tape, first: int, end: int, frees: bool) -> None:
    """Copy nodes, holding their constants for a start. `frees` lets the fixed ones move too."""
    for k in range(first, end):
        code, number = np.int64(source.codes[k]), source.numbers[k]
        is_exponent = k + 1 < end and source.codes[k + 1] == POW
        stays = is_exponent and number == np.rint(number) and end - first > 3
        is_held = code == FREE or (code == FIXED and frees and not stays)
        append(tape, HELD if is_held else code, number)


@kernel
def copy_a_piece(solver: Solver, tape: Tape, source: Tape, first: int, end: int) -> None:
    """Start a tape as a subtree from among some nodes, without its factor; or else as 1."""
    tape.length, node = 0, draw_site(solver, source, VARYING, first, end)
    if node < 0:
        append(tape, FIXED, 1.0)
        return
    if source.codes[node] == MUL and source.codes[node - 1] <= FIXED:
        node -= 2
    copy_held(tape, source, start_of(source, node), node + 1, False)


@kernel
def apply_operator(
    solver: Solver, tape: Tape, operator: Tape, inner: Tape, values: Vector, frees: bool
) -> None:
    """Start a tape as an operator of rate*inner + shift, given the `values` of the inner part.

    Unless it `frees` them, the constants are simple ones, and stay.
    """
    low, high = np.inf, -np.inf
    for value in values:
        low, high = min(low, value), max(high, value)
    kind, rate, shift = FIXED, _SIMPLE_RATES[below(solver, len(_SIMPLE_RATES))], 0.0
    is_shifted = uniform(solver) < 0.35
    if frees:
        kind = HELD
        if uniform(solver) < 0.75:
            rate = either_sign(solver) * about_one(solver, 1.0) * 2 / (high - low + 1e-100)
        if is_shifted and uniform(solver) < 0.5:
            shift = -rate * values[below(solver, len(values))]
        elif is_shifted:
            shift = abs(rate) * (high - low) * about_one(solver, 1.3) / 2
            shift -= min(rate * low, rate * high)
    elif is_shifted:
        shift = either_sign(solver) if uniform(solver) < 0.5 else 1.0
    tape.length = 0
    for k in range(operator.length):
        code, number = np.int64(operator.codes[k]), operator.numbers[k]
        if code == LEAF and number == HOLE:
            copy_held(tape, inner, 0, inner.length, False)
            append(tape, kind, rate)
            append(tape, MUL, 0.0)
            if is_shifted:
                append(tape, kind, shift)
                append(tape, ADD, 0.0)
        elif code == HELD and operator.codes[k + 1] == POW:
            exponent = _SIMPLE_EXPONENTS[below(solver, len(_SIMPLE_EXPONENTS))]
            append(tape, kind, exponent * (about_one(solver, 0.3) if frees else 1.0))
        else:
            append(tape, code, 0.95 * uniform(solver) + 0.01 if code == HELD else number)
