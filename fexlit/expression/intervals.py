"""Enclose the values of expressions over boxes, by interval arithmetic.

Bounds are not rounded outwards: they find features, and prove nothing to the last digit.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.function import Primitive
from fexlit.expression.functions import primitive
from fexlit.expression.nodes import POINT, UNKNOWN, Node
from fexlit.expression.program import evaluate_all
from fexlit.expression.without_torch import applied

# Stands for infinity, so that a product of two bounds is still a number.
HUGE = 1e150
# A derivative of u, or an integral, is as large as what it acts on, with either sign.
_SIGNLESS = (*nodes.DEFERRED, "integral", "moved", "at")
_VARYING = POINT | UNKNOWN | nodes.INTEGRAL | nodes.BOUND
_OPERATIONS = ("add", "mul", "pow", "call", "shift", "matvec", *nodes.REDUCTIONS, *_SIGNLESS)


class Interval(NamedTuple):
    """Bounds that broadcast to (boxes, components)."""

    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, low: np.ndarray, high: np.ndarray) -> "Interval":
        return cls(np.fmax(low, -HUGE).clip(max=HUGE), np.fmin(high, HUGE).clip(min=-HUGE))

    @classmethod
    def around(cls, *values: np.ndarray) -> "Interval":
        return cls.of(reduce(np.minimum, values), reduce(np.maximum, values))

    @property
    def width(self) -> np.ndarray:
        return self.high - self.low

    @property
    def most(self) -> np.ndarray:
        """The largest absolute value."""
        return np.maximum(-self.low, self.high)

    @property
    def least(self) -> np.ndarray:
        """The smallest absolute value."""
        return np.maximum(self.low, -self.high).clip(min=0)

    def times(self, other: "Interval") -> "Interval":
        return Interval.around(*[a * b for a in self for b in other])


ANY_SIGN = Interval(-np.ones((1, 1)), np.ones((1, 1)))


def operands(node: Node) -> tuple[Node, ...]:
    """Return the nodes from whose enclosures that of a node follows."""
    if node.kind not in _OPERATIONS or not node.flags & _VARYING:
        return ()
    return node.args[:1] if node.kind in _SIGNLESS else node.args


def of_function(function: Primitive, argument: Interval) -> Interval:
    """Enclose a function by its values at the ends, and at the turning points between them."""
    low, high = (end.clip(*function.real_on) for end in np.broadcast_arrays(*argument))
    first, distance = function.turns
    turns = [np.full_like(low, first)]
    if distance < math.inf:
        following = first + distance * np.ceil((low - first) / distance)
        turns = [following, following + distance]
    places = np.stack([low, high, *[turn.clip(low, high) for turn in turns]])
    values = Interval.around(*applied(function, places))
    is_wide = np.zeros_like(low, dtype=bool)
    size = np.full_like(low, HUGE if function.breaks else 1.0)
    if function.ripple:
        # Within a short stretch it cannot leave its ends by more than its curvature allows.
        size, curvature = function.ripple(low, high)
        slack = np.nan_to_num(curvature * (high - low) ** 2 / 2, posinf=HUGE)
        return Interval.of(
            np.minimum(values.low, np.maximum(values.low - slack, -size)),
            np.maximum(values.high, np.minimum(values.high + slack, size)),
        )
    if distance < math.inf:
        is_wide = turns[0] <= high if function.breaks else high - low >= 2 * distance
    return Interval(np.where(is_wide, -size, values.low), np.where(is_wide, size, values.high))


def _power(base: Interval, exponent: Interval, whole: int | None) -> Interval:
    if whole is None or whole % 2 == 0:
        ends = (base.least, base.most) if whole else (base.low.clip(min=0), base.high.clip(min=0))
        return Interval.around(*[end**power for end in ends for power in exponent])
    ends_only = Interval.around(base.low ** float(whole), base.high ** float(whole))
    has_pole = (whole < 0) & (base.least == 0)
    low = np.where(has_pole, np.where(base.low < 0, -HUGE, ends_only.low), ends_only.low)
    return Interval(low, np.where(has_pole & (base.high > 0), HUGE, ends_only.high))


def _product_over(factors: Interval) -> Interval:
    most, least = (size.prod(axis=1, keepdims=True) for size in (factors.most, factors.least))
    return Interval.of(np.where(factors.low.min(axis=1, keepdims=True) >= 0, least, -most), most)


class Enclosures:
    """The enclosures of expressions over boxes from `low` to `high`, each (boxes, columns).

    `opaque` encloses what has no rule here: an unknown, a normal, a named part. Call it under
    `np.errstate(all="ignore")`.
    """

    def __init__(
        self, low: np.ndarray, high: np.ndarray, opaque: Callable[[Node], Interval] | None = None
    ) -> None:
        self.low, self.high, self._opaque = low, high, opaque or (lambda _: ANY_SIGN)
        self.known: dict[Node, Interval] = {}

    def __call__(self, node: Node) -> Interval:
        if node not in self.known:
            self.known[node] = self._enclose(node)
        return self.known[node]

    def _enclose(self, node: Node) -> Interval:
        if node.kind == "coordinate":
            columns = slice(node.value.column, node.value.column + (node.value.size or 1))
            return Interval(self.low[:, columns], self.high[:, columns])
        if not node.flags & _VARYING:
            return _constant(node)
        if not (inner := [self(operand) for operand in operands(node)]):
            return self._opaque(node)
        first = inner[0]
        match node.kind:
            case "add":
                return Interval.of(*[reduce(np.add, ends) for ends in zip(*inner, strict=True)])
            case "mul":
                return reduce(Interval.times, inner)
            case "pow":
                return _power(first, inner[1], nodes.integer(node.args[1]))
            case "call":
                return of_function(primitive(node.value), first)
            case "sum":
                return Interval.of(*[end.mean(axis=1, keepdims=True) * node.value for end in first])
            case "max":
                return Interval(*[end.max(axis=1, keepdims=True) for end in first])
            case "prod":
                return _product_over(first)
            case "shift":
                return Interval(*[np.roll(end, -node.value[0], axis=1) for end in first])
            case "matvec":
                columns = node.value.entries.T
                low, high = (np.broadcast_to(end, (len(end), len(columns))) for end in first)
                middle, radius = (low + high) / 2 @ columns, (high - low) / 2 @ np.abs(columns)
                return Interval.of(middle - radius, middle + radius)
        return Interval(-first.most, first.most)


def _constant(node: Node) -> Interval:
    if "enclosure" not in node.cache:
        if node.kind == "number" and abs(node.value) < HUGE:
            values = np.full((1, 1), float(node.value))
        else:
            (values,) = evaluate_all([node], np.zeros((1, 1)))
        node.cache["enclosure"] = Interval.around(values)
    return node.cache["enclosure"]
