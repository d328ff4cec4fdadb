"""What a fit hands to the pool."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from fexlit.expression.constants import complexity, count_fitted, count_functions
from fexlit.expression.nodes import Node
from fexlit.expression.printing import printed_size
from fexlit.expression.storage import from_data, to_data
from fexlit.expression.systems import components


@dataclass(frozen=True)
class Candidate:
    """A formula, its loss on points that it was not fitted to, and the operators behind it.

    Attributes:
        error: Its estimated relative error, once that is known.
        state: What its family needs to go on fitting it, as plain data, if more than the formula.
    """

    formula: Node
    loss: float
    operators: tuple[tuple[str, str], ...] = ()
    error: float | None = None
    state: dict[str, Any] | None = None

    @property
    def is_plain(self) -> bool:
        """Whether the formula is all there is to it, so that it can be refitted and tidied."""
        return self.state is None

    @cached_property
    def complexity(self) -> int:
        return complexity(self.formula)

    @property
    def size(self) -> int:
        return printed_size(self.formula)

    @cached_property
    def constants(self) -> int:
        return count_fitted(self.formula)

    @cached_property
    def functions(self) -> int:
        return max(map(count_functions, components(self.formula)))

    @cached_property
    def _stored(self) -> dict[str, Any]:
        return {
            "formula": to_data(self.formula),
            "loss": self.loss,
            "operators": [list(pair) for pair in self.operators],
            "error": self.error,
            "training": self.state,
        }

    def to_data(self) -> dict[str, Any]:
        return dict(self._stored)

    @classmethod
    def from_data(cls, stored: dict[str, Any]) -> Candidate:
        operators = tuple((role, name) for role, name in stored["operators"])
        return cls(
            from_data(stored["formula"]),
            stored["loss"],
            operators,
            stored.get("error"),
            stored.get("training"),
        )
