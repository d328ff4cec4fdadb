"""report.html: one page with no script and no outside resource. All text in it is escaped."""

import re
from base64 import b64encode
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from html import escape
from importlib.resources import files
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fexlit.checking.verifying import statements_for
from fexlit.expression import nodes
from fexlit.expression.calculus import substitute
from fexlit.expression.complexes import as_written
from fexlit.expression.constants import complexity
from fexlit.expression.matrices import Matrix
from fexlit.expression.nodes import Node
from fexlit.expression.printing import Notation, arrays_in, parts_and_wholes, plain_text, unit_name
from fexlit.expression.program import constant_value, evaluate
from fexlit.expression.storage import from_data
from fexlit.expression.substituting import replace_nodes
from fexlit.expression.systems import component, components
from fexlit.expression.typesetting import MathMl
from fexlit.functionals.sampled import SampledProblem
from fexlit.geometry.domain import Domain
from fexlit.problem.conditions import describe_place
from fexlit.problem.contents import EIGENVALUE
from fexlit.problem.problem import Problem
from fexlit.results import plots
from fexlit.results.explaining import describe_domain
from fexlit.results.summary import STATUS_IN_WORDS
from fexlit.results.terminal import (
    BASELINE_COLUMNS,
    RESIDUAL_COLUMNS,
    cell,
    filled_columns,
)
from fexlit.results.wording import (
    WHAT_TO_TRY,
    constants_in_words,
    dependence,
    eigenvalue_lines,
    error_and_method,
    focus_in_words,
    is_readable,
    is_unusable,
    leading_rows,
    long_answer_in_words,
    real_unknowns,
    row_in_words,
)

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_DIGITS = 6
_SHOWN_CHARACTERS = 160
_LONG, _SHOWN_UNITS, _PLOTTED_UNKNOWNS = 25, 8, 8
_PLOTTED_READINGS, _ROWS_HEIGHT = 3000, 2.2
_ROLES = {
    "root": "root",
    "unary": "other unary nodes",
    "binary": "binary nodes",
    "leaf": "leaves",
    "polynomial": "polynomials",
    "unit": "units of layers",
}


def render_report(
    sampled: SampledProblem, result: dict[str, Any], given: Problem | None = None
) -> str:
    """Return the page. `given` is the problem as written, if `sampled` has constants filled in."""
    problem, formula = given or sampled.functional.problem, from_data(result["expression"])
    style = files("fexlit.results").joinpath("report.css").read_text(encoding="utf-8")
    sections = [
        *_answer(formula, result),
        *_problem(problem),
        "<h2>Residuals</h2>",
        _table(RESIDUAL_COLUMNS, result["residuals"]),
        _note("On points that no fit has seen. Scaled residuals near 1e-16 are round-off."),
        *_pictures(sampled, formula, result),
        *_errors_of_rows(sampled.functional.domain, formula, result),
        *_readings(problem, formula),
        *_search(result),
    ]
    if result["baselines"]:
        sections += ["<h2>Baselines</h2>", _table(BASELINE_COLUMNS, result["baselines"])]
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"<title>fexlit: {escape(problem.equation.text[:80])}</title><style>{style}</style>"
    )
    body = "\n".join(sections)
    return f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n{body}\n</body></html>\n'


def _note(text: str) -> str:
    return f'<p class="note">{escape(text)}</p>'


def _relation(
    left: Node,
    right: Node | None,
    unknown: str,
    place: str = "",
    style: str = "",
    arrays: dict[Node | Matrix, str] | None = None,
) -> str:
    """Typeset term by term, since browsers do not break a long formula themselves."""
    math = MathMl(_DIGITS, named=True, unknown=unknown)
    math.arrays, math.unit_name = arrays or {}, unit_name(right or left)
    pieces = math.pieces(left) + (["<mo>=</mo>", *math.pieces(right)] if right else [])
    typeset = "".join(f"<math>{piece}</math>" for piece in pieces)
    return f'<div class="formula {style}">{typeset}<span class="place">{escape(place)}</span></div>'


def _answer(formula: Node, result: dict[str, Any]) -> Iterator[str]:
    status = result["status"]
    yield "<h1>Solution</h1>"
    for number in (leading := leading_rows(result)):
        label = escape(row_in_words(result, number))
        yield f'<p><span class="status approximate">{label}</span></p>'
        yield from _formula(from_data(result["table"][number]["expression"]), real_unknowns(result))
    style = "unusable" if is_unusable(result) else status
    error, method = error_and_method(result)
    yield f'<p><span class="status {style}">{escape(error)}</span> {escape(_sentence(method))}</p>'
    typeset = "".join(_formula(formula, real_unknowns(result)))
    if leading and not is_readable(result):
        title = long_answer_in_words(result, formula)
        typeset = f"<details><summary>{title}</summary>{typeset}</details>"
    yield typeset
    yield f'<p><span class="status {status}">{status}</span> {escape(STATUS_IN_WORDS[status])}</p>'
    if result["value_at_focus"] is not None:
        yield f"<p>Value at the focus: <b>{focus_in_words(result)}</b></p>"
    yield from (f"<p><b>{escape(line)}</b></p>" for line in constants_in_words(result))
    yield from (
        f"<p>{escape(note)}</p>"
        for note in result["notes"] + ([WHAT_TO_TRY] if is_unusable(result) else [])
    )
    yield _note(f"Errors are relative, in the L2 norm over {result['region']}.")
    if result["eigenvalue"] is not None:
        yield from (f"<p><b>{escape(line)}</b></p>" for line in eigenvalue_lines(result))
    if result["relative_l2"] is not None:
        yield f"<p>Relative L2 error against the exact solution: {cell(result['relative_l2'])}</p>"
    as_text = "\n".join(f"{name} = {text}" for name, text in result["parts"].items())
    forms = [(as_text, "As text, at full precision"), (result["latex"], "As LaTeX")]
    if "exact_formula" in result:
        forms.append((result["exact_formula"], "With the exact constants, as it was proved"))
    for text, title in forms:
        code = f'<code class="lines">{escape(text)}</code>'
        yield f"<details><summary>{title}</summary>{code}</details>"


def _sentence(text: str) -> str:
    return f"{text[:1].upper()}{text[1:]}."


def _formula(formula: Node, unknowns: Sequence[str]) -> Iterator[str]:
    """Typeset a formula and its parts, with the units of a long one folded away."""
    formula, unknowns = as_written(formula, unknowns)
    if leaves := dependence(formula, unknowns):
        yield f"<p>{escape(leaves)}.</p>"
    relation = partial(_relation, arrays=(arrays := arrays_in(formula, unknowns)))
    for unknown, single in zip(unknowns, components(formula, len(unknowns)), strict=True):
        style = "answer long" if complexity(single) > _LONG else "answer"
        yield relation(nodes.U, single, unknown, style=style)
    by_name = {part.value: part for part in nodes.parts_of(formula)}
    names = parts_and_wholes(formula, Notation(named=True), unknowns)[0]
    parts = [by_name[name] for name in names if name in by_name]
    units = [part for part in parts if part.flags & nodes.FITTED]
    folded = units if len(units) > _SHOWN_UNITS else []
    yield from (
        relation(part, part.args[0], unknown, style="part") for part in parts if part not in folded
    )
    if folded:
        inner = "".join(relation(part, part.args[0], unknown, style="part") for part in folded)
        yield f"<details><summary>Its {len(folded)} units</summary>{inner}</details>"
    if arrays:
        entries = {
            name: array.entries if isinstance(array, Matrix) else np.array(array.value)
            for array, name in arrays.items()
        }
        draw = partial(plots.draw_arrays, arrays=entries)
        yield _image(draw, "The formula's vectors and matrices", _ROWS_HEIGHT)


def _problem(problem: Problem) -> Iterator[str]:
    yield "<h2>Problem</h2>"
    named = {EIGENVALUE: nodes.data(str(problem.eigenvalue))}
    for condition in problem.statements:
        left, right = (replace_nodes(side, named) for side in condition.sides)
        if not right.flags & nodes.POINT and len(plain_text(right)) > _SHOWN_CHARACTERS:
            right = nodes.number(constant_value(right))
        periodic = condition.place.kind == "periodic"
        yield _relation(
            left,
            None if periodic else right,
            problem.unknown,
            describe_place(condition, problem.domain),
        )
    yield _note("; ".join(describe_domain(problem)))
    yield from map(_note, [*[condition.text for condition in problem.interfaces], *problem.notes])


def _image(draw: Callable[[Figure], None], description: str, height: float = plots.HEIGHT) -> str:
    data = b64encode(plots.picture(draw, height=height)).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">'


def _pictures(sampled: SampledProblem, formula: Node, result: dict[str, Any]) -> Iterator[str]:
    problem = sampled.functional.problem
    equations = list(problem.governing)
    if problem.eigenvalue:
        equations = statements_for(sampled, nodes.number(result["eigenvalue"] or 0.0))
    yield "<h2>Plots</h2>"
    for k, name in enumerate(problem.unknowns[: max(_PLOTTED_UNKNOWNS, problem.modes)]):
        title, flaw = "Residual of the equation", substitute(equations[k].form, formula)
        if problem.exact is not None and not problem.eigenvalue:
            title, flaw = "Error against the exact solution", component(formula - problem.exact, k)
        fields = {name: partial(evaluate, component(formula, k)), title: partial(evaluate, flaw)}
        yield from _pictures_of(sampled.functional.domain, dict(fields))


def _pictures_of(domain: Domain, fields: dict[str, plots.Field]) -> Iterator[str]:
    name, title = fields
    if domain.region and domain.width > 2:
        yield _image(lambda figure: plots.draw_region(figure, domain, fields), title)
        yield _note("At random points of the region on which the value at the focus depends.")
        return
    draw = partial(plots.draw_fields, domain=domain, fields=fields, flaws=[title])
    yield _image(draw, f"{name}, and: {title}")
    if domain.width > 2:
        yield _note(
            "A slice: the other coordinates are held a little off the middle of their ranges."
        )
        yield _image(lambda figure: plots.draw_slices(figure, domain, fields), "Along the diagonal")


def _errors_of_rows(domain: Domain, answer: Node, result: dict[str, Any]) -> Iterator[str]:
    """Plot how each leading row differs from the answer, in its first unknown."""
    fields: dict[str, plots.Field] = {}
    for number in leading_rows(result):
        row = result["table"][number]
        difference = component(from_data(row["expression"]), 0) - component(answer, 0)
        fields[f"Row {number}, size {row['size']}"] = partial(evaluate, difference)
    if not fields:
        return
    draw = partial(plots.draw_fields, domain=domain, fields=fields, flaws=list(fields))
    if domain.region and domain.width > 2:
        draw = partial(plots.draw_region, domain=domain, fields=fields)
    yield "<h2>Errors of the short formulas</h2>"
    yield _image(draw, "The errors of the short formulas", _ROWS_HEIGHT)
    yield _note(f"Each formula for {real_unknowns(result)[0]}, less the most accurate one.")


def _readings(problem: Problem, formula: Node) -> Iterator[str]:
    if problem.readings is None:
        return
    yield "<h2>Readings</h2>"
    stride = 1 + len(problem.readings.points) // _PLOTTED_READINGS
    points, values = problem.readings.take(slice(None, None, stride))
    for k, name in enumerate(problem.unknowns[:_PLOTTED_UNKNOWNS]):
        if (is_read := np.isfinite(values[:, k])).any():
            field, its_sampled = (
                partial(evaluate, component(formula, k)),
                (points[is_read], values[is_read, k]),
            )
            draw = partial(
                plots.draw_readings,
                domain=problem.domain,
                name=name,
                field=field,
                readings=its_sampled,
            )
            yield _image(draw, f"The readings of {name}, and their differences from the formula")


def _search(result: dict[str, Any]) -> Iterator[str]:
    yield "<h2>Search</h2>"
    counts = f"{result['fits']} fits in {result['steps']} step" + (
        "s" if result["steps"] != 1 else ""
    )
    yield _note(f"{counts} and {result['seconds']:.1f} s, with seed {result['seed']}.")
    yield _image(lambda figure: plots.draw_search(figure, result), "The progress of the search")
    rows = [
        {
            **row,
            "row": k,
            "formula": _shortened("; ".join(map(row["parts"].get, result["unknowns"]))),
        }
        for k, row in enumerate(result["table"])
    ]
    titles = {
        "row": "row",
        "size": "size",
        "fitted_constants": "constants",
        "error_estimate": "error",
        "loss": "loss",
        "formula": "formula",
    }
    yield _table(titles, rows)
    yield "<h2>Operators in the pool</h2><table>"
    for role, title in _ROLES.items():
        for k, (name, share) in enumerate(
            list(result["operator_frequencies"].get(role, {}).items())[:6]
        ):
            bar = f'<span class="bar" style="width:{12 * share:.2f}rem"></span>{share:.0%}'
            label = f"<th>{'' if k else title}</th><td><code>{escape(name)}</code></td>"
            yield f"<tr>{label}<td>{bar}</td></tr>"
    yield "</table>"


def _shortened(text: str) -> str:
    text = re.sub(r"[0-9]+\.[0-9]{7,}(e[-+][0-9]+)?", lambda long: f"{float(long[0]):.6g}", text)
    return text if len(text) <= _SHOWN_CHARACTERS else text[:_SHOWN_CHARACTERS] + " ..."


def _table(columns: dict[str, str], rows: Sequence[dict[str, Any]]) -> str:
    columns = filled_columns(columns, rows)

    def entry(value: Any) -> str:
        return f"<code>{escape(value)}</code>" if isinstance(value, str) else cell(value)

    head = "".join(f"<th>{title}</th>" for title in columns.values())
    body = ["".join(f"<td>{entry(row.get(key))}</td>" for key in columns) for row in rows]
    return "<table>" + "".join(f"<tr>{cells}</tr>" for cells in [head, *body]) + "</table>"
