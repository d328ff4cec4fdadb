"""Operations over the components of a vector."""

from __future__ import annotations

from fexlit.expression.matrices import Matrix
from fexlit.expression.nodes import (
    ONE,
    VECTOR,
    Node,
    add,
    factors_of,
    integer,
    make,
    mul,
    number,
    power,
    split_power,
    terms_of,
)


def _split_scalars(vector: Node) -> tuple[Node, Node]:
    factors = factors_of(vector)
    return (
        mul(*[factor for factor in factors if not factor.flags & VECTOR]),
        mul(*[factor for factor in factors if factor.flags & VECTOR]),
    )


def sum_over(vector: Node, dim: int) -> Node:
    """Return the sum of the `dim` components; a scalar counts as `dim` equal components."""
    scalar, rest = _split_scalars(vector)
    return mul(scalar, number(dim) if rest is ONE else make("sum", dim, (rest,)))


def product_over(vector: Node, dim: int) -> Node:
    """Return the product of the `dim` components."""
    if not vector.flags & VECTOR:
        return power(vector, number(dim))
    base, exponent = split_power(vector)
    if integer(exponent) not in (None, 1):
        return power(product_over(base, dim), exponent)
    return make("prod", dim, (vector,))


def max_over(vector: Node, dim: int) -> Node:
    """Return the largest of the `dim` components."""
    return make("max", dim, (vector,)) if vector.flags & VECTOR else vector


def matvec(matrix: Matrix, vector: Node) -> Node:
    """Return matrix @ vector, with sums and scalar factors taken outside."""
    terms = []
    for term in terms_of(vector):
        scalar, rest = _split_scalars(term)
        applied = matvec(matrix, rest) if rest.kind == "add" else make("matvec", matrix, (rest,))
        terms.append(mul(scalar, applied))
    return add(*terms)
