"""Find where an integrand is too narrow for the rules that integrate it."""

from collections.abc import Iterator

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.integrals import dummy
from fexlit.expression.intervals import Enclosures, Interval
from fexlit.expression.nodes import Node
from fexlit.expression.program import evaluate
from fexlit.surveying.findings import Feature, Kind
from fexlit.surveying.gates import gates_along

# More cells than any rule has points, at so many places of the statement.
_CELLS, _PLACES = 512, 8
# A function whose argument stays above this is at its limit.
_SATURATED = 20


@np.errstate(all="ignore")
def narrow_integrands(root: Node, samples: np.ndarray) -> list[Feature]:
    """Return an unresolved feature for each gate of an integrand that is wild within one cell."""
    integrals = [n for n in nodes.walk(root) if n.kind == "integral"]
    places = samples[:_PLACES]
    return [
        Feature(Kind.UNRESOLVED, point, np.full(len(point), np.inf))
        for integral in integrals
        if len(places)
        and not any(end.flags & (nodes.BOUND | nodes.UNKNOWN) for end in integral.args[1:])
        for point in _too_narrow_at(integral, places)
    ]


def _too_narrow_at(integral: Node, places: np.ndarray) -> Iterator[np.ndarray]:
    integrand, lower, upper = integral.args
    edges = np.linspace(evaluate(lower, places), evaluate(upper, places), _CELLS + 1, axis=1)
    points = np.repeat(places, _CELLS, axis=0)
    enclose = Enclosures(points, points)
    enclose.known[dummy(integral.value.name)] = Interval.around(
        edges[:, :-1].reshape(-1, 1), edges[:, 1:].reshape(-1, 1)
    )
    for gate in gates_along(integrand):
        if sum(node.kind == "dummy" for node in nodes.walk(gate.level)) > 1:
            continue
        least = np.broadcast_to(enclose(gate.level).least.min(axis=1), len(points))
        least, is_wild = (v.reshape(len(places), -1) for v in (least, gate.is_wild(enclose)))
        # The rules crowd towards a singularity, which is no narrow feature.
        counts = (least > 0).all(axis=1, keepdims=True) if gate.has_breaks else least < _SATURATED
        yield from places[(is_wild & counts).any(axis=1)][:1]
