"""A layered formula in the course of its fit."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields
from typing import Any

from fexlit.trees.layered import Layered


@dataclass(frozen=True)
class Training:
    """A layered formula, and where its fit stands.

    Attributes:
        merit: Its error against the guide, or without one its weighted residual, on unseen points.
        gain: The factor by which the last slice changed that.
        slices: How many slices it has had in its present shape.
        born: How many constants it had when they were last drawn afresh.
        rests_until: After a growth that failed, the slices at which the next is tried.
        horizon: The share of the time, from the initial data on, that is being fitted.
    """

    layered: Layered
    damping: float = 1e-2
    merit: float = math.inf
    gain: float = 0.0
    slices: int = 0
    born: int = 0
    rests_until: int = 0
    horizon: float = 1.0

    def to_data(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in fields(self)} | {
            "layered": self.layered.to_data()
        }

    @classmethod
    def from_data(cls, stored: dict[str, Any]) -> Training:
        figures = {key: value for key, value in stored.items() if key != "layered"}
        return cls(Layered.from_data(stored["layered"]), **figures)
