"""A problem as users make and store it. It cannot be changed once it is read."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from fexlit.errors import Faults, FexlitError, excerpt, require, suggestion
from fexlit.expression import nodes
from fexlit.expression.nodes import Node
from fexlit.problem.attachments import Attachments
from fexlit.problem.contents import Contents
from fexlit.problem.fingerprint import fingerprint
from fexlit.problem.reader import KEYS, read_problem
from fexlit.problem.surveys import survey_of_data
from fexlit.problem.unknowns import (
    statements_about,
)
from fexlit.surveying.findings import Feature, Kind, Survey

_LIKE_TIME = ("tau", "τ", "time", "Time", "T")


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Problem(Contents):
    """A differential equation with its domain and conditions.

    The arguments are the keys under `problem:` in a config; see docs/language.md. `equation` may
    also be a function that returns the residual, with parameters named like `x`, `u` and `u_xx`.
    Equations, conditions and expressions may also be SymPy's.

    Raises:
        FexlitError: If the description is not a valid problem.
    """

    # For a system whose unknowns are the modes of an eigenproblem, that problem.
    modes_of: "Problem | None" = None

    def __init__(
        self,
        *,
        domain: Mapping[str, Sequence[float | str]],
        equation: Any = None,
        conditions: Any = None,
        dim: int | None = None,
        shape: str | None = None,
        holes: Sequence[Mapping[str, Any]] | None = None,
        define: Mapping[str, float | str] | None = None,
        eigenvalue: str | None = None,
        exact: str | float | None = None,
        focus: Mapping[str, Any] | None = None,
        unknowns: str | Sequence[str] | None = None,
        time: str | None = None,
        files: Mapping[str, str] | str | Path | Attachments | None = None,
        parameters: Mapping[str, Sequence[float | str]] | None = None,
        find: Mapping[str, Sequence[float | str]] | None = None,
        data: str | Path | None = None,
        where: Any = None,
        equations: Sequence[Any] | None = None,
        modes: int | None = None,
    ) -> None:
        description = {key: value for key, value in locals().items() if key != "self"}
        vars(self).update(vars(read_problem(description)))

    def restated(self, **changes: Any) -> "Problem":
        """Return the problem with other `Contents`, which are not checked."""
        other = object.__new__(Problem)
        vars(other).update({f.name: getattr(self, f.name) for f in fields(Problem)} | changes)
        return other

    def about(self, number: int, others: Node = nodes.ZERO) -> "Problem":
        """Return the problem of one unknown of a system, with the formula `others` for the rest."""
        if len(self.unknowns) == 1:
            return self
        scope, listed = self.scope, [self.governing[number], *self.conditions]
        equation, *conditions = statements_about(number, listed, scope, others)
        return self.restated(
            scope=replace(scope, unknown_names=(self.unknowns[number],)),
            equations=(equation,),
            governing=(equation,),
            conditions=tuple(conditions),
            interfaces=tuple(statements_about(number, self.interfaces, scope, others)),
        )

    def at(self, values: Mapping[str, float]) -> "Problem":
        """Return the problem with some of its parameters, or constants to find, fixed."""
        given = dict(self.given)
        for key in ("parameters", "find"):
            given[key] = {n: r for n, r in given.get(key, {}).items() if n not in values} or None
        numbers = {name: repr(float(value)) for name, value in values.items()}
        given |= {"define": numbers | dict(given.get("define", {})), "data": None}
        if "focus" in given:
            given["focus"] = {n: value for n, value in given["focus"].items() if n not in values}
        return Problem(**given, files=self.attachments)

    @property
    def notes(self) -> list[str]:
        """The readings of the text that its writer may not expect."""
        notes, domain = list(self.scope.notes), self.domain
        like_time = [axis.name for axis in domain.axes if axis.name in _LIKE_TIME]
        if like_time and not domain.time and len(self.scope.coordinates) > 1:
            notes.append(
                f"'{like_time[0]}' is taken for space, so lap, grad and 'on boundary' include it; "
                f"if it is time, write 'time: {like_time[0]}'"
            )
        arguments, name = self.scope.arguments, [*self.scope.complex_names, self.unknown][0]
        if arguments != self.scope.coordinates:
            notes.append(f"calls are read as {name}({', '.join(axis.name for axis in arguments)})")
        return notes

    @classmethod
    def from_dict(cls, description: object) -> "Problem":
        """Build a problem from the content of `problem:`."""
        if not isinstance(description, Mapping):
            raise FexlitError("problem: expected keys such as 'domain' and 'equation' under it")
        description, faults = dict(description), Faults()
        if "equations" in description:
            require(
                "equation" not in description, "problem: give 'equation' or 'equations', not both"
            )
            description["equation"] = description.pop("equations")
        for key in [key for key in description if key not in KEYS]:
            faults.messages.append(f"problem: unknown key {excerpt(key)}{suggestion(key, KEYS)}")
            del description[key]
        for key in [key for key in ("domain", "equation") if description.get(key) is None]:
            faults.messages.append(f"problem: the key '{key}' is missing or empty")
        if description.get("domain") is not None and description.get("equation") is not None:
            with faults.gathered():
                problem = cls(**description)
        faults.report()
        return problem

    def to_dict(self, with_readings: bool = True) -> dict[str, Any]:
        """Return the description in plain types. A residual function is only named."""
        left_out = "" if with_readings else str(self.given.get("data"))
        files, texts = (
            self.attachments.to_data(left_out),
            [equation.text for equation in self.equations[:: 2 if self.scope.complex_names else 1]],
        )
        return (
            _plain(self.given)
            | {"equation": texts if len(texts) > 1 else texts[0]}
            | ({"files": files} if files else {})
        )

    @cached_property
    def surveys(self) -> list[Survey]:
        """For each statement, what its data do between ordinary samples."""
        return [survey_of_data(statement, self.domain) for statement in self.statements]

    def features(self, kind: Kind) -> list[Feature]:
        return [feature for survey in self.surveys for feature in survey.of_kind(kind)]

    def fingerprint(self) -> str:
        """Return text that is the same for two descriptions of one problem."""
        return fingerprint(self)


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else str(value)
    return value if value is None or isinstance(value, int) else str(value)
