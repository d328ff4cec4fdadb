"""Short approximations: the front, its rounding and safety, its display, and when a run ends."""

import json
import math
import runpy
from unittest.mock import Mock

import numpy as np
import pytest
from helpers import formula_in, quick, sampled_of
from rich.console import Console
from scipy.integrate import solve_bvp, solve_ivp

from fexlit.callbacks.limits import is_due
from fexlit.checking.estimating import Estimator
from fexlit.expression.printing import plain_text
from fexlit.expression.program import evaluate
from fexlit.finishing.examining import Examiner
from fexlit.finishing.rounding import rounded
from fexlit.fitting.candidate import Candidate
from fexlit.results.terminal import closing_summary
from fexlit.results.wording import leading_rows, spread_out
from fexlit.search.course import Standing, Step
from fexlit.search.ending import Gains
from fexlit.search.layers.lineage import Lineage
from fexlit.search.plan import Plan
from fexlit.search.stage import Stage
from fexlit.trees.tree import CONSTANT

COOLING = {"domain": {"t": [0, 3]}, "equation": "u' = 0.3 - u - 2*u^4", "conditions": ["u(0) = 1"]}
SCREENING = {
    "domain": {"x": [0, "inf"]},
    "equation": "u_xx = u^(3/2)/sqrt(x)",
    "conditions": ["u = 1 on x = 0", "u = 0 on x = inf"],
}
DECAY = {"domain": {"x": [0, "inf"]}, "equation": "u_xx = u", "conditions": SCREENING["conditions"]}
TIMES = np.linspace(0, 3, 601)


def cooling_error(values):
    wanted = solve_ivp(
        lambda t, u: 0.3 - u - 2 * u**4, (0, 3), [1], t_eval=TIMES, rtol=1e-11, atol=0
    )
    return np.linalg.norm(values - wanted.y[0]) / np.linalg.norm(wanted.y[0])


def examiner_of(description):
    sampled = sampled_of(description)
    return sampled, Examiner(sampled.functional, Estimator(sampled).comparison)


@pytest.fixture
def hurried(monkeypatch):
    monkeypatch.setattr("fexlit.search.edits.course._BEFORE_ABRIDGING", 0.7)
    monkeypatch.setattr("fexlit.search.edits.course._IF_ASKED", 0.7)
    monkeypatch.setattr("fexlit.search.plan._BEFORE_THE_OTHERS", 1.5)
    monkeypatch.setattr("fexlit.search.ending._WAIT_FOR_A_SYMBOL", 0.05)
    monkeypatch.setattr("fexlit.callbacks.stages.TURN_OF_THE_LEAD", 1.5)
    monkeypatch.setattr("fexlit.callbacks.stages.DEFAULT_BUDGET", 300)


def test_a_run_with_no_budget_leads_with_true_short_rows_and_says_how_to_go_on(hurried):
    solution = quick(COOLING, {"results": {"report": True}})
    table, leading = solution.result["table"], leading_rows(solution.result)
    assert solution.error_estimate < 2e-6 and table[0]["size"] <= 3 and len(leading) >= 3
    assert np.all(np.diff([row["size"] for row in table]) > 0)
    assert np.all(np.diff([row["error_estimate"] for row in table]) < 0)
    sampled = sampled_of(COOLING)
    for row in (table[k] for k in leading):
        as_printed = evaluate(formula_in(sampled, row["formula"]), TIMES[:, None])
        assert cooling_error(as_printed) == pytest.approx(row["error_estimate"], rel=0.3)
    console = Console(record=True, width=400)
    for part in closing_summary(solution):
        console.print(part)
    summary = console.export_text()
    assert summary.index(table[leading[0]]["parts"]["u"]) < summary.index("approximate:")
    assert f"--ckpt_path {solution.folder / 'last.ckpt'} --trainer.max_time" in summary
    assert solution._repr_latex_().count("error about") == len(leading) + 1
    page = (solution.folder / "report.html").read_text()
    assert f"row {leading[0]})" in page and "Errors of the short formulas" in page


def test_an_accuracy_gives_a_short_rounded_answer_that_meets_it(hurried):
    solution = quick(COOLING, {"stages": {"accuracy": 1e-3}})
    exported = runpy.run_path(str(solution.folder / "solution.py"))["u"]
    assert cooling_error(exported(TIMES[:, None])) < 1.3e-3 and solution.error_estimate <= 1e-3
    stored = json.loads((solution.folder / "result.json").read_text())
    assert stored["size"] <= 14 and len(solution.formula) < 7 * stored["size"]
    assert "ended_unasked" not in stored


def test_a_system_has_short_rows(hurried):
    system = {
        "domain": {"t": [0, 2]},
        "equations": ["a' = -a*b", "b' = a - b^2"],
        "conditions": ["a(0) = 1", "b(0) = 0.2"],
    }
    solution = quick(system, {"stages": {"accuracy": 1e-2}})
    times = np.linspace(0, 2, 200)
    wanted = solve_ivp(
        lambda t, y: [-y[0] * y[1], y[0] - y[1] ** 2], (0, 2), [1, 0.2], t_eval=times, rtol=1e-9
    ).y.T
    errors = np.linalg.norm(solution(times) - wanted, axis=0) / np.linalg.norm(wanted, axis=0)
    assert errors.max() < 1.2e-2 and solution.result["size"] <= 18


@pytest.mark.parametrize(
    ("description", "safe", "unsafe"),
    [
        (COOLING, "1/(1 + t)", "1/(1 + t) + 1e-9/(t - 1.2345)"),
        (COOLING, "1/(1 + t) + 1e-6/(t - 4)", "1/(1 + t) + 1e-6/(t - 3.01)"),
        (COOLING, "1/(1 + t) + 1e-6*tan(t/4)", "1/(1 + t) + 1e-9*tan(t)"),
        (COOLING, "1 - 0.4*sqrt(t)", "1 - 0.4*sqrt(t - 1e-9)"),
        (DECAY, "exp(-1.01*x)", "exp(-x) + 1e-9*x^6"),
        (DECAY, "exp(-x) + 1e-5", "exp(-x) + 1e-6*x"),
    ],
)
def test_a_pole_nearby_or_a_wrong_limit_rules_a_formula_out(description, safe, unsafe):
    sampled, examiner = examiner_of(description)
    assert examiner.error(formula_in(sampled, safe), 0) < 0.5
    assert examiner.error(formula_in(sampled, unsafe), 0) == math.inf


def test_a_fractional_power_of_a_vanishing_unknown_has_a_guide():
    guide = Estimator(sampled_of(SCREENING)).guidance.guide
    # In s = sqrt(x) the equation is regular. Far out, u is near 144/x^3.
    s = np.linspace(0, 20, 400)
    solved = solve_bvp(
        lambda s, y: np.array([2 * s * y[1], 2 * np.abs(y[0]) ** 1.5]),
        lambda a, b: np.array([a[0] - 1, 400 * b[1] + 3 * b[0]]),
        *(s, np.array([1 / (1 + s**2) ** 2, -1 / (1 + s**2) ** 3])),
        tol=1e-8,
        max_nodes=20_000,
    )
    assert solved.y[1, 0] == pytest.approx(-1.588071, abs=1e-5)
    x = np.array([0.01, 0.5, 2, 8])
    assert guide.values(x[:, None]) == pytest.approx(solved.sol(x**0.5)[0], rel=1e-5)


def test_each_constant_keeps_the_digits_that_matter():
    sampled = sampled_of(COOLING)
    formula = formula_in(sampled, "1.23456789*exp(t) + 0.00123456*t + 57123456789012.3*1e-20", True)

    def error(other):
        return np.abs(evaluate(other - formula, TIMES[:, None])).max()

    assert plain_text(rounded(formula, error, 1e-3)) == "0.0012*t + 1.2346*exp(t) + 5.7e-07"
    assert rounded(formula, error, -1) is formula
    assert plain_text(5.7e13 * formula_in(sampled, "t")) == "5.7e+13*t"


def test_leading_rows_are_usable_and_far_apart():
    assert spread_out([0.5, 1e-2, 9e-3, 1e-3, 5e-4, 1e-4, 1e-5]) == [1, 3, 5, 6]
    assert spread_out([3e-3, 2e-3]) == [1] and spread_out([0.7, 0.2]) == []


def test_the_wait_for_a_shorter_formula_begins_again_with_each_one():
    sampled, gains = sampled_of(COOLING), Gains()
    long, short = (
        Candidate(formula_in(sampled, t), 1, error=1e-3) for t in ("t + exp(2*t)", "2*t")
    )
    gains.note([long], 1e-4, 1)
    assert not gains.is_met(1e-4)
    gains.note([long], 1e-2, 1)
    gains.note([long, short], 1e-2, 2)
    assert gains.shortest is short and not gains.is_short_enough(2.1) and gains.is_short_enough(3)
    assert not gains.has_stalled(5) and gains.has_stalled(20)


@pytest.mark.parametrize(
    ("left", "needed", "is_time"),
    [(15, 20, True), (25, 20, False), (40, 90, False), (1, 1.5, False)],
)
def test_a_search_leaves_time_for_dear_checks(left, needed, is_time):
    class Clock:
        def time_remaining(self):
            return left

        def time_elapsed(self):
            return 100 - left

    assert is_due(Clock(), needed) is is_time


def test_a_stuck_line_of_layers_begins_again_only_if_the_run_has_a_limit(monkeypatch):
    line = Lineage("layers", CONSTANT)
    monkeypatch.setattr(Lineage, "merit", 1e-3)
    stage = Stage("layers", CONSTANT)
    line.record(Step(stage, [], [], 10.0, 0.0))
    lead = Mock(is_mid_stage=False, **{"next_stage.return_value": Stage("lead", CONSTANT)})
    plan = Plan("lead", lead, {"layers": line}, takes_turns=True)
    plan.work_of |= {"lead": 11.0, "layers": 10.0}
    standing = Standing(lambda: None, lambda candidate: candidate, 0.0, False)
    plan.next_stage(stage, standing)
    assert line.is_done
    assert plan.next_stage(stage, standing._replace(has_a_limit=True)).family == "layers"
    line.record(Step(stage, [], [], 2.0, 0.0))
    assert not line.is_done
