"""Read and check the description of a problem, reporting all of its faults at once."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fexlit.errors import Faults, FexlitError, excerpt, located, require
from fexlit.expression import nodes
from fexlit.expression.complexes import UNIT, part_names, split
from fexlit.expression.nodes import Coordinate, Node
from fexlit.expression.systems import joined
from fexlit.geometry.domain import INTERIOR, Domain
from fexlit.language.parser import parse_scalar, parse_value
from fexlit.language.scope import Scope, TurnsComplex
from fexlit.language.tokens import normalise
from fexlit.language.values import scalar
from fexlit.problem.attachments import Attachments
from fexlit.problem.conditions import Condition
from fexlit.problem.contents import EIGENVALUE, Contents
from fexlit.problem.delays import as_initial, with_history, with_slopes
from fexlit.problem.description import (
    as_entries,
    as_text,
    centred_on,
    check_spans,
    defined_name,
    definitions_in,
    new_name,
    read_axes,
    read_count,
    read_definition,
    read_dim,
    read_domain,
    read_focus,
    rejoined,
    with_parameters,
)
from fexlit.problem.finiteness import check_finite
from fexlit.problem.from_sympy import as_conditions, as_equation, as_language
from fexlit.problem.inequalities import cut_by
from fexlit.problem.integrals import check_integrals
from fexlit.problem.interfaces import check_point_sources, interface_conditions
from fexlit.problem.naming import argument_order
from fexlit.problem.readings import Readings, checked_readings
from fexlit.problem.region import with_region
from fexlit.problem.statements import read_conditions, read_equation
from fexlit.problem.unknowns import (
    MAX_UNKNOWNS,
    governing,
    statements_about,
    with_unknowns,
)
from fexlit.problem.unsupported import naming_features

KEYS = (
    "dim",
    "domain",
    "shape",
    "holes",
    "define",
    "eigenvalue",
    "modes",
    "equation",
    "conditions",
    "exact",
    "focus",
    "unknowns",
    "time",
    "parameters",
    "find",
    "data",
    "where",
    "files",
)
_MOST_COLUMNS_FOR_MODES = 3
_MAY_HOLD_SYMPY = ("domain", "holes", "define", "exact", "focus", "parameters", "find", "where")


@np.errstate(all="ignore")
def read_problem(description: Mapping[str, Any]) -> Contents:
    """Return what a description states. A key whose value is None counts as missing."""
    try:
        return _read(description, unit="")
    except TurnsComplex as turn:
        return _read(description, unit=str(turn))


def _read(description: Mapping[str, Any], unit: str) -> Contents:
    """`unit` is the name of the imaginary unit, if the problem has one."""
    given, files, faults = _as_given(description), description.get("files"), Faults()
    attachments = files if isinstance(files, Attachments) else Attachments(files)
    written = given["equation"] if isinstance(given["equation"], list) else [given["equation"]]
    scope, entries = _read_names(given, written, attachments, faults, unit)
    with faults.gathered():
        domain = _read_domain(given, scope)
        sought = domain.axes[len(domain.axes) - len(given.get("find") or ()) :]
        focus = _read_focus(given.get("focus"), scope, domain, sought, faults)
        domain = domain if focus is None else centred_on(domain, focus)
        equations = _read_equations(written, scope, domain, faults)
        conditions, histories = _read_conditions(entries, equations, scope, domain, faults)
        with faults.gathered("problem.equation"):
            equations = tuple(with_history(e, histories, scope, domain) for e in equations)
    with faults.gathered("problem.exact"):
        exact = _read_exact(given["exact"], scope) if "exact" in given else None
    with faults.gathered("problem.modes"):
        modes = _read_modes(given, scope)
    faults.report()
    if scope.spans:
        check_spans(scope, domain)
    _require_sought_in_use(given, sought, [*equations, *conditions])
    readings = _read_data(given.get("data"), attachments, scope, domain, len(sought))
    with located("problem.equations"):
        in_order = governing(equations, scope.unknowns, domain)
    interfaces = interface_conditions(equations, domain, scope.unknown_name)
    if focus is not None and "eigenvalue" not in given:
        first = statements_about(0, [in_order[0], *conditions], scope)
        domain = with_region(first, domain, focus)
    return Contents(
        given=given,
        attachments=attachments,
        scope=scope,
        dim=scope.vector.size if scope.vector else None,
        domain=domain,
        equations=equations,
        governing=tuple(in_order),
        conditions=conditions,
        interfaces=tuple(interfaces),
        eigenvalue=given.get("eigenvalue"),
        focus=focus,
        exact=exact,
        sought=sought,
        readings=readings,
        modes=modes,
    )


def _as_given(description: Mapping[str, Any]) -> dict[str, Any]:
    """Return a copy of a description with text in place of SymPy's objects."""
    equation, several = description.get("equation"), description.get("equations")
    require(
        equation is None or several is None, "problem: give 'equation' or 'equations', not both"
    )
    equation = several if equation is None else equation
    require(equation is not None, "problem: the key 'equation' is missing or empty")
    with located("problem.equations"):
        is_list = isinstance(equation, list | tuple)
        written = rejoined(map(as_equation, as_entries(equation) if is_list else [equation]))
        require(written, "the list is empty")
    plain = {
        **description,
        **{key: as_language(description.get(key)) for key in _MAY_HOLD_SYMPY},
        "equation": written if len(written) > 1 else written[0],
        "conditions": as_conditions(description.get("conditions")),
        "files": None,
    }
    return {key: plain[key] for key in KEYS if plain.get(key) is not None}


def _read_names(
    given: Mapping[str, Any],
    equations: list[Any],
    attachments: Attachments,
    faults: Faults,
    unit: str,
) -> tuple[Scope, list[Any]]:
    """Return the scope, and the entries of `conditions`, whose text helps to name the unknown."""
    scope, conditions = _read_coordinates(given, attachments), given.get("conditions") or []
    with located("problem.define"):
        definitions = definitions_in(given.get("define") or {})
    with located("problem.conditions"):
        entries = rejoined(as_entries([conditions] if isinstance(conditions, str) else conditions))
    defined, eigenvalue = [defined_name(head) for head, _ in definitions], given.get("eigenvalue")
    bodies = [text for _, text in definitions if isinstance(text, str)]
    scope = with_unknowns(
        scope, eigenvalue, given.get("unknowns"), equations, entries, defined, bodies
    )
    several = {
        "a system": len(equations) > 1,
        "parameters": given.get("parameters"),
        "'find'": given.get("find"),
    }
    for what in filter(several.get, several):
        require(eigenvalue is None, f"problem.eigenvalue: it cannot be combined with {what}")
    scope = replace(scope, eigenvalue=eigenvalue)
    scope = _as_complex(scope, unit, given) if unit else replace(scope, may_turn_complex=True)
    for head, text in definitions:
        with faults.gathered():
            read_definition(head, text, scope.with_unknown())
    return replace(scope, arguments=argument_order([*equations, *entries], scope)), entries


def _as_complex(scope: Scope, unit: str, given: Mapping[str, Any]) -> Scope:
    for key in filter(given.get, ("eigenvalue", "data")):
        raise FexlitError(
            f"problem.{key}: it needs real unknowns, but '{unit}' is undefined, and so imaginary"
        )
    require(2 * len(scope.unknown_names) <= MAX_UNKNOWNS, "there are too many complex unknowns")
    scope.notes[f"'{unit}' is the imaginary unit, so the unknowns are complex"] = None
    return replace(
        scope,
        names=scope.names | {unit: scalar(UNIT)},
        complex_names=scope.unknown_names,
        unknown_names=part_names(scope.unknown_names),
    )


def _read_coordinates(given: Mapping[str, Any], attachments: Attachments) -> Scope:
    with located("problem.dim"):
        dim = read_dim(given.get("dim"))
    with located("problem.domain"):
        scope = Scope(
            read_axes(given.get("domain"), dim),
            read_table=attachments.read,
            read_columns=attachments.read_columns,
        )
    if "time" in given:
        with located("problem.time"):
            axis = scope.require_axis(normalise(str(given["time"])).strip())
            require(not (axis.size or axis.position), "time cannot be the vector x or a part of it")
            scope = replace(scope, time_name=axis.name)
    for key in ("parameters", "find"):
        with located(f"problem.{key}"):
            scope = with_parameters(scope, given.get(key) or {})
    return scope


def _read_domain(given: Mapping[str, Any], scope: Scope) -> Domain:
    ranges = {key: given.get(key) or {} for key in ("domain", "parameters", "find")}
    domain = read_domain(ranges, given.get("shape"), given.get("holes") or [], scope)
    if (where := given.get("where")) is None:
        return domain
    with located("problem.where"):
        listed = as_entries(where) if isinstance(where, list) else [where]
        return cut_by(domain, " and ".join(f"({as_text(e)})" for e in rejoined(listed)), scope)


def _read_focus(
    focus: object, scope: Scope, domain: Domain, sought: Sequence[Coordinate], faults: Faults
) -> np.ndarray | None:
    with faults.gathered("problem.focus"):
        if isinstance(focus, Mapping):  # A constant to find has no value yet.
            focus = {axis.name: domain.middle[axis.column] for axis in sought} | dict(focus)
        return None if focus is None else read_focus(focus, scope, domain)
    return None


def _read_equations(
    written: list[Any], scope: Scope, domain: Domain, faults: Faults
) -> tuple[Condition, ...]:
    # A stand-in for a faulty equation lets the conditions be checked too.
    equations = [Condition("", u, nodes.ZERO, INTERIOR) for u in scope.unknowns]
    for k, text in enumerate(written):
        where = f"problem.equations, entry {k + 1}" if len(written) > 1 else "problem.equation"
        with faults.gathered(where), naming_features([text]):
            parts = _read_equation(text, scope, domain)
            equations[k * len(parts) : (k + 1) * len(parts)] = parts
    return tuple(equations)


def _read_equation(text: str | Callable[..., Any], scope: Scope, domain: Domain) -> list[Condition]:
    require(isinstance(text, str) or callable(text), "expected text such as 'u_t = u_xx'")
    if (eigenvalue := scope.eigenvalue) is not None:
        name = new_name(eigenvalue, scope, "the eigenvalue")
        scope = replace(scope, names={**scope.names, name: scalar(EIGENVALUE)})
    parts = read_equation(text, scope)
    if eigenvalue is not None:
        used = EIGENVALUE in nodes.walk(parts[0].form)
        require(used, f"the eigenvalue '{eigenvalue}' does not appear in it")
    for equation in parts:
        check_finite(equation, domain)
        check_integrals(equation, domain, len(scope.unknowns))
        check_point_sources(equation, scope, domain)
    return parts


def _read_conditions(
    entries: list[Any], equations: Sequence[Condition], scope: Scope, domain: Domain, faults: Faults
) -> tuple[tuple[Condition, ...], list[Condition]]:
    """Return the conditions, and those of them that are a history too."""
    conditions, histories = [], []
    for number, entry in enumerate(entries, 1):
        with (
            faults.gathered(f"problem.conditions, entry {number} ({excerpt(entry, 40)})"),
            naming_features([entry], is_condition=True),
        ):
            require(isinstance(entry, str), "expected text such as 'u = 0 on boundary'")
            initial = as_initial(entry, equations)
            found = read_conditions(initial or entry, scope, domain, equations)
            if initial:
                each = [with_slopes(history, equations) for history in found]
                histories += [value for value, *_ in each]
                found = [condition for of_one in each for condition in of_one]
            for condition in found:
                check_finite(condition, domain)
                check_integrals(condition, domain, len(scope.unknowns))
                conditions.append(condition)
    return tuple(conditions), histories


def _read_modes(given: Mapping[str, Any], scope: Scope) -> int:
    modes = read_count(given.get("modes", 1), MAX_UNKNOWNS)
    require("modes" not in given or "eigenvalue" in given, "it needs 'eigenvalue', the name of one")
    if modes > 1:
        width = sum(axis.size or 1 for axis in scope.axes)
        require(
            width <= _MOST_COLUMNS_FOR_MODES,
            f"several need a discretised spectrum, and so at most {_MOST_COLUMNS_FOR_MODES} "
            "coordinates; without 'modes', the lowest is found in any dimension",
        )
        require("exact" not in given, "it cannot be combined with 'exact'")
    return modes


def _read_exact(exact: Any, scope: Scope) -> Node:
    names = scope.complex_names or scope.unknown_names
    incomplete = f"expected a formula for each of {', '.join(names)}"
    if isinstance(exact, Mapping):
        require(set(exact) == set(names), incomplete)
        exact = [exact[name] for name in names]
    elif len(names) == 1:
        exact = [exact]
    require(isinstance(exact, list) and len(exact) == len(names), incomplete)
    if scope.complex_names:
        wholes = [scope.as_scalar(parse_value(as_text(text), scope)) for text in exact]
        return joined([part for whole in wholes for part in split(whole)])
    return joined([parse_scalar(as_text(text), scope) for text in exact])


def _require_sought_in_use(
    given: Mapping[str, Any], sought: Sequence[Coordinate], statements: Sequence[Condition]
) -> None:
    require("data" in given or not sought, "problem.find: it needs 'data', a file of readings")
    used = set(nodes.walk(*[statement.weak_form for statement in statements]))
    for axis in sought:
        is_used = nodes.coordinate(axis) in used or axis.name in str(given.get("where"))
        require(is_used, f"problem.find: '{axis.name}' appears in no statement")


def _read_data(
    data: object, attachments: Attachments, scope: Scope, domain: Domain, sought: int
) -> Readings | None:
    if data is None:
        return None
    with located("problem.data"):
        require(isinstance(data, str | Path), "expected the name of a CSV or .npy file")
        variables = domain.variables[: domain.width - sought]
        table = attachments.read_readings(str(data), variables, scope.unknown_names)
        return checked_readings(table, domain, sought)
