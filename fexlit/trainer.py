"""Lightning's Trainer, with the flags that suit a search, and an outcome from any launcher."""

import logging
import os
import pickle
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.accelerators import CUDAAccelerator, MPSAccelerator
from lightning.pytorch.plugins.environments import SLURMEnvironment
from lightning.pytorch.utilities import rank_zero_warn
from torch.multiprocessing import ProcessExitedException

from fexlit.callbacks import ResultFiles
from fexlit.callbacks.lookup import find
from fexlit.errors import FexlitError, Interrupted, require
from fexlit.files import write_atomically
from fexlit.results.solution import Solution

# A profiler's report is logged as information.
_LOG_LEVELS = {
    "pytorch": logging.WARNING,
    "fabric": logging.WARNING,
    "pytorch.profilers": logging.INFO,
}
_TOO_COARSE = "half precision is too coarse for the fits; model.precision is float64 or float32"
_MIXED = (16, "16", "16-mixed", "bf16", "bf16-mixed")
# Flags that cannot work: for each, the values that do no harm, and the reason.
_REFUSED: dict[str, tuple[tuple[Any, ...], str]] = {
    "precision": ((None, 32, "32", "32-true", 64, "64", "64-true"), _TOO_COARSE),
    "barebones": ((False,), "the run needs its callbacks; see results.report and trainer.logger"),
    "gradient_clip_val": ((None, 0), "model.learning_rate sets the size of the controller's steps"),
    "accumulate_grad_batches": ((1,), "the controller learns from each step; see model.batch_size"),
}


class SearchTrainer(Trainer):
    """Takes Lightning's flags, and refuses in one line those that cannot work."""

    def __init__(self, **options: Any) -> None:
        if options.get("precision") in _MIXED:
            rank_zero_warn(f"trainer.precision {options.pop('precision')} is unused: {_TOO_COARSE}")
        require(options.get("profiler") != "xla", "trainer.profiler cannot be xla: no TPU is used")
        for flag, (harmless, reason) in _REFUSED.items():
            value = options.get(flag, harmless[0])
            require(value in harmless, f"trainer.{flag} cannot be {value}: {reason}")
        # Apple's GPU has no float64, and older PyTorch lacks kernels for it.
        is_open = options.get("accelerator", "auto") == "auto"
        if is_open and MPSAccelerator.is_available() and not CUDAAccelerator.is_available():
            options["accelerator"] = "cpu"
        try:
            super().__init__(**options)
            cluster = self._accelerator_connector.cluster_environment
            if isinstance(cluster, SLURMEnvironment) and self.strategy.launcher:
                cluster.validate_settings(self.num_devices, self.num_nodes)
        except (MisconfigurationException, ValueError, RuntimeError, TypeError, ImportError) as e:
            raise in_one_line(e) from None
        self._mailbox: Path | None = None

    def search(self, module: LightningModule, checkpoint: Path | None) -> Solution:
        """Fit, and return the solution, wherever the ranks ran."""
        if getattr(self.strategy, "_start_method", "popen") == "popen":
            self._fit_from(module, checkpoint)
            return self._solution()
        with tempfile.TemporaryDirectory() as folder:
            self._mailbox = Path(folder)
            try:
                self._fit_from(module, checkpoint)
            except ProcessExitedException as error:
                self._collect()
                raise FexlitError(f"a rank ended: {error}") from None
            return Solution.load(self._collect()[0])

    def _fit_from(self, module: LightningModule, checkpoint: Path | None) -> None:
        # On SLURM, Lightning would otherwise load any hpc_ckpt_*.ckpt that lies in the root.
        self._checkpoint_connector._user_managed = checkpoint is None
        try:
            with library_silence():
                self.fit(module, ckpt_path=checkpoint, weights_only=True)
        except MisconfigurationException as error:
            raise in_one_line(error) from None

    def _solution(self) -> Solution:
        solution = find(self, ResultFiles).solution
        assert solution is not None
        return solution

    def _fit_impl(self, *arguments: Any, **options: Any) -> None:
        """Run in each rank. A forked or spawned one posts its run folder, or what stopped it."""
        if self._mailbox is None:
            return super()._fit_impl(*arguments, **options)
        letter = self._mailbox / str(os.getpid())
        try:
            with library_silence():
                super()._fit_impl(*arguments, **options)
        except (FexlitError, Interrupted, MisconfigurationException) as error:
            write_atomically(letter, pickle.dumps(error))
            raise SystemExit(1) from None
        return write_atomically(letter, pickle.dumps(self._solution().folder))

    def _collect(self) -> list[Path]:
        assert self._mailbox is not None
        letters = [pickle.loads(path.read_bytes()) for path in self._mailbox.glob("[0-9]*")]
        for letter in letters:
            if isinstance(letter, MisconfigurationException):
                raise in_one_line(letter) from None
            if isinstance(letter, BaseException):
                raise letter from None
        return letters


def in_one_line(error: Exception) -> FexlitError:
    cause = " ".join(str(error).split()).replace("`Timer(duration=", "`max_time(")
    return FexlitError(f"trainer: {cause}")


@contextmanager
def library_silence() -> Iterator[None]:
    """Hide Lightning's banners and advice, which do not apply, and NumPy's notes of overflow."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in _LOG_LEVELS]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=FutureWarning, module="lightning.*")
        # Candidates overflow all the time, and every result is checked for being finite.
        warnings.filterwarnings("ignore", ".* encountered in ", RuntimeWarning)
        warnings.filterwarnings(
            "ignore", message=".*(resuming from a checkpoint that ended|srun|LeafSpec).*"
        )
        for logger, level in zip(loggers, _LOG_LEVELS.values(), strict=True):
            logger.setLevel(level)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
