"""Numerical solutions and random paths, against known solutions, and the estimates made of them."""

import numpy as np
import pytest
from helpers import HEAT, formula_in, quick, sampled_of
from scipy.integrate import solve_ivp

from fexlit.checking.estimating import Estimator
from fexlit.expression.program import evaluate
from fexlit.fitting.candidate import Candidate
from fexlit.geometry import sampling
from fexlit.guides.numerical import find_guide
from fexlit.problem.symmetry import even_axes
from fexlit.reasons import Declined
from fexlit.results.summary import summarise
from fexlit.results.wording import error_in_words

LINE, SQUARE = {"x": [0, 1]}, {"x": [0, 1], "y": [0, 1]}
BRATU = {"domain": LINE, "equation": "u_xx + exp(u) = 0", "conditions": ["u = 0 on boundary"]}


def problem(domain, equation, *conditions, **more):
    return {"domain": domain, "equation": equation, "conditions": list(conditions), **more}


KNOWN = {
    "layer": (
        problem(LINE, "1e-4*u_xx + u_x = 0", "u = 1 on x = 0", "u = 0 on x = 1"),
        "exp(-1e4*x)",
    ),
    "shock": (
        problem({"x": [-1, 1]}, "0.02*u_xx + 2*u*u_x = 0.3*(u - tanh(50*x))", "u = x on boundary"),
        "tanh(50*x)",
    ),
    "backwards": (
        problem({"t": [0, 3]}, "u_tt + 4*u = 0", "u = 0 on t = 3", "u_t = 2 on t = 3"),
        "sin(2*t - 6)",
    ),
    "limit": (
        problem({"r": [1, "inf"]}, "u_rr + 2*u_r/r = 0", "u = 1 on r = 1", "u = 0 on r = inf"),
        "1/r",
    ),
    "interface": (
        problem(
            {"x": [0, 2]},
            "diff((5.5 + 4.5*sign(x - 1))*u_x, x) = 0",
            "u = 100 on x = 0",
            "u = 50 on x = 2",
        ),
        "600/11 - 25*(x - 1) + 225/11*abs(x - 1)",
    ),
    "heat": (HEAT, HEAT["exact"]),
    "dispersion": (
        problem(
            {"t": [0, 1], "x": [0, "2*pi"]},
            "u_t + u_xxx = 0",
            "periodic in x",
            "u = sin(2*x) on t = 0",
        ),
        "sin(2*x + 8*t)",
    ),
    "inflow": (
        problem(
            {"t": [0, 1], "x": [0, 1]},
            "u_t + u_x = 0",
            "u = sin(x - t) on boundary",
            "u = sin(x) on t = 0",
        ),
        "sin(x - t)",
    ),
    "whole line": (
        problem({"t": [0, 1], "x": ["-inf", "inf"]}, "4*u_t = u_xx", "u = exp(-x^2) on t = 0"),
        "exp(-x^2/(1 + t))/sqrt(1 + t)",
    ),
    "mixed walls": (
        problem(
            SQUARE,
            "lap(u) = 0",
            "u_n = 0 on y = 0",
            "u_n + u = (cos(1) - sin(1))*exp(x) on y = 1",
            "u_x = cos(y) on x = 0",
            "u = e*cos(y) on x = 1",
        ),
        "exp(x)*cos(y)",
    ),
    "hole": (
        problem(
            SQUARE,
            "lap(u) = 0",
            "u = g on boundary",
            "u = g on holes",
            holes=[{"center": 0.4, "radius": 0.1}],
            define={"g": "(x - 0.4)/((x - 0.4)^2 + (y - 0.4)^2)"},
        ),
        "g",
    ),
    "one of many": (
        problem(
            LINE,
            "lap(u) = u_x1",
            "u = 1 on x1 = 0",
            "u = e on x1 = 1",
            "x1*(1 - x1)*u_n = 0 on boundary",
            dim=9,
        ),
        "exp(x1)",
    ),
}


def true_error(sampled, formula, exact):
    points = sampling.uniform(sampled.functional.domain, 4000, np.random.default_rng(0))
    wanted = evaluate(formula_in(sampled, exact), points)
    return np.linalg.norm(formula(points) - wanted) / np.linalg.norm(wanted)


@pytest.mark.parametrize("name", KNOWN)
def test_a_guide_is_as_accurate_as_it_says(name):
    sampled = sampled_of(KNOWN[name][0])
    guide = find_guide(sampled.functional, tolerance=1e-8)
    assert guide.accuracy < 1e-6
    assert true_error(sampled, guide.values, KNOWN[name][1]) < 10 * guide.accuracy + 1e-10


def test_a_nonlinear_oscillator_agrees_with_scipy():
    sampled = sampled_of(
        problem({"t": [0, 12]}, "u_tt + u^3 = cos(t)", "u = 1 on t = 0", "u_t = 0 on t = 0")
    )
    times = np.linspace(0, 12, 50)
    wanted = solve_ivp(
        lambda t, y: [y[1], np.cos(t) - y[0] ** 3],
        (0, 12),
        [1, 0],
        "DOP853",
        times,
        rtol=1e-12,
        atol=1e-12,
    )
    assert find_guide(sampled.functional).values(times[:, None]) == pytest.approx(
        wanted.y[0], abs=1e-8
    )


@pytest.mark.parametrize(
    ("description", "reason"),
    [
        (problem(LINE, "u_xx = u", "u = 1 on x = 0"), "too few conditions"),
        (problem({"t": [0, 2]}, "u_t = u^2", "u = 1 on t = 0"), "blows up|too long"),
        (BRATU | {"equation": "u_xx + 5*exp(u) = 0"}, "converge|too long"),
        (
            problem({"t": [0, 5]}, "u_tt = 100*u", "u = 1 on t = 0", "u_t = -10 on t = 0"),
            "disagree",
        ),
        (problem(LINE, "lap(u) = 1", "u = 0 on boundary", dim=6), "too many dimensions"),
    ],
)
def test_a_guide_that_cannot_be_trusted_is_dropped(description, reason):
    with pytest.raises(Declined, match=reason):
        find_guide(sampled_of(description).functional, seconds=1.5)


SPACE = {"t": [0, 1], "x": ["-inf", "inf"]}
FOCUS = {"focus": {"t": 0, "x": 0}, "dim": 20}
ALONG_PATHS = {
    "control": (
        problem(SPACE, "u_t + lap(u) - sum(grad(u)^2) = 0", "u = sum(x^2)/4 on t = 1", **FOCUS),
        "sum(x^2)/(8 - 4*t) + d/2*log(2 - t)",
        "(1 - t)*sin(mean(x^2))",
    ),
    "correlated": (
        problem(
            SPACE,
            "u_t + trace(matrix(0.5^abs(i - j)) @ hess(u)) = u",
            "u = sum(x^2) on t = 1",
            **FOCUS,
        ),
        "exp(t - 1)*(sum(x^2) + 2*d*(1 - t))",
        "sum(x)^2/d",
    ),
    "cube": (
        problem({"x": [-1, 1]}, "lap(u) = 2*d", "u = sum(x^2) on boundary", dim=6),
        "sum(x^2)",
        "prod(1 - x^2)",
    ),
    "ball": (
        problem({"x": [-1, 1]}, "lap(u) = 2*d", "u = 2 on boundary", dim=6, shape="ball"),
        "1 + sum(x^2)",
        "1 - sum(x^2)^2",
    ),
    "flux": (
        problem({"x": [-1, 1]}, "lap(u) - 3*u = -3", "u_n = 0 on boundary", dim=5),
        "1",
        "sum(x^2)",
    ),
    "ring": (
        problem(
            {"t": [0, 1], "x": [0, "2*pi"]},
            "u_t = lap(u)",
            "periodic in x",
            "u = 2 + mean(sin(x)) on t = 0",
            dim=4,
        ),
        "2 + exp(-t)*mean(sin(x))",
        "t*mean(x^2)",
    ),
}


@pytest.mark.parametrize("name", ALONG_PATHS)
def test_random_paths_measure_a_known_error(name):
    description, exact, flaw = ALONG_PATHS[name]
    sampled = sampled_of(description)
    formula = formula_in(sampled, f"{exact} + 1e-5*({flaw})")
    estimate = Estimator(sampled).of_approximation(formula)
    assert "paths" in estimate.basis
    assert estimate.value == pytest.approx(
        true_error(sampled, lambda p: evaluate(formula, p), exact), rel=0.45
    )


def result_for(description, text):
    sampled = sampled_of(description)
    return summarise(sampled, Candidate(formula_in(sampled, text), 0.0), 5)


def test_a_small_residual_on_the_wrong_branch_is_called_unusable():
    growth = problem({"t": [0, 30]}, "u_t = u*(1 - u)", "u = 1e-7 on t = 0")
    result = result_for(growth, "1e-7")
    assert error_in_words(result["error_estimate"]) == "not usable: error about 100%"


def test_a_contradicted_claim_is_withdrawn():
    unstable = problem(
        {"t": [0, 2]}, "u_tt = 100*u", "u = 1 on t = 0", "u_t = -10 + 1e-11 on t = 0"
    )
    result = result_for(unstable, "exp(-10*t)")
    assert (result["status"], len(result["notes"])) == ("approximate", 1)
    assert result["error_estimate"] is None or 1e-5 < result["error_estimate"] < 1e-3


def test_another_solution_of_a_problem_with_several_is_no_error():
    upper = "-2*log(cosh((x - 0.5)*10.938702772122106/2)/cosh(10.938702772122106/4))"
    result = result_for(BRATU, upper)
    assert result["status"] == "converged"
    assert result["error_estimate"] < 1e-5
    assert "other solutions" in result_for(BRATU, f"1.0001*({upper})")["error_method"]


@pytest.mark.parametrize("dim", [None, 7])
def test_too_few_conditions_are_named(dim):
    result = result_for(problem(LINE, "lap(u) = u", dim=dim), "1")
    assert result["error_estimate"] is None
    assert "too few conditions" in result["error_method"]


def test_the_trivial_solution_is_named(capsys):
    solution = quick(problem(LINE, "u_xx + 3*u = 0", "u = 0 on boundary"), verbose=True)
    assert solution.formula == "0"
    assert "trivial solution" in capsys.readouterr().out


WELL = {"dim": 4, "domain": {"x": ["-inf", "inf"]}, "eigenvalue": "k"}


def test_an_eigenvalue_is_no_further_off_than_its_estimate():
    result = result_for(WELL | {"equation": "-lap(u) + sum(x^2)*u = k*u"}, "exp(-0.53*sum(x^2))")
    assert abs(result["eigenvalue"] / 4 - 1) < result["error_estimate"] < 0.02


def test_a_state_that_rises_in_a_single_direction_gets_no_claim():
    well = WELL | {"dim": 30, "equation": "-lap(u) + sum(x^2)*u = k*u"}
    result = result_for(well, "exp(-sum(x^2)/2 + sum(cos(pi*i)*x)^2/d)")
    assert max(row["scaled_max"] for row in result["residuals"]) < 1e-10
    assert result["status"] == "approximate"


@pytest.mark.parametrize(
    ("description", "text", "error"),
    [
        (
            problem(LINE, "-u_xx = 2 + 4000*exp(-(4000*(x - 0.37))^2)", "u = 0 on boundary"),
            "x*(1 - x)",
            0.57,
        ),
        (
            problem(SPACE, "u_t = u_xx", "u = 1 + 1000*exp(-(1000*(x - 0.37))^2) on t = 0"),
            "1",
            0.39,
        ),
    ],
)
def test_narrow_data_are_not_overlooked(description, text, error):
    assert result_for(description, text)["error_estimate"] == pytest.approx(error, rel=0.2)


def test_an_excited_state_with_a_kink_is_measured_from_the_lowest_or_not_at_all():
    well = WELL | {"dim": None, "equation": "-u_xx + x^2*u = k*u"}
    assert result_for(well, "abs(x)*exp(-x^2/2)")["error_estimate"] == pytest.approx(2)
    well = WELL | {"equation": "-lap(u) + sum(x^2)*u = k*u"}
    assert result_for(well, "abs(x1)*exp(-sum(x^2)/2)")["error_estimate"] is None


def test_paths_that_reach_a_place_of_no_diffusion_stop_there():
    backward = problem(
        SPACE, "u_t = (1 - x^2/100)*u_xx + 20*u_x", "u = sin(x) on t = 0", focus={"t": 1, "x": 0}
    )
    assert np.isfinite(sampled_of(backward).samples).all()


def test_a_payoff_that_is_nearly_always_zero_is_not_taken_for_zero():
    rare = problem(SPACE, "u_t + lap(u) = 0", "u = max(mean(x) - 1.5, 0) on t = 1", **FOCUS)
    sampled = sampled_of(rare)
    with pytest.raises(Declined, match="too many dimensions"):
        find_guide(sampled.functional)
    assert not even_axes(sampled.functional.problem)
