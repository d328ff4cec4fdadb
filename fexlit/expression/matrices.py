"""A constant matrix, as the value of a node."""

from __future__ import annotations

from functools import cached_property
from hashlib import sha256

import numpy as np


class Matrix:
    """Square and immutable; equal entries make equal matrices.

    Attributes:
        rule: The text between the brackets of `matrix(...)`, if a short one gives these entries.
    """

    def __init__(self, entries: np.ndarray, rule: str | None = None) -> None:
        self.entries, self.rule = np.array(entries, dtype=np.float64, order="C") + 0.0, rule
        self._digest = sha256(self.entries.tobytes()).hexdigest()

    @cached_property
    def transposed(self) -> Matrix:
        other = Matrix(self.entries.T)
        return self if other == self else other

    def __matmul__(self, other: Matrix) -> Matrix:
        return Matrix(self.entries @ other.entries)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Matrix) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"matrix {self._digest[:16]}"
