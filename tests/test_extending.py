"""A function, a family, a guide and an error method are each one record in one list."""

import runpy

import numpy as np
import pytest
import sympy
import torch
from helpers import PENDULUM, SHORT_SEARCH, formula_in, quick, sampled_of
from scipy.integrate import solve_ivp
from test_functions import check_record

from fexlit import FexlitError, FexModule, Problem
from fexlit.checking import estimating
from fexlit.checking.estimate import ErrorEstimate, ErrorMethod
from fexlit.expression import nodes
from fexlit.expression.function import Offer, Primitive
from fexlit.expression.functions import FUNCTIONS
from fexlit.fitting.candidate import Candidate
from fexlit.guides import numerical
from fexlit.guides.guide import Guide, GuideMethod
from fexlit.reasons import Declined, Reason
from fexlit.search.course import Course
from fexlit.search.edits import territory
from fexlit.search.edits.ansatze import Ansatz
from fexlit.search.families import FAMILIES
from fexlit.search.family import Family, Scored
from fexlit.search.stage import Options, Stage
from fexlit.trees.tree import Tree

GUDERMANNIAN = Primitive(
    "gd",
    lambda z: torch.atan(torch.sinh(z)),
    lambda z: 1 / nodes.call("cosh", z),
    numpy="(lambda z: np.arctan(np.sinh(z)))",
    sympy=lambda z: sympy.atan(sympy.sinh(z)),
    parity=-1,
    offer=Offer(50.0),
)


def with_function_first(monkeypatch):
    """Put the toy in front, where it moves every other operator to another place."""
    records = dict(FUNCTIONS)
    monkeypatch.setitem(FUNCTIONS, "gd", GUDERMANNIAN)
    for name in records:
        FUNCTIONS[name] = FUNCTIONS.pop(name)


def test_a_function_is_read_sought_proved_and_exported(monkeypatch):
    with_function_first(monkeypatch)
    check_record(GUDERMANNIAN)
    solution = quick(
        "u' = sech(x)",
        {"stages": {"trees": ["U(X)"]}},
        domain={"x": [0, 3]},
        conditions=["u(1) = gd(1)"],
    )
    exported = runpy.run_path(str(solution.folder / "solution.py"))["u"]
    assert (solution.formula, solution.status) == ("gd(x)", "proved")
    assert exported([2.0]) == pytest.approx(2 * np.arctan(np.tanh(1.0)))


class Counting(Course):
    def __init__(self):
        self.steps = 0

    def next_stage(self, standing):
        return Stage("lines", Tree("line", "line", (Tree("slope"),)))

    def record(self, step):
        self.steps += 1
        self.is_done = self.steps == 2
        return 0.0

    def state_dict(self):
        return {"steps": self.steps}

    def load_state_dict(self, state):
        self.steps = state["steps"]


class Lines(Family):
    """The formulas k*x, for whole k."""

    name = "lines"

    def options(self, opening, is_for_policy):
        names = ["1", "2", "3", "4"]
        return [Options("slope", names, np.full(4, 0.25), [[f"slope {name}"] for name in names])]

    def score(self, proposals, step, share, is_guided):
        sampled = self.workspace.problems.search
        x = nodes.coordinate(sampled.functional.domain.axes[0])
        formulas = [int(slope) * x for (slope,) in proposals[0].sequences.named()]
        found = [Candidate(formula, sampled.loss(formula)) for formula in formulas]
        return [Scored([candidate.loss for candidate in found], found, len(found), 0.01)]

    def course(self):
        return Counting()


@pytest.fixture
def with_lines():
    FAMILIES.append(Lines)
    yield
    FAMILIES.remove(Lines)


@pytest.mark.usefixtures("with_lines")
def test_a_family_can_be_listed():
    layer = {"stages": {"trees": ["lines"]}, "model": {"batch_size": 16}}
    solution = quick("u' = 3", layer, domain={"x": [0, 1]}, conditions=["u(0) = 0"])
    assert (solution.formula, solution.status, solution.result["fits"]) == ("3*x", "proved", 16)


@pytest.mark.usefixtures("with_lines")
def test_a_family_takes_turns_and_is_saved(monkeypatch):
    monkeypatch.setattr("fexlit.search.plan._BEFORE_THE_OTHERS", 0.01)
    monkeypatch.setattr("fexlit.search.layers.family.Layers.is_available", False)
    layer = {"trainer": {"max_steps": 4}, "model": {"batch_size": 8}}
    saved = torch.load(quick(PENDULUM, layer).folder / "last.ckpt")
    plan = saved["callbacks"]["ExpandingTrees"]["plan"]
    assert (plan["courses"]["lines"], plan["lead_steps"]) == ({"steps": 2}, 2)


def test_a_guide_serves_where_those_before_it_decline(monkeypatch):
    def decline(request):
        raise Declined(Reason.TOO_SLOW)

    def by_scipy(request):
        swing = solve_ivp(
            lambda _, y: [y[1], -np.sin(y[0])], (0, 4), [2, 0], dense_output=True, rtol=1e-9
        )
        return Guide(
            lambda p: swing.sol(p[:, 0])[0], request.functional.domain, "a toy", (0,), 1e-6
        )

    methods = [GuideMethod(lambda _: True, solve) for solve in (decline, by_scipy)]
    monkeypatch.setattr(numerical, "GUIDE_METHODS", methods)
    solution = quick(PENDULUM, SHORT_SEARCH)
    assert "a toy" in solution.error_method and solution.error_estimate < 0.1


def test_an_error_method_serves_where_no_other_does(monkeypatch):
    sampled = sampled_of(
        {"dim": 9, "domain": {"t": [0, 1], "x": [0, 1]}, "equation": "u_tt = lap(u) + sum(x)"}
    )
    formula = formula_in(sampled, "t*sum(x)")
    without = estimating.Estimator(sampled).of_approximation(formula)
    assert without.value is None and without.failures
    toy = ErrorMethod(
        lambda inquiry: inquiry.problem.dim == 9, lambda _: ErrorEstimate(0.25, "a toy")
    )
    monkeypatch.setattr(estimating, "ERROR_METHODS", [toy, *estimating.ERROR_METHODS])
    assert estimating.Estimator(sampled).of_approximation(formula).value == 0.25


@pytest.mark.parametrize("controller", ["mlp", "recurrent"])
def test_a_new_operator_leaves_a_saved_controller_its_meaning(controller, monkeypatch):
    layer = {
        "model": {"controller": controller, "batch_size": 8},
        "stages": {"trees": ["U(X)"], "steps": 9},
        "trainer": {"max_steps": 2},
    }
    folder = quick(PENDULUM, layer).folder

    def learnt():
        saved = torch.load(folder / "last.ckpt")
        biases = saved["state_dict"]["controller.head.bias"].tolist()
        return dict(zip(saved["search"]["options"][0], biases, strict=False))

    before = learnt()
    with_function_first(monkeypatch)
    quick(PENDULUM, layer, resume=folder)
    assert any(before.values()) and list(learnt())[0] == "gd"
    assert learnt() == before | {"gd": 0}
    with pytest.raises(FexlitError, match="another model.operators"):
        quick(PENDULUM, layer, {"model": {"operators": {"extra": ["abs"]}}}, resume=folder)


def test_an_ansatz_is_tried_and_a_new_one_leaves_saved_islands_as_they_were(monkeypatch):
    def islands():
        state = torch.load(folder / "last.ckpt")["state_dict"]["scorer._extra_state"]["edits"]
        (saved,) = state["territories"].values()
        return {name: i["pool"]["numbers"].tolist() for name, i in saved["islands"].items()}

    layer, asked = {"trainer": {"max_steps": 1}}, []
    folder = quick(PENDULUM, layer).folder
    before = islands()
    toy = Ansatz("a toy", starts=lambda clues: asked.append(clues.kit.variables) or [])
    monkeypatch.setattr(territory, "ANSATZE", [toy, *territory.ANSATZE])
    quick(PENDULUM, layer, resume=folder)
    assert islands() == before and before["residual"]
    quick(PENDULUM, {"trainer": {"max_steps": 2}}, resume=folder)
    assert asked


def test_a_problem_cannot_be_changed_and_building_a_module_solves_nothing(monkeypatch, tmp_path):
    np.save(tmp_path / "read.npy", [[0.5, 0.6], [1.0, 0.37]])
    problem = Problem(
        domain={"t": [0, 1]},
        find={"k": [0, 2]},
        data="read.npy",
        equation="u' = -k*u",
        conditions=["u(0) = 1"],
    )
    with pytest.raises(AttributeError):
        problem.domain = None
    monkeypatch.setattr(numerical, "GUIDE_METHODS", None)
    assert FexModule(problem).calibration is None
