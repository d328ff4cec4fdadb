"""What an equation does to plane waves, with its coefficients frozen at a few places.

Two resolutions agree if both are too coarse for a wave that resonates, grows or lies lowest.
"""

import math

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.calculus import derivative_order, substitute
from fexlit.expression.nodes import Node
from fexlit.expression.program import evaluate
from fexlit.functionals.functional import Functional
from fexlit.geometry import sampling
from fexlit.geometry.domain import Domain
from fexlit.problem.integrals import is_nonlocal
from fexlit.problem.problem import Problem
from fexlit.problem.region import initial_conditions
from fexlit.seeding import generator

# The phases over a half-width of the waves that are tried, and their share of the solution's size.
PHASES, _SMALL = np.geomspace(1, 3000, 120), 1e-6
_PLACES = 7


def _at_places(form: Node, domain: Domain, column: int) -> np.ndarray:
    """Return (places, waves), for a form in each wave's number `k` and its crest `here`."""
    points = np.repeat(sampling.uniform(domain, _PLACES, generator("waves")), len(PHASES), axis=0)
    numbers = np.tile(PHASES, _PLACES)[:, None] / domain.half_widths[column]
    data = {"k": numbers, "here": points[:, [column]]}
    data |= {"now": points[:, [domain.time.column]]} if domain.time else {}
    with np.errstate(all="ignore"):
        return evaluate(form, points, data).reshape(_PLACES, -1)


def _wave(domain: Domain, column: int) -> Node:
    x = nodes.coordinate(domain.coordinate_at(column))
    return nodes.call("cos", nodes.data("k") * (x - nodes.data("here")))


def symbol(linear_form: Node, domain: Domain, column: int) -> np.ndarray:
    """Return (places, waves): a form's value at the crest of each wave along a column."""
    return _at_places(substitute(linear_form, _wave(domain, column)), domain, column)


def resonant_phase(problem: Problem, column: int) -> float:
    """Return the phase over a half-width of the waves that a steady linear problem has by itself.

    A smooth solution need not show them, but near a resonance they are most of its error.
    """
    if problem.domain.time or is_nonlocal(problem):
        return 0.0
    if len(problem.unknowns) > 1:
        return max(resonant_phase(problem.about(k), column) for k in range(len(problem.unknowns)))
    if not problem.equation.is_linear:
        return 0.0
    values = symbol(problem.equation.form - problem.equation.source, problem.domain, column)
    return float(np.median(((values[:, 1:] * values[:, :-1] < 0) * PHASES[:-1]).max(axis=1)))


@np.errstate(all="ignore")
def growth_of_waves(functional: Functional, formula: Node) -> np.ndarray:
    """Return the logarithm of the factor by which each wave would grow over the whole time."""
    problem, domain = functional.problem, functional.domain
    initial = initial_conditions(problem.conditions, domain)
    if not (initial and domain.time and len(domain.space)) or len(problem.unknowns) > 1:
        return 0 * PHASES
    form, column = problem.equation.form, int(domain.space[0])
    if is_nonlocal(problem) or not (order := derivative_order(form, domain.time)):
        return 0 * PHASES

    def effect(change: Node) -> np.ndarray:
        step = _SMALL * functional.amplitude * change
        above, below = (substitute(form, formula + sign * step) for sign in (1, -1))
        return _at_places(above, domain, column) - _at_places(below, domain, column)

    wave = _wave(domain, column)
    inertia = effect((nodes.coordinate(domain.time) - nodes.data("now")) ** order * wave)
    forwards = (1 - 2 * initial[0].place.side) ** order
    rates = np.nan_to_num(-forwards * math.factorial(order) * effect(wave) / inertia, posinf=0)
    span = 2 * domain.half_widths[domain.time.column]
    return span * np.median(rates, axis=0).clip(min=0) ** (1 / order)
