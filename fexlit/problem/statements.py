"""Read the equation and the conditions of a problem."""

import inspect
import math
import re
from collections.abc import Callable, Sequence

from fexlit.errors import FexlitError, excerpt, require, suggestion
from fexlit.expression import nodes
from fexlit.expression.calculus import derivative, without_impulses
from fexlit.expression.nodes import UNKNOWN, Coordinate, Node
from fexlit.expression.program import constant_value
from fexlit.expression.substituting import replace_nodes
from fexlit.expression.vectors import sum_over
from fexlit.geometry.domain import INTERIOR, Domain, Place
from fexlit.language.parser import (
    missing_unknown,
    parse_constant,
    parse_relations,
    parse_scalar,
    parse_value,
)
from fexlit.language.scope import Scope, normal_component
from fexlit.language.tokens import normalise, split_outside_brackets
from fexlit.problem.conditions import Condition, degree, describe_statement, order_in
from fexlit.problem.inequalities import read_cut, surfaces_named

_PLACES = "boundary, holes, hole 2, or a face such as x = 0"
_WHERE = f"write 'u(0) = 1', or 'left = right on PLACE', where PLACE is {_PLACES}"
_TWO_PLACES = "a condition can join two places only as u(a, t) = u(b, t), at both ends of an axis"
_Located = tuple[Place, tuple[tuple[Coordinate, Node], ...]]


def read_equation(equation: str | Callable, scope: Scope) -> list[Condition]:
    """Read text, or a residual function whose parameters are named as in the language.

    A complex equation gives two.
    """
    scope = scope.with_unknown()
    if isinstance(equation, str):
        relations, label = parse_relations(equation, scope, False), " ".join(equation.split())
        require(
            len(relations) == 1 + bool(scope.complex_names),
            "the unknowns are complex, but this equation has only one part",
        )
        return [
            Condition(label, without_impulses(a), without_impulses(b), INTERIOR, None, a - b)
            for a, b in relations
        ]
    require(not scope.complex_names, "a residual function cannot be complex")
    names = list(inspect.signature(equation).parameters)
    laplacians = [f"lap_{name}" for name in scope.unknown_names]
    values = [
        parse_value(f"lap({name[4:]})" if name in laplacians else name, scope) for name in names
    ]
    residual = nodes.make(
        "python", (equation, None), tuple(without_impulses(value.node) for value in values)
    )
    require(residual.flags & UNKNOWN, "the function takes neither u nor a derivative of it")
    require(not residual.flags & nodes.VECTOR, "the function's arguments must be scalars")
    return [Condition(f"residual({', '.join(names)}) = 0", residual, nodes.ZERO, INTERIOR)]


def read_bound(text: str, scope: Scope) -> Node | float:
    """Return a constant expression, or an infinite float."""
    infinite = re.fullmatch(r"\s*([-+]?)\s*\.?(inf|infinity|oo)\s*", normalise(text), re.IGNORECASE)
    return float(f"{infinite[1]}inf") if infinite else parse_constant(text, scope)


def read_conditions(
    text: str, scope: Scope, domain: Domain, equations: Sequence[Condition]
) -> list[Condition]:
    """Read one entry of `conditions`. A periodic one holds for several derivatives."""
    label, text = " ".join(text.split()), " ".join(normalise(text).split())
    if periodic := re.fullmatch(r"(?i:periodic in) (.+)", text):
        names = re.split(r", ?| and ", periodic[1])
        return [part for name in names for part in _periodic(name, scope, domain, equations)]
    if average := re.fullmatch(r"average ?\((.*)\) ?==? ?([^=]*)", text):
        require(domain.is_bounded, "an average needs a bounded domain")
        require(
            not domain.parameters,
            "an average cannot be combined with 'parameters' or 'find'; write it as an integral, "
            "such as integral(u, x, 0, 1) = 0",
        )
        integrand = parse_scalar(average[1], scope.with_unknown())
        require(integrand.flags & UNKNOWN, missing_unknown(scope))
        return [Condition(label, integrand, parse_constant(average[2], scope), Place("average"))]
    text, *restriction = re.split(r"(?i),? (?:where|for) ", text, maxsplit=1)
    if restriction:
        within = read_cut(restriction[0], scope, domain)
        found = read_conditions(text, scope, domain, equations)
        is_a_place = all(c.place.kind not in ("periodic", "average") for c in found)
        require(is_a_place, "'where' needs a place such as 'on boundary'")
        return [condition._replace(text=label, within=within) for condition in found]
    parts = re.split(r"(?i)(?<! or) (?:on|at) ", text)
    if len(parts) == 1 and re.search(r"[\w'] ?\(", text) and "=" in text:
        entries = split_outside_brackets(text, "[,;]" if " if " in text else "[,;]| and ")
        found = [c for entry in entries for c in _read_calls(entry, scope, domain)]
        return [c._replace(text=label if len(found) == 1 else c.text) for c in found]
    if len(parts) != 2:
        hint = suggestion(text.split(" ")[0].split("(")[0], ["periodic", "average"])
        raise FexlitError(_WHERE + hint)
    if len(several := re.split(r"(?i),? or (?:on |at )?", parts[1])) > 1:
        texts = [f"{parts[0]} on {place}" for place in several]
        return [c for entry in texts for c in read_conditions(entry, scope, domain, equations)]
    places: list[_Located] = [(piece, ()) for piece in surfaces_named(parts[1], scope, domain)]
    return [
        Condition(label, *pair, place, pins=pins)
        for place, pins in places or [_read_place(parts[1], scope, domain)]
        for pair in _relations_on(place, parts[0], scope)
    ]


def _relations_on(place: Place, text: str, scope: Scope) -> list[tuple[Node, Node]]:
    normal_axes = scope.space if place.kind in ("boundary", "holes", "surface", "sphere") else ()
    if place.axis:
        normal_axes = (scope.vector if place.axis.position and scope.vector else place.axis,)
    relations = _sides(text, scope.with_unknown(normal_axes))
    twice = any(node.kind == "at" for pair in relations for node in nodes.walk(*pair))
    require(not twice, "it names its place twice, in a call and after 'on'")
    return relations


def _sides(text: str, scope: Scope) -> list[tuple[Node, Node]]:
    relations = parse_relations(text, scope, is_condition=True)
    has_delta = any(node in scope.point_sources for pair in relations for node in nodes.walk(*pair))
    require(not has_delta, "delta can stand in the equation, but not in a condition")
    return [(without_impulses(left), without_impulses(right)) for left, right in relations]


def _read_calls(text: str, scope: Scope, domain: Domain) -> list[Condition]:
    """Read a condition that names its place in calls, such as y'(0) = 1 or u(0, t) = u(1, t)."""
    found = []
    for left, right in _sides(text, scope.with_unknown(scope.space)):
        calls = [node for node in nodes.walk(right, left) if node.kind == "at"]
        places = list(dict.fromkeys(call.value for call in calls))
        if not places and (left - right).flags & nodes.INTEGRAL:
            found.append(Condition("", left, right, Place("pinned")))
            continue
        require(places, _WHERE)
        sides = [
            replace_nodes(side, {call: call.args[0] for call in calls}) for side in (left, right)
        ]
        located = [_located(pins, domain) for pins in places]
        if len(places) == 1:
            place, pins = located[0]
            normal = any(node.kind == "data" for node in nodes.walk(*sides))
            require(
                not normal or (place.axis and place.axis != domain.time),
                "a normal derivative needs a face in space",
            )
            found.append(Condition("", sides[0], sides[1], place, pins=pins))
        else:
            faces = {place for place, _ in located}
            axis = located[0][0].axis
            is_pair = axis is not None and faces == {Place("face", axis, side) for side in (0, 1)}
            first = replace_nodes(
                left - right, {c: c.args[0] if c.value == places[0] else nodes.ZERO for c in calls}
            )
            is_same = sides[0] - sides[1] is nodes.ZERO and degree(left - right) == 1
            varying = any(node.kind in ("coordinate", "data") for node in nodes.walk(first))
            require(is_pair and is_same and not varying, _TWO_PLACES)
            assert axis is not None
            require(
                None not in domain.bounds_of(axis),
                f"{axis.name} is unbounded, so it cannot be periodic",
            )
            found.append(Condition("", first, nodes.ZERO, Place("periodic", axis)))
    return [
        condition._replace(text=describe_statement(condition, domain, scope.unknown_name))
        for condition in found
    ]


def _located(pins: Sequence[tuple[Coordinate, Node | float]], domain: Domain) -> _Located:
    """Return the face, or else the inner place, at which some coordinates have given values."""
    for axis, bound in pins:
        require(axis not in domain.parameters, f"{axis.name} is a parameter, and names no place")
        value = bound if isinstance(bound, float) else constant_value(bound)
        lower, upper = domain.limits[:, axis.column]
        sides = [
            side
            for side, end in enumerate((lower, upper))
            if math.isclose(value, end, rel_tol=1e-12)
        ]
        is_flat = axis == domain.time or not domain.is_ball
        if sides and len(pins) == 1 and is_flat:
            return Place("face", axis, sides[0]), ()
        require(
            sides or lower < value < upper,
            f"{axis.name} = {value:g} is outside the domain: {axis.name} is in [{lower}, {upper}]",
        )
        require(not (sides and len(pins) == 1), "a ball has no flat face; use 'on boundary'")
        require(not axis.size, "with 'dim', name a single component inside the domain, such as x1")
        require(math.isfinite(value), "a limit at infinity must leave the other coordinates free")
    return Place("pinned"), tuple((axis, bound) for axis, bound in pins if isinstance(bound, Node))


def _read_place(text: str, scope: Scope, domain: Domain) -> _Located:
    word = text.lower().removeprefix("the ")
    if word == "boundary":
        require(scope.space, "the domain has no space boundary; name a face such as t = 0")
        return Place("boundary"), ()
    if word == "holes":
        require(domain.holes, "the domain has no holes")
        return Place("holes"), ()
    if hole := re.fullmatch(r"hole ?([0-9]{1,9})", word):
        count = len(domain.holes)
        require(1 <= int(hole[1]) <= count, f"the domain has {count} hole(s), counted from 1")
        return Place("holes", None, int(hole[1])), ()
    face = re.fullmatch(r"(\w+) ?==? ?([^=]+)", text)
    is_a_face = face and not (
        domain.cut and parse_scalar(face[2].replace("inf", "0"), scope).flags & nodes.POINT
    )
    require(
        is_a_face or "=" not in text or not domain.cut,
        f"{excerpt(text)} is no surface of 'where' that bounds the domain",
    )
    if face is None:
        hint = suggestion(text, ["boundary", "holes"])
        raise FexlitError(f"unknown place {excerpt(text)}: use {_PLACES}{hint}")
    return _located([(scope.require_axis(face[1]), read_bound(face[2], scope))], domain)


def _periodic(
    name: str, scope: Scope, domain: Domain, equations: Sequence[Condition]
) -> list[Condition]:
    """Match each unknown, and its derivatives below the equations' order, across two faces."""
    axis = scope.require_axis(name)
    require(axis not in domain.parameters, f"{name} is a parameter, so it cannot be periodic")
    require(axis == domain.time or not domain.is_ball, "a ball cannot be periodic")
    require(None not in domain.bounds_of(axis), f"{name} is unbounded, so it cannot be periodic")
    conditions = []
    for u, slope in zip(scope.unknown_names, scope.unknowns, strict=True):
        highest = max(order_in(slope, equation.form, axis) for equation in equations)
        for order in range(max(1, highest)):
            matched = slope
            if axis.size and order:
                matched = sum_over(normal_component(axis) * slope, axis.size)
            what = f"{u}_{name * order}" if order else u if len(equations) > 1 else ""
            label = f"periodic in {name}" + (f" ({what})" if what else "")
            conditions.append(Condition(label, matched, nodes.ZERO, Place("periodic", axis)))
            slope = derivative(slope, axis)
    return conditions
