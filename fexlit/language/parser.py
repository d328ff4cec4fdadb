"""Parse an expression, a constant or a relation. Text is never evaluated as code."""

import math
from itertools import pairwise

from fexlit.errors import excerpt, require
from fexlit.expression import nodes
from fexlit.expression.calculus import without_impulses
from fexlit.expression.complexes import is_complex, split
from fexlit.expression.nodes import POINT, Node
from fexlit.expression.program import constant_value
from fexlit.language.cursor import MAX_NESTING
from fexlit.language.grammar import Grammar
from fexlit.language.limits import (
    NOT_FINITE,
    in_range,
    within_limits,
)
from fexlit.language.scope import Scope
from fexlit.language.values import Value, elementwise


def parse_value(text: str, scope: Scope) -> Value:
    """Parse an expression, which may be a vector."""
    parser = Grammar(text, scope)
    return parser.finish(parser.expression())


def parse_scalar(text: str, scope: Scope) -> Node:
    """Parse an expression that must be a scalar."""
    node = without_impulses(scope.as_scalar(parse_value(text, scope)))
    require(not is_complex(node), f"{excerpt(text)} must be real")
    return node


def parse_constant(text: str, scope: Scope) -> Node:
    """Parse an expression that must not depend on any coordinate."""
    node = parse_scalar(text, scope)
    require(not node.flags & POINT, f"{excerpt(text)} must be a constant")
    require(math.isfinite(constant_value(node)), NOT_FINITE)
    return node


def missing_unknown(scope: Scope) -> str:
    if len(scope.unknown_names) > 1:
        return f"none of the unknowns {', '.join(scope.unknown_names)} appears in it"
    return f"the unknown {scope.unknown_name} does not appear in it"


def parse_relations(text: str, scope: Scope, is_condition: bool) -> list[tuple[Node, Node]]:
    """Parse `left = right` into its sides. A condition may be a chain, and name places in calls."""
    parser = Grammar(text, scope, is_condition)
    signs = sum(token.text == "=" for token in parser.tokens)
    require(
        signs == 1 or (signs and is_condition),
        f"write 'left = right', with one '=' (found {signs})",
    )
    require(signs <= MAX_NESTING, f"a chain has more than {MAX_NESTING} parts")
    sides = [parser.expression()]
    while parser.accept("="):
        sides.append(parser.expression())
    parser.expect("")
    # In a = b = 0, each is 0; that keeps each relation at one place.
    given = [side for side in sides if not side.node.flags & nodes.UNKNOWN]
    pairs = list(pairwise(sides))
    if signs > 1 and len(given) == 1:
        pairs = [(side, given[0]) for side in sides if side is not given[0]]
    for left, right in pairs:
        form = within_limits(in_range(elementwise(Node.__sub__, left, right)))
        require(
            form.node.flags & nodes.UNKNOWN,
            missing_unknown(scope),
        )
    relations = [(scope.as_scalar(left), scope.as_scalar(right)) for left, right in pairs]
    return [part for pair in relations for part in _real_relations(*pair)]


def _real_relations(left: Node, right: Node) -> list[tuple[Node, Node]]:
    """Return the real and imaginary part of a relation, without one that is 0 = 0."""
    parts = [pair for pair in zip(split(left), split(right), strict=True) if pair[0] is not pair[1]]
    for one, other in parts:
        require((one - other).flags & nodes.UNKNOWN, "one side is real, and the other is not")
    return parts
