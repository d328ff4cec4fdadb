"""What a fit hands to the pool."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from fexlit.expression.constants import complexity
from fexlit.expression.nodes import Node
from fexlit.expression.storage import from_data, to_data


@dataclass(frozen=True)
class Candidate:
    """A formula, its loss on points that it was not fitted to, and the operators behind it."""

    formula: Node
    loss: float
    operators: tuple[tuple[str, str], ...] = ()

    @cached_property
    def complexity(self) -> int:
        return complexity(self.formula)

    def to_data(self) -> dict[str, Any]:
        operators = [list(pair) for pair in self.operators]
        return {"formula": to_data(self.formula), "loss": self.loss, "operators": operators}

    @classmethod
    def from_data(cls, stored: dict[str, Any]) -> "Candidate":
        operators = tuple((role, name) for role, name in stored["operators"])
        return cls(from_data(stored["formula"]), stored["loss"], operators)
