"""A small residual is taken for a small error only where the problem allows it."""

import warnings

import numpy as np
import pytest
from helpers import formula_in, quick, sampled_of
from scipy.integrate import quad
from scipy.stats import norm

from fexlit import Problem
from fexlit.checking.conditioning import least_magnification
from fexlit.checking.estimating import Estimator
from fexlit.expression.program import evaluate
from fexlit.expression.systems import joined
from fexlit.fitting.candidate import Candidate
from fexlit.geometry import sampling
from fexlit.guides.numerical import find_guide
from fexlit.guides.spectrum import lowest_modes
from fexlit.guides.waves import growth_of_waves, resonant_phase
from fexlit.reasons import Declined, Reason
from fexlit.results.summary import summarise

SPACE = {"t": [0, 1], "x": ["-inf", "inf"]}
LINE = {"x": ["-inf", "inf"]}


def problem(domain, equation, *conditions, **rest):
    return {"domain": domain, "equation": equation, "conditions": list(conditions), **rest}


def result_for(description, text, proof_seconds=3):
    sampled = sampled_of(description)
    return summarise(sampled, Candidate(formula_in(sampled, text), 0.0), proof_seconds)


@pytest.mark.parametrize(
    ("description", "text"),
    [
        (
            problem({"x": [-1, 1]}, "u*u_x = 0.0125*u_xx", "u(-1) = 1 + 1e-13", "u(1) = -1"),
            "-tanh(40*x)",
        ),
        (problem({"t": [0, 1]}, "u' = 60*(u - 1)*(2 - u)", "u(0) = 1 + 1e-14"), "1"),
        (problem({"t": [0, 9]}, "u'' = -25*sin(u)", "u(0) = pi - 1e-14", "u'(0) = 0"), "pi"),
        (
            problem(
                SPACE, "u_t = lap(u) + 40*(u - 1)", "u = 1 + 1e-14*exp(-mean(x^2)) on t = 0", dim=6
            ),
            "1",
        ),
        (
            problem({"t": [0, 1]}, "u' = 2e4*((t - 0.5)*(u - 1) - (u - 1)^3) + 1e-11", "u(0) = 1"),
            "1",
        ),
    ],
    ids=["shock", "takeoff", "upright pendulum", "many dimensions", "damped by long steps"],
)
def test_a_magnified_residual_gets_no_claim_and_no_small_estimate(description, text):
    result = result_for(description, text)
    assert result["status"] == "approximate"
    assert result["error_estimate"] is None or result["error_estimate"] > 0.05


def test_a_guide_measures_its_magnification():
    steady = sampled_of(problem({"x": [0, 1]}, "u_xx + 9.8*u = 1", "u = 0 on boundary"))
    calm = sampled_of(problem({"x": [0, 1]}, "u_xx - 9.8*u = 1", "u = 0 on boundary"))
    sizes = []
    for sampled in (steady, calm):
        guide = find_guide(sampled.functional)
        size = np.sqrt(np.mean(guide.values(sampled.samples) ** 2))
        sizes.append(guide.magnification * size / sampled.functional.scales.residuals[0])
    # The response to a smooth source is mostly the first sine, over its eigenvalue.
    assert sizes[0] / sizes[1] == pytest.approx((np.pi**2 + 9.8) / (np.pi**2 - 9.8), rel=0.1)


def test_a_change_that_costs_no_residual_shows_without_a_guide():
    def bound(viscosity):
        sampled = sampled_of(
            problem({"x": [-1, 1]}, f"u*u_x = {viscosity}*u_xx", "u(-1) = 1", "u(1) = -1")
        )
        return least_magnification(sampled, formula_in(sampled, f"-tanh(x/(2*{viscosity}))"))

    assert bound(0.5) < 100 and bound(0.02) > 1e10


def test_what_dies_away_and_grows_again_keeps_its_digits():
    sampled = sampled_of(problem({"t": [0, 2.2]}, "u' = (120*(t - 1) - u)*u", "u(0) = 1"))

    def exact(t):
        gain = 60 * t * (t - 2)
        return 1 / (np.exp(-gain) + quad(lambda s: np.exp(60 * s * (s - 2) - gain), 0, t)[0])

    times = np.array([0.5, 1, 1.9, 2.05, 2.2])
    found = find_guide(sampled.functional, tolerance=1e-8).values(times[:, None])
    assert found == pytest.approx(list(map(exact, times)), rel=1e-5)


def test_paths_count_the_kink_of_a_formula():
    call = problem(
        SPACE, "u_t + lap(u)/2 = 0", "u = max(sum(x), 0) on t = 1", dim=9, focus={"t": 0, "x": 0}
    )
    sampled = sampled_of(call)
    points = sampling.uniform(sampled.functional.domain, 4000, np.random.default_rng(0))
    total, spread = points[:, 1:].sum(axis=1), 3 * np.sqrt(1 - points[:, 0])
    true = total * norm.cdf(total / spread) + spread * norm.pdf(total / spread)
    formula = formula_in(sampled, "max(sum(x), 0)")
    error = np.linalg.norm(evaluate(formula, points) - true) / np.linalg.norm(true)
    assert Estimator(sampled).of_approximation(formula).value == pytest.approx(error, rel=0.25)


def test_paths_that_never_meet_the_data_give_no_small_estimate():
    rare = problem(
        SPACE,
        "u_t + lap(u) = 0",
        "u = max(sum(x) - 30, 0) on t = 1",
        dim=12,
        focus={"t": 0, "x": 0},
    )
    assert (result_for(rare, "0")["error_estimate"] or 1) > 0.9
    well = problem(
        {"t": [0, 1], "r": [0, "inf"]},
        "u_t = u_rr + u_r/r",
        "u = 0 on t = 0",
        "r*u_r = -1 on r = 0",
    )
    assert (result_for(well, "0")["error_estimate"] or 1) > 0.3


@pytest.mark.parametrize(
    ("equation", "data", "text"),
    [
        ("u_t + lap(u) = 0", "1 + 1e-13*cosh(1.8*sum(x))", "1 + 1e-13*cosh(1.8*sum(x))"),
        (
            "u_t + lap(u) = sum(grad(u)^2)",
            "-log(1 + exp(70 - sum((x - 6)^2)/2))",
            "1e-3*(1 - t) - log(1 + exp(70 - sum((x - 6)^2)/2))",
        ),
    ],
    ids=["heavy tail", "far target"],
)
def test_rare_paths_that_decide_the_solution_leave_no_small_estimate(equation, data, text):
    """At the focus, the solutions are 1 + 1e-13*exp(32.4), and about -26."""
    rare = problem(SPACE, equation, f"u = {data} on t = 1", dim=10, focus={"t": 0, "x": 0})
    assert (result_for(rare, text)["error_estimate"] or 1) > 0.1


def test_a_guide_that_loses_what_flows_in_from_afar_gives_no_small_estimate():
    """The solution is 1 + tanh(x*exp(12*t)/1e4)^2."""
    flow = problem(SPACE, "u_t = 12*x*u_x", "u = 1 + tanh(x/1e4)^2 on t = 0")
    assert (result_for(flow, "1 + 1e-5*t")["error_estimate"] or 1) > 0.03


def test_a_fine_mode_of_a_kernel_that_magnifies_spoils_a_claim():
    """The solution is 1 + 1e-3*cos(14*pi*x)."""
    mode = "cos(14*pi*x)"
    equation = f"u = 1 + 1e-13*{mode} + 2*(1 - 1e-10)*{mode}*integral(cos(14*pi*s)*u(s), s, 0, 1)"
    result = result_for(problem({"x": [0, 1]}, equation), "1")
    assert result["status"] == "approximate" and (result["error_estimate"] or 1) > 1e-4


@pytest.mark.parametrize(
    ("description", "lowest"),
    [
        (problem(LINE, "-u'' + x^2*u - 20*delta(x - 8)*u = E*u", eigenvalue="E"), -36.003),
        (
            problem(
                {"x": [-9, 9]}, "-u'' + x^2*u = E*u", "u(-9) = 0", "u'(9) = 11*u(9)", eigenvalue="E"
            ),
            -40.817,
        ),
    ],
    ids=["point source", "wall"],
)
def test_a_state_bound_in_the_tail_of_a_formula_is_seen(description, lowest):
    result = result_for(description, "exp(-x^2/2)")
    assert result["status"] == "approximate"
    assert result["error_estimate"] == pytest.approx(1 - 1 / lowest, rel=1e-4)


def test_an_obstacle_counts_in_the_error():
    """Without the obstacle the formula would be exact; with it, u is max(1, 3*(1 - t))."""
    floor = problem(
        SPACE,
        "max(u_t + lap(u), 3*(1 - t) - u) = 0",
        "u = 1 on t = 1",
        dim=5,
        focus={"t": 0, "x": 0},
    )
    true = np.maximum(1, 3 * (1 - np.linspace(0, 1, 999)))
    error = np.linalg.norm(true - 1) / np.linalg.norm(true)
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        assert result_for(floor, "1")["error_estimate"] == pytest.approx(error, rel=0.2)


def test_cases_go_where_a_parameter_spoils_the_formula():
    """The formula is right but for small k, which is a hundredth of the range."""
    decay = {
        "domain": {"t": [0, 1]},
        "parameters": {"k": [0, 1000], "a": [1, 2], "b": [1, 2]},
        "equation": "u'' = a*b*exp(-k/10)",
        "conditions": ["u(0) = 1", "u'(0) = 0"],
    }
    error = np.sqrt(10 / 2 / 1000 * (7 / 3) ** 2 / 20)
    assert result_for(decay, "1")["error_estimate"] == pytest.approx(error, rel=0.5)


BEAM = problem(
    {"x": [0, 3]},
    "u_xxxx + 16*pi^4/81*u = -P*u_xx",
    "u = 0 on boundary",
    "u_xx = 0 on boundary",
    eigenvalue="P",
)


@pytest.mark.parametrize(
    ("description", "lowest"),
    [
        (BEAM, 8 * np.pi**2 / 9),
        (
            problem(
                {"x": [0, 1]},
                "u_xxxx = k*u",
                "u = 0 on boundary",
                "u_x = 0 on boundary",
                eigenvalue="k",
            ),
            4.730040744862704**4,
        ),
        (problem(LINE, "-u_xx + min(x^2, 0.5 + 0.04*(x + 30)^2)*u = k*u", eigenvalue="k"), 0.7),
        (
            problem(
                {"x": [0, 1], "y": [0, 2]}, "-lap(u) = k*u", "u = 0 on boundary", eigenvalue="k"
            ),
            1.25 * np.pi**2,
        ),
    ],
    ids=["buckling", "clamped", "far well", "membrane"],
)
def test_a_discretised_spectrum_begins_at_the_known_value(description, lowest):
    modes = lowest_modes(Problem(**description))
    assert abs(modes.eigenvalues[0] / lowest - 1) < max(10 * modes.accuracy, 1e-10) < 1e-5


def test_an_eigenpair_that_is_not_the_lowest_is_not_claimed_and_the_search_goes_on():
    result = result_for(BEAM, "sin(pi*x/3)")
    assert (result["status"], result["error_estimate"]) == ("approximate", pytest.approx(9 / 8))
    solution = quick(BEAM)
    assert (solution.status, solution.eigenvalue) == ("proved", pytest.approx(8 * np.pi**2 / 9))


def test_an_eigenpair_whose_place_is_unknown_is_approximate_with_a_note():
    plate = problem(
        {"x": [0, 1]},
        "lap(lap(u)) = k*u",
        "u = 0 on boundary",
        "lap(u) = 0 on boundary",
        dim=4,
        eigenvalue="k",
    )
    result = result_for(plate, "prod(sin(pi*x))")
    assert (result["status"], result["error_estimate"]) == ("approximate", None)
    assert "not shown to be the lowest" in result["notes"][0]


def test_another_well_spoils_a_claim_in_many_dimensions():
    wells = problem(
        LINE, "-lap(u) + min(sum(x^2), sum((x - 20)^2)/4)*u = k*u", dim=8, eigenvalue="k"
    )
    assert result_for(wells, "exp(-sum(x^2)/2)")["error_estimate"] is None


BOX = {"t": [0, 2], "x": [0, 3], "y": [0, 3], "z": [0, 3]}
DISC = {"x": [-1, 1], "y": [-1, 1]}


@pytest.mark.parametrize(
    ("equation", "rate"),
    [("u_t = -8*lap(u) - lap(lap(u))", 16), ("u_t = lap(u)", 0), ("u_tt = 0.01*lap(u) + 49*u", 7)],
)
def test_plane_waves_grow_as_the_dispersion_relation_says(equation, rate):
    sampled = sampled_of(problem(BOX, equation, "u = 1 on t = 0"))
    growth = growth_of_waves(sampled.functional, formula_in(sampled, "1"))
    assert growth.max() == pytest.approx(2 * rate, rel=0.05)


@pytest.mark.parametrize(
    ("equation", "phase"),
    [("lap(u) + 900*u = 1", 30), ("lap(lap(u)) = 40^4*u + x", 40), ("lap(u) = 900*u + 1", 0)],
)
def test_resonant_waves_are_found_at_any_order(equation, phase):
    posed = sampled_of(problem(DISC, equation, "u = 0 on boundary")).functional.problem
    assert resonant_phase(posed, 0) == pytest.approx(phase, rel=0.08)


def test_an_unknown_counts_however_large_the_units_of_another():
    system = {
        "domain": {"t": [0, 1]},
        "equations": ["n' = 1e20", "w' = 1e-20*n"],
        "conditions": ["n(0) = 0", "w(0) = 0"],
    }
    sampled = sampled_of(system)
    formula = joined([formula_in(sampled, text) for text in ("1e20*t", "0.45*t^2")])
    assert Estimator(sampled).against_guide(formula) == pytest.approx(0.1)


def test_the_lowest_mode_may_be_too_short_for_the_first_mesh():
    beam = problem(
        {"x": [0, 300]}, "u_xxxx + 0.2*u = -N*u_xx", "u = 0 on boundary", "u_xx = 0 on boundary"
    )
    squares = (np.pi * np.arange(1, 200) / 300) ** 2
    try:
        found = lowest_modes(Problem(**beam, eigenvalue="N")).eigenvalues[0]
    except Declined as failure:
        assert failure.reason in (Reason.TOO_SLOW, Reason.RESOLUTIONS_DISAGREE)
    else:
        assert found == pytest.approx((squares + 0.2 / squares).min(), rel=1e-6)


@pytest.mark.parametrize(("speed", "has_a_guide"), [("0.5 - x", False), ("2 - x", True)])
def test_only_the_condition_of_an_outflow_is_dropped(speed, has_a_guide):
    channel = problem(
        {"t": [0, 1], "x": [-1, 1]},
        f"u_t + ({speed})*u_x = 0",
        *("u = 1 on t = 0", "u = 1 on x = -1", "u = 1 + t^4 on x = 1"),
    )
    assert (Estimator(sampled_of(channel)).guidance.guide is not None) == has_a_guide


def test_a_hole_in_a_plane_may_come_with_time():
    ring = problem(
        DISC | {"t": [0, 1]},
        "u_t = lap(u)",
        *[f"u = x^2 + 2*t on {place}" for place in ("boundary", "holes", "t = 0")],
        holes=[{"center": [0, 0], "radius": 0.3}],
    )
    sampled = sampled_of(ring)
    assert Estimator(sampled).against_guide(formula_in(sampled, "x^2 + 2*t")) < 1e-6


@pytest.mark.parametrize(
    ("description", "text"),
    [
        (
            problem(
                DISC, "max(lap(u) - 4, 2*exp(-(x^2 + y^2)/1e-8) - 2 - u) = 0", "u = 0 on boundary"
            )
            | {"shape": "ball"},
            "1.000001*(x^2 + y^2 - 1)",
        ),
        (
            problem(LINE, "-lap(u) + (sum(x^2) - 1e5*exp(-sum((x - 0.2)^2)/4e-4))*u = E*u")
            | {"dim": 5, "eigenvalue": "E"},
            "exp(-0.501*sum(x^2))",
        ),
        (
            problem({"x": [0, 1]}, "u_xx + (pi*w)^2*u = a*(x - 0.5 + b)", "u = 0 on boundary")
            | {"parameters": {"w": [0.9, 1.1], "a": [1, 2], "b": [1e-6, 2e-6]}},
            "a*(x - 0.5 - 0.5*sin(pi*w*(x - 0.5))/sin(pi*w/2))/(pi*w)^2",
        ),
        (
            problem({"x": [0, 1]}, "-u_xx = E*(1 + delta(x - 0.5))*u", "u = 0 on boundary")
            | {"eigenvalue": "E"},
            "sin(pi*x)",
        ),
        (
            problem(
                {"x": [0, 1]},
                "-u_xx - 1e-4*u_xxxx - 2e-9*diff(u, x, 6) = E*u",
                *[f"{d} = 0 on boundary" for d in ("u", "u_xx", "u_xxxx")],
                eigenvalue="E",
            ),
            "sin(pi*x)",
        ),
        (
            problem({"x": [-1, 1]}, "lap(u) - 2e4*exp(-sum(x^2)/2e-3)*dot(x, grad(u)) = -12")
            | {"dim": 6, "shape": "ball", "conditions": ["u = 0 on boundary"]},
            "1.01*(1 - sum(x^2))",
        ),
    ],
    ids=["a needle", "a dimple", "a resonance", "a point mass", "short waves", "a trap"],
)
def test_what_is_small_but_decides_the_solution_leaves_no_estimate(description, text):
    assert result_for(description, text)["error_estimate"] is None


def test_a_rough_guides_own_error_does_not_undo_a_proof():
    homogeneous = problem(
        {"x": [0, 2]}, "y*y'' - 3*y'^2 + 3*y*y' - y^2 = 0", "y(0) = 1.3", "y'(0) = 0.7"
    )
    result = result_for(homogeneous, "sqrt(2197/1200)*exp(x/2)/sqrt(exp(-x)/12 + 1)")
    assert result["status"] == "proved"
