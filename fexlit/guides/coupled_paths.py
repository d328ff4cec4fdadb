"""Bound the error of a system whose unknowns diffuse, and are coupled through their values alone.

Random paths give each unknown's error with the others taken as right. What the others' errors add
to it is bounded by Gronwall's inequality, from the size of the coupling.
"""

import numpy as np
from scipy.linalg import expm

from fexlit.expression import nodes
from fexlit.expression.calculus import derivative, slope, substitute
from fexlit.expression.nodes import Node
from fexlit.expression.program import evaluate
from fexlit.expression.substituting import replace_nodes
from fexlit.expression.systems import component, unknowns_in
from fexlit.geometry import sampling
from fexlit.guides.paths import RandomPaths
from fexlit.problem.conditions import order_in
from fexlit.problem.problem import Problem
from fexlit.reasons import Declined, Reason

_POINTS = 200


def coupled_error(problem: Problem, formula: Node, count: int, rng: np.random.Generator) -> float:
    """Return a relative L2 error for the worst unknown, from about `count` paths for each.

    Raises:
        Declined: If the system is not of that kind.
    """
    domain, unknowns = problem.domain, problem.scope.unknowns
    pairs = [
        (u, e.form)
        for governed, e in zip(unknowns, problem.governing, strict=True)
        for u in unknowns
        if u is not governed
    ]
    is_weak = all(len(unknowns_in(c.form)) == 1 for c in problem.conditions)
    if not (domain.time and is_weak) or any(order_in(u, form) for u, form in pairs):
        raise Declined(Reason.COUPLED_DERIVATIVES)
    points = sampling.uniform(domain, sampling.affordable(domain, _POINTS, 100_000), rng)

    def size(form: Node) -> float:
        return float(np.sqrt(np.mean(evaluate(substitute(form, formula), points) ** 2)))

    sizes, direct = np.array([size(u) or 1.0 for u in unknowns]), np.zeros(len(unknowns))
    coupling = np.zeros((len(unknowns),) * 2)
    for k, (governed, equation) in enumerate(zip(unknowns, problem.governing, strict=True)):
        paths, its_formula = RandomPaths(problem.about(k, formula)), component(formula, k)
        paths.require_enough_conditions(its_formula)
        rate = _slope_by(equation.form, derivative(governed, domain.time))
        if rate is nodes.ZERO:
            raise Declined(Reason.NO_RATE)
        direct[k] = count and sizes[k] * paths.relative_error(its_formula, count, rng)
        coupling[k] = [
            0 if u is governed else size(_slope_by(equation.form, u) / rate) for u in unknowns
        ]
    span = 2 * domain.half_widths[domain.time.column]
    spread = expm(np.nan_to_num(coupling * span).clip(max=50))
    return float((spread @ direct / sizes).max())


def _slope_by(form: Node, atom: Node) -> Node:
    """Differentiate a form by one unknown's value or rate, with all its other atoms held."""
    atoms = [node for node in nodes.walk(form) if node.kind in ("unknown", *nodes.DEFERRED)]
    held = {
        n: nodes.data(f"atom {k}", int(bool(n.flags & nodes.VECTOR))) for k, n in enumerate(atoms)
    }
    if atom not in held:
        return nodes.ZERO
    found = slope(replace_nodes(form, held), held[atom])
    return replace_nodes(found, {stand_in: node for node, stand_in in held.items()})
