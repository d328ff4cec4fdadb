"""Modes as the search sees them: one as its guide, and several as the unknowns of a system."""

from dataclasses import replace

import numpy as np

from fexlit.errors import FexlitError
from fexlit.expression import nodes
from fexlit.expression.nodes import Node
from fexlit.expression.substituting import replace_nodes
from fexlit.expression.systems import unknowns_named
from fexlit.functionals.eigen import LocalEigenvalue, finite_conditions, with_eigenvalue
from fexlit.geometry.domain import Domain, Place
from fexlit.guides.guide import Field, Guide, GuideMethod, Request
from fexlit.guides.spectrum import Modes, covering, lowest_modes
from fexlit.problem.conditions import Condition
from fexlit.problem.problem import Problem
from fexlit.reasons import Declined, Reason


def mode_names(problem: Problem) -> tuple[str, ...]:
    stem = problem.unknown + "_" * problem.unknown[-1].isdigit()
    return tuple(f"{stem}{k + 1}" for k in range(problem.modes))


def _about(statement: Condition, unknown: Node) -> Condition:
    left, right, weak = (
        replace_nodes(side, {nodes.U: unknown})
        for side in (statement.left, statement.right, statement.weak_form)
    )
    text = f"{statement.text} ({unknown.value[1]})"
    return statement._replace(text=text, left=left, right=right, with_impulses=weak)


def _decays(domain: Domain) -> list[Condition]:
    return [
        Condition("decay", nodes.U, nodes.ZERO, Place("face", axis, side))
        for axis, bounds in zip(domain.axes, domain.bounds, strict=True)
        for side, bound in enumerate(bounds)
        if bound is None
    ]


def _one_at(point: np.ndarray, domain: Domain) -> Condition:
    pins = tuple((domain.coordinate_at(k), nodes.number(at)) for k, at in enumerate(point.tolist()))
    return Condition("height", nodes.U, nodes.ONE, Place("pinned"), pins=pins)


def as_system(problem: Problem) -> Problem:
    """Return the system whose unknowns are the lowest modes, with their eigenvalues put in."""
    try:
        modes = lowest_modes(problem)
    except Declined as failure:
        raise FexlitError(
            f"problem.modes: the lowest {problem.modes} are not found: {failure}"
        ) from None
    names, domain = mode_names(problem), covering(problem.domain, modes.ends)
    shared = [*finite_conditions(problem), *_decays(domain)]
    equations, demands = [], []
    for unknown, value, peak in zip(
        unknowns_named(names), modes.eigenvalues, modes.peaks, strict=False
    ):
        equations.append(
            _about(with_eigenvalue(problem.equation, nodes.number(float(value))), unknown)
        )
        demands += [_about(condition, unknown) for condition in (*shared, _one_at(peak, domain))]
    return problem.restated(
        scope=replace(problem.scope, unknown_names=names),
        domain=domain,
        equations=tuple(equations),
        governing=tuple(equations),
        conditions=tuple(c for c in demands if c.surface is None),
        interfaces=tuple(c for c in demands if c.surface is not None),
        eigenvalue=None,
        modes_of=problem,
    )


def mode_alone(system: Problem, number: int) -> LocalEigenvalue:
    """Return the functional that admits one unknown of such a system, and finds its eigenvalue."""
    assert system.modes_of is not None
    modes, eigen = lowest_modes(system.modes_of), LocalEigenvalue(system.modes_of, system.domain)
    eigen.steer_by(lambda points: modes.at(points)[:, [number]])
    return eigen


def _guide(modes: Modes, values: Field, domain: Domain) -> Guide:
    columns = tuple(range(domain.width))
    return Guide(values, domain, modes.method, columns, modes.mode_accuracy, modes.mesh)


def _all_modes(request: Request) -> Guide:
    system = request.functional.problem
    assert system.modes_of is not None
    modes = lowest_modes(system.modes_of)
    return _guide(modes, lambda points: modes.at(points)[:, : system.modes], system.domain)


def _lowest_mode(request: Request) -> Guide:
    """Return the lowest mode, where having no node does not tell the search which that is."""
    eigen = request.functional
    assert isinstance(eigen, LocalEigenvalue)
    if eigen.has_nodeless_ground:
        raise Declined(Reason.NOT_NEEDED)
    modes = lowest_modes(eigen.problem)
    eigen.steer_by(modes.at)
    height = modes.at(eigen.anchor)[0, 0]
    return _guide(modes, lambda points: modes.at(points)[:, 0] / height, eigen.domain)


ALL_MODES = GuideMethod(lambda problem: problem.modes_of is not None, _all_modes)
LOWEST_MODE = GuideMethod(lambda problem: bool(problem.eigenvalue), _lowest_mode)
