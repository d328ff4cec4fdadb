"""What an equation demands, in the weak sense, across a surface where something jumps.

The derivative of a jump is a delta function on the surface, and those must cancel. So in
div(D*grad(u)) the flux D*grad(u).n is continuous, and since u is differentiated inside, so is u.
"""

from collections.abc import Sequence
from functools import lru_cache

from fexlit.errors import require
from fexlit.expression import nodes
from fexlit.expression.calculus import derivative, slope, without_impulses
from fexlit.expression.functions import is_a_step
from fexlit.expression.nodes import UNKNOWN, VECTOR, Node
from fexlit.expression.printing import Notation, plain_text
from fexlit.expression.substituting import replace_nodes, rewrite
from fexlit.expression.systems import unknowns_in
from fexlit.expression.vectors import sum_over
from fexlit.geometry import sampling
from fexlit.geometry.domain import Domain, Place
from fexlit.geometry.singularities import critical_expressions
from fexlit.language.scope import Scope, normal_component
from fexlit.problem.conditions import Condition
from fexlit.seeding import generator

_STRENGTH = nodes.data("strength of the jump")


def _outer_derivatives(node: Node) -> list[Node]:
    if node.kind in (*nodes.DEFERRED, "impulse"):
        return [node]
    if not node.flags & nodes.POINT or node.kind == "integral":
        return []
    return list(dict.fromkeys(found for arg in node.args for found in _outer_derivatives(arg)))


def _normal_along(node: Node, domain: Domain) -> Node:
    axis = node.value[0] if node.kind == "curvature" else node.value
    if not axis.position:
        return normal_component(axis)
    vector = domain.axis_at(axis.column)
    return sum_over(
        normal_component(vector) * derivative(nodes.coordinate(vector), axis), vector.size
    )


def _midway(node: Node) -> Node:
    """Give a coefficient its mean value at the surface, which is the same for both sides."""
    return nodes.ZERO if node.kind == "call" and node.value == "sign" else node


@lru_cache(maxsize=16)
def continuous_quantities(form: Node, domain: Domain) -> tuple[Node, ...]:
    """Return the expressions in `u` and the normal that may not jump across any surface."""
    outer = _outer_derivatives(form)
    if any(node.kind not in ("derivative", "impulse") for node in outer):
        # A Hessian is no flux, so it asks for a continuous gradient.
        unknowns = unknowns_in(form)
        inner = [derivative(u, a) * normal_component(a) for u in unknowns for a in domain.axes]
        return *unknowns, *[_as_scalar(quantity, domain) for quantity in inner]
    fluxes = [node.args[0] * _normal_along(node, domain) for node in outer]
    found = fluxes
    if len(outer) > 1 or any(flux.flags & VECTOR for flux in fluxes):
        size = domain.vector.size if domain.vector else 0
        jumps = [
            nodes.data(f"jump {k}", size if f.flags & VECTOR else 0) for k, f in enumerate(fluxes)
        ]
        moved = {node: node + _STRENGTH * jump for node, jump in zip(outer, jumps, strict=True)}
        total = replace_nodes(slope(replace_nodes(form, moved), _STRENGTH), {_STRENGTH: nodes.ZERO})
        total = rewrite(total, _midway) if rewrite(total, _midway) is not nodes.ZERO else total
        found = [replace_nodes(total, dict(zip(jumps, fluxes, strict=True)))]
    for node in outer:
        deeper = continuous_quantities(node.args[0], domain)
        found = [*found, *[quantity * _normal_along(node, domain) for quantity in deeper]]
    scalars = [without_impulses(_as_scalar(quantity, domain)) for quantity in found]
    return tuple(quantity for quantity in dict.fromkeys(scalars) if quantity.flags & UNKNOWN)


def _as_scalar(quantity: Node, domain: Domain) -> Node:
    if not quantity.flags & VECTOR or domain.vector is None:
        return quantity
    return sum_over(quantity * normal_component(domain.vector), domain.vector.size)


def has_a_plain_weak_form(equation: Condition) -> bool:
    """Whether the interface conditions say all that the equation's jumps demand.

    They do not for a derivative of a delta function, for one times a derivative of u, which has no
    value there, nor for a flux with something like sign(x) of the whole vector.
    """
    used = list(nodes.walk(equation.weak_form))
    impulses = {node for node in used if node.kind == "impulse"}
    for node in used:
        kinds = {inner.kind for inner in nodes.walk(*node.args)} if impulses else set()
        if (
            node.kind == "mul"
            and sum(not impulses.isdisjoint(nodes.walk(a)) for a in node.args) > 1
        ):
            return False
        if "impulse" in kinds and (
            node.kind in ("impulse", "derivative", "call", "pow")
            or node.kind == "mul"
            and "derivative" in kinds
        ):
            return False
    fluxes = [node.args[0] for node in used if node.kind in (*nodes.DEFERRED, "impulse")]
    steps = [n for n in nodes.walk(*fluxes) if is_a_step(n)]
    return not any(step.flags & VECTOR and step.flags & nodes.POINT for step in steps)


def check_point_sources(equation: Condition, scope: Scope, domain: Domain) -> None:
    """Refuse a `delta` that the interface conditions could not express, and so would lose."""
    used = [node for node in nodes.walk(equation.weak_form) if node in scope.point_sources]
    for impulse in used:
        level = plain_text(scope.point_sources[impulse])
        require(
            inner_surfaces(impulse.args[0], domain),
            f"delta({level}) does not lie inside the domain; state its effect as a condition",
        )
    require(
        not used or has_a_plain_weak_form(equation),
        "delta cannot be differentiated, nor multiply another delta or a derivative",
    )


def inner_surfaces(root: Node, domain: Domain) -> list[Node]:
    """Return the expressions that are zero where `root` changes from one piece to another."""
    return [
        level
        for level in critical_expressions(root, piecewise=True)
        if not level.flags & VECTOR
        and not any(node.kind == "data" for node in nodes.walk(level))
        and len(sampling.on_surface(domain, level, 8, generator("surfaces"))[0])
    ]


def interface_conditions(
    equations: Sequence[Condition], domain: Domain, unknown: str
) -> list[Condition]:
    """Return what must be continuous wherever the equations' data change from piece to piece."""
    whole = nodes.make("add", None, tuple(equation.weak_form for equation in equations))
    quantities = [q for e in equations for q in continuous_quantities(e.weak_form, domain)]
    return [
        Condition(
            f"{_in_words(quantity, domain, unknown)} is continuous across {plain_text(level)} = 0",
            quantity,
            nodes.ZERO,
            Place("interface"),
            level,
        )
        for level in inner_surfaces(whole, domain)
        for quantity in dict.fromkeys(quantities)
    ]


def _in_words(quantity: Node, domain: Domain, unknown: str) -> str:
    if domain.width == 1:
        quantity = replace_nodes(quantity, {normal_component(domain.axes[0]): nodes.ONE})
    normals = [
        node for node in nodes.factors_of(quantity) if nodes.split_power(node)[0].kind == "data"
    ]
    return Notation(unknown=unknown)(quantity / nodes.mul(*normals))
