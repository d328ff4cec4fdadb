"""Special functions in statements, answers, proofs and exports."""

import runpy

import numpy as np
import pytest
import sympy
from helpers import formula_in, quick, sampled_of
from scipy import special

import fexlit
from fexlit import FexlitError, Problem
from fexlit.checking.proof import prove
from fexlit.expression.printing import plain_text

SOLVED = [
    ("x^2*u'' + x*u' + (x^2 - 4)*u = 0", "besselj(2, x) + 3*bessely(2, x)"),
    ("x^2*u'' + x*u' - (4*x^2 + 1/9)*u = 0", "besseli(-1/3, 2*x) + besselk(1/3, 2*x)"),
    ("u'' = 8*x*u", "airyai(2*x) - airybi(2*x)"),
    ("x*(1 + u)*u' = u", "lambertw(x)"),
    ("x*u' = exp(x) + sin(x) + cos(x) - exp(-x)", "Ei(x) + Si(x) + Ci(x) + expint(1, x)"),
    ("u'' = 2*x*u'", "erfi(x)"),
    ("x*u'' + (x + 2/3)*u' = 0", "uppergamma(1/3, x)"),
    ("u'' + 1.3*u = 0.6*u^3", "sn(x, 0.3)"),
    ("u'' = 1.7*u - 2*u^3", "dn(x, 0.3)"),
]


@pytest.mark.parametrize(("equation", "text"), SOLVED)
def test_a_known_solution_is_proved_and_a_neighbour_is_not(equation, text):
    sampled = sampled_of({"domain": {"x": [1, 2]}, "equation": equation})
    problem = sampled.functional.problem
    assert prove(formula_in(sampled, text), problem.statements, problem.domain, 20)
    wrong = formula_in(sampled, f"x*({text})")
    assert not prove(wrong, problem.statements, problem.domain, 0.3)


def test_a_function_of_the_statement_is_found_in_the_answer_and_exported():
    solution = quick("u' = -2*besselj(1, 2*x)", domain={"x": [0, 3]}, conditions=["u(0) = 1"])
    assert (solution.formula, solution.status) == ("besselj(0, 2*x)", "proved")
    x, path = np.linspace(0, 3, 7), solution.folder / "solution.py"
    assert runpy.run_path(str(path))["u"](x) == pytest.approx(special.j0(2 * x))
    assert fexlit.Solution.load(solution.folder)(x) == pytest.approx(special.j0(2 * x))
    assert solution.sympy() == sympy.besselj(0, 2 * sympy.Symbol("x", real=True))
    assert "J_{0}" in solution.latex


def test_an_elementary_answer_needs_no_scipy():
    solution = quick("u' = u*gamma(2)", domain={"x": [0, 1]}, conditions=["u(0) = 1"])
    assert "scipy" not in (solution.folder / "solution.py").read_text()


@pytest.mark.parametrize(
    ("description", "right"),
    [
        ({"define": {"c": 2, "n": 3}, "equation": "u' = cn(x + 1)"}, "6*x + 6"),
        ({"define": {"gamma": 2}, "equation": "u' = gamma(x + 1)"}, "2*x + 2"),
        ({"equation": "Ci' = 2*Ci"}, "2*u"),
        ({"equation": "d/dx(x*y) = Si(x)"}, "Si(x)"),
    ],
)
def test_any_other_reading_of_a_name_wins(description, right):
    problem = Problem(domain={"x": [0, 1]}, **description)
    expected = Problem(domain={"x": [0, 1]}, equation=f"u' = {right}")
    assert plain_text(problem.equation.right) == plain_text(expected.equation.right)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("besselj(x, 1)", "first argument of besselj must be a constant"),
        ("sn(x, u)", "second argument of sn must be a constant"),
        ("besselj(x)", "takes 2 argument"),
        ("besselk(1e9, x)", "order of at most 50"),
        ("besselj(sqrt(-1), x)", "finite|order"),
        ("bessel(0, x)", "did you mean"),
        ("gamma(x - 0.5)", "not finite"),
    ],
)
def test_a_misuse_is_named(text, message):
    with pytest.raises(FexlitError, match=f"(?i){message}"):
        Problem(domain={"x": [0, 1]}, equation=f"u' = {text}")
