"""Read the equation and the conditions of a problem."""

import inspect
import math
import re
from collections.abc import Callable
from typing import NamedTuple

from fexlit.errors import FexlitError, excerpt, require, suggestion
from fexlit.expression import nodes
from fexlit.expression.calculus import derivative, without_impulses
from fexlit.expression.nodes import UNKNOWN, Node
from fexlit.expression.program import constant_value
from fexlit.geometry.domain import INTERIOR, Domain, Place
from fexlit.language.parser import parse_constant, parse_relation, parse_scalar, parse_value
from fexlit.language.scope import Scope, derivative_order, normal_component
from fexlit.language.tokens import normalise

_PLACES = "boundary, holes, or a face such as x = 0"


class Condition(NamedTuple):
    """`left = right` at a place. The equation is the condition on the interior.

    At an interface, where `surface` is zero, `left` must be the same on both sides.
    """

    text: str
    left: Node
    right: Node
    place: Place
    surface: Node | None = None
    with_impulses: Node | None = None

    @classmethod
    def parsed(cls, label: str, text: str, scope: Scope, place: Place) -> "Condition":
        left, right = parse_relation(text, scope)
        return cls(
            label, without_impulses(left), without_impulses(right), place, None, left - right
        )

    @property
    def weak_form(self) -> Node:
        """The form, with the delta functions that come from differentiating a jump in the data."""
        return self.with_impulses or self.form

    @property
    def form(self) -> Node:
        """The expression in `u` that should vanish."""
        return self.left - self.right

    @property
    def source(self) -> Node:
        """The terms of the form that are free of `u`."""
        return nodes.add(*[t for t in nodes.terms_of(self.form) if not t.flags & UNKNOWN])

    @property
    def is_linear(self) -> bool:
        """Whether the form is linear in u, apart from a source."""
        return _degree(self.form) <= 1


def _degree(node: Node) -> float:
    """Return the degree in u, which is infinite for anything but a polynomial."""
    if not node.flags & nodes.UNKNOWN or node is nodes.U:
        return int(node is nodes.U)
    degrees = [_degree(arg) for arg in node.args]
    if node.kind in ("add", "sum", "shift", "matvec"):
        return max(degrees)
    return sum(degrees) if node.kind in ("mul", *nodes.DEFERRED) else math.inf


def read_equation(equation: str | Callable, scope: Scope) -> Condition:
    """Read text, or a residual function whose parameters are named as in the language."""
    scope = scope.with_unknown()
    if isinstance(equation, str):
        return Condition.parsed(" ".join(equation.split()), equation, scope, INTERIOR)
    names = list(inspect.signature(equation).parameters)
    values = [parse_value("lap(u)" if name == "lap_u" else name, scope) for name in names]
    residual = nodes.make(
        "python", (equation, None), tuple(without_impulses(value.node) for value in values)
    )
    require(residual.flags & UNKNOWN, "the function takes neither u nor a derivative of it")
    require(not residual.flags & nodes.VECTOR, "the function's arguments must be scalars")
    return Condition(f"residual({', '.join(names)}) = 0", residual, nodes.ZERO, INTERIOR)


def read_bound(text: str, scope: Scope) -> Node | float:
    """Return a constant expression, or an infinite float."""
    infinite = re.fullmatch(r"\s*([-+]?)\s*\.?(inf|infinity|oo)\s*", normalise(text), re.IGNORECASE)
    return float(f"{infinite[1]}inf") if infinite else parse_constant(text, scope)


def read_conditions(
    text: str, scope: Scope, domain: Domain, equation: Condition
) -> list[Condition]:
    """Read one entry of `conditions`. A periodic one holds for several derivatives."""
    label, text = " ".join(text.split()), " ".join(normalise(text).split())
    if periodic := re.fullmatch(r"(?i:periodic in) (.+)", text):
        names = re.split(r", ?| and ", periodic[1])
        return [part for name in names for part in _periodic(name, scope, domain, equation)]
    if average := re.fullmatch(r"average ?\((.*)\) ?==? ?([^=]*)", text):
        require(domain.is_bounded, "an average needs a bounded domain")
        integrand = parse_scalar(average[1], scope.with_unknown())
        require(integrand.flags & UNKNOWN, "the unknown u does not appear in it")
        return [Condition(label, integrand, parse_constant(average[2], scope), Place("average"))]
    parts = re.split(r"(?i) (?:on|at) ", text)
    if len(parts) != 2:
        hint = suggestion(text.split(" ")[0].split("(")[0], ["periodic", "average"])
        raise FexlitError(f"write 'left = right on PLACE', where PLACE is {_PLACES}{hint}")
    place = _read_place(parts[1], scope, domain)
    if place.axis is None:
        normal_axes = scope.space
    else:
        normal_axes = (scope.vector if place.axis.position and scope.vector else place.axis,)
    return [Condition.parsed(label, parts[0], scope.with_unknown(normal_axes), place)]


def _read_place(text: str, scope: Scope, domain: Domain) -> Place:
    word = text.lower().removeprefix("the ")
    if word == "boundary":
        require(scope.space, "the domain has no space boundary; name a face such as t = 0")
        return Place("boundary")
    if word == "holes":
        require(domain.holes, "the domain has no holes")
        return Place("holes")
    face = re.fullmatch(r"(\w+) ?==? ?([^=]+)", text)
    if face is None:
        hint = suggestion(text, ["boundary", "holes"])
        raise FexlitError(f"unknown place {excerpt(text)}: use {_PLACES}{hint}")
    axis = scope.require_axis(face[1])
    require(axis.name == "t" or not domain.is_ball, "a ball has no flat face; use 'on boundary'")
    bound = read_bound(face[2], scope)
    value = bound if isinstance(bound, float) else constant_value(bound)
    lower, upper = domain.limits[:, axis.column]
    for side, limit in enumerate((lower, upper)):
        if math.isclose(value, limit, rel_tol=1e-12):
            return Place("face", axis, side)
    raise FexlitError(f"{text} is no face of the domain: {axis.name} is in [{lower}, {upper}]")


def _periodic(name: str, scope: Scope, domain: Domain, equation: Condition) -> list[Condition]:
    """Match u, and each derivative below the equation's order, across a pair of faces."""
    axis = scope.require_axis(name)
    require(axis.name == "t" or not domain.is_ball, "a ball cannot be periodic")
    require(None not in domain.bounds_of(axis), f"{name} is unbounded, so it cannot be periodic")
    conditions, slope = [], nodes.U
    for order in range(max(1, derivative_order(equation.form, axis))):
        matched = slope
        if axis.size and order:
            matched = nodes.sum_over(normal_component(axis) * slope, axis.size)
        label = f"periodic in {name}" + f" (u_{name * order})" * bool(order)
        conditions.append(Condition(label, matched, nodes.ZERO, Place("periodic", axis)))
        slope = derivative(slope, axis)
    return conditions
