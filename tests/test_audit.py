"""Nothing that hides between the points is accepted, and what is truly thin or piecewise is."""

import numpy as np
import pytest
from helpers import HEAT, POISSON, formula_in, sampled_of

from fexlit.checking.estimating import Estimator
from fexlit.checking.verifying import verify
from fexlit.finishing.choosing import final_choice
from fexlit.fitting.candidate import Candidate
from fexlit.results.summary import summarise

LINE = {"domain": {"x": [0, 1]}}
HALF_LINE = {"domain": {"x": [0, "inf"]}}
TRUE = {
    "first order": (LINE | {"equation": "u_x = -u", "conditions": ["u = 1 on x = 0"]}, "exp(-x)"),
    "second order": (LINE | {"equation": "u_xx = 0", "conditions": ["u = x on boundary"]}, "x"),
    "heat": (HEAT, HEAT["exact"]),
    "plane": (
        {
            "domain": {"x": [0, 1], "y": [0, 1]},
            "equation": "lap(u) = 0",
            "conditions": ["u = x*y on boundary"],
        },
        "x*y",
    ),
    "many": (POISSON | {"dim": 12, "domain": {"x": [0, 1]}}, POISSON["exact"]),
    "half line": (
        HALF_LINE
        | {"equation": "u_xx + 2*u*u_x = 0", "conditions": ["u = 0 on x = 0", "u = 1 on x = inf"]},
        "tanh(x)",
    ),
    "whole line": (
        {
            "domain": {"t": [0, 1], "x": ["-inf", "inf"]},
            "equation": "u_t + u_x = 0",
            "conditions": ["u = tanh(x) on t = 0"],
        },
        "tanh(x - t)",
    ),
}
# Each is written in z, which is of order one across the feature.
STEPS = [
    "tanh(z)",
    "atan(z)",
    "erf(z)",
    "z/sqrt(1 + z^2)",
    "sign(z)",
    "sigmoid(z)",
    "z/(1 + abs(z))",
]
SPIKES = [
    "exp(-z^2)",
    "1/(1 + z^2)",
    "z^2*exp(-z^2)",
    "tanh(z + 1) - tanh(z - 1)",
    "relu(1 - z^2)",
    "exp(-z^4)",
    "atan(1/(0.5 + z^4))",
    "2^(-abs(z))",
]
SLIVERS = ["exp(-z)", "1/(1 + z)^2", "1 - tanh(z)", "erfc(z)", "relu(1 - z)", "1/sqrt(1 + z^6)"]
FAR_FIELDS = ["tanh(z)", "z^3", "z^2/(1 + z^2)", "1 + tanh(1000*(z - 1))", "exp(-(z - 1)^2*100)"]
SAMPLED = {}


def sampled_for(name):
    return SAMPLED.get(name) or SAMPLED.setdefault(name, sampled_of(TRUE[name][0]))


def status_of(sampled, text):
    return summarise(sampled, Candidate(formula_in(sampled, text), 0.0), 3)["status"]


def planted(name, rng):
    x = {
        "many": str(rng.choice(["x1", "x7", "mean(x)"])),
        "plane": str(rng.choice(["x", "(x + y)/2"])),
    }.get(name, "x")
    steep, centre = f"{10 ** rng.uniform(2, 13):.2e}", f"{rng.uniform(0.3, 0.7):.3f}"
    options = [(STEPS, f"{steep}*({x} - {centre})"), (SPIKES, f"{steep}*({x} - {centre})")]
    if name != "whole line":
        options.append(
            (SLIVERS, f"{10 ** rng.uniform(2, 40):.2e}*{'x3' if name == 'many' else 'x'}")
        )
    if name == "plane":
        options.append(
            (
                ["exp(-z^2)", "1/(1 + z^2)^2"],
                f"{10 ** rng.uniform(2, 9):.2e}*sqrt((x - {centre})^2 + (y - 0.4)^2)",
            )
        )
    if name.endswith("line"):
        options.append((FAR_FIELDS, f"{10 ** -rng.uniform(2, 22):.2e}*x"))
    shapes, z = options[rng.integers(len(options))]
    return f"{10 ** -rng.uniform(0, 5):.2e}*({str(rng.choice(shapes)).replace('z', f'({z})')})"


@pytest.mark.parametrize("seed", range(25))
@pytest.mark.parametrize("name", TRUE)
def test_a_planted_feature_is_never_accepted_and_never_ranks_above_the_solution(name, seed):
    sampled, true = sampled_for(name), TRUE[name][1]
    wrong = f"{true} + {planted(name, np.random.default_rng([seed, len(name)]))}"
    assert status_of(sampled, wrong) == "approximate", wrong
    losses = [sampled.loss(formula_in(sampled, text)) for text in (true, wrong)]
    assert losses[0] < sampled.round_off
    assert losses[1] >= losses[0] - sampled.round_off


WELL = {
    "domain": {"x": [-1, 1]},
    "equation": "u_xx = 20*x*(x^2 - 1)*u_x",
    "conditions": ["u = 0 on x = -1", "u = 1 on x = 1"],
}
LAYERS = {
    "domain": {"x": [0, 2]},
    "define": {"D": "5.5 + 4.5*sign(x - 1)"},
    "equation": "diff(D*u_x, x) = 0",
    "conditions": ["u = 100 on x = 0", "u = 50 on x = 2"],
}
BLASIUS = HALF_LINE | {
    "equation": "u_xxx + u*u_xx/2 = 0",
    "conditions": ["u = 0 on x = 0", "u_x = 0 on x = 0", "u_x = 1 on x = inf"],
}
GROWTH = {
    "domain": {"t": [0, 15]},
    "equation": "u_t = 0.6*u*(1 - u/900)",
    "conditions": ["u = 15 on t = 0"],
}
COLD_ENDS = {
    "domain": {"t": [0, 1], "x": [-1, 1]},
    "equation": "u_t = u_xx",
    "conditions": ["u = 0 on boundary", "u = 1 on t = 0"],
}
FLOW = {"domain": {"t": [0, 1], "x": [-2, 2]}, "conditions": ["u = sign(x) on t = 0"]}
POINT_SOURCE = {
    "domain": {"x": [-1, 1]},
    "equation": "u_xx = diff(sign(x), x)",
    "conditions": ["u = 0 on boundary"],
}
SLANT = {
    "domain": {"x": [0, 1], "y": [0, 1]},
    "define": {"h": "x + 2*y - 1", "D": "2 + sign(h)"},
    "equation": "div(D*grad(u)) = 0",
}


@pytest.mark.parametrize(
    ("problem", "text"),
    [
        *[(WELL, f"0.5 + 0.5*tanh({steep}*x)") for steep in ("1e5", "1.4e10", "1e40")],
        (WELL, "0.5 + 0.5*sign(x)"),
        (GROWTH, "15*exp(-1e12*t)"),
        (GROWTH, "900 - 885*exp(-1e200*t)"),
        (COLD_ENDS, "tanh(1e-14*(1 - x^2)/(t + 1e-40))"),
        (BLASIUS, "x^3/(3*(4.4e24)^2)"),
        (BLASIUS, "x - 1e12*atan(1e-12*x)"),
        (LAYERS, "100 - 25*x"),
        (LAYERS, "75 - 25*sign(x - 1)"),
        (SLANT, "h"),
        (POINT_SOURCE, "0"),
        (FLOW | {"equation": "u_t + u_x = 0"}, "sign(x)"),
    ],
)
def test_a_formula_that_hides_its_residual_has_a_large_loss(problem, text):
    sampled = sampled_of(problem)
    assert sampled.loss(formula_in(sampled, text)) > 0.01
    assert status_of(sampled, text) == "approximate"


def test_a_weak_solution_that_need_not_be_the_physical_one_gets_no_claim():
    assert (
        status_of(sampled_of(FLOW | {"equation": "u_t + diff(u^2/2, x) = 0"}), "sign(x)")
        == "approximate"
    )


@pytest.mark.parametrize(
    ("problem", "text"),
    [
        (LAYERS, "600/11 - 25*(x - 1) + 225/11*abs(x - 1)"),
        (LAYERS | {"equation": "D*u_xx = 0"}, "100 - 25*x"),
        (POINT_SOURCE, "abs(x) - 1"),
        (SLANT, "2*h - abs(h) + 2*x - y"),
        (LINE | {"equation": "u_xx = sign(x - 0.5)"}, "(x - 0.5)*abs(x - 0.5)/2"),
        (FLOW | {"equation": "u_t + u_x = 0"}, "sign(x - t)"),
        (
            LINE | {"equation": "1e-7*u_xx + u_x = 0", "conditions": ["u = 1 on x = 0"]},
            "exp(-1e7*x)",
        ),
        (LINE | {"equation": "1e-6*u_xx + 2*u*u_x = 0"}, "tanh(1e6*(x - 0.4))"),
        (
            HALF_LINE
            | {
                "equation": "2*(1 + x)*u_x + u = 0",
                "conditions": ["u = 1 on x = 0", "u = 0 on x = inf"],
            },
            "1/sqrt(1 + x)",
        ),
        *TRUE.values(),
    ],
)
def test_true_layers_fronts_pieces_and_limits_are_proved(problem, text):
    sampled = sampled_of(problem)
    assert sampled.loss(formula_in(sampled, text)) < sampled.nearly_exact
    assert status_of(sampled, text) == "proved"


ALL_TIME, WHOLE_LINE = {"domain": {"t": [0, "inf"]}}, {"domain": {"x": ["-inf", "inf"]}}
SOME_KINKS = "sum(relu(x - 2 + i/4))"


@pytest.mark.parametrize(
    ("problem", "text"),
    [
        (
            LINE
            | {"dim": 6, "equation": "lap(u) = 0", "conditions": [f"u = {SOME_KINKS} on boundary"]},
            SOME_KINKS,
        ),
        (WHOLE_LINE | {"dim": 5, "equation": "lap(u) = 0"}, "sum(abs(x - 200))"),
        (
            {
                "domain": {"t": [0, 1], "x": [0, "inf"]},
                "equation": "u_t + x^2*u_xx = 0",
                "conditions": ["u = max(x - 100, 0) on t = 1"],
            },
            "max(x - 100, 0)",
        ),
        (ALL_TIME | {"equation": "u_t = 0", "conditions": ["u = 1 on t = 0"]}, "2 + sign(t - 100)"),
        (ALL_TIME | {"equation": "u_t = u^2", "conditions": ["u = 1/100 on t = 0"]}, "1/(100 - t)"),
        *[
            (
                WHOLE_LINE
                | {
                    "eigenvalue": "k",
                    "equation": f"-u_xx + (x^2 - {depth}*exp(-(x - {at})^2))*u = k*u",
                },
                "exp(-x^2/2)",
            )
            for depth, at in ((200, 9), (20000, 100))
        ],
    ],
)
def test_what_lies_far_out_or_in_one_component_spoils_a_claim(problem, text):
    assert status_of(sampled_of(problem), text) == "approximate"


def test_a_layer_too_thin_for_any_sample_neither_ends_the_search_nor_is_the_answer():
    conditions = ["u(0) = 1", "u = 0 on x = inf"]
    atom = {"domain": {"x": [0, "inf"]}, "equation": "u'' = u^1.5/sqrt(x)"}
    sampled = sampled_of(atom | {"conditions": conditions})
    thin, near = (formula_in(sampled, t) for t in ("exp(-5*x*(x + 9)^22.5)", "(1 + x/1.8)^-2"))
    estimator, verdict = Estimator(sampled), verify(sampled, thin)
    assert verdict.at_round_off and estimator.refutes(thin, verdict)
    tuned = [Candidate(formula, sampled.loss(formula)) for formula in (thin, near)]
    assert final_choice(estimator, tuned, [], [], None)[0].formula is near
