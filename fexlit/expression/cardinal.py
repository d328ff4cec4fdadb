"""sin(z)/z and sinh(z)/z, with derivatives that lose no digits at z = 0.

Let s(-1) = cos z and s(0) = sin(z)/z. Then s(n)' = -z*s(n + 1), where s(n) is the spherical Bessel
function j(n) over z^n. `sign` is -1 for these, and 1 for their hyperbolic twins.
"""

from __future__ import annotations

import math
from fractions import Fraction
from functools import cache, partial
from typing import Any

import numpy as np

from fexlit.deferred import sympy, torch
from fexlit.expression.function import Offer, Pace, Primitive
from fexlit.expression.nodes import Node, call

# Up to here the series needs no more terms than this, and beyond it the recurrence is stable.
_NEAR, _TERMS = 5.0, 22
# The functions s(0) to s(9) have names: sinc, sinc1 and so on.
_NAMED_ORDERS = 10
_NUMPY_SOURCE = f"""
def _cardinal(order, sign):
    \"\"\"Return j_n(z)/z^n, or for sign 1 i_n(z)/z^n, of the spherical Bessel functions.\"\"\"

    def at(z):
        is_near = np.abs(z) < {_NEAR}
        near, far = np.where(is_near, z, 0.0), np.where(is_near, {_NEAR}, z)
        term = series = 1 / np.prod(np.arange(1.0, 2 * order + 2, 2))
        for k in range(1, {_TERMS}):
            term = term * sign * near**2 / (2 * k * (2 * (order + k) + 1))
            series = series + term
        even, odd = (np.cos, np.sin) if sign < 0 else (np.cosh, np.sinh)
        before, value = even(far), odd(far) / far
        for n in range(order):
            before, value = value, sign * (before - (2 * n + 1) * value) / far**2
        return np.where(is_near, series, value)

    return at
"""


@cache
def _coefficient(order: int, sign: int, k: int) -> Fraction:
    odd_factorial = math.prod(range(1, 2 * (order + k) + 2, 2))
    return Fraction(sign**k, 2**k * math.factorial(k) * odd_factorial)


def _by_recurrence(order: int, sign: int, z: Any, library: Any) -> Any:
    even, odd = (library.cos, library.sin) if sign < 0 else (library.cosh, library.sinh)
    before, value = even(z), odd(z) / z
    for n in range(order):
        before, value = value, sign * (before - (2 * n + 1) * value) / z**2
    return value


def cardinal(order: int, sign: int, z: torch.Tensor) -> torch.Tensor:
    is_near = z.abs() < _NEAR
    square, series = torch.where(is_near, z, 0) ** 2, torch.zeros_like(z)
    for k in reversed(range(_TERMS)):
        series = series * square + float(_coefficient(order, sign, k))
    far = _by_recurrence(order, sign, torch.where(is_near, _NEAR, z), torch)
    return torch.where(is_near, series, far)


def symbolic_cardinal(order: int, sign: int, z: Any) -> Any:
    if z == 0:
        return sympy.sympify(_coefficient(order, sign, 0))
    return _by_recurrence(order, sign, z, sympy)


def _ripple(order: int, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Bound |j(n)|/z^n by its value at zero, and by |j(n)| <= 2/z."""
    beyond = np.maximum(low, -high).clip(min=0)
    size = np.minimum(float(_coefficient(order, -1, 0)), 2 / beyond ** (order + 1))
    return size, size


def cardinal_functions(name: str, sign: int, offer: Offer) -> list[Primitive]:
    """Return sinc or sinhc, and the functions that their derivatives lead to."""

    def slope(order: int, z: Node) -> Node:
        if order + 1 < _NAMED_ORDERS:
            return sign * z * call(f"{name}{order + 1}", z)
        # Beyond the names the recurrence serves, although it loses digits near z = 0.
        return (call(f"{name}{order - 1}", z) - (2 * order + 1) * call(f"{name}{order}", z)) / z

    return [
        Primitive(
            f"{name}{order or ''}",
            partial(cardinal, order, sign),
            partial(slope, order),
            numpy=f"_cardinal({order}, {sign})",
            preamble=_NUMPY_SOURCE,
            sympy=partial(symbolic_cardinal, order, sign),
            parity=1,
            pace=Pace.SLOWING if sign < 0 else Pace.STEADY,
            ripple=partial(_ripple, order) if sign < 0 else None,
            offer=None if order else offer,
        )
        for order in range(_NAMED_ORDERS)
    ]
