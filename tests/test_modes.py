"""Several eigenvalues at once, against known spectra."""

import runpy

import numpy as np
import pytest
from helpers import quick
from scipy.optimize import brentq
from scipy.special import ai_zeros, jn_zeros

from fexlit import FexlitError, Problem, Solution
from fexlit.cli import main
from fexlit.guides.spectrum import lowest_modes
from fexlit.reasons import Declined

LINE = {"x": ["-inf", "inf"]}
STRING = {
    "domain": {"x": [0, "pi"]},
    "equation": "-u'' = k*u",
    "conditions": ["u = 0 on boundary"],
    "eigenvalue": "k",
    "modes": 3,
}
MEMBRANE = STRING | {"domain": {"x": [0, "pi"], "y": [0, "pi"]}, "equation": "-lap(u) = k*u"}


@pytest.mark.parametrize(
    ("changes", "wanted"),
    [
        (MEMBRANE | {"modes": 4}, [2, 5, 5, 8]),
        ({"domain": {"x": [0, "2*pi"]}, "conditions": ["periodic in x"]}, [0, 1, 1]),
        ({"domain": LINE, "equation": "-u'' + x^2*u = k*u", "conditions": []}, [1, 3, 5]),
        (
            {
                "domain": {"x": [0, "inf"]},
                "equation": "-u'' + x*u = k*u",
                "conditions": ["u(0) = 0"],
            },
            -ai_zeros(3)[0],
        ),
        (
            MEMBRANE | {"domain": {"x": [-1, 1], "y": [-1, 1]}, "shape": "ball"},
            [jn_zeros(n, 1)[0] ** 2 for n in (0, 1, 1)],
        ),
    ],
    ids=["square", "ring", "oscillator", "bouncing ball", "drum"],
)
def test_the_lowest_eigenvalues_come_with_their_multiplicity(changes, wanted):
    modes = lowest_modes(Problem(**STRING | changes))
    assert modes.eigenvalues[: len(wanted)] == pytest.approx(wanted, rel=1e-8, abs=1e-8)
    assert modes.accuracy < 1e-6


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"eigenvalue": None, "equation": "u'' = 1"}, "eigenvalue"),
        ({"conditions": ["u(0) = 0", "u'(pi) = k*u(pi)"]}, "'k' can appear only in the equation"),
        ({"define": {"w": "k*x"}}, "'k' can appear only in the equation"),
        ({"modes": 0}, "modes"),
        ({"modes": 2.5}, "modes"),
        ({"dim": 5, "equation": "-lap(u) = k*u"}, "modes"),
    ],
)
def test_modes_that_cannot_be_had_are_refused(changes, message):
    with pytest.raises(FexlitError, match=message):
        Problem(**STRING | changes)


def test_a_well_with_one_bound_state_has_no_three():
    well = {"domain": LINE, "equation": "-u'' - 2*u/cosh(x)^2 = k*u", "conditions": []}
    with pytest.raises(FexlitError, match="the lowest 3 are not found"):
        quick(STRING | well)


@pytest.mark.parametrize("modes", [1, 3])
def test_no_spectrum_is_given_that_leaves_out_a_bead(modes):
    bead = {"equation": "-u'' = k*(1 + 0.001*delta(x - 1))*u", "modes": modes}
    with pytest.raises(Declined, match="multiplies a point mass"):
        lowest_modes(Problem(**STRING | bead))


def test_a_point_spring_moves_only_the_modes_that_feel_it():
    spring = {"equation": "-u'' + 2*delta(x - pi/2)*u = k*u"}
    even = [brentq(lambda w: np.tan(w * np.pi / 2) + w, n + 0.01, n + 1) ** 2 for n in (1, 3)]
    found = lowest_modes(Problem(**STRING | spring)).eigenvalues[:3]
    assert found == pytest.approx([even[0], 4, even[1]], rel=1e-8)


def test_exact_modes_go_through_every_export():
    solution = quick(STRING, {"results": {"report": True}})
    assert (solution.status, solution.eigenvalues) == ("proved", pytest.approx([1, 4, 9]))
    x = np.linspace(0.1, 3, 7)
    exported = runpy.run_path(str(solution.folder / "solution.py"))["u"]
    for values in (solution(x), exported(x), Solution.load(solution.folder / "last.ckpt")(x)):
        assert np.abs(values) == pytest.approx(np.abs(np.sin(np.outer(x, [1, 2, 3]))))
    np.savetxt("points.csv", x, header="x", comments="")
    assert main(["predict", str(solution.folder), "points.csv", "--output", "values.csv"]) == 0
    assert np.genfromtxt("values.csv", delimiter=",", names=True).dtype.names[1:] == (
        ("u1", "u2", "u3")
    )
    assert main(["fit", "--ckpt_path", str(solution.folder / "last.ckpt")]) == 0


def test_exact_modes_on_a_line_lose_their_scale():
    well = {"domain": LINE, "equation": "-u'' + x^2*u = k*u", "conditions": []}
    solution = quick(STRING | well)
    assert (solution.status, solution.result["eigenvalue_formulas"]) == ("proved", ["1", "3", "5"])
    assert solution.result["formulas"]["u2"] == "x*exp(-0.5*x^2)"


def test_approximate_modes_keep_the_eigenvalues_of_the_spectrum():
    quartic = {"domain": LINE, "equation": "-u'' + x^4*u = k*u", "conditions": [], "modes": 2}
    solution = quick(STRING | quartic, {"trainer": {"max_steps": 4}})
    assert solution.status == "approximate" and solution.error_estimate < 1e-8
    assert solution.eigenvalues == pytest.approx([1.0603620905, 3.7996730298], rel=1e-9)
    assert len(solution.result["mode_errors"]) == 2
