"""Recognise dT/dt, d2V/dS2, d^2V/dS^2, ∂²u/∂x∂y, d/dx and d(...)/dx in a text."""

import re
from collections.abc import Callable
from dataclasses import dataclass

from fexlit.errors import FexlitError, excerpt
from fexlit.language.tokens import Leibniz

_TOP = re.compile(r"[d∂](?:\^?(?P<order>[1-9]))?\s*(?P<name>[^\W\d]\w*)?\s*")
_WORD = re.compile(r"\w*")
_BAR = re.compile(r"\s*/\s*(?P<bracket>\(\s*)?(?=[d∂])")
_LETTER = re.compile(r"\s*[d∂]\s?")
_POWER = re.compile(r"\^?([1-9])(?![0-9])")
_CLOSING = re.compile(r"\s*\)")
_LONGEST_NAME = 40
# Further than this, a closing bracket is not looked for, so that no text takes quadratic time.
_LONGEST_BRACKET = 2000


@dataclass(frozen=True)
class LeibnizNotation:
    """`is_coordinate` and `is_defined` say which names a problem has."""

    is_coordinate: Callable[[str], bool]
    is_defined: Callable[[str], bool]

    def __call__(self, text: str, at: int) -> Leibniz | None:
        if not (top := _TOP.match(text, at)):
            return None
        end, inner, name = top.end(), None, top["name"] or ""
        if text.startswith("(", end):
            if (closed := _closing(text, end)) is None:
                return None
            # In dy(x)/dx the bracket only names the coordinates.
            listed = [part.strip() for part in text[end + 1 : closed - 1].split(",")]
            if name and not all(map(self.is_coordinate, listed)):
                return None
            inner, end = None if name else (end, closed), closed
        if not (bar := _BAR.match(text, end)):
            return None
        # Names that the user has defined keep their meaning, so dx/dt may be a plain quotient.
        words = [next(_WORD.finditer(text, start))[0] for start in (at, bar.end())]
        if self.is_defined(words[1]) and self.is_defined(words[0]):
            return None
        order = int(top["order"] or 1)
        found = self._bottom(text, bar.end(), order)
        if found is None and (
            self.is_defined(words[0])
            or not any(self._bottom(text, bar.end(), n) for n in range(1, 10))
        ):
            return None
        if found is None:
            written = excerpt(text[at : bar.end() + len(words[1]) + 2])
            raise FexlitError(f"the orders in {written} differ: write d2y/dx2 or (dy/dx)^2")
        along, end = found
        if bar["bracket"]:
            if not (closing := _CLOSING.match(text, end)):
                return None
            end = closing.end()
        return Leibniz(name, along, end, inner)

    def _bottom(self, text: str, at: int, order: int) -> tuple[tuple[str, ...], int] | None:
        """Read dx, dx2, dx^2 or dxdy until they add up to `order`; the longest name goes first."""
        if not order:
            return None if re.match(r"\w|\^", text[at : at + 1]) else ((), at)
        if not (letter := _LETTER.match(text, at)):
            return None
        word = next(_WORD.finditer(text, letter.end()))[0][:_LONGEST_NAME]
        for name in filter(self.is_coordinate, (word[:n] for n in range(len(word), 0, -1))):
            end = letter.end() + len(name)
            power = _POWER.match(text, end)
            count, end = (int(power[1]), power.end()) if power else (1, end)
            if count <= order and (rest := self._bottom(text, end, order - count)):
                return (name,) * count + rest[0], rest[1]
        return None


def _closing(text: str, at: int) -> int | None:
    depth = 0
    for k, character in enumerate(text[at : at + _LONGEST_BRACKET], at + 1):
        depth += (character == "(") - (character == ")")
        if not depth:
            return k
    return None
