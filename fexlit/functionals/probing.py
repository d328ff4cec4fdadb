"""Use the probes of a survey: as points of a fit, and to measure a residual that samples miss."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.calculus import substitute
from fexlit.expression.magnitude import is_affine, magnitude
from fexlit.expression.nodes import Node
from fexlit.expression.program import evaluate
from fexlit.functionals.blocks import Block, block_at, normal_columns
from fexlit.geometry.domain import Domain
from fexlit.problem.conditions import Condition
from fexlit.surveying.findings import Probes

# The share of the terms that cancel in a residual which is put down to rounding, and what a wave's
# phase adds to it for each half-width of distance.
ROUNDING, _FOR_EACH_HALF_WIDTH = 1e-10, 1e-14
_LAST_DIGITS, _NOISE = (4.5e-16, -1.1e-15), 3
# The share of a fit's points that goes to hidden features, up to this many half-widths away.
_SHARE_OF_POINTS, _WITHIN_REACH = 0.25, 30
# Probes crowd into a feature. Their shares, to this power, undo part of that.
_UNDOING = 0.25


class Excess(NamedTuple):
    """A scaled residual beyond rounding at each probe."""

    probes: Probes
    sizes: np.ndarray

    def mass(self, above: float = 0.0) -> float:
        """Return the integral of what is above a level."""
        return float(self.probes.shares @ (self.sizes - above).clip(0, 1e150))


def beyond_rounding(
    statement: Condition,
    formula: Node,
    probes: Probes,
    domain: Domain,
    scale: float,
    rounding: float = ROUNDING,
) -> Excess:
    """Return by how much a formula fails at each probe, over the statement's natural size."""
    if not len(probes.points):
        return Excess(probes, np.zeros(0))
    residual, points = substitute(statement.form, formula), probes.points
    is_periodic = statement.place.kind == "periodic"
    normals = np.abs(probes.normals) if is_periodic else probes.normals
    data = normal_columns(statement.form, domain, normals)
    terms = [substitute(term, formula) for term in nodes.terms_of(statement.form)]
    sizes = nodes.add(*[magnitude(term, is_affine) for term in terms])

    def residual_at(places: np.ndarray) -> np.ndarray:
        values = evaluate(residual, places, data)
        if not is_periodic:
            return values
        return values - evaluate(residual, places - 2 * probes.normals * domain.half_widths, data)

    with np.errstate(all="ignore"):
        value = residual_at(points)
        has_waves = any(
            n.value in ("sin", "cos", "tan") for n in nodes.walk(residual) if n.kind == "call"
        )
        reach = np.abs(points / domain.half_widths).max(axis=1) if has_waves else 0
        allowed = (rounding + _FOR_EACH_HALF_WIDTH * reach) * (
            scale + evaluate(sizes, points, data)
        )
        # What a change in the last digits of the point does to the residual is rounding too.
        for shift in _LAST_DIGITS if (np.abs(value) > allowed).any() else ():
            moved = np.where(normals == 0, points * (1 + shift), points)
            allowed = allowed + _NOISE * np.abs(residual_at(moved) - value)
        return Excess(
            probes, np.nan_to_num((np.abs(value) - allowed) / scale, posinf=0).clip(min=0)
        )


def distance_out(points: np.ndarray, domain: Domain) -> np.ndarray:
    """Return how many half-widths from the middle each point lies."""
    return np.abs((points - domain.middle) / domain.half_widths).max(axis=1, initial=0)


def with_hidden(
    block: Block,
    statement: Condition,
    probes: Probes,
    domain: Domain,
    rng: np.random.Generator,
    share: float = _SHARE_OF_POINTS,
) -> Block:
    """Return a plain block with some of its points moved into the features that samples miss."""
    probes = probes.hidden
    if not len(probes.points) or block.group > 1 or block.role == "estimate":
        return block
    is_usable = domain.contains(probes.points) & (
        distance_out(probes.points, domain) < _WITHIN_REACH
    )
    odds = (probes.shares + 1e-300) ** _UNDOING * is_usable
    count = int(share * len(block.points))
    if not count or not odds.any():
        return block
    chosen = probes.take(rng.choice(len(odds), count, p=odds / odds.sum()))
    extra, kept = block_at(statement, domain, chosen.points, chosen.normals), slice(count, None)
    data = {
        name: np.vstack([extra.data[name], column[kept]]) for name, column in block.data.items()
    }
    return replace(block, points=np.vstack([extra.points, block.points[kept]]), data=data)
