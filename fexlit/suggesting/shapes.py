"""Expressions that a domain's geometry gives: distances, and factors that vanish on its edges."""

from fractions import Fraction
from functools import partial, reduce

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.nodes import Coordinate, Node
from fexlit.expression.vectors import product_over, sum_over
from fexlit.geometry import sampling
from fexlit.geometry.cuts import Cut
from fexlit.geometry.domain import Domain, Hole, Place
from fexlit.geometry.surfaces import Corner

# In half-widths. It keeps the angle at a corner from being 0/0.
_LEAST_RADIUS = 1e-14


def rounded(value: float, digits: int = 2) -> Node:
    """Return a short exact number near a value, which no fit will change."""
    return nodes.number(Fraction(f"{value:.{digits}g}"))


def over_components(node: Node, axis: Coordinate, product: bool = False) -> Node:
    if not axis.size:
        return node
    return (product_over if product else sum_over)(node, axis.size)


def length_of(domain: Domain, axis: Coordinate) -> Node:
    return rounded(domain.half_widths[axis.column])


def distance(domain: Domain, axis: Coordinate, side: int) -> Node | None:
    """Return the distance from a face, or None if it lies at infinity."""
    bound = domain.bounds_of(axis)[side]
    return None if bound is None else (nodes.coordinate(axis) - bound) * (1 - 2 * side)


def stretched(domain: Domain, axis: Coordinate) -> Node:
    """Return a coordinate that maps an unbounded axis into [-1, 1], and its sampled part well."""
    length = length_of(domain, axis)
    if inward := distance(domain, axis, 0) or distance(domain, axis, 1):
        return inward / (inward + length)
    offset = nodes.coordinate(axis) - rounded(domain.middle[axis.column].round(6))
    return offset / (offset**2 + length**2 / 4) ** nodes.HALF


def faces_at(domain: Domain, place: Place) -> list[tuple[Coordinate, int]]:
    if place.kind == "face" and place.axis:
        return [(place.axis, place.side)]
    is_box = place.kind == "boundary" and not domain.is_ball
    if is_box and domain.cut:
        return [(piece.axis, piece.side) for piece in sampling.pieces_of(domain) if piece.axis]
    return [(axis, side) for axis in domain.space_axes for side in (0, 1)] if is_box else []


def wall(domain: Domain, axis: Coordinate, sides: set[int]) -> Node:
    """Return, for each component, a factor of order one that is zero on those faces of an axis."""
    if domain.bounds_of(axis) == (None, None):
        return nodes.mul(*[1 + (1 - 2 * side) * stretched(domain, axis) for side in sides])
    gaps = [distance(domain, axis, side) for side in sorted(sides)]
    if None in domain.bounds_of(axis):
        return nodes.mul(
            *[stretched(domain, axis) if gap else 1 - stretched(domain, axis) for gap in gaps]
        )
    return nodes.mul(*filter(None, gaps)) * rounded(domain.half_widths[axis.column] ** -len(gaps))


def squared_distance(domain: Domain, hole: Hole) -> Node:
    """Return the square of the distance from a hole's centre, in units of its radius."""
    total, entries = nodes.ZERO, list(hole.center)
    for axis in domain.space_axes:
        of_axis, entries = entries[: axis.size or 1], entries[axis.size or 1 :]
        centre = (
            of_axis[0] if len(set(of_axis)) == 1 else nodes.weights(float(c.value) for c in of_axis)
        )
        total += over_components((nodes.coordinate(axis) - centre) ** 2, axis)
    return total / hole.radius**2


def inside_ball(domain: Domain) -> Node:
    total = nodes.ZERO
    for axis in domain.space_axes:
        lower, upper = domain.bounds_of(axis)
        assert lower is not None and upper is not None
        total += over_components(
            ((2 * nodes.coordinate(axis) - lower - upper) / (upper - lower)) ** 2, axis
        )
    return 1 - total


def inside_cut(cut: Cut) -> Node:
    """Return a function that is positive inside a cut and zero on its edge, after Rvachev."""
    levels = [h * rounded(1 / scale, 1) for h, scale in zip(cut.levels, cut.scales, strict=True)]
    if len(cut.clauses) == 1:
        return nodes.mul(*levels)

    def combined(sign: int, a: Node, b: Node) -> Node:
        return a + b + sign * (a**2 + b**2) ** nodes.HALF

    clauses = [reduce(partial(combined, -1), [levels[k] for k in clause]) for clause in cut.clauses]
    return reduce(partial(combined, 1), clauses)


def around(corner: Corner, domain: Domain) -> tuple[Node, Node]:
    """Return the distance from a corner and the angle from its bisector, which jumps outside."""
    x, y = (
        nodes.coordinate(domain.coordinate_at(k)) - rounded(corner.point[k].round(14), 15)
        for k in range(2)
    )
    cosine, sine = (rounded(f(corner.bisector).round(15), 15) for f in (np.cos, np.sin))
    radius = (x**2 + y**2 + rounded(_LEAST_RADIUS * domain.half_widths.min(), 1) ** 2) ** nodes.HALF
    return radius, 2 * nodes.call(
        "atan", (y * cosine - x * sine) / (radius + x * cosine + y * sine)
    )


def vanishing_on(domain: Domain, places: list[Place], steepness: int = 0) -> Node:
    """Return a factor that is zero on the places; with `steepness`, near 1 away from them."""
    sides: dict[Coordinate, set[int]] = {}
    for axis, side in (face for place in places for face in faces_at(domain, place)):
        sides.setdefault(axis, set()).add(side)

    def flattened(factor: Node) -> Node:
        return nodes.call("tanh", steepness * factor) if steepness else factor

    factors = [
        over_components(flattened(wall(domain, a, its_sides)), a, True)
        for a, its_sides in sides.items()
    ]
    kinds = {place.kind for place in places}
    if domain.is_ball and "boundary" in kinds:
        factors.append(flattened(inside_ball(domain)))
    for number, hole in enumerate(domain.holes, 1):
        if {Place("holes"), Place("holes", None, number)} & set(places):
            factors.append(flattened(1 - 1 / squared_distance(domain, hole)))
    if domain.cut and "boundary" in kinds:
        factors.append(inside_cut(domain.cut))
    elif domain.cut and len(domain.cut.clauses) == 1:
        factors += [domain.cut.levels[place.side] for place in places if place.kind == "surface"]
    return nodes.mul(*factors)


def corners(domain: Domain) -> list[tuple[Node, Node]]:
    """Return the squared distance from each corner of a plane box, and the angle around it."""
    axes = domain.space_axes
    if len(axes) != 2 or domain.vector or domain.is_ball or domain.cut:
        return []
    gaps = [[distance(domain, axis, side) for side in (0, 1)] for axis in axes]
    tiny = rounded(1e-6 * np.min(domain.half_widths[domain.space]), 1)
    return [
        (a**2 + b**2 + tiny**2, nodes.call("atan", (a - b) / (a + b + tiny)))
        for a in gaps[0]
        for b in gaps[1]
        if a and b
    ]
