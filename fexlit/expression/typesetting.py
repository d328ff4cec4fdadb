"""Formulas as LaTeX and MathML."""

import re
import unicodedata
from html import escape

from fexlit.expression.functions import is_primitive, primitive
from fexlit.expression.matrices import Matrix
from fexlit.expression.nodes import Coordinate, Node
from fexlit.expression.printing import Notation

_GREEK = {
    unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda"): letter
    for letter in "αβγδεζηθκλμνξπρστφχψω"
}
_SHOWN_ENTRIES = 6


def _shortened(entries: list[str], dots: str) -> list[str]:
    return entries if len(entries) <= _SHOWN_ENTRIES else [*entries[:3], dots, entries[-1]]


class Latex(Notation):
    stacked = True

    def number(self, text: str) -> str:
        digits, _, exponent = text.partition("e")
        return rf"{{{digits} \cdot 10^{{{int(exponent)}}}}}" if exponent else text

    def symbol(self, name: str) -> str:
        if name in _GREEK:
            return "\\" + name
        if re.fullmatch("[a-zA-Z][0-9]+", name):
            return f"{name[0]}_{{{name[1:]}}}"
        return name if len(name) == 1 else r"\mathit{" + name.replace("_", r"\_") + "}"

    def coordinate(self, axis: Coordinate) -> str:
        if axis.size or axis.position:
            return f"x_{{{axis.position or 'i'}}}"
        return self.symbol(axis.name)

    def vector(self, entries: list[str]) -> str:
        return rf"\left[{', '.join(entries)}\right]_i"

    def matrix(self, matrix: Matrix) -> str:
        rows = [" & ".join(map(repr, row)) for row in matrix.entries.tolist()]
        return r"\begin{pmatrix}" + r" \\ ".join(rows) + r"\end{pmatrix}"

    def matvec(self, matrix: str, vector: str) -> str:
        return rf"{matrix} \cdot {vector}"

    def shift(self, vector: str, offset: int) -> str:
        return (
            f"x_{{i{offset:+}}}" if vector == "x_{i}" else rf"\left[{vector}\right]_{{i{offset:+}}}"
        )

    def brackets(self, text: str) -> str:
        return rf"\left({text}\right)"

    def function(self, name: str, argument: str) -> str:
        if name == "sqrt":
            return rf"\sqrt{{{argument}}}"
        if name in ("sum", "prod"):
            return rf"\{name}_i {self.brackets(argument)}"
        if is_primitive(name) and (command := primitive(name).latex):
            return command + self.brackets(argument)
        family, arguments = self.arguments_of(name, argument)
        return rf"\operatorname{{{family}}}" + self.brackets(", ".join(arguments))

    def power(self, base: str, exponent: str) -> str:
        return f"{base}^{{{exponent}}}"

    def product(self, factors: list[str]) -> str:
        joined = [(r" \cdot " if text[0].isdigit() else r" \, ") + text for text in factors[1:]]
        return factors[0] + "".join(joined)

    def fraction(self, above: str, below: str) -> str:
        return rf"\frac{{{above}}}{{{below}}}"


def _row(*parts: str) -> str:
    return f"<mrow>{''.join(parts)}</mrow>"


class MathMl(Notation):
    """MathML, which browsers typeset without any script or font. Every name is escaped."""

    stacked = True

    def number(self, text: str) -> str:
        digits, _, exponent = text.partition("e")
        if not exponent:
            return f"<mn>{text}</mn>"
        scale = self.power("<mn>10</mn>", f"<mn>{int(exponent)}</mn>".replace("-", "−"))
        return _row(f"<mn>{digits}</mn><mo>×</mo>", scale)

    def symbol(self, name: str) -> str:
        if re.fullmatch("[a-zA-Z][0-9]+", name):
            return f"<msub><mi>{name[0]}</mi><mn>{name[1:]}</mn></msub>"
        return f"<mi>{escape(_GREEK.get(name, name))}</mi>"

    def coordinate(self, axis: Coordinate) -> str:
        if axis.size or axis.position:
            return f"<msub><mi>x</mi><mi>{axis.position or 'i'}</mi></msub>"
        return self.symbol(axis.name)

    def vector(self, entries: list[str]) -> str:
        listed = "<mo>,</mo>".join(_shortened(entries, "<mo>…</mo>"))
        return f"<msub>{_row('<mo>[</mo>', listed, '<mo>]</mo>')}<mi>i</mi></msub>"

    def matrix(self, matrix: Matrix) -> str:
        size = len(matrix.entries)
        return f"<mtext>matrix({escape(matrix.rule or f'{size} by {size}')})</mtext>"

    def matvec(self, matrix: str, vector: str) -> str:
        return _row(matrix, "<mo>·</mo>", vector)

    def shift(self, vector: str, offset: int) -> str:
        base = "<mi>x</mi>" if vector == self.coordinate(Coordinate("x", 0, 1)) else vector
        index = _row(f"<mi>i</mi><mo>{'+' if offset > 0 else '−'}</mo><mn>{abs(offset)}</mn>")
        return f"<msub>{base}{index}</msub>"

    def brackets(self, text: str) -> str:
        return _row("<mo>(</mo>", text, "<mo>)</mo>")

    def function(self, name: str, argument: str) -> str:
        if name == "sqrt":
            return f"<msqrt>{argument}</msqrt>"
        if name == "lap":
            return _row('<mi mathvariant="normal">Δ</mi>', argument)
        if name in ("sum", "prod"):
            sign = f"<munder><mo>{'∑' if name == 'sum' else '∏'}</mo><mi>i</mi></munder>"
            return _row(sign, self.brackets(argument))
        family, arguments = self.arguments_of(name, argument)
        return _row(f"<mi>{family}</mi>", self.brackets("<mo>,</mo>".join(arguments)))

    def power(self, base: str, exponent: str) -> str:
        return f"<msup>{base}{exponent}</msup>"

    def product(self, factors: list[str]) -> str:
        gaps = [
            "<mo>·</mo>" if f.startswith("<mn>") else '<mspace width="0.17em"/>' for f in factors
        ]
        return _row(factors[0], *[gap + f for gap, f in zip(gaps[1:], factors[1:], strict=True)])

    def fraction(self, above: str, below: str) -> str:
        return f"<mfrac>{above}{below}</mfrac>"

    def signed(self, terms: list[tuple[bool, str]]) -> str:
        parts = [f"<mo>{'−' if minus else '+'}</mo>{text}" for minus, text in terms]
        return _row(parts[0] if terms[0][0] else terms[0][1], *parts[1:])

    def integral(self, name: str, integrand: str, lower: str, upper: str) -> str:
        sign = f"<msubsup><mo>∫</mo>{lower}{upper}</msubsup>"
        gap = '<mspace width="0.17em"/><mi mathvariant="normal">d</mi>'
        return _row(sign, self.brackets(integrand), gap, self.symbol(name))

    def moved(self, function: str, places: list[tuple[str, str]]) -> str:
        listed = "<mo>,</mo>".join(f"{axis}<mo>=</mo>{place}" for axis, place in places)
        return _row(function, self.brackets(listed))

    def pieces(self, node: Node) -> list[str]:
        """Return the terms of a sum with their signs, between which a line may break."""
        first, *rest = self.terms(node)
        sign = '<mo form="infix">{}</mo>'.format
        return [self.signed([first]), *[sign("−" if minus else "+") + text for minus, text in rest]]

    def derivative(self, inner: Node, axes: list[str]) -> str:
        body = self(inner) if inner.kind == "unknown" else self.brackets(self(inner))
        return f"<msub>{body}{_row(*map(self.symbol, axes))}</msub>"
