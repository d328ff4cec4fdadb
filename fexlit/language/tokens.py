"""Split the text of an expression into tokens, after undoing what word processors do to it."""

import re
import unicodedata
from typing import NamedTuple

from fexlit.errors import FexlitError, require

MAX_LENGTH = 100_000

_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")
_SPELLINGS = {
    **dict.fromkeys("−–—‐‑", "-"),
    **dict.fromkeys("×·⋅∗∙", "*"),
    **dict.fromkeys("’′", "'"),
    **dict.fromkeys("\u200b\u200c\u200d\u2060\ufeff\u00ad", ""),
    "÷": "/",
    "⁄": "/",
    "∕": "/",
    "π": " pi ",
    "∞": " inf ",
    "√": " sqrt",
}
# The argument of matrix(FILE), with or without quotes.
FILE = r"""(?<=\bmatrix\()\s*["']?(?P<file>[^()"']+\.(?i:csv|tsv|txt|npy))["']?(?=\s*\))"""
_TOKEN = re.compile(
    FILE + r"|\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*'*)|(?P<symbol>\*\*|==|[-+*/^@(),=\[\]])|(?P<other>\S))"
)


class Token(NamedTuple):
    """A "number", "name", "symbol", "file" or the "end", and its column, counted from 1."""

    kind: str
    text: str
    column: int


def normalise(text: str) -> str:
    """Spell pasted minus signs, pi, superscripts and the like in plain characters."""
    require(len(text) <= MAX_LENGTH, f"the text is longer than {MAX_LENGTH:,} characters")
    text = re.sub("⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]+", lambda raised: "^" + raised[0].translate(_SUPERSCRIPTS), text)
    text = re.sub("[¼½¾⅓⅔]", lambda part: f"({part[0]})", text)
    text = re.sub(r"(?<=[0-9])π", "*π", text)
    return unicodedata.normalize("NFKC", text).translate(str.maketrans(_SPELLINGS))


def tokenize(text: str) -> list[Token]:
    """Return the tokens of a text whose brackets balance."""
    text = normalise(text).rstrip()
    tokens: list[Token] = []
    opened: list[Token] = []
    for match in _TOKEN.finditer(text):
        kind = str(match.lastgroup)
        spelling = {"**": "^", "==": "="}.get(match[kind], match[kind])
        token = Token(kind, spelling, match.start(kind) + 1)
        if kind == "other":
            raise FexlitError(f"unexpected character {spelling!r} at column {token.column}")
        if spelling in ("(", "["):
            opened.append(token)
        elif spelling in (")", "]") and (
            not opened or opened.pop().text + spelling not in ("()", "[]")
        ):
            raise FexlitError(
                f"unbalanced brackets: '{spelling}' at column {token.column} closes nothing"
            )
        tokens.append(token)
    if opened:
        _, bracket, column = opened[-1]
        raise FexlitError(f"unbalanced brackets: '{bracket}' at column {column} is never closed")
    return [*tokens, Token("end", "", len(text) + 1)]
