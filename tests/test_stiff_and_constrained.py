"""Problems with constraints, exponential terms, many decades or switched inputs."""

import numpy as np
import pytest
from helpers import formula_in, kit_of, quick, sampled_of
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import erfc

from fexlit import Problem
from fexlit.expression import nodes
from fexlit.expression.program import evaluate
from fexlit.expression.substituting import replace_nodes
from fexlit.functionals.choice import natural_functional
from fexlit.guides.constrained import WITH_CONSTRAINTS, differentiations
from fexlit.guides.guide import Request
from fexlit.guides.numerical import find_guide
from fexlit.guides.sizing import size_by_a_solution
from fexlit.problem.hints import read_hints
from fexlit.reasons import Declined, Reason
from fexlit.search.edits.series import fourier_series
from fexlit.search.edits.tasks import Clues
from fexlit.suggesting.frames import Frames
from fexlit.suggesting.integrating import integrated_inputs
from fexlit.suggesting.leaves import Leaves
from fexlit.suggesting.stretching import stretching

T = np.linspace(0.01, 1, 30)
ROD = ["x'' = -k*x", "y'' = -k*y - 10", "x^2 + y^2 = 25"]


def posed(equations, *conditions, end=1):
    return {"domain": {"t": [0, end]}, "equations": equations, "conditions": list(conditions)}


def guide_for(description, **options):
    return find_guide(natural_functional(Problem(**description)), is_stressed=False, **options)


def test_a_pendulum_of_index_three_swings_as_its_angle_does():
    rod = posed(ROD, "x(0) = 3", "y(0) = -4", "x'(0) = 0")
    assert [list(counts) for counts in differentiations(Problem(**rod))] == [[0, 0, 2], [2, 2, 0]]
    start = [np.arctan2(3, 4), 0]
    swing = solve_ivp(
        lambda _, y: [y[1], -2 * np.sin(y[0])], (0, 1), start, "DOP853", T, rtol=1e-12, atol=1e-14
    )
    angle, rate = swing.y
    wanted = np.column_stack([5 * np.sin(angle), -5 * np.cos(angle), rate**2 + 2 * np.cos(angle)])
    assert guide_for(rod).values(T[:, None]) == pytest.approx(wanted, abs=1e-8)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_condition_chooses_the_branch_of_a_constraint(sign):
    guide = guide_for(posed(["y' = z", "z^2 = 1 + y^2"], "y(0) = 0", f"z(0) = {sign}"))
    assert guide.values(T[:, None])[:, 0] == pytest.approx(sign * np.sinh(T)) and guide.is_unique


def test_two_branches_are_not_taken_for_one_solution():
    assert not guide_for(posed(["y' = z", "z^2 = 1 + y^2"], "y(0) = 0")).is_unique


@pytest.mark.parametrize(
    ("conditions", "reason"),
    [
        (["x(0) = 3", "y(0) = -3", "x'(0) = 0"], Reason.INCONSISTENT_START),
        (["x(0) = 3", "y(0) = -4"], Reason.TOO_FEW_CONDITIONS),
    ],
)
def test_a_start_that_fixes_no_one_motion_gets_no_guide(conditions, reason):
    with pytest.raises(Declined) as failure:
        guide_for(posed(ROD, *conditions))
    assert failure.value.reason is reason


def test_a_condition_on_a_constrained_unknowns_slope_is_checked():
    decay = ["x' = -x", "y = 2*x"]
    guide = guide_for(posed(decay, "x(0) = 1", "y_n = 2 on s = 0") | {"domain": {"s": [0, 1]}})
    assert guide.values(T[:, None])[:, 1] == pytest.approx(2 * np.exp(-T))
    with pytest.raises(Declined, match="no initial state"):
        guide_for(posed(decay, "x(0) = 1", "y'(0) = 5"))


def test_a_singular_start_is_not_called_inconsistent():
    star = posed(["m' = t^2*q", "p' = -m*q/t^2", "p = q^2"], "m(0) = 0", "p(0) = 1")
    request = Request(natural_functional(Problem(**star)), 1.0, 1e-6)
    with pytest.raises(Declined) as failure:
        WITH_CONSTRAINTS.solve(request)
    assert not failure.value.reason.is_final


@pytest.mark.parametrize(
    ("equation", "start", "wall"),
    [("u_t = u_xx", "-log(x)", "x"), ("u_t + u_y = u_xx", "0", "y")],
)
def test_frames_are_finite_at_a_switched_wall_that_is_singular_or_an_inflow(equation, start, wall):
    conditions = [f"u = {start} on t = 0", f"u = heaviside(t - 0.5) on {wall} = 0"]
    problem = Problem(domain=dict.fromkeys("txy", [0, 1]), equation=equation, conditions=conditions)
    points = np.column_stack([T, T[::-1], T])
    frame = Frames(Leaves(problem, read_hints(problem), 1.0), points).all[0].expression
    offset = replace_nodes(frame, {nodes.output(0): nodes.ONE})
    assert np.isfinite(evaluate(offset, points * [1, 1, 0])).all()


def test_exponential_conditions_do_not_make_a_constant_look_right():
    cell = posed("u'' = 0", "u'(0) = 0.01*sinh(50*u(0))", "u'(1) = 0.001*sinh(50*(-0.6 - u(1)))")
    slope = brentq(
        lambda s: (np.arcsinh(100 * s) + np.arcsinh(1e3 * s)) / 50 + s + 0.6, -1, 0, xtol=1e-15
    )
    solution = quick(cell)
    assert solution.status == "converged"
    assert solution(T) == pytest.approx(np.arcsinh(100 * slope) / 50 + slope * T, rel=1e-11)


def test_sizes_come_from_the_solution_where_probes_are_far_off():
    reactions = ["a' = -a + 1e5*b*c", "b' = a - 1e5*b*c - 1e8*b^2", "c' = 1e8*b^2"]
    functional = natural_functional(
        Problem(**posed(reactions, "a(0) = 1", "b(0) = 0", "c(0) = 0", end=1e4))
    )
    with np.errstate(all="ignore"):
        size_by_a_solution(functional)
    assert functional.amplitudes == pytest.approx([1, 1e-4, 1], rel=0.1)


def test_a_step_that_leaves_the_equations_range_is_shortened():
    guide = guide_for(posed("v' = 0.01 - 4*sqrt(v)", "v(0) = 1"), tolerance=1e-4)
    times = (1 - T) / 2 + np.log(3.99 / (4 * T - 0.01)) / 800
    assert guide.values(np.append(times, 1)[:, None]) == pytest.approx(
        np.append(T, 0.0025) ** 2, abs=1e-6
    )


def test_a_coordinate_is_stretched_at_a_layer_and_nowhere_else():
    t = nodes.coordinate(Problem(**posed("u' = u")).domain.axes[0])
    edges = 0.4 + np.sinh(np.linspace(np.arcsinh(-4e3), np.arcsinh(6e3), 60)) / 1e4
    leaf = stretching(t, edges, lambda p: np.arctan((p[:, 0] - 0.4) * 1e4))
    assert np.ptp(evaluate(leaf, np.array([[0.399], [0.401]]))) > 3
    assert stretching(t, edges, lambda p: np.sin(3 * p[:, 0])) is None


def test_the_integral_of_an_input_holds_all_its_breaks():
    problem = Problem(**posed("u' + u = mod(t, 0.15)^2", "u(0) = 0"))
    leaf = integrated_inputs(problem, [])[0]
    exact = (T // 0.15 * 0.15**3 + (T % 0.15) ** 3) / 3
    rest = evaluate(leaf, T[:, None]) / 2 + exact
    assert np.polyfit(T, rest, 3, full=True)[1] < 1e-20


def test_a_frame_spreads_each_switch_of_a_wall():
    wall = ["u(0, x) = 0", "u(t, 0) = 1 if mod(t, 0.4) < 0.1 else 0", "u_x(t, 9) = 0"]
    problem = Problem(domain={"t": [0, 1], "x": [0, 9]}, equation="u_t = u_xx", conditions=wall)
    points = np.column_stack([T, T[::-1]])
    frame = Frames(Leaves(problem, read_hints(problem), 1.0), points).all[0].expression
    switches = {0: 1, 0.1: -1, 0.4: 1, 0.5: -1, 0.8: 1, 0.9: -1}
    wanted = sum(
        h * erfc(T[::-1] / (4 * (T - at).clip(1e-99)) ** 0.5) for at, h in switches.items()
    )
    offset = replace_nodes(frame, {nodes.output(0): nodes.ZERO})
    assert evaluate(offset, points) == pytest.approx(wanted, abs=1e-9)


def test_partial_sums_have_the_fourier_coefficients():
    rod = {
        "domain": {"t": [0, 0.1], "x": [0, "pi"]},
        "equation": "u_t = u_xx",
        "conditions": ["u = 0 on boundary", "u(0, x) = x*(pi - x)"],
    }
    kit, points = kit_of(rod), np.column_stack([T / 10, 3 * T])
    second = fourier_series(Clues(kit, guide_for(rod)))[1]
    known = formula_in(sampled_of(rod), "8/pi*(exp(-t)*sin(x) + exp(-9*t)*sin(3*x)/27)")
    assert evaluate(second, points) == pytest.approx(evaluate(known, points), abs=1e-3)
