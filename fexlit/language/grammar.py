"""The grammar of the problem language, read by recursive descent."""

from functools import partial
from itertools import accumulate

from fexlit.errors import require
from fexlit.expression import nodes
from fexlit.expression.functions import heaviside
from fexlit.expression.nodes import POINT, VECTOR, Node
from fexlit.expression.program import constant_value
from fexlit.language import foreign, matrices
from fexlit.language.cursor import COMPARISONS, MAX_NESTING, at_column
from fexlit.language.glued import split_name
from fexlit.language.limits import check_size, in_range, read_number, within_limits
from fexlit.language.operations import apply
from fexlit.language.scope import TurnsComplex
from fexlit.language.tabulated import TableReader
from fexlit.language.tokens import Token
from fexlit.language.values import Value, elementwise, scalar
from fexlit.language.words import last_resorts

# Without brackets, these act on the next factor alone.
_OPERATORS = ("lap", "grad", "div", "Δ")


def _holds(symbol: str, left: Node, right: Node) -> Node:
    if not (left - right).flags & (POINT | VECTOR):
        return nodes.number(int(COMPARISONS[symbol](constant_value(left - right), 0)))
    # One surface has one level, however its two sides are compared.
    level = left - right if left.flags & POINT else right - left
    above = (symbol[0] == ">") == bool(left.flags & POINT)
    return heaviside(level) if above else 1 - heaviside(level)


class Grammar(TableReader):
    def expression(self) -> Value:
        """Read a sum, or `a if x < 1 else b`."""
        value = self.sum()
        cases: list[tuple[Value, Value]] = []
        while self.keyword("if"):
            require(len(cases) < MAX_NESTING, f"there are more than {MAX_NESTING} pieces")
            cases.append((value, self.alternatives()))
            require(self.keyword("else"), "an 'if' needs its 'else'")
            value = self.sum()
        for chosen, holds in reversed(cases):
            value = elementwise(lambda a, share, b: b + share * (a - b), chosen, holds, value)
        return value

    def alternatives(self) -> Value:
        """Read comparisons joined by `and` and `or`, to 1 where they hold and 0 elsewhere."""
        groups = [self.comparisons()]
        while word := next(filter(self.keyword, ("and", "or")), None):
            more = self.comparisons()
            groups += [elementwise(nodes.mul, groups.pop(), more) if word == "and" else more]
        return elementwise(lambda *shares: 1 - nodes.mul(*[1 - share for share in shares]), *groups)

    def comparisons(self) -> Value:
        left, steps = self.sum(), []
        while symbol := self.accept(*COMPARISONS):
            right = self.sum()
            steps.append(elementwise(partial(_holds, symbol), left, right))
            left = right
        require(steps, "after 'if' comes a comparison with <, <=, > or >=, such as x < 1")
        return elementwise(nodes.mul, *steps)

    def sum(self) -> Value:
        terms = [self.product()]
        while sign := self.accept("+", "-"):
            term = self.product()
            terms.append(term if sign == "+" else elementwise(Node.__neg__, term))
        return terms[0] if len(terms) == 1 else in_range(elementwise(nodes.add, *terms))

    def is_pasted_pi(self, token: Token) -> bool:
        """A number and a pasted π have always been a plain product, even in 1/2π and e^2π."""
        return token.text == "pi" and not self.text[token.column - 2].isalnum()

    def starts_factor(self) -> bool:
        token = self.tokens[-1]
        is_word = token.kind in ("name", "leibniz", "number") and not self.is_keyword(token)
        return is_word or token.text in ("(", "[")

    def unwritten_factor(self) -> Value:
        """Read a factor that has no * before it."""
        if self.tokens[-1].kind == "number":
            raise self.unexpected(self.tokens[-1], "; to multiply by a later number, write *")
        if (
            self.tokens[-1].text == "["
            and self.previous.kind == "name"
            and not self.tokens[-1].is_spaced
        ):
            raise self.unexpected(self.tokens[-1], f"; {foreign.MATHEMATICA}")
        return self.signed()

    def product(self) -> Value:
        first, value, factors = self.tokens[-1], self.signed(), 1
        divisor: Token | None = None
        while (symbol := self.accept("*", "/", "@")) or self.starts_factor():
            factors += 1
            require(factors <= 200, "a product has more than 200 factors")
            start, after_number = self.tokens[-1], self.previous.kind == "number"
            operand = self.signed() if symbol else self.unwritten_factor()
            if divisor and not symbol:
                top, bottom, last = (
                    self.source(first, divisor),
                    self.source(divisor, start),
                    self.source(start),
                )
                outside = f"({top}{bottom})*{last}"
                if not start.is_spaced and not (after_number and self.is_pasted_pi(start)):
                    raise self.ambiguous(self.source(first), outside, f"{top}({bottom}*{last})")
                self.note(self.source(first), outside)
            divisor = start if symbol == "/" else None
            if symbol == "@":
                value = matrices.matmul(value, operand, self.scope.vector)
                check_size(value.node)
                continue
            require(symbol != "/" or nodes.ZERO not in operand.parts, "division by zero")
            operation = Node.__truediv__ if symbol == "/" else nodes.mul
            value = in_range(elementwise(operation, value, operand))
        return value

    def signed(self) -> Value:
        self.nesting += 1
        require(self.nesting <= MAX_NESTING, f"the text is nested more than {MAX_NESTING} deep")
        if sign := self.accept("+", "-"):
            value = self.signed()
            value = value if sign == "+" else elementwise(Node.__neg__, value)
        else:
            first, value = self.tokens[-1], self.atom()
            if self.positive_part():
                value = apply(self.scope, "max", [value, scalar(nodes.ZERO)])
            elif self.accept("^"):
                start, is_constant = (
                    self.tokens[-1],
                    not value.node.flags & POINT and first.text not in self.scope.names,
                )
                value = in_range(elementwise(nodes.power, value, self.signed()))
                following, after_number = self.tokens[-1], self.previous.kind == "number"
                # x^2y is common and plain, but e^2x and x^ab are not.
                doubtful = self.previous.text != ")" and (
                    is_constant and first.text != "pi" or not after_number
                )
                if (
                    doubtful
                    and self.starts_factor()
                    and not following.is_spaced
                    and not (after_number and self.is_pasted_pi(following))
                ):
                    base, exponent = self.source(first, start), self.source(start)
                    self.unwritten_factor()
                    last = self.source(following)
                    raise self.ambiguous(
                        self.source(first),
                        f"{base}({exponent}*{last})",
                        f"({base}{exponent})*{last}",
                    )
        self.nesting -= 1
        return value

    def positive_part(self) -> bool:
        """Read the ^+ of (K - S)^+, unless the + is the sign of an exponent."""
        if self.previous.text != ")" or [t.text for t in self.tokens[:-3:-1]] != ["^", "+"]:
            return False
        following = self.tokens[-3]
        is_operand = following.kind in ("name", "number", "leibniz") or following.text in "([+-"
        if following.text and is_operand and not following.is_spaced:
            return False
        self.pop(), self.pop()
        return True

    def differentiated(self, value: Value) -> Value:
        """Read the primes of (E*y'')'', or the subscript of (k*T_z)_z."""
        token, scope = self.tokens[-1], self.scope
        is_subscript = token.kind == "name" and token.text.startswith("_") and not token.is_spaced
        if token.kind != "primes" and (not is_subscript or scope.is_defined(token.text)):
            return value
        with at_column(self.pop()):
            return scope.differentiate(value, scope.directions(f"(...){token.text}", "(...)"))

    def atom(self) -> Value:
        before, token = self.previous, self.pop()
        if token.kind == "number":
            return in_range(scalar(read_number(token.text)))
        if token.kind == "leibniz":
            return self.leibniz(token)
        if token.text == "(":
            value = self.expression()
            self.expect(")")
            return self.differentiated(value)
        if token.text == "[":
            entries = self.listed("]")
            is_bracket = len(entries) == 1 and not (
                self.scope.vector and self.scope.vector.size == 1
            )
            is_bracket = is_bracket and (
                len(self.scope.space) != 1 or bool(self.scope.vector) or entries[0].is_vector
            )
            return entries[0] if is_bracket else self.scope.vector_of(entries)
        if token.kind != "name" or self.is_keyword(token):
            raise self.unexpected(token)
        if token.text == "table" and self.tokens[-2:][0].kind == "file":
            with at_column(token):
                return self.table()
        if self.scope.is_function(token.text):
            return self.function(token)
        with at_column(token):
            is_known = self.scope.is_defined(token.text) or self.scope.is_of_unknown(token.text)
            if not is_known and self.unglue(token, before):
                return self.atom()
        if not is_known and token.text in last_resorts() and self.tokens[-1].text == "(":
            return self.function(token)
        with at_column(token):
            value = self.scope.lookup(token.text)
        return self.with_bracket(token, value)

    def unglue(self, token: Token, before: Token) -> bool:
        """Put the factors of a name such as xy back among the tokens, if it has any."""
        scope, name, following = self.scope, token.text, self.tokens[-1]
        if name in ("i", "I") and scope.may_turn_complex:
            raise TurnsComplex(name)
        cause = foreign.unknown_name(name, before.kind == "number", following.text)
        require(cause is None, f"unknown name '{name}'; {cause}")

        def is_factor(part: str) -> bool:
            is_value = scope.is_defined(part) and (
                part in scope.names or part not in ("e", "d", "i")
            )
            return is_value or part in (*scope.unknown_names, "Δ")

        def is_last(part: str) -> bool:
            is_function = scope.is_function(part) and self.starts_factor()
            return (
                is_factor(part)
                or is_function
                or scope.is_of_unknown(part)
                or (part, following.text) == ("e", "^")
            )

        factors = split_name(name, is_factor, is_last)
        if not factors:
            if following.text == "(" and not following.is_spaced and name not in last_resorts():
                apply(scope, name, [])
            return False
        product = "*".join(factors).replace("Δ*", "Δ")
        if factors[0] in scope.unknown_names and all(map(scope.axis, factors[1:])):
            raise self.ambiguous(name, f"{factors[0]}_{''.join(factors[1:])}", product)
        if product != name:
            self.note(name, product)
        starts = accumulate(map(len, factors), initial=token.column)
        self.tokens += [
            Token("name", f, at, False) for f, at in zip(factors, starts, strict=False)
        ][::-1]
        return True

    def function(self, token: Token) -> Value:
        """Read a call, with or without brackets, and with a power as in sin^2 x."""
        name, exponent = token.text, None
        if name.rstrip("'") in self.scope.functions and self.tokens[-1].text != "(":
            with at_column(token):
                return self.scope.lookup(name)
        if name == "integral":
            with at_column(token):
                return self.integral()
        if self.accept("^"):
            require(
                self.tokens[-1].kind == "number",
                f"for an inverse, write asin and the like, not {name}^-1",
            )
            exponent = self.atom()
        if self.accept("("):
            if name == "matrix":
                with at_column(token):
                    return self.matrix()
            args = self.listed(")")
        else:
            with at_column(token):
                require(self.starts_factor(), f"'{name}' is a function: write {name}(...)")
            args = [self.bare_argument(token)]
        with at_column(token):
            value = in_range(apply(self.scope, name, args))
        return in_range(elementwise(nodes.power, value, exponent)) if exponent else value

    def bare_argument(self, function: Token) -> Value:
        """Read the 2x of sin 2x: what follows with no space in it, up to any other function."""
        start, is_operator = self.tokens[-1], function.text in _OPERATORS
        if start.text == "[" and not start.is_spaced:
            raise self.unexpected(start, f"; {foreign.MATHEMATICA}")

        def goes_on() -> bool:
            return (
                not is_operator
                and self.starts_factor()
                and not self.scope.is_function(self.tokens[-1].text)
            )

        factors = [self.signed()]
        while goes_on() and not self.tokens[-1].is_spaced and len(factors) < 200:
            factors.append(self.unwritten_factor())
        head, argument, following = (
            self.source(function, start),
            self.source(start),
            self.tokens[-1],
        )
        if goes_on() or (following.text == "/" and not is_operator):
            symbol = self.accept("/") or "*"
            rest = self.tokens[-1]
            self.signed()
            rest_text = symbol + self.source(rest)
            raise self.ambiguous(
                self.source(function),
                f"{head}({argument}){rest_text}",
                f"{head}({argument}{rest_text})",
            )
        if len(factors) > 1 or "^" in argument:
            self.note(self.source(function), f"{head}({argument})")
        return in_range(elementwise(nodes.mul, *factors))

    def leibniz(self, token: Token) -> Value:
        self.nesting += 1
        require(self.nesting <= MAX_NESTING, f"the text is nested more than {MAX_NESTING} deep")
        if token.text:
            with at_column(token):
                inner = self.scope.lookup(token.text)
        else:
            self.accept("*")
            require(
                self.starts_factor(),
                f"column {token.column}: a derivative needs something to act on",
            )
            inner = self.atom() if self.tokens[-1].text in ("(", "[") else self.bare_argument(token)
            # A list of one entry is a plain bracket here.
            inner = Value(
                inner.parts, inner.is_vector and bool(self.scope.vector or len(inner.parts) > 1)
            )
        with at_column(token):
            value = self.scope.differentiate(inner, token.along)
        self.nesting -= 1
        return self.with_bracket(token, value) if token.text else value

    def finish(self, value: Value) -> Value:
        self.expect("")
        return within_limits(value)
