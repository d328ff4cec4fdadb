"""The compiled interpreter, against the expression graph and known values."""

import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from helpers import HEAT, PENDULUM, formula_in, kit_of, random_formula

from fexlit import Problem
from fexlit.expression import nodes
from fexlit.expression.calculus import derivative
from fexlit.expression.functions import FUNCTIONS
from fexlit.expression.printing import printed_size
from fexlit.expression.program import evaluate
from fexlit.functionals.objective import Objective
from fexlit.search.edits.judging import fitted
from fexlit.tapes import compiling, storing
from fexlit.tapes.alphabet import HOLE, Alphabet
from fexlit.tapes.batched import fit_in_batches
from fexlit.tapes.editing import CHOICES, EDITS, edit_tapes
from fexlit.tapes.fitting import find_jets, fit_tapes
from fexlit.tapes.grafting import SOURCES
from fexlit.tapes.layout import MAX_NODES, new_tapes
from fexlit.tapes.sites import PLACES
from fexlit.tapes.targets import _new_rows, values_target
from fexlit.trees.operators import OPERATORS

NO_BAR = np.full(2 * MAX_NODES, np.inf)
BURGERS = {
    "domain": {"t": [0, 1], "x": [-1, 2]},
    "equation": "u_t + u*u_x + sin(u)*x = u_xx/4 + u_xxt",
    "conditions": ["u = tanh(x) on t = 0", "u_x + u^2 = t on x = 2"],
}
SYSTEM = {
    "unknowns": ["u", "v"],
    "domain": {"t": [0, 2]},
    "equations": ["u' = v*u", "v'' = exp(-u)"],
    "conditions": ["u(0) = 1", "v(0) = 0", "v'(2) = u(2)"],
}
MANY = {
    "dim": 30,
    "domain": {"t": [0, 1], "x": [-1, 1]},
    "equation": "u_t + lap(u) = sum(grad(u)^2)",
    "conditions": ["u = 1 on t = 1"],
}
PERIODIC = HEAT | {"conditions": ["periodic in x", "u = sin(2*pi*x) on t = 0"]}
EIGEN = {"domain": {"x": ["-inf", "inf"]}, "eigenvalue": "E", "equation": "-u_xx + x^4*u = E*u"}


def loss_by_the_graph(kit, formula):
    objective = Objective(formula, kit.blocks, kit.sampled.prototype)
    return float(objective.residuals(torch.zeros(1, 1, 0, dtype=torch.float64)).square().sum())


def loss_of(kit, tapes):
    fit_tapes(kit.alphabet.machine, kit.judge, tapes, NO_BAR, 0)
    return tapes["loss"]


@pytest.mark.parametrize("description", [BURGERS, SYSTEM, MANY, PERIODIC, EIGEN, PENDULUM])
def test_every_child_has_the_loss_that_the_expression_graph_gives_it(description):
    kit, rng = kit_of(description), np.random.default_rng(0)
    stock, machine = kit.stock(kit.judge, new_tapes(0), kit.variables), kit.alphabet.machine
    start = 0.3 * nodes.call("exp", -0.2 * kit.variables[-1]) + 0.1 * kit.variables[0]
    pool, agree = kit.tapes([start], kit.unknowns), []
    for seed in range(6):
        most = [len(pool), len(EDITS), len(SOURCES), len(stock.operators), len(PLACES), 2]
        rows, children = rng.integers(most, size=(24, len(CHOICES))), new_tapes(24)
        edit_tapes(machine, kit.judge, stock, pool, np.arange(len(pool)), rows, seed, 99, children)
        pool = children[loss_of(kit, children) < 1e2]
        for tape in pool[:6]:
            wanted = loss_by_the_graph(kit, kit.alphabet.formula(tape))
            agree += [tape["loss"] == pytest.approx(wanted, rel=1e-9)] if wanted < np.inf else []
    # A few children have a pole, or the end of a function's range, at one of the points.
    assert len(agree) > 15 and np.mean(agree) > 0.75


def test_jets_are_the_derivatives_of_random_formulas():
    problem = Problem(domain={"x": [0, 1], "y": [0, 1]}, equation="u = 0")
    axes, rng = problem.domain.axes, np.random.default_rng(1)
    alphabet, points = Alphabet([nodes.coordinate(a) for a in axes], 3), rng.random((9, 2))
    target = values_target(alphabet, points, np.zeros(9), np.ones(9))
    target = target._replace(rows=_new_rows(alphabet, points, {(2, 1)}, 1))
    formulas = [random_formula(problem, rng) for _ in range(25)]
    alphabet.learn(formulas)
    formulas = [formula for formula in formulas if len(alphabet.tapes([formula]))]
    jets = np.zeros((len(formulas), 6 * 9))
    find_jets(alphabet.machine, target, alphabet.tapes(formulas), jets)
    assert len(formulas) > 15
    for formula, jet in zip(formulas, jets, strict=True):
        highest = derivative(derivative(derivative(formula, axes[0]), axes[0]), axes[1])
        np.testing.assert_allclose(jet[:9], evaluate(formula, points), atol=1e-12)
        np.testing.assert_allclose(2 * jet[-9:], evaluate(highest, points), atol=1e-10)


@pytest.mark.parametrize("name", [n for n in FUNCTIONS if n in OPERATORS and n != "floor"])
def test_an_operator_has_its_own_values_and_slopes_on_a_tape(name):
    axis = nodes.Coordinate("x", 0)
    x, points = nodes.coordinate(axis), np.geomspace(1e-3, 30, 97)[:, None]
    alphabet, formula = Alphabet([x], 1), OPERATORS[name].build(x) + x
    alphabet.learn([formula])
    target = values_target(alphabet, points, np.zeros(97), np.ones(97))
    target, jets = target._replace(rows=_new_rows(alphabet, points, {(1,)}, 1)), np.zeros((1, 194))
    find_jets(alphabet.machine, target, alphabet.tapes([formula]), jets)
    wanted = np.concatenate([evaluate(f, points) for f in (formula, derivative(formula, axis))])
    # Beside a pole, and where a function is vast, a table has fewer digits.
    is_tame = np.abs(wanted) < 10 if name == "tan" else np.abs(wanted) < 1e12
    np.testing.assert_allclose(jets[0, is_tame], wanted[is_tame], rtol=1e-9, atol=1e-11)


FITS = [
    (HEAT, "1.2*exp(-3.1*t)*sin(3.05*x + 0.1)"),
    ({"equation": "y' = 1 + y^2", "conditions": ["y(0) = 0.2"]}, "1.1*tan(0.9*x + 0.3)"),
    ({"equation": "y*y' = 1", "conditions": ["y(0) = 2"]}, "(1.7*x + 3.3)^0.6"),
    ({"equation": "(1 + x)*y' = 3", "conditions": ["y(0) = 1"]}, "2.5*log(x + 1.3) + 0.7"),
    ({"equation": "y'' + y + y^3 = 0", "conditions": ["y(0) = 1", "y'(0) = 0"]}, "cn(1.3*x, 0.3)"),
]


@pytest.mark.parametrize(("description", "start"), FITS)
def test_both_fitters_reach_the_same_solution(description, start):
    kit = kit_of({"domain": {"x": [0, 1]}} | description)
    kit.open_operators(with_rare=start.startswith("cn"))
    formula = formula_in(kit.sampled, start, fitted=True)
    if start.startswith("cn"):
        formula = nodes.call(f"cn {0.3:.17e}", formula.args[0])
    batch = kit.tapes([formula, nodes.number(0.5), 0.7 * kit.variables[0]])
    compiled = fitted(kit, kit.judge, batch)
    fit_in_batches(kit.sampled.prototype, kit.alphabet.machine, kit.judge, batch, NO_BAR, 60)
    assert max(compiled["loss"][0], batch["loss"][0]) < 1e-26
    np.testing.assert_allclose(batch["loss"][1:], compiled["loss"][1:], rtol=1e-2)
    values = [evaluate(kit.alphabet.formula(t[0]), kit.sampled.samples) for t in (compiled, batch)]
    np.testing.assert_allclose(*values, atol=1e-12)


def test_a_jump_made_of_a_division_by_zero_is_no_fit():
    kit = kit_of({"domain": {"t": [0, 1]}, "equation": "u' = 0", "conditions": ["u(0) = 1"]})
    (t,) = kit.variables
    assert loss_of(
        kit, kit.tapes([1e-36 / t, 1.0 + t * nodes.call("log", t) * 1e-20])
    ).tolist() == [
        np.inf,
        pytest.approx(0, abs=1e-30),
    ]


@pytest.mark.parametrize("text", ["2.5*exp(-x)", "x/(1 + 0.3*x^2)", "sin(0.7*x + 0.2) - x"])
def test_a_tape_has_the_size_of_its_printed_formula(text):
    kit = kit_of({"domain": {"x": [0, 1]}, "equation": "u = 1"})
    formula = formula_in(kit.sampled, text, fitted=True)
    loss_of(kit, tapes := kit.tapes([formula]))
    assert tapes["size"][0] == printed_size(formula)


def test_stored_tapes_name_their_functions():
    x = nodes.coordinate(nodes.Coordinate("x", 0))
    formula = 0.5 * nodes.call("tanh", x) + nodes.call("erf", 2 * x)
    before, after = Alphabet([x], 0), Alphabet([x], 0)
    before.learn([formula])
    after.learn([nodes.call("atan", HOLE), nodes.call("tanh", HOLE)])
    (tape,) = storing.from_data(after, storing.to_data(before, before.tapes([formula])))
    assert after.formula(tape) is formula and before.tables != after.tables[:2]


def test_compiled_code_is_kept_where_the_user_may_write(monkeypatch, tmp_path):
    (tmp_path / "site").mkdir()
    (tmp_path / "site/layout.py").write_text("")
    (tmp_path / "site/__pycache__").write_text("A file here stands for a read-only install.")
    monkeypatch.setattr(compiling, "_SOURCES", tmp_path / "site")
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    assert compiling.cache_folder.__wrapped__().parent == tmp_path / "cache/fexlit"
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "site/layout.py"))
    assert compiling.cache_folder.__wrapped__() is None


def test_a_second_process_does_not_compile(tmp_path):
    kit_of(HEAT)
    script = "from fexlit.tapes import warming, compiling; print(compiling.needs_compiling())"
    for folder, wanted in (({}, b"False\n"), ({"NUMBA_CACHE_DIR": str(tmp_path)}, b"True\n")):
        command = [sys.executable, "-c", script]
        assert subprocess.check_output(command, env=os.environ | folder) == wanted
