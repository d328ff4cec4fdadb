"""What an equation demands, in the weak sense, across a surface where something jumps.

The derivative of a jump is a delta function on the surface, and those must cancel. So in
div(D*grad(u)) the flux D*grad(u).n is continuous, and since u is differentiated inside, so is u.
"""

from functools import lru_cache

from fexlit.expression import nodes
from fexlit.expression.calculus import derivative, slope
from fexlit.expression.nodes import UNKNOWN, VECTOR, Node
from fexlit.expression.printing import plain_text
from fexlit.geometry import sampling
from fexlit.geometry.domain import Domain, Place
from fexlit.geometry.singularities import critical_expressions
from fexlit.language.scope import normal_component
from fexlit.problem.conditions import Condition
from fexlit.seeding import generator

_STRENGTH = nodes.data("strength of the jump")


def _outer_derivatives(node: Node) -> list[Node]:
    if node.kind in nodes.DEFERRED or not node.flags & UNKNOWN:
        return [node] * (node.kind in nodes.DEFERRED)
    return list(dict.fromkeys(found for arg in node.args for found in _outer_derivatives(arg)))


def _normal_along(node: Node, domain: Domain) -> Node:
    axis = node.value[0] if node.kind == "curvature" else node.value
    if not axis.position:
        return normal_component(axis)
    vector = domain.axis_at(axis.column)
    return nodes.sum_over(
        normal_component(vector) * derivative(nodes.coordinate(vector), axis), vector.size
    )


def _midway(node: Node) -> Node:
    """Give a coefficient its mean value at the surface, which is the same for both sides."""
    return nodes.ZERO if node.kind == "call" and node.value == "sign" else node


@lru_cache(maxsize=16)
def continuous_quantities(form: Node, domain: Domain) -> tuple[Node, ...]:
    """Return the expressions in `u` and the normal that may not jump across any surface."""
    outer = _outer_derivatives(form)
    if any(node.kind != "derivative" for node in outer):
        # A Hessian is no flux, so it asks for a continuous gradient.
        inner = [derivative(nodes.U, axis) * normal_component(axis) for axis in domain.axes]
        return nodes.U, *[_as_scalar(quantity, domain) for quantity in inner]
    fluxes = [node.args[0] * _normal_along(node, domain) for node in outer]
    found = fluxes
    if len(outer) > 1 or any(flux.flags & VECTOR for flux in fluxes):
        size = domain.vector.size if domain.vector else 0
        jumps = [
            nodes.data(f"jump {k}", size * bool(f.flags & VECTOR)) for k, f in enumerate(fluxes)
        ]
        moved = {node: node + _STRENGTH * jump for node, jump in zip(outer, jumps, strict=True)}
        total = nodes.replace(slope(nodes.replace(form, moved), _STRENGTH), {_STRENGTH: nodes.ZERO})
        total = (
            nodes.rewrite(total, _midway)
            if nodes.rewrite(total, _midway) is not nodes.ZERO
            else total
        )
        found = [nodes.replace(total, dict(zip(jumps, fluxes, strict=True)))]
    for node in outer:
        deeper = continuous_quantities(node.args[0], domain)
        found = [*found, *[quantity * _normal_along(node, domain) for quantity in deeper]]
    scalars = [_as_scalar(quantity, domain) for quantity in found]
    return tuple(quantity for quantity in dict.fromkeys(scalars) if quantity.flags & UNKNOWN)


def _as_scalar(quantity: Node, domain: Domain) -> Node:
    if not quantity.flags & VECTOR or domain.vector is None:
        return quantity
    return nodes.sum_over(quantity * normal_component(domain.vector), domain.vector.size)


def inner_surfaces(root: Node, domain: Domain) -> list[Node]:
    """Return the expressions that are zero where `root` changes from one piece to another."""
    return [
        level
        for level in critical_expressions(root, piecewise=True)
        if not level.flags & VECTOR
        and not any(node.kind == "data" for node in nodes.walk(level))
        and len(sampling.on_surface(domain, level, 8, generator("surfaces"))[0])
    ]


def interface_conditions(equation: Condition, domain: Domain) -> list[Condition]:
    """Return what must be continuous wherever the equation's data change from piece to piece."""
    return [
        Condition(
            f"{_in_words(quantity)} is continuous across {plain_text(level)} = 0",
            quantity,
            nodes.ZERO,
            Place("interface"),
            level,
        )
        for level in inner_surfaces(equation.form, domain)
        for quantity in continuous_quantities(equation.form, domain)
    ]


def _in_words(quantity: Node) -> str:
    normals = [
        node for node in nodes.factors_of(quantity) if nodes.split_power(node)[0].kind == "data"
    ]
    return plain_text(quantity / nodes.mul(*normals))
