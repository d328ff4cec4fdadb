"""A program written against release 2afdd99, through its public names only.

Run on that release, it wrote the other files in this folder. Neither it nor they may change.
"""

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
from lightning.pytorch import Callback, Trainer

import fexlit
from fexlit import callbacks
from fexlit.fitting.jobs import FitSettings
from fexlit.problem.choice import FunctionalSettings
from fexlit.search.vocabulary import OperatorSettings

# Each definition has a name that a later release may give a meaning of its own.
OWN_NAMES = {
    "domain": {"x": [0, 1], "y": [0, 1]},
    "define": {"delta": 2, "step": "1/2", "shift": "3*x", "xy": "x + y", "j": 4},
    "equation": "lap(u) = delta*j*step",
    "conditions": ["u = xy^2 + shift on boundary"],
    "exact": "(x + y)^2 + 3*x",
}
PENDULUM = {
    "domain": {"t": [0, 4]},
    "equation": "u_tt + sin(u) = 0",
    "conditions": ["u = 2 on t = 0", "u_t = 0 on t = 0"],
}
GROWTH = ["U(X)", ["base + U(X)", "base*U(X)"], ["rest + U(L)", "rest + P2"], "best + U(X)"]


class CopyCheckpoint(Callback):
    """Keeps last.ckpt as it stands after a number of steps."""

    def __init__(self, steps, target):
        self.steps, self.target = steps, target

    def on_train_batch_start(self, trainer, module, *_):
        if module.steps == self.steps:
            shutil.copy(trainer.callbacks[-1].path / "last.ckpt", self.target)


def finished_run(root):
    solution = fexlit.solve(OWN_NAMES, {"results": {"report": False}}, seed=3, root=root)
    again = fexlit.Solution.load(solution.folder)
    assert again.formula == solution.formula and again.status == "proved"
    assert np.allclose(again(np.array([[0.5, 0.25]])), 2.0625)
    assert solution.variables == ["x", "y"] and solution.relative_l2 < 1e-14
    assert solution.latex and solution.sympy().free_symbols and solution.eigenvalue is None
    return solution


def own_trainer(root, checkpoint, trees, steps, resume=None):
    module = fexlit.FexModule(
        fexlit.Problem(**PENDULUM),
        seed=1,
        batch_size=8,
        operators=OperatorSettings(extra=["cos"]),
        scorer=FitSettings(starts=6),
        functional=FunctionalSettings(name="least_squares"),
    )
    results = callbacks.ResultFiles(report=False)
    trainer = Trainer(
        callbacks=[
            CopyCheckpoint(steps - 3, checkpoint),
            callbacks.CandidatePool(capacity=4),
            callbacks.ExpandingTrees(trees=trees, steps=None, rounds=None),
            callbacks.FineTuning(iterations=24, proof_seconds=1.0),
            results,
            callbacks.RunFolder(every_seconds=0),
        ],
        max_steps=steps,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        default_root_dir=root,
    )
    trainer.fit(module, ckpt_path=resume)
    return results.solution


def main(target):
    with tempfile.TemporaryDirectory() as root:
        Path(target).mkdir(exist_ok=True)
        folder = finished_run(root).folder
        shutil.copy(folder / "result.json", target)
        text = (folder / "config.yaml").read_text().replace(root, "checkpoints")
        Path(target, "config.yaml").write_text(text)
        own_trainer(root, Path(target, "growing.ckpt"), GROWTH, 7)


if __name__ == "__main__":
    main(sys.argv[1])
