"""Coupled coordinates and shared parts, against autograd and NumPy."""

import json
from pathlib import Path

import numpy as np
import pytest
import sympy
import torch

from fexlit import FexlitError, Problem
from fexlit.configuration import Invocation
from fexlit.expression import nodes
from fexlit.expression.calculus import substitute
from fexlit.expression.constants import count_fitted, fill, lift
from fexlit.expression.jets import jet_form
from fexlit.expression.numpy_source import to_numpy_source
from fexlit.expression.printing import Notation, in_parts, plain_text
from fexlit.expression.program import evaluate, evaluate_tensor
from fexlit.expression.storage import from_data, to_data
from fexlit.expression.substituting import shifted
from fexlit.expression.symbolic import to_sympy
from fexlit.expression.vectors import sum_over
from fexlit.functionals.blocks import block_at
from fexlit.functionals.objective import Objective
from fexlit.language.parser import parse_scalar

SPACE = {
    "dim": 5,
    "domain": {"x": [0, 1]},
    "define": {"A": "matrix(sin(i + 2*j^2))", "C": "matrix(0.7^abs(i - j))"},
}
I = np.arange(1.0, 6)  # noqa: E741
A, C = np.sin(I[:, None] + 2 * I**2), 0.7 ** np.abs(I[:, None] - I)
POINTS = np.random.default_rng(0).uniform(0.1, 0.9, (4, 5))
FORMULAS = {
    "sum(sin(x)*shift(x, 2)^2*i)": lambda x: np.sum(np.sin(x) * np.roll(x, -2) ** 2 * I),
    "exp(-dot(x, A @ x)/9)": lambda x: np.exp(-x @ A @ x / 9),
    "sum(tanh(x @ A))*x2 + max(x^2)": lambda x: np.tanh(x @ A).sum() * x[1] + max(x**2),
    "prod(1 + x*shift(x, -1)) - min(x)": lambda x: np.prod(1 + x * np.roll(x, 1)) - min(x),
    "sum((shift(x, 1) - mean(x))^3)": lambda x: np.sum((x - x.mean()) ** 3),
    "x @ (A*C + 2*C) @ shift(x, 1)": lambda x: x @ (A * C + 2 * C) @ np.roll(x, -1),
}
FORMS = {
    "trace(A @ hess(u))": lambda x, g, h: np.trace(A @ h),
    "lap(u) + trace(hess(u) @ C @ A)/2": lambda x, g, h: np.trace(h) + np.trace(h @ C @ A) / 2,
    "trace(diag(x) @ A @ diag(i*x) @ hess(u))": lambda x, g, h: np.trace(
        (x[:, None] * A * I * x) @ h
    ),
    "dot(grad(u), hess(u) @ x) + u_x1x3": lambda x, g, h: g @ h @ x + h[0, 2],
    "dot(shift(grad(u), 1), A @ grad(u))": lambda x, g, h: np.roll(g, -1) @ A @ g,
    "div(C @ grad(u))": lambda x, g, h: np.trace(C @ h),
}


def parsed(text):
    return parse_scalar(text, Problem(**SPACE, equation="u = 0").scope)


def layered():
    s, q = nodes.part("s1", parsed("sum(x^2)")), nodes.part("s2", parsed("sum(x*shift(x, 1))"))
    first = [nodes.part(f"h{k}", nodes.call("tanh", s * (0.3 * k) - 0.4 * q)) for k in (1, 2)]
    second = nodes.part("h3", nodes.call("sin", 0.5 * first[0] - 0.7 * first[1] + 0.1))
    return 1.5 * second * first[0] + 0.2 * first[1]


def exported(formula):
    module = {}
    exec(to_numpy_source(formula, Problem(**SPACE, equation="u = 0").domain.axes), module)
    return module["u"](POINTS)


@pytest.mark.parametrize("text", FORMULAS)
def test_values_in_every_export(text):
    formula, wanted = parsed(text), [FORMULAS[text](x) for x in POINTS]
    for same in (
        formula,
        parsed(plain_text(formula)),
        from_data(json.loads(json.dumps(to_data(formula)))),
    ):
        assert evaluate(same, POINTS) == pytest.approx(wanted)
    assert exported(formula) == pytest.approx(wanted)
    x = sympy.IndexedBase("x", real=True)
    value = to_sympy(formula).doit().subs({x[k + 1]: v for k, v in enumerate(POINTS[0])})
    assert float(value) == pytest.approx(wanted[0])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("text", [*FORMULAS, "layered"])
def test_derivatives_equal_autograd(text, form):
    formula = layered() if text == "layered" else parsed(text)
    if "tanh" in text and "diag" in form:
        with pytest.raises(FexlitError, match="more than two matrices"):
            substitute(Problem(**SPACE, equation=f"{form} = 0").equation.form, formula)
        return
    found = evaluate(
        substitute(Problem(**SPACE, equation=f"{form} = 0").equation.form, formula), POINTS
    )

    def u(x):
        return evaluate_tensor(formula, x[None])[0, 0]

    for x, value in zip(torch.from_numpy(POINTS), found, strict=True):
        slopes = torch.autograd.functional.jacobian(u, x), torch.autograd.functional.hessian(u, x)
        assert value == pytest.approx(FORMS[form](x.numpy(), *[s.numpy() for s in slopes]))


@pytest.mark.parametrize("form", FORMS)
def test_jacobians_pass_through_matrices_and_shifts(form):
    problem, x = Problem(**SPACE, equation=f"{form} = 0"), parsed("sum(x)").args[0]
    inner = nodes.call("sin", 0.7 * x + 0.2 * shifted(x, 1, 5))
    lifted, values = lift(nodes.call("exp", 0.3 * sum_over(inner, 5)))
    blocks = [block_at(problem.equation, problem.domain, POINTS)]
    objective, parameters = Objective(lifted, blocks, torch.zeros(0).double()), torch.tensor(values)
    wanted = torch.autograd.functional.jacobian(
        lambda p: objective.residuals(p[None, None])[0, 0], parameters
    )
    np.testing.assert_allclose(
        objective.system(parameters[None, None])[0, 0, :-1].T, wanted, atol=1e-11
    )


@pytest.mark.parametrize("form", FORMS)
def test_a_form_in_jets_equals_the_form(form):
    form = Problem(**SPACE, equation=f"{form} = 0").equation.form
    a, b = leaves = parsed("sum(x^2)"), parsed("dot(x, C @ x)")
    in_jets = jet_form(form, parsed("sum(x)") * nodes.output(0), leaves)
    u = nodes.call("exp", a / 2 - b / 3)
    jets = [
        torch.from_numpy(evaluate(u, POINTS) / 2 ** j.orders[0] / (-3) ** j.orders[1])
        for j in in_jets.jets
    ]
    wanted = evaluate(substitute(form, parsed("sum(x)") * u), POINTS)
    assert in_jets.bind(torch.from_numpy(POINTS)).value(jets).numpy() == pytest.approx(wanted)


def test_a_shared_part_has_one_set_of_constants_in_every_form():
    formula = layered()
    wanted, (lifted, values) = evaluate(formula, POINTS), lift(formula)
    assert count_fitted(formula) == len(values) == 9
    assert fill(lifted, values) is formula is from_data(to_data(formula))
    assert evaluate(parsed(plain_text(formula)), POINTS) == pytest.approx(wanted)
    assert exported(formula) == pytest.approx(wanted)
    *define, (_, last) = in_parts(formula, Notation(named=True)).items()
    assert [name for name, _ in define] == ["s1", "s2", "h1", "h2", "h3"]
    scope = Problem(**SPACE | {"define": dict(define)}, equation="u = 0").scope
    assert evaluate(parse_scalar(last, scope), POINTS) == pytest.approx(wanted)


@pytest.mark.parametrize(
    "content",
    [
        "1,0.25\n0.5,2\n",
        "\ufeffCovariance\r\n;a;b\r\na;1;0,25\r\nb;0,5;2\r\n\r\n",
        "1.0e0   2.5e-1\n5e-1   2\n",
        "a\tb\n1\t0,25\n0,5\t2\n",
        "Covariance,,\n1.0, 0.25,\n,,\n0.5, 2.0,\n",
        "a,b,note\n1,0.25,checked\n0.5,2,\n",
    ],
)
def test_a_matrix_is_read_beside_the_config_and_outlives_its_file(content):
    Path("study").mkdir()
    Path("study/my cov.csv").write_text(content, newline="")
    text = "problem: {dim: 2, domain: {x: [0, 1]}, equation: u = x @ matrix(my cov.csv) @ x^2}"
    Path("study/p.yaml").write_text(text)
    problem = Problem.from_dict(Invocation(["--config", "study/p.yaml"]).description())
    Path("study/my cov.csv").unlink()
    for same in (problem, Problem.from_dict(problem.to_dict())):
        assert evaluate(same.equation.right, np.array([[1.0, 2]])) == pytest.approx([19])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"equation": "u = trace(matrix([[1, 2], [3, 4]]))"}, "2 by 2, but x has 5 components"),
        ({"equation": "u = trace(matrix([[1, 2], [3]]))"}, "differ in length"),
        ({"equation": "u = trace(matrix(x1*j))"}, "i and j only"),
        ({"equation": "u = trace(matrix(1/(i - j)))"}, "not finite"),
        ({"equation": "u = trace(matrix(missing.csv))"}, "cannot read missing.csv"),
        ({"equation": "hess(u) = 0"}, "a matrix stands where a scalar belongs"),
        ({"equation": "u = sum(A*x)"}, "only as A @ v"),
        ({"equation": "sum(hess(u)) = 0"}, "takes no matrix"),
        ({"equation": "trace(A*hess(u)) = 0"}, "use @"),
        ({"equation": "trace(hess(u) @ hess(u)) = 0"}, "only once"),
        ({"equation": "u = sum(2 @ x)"}, "for a scalar use"),
        ({"equation": "u = sum(shift(x, 0.5))"}, "whole number"),
        ({"equation": "u = 0", "dim": 501}, "at most 500 by 500"),
        ({"equation": "u = 0", "dim": None}, "needs 'dim'"),
        ({"equation": "u = 0", "focus": {"x": [0, 1]}}, "needs 5 value"),
        ({"equation": "u = 0", "focus": {"x": 2}}, "outside the domain"),
        ({"equation": "u = 0", "focus": {"y": 0}}, "unknown coordinate 'y'"),
    ],
)
def test_a_wrong_shape_is_refused_with_its_cause(change, cause):
    with pytest.raises(FexlitError, match=cause):
        Problem.from_dict(SPACE | change)


@pytest.mark.parametrize("cell", ["NaN", "#DIV/0!", "about 2"])
def test_a_bad_entry_of_a_matrix_is_named_with_its_line(cell):
    Path("c.csv").write_text(f"1,0.25\n0.5,{cell}\n")
    with pytest.raises(FexlitError, match=f"line 2: '{cell}' is not a number"):
        Problem(dim=2, domain={"x": [0, 1]}, equation="u = x @ matrix(c.csv) @ x")
