"""The problem language: what it means, what it refuses, and that it survives any text."""

import contextlib
import math

import numpy as np
import pytest
from helpers import HEAT, POISSON
from hypothesis import given, settings
from hypothesis import strategies as st

from fexlit import FexlitError, Problem
from fexlit.expression.printing import plain_text
from fexlit.expression.program import evaluate
from fexlit.language.parser import parse_scalar

SCOPE = Problem(dim=3, domain={"t": [0, 1], "x": [0, 1]}, equation="u = 0").scope
POINT = np.array([[0.5, 0.1, 0.2, 0.4]])
SEEDED = settings(max_examples=300, derandomize=True, deadline=None, database=None)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-2^2 + 2^-1 + 2^3^2", 508.5),
        ("1 - 2 - 3 + 12/3/2*5", 6),
        ("1e-3 + .5 + 2.E1 + 2**3", 28.501),
        ("−π × 2t²".replace("2t", "2*t"), -math.pi / 2),
        ("2π·ln(e) + ½", 2 * math.pi + 0.5),
        ("sum(i*x) + mean(x) + prod(x) + d", 1.7 + 0.7 / 3 + 0.008 + 3),
        ("norm(x)^2 - dot(x, x) + x2 + x_3", 0.6),
        ("sum(x + 1) + sum([1, 2, 3]*x)", 5.4),
        ("lap(sum(x^3)) + diff(t^2*x1, t, x1)", 5.2),
        ("max(t, 1) + min(t, 1) + pow(4, t) + relu(-t)", 3.5),
    ],
)
def test_expressions_have_their_usual_values(text, value):
    assert evaluate(parse_scalar(text, SCOPE), POINT)[0] == pytest.approx(value)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"equation": "u_t = (u_xx"}, r"problem.equation: unbalanced brackets.*column 7"),
        ({"equation": "u_t = u_xx)"}, "unbalanced brackets"),
        ({"equation": "u_t = u_yy"}, "unknown coordinate 'y'"),
        ({"equation": "u_t = sine(x)"}, "column 7: unknown function 'sine'; did you mean 'sin'"),
        ({"equation": "u_t = Pi"}, "did you mean 'pi'"),
        ({"equation": "u_t = x 2"}, r"to multiply by a later number, write \*"),
        ({"equation": "x = 1"}, "u does not appear"),
        ({"equation": "u - u = 1"}, "u does not appear"),
        ({"equation": "u_t"}, "left = right"),
        ({"equation": "u_t = u_n"}, "only in a condition"),
        ({"equation": "u_t = 9^9^9^9"}, "not a finite real number"),
        ({"equation": "u_t = 1e999999"}, "too many digits"),
        ({"equation": "u_t = 1/0"}, "division by zero"),
        ({"equation": "u_t = sqrt(-1)"}, "not a finite real number"),
        ({"equation": "u_t = log(x - 0.5)"}, "is not finite at"),
        ({"equation": "u_t = 1/(x - 0.5)^2"}, "is not finite at.*x = 0.5"),
        ({"equation": "u_t = " + "(" * 500 + "u" + ")" * 500}, "nested"),
        ({"equation": "u_t = " + "u+" * 60_000 + "u"}, "longer than"),
        ({"equation": "u_xxxxxxx = 0"}, "up to order"),
        ({"equation": "u_t = __import__('os')"}, "unexpected character"),
        ({"equation": 5}, "expected text"),
        ({"dim": 3, "conditions": [], "exact": None}, "a vector stands where a scalar belongs"),
        (
            {"dim": 3, "equation": "div(u) = 1", "conditions": [], "exact": None},
            "div needs a vector",
        ),
        ({"dim": 10**9}, "problem.dim: expected a whole number"),
        ({"dim": 2.5}, "problem.dim"),
        ({"domain": {"t": [0, 1], "x": [1, 1]}}, "problem.domain.x: the range .* is empty"),
        ({"domain": {"t": [0, 1], "x": [0, "t"]}}, "must be a constant"),
        ({"domain": {"t": [0, 1], "x": 1}}, "expected a range"),
        ({"domain": {"t": [0, 1], "a b": [0, 1]}}, "is not a name"),
        ({"conditions": ["u = 0 on x = 1.5"]}, "entry 1.*outside the domain"),
        ({"conditions": ["u = 0 on boundry"]}, "did you mean 'boundary'"),
        ({"conditions": ["u = 0 on holes"]}, "no holes"),
        ({"conditions": ["u = 1"]}, "on PLACE"),
        ({"conditions": ["u = 1/x on x = 0"]}, "is not finite"),
        ({"conditions": ["u = 1/(x - 0.3) on t = 0"]}, "is not finite"),
        ({"holes": [{"centre": [0], "radius": 1}]}, "did you mean 'center'"),
        ({"holes": [{"center": [0.5], "radius": 9}]}, "leave nothing"),
        ({"shape": "bal"}, "did you mean 'ball'"),
        ({"define": {"x": 1}}, "already has a meaning"),
        ({"define": {"a": "b", "b": 1}}, "problem.define.a.*unknown name 'b'"),
        ({"eigenvalue": "k"}, "does not appear"),
        ({"condition": []}, "unknown key 'condition'; did you mean 'conditions'"),
    ],
)
def test_a_bad_problem_gets_a_one_line_cause(change, cause):
    with pytest.raises(FexlitError, match=cause) as caught:
        Problem.from_dict(HEAT | change)
    assert "\n" not in str(caught.value)


def test_definitions_cannot_grow_without_bound():
    define = {"a0": "x"} | {f"a{k + 1}": f"sin(a{k})*cos(a{k})" for k in range(60)}
    with pytest.raises(FexlitError, match="operations"):
        Problem(**HEAT, define=define)


def test_a_removable_singularity_and_a_singular_edge_are_accepted():
    problem = Problem(domain={"x": [-1, 1]}, equation="u_xx + u_x/(x + 1) = sin(x)/x")
    assert problem.equation.text.endswith("sin(x)/x")


def test_spellings_of_one_problem_have_one_fingerprint():
    respelt = {
        "domain": {"t": ["0", 1.0], "x": [0, "L"]},
        "define": {"L": 1},
        "equation": "diff(u, t) − 4e-1*lap(u) == 0",
        "conditions": ["u = 0 on the Boundary", "u == sin(π*x) at t=0"],
    }
    assert Problem(**respelt).fingerprint() == Problem(**HEAT).fingerprint()
    assert (
        Problem(**HEAT | {"equation": "u_t = u_xx"}).fingerprint() != Problem(**HEAT).fingerprint()
    )


def test_residual_functions_with_the_same_arguments_are_told_apart():
    functions = (lambda u, u_x: u_x - u, lambda u, u_x: u_x + 5 * u)
    assert len({Problem(**HEAT | {"equation": f}).fingerprint() for f in functions}) == 2


def test_eulers_number_survives_a_definition_of_e():
    scope = Problem(**HEAT, define={"e": 0.5}).scope
    assert plain_text(parse_scalar("e*x + exp(1)", scope)) == "0.5*x + exp(1)"


def test_a_vector_stays_a_vector():
    small, large = (Problem(**POISSON | {"dim": dim}) for dim in (7, 10_000))
    assert plain_text(large.equation.left) == plain_text(small.equation.left) == "-lap(u)"


def test_periodic_matches_each_derivative_below_the_order():
    problem = Problem(**HEAT | {"equation": "u_t = u_xxx", "conditions": ["periodic in x"]})
    assert [plain_text(c.left) for c in problem.conditions] == ["u", "u_x", "u_xx"]


WORDS = "u u_x u_t u_xx u_n x t x1 i d pi e 0 1 9 0.5 1e308 sin log sum grad lap diff dot div"
WORDS += " du/dx d2u/dt2 d/dx ∂ ∇ Δ y' xt if else < and delta heaviside atan2 u(0,t) inf π @"
SOUP = st.lists(st.sampled_from([*WORDS.split(), *"+-*/^(),=[] ", "**", "−", "²"]), max_size=14)
EXPRESSIONS = st.recursive(
    st.sampled_from(["t", "x1", "sum(x)", "prod(i*x)", "2", "0.25", "pi", "e", "1/3", "1e-20"]),
    lambda inner: st.one_of(
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*/^"), inner),
        st.builds("{}({})".format, st.sampled_from(["sin", "exp", "sqrt", "-", "tanh"]), inner),
    ),
    max_leaves=8,
)


@SEEDED
@given(st.one_of(SOUP.map("".join), SOUP.map(" ".join), st.text(max_size=20), EXPRESSIONS))
def test_any_text_is_understood_or_refused(text):
    changes = [{"equation": f"u_t = {text}"}, {"conditions": [f"u = 0 on {text}"]}]
    changes += [
        {"conditions": [f"u({text}) = {text}"]},
        {"define": {"f(w)": text}},
        {"equation": text},
    ]
    for change in [*changes, {"define": {"k": text}}, {"domain": {"t": [0, 1], "x": [0, text]}}]:
        base = {"dim": 3, "domain": HEAT["domain"], "equation": "u = 0"}
        with contextlib.suppress(FexlitError):
            assert Problem(**base | change).domain.width == 4
        with contextlib.suppress(FexlitError):
            assert Problem(**base | change | {"dim": None}).domain.width == 2


@SEEDED
@given(EXPRESSIONS)
def test_printed_text_parses_to_the_same_function(text):
    try:
        node = parse_scalar(text, SCOPE)
    except FexlitError:
        return
    again = parse_scalar(plain_text(node), SCOPE)
    np.testing.assert_allclose(evaluate(again, POINT), evaluate(node, POINT), rtol=1e-9, atol=1e-9)
