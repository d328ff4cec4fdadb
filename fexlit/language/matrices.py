"""Matrices in the problem language: `matrix`, `hess`, `diag`, `@` and `trace`.

A matrix lives only while a statement is read. Applied to a vector, or under a trace, it becomes
vector operations, so that none is ever formed for a point.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fexlit.errors import FexlitError, require
from fexlit.expression import nodes
from fexlit.expression.calculus import substitute
from fexlit.expression.matrices import Matrix
from fexlit.expression.nodes import MATRIX, ONE, POINT, Coordinate, Node
from fexlit.expression.printing import plain_text
from fexlit.expression.program import evaluate
from fexlit.expression.substituting import replace_nodes
from fexlit.expression.vectors import matvec, sum_over
from fexlit.language.values import Value, scalar

MAX_MATRIX_SIZE = 500
_MAX_PRODUCTS = 64
# A vector's division by zero comes out above this, not as infinity.
_LARGEST_ENTRY = 1e80
COLUMN_INDEX = nodes.coordinate(Coordinate("j", 0))


class _Product(NamedTuple):
    """A scalar times a product of "matrix", "diagonal" and "hessian" nodes."""

    coefficient: Node
    factors: tuple[Node, ...]


def constant(entries: np.ndarray, dim: int, rule: str | None = None) -> Value:
    shape = " by ".join(map(str, entries.shape))
    require(entries.shape == (dim, dim), f"the matrix is {shape}, but x has {dim} components")
    require((np.abs(entries) < _LARGEST_ENTRY).all(), "the matrix has an entry that is not finite")
    return Value((nodes.make("matrix", Matrix(entries, rule)),), True)


def require_size(vector: Coordinate | None) -> int:
    if vector is None:
        raise FexlitError("a matrix needs 'dim'; with named coordinates, write u_xy and so on")
    limit = MAX_MATRIX_SIZE
    require(vector.size <= limit, f"a matrix is at most {limit} by {limit}; try shift(x, k)")
    return vector.size


def from_rule(rule: Value, dim: int) -> Value:
    """Return the matrix whose entries are an expression in `i` and `COLUMN_INDEX`."""
    used = {node for node in nodes.walk(rule.node) if node.flags & POINT and not node.args}
    fixed = used <= {COLUMN_INDEX} and not rule.is_matrix
    require(fixed, "the entries of a matrix may depend on i and j only")
    columns = evaluate(rule.node, np.arange(1.0, dim + 1)[:, None]).reshape(dim, -1)
    return constant(np.broadcast_to(columns, (dim, dim)).T, dim, plain_text(rule.node))


def _products(node: Node, dim: int) -> list[_Product]:
    """Write a matrix expression as a sum of products."""
    if node.kind in ("matrix", "diagonal", "hessian"):
        return [_Product(ONE, (node,))]
    if node.kind == "matmul":
        left, right = (_products(arg, dim) for arg in node.args)
        require(len(left) * len(right) <= _MAX_PRODUCTS, "the product of matrices is too long")
        return [
            _Product(a.coefficient * b.coefficient, a.factors + b.factors)
            for a in left
            for b in right
        ]
    matrices = [arg for arg in node.args if arg.flags & MATRIX]
    if node.kind == "add" and len(matrices) == len(node.args):
        return [product for term in node.args for product in _products(term, dim)]
    if node.kind == "mul" and len(matrices) == 1:
        factor = nodes.mul(*[arg for arg in node.args if arg is not matrices[0]])
        return [_Product(factor * c, factors) for c, factors in _products(matrices[0], dim)]
    return [_Product(ONE, (_elementwise(node, dim),))]


def _elementwise(node: Node, dim: int) -> Node:
    """Work out a function of the entries of constant matrices."""
    inside = list(nodes.walk(node))
    plain = not node.flags & POINT and all(n.kind not in ("matmul", "diagonal") for n in inside)
    require(plain, "only constant matrices combine entry by entry; use @ for a product")
    matrices = [n for n in inside if n.kind == "matrix"]
    stand_ins = {n: nodes.data(str(k), dim) for k, n in enumerate(matrices)}
    rows = {str(k): n.value.entries for k, n in enumerate(matrices)}
    entries = evaluate(replace_nodes(node, stand_ins), np.zeros((dim, 1)), rows)
    return constant(entries.reshape(dim, dim), dim).node


def _resolved(node: Node) -> Node:
    """Take at once a second derivative of something other than u."""
    if node.flags & nodes.UNKNOWN:
        return node
    waiting = nodes.make(node.kind, node.value, (nodes.U, *node.args[1:]))
    return substitute(waiting, node.args[0])


def _applied(factors: Sequence[Node], vector: Node, axis: Coordinate, transposed: bool) -> Node:
    for factor in factors if transposed else reversed(factors):
        if factor.kind == "diagonal":
            vector = factor.args[0] * vector
        elif factor.kind == "matrix":
            vector = matvec(factor.value.transposed if transposed else factor.value, vector)
        else:
            vector = _resolved(nodes.make("hessian_times", axis, (factor.args[0], vector)))
    return vector


def matmul(left: Value, right: Value, axis: Coordinate | None) -> Value:
    if axis is None:
        raise FexlitError("@ needs 'dim'; with named coordinates, write out the sum")
    require(left.is_vector and right.is_vector, "@ joins matrices and vectors; for a scalar use *")
    if left.is_matrix and right.is_matrix:
        return Value((nodes.make("matmul", None, (left.node, right.node)),), True)
    if not left.is_matrix and not right.is_matrix:
        return scalar(sum_over(left.node * right.node, axis.size))
    matrix, vector = (left, right) if left.is_matrix else (right, left)
    terms = [
        coefficient * _applied(factors, vector.node, axis, transposed=matrix is right)
        for coefficient, factors in _products(matrix.node, axis.size)
    ]
    return Value((nodes.add(*terms),), True)


def trace(value: Value, axis: Coordinate) -> Value:
    require(value.is_matrix, "trace needs a matrix, such as C @ hess(u)")
    terms = [c * _trace(factors, axis) for c, factors in _products(value.node, axis.size)]
    return scalar(nodes.add(*terms))


def _trace(factors: tuple[Node, ...], axis: Coordinate) -> Node:
    places = [k for k, factor in enumerate(factors) if factor.kind == "hessian"]
    require(len(places) <= 1, "a trace may hold hess(...) only once")
    # A trace does not change when its factors are rotated, so the Hessian can go last.
    rest = factors[places[0] + 1 :] + factors[: places[0]] if places else factors
    left, matrix, right = ONE, None, ONE
    for factor in rest:
        if factor.kind == "diagonal":
            left, right = (left, right * factor.args[0]) if matrix else (left * factor.args[0], ONE)
        elif matrix:
            require(not right.flags & POINT, "only a constant diag(...) may stand between matrices")
            between = evaluate(right, np.zeros((1, 1))).ravel()
            matrix, right = Matrix(matrix.entries * between) @ factor.value, ONE
        else:
            matrix = factor.value
    if places:
        inner = factors[places[0]].args[0]
        body = _resolved(nodes.make("curvature", (axis, matrix), (inner, right)))
    else:
        body = right * matvec(Matrix(np.diag(np.diag(matrix.entries))), ONE) if matrix else ONE
    return sum_over(left * body, axis.size)
