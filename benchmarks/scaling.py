"""How time and memory grow with the dimension, with the length of a search, and with ranks."""

import json
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.accuracy import PROBLEMS
from benchmarks.measuring import isolated, peak_megabytes

_STEPS_ON_RANKS, _FIRST_STEPS, _REPEATS = 40, 12, 1
# Burgers' equation has no closed form here, so the search never ends early.
ENDLESS: dict[str, Any] = {
    "domain": {"t": [0, 1], "x": [-1, 1]},
    "equation": "u_t + u*u_x = 0.1*u_xx",
    "conditions": ["u = 0 on boundary", "u = -sin(pi*x) on t = 0"],
}
# Without tanh, sin, atan and gauss there are no layers, whose steps would vary in length.
_EDITS_ALONE = {"model": {"operators": {"unary": ["id", "square", "exp", "cos", "log", "power"]}}}


def _solve(name: str, dim: int) -> dict[str, Any]:
    import fexlit.application

    before = peak_megabytes()
    with tempfile.TemporaryDirectory() as root:
        started = time.perf_counter()
        solution = fexlit.solve(name, {"problem": {"dim": dim}}, root=root)
        seconds = time.perf_counter() - started
        sizes = {path.name: path.stat().st_size // 1000 for path in Path(root).glob("*/*")}
    return {"seconds": seconds, "before": before, "status": solution.status, **sizes}


def dimension() -> None:
    for name in ("poisson", "conservation"):
        first = None
        for dim in (100, 1000, 10_000):
            run, peak = isolated(_solve, name, dim)
            first = first or run["seconds"]
            print(
                f"{name:13} d={dim:<6}{run['seconds']:6.1f} s ({run['seconds'] / first:4.1f}x)  "
                f"peak {peak:.0f} MB, {peak - run['before']:.0f} above the imports  "
                f"{run['status']}; checkpoint {run['last.ckpt']} kB, report {run['report.html']} kB"
            )


def _solve_uneven(dim: int) -> dict[str, Any]:
    import fexlit.application

    control = {
        "dim": dim,
        "domain": {"t": [0, 1], "x": ["-inf", "inf"]},
        "focus": {"t": 0, "x": 0},
        "equation": "u_t + sum((1 + sin(i)/2)*(u_xx - grad(u)^2)) = 0",
        "conditions": ["u = log(1 + mean((1 + i/d)*x^2)) on t = 1"],
    }
    before, started = peak_megabytes(), time.perf_counter()
    with tempfile.TemporaryDirectory() as root:
        solution = fexlit.solve(control, {"stages": {"accuracy": 1e-4}}, root=root)
    return {
        "seconds": time.perf_counter() - started,
        "before": before,
        "error": solution.error_estimate,
    }


def uneven() -> None:
    """A control problem whose components all differ, solved to an estimate of 1e-4."""
    for dim in (100, 1000):
        run, peak = isolated(_solve_uneven, dim)
        print(
            f"d={dim:<6}{run['seconds']:6.1f} s  {peak - run['before']:.0f} MB above the imports  "
            f"error {run['error']}"
        )


def unasked() -> None:
    """Time runs with no budget, beside the quickest example."""
    first = None
    for config in ("heat", *map(str, sorted(PROBLEMS.glob("approximate/*.yaml")))):
        with tempfile.TemporaryDirectory() as root:
            command = [sys.executable, "-m", "fexlit", "fit", "--config", config]
            started = time.perf_counter()
            subprocess.run(command, cwd=root, check=True, capture_output=True)
            seconds = time.perf_counter() - started
            result = json.loads(next(Path(root).rglob("result.json")).read_text())
        first = first or seconds
        print(
            f"{Path(config).stem:14}{seconds:5.1f} s ({seconds / first:.1f}x)  "
            f"error {result['error_estimate']:.0e}"
        )


def _timed_search(steps: int) -> dict[str, Any]:
    from lightning.pytorch import Callback

    from fexlit import Problem
    from fexlit.application import Application

    settings = _EDITS_ALONE | {"finetune": {"iterations": 0}, "results": {"report": False}}
    ends: list[float] = []
    scoring: list[float] = []

    class Stopwatch(Callback):
        def on_train_batch_start(self, *_: Any) -> None:
            ends.append(time.perf_counter())

    with tempfile.TemporaryDirectory() as root:
        limits = {"trainer": {"max_steps": steps + 1, "default_root_dir": root}}
        application = Application(Problem(**ENDLESS), [settings, limits], quiet=True)
        application.trainer.callbacks.insert(0, Stopwatch())  # type: ignore[attr-defined]
        scorer = application.model.scorer
        scorer.register_forward_pre_hook(lambda *_: scoring.append(time.perf_counter()))
        scorer.register_forward_hook(lambda *_: scoring.append(time.perf_counter()))
        application.run()
    inside = np.diff(scoring)[::2][:steps].sum()
    return {"steps": np.diff(ends), "outside": 1 - inside / (ends[-1] - ends[0])}


def long_search() -> None:
    (_, short_peak), (long, long_peak) = (isolated(_timed_search, steps) for steps in (30, 300))
    early, late = long["steps"][6:66].mean(), long["steps"][-60:].mean()
    print(
        f"peak memory: {short_peak:.0f} MB in 30 steps, {long_peak:.0f} MB in 300 "
        f"({long_peak / short_peak:.2f}x)"
    )
    print(f"a step: {early * 1000:.0f} ms early, {late * 1000:.0f} ms late ({late / early:.2f}x)")
    print(
        f"outside the scorer (Lightning, controller, logging, checkpoints): {long['outside']:.1%}"
    )


def _on_ranks(layer: dict[str, Any], devices: int) -> tuple[float, str]:
    """Return the seconds of a search and its formula."""
    trainer = {"max_steps": _STEPS_ON_RANKS, "devices": devices}
    config = {"problem": ENDLESS, "trainer": trainer, "finetune": {"iterations": 0}, **layer}
    with tempfile.TemporaryDirectory() as root:
        Path(root, "config.yaml").write_text(json.dumps(config))
        command = [sys.executable, "-m", "fexlit", "fit", "--config", "config.yaml"]
        subprocess.run(command, cwd=root, check=True, capture_output=True)
        (path,) = Path(root).rglob("result.json")
        return _search_seconds(path.parent), json.loads(path.read_text())["formula"]


def ranks() -> None:
    """Two separate runs at once show the most that this machine's cores can give."""
    for name, layer in (("default", {}), ("edits alone", _EDITS_ALONE)):
        runs = []
        for _ in range(_REPEATS):
            runs += [_on_ranks(layer, 1), _on_ranks(layer, 2)]
            with ThreadPoolExecutor(2) as pool:
                runs.append(max(pool.map(_on_ranks, [layer] * 2, [1] * 2)))
        one, two, apart = np.median(np.reshape([s for s, _ in runs], (-1, 3)), axis=0)
        print(
            f"{name}: {one:.1f} s on 1 rank, {two:.1f} s on 2 ({one / two:.2f}x, of at most "
            f"{2 * one / apart:.2f}x); same formula: {len({formula for _, formula in runs}) == 1}",
            flush=True,
        )


def _search_seconds(folder: Path) -> float:
    """Return the time from when the guide and all operators are ready to the last step's end."""
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    events = EventAccumulator(str(folder)).Reload().Scalars("search/fits")
    return events[-1].wall_time - next(e for e in events if e.step >= _FIRST_STEPS).wall_time
