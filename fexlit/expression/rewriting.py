"""Rewrite a fitted formula into an equal one that has fewer constants and reads better."""

import math
from fractions import Fraction
from itertools import product

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.functions import primitive
from fexlit.expression.nodes import FITTED, ONE, POINT, VECTOR, Node, call, mul, number
from fexlit.expression.program import constant_value, evaluate
from fexlit.expression.substituting import rewrite
from fexlit.expression.vectors import product_over, sum_over

_MAX_TERMS = 200


def _is_constant(node: Node) -> bool:
    return not node.flags & (POINT | VECTOR)


def _shift_of(node: Node) -> tuple[Node, Node]:
    """Split a sum into its constant part and the rest."""
    terms = nodes.terms_of(node)
    return (
        nodes.add(*[term for term in terms if _is_constant(term)]),
        nodes.add(*[term for term in terms if not _is_constant(term)]),
    )


def _scaled(node: Node, factor: nodes.Number) -> Node:
    return nodes.add(*[term * factor for term in nodes.terms_of(node)])


def _leading(node: Node) -> Node:
    """Return the term that decides a sum's sign: one that varies in space, if there is one."""

    def priority(term: Node) -> tuple[int, int]:
        axes = [n.value for n in nodes.walk(term) if n.kind == "coordinate"]
        column = min((a.column for a in axes if a.name != "t"), default=10**6 + (not axes))
        return column, nodes.split_coefficient(term)[1].rank

    return min(nodes.terms_of(node), key=priority)


def _is_negative(node: Node) -> bool:
    return nodes.split_coefficient(_leading(node))[0] < 0


def _pull_scale(node: Node, signed: bool) -> tuple[nodes.Number, Node]:
    """Return (c, rest) with node = c*rest, where the smallest coefficient of rest is exactly 1."""
    parts = [nodes.split_coefficient(term) for term in nodes.terms_of(node)]
    if not all(isinstance(coefficient, float) for coefficient, _ in parts):
        return Fraction(1), node
    unit = min(range(len(parts)), key=lambda k: math.fabs(parts[k][0]))
    size = math.fabs(parts[unit][0])
    size = -size if signed and _is_negative(node) else size
    ratios = [round(c / size) if k == unit else c / size for k, (c, _) in enumerate(parts)]
    return size, nodes.add(*[rest * ratio for (_, rest), ratio in zip(parts, ratios, strict=True)])


def _exponential(argument: Node) -> Node:
    shift, rest = _shift_of(argument)
    factors, kept = [], []
    for term in nodes.terms_of(rest):
        coefficient, inner = nodes.split_coefficient(term)
        if inner.kind == "call" and inner.value == "log":
            factors.append(inner.args[0] ** coefficient)
        else:
            kept.append(term)
    if shift.flags & FITTED and abs(shift.value) < 300:
        factors.append(number(math.exp(shift.value)))
    else:
        kept.append(shift)
    return mul(*factors, call("exp", nodes.add(*kept)))


def _wave(name: str, argument: Node) -> Node:
    """Fold the phase into the function's name and sign, leaving at most an eighth of a turn."""
    shift, rest = _shift_of(argument)
    if not shift.flags & FITTED:
        return call(name, argument)
    quarters = round(shift.value / (math.pi / 2))
    turned = (quarters + (name == "cos")) % 4
    wave = call("cos" if turned % 2 else "sin", rest + (shift.value - quarters * math.pi / 2))
    return -wave if turned >= 2 else wave


def _function(name: str, argument: Node) -> Node:
    if name == "exp":
        return _exponential(argument)
    if name == "log":
        size, rest = _pull_scale(argument, signed=False)
        return call(name, rest) + math.log(size)
    parity = primitive(name).parity
    if parity and _is_negative(argument):
        return parity * _function(name, -argument)
    return _wave(name, argument) if name in ("sin", "cos") else call(name, argument)


def _product(node: Node) -> Node:
    coefficient, rest = nodes.split_coefficient(node)
    if rest.kind == "add":
        return _scaled(rest, coefficient)
    exponents, factors = [], [number(coefficient)]
    for factor in nodes.factors_of(rest):
        base, exponent = nodes.split_power(factor)
        if base.kind == "call" and base.value == "exp" and exponent.kind == "number":
            exponents.append(_scaled(base.args[0], exponent.value))
        elif exponent.kind == "number" and base.kind in ("add", "mul"):
            size, inner = _pull_scale(base, signed=nodes.integer(exponent) is not None)
            factors += [number(size) ** exponent, inner**exponent]
        else:
            factors.append(factor)
    return mul(*factors, call("exp", nodes.add(*exponents)))


def _normal_form(node: Node) -> Node:
    if node.args and node.flags & FITTED and _is_constant(node):
        return number(constant_value(node))
    if node.kind == "call" and not _is_constant(node):
        return _function(node.value, node.args[0])
    if node.kind in ("mul", "pow"):
        return _product(node)
    if node.kind == "prod":
        coefficient, rest = nodes.split_coefficient(node.args[0])
        if rest.value == "exp":
            return number(coefficient) ** node.value * call(
                "exp", sum_over(rest.args[0], node.value)
            )
        if abs(math.log(math.fabs(coefficient))) * node.value < 300:
            return number(coefficient**node.value) * product_over(rest, node.value)
    return node


def normalise(formula: Node) -> Node:
    """Take scales and shifts out of functions, fold phases and signs, and merge exponentials."""
    return rewrite(formula, _normal_form)


def expand(formula: Node) -> Node:
    """Multiply out products and whole powers of sums, as long as that stays small."""

    def rule(node: Node) -> Node:
        if node.kind == "sum":
            return nodes.add(*[sum_over(t, node.value) for t in nodes.terms_of(node.args[0])])
        if node.kind not in ("mul", "pow"):
            return node
        result = ONE
        for factor in nodes.factors_of(node):
            base, exponent = nodes.split_power(factor)
            repeats = nodes.integer(exponent) or 0
            for part in [base] * repeats if base.kind == "add" and 0 < repeats < 9 else [factor]:
                pairs = product(nodes.terms_of(result), nodes.terms_of(part))
                result = nodes.add(*[a * b for a, b in pairs])
                if len(nodes.terms_of(result)) > _MAX_TERMS:
                    return node
        return result

    return rewrite(formula, rule)


def split_shifts(formula: Node) -> Node:
    """Write shifted waves as sines plus cosines, and sinh and cosh as exponentials."""

    def rule(node: Node) -> Node:
        if node.kind != "call" or node.flags & VECTOR:
            return node
        shift, rest = _shift_of(node.args[0])
        if node.value in ("sinh", "cosh"):
            sign = 1 if node.value == "cosh" else -1
            return 0.5 * call("exp", node.args[0]) + 0.5 * sign * call("exp", -node.args[0])
        if node.value not in ("sin", "cos") or not shift.flags & FITTED:
            return node
        phase = shift.value + math.pi / 2 * (node.value == "cos")
        return math.cos(phase) * call("sin", rest) + math.sin(phase) * call("cos", rest)

    return rewrite(formula, rule)


def as_hyperbolic(formula: Node) -> Node:
    """Write each exponential as cosh plus sinh, so that a pair of them can merge into one."""

    def rule(node: Node) -> Node:
        is_exponential = node.kind == "call" and node.value == "exp" and not node.flags & VECTOR
        return call("cosh", *node.args) + call("sinh", *node.args) if is_exponential else node

    return rewrite(formula, rule)


def with_cardinals(formula: Node) -> Node:
    """Write sin(a*z)/z as a*sinc(a*z), which has a value at zero, and so for sinh."""

    def rule(node: Node) -> Node:
        factors = _varying(node)
        for wave in (f for f in factors if f.kind == "call" and f.value in ("sin", "sinh")):
            rest = node / wave * wave.args[0]
            if len(_varying(rest)) < len(factors) - 1:
                return rest * call(f"{wave.value}c", wave.args[0])
        return node

    return rewrite(formula, rule, POINT)


def _varying(node: Node) -> list[Node]:
    return [factor for factor in nodes.factors_of(node) if factor.flags & POINT]


def straighten(formula: Node, points: np.ndarray) -> Node:
    """Replace a function by its tangent where a fit has shrunk its argument to almost nothing."""

    def rule(node: Node) -> Node:
        if node.kind != "call" or node.flags & VECTOR or _is_constant(node):
            return node
        values = evaluate(node.args[0], points)
        if not np.ptp(values) < 1e-3:
            return node
        middle = number(float(values.mean()))
        slope = constant_value(primitive(node.value).derivative(middle))
        return _scaled(node.args[0] - middle, slope) + constant_value(call(node.value, middle))

    return rewrite(formula, rule)


def loosen(formula: Node) -> Node:
    """Give every term of the outer sum a fitted coefficient."""
    return _scaled(formula, 1.0)
