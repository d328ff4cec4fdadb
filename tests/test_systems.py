"""Several unknowns, and parameters."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import sympy
import torch
from helpers import formula_in, quick, sampled_of
from scipy.integrate import solve_ivp

from fexlit import FexlitError, Problem, Solution
from fexlit.checking.estimating import Estimator
from fexlit.checking.proof import prove
from fexlit.checking.verifying import verify
from fexlit.cli import main
from fexlit.expression.program import evaluate
from fexlit.expression.systems import joined
from fexlit.guides.numerical import find_guide
from fexlit.suggesting.scales import parameter_scales

TURNING = {
    "domain": {"t": [0, 3]},
    "equations": ["p' = -2 q", "q' = 2 p"],
    "conditions": ["p(0) = 1", "q(0) = 0"],
}
PREY = {
    "domain": {"t": [0, 3]},
    "equations": ["R' = R - 0.002 R F", "F' = 50 R F - F"],
    "conditions": ["R(0) = 0.03", "F(0) = 300"],
}
STRIP = {"t": [0, 1], "x": [0, "pi"]}
FIN = {
    "domain": {"x": [0, 1]},
    "parameters": {"k": [0.5, 2]},
    "equation": "u' = -k*u",
    "conditions": ["u(0) = 1"],
}


def system_in(sampled, *texts):
    return joined([formula_in(sampled, text) for text in texts])


def test_a_system_is_proved_and_every_export_has_a_column_for_each_unknown(capsys):
    solution = quick(TURNING, {"results": {"report": True}}, verbose=True)
    assert (solution.status, solution.formulas) == ("proved", {"p": "cos(2*t)", "q": "sin(2*t)"})
    assert "p = cos(2*t)\nq = sin(2*t)" in capsys.readouterr().out
    t = np.linspace(0, 3, 5)
    wanted = np.column_stack([np.cos(2 * t), np.sin(2 * t)])
    exported = runpy.run_path(str(solution.folder / "solution.py"))["u"]
    np.save("t.npy", t)
    assert main(["predict", str(solution.folder), "t.npy", "-o", "out.csv"]) == 0
    assert Path("out.csv").read_text().startswith("t,p,q\n")
    for values in (
        solution(t),
        solution(torch.from_numpy(t)).numpy(),
        exported(t),
        Solution.load(solution.folder / "last.ckpt")(t),
        np.loadtxt("out.csv", delimiter=",", skiprows=1)[:, 1:],
    ):
        np.testing.assert_allclose(values, wanted, atol=1e-14)
    assert solution.sympy()[1] == sympy.sin(2 * sympy.Symbol("t", real=True))
    assert (solution.folder / "report.html").read_text(encoding="utf-8").count("<img") == 3


def test_unknowns_of_very_different_sizes_each_get_their_accuracy_and_resume():
    layer = {"stages": {"trees": ["layers"]}}
    whole = quick(PREY, layer, {"trainer": {"max_steps": 4}})
    part = quick(PREY, layer, {"trainer": {"max_steps": 2}})
    assert quick(PREY, {"trainer": {"max_steps": 4}}, resume=part.folder).formula == whole.formula
    t = np.linspace(0, 3, 200)

    def rates(_, y):
        return [y[0] - 0.002 * y[0] * y[1], 50 * y[0] * y[1] - y[1]]

    wanted = solve_ivp(rates, [0, 3], [0.03, 300], "DOP853", t, rtol=1e-12, atol=1e-14).y.T
    error = max(np.linalg.norm(whole(t) - wanted, axis=0) / np.linalg.norm(wanted, axis=0))
    assert error < 1e-5
    assert whole.error_estimate == pytest.approx(error, rel=0.5)


@pytest.mark.parametrize(
    ("domain", "equations", "conditions", "solution"),
    [
        (
            {"t": [0, 2]},
            ["u'' = -u", "v' = u"],
            ["u(0) = 0", "u'(0) = 1", "v(0) = -1"],
            "sin(t); -cos(t)",
        ),
        ({"t": [0, 2]}, ["u' = -v", "v = 2 u"], ["u(0) = 1"], "exp(-2*t); 2*exp(-2*t)"),
        ({"x": [0, 1]}, ["u' = v", "v' = u"], ["u(0) = 0", "v(1) = cosh(1)"], "sinh(x); cosh(x)"),
        (
            {"x": [0, 1]},
            ["u'' = v", "v' = v"],
            ["u(0) = 1", "u(1) = e", "v(0) = 1"],
            "exp(x); exp(x)",
        ),
        (
            STRIP,
            ["u_t = -v_xx", "v_t = u_xx"],
            ["u = v = 0 on boundary", "u = sin(x) on t = 0", "v = 0 on t = 0"],
            "cos(t)*sin(x); -sin(t)*sin(x)",
        ),
        (
            STRIP,
            ["u_t = u_xx", "v_t = u"],
            ["u = 0 on boundary", "u = sin(x) on t = 0", "v = 0 on t = 0"],
            "exp(-t)*sin(x); (1 - exp(-t))*sin(x)",
        ),
        (
            {"t": [0, 1], "x": [0, "2*pi"]},
            ["u_t = v_x", "v_t = u_x"],
            ["periodic in x", "u = sin(x) on t = 0", "v = 0 on t = 0"],
            "cos(t)*sin(x); sin(t)*cos(x)",
        ),
    ],
    ids=["mixed orders", "algebraic", "two ends", "mixed ends", "crossed", "local", "periodic"],
)
def test_guides_and_proofs_agree_with_known_solutions(domain, equations, conditions, solution):
    description = {"domain": domain, "equations": equations, "conditions": conditions}
    sampled = sampled_of(description | {"unknowns": ["u", "v"]})
    problem, (first, second) = sampled.functional.problem, solution.split(";")
    right, wrong = (system_in(sampled, first, text) for text in (second, f"1.001*({second})"))
    found = find_guide(sampled.functional, 2, 1e-8).values(sampled.samples)
    np.testing.assert_allclose(found, evaluate(right, sampled.samples), atol=1e-6)
    assert [prove(f, problem.demands, problem.domain, 8) for f in (right, wrong)] == [True, False]
    assert [verify(sampled, f).at_round_off for f in (right, wrong)] == [True, False]


def test_a_step_hidden_in_the_second_unknown_is_found():
    sampled = sampled_of(
        TURNING | {"equations": ["p' = -p", "q' = -q"]} | {"conditions": ["p(0) = 1", "q(0) = 1"]}
    )
    verdict = verify(sampled, system_in(sampled, "exp(-t)", "exp(-1e12*t)"))
    assert not verdict.at_round_off


def test_paths_estimate_the_error_of_a_system_in_many_dimensions():
    sampled = sampled_of(
        {
            "dim": 12,
            "domain": {"t": [0, 1], "x": ["-inf", "inf"]},
            "equations": ["u_t = lap(u) + v", "v_t = lap(v) - u"],
            "conditions": ["u = mean(x^2) on t = 0", "v = 0 on t = 0"],
        }
    )
    u, v = "(mean(x^2) + 2*t)*cos(t)", "-(mean(x^2) + 2*t)*sin(t)"
    estimate = Estimator(sampled).of_approximation(system_in(sampled, u, f"1.001*({v})"))
    assert 1e-3 / 2 < estimate.value < 1e-2


def test_one_formula_is_proved_for_all_values_of_a_parameter_and_warns_beyond_them(capsys):
    solution = quick(FIN)
    assert (solution.status, solution.variables) == ("proved", ["x", "k"])
    assert solution([0.5, 1.5]) == pytest.approx(np.exp(-0.75))
    Path("points.csv").write_text("k,x\n1,0.5\n3,0.5\n")
    assert main(["predict", str(solution.folder), "points.csv"]) == 0
    assert "warning: 1 point(s) have k outside [0.5, 2]" in capsys.readouterr().err


def test_with_many_parameters_the_error_is_estimated_case_by_case():
    sampled = sampled_of(
        {
            "domain": {"t": [0, 1]},
            "parameters": {"a": [1, 2], "b": [1, 2], "w": [1, 2]},
            "equation": "u'' = -w^2*u",
            "conditions": ["u(0) = a", "u'(0) = b*w"],
        }
    )
    formula = formula_in(sampled, "1.0001*(a*cos(w*t) + b*sin(w*t))")
    assert Estimator(sampled).of_approximation(formula).value == pytest.approx(1e-4, rel=0.05)


@pytest.mark.parametrize(
    ("description", "message"),
    [
        (TURNING | {"unknowns": ["p", "q", "r"]}, r"2 equation\(s\) for 3 unknown\(s\)"),
        (TURNING | {"equations": ["p' = q", "q = 2 p r"]}, "name them in 'unknowns'"),
        (TURNING | {"unknowns": ["p", "p"]}, "already has a meaning"),
        (TURNING | {"unknowns": ["p", "q"], "equations": ["p' = 1", "p = t"]}, "q appears in no"),
        (TURNING | {"exact": "cos(2*t)"}, "a formula for each of p, q"),
        (TURNING | {"eigenvalue": "g"}, "cannot be combined with a system"),
        (FIN | {"parameters": {"k": [0, "inf"]}}, "parameters.k: the range must be finite"),
        (FIN | {"parameters": {"x": [0, 1]}}, "already has a meaning"),
        (FIN | {"conditions": ["u = 1 on k = 1"]}, "k is a parameter"),
    ],
)
def test_faults_are_named(description, message):
    with pytest.raises(FexlitError, match=message):
        Problem.from_dict(description)


@pytest.mark.parametrize(
    ("equation", "conditions", "formula"),
    [
        ("y' = 1 - k y^2", ["y(0) = 0"], "tanh(t*sqrt(k))/sqrt(k)"),
        ("y'' + k y = 0", ["y(0) = 0", "y'(0) = 2"], "2*sin(t*sqrt(k))/sqrt(k)"),
        ("y' = 3 - k y", ["y(0) = 0"], "3/k - 3*exp(-t*k)/k"),
    ],
)
def test_a_parameter_sets_the_units_of_time_and_of_the_unknown(equation, conditions, formula):
    ranges = {"domain": {"t": [0, 3]}, "parameters": {"k": [0.5, 2]}}
    solution = quick(ranges | {"equation": equation, "conditions": conditions})
    assert solution.status == "proved"
    assert sympy.simplify(sympy.sympify(solution.formula) - sympy.sympify(formula)) == 0


def test_scales_are_real_and_finite_in_the_whole_range():
    ranges = {"domain": {"t": [0, 1]}, "parameters": {"a": [-1, 1], "b": [1, 2]}}
    scales = [s for s, _ in parameter_scales(Problem(**ranges, equation="y' = a y + b"))]
    values = [evaluate(scale, np.array([[0, -0.5, 1.5], [0, 0, 1]])) for scale in scales]
    assert np.isfinite(values).all()
    assert np.isclose(np.array(values)[:, 0], -0.5 / 1.5).sum() == 1
