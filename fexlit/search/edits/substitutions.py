"""Search for a function of the unknown, as Bernoulli did for 1/u, and Cole and Hopf for log(u)."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.nodes import Node, call
from fexlit.expression.program import evaluate
from fexlit.search.edits.tasks import Clues, Task, Values

_Map = Callable[[np.ndarray], np.ndarray]


class _Substitution(NamedTuple):
    """v = forward(u), with du/dv as a function of u. Some work on the size of u alone."""

    name: str
    share: float
    forward: _Map
    slope: _Map
    inverse: Callable[[Node], Node]
    needs_one_sign: bool = True


_SUBSTITUTIONS = (
    _Substitution("log", 1.5, np.log, np.abs, partial(call, "exp")),
    _Substitution("reciprocal", 1.2, np.reciprocal, np.square, lambda v: 1 / v),
    _Substitution("square", 0.8, np.square, lambda u: 0.5 / u, lambda v: v**nodes.HALF),
    _Substitution(
        "inverse square", 0.4, lambda u: u**-2, lambda u: u**3 / 2, lambda v: v**-nodes.HALF
    ),
    _Substitution("cube", 0.2, lambda u: u**3, lambda u: u**-2 / 3, lambda v: v ** (nodes.ONE / 3)),
    _Substitution("exp", 0.5, np.exp, lambda u: np.exp(-u), partial(call, "log"), False),
    _Substitution(
        "exp of minus", 0.2, lambda u: np.exp(-u), np.exp, lambda v: -call("log", v), False
    ),
    _Substitution("atan", 0.2, np.arctan, lambda u: 1 + u**2, partial(call, "tan"), False),
    _Substitution("tan", 0.2, np.tan, lambda u: np.cos(u) ** 2, partial(call, "atan"), False),
    _Substitution(
        "half tan",
        0.1,
        lambda u: np.tan(u / 2),
        lambda u: 1 + np.cos(u),
        lambda v: 2 * call("atan", v),
        False,
    ),
    _Substitution(
        "sin", 0.15, np.sin, lambda u: 1 / np.abs(np.cos(u)), partial(call, "asin"), False
    ),
    _Substitution(
        "cos",
        0.1,
        np.cos,
        lambda u: 1 / np.abs(np.sin(u)),
        lambda v: nodes.PI / 2 - call("asin", v),
        False,
    ),
    _Substitution(
        "half sin",
        0.15,
        lambda u: np.sin(u / 2),
        lambda u: 2 / np.abs(np.cos(u / 2)),
        lambda v: 2 * call("asin", v),
        False,
    ),
    _Substitution("asinh", 0.1, np.arcsinh, lambda u: np.hypot(1, u), partial(call, "sinh"), False),
    _Substitution("asin", 0.1, np.arcsin, lambda u: np.sqrt(1 - u**2), partial(call, "sin"), False),
)
_POWERS = {1: 0.6, -1: 0.3, 2: 0.2}
# Beyond this size, exp and tan of the unknown are no plausible quantities.
_LARGEST_PURE_NUMBER = 30.0


def _restored(factor: Node, sign: int, inverse: Callable[[Node], Node], formula: Node) -> Node:
    return sign * factor * inverse(formula)


def _factors(clues: Clues) -> Iterator[tuple[str, Node, float]]:
    """Yield what the unknown may be divided by first, as in a homogeneous equation."""
    yield "", nodes.ONE, 1.0
    kit = clues.kit
    if len(kit.variables) == 1 and kit.unknowns == 1:
        for exponent, share in _POWERS.items():
            yield f" over power {exponent}", kit.variables[0] ** exponent, share


def _changed(known: Values, substitution: _Substitution) -> tuple[Values, int] | None:
    """Return the values after a substitution, and the sign that was taken out of them."""
    sign = 1 if known.values.sum() > 0 or not substitution.needs_one_sign else -1
    u, noise = sign * known.values, known.floor**0.5
    is_sure = np.isfinite(u * known.weights) & (known.weights > 0)
    if substitution.needs_one_sign:
        if (u * known.weights < -noise).any():
            return None
        # A value within the guide's error of zero says nothing about its logarithm.
        is_sure &= u * known.weights > noise
    elif np.median(np.abs(u)) > _LARGEST_PURE_NUMBER:
        return None
    u, weights = u[is_sure], known.weights[is_sure]
    changed = Values(
        known.points[is_sure], substitution.forward(u), weights * substitution.slope(u), known.floor
    )
    is_finite = np.isfinite(changed.values * changed.weights).all()
    return (changed, sign) if is_finite and 2 * len(u) > len(is_sure) else None


def substituted(clues: Clues) -> Iterator[Task]:
    kit, source = clues.kit, "guide" if clues.guided else "given"
    for unknown in range(kit.unknowns):
        known = clues.guided[unknown] if clues.guided else clues.given(unknown)
        for suffix, factor, odds in _factors(clues) if known and known.values.any() else ():
            assert known is not None
            divisor = evaluate(factor, known.points)
            ratios = known._replace(
                values=known.values / divisor, weights=known.weights * abs(divisor)
            )
            for substitution in _SUBSTITUTIONS:
                name, inverse = substitution.name + suffix, substitution.inverse
                # A power of a quotient is only a quotient of powers.
                if (suffix and substitution.needs_one_sign) or not kit.allows(inverse(nodes.U)):
                    continue
                if changed := _changed(ratios, substitution):
                    yield Task(
                        f"{source} {unknown}, {name}",
                        *(
                            kit,
                            changed[0].target(kit),
                            known.floor,
                            odds * substitution.share,
                            unknown,
                        ),
                        restore=partial(_restored, factor, changed[1], inverse),
                    )
