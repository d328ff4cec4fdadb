"""Logging to TensorBoard and to Weights & Biases."""

import os
import secrets
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger, WandbLogger

from fexlit.callbacks.lookup import find, module_of
from fexlit.callbacks.pool import CandidatePool
from fexlit.callbacks.results import ResultFiles
from fexlit.callbacks.run_folder import RunFolder
from fexlit.expression.printing import as_definitions
from fexlit.results import checkpoint
from fexlit.results.wording import real_unknowns

_PROBABILITIES_EVERY = 20
_CONNECT_SECONDS = 20
_AXIS = "trainer/global_step"


class _EventsOnly(TensorBoardLogger):
    def save(self) -> None:
        """Write no hparams.yaml: config.yaml says it all."""


class _BySearchStep(WandbLogger):
    """Makes W&B's own step the search's, so that the parts of a resumed run do not overlap."""

    def log_metrics(self, metrics: Mapping[str, Any], step: int | None = None) -> None:
        run = self.experiment
        run.log({**metrics, _AXIS: step}, step=max(step or 0, run.step))


class Tracking(Callback):
    """Adds loggers that write into the run folder, and feeds all of the trainer's loggers.

    Args:
        tensorboard: Whether to write TensorBoard events.
        wandb: Whether to log to Weights & Biases. With no login or no network it logs offline.
        project: The W&B project.
        entity: The W&B team or user; null is your default.
        offline: Whether W&B logs offline from the start.
    """

    def __init__(
        self,
        tensorboard: bool = True,
        wandb: bool = False,
        project: str = "fexlit",
        entity: str | None = None,
        offline: bool = False,
    ) -> None:
        self.tensorboard, self.wandb = tensorboard, wandb
        self.project, self.entity, self.offline = project, entity, offline
        # A sweep agent hands its run an id.
        self.run_id = os.environ.get("WANDB_RUN_ID") or secrets.token_hex(6)
        self._earlier_id: str | None = None
        self._run: Any = None

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        folder = find(trainer, RunFolder)
        path = folder.open(trainer)
        if self._earlier_id and folder.is_resumed_in_place(trainer):
            self.run_id = self._earlier_id
        if not trainer.is_global_zero:
            return
        if self.tensorboard:
            board = _EventsOnly(path, name="", version="", default_hp_metric=False)
            trainer.loggers = [*trainer.loggers, board]
        if self.wandb:
            self._run = self._start_wandb(path, folder.config)
            self._run.define_metric(_AXIS)
            self._run.define_metric("*", step_metric=_AXIS)
            trainer.loggers = [*trainer.loggers, _BySearchStep(experiment=self._run, save_dir=path)]

    def _start_wandb(self, path: Path, config: dict[str, Any] | None) -> Any:
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
        import wandb

        def start(**mode: Any) -> Any:
            settings = wandb.Settings(init_timeout=_CONNECT_SECONDS, console="off", silent=True)
            names: dict[str, Any] = {
                "project": self.project,
                "entity": self.entity,
                "name": path.name,
            }
            return wandb.init(
                id=self.run_id,
                dir=path.resolve(),
                config=config,
                settings=settings,
                resume="allow",
                **names,
                **mode,
            )

        mode = _wandb_mode()
        if mode == "disabled":
            return start(mode=mode)
        reason = "as asked" if self.offline or mode != "online" else "since you are not logged in"
        if reason != "as asked" and _has_wandb_login():
            try:
                return start()
            except (wandb.Error, OSError) as error:
                reason = f"since it could not connect ({type(error).__name__})"
                wandb.teardown()
        run = start(mode="offline")
        sync = f"wandb sync {path / 'wandb' / 'offline-run-*'}"
        print(f"W&B logs offline {reason}. Upload later with: {sync}", file=sys.stderr)
        return run

    def on_train_batch_start(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        # By the end of the batch, the next stage may have begun.
        self._stage = module_of(trainer).stage

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        module, best = module_of(trainer), find(trainer, CandidatePool).best
        metrics = {**module.metrics, "search/stage": self._stage.number}
        if best:
            metrics["search/best_loss"] = best.loss
        if (leader := find(trainer, CandidatePool).leader) and leader.error is not None:
            metrics["search/error_estimate"] = leader.error
        if module.steps % _PROBABILITIES_EVERY == 1:
            metrics |= {
                f"probability/{node}-{kind}/{_SPELT.get(name, name)}": chance
                for (node, kind, name), chance in module.probabilities.items()
            }
        self._log(trainer, metrics)
        # Where Lightning's own callbacks, such as EarlyStopping, look for what they monitor.
        trainer.callback_metrics.update(
            {
                name: torch.tensor(value, dtype=torch.float64, device="cpu")
                for name, value in metrics.items()
            }
        )

    def _log(self, trainer: Trainer, metrics: dict[str, Any]) -> None:
        for logger in trainer.loggers if trainer.is_global_zero else ():
            logger.log_metrics(metrics, step=module_of(trainer).steps)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        solution = find(trainer, ResultFiles).solution
        if solution is None or not trainer.is_global_zero:
            return
        result = solution.result
        final = {
            f"final/{key}": result[key]
            for key in ("error_estimate", "loss", "relative_l2", "eigenvalue", "seconds", "fits")
        }
        for row in result["baselines"]:
            final |= {f"baseline/{row['method']}/{k}": v for k, v in row.items() if k != "method"}
        numbers = {key: value for key, value in final.items() if isinstance(value, int | float)}
        self._log(trainer, numbers)
        if self._run:
            self._run.summary.update(
                {
                    "error": solution.error_in_words,
                    **numbers,
                    "formula": solution.in_parts,
                    "status": solution.status,
                }
            )
            path = find(trainer, RunFolder).path
            self._upload(find(trainer, CandidatePool), path, real_unknowns(solution.result))

    def _upload(self, pool: CandidatePool, path: Path, unknowns: list[str]) -> None:
        import wandb

        rows = [
            [
                c.loss,
                c.complexity,
                as_definitions(c.formula, 8, unknowns),
            ]
            for c in pool.candidates
        ]
        self._run.log({"pool": wandb.Table(columns=["loss", "complexity", "formula"], data=rows)})
        contents = {
            "result": ("result.json", "solution.py", "config.yaml"),
            "model": (checkpoint.NAME,),
        }
        for kind, names in contents.items():
            artifact = wandb.Artifact(f"{kind}-{self.run_id}", type=kind)
            for name in [name for name in names if (path / name).exists()]:
                artifact.add_file(str(path / name))
            self._run.log_artifact(artifact)

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._finish(0)

    def on_exception(self, *_: Any, **__: Any) -> None:
        self._finish(1)

    def _finish(self, exit_code: int) -> None:
        if self._run:
            self._run.finish(exit_code)
            self._run = None

    def state_dict(self) -> dict[str, Any]:
        return {"run_id": self.run_id}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._earlier_id = state_dict["run_id"]


_SPELT = {"+": "plus", "-": "minus", "*": "times", "/": "over"}


def _wandb_mode() -> str:
    return os.environ.get("WANDB_MODE", "online")


def _has_wandb_login() -> bool:
    """Look for credentials without prompting for any, which would stall a batch job."""
    import netrc
    from urllib.parse import urlparse

    import wandb

    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return True
    named, known = os.environ.get("NETRC"), set[str]()
    # Windows keeps it as _netrc.
    for path in [named] if named else ["~/.netrc", "~/_netrc"]:
        with suppress(OSError, RuntimeError, UnicodeError, netrc.NetrcParseError):
            known |= set(netrc.netrc(Path(path).expanduser()).hosts)
    return bool(known) and urlparse(wandb.setup().settings.base_url).netloc in known
