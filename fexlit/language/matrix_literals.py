"""Read the bracket of matrix(...)."""

from dataclasses import replace

import numpy as np

from fexlit.errors import FexlitError, require
from fexlit.expression.nodes import POINT, VECTOR
from fexlit.expression.program import constant_value
from fexlit.language import matrices
from fexlit.language.integrals import IntegralReader
from fexlit.language.values import Value, scalar


class MatrixReader(IntegralReader):
    def matrix(self) -> Value:
        """Read what follows `matrix(`: a file, a list of rows, or an expression in i and j."""
        outer, dim = self.scope, matrices.require_size(self.scope.vector)
        if self.tokens[-1].kind == "file":
            if outer.read_table is None:
                raise FexlitError("a file cannot be read here")
            value = matrices.constant(outer.read_table(self.pop().text), dim)
        elif [token.text for token in self.tokens[-2:]] == ["[", "["]:
            value = matrices.constant(self.rows(), dim)
        else:
            self.scope = replace(outer, names={"j": scalar(matrices.COLUMN_INDEX), **outer.names})
            value, self.scope = matrices.from_rule(self.expression(), dim), outer
        self.expect(")")
        return value

    def rows(self) -> np.ndarray:
        self.expect("[")
        rows: list[list[Value]] = []
        while not rows or self.accept(","):
            self.expect("[")
            rows.append(self.listed("]"))
        self.expect("]")
        require(len(set(map(len, rows))) == 1, "the rows of the matrix differ in length")
        varying = any(entry.node.flags & (POINT | VECTOR) for row in rows for entry in row)
        require(not varying, "the entries of a matrix must be numbers")
        return np.array([[constant_value(entry.node) for entry in row] for row in rows])
