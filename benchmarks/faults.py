"""Kill a run with SIGKILL at seeded moments, resume it, and compare with the uninterrupted run."""

import json
import random
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import torch

from benchmarks.scaling import ENDLESS
from fexlit.api import solve

KILLS = 20
CONFIG = {
    "problem": ENDLESS,
    "model": {"batch_size": 12},
    "stages": {"trees": ["U(X)", "U(X)*U(X)", "best + U(X)"], "steps": 2, "rounds": 2},
    "pool": {"capacity": 5},
    "baselines": {
        "methods": ["nn"],
        "iterations": 100,
        "interior_points": 200,
        "boundary_points": 50,
    },
    "checkpoint": {"every_seconds": 0},
    "results": {"report": False},
}


def _start(root: Path) -> tuple[subprocess.Popen, Path]:
    """Start a run, and wait for its first checkpoint."""
    root.mkdir()
    (root / "config.yaml").write_text(json.dumps(CONFIG))
    command = [sys.executable, "-m", "fexlit", "fit", "--config", "config.yaml"]
    process = subprocess.Popen(
        command, cwd=root, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    while not (found := list(root.glob("checkpoints/*/last.ckpt"))):
        assert process.poll() is None, "the run failed"
        time.sleep(0.01)
    return process, found[0]


def _phase(path: Path) -> str:
    checkpoint = torch.load(path, weights_only=True)
    states = checkpoint["callbacks"]
    if "residuals" in checkpoint.get("solution", {}):
        return "baselines"
    if states["FineTuning"]["progress"]:
        return "fine-tuning"
    position = states["ExpandingTrees"]["plan"]["courses"]["trees"]["position"]
    return "search" if position["steps"] else "change of stage"


def _outcome(result: dict) -> tuple[str, float]:
    return result["formula"], result["baselines"][1]["distance_to_fex"]


def main() -> None:
    rng, phases, same = random.Random(0), Counter[str](), 0
    with tempfile.TemporaryDirectory() as scratch:
        process, path = _start(Path(scratch, "whole"))
        process.wait()
        result = path.with_name("result.json")
        duration = result.stat().st_mtime - path.with_name("config.yaml").stat().st_mtime
        wanted = _outcome(json.loads(result.read_text()))
        for kill in range(KILLS):
            process, path = _start(Path(scratch, str(kill)))
            time.sleep(0.85 * duration * (kill + rng.random()) / KILLS)
            process.kill()
            process.wait()
            phases[_phase(path)] += 1
            same += _outcome(solve(CONFIG, resume=path).result) == wanted
    print(
        f"{same} of {KILLS} resumed runs ended as the uninterrupted one; killed in: {dict(phases)}"
    )
    if same < KILLS:
        sys.exit(1)
