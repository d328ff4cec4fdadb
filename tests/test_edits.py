"""The default search: what its mechanisms find, and how the answer is written."""

import numpy as np
import pytest
from helpers import HEAT, PENDULUM, formula_in, kit_of, quick, sampled_of
from scipy import special

from fexlit.checking.verifying import verify
from fexlit.expression.printing import plain_text, printed_size
from fexlit.expression.program import evaluate
from fexlit.finishing.displaying import as_displayed
from fexlit.problem.hints import characteristic_roots
from fexlit.search.edits.dictionary import Dictionary
from fexlit.search.edits.island import PLACES_AT_A_COST, Island, Shelter, take_turn
from fexlit.search.edits.judging import fitted
from fexlit.search.edits.sparse import Columns
from fexlit.search.edits.tasks import Values
from fexlit.tapes.editing import EDITS
from fexlit.tapes.grafting import SOURCES
from fexlit.tapes.layout import new_tapes
from fexlit.tapes.parents import RULES, draw_parents
from fexlit.tapes.sites import PLACES

BLIND = {"model": {"operators": {"from_statement": False, "ansatze": False}}}
X = np.linspace(1, 2, 9)


def test_the_pool_keeps_the_best_few_of_each_cost_and_no_twins():
    tapes, shelter = new_tapes(40), Shelter(new_tapes(0), 10)
    tapes["cost"] = [3] * 20 + [5] * 18 + [7, 11]
    tapes["loss"] = [*np.geomspace(1, 1e-2, 20), *[1e-6] * 18, 0.5, 1e-9]
    gains = shelter.admit(tapes)
    assert shelter.pool["cost"].tolist() == [3] * PLACES_AT_A_COST + [5]
    assert shelter.pool["loss"].max() == tapes["loss"][20 - PLACES_AT_A_COST]
    assert gains[20] == pytest.approx(4) and gains[21] == gains[-1] == -np.inf


@pytest.mark.parametrize(
    "text", ["0.3*x*atan(x) + 1.7*x - 0.4", "0.8*sin(x)/x - 1.3*x^2*log(x)", "0.6*exp(x^2) - x^2"]
)
def test_a_sparse_sum_is_found_among_thousands_of_terms(text):
    kit, rng = kit_of({"domain": {"x": [1, 2]}, "equation": "u = 1"}), np.random.default_rng(0)
    formula, points = formula_in(kit.sampled, text), kit.sampled.samples[:24]
    target = Values.weighted(points, evaluate(formula, points), 1.0, 0.0).target(kit)
    stock = kit.stock(target, new_tapes(0), kit.variables)
    # A draw holds only some of the products, and each life of an island makes another.
    draws = [Dictionary(kit, kit.variables).draw(stock, rng) for _ in range(3)]
    with np.errstate(all="ignore"):
        found = [Columns(kit.alphabet, target, terms).sums(groups, rng) for terms, groups in draws]
    sums = fitted(kit, target, np.concatenate(found))
    assert all(len(entries) > 2000 for entries, _ in draws)
    assert sums["size"][sums["loss"] < 1e-26].min() <= printed_size(formula) + 3


def test_characteristic_roots_give_the_dispersion_of_a_mode():
    sampled = sampled_of(HEAT | {"equation": "u_tt + u_t = u_xx"})
    problem, mode = sampled.functional.problem, formula_in(sampled, "sin(3*x)")
    roots = characteristic_roots(problem, problem.domain.time, mode, sampled.samples)
    np.testing.assert_allclose(np.sort_complex(roots), np.sort_complex(np.roots([1, 1, 9])))


@pytest.mark.parametrize(
    ("equation", "conditions", "wanted", "size"),
    [
        ("x*y' = y + x*sin(y/x)", ["y(1) = 0.8"], 2 * X * np.arctan(np.tan(0.4) * X), 7),
        ("2*y*y' = x*y^2 + x^3", ["y(1) = 1"], (4 * np.exp((X**2 - 1) / 2) - X**2 - 2) ** 0.5, 12),
        (
            "x*y'' - y' + 4*x^3*y = 0",
            ["y(1) = 1", "y'(1) = 2"],
            np.cos(X**2 - 1) + np.sin(X**2 - 1),
            9,
        ),
        ("(y + 2*x)*y' = x - 2*y", ["y(1) = 1"], (5 * X**2 + 4) ** 0.5 - 2 * X, 8),
        (
            "x*(y'' + y) = 1",
            ["y(1) = 0", "y'(1) = 0"],
            np.sin(X) * (special.sici(X)[1] - special.sici(1)[1])
            - np.cos(X) * (special.sici(X)[0] - special.sici(1)[0]),
            18,
        ),
        (
            "x*y'' + y' + x*y = 0",
            ["y(1) = 1", "y(2) = 0"],
            (lambda f: f(X) / f(1))(
                lambda x: special.j0(x) * special.y0(2) - special.y0(x) * special.j0(2)
            ),
            12,
        ),
    ],
    ids=["homogeneous", "Bernoulli", "superposition", "quadratic", "forced", "Bessel"],
)
def test_classical_equations_get_short_answers(equation, conditions, wanted, size):
    solution = quick(equation, domain={"x": [1, 2]}, conditions=conditions)
    np.testing.assert_allclose(solution(X), wanted, atol=1e-11)
    assert solution.status != "approximate" and solution.result["size"] <= size


def test_edits_alone_find_a_travelling_front():
    conditions = ["u = -tanh(x) on t = 0", "u = -tanh(x - t/2) on boundary"]
    equation, domain = "u_t + (u + 0.5)*u_x = u_xx/2", {"t": [0, 1], "x": [-2, 2]}
    solution = quick(equation, BLIND, domain=domain, conditions=conditions)
    assert solution(np.array([0.6, 1.0])) == pytest.approx(-np.tanh(0.7), abs=1e-13)
    assert solution.status == "proved"


def test_a_search_in_batches_of_tensors_finds_the_formula():
    layer = {"model": {"batch_size": 8, "scorer": {"tapes": "batched"}}}
    assert quick(HEAT, layer).formula == "exp(-0.4*pi^2*t)*sin(pi*x)"


def test_edits_keep_to_the_listed_operators():
    layer = {"model": {"operators": {"unary": ["id", "atan"]}}, "trainer": {"max_steps": 3}}
    solution = quick("u' = -u", layer, domain={"x": [0, 1]}, conditions=["u(0) = 1"])
    rows = [row["formula"] for row in solution.result["table"]]
    assert rows and not any(name in row for row in rows for name in ("exp", "sin", "cos", "log"))


@pytest.mark.parametrize(
    ("found", "most"),
    [
        ("7/(3*(x + 7*log(x)/3 + 7/3))", 7),
        ("247/141 - 141*(x - 182/141)^2/520", 7),
        ("cosh(0)*x*exp(log(1))", 1),
        ("exp(x^2) - 0.6*exp(x^2)*cos(x) + 0.5*exp(x^2)*sin(x)", 10),
        ("(1/2 - sqrt(1/32))*exp(x) + (sqrt(137) + 3)*x/32", 5),
    ],
)
def test_a_formula_is_shown_short_and_unchanged(found, most):
    sampled = sampled_of({"domain": {"x": [1, 2]}, "equation": "u = 1"})
    formula = formula_in(sampled, found)
    shown = as_displayed(formula, [], sampled.samples)
    assert printed_size(shown) <= most and "141" not in plain_text(shown, 3)
    np.testing.assert_allclose(evaluate(shown, X[:, None]), evaluate(formula, X[:, None]), 1e-14)


def test_multiples_of_pi_stay_exact():
    sampled = sampled_of(HEAT)
    modes = " + ".join(f"exp(-{k * k}*pi^2*t)*sin({k}*pi*x)/{k}" for k in (2, 3, 7))
    assert as_displayed(formula := formula_in(sampled, modes), [], sampled.samples) is formula


def test_a_product_that_overflows_at_infinity_has_a_loss_but_no_claim():
    conditions = ["u = 0 on t = 0", "u = 1 on x = 0", "u = 0 on x = inf"]
    domain = {"t": [0, 1], "x": [0, "inf"]}
    sampled = sampled_of(
        {"domain": domain, "equation": "u_t + u_x = u_xx/4", "conditions": conditions}
    )
    formula = formula_in(sampled, "(erfc((x - t)/sqrt(t)) + exp(4*x)*erfc((x + t)/sqrt(t)))/2")
    with np.errstate(all="ignore"):
        assert sampled.visible_loss(formula) < 1e-26 and not verify(sampled, formula).at_round_off


def test_the_exact_constants_of_a_proof_are_kept():
    solution = quick("y'' = 2*y", domain={"x": [0, 1]}, conditions=["y(0) = 1", "y(1) = 3"])
    root, exact = np.sqrt(2), solution.sympy()
    wanted = (np.sinh(root * 0.7) + 3 * np.sinh(root * 0.3)) / np.sinh(root)
    assert solution.status == "proved" and solution.result["size"] <= 12
    assert not any(number.is_Float for number in exact.atoms())
    assert float(exact.subs(*exact.free_symbols, 0.3)) == pytest.approx(wanted, rel=1e-14)
    assert solution(np.array([0.3])) == pytest.approx(wanted, rel=1e-14)


def test_higher_powers_in_an_equation_become_variables():
    description = {"dim": 9, "domain": {"x": [-1, 1]}, "equation": "lap(u) = sum(x^2 + x^4/9)*u"}
    assert list(map(plain_text, kit_of(description).variables)) == ["sum(x^2)", "sum(x^4)"]


def test_a_turn_does_not_depend_on_what_the_machine_ran_before():
    kit = kit_of(PENDULUM)

    def turn():
        rng, stock = np.random.default_rng(0), kit.stock(kit.judge, new_tapes(0), kit.variables)
        most = [len(RULES), len(EDITS), len(SOURCES), len(stock.operators), len(PLACES), 2]
        starts = fitted(kit, kit.judge, kit.tapes([1.0 * kit.variables[0]]))
        rows = rng.integers(most, size=(2000, len(most)))
        return take_turn(kit.alphabet.machine, kit.judge, stock, Island(starts, 20), rows, rng)

    first = turn()
    for frame in kit.alphabet.machine[:3]:
        for name in ("series", "powers", "values", "slopes", "duals"):
            frame[name][:] = 0.37
    for _ in range(2):
        kit.stock(kit.residual, new_tapes(0), kit.variables)
    second = turn()
    assert first.island.work == second.island.work
    np.testing.assert_array_equal(first.gains, second.gains)


@pytest.mark.parametrize("rule", RULES)
def test_parents_are_drawn_as_their_rule_says(rule):
    tapes = new_tapes(4)
    tapes["cost"], tapes["loss"], tapes["visits"] = [1, 3, 3, 4], [1e-2, 1e-4, 1e-3, 1e-4 / 3], 5
    tapes["visits"][2] = 60
    shelter, rows = Shelter(tapes, 7), np.full((20_000, 6), list(RULES).index(rule))
    live = draw_parents(kit_of(PENDULUM).alphabet.machine, shelter.places, 8, rows, 1)
    figures = [[1, 2, 1, np.log10(3)], np.log(tapes["visits"] + 4), tapes["cost"] / 8]
    weights = np.exp(np.dot(RULES[rule], figures))
    shares = [(rows[:, 0] == place).mean() for place in live]
    np.testing.assert_allclose(shares, weights / weights.sum(), atol=0.015)


def test_data_spread_from_an_earlier_origin():
    problem = {"domain": {"t": [0, 2], "x": [-1, 1]}, "conditions": ["u = 2 - x^2/2 on t = 0"]}
    solution = quick("u_t = (u*u_x)_x", {"trainer": {"max_steps": 3}}, **problem)
    assert solution(np.array([1.0, 0.5])) == pytest.approx(2 * 4 ** (-1 / 3) - 1 / 32, rel=1e-13)
