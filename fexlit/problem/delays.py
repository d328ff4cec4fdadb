"""Equations that take an unknown at an earlier time, and the history that they then need."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from fexlit.errors import FexlitError, require
from fexlit.expression import nodes
from fexlit.expression.calculus import derivative, substitute
from fexlit.expression.functions import heaviside
from fexlit.expression.nodes import UNKNOWN, Node
from fexlit.expression.printing import plain_text
from fexlit.expression.program import evaluate
from fexlit.expression.substituting import replace_nodes
from fexlit.expression.systems import joined, number_of, unknowns_in
from fexlit.geometry.domain import Domain
from fexlit.language.scope import Scope
from fexlit.language.tokens import normalise
from fexlit.problem.conditions import Condition, order_in
from fexlit.problem.region import given_value

_HISTORY = re.compile(r"(.+) (?:on|for|at) (\w+) ?<=? ?([^<>=]+)")
_TESTED_TIMES, _ROUNDING = 513, 1e-12


def delays_in(form: Node) -> Iterator[Node]:
    """Yield each unknown at another place that stands outside all integrals."""
    if form.kind == "moved":
        yield form
    elif form.kind != "integral" and form.flags & UNKNOWN:
        for arg in form.args:
            yield from delays_in(arg)


def as_initial(entry: str, equations: Sequence[Condition]) -> str | None:
    """Return a history such as 'y = 1 on t <= 0' as the condition at its end, if it is one."""
    found = _HISTORY.fullmatch(" ".join(normalise(entry).split()))
    is_delayed = any(any(delays_in(equation.form)) for equation in equations)
    return f"{found[1]} on {found[2]} = {found[3]}" if found and is_delayed else None


def with_slopes(history: Condition, equations: Sequence[Condition]) -> list[Condition]:
    """Return the initial conditions that a history gives, up to the order of the equations."""
    value, (axis, side) = given_value(history), history.place[1:]
    is_a_start = history.place.kind == "face" and not side
    if axis is None or value is None or not is_a_start or len(unknowns_in(history.form)) > 1:
        raise FexlitError("a history gives one unknown up to the start, as in 'y = 1 on t <= 0'")
    (left,) = unknowns_in(history.form)
    found = [history._replace(left=left, right=value)]
    for _ in range(max(order_in(left, equation.form) for equation in equations) - 1):
        left, value = derivative(left, axis), derivative(value, axis)
        found.append(history._replace(text=f"{history.text} (a slope)", left=left, right=value))
    return found


def with_history(
    equation: Condition, histories: Sequence[Condition], scope: Scope, domain: Domain
) -> Condition:
    """Return an equation in which a delay that reaches before the start takes the history."""
    known = {number_of(history.left): history.right for history in histories}
    past = joined([known.get(k, nodes.ZERO) for k in range(len(scope.unknowns))])
    start, (low, high), changes = domain.bounds[0][0], domain.extent[:, 0], {}
    for delayed in delays_in(equation.form):
        (inner, place), times = delayed.args, np.linspace(low, high, _TESTED_TIMES)
        earlier, slack = evaluate(place, times[:, None]), _ROUNDING * domain.half_widths[0]
        name = f"{scope.unknown_names[number_of(unknowns_in(inner)[0])]}({plain_text(place)})"
        if start is None or not (earlier <= times + slack).all():
            raise FexlitError(f"{name} is no delay from a finite start; for a product, write *")
        if (earlier >= times[0] - slack).all():
            continue
        require(
            all(number_of(unknown) in known for unknown in unknowns_in(inner)),
            f"{name} needs a history, such as '{name.partition('(')[0]} = 1 on "
            f"{domain.axes[0].name} <= {plain_text(start)}'; for a product, write *",
        )
        before, has_begun = substitute(delayed, past), heaviside(place - start)
        held = nodes.make("moved", delayed.value, (inner, start + has_begun * (place - start)))
        changes[delayed] = before + has_begun * (held - before)
    left, right, weak = (replace_nodes(n, changes) for n in (*equation[1:3], equation.weak_form))
    return equation._replace(left=left, right=right, with_impulses=weak) if changes else equation
