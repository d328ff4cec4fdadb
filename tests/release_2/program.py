"""A program written against release 0d24376, through its public names only.

Run on that release, it wrote the other files in this folder. Neither it nor they may change.
"""

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import sympy
from lightning.pytorch import Trainer

import fexlit
from fexlit import callbacks
from fexlit.fitting.jobs import FitSettings
from fexlit.functionals.choice import FunctionalSettings
from fexlit.search.vocabulary import OperatorSettings

NO_REPORT = {"results": {"report": False}}
# Each definition has a name that a later release may give a meaning of its own.
USERS_NAMES = {
    "domain": {"t": [0, 2]},
    "parameters": {"k": [0.5, 2]},
    "define": {"gamma": 3, "i": 2, "re": "1/2", "mod(a, b)": "a*b", "table": 1},
    "equation": "I' = -mod(i, re)*k*I",
    "conditions": ["I(0) = gamma*table"],
}
CHAIN = {
    "domain": {"t": [0, 3]},
    "equations": ["A' = -A", "B' = A - 2*B"],
    "conditions": ["A(0) = 1", "B(0) = 0"],
}
PENDULUM = {
    "domain": {"t": [0, 4]},
    "equation": "u_tt + sin(u) = 0",
    "conditions": ["u = 2 on t = 0", "u_t = 0 on t = 0"],
}
PREDATORS = {
    "domain": {"t": [0, 3]},
    "equations": ["p' = p - p*q", "q' = p*q - q"],
    "conditions": ["p(0) = 2", "q(0) = 1"],
}
LISTED = {"stages": {"trees": ["U(X)", "layers"], "steps": 3}, "model": {"batch_size": 8}}
# For each checkpoint: the problem, the settings, and the steps after which it was taken.
CHECKPOINTS = {
    "among_trees": (PENDULUM, {}, 5),
    "among_layers": (PENDULUM, {}, 15),
    "listed_layers": (PENDULUM, LISTED, 5),
    "system": (PREDATORS, {}, 4),
}


def finished_runs(root):
    single = fexlit.solve(USERS_NAMES, NO_REPORT, seed=2, root=root, max_seconds=600)
    assert single.status == "proved" and single.variables == ["t", "k"]
    assert np.allclose(single(np.array([[1.0, 2.0]])), 3 * np.exp(-2))
    assert single.unknown == "I" and list(single.parts) == ["I"] and single.error_estimate < 1e-14
    assert single.error_in_words and single.error_method and single.in_parts

    system = fexlit.solve(fexlit.Problem(**CHAIN), NO_REPORT, root=root)
    again = fexlit.Solution.load(system.folder)
    assert again.formulas == system.formulas and again.unknowns == ["A", "B"]
    assert np.allclose(again(np.array([1.0])), [[np.exp(-1), np.exp(-1) - np.exp(-2)]])
    assert len(again.sympy()) == 2 and again.row(-1) is again
    return single, system


def from_sympy_and_readings(root):
    x, y = sympy.Symbol("x"), sympy.Function("y")
    options = {"domain": {"x": [0, 1]}, "conditions": {y(0): 2}, "root": root}
    assert fexlit.solve(y(x).diff(x) - y(x), NO_REPORT, **options).formula == "2*exp(x)"

    times = np.linspace(0, 2, 9)
    np.save(Path(root, "readings.npy"), np.column_stack([times, np.exp(-0.75 * times)]))
    problem = fexlit.Problem(
        domain={"t": [0, 2]},
        find={"k": [0.1, 3]},
        data="readings.npy",
        files=root,
        equation="u' = -k*u",
        conditions=["u(0) = 1"],
    )
    assert fexlit.Problem.from_dict(problem.to_dict()).fingerprint() == problem.fingerprint()
    assert problem.unknowns == ("u",) and problem.at({"k": 1.0}).notes == []
    module = fexlit.FexModule(
        problem,
        controller="auto",
        operators=OperatorSettings(from_statement=False),
        scorer=FitSettings(starts=6),
        functional=FunctionalSettings(name="least_squares"),
    )
    pool, stages, tuning, results, folder = listed = callbacks.default_callbacks()
    results.report = False
    flags = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar"], False)
    Trainer(callbacks=listed, max_steps=20, default_root_dir=root, **flags).fit(module)
    assert abs(results.solution.constants["k"] - 0.75) < 1e-6
    assert pool.best.loss < 1e-20 and stages.solved and tuning.result and folder.path.is_dir()


def stopped_run(name, root, more_steps=0, resume=None):
    problem, settings, steps = CHECKPOINTS[name]
    limit = {"trainer": {"max_steps": steps + more_steps}, "finetune": {"iterations": 8}}
    return fexlit.solve(problem, [NO_REPORT, settings, limit], root=root, resume=resume)


def main(target, with_checkpoints=True):
    Path(target).mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as root:
        single, system = finished_runs(root)
        from_sympy_and_readings(root)
        text = (single.folder / "config.yaml").read_text().replace(root, "checkpoints")
        Path(target, "config.yaml").write_text(text)
        shutil.copy(single.folder / "result.json", target)
        shutil.copy(system.folder / "result.json", Path(target, "system.json"))
    for name in CHECKPOINTS if with_checkpoints else ():
        folder = stopped_run(name, "checkpoints").folder
        shutil.copy(folder / "last.ckpt", Path(target, f"{name}.ckpt"))
        if name == "among_layers":
            shutil.copy(folder / "result.json", Path(target, "layered.json"))


if __name__ == "__main__":
    main(sys.argv[1])
