"""A problem, read from its description and checked before any search starts."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from fexlit.errors import Faults, FexlitError, excerpt, located, require, suggestion
from fexlit.expression import nodes
from fexlit.expression.calculus import substitute
from fexlit.expression.printing import plain_text
from fexlit.expression.program import evaluate
from fexlit.geometry import sampling
from fexlit.geometry.domain import INTERIOR
from fexlit.geometry.landmarks import Landmark, find_landmarks
from fexlit.language.parser import parse_scalar
from fexlit.language.scope import Scope
from fexlit.language.tokens import normalise
from fexlit.language.values import scalar
from fexlit.problem.attachments import Attachments
from fexlit.problem.conditions import Condition
from fexlit.problem.description import (
    as_entries,
    as_text,
    centred_on,
    defined_name,
    definitions_in,
    new_name,
    read_axes,
    read_definition,
    read_dim,
    read_domain,
    read_focus,
    rejoined,
)
from fexlit.problem.finiteness import check_finite
from fexlit.problem.from_sympy import as_conditions, as_equation, as_language
from fexlit.problem.interfaces import check_point_sources, interface_conditions
from fexlit.problem.naming import argument_order, name_of_unknown
from fexlit.problem.region import with_region
from fexlit.problem.statements import read_conditions, read_equation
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
    "unknowns",
    "time",
    "files",
)
_LIKE_TIME = ("tau", "τ", "time", "Time", "T")
EIGENVALUE = nodes.data("eigenvalue")


class Problem:
    """A differential equation with its domain and conditions.

    The arguments are the keys under `problem:` in a config; see docs/language.md. `equation` may
    also be a function that returns the residual, with parameters named like `x`, `u` and `u_xx`.
    Equations, conditions and expressions may also be SymPy's.

    Raises:
        FexlitError: If the description is not a valid problem.
    """

    def __init__(
        self,
        *,
        domain: Mapping[str, Sequence[float | str]],
        equation: Any,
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
        files: Mapping[str, str] | str | Path | None = None,
    ) -> None:
        equation, conditions = as_equation(equation), as_conditions(conditions)
        domain, holes, define, exact, focus = as_language([domain, holes, define, exact, focus])
        given = (
            dim,
            domain,
            shape,
            holes,
            define,
            eigenvalue,
            equation,
            conditions,
            exact,
            focus,
            unknowns,
            time,
        )
        self._given = {key: v for key, v in zip(KEYS, given, strict=False) if v is not None}
        self._attachments, self.eigenvalue, faults = Attachments(files), eigenvalue, Faults()
        with located("problem.dim"):
            self.dim = read_dim(dim)
        with located("problem.domain"):
            self.scope = Scope(read_axes(domain, self.dim), read_table=self._attachments.read)
        with located("problem.define"):
            definitions = definitions_in(define or {})
        with located("problem.conditions"):
            entries = rejoined(
                as_entries([conditions] if isinstance(conditions, str) else conditions or [])
            )
        self._read_names(
            unknowns, time, equation, entries, [defined_name(head) for head, _ in definitions]
        )
        for head, text in definitions:
            with faults.gathered():
                read_definition(head, text, self.scope)
        self.scope = replace(self.scope, arguments=argument_order([equation, *entries], self.scope))
        self.conditions: list[Condition] = []
        with faults.gathered():
            self.domain = read_domain(domain, shape, holes or [], self.scope)
            self._read_statements(equation, entries, focus, faults)
        with faults.gathered("problem.exact"):
            self.exact = None if exact is None else parse_scalar(as_text(exact), self.scope)
        faults.report()
        if eigenvalue is None and self.focus is not None:
            self.domain = with_region(self.statements, self.domain, self.focus)
        self.interfaces = interface_conditions(self.equation, self.domain, self.unknown)

    def _read_names(
        self,
        unknowns: object,
        time: object,
        equation: object,
        entries: list[Any],
        defined: list[str],
    ) -> None:
        """Settle which coordinate is time, and what the unknown is called."""
        if time is not None:
            with located("problem.time"):
                axis = self.scope.require_axis(normalise(str(time)).strip())
                require(
                    not axis.size and not axis.position,
                    "time cannot be the vector x or a part of it",
                )
                self.scope = replace(self.scope, time_name=axis.name)
        if unknowns is None:
            with located("problem.equation"):
                name = name_of_unknown(
                    equation, entries, [*defined, str(self.eigenvalue)], self.scope
                )
        else:
            with located("problem.unknowns"):
                listed = as_entries([unknowns] if isinstance(unknowns, str) else unknowns)
                require(len(listed) == 1, "only one unknown is supported")
                name = new_name(listed[0], replace(self.scope, unknown_name=""), "the unknown")
        require(
            not self.scope.axis(name),
            f"problem.domain: '{name}' is the unknown, so it cannot name a coordinate",
        )
        self.scope = replace(self.scope, unknown_name=name)

    def _read_statements(
        self, equation: Any, entries: list[Any], focus: object, faults: Faults
    ) -> None:
        with faults.gathered("problem.focus"):
            self.focus = None if focus is None else read_focus(focus, self.scope, self.domain)
            if self.focus is not None:
                self.domain = centred_on(self.domain, self.focus)
        self.equation = Condition("", nodes.U, nodes.ZERO, INTERIOR)
        with faults.gathered("problem.equation"):
            self.equation = self._read_equation(equation)
        for number, entry in enumerate(entries, 1):
            with faults.gathered(f"problem.conditions, entry {number} ({excerpt(entry, 40)})"):
                require(isinstance(entry, str), "expected text such as 'u = 0 on boundary'")
                for condition in read_conditions(entry, self.scope, self.domain, self.equation):
                    check_finite(condition, self.domain)
                    self.conditions.append(condition)

    @property
    def unknown(self) -> str:
        """The name of the unknown."""
        return self.scope.unknown_name

    @property
    def notes(self) -> list[str]:
        """The readings of the text that its writer may not expect."""
        notes, domain = list(self.scope.notes), self.domain
        like_time = [axis.name for axis in domain.axes if axis.name in _LIKE_TIME]
        if like_time and not domain.time and len(domain.axes) > 1:
            notes.append(
                f"'{like_time[0]}' is taken for space, so lap, grad and 'on boundary' include it; "
                f"if it is time, write 'time: {like_time[0]}'"
            )
        arguments = self.scope.arguments
        if arguments != domain.axes:
            notes.append(
                f"calls are read as {self.unknown}({', '.join(axis.name for axis in arguments)})"
            )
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
        if isinstance(listed := description.get("equation"), list) and listed:
            require(len(rejoined(listed)) == 1, "problem.equations: systems are not supported")
            description["equation"] = rejoined(listed)[0]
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
        # What the first release could not say goes last, so that its checkpoints still match.
        focus = "" if self.focus is None else repr(self.focus.tolist())
        focus += "".join(repr(c.pins) for c in self.conditions if c.pins)
        focus += repr(self.equation.weak_form) * bool(self.scope.point_sources)
        focus += str(self._given.get("time", ""))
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
        check_point_sources(equation, scope, self.domain)
        return equation


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else str(value)
    return value if value is None or isinstance(value, int) else str(value)
