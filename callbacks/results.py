"""Writing result.json, solution.py and report.html."""

import json
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from fexlit.callbacks.fine_tuning import FineTuning
from fexlit.callbacks.lookup import find, module_of
from fexlit.callbacks.pool import CandidatePool
from fexlit.callbacks.run_folder import RunFolder
from fexlit.expression.nodes import Coordinate
from fexlit.expression.numpy_source import agrees_with, to_numpy_source
from fexlit.expression.storage import from_data
from fexlit.files import write_atomically
from fexlit.geometry.domain import column_names
from fexlit.results.solution import Solution
from fexlit.results.summary import strict

_COMPARED_POINTS = 32
_NOT_EXPORTED = (
    "solution.py is not written, since its values would differ from the formula's. "
    "`fexlit predict` and `Solution.load` evaluate the formula itself."
)

_EXPRESSIONS = ("expression", "exact_expression")


class ResultFiles(Callback):
    """Gathers the outcome of the run as `solution`, and writes it into the run folder.

    Args:
        report: Whether to write report.html.
    """

    def __init__(self, report: bool = True) -> None:
        self.report = report
        self.solution: Solution | None = None

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.publish(trainer, [])

    def publish(self, trainer: Trainer, baselines: list[dict[str, Any]]) -> None:
        module, pool, folder = (
            module_of(trainer),
            find(trainer, CandidatePool),
            find(trainer, RunFolder),
        )
        outcome = dict(find(trainer, FineTuning).result or {})
        formula, axes = from_data(outcome["expression"]), [Coordinate(*a) for a in outcome["axes"]]
        # The long entries go last, so that the top of the file can be read.
        long = {
            key: outcome.pop(key)
            for key in ("formula", "formulas", "latex", "table", "axes", *_EXPRESSIONS)
            if key in outcome
        }
        result = {
            **outcome,
            "seconds": folder.seconds,
            "steps": module.steps,
            "fits": module.fits,
            "seed": module.seed,
            "baselines": baselines,
            "problem": module.problem.to_dict(with_readings=False),
            "operator_frequencies": pool.frequencies(),
            "history": pool.history,
            "variables": column_names(axes),
            **long,
        }
        sampled = find(trainer, FineTuning).answered or module.workspace.problems.natural
        source = to_numpy_source(formula, axes, module.workspace.problem.unknowns)
        is_faithful = agrees_with(source, formula, sampled.samples[:_COMPARED_POINTS])
        if not is_faithful:
            result["notes"] = [*result["notes"], _NOT_EXPORTED]
        self.solution = Solution(strict(result), folder.path)
        if not trainer.is_global_zero:
            return
        if is_faithful:
            write_atomically(folder.path / "solution.py", source)
        else:
            (folder.path / "solution.py").unlink(missing_ok=True)
        entries = [
            f"  {json.dumps(key)}: {json.dumps(value, allow_nan=False)}"
            for key, value in self.solution.result.items()
        ]
        write_atomically(folder.path / "result.json", "{\n" + ",\n".join(entries) + "\n}\n")
        if self.report:
            from fexlit.results.report import render_report  # Matplotlib is slow to import.

            page = render_report(sampled, self.solution.result, module.problem)
            write_atomically(folder.path / "report.html", page)
