"""Formulas as SymPy expressions."""

from collections.abc import Callable
from fractions import Fraction
from typing import Any

import sympy

from fexlit.expression.complexes import UNIT
from fexlit.expression.functions import primitive
from fexlit.expression.integrals import dummy
from fexlit.expression.interpolants import is_tabulated
from fexlit.expression.nodes import Node


def to_sympy(root: Node, special: Callable[[Node, list[Any]], Any] | None = None) -> Any:
    """Return a SymPy expression, in which a sum over `x` stays a `Sum` over `x[i]`.

    `special` may give the image of a coordinate, vector or reduction, from its operands' images.
    """
    done: dict[Node, Any] = {}

    def visit(node: Node) -> Any:
        if node not in done:
            args = [visit(arg) for arg in node.args]
            image = special(node, args) if special else None
            done[node] = _sympy_node(node, args) if image is None else image
        return done[node]

    return visit(root)


def _sympy_node(node: Node, args: list[Any]) -> Any:
    i, x = sympy.Symbol("i", integer=True, positive=True), sympy.IndexedBase("x", real=True)
    match node.kind:
        case "number" if isinstance(node.value, Fraction):
            return sympy.Rational(node.value.numerator, node.value.denominator)
        case "number":
            return sympy.Float(node.value, 17)
        case "coordinate" if node.value.size or node.value.position:
            return x[node.value.position or i]
        case "coordinate":
            return sympy.Symbol(node.value.name, real=True)
        case "weights":
            return sympy.Array([sympy.Float(value, 17) for value in node.value])[i - 1]
        case "call" if is_tabulated(node.value):
            return sympy.Function(node.value)(*args)
        case "call":
            function = primitive(node.value).sympy or node.value
            return (getattr(sympy, function) if isinstance(function, str) else function)(*args)
        case "sum" | "prod":
            return (sympy.Sum if node.kind == "sum" else sympy.Product)(*args, (i, 1, node.value))
        case "data" if node is UNIT:
            return sympy.I
        case "part":
            return args[0]
        case "dummy":
            return sympy.Symbol(f"{node.value} of an integral", real=True)
        case "integral":
            variable = _sympy_node(dummy(node.value.name), [])
            return sympy.Integral(sympy.expand(args[0]), (variable, *args[1:]))
        case "max":
            return sympy.Max(*[args[0].subs(i, k + 1).doit() for k in range(node.value)])
        case "shift":
            return args[0].subs(i, sympy.Mod(i + node.value[0] - 1, node.value[1]) + 1)
        case "matvec":
            j, entries = sympy.Dummy("j", integer=True), sympy.Array(node.value.entries)
            return sympy.Sum(entries[i - 1, j - 1] * args[0].subs(i, j), (j, 1, entries.shape[0]))
        case "add" | "mul" | "pow":
            return {"add": sympy.Add, "mul": sympy.Mul, "pow": sympy.Pow}[node.kind](*args)
    return {"pi": sympy.pi, "index": i}[node.kind]
