"""Spellings from bug reports, and the features that are refused by name."""

import numpy as np
import pytest

from fexlit import FexlitError, Problem
from fexlit.expression.calculus import substitute
from fexlit.expression.program import evaluate
from fexlit.language.parser import parse_scalar

LINE, SQUARE = {"x": [0, 1]}, {"x": [0, 0.6], "y": [0, 1]}
HEAT = {"domain": {"t": [0, 1], "x": [0, 1]}, "equation": "u_t = u_xx"}
X = np.linspace(0.05, 0.95, 10)


def residual(equation, formula, **rest):
    problem = Problem(domain=LINE, equation=equation, **rest)
    form = substitute(problem.equation.form, parse_scalar(formula, problem.scope))
    return evaluate(form, X[:, None])


@pytest.mark.parametrize(
    ("equation", "wanted"),
    [
        ("(x^2*y'')'' = 0", 36 * X),
        ("(x*T_x)_x = 0", 9 * X**2),
        ("2(u^2)_xx = 0", 60 * X**4),
        ("u' = (0.5 - x)^+", 3 * X**2 - (0.5 - X).clip(min=0)),
        ("u' = 2*(x - 0.5)^+ - u", 3 * X**2 - 2 * (X - 0.5).clip(min=0) + X**3),
        ("u' = (1 + x)^+2", 3 * X**2 - (1 + X) ** 2),
        ("u' = mod(x - 0.5, 0.4)", 3 * X**2 - (X - 0.5) % 0.4),
        ("u' = mod(x, -0.4)", 3 * X**2 - X % -0.4),
    ],
)
def test_a_spelling_has_its_value(equation, wanted):
    assert residual(equation, "x^3") == pytest.approx(wanted)


def test_a_definition_keeps_a_name_that_is_a_function_too():
    assert residual("u' = mod (x + 1)", "x", define={"mod": 2}) == pytest.approx(-1 - 2 * X)


@pytest.mark.parametrize("equation", ["diff(q, x) = f(2)", "d/dx(q) = 2*T"])
def test_a_definition_may_hold_the_unknown(equation):
    define = {"q": "-x*T_x", "f(a)": "a*T"}
    assert residual(equation, "x^3", define=define) == pytest.approx(-9 * X**2 - 2 * X**3)
    with pytest.raises(FexlitError, match="q holds an unknown"):
        Problem(domain=LINE, equation=equation, define=define, exact="q")
    with pytest.raises(FexlitError, match="g holds an unknown"):
        Problem(domain=LINE, equation=equation, define=define | {"g(x)": "x*T"}, exact="g")


def test_a_condition_may_name_several_places():
    posed = {"domain": SQUARE, "equation": "lap(u) = 0"}
    apart = Problem(**posed, conditions=["u = 1 on x = 0.6", "u = 1 on y = 1"])
    for text in ("u = 1 on x = 0.6 or y = 1", "u = 1 on x = 0.6, or on y = 1"):
        assert Problem(**posed, conditions=[text]).fingerprint() == apart.fingerprint()


def test_a_multiplier_is_an_unknown_without_being_listed():
    equations = ["x'' = -lam x", "y'' = -lam y - g", "x^2 + y^2 = 1"]
    problem = Problem(domain={"t": [0, 1]}, define={"g": 9.8}, equations=equations)
    assert problem.unknowns == ("x", "y", "lam")


@pytest.mark.parametrize(
    ("changes", "feature"),
    [
        ({"conditions": ["u_t = -0.9*u_t when u = 0"]}, "events and resets"),
        ({"conditions": ["u = 0 on x = s(t)"]}, "moving front"),
        ({"conditions": ["u(t, s(t)) = 0"]}, "moving front"),
        ({"conditions": ["u >= 1 - x"]}, "for an obstacle"),
        ({"equation": "u_t - u_xx >= 0"}, "for an obstacle"),
        ({"equation": ["u_t = u_xx for x < 0.5", "u_t = 2*u_xx for x > 0.5"]}, "each layer"),
        ({"equation": ["u_t = u_xx", "w_t = u_x(t, 0)"]}, "ODE coupled to a PDE"),
    ],
)
def test_what_cannot_be_stated_is_refused_by_name(changes, feature):
    with pytest.raises(FexlitError, match=feature) as refusal:
        Problem(**HEAT | changes)
    assert all(feature in line for line in str(refusal.value).splitlines())
