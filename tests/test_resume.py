"""Checkpoints: a stopped run goes on to the very same formula."""

import errno
import os
import shutil
import signal
from pathlib import Path

import pytest
import torch
from helpers import HEAT, PENDULUM, ROOT, SHORT_SEARCH, quick, result_in

from fexlit import FexlitError, Solution
from fexlit.callbacks import RunFolder
from fexlit.cli import main
from fexlit.errors import Interrupted

ADAM = {
    "model": {"functional": {"interior_points": 50}},
    "stages": {"steps": 2, "trees": [3]},
    "pool": {"capacity": 2},
    "finetune": {"iterations": 300},
    "baselines": {"methods": ["nn"], "iterations": 30, "interior_points": 20},
    "checkpoint": {"every_seconds": 0},
}


def outcome(result):
    return (
        result["formula"],
        result["fits"],
        [row.get("distance_to_fex") for row in result["baselines"]],
    )


@pytest.mark.parametrize("layers", [[SHORT_SEARCH], ["paper", ADAM]], ids=["default", "paper"])
def test_resuming_from_every_checkpoint_gives_the_same_result(layers, monkeypatch):
    copies, save = [], RunFolder.safe_point

    def keep_a_copy(self, trainer, activity, *arguments):
        save(self, trainer, activity, *arguments)
        copies.append((activity, shutil.copy(self.path / "last.ckpt", f"{len(copies)}.ckpt")))

    with monkeypatch.context() as patch:
        patch.setattr(RunFolder, "safe_point", keep_a_copy)
        whole = quick(PENDULUM, *layers)
    assert {"searching", "fine-tuning"} <= {activity.split()[0] for activity, _ in copies}
    for k, (_, path) in enumerate(copies):
        assert main(["fit", "--ckpt_path", path, "--trainer.default_root_dir", f"again{k}"]) == 0
        assert outcome(result_in(f"again{k}")) == outcome(whole.result)


def test_a_used_up_budget_can_be_enlarged_in_the_same_folder():
    whole = quick(PENDULUM, SHORT_SEARCH, root="whole")
    part = quick(PENDULUM, SHORT_SEARCH, {"trainer": {"max_steps": 3}})
    assert part.formula != whole.formula
    assert (
        main(["fit", "--ckpt_path", str(part.folder / "last.ckpt"), "--trainer.max_steps", "99"])
        == 0
    )
    assert outcome(result_in("checkpoints")) == outcome(whole.result)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_and_stops(number, monkeypatch):
    def signal_at_third_step(self, trainer, module, *_):
        if module.steps == 2:
            signal.raise_signal(number)

    before = signal.getsignal(number)
    monkeypatch.setattr(RunFolder, "on_train_batch_start", signal_at_third_step)
    with pytest.raises(Interrupted, match="--ckpt_path"):
        quick(PENDULUM, SHORT_SEARCH, {"checkpoint": {"every_seconds": 1000}})
    (path,) = Path("checkpoints").rglob("last.ckpt")
    assert torch.load(path, weights_only=True)["search"]["steps"] == 3
    assert Solution.load(path.parent).status == "approximate"
    assert signal.getsignal(number) is before


def test_unusable_checkpoints_are_refused_and_left_alone(capsys):
    folder = quick(PENDULUM, SHORT_SEARCH).folder
    path = folder / "last.ckpt"
    content, config = path.read_bytes(), (folder / "config.yaml").read_text()
    Path("cut.ckpt").write_bytes(content[: len(content) // 2])
    Path("flipped.ckpt").write_bytes(content[:500] + bytes([content[500] ^ 1]) + content[501:])
    newer = torch.load(path, weights_only=True)
    newer["fexlit"]["format"] = 99
    torch.save(newer, "newer.ckpt")
    torch.save({"state_dict": {}}, "foreign.ckpt")
    for arguments, cause in [
        (["cut.ckpt"], "truncated"),
        (["flipped.ckpt"], "damaged"),
        (["newer.ckpt"], "format 99"),
        (["foreign.ckpt"], "not a fexlit checkpoint"),
        (["missing.ckpt"], "no checkpoint"),
        ([str(path), "--config", "heat"], "another problem"),
        ([str(path), "--seed_everything", "5"], "made with seed 0"),
        ([str(path), "--model.controller", "recurrent"], "another model.controller"),
    ]:
        assert main(["fit", "--ckpt_path", *arguments]) == 2
        assert cause in capsys.readouterr().err
    assert (path.read_bytes(), (folder / "config.yaml").read_text()) == (content, config)


def test_a_full_disk_leaves_the_previous_checkpoint_whole(monkeypatch, capsys):
    sync, calls = os.fsync, []

    def fill_up(descriptor):
        calls.append(descriptor)
        if len(calls) > 3:  # After config.yaml and two checkpoints.
            raise OSError(errno.ENOSPC, "No space left on device")
        sync(descriptor)

    monkeypatch.setattr(os, "fsync", fill_up)
    with pytest.raises(FexlitError, match="No space left"):
        quick(PENDULUM, SHORT_SEARCH)
    assert capsys.readouterr().err.count("earlier checkpoint stands") == 1
    (path,) = Path("checkpoints").rglob("*.ckpt*")
    assert torch.load(path, weights_only=True)["search"]["steps"] == 2


def test_runs_that_start_in_the_same_second_get_their_own_folders(monkeypatch):
    monkeypatch.setattr("fexlit.callbacks.run_folder.time.strftime", lambda *_: "same-")
    layer = {"trainer": {"max_steps": 1}}
    assert quick(HEAT, layer).folder != quick(HEAT, layer).folder


def test_the_example_checkpoint_of_format_1_loads_and_resumes():
    path = ROOT / "checkpoints/example.ckpt"
    assert Solution.load(path).formula == "exp(-0.4*pi^2*t)*sin(pi*x)"
    assert main(["fit", "--ckpt_path", str(path)]) == 0
    assert result_in("checkpoints")["status"] == "proved"
