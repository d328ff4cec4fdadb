"""The gates of an expression: the functions and powers by which it can change within a short way.

Sums and low powers of the coordinates hide nothing from samples. So a box hides something only
if the argument of some gate runs over more of its range than a sample can stand for, which makes
the gate *wild* there, and if the gate's value then has an effect on the whole.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.calculus import derivative
from fexlit.expression.function import Pace
from fexlit.expression.functions import is_a_step, primitive
from fexlit.expression.intervals import HUGE, Enclosures, Interval, operands
from fexlit.expression.nodes import BOUND, POINT, UNKNOWN, VECTOR, Coordinate, Node
from fexlit.expression.program import evaluate_all
from fexlit.expression.vectors import sum_over

# The change of an argument, or of its logarithm, over which a function is still one shape.
_TAME_CHANGE, _TAME_GROWTH = 4.0, 4.0
_LOW_POWER, _FEW_FACTORS = 8, 3
# Beyond this a function is growing without bound, which is no feature.
_OVERGROWN = 1e17


class Gate(NamedTuple):
    """A node, wild where its `level` changes by more than `floor` and `rate` times its size."""

    node: Node
    level: Node
    floor: float
    rate: float

    @property
    def is_piecewise(self) -> bool:
        return self.rate == HUGE

    @property
    def has_breaks(self) -> bool:
        return not self.floor

    def is_too_much(self, change: np.ndarray, least: np.ndarray) -> np.ndarray:
        return change > np.maximum(self.floor, self.rate * least)

    def is_wild(self, enclose: Enclosures) -> np.ndarray:
        level = enclose(self.level)
        is_wild = self.is_too_much(level.width, level.least)
        if not self.rate:
            is_wild = is_wild & (enclose(self.node).least < _OVERGROWN)
        return np.broadcast_to(is_wild.any(axis=1), len(enclose.low))


def _gate(node: Node) -> Gate | None:
    if node.kind == "call":
        function, (argument,) = primitive(node.value), node.args
        if function.breaks:
            rate = HUGE if function.pieces else _TAME_GROWTH
            return Gate(node, function.breaks(argument), 0.0, rate)
        rate = _TAME_GROWTH if function.pace is Pace.SLOWING else 0.0
        return None if function.pace is Pace.PERIODIC else Gate(node, argument, _TAME_CHANGE, rate)
    if node.kind != "pow":
        return None
    base, exponent = node.args
    if exponent.flags & POINT:
        logarithm = exponent * nodes.call("log", nodes.call("abs", base))
        return Gate(node, logarithm, _TAME_CHANGE, 0.0)
    power = float(Enclosures(np.zeros(1), np.zeros(1))(exponent).most.max())
    is_monomial = (nodes.integer(exponent) or -1) > 0
    # A function that is never zero, such as cosh, is a gate itself.
    is_positive = base.kind == "call" and base.value in ("exp", "cosh")
    if power <= _LOW_POWER and (is_monomial or is_positive):
        return None
    return Gate(node, base, 0.0, min(_TAME_GROWTH, math.expm1(_TAME_CHANGE / max(power, 1))))


def in_order(root: Node) -> list[Node]:
    """Return the nodes that an enclosure goes through, each after its operands."""
    ordered: dict[Node, None] = {}

    def visit(node: Node) -> None:
        if node not in ordered:
            for operand in operands(node):
                visit(operand)
            ordered[node] = None

    visit(root)
    return list(ordered)


def gates_of(root: Node, of_unknowns: bool = False) -> list[Gate]:
    """Return the gates whose level is a function of the point, or else those that hold `u`."""
    wanted = POINT | (UNKNOWN if of_unknowns else 0)
    gates = filter(None, (_gate(node) for node in in_order(root) if node.flags & POINT))
    return [
        gate
        for gate in gates
        if gate.level.flags & (POINT | UNKNOWN | BOUND) == wanted
        and all(node.kind not in ("data", "python") for node in nodes.walk(gate.level))
    ]


def product_gates(root: Node) -> list[Gate]:
    """Return a gate for each product over a vector, which is as narrow as an exponential of a sum.

    Such products are common and mostly harmless, so only checks ask for them, and no fit does.
    """
    products = [n for n in in_order(root) if n.kind == "prod" and n.flags & POINT]
    return [
        Gate(n, sum_over(nodes.call("log", n.args[0] ** 2), n.value) / 2, _TAME_CHANGE, 0.0)
        for n in products
        if n.value > _FEW_FACTORS and not n.flags & (UNKNOWN | BOUND)
    ]


def gates_along(integrand: Node) -> list[Gate]:
    """Return the smooth gates that the variable of an integral passes through."""
    gates = filter(None, (_gate(node) for node in in_order(integrand) if node.flags & BOUND))
    return [g for g in gates if g.level.flags & (BOUND | UNKNOWN) == BOUND and not g.is_piecewise]


def effects(root: Node, enclose: Enclosures) -> dict[Node, np.ndarray]:
    """Return, for each node and box, about how much the node's variation can change the root."""
    found = {term: enclose(term).width for term in nodes.terms_of(root)}
    for node in reversed(in_order(root)):
        if node not in found or not (inner := operands(node)):
            continue
        effect, width, bounds = found[node], enclose(node).width, [enclose(n) for n in inner]
        for k, operand in enumerate(inner):
            share = np.ones((1, 1))
            if node.kind in ("add", "mul"):
                change = bounds[k].width
                for other in bounds[:k] + bounds[k + 1 :] if node.kind == "mul" else ():
                    change = (change * other.most).clip(max=HUGE)
                share = np.nan_to_num(change / width).clip(max=1)
            if operand.flags & POINT:
                passed = effect * share
                if not operand.flags & VECTOR:
                    passed = passed.max(axis=1, keepdims=True)
                found[operand] = np.maximum(found.get(operand, 0.0), passed)
    return {node: np.broadcast_to(e.max(axis=1), len(enclose.low)) for node, e in found.items()}


def slopes_of(level: Node, axes: Sequence[Coordinate], enclose: Enclosures) -> np.ndarray:
    """Return (boxes, columns): a bound on the size of each partial derivative of a scalar."""
    count = len(enclose.low)
    each = [(enclose(derivative(level, axis)).most, axis.size or 1) for axis in axes]
    return np.hstack([np.broadcast_to(slope, (count, size)) for slope, size in each])


def tighten(gates: Sequence[Gate], axes: Sequence[Coordinate], enclose: Enclosures) -> None:
    """Narrow the enclosure of each level by the mean value theorem, from the inmost out.

    Plain intervals take each x in x^2 - 2*x + 1 for another number, and never see it vanish.
    """
    levels = [level for level in dict.fromkeys(g.level for g in gates) if _is_curved(level, axes)]
    middles, radii = (enclose.low + enclose.high) / 2, (enclose.high - enclose.low) / 2
    for level, centre in zip(levels, evaluate_all(levels, middles), strict=True):
        plain = enclose(level)
        reach = (slopes_of(level, axes, enclose) * radii).sum(axis=1, keepdims=True)
        low, high = np.fmax(plain.low, centre - reach), np.fmin(plain.high, centre + reach)
        is_sound = np.isfinite(centre) & (reach < HUGE / 1e20) & (low <= high)
        enclose.known[level] = Interval(
            np.where(is_sound, low, plain.low), np.where(is_sound, high, plain.high)
        )


def _is_curved(level: Node, axes: Sequence[Coordinate]) -> bool:
    if "is curved" not in level.cache:
        is_smooth = not level.flags & VECTOR and not any(map(is_a_step, nodes.walk(level)))
        level.cache["is curved"] = is_smooth and any(
            derivative(level, axis).flags & POINT for axis in axes
        )
    return level.cache["is curved"]
