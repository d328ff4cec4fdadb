"""Find the mirrors that leave a problem unchanged, so that its solution is even about them."""

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.calculus import substitute
from fexlit.expression.nodes import Coordinate, Node
from fexlit.expression.program import evaluate
from fexlit.expression.systems import joined
from fexlit.expression.vectors import sum_over
from fexlit.geometry import sampling
from fexlit.geometry.domain import Domain
from fexlit.geometry.singularities import critical_expressions
from fexlit.problem.conditions import Condition
from fexlit.problem.problem import Problem
from fexlit.seeding import generator

_POINTS = 96
_TOLERANCE = 1e-9


def centre_of(domain: Domain, axis: Coordinate) -> Node | None:
    """Return the exact middle of an axis, which is 0 for the whole line; None for half of it."""
    lower, upper = domain.bounds_of(axis)
    if lower is None or upper is None:
        return nodes.ZERO if lower is upper else None
    return (lower + upper) / 2


def even_axes(problem: Problem) -> frozenset[Coordinate]:
    """Return the axes along which the solution is even; all of `x` is mirrored at once."""
    return frozenset(axis for axis in problem.domain.axes if _is_even(problem, axis))


def _is_even(problem: Problem, axis: Coordinate) -> bool:
    domain, centre = problem.domain, centre_of(problem.domain, axis)
    if centre is None or axis not in domain.space_axes:
        return False
    is_partial = any(
        c.within or c.place.kind == "holes" and c.place.side for c in problem.conditions
    )
    if is_partial or domain.cut:
        return False
    columns, middle = domain.columns(axis), float(evaluate(centre, np.zeros((1, 1)))[0])
    probe = 0.6 + nodes.ZERO
    for k, other in enumerate(domain.axes):
        x = (nodes.coordinate(other) - centre * int(other == axis)) / float(
            domain.half_widths[other.column]
        )
        wave = nodes.call("cos", 1.3 * x) if other == axis else nodes.call("sin", x + 0.4 * k + 0.3)
        probe += (
            0.3
            * (sum_over(wave, other.size) / other.size if other.size else wave)
            / len(domain.axes)
        )

    probe = joined([probe ** (k + 1) for k in range(len(problem.unknowns))])

    def residual(statement: Condition, points: np.ndarray, normals: np.ndarray) -> np.ndarray:
        data = {f"n_{a.name}": normals[:, domain.columns(a)].copy() for a in domain.axes}
        data["eigenvalue"] = np.ones((len(points), 1))
        return np.abs(evaluate(substitute(statement.form, probe), points, data))

    rng, count = generator("mirror"), sampling.affordable(domain, _POINTS, 100_000)
    # Data can be zero at every sampled point and yet lopsided, so their pieces must match too.
    levels = critical_expressions(
        nodes.make("add", None, tuple(c.form for c in problem.statements)), True
    )
    levels = [level for level in levels if all(n.kind != "data" for n in nodes.walk(level))]
    points = sampling.uniform(domain, 4, rng)
    images = points.copy()
    images[:, columns] = 2 * middle - points[:, columns]
    mirrored = [np.abs(evaluate(level, images)).reshape(4, -1) for level in levels]
    for unmirrored in (np.abs(evaluate(level, points)).reshape(4, -1) for level in levels):
        if not any(np.allclose(unmirrored, other) for other in mirrored):
            return False
    for statement in problem.statements:
        place = statement.place
        if place.kind == "periodic":
            continue
        if place.kind in ("interior", "average"):
            points = np.vstack(
                [
                    sampling.uniform(domain, count, rng),
                    *[s.probes.hidden.points for s in problem.surveys],
                ]
            )
            normals = np.zeros_like(points)
        else:
            points, normals = statement.sample(domain, count, rng)
        images, turned = points.copy(), normals.copy()
        images[:, columns], turned[:, columns] = (
            2 * middle - points[:, columns],
            -normals[:, columns],
        )
        if place.kind == "holes" and np.abs(domain.depth(images)).max() > _TOLERANCE:
            return False
        if place.axis and domain.axis_at(place.axis.column) == axis:
            place = place._replace(side=1 - place.side)
        if any(
            not np.allclose(images[:, a.column], points[:, a.column]) for a, _ in statement.pins
        ):
            return False
        unmirrored = residual(statement, points, normals)
        if not any(
            np.allclose(
                residual(other, images, turned),
                unmirrored,
                rtol=_TOLERANCE,
                atol=_TOLERANCE * np.median(unmirrored),
            )
            for other in problem.statements
            if (other.place, other.pins) == (place, statement.pins)
        ):
            return False
    return True


def tells_components_apart(problem: Problem) -> bool:
    """Whether a statement could change if the components of the vector changed places."""
    return any(
        node.kind in ("index", "weights", "shift", "matvec")
        or (node.kind == "curvature" and node.value[1] is not None)
        or (node.kind in ("coordinate", "derivative") and node.value.position)
        for node in nodes.walk(*[statement.form for statement in problem.statements])
    )
