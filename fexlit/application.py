"""The LightningCLI that turns a problem and its settings into a run."""

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn, cast

import yaml
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from fexlit import callbacks, slurm
from fexlit.configuration import FORMAT, SHORT_OPTIONS, parse_yaml, read_config
from fexlit.errors import FexlitError, excerpt, require, suggestion
from fexlit.files import is_file
from fexlit.fitting.jobs import FitSettings
from fexlit.functionals.choice import FunctionalSettings
from fexlit.heap import frozen_heap
from fexlit.problem.problem import Problem
from fexlit.results.checkpoint import NAME
from fexlit.results.solution import Solution
from fexlit.search.module import FexModule
from fexlit.search.vocabulary import OperatorSettings
from fexlit.trainer import SearchTrainer, in_one_line, library_silence

# In the order in which they run.
_CALLBACKS: dict[str, type[Callback]] = {
    "pool": callbacks.CandidatePool,
    "stages": callbacks.ExpandingTrees,
    "finetune": callbacks.FineTuning,
    "results": callbacks.ResultFiles,
    "baselines": callbacks.BaselineComparison,
    "tracking": callbacks.Tracking,
    "checkpoint": callbacks.RunFolder,
}
_MODEL_PARTS = {
    "operators": OperatorSettings,
    "scorer": FitSettings,
    "functional": FunctionalSettings,
}
_TRAINER_DEFAULTS = {
    "default_root_dir": "checkpoints",
    "devices": 1,
    "max_epochs": -1,
    "enable_checkpointing": False,
    "enable_model_summary": False,
    "enable_autolog_hparams": False,
    "use_distributed_sampler": False,
}
_PROBLEM_HELP = {
    "problem": "The problem, usually given in a config file; see docs/language.md.",
    "problem.dim": "The dimension of x. Any other key of the problem can be set in the same way.",
    **{
        flag[2:]: f"Gives the problem without a file, as in {flag} {example}."
        + (" It may be repeated." if flag != "--equation" else "")
        for flag, example in SHORT_OPTIONS.items()
    },
    "ckpt_path": "A checkpoint to go on from, in its run folder and with its settings.",
}


class _Parser(LightningArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise FexlitError(" ".join(message.split())[:400])


class Application(LightningCLI):
    """One run, ready to start.

    Args:
        problem: The problem; None only to show the help or the config.
        settings: Config layers and command-line options, in order.
    """

    def __init__(
        self, problem: Problem | None, settings: Sequence[str | dict[str, Any]], quiet: bool = False
    ) -> None:
        self.problem, self.settings, self.quiet = problem, settings, quiet
        with library_silence():
            super().__init__(
                FexModule,
                save_config_callback=None,
                trainer_defaults=_TRAINER_DEFAULTS,
                seed_everything_default=0,
                parser_kwargs={"prog": "fexlit fit", "description": "Search for a formula."},
                parser_class=_Parser,
                run=False,
                auto_configure_optimizers=False,
                load_from_checkpoint_support=False,
            )

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        for name, text in _PROBLEM_HELP.items():
            parser.add_argument(
                f"--{name}", dest=f"_{name.replace('.', '_')}", metavar="VALUE", help=text
            )
        parser.add_class_arguments(
            FexModule, "model", skip={"problem", "seed", *_MODEL_PARTS}, instantiate=False
        )
        for key, part in _MODEL_PARTS.items():
            parser.add_class_arguments(part, f"model.{key}", instantiate=False)
        for key, kind in _CALLBACKS.items():
            parser.add_class_arguments(kind, key, instantiate=False)
        parser.add_lightning_class_args(Trainer, "trainer")
        parser.set_defaults({f"trainer.{key}": value for key, value in _TRAINER_DEFAULTS.items()})

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        known = [action.dest for action in parser._actions if not action.dest.startswith("_")]
        # A setting that takes a class has a `.help` of its own, and is no section for that.
        known = [name for name in known if not name.endswith(".help")]
        known = [name for name in known if name not in {n.rpartition(".")[0] for n in known}]
        arguments = []
        for setting in self.settings:
            if isinstance(setting, dict):
                layer = _checked(setting, "", known)
                arguments += ["--config", json.dumps(layer, default=str)] if layer else []
            else:
                if (
                    setting.startswith("--")
                    and (name := setting[2:].split("=")[0].rstrip("+")) != "print_config"
                ):
                    _checked({name: None}, "", known)
                arguments.append(setting)
        self.config = parser.parse_args(arguments)
        seed = self.config["seed_everything"]
        require(0 <= seed < 2**32, "seed_everything must be from 0 to 4294967295")

    def instantiate_classes(self) -> None:
        if self.problem is None:
            raise FexlitError(
                "no problem is given: pass --config FILE, with 'problem:' in it, or --equation"
            )
        options = self.config["model"].as_dict()
        options |= {key: part(**options[key]) for key, part in _MODEL_PARTS.items()}
        self.model = FexModule(self.problem, int(self.config["seed_everything"]), **options)
        self.parts: dict[str, Any] = {
            k: kind(**self.config[k].as_dict()) for k, kind in _CALLBACKS.items()
        }
        dumped = yaml.safe_load(self.parser.dump(self.config, skip_unset=False))
        settings = {key: value for key, value in dumped.items() if not key.startswith("_")}
        self.parts["checkpoint"].config = {
            "format": FORMAT,
            "problem": self.problem.to_dict(with_readings=False),
            **settings,
        }
        try:
            self.config_init = self.parser.instantiate(self.config)
        except (MisconfigurationException, ValueError, TypeError, ImportError) as error:
            raise in_one_line(error) from None
        self.trainer = self._trainer(dict(self.config_init["trainer"]))

    def _trainer(self, options: dict[str, Any]) -> Trainer:
        if options["logger"] is False:
            self.parts["tracking"].tensorboard = False
        extra = options["callbacks"] or []
        *ordered, last = self.parts.values()
        display = (
            []
            if self.quiet
            else [callbacks.ProgressDisplay(options["enable_progress_bar"] is not False)]
        )
        options |= {
            # The default logger would write outside the run folder; Tracking adds one inside.
            "logger": False if options["logger"] in (None, True) else options["logger"],
            "callbacks": [
                *ordered,
                *display,
                *(extra if isinstance(extra, list) else [extra]),
                last,
            ],
            "enable_progress_bar": not self.quiet,
        }
        return SearchTrainer(**options)

    def run(self, checkpoint: Path | None = None) -> Solution:
        folder, trainer = self.parts["checkpoint"], cast(SearchTrainer, self.trainer)
        if slurm.job_id():
            # Tasks that are no ranks of one run each have a run of their own.
            task = trainer.num_devices * trainer.num_nodes == 1 and os.environ.get("SLURM_PROCID")
            command = [folder.config, self.model.problem.fingerprint(), checkpoint, task]
            mark = slurm.mark_for(json.dumps(command, default=str))
            root = Path(trainer.default_root_dir)
            checkpoint = slurm.checkpoint_before_requeue(root, mark, NAME) or checkpoint
            folder.slurm_mark = mark
        with frozen_heap():
            return trainer.search(self.model, checkpoint)


def _checked(section: dict[str, Any], prefix: str, known: list[str]) -> dict[str, Any]:
    """Return settings whose keys are all known, with any section that names a file read in."""
    checked = dict(section)
    for key, value in section.items():
        name = f"{prefix}{key}"
        if any(name == option or name.startswith(f"{option}.") for option in known):
            continue
        is_section = any(option.startswith(f"{name}.") for option in known)
        options = {*known, *[option.rpartition(".")[0] for option in known], "problem", "ckpt_path"}
        same_word = [option for option in known if option.endswith(f".{key}")]
        hint = suggestion(same_word[0] if same_word else name, sorted(options))
        require(is_section, f"unknown setting {excerpt(name)}{hint}")
        # The parser would take any other text for a class, and import it.
        if isinstance(value, str):
            value = read_config(value) if is_file(value) else parse_yaml(value)
        require(isinstance(value, dict | None), f"{name}: expected settings under it")
        checked[key] = value and _checked(value, f"{name}.", known)
    return checked
