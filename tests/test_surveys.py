"""Features of the statement that no sample meets spoil a claim, and count in an error."""

from fractions import Fraction

import numpy as np
import pytest
from helpers import formula_in, random_formula, sampled_of, write_config

from fexlit import Problem
from fexlit.checking.estimating import Estimator
from fexlit.cli import main
from fexlit.expression import nodes
from fexlit.expression.function import Primitive
from fexlit.expression.functions import FUNCTIONS, INDEXED
from fexlit.expression.intervals import Enclosures
from fexlit.expression.program import evaluate
from fexlit.fitting.candidate import Candidate
from fexlit.geometry import sampling
from fexlit.guides.numerical import Guidance
from fexlit.results.summary import summarise
from fexlit.surveying.findings import Kind

# Each has unit mass, and is of order one wide in z.
PEAKS = [
    "exp(-z^2)/sqrt(pi)",
    "sech(z)^2/2",
    "2/(pi*(1 + z^2)^2)",
    "(1 if -0.5 < z < 0.5 else 0)",
    "max(1 - abs(z), 0)",
    "(tanh(z + 0.5) - tanh(z - 0.5))/2",
]
UNIT, TIMES = np.linspace(0, 1, 2001), {"t": [0, 1]}


def assert_encloses(node, low, high, rng):
    with np.errstate(all="ignore"):
        bounds = Enclosures(low, high)(node)
    for _ in range(40):
        values = evaluate(node, low + rng.random(low.shape) * (high - low))[:, None]
        slack = 1e-12 * (1 + np.abs(values))
        is_outside = (values < bounds.low - slack) | (values > bounds.high + slack)
        assert not (is_outside & (np.abs(values) < 1e100)).any()
    return bounds


@pytest.mark.parametrize("name", [n for n, f in FUNCTIONS.items() if isinstance(f, Primitive)])
def test_the_enclosure_of_a_function_holds_its_values_and_shrinks_to_them(name):
    rng, x = np.random.default_rng(0), nodes.coordinate(nodes.Coordinate("x", 0))
    low = rng.normal(0, 3, (300, 1))
    node = FUNCTIONS[name].build(x)
    assert_encloses(node, low, low + 10 ** rng.uniform(-2, 1.2, low.shape), rng)
    at = np.array([[1.3 if name.endswith("cosh") else 0.6]])
    assert assert_encloses(node, at, at + 1e-9, rng).width.max() < 1e-8


@pytest.mark.parametrize("name", INDEXED)
def test_the_enclosure_of_a_function_with_a_constant_holds_its_values(name):
    rng, x = np.random.default_rng(0), nodes.coordinate(nodes.Coordinate("x", 0))
    for index in filter(INDEXED[name].admits, map(Fraction, (0, 1, 4, "0.9", "-1/3", "-5/2"))):
        low = rng.normal(1, 5, (300, 1))
        high = low + 10 ** rng.uniform(-2, 1.2, low.shape)
        assert_encloses(INDEXED[name].member(index).build(x), low, high, rng)


@pytest.mark.parametrize("seed", range(20))
def test_the_enclosure_of_a_random_formula_holds_its_values(seed):
    rng = np.random.default_rng(seed)
    problem = Problem(dim=3, domain={"x": [0, 1], "t": [0, 1]}, equation="u = 0")
    formula, low = random_formula(problem, rng), rng.uniform(-1, 1, (50, 4))
    for node in (formula, 1 / formula, formula**3, (formula**2) ** 0.7):
        assert_encloses(node, low, low + rng.uniform(0, 0.5, low.shape), rng)


def peaks(rng, variable, low=0.1, high=0.9):
    """Return text for some narrow peaks in an expression, their places and their masses."""
    count = int(rng.choice([1, 1, 2, 5, 9]))
    places, masses = (
        rng.uniform(low, high, count).round(3),
        (rng.uniform(0.3, 1, count) / count).round(3),
    )
    texts = []
    for place, mass in zip(places, masses, strict=True):
        width = f"{10 ** rng.uniform(-8, -3):.0e}"
        shape = str(rng.choice(PEAKS)).replace("z", f"(({variable} - {place})/{width})")
        texts.append(f"{mass}/{width}*({shape})")
    return f"({' + '.join(texts)})", places, masses


def relative(error, ignoring):
    return np.linalg.norm(error) / np.linalg.norm(ignoring + error)


def source(rng):
    text, places, masses = peaks(rng, "x")
    green = np.minimum.outer(UNIT, places) * (1 - np.maximum.outer(UNIT, places))
    description = {"domain": {"x": [0, 1]}, "equation": f"-u_xx = {text}"}
    return description | {"conditions": ["u = 1 on boundary"]}, "1", relative(green @ masses, 1)


def absorber(rng):
    text, places, masses = peaks(rng, "t")
    true = np.exp(-((UNIT[:, None] > places) @ masses))
    description = {"domain": TIMES, "equation": f"u' = -{text}*u", "conditions": ["u(0) = 1"]}
    return description, "1", relative(true - 1, 1)


def latent_heat(rng):
    text, places, masses = peaks(rng, "u", 0.1, 0.5)
    true = np.interp(UNIT, UNIT + (UNIT[:, None] > places) @ masses, UNIT)
    description = {"domain": TIMES, "equation": f"(1 + {text})*u' = 1", "conditions": ["u(0) = 0"]}
    return description, "t", relative(true - UNIT, UNIT)


def flux_pulses(rng):
    text, places, masses = peaks(rng, "t")
    conditions = ["u = 1 on t = 0", f"u_x = -{text} on x = 0", "u_x = 0 on x = 1"]
    description = {
        "domain": TIMES | {"x": [0, 1]},
        "equation": "u_t = u_xx",
        "conditions": conditions,
    }
    # The mean temperature alone is off by this much.
    return description, "1", relative((UNIT[:, None] > places) @ masses, 1)


def flux_spots(rng):
    """On one face of a cube that is held at 1 on the opposite one, and otherwise insulated."""
    dim = int(rng.choice([2, 3, 8, 20]))
    text, _, masses = peaks(rng, f"x{rng.integers(2, dim + 1)}")
    conditions = [
        f"u_n = {text} on x1 = 0",
        "u = 1 on x1 = 1",
        "u_n = 0 on boundary where 0 < x1 < 1",
    ]
    description = {
        "dim": dim,
        "domain": {"x": [0, 1]},
        "equation": "lap(u) = 0",
        "conditions": conditions,
    }
    return description, "1", relative(masses.sum() * (1 - UNIT), 1)


def ridges(rng):
    """Initial data that are narrow across an oblique direction, and spread like Gaussians."""
    dim = int(rng.choice([1, 2, 3, 7, 20]))
    text, places, masses = peaks(rng, "sum(x)/sqrt(d)", -1, 1)
    description = {
        "dim": dim,
        "domain": TIMES | {"x": ["-inf", "inf"]},
        "focus": {"t": 0, "x": 0},
        "equation": "u_t + lap(u)/2 = 0",
        "conditions": [f"u = 1 + {text} on t = 1"],
    }
    points = sampling.uniform(Problem(**description).domain, 400, rng)
    across, left = points[:, 1:].sum(axis=1, keepdims=True) / dim**0.5, 1 - points[:, :1]
    spread = np.exp(-((across - places) ** 2) / (2 * left)) / np.sqrt(2 * np.pi * left)
    return description, "1", relative(spread @ masses, 1)


def pulses_in_many(rng):
    dim = int(rng.choice([4, 11, 20]))
    text, places, masses = peaks(rng, "t")
    description = {
        "dim": dim,
        "domain": TIMES | {"x": [0, 1]},
        "equation": f"u_t = lap(u) + {text}*2*x{dim}",
        "conditions": ["u = 1 on t = 0", "u_n = 0 on boundary"],
    }
    return description, "1", relative((UNIT[:, None] > places) @ masses, 1)


def result_for(description, text):
    sampled = sampled_of(description)
    estimator = Estimator(sampled, Guidance(sampled.functional, seconds=0.7, tolerance=1e-6))
    return summarise(sampled, Candidate(formula_in(sampled, text), 0.0), 0, None, estimator)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "plant", [source, absorber, latent_heat, flux_pulses, flux_spots, ridges, pulses_in_many]
)
def test_an_answer_that_ignores_planted_features_is_never_claimed_or_underestimated(plant, seed):
    description, ignoring, error = plant(np.random.default_rng([seed, len(plant.__name__)]))
    result = result_for(description, ignoring)
    assert result["status"] == "approximate", description
    assert result["error_estimate"] is None or result["error_estimate"] > error / 3, description


@pytest.mark.parametrize("seed", range(8))
def test_a_spot_is_found_in_any_dimension_and_on_any_boundary(seed):
    rng = np.random.default_rng(seed)
    dim, is_ball = int(rng.choice([2, 3, 6, 20])), seed % 2
    centre = rng.uniform(-0.9, 0.9, dim)
    on_edge = centre / (np.linalg.norm(centre) if is_ball else np.abs(centre).max())

    def spot(place):
        square = " + ".join(f"(x{k + 1} - {c!r})^2" for k, c in enumerate(place.tolist()))
        return f"exp(-({square})/{10 ** rng.uniform(-10, -5):.0e})"

    base = {"dim": dim, "domain": {"x": [-1, 1]}, "shape": "ball" if is_ball else "box"}
    for equation, data in ((spot(on_edge / 2), "0"), ("0", spot(on_edge))):
        description = base | {
            "equation": f"lap(u) = {equation}",
            "conditions": [f"u = 1 + {data} on boundary"],
        }
        assert result_for(description, "1")["status"] == "approximate", description


def test_each_pulse_of_a_train_is_found_and_check_lists_them(capsys):
    train = {"domain": {"t": [0, 40]}, "equation": "u' = exp(-(1e5*sin(pi*(t - 0.37)))^2)"}
    found = {round(f.point[0], 3) for f in Problem(**train).features(Kind.NARROW)}
    assert found == {round(k + 0.37, 3) for k in range(40)}
    assert main(["check", write_config("p.yaml", train)]) == 0
    listed = capsys.readouterr().out
    assert "in the equation, near t = 0.37, of width about" in listed and "35 more places" in listed


def test_more_features_than_the_budget_can_see_leave_no_estimate_and_say_where():
    comb = {
        "domain": TIMES,
        "equation": "u' = exp(-(1e4*sin(1e6*t))^2)",
        "conditions": ["u(0) = 1"],
    }
    result = result_for(comb, "1")
    assert (result["status"], result["error_estimate"]) == ("approximate", None)
    assert (
        "a feature near t = " in result["error_method"] and "not resolved" in result["error_method"]
    )


@pytest.mark.parametrize(
    ("description", "text"),
    [
        (
            {
                "dim": 30,
                "domain": TIMES | {"x": [-1, 1]},
                "equation": "u_t = lap(u)",
                "conditions": [
                    "u = 1 + prod(128/35*cos(pi*x/2)^8) on t = 0",
                    "u_n = 0 on boundary",
                ],
            },
            "1",
        ),
        (
            {
                "domain": {"x": [0, 1]},
                "equation": "u = 1 + integral(1e4*exp(-((s - 0.3731)/2e-5)^2)*u(s), s, 0, 1)",
            },
            "1",
        ),
        (
            {
                "domain": {"x": [0, 1]},
                "equation": "u' = 0",
                "conditions": ["average((1 + 1e5*exp(-((x - 0.3731)/2e-6)^2))*u) = 1"],
            },
            "1",
        ),
    ],
    ids=["product", "kernel", "average"],
)
def test_a_mass_that_a_product_or_a_quadrature_hides_is_not_ignored(description, text):
    """Each has a mass of over a third."""
    result = result_for(description, text)
    assert result["status"] == "approximate" and (result["error_estimate"] or 1) > 0.1


def test_a_function_that_has_died_out_on_a_whole_wall_is_no_feature():
    conditions = ["u = exp(-50*sum(x^2)) on boundary"]
    problem = Problem(dim=5, domain={"x": [-1, 1]}, equation="lap(u) = 1", conditions=conditions)
    assert not problem.features(Kind.UNRESOLVED)


def test_a_formula_that_holds_a_narrow_feature_keeps_its_claim():
    pulse = {
        "domain": TIMES,
        "equation": "u' = 2000/sqrt(pi)*exp(-(1000*(t - 0.37))^2)",
        "conditions": ["u(0) = 0"],
    }
    assert result_for(pulse, "1 + erf(1000*(t - 0.37))")["status"] == "converged"
