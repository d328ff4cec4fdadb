"""A problem, read from its description and checked before any search starts."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fexlit.errors import FexlitError, excerpt, located, require, suggestion
from fexlit.expression import nodes
from fexlit.expression.calculus import substitute
from fexlit.expression.nodes import UNKNOWN, Coordinate, Node
from fexlit.expression.printing import plain_text
from fexlit.expression.program import constant_value, evaluate
from fexlit.problem import sampling
from fexlit.problem.conditions import Condition, read_bound, read_conditions, read_equation
from fexlit.problem.domain import Domain, Hole, Marginal
from fexlit.problem.parser import parse_constant, parse_scalar, parse_value
from fexlit.problem.scope import FUNCTION_NAMES, Scope, scalar
from fexlit.problem.singularities import blows_up, find_breaks
from fexlit.problem.tokens import normalise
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
)
MAX_DIM = 100_000
MAX_COORDINATES = 32
MAX_ENTRIES = 200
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
    ) -> None:
        given = (dim, domain, shape, holes, define, eigenvalue, equation, conditions, exact)
        self._given = {key: v for key, v in zip(KEYS, given, strict=True) if v is not None}
        with located("problem.dim"):
            self.dim = _read_dim(dim)
        with located("problem.domain"):
            self.scope = Scope(_read_axes(domain, self.dim))
        _read_definitions(define or {}, self.scope)
        self.domain = _read_domain(domain, shape, holes or [], self.scope)
        self.eigenvalue = eigenvalue
        with located("problem.equation"):
            self.equation = self._read_equation(equation)
        self.conditions: list[Condition] = []
        with located("problem.conditions"):
            entries = _entries([conditions] if isinstance(conditions, str) else conditions or [])
        for number, entry in enumerate(entries, 1):
            with located(f"problem.conditions, entry {number} ({excerpt(entry, 40)})"):
                require(isinstance(entry, str), "expected text such as 'u = 0 on boundary'")
                for condition in read_conditions(entry, self.scope, self.domain, self.equation):
                    _check_finite(condition, self.domain)
                    self.conditions.append(condition)
        with located("problem.exact"):
            self.exact = None if exact is None else parse_scalar(_text(exact), self.scope)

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
        return {**_plain(self._given), "equation": self.equation.text}

    @property
    def statements(self) -> list[Condition]:
        """The equation, and then the conditions."""
        return [self.equation, *self.conditions]

    def fingerprint(self) -> str:
        """Return text that is the same for two descriptions of one problem."""
        domain = self.domain
        limits = [domain.limits[:, axis.column].tolist() for axis in domain.axes]
        holes = [(center.tolist(), radius) for center, radius in domain.hole_arrays]
        forms = [(plain_text(c.form), tuple(c.place)) for c in self.statements]
        return repr((domain.axes, limits, domain.is_ball, holes, forms)) + self._residual_values()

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
            name = _new_name(self.eigenvalue, scope, "the eigenvalue")
            scope = replace(scope, names={**scope.names, name: scalar(EIGENVALUE)})
        equation = read_equation(text, scope)
        if self.eigenvalue is not None:
            used = EIGENVALUE in nodes.walk(equation.form)
            require(used, f"the eigenvalue '{self.eigenvalue}' does not appear in it")
        _check_finite(equation, self.domain)
        return equation


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else str(value)
    return value if isinstance(value, int) else str(value)


def _text(value: object) -> str:
    if isinstance(value, list | tuple) and all(isinstance(v, int | float | str) for v in value):
        return f"[{', '.join(map(str, value))}]"
    usable = isinstance(value, int | float | str | np.number) and not isinstance(value, bool)
    require(usable, f"expected a number or an expression, not {type(value).__name__}")
    return str(value)


def _entries(value: Any) -> list[Any]:
    require(isinstance(value, list | tuple), "expected a list")
    require(len(value) <= MAX_ENTRIES, f"at most {MAX_ENTRIES} entries are allowed")
    return list(value)


def _read_dim(dim: object) -> int | None:
    if dim is None:
        return None
    message = f"expected a whole number from 1 to {MAX_DIM:,}, not {excerpt(dim)}"
    try:
        value = float(_text(dim))
    except ValueError:
        raise FexlitError(message) from None
    require(1 <= value <= MAX_DIM and value.is_integer(), message)
    return int(value)


def _new_name(given: object, scope: Scope, what: str) -> str:
    name = normalise(str(given)).strip()
    is_word = isinstance(given, str) and re.fullmatch(r"[^\W\d]\w{0,39}", name)
    require(is_word and name.isidentifier(), f"{excerpt(given)} is not a name for {what}")
    reserved = ("u", "pi", "inf", "on", "at", *FUNCTION_NAMES, *("d", "i") * bool(scope.vector))
    taken = name in reserved or name.startswith("u_") or name in scope.names or scope.axis(name)
    require(not taken, f"'{name}' already has a meaning, so it cannot name {what}")
    return name


def _read_axes(domain: object, dim: int | None) -> tuple[Coordinate, ...]:
    if not isinstance(domain, Mapping) or not domain:
        raise FexlitError("expected coordinates with their ranges, such as {x: [0, 1]}")
    require(len(domain) <= MAX_COORDINATES, f"over {MAX_COORDINATES} coordinates; use 'dim'")
    require(dim is None or "x" in domain, "with 'dim', one coordinate must be named x")
    axes: list[Coordinate] = []
    others = Scope((Coordinate("x", 0, dim),) if dim else ())
    for given in domain:
        is_vector = bool(dim) and given == "x"
        name = "x" if is_vector else _new_name(given, others, "a coordinate")
        require(name not in [axis.name for axis in axes], f"'{name}' is given twice")
        column = sum(axis.size or 1 for axis in axes)
        axes.append(Coordinate(name, column, dim if dim and is_vector else 0))
    return tuple(axes)


def _read_definitions(define: object, scope: Scope) -> None:
    if not isinstance(define, Mapping):
        raise FexlitError("problem.define: expected names with their values, such as {k: 4*pi}")
    require(len(define) <= MAX_ENTRIES, f"problem.define: over {MAX_ENTRIES} definitions")
    for given, text in define.items():
        with located("problem.define"):
            name = _new_name(given, scope, "a definition")
        with located(f"problem.define.{name}"):
            scope.names[name] = parse_value(_text(text), scope)


def _read_range(pair: Any, scope: Scope) -> tuple[Node | None, Node | None]:
    require(isinstance(pair, list | tuple) and len(pair) == 2, "expected a range [lower, upper]")
    bounds = [read_bound(_text(bound), scope) for bound in pair]
    lower, upper = (b if isinstance(b, float) else constant_value(b) for b in bounds)
    require(lower < upper, f"the range [{lower:g}, {upper:g}] is empty")
    sizes = [abs(bound) for bound in (lower, upper) if math.isfinite(bound)]
    require(max(sizes, default=0) <= 1e100, "a bound is beyond 1e100; write inf for no bound")
    require(upper - lower > max(1e-100, 1e-12 * max(sizes, default=0)), "the range is too narrow")
    first, second = (None if isinstance(bound, float) else bound for bound in bounds)
    return first, second


def _read_hole(hole: Any, scope: Scope, size: int) -> Hole:
    require(isinstance(hole, Mapping), "expected {center: [...], radius: ...}")
    for key in hole:
        known = ("center", "radius")
        require(key in known, f"unknown key {excerpt(key)}{suggestion(key, known)}")
    require(len(hole) == 2, "a hole needs a center and a radius")
    center = hole["center"] if isinstance(hole["center"], list | tuple) else [hole["center"]]
    require(size and len(center) in (1, size), f"the center needs {size} space coordinates")
    radius = parse_constant(_text(hole["radius"]), scope)
    require(constant_value(radius) > 0, "the radius must be positive")
    position = tuple(parse_constant(_text(entry), scope) for entry in center)
    return Hole(position * (size // len(position)), radius)


def _read_domain(ranges: Mapping, shape: object, holes: object, scope: Scope) -> Domain:
    bounds = []
    for axis, pair in zip(scope.axes, ranges.values(), strict=True):
        with located(f"problem.domain.{axis.name}"):
            bounds.append(_read_range(pair, scope))
    shape = str(shape or "box").lower()
    hint = suggestion(shape, ["box", "ball"])
    require(shape in ("box", "ball"), f"problem.shape: {excerpt(shape)} is not box or ball{hint}")
    domain = Domain(scope.axes, tuple(bounds), shape == "ball")
    finite_space = len(domain.space) and np.isfinite(domain.limits[:, domain.space]).all()
    require(finite_space or not domain.is_ball, "problem.shape: a ball needs finite space ranges")
    marginals = {
        axis: _tapering(*domain.limits[:, axis.column])
        for axis, pair in zip(scope.axes, bounds, strict=True)
        if None in pair
    }
    with located("problem.holes"):
        listed = _entries([holes] if isinstance(holes, Mapping) else holes)
        cut = tuple(_read_hole(hole, scope, len(domain.space)) for hole in listed)
        domain = replace(domain, holes=cut, marginals=marginals)
        sampling.uniform(domain, 16, generator("holes"))
    return domain


def _tapering(lower: float, upper: float) -> Marginal:
    """Return the density for an unbounded axis: it falls off over a few units."""
    anchor = next((bound for bound in (lower, upper) if math.isfinite(bound)), 0.0)
    width = 1.5 * max(1.0, abs(anchor))
    grid = np.linspace(max(lower, anchor - 12 * width), min(upper, anchor + 12 * width), 1025)
    return Marginal.of(grid, np.exp(-np.abs(grid - anchor) / width))


def _data_in(node: Node) -> list[Node]:
    """Return the largest parts of a form that depend on the coordinates alone."""
    if node.flags & UNKNOWN or any(part.kind == "data" for part in nodes.walk(node)):
        return [part for arg in node.args for part in _data_in(arg)]
    return [node]


def _check_finite(condition: Condition, domain: Domain) -> None:
    rng, count = generator("finite"), sampling.affordable(domain, 256, 500_000)
    place = condition.place
    if place.kind in ("interior", "average", "periodic"):
        points = sampling.uniform(domain, count, rng)
    else:
        points = sampling.on_place(domain, place, count, rng)[0]

    def refuse(part: Node, where: np.ndarray) -> None:
        names = domain.variables[:4]
        at = ", ".join(f"{name} = {v + 0:.4g}" for name, v in zip(names, where, strict=False))
        more = ", ..." * (domain.width > len(names))
        raise FexlitError(f"{excerpt(plain_text(part))} is not finite at {at}{more}")

    for part in dict.fromkeys(_data_in(condition.form)):
        bad = ~np.isfinite(evaluate(part, points).reshape(len(points), -1)).all(axis=1)
        if bad.any():
            refuse(part, points[bad][0])
    # Sampling misses a pole. One on the edge of a place is left to the user, as in u_x/x.
    if place.kind in ("interior", "face") and _data_in(condition.source) == [condition.source]:
        breaks = find_breaks(condition.source, domain, points, place.axis)
        centred = breaks.copy()
        if place.axis:
            centred[:, domain.columns(place.axis)] = domain.middle[domain.columns(place.axis)]
        breaks = breaks[domain.depth(centred) > 1e-5]
        if len(breaks) and (poles := blows_up(condition.source, domain, breaks, points)).any():
            refuse(condition.source, breaks[poles][0].round(6))
