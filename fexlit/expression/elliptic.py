"""Jacobi's elliptic functions, with a constant parameter m. SymPy lacks them, so they are added."""

from collections.abc import Callable
from functools import partial
from typing import Any

import mpmath
import numpy as np
import sympy
from scipy import special

from fexlit.expression.function import (
    FROM_SCIPY,
    Indexed,
    OnArrays,
    Pace,
    Primitive,
    member_name,
)
from fexlit.expression.nodes import Node, Number, call

_NAMES = "sn", "cn", "dn"


def _slope(name: str, m: Any, at: Callable[[str], Any]) -> Any:
    """Each one's derivative is a multiple of the product of the other two."""
    one, other = (at(rest) for rest in _NAMES if rest != name)
    return {"sn": 1, "cn": -1, "dn": -m}[name] * one * other


class _Jacobi(sympy.Function):
    @classmethod
    def eval(cls, z: Any, m: Any) -> Any:
        return sympy.Integer(int(cls.__name__ != "sn")) if z.is_zero else None

    def fdiff(self, argindex: int = 1) -> Any:
        if argindex != 1:
            raise sympy.core.function.ArgumentIndexError(self, argindex)
        return _slope(type(self).__name__, self.args[1], lambda name: _SYMBOLIC[name](*self.args))

    def _eval_mpmath(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        return lambda z, m: mpmath.re(mpmath.ellipfun(type(self).__name__, z, m=m)), self.args


class sn(_Jacobi):
    pass


class cn(_Jacobi):
    pass


class dn(_Jacobi):
    pass


_SYMBOLIC = {"sn": sn, "cn": cn, "dn": dn}


def in_powers_of_sn(expression: Any) -> Any:
    """Replace the squares of cn and dn in an expanded SymPy expression."""

    def is_a_square(part: Any) -> bool:
        return part.is_Pow and isinstance(part.base, cn | dn) and part.exp.is_Integer

    def lowered(part: Any) -> Any:
        z, m = part.base.args
        square = 1 - (m if isinstance(part.base, dn) else 1) * sn(z, m) ** 2
        return square ** (part.exp // 2) * part.base ** (part.exp % 2)

    return expression.replace(is_a_square, lowered)


def _ripple(low: np.ndarray, _: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.ones_like(low), np.full_like(low, 2.0)


def _jacobi(name: str, m: Number) -> Primitive:
    position = _NAMES.index(name)

    def slope(z: Node) -> Node:
        return _slope(name, m, lambda other: call(member_name(other, m), z))

    return Primitive(
        member_name(name, m),
        OnArrays(lambda z: special.ellipj(z, float(m))[position]),
        slope,
        numpy=f"special.ellipj({{}}, {float(m)!r})[{position}]",
        preamble=FROM_SCIPY,
        sympy=lambda z: _SYMBOLIC[name](z, sympy.sympify(m)),
        parity=-1 if name == "sn" else 1,
        pace=Pace.PERIODIC,
        ripple=_ripple,
    )


ELLIPTIC_FUNCTIONS = [
    Indexed(name, partial(_jacobi, name), False, lambda m: 0 <= m < 1, "an m from 0 to below 1")
    for name in _NAMES
]
