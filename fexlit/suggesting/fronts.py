"""Similarity variables: the distance from a jump, kink or wall over the width of its layer."""

from typing import NamedTuple

from fexlit.expression import nodes
from fexlit.expression.calculus import derivative
from fexlit.expression.nodes import POINT, VECTOR, Node
from fexlit.expression.program import constant_value
from fexlit.expression.substituting import replace_nodes
from fexlit.geometry.singularities import critical_expressions
from fexlit.problem.problem import Problem
from fexlit.problem.region import initial_conditions
from fexlit.reasons import Declined
from fexlit.suggesting import shapes
from fexlit.suggesting.smoothing import LEAST_WIDTH, Spreading

_MAX_FRONTS = 4
# Keeps a logarithm finite on the face where its coordinate is zero.
_TINY = LEAST_WIDTH


class Fronts(NamedTuple):
    """The similarity variables with their natural weights, and the root of the elapsed time."""

    variables: tuple[tuple[Node, float], ...] = ()
    spread: Node | None = None


def find_fronts(problem: Problem, amplitude: float) -> Fronts:
    """Return a front for each break in the initial data, and for the wall of a half-space."""
    domain = problem.domain
    steps = [
        level
        for condition in initial_conditions(problem.conditions, domain)
        for level in critical_expressions(condition.form, piecewise=True)
        if not level.flags & VECTOR
    ]
    inner = critical_expressions(nodes.make("add", None, tuple(steps)), piecewise=True)
    levels = [branch for level in steps if level not in inner for branch in _branches(level)]
    for axis in domain.space_axes:
        gaps = [gap for side in (0, 1) if (gap := shapes.distance(domain, axis, side))]
        has_wall = any(
            c.place.axis == axis or c.place.kind == "boundary" for c in problem.conditions
        )
        levels += gaps if len(gaps) == 1 and has_wall and not axis.size else []
    try:
        spreading = Spreading(problem, amplitude) if levels else None
    except Declined:
        spreading = None
    if spreading is None:
        return Fronts()
    straightened = [
        min([level, *_as_logarithm(level, problem)], key=spreading.unevenness) for level in levels
    ]
    # The fit finds each rate anyway, so it goes into the weight, where it can be made exact.
    root = spreading.elapsed**nodes.HALF
    variables = [
        (h / (root + LEAST_WIDTH), 1 / rate)
        for h in straightened
        if (rate := spreading.rate_along(h))
    ]
    return Fronts(tuple(variables[:_MAX_FRONTS]), root)


def _branches(level: Node) -> list[Node]:
    """Return a level such as |x| - 1 as its two smooth branches."""
    kinks = [node for node in nodes.walk(level) if node.kind == "call" and node.value == "abs"]
    return [replace_nodes(level, {k: s * k.args[0]}) for k in kinks[:1] for s in (1, -1)] or [level]


def _as_logarithm(level: Node, problem: Problem) -> list[Node]:
    """Return log(x/a) for a level x - a, which spreads evenly where noise is in proportion to x."""
    used = [node for node in nodes.walk(level) if node.kind == "coordinate"]
    if len(used) != 1 or used[0].value.size or problem.domain.limits[0, used[0].value.column] < 0:
        return []
    slope = derivative(level, used[0].value)
    if slope.flags & POINT or slope is nodes.ZERO:
        return []
    zero = -replace_nodes(level, {used[0]: nodes.ZERO}) / slope
    return [nodes.call("log", used[0] / zero + _TINY)] if constant_value(zero) > 0 else []
