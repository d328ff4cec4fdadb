"""Jacobi's elliptic functions, with a constant parameter m."""

from functools import partial
from typing import Any

import numpy as np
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


def _symbolic(name: str, m: Number, z: Any) -> Any:
    from fexlit.expression.jacobi import SYMBOLIC  # It needs SymPy, which is slow to import.

    return SYMBOLIC[name](z, m)


def _ripple(low: np.ndarray, _: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.ones_like(low), np.full_like(low, 2.0)


def _jacobi(name: str, m: Number) -> Primitive:
    position = _NAMES.index(name)

    def slope(z: Node) -> Node:
        one, other = (call(member_name(rest, m), z) for rest in _NAMES if rest != name)
        return {"sn": 1, "cn": -1, "dn": -m}[name] * one * other

    return Primitive(
        member_name(name, m),
        OnArrays(lambda z: special.ellipj(z, float(m))[position]),
        slope,
        numpy=f"special.ellipj({{}}, {float(m)!r})[{position}]",
        preamble=FROM_SCIPY,
        sympy=partial(_symbolic, name, m),
        parity=-1 if name == "sn" else 1,
        pace=Pace.PERIODIC,
        ripple=_ripple,
    )


ELLIPTIC_FUNCTIONS = [
    Indexed(name, partial(_jacobi, name), False, lambda m: 0 <= m < 1, "an m from 0 to below 1")
    for name in _NAMES
]
