"""Refuse data that are not finite where they are needed."""

import numpy as np

from fexlit.errors import FexlitError, excerpt, require
from fexlit.expression import nodes
from fexlit.expression.nodes import UNKNOWN, Node
from fexlit.expression.printing import plain_text
from fexlit.expression.program import evaluate
from fexlit.geometry import sampling
from fexlit.geometry.domain import Domain
from fexlit.geometry.singularities import blows_up, find_breaks
from fexlit.problem.conditions import Condition
from fexlit.seeding import generator


def _data_in(node: Node) -> list[Node]:
    """Return the largest parts of a form that depend on the coordinates alone."""
    if node.flags & (UNKNOWN | nodes.BOUND) or any(
        part.kind == "data" for part in nodes.walk(node)
    ):
        return [part for arg in node.args for part in _data_in(arg)]
    return [node]


def check_finite(condition: Condition, domain: Domain) -> None:
    rng, count = generator("finite"), sampling.affordable(domain, 256, 500_000)
    place = condition.place
    if place.kind in ("interior", "average", "periodic"):
        points = sampling.uniform(domain, count, rng)
    else:
        points = condition.sample(domain, count, rng)[0]
        require(len(points), "its place lies outside the domain")

    def refuse(part: Node, where: np.ndarray) -> None:
        names = domain.variables[:4]
        at = ", ".join(f"{name} = {v + 0:.4g}" for name, v in zip(names, where, strict=False))
        more = ", ..." if domain.width > len(names) else ""
        raise FexlitError(f"{excerpt(plain_text(part))} is not finite at {at}{more}")

    for part in dict.fromkeys(_data_in(condition.form)):
        bad = ~np.isfinite(evaluate(part, points).reshape(len(points), -1)).all(axis=1)
        if bad.any():
            refuse(part, points[bad][0])
    # Sampling misses a pole. One on the edge of a place is left to the user, as in u_x/x.
    if place.kind in ("interior", "face") and _data_in(condition.source) == [condition.source]:
        breaks = find_breaks(condition.source, domain, points, place.axis)
        centred = breaks.copy()
        if place.axis:
            centred[:, domain.columns(place.axis)] = domain.middle[domain.columns(place.axis)]
        breaks = breaks[domain.depth(centred) > 1e-5]
        if len(breaks) and (poles := blows_up(condition.source, domain, breaks, points)).any():
            refuse(condition.source, breaks[poles][0].round(6))
