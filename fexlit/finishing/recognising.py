"""Guess the exact number behind a fitted constant. A refit decides whether the guess stands."""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.nodes import HALF, ONE, PI, Node, call, number
from fexlit.expression.program import constant_value, evaluate

# A guess is offered only if a random number would match one as simple this rarely.
_CHANCE = 3e-6


def _units(extra: Sequence[Node]) -> list[tuple[Node, float]]:
    """Return the irrational factors to try, each with the cost of writing it."""
    units = [(ONE, 1.0), (PI, 2.0), (PI**2, 4.0), (1 / PI, 6.0), (1 / PI**2, 6.0)]
    units += [(PI**k, 30.0) for k in (3, 4, -3, -4)] + [(PI**HALF, 30.0), (1 / PI**HALF, 30.0)]
    for whole in (2, 3, 5, 6):
        units += [(number(whole) ** HALF, 10.0), (number(whole) ** HALF * PI, 20.0)]
    for constant in (call("exp", ONE), call("log", number(2)), call("log", number(3))):
        units += [(constant, 20.0), (1 / constant, 20.0)]
    for constant in extra:
        units += [(c * p, 25.0) for c in (constant, 1 / constant) for p in (ONE, PI, PI**2)]
    return units


def _fractions(value: float) -> Iterator[tuple[Fraction, float]]:
    """Yield the best rational approximations and short decimals, each with its cost."""
    if not 1e-200 < abs(value) < 1e200:
        return
    rest, (p, q), (p_before, q_before) = abs(value), (1, 0), (0, 1)
    while q < 10**6 and rest < 1e12:
        whole = math.floor(rest)
        p, q, p_before, q_before = whole * p + p_before, whole * q + q_before, p, q
        if p:
            yield Fraction(p if value > 0 else -p, q), p * q
        rest = 1 / (rest - whole) if rest > whole else math.inf
    for digits in range(7):
        yield Fraction(f"{value:.{digits}e}"), 30 * 10**digits


class Recogniser:
    """Guesses from fractions times common irrational numbers and the `extra` constants."""

    def __init__(self, extra: Sequence[Node] = ()) -> None:
        cheapest: dict[Node, float] = {}
        for unit, cost in _units(extra):
            cheapest.setdefault(unit, cost)
        valued = [(unit, constant_value(unit), cost) for unit, cost in cheapest.items()]
        self.units = [entry for entry in valued if 1e-100 < abs(entry[1]) < 1e100]

    def _guesses(self, value: float) -> Iterator[tuple[float, float, tuple]]:
        """Yield (cost, relative error, recipe); building every node would be the slow part."""
        for unit, size, unit_cost in self.units:
            for ratio, cost in _fractions(value / size):
                yield cost * unit_cost, abs(float(ratio) * size / value - 1), (unit, ratio)
        sign, size = (1 if value > 0 else -1), abs(value)
        for ratio, cost in _fractions(size**2):
            yield 20 * cost, abs(math.sqrt(ratio) / size - 1), ("sqrt", ratio, sign)
        for ratio, cost in _fractions(math.log(size)):
            yield 30 * cost, abs(math.log(size) - ratio), ("exp", ratio, sign)
        for ratio, cost in _fractions(math.exp(size) if 1e-3 < size < 20 else 0):
            yield 30 * cost, abs(math.log(ratio) / size - 1), ("log", ratio, sign)
        for middle in (Fraction(k, 2) for k in range(-8, 9) if k and size < 50):
            offset = value - middle
            for ratio, cost in _fractions(offset**2):
                error = abs(math.sqrt(ratio) - abs(offset)) / size
                yield 500 * cost, error, ("sqrt", ratio, 1 if offset > 0 else -1, middle)

    def guess(self, value: float) -> Node | None:
        """Return the exact number that most likely lies behind `value`, if there is one."""
        if not 1e-100 < abs(value) < 1e100:
            return None
        odds, recipe = min(
            ((cost * max(error, 1e-14), recipe) for cost, error, recipe in self._guesses(value)),
            key=lambda entry: entry[0],
        )
        if odds > _CHANCE:
            return None
        if isinstance(recipe[0], Node):
            return recipe[0] * recipe[1]
        name, ratio, sign, *middle = recipe
        magnitude = number(ratio) ** HALF if name == "sqrt" else call(name, number(ratio))
        return sign * magnitude + sum(middle)


def profile_of(values: np.ndarray) -> Node | None:
    """Return free weights as a short expression in the index `i`, if they follow one."""
    dim = len(values)
    i = nodes.index(dim)
    families = [[ONE], [ONE, i], [ONE, 1 / i], [ONE, i, i**2], [ONE, i**HALF], [ONE, 1 / i**2]]
    families += [[ONE, number(-1) ** i], [ONE, i, i**2, i**3]]
    with np.errstate(all="ignore"):
        targets = [(values, ONE), (1 / values, -ONE), (values**2, HALF)]
    for family in [family for family in families if len(family) < dim - 1 or len(family) == 1]:
        columns = [
            np.broadcast_to(evaluate(node, np.zeros((1, 1))).ravel(), dim) for node in family
        ]
        basis = np.stack(columns, axis=1)
        for target, exponent in targets:
            if not np.isfinite(target).all() or (exponent is HALF and (values < 0).any()):
                continue
            weights = np.linalg.lstsq(basis, target)[0]
            if np.abs(basis @ weights - target).max() < 1e-8 * np.abs(target).max():
                terms = [node * float(w) for node, w in zip(family, weights, strict=True)]
                return nodes.add(*terms) ** exponent
    return None
