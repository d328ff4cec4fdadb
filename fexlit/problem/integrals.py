"""What a problem's integrals demand of it."""

import numpy as np

from fexlit.errors import require
from fexlit.expression import nodes
from fexlit.expression.calculus import substitute
from fexlit.expression.integrals import FINER_POINTS, Rule, dummy, integral
from fexlit.expression.nodes import INTEGRAL, Node
from fexlit.expression.program import evaluate
from fexlit.expression.substituting import replace_nodes
from fexlit.expression.systems import joined
from fexlit.geometry import sampling
from fexlit.geometry.domain import Domain
from fexlit.problem.conditions import Condition
from fexlit.problem.contents import Contents
from fexlit.seeding import generator

_SHARES = (1e-3, 0.5, 1 - 1e-3)
_ROUNDING = 1e-9
_FINEST_POINTS = 1001
# A rule that converges changes less, when refined, than this many times its last change.
_GROWTH = 10
# Changes below this share of an integral, or this size, are rounding.
_LOST_DIGITS, _NOTHING = 1e-7, 1e-13


def is_nonlocal(problem: Contents) -> bool:
    """Whether an unknown stands under an integral, or is delayed."""
    used = nodes.walk(*[statement.form for statement in problem.statements])
    return any(node.kind in ("integral", "moved") and node.flags & nodes.UNKNOWN for node in used)


def check_integrals(statement: Condition, domain: Domain, unknowns: int) -> None:
    """Refuse an integral that needs an unknown outside the domain, or that no rule resolves."""
    if not statement.form.flags & INTEGRAL:
        return
    rng, kind = generator("integrals"), statement.place.kind
    is_inner = kind in ("interior", "average", "periodic")
    points = sampling.uniform(domain, 64, rng) if is_inner else statement.sample(domain, 64, rng)[0]
    for node in [node for node in nodes.walk(statement.form) if node.kind == "integral"]:
        _require_resolved(node, domain, points, unknowns)
        integrand, lower, upper = node.args
        calls = [inner for inner in nodes.walk(integrand) if inner.kind == "moved"]
        for axis, place in [pair for c in calls for pair in zip(c.value, c.args[1:], strict=True)]:
            along = [{dummy(node.value.name): lower + s * (upper - lower)} for s in _SHARES]
            values = np.concatenate([evaluate(replace_nodes(place, at), points) for at in along])
            low, high = domain.limits[:, axis.column]
            margin = _ROUNDING * domain.half_widths[axis.column]
            require(
                low - margin <= values.min() and values.max() <= high + margin,
                f"an integral needs the unknown where {axis.name} is outside [{low:g}, {high:g}]",
            )


def _require_resolved(node: Node, domain: Domain, points: np.ndarray, unknowns: int) -> None:
    """Rules that all step over a narrow peak agree with each other, and so pass for exact."""
    offsets = [
        (nodes.coordinate(axis) - float(middle)) / float(width)
        for axis, middle, width in zip(domain.axes, domain.middle, domain.half_widths, strict=True)
    ]
    probe = nodes.call("exp", nodes.add(*[offset - offset**2 for offset in offsets]) / 3)
    (integrand, *ends), given = node.args, node.value
    rules = given, given._replace(points=FINER_POINTS), Rule(given.name, _FINEST_POINTS, True)
    forms = [substitute(integral(integrand, r, *ends), joined([probe] * unknowns)) for r in rules]
    with np.errstate(all="ignore"):
        values = np.array([evaluate(form, points) for form in forms])
    values = values[:, np.isfinite(values).all(axis=0)]
    first, second = np.abs(np.diff(values, axis=0)).max(axis=1, initial=0)
    require(
        second <= _GROWTH * first + _LOST_DIGITS * np.abs(values).max(initial=0) + _NOTHING,
        "an integrand has a peak too narrow for the quadrature; bring the bounds closer around it",
    )
