"""Write an exact solution as a person would: short, with decimals for unwieldy constants."""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.nodes import PI, POINT, VECTOR, Node
from fexlit.expression.printing import printed_size
from fexlit.expression.program import constant_value, evaluate
from fexlit.expression.rewriting import expand, normalise
from fexlit.expression.substituting import rebuild, replace_nodes, rewrite

# A constant is unwieldy beyond this size, or with a fraction whose smaller side is above this.
_LARGEST_CONSTANT, _LARGEST_IN_A_FRACTION = 3, 100
# Exact constants may make a formula longer than it is in decimals by this share, and this much.
_SHARE_FOR_EXACTNESS, _SHARE_FOR_PI, _ROOM_FOR_EXACTNESS = 0.3, 0.45, 2
# A fitted constant counts for this much more than a simple one, where sizes are compared.
_DIGITS = 0.4
# A minus sign counts for so little that it only breaks ties.
_MINUS = 0.001
_SAME_FUNCTION, _MOST_REWRITES, _LONGEST_REWRITTEN = 1e-11, 12, 120


def _is_constant(node: Node) -> bool:
    return not node.flags & (POINT | VECTOR)


def _grouped(node: Node) -> Node:
    """Gather the constant terms of each sum and factors of each product into one operand."""
    if _is_constant(node) or not node.args:
        return node
    args = list(map(_grouped, node.args))
    if node.kind in ("add", "mul") and sum(map(_is_constant, args)) > 1:
        constant = nodes.make(node.kind, None, tuple(filter(_is_constant, args)))
        args = [constant, *[arg for arg in args if not _is_constant(arg)]]
    return nodes.make(node.kind, node.value, tuple(args))


def _constants(grouped: Node) -> list[Node]:
    """Return the largest constant parts that take more than one number to write, longest first."""
    varying = [node for node in nodes.walk(grouped) if not _is_constant(node)]
    found = [a for n in varying for a in (n.args[:1] if _has_plain_exponent(n) else n.args)]
    found = [part for part in dict.fromkeys([grouped, *found]) if _is_constant(part)]
    return sorted((part for part in found if printed_size(part) > 1), key=printed_size)[::-1]


def _has_plain_exponent(node: Node) -> bool:
    return node.kind == "pow" and node.args[1].kind == "number" and not _is_unwieldy(node.args[1])


def _is_unwieldy(constant: Node) -> bool:
    numbers = [node.value for node in nodes.walk(constant) if node.kind == "number"]
    fractions = [
        n for n in numbers if isinstance(n, Fraction) and printed_size(nodes.number(n)) > 1
    ]
    is_big = any(min(abs(f.numerator), f.denominator) > _LARGEST_IN_A_FRACTION for f in fractions)
    return is_big or constant.flags > 0 or printed_size(constant) > _LARGEST_CONSTANT


def _in_decimals(grouped: Node, constants: Sequence[Node]) -> Node:
    values = {constant: nodes.number(constant_value(constant)) for constant in constants}

    def visit(node: Node) -> Node:
        if node in values or not node.args:
            return values.get(node, node)
        args = list(map(visit, node.args))
        if node.kind in ("add", "mul"):
            return (nodes.add if node.kind == "add" else nodes.mul)(*args)
        return rebuild(node, args)

    return visit(grouped)


def without_idle_functions(formula: Node) -> Node:
    """Write cosh(0), log(1) and their like as the whole numbers that they are."""

    def rule(node: Node) -> Node:
        if node.kind != "call" or node.flags or node.args[0].kind != "number":
            return node
        value = constant_value(node)
        return (
            nodes.number(int(value)) if node.args[0].value in (0, 1) and value in (0, 1) else node
        )

    return rewrite(formula, rule)


def _minus_signs(formula: Node) -> int:
    joined = [node for node in nodes.walk(formula) if node.kind in ("add", "mul")]
    return sum(arg.kind == "number" and arg.value < 0 for node in joined for arg in node.args)


def _length(formula: Node) -> float:
    """Return the size in decimals, with a little more for each constant that is not simple."""
    grouped = _grouped(formula)
    try:
        plain = _in_decimals(grouped, _constants(grouped))
    except OverflowError:  # Rescaling a sum with a negligible term can make a vast fraction.
        return math.inf
    fitted = sum(node.kind == "number" and node.flags > 0 for node in nodes.walk(plain))
    return printed_size(plain) + _DIGITS * fitted + _MINUS * _minus_signs(plain)


def _scaled(total: Node, factor: Node) -> Node:
    return nodes.add(*[term * factor for term in nodes.terms_of(total)])


def _rewritings(node: Node) -> Iterator[Node]:
    """Yield a sum with a common factor taken out, or a product with its sums scaled otherwise."""
    if node.kind == "add":
        for factor in dict.fromkeys(f for term in node.args for f in nodes.factors_of(term)):
            sharing = [term for term in node.args if factor in nodes.factors_of(term)]
            if len(sharing) > 1 and not _is_constant(factor):
                rest = [term for term in node.args if term not in sharing]
                yield nodes.add(factor * nodes.add(*[term / factor for term in sharing]), *rest)
    outside = nodes.mul(*filter(_is_constant, nodes.factors_of(node)))
    for factor in nodes.factors_of(node) if node.kind in ("mul", "pow") else ():
        base, exponent = nodes.split_power(factor)
        if base.kind != "add" or _is_constant(base) or exponent.kind != "number":
            continue
        units = [nodes.mul(*filter(_is_constant, nodes.factors_of(term))) for term in base.args]
        for unit in dict.fromkeys([*units, outside ** (-1 / exponent)]):
            if constant_value(unit) > 0 or nodes.integer(exponent):
                yield node / factor * unit**exponent * _scaled(base, 1 / unit) ** exponent
    yield expand(node)


def _shortest_rewriting(formula: Node) -> Node:
    for _ in range(_MOST_REWRITES if printed_size(formula) <= _LONGEST_REWRITTEN else 0):
        varying = [node for node in nodes.walk(formula) if node.args and not _is_constant(node)]
        others = (replace_nodes(formula, {n: new}) for n in varying for new in _rewritings(n))
        best = min(dict.fromkeys([formula, *others]), key=_length)
        if best is formula:
            break
        formula = best
    return formula


def _with_decimals(formula: Node, least: float) -> Node:
    """Put decimals for the unwieldy constants, and for more while the formula is far too long."""
    grouped = _grouped(formula)
    constants = sorted(
        _constants(grouped), key=lambda c: (not _is_unwieldy(c), PI in nodes.walk(c))
    )
    for count in range(sum(map(_is_unwieldy, constants)), len(constants) + 1):
        shown = _in_decimals(grouped, constants[:count])
        # Multiples of pi come last, and people write them out wherever they can.
        has_only_pi = count < len(constants) and PI in nodes.walk(constants[count])
        share = _SHARE_FOR_PI if has_only_pi else _SHARE_FOR_EXACTNESS
        if printed_size(shown) <= (1 + share) * least + _ROOM_FOR_EXACTNESS:
            break
    return shown


@np.errstate(all="ignore")
def as_displayed(exact: Node, other_forms: Sequence[Node], points: np.ndarray) -> Node:
    """Return the way to show a solution. Another form of it must be clearly shorter to be taken."""
    wanted = evaluate(exact, points)

    def is_same(form: Node) -> bool:
        misfit = np.abs(evaluate(form, points) - wanted).max(axis=0)
        return bool(np.all(misfit <= _SAME_FUNCTION * np.abs(wanted).max(axis=0)))

    forms = [without_idle_functions(form) for form in dict.fromkeys([exact, *other_forms])]
    forms = [form for first in forms for form in (first, _shortest_rewriting(normalise(first)))]
    forms = list(filter(is_same, dict.fromkeys(forms))) or [exact]
    least = min(map(_length, forms))
    shown = [_with_decimals(form, least) for form in forms]
    best = min(
        shown,
        key=lambda form: (
            printed_size(form)
            + (form.flags & nodes.FITTED > 0) * (1 + _SHARE_FOR_EXACTNESS * least)
            + _MINUS * _minus_signs(form)
        ),
    )
    return best if is_same(best) else exact
