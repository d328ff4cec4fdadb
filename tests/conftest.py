import os
import sys

import pytest

from fexlit.expression.functions import FUNCTIONS
from fexlit.expression.interpolants import is_tabulated

os.environ["WANDB_MODE"] = "offline"
os.environ["WANDB_ERROR_REPORTING"] = "false"


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("fexlit.callbacks.stages.DEFAULT_BUDGET", 40)
    for name in ("WANDB_CACHE_DIR", "WANDB_DATA_DIR", "WANDB_CONFIG_DIR", "WANDB_ARTIFACT_DIR"):
        monkeypatch.setenv(name, str(tmp_path / ".wandb"))


@pytest.fixture(autouse=True)
def without_earlier_tables():
    yield
    for name in list(filter(is_tabulated, FUNCTIONS)):
        del FUNCTIONS[name]


@pytest.fixture
def on_loopback(monkeypatch):
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
