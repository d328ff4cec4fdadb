"""The closing summary of a run, for the terminal."""

import shlex
from collections.abc import Iterator, Sequence
from typing import Any

from rich.console import RenderableType
from rich.table import Table
from rich.text import Text

from fexlit.expression.nodes import FITTED, SHARED, Node, parts_of
from fexlit.expression.printing import Notation, parts_and_wholes
from fexlit.expression.storage import from_data
from fexlit.results import checkpoint
from fexlit.results.explaining import WHOLE_DOMAIN
from fexlit.results.solution import Solution
from fexlit.results.summary import STATUS_IN_WORDS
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

_LONGEST_FORMULA, _LISTED = 700, 4
# Of the constants of a formula in parts; the files have them all.
_DIGITS = 8
_COLOURS = {"proved": "green", "converged": "green", "approximate": "yellow"}
RESIDUAL_COLUMNS = {
    "statement": "statement",
    "rms": "residual (rms)",
    "scaled_rms": "scaled (rms)",
    "scaled_max": "scaled (max)",
}
BASELINE_COLUMNS = {
    "method": "method",
    "relative_l2": "error",
    "distance_to_fex": "distance to FEX",
    "eigenvalue": "eigenvalue",
    "seconds": "seconds",
    "parameters": "parameters",
}


def cell(value: Any) -> str:
    """Format an entry of a result for people."""
    if isinstance(value, float):
        return f"{value:.4g}" if 0.1 <= abs(value) < 1e4 or not value else f"{value:.1e}"
    return "n/a" if value is None else str(value)


def filled_columns(columns: dict[str, str], rows: Sequence[dict[str, Any]]) -> dict[str, str]:
    return {k: title for k, title in columns.items() if any(r.get(k) is not None for r in rows)}


def _table(columns: dict[str, str], rows: Sequence[dict[str, Any]]) -> Table:
    columns = filled_columns(columns, rows)
    table = Table(*columns.values(), box=None, pad_edge=False)
    for row in rows:
        table.add_row(*[Text(cell(row.get(key))) for key in columns])
    return table


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names if len(names) <= _LISTED else [*names[:2], "...", names[-1]])


def _formula_lines(formula: Node, unknowns: Sequence[str]) -> Iterator[Text]:
    """Yield a formula; of one in parts, the leaves and as many units as there is room for."""
    notation = Notation(_DIGITS if formula.flags & SHARED else None, named=True)
    named, wholes = parts_and_wholes(formula, notation, unknowns)
    for unknown, whole in wholes.items():
        if len(whole) > _LONGEST_FORMULA:
            whole = whole[:_LONGEST_FORMULA] + " ... (result.json has it in full)"
        yield Text(f"{unknown} = {whole}", style="bold")
    arrays = list(notation.arrays.values())
    if arrays:
        yield Text(f"  the arrays {_listed(arrays)} are in solution.py and report.html")
    parts = [(name, text) for name, text in named.items() if name not in arrays]
    is_long = sum(len(text) for _, text in parts) > 2 * _LONGEST_FORMULA
    units = {part.value for part in parts_of(formula) if part.flags & FITTED} if is_long else set()
    yield from (Text(f"  {name} = {text}") for name, text in parts if name not in units)
    if units:
        names = [name for name, _ in parts if name in units]
        yield Text(f"  {names[0]} to {names[-1]} are in solution.py and report.html")


def closing_summary(solution: Solution) -> Iterator[RenderableType]:
    result, formula = solution.result, from_data(solution.result["expression"])
    colour = "red" if is_unusable(result) else _COLOURS[solution.status]
    size, method = error_and_method(result)
    error = Text.assemble((size, f"bold {colour}"), f" ({method})")
    for number in (leading := leading_rows(result)):
        yield Text(row_in_words(result, number), style=colour)
        yield from _formula_lines(
            from_data(result["table"][number]["expression"]), real_unknowns(result)
        )
    if solution.status == "approximate":
        yield error
    if leaves := dependence(formula, solution.unknowns):
        yield Text(leaves)
    if leading and not is_readable(result):
        yield Text(f"{long_answer_in_words(result, formula)}: see solution.py and report.html.")
    else:
        yield from _formula_lines(formula, real_unknowns(result))
    if solution.eigenvalue is not None:
        yield from (Text(line, style="bold") for line in eigenvalue_lines(result))
    yield Text.assemble((solution.status, colour), f": {STATUS_IN_WORDS[solution.status]}")
    if "exact_formula" in result:
        yield Text("The proof is for its exact constants: see exact_formula in result.json.")
    if solution.status != "approximate":
        yield error
    if solution.value_at_focus is not None:
        yield Text(f"value at the focus = {focus_in_words(result)}", style="bold")
    yield from (Text(line, style="bold") for line in constants_in_words(result))
    if solution.status == "approximate" and result["region"] != WHOLE_DOMAIN:
        yield Text(f"The error is measured over {result['region']}.")
    yield from map(Text, result["notes"] + ([WHAT_TO_TRY] if is_unusable(result) else []))
    if solution.status == "approximate" and (
        solution.error_estimate is None or is_unusable(result)
    ):
        yield _table(RESIDUAL_COLUMNS, result["residuals"])
    if solution.relative_l2 is not None:
        yield Text(f"relative L2 error against exact: {solution.relative_l2:.1e}")
    if result["baselines"]:
        yield _table(BASELINE_COLUMNS, result["baselines"])
    yield Text(f"{result['fits']} fits in {result['seconds']:.1f} s; files in {solution.folder}")
    if result.get("ended_unasked") and solution.folder:
        resuming = f"fexlit fit --ckpt_path {shlex.quote(str(solution.folder / checkpoint.NAME))}"
        yield Text(f"To go on: {resuming} --trainer.max_time 00:00:10:00")
