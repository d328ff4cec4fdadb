"""The Taylor coefficients of each function at many points: row m holds f^(m)(z)/m!."""

import math

import numpy as np

from fexlit.tapes.compiling import kernel
from fexlit.tapes.layout import (
    COEFFICIENTS,
    COS,
    EXP,
    LOG,
    LOWEST_OCTAVE,
    POW,
    SIN,
    SN,
    SPANS,
    TABLE,
    Machine,
)
from fexlit.tapes.loops import (
    Vector,
    exponentials,
    fill,
    logarithms,
    scale,
    waves,
)

_FIRST_SPAN = (1023 + LOWEST_OCTAVE) * 4
_HIGHEST_WHOLE_POWER = 8
_STEP_IN_M = 1e-6
_MEANS = 7


@kernel
def _power(
    out: Vector, by_exponent: Vector, z: Vector, p: float, rows: int, is_free: bool, tiny: float
) -> None:
    n = len(z)
    is_whole = not is_free and p == np.rint(p) and abs(p) <= _HIGHEST_WHOLE_POWER
    if is_whole and p >= 0:
        binomial = 1.0
        for m in range(rows):
            row = out[m * n : (m + 1) * n]
            fill(row, binomial)
            for _ in range(int(p) - m):
                for k in range(n):
                    row[k] *= z[k]
            binomial *= (p - m) / (m + 1)
        return
    inverse = by_exponent[(rows - 1) * n : rows * n]
    for k in range(n):
        inverse[k] = 1 / (tiny if z[k] == 0 else z[k])
    if is_whole:
        fill(out[:n], 1.0)
        for _ in range(int(-p)):
            for k in range(n):
                out[k] *= inverse[k]
    else:
        logarithms(by_exponent[:n], z, tiny)
        exponentials(out[:n], by_exponent, p)
        for k in range(n):
            by_exponent[k] *= out[k]
    for m in range(1, rows):
        row, before, ratio = out[m * n : (m + 1) * n], out[(m - 1) * n :], (p - m + 1) / m
        for k in range(n):
            row[k] = before[k] * inverse[k] * ratio
        if is_free and m < rows - 1:
            row, earlier = by_exponent[m * n : (m + 1) * n], by_exponent[(m - 1) * n :]
            for k in range(n):
                row[k] = (earlier[k] * ratio + before[k] / m) * inverse[k]


@kernel
def _jacobi(out: Vector, room: Vector, z: Vector, kind: int, m: float, rows: int) -> None:
    """Descend by Landen's transformation to a sine, and extend by the differential equations."""
    n, moduli, modulus, stretch = len(z), room[:_MEANS], np.sqrt(m) if m < 1 else np.nan, 1.0
    for level in range(_MEANS):
        modulus = moduli[level] = (modulus / (1 + np.sqrt(1 - modulus * modulus))) ** 2
        stretch *= 1 + modulus
    sn, cn, dn = room[8:], room[8 + rows :], room[8 + 2 * rows :]
    for k in range(n):
        s, c, d = math.sin(z[k] / stretch), math.cos(z[k] / stretch), 1.0
        for level in range(_MEANS - 1, -1, -1):
            lift = moduli[level] * s * s
            below = 1 / (1 + lift)
            s, c, d = (1 + moduli[level]) * s * below, c * d * below, (1 - lift) * below
        sn[0], cn[0], dn[0] = s, c, d
        for order in range(1, rows):
            s = c = d = 0.0
            for j in range(order):
                s += cn[j] * dn[order - 1 - j]
                c -= sn[j] * dn[order - 1 - j]
                d -= m * sn[j] * cn[order - 1 - j]
            sn[order], cn[order], dn[order] = s / order, c / order, d / order
        for order in range(rows):
            out[order * n + k] = room[8 + kind * rows + order]


@kernel
def _tabulated(machine: Machine, out: Vector, z: Vector, table: int, rows: int) -> None:
    tables, n = machine.tables, len(z)
    for k in range(n):
        size = np.float64(abs(z[k]))
        span = min(max((size.view(np.int64) >> 50) - _FIRST_SPAN, 0), SPANS - 1)
        share = (size - tables.edges[span]) / (tables.edges[span + 1] - tables.edges[span])
        span += SPANS if z[k] < 0 else 0
        count = tables.counts[table, span]
        place = (share if share < 1 else 1 - 1e-15) * count
        first = (tables.firsts[table, span] + int(place)) * tables.orders
        local = 2 * (place - int(place)) - 1 if size == size else np.nan
        for m in range(rows):
            coefficients, total = machine.pieces[first + m], 0.0
            for j in range(COEFFICIENTS):
                total = total * local + coefficients[j]
            out[m * n + k] = total


@kernel
def expand(
    machine: Machine, room: Vector, z: Vector, code: int, number: float, rows: int, is_free: bool
) -> float:
    """Put `rows` coefficients into `room`, and after them their slopes by a free constant.

    `number` is that constant, or the number of a table. Returns the work for each point.
    """
    n, tiny = len(z), machine.solver.tiny
    out, by_constant = room[: rows * n], room[rows * n : 2 * rows * n]
    if code == POW:
        _power(out, by_constant, z, number, rows, is_free, tiny)
        return 3.0 + rows
    if code == EXP:
        exponentials(out[:n], z, 1.0)
        for m in range(1, rows):
            scale(out[m * n : (m + 1) * n], out[(m - 1) * n :], 1 / m)
    elif code == LOG:
        _power(out[n:], by_constant, z, -1.0, rows - 1, False, tiny)
        logarithms(out[:n], z, tiny)
        for m in range(2, rows):
            scale(out[m * n : (m + 1) * n], out[m * n :], 1 / m)
    elif code == SIN or code == COS:
        first, second = (0, n) if code == SIN else (n, 0)
        waves(out[first : first + n], out[second : second + n], z)
        scale(out[n : 2 * n], out[n:], 1.0 if code == SIN else -1.0)
        for m in range(2, rows):
            scale(out[m * n : (m + 1) * n], out[(m - 2) * n :], -1 / (m * (m - 1)))
    elif code == TABLE:
        _tabulated(machine, out, z, int(number), rows)
        return 12.0 * rows
    else:
        spare, step = room[2 * rows * n :], _STEP_IN_M * (1 - number)
        _jacobi(out, spare, z, code - SN, number, rows)
        if is_free:
            _jacobi(by_constant, spare, z, code - SN, number + step, rows)
            for k in range(rows * n):
                by_constant[k] = (by_constant[k] - out[k]) / step
        return 400.0
    return 5.0 + rows
