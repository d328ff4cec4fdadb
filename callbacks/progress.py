"""The progress bar and the closing summary."""

from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar, Timer
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar as Bar
from rich.table import Table
from rich.text import Text

from fexlit.callbacks.lookup import find, maybe, module_of
from fexlit.callbacks.pool import CandidatePool
from fexlit.callbacks.results import ResultFiles
from fexlit.callbacks.run_folder import RunFolder
from fexlit.callbacks.stages import ExpandingTrees
from fexlit.expression.printing import as_definitions
from fexlit.finishing.choosing import error_of
from fexlit.results.terminal import closing_summary
from fexlit.results.wording import error_in_words, spread_out
from fexlit.tapes.compiling import cache_folder, needs_compiling

# Off a terminal, a line is printed this often instead.
_LOG_SECONDS = 15
_SHOWN_CHARACTERS = 400


class ProgressDisplay(ProgressBar):
    """Shows the best error and formula so far, and a summary at the end.

    Args:
        bar: Whether to show progress; the summary is printed either way.
    """

    def __init__(self, bar: bool = True) -> None:
        super().__init__()
        self._bar, self._enabled = bar, True
        self._live: Live | None = None
        self._formula, self._rows = "", list[str]()
        self._shown: object = None
        self._logged = 0.0

    def enable(self) -> None:
        self._enabled = True

    def disable(self) -> None:
        self._enabled = False

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        console = Console(stderr=True, soft_wrap=True)
        for note in module_of(trainer).problem.notes if self._enabled else ():
            console.print(Text(f"note: {note}"))
        if self._enabled and module_of(trainer).has_policy and needs_compiling():
            kept = "Later runs reuse it." if cache_folder() else "Set NUMBA_CACHE_DIR to keep it."
            console.print(Text(f"Compiling the search, which takes about a minute. {kept}"))
        if self._enabled and self._bar and console.is_terminal:
            self._live = Live(
                console=console, get_renderable=self._render, transient=True, refresh_per_second=4
            )
            self._live.start()

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        best, seconds = find(trainer, CandidatePool).leader, find(trainer, RunFolder).seconds
        if not (self._enabled and self._bar):
            return
        if best and best is not self._shown:
            names = module_of(trainer).workspace.problem.unknowns
            self._shown, self._formula = (
                best,
                as_definitions(best.formula, 4, names)[:_SHOWN_CHARACTERS],
            )
        if self._live:
            self._rows = _leading_rows(trainer)
        if self._live is None and seconds - self._logged >= _LOG_SECONDS:
            self._logged = seconds
            Console(stderr=True, soft_wrap=True).print(
                Text(f"{self._status()}  {self._formula[:80]}")
            )

    def _status(self) -> str:
        module, folder = module_of(self.trainer), find(self.trainer, RunFolder)
        best = find(self.trainer, CandidatePool).leader
        loss = f"best loss {best.loss:.2e}" if best else "no formula yet"
        quality = error_in_words(best.error) if best and best.error is not None else loss
        where = f"stage {module.stage.number + 1}, step {module.steps}, {module.fits} fits"
        return f"{folder.seconds:4.0f} s  {quality}  {folder.activity}  {where}"

    def _share_done(self) -> float:
        stages, timer = maybe(self.trainer, ExpandingTrees), maybe(self.trainer, Timer)
        share = stages.share_done(self.trainer) if stages else 0.0
        if timer and (remaining := timer.time_remaining()) is not None:
            share = max(share, timer.time_elapsed() / max(timer.time_elapsed() + remaining, 1e-9))
        return min(share, 1.0)

    def _render(self) -> RenderableType:
        line = Table.grid(padding=(0, 1))
        line.add_row(Bar(total=1, completed=self._share_done(), width=16), Text(self._status()))
        rows = [Text(row, style="cyan") for row in self._rows]
        return Group(line, *rows, Text(self._formula, no_wrap=True, overflow="ellipsis"))

    def _stop(self) -> None:
        if self._live:
            self._live.stop()
            self._live = None

    def on_exception(self, *_: Any, **__: Any) -> None:
        self._stop()

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._stop()
        solution = find(trainer, ResultFiles).solution
        if self._enabled and solution:
            for part in closing_summary(solution):
                Console(soft_wrap=isinstance(part, Text)).print(part)


def _leading_rows(trainer: Trainer) -> list[str]:
    stages, names = maybe(trainer, ExpandingTrees), module_of(trainer).workspace.problem.unknowns
    short = stages.plan.lead.short_formulas if stages else []
    return [
        f"{error_in_words(short[k].error)}: {as_definitions(short[k].formula, 6, names)}"
        for k in spread_out(list(map(error_of, short)))
    ]
