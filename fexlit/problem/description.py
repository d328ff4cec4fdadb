"""Read the coordinates, definitions and domain from the description of a problem."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fexlit.errors import FexlitError, excerpt, located, require, suggestion
from fexlit.expression.nodes import BOUND, PI, UNKNOWN, Coordinate, Node
from fexlit.expression.program import constant_value, evaluate_all
from fexlit.geometry import sampling
from fexlit.geometry.domain import Domain, Hole, Marginal
from fexlit.language.definitions import Definition
from fexlit.language.foreign import NO_UNITS, UNITS
from fexlit.language.parser import parse_constant, parse_value
from fexlit.language.scope import Scope
from fexlit.language.tokens import normalise
from fexlit.language.values import scalar
from fexlit.language.words import reserved_names
from fexlit.problem.statements import read_bound
from fexlit.seeding import generator

MAX_DIM = 100_000
MAX_COORDINATES = 32
MAX_ENTRIES = 200
_SPAN_POINTS = 512


def as_text(value: object) -> str:
    if isinstance(value, list | tuple) and all(isinstance(v, int | float | str) for v in value):
        return f"[{', '.join(map(str, value))}]"
    usable = isinstance(value, int | float | str | np.number) and not isinstance(value, bool)
    require(usable, f"expected a number or an expression, not {type(value).__name__}")
    return str(value)


def as_entries(value: Any) -> list[Any]:
    require(isinstance(value, list | tuple), "expected a list")
    require(len(value) <= MAX_ENTRIES, f"at most {MAX_ENTRIES} entries are allowed")
    return list(value)


def read_count(count: object, most: int) -> int:
    message = f"expected a whole number from 1 to {most:,}, not {excerpt(count)}"
    try:
        value = float(as_text(count))
    except ValueError:
        raise FexlitError(message) from None
    require(1 <= value <= most and value.is_integer(), message)
    return int(value)


def read_dim(dim: object) -> int | None:
    return None if dim is None else read_count(dim, MAX_DIM)


def new_name(given: object, scope: Scope, what: str) -> str:
    name = normalise(str(given)).strip()
    is_word = isinstance(given, str) and re.fullmatch(r"[^\W\d]\w{0,39}", name)
    require(is_word and name.isidentifier(), f"{excerpt(given)} is not a name for {what}")
    reserved = (
        *scope.unknown_names,
        "pi",
        "inf",
        "on",
        "at",
        *reserved_names(),
        *(("d", "i") if scope.vector else ()),
    )
    taken = (
        name in reserved
        or (scope.unknown_names == ("u",) and name.startswith("u_"))
        or name in scope.names
        or name in scope.functions
        or scope.axis(name)
    )
    require(not taken, f"'{name}' already has a meaning, so it cannot name {what}")
    return name


def read_axes(domain: object, dim: int | None) -> tuple[Coordinate, ...]:
    if not isinstance(domain, Mapping) or not domain:
        raise FexlitError("expected coordinates with their ranges, such as {x: [0, 1]}")
    require(len(domain) <= MAX_COORDINATES, f"over {MAX_COORDINATES} coordinates; use 'dim'")
    require(dim is None or "x" in domain, "with 'dim', one coordinate must be named x")
    axes: list[Coordinate] = []
    others = Scope((Coordinate("x", 0, dim),) if dim else (), unknown_names=())
    for given in domain:
        is_vector = bool(dim) and given == "x"
        name = "x" if is_vector else new_name(given, others, "a coordinate")
        require(name not in [axis.name for axis in axes], f"'{name}' is given twice")
        column = sum(axis.size or 1 for axis in axes)
        axes.append(Coordinate(name, column, dim if dim and is_vector else 0))
    return tuple(axes)


def with_parameters(scope: Scope, ranges: object) -> Scope:
    """Return the scope with one more axis for each name that has a range."""
    if not isinstance(ranges, Mapping):
        raise FexlitError("expected names with their ranges, such as {k: [0.1, 2]}")
    require(len(ranges) <= MAX_COORDINATES, f"over {MAX_COORDINATES} names")
    for given in ranges:
        name = new_name(given, replace(scope, unknown_names=()), "a parameter")
        require(name != scope.time_name, f"'{name}' means time, so it cannot name a parameter")
        axis = Coordinate(name, sum(other.size or 1 for other in scope.axes))
        scope = replace(scope, axes=(*scope.axes, axis), parameter_count=scope.parameter_count + 1)
    return scope


def rejoined(entries: Iterable[Any]) -> list[Any]:
    """Mend entries that YAML has cut at a comma inside round brackets, as in [u(0, t) = 0]."""
    mended: list[Any] = []
    for entry in entries:
        last = mended[-1] if mended else None
        if (
            isinstance(last, str)
            and last.count("(") > last.count(")")
            and isinstance(entry, str | int | float)
        ):
            mended[-1] = f"{last}, {entry}"
        else:
            mended.append(entry)
    return mended


def without_unit(text: str) -> str:
    """Refuse `2 m`, which is a length or twice a mass."""
    if (
        written := re.fullmatch(r"\s*[-+]?[0-9.]+(?:[eE][-+]?[0-9]+)?\s+(\w+)\s*", text)
    ) and written[1] in UNITS:
        raise FexlitError(f"{NO_UNITS}; for a product, write {'*'.join(text.split())}")
    return text


def definitions_in(define: object) -> list[tuple[object, Any]]:
    """Return the (name, value) pairs, with any function's head whole again."""
    if not isinstance(define, Mapping):
        raise FexlitError("expected names with their values, such as {k: 4*pi}")
    require(len(define) <= MAX_ENTRIES, f"over {MAX_ENTRIES} definitions")
    pairs: list[tuple[Any, Any]] = []
    for key, value in define.items():
        head, body = pairs[-1] if pairs else ("", "")
        if body is None and str(head).count("(") > str(head).count(")"):
            pairs[-1] = f"{head}, {key}", value
        elif value is None and isinstance(body, str) and body.count("(") > body.count(")"):
            pairs[-1] = head, f"{body}, {key}"
        else:
            pairs.append((key, value))
    return pairs


def defined_name(head: object) -> str:
    return normalise(str(head)).partition("(")[0].strip()


def read_definition(head: object, text: object, scope: Scope) -> None:
    """Define a value, or with a head such as h(w), a function."""
    call = re.fullmatch(r"([^(]*)\((.*)\)\s*", head) if isinstance(head, str) else None
    with located("problem.define"):
        name = new_name(call[1] if call else head, scope, "a definition")
    with located(f"problem.define.{name}"):
        try:
            if not call:
                scope.names[name] = parse_value(without_unit(as_text(text)), scope)
                return
            parameters = tuple(
                new_name(p, Scope(unknown_names=()), "a parameter") for p in call[2].split(",")
            )
            require(len(set(parameters)) == len(parameters), "two parameters have one name")
            stand_ins = {p: scalar(Definition.stand_in(k, p)) for k, p in enumerate(parameters)}
            inner = replace(
                scope, names=scope.names | stand_ins, head=(name, *parameters), spans=[]
            )
            body = parse_value(as_text(text), inner)
            scope.functions[name] = Definition(parameters, body, tuple(inner.spans))
        except FexlitError:
            # A stand-in keeps this one fault from being reported again at each use.
            if call:
                scope.functions[name] = Definition(tuple(call[2].split(",")), scalar(PI))
            else:
                scope.names[name] = scalar(PI)
            raise


def _read_range(pair: Any, scope: Scope) -> tuple[Node | None, Node | None]:
    require(isinstance(pair, list | tuple) and len(pair) == 2, "expected a range [lower, upper]")
    bounds = [read_bound(without_unit(as_text(bound)), scope) for bound in pair]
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
    radius = parse_constant(as_text(hole["radius"]), scope)
    require(constant_value(radius) > 0, "the radius must be positive")
    position = tuple(parse_constant(as_text(entry), scope) for entry in center)
    return Hole(position * (size // len(position)), radius)


def read_domain(
    ranges: Mapping[str, Mapping], shape: object, holes: object, scope: Scope
) -> Domain:
    """Read the geometry. `ranges` has those of the axes, under the keys that gave them."""
    bounds = []
    listed = [(key, pair) for key, by_name in ranges.items() for pair in by_name.values()]
    for axis, (key, pair) in zip(scope.axes, listed, strict=True):
        with located(f"problem.{key}.{axis.name}"):
            bounds.append(_read_range(pair, scope))
            require(key == "domain" or None not in bounds[-1], "the range must be finite")
    shape = str(shape or "box").lower()
    hint = suggestion(shape, ["box", "ball"])
    require(shape in ("box", "ball"), f"problem.shape: {excerpt(shape)} is not box or ball{hint}")
    domain = Domain(
        scope.axes,
        tuple(bounds),
        shape == "ball",
        time_name=scope.time_name,
        parameter_count=scope.parameter_count,
    )
    finite_space = len(domain.space) and np.isfinite(domain.limits[:, domain.space]).all()
    require(finite_space or not domain.is_ball, "problem.shape: a ball needs finite space ranges")
    marginals = {
        axis: _tapering(domain.limits[:, axis.column])
        for axis, pair in zip(scope.axes, bounds, strict=True)
        if None in pair
    }
    with located("problem.holes"):
        listed = as_entries([holes] if isinstance(holes, Mapping) else holes)
        cut = tuple(_read_hole(hole, scope, len(domain.space)) for hole in listed)
        domain = replace(domain, holes=cut, marginals=marginals)
        sampling.uniform(domain, 16, generator("holes"))
    return domain


def read_focus(focus: object, scope: Scope, domain: Domain) -> np.ndarray:
    """Return the point at which the answer is wanted."""
    if not isinstance(focus, Mapping):
        raise FexlitError("expected a value for each coordinate, such as {t: 0, x: 0}")
    names = [axis.name for axis in domain.axes]
    for key in focus:
        require(key in names, f"unknown coordinate {excerpt(key)}{suggestion(key, names)}")
    point = np.zeros(domain.width)
    for axis in domain.axes:
        require(axis.name in focus, f"no value is given for {axis.name}")
        given = focus[axis.name]
        entries = given if isinstance(given, list | tuple) else [given]
        size = axis.size or 1
        require(len(entries) in (1, size), f"{axis.name} needs {size} value(s), not {len(entries)}")
        point[domain.columns(axis)] = [
            constant_value(parse_constant(as_text(entry), scope)) for entry in entries
        ]
    require(domain.contains(point[None])[0], "the point lies outside the domain")
    return point


def check_spans(scope: Scope, domain: Domain) -> None:
    """Refuse a table that does not reach as far as the domain takes its argument."""
    rng = generator("tables")
    inside = sampling.uniform(domain, sampling.affordable(domain, _SPAN_POINTS), rng)
    edges = np.where(rng.random(inside.shape) < 0.5, *domain.limits)
    points = np.vstack([inside, edges[domain.is_box | domain.contains(edges)]])
    for argument, file, low, high in dict.fromkeys(scope.spans):
        covered = f"{excerpt(file)} covers {low:g} to {high:g}"
        if argument.flags & (UNKNOWN | BOUND):
            scope.notes[f"{covered}; beyond that, its first or last value holds"] = None
            continue
        values = evaluate_all([argument], points)[0]
        least, most = np.nanmin(values), np.nanmax(values)
        slack = 1e-12 * max(abs(low), abs(high) if math.isfinite(high) else 0)
        require(
            low - slack <= least and most <= high + slack,
            f"problem.define: {covered}, but is needed from {least:g} to {most:g}",
        )


def centred_on(domain: Domain, focus: np.ndarray) -> Domain:
    """Return the domain with each unbounded axis sampled around a point."""
    marginals = {
        axis: _tapering(domain.limits[:, axis.column], focus[domain.columns(axis)].mean())
        for axis in domain.marginals
    }
    return replace(domain, marginals=marginals)


def _tapering(limits: np.ndarray, anchor: float | None = None) -> Marginal:
    """Return the density for an unbounded axis: it falls off over a few units."""
    lower, upper = limits
    if anchor is None:
        anchor = next((bound for bound in (lower, upper) if math.isfinite(bound)), 0.0)
    width = 1.5 * max(1.0, abs(anchor))
    grid = np.linspace(max(lower, anchor - 12 * width), min(upper, anchor + 12 * width), 1025)
    return Marginal.of(grid, np.exp(-np.abs(grid - anchor) / width))
