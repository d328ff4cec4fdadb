"""A problem, read from its description and checked before any search starts."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from fexlit.errors import FexlitError, excerpt, located, require, suggestion
from fexlit.expression import nodes
from fexlit.expression.calculus import substitute
from fexlit.expression.printing import plain_text
from fexlit.expression.program import evaluate
from fexlit.geometry import sampling
from fexlit.geometry.landmarks import Landmark, find_landmarks
from fexlit.language.parser import parse_scalar
from fexlit.language.scope import Scope
from fexlit.language.values import scalar
from fexlit.problem.attachments import Attachments
from fexlit.problem.conditions import Condition, read_conditions, read_equation
from fexlit.problem.description import (
    as_entries,
    as_text,
    centred_on,
    new_name,
    read_axes,
    read_definitions,
    read_dim,
    read_domain,
    read_focus,
)
from fexlit.problem.finiteness import check_finite
from fexlit.problem.interfaces import interface_conditions
from fexlit.problem.region import with_region
from fexlit.seeding import generator

KEYS = (
    "dim",
    "domain",
    "shape",
    "holes",
    "define",
    "eigenvalue",
    "equation",
    "conditions",
    "exact",
    "focus",
    "files",
)
EIGENVALUE = nodes.data("eigenvalue")


class Problem:
    """A differential equation with its domain and conditions.

    The arguments are the keys under `problem:` in a config; see docs/language.md. `equation` may
    also be a function that returns the residual, with parameters named like `x`, `u` and `u_xx`.

    Raises:
        FexlitError: If the description is not a valid problem.
    """

    def __init__(
        self,
        *,
        domain: Mapping[str, Sequence[float | str]],
        equation: str | Callable[..., Any],
        conditions: Sequence[str] | None = None,
        dim: int | None = None,
        shape: str | None = None,
        holes: Sequence[Mapping[str, Any]] | None = None,
        define: Mapping[str, float | str] | None = None,
        eigenvalue: str | None = None,
        exact: str | float | None = None,
        focus: Mapping[str, Any] | None = None,
        files: Mapping[str, str] | str | Path | None = None,
    ) -> None:
        given = (dim, domain, shape, holes, define, eigenvalue, equation, conditions, exact, focus)
        self._given = {key: v for key, v in zip(KEYS, given, strict=False) if v is not None}
        self._attachments = Attachments(files)
        with located("problem.dim"):
            self.dim = read_dim(dim)
        with located("problem.domain"):
            self.scope = Scope(read_axes(domain, self.dim), read_table=self._attachments.read)
        read_definitions(define or {}, self.scope)
        self.domain = read_domain(domain, shape, holes or [], self.scope)
        with located("problem.focus"):
            self.focus = None if focus is None else read_focus(focus, self.scope, self.domain)
        if self.focus is not None:
            self.domain = centred_on(self.domain, self.focus)
        self.eigenvalue = eigenvalue
        with located("problem.equation"):
            self.equation = self._read_equation(equation)
        self.conditions: list[Condition] = []
        with located("problem.conditions"):
            entries = as_entries([conditions] if isinstance(conditions, str) else conditions or [])
        for number, entry in enumerate(entries, 1):
            with located(f"problem.conditions, entry {number} ({excerpt(entry, 40)})"):
                require(isinstance(entry, str), "expected text such as 'u = 0 on boundary'")
                for condition in read_conditions(entry, self.scope, self.domain, self.equation):
                    check_finite(condition, self.domain)
                    self.conditions.append(condition)
        if eigenvalue is None and self.focus is not None:
            self.domain = with_region(self.statements, self.domain, self.focus)
        self.interfaces = interface_conditions(self.equation, self.domain)
        with located("problem.exact"):
            self.exact = None if exact is None else parse_scalar(as_text(exact), self.scope)

    @classmethod
    def from_dict(cls, description: object) -> "Problem":
        """Build a problem from the content of `problem:`."""
        if not isinstance(description, Mapping):
            raise FexlitError("problem: expected keys such as 'domain' and 'equation' under it")
        for key in description:
            require(key in KEYS, f"problem: unknown key {excerpt(key)}{suggestion(key, KEYS)}")
        for key in ("domain", "equation"):
            require(
                description.get(key) is not None, f"problem: the key '{key}' is missing or empty"
            )
        return cls(**description)

    def to_dict(self) -> dict[str, Any]:
        """Return the description in plain types. A residual function is only named."""
        files = self._attachments.to_data()
        return (
            _plain(self._given)
            | {"equation": self.equation.text}
            | ({"files": files} if files else {})
        )

    @property
    def statements(self) -> list[Condition]:
        """The equation, and then the conditions."""
        return [self.equation, *self.conditions]

    @property
    def demands(self) -> list[Condition]:
        """The statements, and then what the equation implies at its interfaces."""
        return [*self.statements, *self.interfaces]

    @cached_property
    def narrow_data(self) -> list[Landmark]:
        """The smooth features of the data that are too narrow for a mesh or for paths to meet."""
        found = []
        for statement in self.statements:
            kind, axis, _ = place = statement.place
            count, rng = sampling.affordable(self.domain, 64, 50_000), generator("narrow data")
            if (
                kind == "face"
                and axis
                and not axis.size
                and not sampling.infinite_faces(self.domain, place)
            ):
                samples = sampling.on_place(self.domain, place, count, rng)[0]
                found += find_landmarks(statement.form, self.domain, samples, axis)
            elif kind == "interior":
                found += find_landmarks(
                    statement.form, self.domain, sampling.uniform(self.domain, count, rng)
                )
        return [mark for mark in found if not (mark.is_singular or mark.is_far_out)]

    def fingerprint(self) -> str:
        """Return text that is the same for two descriptions of one problem."""
        domain = self.domain
        limits = [domain.limits[:, axis.column].tolist() for axis in domain.axes]
        holes = [(center.tolist(), radius) for center, radius in domain.hole_arrays]
        forms = [(plain_text(c.form), tuple(c.place)) for c in self.statements]
        focus = "" if self.focus is None else repr(self.focus.tolist())
        return (
            repr((domain.axes, limits, domain.is_ball, holes, forms))
            + self._residual_values()
            + focus
        )

    def _residual_values(self) -> str:
        """Tell residual functions apart, which have no text, by their values on a probe."""
        if self.equation.left.kind != "python":
            return ""
        phase = nodes.add(*[nodes.coordinate(a) * (k + 1) for k, a in enumerate(self.domain.axes)])
        probe = 0.5 + nodes.call("sin", nodes.sum_over(phase, self.dim or 1)) / 4
        points = sampling.uniform(self.domain, 4, generator("fingerprint"))
        return " ".join(f"{v:.5e}" for v in evaluate(substitute(self.equation.form, probe), points))

    def _read_equation(self, text: str | Callable[..., Any]) -> Condition:
        require(isinstance(text, str) or callable(text), "expected text such as 'u_t = u_xx'")
        scope = self.scope
        if self.eigenvalue is not None:
            name = new_name(self.eigenvalue, scope, "the eigenvalue")
            scope = replace(scope, names={**scope.names, name: scalar(EIGENVALUE)})
        equation = read_equation(text, scope)
        if self.eigenvalue is not None:
            used = EIGENVALUE in nodes.walk(equation.form)
            require(used, f"the eigenvalue '{self.eigenvalue}' does not appear in it")
        check_finite(equation, self.domain)
        return equation


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else str(value)
    return value if isinstance(value, int) else str(value)
