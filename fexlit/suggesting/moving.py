"""The initial data in their own form, with constants that are free to move in time."""

from fexlit.expression import nodes
from fexlit.expression.calculus import derivative, scalars_of_vector
from fexlit.expression.nodes import FITTED, POINT, VECTOR, Coordinate, Node
from fexlit.expression.rewriting import expand
from fexlit.expression.substituting import rebuild, rewrite
from fexlit.expression.vectors import sum_over

# A new constant starts with no effect, but a zero would be an exact number.
_NEXT_TO_NOTHING = 1e-12
_MOST_TURNING = 64


def _turn(vector: Coordinate) -> Node:
    weights = nodes.weights([_NEXT_TO_NOTHING] * vector.size)
    return sum_over(weights * nodes.coordinate(vector), vector.size)


def set_moving(data: Node, elapsed: Node, vector: Coordinate) -> Node:
    """Give each term of each sum in the data a rate, and each sum a drift.

    If the data depend on few directions, those may turn.
    """

    def is_a_direction(node: Node) -> bool:
        return node.kind == "sum" and not derivative(node, vector).flags & POINT

    rate = _NEXT_TO_NOTHING * elapsed

    def as_a_sum(node: Node, may_drift: bool) -> Node:
        """Under a logarithm or a power, a sum may be so small that any drift would swamp it."""
        terms = nodes.terms_of(node)
        moved = [with_a_rate(term) if term.flags & POINT else term for term in terms]
        has_a_constant = any(not term.flags & POINT for term in terms)
        return nodes.add(*moved, rate if may_drift or has_a_constant else nodes.ZERO)

    def with_a_rate(term: Node) -> Node:
        if may_turn and is_a_direction(nodes.split_coefficient(term)[1]):
            return term + elapsed * _turn(vector)
        has_one = any(f.kind == "call" and f.value == "exp" for f in nodes.factors_of(term))
        return visit(term) if has_one else nodes.call("exp", rate) * visit(term)

    def visit(node: Node) -> Node:
        if not node.flags & POINT or not node.args or node.kind in nodes.REDUCTIONS:
            return node
        if node.kind == "mul":
            factors = [as_a_sum(a, False) if a.kind == "add" else visit(a) for a in node.args]
            return rebuild(node, factors)
        may_drift = node.kind == "call" and node.value != "log"
        return rebuild(node, [as_a_sum(node.args[0], may_drift), *node.args[1:]])

    def opened(node: Node) -> Node:
        is_leaf = node.kind == "sum" and node.flags & (POINT | VECTOR) == POINT
        return expand(node) if is_leaf else node

    def spread(node: Node) -> Node:
        """Multiply a constant into a sum, so that each leaf has its own."""
        sums = [f for f in nodes.factors_of(node) if f.flags & POINT]
        if node.kind != "mul" or len(sums) > 1 or sums[0].kind != "add":
            return node
        return nodes.add(*[term * (node / sums[0]) for term in sums[0].args])

    data = rewrite(rewrite(data, opened, POINT), spread, POINT)
    may_turn = vector.size * sum(map(is_a_direction, scalars_of_vector(data))) <= _MOST_TURNING
    return as_a_sum(data, True)


def with_a_further_power(formula: Node, elapsed: Node, vector: Coordinate, power: int) -> Node:
    """Add a power of the time to each fitted multiple of the first."""

    def rule(node: Node) -> Node:
        rest = [factor for factor in nodes.factors_of(node) if factor is not elapsed]
        if len(rest) == 1 and node is not rest[0] and rest[0].kind == "sum":
            return node + elapsed**power * _turn(vector)
        is_a_rate = nodes.split_coefficient(node)[1] is elapsed
        return node + _NEXT_TO_NOTHING * elapsed**power if is_a_rate else node

    return rewrite(formula, rule, FITTED)
