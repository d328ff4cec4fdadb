"""Complex unknowns: their split into parts, and their way through the results."""

import runpy

import numpy as np
import pytest
import sympy
import torch
from helpers import quick

from fexlit import FexlitError, Problem, Solution
from fexlit.cli import main
from fexlit.expression.calculus import substitute
from fexlit.expression.printing import as_definitions
from fexlit.expression.program import evaluate

X = np.linspace(0.1, 0.9, 7)
Z = X + 1j * (1 + X**2)
TURNING = {"domain": {"t": [0, 2]}, "equation": "z' = (2i - 1) z", "conditions": ["z(0) = 1"]}


def posed(equation="i*z' = 0", exact="x + i*(1 + x^2)", **rest):
    return Problem(domain={"x": [0, 1]}, equation=equation, exact=exact, **rest)


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("z^3 - 1/z^2", Z**3 - Z**-2),
        ("sqrt(z)*2^z", np.sqrt(Z) * 2**Z),
        ("e^(i z) + log(z)", np.exp(1j * Z) + np.log(Z)),
        ("sin(z)*cos(2z) + tan(z)", np.sin(Z) * np.cos(2 * Z) + np.tan(Z)),
        ("sinh(z) - sech(z) + tanh(i x)", np.sinh(Z) - 1 / np.cosh(Z) + np.tanh(1j * X)),
        ("abs(z)^2*conj(z) + arg(z)", np.abs(Z) ** 2 * Z.conj() + np.angle(Z)),
        ("m*im(z) + i*re(z)", 3 * Z.imag + 1j * Z.real),
        ("(z^2)'", 2 * Z * (1 + 2j * X)),
        ("integral(s*z(s), s, 0, x)", X**3 / 3 + 1j * (X**2 / 2 + X**4 / 4)),
    ],
)
def test_the_two_parts_agree_with_numpy(text, wanted):
    problem = posed(f"i*z' + {text} = 0", define={"m": 3})
    real, imaginary = (
        evaluate(substitute(e.form, problem.exact), X[:, None]) for e in problem.equations
    )
    assert real + 1j * imaginary == pytest.approx(wanted + 1j * (1 + 2j * X), rel=1e-12)


@pytest.mark.parametrize(
    "description",
    [
        {"equation": "u' = i*u", "define": {"i": 2}},
        {"equation": "I' = -I"},
        {"equation": "u' = f(u)", "define": {"f(I)": "I^2"}},
        {"equation": "u' = integral(u(i), i, 0, x)"},
        {"equation": "u' = re (u + im)", "define": {"re": 2, "im": 3}},
    ],
)
def test_a_name_that_is_in_use_stays_real(description):
    assert len(Problem(domain={"x": [0, 1]}, **description).unknowns) == 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"equation": "i*z' = erf(z)"}, "erf needs a real argument"),
        ({"equation": "i*z' = max(z, 1)"}, "needs a real argument"),
        ({"conditions": ["re(z) = i on x = 0"]}, "one side is real"),
        ({"equation": "i*z'' = E*z", "eigenvalue": "E"}, "needs real unknowns"),
        ({"where": "x < i"}, "must be real"),
    ],
)
def test_what_must_be_real_says_so(changes, message):
    with pytest.raises(FexlitError, match=message):
        posed(**changes)


@pytest.mark.parametrize(
    ("exact", "shown"),
    [
        ("exp(i*(x - 1))/cosh(x)", "z = exp(i*(x - 1))/cosh(x)"),
        ("x*exp(-2*i*x)", "z = x*exp(-2*i*x)"),
        ("i*sin(x)", "z = i*sin(x)"),
        ("x + 2*i", "z = x + 2*i"),
    ],
)
def test_a_formula_is_shown_as_one_complex_expression(exact, shown):
    problem = posed(exact=exact)
    assert as_definitions(problem.exact, None, problem.unknowns) == shown


def test_a_complex_answer_goes_through_every_export():
    solution = quick(TURNING, {"results": {"report": True}})
    wanted = np.exp((2j - 1) * X)
    assert solution.status == "proved" and solution.unknowns == ["z"]
    assert solution.result["size"] <= 7 and "re(" not in solution.formula + solution.latex
    exported = runpy.run_path(str(solution.folder / "solution.py"))["u"]
    for values in (solution(X), exported(X), Solution.load(solution.folder / "last.ckpt")(X)):
        assert values == pytest.approx(wanted)
    assert solution(torch.from_numpy(X)).numpy() == pytest.approx(wanted)
    assert complex(solution.sympy().subs(sympy.Symbol("t", real=True), X[0])) == pytest.approx(
        wanted[0]
    )
    np.savetxt("points.csv", X, header="t", comments="")
    assert main(["predict", str(solution.folder), "points.csv", "--output", "values.csv"]) == 0
    table = np.genfromtxt("values.csv", delimiter=",", names=True)
    assert table["rez"] + 1j * table["imz"] == pytest.approx(wanted)
    assert main(["fit", "--ckpt_path", str(solution.folder / "last.ckpt")]) == 0
