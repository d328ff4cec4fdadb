"""What a survey finds."""

from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from fexlit.geometry.domain import Domain

_NAMED_COLUMNS = 4


class Probes(NamedTuple):
    """Points that between them meet all that an expression does.

    Attributes:
        shares: The part of the place that each stands for.
        is_hidden: Whether it lies in a feature that ordinary samples miss.
    """

    points: np.ndarray
    normals: np.ndarray
    shares: np.ndarray
    is_hidden: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence["Probes"], width: int) -> "Probes":
        none = cls(np.zeros((0, width)), np.zeros((0, width)), np.zeros(0), np.zeros(0, dtype=bool))
        return cls(*map(np.concatenate, zip(none, *parts, strict=True)))

    def take(self, rows: np.ndarray) -> "Probes":
        return Probes(*[field[rows] for field in self])

    @property
    def hidden(self) -> "Probes":
        return self.take(self.is_hidden)


class Kind(Enum):
    # It has a width, and ordinary samples miss it.
    NARROW = auto()
    # A kink or a jump at one value of one column.
    BREAK = auto()
    # The budget ended before it was resolved.
    UNRESOLVED = auto()


class Feature(NamedTuple):
    """A place at which an expression changes fast.

    Attributes:
        widths: For each column, the width of a cell that resolves it; infinite if any does.
        box: If it is known to lie within them, lower and upper ends of shape (2, columns).
    """

    kind: Kind
    point: np.ndarray
    widths: np.ndarray
    box: np.ndarray | None = None

    def place(self, domain: Domain) -> str:
        """Say where it is, by the columns along which it is narrowest."""
        return describe_place(self.point, self.widths, domain)


class Survey(NamedTuple):
    probes: Probes
    features: list[Feature]

    def of_kind(self, kind: Kind) -> list[Feature]:
        return [feature for feature in self.features if feature.kind is kind]


def describe_place(point: np.ndarray, widths: np.ndarray | None, domain: Domain) -> str:
    columns = np.arange(domain.width)
    if widths is not None and np.isfinite(widths).any():
        columns = columns[np.isfinite(widths)]
    values = np.where(np.abs(point) < 1e-6 * domain.half_widths, 0.0, point)
    shown = [
        f"{domain.coordinate_at(int(c)).name} = {values[c]:.4g}" for c in columns[:_NAMED_COLUMNS]
    ]
    return ", ".join(shown) + (", ..." if len(columns) > _NAMED_COLUMNS else "")
