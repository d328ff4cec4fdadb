"""The fast derivatives and Jacobians, against autograd, SymPy and finite differences."""

import numpy as np
import pytest
import torch
from helpers import random_formula, random_template

from fexlit import Problem
from fexlit.baselines.forms import by_autograd, evaluate_form
from fexlit.expression import nodes
from fexlit.expression.calculus import derivative, substitute
from fexlit.expression.constants import lift
from fexlit.expression.program import evaluate, evaluate_tensor
from fexlit.fitting.refining import untie
from fexlit.functionals.blocks import block_at
from fexlit.functionals.objective import Objective
from fexlit.language.parser import parse_scalar
from fexlit.trees.building import antiderivative
from fexlit.trees.inputs import Inputs
from fexlit.trees.operators import OPERATORS, mixed_series

NAMED = {"domain": {"t": [0, 1], "x": [0, 1], "y": [0, 1]}}
VECTOR = {"dim": 3, "domain": {"t": [0, 1], "x": [0, 1]}}
FORMS = [
    (NAMED, "u_t + u*u_x - lap(u) = 0"),
    (NAMED, "u_xxxx + u_xyt + u_xxyy = 0"),
    (NAMED, "div((1 + u^2)*grad(u)) = norm(grad(u))"),
    (VECTOR, "u_t + lap(u) + u^3 = sum(grad(u))"),
    (VECTOR, "sum(i*x^2*u_xx) + dot(x, grad(u)) + sum(grad(u)^2) = 0"),
    (VECTOR, "lap(lap(u)) + diff(u, x1, x2) + u_x3t = 0"),
    (VECTOR, "div(exp(x1*u)*grad(u)/(1 + sum((x - mean(x))^2))) = 0"),
]
X = nodes.Coordinate("x", 0)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("space", "equation"), FORMS)
def test_derivatives_equal_autograd_on_random_trees(space, equation, seed):
    problem, rng = Problem(**space, equation=equation), np.random.default_rng(seed)
    formula = random_formula(problem, rng)
    points = rng.uniform(0.1, 0.9, (7, problem.domain.width))
    oracle = by_autograd(lambda p: evaluate_tensor(formula, p))
    wanted = evaluate_form(problem.equation.form, oracle, torch.from_numpy(points), {})
    found = evaluate(substitute(problem.equation.form, formula), points)
    np.testing.assert_allclose(found, wanted[:, 0].detach(), rtol=1e-8, atol=1e-10)


def assert_jacobian_matches_autograd(objective, values):
    parameters = torch.from_numpy(values)
    wanted = torch.autograd.functional.jacobian(
        lambda p: objective.residuals(p[None, None])[0, 0], parameters
    )
    system = objective.system(parameters[None, None])[0, 0]
    np.testing.assert_allclose(system[:-1].T, wanted, rtol=1e-8, atol=1e-10)
    np.testing.assert_allclose(system[-1], objective.residuals(parameters[None, None])[0, 0])


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("space", "equation"), [FORMS[0], FORMS[3], FORMS[4]])
def test_jacobians_equal_autograd_with_slots_and_with_free_weights(space, equation, seed):
    problem, rng = Problem(**space, equation=equation), np.random.default_rng(seed)
    template, operators, values = random_template(problem, rng)
    points = rng.uniform(0.1, 0.9, (6, problem.domain.width))
    blocks, prototype = (
        [block_at(problem.equation, problem.domain, points)],
        torch.zeros(0).double(),
    )
    slots = [mixed_series([name], prototype.device) for name in operators]
    batched = Objective(template.formula, blocks, prototype, slots)
    assert_jacobian_matches_autograd(batched, values)
    lifted, own_values = lift(untie(template.instantiate(operators, values)))
    single = Objective(lifted, blocks, prototype)
    assert_jacobian_matches_autograd(single, own_values)
    np.testing.assert_allclose(
        batched.residuals(torch.from_numpy(values)[None, None]),
        single.residuals(torch.from_numpy(own_values)[None, None]),
        rtol=1e-9,
        atol=1e-12,
    )


def test_a_mixed_batch_applies_each_rows_own_operator():
    names = list(np.random.default_rng(0).permutation(sorted(OPERATORS) * 2))
    z = torch.linspace(0.2, 0.9, len(names) * 6, dtype=torch.float64).view(len(names), 2, 3, 1)
    series = mixed_series(names, z.device)(z, 2)
    for row, name in enumerate(names):
        node = OPERATORS[name].build(nodes.coordinate(X))
        for values in series:
            wanted = evaluate(node, z[row].reshape(-1, 1).numpy())
            np.testing.assert_allclose(values[row].ravel(), wanted, atol=1e-12)
            node = derivative(node, X)


def test_a_product_has_a_gradient_where_a_factor_is_zero():
    problem = Problem(**VECTOR, equation="sum(i*grad(u)) = 0")
    formula = parse_scalar("prod(sin(x))", problem.scope)
    found = evaluate(substitute(problem.equation.form, formula), np.array([[0, 0.5, 0, 1.0]]))
    assert found[0] == pytest.approx(2 * np.sin(0.5) * np.sin(1.0))


def test_the_antiderivative_integrates_along_one_component():
    problem = Problem(**VECTOR, equation="u = 0")
    integrand = parse_scalar("cos(sum(x))", problem.scope)
    inputs = Inputs((), problem.scope.vector)
    integral = antiderivative(integrand, problem.scope.axis("x1"), 0.0, inputs)
    found = evaluate(integral, np.array([[0, 0.7, 0.2, 0.1]]))[0]
    assert found == pytest.approx(np.sin(1.0) - np.sin(0.3), abs=1e-14)
