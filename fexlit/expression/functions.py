"""Every function of one argument, for the language, the search and the exports alike."""

import math
from fractions import Fraction
from functools import lru_cache, partial

import numpy as np
from scipy import special

from fexlit.expression.bessel import AIRY_FUNCTIONS, BESSEL_FUNCTIONS
from fexlit.expression.cardinal import cardinal_functions
from fexlit.expression.elliptic import ELLIPTIC_FUNCTIONS
from fexlit.expression.function import (
    Composite,
    Elementary,
    Function,
    Offer,
    Pace,
    Pieces,
    Primitive,
    Word,
    member_name,
    split_member,
)
from fexlit.expression.nodes import HALF, ONE, PI, ZERO, Node, call, number
from fexlit.expression.transcendents import INDEXED_TRANSCENDENTS, TRANSCENDENTS

_reserved = partial(Primitive, word=Word.RESERVED)
_shorthand = partial(Composite, word=Word.RESERVED)
_operator = partial(Composite, word=Word.NONE)
_on_request = partial(Offer, is_default=False)


def _itself(z: Node) -> Node:
    return z


def _sign(z: np.ndarray) -> np.ndarray:
    """As in PyTorch, that of NaN is 0."""
    return 1.0 * (z > 0) - (z < 0)


def _from_one(z: Node) -> Node:
    return 1 - z**2


def _arc_slope(z: Node) -> Node:
    return (1 - z**2) ** Fraction(-1, 2)


def _erf_slope(z: Node) -> Node:
    return 2 * call("exp", -(z**2)) / PI**HALF


def _of_order(family: str, order: int) -> Function:
    """Return an operator such as besselj0, since the search chooses no constant by itself."""
    name, neighbour = (member_name(family, Fraction(n)) for n in (order, 1 - order))
    offer = Offer(
        0.3,
        is_special=True,
        positive=family not in ("besselj", "besseli"),
        periodic=family in ("besselj", "bessely"),
        named_by=name,
        related=(neighbour,),
    )
    return _operator(f"{family}{order}", partial(call, name), offer=offer)


# The controller's options are in this order.
_RECORDS: list[Function] = [
    _operator("zero", lambda z: ZERO, offer=_on_request()),
    _operator("one", lambda z: ONE, offer=_on_request()),
    _operator("id", _itself, offer=Offer(3.0)),
    _operator("square", lambda z: z**2, offer=Offer(2.0)),
    _operator("cube", lambda z: z**3, offer=Offer(0.5)),
    _operator("quartic", lambda z: z**4, offer=Offer(0.5)),
    _operator("parabola", _from_one, offer=_on_request()),
    _reserved(
        "exp",
        Elementary("exp", np.exp),
        partial(call, "exp"),
        latex=r"\exp",
        offer=Offer(4.0, shift_is_scale=True, related=("sinh", "cosh")),
    ),
    _reserved(
        "sin",
        Elementary("sin", np.sin),
        partial(call, "cos"),
        latex=r"\sin",
        parity=-1,
        offer=Offer(4.0, periodic=True, related=("cos",)),
        pace=Pace.PERIODIC,
        turns=(math.pi / 2, math.pi),
    ),
    _reserved(
        "cos",
        Elementary("cos", np.cos),
        lambda z: -call("sin", z),
        latex=r"\cos",
        parity=1,
        offer=_on_request(periodic=True, related=("sin",)),
        pace=Pace.PERIODIC,
        turns=(0, math.pi),
    ),
    _reserved(
        "tan",
        Elementary("tan", np.tan),
        lambda z: 1 + call("tan", z) ** 2,
        latex=r"\tan",
        parity=-1,
        breaks=partial(call, "cos"),
        offer=Offer(0.3),
        turns=(math.pi / 2, math.pi),
    ),
    _reserved(
        "sinh",
        Elementary("sinh", np.sinh),
        partial(call, "cosh"),
        latex=r"\sinh",
        parity=-1,
        offer=Offer(0.7, related=("cosh",)),
    ),
    _reserved(
        "cosh",
        Elementary("cosh", np.cosh),
        partial(call, "sinh"),
        latex=r"\cosh",
        parity=1,
        offer=Offer(0.7, related=("sinh",)),
    ),
    _reserved(
        "tanh",
        Elementary("tanh", np.tanh),
        lambda z: 1 - call("tanh", z) ** 2,
        latex=r"\tanh",
        parity=-1,
        offer=Offer(1.5, related=("cosh",)),
    ),
    _shorthand("sech", lambda z: 1 / call("cosh", z), offer=Offer(0.4, related=("cosh", "tanh"))),
    _operator(
        "sech2",
        lambda z: 1 / call("cosh", z) ** 2,
        offer=Offer(0.4, named_by="cosh", related=("tanh",)),
    ),
    _reserved(
        "atan",
        Elementary("atan", np.atan),
        lambda z: 1 / (1 + z**2),
        aliases=("arctan",),
        numpy="np.arctan",
        parity=-1,
        offer=Offer(0.4, related=("/",)),
        pace=Pace.SLOWING,
    ),
    _reserved(
        "erf",
        Elementary("erf", special.erf),
        _erf_slope,
        numpy="np.vectorize(math.erf, otypes=[float])",
        preamble="import math",
        parity=-1,
        offer=Offer(0.2),
    ),
    _reserved(
        "erfc",
        Elementary("erfc", special.erfc),
        lambda z: -_erf_slope(z),
        numpy="np.vectorize(math.erfc, otypes=[float])",
        preamble="import math",
        # Checkpoints know their problem by this spelling.
        read_as=lambda z: 1 - call("erf", z),
        offer=_on_request(0.2, named_by="erf"),
    ),
    *cardinal_functions("sinc", -1, _on_request(0.3, periodic=True)),
    *cardinal_functions("sinhc", 1, _on_request(0.3)),
    _operator("gauss", lambda z: call("exp", -(z**2)), offer=Offer(0.7, named_by="exp")),
    _reserved(
        "log",
        Elementary("log", np.log),
        lambda z: ONE / z,
        aliases=("ln",),
        latex=r"\log",
        breaks=_itself,
        offer=Offer(1.2, positive=True, related=("/",)),
        real_on=(0, math.inf),
    ),
    _shorthand("sqrt", lambda z: z**HALF, offer=Offer(0.7, positive=True)),
    _operator("rsqrt", lambda z: 1 / z**HALF, offer=Offer(0.5, positive=True, named_by="sqrt")),
    _operator("reciprocal", lambda z: 1 / z, offer=Offer(1.2, positive=True, named_by="/")),
    _operator("reciprocal2", lambda z: 1 / z**2, offer=Offer(0.4, positive=True, named_by="/")),
    _reserved(
        "abs",
        Elementary("abs", np.abs),
        partial(call, "sign"),
        sympy="Abs",
        parity=1,
        breaks=_itself,
        pieces=Pieces.KINK,
        offer=_on_request(0.5),
    ),
    _reserved(
        "sign",
        Elementary("sign", _sign),
        lambda z: ZERO,
        parity=-1,
        breaks=_itself,
        pieces=Pieces.JUMP,
        offer=_on_request(0.5),
    ),
    _reserved(
        "floor",
        Elementary("floor", np.floor),
        lambda z: ZERO,
        breaks=lambda z: call("sin", PI * z),
        pieces=Pieces.JUMP,
        offer=_on_request(0.5),
    ),
    _shorthand(
        "relu", lambda z: (z + call("abs", z)) / 2, offer=_on_request(0.5, related=("abs",))
    ),
    _operator("exp2", lambda z: number(2) ** z, offer=_on_request(0.5, shift_is_scale=True)),
    _reserved(
        "asin",
        Elementary("asin", np.asin),
        _arc_slope,
        aliases=("arcsin",),
        numpy="np.arcsin",
        parity=-1,
        breaks=_from_one,
        real_on=(-1, 1),
    ),
    _reserved(
        "acos",
        Elementary("acos", np.acos),
        lambda z: -_arc_slope(z),
        aliases=("arccos",),
        numpy="np.arccos",
        breaks=_from_one,
        real_on=(-1, 1),
    ),
    _reserved(
        "asinh",
        Elementary("asinh", np.asinh),
        lambda z: 1 / (1 + z**2) ** HALF,
        aliases=("arcsinh",),
        numpy="np.arcsinh",
        parity=-1,
        pace=Pace.SLOWING,
    ),
    _reserved(
        "acosh",
        Elementary("acosh", np.acosh),
        lambda z: 1 / (z**2 - 1) ** HALF,
        aliases=("arccosh",),
        numpy="np.arccosh",
        breaks=_from_one,
        real_on=(1, math.inf),
    ),
    _reserved(
        "atanh",
        Elementary("atanh", np.atanh),
        lambda z: 1 / (1 - z**2),
        aliases=("arctanh",),
        numpy="np.arctanh",
        parity=-1,
        breaks=_from_one,
        real_on=(-1, 1),
    ),
    _shorthand("log2", lambda z: call("log", z) / call("log", 2 * ONE)),
    _shorthand("log10", lambda z: call("log", z) / call("log", 10 * ONE)),
    _shorthand("sec", lambda z: 1 / call("cos", z)),
    _shorthand("csc", lambda z: 1 / call("sin", z)),
    _shorthand("cot", lambda z: call("cos", z) / call("sin", z)),
    _shorthand("csch", lambda z: 1 / call("sinh", z)),
    _shorthand("coth", lambda z: 1 / call("tanh", z)),
    _shorthand("sigmoid", lambda z: 1 / (1 + call("exp", -z))),
    Composite("heaviside", lambda z: (1 + call("sign", z)) / 2, aliases=("Heaviside",)),
    *AIRY_FUNCTIONS,
    *TRANSCENDENTS,
    *[_of_order(f"bessel{letter}", order) for letter in "jyik" for order in (0, 1)],
    _of_order("expint", 1),
]
INDEXED = {f.name: f for f in (*BESSEL_FUNCTIONS, *INDEXED_TRANSCENDENTS, *ELLIPTIC_FUNCTIONS)}

FUNCTIONS = {name: record for record in _RECORDS for name in (record.name, *record.aliases)}


@lru_cache(maxsize=1024)
def _member(name: str) -> Function | None:
    try:
        family, index = split_member(name)
    except (ValueError, ZeroDivisionError):
        return None
    return INDEXED[family].member(index) if family in INDEXED and index is not None else None


def is_primitive(name: object) -> bool:
    return isinstance(name, str) and isinstance(FUNCTIONS.get(name) or _member(name), Primitive)


def primitive(name: str) -> Primitive:
    """Return the record of the function that a "call" node names."""
    record = FUNCTIONS.get(name) or _member(name)
    assert isinstance(record, Primitive)
    return record


def apply_function(name: str, argument: Node) -> Node:
    """Apply a function by its name, as a statement would."""
    return FUNCTIONS[name].read(argument)


def heaviside(level: Node) -> Node:
    return apply_function("heaviside", level)


def is_piecewise(node: Node) -> bool:
    return node.kind == "call" and primitive(node.value).pieces is not None


def is_a_step(node: Node) -> bool:
    return node.kind == "call" and primitive(node.value).pieces is Pieces.JUMP
