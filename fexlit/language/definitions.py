"""The functions that a problem defines."""

from collections.abc import Sequence
from typing import NamedTuple

from fexlit.errors import require
from fexlit.expression import nodes
from fexlit.expression.calculus import derivative
from fexlit.expression.interpolants import require_differentiable
from fexlit.expression.nodes import Coordinate, Node
from fexlit.expression.substituting import replace_nodes
from fexlit.language.limits import MAX_ORDER, check_size
from fexlit.language.values import Value, elementwise

FIRST_STAND_IN = -1000


class Span(NamedTuple):
    """An argument of a table, and the range that the table's file covers."""

    argument: Node
    file: str
    low: float
    high: float


class Definition(NamedTuple):
    """A function that a problem defines. Its body holds a stand-in for each parameter."""

    parameters: tuple[str, ...]
    body: Value
    spans: tuple[Span, ...] = ()

    @staticmethod
    def stand_in(position: int, name: str) -> Node:
        return nodes.coordinate(Coordinate(name, FIRST_STAND_IN - position))

    def applied(self, name: str, args: Sequence[Value], spans: list[Span]) -> Value:
        """Return its value, and add to `spans` what that asks of any tables."""
        count, body = len(self.parameters), self.body
        require(len(args) == count, f"{name} takes {count} argument(s)")
        stand_ins = [self.stand_in(k, parameter) for k, parameter in enumerate(self.parameters)]
        require(
            name.count("'") <= (MAX_ORDER if count == 1 else 0),
            f"{name} has too many primes for its arguments",
        )
        for _ in range(name.count("'")):
            require_differentiable(body.node, stand_ins[0].value)
            body = elementwise(lambda node: derivative(node, stand_ins[0].value), body)
            check_size(body.node)
        value = elementwise(
            lambda node, *given: replace_nodes(node, dict(zip(stand_ins, given, strict=True))),
            body,
            *args,
        )
        check_size(value.node)
        given = {stand_in: arg.node for stand_in, arg in zip(stand_ins, args, strict=True)}
        spans += [
            span._replace(argument=replace_nodes(span.argument, given)) for span in self.spans
        ]
        return value
