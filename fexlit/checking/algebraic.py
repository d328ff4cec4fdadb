"""Solve for a formula's last fitted constants exactly, in terms of the problem's own numbers.

With a symbol for each constant, every statement becomes a sum of distinct functions of the point.
Their coefficients must vanish, which gives equations in the constants alone.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import sympy

from fexlit.checking.proof import GIVING_UP, claims_of, constant_symbol, time_limit
from fexlit.errors import FexlitError
from fexlit.expression import nodes
from fexlit.expression.calculus import substitute
from fexlit.expression.nodes import FITTED, Node
from fexlit.expression.printing import plain_text
from fexlit.expression.substituting import replace_nodes, rewrite
from fexlit.expression.symbolic import to_sympy
from fexlit.geometry.domain import Domain
from fexlit.language.parser import parse_constant
from fexlit.language.scope import Scope
from fexlit.problem.conditions import Condition
from fexlit.problem.from_sympy import as_language

_MAX_CONSTANTS = 8
# A longer expression for one constant would be harder to use than its digits.
_MAX_OPERATIONS = 40
_SAME_VALUE = 1e-8


def with_exact_constants(
    formula: Node, statements: Sequence[Condition], domain: Domain, seconds: float
) -> Node | None:
    """Return the same function with no fitted constant, if SymPy finds them all in time."""
    fitted = [node for node in nodes.walk(formula) if node.flags & FITTED and not node.args]
    if any(node.kind != "number" for node in fitted) or any(s.surface for s in statements):
        return None
    values: list[float] = []
    places = {}
    for node in fitted:
        size = abs(node.value)
        same = [k for k, other in enumerate(values) if abs(other - size) <= _SAME_VALUE * size]
        values += [] if same else [size]
        number = same[0] if same else len(values) - 1
        places[node] = nodes.parameter(number) * (1 if node.value > 0 else -1)
    if not 0 < len(values) <= _MAX_CONSTANTS:
        return None
    general = replace_nodes(formula, places)
    guesses = {constant_symbol(k): value for k, value in enumerate(values)}
    try:
        with time_limit(seconds):
            found = _solved(list(_equations(general, statements, domain, set(guesses))), guesses)
        if found is None or any(sympy.count_ops(v) > _MAX_OPERATIONS for v in found.values()):
            return None
        texts = [as_language(found[symbol]) for symbol in guesses]
        exact = {nodes.parameter(k): parse_constant(t, Scope()) for k, t in enumerate(texts)}
    except (*GIVING_UP, FexlitError):
        return None
    return replace_nodes(general, exact)


def with_plain_constants(formula: Node, seconds: float) -> Node:
    """Return a formula in which the exact factors of each product are merged, where shorter."""

    def merged(node: Node) -> Node:
        fixed = [f for f in nodes.factors_of(node) if not f.flags]
        if node.kind != "mul" or sum(factor.kind != "number" for factor in fixed) < 2:
            return node
        together = nodes.mul(*fixed)
        simple = parse_constant(as_language(sympy.simplify(to_sympy(together))), Scope())
        rest = [factor for factor in node.args if factor not in fixed]
        return nodes.mul(min(together, simple, key=lambda n: len(plain_text(n))), *rest)

    try:
        with time_limit(seconds):
            return rewrite(formula, merged)
    except (*GIVING_UP, FexlitError):
        return formula


def _equations(
    formula: Node, statements: Sequence[Condition], domain: Domain, constants: set[Any]
) -> Iterator[Any]:
    for statement in statements:
        for claim in claims_of(substitute(statement.form, formula), statement, domain):
            variables = claim.free_symbols - constants
            numerator = sympy.together(claim).as_numer_denom()[0] if variables else claim
            coefficients: dict[Any, Any] = defaultdict(int)
            for term in sympy.Add.make_args(sympy.expand(numerator)):
                coefficient, function = term.as_independent(*variables, as_Add=False)
                coefficients[sympy.powsimp(function) if variables else 1] += (
                    coefficient if variables else term
                )
            yield from coefficients.values()


def _solved(equations: list[Any], guesses: dict[Any, float]) -> dict[Any, Any] | None:
    """Solve what is polynomial, keep the roots that the fit agrees with, and go on from those."""
    found: dict[Any, Any] = {}
    while open_symbols := [symbol for symbol in guesses if symbol not in found]:
        left = [e for e in (sympy.sympify(e).subs(found) for e in equations) if e.free_symbols]
        polynomial = [e for e in left if e.is_rational_function(*open_symbols)]
        single = [[e] for e in left if len(e.free_symbols) == 1]
        for system in [*single, *([polynomial] if polynomial else [])]:
            roots = sympy.solve(system, open_symbols, dict=True, check=False, simplify=False)
            if agreeing := max((_agreeing(root, guesses) for root in roots), key=len, default={}):
                found |= agreeing
                break
        else:
            return None
    return found


def _agreeing(root: dict[Any, Any], guesses: dict[Any, float]) -> dict[Any, Any]:
    return {
        symbol: min(value, sympy.simplify(value), key=sympy.count_ops)
        for symbol, value in root.items()
        if value.is_number
        and abs(complex(value) - guesses[symbol]) <= _SAME_VALUE * guesses[symbol]
    }
