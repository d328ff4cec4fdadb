"""Parse the problem language by recursive descent. Text is never evaluated as code."""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np

from fexlit.errors import FexlitError, excerpt, located, require
from fexlit.expression import nodes
from fexlit.expression.calculus import without_impulses
from fexlit.expression.nodes import POINT, VECTOR, Node
from fexlit.expression.program import constant_value
from fexlit.language import matrices
from fexlit.language.scope import (
    MAX_ORDER,
    Scope,
    check_size,
    derivative_order,
)
from fexlit.language.tokens import Token, tokenize
from fexlit.language.values import Value, elementwise, scalar

MAX_NESTING = 60
_LARGEST = Fraction(10) ** 308
_NOT_FINITE = "a constant is not a finite real number below 1e308"


class _Parser:
    def __init__(self, text: str, scope: Scope) -> None:
        self.tokens = tokenize(text)[::-1]
        self.scope = scope
        self.nesting = 0

    def accept(self, *texts: str) -> str | None:
        return self.tokens.pop().text if self.tokens[-1].text in texts else None

    def expect(self, text: str) -> None:
        if self.accept(text) is None:
            token = self.tokens[-1]
            adjacent = token.kind in ("name", "number") or token.text == "("
            raise self.unexpected(token, "; to multiply, write *" * adjacent)

    @staticmethod
    def unexpected(token: Token, hint: str = "") -> FexlitError:
        if token.kind == "end":
            return FexlitError("the expression ends too early")
        return FexlitError(f"unexpected {excerpt(token.text)} at column {token.column}{hint}")

    def sum(self) -> Value:
        terms = [self.product()]
        while sign := self.accept("+", "-"):
            term = self.product()
            terms.append(term if sign == "+" else elementwise(Node.__neg__, term))
        return terms[0] if len(terms) == 1 else _in_range(elementwise(nodes.add, *terms))

    def product(self) -> Value:
        value = self.signed()
        factors = 1
        while symbol := self.accept("*", "/", "@"):
            factors += 1
            require(factors <= 200, "a product has more than 200 factors")
            operand = self.signed()
            if symbol == "@":
                value = matrices.matmul(value, operand, self.scope.vector)
                check_size(value.node)
                continue
            require(symbol == "*" or nodes.ZERO not in operand.parts, "division by zero")
            operation = nodes.mul if symbol == "*" else Node.__truediv__
            value = _in_range(elementwise(operation, value, operand))
        return value

    def signed(self) -> Value:
        self.nesting += 1
        require(self.nesting <= MAX_NESTING, f"the text is nested more than {MAX_NESTING} deep")
        if sign := self.accept("+", "-"):
            value = self.signed()
            value = value if sign == "+" else elementwise(Node.__neg__, value)
        else:
            value = self.atom()
            if self.accept("^"):
                value = _in_range(elementwise(nodes.power, value, self.signed()))
        self.nesting -= 1
        return value

    def listed(self, closing: str) -> list[Value]:
        entries = [self.sum()]
        while self.accept(","):
            entries.append(self.sum())
        self.expect(closing)
        return entries

    def atom(self) -> Value:
        token = self.tokens.pop()
        if token.kind == "number":
            return _in_range(scalar(_literal(token.text)))
        if token.text == "(":
            value = self.sum()
            self.expect(")")
            return value
        if token.text == "[":
            return self.scope.vector_of(self.listed("]"))
        if token.kind != "name":
            raise self.unexpected(token)
        is_call = self.accept("(")
        if is_call and token.text == "matrix":
            with located(f"column {token.column}"):
                return self.matrix()
        args = self.listed(")") if is_call else None
        try:
            if args is None:
                return self.scope.lookup(token.text)
            return _in_range(self.scope.apply(token.text, args))
        except FexlitError as error:
            raise FexlitError(f"column {token.column}: {error}") from None

    def matrix(self) -> Value:
        """Read what follows `matrix(`: a file, a list of rows, or an expression in i and j."""
        outer, dim = self.scope, matrices.require_size(self.scope.vector)
        if self.tokens[-1].kind == "file":
            if outer.read_table is None:
                raise FexlitError("a file cannot be read here")
            value = matrices.constant(outer.read_table(self.tokens.pop().text), dim)
        elif [token.text for token in self.tokens[-2:]] == ["[", "["]:
            value = matrices.constant(self.rows(), dim)
        else:
            self.scope = replace(outer, names={"j": scalar(matrices.COLUMN_INDEX), **outer.names})
            value, self.scope = matrices.from_rule(self.sum(), dim), outer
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

    def finish(self, value: Value) -> Value:
        self.expect("")
        for part in value.parts:
            check_size(part)
            require(derivative_order(part) <= MAX_ORDER, f"derivatives go up to order {MAX_ORDER}")
        return value


def _literal(text: str) -> Node:
    digits, _, exponent = text.lower().partition("e")
    require(len(digits) <= 400 and len(exponent) <= 5, "a number has too many digits")
    require(abs(int(exponent or 0)) <= 400, f"the number {text} is outside the range of float64")
    return nodes.number(Fraction(text))


def _in_range(value: Value) -> Value:
    """Refuse constants that float64 cannot hold, before they can grow any further."""
    for part in value.parts:
        for term in nodes.terms_of(part):
            coefficient = Fraction(nodes.split_coefficient(term)[0])
            require(abs(coefficient) < _LARGEST, _NOT_FINITE)
            require(coefficient.denominator.bit_length() < 10_000, "a constant is too long")
        if part.kind in ("pow", "call") and not part.flags & (POINT | VECTOR):
            check_size(part)
            require(math.isfinite(constant_value(part)), _NOT_FINITE)
    return value


def parse_value(text: str, scope: Scope) -> Value:
    """Parse an expression, which may be a vector."""
    parser = _Parser(text, scope)
    return parser.finish(parser.sum())


def parse_scalar(text: str, scope: Scope) -> Node:
    """Parse an expression that must be a scalar."""
    return without_impulses(scope.as_scalar(parse_value(text, scope)))


def parse_constant(text: str, scope: Scope) -> Node:
    """Parse an expression that must not depend on any coordinate."""
    node = parse_scalar(text, scope)
    require(not node.flags & POINT, f"{excerpt(text)} must be a constant")
    require(math.isfinite(constant_value(node)), _NOT_FINITE)
    return node


def parse_relation(text: str, scope: Scope) -> tuple[Node, Node]:
    """Parse `left = right` into its two sides."""
    parser = _Parser(text, scope)
    signs = sum(token.text == "=" for token in parser.tokens)
    require(signs == 1, f"write 'left = right', with one '=' (found {signs})")
    left = parser.sum()
    parser.expect("=")
    right = parser.sum()
    form = parser.finish(_in_range(elementwise(Node.__sub__, left, right)))
    require(form.node.flags & nodes.UNKNOWN, "the unknown u does not appear in it")
    return scope.as_scalar(left), scope.as_scalar(right)
