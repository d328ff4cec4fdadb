"""The policy of the default search, its edits, and the closed forms that it must reach."""

import math
from collections import Counter

import numpy as np
import pytest
import torch
from helpers import HEAT, PENDULUM, ROOT, formula_in, kit_of, quick, sampled_of, scored_by
from scipy.special import erf, erfc, spherical_in, spherical_jn

from fexlit import FexModule, Problem
from fexlit.application import Application
from fexlit.configuration import read_config
from fexlit.expression.cardinal import cardinal
from fexlit.expression.constants import count_functions
from fexlit.expression.program import evaluate
from fexlit.fitting.candidate import Candidate
from fexlit.search.controller import Drawn, FullyConnected, risk_seeking_loss
from fexlit.search.edits.territory import Territory
from fexlit.search.policy import Policy
from fexlit.search.stage import Opening
from fexlit.search.trees.moves import MOVES
from fexlit.search.vocabulary import OperatorSettings
from fexlit.trees.tree import parse_tree

NAMES = ["exp", "sin", "tanh", "log"]
LINE = {"domain": {"x": [0, 2]}, "equation": "u_x = 0"}


def draw(policy, tree, count=64, seed=0):
    module = FexModule(Problem(**LINE), operators=OperatorSettings(unary=NAMES), prior=False)
    module.use_policy(True)
    opening = Opening(parse_tree(tree))
    offered = module._options(opening)
    return Drawn(opening, offered, policy.sample(offered, count, 0.0, np.random.default_rng(seed)))


def test_an_operator_learnt_on_a_small_tree_is_preferred_on_a_larger_one():
    policy = Policy()
    optimiser = policy.optimiser(0.06)
    for seed in range(4):
        drawn = draw(policy, "U(X)", seed=seed)
        scores = torch.tensor([float(s == ["tanh"]) for s in drawn.proposal.sequences.named()])
        optimiser.zero_grad()
        risk_seeking_loss(drawn.sample.log_likelihood(), scores, 0.9)[0].backward()
        optimiser.step()
    drawn = draw(policy, "U(U(X))*U(X)")
    assert (drawn.sample.log_probabilities[0, :, NAMES.index("tanh")].exp() > 0.4).all()


def test_draws_follow_the_probabilities_and_miss_no_likely_option():
    drawn = draw(Policy(), "U(X)*U(X)", count=40)
    for column in zip(*drawn.proposal.sequences.named(), strict=True):
        assert Counter(column) == dict.fromkeys(NAMES, 10)
    assert drawn.sample.log_likelihood().tolist() == pytest.approx([2 * math.log(0.25)] * 40)


@pytest.mark.parametrize(
    ("text", "count"),
    [("x^3 + x", 0), ("exp(-(x - 1)^2)", 1), ("1/cosh(x)^2", 1), ("sin(x)/sqrt(1 + exp(x))", 3)],
)
def test_functions_are_counted_as_operators(text, count):
    assert count_functions(formula_in(sampled_of(LINE), text)) == count


@pytest.mark.parametrize(
    ("found", "tree", "operator", "wanted"),
    [
        ("0.9*tanh(0.7*x + 0.1) + 1.1*x", "U(swap)", "atan", "atan(0.8*x) + x"),
        ("1.1*exp(0.9*x + 0.1)", "inner + U(X)", "sin", "exp(x + sin(2*x)/4)"),
        ("0.9*sin(2.1*x)*exp(-0.5*x)", "cofactor*U(X)", "reciprocal", "sin(2*x)/(1 + x)"),
        ("0.9*sin(3.1*x) + 1.1*x", "term*U(X)", "exp", "exp(-x/3)*sin(3*x) + x"),
    ],
)
def test_an_edit_at_some_site_reaches_the_solution(found, tree, operator, wanted):
    description = {"domain": LINE["domain"], "equation": f"u = {wanted}"}
    module, shape = FexModule(Problem(**description)), parse_tree(tree, MOVES)
    origin = Candidate(formula_in(sampled_of(description), found, fitted=True), 1.0)
    sites = MOVES[shape.move()].origins(origin)
    losses = [
        min(scored_by(module, shape, [[operator]] * 3, site, 0).losses) for site in sites[::-1]
    ]
    assert min(losses) < 1e-24


@pytest.mark.parametrize(
    ("layer", "kind"),
    [
        ({}, Policy),
        ({"model": {"controller": "mlp"}}, FullyConnected),
        ({"stages": {"trees": ["U(X)*U(X)"]}}, FullyConnected),
        ({"stages": {"rounds": 1}}, FullyConnected),
    ],
)
def test_the_policy_searches_only_where_nothing_else_is_asked_for(layer, kind):
    application = Application(Problem(**HEAT), [{"results": {"report": False}}, layer], True)
    assert application.run().status == "proved"
    assert type(application.model.controller) is kind


def test_the_policy_resumes_where_it_stopped():
    whole = quick(PENDULUM, {"trainer": {"max_steps": 8}})
    part = quick(PENDULUM, {"trainer": {"max_steps": 4}})
    resumed = quick(PENDULUM, {"trainer": {"max_steps": 8}}, resume=part.folder)
    assert (resumed.formula, resumed.result["fits"]) == (whole.formula, whole.result["fits"])
    weights = [
        torch.load(run.folder / "last.ckpt")["state_dict"]["controller.weights"]
        for run in (whole, resumed)
    ]
    assert weights[0].any() and torch.equal(*weights)


@pytest.mark.parametrize(("sign", "oracle"), [(-1, spherical_jn), (1, spherical_in)])
def test_sinc_and_its_relatives_agree_with_the_bessel_functions(sign, oracle):
    z = np.geomspace(1e-9, 30, 200)
    for order in range(6):
        found = cardinal(order, sign, torch.from_numpy(z)).numpy()
        np.testing.assert_allclose(found, oracle(order, z) / z**order, rtol=1e-10)


def test_a_damped_oscillator_is_proved_with_algebraic_constants():
    solution = quick(
        "y'' + 0.4 y' + 7 y = 0", domain={"t": [0, 6]}, conditions=["y(0) = 0.5", "y'(0) = 1"]
    )
    t, omega = np.linspace(0, 6, 9), np.sqrt(6.96)
    wanted = np.exp(-0.2 * t) * (0.5 * np.cos(omega * t) + 1.1 / omega * np.sin(omega * t))
    assert solution.status == "proved"
    np.testing.assert_allclose(solution(t), wanted, atol=1e-14)


@pytest.mark.parametrize(
    ("domain", "equation", "conditions", "wanted"),
    [
        (
            [0, "inf"],
            "u_t = 0.5*u_xx",
            ["u = 20 on t = 0", "u = 100 on x = 0"],
            lambda t, x: 100 - 80 * erf(x / np.sqrt(2 * t)),
        ),
        (
            [0, "inf"],
            "u_t + u_x = 0.5*u_xx",
            ["u = 0 on t = 0", "u = 1 on x = 0"],
            lambda t, x: (
                (erfc((x - t) / np.sqrt(2 * t)) + np.exp(2 * x) * erfc((x + t) / np.sqrt(2 * t)))
                / 2
            ),
        ),
        (
            [0, 1],
            "u_t = u_xx + 2*u_x/x",
            ["u = sin(pi*x)/x on t = 0", "u_x = 0 on x = 0", "u = 0 on x = 1"],
            lambda t, x: np.exp(-(np.pi**2) * t) * np.pi * np.sinc(x),
        ),
    ],
    ids=["similarity", "erf pair", "sphere"],
)
def test_fronts_and_spherical_modes_are_found(domain, equation, conditions, wanted):
    solution = quick(equation, domain={"t": [0, 1], "x": domain}, conditions=conditions)
    t, x = np.linspace(0.1, 1, 7), np.linspace(0, 1, 7)
    assert solution.status != "approximate"
    np.testing.assert_allclose(solution(np.stack([t, x], 1)), wanted(t, x), atol=1e-11)


def test_generated_problems_are_seeded_and_solved_by_their_formula(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    from benchmarks.generating import generate
    from fexlit.expression.calculus import substitute

    for seed in range(9):
        assert generate(seed) == generate(seed) != generate(seed + 36)
        problem = Problem(**generate(seed))
        points = np.tile(problem.domain.middle + 0.1, (2, 1))
        for statement in problem.statements:
            assert np.abs(evaluate(substitute(statement.form, problem.exact), points)).max() < 1e-9


@pytest.mark.parametrize(
    "path",
    sorted(
        p for name in ("high", "general") for p in ROOT.glob(f"benchmarks/problems/{name}/*.yaml")
    ),
    ids=lambda path: path.stem,
)
def test_every_task_of_the_ansatze_starts_from_a_finite_loss(path):
    territory = Territory(kit_of(read_config(path)["problem"]))
    for name in territory.tasks:
        with np.errstate(all="ignore"):
            turn = territory.job(name, 99, list, np.zeros((1, 6), int), np.random.default_rng(0))
            report = turn()
        assert np.isfinite(report.island.pool["loss"]).all() and len(report.island.pool)


def test_weights_that_the_statement_gives_need_no_refit_with_hundreds_of_them(monkeypatch):
    released = []
    monkeypatch.setattr("fexlit.fitting.jobs.untie", lambda f: released.append(f) or f)
    solution = quick(ROOT / "benchmarks/problems/scale/weighted-poisson-500.yaml")
    assert (solution.status, released) == ("proved", [])
