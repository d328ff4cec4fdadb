"""What release 0d24376 wrote still opens, and a program written against it still runs."""

import json
import runpy
import shutil

import numpy as np
import pytest
import torch
from helpers import ROOT, result_in
from scipy.integrate import solve_ivp

from fexlit import Solution
from fexlit.cli import main

RELEASE = ROOT / "tests/release_2"
PROGRAM = runpy.run_path(str(RELEASE / "program.py"))
TIMES = np.linspace(0, 3, 7)


def integrated(slopes, start):
    return solve_ivp(slopes, (0, 3), start, t_eval=TIMES, rtol=1e-11, atol=1e-11).y.T


SWING = integrated(lambda _, y: [y[1], -np.sin(y[0])], [2, 0])[:, 0]
POPULATIONS = integrated(lambda _, y: [y[0] - y[0] * y[1], y[0] * y[1] - y[1]], [2, 1])


def test_its_program_runs(tmp_path):
    PROGRAM["main"](tmp_path / "written", with_checkpoints=False)
    assert Solution.load(tmp_path / "written/system.json").status == "proved"


@pytest.mark.parametrize(
    ("name", "points", "wanted"),
    [
        ("result", [[1.0, 2.0]], [3 * np.exp(-2)]),
        ("system", [1.0], np.array([[np.exp(-1), np.exp(-1) - np.exp(-2)]])),
        ("layered", TIMES, SWING),
    ],
)
def test_its_results_open_whole(name, points, wanted):
    stored = json.loads((RELEASE / f"{name}.json").read_text())
    solution = Solution.load(RELEASE / f"{name}.json")
    assert {key: solution.result[key] for key in stored} == stored
    assert solution(np.array(points)) == pytest.approx(wanted, abs=1e-5)
    assert solution.row(0).formula == stored["table"][0]["formula"]


def test_its_config_gives_the_same_function_with_the_users_own_names():
    assert main(["fit", "--config", str(RELEASE / "config.yaml")]) == 0
    result, (t, k) = result_in("checkpoints"), np.random.default_rng(0).uniform(0.5, 2, (2, 9))
    assert result["status"] == "proved"
    assert Solution(result)(np.column_stack([t, k])) == pytest.approx(3 * np.exp(-k * t))


@pytest.mark.parametrize("name", PROGRAM["CHECKPOINTS"])
def test_its_checkpoints_go_on_from_where_they_were(name):
    path = shutil.copy(RELEASE / f"{name}.ckpt", "old.ckpt")
    saved, before = torch.load(path, weights_only=True), Solution.load(path)
    after = PROGRAM["stopped_run"](name, "runs", more_steps=2, resume=path)
    earlier = [list(entry) for entry in saved["callbacks"]["CandidatePool"]["history"]]
    assert after.result["steps"] == saved["search"]["steps"] + 2
    assert after.result["fits"] > saved["search"]["fits"]
    assert after.result["history"][: len(earlier)] == earlier
    wanted = POPULATIONS if name == "system" else SWING
    errors = [np.abs(solution(TIMES) - wanted).max() for solution in (before, after)]
    assert errors[1] < min(0.05, 5 * errors[0])
