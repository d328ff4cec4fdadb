"""The moves that start and grow a layered formula. Each starts from the formula so far."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.nodes import Node
from fexlit.expression.program import evaluate_all
from fexlit.expression.substituting import replace_nodes
from fexlit.fitting.layered_fit import LayerFitter
from fexlit.geometry import sampling
from fexlit.guides.layout import MAX_COLUMNS
from fexlit.search.family import Move, by_name
from fexlit.seeding import generator
from fexlit.suggesting.frames import Frame, Frames, frames_together
from fexlit.suggesting.leaves import Leaves
from fexlit.suggesting.shapes import rounded
from fexlit.suggesting.stretching import stretching
from fexlit.trees.layered import Layered

MAX_CONSTANTS = 500
MAX_FRAMES, MAX_FEATURES = 8, 21
# With their weights before any learning. The odd ones have slope 1 at zero, and can be stacked.
UNITS = {"tanh": 3.0, "sin": 2.0, "atan": 0.4, "gauss": 0.6}
_ODD_UNITS = ("tanh", "sin", "atan")
_FIRST_WIDTH, _FIRST_STEEPNESS = 4, 1.5
# The widths at which three layers are drawn afresh, if they fit.
_RENEWED_WIDTHS = (9, 14)
# For one and two layers, the width from which another layer is better than more units.
_WIDE_ENOUGH = {1: 4, 2: 7}
_MAX_LEAVES, _MAX_OUTPUTS = 8, 10
# Written out, a formula has at most about this many constants.
_MAX_WRITTEN_OUT = 60_000


class Materials:
    """What the layered formulas of one problem are made from."""

    def __init__(self, fitter: LayerFitter, units: Sequence[str]) -> None:
        self.odd_unit = next((unit for unit in _ODD_UNITS if unit in units), units[0])
        sampled, guide = fitter.sampled, fitter.values and fitter.values.guide
        self.fitter, self.problem = fitter, sampled.functional.problem
        columns = guide.columns if guide and len(guide.columns) <= MAX_COLUMNS else None
        amplitudes = sampled.functional.amplitudes
        self.leaves = Leaves(self.problem, sampled.hints, amplitudes.max(), columns)
        by_unknown = [self.leaves]
        if len(amplitudes) > 1:
            by_unknown = [
                Leaves(self.problem.about(k), sampled.hints, amplitude, columns)
                for k, amplitude in enumerate(amplitudes)
            ]
        each = [Frames(leaves, sampled.samples) for leaves in by_unknown]
        self.frames, self.products = (
            frames_together(each),
            each[0].products if len(each) == 1 else [],
        )
        count = sampling.affordable(fitter.domain, 600, 300_000)
        self._points = sampling.revealing(fitter.domain, count, generator("leaves"), decades=2)
        self.first_leaves, domain = self.leaves.first, fitter.domain
        if guide and guide.mesh and domain.width == 1 and domain.is_bounded:
            coordinate = nodes.coordinate(domain.axes[0])
            if stretched := stretching(coordinate, guide.mesh[0], guide.values):
                self.first_leaves = [stretched, *self.first_leaves]
                self._points = guide.sample(count, generator("leaves"))[0]

    @cached_property
    def features(self) -> list[Node]:
        return [*self.products, *self.leaves.further][:MAX_FEATURES]

    def values(self, expressions: list[Node]) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.hstack(evaluate_all(expressions, self._points))

    def with_leaf(
        self, layered: Layered, leaf: Node, weights: np.ndarray | float = 0.0
    ) -> Layered | None:
        return layered.with_leaf(leaf, self.values([*layered.leaves, leaf]), weights)

    def fresh(
        self,
        frame: Node,
        leaves: Sequence[Node],
        units: tuple[str, ...],
        width: int,
        rng: np.random.Generator,
    ) -> Layered:
        layered, leaves = Layered.start(frame, units, width, rng), list(dict.fromkeys(leaves))
        for leaf in leaves:
            weights = rng.standard_normal(width) * _FIRST_STEEPNESS / len(leaves) ** 0.5
            layered = self.with_leaf(layered, leaf, weights) or layered
        return layered

    def start(
        self, frame: Frame, feature: Node | None, unit: str, rng: np.random.Generator
    ) -> Layered:
        extra = [feature] if feature and feature not in self.products else []
        leaves = [*self.first_leaves, *frame.leaves, *extra]
        return self.fresh(frame.expression, leaves, (unit,), _FIRST_WIDTH, rng)


class Choice(NamedTuple):
    """What the controller chose beside the move."""

    frame: Frame | None
    feature: Node | None
    unit: str
    rng: np.random.Generator


@dataclass(frozen=True)
class LayerMove(Move):
    """One way of growing a layered formula.

    Attributes:
        grow: Returns the grown formula, or None where the move does not apply.
        prior: How often it is drawn before anything is learnt, relative to the others.
        uses: The choices that it depends on.
        renews: Whether it draws all the weights afresh, so that they need time to catch up.
    """

    grow: Callable[[Materials, Layered, Choice], Layered | None]
    prior: float
    uses: tuple[str, ...] = ()
    renews: bool = False

    def apply(self, materials: Materials, layered: Layered, choice: Choice) -> Layered | None:
        grown = self.grow(materials, layered, choice)
        fits = grown and grown.size <= MAX_CONSTANTS and grown.written_out <= _MAX_WRITTEN_OUT
        return grown if fits else None


def _add_leaf(materials: Materials, layered: Layered, choice: Choice) -> Layered | None:
    if not choice.feature or choice.feature in layered.leaves or len(layered.leaves) >= _MAX_LEAVES:
        return None
    return materials.with_leaf(layered, choice.feature)


def _add_term(materials: Materials, layered: Layered, choice: Choice) -> Layered | None:
    """Add the feature times a new output: inside the frame, unless it is zero on the walls."""
    feature, count = choice.feature, len(layered.weights[-1])
    if not feature or count >= _MAX_OUTPUTS - 1 + len(materials.problem.unknowns):
        return None
    if feature in materials.products:
        used = set(nodes.walk(layered.frame))
        if used.issuperset(n for n in nodes.walk(feature) if n.kind == "prod"):
            return None
        return layered.with_output(layered.frame + feature * nodes.output(count))
    values = materials.values([feature])
    if not (np.isfinite(values).all() and values.std() > 0):
        return None
    centred = feature - rounded(values.mean()) * int(abs(values.mean()) > values.std())
    term = centred * nodes.output(count) * rounded(0.5 / values.std(), 1)
    host = nodes.output(int(choice.rng.integers(count)) * (len(materials.problem.unknowns) > 1))
    return layered.with_output(replace_nodes(layered.frame, {host: host + term}))


def _wants_depth(layered: Layered) -> bool:
    return layered.widths[-1] >= _WIDE_ENOUGH.get(len(layered.units), np.inf)


def _widen(materials: Materials, layered: Layered, choice: Choice) -> Layered | None:
    depth, step = len(layered.units), 1 + (layered.widths[-1] >= 8)
    options = [[step] * depth, [1] * depth, [1] + [0] * (depth - 1)]
    wider = (layered.widened(added, choice.rng) for added in options)
    return (
        None if _wants_depth(layered) else next((w for w in wider if w.size <= MAX_CONSTANTS), None)
    )


def _deepen(materials: Materials, layered: Layered, choice: Choice) -> Layered | None:
    if not _wants_depth(layered) or choice.unit not in _ODD_UNITS:
        return None
    return layered.deepened(choice.unit, materials.fitter.last_units(layered))


def _renewed(
    materials: Materials, layered: Layered, frame: Node, leaves: Sequence[Node], choice: Choice
) -> Layered | None:
    """Keep the leaves, and draw three layers afresh: small formulas strain their weights."""
    depth, width = len(layered.units), layered.widths[-1]
    if not (depth == 2 and _wants_depth(layered) or depth == 3 and width > _RENEWED_WIDTHS[0] + 1):
        return None
    units = (choice.unit, *[choice.unit if choice.unit == "sin" else materials.odd_unit] * 2)
    options = (
        materials.fresh(frame, leaves, units, w, choice.rng)
        for w in range(_RENEWED_WIDTHS[depth - 2], 6, -1)
    )
    return next((fresh for fresh in options if fresh.size <= MAX_CONSTANTS), None)


def _renew(materials: Materials, layered: Layered, choice: Choice) -> Layered | None:
    return _renewed(materials, layered, layered.frame, layered.leaves, choice)


def _reframe(materials: Materials, layered: Layered, choice: Choice) -> Layered | None:
    if not choice.frame or len(layered.units) != 2 or choice.frame.expression is layered.frame:
        return None
    leaves = [*layered.leaves, *choice.frame.leaves][:_MAX_LEAVES]
    return _renewed(
        materials,
        layered,
        choice.frame.expression,
        leaves,
        choice._replace(unit=materials.odd_unit),
    )


LAYER_MOVES = by_name(
    LayerMove("add_leaf", _add_leaf, 4.0, ("feature",)),
    LayerMove("add_term", _add_term, 3.0, ("feature",)),
    LayerMove("widen", _widen, 1.0),
    LayerMove("deepen", _deepen, 1.5, ("unit",)),
    LayerMove("renew", _renew, 2.0, ("unit",), renews=True),
    LayerMove("reframe", _reframe, 2.0, ("frame",), renews=True),
)
