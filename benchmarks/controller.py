"""The fits that each way of proposing sequences needs until a problem is solved."""

import tempfile
from typing import Any

import numpy as np

import fexlit

SEEDS = 10
MAX_FITS = 2000
OPERATORS = {
    "leaf": ["id", "square", "cube", "quartic", "exp", "sin", "cos"],
    "binary": ["+", "*"],
    "unary": [
        "id",
        "square",
        "cube",
        "quartic",
        "exp",
        "sin",
        "tanh",
        "log",
        "sqrt",
        "reciprocal",
        "atan",
        "cosh",
    ],
}
# Each solution joins two different functions of leaves, which takes the tree of depth 4.
PROBLEMS: dict[str, dict[str, Any]] = {
    "growing ridge": {
        "domain": {"t": [0, 2], "x": [-1.5, 1.5]},
        "equation": "2*(1 + t^3)*u_t = 3*t^2*u",
        "conditions": ["u = cosh(x^2) on t = 0"],
    },
    "damped packet": {
        "domain": {"t": [0, 1], "x": [-2, 2]},
        "equation": "u_t + u*(1 + 2*t) = 0",
        "conditions": ["u = tanh(x^3) on t = 0"],
    },
    "ridge in 10-D": {
        "dim": 10,
        "domain": {"t": [0, 1], "x": [-1, 1]},
        "equation": "u_t = -2*t*u/(1 + t^2)",
        "conditions": ["u = exp(-sum(x^4)/2) on t = 0"],
    },
}
VARIANTS: dict[str, dict[str, Any]] = {
    "uniform": {"prior": False, "learning_rate": 0.0},
    "frozen prior": {"learning_rate": 0.0},
    "default": {},
}


def fits_needed(problem: dict[str, Any], model: dict[str, Any], seed: int) -> float:
    """Return the fits made until the search ended solved, or infinity."""
    from lightning.pytorch import Callback

    from fexlit.application import Application

    class FitLimit(Callback):
        def on_train_batch_end(self, trainer: Any, module: Any, *_: Any) -> None:
            trainer.should_stop |= module.fits >= MAX_FITS

    settings = {
        "seed_everything": seed,
        "model": {**model, "operators": OPERATORS},
        "stages": {
            "trees": [4],
            "steps": 400,
            "rounds": 1,
            "tolerance": 1e-24,
            "early_stop": False,
        },
        "finetune": {"iterations": 0, "tidy": False, "proof_seconds": 0},
        "results": {"report": False},
    }
    with tempfile.TemporaryDirectory() as root:
        trainer = {"trainer": {"default_root_dir": root, "logger": False}}
        application = Application(fexlit.Problem(**problem), [settings, trainer], quiet=True)
        application.trainer.callbacks.insert(0, FitLimit())  # type: ignore[attr-defined]
        result = application.run().result
    return result["fits"] if result["loss"] <= 1e-24 else np.inf


def main() -> None:
    print(f"{SEEDS} seeds, each ending at {MAX_FITS} fits")
    print("median fits (runs solved; all fits made, divided by the runs solved)")
    for name, problem in PROBLEMS.items():
        line = f"{name:16}"
        for variant, model in VARIANTS.items():
            fits = np.array([fits_needed(problem, model, seed) for seed in range(SEEDS)])
            median = f"{np.median(fits):.0f}" if np.median(fits) < np.inf else f">{MAX_FITS}"
            spent = np.minimum(fits, MAX_FITS).sum() / max(1, np.isfinite(fits).sum())
            line += f"  {variant}: {median} ({np.isfinite(fits).sum()}; {spent:.0f})"
        print(line, flush=True)
