"""What release 2afdd99 wrote still opens, and a program written against it still runs."""

import json
import runpy

import numpy as np
import pytest
import torch
from helpers import ROOT, result_in

from fexlit import Solution
from fexlit.cli import main

RELEASE = ROOT / "tests/release_1"
PROGRAM = runpy.run_path(str(RELEASE / "program.py"))


def test_its_program_runs(tmp_path):
    PROGRAM["main"](tmp_path / "written")
    assert Solution.load(tmp_path / "written/result.json").status == "proved"


def test_its_result_opens_whole():
    stored = json.loads((RELEASE / "result.json").read_text())
    solution = Solution.load(RELEASE / "result.json")
    assert {key: solution.result[key] for key in stored} == stored
    assert solution(np.array([[0.5, 0.25]]))[0] == pytest.approx(2.0625)


def test_its_config_gives_the_same_function_with_the_users_own_names():
    assert main(["fit", "--config", str(RELEASE / "config.yaml")]) == 0
    result, points = result_in("checkpoints"), np.random.default_rng(0).random((9, 2))
    assert result["status"] == "proved"
    assert Solution(result)(points) == pytest.approx(points.sum(1) ** 2 + 3 * points[:, 0])


def test_its_checkpoint_of_a_default_search_goes_on_from_where_it_was():
    path = RELEASE / "searching.ckpt"
    saved = torch.load(path, weights_only=True)
    assert main(["fit", "--ckpt_path", str(path)]) == 0
    result = result_in("checkpoints")
    earlier = [list(entry) for entry in saved["callbacks"]["CandidatePool"]["history"]]
    assert (saved["search"]["steps"], result["steps"]) == (11, 14)
    assert result["history"][: len(earlier)] == earlier
    assert result["error_estimate"] < 1e-3


def test_its_checkpoint_of_a_growing_tree_resumes_in_a_trainer_of_ones_own():
    path = RELEASE / "growing.ckpt"
    before = Solution.load(path)
    after = PROGRAM["own_trainer"]("runs", "unused.ckpt", PROGRAM["GROWTH"], 6, resume=path)
    assert after.result["steps"] == 6
    times = np.linspace(0, 4, 9)
    assert after(times) == pytest.approx(before(times), abs=0.01)
