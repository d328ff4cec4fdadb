"""Special functions that are integrals or inverses of elementary ones."""

import math
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from fexlit.deferred import sympy
from fexlit.expression.function import (
    FROM_SCIPY,
    MAX_INDEX,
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
from fexlit.expression.nodes import HALF, ONE, PI, Node, Number, call

_special = partial(Primitive, word=Word.LAST_RESORT, preamble=FROM_SCIPY)
_when_named = partial(Offer, 0.3, is_special=True)
_POSITIVE = 0, math.inf
# Right of this, gamma and its logarithm's derivatives are monotonic.
_LAST_TURN_OF_GAMMA = 1.47


def _itself(z: Node) -> Node:
    return z


def _at_poles_of_gamma(z: Node) -> Node:
    """Return sin(pi*min(z, 1/2)), which vanishes at 0, -1, -2 and so on."""
    return call("sin", PI * (z + HALF - call("abs", z - HALF)) / 2)


def _between_poles(order: int, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Bound the curvature by that of the nearest pole, which is of order `order` + 1."""
    right = np.where(low > 0, np.inf, np.ceil(low))
    gap = np.minimum(np.where(low > 0, low, low - np.floor(low)), right - high).clip(min=0)
    curvature = 4.0 * math.factorial(order + 2) / np.minimum(gap, 1) ** (order + 3)
    return np.full_like(low, np.inf), np.where(low < _LAST_TURN_OF_GAMMA, curvature, 0.0)


# SciPy steps from a negative argument to a positive one, which from far off would take hours.
_FAR_LEFT = -1e3


def _polygamma(order: Number) -> Function:
    n = int(order)
    return _special(
        member_name("polygamma", Fraction(n)),
        OnArrays(lambda z: special.polygamma(n, np.where(z < _FAR_LEFT, np.nan, z))),
        partial(call, member_name("polygamma", Fraction(n + 1))),
        numpy=f"special.polygamma({n}, {{}})",
        sympy=partial(sympy.polygamma, n),
        latex=rf"\psi^{{({n})}}",
        breaks=_at_poles_of_gamma,
        ripple=partial(_between_poles, n),
    )


def _expint(order: Number) -> Function:
    if order == 0:
        return Composite("expint", lambda z: call("exp", -z) / z)
    if order < 0 or order != int(order):
        return Composite("expint", lambda z: z ** (order - 1) * _uppergamma(1 - order).build(z))
    n = int(order)
    return _special(
        member_name("expint", Fraction(n)),
        OnArrays(partial(special.expn, n)),
        lambda z: -_expint(Fraction(n - 1)).build(z),
        numpy=f"special.expn({n}, {{}})",
        sympy=partial(sympy.expint, n),
        latex=f"E_{{{n}}}",
        breaks=_itself,
        real_on=_POSITIVE,
    )


def _uppergamma(a: Number) -> Function:
    def by_recurrence(z: Node) -> Node:
        return (_uppergamma(a + 1).build(z) - z**a * call("exp", -z)) / a

    if a <= 0 and a == int(a):
        return Composite("uppergamma", lambda z: z**a * _expint(1 - a).build(z))
    if a < 0:
        return Composite("uppergamma", by_recurrence)
    return _special(
        member_name("uppergamma", a),
        OnArrays(lambda z: special.gamma(float(a)) * special.gammaincc(float(a), z)),
        lambda z: -(z ** (a - 1)) * call("exp", -z),
        numpy=f"(special.gamma({float(a)!r})*special.gammaincc({float(a)!r}, {{}}))",
        sympy=partial(sympy.uppergamma, sympy.sympify(a)),
        breaks=_itself,
        real_on=_POSITIVE,
    )


def _lambert(z: np.ndarray) -> np.ndarray:
    """SciPy has no value at the branch point itself."""
    inside = np.where(z > -1 / math.e, special.lambertw(z).real, -1.0)
    return np.where(z >= -1 / math.e, inside, np.nan)


def _lambert_slope(z: Node) -> Node:
    return 1 / (z + call("exp", call("lambertw", z)))


def without_exponentials_of_w(expression: Any) -> Any:
    """Write exp(W(z)) as z/W(z) in a SymPy expression."""
    for w in expression.atoms(sympy.LambertW):
        expression = expression.subs(sympy.exp(w), w.args[0] / w)
    return expression


def _within(size: float, low: np.ndarray, _: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.full_like(low, size), np.ones_like(low)


TRANSCENDENTS: list[Function] = [
    _special(
        "lambertw",
        OnArrays(_lambert),
        _lambert_slope,
        aliases=("LambertW",),
        numpy="special.lambertw({}).real",
        sympy="LambertW",
        latex="W",
        breaks=lambda z: z + call("exp", -ONE),
        real_on=(-1 / math.e, math.inf),
        offer=_when_named(positive=True),
    ),
    _special(
        "Ei",
        OnArrays(special.expi),
        lambda z: call("exp", z) / z,
        numpy="special.expi",
        breaks=_itself,
        offer=_when_named(positive=True),
    ),
    _special(
        "Si",
        OnArrays(lambda z: special.sici(z)[0]),
        partial(call, "sinc"),
        numpy="special.sici({})[0]",
        parity=-1,
        pace=Pace.SLOWING,
        ripple=partial(_within, 1.86),
        offer=_when_named(periodic=True),
    ),
    _special(
        "Ci",
        OnArrays(lambda z: np.where(z < 0, np.nan, special.sici(z)[1])),
        lambda z: call("cos", z) / z,
        numpy="special.sici({})[1]",
        breaks=_itself,
        real_on=_POSITIVE,
        ripple=partial(_within, 0.48),
        offer=_when_named(positive=True, periodic=True),
    ),
    _special(
        "erfi",
        OnArrays(special.erfi),
        lambda z: 2 * call("exp", z**2) / PI**HALF,
        numpy="special.erfi",
        parity=-1,
        offer=_when_named(),
    ),
    _special(
        "gamma",
        OnArrays(special.gamma),
        lambda z: call("gamma", z) * _polygamma(Fraction(0)).build(z),
        numpy="special.gamma",
        latex=r"\Gamma",
        breaks=_at_poles_of_gamma,
        ripple=partial(_between_poles, 0),
        offer=_when_named(positive=True),
    ),
]
INDEXED_TRANSCENDENTS = [
    Indexed("expint", _expint),
    Indexed("uppergamma", _uppergamma),
    Indexed(
        "polygamma",
        _polygamma,
        admits=lambda n: n in range(MAX_INDEX + 1),
        needs=f"a whole order from 0 to {MAX_INDEX}",
    ),
]
