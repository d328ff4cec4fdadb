"""Derivatives, pushed forward through an expression by the chain rule.

The derivative along the vector `x` is taken component by component: of a scalar it is the gradient,
and of a vector v it is the vector of dv_i/dx_i. So a Laplacian is a sum over one vector, and costs
O(d) a point.
"""

from fractions import Fraction

import numpy as np

from fexlit.errors import require
from fexlit.expression import nodes
from fexlit.expression.functions import (
    is_a_step,
    primitive,
)
from fexlit.expression.integrals import dummy, integral, moved
from fexlit.expression.matrices import Matrix
from fexlit.expression.nodes import (
    COUPLED,
    ONE,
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
from fexlit.expression.substituting import rebuild, replace_nodes, rewrite, shifted
from fexlit.expression.systems import component, number_of
from fexlit.expression.vectors import matvec, sum_over

# Components this close to the largest count as equal to it, since rounding may differ.
_TIE = Fraction(1, 10**14)
_Chain = tuple[tuple[Node, Matrix], ...]


def partial(node: Node, position: int) -> Node:
    """Return the derivative of one operation with respect to one of its operands."""
    argument = node.args[position]
    match node.kind:
        case "call":
            return primitive(node.value).derivative(argument)
        case "slot":
            return nodes.slot(node.value[0], node.value[1] + 1, argument)
        case "pow" if position == 0:
            return node.args[1] * argument ** (node.args[1] - 1)
        case "pow":
            return node * call("log", node.args[0])
        case "prod":
            return node / argument
        case "max":
            is_largest = 1 + call("sign", argument - node + _TIE * call("abs", node))
            return is_largest / sum_over(is_largest, node.value)
        case "jet":
            number, orders = node.value
            raised = tuple(order + (k == position) for k, order in enumerate(orders))
            return nodes.make("jet", (number, raised), node.args)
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


def weak_derivative(node: Node, axis: Coordinate) -> Node:
    """Differentiate, and keep as an "impulse" node the delta functions at any jumps of the data."""
    steps = [n for n in nodes.walk(node) if is_a_step(n)]
    jumps = any(derivative(step.args[0], axis) is not ZERO for step in steps)
    if node.flags & UNKNOWN or not (jumps or without_impulses(node) is not node):
        return derivative(node, axis)
    return derivative(node, axis) + nodes.make("impulse", axis, (node,))


def without_impulses(node: Node) -> Node:
    """Return what an expression is away from its delta functions."""
    return replace_nodes(node, {n: ZERO for n in nodes.walk(node) if n.kind == "impulse"})


def _derivative(node: Node, axis: Coordinate) -> Node:
    if node.kind == "coordinate":
        named = node.value
        if named.size and axis.position:
            return one_hot(axis.position, named.size)
        if named.position and axis.size:
            return one_hot(named.position, axis.size)
        return ONE if named == axis else ZERO
    if node.kind == "impulse":
        return ZERO
    if node.kind == "integral":  # Leibniz's rule.
        (integrand, *ends), variable = node.args, dummy(node.value.name)
        lower, upper = (replace_nodes(integrand, {variable: e}) * derivative(e, axis) for e in ends)
        return integral(derivative(integrand, axis), node.value, *ends) + upper - lower
    if node.kind in nodes.REDUCTIONS:
        return _reduction_derivative(node, axis)
    if node.kind in ("shift", "matvec"):
        if axis.size:
            return _diagonal((), ONE, node, axis)
        return rebuild(node, [derivative(node.args[0], axis)])
    if node.kind == "part" and axis.size:
        # By way of its leaves, so that the number of vectors does not grow with its length.
        return add(*[slope(node, s) * derivative(s, axis) for s in scalars_of_vector(node)])
    if node.kind == "part":
        return nodes.part("", derivative(node.args[0], axis))
    slopes = [derivative(arg, axis) for arg in node.args]
    return add(*[mul(partial(node, k), s) for k, s in enumerate(slopes) if s is not ZERO])


def _reduction_derivative(node: Node, axis: Coordinate) -> Node:
    (body,), dim, outer = node.args, node.value, partial(node, 0)
    if not axis.size:
        return sum_over(outer * derivative(body, axis), dim)
    if body.flags & COUPLED or node.kind == "max":
        return _pulled_back(body, outer, axis)
    # A scalar inside the body, as in sum((x - mean(x))^2), couples every component to every other.
    stand_ins = {
        scalar: nodes.coordinate(Coordinate(f"inner{k}", -1 - k))
        for k, scalar in enumerate(scalars_of_vector(body))
    }
    plain = replace_nodes(body, stand_ins)
    back = {stand_in: scalar for scalar, stand_in in stand_ins.items()}
    terms = [outer * replace_nodes(derivative(plain, axis), back)]
    for scalar, stand_in in stand_ins.items():
        inner = replace_nodes(derivative(plain, stand_in.value), back)
        terms.append(sum_over(outer * inner, dim) * derivative(scalar, axis))
    return add(*terms)


def scalars_of_vector(node: Node) -> tuple[Node, ...]:
    """Return the outermost reductions and single components by which a node depends on `x`."""
    if not node.flags & POINT:
        return ()
    if node.kind in nodes.REDUCTIONS or (node.kind == "coordinate" and node.value.position):
        return (node,)
    if "scalars" not in node.cache:
        found = [scalar for arg in node.args for scalar in scalars_of_vector(arg)]
        node.cache["scalars"] = tuple(dict.fromkeys(found))
    return node.cache["scalars"]


def slope(node: Node, variable: Node) -> Node:
    """Differentiate by a scalar node. If that is a reduction, the others are held fixed."""
    if node is variable:
        return ONE
    is_leaf = variable.kind in nodes.REDUCTIONS or variable.kind == "coordinate"
    if not node.args or not node.flags & POINT or (is_leaf and node.kind in nodes.REDUCTIONS):
        return ZERO
    if variable not in node.cache:
        inner = [slope(arg, variable) for arg in node.args]
        if node.kind in ("shift", "matvec"):
            total = rebuild(node, inner)
        else:
            total = add(*[mul(partial(node, k), s) for k, s in enumerate(inner) if s is not ZERO])
        if node.kind in nodes.REDUCTIONS:
            total = sum_over(total, node.value)
        node.cache[variable] = nodes.part("", total) if node.kind == "part" else total
    return node.cache[variable]


def _pulled_back(vector: Node, weights: Node, axis: Coordinate) -> Node:
    """Return the sum over i of weights_i * grad(vector_i), by one reverse sweep."""
    if not vector.flags & POINT or weights is ZERO:
        return ZERO
    if not vector.flags & VECTOR:
        return sum_over(weights, axis.size) * derivative(vector, axis)
    match vector.kind:
        case "coordinate":
            return weights
        case "shift":
            shares = [shifted(weights, -vector.value[0], axis.size)]
        case "matvec":
            shares = [matvec(vector.value.transposed, weights)]
        case _:
            shares = [weights * partial(vector, k) for k in range(len(vector.args))]
    return add(*[_pulled_back(arg, s, axis) for arg, s in zip(vector.args, shares, strict=True)])


def _diagonal(chain: _Chain, scale: Node, vector: Node, axis: Coordinate) -> Node:
    """Return the diagonal of D1 M1 ... Dk Mk diag(scale) J, with J the Jacobian of `vector`.

    `chain` holds the pairs (D, M), each D a vector that stands for a diagonal matrix. No matrix is
    formed for any point: diag(M1 D M2) is the elementwise product of M1 and M2', applied to D.
    """
    if not vector.flags & POINT or scale is ZERO:
        return ZERO
    if not vector.flags & VECTOR:
        for diagonal, matrix in reversed(chain):
            scale = diagonal * matvec(matrix, scale)
        return scale * derivative(vector, axis)
    if vector.kind == "matvec":
        if chain and not scale.flags & VECTOR:
            chain = (*chain[:-1], (chain[-1][0] * scale, chain[-1][1] @ vector.value))
        else:
            chain = (*chain, (scale, vector.value))
        return _diagonal(chain, ONE, vector.args[0], axis)
    if vector.kind not in ("coordinate", "shift"):
        pairs = enumerate(vector.args)
        return add(*[_diagonal(chain, scale * partial(vector, k), a, axis) for k, a in pairs])
    offset = vector.value[0] if vector.kind == "shift" else 0
    if not chain or (offset and vector.args[0].kind != "coordinate"):
        return ZERO if offset else scale
    require(len(chain) <= 2, "a second derivative passes through more than two matrices")
    last = np.roll(chain[-1][1].entries, offset, axis=1)
    if len(chain) == 1:
        inner = matvec(Matrix(np.diag(np.diag(last))), ONE)
    else:
        inner = matvec(Matrix(chain[0][1].entries * last.T), chain[1][0])
    return chain[0][0] * inner * shifted(scale, -offset, axis.size)


def substitute(form: Node, formula: Node) -> Node:
    """Put a formula in the place of `u`, and take the derivatives that waited for it."""

    def resolve(node: Node) -> Node:
        if node.kind == "derivative":
            return derivative(node.args[0], node.value)
        if node.kind == "moved":
            return moved(node.args[0], dict(zip(node.value, node.args[1:], strict=True)))
        if node.kind == "curvature":
            (axis, matrix), (inner, scale) = node.value, node.args
            chain = ((ONE, matrix),) if matrix else ()
            return _diagonal(chain, scale, derivative(inner, axis), axis)
        if node.kind == "hessian_times":
            return _pulled_back(derivative(node.args[0], node.value), node.args[1], node.value)
        return component(formula, number_of(node)) if node.kind == "unknown" else node

    return rewrite(form, resolve, UNKNOWN)


def directions(node: Node) -> list[Coordinate] | None:
    """Return the axes along which a node differentiates u, or None if it is something else."""
    axes = []
    while node.kind == "derivative":
        axes.append(node.value)
        node = node.args[0]
    return axes if node.kind == "unknown" else None


def is_laplacian(node: Node) -> bool:
    axes = directions(node.args[0]) if node.kind == "sum" else None
    return axes is not None and len(axes) == 2 and all(axis.size for axis in axes)


def derivative_order(form: Node, axis: Coordinate | None = None) -> int:
    """Return the highest order to which `u` is differentiated, in all or along one coordinate.

    The vector `x` and its components count for each other.
    """
    if not form.flags & nodes.UNKNOWN:
        return 0
    here = 0
    if form.kind in nodes.DEFERRED:
        along = form.value[0] if form.kind == "curvature" else form.value
        here = (1 if form.kind == "derivative" else 2) * (axis is None or _overlap(axis, along))
    return here + max((derivative_order(arg, axis) for arg in form.args), default=0)


def _overlap(a: Coordinate, b: Coordinate) -> bool:
    return a == b or bool(a.size and b.position) or bool(a.position and b.size)
