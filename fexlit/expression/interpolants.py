"""A table of values as an expression: in pieces if it is short, or else as a new function."""

from fractions import Fraction
from functools import partial
from hashlib import sha256
from itertools import pairwise
from typing import Any

import numpy as np

from fexlit.errors import require
from fexlit.expression import nodes
from fexlit.expression.function import OnArrays, Primitive, Word
from fexlit.expression.functions import FUNCTIONS, heaviside
from fexlit.expression.nodes import Coordinate, Node, call

DEGREES = {"step": 0, "linear": 1, "cubic": 3}
# Up to this many rows, each knot is an interface, so that a formula can be exact in pieces.
_MOST_PIECES = 30
_PREFIX = "table_"
# Detail counts as a feature if it reaches this share of a table's range.
_NOTICEABLE = 0.05


def is_tabulated(name: object) -> bool:
    return isinstance(name, str) and name.startswith(_PREFIX)


def _jumps_along(node: Node, axis: Coordinate, taken: int = 0) -> bool:
    """Whether a long table makes an expression jump, after the derivatives `taken` around it."""
    if node.kind == "call" and is_tabulated(node.value) and int(node.value[-1]) <= taken:
        return bool(node.flags & nodes.UNKNOWN) or nodes.coordinate(axis) in nodes.walk(node)
    inner = taken + (node.kind == "derivative" and node.value == axis)
    return any(_jumps_along(arg, axis, inner) for arg in node.args)


def require_differentiable(node: Node, axis: Coordinate) -> None:
    has_a_table = any(is_tabulated(part.value) for part in nodes.walk(node))
    require(
        not (has_a_table and _jumps_along(node, axis)),
        f"a table of over {_MOST_PIECES} rows cannot be differentiated where it jumps; use cubic",
    )


def _spline(table: np.ndarray, degree: int) -> Any:
    from scipy.interpolate import CubicSpline, PPoly  # Slow to import, and seldom needed.

    x, y = table.T
    if degree == 3:
        return CubicSpline(x, y)
    if degree:
        return PPoly(np.array([np.diff(y) / np.diff(x), y[:-1]]), x)
    return PPoly(y[None], np.append(x, x[-1] + 1 + abs(x[-1])))


def _decimal(value: float) -> Node:
    return nodes.number(Fraction(repr(float(value))))


def _in_pieces(table: np.ndarray, degree: int, argument: Node) -> Node:
    knots, values = ([_decimal(entry) for entry in column] for column in table.T)
    if degree == 3:
        coefficients = _spline(table, 3).c
        leading, first = map(_decimal, coefficients[0]), map(_decimal, coefficients[::-1, 0])
    elif degree:
        rises = zip(knots, knots[1:], values, values[1:], strict=False)
        slopes = [(v - u) / (b - a) for a, b, u, v in rises]
        leading, first = map(nodes.as_node, slopes), map(nodes.as_node, [values[0], slopes[0]])
    else:
        leading, first = map(nodes.as_node, values), map(nodes.as_node, values[:1])
    terms = [c * (argument - knots[0]) ** power for power, c in enumerate(first)]
    for knot, (before, after) in zip(knots[1:], pairwise(leading), strict=False):
        offset = argument - knot
        ramp = (
            (offset + call("abs", offset)) / 2 * offset ** (degree - 1)
            if degree
            else heaviside(offset)
        )
        terms.append((after - before) * ramp)
    return nodes.add(*terms)


def _finest_detail(table: np.ndarray) -> float:
    """Return the longest stride at which rows show all that is noticeable in a table."""
    (x, y), stride = table.T, 1
    while 8 * stride < len(x):
        coarse = np.append(np.arange(0, len(x), 2 * stride), len(x) - 1)
        if np.abs(np.interp(x, x[coarse], y[coarse]) - y).max() > _NOTICEABLE * np.ptp(y):
            break
        stride *= 2
    return float(stride * np.median(np.diff(x)))


def _ripple(
    places: np.ndarray, values: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a size and a curvature that allow for all the values between two places."""
    first = (np.searchsorted(places, low.ravel()) - 1).clip(0, len(places) - 1)
    ends = np.column_stack([first, np.searchsorted(places, high.ravel()) + 1]).clip(max=len(places))
    padded, order = np.append(values, values[-1]), np.argsort(first)
    most, least = (f.reduceat(padded, ends[order].ravel())[::2] for f in (np.maximum, np.minimum))
    spread = (most - least)[np.argsort(order)].reshape(low.shape)
    return np.full_like(low, np.abs(values).max()), 2 * spread / (high - low + 1e-150) ** 2


def register(table: np.ndarray, degree: int) -> tuple[str, float]:
    """Make a long table a function, and return its name and the unit of its argument."""
    name = f"{_PREFIX}{sha256(table.tobytes() + bytes([degree])).hexdigest()[:10]}"
    unit = float(f"{_finest_detail(table):.1g}")
    spline = _spline(table / [unit, 1], degree)
    # Each name ends with the degree of its pieces.
    names = [f"{name}_{degree - order}" for order in range(degree + 1)]
    for order, (its_name, next_name) in enumerate(zip(names, [*names[1:], ""], strict=True)):
        function = spline.derivative(order)
        FUNCTIONS[its_name] = Primitive(
            its_name,
            OnArrays(function),
            partial(call, next_name) if next_name else lambda _: nodes.ZERO,
            word=Word.NONE,
            ripple=partial(_ripple, function.x, function(function.x)),
        )
    return names[0], unit


def interpolant(table: np.ndarray, degree: int, argument: Node) -> Node:
    """Return the function that a table of (argument, value), in rising order, stands for."""
    if len(table) <= _MOST_PIECES:
        return _in_pieces(table, degree, argument)
    name, unit = register(table, degree)
    return call(name, argument / _decimal(unit))
