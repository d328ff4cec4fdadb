"""Perturb a problem, to see how much it magnifies the errors of its numerical solution."""

from collections.abc import Sequence

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.nodes import Node
from fexlit.expression.substituting import rewrite
from fexlit.geometry.domain import Domain
from fexlit.reasons import Declined, Reason

# Up to here a magnification is ordinary. Above it, two resolutions must agree within a factor.
_ORDINARY, _AGREEMENT = 1e3, 3.0
_ROUNDING = 1e-15


def pushing(domain: Domain) -> Node:
    """Return a source of order one and of one sign, which has no symmetry and fades far out."""
    push = nodes.ONE
    for k, axis in enumerate(domain.axes):
        column = axis.column
        offset = nodes.coordinate(domain.coordinate_at(column)) - float(domain.middle[column])
        offset /= float(domain.half_widths[column])
        if not axis.size:
            push *= (1 + offset / (3 + k)) / (1 + offset**2 / 4) ** 2
    return push


def pushed(forms: Sequence[Node], sizes: np.ndarray, domain: Domain, by: float) -> list[Node]:
    """Return equations with a source, of a share of their natural size, added to each."""
    return [
        form + by * float(size) * pushing(domain) for form, size in zip(forms, sizes, strict=True)
    ]


def detuned(forms: Sequence[Node], by: float) -> list[Node]:
    """Return equations in which each term of each sum is off by another share of itself."""

    def rule(node: Node) -> Node:
        if node.kind != "add" or not node.flags & nodes.UNKNOWN:
            return node
        return nodes.add(
            *[t * float(1 + by * np.cos(2.4 * k + 1)) for k, t in enumerate(node.args)]
        )

    return [rewrite(form, rule, nodes.UNKNOWN) for form in forms]


def least_error(coarse: float, fine: float) -> float:
    """Return the error that rounding leaves, from the magnification at two resolutions.

    A mesh can pin what the problem leaves all but free, such as the place of a shock. The
    solutions then agree, but the magnification grows with the resolution.
    """
    if not (fine < _ORDINARY or fine < _AGREEMENT * coarse):
        raise Declined(Reason.ILL_CONDITIONED)
    return _ROUNDING * fine
