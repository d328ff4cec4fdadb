"""Jacobi's elliptic functions for SymPy, which lacks them."""

from collections.abc import Callable
from typing import Any

import mpmath
import sympy


class _Jacobi(sympy.Function):
    @classmethod
    def eval(cls, z: Any, m: Any) -> Any:
        return sympy.Integer(int(cls.__name__ != "sn")) if z.is_zero else None

    def fdiff(self, argindex: int = 1) -> Any:
        if argindex != 1:
            raise sympy.core.function.ArgumentIndexError(self, argindex)
        name = type(self).__name__
        one, other = (SYMBOLIC[rest](*self.args) for rest in SYMBOLIC if rest != name)
        return {"sn": 1, "cn": -1, "dn": -self.args[1]}[name] * one * other

    def _eval_mpmath(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        return lambda z, m: mpmath.re(mpmath.ellipfun(type(self).__name__, z, m=m)), self.args


class sn(_Jacobi):
    pass


class cn(_Jacobi):
    pass


class dn(_Jacobi):
    pass


SYMBOLIC = {"sn": sn, "cn": cn, "dn": dn}


def in_powers_of_sn(expression: Any) -> Any:
    """Replace the squares of cn and dn in an expanded SymPy expression."""

    def is_a_square(part: Any) -> bool:
        return part.is_Pow and isinstance(part.base, cn | dn) and part.exp.is_Integer

    def lowered(part: Any) -> Any:
        z, m = part.base.args
        square = 1 - (m if isinstance(part.base, dn) else 1) * sn(z, m) ** 2
        return square ** (part.exp // 2) * part.base ** (part.exp % 2)

    return expression.replace(is_a_square, lowered)
