"""Read the bracket after a name: the place of y(0) or u(x, t), or a factor."""

import math
from copy import copy

from fexlit.errors import FexlitError, excerpt, require
from fexlit.expression import nodes
from fexlit.expression.nodes import POINT, VECTOR, Coordinate, Node
from fexlit.language.cursor import MAX_NESTING, Cursor, at_column
from fexlit.language.tokens import Token, visible
from fexlit.language.values import Value, elementwise
from fexlit.language.words import reserved_names

INFINITY = ("inf", "infinity", "oo")


class CallReader(Cursor):
    def expression(self) -> Value:
        raise NotImplementedError

    def with_bracket(self, token: Token, value: Value) -> Value:
        """Tell y(0) and u(x, t), which name a place, from y(1 - y) and k(x - 1), which multiply."""
        bracket, is_unknown = self.tokens[-1], bool(value.node.flags & nodes.UNKNOWN)
        if bracket.text != "(" or (
            not is_unknown and (bracket.is_spaced or token.text not in self.scope.names)
        ):
            return value
        saved, self.nesting = (list(self.tokens), self.previous), self.nesting + 1
        require(self.nesting <= MAX_NESTING, f"the text is nested more than {MAX_NESTING} deep")
        places = self.place_list()
        self.nesting -= 1
        if places is not None and is_unknown:
            return self.at_place(token, value, places)
        name = self.source(token, bracket)
        inside = self.source(bracket) if places is not None else self.bracket_text(saved[0])
        holds_unknown = any(self.scope.is_of_unknown(t.text) for t in self.bracket_tokens(saved[0]))
        names_a_place = places is not None and (
            bool(value.node.flags & POINT) or any(isinstance(p, Coordinate) for p in places)
        )
        if names_a_place or (is_unknown and not bracket.is_spaced and not holds_unknown):
            raise FexlitError(
                f"{excerpt(name + inside)} can be read as {excerpt(f'{name}*{inside}')} "
                f"or as the value of {name} there; "
                + (
                    "a delay needs an equation in one coordinate, with no parameters"
                    if is_unknown
                    else f"write the product, or {name} alone"
                )
            )
        self.tokens, self.previous = saved
        return value

    @staticmethod
    def bracket_tokens(tokens: list[Token]) -> list[Token]:
        """Return the tokens of the bracket that is next, with its ends."""
        depth = 0
        for count, token in enumerate(reversed(tokens), 1):
            depth += (token.text in ("(", "[")) - (token.text in (")", "]"))
            if not depth:
                return tokens[: -count - 1 : -1]
        return []

    def bracket_text(self, tokens: list[Token]) -> str:
        inside = self.bracket_tokens(tokens)
        return visible(self.text[inside[0].column - 1 : inside[-1].column])

    def place_list(self) -> list[Coordinate | Node | float] | None:
        """Read a bracket if each of its entries is a coordinate, a constant or infinity."""
        scope, entries = self.scope, [list[Token]()]
        depth = 0
        for token in (inside := self.bracket_tokens(self.tokens))[1:-1]:
            depth += (token.text in ("(", "[")) - (token.text in (")", "]"))
            if token.text == "," and not depth:
                entries.append([])
            else:
                entries[-1].append(token)
        places: list[Coordinate | Node | float] = []
        for entry in entries:
            texts = [token.text for token in entry]
            if len(texts) == 1 and (axis := scope.axis(texts[0])):
                places.append(axis)
            elif (
                texts[-1:]
                and texts[-1] in INFINITY
                and not scope.is_defined(texts[-1])
                and texts[:-1] in ([], ["-"], ["+"])
            ):
                places.append(-math.inf if texts[0] == "-" else math.inf)
            elif texts and all(
                t.kind in ("number", "symbol") or self.is_constant_name(t) for t in entry
            ):
                inner = copy(self)
                inner.tokens = [self.tokens[0], *entry[::-1]]
                places.append(scope.as_scalar(inner.expression()))
                inner.expect("")
            else:
                return None
        del self.tokens[-len(inside) :]
        self.previous = inside[-1]
        return places

    def is_constant_name(self, token: Token) -> bool:
        scope, name = self.scope, token.text
        if token.kind == "name" and scope.is_defined(name):
            return not scope.lookup(name).node.flags & (POINT | VECTOR)
        return token.kind == "name" and name in reserved_names()

    def at_place(
        self, token: Token, value: Value, places: list[Coordinate | Node | float]
    ) -> Value:
        order = self.scope.arguments or self.scope.coordinates
        names = ", ".join(axis.name for axis in order)
        # The parameters may follow, as in u(0, k).
        if places[len(order) :] == list(self.scope.axes[len(order) :]):
            places = places[: len(order)]
        with at_column(token):
            require(
                len(places) == len(order),
                f"{self.scope.owner_of(token.text)} takes {len(order)} argument(s): {names}",
            )
            pins = []
            for axis, place in zip(order, places, strict=True):
                if not isinstance(place, Coordinate):
                    pins.append((axis, place))
                require(
                    not isinstance(place, Coordinate) or place == axis,
                    f"the arguments are in the order {names} elsewhere",
                )
            require(
                self.takes_places or not pins,
                "a value at a fixed place belongs in a condition; an ODE coupled to a PDE is not "
                "supported, but a wall's own law is, as in 'u_t = u_x on x = 0'",
            )
        if not pins:
            return value
        return elementwise(
            lambda node: nodes.make("at", tuple(sorted(pins, key=lambda pin: pin[0])), (node,)),
            value,
        )
