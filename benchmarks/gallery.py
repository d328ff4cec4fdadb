"""Solve the worked examples, and write docs/gallery.md with their answers, pictures and times."""

import re
import shlex
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from fexlit import Problem, Solution
from fexlit.configuration import read_config, shipped_configs
from fexlit.results import plots

DOCS = Path(__file__).resolve().parent.parent / "docs"
_WIDEST = 200
_INTRODUCTION = """# Gallery

Each example ships with fexlit, so its command works in any folder; `fexlit examples NAME` copies
the file out. Times are for the whole command with its start-up, on one core of the
[benchmarks'](benchmarks.md) machine. Long answers are cut here at `...`.

`python -m benchmarks gallery` runs them all and writes this page.
"""


class Example(NamedTuple):
    title: str
    config: str
    remark: str
    options: str = ""


EXAMPLES = (
    Example(
        "A closed form",
        "kdv-soliton",
        "`proved` means that SymPy reduced the equation and each condition to zero.",
    ),
    Example(
        "An eigenvalue in ten dimensions",
        "harmonic-oscillator",
        "With `dim`, `x` is a vector. The picture is a slice through two of its components.",
    ),
    Example(
        "A set of modes",
        "drum",
        "Each mode has its own formula. `proved` also says that no eigenvalue lies between these.",
    ),
    Example(
        "No closed form, in 100 dimensions",
        "control",
        "`stages.accuracy` ends the run with the shortest formula that is good enough. The picture"
        " shows points that the value at the focus depends on.",
        "--stages.accuracy 1e-4",
    ),
    Example(
        "A shock",
        "burgers",
        "Without `stages.accuracy`, the run goes on to a small neural network that is far more"
        " accurate, and lists the short formulas before it.",
        "--stages.accuracy 1e-2",
    ),
    Example(
        "A system",
        "epidemic",
        "The error is that of the worst unknown.",
        "--stages.accuracy 3e-3",
    ),
    Example(
        "A complex unknown", "soliton", "`i` is the imaginary unit. The picture is the modulus."
    ),
    Example("A parameter", "any-damping", "The proof holds for every `k` in the range."),
    Example(
        "Constants from readings",
        "cooling",
        "Only `k` and `T0` are fitted to the readings, so the equation holds exactly.",
    ),
    Example(
        "A shape that is no box",
        "notched-bar",
        "The error is an average over the whole shape.",
        "--stages.accuracy 1e-2",
    ),
)


def _answer(printed: str) -> str:
    """Return the closing summary without its last lines or its long tails."""
    lines = re.split(r"(?m)^[0-9]+ fits in", printed)[0].splitlines()
    return "\n".join(line[:_WIDEST] + (" ..." if len(line) > _WIDEST else "") for line in lines)


def _draw(problem: Problem, solution: Solution, figure: Figure) -> None:
    def column(k: int, points: np.ndarray) -> np.ndarray:
        values = solution(points).reshape(len(points), -1)[:, k]
        return np.abs(values) if np.iscomplexobj(values) else values

    fields: dict[str, plots.Field] = {
        n: partial(column, k) for k, n in enumerate(solution.unknowns)
    }
    domain = problem.at(solution.constants).domain
    if problem.readings:
        readings = problem.readings.points, problem.readings.values[:, 0]
        plots.draw_readings(figure, domain, problem.unknown, fields[problem.unknown], readings)
    elif domain.region:
        plots.draw_region(figure, domain, fields)
    else:
        plots.draw_fields(figure, domain, fields)


def _section(example: Example) -> str:
    command = f"fexlit fit --config {example.config} {example.options}".strip()
    with tempfile.TemporaryDirectory() as folder:
        started = time.monotonic()
        arguments = [sys.executable, "-m", *shlex.split(command)]
        run = subprocess.run(arguments, cwd=folder, check=True, capture_output=True, text=True)
        seconds = time.monotonic() - started
        solution = Solution.load(next(Path(folder).glob("checkpoints/*")))
    problem = Problem(**read_config(example.config)["problem"])
    picture = Path("figures", f"gallery-{example.config}.png")
    width = 8.4 if problem.readings or len(solution.unknowns) > 1 else 4.6
    (DOCS / picture).write_bytes(plots.picture(partial(_draw, problem, solution), width, 2.8))
    return (
        f"## {example.title}\n\n"
        f"```yaml\n{shipped_configs()[example.config].read_text(encoding='utf-8')}```\n\n"
        f"```sh\n{command}\n```\n\nAfter {seconds:.0f} s:\n\n"
        f"```text\n{_answer(run.stdout)}\n```\n\n{example.remark}\n\n"
        f"![The solution]({picture.as_posix()})\n"
    )


def main() -> None:
    page = "\n".join([_INTRODUCTION, *map(_section, EXAMPLES)])
    (DOCS / "gallery.md").write_text(page, encoding="utf-8")
    print(f"wrote {DOCS / 'gallery.md'}")
