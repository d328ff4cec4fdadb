"""Every form of a solution is the same function."""

import json
import xml.etree.ElementTree as ElementTree

import numpy as np
import pytest
import sympy
import torch
from helpers import random_formula
from matplotlib.mathtext import MathTextParser

from fexlit import FexlitError, Problem, Solution
from fexlit.expression.numpy_source import to_numpy_source
from fexlit.expression.program import evaluate
from fexlit.expression.rewriting import expand, normalise, split_shifts
from fexlit.expression.typesetting import MathMl
from fexlit.fitting.candidate import Candidate
from fexlit.fitting.refining import untie
from fexlit.language.parser import parse_scalar
from fexlit.results.summary import describe

PROBLEMS = [
    Problem(domain={"len": [0, 1], "t": [0, 1], "lambda": [0, 1], "np": [0, 1]}, equation="u = 0"),
    Problem(dim=3, domain={"x": [0, 1], "t": [0, 1]}, equation="u = 0"),
]


def solution_of(formula, problem):
    return Solution(json.loads(json.dumps(describe(Candidate(formula, 0.0), problem.domain.axes))))


def sympy_value(solution, problem, point):
    x = sympy.IndexedBase("x", real=True)
    symbols = [
        x[int(name[1:])] if problem.dim and name != "t" else sympy.Symbol(name, real=True)
        for name in solution.variables
    ]
    return float(solution.sympy().doit().subs(dict(zip(symbols, point, strict=True))))


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("problem", PROBLEMS, ids=["named", "vector"])
def test_source_sympy_text_and_tensors_agree_on_random_trees(problem, seed):
    rng = np.random.default_rng(seed)
    formula = random_formula(problem, rng)
    formula = untie(formula) if seed % 3 == 0 else formula
    solution, points = solution_of(formula, problem), rng.uniform(0.1, 0.9, (5, 4))
    wanted = solution(points)
    module = {}
    exec(to_numpy_source(formula, problem.domain.axes), module)
    np.testing.assert_allclose(module["u"](points), wanted, rtol=1e-12)
    np.testing.assert_allclose(solution(torch.from_numpy(points)), wanted, rtol=1e-14)
    reparsed = parse_scalar(solution.formula, problem.scope)
    np.testing.assert_allclose(evaluate(reparsed, points), wanted, rtol=1e-12)
    assert sympy_value(solution, problem, points[0]) == pytest.approx(wanted[0], rel=1e-11)
    assert ElementTree.fromstring(f"<math>{MathMl(6)(formula)}</math>").tag == "math"


@pytest.mark.parametrize("seed", range(25))
@pytest.mark.parametrize("problem", PROBLEMS, ids=["named", "vector"])
def test_rewriting_keeps_the_function(problem, seed):
    rng = np.random.default_rng(seed)
    formula, points = random_formula(problem, rng), rng.uniform(0.1, 0.9, (5, 4))
    for rewrite in (normalise, expand, split_shifts):
        found = evaluate(rewrite(formula), points)
        np.testing.assert_allclose(found, evaluate(formula, points), rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize(
    "text", ["sum(x^2)/2", "exp(-0.4*pi^2*t)*sin(pi*x1)/3", "1e-20^t/sqrt(1 + t)", "erf(t) - 2^t"]
)
def test_latex_is_well_formed(text):
    solution = solution_of(parse_scalar(text, PROBLEMS[1].scope), PROBLEMS[1])
    assert MathTextParser("path").parse(solution._repr_latex_()).width > 0


def test_a_solution_is_differentiable_and_keeps_shapes():
    problem = Problem(domain={"x": [0, 1]}, equation="u = 0")
    solution = solution_of(parse_scalar("sin(2*x)", problem.scope), problem)
    x = torch.linspace(0, 1, 5, requires_grad=True)
    (slope,) = torch.autograd.grad(solution(x).sum(), x)
    torch.testing.assert_close(slope, 2 * torch.cos(2 * x))
    assert solution(0.25) == pytest.approx(np.sin(0.5))
    assert solution(np.zeros((2, 3, 1))).shape == (2, 3)
    with pytest.raises(FexlitError, match="1 columns"):
        solution(np.zeros((4, 2)))


def test_a_constant_solution_has_a_value_at_each_point():
    formula = parse_scalar("3", PROBLEMS[0].scope)
    module = {}
    exec(to_numpy_source(formula, PROBLEMS[0].domain.axes), module)
    for u in (module["u"], solution_of(formula, PROBLEMS[0])):
        assert u(np.zeros((2, 4))).tolist() == [3, 3]
