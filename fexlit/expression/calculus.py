"""Derivatives, pushed forward through an expression by the chain rule.

The derivative along the vector `x` is taken component by component: of a scalar it is the gradient,
and of a vector v it is the vector of dv_i/dx_i. So a Laplacian is a sum over one vector, and costs
O(d) a point.
"""

from itertools import product

from fexlit.expression import nodes
from fexlit.expression.functions import FUNCTIONS
from fexlit.expression.nodes import (
    ONE,
    PARAMETER,
    POINT,
    UNKNOWN,
    VECTOR,
    ZERO,
    Coordinate,
    Node,
    add,
    call,
    mul,
)

_MAX_EXPANDED_TERMS = 256


def partial(node: Node, position: int) -> Node:
    """Return the derivative of one operation with respect to one of its operands."""
    argument = node.args[position]
    match node.kind:
        case "call":
            return FUNCTIONS[node.value].derivative(argument)
        case "slot":
            return nodes.slot(node.value[0], node.value[1] + 1, argument)
        case "pow" if position == 0:
            return node.args[1] * argument ** (node.args[1] - 1)
        case "pow":
            return node * call("log", node.args[0])
        case "prod":
            return node / argument
        case "python":
            return nodes.make("python", (node.value[0], position), node.args)
        case "mul":
            return mul(*node.args[:position], *node.args[position + 1 :])
    return ONE


def one_hot(position: int, dim: int) -> Node:
    """Return the unit vector along component `position`, counted from 1."""
    return 1 - call("abs", call("sign", nodes.index(dim) - position))


def derivative(node: Node, axis: Coordinate) -> Node:
    """Differentiate along a coordinate. Whatever holds `u` waits for `substitute`."""
    if node.flags & UNKNOWN:
        return nodes.make("derivative", axis, (node,))
    if not node.flags & POINT:
        return ZERO
    if axis not in node.cache:
        node.cache[axis] = _derivative(node, axis)
    return node.cache[axis]


def _derivative(node: Node, axis: Coordinate) -> Node:
    if node.kind == "coordinate":
        own = node.value
        if own.size and axis.position:
            return one_hot(axis.position, own.size)
        if own.position and axis.size:
            return one_hot(own.position, axis.size)
        return ONE if own == axis else ZERO
    if node.kind in ("sum", "prod"):
        return _reduction_derivative(node, axis)
    slopes = [derivative(arg, axis) for arg in node.args]
    return add(*[mul(partial(node, k), s) for k, s in enumerate(slopes) if s is not ZERO])


def _reduction_derivative(node: Node, axis: Coordinate) -> Node:
    (body,), dim, outer = node.args, node.value, partial(node, 0)
    if not axis.size:
        return nodes.sum_over(outer * derivative(body, axis), dim)
    # A scalar inside the body, as in sum((x - mean(x))^2), couples every component to every other.
    stand_ins = {
        scalar: nodes.coordinate(Coordinate(f"inner{k}", -1 - k))
        for k, scalar in enumerate(_coupling_scalars(body))
    }
    plain = nodes.replace(body, stand_ins)
    back = {stand_in: scalar for scalar, stand_in in stand_ins.items()}
    terms = [outer * nodes.replace(derivative(plain, axis), back)]
    for scalar, stand_in in stand_ins.items():
        slope = nodes.replace(derivative(plain, stand_in.value), back)
        terms.append(nodes.sum_over(outer * slope, dim) * derivative(scalar, axis))
    return add(*terms)


def _coupling_scalars(node: Node) -> list[Node]:
    if not node.flags & POINT:
        return []
    if node.kind in ("sum", "prod") or (node.kind == "coordinate" and node.value.position):
        return [node]
    return list(dict.fromkeys(scalar for arg in node.args for scalar in _coupling_scalars(arg)))


def substitute(form: Node, formula: Node) -> Node:
    """Put a formula in the place of `u`, and take the derivatives that waited for it."""

    def resolve(node: Node) -> Node:
        if node.kind == "derivative":
            return derivative(node.args[0], node.value)
        return formula if node.kind == "unknown" else node

    return nodes.rewrite(form, resolve, UNKNOWN)


def directions(node: Node) -> list[Coordinate] | None:
    """Return the axes along which a node differentiates u, or None if it is something else."""
    axes = []
    while node.kind == "derivative":
        axes.append(node.value)
        node = node.args[0]
    return axes if node is nodes.U else None


def is_laplacian(node: Node) -> bool:
    axes = directions(node.args[0]) if node.kind == "sum" else None
    return axes is not None and len(axes) == 2 and all(axis.size for axis in axes)


def separate_sums(root: Node) -> Node:
    """Pull parameters out of sums over components wherever multiplying out allows it.

    What stays inside then depends on the points alone and is computed once, so that an iteration
    of a fit with tied weights costs the same in any dimension.
    """

    def multiplied_out(node: Node) -> list[Node]:
        if node.flags & (VECTOR | PARAMETER) != VECTOR | PARAMETER:
            return [node]
        if node.kind == "add":
            return [part for term in node.args for part in multiplied_out(term)]
        repeats = nodes.integer(node.args[1]) if node.kind == "pow" else None
        if node.kind == "mul":
            choices = [multiplied_out(factor) for factor in node.args]
        elif repeats and 0 < repeats <= 4:
            choices = [multiplied_out(node.args[0])] * repeats
        else:
            return [node]
        count = 1
        for choice in choices:
            count *= len(choice)
        return [mul(*c) for c in product(*choices)] if count <= _MAX_EXPANDED_TERMS else [node]

    def separate(node: Node) -> Node:
        if node.kind != "sum":
            return node
        return add(*[nodes.sum_over(term, node.value) for term in multiplied_out(node.args[0])])

    return nodes.rewrite(root, separate, PARAMETER)
