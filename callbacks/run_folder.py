"""The run folder, its checkpoint, and stopping cleanly on a signal."""

import io
import os
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
import yaml
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.plugins.environments import SLURMEnvironment
from lightning.pytorch.plugins.io import TorchCheckpointIO

from fexlit import __version__, slurm
from fexlit.callbacks.lookup import maybe, module_of
from fexlit.errors import FexlitError, Interrupted, require
from fexlit.files import write_atomically
from fexlit.problem.problem import Problem
from fexlit.results import checkpoint as checkpoints
from fexlit.search.sharing import on_first_rank
from fexlit.tables import write_values

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_SEARCHING = "searching"


class _AtomicIO(TorchCheckpointIO):
    """Writes beside the old file and then renames. A failed write does not end the run."""

    failing = False

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        buffer = io.BytesIO()
        torch.save(checkpoint, buffer)
        try:
            write_atomically(Path(path), buffer.getvalue())
        except FexlitError as error:
            if not self.failing:
                print(f"fexlit: warning: {error}; any earlier checkpoint stands", file=sys.stderr)
            self.failing = True
        else:
            self.failing = False


class RunFolder(Callback):
    """Gives the run a folder of its own and keeps last.ckpt there. It must be the last callback.

    Args:
        every_seconds: The least time between checkpoints.
    """

    def __init__(self, every_seconds: float = 5.0) -> None:
        require(every_seconds >= 0, "checkpoint.every_seconds must not be negative")
        self.every_seconds = every_seconds
        self.config: dict[str, Any] | None = None
        self.slurm_mark: str | None = None
        self.activity = _SEARCHING
        self._requeue_signal: int | None = None
        self._path: Path | None = None
        self._signal = 0
        self._handlers: dict[int, Any] = {}
        self._lock: int | None = None
        self._earlier_seconds = 0.0
        self._started = time.monotonic()
        self._saved = -float("inf")

    @property
    def path(self) -> Path:
        assert self._path is not None
        return self._path

    @property
    def seconds(self) -> float:
        """The time that the run has taken, including before it was resumed."""
        return self._earlier_seconds + time.monotonic() - self._started

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        cluster = trainer._accelerator_connector.cluster_environment
        if isinstance(cluster, SLURMEnvironment) and cluster.auto_requeue:
            # Lightning's handler would save in the middle of a step, into the root that all jobs
            # share. It leaves a signal alone that has a handler already.
            self._requeue_signal = cluster.requeue_signal
            self._handlers = self._listen(
                [cluster.requeue_signal] if cluster.requeue_signal else []
            )
        self._signal = self._signal or slurm.early_signal()

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.open(trainer)

    def is_resumed_in_place(self, trainer: Trainer) -> bool:
        """Whether this run goes on in its earlier folder, rather than being new or a fork."""
        return Path(trainer.ckpt_path or "").name == checkpoints.NAME

    def open(self, trainer: Trainer) -> Path:
        """Create the folder, or take up the one that holds the checkpoint being resumed."""
        if self._path is None:
            if type(trainer.strategy.checkpoint_io) is TorchCheckpointIO:
                trainer.strategy.checkpoint_io = _AtomicIO()
            outcome = on_first_rank(trainer, lambda: self._try_to_create(trainer))
            if isinstance(outcome, FexlitError):
                raise outcome
            self._path = outcome
        return self._path

    def _try_to_create(self, trainer: Trainer) -> Path | FexlitError:
        root = Path(trainer.default_root_dir)
        try:
            if self.is_resumed_in_place(trainer):
                folder = Path(str(trainer.ckpt_path)).parent
            else:
                root.mkdir(parents=True, exist_ok=True)
                folder = Path(tempfile.mkdtemp(prefix=time.strftime("%Y%m%d-%H%M%S-"), dir=root))
                folder.chmod(root.stat().st_mode & 0o775 | 0o700)
            self._claim(folder)
            if self.slurm_mark:
                write_atomically(folder / slurm.MARK, self.slurm_mark)
            if self.config:
                config = _with_copied_readings(self.config, module_of(trainer).problem, folder)
                text = yaml.safe_dump(config, sort_keys=False, allow_unicode=True, width=1000)
                write_atomically(folder / "config.yaml", text)
        except OSError as error:
            return FexlitError(f"cannot make a run folder in {root}: {error.strerror}")
        except FexlitError as error:
            return error
        return folder

    def _claim(self, folder: Path) -> None:
        if sys.platform == "win32":
            return
        import fcntl

        self._lock = os.open(folder, os.O_RDONLY)
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise FexlitError(f"another run is still using {folder}") from None
        except OSError:
            pass  # Some network file systems have no locks.

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Lightning's own handler would stop in the middle of a collective. It puts the original
        # handlers back when the search ends.
        self._listen(_SIGNALS)

    def _listen(self, numbers: Sequence[int]) -> dict[int, Any]:
        if threading.current_thread() is not threading.main_thread():
            return {}
        return {number: signal.signal(number, self._note_signal) for number in numbers}

    def _note_signal(self, number: int, frame: object) -> None:
        if self._signal == number == signal.SIGINT:
            raise KeyboardInterrupt
        self._signal = number

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        self.safe_point(trainer, _SEARCHING)

    def safe_point(self, trainer: Trainer, activity: str, save: bool = False) -> None:
        """Save if it is time, and stop if any rank got a signal. Every rank must get here."""
        self.activity = activity
        if activity != _SEARCHING and signal.SIGTERM not in self._handlers:
            self._handlers = self._listen(_SIGNALS) | self._handlers
        due = save or time.monotonic() - self._saved >= self.every_seconds
        # One number says all: 0 to go on, 1 to save, and above that to save and stop for a signal.
        urgency = 1 + self._signal if self._signal else int(due)
        if trainer.world_size > 1:
            on_this_rank = torch.tensor(urgency, device=trainer.strategy.root_device)
            urgency = int(trainer.strategy.all_gather(on_this_rank).max())
        if urgency:
            trainer.save_checkpoint(self.path / checkpoints.NAME, weights_only=False)
            self._saved = time.monotonic()
        if (number := urgency - 1) > 0:
            # No rank leaves before the request is made, or SLURM might end the job as failed.
            remark = on_first_rank(trainer, slurm.requeue) if number == self._requeue_signal else ""
            raise Interrupted(number, self.path / checkpoints.NAME, remark)

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        while self._handlers:
            signal.signal(*self._handlers.popitem())
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, _: BaseException) -> None:
        self.teardown(trainer, pl_module, "fit")

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint["fexlit"] = {
            "format": checkpoints.FORMAT,
            "version": __version__,
            "problem": module_of(trainer).problem.to_dict(),
            "config": self.config,
        }

    def state_dict(self) -> dict[str, Any]:
        return {"seconds": self.seconds}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._earlier_seconds = state_dict["seconds"]


def _with_copied_readings(config: dict[str, Any], problem: Problem, folder: Path) -> dict[str, Any]:
    """Copy the readings into the folder, and return the config that names the copy."""
    if problem.readings is None:
        return config
    path = folder / "readings.npy"
    write_values(path, (), problem.readings.points, np.hstack(problem.readings))
    name = str(path.resolve()) if "files" in config["problem"] else path.name
    return config | {"problem": config["problem"] | {"data": name}}


def safe_point(trainer: Trainer, activity: str, save: bool = False) -> None:
    """Mark a moment after the search at which the run can be saved or stopped."""
    if folder := maybe(trainer, RunFolder):
        folder.safe_point(trainer, activity, save)
