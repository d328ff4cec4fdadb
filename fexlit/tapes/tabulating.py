"""Turn any function's record into polynomial pieces, so that the interpreter needs no code for it.

The pieces are right to about 1e-14 of the function's size nearby, except beside a pole.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from fexlit.expression import nodes
from fexlit.expression.calculus import derivative
from fexlit.expression.nodes import Coordinate
from fexlit.expression.program import evaluate_all
from fexlit.tapes.layout import COEFFICIENTS, LOWEST_OCTAVE, SPANS, Tables

_STEPS = np.arange(SPANS + 1)
EDGES = np.where(_STEPS, 2.0 ** (_STEPS // 4 + LOWEST_OCTAVE) * (1 + _STEPS % 4 / 4), 0)
_NODES = chebyshev.chebpts1(COEFFICIENTS)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, COEFFICIENTS - 1)).T
_TO_POWERS = np.array(
    [
        np.pad(chebyshev.cheb2poly(row), (0, COEFFICIENTS))[:COEFFICIENTS]
        for row in np.eye(COEFFICIENTS)
    ]
)[:, ::-1]
# A span is cut while its last coefficient is above this share of the values, but not far out,
# where a function that has not settled is given up.
_TOLERANCE, _CUTS, _FAR_OUT, _NEGLIGIBLE = 3e-13, (1, 4, 16, 64), 64.0, 1e-18
_ARGUMENT = Coordinate("z", 0)


class Table(NamedTuple):
    """Each span's first piece and number of pieces, and the pieces as (pieces, orders, powers)."""

    firsts: np.ndarray
    counts: np.ndarray
    pieces: np.ndarray


@cache
@np.errstate(all="ignore")
def table_of(name: str, orders: int) -> Table:
    slopes = [nodes.call(name, nodes.coordinate(_ARGUMENT))]
    for _ in range(orders - 1):
        slopes.append(derivative(slopes[-1], _ARGUMENT))
    factorials = np.array([math.factorial(m) for m in range(orders)])[:, None]
    firsts, counts = np.zeros((2, 2 * SPANS), np.int32)
    due, pieces = np.arange(2 * SPANS), list[np.ndarray]()
    for cuts in _CUTS:
        low, high = EDGES[due % SPANS, None, None], EDGES[due % SPANS + 1, None, None]
        z = low + (high - low) * (np.arange(cuts)[:, None] + (_NODES + 1) / 2) / cuts
        z *= np.where(due < SPANS, 1, -1)[:, None, None]
        columns = [v.reshape(z.shape) for v in evaluate_all(slopes, z.reshape(-1, 1))]
        values = np.stack(columns, axis=2) / factorials
        series, sizes = values @ _TO_SERIES, np.abs(values[:, :, 0]).max(axis=(1, 2))
        is_rough = np.abs(series[:, :, 0, -1]).max(axis=1) > _TOLERANCE * sizes + _NEGLIGIBLE
        is_far = low.ravel() >= _FAR_OUT
        series[is_rough & is_far & (np.abs(series[:, 0, 0, -1]) > 1e-6 * sizes)] = np.nan
        is_done = ~is_rough | is_far | (cuts == _CUTS[-1])
        firsts[due[is_done]] = sum(map(len, pieces)) + cuts * np.arange(is_done.sum())
        counts[due[is_done]] = cuts
        pieces.append((series[is_done] @ _TO_POWERS).reshape(-1, orders, COEFFICIENTS))
        if not len(due := due[~is_done]):
            break
    return Table(firsts, counts, np.concatenate(pieces))


def load_tables(tables: Tables, names: Sequence[str], orders: int) -> np.ndarray:
    """Fill in where each function's pieces are, and return them."""
    tables.orders, tables.edges[:] = orders, EDGES
    pieces = [np.zeros((0, orders, COEFFICIENTS))]
    for number, name in enumerate(names):
        table = table_of(name, orders)
        tables.firsts[number] = table.firsts + sum(map(len, pieces))
        tables.counts[number] = table.counts
        pieces.append(table.pieces)
    return np.concatenate(pieces).reshape(-1, COEFFICIENTS)
