"""Round the constants of an approximation to the digits that matter."""

from collections.abc import Callable
from fractions import Fraction

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.constants import fill, lift
from fexlit.expression.nodes import FITTED, Node
from fexlit.expression.substituting import rewrite

_FEWEST_DIGITS, _ALL_DIGITS = 2, 15
# With more constants than this, all get the same digits.
_ROUNDED_SINGLY = 24
_LARGEST_WHOLE = 1e6


def _to_digits(values: np.ndarray, digits: np.ndarray) -> np.ndarray:
    return np.array([float(f"{v:.{d}g}") for v, d in zip(values, digits, strict=True)])


def _whole_if_it_is(node: Node) -> Node:
    is_whole = node.kind == "number" and abs(node.value) < _LARGEST_WHOLE and node.value % 1 == 0
    return nodes.number(Fraction(int(node.value))) if is_whole else node


def rounded(formula: Node, error: Callable[[Node], float], limit: float) -> Node:
    """Return a formula with as few digits as keep its `error` within a limit."""
    lifted, values = lift(formula)

    def written(digits: np.ndarray) -> Node:
        return rewrite(fill(lifted, _to_digits(values, digits)), _whole_if_it_is, FITTED)

    low, high = _FEWEST_DIGITS, _ALL_DIGITS + 1
    while low < high:
        middle = (low + high) // 2
        is_enough = error(written(np.full(len(values), middle))) <= limit
        low, high = (low, middle) if is_enough else (middle + 1, high)
    if low > _ALL_DIGITS:
        return formula
    digits = np.full(len(values), low)
    for k in range(len(values) if len(values) <= _ROUNDED_SINGLY else 0):
        one_less = np.arange(len(values)) == k
        while digits[k] > _FEWEST_DIGITS and error(written(digits - one_less)) <= limit:
            digits[k] -= 1
    return written(digits)
