"""The closing summary of a run, for the terminal."""

from collections.abc import Iterator, Sequence
from typing import Any

from rich.console import RenderableType
from rich.table import Table
from rich.text import Text

from fexlit.results.solution import Solution
from fexlit.results.summary import STATUS_IN_WORDS

_LONGEST_FORMULA = 700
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


def eigenvalue_line(result: dict[str, Any]) -> str:
    if "eigenvalue_formula" in result:
        return f"{result['eigenvalue_formula']} = {result['eigenvalue']:.15g}"
    return (
        f"{result['eigenvalue']:.12g} (standard error {cell(result['eigenvalue_standard_error'])})"
    )


def _table(columns: dict[str, str], rows: Sequence[dict[str, Any]]) -> Table:
    columns = filled_columns(columns, rows)
    table = Table(*columns.values(), box=None, pad_edge=False)
    for row in rows:
        table.add_row(*[Text(cell(row.get(key))) for key in columns])
    return table


def closing_summary(solution: Solution) -> Iterator[RenderableType]:
    result, formula = solution.result, solution.formula
    if len(formula) > _LONGEST_FORMULA:
        formula = formula[:_LONGEST_FORMULA] + " ... (result.json has it in full)"
    yield Text(f"u = {formula}", style="bold")
    if solution.eigenvalue is not None:
        yield Text(f"eigenvalue = {eigenvalue_line(result)}", style="bold")
    yield Text.assemble(
        (solution.status, _COLOURS[solution.status]), f": {STATUS_IN_WORDS[solution.status]}"
    )
    if solution.status == "approximate":
        yield _table(RESIDUAL_COLUMNS, result["residuals"])
    if solution.relative_l2 is not None:
        yield Text(f"relative L2 error against exact: {solution.relative_l2:.1e}")
    if result["baselines"]:
        yield _table(BASELINE_COLUMNS, result["baselines"])
    yield Text(f"{result['fits']} fits in {result['seconds']:.1f} s; files in {solution.folder}")
