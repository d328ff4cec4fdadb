"""Solve an initial-value problem with algebraic constraints, of any index.

Pryce's structural analysis says how often to differentiate each equation so that together they fix
the highest derivatives. The equations' lower derivatives then hold at the start, and with the
conditions give all the initial values.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace

import numpy as np
import torch

from fexlit.expression import nodes
from fexlit.expression.calculus import derivative, weak_derivative
from fexlit.expression.jets import jet_form, outputs_for
from fexlit.expression.nodes import Node
from fexlit.expression.systems import unknowns_in
from fexlit.functionals.blocks import normal_columns
from fexlit.functionals.functional import LeastSquares
from fexlit.guides.boxes import SPLINES_ON_A_BOX
from fexlit.guides.guide import Guide, GuideMethod, Request
from fexlit.problem.conditions import Condition, is_linear_in, order_in
from fexlit.problem.problem import Problem
from fexlit.problem.unknowns import governing
from fexlit.reasons import Declined, Reason
from fexlit.seeding import generator

_ABSENT, _STARTS, _ITERATIONS = -(10**6), 8, 60
# As shares of the natural sizes: a step that ends an iteration, a residual that is rounding, and a
# distance between two initial states, or between one and its conditions, that is no rounding.
_SETTLED, _MET, _DIFFERENT = 1e-14, 1e-9, 1e-3
_DEPENDENT = 1e-11


def differentiations(problem: Problem) -> tuple[np.ndarray, np.ndarray] | None:
    """Return how often each equation is differentiated, and then the order of each unknown."""
    from scipy.optimize import linear_sum_assignment  # Slow to import, and seldom needed.

    forms, unknowns = [equation.form for equation in problem.equations], problem.scope.unknowns
    orders = np.array(
        [[order_in(u, f) if u in unknowns_in(f) else _ABSENT for u in unknowns] for f in forms]
    )
    rows, matched = linear_sum_assignment(orders, maximize=True)
    if orders[rows, matched].min() < 0:
        return None
    # With an initial value of its own, an unknown stays on one branch of a nonlinear constraint.
    least = [int(not all(is_linear_in(u, form) for form in forms)) for u in unknowns]
    times = np.zeros(len(forms), dtype=int)
    while True:
        highest = np.maximum((orders + times[:, None]).max(axis=0), least)
        before, times = times, highest[matched] - orders[rows, matched]
        if (times == before).all():
            return times, highest


class _Start:
    """Forms at the first moment, as functions of all derivatives (unknowns, orders) in units."""

    def __init__(self, problem: Problem, units: np.ndarray) -> None:
        domain, self.units = problem.domain, units
        self._frame, self._time = outputs_for(len(units)), (nodes.coordinate(domain.axes[0]),)
        side, self._domain = problem.conditions[0].place.side, domain
        self.point, self._normal = domain.limits[[side]], np.array([[2.0 * side - 1]])

    def linearised(self, forms: Sequence[Node], state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, jacobian = np.zeros(len(forms)), np.zeros((len(forms), *state.shape))
        for k, form in enumerate(forms):
            compiled = jet_form(form, self._frame, self._time)
            places = [(jet.output, *jet.orders) for jet in compiled.jets]
            jets = [torch.from_numpy((state * self.units)[place][None]) for place in places]
            normals = normal_columns(form, self._domain, self._normal)
            data = {name: torch.from_numpy(column) for name, column in normals.items()}
            value, slopes = compiled.bind(torch.from_numpy(self.point), data).linearised(jets)
            values[k] = float(value[0])
            for place, slope in zip(places, slopes, strict=True):
                jacobian[k][place] = float(slope[0]) * self.units[place]
        jacobian = jacobian.reshape(len(forms), -1)
        lengths = np.linalg.norm(jacobian, axis=1) + np.abs(values) * _MET + 1e-300
        return values / lengths, jacobian / lengths[:, None]

    def nearest_root(self, forms: Sequence[Node], state: np.ndarray) -> np.ndarray:
        for _ in range(_ITERATIONS):
            values, jacobian = self.linearised(forms, state)
            if not (np.isfinite(jacobian).all() and np.isfinite(values).all()):
                break
            step = np.linalg.lstsq(jacobian, -values, _DEPENDENT)[0].reshape(state.shape)
            state = state + step
            if np.abs(step).max() < _SETTLED * max(1, np.abs(state).max()):
                break
        return state

    def miss(self, forms: Sequence[Node], state: np.ndarray) -> float:
        return float(np.nan_to_num(np.abs(self.linearised(forms, state)[0]).max(), nan=np.inf))


def _derivatives(form: Node, problem: Problem, times: int) -> list[Node]:
    found, axis = [form], problem.domain.axes[0]
    for _ in range(times):
        found.append(derivative(found[-1], axis))
        if weak_derivative(found[-2], axis) is not found[-1]:
            raise Declined(Reason.UNUSUAL_SHAPE)
    return found


def _initial_states(
    start: _Start, implied: list[Node], given: list[Node], first: np.ndarray | None
) -> list[np.ndarray]:
    """Return the states that meet the constraints, and nearly the conditions, from some starts."""
    guesses = generator("initial states").uniform(-1, 1, (_STARTS, *start.units.shape))
    guesses[0] = np.abs(guesses[0])
    if start.miss(implied + given, guesses[0]) == np.inf:
        raise Declined(Reason.FIRST_STEP_FAILS)
    if first is not None:
        guesses[0, :, 0] = first / start.units[:, 0]
    states = [start.nearest_root(implied, start.nearest_root(implied + given, g)) for g in guesses]
    return [
        s for s in states if start.miss(implied, s) < _MET and start.miss(given, s) < _DIFFERENT
    ]


@np.errstate(all="ignore")
def _solve(request: Request) -> Guide:
    functional, problem = request.functional, request.functional.problem
    counts = differentiations(problem)
    assert counts is not None and isinstance(functional, LeastSquares)
    (times, highest), length = counts, problem.domain.half_widths[0]
    given, unknowns = [c.form for c in problem.conditions], problem.scope.unknowns
    # A condition on a still higher derivative must agree with further derivatives of the equations.
    further = max(0, *[order_in(u, f) - highest[k] for k, u in enumerate(unknowns) for f in given])
    pairs = list(zip(problem.equations, times, strict=True))
    chains = [_derivatives(equation.form, problem, n + further) for equation, n in pairs]
    implied, orders = [f for chain in chains for f in chain], np.arange(1 + max(highest) + further)
    start = _Start(problem, np.outer(functional.amplitudes, length ** -orders.astype(float)))
    first = request.start and request.start(start.point)[0]
    if not (states := _initial_states(start, implied, given, first)):
        raise Declined(Reason.INCONSISTENT_START)
    state, is_needed = states[0], orders <= highest[:, None]
    jacobian = start.linearised(implied + given, state)[1]
    if np.linalg.matrix_rank(jacobian, _DEPENDENT) < (highest + further + 1).sum():
        raise Declined(Reason.TOO_FEW_CONDITIONS)

    reduced, values = copy(functional), state * start.units
    equations = tuple(
        Condition(equation.text, chain[n], nodes.ZERO, equation.place)
        for (equation, n), chain in zip(pairs, chains, strict=True)
    )
    conditions = tuple(
        Condition("start", slope, nodes.number(float(values[k, n])), problem.conditions[0].place)
        for k, unknown in enumerate(unknowns)
        for n, slope in enumerate(_derivatives(unknown, problem, highest[k])[:-1])
    )
    in_order = tuple(governing(equations, unknowns, problem.domain))
    reduced.problem = problem.restated(
        equations=equations, governing=in_order, conditions=conditions
    )
    sizes = np.array(functional.scales.residuals[: len(times)]) / length**times
    reduced.scales = replace(functional.scales, residuals=sizes.tolist())
    guide = SPLINES_ON_A_BOX.solve(request._replace(functional=reduced))
    is_alone = all(np.abs(other - state)[is_needed].max() < _DIFFERENT for other in states)
    accuracy = max(guide.accuracy, start.miss(given, state))
    return replace(guide, accuracy=accuracy, is_unique=guide.is_unique and is_alone)


def _applies(problem: Problem) -> bool:
    places = {condition.place for condition in problem.conditions}
    is_plain = problem.domain.width == 1 and SPLINES_ON_A_BOX.applies(problem)
    if not (is_plain and len(problem.unknowns) > 1 and len(places) == 1):
        return False
    (place,) = places
    if place.kind != "face" or not np.isfinite(problem.domain.limits[place.side, 0]):
        return False
    if (counts := differentiations(problem)) is None:
        return False
    times, highest = counts
    return bool(times.any() or (not highest.all() and highest.sum() < len(problem.conditions)))


WITH_CONSTRAINTS = GuideMethod(_applies, _solve)
