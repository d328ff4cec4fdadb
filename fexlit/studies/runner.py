"""Run a study, keeping each finished run in its CSV so that a restart skips it."""

import csv
import io
import sys
from pathlib import Path

from fexlit.api import solve
from fexlit.baselines.genetic import has_gplearn
from fexlit.errors import FexlitError, require, suggestion
from fexlit.files import read_text, write_atomically
from fexlit.studies.figures import draw_study
from fexlit.studies.plans import PLANS

_COLUMNS = ["problem", "dim", "method", "seed", "quantity", "value"]
_FULL_SEEDS = 6


def reproduce(
    study: str, output: Path, full: bool, methods: list[str] | None, seeds: int | None
) -> None:
    trials = list(PLANS[study](full))
    known = sorted({trial.method for trial in trials})
    for method in methods or ():
        require(
            method in known,
            f"{study} has the methods {', '.join(known)}{suggestion(method, known)}",
        )
    require(seeds is None or seeds > 0, "--seeds must be positive")
    chosen = set(methods or known)
    if "gp" in chosen and not methods and not has_gplearn():
        print("gplearn is not installed, so gp is left out", file=sys.stderr)
        chosen.remove("gp")
    name = f"{study}-full" if full else study
    try:
        output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FexlitError(f"cannot make {output}: {error.strerror}") from None
    table = output / f"{name}.csv"
    rows = _read(table)
    finished = {tuple(row[key] for key in _COLUMNS[:4]) for row in rows}
    count = seeds or (_FULL_SEEDS if full else 1)
    runs = [(trial, seed) for seed in range(count) for trial in trials if trial.method in chosen]
    for number, (trial, seed) in enumerate(runs, 1):
        key = (trial.problem, str(trial.dim), trial.method, str(seed))
        label = f"[{number}/{len(runs)}] {trial.problem} d={trial.dim} {trial.method} seed {seed}"
        if key in finished:
            print(f"{label}: done before")
            continue
        print(f"{label}: ", end="", flush=True)
        layers = [*trial.layers[1:], {"results": {"report": False}}]
        result = solve(trial.layers[0], layers, seed=seed, root=output / "runs").result
        measured = [
            (quantity, float("nan") if v is None else v) for quantity, v in trial.measures(result)
        ]
        rows += [dict(zip(_COLUMNS, (*key, q, f"{v:.10g}"), strict=True)) for q, v in measured]
        _write(table, rows)
        print(", ".join(f"{quantity} {value:.3g}" for quantity, value in measured[:3]), flush=True)
    write_atomically(output / f"{name}.png", draw_study(study, rows))
    print(f"wrote {table} and {output / name}.png")


def _read(table: Path) -> list[dict[str, str]]:
    if not table.exists():
        return []
    reader = csv.DictReader(io.StringIO(read_text(table, 100_000_000)))
    require(reader.fieldnames == _COLUMNS, f"{table} was not written by this study; move it away")
    return list(reader)


def _write(table: Path, rows: list[dict[str, str]]) -> None:
    buffer = io.StringIO()
    writer = csv.DictWriter(buffer, _COLUMNS, lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    write_atomically(table, buffer.getvalue())
