"""Print expressions. `Notation` writes the problem language; other formats override its parts."""

import re
from collections.abc import Sequence
from fractions import Fraction
from functools import reduce
from itertools import count

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.calculus import is_laplacian
from fexlit.expression.complexes import UNIT, as_written
from fexlit.expression.function import split_member
from fexlit.expression.functions import INDEXED
from fexlit.expression.matrices import Matrix
from fexlit.expression.nodes import HALF, ONE, PI, POINT, Coordinate, Node, Number
from fexlit.expression.systems import components, unknowns_in

_SUM, _PRODUCT, _POWER, _ATOM = range(4)
_NUMBER_OR_NAME = re.compile(r"[^\W\d]\w*|\d+\.?\d*(?:e[-+]?\d+)?")
_LONGEST_INLINE = 9


def _is_short_decimal(value: Fraction) -> bool:
    """Whether a fraction is an exact decimal with no more digits than it has itself."""
    decimal = f"{float(value):.14e}"
    digits = len(decimal.partition("e")[0].replace(".", "").rstrip("0"))
    its_digits = len(str(value.denominator)) + (
        len(str(value.numerator)) if value.numerator > 1 else 0
    )
    return Fraction(decimal) == value and digits <= its_digits


def _decimal(value: float) -> str:
    """Return the shortest text that reads back exactly, without a long run of zeros."""
    text = repr(value)
    return np.format_float_scientific(value, trim="-") if text.endswith("0000.0") else text


def _spelling(node: Node) -> tuple[list[int], list[str]]:
    """Return a key that sorts by the coordinates used, and then by the functions."""
    named = [n.value for n in nodes.factors_of(node) if n.kind == "part"]
    if named:
        return [10**6, *[int("0" + re.sub(r"\D", "", name)) for name in named]], named
    parts = list(nodes.walk(node))
    columns = {n.value.column for n in parts if n.kind in ("coordinate", "derivative")}
    return sorted(columns), [n.value for n in parts if n.kind == "call"]


def _factor_order(node: Node) -> tuple[int, tuple[list[int], list[str]]]:
    base = nodes.split_power(node)[0]
    if node is UNIT:
        return 0, ([10**6], [])
    if not node.flags & POINT:
        return -(base is PI), _spelling(node)
    return 1 if base.kind == "coordinate" else 2 if base.value == "exp" else 3, _spelling(node)


def _term_order(node: Node) -> tuple[bool, bool, float, tuple[list[int], list[str]]]:
    """Constants last, and polynomials from the highest power down."""
    powers = [nodes.split_power(factor) for factor in nodes.factors_of(node)]
    degree = sum(float(e.value) for b, e in powers if b.kind == "coordinate" and e.kind == "number")
    is_constant = not node.flags & (POINT | nodes.VECTOR)
    return is_constant, not node.flags & nodes.UNKNOWN, -degree, _spelling(node)


class Notation:
    """The problem language. With `digits`, fitted constants are rounded for display.

    With `named`, the parts of a formula are given by their names; otherwise they are written out.
    """

    # Whether a fraction bar and a raised exponent group their contents without brackets.
    stacked = False
    # Whether long vectors and matrices are among the named parts.
    names_arrays = True

    def __init__(self, digits: int | None = None, named: bool = False, unknown: str = "u") -> None:
        self.digits, self.named, self.unknown = digits, named, unknown
        self.arrays: dict[Node | Matrix, str] = {}
        self.unit_name = "i"
        self._written_out: dict[Node, tuple[str, int]] = {}

    def __call__(self, node: Node) -> str:
        return self._print(node)[0]

    def number(self, text: str) -> str:
        return text

    def symbol(self, name: str) -> str:
        return name

    def coordinate(self, axis: Coordinate) -> str:
        return self.symbol(axis.name)

    def unit(self) -> str:
        return self.symbol(self.unit_name)

    def written_out(self, array: Node | Matrix) -> str:
        if isinstance(array, Matrix):
            return self.matrix(array)
        return self.vector([self.signed([(v < 0, self._magnitude(abs(v)))]) for v in array.value])

    def _array(self, array: Node | Matrix) -> str:
        return self.symbol(self.arrays[array]) if array in self.arrays else self.written_out(array)

    def vector(self, entries: list[str]) -> str:
        return f"[{', '.join(entries)}]"

    def matrix(self, matrix: Matrix) -> str:
        return f"matrix({matrix.rule or matrix.entries.tolist()})"

    def matvec(self, matrix: str, vector: str) -> str:
        return f"{matrix} @ {vector}"

    def shift(self, vector: str, offset: int) -> str:
        return f"shift({vector}, {offset})"

    def brackets(self, text: str) -> str:
        return f"({text})"

    def function(self, name: str, argument: str) -> str:
        family, arguments = self.arguments_of(name, argument)
        return f"{family}({', '.join(arguments)})"

    def arguments_of(self, name: str, argument: str) -> tuple[str, list[str]]:
        """Return the name that a function is written by, and its argument with any constant."""
        family, index = split_member(name)
        if index is None:
            return name, [argument]
        both = [self(nodes.number(index)), argument]
        return family, both if INDEXED[family].comes_first else both[::-1]

    def power(self, base: str, exponent: str) -> str:
        return f"{base}^{exponent}"

    def product(self, factors: list[str]) -> str:
        return "*".join(factors)

    def fraction(self, above: str, below: str) -> str:
        return f"{above}/{below}"

    def signed(self, terms: list[tuple[bool, str]]) -> str:
        """Join (is negative, magnitude) pairs into a sum."""
        rest = "".join(f" {'-' if minus else '+'} {text}" for minus, text in terms[1:])
        return ("-" if terms[0][0] else "") + terms[0][1] + rest

    def derivative(self, inner: Node, axes: list[str]) -> str:
        if inner.kind == "unknown":
            return f"{self(inner)}_" + "".join(axes)
        return f"diff({self(inner)}, {', '.join(axes)})"

    def integral(self, name: str, integrand: str, lower: str, upper: str) -> str:
        return f"integral({integrand}, {name}, {lower}, {upper})"

    def moved(self, function: str, places: list[tuple[str, str]]) -> str:
        return f"{function}({', '.join(f'{axis} = {place}' for axis, place in places)})"

    def terms(self, node: Node) -> list[tuple[bool, str]]:
        """Return (is negative, magnitude) for each term, in the order of reading."""
        ordered = sorted(nodes.terms_of(node), key=_term_order)
        first = next((t for t in ordered if nodes.split_coefficient(t)[0] > 0), ordered[0])
        return [self._term(t)[:2] for t in [first, *[t for t in ordered if t is not first]]]

    def _operand(self, node: Node, level: int) -> str:
        text, its_level = self._print(node)
        return text if its_level >= level else self.brackets(text)

    def _magnitude(self, value: Number) -> str:
        if isinstance(value, Fraction) and value.denominator == 1 and value < 10**15:
            return self.number(str(value))
        rounded = self.digits and isinstance(value, float)
        return self.number(f"{value:.{self.digits}g}" if rounded else _decimal(float(value)))

    def _print(self, node: Node) -> tuple[str, int]:
        match node.kind:
            case "add":
                return self.signed(self.terms(node)), _SUM
            case "number" | "mul" | "pow":
                minus, text, level = self._term(node)
                return (self.signed([(True, text)]), _SUM) if minus else (text, level)
            case "sum" if is_laplacian(node):
                return self.function("lap", self(unknowns_in(node)[0])), _ATOM
            case "part" if self.named and node.value:
                return self.symbol(node.value), _ATOM
            case "part":
                if node not in self._written_out:
                    self._written_out[node] = self._print(node.args[0])
                return self._written_out[node]
            case "shift":
                return self.shift(self(node.args[0]), node.value[0]), _ATOM
            case "matvec":
                vector = node.args[0]
                if not vector.flags & nodes.VECTOR:
                    vector = nodes.weights([1.0] * len(node.value.entries))
                text = self.matvec(self._array(node.value), self._operand(vector, _ATOM))
                return self.brackets(text), _ATOM
            case "sum" if any(f.kind == "curvature" for f in nodes.factors_of(node.args[0])):
                return self._trace(node.args[0]), _ATOM
            case "curvature":
                return self.function("diag", self._hessian_product(ONE, node)), _ATOM
            case "hessian_times":
                hessian = self.function("hess", self(node.args[0]))
                text = self.matvec(hessian, self._operand(node.args[1], _ATOM))
                return self.brackets(text), _ATOM
            case "call" | "sum" | "prod" | "max":
                name = node.value if node.kind == "call" else node.kind
                level = _PRODUCT if self.stacked and node.kind != "call" else _ATOM
                return self.function(name, self(node.args[0])), level
            case "coordinate":
                return self.coordinate(node.value), _ATOM
            case "weights":
                return self._array(node), _ATOM
            case "derivative":
                axes = []
                while node.kind == "derivative":
                    axes.append(node.value.name)
                    node = node.args[0]
                return self.derivative(node, axes[::-1]), _ATOM
            case "impulse":
                return self.derivative(node.args[0], [node.value.name]), _ATOM
            case "python":
                return self.function("residual", ", ".join(map(self, node.args))), _ATOM
            case "data" if node is UNIT:
                return self.unit(), _ATOM
            case "data":
                return self.symbol(node.value[0]), _ATOM
            case "dummy":
                return self.symbol(node.value), _ATOM
            case "integral":
                return self.integral(node.value.name, *map(self, node.args)), _ATOM
            case "moved":
                inner, *places = node.args
                pairs = zip(node.value, places, strict=True)
                shown = [(self.coordinate(axis), self(place)) for axis, place in pairs]
                return self.moved(self._operand(inner, _ATOM), shown), _ATOM
            case "unknown":
                return self.symbol(node.value[1] if node.value else self.unknown), _ATOM
        return self.symbol({"pi": "pi", "index": "i"}[node.kind]), _ATOM

    def _trace(self, body: Node) -> str:
        curvature = next(f for f in nodes.factors_of(body) if f.kind == "curvature")
        return self.function("trace", self._hessian_product(body / curvature, curvature))

    def _hessian_product(self, left: Node, curvature: Node) -> str:
        (_, matrix), (inner, right) = curvature.value, curvature.args
        factors = [
            self.function("diag", self(left)) if left is not ONE else "",
            self.matrix(matrix) if matrix else "",
            self.function("diag", self(right)) if right is not ONE else "",
            self.function("hess", self(inner)),
        ]
        return reduce(self.matvec, filter(None, factors))

    def _term(self, node: Node) -> tuple[bool, str, int]:
        """Return (is negative, magnitude, precedence) of a product."""
        coefficient, rest = nodes.split_coefficient(node)
        above: list[tuple[str, int]] = []
        below: list[tuple[str, int]] = []
        factors = [] if rest is ONE else sorted(nodes.factors_of(rest), key=_factor_order)
        size = -coefficient if coefficient < 0 else coefficient
        if isinstance(size, Fraction) and size.denominator < 10**15:
            angle = PI in factors and size.denominator <= 12
            if angle or not _is_short_decimal(size):
                below += (
                    [(self.number(str(size.denominator)), _ATOM)] if size.denominator > 1 else []
                )
                size = Fraction(size.numerator)
        for factor in factors:
            base, exponent = nodes.split_power(factor)
            if exponent.kind == "number" and exponent.value < 0:
                below.append(self._power(base, -exponent))
            else:
                above.append(self._power(base, exponent))
        if size != 1 or not above:
            above.insert(0, (self._magnitude(size), _ATOM))
        text, level = self._join(above, self.stacked and bool(below))
        if below:
            divisor, divisor_level = self._join(below, self.stacked)
            if not self.stacked and divisor_level < _POWER:
                divisor = self.brackets(divisor)
            text, level = self.fraction(text, divisor), _PRODUCT
        return coefficient < 0, text, level

    def _join(self, factors: list[tuple[str, int]], grouped: bool) -> tuple[str, int]:
        if len(factors) == 1 and (grouped or factors[0][1] > _SUM):
            return factors[0]
        texts = [text if level > _SUM else self.brackets(text) for text, level in factors]
        return (texts[0], _ATOM) if len(texts) == 1 else (self.product(texts), _PRODUCT)

    def _power(self, base: Node, exponent: Node) -> tuple[str, int]:
        if exponent is ONE:
            return self._print(base)
        if exponent is HALF:
            return self.function("sqrt", self(base)), _ATOM
        raised = self._operand(exponent, _SUM if self.stacked else _ATOM)
        return self.power(self._operand(base, _ATOM), raised), _POWER


def plain_text(node: Node, digits: int | None = None) -> str:
    """Return an expression in the problem language; those of a system are parted by `;`."""
    return "; ".join(map(Notation(digits), components(node)))


def printed_size(formula: Node) -> int:
    """Count the numbers and names in a formula as it is printed: 2*exp(-x) has 3."""
    if "size" not in formula.cache:
        names = [str(k) for k in range(len(components(formula)))]
        formula.cache["size"] = size_of_parts(in_parts(formula, Notation(named=True), names))
    return formula.cache["size"]


def unit_name(formula: Node) -> str:
    """Return how to write the imaginary unit, where i may be an index or a coordinate."""
    axes = [node.value for node in nodes.walk(formula) if node.kind == "coordinate"]
    return "I" if any(axis.size or axis.position or axis.name == "i" for axis in axes) else "i"


def size_of_parts(parts: dict[str, str]) -> int:
    return len(_NUMBER_OR_NAME.findall(" ".join(parts.values())))


def arrays_in(formula: Node, taken: Sequence[str] = ()) -> dict[Node | Matrix, str]:
    """Name a formula's long vectors and its matrices that no rule gives."""
    used = list(nodes.walk(formula))
    vectors = [n for n in used if n.kind == "weights" and len(n.value) > _LONGEST_INLINE]
    matrices = [n.value for n in used if n.kind == "matvec" and not n.value.rule]
    matrices = [m for m in dict.fromkeys(matrices) if m.entries.size > _LONGEST_INLINE]
    names = [*taken, *[n.value.name for n in used if n.kind == "coordinate"]]
    names += [n.value for n in used if n.kind == "part"]
    named: dict[Node | Matrix, str] = {}
    for arrays, letter in ((vectors, "w"), (matrices, "A")):
        free = (f"{letter}{k}" for k in count(1) if f"{letter}{k}" not in names)
        named |= dict(zip(arrays, free, strict=False))
    return named


def in_parts(formula: Node, notation: Notation, names: Sequence[str] = ("u",)) -> dict[str, str]:
    """Return a formula as definitions that end with the unknowns, in a notation with names."""
    formula, names = as_written(formula, names)
    notation.unit_name = unit_name(formula)
    parts = nodes.parts_of(formula)
    # Names are a letter and a number; leaves come first, and then the units in their order.
    parts.sort(key=lambda part: (bool(part.flags & nodes.FITTED), len(part.value), part.value))
    notation.arrays = arrays_in(formula, names) if notation.names_arrays else {}
    arrays = {name: notation.written_out(array) for array, name in notation.arrays.items()}
    wholes = zip(names, map(notation, components(formula, len(names))), strict=True)
    return arrays | {part.value: notation(part.args[0]) for part in parts} | dict(wholes)


def parts_and_wholes(
    formula: Node, notation: Notation, names: Sequence[str]
) -> tuple[dict[str, str], dict[str, str]]:
    parts = in_parts(formula, notation, names)
    wholes = {name: parts.pop(name) for name in as_written(formula, names)[1]}
    return parts, wholes


def as_definitions(formula: Node, digits: int | None = None, names: Sequence[str] = ("u",)) -> str:
    """Return `u = ...` on one line, followed by what its named parts stand for."""
    parts, wholes = (
        "; ".join(f"{name} = {text}" for name, text in definitions.items())
        for definitions in parts_and_wholes(formula, Notation(digits, named=True), names)
    )
    return wholes + (", where " if parts else "") + parts
