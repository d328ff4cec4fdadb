"""The small formulas that edits bring in, for any problem and from one problem's statement."""

from collections.abc import Iterator, Sequence
from fractions import Fraction
from itertools import combinations, permutations

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.nodes import POINT, VECTOR, Node, call
from fexlit.problem.problem import Problem
from fexlit.suggesting.leaves import data_in

_HALF = Fraction(1, 2)
_EXPONENTS = (2, -1, 3, _HALF, -2, 4, -_HALF, 3 * _HALF, 5, -3, 6, Fraction(1, 3))
_PAIRS = ((2, 1), (1, -1), (2, -1), (2, 2), (3, 1))
_SIMPLE_RATES = (1, -1, 2, -2, _HALF, -_HALF)
# The radians, and the e-foldings, by which a function moves across the domain.
_TURNS, _FOLDINGS = (2.0, 4.0, 6.0, 8.5, 11.0, 14.0, 18.0, 23.0), (1.0, 3.0, 9.0)
_MOST_PARTS, _MOST_VARIABLES_IN_PAIRS = 48, 5


def powers(variables: Sequence[Node], values: np.ndarray) -> Iterator[Node]:
    """Yield monomials, the simplest first, without those that have a pole among the values."""
    pairs = zip(variables, values.T, strict=True)
    has_one_sign = {v: bool((at >= 0).all() or (at <= 0).all()) for v, at in pairs}
    few = variables[:_MOST_VARIABLES_IN_PAIRS]
    yield from variables
    yield from (v**2 for v in variables)
    yield from (v * w for v, w in combinations(few, 2))
    for exponent in _EXPONENTS[1:]:
        yield from (v**exponent for v in variables if exponent > 0 or has_one_sign[v])
    for a, b in _PAIRS:
        yield from (v**a * w**b for v, w in permutations(few, 2) if b > 0 or has_one_sign[w])


def functions(variables: Sequence[Node], values: np.ndarray) -> Iterator[Node]:
    """Yield the commonest functions of each variable, with simple rates and with fitted ones."""
    few = variables[:_MOST_VARIABLES_IN_PAIRS]
    spans = {v: float(np.ptp(at)) or 1.0 for v, at in zip(few, values.T, strict=False)}
    yield from (call(name, v) for name in ("log", "sin", "cos") for v in few)
    yield from (call("exp", rate * v) for rate in _SIMPLE_RATES for v in few)
    yield from (call(name, 2 * v) for name in ("sin", "cos") for v in few)
    yield from (call("exp", rate * v**2) for rate in (-1, 1, -_HALF, _HALF) for v in few)
    for v, span in spans.items():
        yield from (call("exp", sign * k / span * v) for k in _FOLDINGS for sign in (-1, 1))
        yield from (call(name, k / span * v) for k in _TURNS for name in ("sin", "cos"))
        yield from (v * call(name, v) for name in ("log", "exp", "sin", "cos"))
        yield from (v**2 + 1, v + 1, 1 - v, 1 - v**2)


def varying_part(term: Node) -> Node:
    return nodes.mul(*[f for f in nodes.factors_of(term) if f.flags & (POINT | VECTOR)])


def statement(problem: Problem) -> Iterator[Node]:
    """Yield the parts of the statement's data, and the simplest functions of its sums."""
    found = [varying_part(node) for node in nodes.walk(*data_in(problem))]
    parts = [p for p in dict.fromkeys(found) if p.flags & (POINT | VECTOR) == POINT and p.args]
    parts = sorted(parts, key=lambda part: len(list(nodes.walk(part))))[:_MOST_PARTS]
    yield from parts
    yield from (1 / part for part in parts if part.kind in ("add", "call"))
    for part in (part for part in parts if part.kind == "add"):
        for signed in (part, -part):
            yield from (call("log", signed), signed**_HALF, signed**-_HALF)
    # An equation turns each of a pair into the other.
    for one, other in permutations(("sin", "cos"), 2):
        yield from (call(other, p.args[0]) for p in parts if p.value == one)
