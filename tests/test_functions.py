"""Each record of a function is tested by being in the list: all its forms must agree."""

import json
import runpy
import xml.etree.ElementTree as ElementTree
from fractions import Fraction

import numpy as np
import pytest
import sympy
import torch
from helpers import quick
from matplotlib.mathtext import MathTextParser
from scipy.special import spherical_jn

from fexlit import FexlitError, Problem
from fexlit.expression import nodes
from fexlit.expression.calculus import derivative
from fexlit.expression.function import Primitive, Word
from fexlit.expression.functions import FUNCTIONS, INDEXED
from fexlit.expression.jacobi import cn, dn, sn
from fexlit.expression.numpy_source import agrees_with, to_numpy_source
from fexlit.expression.printing import plain_text
from fexlit.expression.program import Program, evaluate
from fexlit.expression.storage import from_data, to_data
from fexlit.expression.substituting import replace_nodes
from fexlit.expression.symbolic import to_sympy
from fexlit.expression.typesetting import Latex, MathMl
from fexlit.language.parser import parse_scalar

LINE = Problem(domain={"x": [0, 1]}, equation="u = 0")
(X,) = LINE.domain.axes
SYMBOL = sympy.Symbol("x", real=True)


def points_for(node):
    """Return seeded points, small and large and of both signs, at which a function is real."""
    rng = np.random.default_rng(0)
    points = (rng.uniform(1, 1.3, 6) * [0.3, -0.5, 0.7, 1.2, -2.1, 5.3])[:, None]
    return points[np.isfinite(evaluate(node, points))]


def by_autograd(node, points):
    """Return the second derivative."""
    x = torch.tensor(points, requires_grad=True)
    (values,) = Program([replace_nodes(node, {nodes.coordinate(X): nodes.parameter(0)})]).bind(
        x.new_empty(0), whole_parameters=True
    )([x])
    for _ in range(2):
        (values,) = torch.autograd.grad((values + 0 * x**3).sum(), x, create_graph=True)
    return values.detach()[:, 0].numpy()


def check_record(function):
    node = function.build(nodes.coordinate(X))
    points, oracle = points_for(node), to_sympy(node)
    assert len(points) >= 2
    before = first = node
    is_stepped = oracle.has(sympy.sign, sympy.floor, sympy.Abs)
    for order in range(4):
        values, close = evaluate(node, points), {"rel": 1e-7, "abs": 1e-12}
        if is_stepped and order:  # SymPy does not differentiate a step, so differences do.
            wanted = (
                np.diff([evaluate(before, points + h) for h in (-1e-5, 1e-5)], axis=0)[0] / 2e-5
            )
        else:
            wanted = [float(oracle.subs(SYMBOL, sympy.Float(x, 60))) for x in points[:, 0]]
        assert values == pytest.approx(wanted, **close)

        if order == 2 and not is_stepped:
            assert by_autograd(first, points) == pytest.approx(values, **close)
        module = {}
        exec(to_numpy_source(node, [X]), module)
        assert module["u"](points) == pytest.approx(values, **close)
        reread = parse_scalar(plain_text(node), LINE.scope)
        assert evaluate(reread, points) == pytest.approx(values, **close)
        assert from_data(json.loads(json.dumps(to_data(node)))) is node
        assert MathTextParser("path").parse(f"${Latex()(node)}$").width > 0
        assert ElementTree.fromstring(f"<math>{MathMl()(node)}</math>").tag == "math"
        before, node, oracle = node, derivative(node, X), oracle.diff(SYMBOL)


@pytest.mark.parametrize("name", [name for name, f in FUNCTIONS.items() if f.name == name])
def test_all_forms_of_a_function_and_of_its_derivatives_agree(name):
    check_record(FUNCTIONS[name])


@pytest.mark.parametrize("index", [0, 1, 3, -2, Fraction(1, 3), Fraction(-3, 2), 0.5**0.5], ids=str)
@pytest.mark.parametrize("name", INDEXED)
def test_all_forms_agree_for_each_kind_of_constant(name, index):
    family, written = INDEXED[name], ["x", "sqrt(1/2)" if isinstance(index, float) else str(index)]
    text = f"{name}({', '.join(written[::-1] if family.comes_first else written)})"
    if not family.admits(index):
        with pytest.raises(FexlitError, match=f"{name} needs"):
            parse_scalar(text, LINE.scope)
        return
    check_record(family.member(index if isinstance(index, float) else Fraction(index)))
    node = parse_scalar(text, LINE.scope)
    points, oracle = points_for(node), sympy.sympify(text, {"sn": sn, "cn": cn, "dn": dn})
    wanted = [float(sympy.re(oracle.subs("x", x).evalf(30))) for x in points[:, 0]]
    assert evaluate(node, points) == pytest.approx(wanted, rel=1e-10)


@pytest.mark.parametrize("name", [n for n, f in FUNCTIONS.items() if f.word is not Word.NONE])
def test_the_parser_reads_each_word_as_its_record(name):
    node = FUNCTIONS[name].build(nodes.coordinate(X))
    points = points_for(node)
    found = evaluate(parse_scalar(f"{name}(x)", LINE.scope), points)
    assert found == pytest.approx(evaluate(node, points), abs=1e-15)


@pytest.mark.parametrize("name", [n for n, f in FUNCTIONS.items() if f.word is not Word.RESERVED])
def test_a_definition_wins_over_a_name_that_is_not_reserved(name):
    problem = Problem(domain={"x": [0, 1]}, define={f"{name}(z)": "7*z"}, equation=f"u = {name}(x)")
    assert plain_text(problem.equation.right) == "7*x"


@pytest.mark.parametrize("name", [n for n, f in FUNCTIONS.items() if getattr(f, "parity", 0)])
def test_a_parity_is_true(name):
    function = FUNCTIONS[name]
    assert isinstance(function, Primitive)
    node, points = function.build(nodes.coordinate(X)), np.array([[0.2], [0.7]])
    assert evaluate(node, -points) == pytest.approx(function.parity * evaluate(node, points))


def test_a_derivative_of_sinc_is_exported_as_itself():
    equation = "u' + u = diff(sinc(x), x, 2) + diff(sinc(x), x)"
    solution = quick(equation, domain={"x": [0, 3]}, conditions=["u = diff(sinc(x), x) on x = 0"])
    x = np.linspace(0, 3, 7)
    exported = runpy.run_path(str(solution.folder / "solution.py"))["u"]
    assert solution.status == "proved"
    assert exported(x) == pytest.approx(-spherical_jn(1, x), abs=1e-14)
    assert evaluate(parse_scalar(solution.formula, LINE.scope), x[:, None]) == pytest.approx(
        exported(x)
    )


def test_a_source_that_differs_from_the_formula_is_not_written(monkeypatch):
    def wrong(*arguments):
        return to_numpy_source(*arguments).replace("np.exp", "np.sin")

    formula, points = parse_scalar("exp(x)", LINE.scope), np.array([[0.3], [0.6]])
    assert agrees_with(to_numpy_source(formula, [X]), formula, points)
    monkeypatch.setattr("fexlit.callbacks.results.to_numpy_source", wrong)
    solution = quick("u' = u", domain={"x": [0, 1]}, conditions=["u(0) = 1"])
    assert solution.formula == "exp(x)" and "solution.py" in solution.result["notes"][-1]
    assert not (solution.folder / "solution.py").exists()
