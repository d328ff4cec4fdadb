"""Layered formulas: a tree whose leaves and inner nodes are shared.

u = frame(F0, F1, ...), where each F is a weighted sum of the last layer's units and of the leaves,
and each unit is an operator applied to a weighted sum of the layer below. The frame holds whatever
is known beforehand, such as data times a factor that vanishes where they are given.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.nodes import Node
from fexlit.expression.storage import from_data, to_data
from fexlit.expression.substituting import replace_nodes
from fexlit.trees.operators import OPERATORS

# The standard deviation of a leaf as the first layer sees it: that of a uniform [-1, 1].
_SPREAD = 3**-0.5
# A leaf that the others explain up to this share of its spread adds nothing.
_REDUNDANT = 1e-5
# A new layer passes the last one on through this much of its operator's range.
_NEARLY_LINEAR = 0.4


@dataclass(frozen=True, eq=False)
class Layered:
    """A layered formula and its constants.

    Attributes:
        whitening: (leaves, leaves + 1): maps the leaves and 1 to uncorrelated inputs of one size.
        units: The operator of each layer.
        weights: For each layer (units, inputs + 1); last (outputs, units + leaves + 1).
    """

    frame: Node
    leaves: tuple[Node, ...]
    whitening: np.ndarray
    units: tuple[str, ...]
    weights: tuple[np.ndarray, ...]

    @classmethod
    def start(
        cls, frame: Node, units: tuple[str, ...], width: int, rng: np.random.Generator
    ) -> Layered:
        """Return random layers with no leaf yet, and outputs of zero."""
        outputs = sum(node.kind == "output" for node in nodes.walk(frame))
        inner = [
            np.column_stack(
                [rng.standard_normal((width, width)) / width**0.5, rng.uniform(-0.3, 0.3, width)]
            )
            for _ in units[1:]
        ]
        weights = rng.uniform(-1, 1, (width, 1)), *inner, np.zeros((outputs, width + 1))
        return cls(frame, (), np.zeros((0, 1)), units, weights)

    @property
    def size(self) -> int:
        return sum(matrix.size for matrix in self.weights)

    @property
    def widths(self) -> list[int]:
        return [len(matrix) for matrix in self.weights[:-1]]

    @property
    def written_out(self) -> int:
        """About how many constants the formula has once its shared parts are written out."""
        return math.prod(self.widths) * len(self.weights[-1]) * (len(self.leaves) + 1)

    def flat(self) -> np.ndarray:
        return np.concatenate([matrix.ravel() for matrix in self.weights])

    def with_flat(self, values: np.ndarray) -> Layered:
        parts = np.split(values, np.cumsum([matrix.size for matrix in self.weights])[:-1])
        return replace(
            self,
            weights=tuple(p.reshape(m.shape) for p, m in zip(parts, self.weights, strict=True)),
        )

    def with_leaf(
        self, leaf: Node, values: np.ndarray, weights: np.ndarray | float = 0.0
    ) -> Layered | None:
        """Add a leaf, given (points, leaves) samples of all of them; None if it adds nothing."""
        earlier = np.column_stack([values[:, :-1], np.ones(len(values))])
        known = np.vstack([self.whitening, np.eye(1, earlier.shape[1], len(self.leaves))])
        if not np.isfinite(values).all():
            return None
        explained = np.linalg.lstsq(earlier @ known.T, values[:, -1])[0] @ known
        spread = np.std(values[:, -1] - earlier @ explained)
        if not spread > _REDUNDANT * values[:, -1].std() + 1e-12 * np.abs(values[:, -1]).max():
            return None
        row = np.insert(-explained, len(self.leaves), 1) * _SPREAD / spread
        first, *middle, last = self.weights
        return replace(
            self,
            leaves=(*self.leaves, leaf),
            whitening=np.vstack([np.insert(self.whitening, -1, 0, axis=1), row]),
            weights=(
                np.insert(first, -1, weights, axis=1),
                *middle,
                np.insert(last, -1, 0, axis=1),
            ),
        )

    def with_output(self, frame: Node) -> Layered:
        """Take a frame with one more output, which starts at zero."""
        last = np.vstack([self.weights[-1], np.zeros(self.weights[-1].shape[1])])
        return replace(self, frame=frame, weights=(*self.weights[:-1], last))

    def widened(self, added: list[int], rng: np.random.Generator) -> Layered:
        """Add units to each layer. Nothing reads them yet, so the function stays the same."""
        weights = list(self.weights)
        for k, count in enumerate(added):
            width, inputs = weights[k].shape
            # New units are as steep as the present ones, which have learnt the problem's scale.
            typical = max(np.median(np.linalg.norm(weights[k][:, :-1], axis=1)), 1.0)
            new = rng.standard_normal((count, inputs)) * typical / (inputs - 1) ** 0.5
            new[:, -1] = rng.uniform(-0.7, 0.7, count) * np.linalg.norm(new[:, :-1], axis=1)
            weights[k] = np.vstack([weights[k], new])
            weights[k + 1] = np.insert(weights[k + 1], [width] * count, 0, axis=1)
        return replace(self, weights=tuple(weights))

    def deepened(self, unit: str, values: np.ndarray) -> Layered:
        """Add a last layer that nearly passes on the present one, whose (points, units) are given.

        The operator must be odd with slope 1 at zero.
        """
        width, (*hidden, last) = self.widths[-1], self.weights
        middle = (values.max(axis=0) + values.min(axis=0)) / 2
        gain = _NEARLY_LINEAR / np.maximum(np.ptp(values, axis=0) / 2, 0.1)
        layer = np.column_stack([np.diag(gain), -gain * middle])
        last = last.copy()
        last[:, -1] += last[:, :width] @ middle
        last[:, :width] /= gain
        return replace(self, units=(*self.units, unit), weights=(*hidden, layer, last))

    def formula(self, taken: frozenset[str] = frozenset()) -> Node:
        """Return the expression, with its leaves and units as parts whose names are not `taken`."""
        leaf_name, unit_name = (
            next(
                letter
                for letter in letters
                if not any(name[0] == letter and name[1:].isdigit() for name in taken)
            )
            for letters in ("spqrw", "hzgvk")
        )
        composite = [leaf for leaf in self.leaves if leaf.args]
        named = {leaf: nodes.part(f"{leaf_name}{k + 1}", leaf) for k, leaf in enumerate(composite)}
        leaves = [named.get(leaf, leaf) for leaf in self.leaves]
        unfolded = np.vstack([self.whitening, np.eye(1, len(leaves) + 1, len(leaves))])
        below, count = leaves, 0
        for k, unit in enumerate(self.units):
            matrix = self.weights[k] if k else self.weights[0] @ unfolded
            below = [
                nodes.part(f"{unit_name}{count + j + 1}", OPERATORS[unit].build(_mixed(row, below)))
                for j, row in enumerate(matrix)
            ]
            count += len(matrix)
        last = np.hstack(
            [self.weights[-1][:, : len(below)], self.weights[-1][:, len(below) :] @ unfolded]
        )
        outputs = {nodes.output(j): _mixed(row, below + leaves) for j, row in enumerate(last)}
        return replace_nodes(self.frame, named | outputs)

    def to_data(self) -> dict[str, Any]:
        return {
            "frame": to_data(self.frame),
            "leaves": [to_data(leaf) for leaf in self.leaves],
            "whitening": self.whitening.tolist(),
            "units": list(self.units),
            "weights": [matrix.tolist() for matrix in self.weights],
        }

    @classmethod
    def from_data(cls, stored: dict[str, Any]) -> Layered:
        return cls(
            from_data(stored["frame"]),
            tuple(map(from_data, stored["leaves"])),
            np.array(stored["whitening"]),
            tuple(stored["units"]),
            tuple(map(np.array, stored["weights"])),
        )


def _mixed(row: np.ndarray, inputs: list[Node]) -> Node:
    terms = [node * weight for node, weight in zip(inputs, row.tolist(), strict=False)]
    return nodes.add(*terms, nodes.number(float(row[-1])))
