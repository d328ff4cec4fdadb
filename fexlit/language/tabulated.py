"""Read the bracket of table(FILE)."""

from fractions import Fraction

from fexlit.errors import FexlitError, require
from fexlit.expression import nodes
from fexlit.expression.interpolants import DEGREES, interpolant
from fexlit.expression.nodes import call
from fexlit.language.definitions import Span
from fexlit.language.matrix_literals import MatrixReader
from fexlit.language.values import Value, scalar

_USAGE = "a table is the body of a definition with one parameter, as in Q(t): table(inflow.csv)"


class TableReader(MatrixReader):
    def table(self) -> Value:
        scope = self.scope
        if scope.read_columns is None or len(scope.head) != 2:
            raise FexlitError(_USAGE)
        self.expect("(")
        file = self.pop().text
        kind = self.pop().text if self.accept(",") else "linear"
        require(kind in DEGREES, f"after the file comes {', '.join(DEGREES)} or nothing")
        self.expect(")")
        name, parameter = scope.head
        table, argument = (
            scope.read_columns(file, parameter, name, DEGREES[kind]),
            scope.lookup(parameter).node,
        )
        low, high = table[[0, -1], 0].tolist()
        scope.spans.append(Span(argument, file, low, high if DEGREES[kind] else float("inf")))
        if DEGREES[kind] and not scope.axis(parameter):
            # The argument may be an unknown, whose range nobody knows yet.
            a, b = (nodes.number(Fraction(repr(end))) for end in (low, high))
            argument = (a + b + call("abs", argument - a) - call("abs", argument - b)) / 2
        return scalar(interpolant(table, DEGREES[kind], argument))
