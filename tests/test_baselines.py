"""The networks, genetic programming, and the studies that use them."""

import csv
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import POISSON, quick

from fexlit import Problem
from fexlit.baselines.forms import by_autograd, by_differences, evaluate_form
from fexlit.baselines.networks import ResNet, maps_from_pool
from fexlit.cli import STUDIES, main
from fexlit.expression import nodes
from fexlit.fitting.candidate import Candidate
from fexlit.studies import plans

SMALL = {"interior_points": 100, "boundary_points": 50, "population": 30, "generations": 2}


@pytest.mark.parametrize(
    "equation", ["lap(u) + u*u_t = 0", "sum(x*u_xx) + u_tt + sum(grad(u)^2) = u_x2", "u_x1x2 = 0"]
)
@pytest.mark.parametrize("maps", [("id", "id"), ("square", "sin")])
def test_the_networks_derivatives_equal_autograd_and_differences(equation, maps):
    form = Problem(dim=3, domain={"t": [0, 1], "x": [0, 1]}, equation=equation).equation.form
    rng = np.random.default_rng(0)
    network, points = ResNet(4, 2, *maps, rng).double(), torch.from_numpy(rng.random((6, 4)))
    wanted = evaluate_form(form, by_autograd(network), points, {})
    torch.testing.assert_close(evaluate_form(form, network.resolve, points, {}), wanted)
    differences = by_differences(network, torch.full((4,), 1e-5, dtype=torch.float64))
    torch.testing.assert_close(
        evaluate_form(form, differences, points, {}), wanted, atol=1e-4, rtol=0
    )


def test_the_network_has_the_papers_size():
    network = ResNet(10, 2, "id", "id", np.random.default_rng(0))
    assert sum(weight.numel() for weight in network.weights) == 10 * 50 + 5 * 50**2 + 50


def test_the_maps_follow_the_pool():
    def candidate(leaf, root):
        return Candidate(nodes.ONE, 0.0, (("leaf", leaf), ("root", root)))

    pool = [candidate("scaled_cos", "exp"), candidate("square", "log"), candidate("cos", "sin")]
    assert maps_from_pool(pool) == ("cos", "exp")
    assert maps_from_pool([]) == ("id", "id")


def test_the_baselines_learn_and_are_reported_beside_fex(capsys):
    settings = {"methods": ["nn", "fex_nn", "gp"], "iterations": 150, "learning_rate": 0.01}
    layer = {"baselines": settings | SMALL, "results": {"report": True}}
    solution = quick(POISSON, "baselines", layer, verbose=True)
    rows = {row["method"]: row for row in solution.result["baselines"]}
    assert (
        rows["fex"]["relative_l2"] < rows["fex_nn"]["relative_l2"] < rows["nn"]["relative_l2"] < 0.3
    )
    assert rows["fex_nn"]["input_map"] == "square"
    assert rows["gp"]["relative_l2"] < 1.5
    assert all(row["seconds"] > 0 and row["parameters"] > 0 for row in rows.values())
    assert "fex_nn" in capsys.readouterr().out
    assert "fex_nn" in (solution.folder / "report.html").read_text()


@pytest.mark.parametrize("full", [False, True])
@pytest.mark.parametrize("study", STUDIES)
def test_every_trial_of_a_study_is_distinct_and_has_a_valid_problem(study, full):
    trials = list(plans.PLANS[study](full))
    assert len({trial[:3] for trial in trials}) == len(trials) > 0
    assert all(Problem(**trial.layers[0]["problem"]).dim == trial.dim for trial in trials)


def test_a_study_writes_its_files_and_skips_finished_runs(monkeypatch, capsys):
    monkeypatch.setattr(plans, "PDE_DIMENSIONS", {"poisson": (3, 5)})
    assert main(["reproduce", "dimension", "--methods", "fex"]) == 0
    assert main(["reproduce", "dimension", "--methods", "fex", "--seeds", "2"]) == 0
    assert capsys.readouterr().out.count("done before") == 2
    rows = list(csv.DictReader(Path("studies/dimension.csv").read_text().splitlines()))
    errors = [float(row["value"]) for row in rows if row["quantity"] == "error"]
    assert len(errors) == len(list(Path("studies/runs").iterdir())) == 4
    assert max(errors) < 1e-14
    assert Path("studies/dimension.png").read_bytes().startswith(b"\x89PNG")
