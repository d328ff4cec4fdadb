"""The unknowns of a system: which equation governs each, and each one's statements alone."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fexlit.errors import FexlitError, located, require
from fexlit.expression import nodes
from fexlit.expression.calculus import substitute
from fexlit.expression.nodes import Node
from fexlit.expression.systems import components, joined, unknowns_in
from fexlit.geometry.domain import INTERIOR, Domain
from fexlit.language.scope import Scope
from fexlit.problem.conditions import Condition, order_in
from fexlit.problem.description import as_entries, new_name
from fexlit.problem.naming import mentions, name_of_unknown, names_of_unknowns, undifferentiated
from fexlit.problem.unsupported import naming_features

MAX_UNKNOWNS = 32
# In matching equations to unknowns, a derivative in time outweighs all those in space.
_WEIGHT_OF_TIME = 10


def require_matching_counts(equations: int, names: Sequence[str], are_listed: bool) -> None:
    listed = f" ({', '.join(names)})" if names else ""
    require(
        equations == len(names),
        f"there are {equations} equation(s) for {len(names)} unknown(s){listed}; "
        + ("give one equation for each" if are_listed else "name them in 'unknowns'"),
    )


def governing(
    equations: Sequence[Condition], unknowns: Sequence[Node], domain: Domain
) -> list[Condition]:
    """Return an equation for each unknown, if possible the one that differentiates it most."""
    if len(equations) == 1:
        return list(equations)

    from scipy.optimize import linear_sum_assignment  # Slow to import, and seldom needed.

    def claim(u: Node, form: Node) -> int:
        in_time = order_in(u, form, domain.time) if domain.time else 0
        return (u in unknowns_in(form)) + order_in(u, form) + _WEIGHT_OF_TIME * in_time

    claims = np.array([[claim(u, equation.form) for equation in equations] for u in unknowns])
    for u, its_claims in zip(unknowns, claims, strict=True):
        require(its_claims.any(), f"the unknown {u.value[1]} appears in no equation")
    return [equations[k] for k in linear_sum_assignment(claims, maximize=True)[1]]


def statements_about(
    number: int, statements: Sequence[Condition], scope: Scope, others: Node = nodes.ZERO
) -> list[Condition]:
    """Return the equations, and one unknown's own conditions, with `others` for the rest."""
    if len(scope.unknowns) == 1:
        return list(statements)
    formulas = components(others, len(scope.unknowns))
    formulas[number] = nodes.U
    stand_in = joined(formulas)
    return [
        statement._replace(
            left=substitute(statement.left, stand_in),
            right=substitute(statement.right, stand_in),
            with_impulses=substitute(statement.weak_form, stand_in),
        )
        for statement in statements
        if statement.place == INTERIOR or unknowns_in(statement.form) == [scope.unknowns[number]]
    ]


def with_unknowns(
    scope: Scope,
    eigenvalue: str | None,
    unknowns: object,
    equations: list[Any],
    entries: list[Any],
    defined: list[str],
    bodies: Sequence[str] = (),
) -> Scope:
    """Return the scope with the names of the unknowns, as given or as the statements show them.

    The `bodies` of the definitions count where the equations alone show too few.
    """
    names: list[str] = []
    with (
        located("problem.equation" if unknowns is None else "problem.unknowns"),
        naming_features(equations),
    ):
        if unknowns is not None:
            listed = as_entries(unknowns.split(",") if isinstance(unknowns, str) else unknowns)
            for given in listed:
                taken = replace(scope, unknown_names=tuple(names))
                names.append(new_name(given, taken, "an unknown"))
        elif len(equations) > 1:
            names = names_of_unknowns(equations, defined, scope)
            if len(names) < len(equations):
                names = names_of_unknowns([*equations, *bodies], defined, scope)
            more = undifferentiated(equations, [*defined, *names], names, scope)
            names += more if names and len(names) + len(more) == len(equations) else []
        else:
            defined = [*defined, str(eigenvalue)]
            names = [name_of_unknown(equations[0], entries, defined, scope)]
            if names == ["u"] and not mentions("u", [equations[0], *entries, *bodies], scope):
                names = names_of_unknowns(bodies, defined, scope)[:1] or names
        require_matching_counts(len(equations), names, unknowns is not None)
        require(len(names) <= MAX_UNKNOWNS, f"there are over {MAX_UNKNOWNS} unknowns")
    for name in filter(scope.axis, names):
        raise FexlitError(
            f"problem.domain: '{name}' is the unknown, so it cannot name a coordinate"
        )
    return replace(scope, unknown_names=tuple(names))
