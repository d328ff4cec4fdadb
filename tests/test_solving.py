"""Whole searches, on small problems of each kind."""

import math

import numpy as np
import pytest
import torch
from helpers import HEAT, PENDULUM, POISSON, quick
from lightning.pytorch import Callback, Trainer

import fexlit
from fexlit import FexlitError, FexModule, Problem
from fexlit.callbacks import default_callbacks, stages
from fexlit.functionals.choice import FunctionalSettings
from fexlit.search import module as search_module
from fexlit.studies.plans import QUARTIC_ENERGY

ROD = {
    "domain": {"x": [0, 1]},
    "equation": "-u_xx + 2*u = (pi^2 + 2)*sin(pi*x)",
    "conditions": ["u = 0 on boundary"],
    "exact": "sin(pi*x)",
}
SHORT_PAPER = {
    "model": {"functional": {"interior_points": 300, "boundary_points": 100}},
    "stages": {"steps": 6},
    "pool": {"capacity": 3},
    "finetune": {"iterations": 300},
}


@pytest.mark.parametrize(
    ("name", "dim", "formula"),
    [
        ("poisson", 50, "0.5*sum(x^2)"),
        ("poisson", 2000, "0.5*sum(x^2)"),
        ("conservation", 11, "sin(t + pi*sum(x)/4)"),
        ("schrodinger", 18, "exp(sum(cos(x))/18)/3"),
    ],
)
def test_the_papers_problems(name, dim, formula):
    solution = quick(name, {"problem": {"dim": dim}})
    assert solution.formula == formula
    assert solution.relative_l2 < 1e-14


def test_free_weights_are_found_where_the_statement_does_not_show_them():
    problem = {
        "dim": 6,
        "domain": {"x": ["-inf", "inf"]},
        "eigenvalue": "k",
        "equation": "-lap(u) + sum((1 + i)*x^2)*u = k*u",
        "exact": "exp(-sum(sqrt(1 + i)*x^2)/2)",
    }
    stage = {"stages": {"trees": ["exp(L)"], "rounds": 1}}
    tied = quick(problem, stage, {"model": {"scorer": {"max_free_weights": 0}}})
    assert quick(problem, stage).relative_l2 < 1e-12 < 1e-4 < tied.relative_l2


def test_weights_given_as_a_list():
    weights = "[3, 1, 4, 1.5, 9, 2.6]"
    problem = POISSON | {"dim": 6, "equation": "lap(u) = 0", "exact": f"sum(({weights} + 1)*x)"}
    problem["conditions"] = [f"u = sum({weights}*x) + sum(x) on boundary"]
    assert quick(problem).relative_l2 < 1e-13


def test_each_mode_of_the_data_gets_its_own_rate():
    start = "u = sin(pi*x) - sin(3*pi*x)/2 + sin(6*pi*x)/5 on t = 0"
    problem = HEAT | {"equation": "u_t = u_xx/20", "conditions": ["u = 0 on boundary", start]}
    solution = quick(problem, {"stages": {"trees": ["modes(U(T))"], "steps": 2, "rounds": 1}})
    assert solution.status == "proved"
    assert "0.2*exp(-1.8*pi^2*t)*sin(6*pi*x)" in solution.formula


def test_a_piecewise_solution_is_found_and_proved():
    problem = {
        "domain": {"x": [0, 2]},
        "equation": "diff((2 + sign(x - 1))*u_x, x) = 0",
        "conditions": ["u = 2*x on boundary"],
    }
    solution = quick(problem)
    assert (solution.formula, solution.status) == ("2*x - abs(x - 1) + 1", "proved")


def test_growth_finds_a_sum_of_modes():
    solution = quick("wave", {"model": {"operators": {"from_statement": False}}})
    assert solution.status == "proved"
    t, x = np.random.default_rng(0).random((2, 20))
    modes = [np.cos(k * np.pi * t) * np.sin(k * np.pi * x) for k in (1, 3)]
    np.testing.assert_allclose(solution(np.stack([t, x], 1)), modes[0] + 0.3 * modes[1], atol=1e-13)


@pytest.mark.parametrize(("length", "time", "size"), [(1e-6, 1e-9, 1e-12), (1e4, 1e7, 1e9)])
def test_units_do_not_matter(length, time, size):
    problem = {
        "domain": {"t": [0, time], "x": [0, length]},
        "define": {"L": length, "T": time, "A": size},
        "equation": "u_t = 0.4*L^2/T*u_xx",
        "conditions": ["u = 0 on boundary", "u = A*sin(pi*x/L) on t = 0"],
        "exact": "A*exp(-0.4*pi^2*t/T)*sin(pi*x/L)",
    }
    assert quick(problem, {"trainer": {"max_steps": 12}}).relative_l2 < 1e-13


def test_the_error_falls_with_the_budget_where_there_is_no_closed_form():
    trees = {"stages": {"trees": ["U(X)", "best + U(X)"]}, "model": {"batch_size": 16}}
    short, long = (quick(PENDULUM, trees, {"trainer": {"max_steps": n}}) for n in (2, 7))
    assert short.status == long.status == "approximate"
    assert long.loss < short.loss / 100
    table = long.result["table"]
    assert len(table) > 2
    assert [row["loss"] for row in table] == sorted((row["loss"] for row in table), reverse=True)


def test_the_default_budget_and_the_tolerance_end_a_search(monkeypatch):
    monkeypatch.setattr(stages, "DEFAULT_BUDGET", 2)
    assert quick(PENDULUM).result["steps"] == 2
    assert quick(PENDULUM, {"stages": {"tolerance": 10.0}}).result["steps"] == 1


def test_the_scored_sequences_come_from_the_controller():
    module, seen = FexModule(Problem(**PENDULUM), batch_size=5, epsilon=0), []

    class ForceTanh(Callback):
        def on_train_batch_start(self, *_):
            module.controller.prior[0, module.workspace.vocabulary.names["unary"].index("tanh")] = (
                100
            )

    module.scorer.register_forward_pre_hook(
        lambda _, arguments: seen.extend(arguments[1][0].sequences.named())
    )
    callbacks = [ForceTanh(), stages.CandidatePool(), stages.ExpandingTrees(["U(X)"])]
    Trainer(callbacks=callbacks, max_steps=1, logger=False, enable_checkpointing=False).fit(module)
    assert seen == [["tanh"]] * 5


def test_a_users_own_operator(tmp_path, monkeypatch):
    (tmp_path / "my_operators.py").write_text(
        "import fexlit\nfexlit.register_operator('softplus', lambda z, f: f.log(1 + f.exp(z)))"
    )
    monkeypatch.syspath_prepend(tmp_path)
    problem = {
        "domain": {"x": [-3, 3]},
        "equation": "u_x = 1/(1 + exp(-x))",
        "conditions": ["u = log(1 + exp(3)) on x = 3"],
    }
    operators = {"imports": ["my_operators"], "unary": ["softplus"]}
    solution = quick(problem, {"model": {"operators": operators}, "stages": {"trees": ["U(X)"]}})
    assert solution.formula == "log(exp(x) + 1)"


@pytest.mark.parametrize(
    ("operator", "inner", "exact"),
    [("derivative_x", "tanh", "1 - tanh(x)^2"), ("antiderivative_x", "gauss", "erf(x)")],
)
def test_the_derivative_and_antiderivative_operators(operator, inner, exact):
    problem = {"domain": {"x": [0, 1]}, "equation": f"u = {exact}", "exact": exact}
    stage = {"trees": [f"U({inner}(X))"], "rounds": 1}
    layer = {"model": {"operators": {"unary": [operator]}}, "stages": stage}
    assert quick(problem, layer).relative_l2 < 1e-9


def test_a_residual_given_as_a_function():
    def residual(x, u, u_x):
        return torch.asinh(u_x) - torch.asinh(-2 * u)

    problem = Problem(domain={"x": [0, 1]}, equation=residual, conditions=["u = 1 on x = 0"])
    solution = quick(problem)
    assert (solution.formula, solution.status) == ("exp(-2*x)", "converged")


@pytest.mark.parametrize(
    ("name", "error"), [("least_squares", 1e-14), ("weak", 1e-9), ("ritz", 1e-3)]
)
def test_each_functional_solves_a_known_problem(name, error):
    layer = {
        "model": {
            "functional": {"name": name},
            "operators": {"unary": ["sin", "exp"]},
            "batch_size": 16,
        },
        "stages": {"trees": ["U(X)"], "steps": 2, "rounds": 1},
    }
    assert quick(ROD, layer).relative_l2 < error


@pytest.mark.parametrize(
    ("name", "change", "reason"),
    [
        ("ritz", HEAT, "without time"),
        ("ritz", {"equation": "-u_xx + u^3 = 1"}, "nonlinear"),
        ("weak", {"equation": "-u_xx + u_x = 1"}, "other terms"),
        ("weak", {"conditions": ["u_n = 0 on boundary"]}, "Dirichlet"),
        ("rayleigh", {}, "eigenvalue"),
        ("least_squares", {"eigenvalue": "k", "equation": "-u_xx = k*u"}, "eigenvalue"),
        ("auto", {"eigenvalue": "k", "equation": "-u_xx = k*u^2"}, "linear in u"),
    ],
)
def test_a_functional_refuses_an_equation_that_it_does_not_fit(name, change, reason):
    with pytest.raises(FexlitError, match=reason):
        FexModule(Problem(**ROD | change), functional=FunctionalSettings(name))


def test_the_papers_recipe_converges_on_poisson():
    only = {"unary": ["id", "one"], "leaf": ["square", "zero", "id"]}
    solution = quick(POISSON, "paper", SHORT_PAPER, {"model": {"operators": only}})
    assert solution.result["fits"] == 60
    assert solution.relative_l2 < 1e-4


def test_the_papers_two_functionals_for_an_average():
    workspace = FexModule(
        Problem(**POISSON | {"equation": "u_x1 = 0*u + u", "conditions": ["average(u) = 5"]}),
        functional=FunctionalSettings("paper"),
    ).workspace
    two = search_module.Candidate(fexlit.expression.nodes.number(2), 0.0).formula
    assert workspace.problems.search.loss(two) == pytest.approx(2**2 / 2**3)
    assert workspace.problems.tuning.loss(two) == pytest.approx(2**2 + (2 - 5) ** 2)


@pytest.mark.parametrize(
    ("problem", "eigenvalue"),
    [
        (
            {
                "dim": 6,
                "domain": {"x": ["-inf", "inf"]},
                "equation": "-lap(u) + 4*sum(x^2)*u = k*u",
            },
            12,
        ),
        (
            {
                "domain": {"x": [0, 2]},
                "equation": "u_xx + k*u = 0",
                "conditions": ["u = 0 on x = 0", "u_x = 0 on x = 2"],
            },
            math.pi**2 / 16,
        ),
    ],
)
def test_the_smallest_eigenvalue_is_found(problem, eigenvalue):
    solution = quick(problem | {"eigenvalue": "k"})
    assert solution.status == "proved"
    assert solution.eigenvalue == pytest.approx(eigenvalue, rel=1e-13)


def test_the_quartic_eigenvalue_lies_within_its_standard_error():
    lowering = np.diag(np.sqrt(np.arange(1, 120)), 1)
    x = (lowering + lowering.T) / np.sqrt(2)
    hamiltonian = np.diag(2 * np.arange(120) + 1) + 0.1 * np.linalg.matrix_power(x, 4)
    assert np.linalg.eigvalsh(hamiltonian[:100, :100])[0] == pytest.approx(
        QUARTIC_ENERGY, rel=1e-12
    )
    layer = {"stages": {"trees": ["exp(P4)"], "rounds": 1}}
    result = quick("quartic-oscillator", layer).result
    assert result["status"] == "approximate"
    error = abs(result["eigenvalue"] - 10 * QUARTIC_ENERGY)
    assert error < 5 * result["eigenvalue_standard_error"] + 1e-5 < 1e-3


def test_the_alternating_iteration_improves_on_the_rayleigh_quotient():
    layers = [{"problem": {"dim": 2}}, "paper", SHORT_PAPER, {"finetune": {"alternations": 6}}]
    errors = np.abs(
        np.array(quick("harmonic-oscillator", *layers).result["eigenvalue_iterates"]) - 2
    )
    assert errors[-1] < 1e-8 < errors[0]


def test_a_device_without_float64_falls_back_with_a_message(monkeypatch):
    monkeypatch.setattr(search_module, "has_float64", lambda device: False)
    with pytest.warns(UserWarning, match="no float64"):
        assert quick(POISSON).formula == "0.5*sum(x^2)"


def test_a_whole_run_names_the_device_of_every_tensor():
    module, callbacks = FexModule(Problem(**HEAT)), default_callbacks()
    trainer = Trainer(callbacks=callbacks, max_epochs=-1, logger=False, enable_checkpointing=False)
    with torch.device("meta"):
        trainer.fit(module)
    assert callbacks[3].solution.status == "proved"


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("layers", [[], ["paper", SHORT_PAPER]])
def test_cuda(layers):
    torch.cuda.reset_peak_memory_stats()
    solution = quick(POISSON, *layers, {"trainer": {"accelerator": "cuda"}})
    assert torch.cuda.max_memory_allocated() > 100_000
    assert solution.relative_l2 < (1 if layers else 1e-14)
