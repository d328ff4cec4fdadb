"""Tabulated inputs, short and long, against NumPy's and SciPy's interpolation."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from helpers import quick
from scipy.interpolate import CubicSpline

from fexlit import FexlitError, Problem
from fexlit.cli import main
from fexlit.expression.functions import FUNCTIONS
from fexlit.expression.intervals import Enclosures
from fexlit.expression.program import evaluate

T = np.linspace(0.003, 3.99, 57)


def saved(rows, header="t,Q"):
    knots = np.linspace(0, 4, rows) + 0.3 / rows * np.sin(np.linspace(0, np.pi, rows)).round(9)
    table = np.column_stack([knots, np.cos(3 * knots)])
    np.savetxt("q.csv", table, delimiter=",", header=header, comments="")
    return table.T


def posed(body="table(q.csv)", equation="y' = Q(t)", head="Q(t)", end=4):
    return Problem(domain={"t": [0, end]}, define={head: body}, equation=equation)


def values(problem):
    return evaluate(problem.equation.right, T[:, None])


@pytest.mark.parametrize("rows", [5, 400])
@pytest.mark.parametrize("kind", ["linear", "cubic", "step"])
def test_a_table_has_the_values_of_its_interpolant(rows, kind):
    x, y = saved(rows)
    wanted = {
        "linear": np.interp(T, x, y),
        "cubic": CubicSpline(x, y)(T),
        "step": y[np.searchsorted(x, T, "right") - 1],
    }
    problem = posed(f"table(q.csv, {kind})")
    assert values(problem) == pytest.approx(wanted[kind], abs=1e-12)
    Path("q.csv").unlink()
    assert Problem(**problem.to_dict()).fingerprint() == problem.fingerprint()


@pytest.mark.parametrize("rows", [5, 400])
def test_a_table_may_be_differentiated_and_take_any_argument(rows):
    x, y = saved(rows)
    slopes = values(posed("table(q.csv, cubic)", "y' = Q'(t)"))
    assert slopes == pytest.approx(CubicSpline(x, y)(T, 1), abs=1e-10)
    halved = values(posed(equation="y' = Q(t/2)", head="Q(s)", end=8))
    assert halved == pytest.approx(np.interp(T / 2, x, y))
    assert "first or last value holds" in posed(equation="y' = Q(y)", head="Q(s)").notes[0]


def test_columns_are_found_by_name_or_by_being_the_only_two():
    for text in (
        "Q;note;t\n1,5;a;4\n;b;3\n0,5;c;0\n",
        "time,flow\n0,0.5\n4,1.5\n",
        "0 0.5\n4 1.5\n",
    ):
        Path("q.csv").write_text(text)
        assert values(posed()) == pytest.approx(0.5 + T / 4)


@pytest.mark.parametrize(
    ("rows", "changes", "message"),
    [
        (5, {"end": 5}, "covers 0 to 4, but is needed from 0 to 5"),
        (5, {"equation": "y' = Q(t - 1)"}, "needed from -1"),
        (5, {"head": "Q"}, "a definition with one parameter"),
        (5, {"body": "table(q.csv, smooth)"}, "step, linear, cubic"),
        (5, {"body": "table(other.csv)"}, "other.csv"),
        (400, {"body": "table(q.csv, step)", "equation": "(Q(t)*y')' = 1"}, "where it jumps"),
    ],
)
def test_a_table_that_cannot_serve_is_refused(rows, changes, message):
    saved(rows)
    with pytest.raises(FexlitError, match=message):
        posed(**changes)


def test_two_values_at_one_place_or_too_many_rows_are_refused(monkeypatch):
    Path("q.csv").write_text("t,Q\n0,1\n2,1\n2,3\n4,3\n")
    with pytest.raises(FexlitError, match="two values for t = 2"):
        posed()
    monkeypatch.setattr("fexlit.tables.MAX_ROWS", 3)
    with pytest.raises(FexlitError, match="from 2 to 3 rows"):
        posed()


def test_an_enclosure_sees_one_row_of_a_long_table_in_any_process():
    x = np.linspace(0, 4, 4001)
    np.savetxt("q.csv", np.column_stack([x, np.arange(4001) == 1234]))
    stored = pickle.dumps(posed())
    for name in [name for name in FUNCTIONS if name.startswith("table_")]:
        del FUNCTIONS[name]
    with np.errstate(all="ignore"):
        enclose = Enclosures(np.array([[2.0], [1.0]]), np.array([[3.0], [2.0]]))
        assert enclose(pickle.loads(stored).equation.right).high.ravel() == pytest.approx([0, 1])


def test_a_run_outlives_its_long_table_and_keeps_it_out_of_the_formula():
    x = np.linspace(0, 4, 100_000)
    np.savetxt("q.csv", np.column_stack([x, np.cos(x)]), delimiter=",", header="t,Q", comments="")
    tank = {
        "domain": {"t": [0, 4]},
        "define": {"Q(t)": "table(q.csv)"},
        "equation": "y' = Q(t)",
        "conditions": ["y(0) = 0"],
    }
    solution = quick(tank, {"trainer": {"max_steps": 4}, "results": {"report": True}})
    assert solution(T) == pytest.approx(np.sin(T), abs=1e-6) and solution.error_estimate < 1e-6
    Path("q.csv").unlink()
    assert main(["fit", "--ckpt_path", str(solution.folder / "last.ckpt")]) == 0
