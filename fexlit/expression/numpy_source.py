"""A formula as the source of solution.py."""

import keyword
from collections.abc import Sequence
from typing import Any

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.complexes import are_parts, as_written
from fexlit.expression.functions import primitive
from fexlit.expression.magnitude import magnitude
from fexlit.expression.matrices import Matrix
from fexlit.expression.nodes import Coordinate, Node
from fexlit.expression.printing import Notation, parts_and_wholes
from fexlit.expression.program import evaluate_all

# The share of the terms that cancel by which two evaluations may differ.
_AGREEMENT = 1e-9
_USED_IN_SOURCE = ("np", "math", "special", "points", "len", "float", "complex", "ValueError")


class _NumPy(Notation):
    names_arrays = False

    def __init__(self) -> None:
        super().__init__(named=True)
        self.matrices: dict[Matrix, str] = {}

    def symbol(self, name: str) -> str:
        return "np.pi" if name == "pi" else name

    def coordinate(self, axis: Coordinate) -> str:
        taken = keyword.iskeyword(axis.name) or axis.name in _USED_IN_SOURCE
        taken = taken or axis.name.startswith("_")
        return f"{axis.name}_{axis.column}_" if taken else axis.name

    def unit(self) -> str:
        return "1j"

    def vector(self, entries: list[str]) -> str:
        return f"np.array([{', '.join(entries)}])"

    def matrix(self, matrix: Matrix) -> str:
        return self.matrices.setdefault(matrix, f"_MATRIX_{len(self.matrices) + 1}")

    def matvec(self, matrix: str, vector: str) -> str:
        return f"{vector} @ {matrix}.T"

    def shift(self, vector: str, offset: int) -> str:
        return f"np.roll({vector}, {-offset}, axis=-1)"

    def function(self, name: str, argument: str) -> str:
        if name in nodes.REDUCTIONS:
            return f"np.{name}({argument}, axis=-1, keepdims=True)"
        special = name != "sqrt" and primitive(name).numpy
        if special and "{}" in special:
            return special.replace("{}", argument)
        return f"{special or f'np.{name}'}({argument})"

    def power(self, base: str, exponent: str) -> str:
        return f"{base}.0**{exponent}" if base.isdigit() else f"{base}**{exponent}"


def _preamble(used: Sequence[Node]) -> list[str]:
    """Return the imports, and then the definitions, that a formula's functions need."""
    needed = {primitive(node.value).preamble for node in used if node.kind == "call"} - {""}
    imports = {text for text in needed if text.startswith(("import ", "from "))}
    definitions = [f"\n{text.rstrip()}" for text in sorted(needed - imports)]
    return [*sorted({*imports, "import numpy as np"}), *definitions]


def to_numpy_source(
    formula: Node, axes: Sequence[Coordinate], names: Sequence[str] = ("u",)
) -> str:
    """Return a module that defines `u(points)`. Only special functions need more than NumPy."""
    notation, kind = _NumPy(), ", complex" if are_parts(names) else ""
    formula, names = as_written(formula, names)
    listed = ", ".join(names)
    parts, wholes = parts_and_wholes(formula, notation, names)
    shape = f"(n, {len(names)})" if len(names) > 1 else "(n,)"
    used = list(nodes.walk(formula))
    width = sum(axis.size or 1 for axis in axes)
    columns = ", ".join(f"{a.name}1 to {a.name}{a.size}" if a.size else a.name for a in axes)
    lines = [
        f'"""The solution {listed}, as found by fexlit."""',
        "",
        *_preamble(used),
        *[f"\n{name} = np.array({m.entries.tolist()})" for m, name in notation.matrices.items()],
        "",
        "",
        "def u(points):",
        f'    """Map points of shape (n, {width}), with columns {columns}, to shape {shape}."""',
        "    points = np.asarray(points, dtype=np.float64)",
    ]
    if width == 1:
        lines.append("    points = points.reshape(-1, 1) if points.ndim < 2 else points")
    lines += [
        f"    if points.ndim != 2 or points.shape[1] != {width}:",
        f'        raise ValueError(f"expected shape (n, {width}), not {{points.shape}}")',
    ]
    for axis in sorted({node.value for node in used if node.kind == "coordinate"}):
        end = axis.column + (axis.size or 1)
        lines.append(f"    {notation.coordinate(axis)} = points[:, {axis.column}:{end}]")
    lines += [f"    i = np.arange(1.0, {n.value + 1})" for n in used if n.kind == "index"]
    lines += [f"    {name} = {text}" for name, text in parts.items()]
    filled = [f"np.zeros((len(points), 1){kind}) + ({text})" for text in wholes.values()]
    if len(names) == 1:
        lines.append(f"    return ({filled[0]})[:, 0]")
    else:
        lines += ["    return np.hstack([", *[f"        {text}," for text in filled], "    ])"]
    return "\n".join(lines) + "\n"


def agrees_with(source: str, formula: Node, points: np.ndarray) -> bool:
    """Run what `to_numpy_source` returned, and compare it with the formula at some points."""
    module: dict[str, Any] = {}
    with np.errstate(all="ignore"):
        try:
            exec(source, module)
            found = module["u"](points).reshape(len(points), -1)
            found = np.ascontiguousarray(found).view(float)
        except (ArithmeticError, NameError, RecursionError, SyntaxError, TypeError, ValueError):
            return False
        wanted, terms = evaluate_all([formula, magnitude(formula)], points)
        allowed = _AGREEMENT * (terms + np.median(np.nan_to_num(terms), axis=0))
        return bool(((np.abs(found - wanted) <= allowed) | ~np.isfinite(wanted + terms)).all())
