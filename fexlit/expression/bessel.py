"""Bessel and Airy functions."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from fexlit.deferred import sympy
from fexlit.expression.function import (
    FROM_SCIPY,
    Composite,
    Function,
    Indexed,
    Offer,
    OnArrays,
    Pace,
    Primitive,
    Word,
    member_name,
)
from fexlit.expression.nodes import Node, Number, call

# For each kind: SciPy's name, the signs in z*f(n - 1) + a*z*f(n + 1) = b*2*n*f(n), and its letter.
_KINDS = {
    "besselj": ("jv", 1, 1, "J"),
    "bessely": ("yv", 1, 1, "Y"),
    "besseli": ("iv", -1, 1, "I"),
    "besselk": ("kv", -1, -1, "K"),
}
_AIRY_LIMIT = 103.0
# Several times as fast as the general ones, which matters in a search.
_FAST = {(kind, n): f"{kind[-1]}{n}" for kind in _KINDS for n in (0, 1)}


def _is_whole(order: Number) -> bool:
    return order == int(order)


def _at(kind: str, order: Number, z: Node) -> Node:
    return _bessel(kind, order).build(z)


def _slope(kind: str, order: Number, z: Node) -> Node:
    """Return the form without a quotient, which keeps its digits at z = 0."""
    _, a, b, _ = _KINDS[kind]
    return b * (_at(kind, order - 1, z) - a * _at(kind, order + 1, z)) / 2


def _ripple(
    kind: str, order: Number, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """J and Y turn within 1 of zero; of I, only a negative order turns, and does so once."""
    if kind == "besseli":
        return np.full_like(low, np.inf), (1 + float(order) ** 2 / low**2) * (
            np.abs(special.iv(float(order), low)) + np.abs(special.iv(float(order), high))
        )
    nearest = np.maximum(low, -high).clip(min=0)
    size = np.minimum(1.0, np.where(nearest > 2 * abs(float(order)), 1 / np.sqrt(nearest), 1.0))
    return size, 2 * size


def _bessel(kind: str, order: Number) -> Function:
    general, a, _, letter = _KINDS[kind]
    if order < 0 and (_is_whole(order) or kind == "besselk"):
        sign = (-a) ** int(-order) if _is_whole(order) else 1
        return Composite(kind, lambda z: sign * _at(kind, -order, z))
    is_entire = _is_whole(order) and kind in ("besselj", "besseli")
    turns = kind in ("besselj", "bessely") or order < 0
    fast = _FAST.get((kind, int(order))) if _is_whole(order) else None
    value = getattr(special, fast) if fast else partial(getattr(special, general), float(order))
    return Primitive(
        member_name(kind, order),
        OnArrays(value),
        partial(_slope, kind, order),
        numpy=f"special.{fast}" if fast else f"special.{general}({float(order)!r}, {{}})",
        preamble=FROM_SCIPY,
        sympy=partial(getattr(sympy, kind), sympy.sympify(order)),
        latex=f"{letter}_{{{order:.6g}}}" if isinstance(order, float) else f"{letter}_{{{order}}}",
        parity=(-1) ** int(order) if is_entire else 0,
        breaks=None if is_entire else lambda z: z,
        pace=Pace.SLOWING if kind == "besselj" else Pace.STEADY,
        real_on=(-math.inf if is_entire else 0, math.inf),
        ripple=partial(_ripple, kind, order) if turns else None,
    )


def in_two_orders(expression: Any) -> Any:
    """Write each Bessel function of a SymPy expression by the orders from 0 to below 2."""

    def lowered(kind: str, order: Any, z: Any) -> Any:
        _, a, b, _ = _KINDS[kind]
        if kind == "besselk" and order % 1 > 0.5:
            order = -order
        near, far = (getattr(sympy, kind)(order % 1 + k, z) for k in (0, 1))
        for k in range(int(order // 1)):
            near, far = far, a * (b * 2 * (order % 1 + k + 1) * far / z - near)
        for k in range(0, int(order // 1), -1):
            near, far = b * 2 * (order % 1 + k) * near / z - a * far, near
        return near

    for kind in _KINDS:
        expression = expression.replace(getattr(sympy, kind), partial(lowered, kind))
    return expression


def _airy_ripple(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All four turn only at or left of zero, and grow there no faster than a fourth root."""
    size = np.where(low <= 0, (1 + np.abs(low)) ** 0.25, 0.0)
    return size, size * (1 + np.abs(low))


def _airy(name: str, position: int, slope: Callable[[Node], Node], latex: str) -> Primitive:
    is_a_slope = position % 2 == 1
    return Primitive(
        name,
        OnArrays(partial(_airy_everywhere, position)),
        slope,
        word=Word.LAST_RESORT,
        numpy=f"special.airy({{}})[{position}]",
        preamble=FROM_SCIPY,
        latex=latex,
        pace=Pace.SLOWING,
        ripple=_airy_ripple,
        offer=None if is_a_slope else Offer(0.3, is_special=True, related=(f"{name}prime",)),
    )


def _airy_everywhere(position: int, z: np.ndarray) -> np.ndarray:
    """SciPy has no value far to the right, where Ai has vanished and Bi has overflowed."""
    return np.where(z > _AIRY_LIMIT, 0.0 if position < 2 else np.inf, special.airy(z)[position])


BESSEL_FUNCTIONS = [Indexed(kind, partial(_bessel, kind)) for kind in _KINDS]
AIRY_FUNCTIONS = [
    _airy("airyai", 0, partial(call, "airyaiprime"), r"\operatorname{Ai}"),
    _airy("airyaiprime", 1, lambda z: z * call("airyai", z), r"\operatorname{Ai}^{\prime}"),
    _airy("airybi", 2, partial(call, "airybiprime"), r"\operatorname{Bi}"),
    _airy("airybiprime", 3, lambda z: z * call("airybi", z), r"\operatorname{Bi}^{\prime}"),
]
