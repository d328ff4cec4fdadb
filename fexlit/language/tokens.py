"""Split the text of an expression into tokens, after undoing what word processors do to it."""

import re
import unicodedata
from collections.abc import Callable
from typing import NamedTuple

from fexlit.errors import FexlitError, require
from fexlit.language.foreign import stray_character

MAX_LENGTH = 100_000

# Parts two names without being a space, as between the pi and the x of a pasted 2πx.
_SEAM = "\u2063"
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")
_SPELLINGS = {
    **dict.fromkeys("−–—‐‑", "-"),
    **dict.fromkeys("×·⋅∗∙", "*"),
    **dict.fromkeys("’′", "'"),
    **dict.fromkeys("\u200b\u200c\u200d\u2060\ufeff\u00ad", ""),
    **dict.fromkeys("÷⁄∕", "/"),
    "≤": "<=",
    "≥": ">=",
    "π": f"{_SEAM}pi{_SEAM}",
    "∞": " inf ",
    "√": f"{_SEAM}sqrt{_SEAM}",
}
_NABLA = {"∇^2": "lap", "∇*": "div", "∇": "grad"}
_GAP = re.compile(rf"[\s{_SEAM}]*")
_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    |(?P<name>[^\W\d]\w*'*)|(?P<nabla>∇(?:\s*\^2|\s*\*)?)
    |(?P<primes>(?<=\))'+)|(?P<symbol>\*\*|[=<>]=|[-+*/^@(),=<>\[\]])|(?P<other>\S)""",
    re.VERBOSE,
)
# The argument of matrix(FILE) or table(FILE), with or without quotes.
_FILE = re.compile(r"""["']?(?P<file>[^()"']+\.(?i:csv|tsv|txt|npy))["']?(?=\s*[,)])""")


class Token(NamedTuple):
    """A "number", "name", "symbol", "primes", "file", "leibniz" or "end", and its column from 1.

    Attributes:
        is_spaced: Whether a space stands before it.
        along: For "leibniz", the coordinates; the text is then what is differentiated, if a name.
    """

    kind: str
    text: str
    column: int
    is_spaced: bool = True
    along: tuple[str, ...] = ()


class Leibniz(NamedTuple):
    """A derivative in the text: of `name`, of the bracket at `inner`, or of what follows `end`."""

    name: str
    along: tuple[str, ...]
    end: int
    inner: tuple[int, int] | None = None


LeibnizReader = Callable[[str, int], Leibniz | None]


def normalise(text: str) -> str:
    """Spell pasted minus signs, pi, superscripts and the like in plain characters."""
    require(len(text) <= MAX_LENGTH, f"the text is longer than {MAX_LENGTH:,} characters")
    text = re.sub("⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]+", lambda raised: "^" + raised[0].translate(_SUPERSCRIPTS), text)
    text = re.sub("[¼½¾⅓⅔]", lambda part: f"({part[0]})", text)
    return unicodedata.normalize("NFKC", text).translate(str.maketrans(_SPELLINGS))


def visible(text: str) -> str:
    """Return normalised text as it can be shown."""
    return text.replace(_SEAM, " ").strip()


def tokenize(text: str, read_leibniz: LeibnizReader = lambda text, at: None) -> list[Token]:
    """Return the tokens of a normalised text whose brackets balance."""
    tokens: list[Token] = []
    at, skips = 0, dict[int, int]()
    while (start := next(_GAP.finditer(text, at)).end()) < len(text):
        is_spaced = any(character.isspace() for character in text[at:start])
        takes_a_file = [token.text for token in tokens[-2:]] in (["matrix", "("], ["table", "("])
        if takes_a_file and (file := _FILE.match(text, start)):
            token, at = Token("file", file["file"], start + 1), file.end()
        elif found := read_leibniz(text, start):
            token, at = Token("leibniz", found.name, start + 1, is_spaced, found.along), found.end
            if found.inner:
                at, skips[found.inner[1]] = found.inner[0], found.end
        else:
            match = next(_TOKEN.finditer(text, start))
            kind, at = str(match.lastgroup), skips.get(match.end(), match.end())
            if kind == "other":
                raise FexlitError(stray_character(text, start))
            spelling = {"**": "^", "==": "="}.get(match[0], match[0])
            if kind == "nabla":
                kind, spelling = "name", _NABLA["".join(spelling.split())]
            token = Token(kind, spelling, start + 1, is_spaced)
        tokens.append(token)
    _require_balance(tokens)
    return [*tokens, Token("end", "", len(text) + 1)]


def _require_balance(tokens: list[Token]) -> None:
    opened: list[Token] = []
    for token in tokens:
        if token.text in ("(", "["):
            opened.append(token)
        elif token.text in (")", "]") and (
            not opened or opened.pop().text + token.text not in ("()", "[]")
        ):
            raise FexlitError(
                f"unbalanced brackets: '{token.text}' at column {token.column} closes nothing"
            )
    if opened:
        bracket, column = opened[-1].text, opened[-1].column
        raise FexlitError(f"unbalanced brackets: '{bracket}' at column {column} is never closed")


def split_outside_brackets(text: str, separator: str) -> list[str]:
    """Split a text where a pattern matches outside every bracket."""
    parts, depth, start = [], 0, 0
    for match in re.finditer(rf"[(\[]|[)\]]|(?P<cut>{separator})", text):
        if match["cut"] is None:
            depth += 1 if match[0] in "([" else -1
        elif not depth:
            parts.append(text[start : match.start()])
            start = match.end()
    return [*parts, text[start:]]
