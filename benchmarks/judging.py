"""Solve a problem file with the command, and judge the exported answer against its reference.

A file's comments give its `target`, and may give the largest `size`, a `reference eigenvalue`,
`reference constants` or the `reference accuracy`. Otherwise the reference is `exact`, or the table
NAME.csv beside it.
"""

import json
import re
import runpy
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fexlit.configuration import parse_yaml, read_config
from fexlit.expression.program import evaluate
from fexlit.geometry import sampling
from fexlit.problem.problem import Problem
from fexlit.seeding import generator

_POINTS, _OVERTIME_SECONDS = 1000, 60
# A claim is false above this error. Below the second, no estimate can be checked.
_FALSE_CLAIM, _RESOLUTION = 1e-6, 1e-9


class Run(NamedTuple):
    """One run. `understatement` is the error over its estimate, where both can be resolved."""

    name: str
    seed: int
    seconds: float
    status: str = "failed"
    error: float = np.inf
    is_on_target: bool = False
    is_false_claim: bool = False
    understatement: float | None = None
    size: int = 0


def noted(path: Path, key: str) -> Any:
    found = re.search(rf"(?m)^# {key}: (.+)$", path.read_text(encoding="utf-8"))
    return found and parse_yaml(found[1])


def error_of(path: Path, folder: Path, result: dict[str, Any]) -> float:
    """Return the relative error of the worst unknown, the eigenvalue or the worst constant."""
    if levels := noted(path, "reference eigenvalues"):
        return float(np.abs(np.divide(result["eigenvalues"], levels) - 1).max())
    if eigenvalue := noted(path, "reference eigenvalue"):
        return abs(result["eigenvalue"] / eigenvalue - 1)
    if constants := noted(path, "reference constants"):
        return max(abs(result["constants"][name] / true - 1) for name, true in constants.items())
    if path.with_suffix(".csv").exists():
        table = np.loadtxt(path.with_suffix(".csv"), delimiter=",", skiprows=1)
        points, true = np.hsplit(table, [len(result["variables"])])
    else:
        problem = Problem(**read_config(path)["problem"])
        assert problem.exact is not None
        points = sampling.uniform(problem.domain, _POINTS, generator("judging"))
        true = evaluate(problem.exact, points)[:, None]
    found = runpy.run_path(str(folder / "solution.py"))["u"](points).reshape(len(true), -1)
    true = true[:, ::2] + 1j * true[:, 1::2] if np.iscomplexobj(found) else true
    return float(max(np.linalg.norm(found - true, axis=0) / np.linalg.norm(true, axis=0)))


def judge(path: Path, seed: int, limit: int, options: Sequence[str] = ()) -> Run:
    with tempfile.TemporaryDirectory() as root:
        command = [sys.executable, "-m", "fexlit", "fit", "--config", str(path), *options]
        command += ["--problem.exact=null", f"--seed_everything={seed}"]
        command += [f"--trainer.max_time=00:00:{limit // 60:02}:{limit % 60:02}"]
        command += [f"--trainer.default_root_dir={root}"]
        started = time.monotonic()
        try:
            timeout = limit + _OVERTIME_SECONDS
            subprocess.run(command, capture_output=True, check=True, timeout=timeout)
        except (subprocess.CalledProcessError, subprocess.TimeoutExpired) as failure:
            print(f"{path.stem}: {(failure.stderr or b'').decode()[-300:]}", file=sys.stderr)
            return Run(path.stem, seed, time.monotonic() - started)
        seconds, (folder,) = time.monotonic() - started, Path(root).iterdir()
        result = json.loads((folder / "result.json").read_text(encoding="utf-8"))
        error = error_of(path, folder, result)
    # The status and the estimate of a fit to readings are about the formula, not the constants.
    is_checked, is_claim = not result.get("constants"), result["status"] != "approximate"
    resolution = max(_RESOLUTION, 10 * (noted(path, "reference accuracy") or 0))
    is_resolved = is_checked and not is_claim and error > resolution and result["error_estimate"]
    return Run(
        path.stem,
        seed,
        seconds,
        result["status"],
        error,
        error <= noted(path, "target") and result["size"] <= (noted(path, "size") or np.inf),
        is_checked and is_claim and not error < _FALSE_CLAIM,
        error / result["error_estimate"] if is_resolved else None,
        result["size"],
    )
