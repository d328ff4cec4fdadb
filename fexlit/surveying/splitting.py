"""Split a patch into boxes until no gate is wild in any of them."""

from collections.abc import Sequence
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.intervals import ANY_SIGN, Enclosures, Interval
from fexlit.expression.nodes import UNKNOWN, VECTOR, Node
from fexlit.expression.program import evaluate_all
from fexlit.geometry import sampling
from fexlit.surveying.gates import Gate, effects, slopes_of, tighten
from fexlit.surveying.patches import Patch

# A gate of more columns than this would need too many boxes.
MAX_COLUMNS = 3
# Irregular, so that no box ends just where data are likely to be 0/0.
_FINE_CUTS = np.array([0, 0.1189, 0.2471, 0.3823, 0.5113, 0.6277, 0.7549, 0.8812, 1])
_COARSE_CUTS = _FINE_CUTS[::2]
_FEW_BOXES, _MOST_BOXES, _MOST_ENTRIES, _MOST_ROUNDS = 100, 12_000, 600_000, 70
# A curved or slanted break is never resolved, and this many boxes along it are enough.
_ALONG_A_BREAK = 300
# As a share of the position or the half-width, a box this narrow is a point.
_NARROWEST = 1e-13
# An effect this far below the gate's greatest is rounding.
_NEGLIGIBLE = 1e-14
# The range of a named part is that of its samples, widened by this share on each side.
_PADDING = 0.25


class Boxes(NamedTuple):
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence["Boxes"]) -> "Boxes":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, rows: np.ndarray) -> "Boxes":
        return Boxes(self.low[rows], self.high[rows])


class Splitting:
    """The boxes of one expression on one patch.

    Attributes:
        leaves: The boxes that were split no further, and `causes` (boxes, gates) the gates that
            were wild in the box that each came from.
        finest: For each gate, the boxes in which it was wild for the last time, with its effect.
        points: For each gate, the boxes in which it is wild however small they get.
        left: For each gate that needs more boxes than the budget has, those that are still wild.
        columns: (gates, columns): on which each depends.
    """

    def __init__(
        self, root: Node, gates: Sequence[Gate], patch: Patch, samples: np.ndarray
    ) -> None:
        self.root, self.gates, self.patch, self.domain = root, gates, patch, patch.domain
        self._samples = samples
        self.leaves: list[Boxes] = []
        self.causes: list[np.ndarray] = []
        self.finest: list[list[tuple[Boxes, np.ndarray]]] = [[] for _ in gates]
        self.points: list[list[Boxes]] = [[] for _ in gates]
        self.left: dict[int, Boxes] = {}
        self._peaks = np.zeros(len(gates))
        self._budget = sampling.affordable(self.domain, _MOST_BOXES, _MOST_ENTRIES)
        whole = Boxes(patch.box[:1], patch.box[1:])
        self.columns = np.array([_depends_on(gate.level, self.domain.width) for gate in gates])
        self.columns &= patch.box[1] > patch.box[0]
        self._is_split = (self.columns.sum(axis=1) <= MAX_COLUMNS) & [
            not gate.level.flags & VECTOR for gate in gates
        ]
        self._run(whole)

    def _run(self, boxes: Boxes) -> None:
        before: tuple[Boxes, np.ndarray, np.ndarray, np.ndarray] | None = None
        for number in range(_MOST_ROUNDS + 1):
            enclose = Enclosures(*boxes, partial(self._by_samples, boxes))
            wild, effect = self._judge(boxes, enclose)
            causes = np.zeros_like(wild)
            if before:
                causes = self._note_finest(*before, wild)
            self._set_points_aside(boxes, wild)
            self._keep_to_budget(boxes, wild, is_last=number == _MOST_ROUNDS)
            is_due = np.asarray(wild.any(axis=1))
            if before:
                self.leaves.append(boxes.take(~is_due))
                self.causes.append(causes[~is_due])
            if not is_due.any():
                return
            along = self._columns_to_cut(boxes, wild, enclose)[is_due]
            children, parents = self._cut(boxes.take(is_due), along)
            before, boxes = (boxes.take(is_due), wild[is_due], effect[is_due], parents), children
            if not len(parents):
                return

    def _judge(self, boxes: Boxes, enclose: Enclosures) -> tuple[np.ndarray, np.ndarray]:
        """Return (boxes, gates) twice: where each gate is wild and matters, and its effect."""
        tighten(
            [g for k, g in enumerate(self.gates) if self._is_split[k]], self.domain.axes, enclose
        )
        found, nothing = effects(self.root, enclose), np.zeros(len(boxes.low))
        effect = np.column_stack([found.get(gate.node, nothing) for gate in self.gates])
        wild = np.column_stack([gate.is_wild(enclose) for gate in self.gates])
        extent = self.domain.extent
        is_near = ((boxes.low <= extent[1]) & (boxes.high >= extent[0])).all(axis=1)
        seen = np.where(~wild.any(axis=1, keepdims=True) & is_near[:, None], effect, 0)
        self._peaks = np.maximum(self._peaks, seen.max(axis=0))
        wild &= effect > _NEGLIGIBLE * self._peaks
        wild[:, list(self.left)] = False
        return wild, effect

    def _note_finest(
        self,
        boxes: Boxes,
        was_wild: np.ndarray,
        effect: np.ndarray,
        parents: np.ndarray,
        wild: np.ndarray,
    ) -> np.ndarray:
        goes_on = np.zeros_like(was_wild)
        np.logical_or.at(goes_on, parents, wild)
        ended = was_wild & ~goes_on
        for k in np.flatnonzero(ended.any(axis=0)):
            self.finest[k].append((boxes.take(ended[:, k]), effect[ended[:, k], k]))
        return was_wild[parents]

    def _can_be_cut(self, boxes: Boxes) -> np.ndarray:
        reach = np.maximum(
            np.minimum(np.abs(boxes.low), np.abs(boxes.high)), self.domain.half_widths
        )
        return boxes.high - boxes.low > _NARROWEST * reach

    def _set_points_aside(self, boxes: Boxes, wild: np.ndarray) -> None:
        is_spent = wild & ~(self._can_be_cut(boxes) @ self.columns.T)
        for k in np.flatnonzero(is_spent.any(axis=0)):
            self.points[k].append(boxes.take(is_spent[:, k]))
        wild &= ~is_spent

    def _keep_to_budget(self, boxes: Boxes, wild: np.ndarray, is_last: bool) -> None:
        """Give up the gates that have the most wild boxes, until the rest can be afforded."""
        counts = wild.sum(axis=0)
        for k in np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]:
            is_endless = self.gates[k].is_piecewise and self.columns[k].sum() > 1
            is_too_many = wild.any(axis=1).sum() * (len(_COARSE_CUTS) - 1) > self._budget
            is_given_up = is_endless and counts[k] > _ALONG_A_BREAK
            if is_last or is_too_many or is_given_up or not self._is_split[k]:
                self.left[int(k)] = boxes.take(wild[:, k])
                wild[:, k] = False

    def _columns_to_cut(self, boxes: Boxes, wild: np.ndarray, enclose: Enclosures) -> np.ndarray:
        """Cut for the gate with the fewest boxes, along the column that changes its level most."""
        counts = wild.sum(axis=0)
        chosen = np.where(wild, counts, np.inf).argmin(axis=1)
        along, can_be_cut = np.zeros(len(wild), dtype=int), self._can_be_cut(boxes)
        spans = np.diff(self._stretched(np.stack(boxes)), axis=0)[0]
        for k in np.unique(chosen[wild.any(axis=1)]):
            rows, changes = chosen == k, spans
            if self.columns[k].sum() > 1:
                slopes = slopes_of(self.gates[k].level, self.domain.axes, enclose)
                bounded = slopes * (boxes.high - boxes.low)
                # Where a slope has no useful bound, the widest column goes first.
                is_known = (bounded.max(axis=1) < 1e30) & (bounded.max(axis=1) > 0)
                changes = np.where(is_known[:, None], bounded, spans)
            along[rows] = np.where(can_be_cut & self.columns[k], changes, -1).argmax(axis=1)[rows]
        return along

    def _stretched(self, positions: np.ndarray) -> np.ndarray:
        """Measure in half-widths, and far out along an unbounded axis by the logarithm."""
        return np.arcsinh((positions - self.domain.middle) / self.domain.half_widths)

    def _cut(self, boxes: Boxes, along: np.ndarray) -> tuple[Boxes, np.ndarray]:
        rows, domain = np.arange(len(along)), self.domain
        is_few = len(rows) <= min(_FEW_BOXES, self._budget // len(_FINE_CUTS))
        cuts = _FINE_CUTS if is_few else _COARSE_CUTS
        low, high = boxes.low[rows, along, None], boxes.high[rows, along, None]
        middle, half = domain.middle[along, None], domain.half_widths[along, None]
        first, last = np.arcsinh((low - middle) / half), np.arcsinh((high - middle) / half)
        far = middle + half * np.sinh(first + (last - first) * cuts)
        edges = np.where(last - first > 2, far, low + (high - low) * cuts)
        edges[:, :1], edges[:, -1:] = low, high
        parents = np.repeat(rows, len(cuts) - 1)
        children, places = boxes.take(parents), (np.arange(len(parents)), along[parents])
        children.low[places], children.high[places] = edges[:, :-1].ravel(), edges[:, 1:].ravel()
        is_met = self.patch.meets(*children)
        return children.take(is_met), parents[is_met]

    def _by_samples(self, boxes: Boxes, node: Node) -> Interval:
        """Enclose a named part, too long for intervals to be of use, by some of its values."""
        if node.kind != "part" or node.flags & UNKNOWN:
            return ANY_SIGN
        width = self.domain.width
        if width > MAX_COLUMNS:
            points = self._samples[None].clip(boxes.low[:, None], boxes.high[:, None])
        else:
            shares = np.array(list(product((0, 0.5, 1), repeat=width)))
            points = boxes.low[:, None] + shares * (boxes.high - boxes.low)[:, None]
        (values,) = evaluate_all([node], points.reshape(-1, width))
        values = values.reshape(*points.shape[:2], -1)
        low, high = np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)
        return Interval.of(low - _PADDING * (high - low), high + _PADDING * (high - low))


def _depends_on(level: Node, width: int) -> np.ndarray:
    used = np.zeros(width, dtype=bool)
    for node in nodes.walk(level):
        if node.kind == "coordinate":
            used[node.value.column : node.value.column + (node.value.size or 1)] = True
    return used
