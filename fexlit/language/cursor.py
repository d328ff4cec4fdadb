"""A place in the tokens of a text, and the means to say what went wrong there."""

import operator
from contextlib import AbstractContextManager

from fexlit.errors import FexlitError, excerpt, located
from fexlit.language.leibniz import LeibnizNotation
from fexlit.language.scope import (
    Scope,
)
from fexlit.language.tokens import Token, normalise, tokenize, visible

MAX_NESTING = 60
_KEYWORDS = ("if", "else", "and", "or")
COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


def tokens_of(text: str, scope: Scope) -> list[Token]:
    def is_coordinate(name: str) -> bool:
        return scope.axis(name) is not None or name == "n"

    return tokenize(normalise(text), LeibnizNotation(is_coordinate, scope.is_defined))


def at_column(token: Token) -> AbstractContextManager[None]:
    return located(f"column {token.column}")


class Cursor:
    """With `takes_places`, the text is a condition, whose calls may name a place."""

    def __init__(self, text: str, scope: Scope, takes_places: bool = False) -> None:
        self.text, self.scope, self.takes_places = normalise(text), scope, takes_places
        self.tokens = tokens_of(text, scope)[::-1]
        self.previous = self.tokens[0]
        self.nesting = 0

    def pop(self) -> Token:
        self.previous = self.tokens.pop()
        return self.previous

    def accept(self, *texts: str) -> str | None:
        token = self.tokens[-1]
        return self.pop().text if token.text in texts and token.kind != "leibniz" else None

    def is_keyword(self, token: Token) -> bool:
        return (
            token.kind == "name"
            and token.text in _KEYWORDS
            and not self.scope.is_defined(token.text)
        )

    def keyword(self, word: str) -> bool:
        return self.is_keyword(self.tokens[-1]) and bool(self.accept(word))

    def expect(self, text: str) -> None:
        if self.accept(text) is None:
            raise self.unexpected(self.tokens[-1])

    @staticmethod
    def unexpected(token: Token, hint: str = "") -> FexlitError:
        if token.kind == "end":
            return FexlitError("the expression ends too early")
        if token.text in COMPARISONS:
            hint = "; a comparison belongs in 'a if x < 1 else b'"
        return FexlitError(f"unexpected {excerpt(token.text)} at column {token.column}{hint}")

    def source(self, first: Token, following: Token | None = None) -> str:
        """Return the text from one token up to another, by default up to the next one."""
        return visible(self.text[first.column - 1 : (following or self.tokens[-1]).column - 1])

    @staticmethod
    def ambiguous(written: str, first: str, second: str) -> FexlitError:
        readings = f"{excerpt(first)} or as {excerpt(second)}"
        return FexlitError(f"{excerpt(written)} can be read as {readings}; write the one you mean")

    def note(self, written: str, reading: str) -> None:
        self.scope.notes[f"{excerpt(written)} is read as {excerpt(reading)}"] = None
