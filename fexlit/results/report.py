"""report.html: one page with no script and no outside resource. All text in it is escaped."""

import re
from base64 import b64encode
from collections.abc import Callable, Iterator, Sequence
from html import escape
from importlib.resources import files
from typing import Any

from matplotlib.figure import Figure

from fexlit.checking.verifying import statements_for
from fexlit.expression import nodes
from fexlit.expression.calculus import substitute
from fexlit.expression.exporting import MathMl
from fexlit.expression.nodes import Node
from fexlit.expression.printing import plain_text
from fexlit.expression.program import constant_value, evaluate
from fexlit.expression.storage import from_data
from fexlit.functionals.sampled import SampledProblem
from fexlit.problem.problem import EIGENVALUE, Problem
from fexlit.results import plots
from fexlit.results.explaining import describe_domain, describe_place
from fexlit.results.summary import STATUS_IN_WORDS
from fexlit.results.terminal import (
    BASELINE_COLUMNS,
    RESIDUAL_COLUMNS,
    cell,
    eigenvalue_line,
    filled_columns,
)

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_MATH = MathMl(digits=6)
_SHOWN_CHARACTERS = 160
_ROLES = {
    "root": "root",
    "unary": "other unary nodes",
    "binary": "binary nodes",
    "leaf": "leaves",
    "polynomial": "polynomials",
}


def render_report(sampled: SampledProblem, result: dict[str, Any]) -> str:
    problem, formula = sampled.functional.problem, from_data(result["expression"])
    style = files("fexlit.results").joinpath("report.css").read_text(encoding="utf-8")
    sections = [
        *_answer(formula, result),
        *_problem(problem),
        "<h2>Residuals</h2>",
        _table(RESIDUAL_COLUMNS, result["residuals"]),
        _note("On points that no fit has seen. Scaled residuals near 1e-16 are round-off."),
        *_pictures(sampled, formula, result),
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


def _relation(left: Node, right: Node | None, place: str = "", style: str = "") -> str:
    """Typeset term by term, since browsers do not break a long formula themselves."""
    pieces = _MATH.pieces(left) + (["<mo>=</mo>", *_MATH.pieces(right)] if right else [])
    typeset = "".join(f"<math>{piece}</math>" for piece in pieces)
    return f'<div class="formula {style}">{typeset}<span class="place">{escape(place)}</span></div>'


def _answer(formula: Node, result: dict[str, Any]) -> Iterator[str]:
    status = result["status"]
    yield "<h1>Solution</h1>"
    yield _relation(
        nodes.U, formula, style="answer long" if len(result["formula"]) > 120 else "answer"
    )
    yield f'<p><span class="status {status}">{status}</span> {escape(STATUS_IN_WORDS[status])}</p>'
    if result["eigenvalue"] is not None:
        yield f"<p>Smallest eigenvalue: <b>{escape(eigenvalue_line(result))}</b></p>"
    if result["relative_l2"] is not None:
        yield f"<p>Relative L2 error against the exact solution: {cell(result['relative_l2'])}</p>"
    for key, title in (("formula", "As text, at full precision"), ("latex", "As LaTeX")):
        yield f"<details><summary>{title}</summary><code>{escape(result[key])}</code></details>"


def _problem(problem: Problem) -> Iterator[str]:
    yield "<h2>Problem</h2>"
    named = {EIGENVALUE: nodes.data(str(problem.eigenvalue))}
    for condition in problem.statements:
        left, right = (nodes.replace(side, named) for side in (condition.left, condition.right))
        if not right.flags & nodes.POINT and len(plain_text(right)) > _SHOWN_CHARACTERS:
            right = nodes.number(constant_value(right))
        periodic = condition.place.kind == "periodic"
        yield _relation(
            left, None if periodic else right, describe_place(condition, problem.domain)
        )
    yield _note("; ".join(describe_domain(problem.domain)))


def _image(draw: Callable[[Figure], None], description: str) -> str:
    data = b64encode(plots.picture(draw)).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">'


def _pictures(sampled: SampledProblem, formula: Node, result: dict[str, Any]) -> Iterator[str]:
    problem, domain = sampled.functional.problem, sampled.functional.domain
    eigenvalue = nodes.number(result["eigenvalue"] or 0.0) if problem.eigenvalue else None
    title = "Residual of the equation"
    flaw = substitute(statements_for(sampled, eigenvalue)[0].form, formula)
    if problem.exact is not None and not problem.eigenvalue:
        title, flaw = "Error against the exact solution", formula - problem.exact
    fields: dict[str, plots.Field] = {
        "u": lambda points: evaluate(formula, points),
        title: lambda points: evaluate(flaw, points),
    }
    yield "<h2>Plots</h2>"
    yield _image(lambda figure: plots.draw_fields(figure, domain, fields), f"u, and: {title}")
    if domain.width > 2:
        yield _note(
            "A slice: the other coordinates are held a little off the middle of their ranges."
        )
        yield _image(lambda figure: plots.draw_slices(figure, domain, fields), "Along the diagonal")


def _search(result: dict[str, Any]) -> Iterator[str]:
    yield "<h2>Search</h2>"
    counts = f"{result['fits']} fits in {result['steps']} steps"
    yield _note(f"{counts} and {result['seconds']:.1f} s, with seed {result['seed']}.")
    yield _image(lambda figure: plots.draw_search(figure, result), "The progress of the search")
    rows = [{**row, "formula": _shortened(row["formula"])} for row in result["table"]]
    yield _table({key: key for key in ("complexity", "loss", "formula")}, rows)
    yield "<h2>Operators in the pool</h2><table>"
    for role, title in _ROLES.items():
        for k, (name, share) in enumerate(
            list(result["operator_frequencies"].get(role, {}).items())[:6]
        ):
            bar = f'<span class="bar" style="width:{12 * share:.2f}rem"></span>{share:.0%}'
            label = f"<th>{title * (k == 0)}</th><td><code>{escape(name)}</code></td>"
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
