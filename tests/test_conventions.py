"""Classes named in a config, what a config may import, and what the commands load."""

import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from helpers import HEAT, PENDULUM, POISSON, SHORT_SEARCH, quick, random_formula, write_config

from fexlit import FexlitError, Problem
from fexlit.application import Application
from fexlit.cli import main
from fexlit.expression.function import Elementary
from fexlit.expression.functions import FUNCTIONS
from fexlit.expression.program import evaluate
from fexlit.expression.without_torch import applied, avoiding_torch
from fexlit.language.parser import parse_scalar
from fexlit.results.checkpoint import read_checkpoint

CLASSES = {
    "logger": {
        "class_path": "lightning.pytorch.loggers.CSVLogger",
        "init_args": {"save_dir": "log"},
    },
    "strategy": {"class_path": "SingleDeviceStrategy", "init_args": {"device": "cpu"}},
    "plugins": [{"class_path": "lightning.pytorch.plugins.environments.LightningEnvironment"}],
}
FLAGS = [
    "--trainer.logger=CSVLogger",
    "--trainer.logger.save_dir=log",
    "--trainer.strategy.class_path=SingleDeviceStrategy",
    "--trainer.strategy.init_args.device=cpu",
    "--trainer.plugins+=lightning.pytorch.plugins.environments.LightningEnvironment",
]
# The settings that docs/configuration.md says can import.
TRUSTED = {"accelerator", "strategy", "logger", "callbacks", "profiler", "plugins"}


@pytest.mark.parametrize(("classes", "flags"), [(CLASSES, []), ({}, FLAGS)], ids=["file", "flags"])
def test_a_run_with_named_classes_uses_them_and_resumes(classes, flags):
    config = write_config("p.yaml", PENDULUM, SHORT_SEARCH, {"trainer": classes | {"max_steps": 2}})
    assert main(["fit", "--config", config, *flags]) == 0
    (path,) = Path("checkpoints").glob("*/last.ckpt")
    assert main(["fit", "--ckpt_path", str(path), "--trainer.max_steps", "3"]) == 0
    saved = read_checkpoint(path)
    assert saved["search"]["steps"] == 3
    assert saved["fexlit"]["config"]["trainer"]["strategy"]["init_args"]["device"] == "cpu"
    logs = [log.read_text() for log in Path("log").rglob("metrics.csv")]
    assert len(logs) == 2 and all("score/best" in log for log in logs)


def test_a_checkpoint_plugin_of_ones_own_does_the_writing(monkeypatch):
    Path("own_io.py").write_text(
        "from lightning.pytorch.plugins import TorchCheckpointIO\n"
        "class Counting(TorchCheckpointIO):\n"
        "    saves = []\n"
        "    def save_checkpoint(self, *args, **kwargs):\n"
        "        self.saves.append(super().save_checkpoint(*args, **kwargs))\n"
    )
    monkeypatch.syspath_prepend(Path.cwd())
    quick(POISSON, {"trainer": {"plugins": [{"class_path": "own_io.Counting"}]}})
    assert sys.modules["own_io"].Counting.saves


@pytest.fixture
def named_module(monkeypatch):
    Path("named.py").write_text("class Thing: pass\n")
    monkeypatch.syspath_prepend(Path.cwd())
    yield {"class_path": "named.Thing"}
    sys.modules.pop("named", None)


def test_only_the_listed_settings_import_what_they_name(named_module):
    parser, importing = Application(Problem(**HEAT), []).parser, set()
    for name in [action.dest for action in parser._actions if hasattr(action, "_typehint")]:
        for value in (named_module, "named.Thing", [named_module]):
            for key in reversed(name.split(".")):
                value = {key: value}
            with suppress(FexlitError):
                parser.parse_object(value)
        if sys.modules.pop("named", None):
            importing.add(name.removesuffix(".help"))
    assert importing == {f"trainer.{key}" for key in TRUSTED}


def test_a_section_is_never_taken_for_a_class(named_module):
    for value in (named_module, "named.Thing", "x" * 300, str(named_module), [named_module]):
        for layer in ({"pool": value}, {"model": {"scorer": value}}, {"model": value}):
            with pytest.raises(FexlitError, match="setting"):
                Application(Problem(**HEAT), [layer])
    assert "named" not in sys.modules
    Path("model.yaml").write_text("batch_size: 5")
    assert Application(Problem(**HEAT), [{"model": "model.yaml"}]).model.batch_size == 5


def test_neither_check_nor_a_problem_imports_what_a_file_names(named_module, capsys):
    naming = {
        "trainer": {"callbacks": [named_module]},
        "model": {"operators": {"imports": ["named"]}},
    }
    assert main(["check", write_config("p.yaml", HEAT, naming)]) == 0
    for key in ("define", "equation", "conditions", "domain", "files", "exact"):
        main(
            [
                "fit",
                "--config",
                write_config("q.yaml", HEAT | {key: named_module}),
                "--trainer.max_steps=0",
            ]
        )
    assert "named" not in sys.modules


def test_check_loads_no_heavy_library_and_fit_speaks_before_it_does():
    script = (
        "import sys; from fexlit.cli import main\n"
        "for name in ('heat', 'schrodinger', 'harmonic-oscillator', 'control', 'soliton'):\n"
        "    assert main(['check', name]) == 0\n"
        "assert main(['fit', '--config', 'heat', '--equation', 'u_t = (']) == 2\n"
        "assert not {'torch', 'sympy', 'numba', 'lightning'} & set(sys.modules)\n"
        "sys.modules['fexlit.api'] = None\n"
        "main(['fit', '--config', 'heat'])"
    )
    errors = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    refusal, progress, *_, stop = errors.splitlines()
    assert refusal.startswith("fexlit: error") and progress.startswith("Loading")
    assert "fexlit.api" in stop


def test_numpy_alone_gives_pytorchs_values():
    problem, rng = Problem(**POISSON), np.random.default_rng(0)
    coupled = (
        "prod(x) + max(x)*sum(i*shift(x, 1)) + x @ matrix(i + j^2) @ x + x2^x1 + besselj(0, x3)"
    )
    points = rng.uniform(0.1, 1, (9, 4))
    formulas = [random_formula(problem, rng) for _ in range(30)]
    for formula in [*formulas, parse_scalar(coupled, problem.scope)]:
        with avoiding_torch():
            found = evaluate(formula, points)
        assert found == pytest.approx(evaluate(formula, points), rel=1e-11)
    z = np.array([-np.inf, -2, -0.3, 0, 0.7, 3, np.inf, np.nan])
    for record in FUNCTIONS.values():
        if isinstance(getattr(record, "value", None), Elementary):
            with avoiding_torch():
                found = applied(record, z)
            assert found == pytest.approx(applied(record, z), rel=1e-13, nan_ok=True)
