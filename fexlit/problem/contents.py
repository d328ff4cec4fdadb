"""What a problem states, once it has been read."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.nodes import Coordinate, Node
from fexlit.geometry.domain import Domain
from fexlit.language.scope import Scope
from fexlit.problem.attachments import Attachments
from fexlit.problem.conditions import Condition
from fexlit.problem.readings import Readings

EIGENVALUE = nodes.data("eigenvalue")


@dataclass(frozen=True, eq=False, repr=False)
class Contents:
    """The parts of a problem.

    Attributes:
        given: The description that it was read from.
        governing: The equations again, in the order of the unknowns that they determine.
        interfaces: What the equations imply wherever their data jump.
        sought: The constants to find, which are the last axes of the domain.
        modes: How many of the lowest eigenvalues are wanted.
    """

    given: Mapping[str, Any]
    attachments: Attachments
    scope: Scope
    dim: int | None
    domain: Domain
    equations: tuple[Condition, ...]
    governing: tuple[Condition, ...]
    conditions: tuple[Condition, ...]
    interfaces: tuple[Condition, ...]
    eigenvalue: str | None
    focus: np.ndarray | None
    exact: Node | None
    sought: tuple[Coordinate, ...]
    readings: Readings | None
    modes: int = 1

    @property
    def unknown(self) -> str:
        """The name of the unknown, or of a system's first."""
        return self.scope.unknown_name

    @property
    def unknowns(self) -> tuple[str, ...]:
        return self.scope.unknown_names

    @property
    def equation(self) -> Condition:
        """The equation, or a system's first."""
        return self.equations[0]

    @property
    def statements(self) -> list[Condition]:
        """The equations, and then the conditions."""
        return [*self.equations, *self.conditions]

    @property
    def demands(self) -> list[Condition]:
        """The statements, and then what the equation implies at its interfaces."""
        return [*self.statements, *self.interfaces]
