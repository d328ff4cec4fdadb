"""Many dimensions without symmetry: expansions, moving data, reduced guides and named arrays."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import formula_in, quick, result_in, sampled_of
from scipy.linalg import expm
from scipy.stats import norm

from fexlit import Problem
from fexlit.cli import main
from fexlit.expression import nodes
from fexlit.expression.program import evaluate, evaluate_tensor
from fexlit.finishing.correcting import corrected_at_focus
from fexlit.fitting.candidate import Candidate
from fexlit.fitting.expanding import Expander
from fexlit.fitting.refining import refine
from fexlit.geometry import sampling
from fexlit.guides.numerical import find_guide
from fexlit.guides.paths import RandomPaths
from fexlit.reasons import Declined
from fexlit.search.course import Standing
from fexlit.search.expansions.course import Growing
from fexlit.search.plan import Plan
from fexlit.seeding import generator
from fexlit.suggesting.moving import set_moving, with_a_further_power
from fexlit.trees.expansion import Expansion, Generator, Outline

DIM = 5
INDEX, RING = np.arange(1, DIM + 1), np.roll(np.eye(DIM), 1, axis=1)
EXPANSIONS = {"stages": {"trees": ["expansions"], "steps": 6, "rounds": 1}}
SPRINGS = {
    "dim": DIM,
    "domain": {"x": ["-inf", "inf"]},
    "eigenvalue": "E",
    "equation": "-lap(u) + (sum(i*x^2) + sum(x*shift(x, 1)))*u = E*u",
}


def backward(equation, data, **rest):
    return {
        "dim": DIM,
        "domain": {"t": [0, 1], "x": ["-inf", "inf"]},
        "focus": {"t": 0, "x": 0.5},
        "equation": equation,
        "conditions": [f"u = {data} on t = 1"],
    } | rest


def error_of(sampled, formula, exact):
    wanted = np.array([exact(t, np.array(x)) for t, *x in sampled.samples])
    return np.linalg.norm(evaluate(formula, sampled.samples) - wanted) / np.linalg.norm(wanted)


def test_the_jacobian_of_an_expansion_agrees_with_autograd():
    expander = Expander(sampled_of(backward("u_t + sum(i*u_xx) = 0", "sum(x^2)")))
    outline, rng = Outline(False, 3, 2, 4, True), np.random.default_rng(0)
    expansion, points = Expansion(expander.setting, outline), expander.sampled.samples[:3]
    constants, scale = rng.normal(size=outline.size(DIM)), rng.random((3, DIM))
    matrix = np.cov(rng.normal(size=(DIM, 9)))
    rate, growth, drift = (
        rng.normal(size=(3, 1)),
        rng.normal(size=(3, 1)),
        rng.normal(size=(3, DIM)),
    )
    operator = Generator(rate, drift, scale**2 * np.diag(matrix), [(scale, matrix)], growth)

    def u(point):
        return evaluate_tensor(expansion.formula(constants), point[None]).sum()

    for k, point in enumerate(torch.from_numpy(points)):
        slopes = torch.autograd.functional.jacobian(u, point).numpy()
        curvatures = torch.autograd.functional.hessian(u, point).numpy()[1:, 1:]
        wanted = rate[k, 0] * slopes[0] + drift[k] @ slopes[1:] + growth[k, 0] * u(point).item()
        wanted += (np.outer(scale[k], scale[k]) * matrix * curvatures).sum() / 2
        assert expansion.applied(operator, points)[k] @ constants == pytest.approx(wanted)


def test_coupled_oscillators_get_their_ground_state_with_its_matrix_named_once():
    solution = quick(SPRINGS, EXPANSIONS, {"results": {"report": True}})
    lowest = np.sqrt(np.linalg.eigvalsh(np.diag(INDEX) + (RING + RING.T) / 2)).sum()
    assert solution.eigenvalue == pytest.approx(lowest, rel=1e-9)
    assert solution.parts["A1"].startswith("matrix([[") and "A1 @ x" in solution.parts["u"]
    *definitions, (_, whole) = solution.parts.items()
    restated = Problem(**SPRINGS, define=dict(definitions), exact=whole)
    points = np.random.default_rng(0).normal(size=(9, DIM))
    assert evaluate(restated.exact, points) == pytest.approx(solution(points), rel=1e-12)
    assert "vectors and matrices" in (solution.folder / "report.html").read_text()


@pytest.mark.parametrize(("least_loss", "wanted"), [(1e-6, "expansions"), (1e-7, "rival")])
def test_expansions_get_more_turns_only_while_they_are_ahead(least_loss, wanted):
    courses = {name: Growing(SimpleNamespace(name=name)) for name in ("expansions", "rival")}
    courses["expansions"].best = Candidate(nodes.ONE, 1e-6)
    lead = SimpleNamespace(is_mid_stage=False, number_after=lambda *_: 1)
    plan = Plan("edits", lead, courses, takes_turns=True)
    plan.work_of = {"edits": 9.0, "expansions": 3.0, "rival": 1.0}
    standing = Standing(None, None, 0.0, False, least_loss=least_loss)
    assert plan.next_stage(courses["rival"].next_stage(standing), standing).family == wanted


def test_an_expansion_resumes_to_the_same_formula():
    problem = backward("u_t + lap(u) - dot(i*x, grad(u)) = 0", "sum(x^2)")
    first = quick(problem, EXPANSIONS, {"trainer": {"max_steps": 3}}, root="first")
    resumed = ["fit", "--ckpt_path", str(first.folder / "last.ckpt"), "--trainer.max_steps", "6"]
    assert main(resumed) == 0
    assert result_in("first")["parts"] == quick(problem, EXPANSIONS, root="whole").parts


def test_a_different_function_of_each_component_is_found():
    sampled = sampled_of(backward("u_t + lap(u)/2 = 0", "sum(cos(i*x/3))"))
    expander, rng = Expander(sampled), np.random.default_rng(0)
    fitted = expander.fit(expander.start(False), Outline(False, 4, 0, 12), rng)

    def exact(t, x):
        return np.exp(-((INDEX / 3) ** 2) * (1 - t) / 2) @ np.cos(INDEX * x / 3)

    assert error_of(sampled, expander.formula(fitted), exact) < 2e-3


def test_the_direction_of_the_data_turns_with_the_drift():
    sampled = sampled_of(
        backward("u_t + lap(u)/2 + dot(shift(x, 1), grad(u)) = 0", "exp(sum(i*x)/20)")
    )
    expander = Expander(sampled)
    elapsed, vector = nodes.part("f0", expander.setting.elapsed), expander.setting.vector
    formula = set_moving(expander.data, elapsed, vector)
    for power in range(2, 6):
        formula = refine(sampled, with_a_further_power(formula, elapsed, vector, power), 30)[0]
    roots, weights = np.polynomial.legendre.leggauss(8)

    def exact(t, x):
        turned = [INDEX / 20 @ expm(RING * (1 - t) * (root + 1) / 2) for root in roots]
        variance = (1 - t) / 2 * weights @ np.square(turned).sum(axis=1)
        return np.exp(INDEX / 20 @ expm(RING * (1 - t)) @ x + variance / 2)

    assert error_of(sampled, formula, exact) < 1e-4


def test_a_stiff_drift_keeps_its_region_in_the_well():
    wells = backward("u_t + lap(u)/2 - sum(20*x*(x^2 - 1)*grad(u)) = 0", "sum(x^2)")
    domain = sampled_of(wells | {"focus": {"t": 0, "x": -1}}).functional.domain
    points = sampling.uniform(domain, 400, np.random.default_rng(0))
    assert points[points[:, 0] > 0.2, 1:].std() == pytest.approx(80**-0.5, rel=0.25)


def option(payoff, rate=0.0):
    equation = f"max(u_t + {rate}*(dot(x, grad(u)) - u) + 0.08*sum(x^2*u_xx), {payoff} - u) = 0"
    domain = {"t": [0, 1], "x": [0, "inf"]}
    return backward(equation, payoff, domain=domain, focus={"t": 0, "x": 1})


def test_early_exercise_on_a_geometric_mean_has_a_guide():
    guide = find_guide(sampled_of(option("max(1 - exp(mean(log(x))), 0)", 0.05)).functional)
    steps, variance, drift = 3000, 0.16 / DIM, 0.05 - 0.08

    def payoffs(k):
        moves = np.sqrt(variance / steps) * (2 * np.arange(k + 1) - k)
        return (1 - np.exp(drift * k / steps + moves)).clip(min=0)

    values = payoffs(steps)
    for k in reversed(range(steps)):
        values = np.maximum(np.exp(-0.05 / steps) * (values[1:] + values[:-1]) / 2, payoffs(k))
    assert guide.values(np.array([[0.0, *[1] * DIM]]))[0] == pytest.approx(values[0], rel=3e-4)


def test_an_arithmetic_mean_is_no_diffusion_by_itself():
    with pytest.raises(Declined):
        find_guide(sampled_of(option("max(1 - mean(x), 0)", 0.05)).functional)


def test_a_rough_formula_gets_the_mean_over_paths_at_the_focus():
    sampled = sampled_of(backward("u_t + lap(u)/2 = 0", "max(sum(x) - 2, 0)"))
    corrected = corrected_at_focus(sampled, nodes.ZERO)
    wanted = 0.5 * norm.cdf(0.5 / DIM**0.5) + DIM**0.5 * norm.pdf(0.5 / DIM**0.5)
    focus = sampled.functional.problem.focus[None]
    assert evaluate(corrected, focus)[0] == pytest.approx(wanted, rel=0.06)
    exact = sampled_of(backward("u_t + lap(u)/2 = 0", "sum(x)"))
    assert corrected_at_focus(exact, formula := formula_in(exact, "sum(x)")) is formula


def test_leaving_the_data_in_an_instant_counts_as_error():
    sampled = sampled_of(backward("u_t + lap(u)/2 - dot(40*x, grad(u)) = 0", "sum(x^2)"))
    jumping = formula_in(sampled, "t^10000000*(sum(x^2) - 1) + 1")
    assert RandomPaths(sampled.functional.problem).relative_error(jumping, 64, generator(0)) > 0.2
