"""The suites under benchmarks/problems. `python -m benchmarks.accuracy hard high` runs some."""

import argparse
import statistics
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from benchmarks.generating import write
from benchmarks.judging import Run, judge

PROBLEMS = Path(__file__).parent / "problems"
_BLIND = ("--model.operators.from_statement=false",)
_BARE = (*_BLIND, "--model.operators.ansatze=false")
# This folder is written when it is needed. No setting was tuned on these seeds.
_GENERATED, _FIRST_SEED, _COUNT = "../../build/generated", 5000, 60


class Suite(NamedTuple):
    """A folder of problems, the runs of each, the seconds of search, and options for `fit`."""

    folder: str
    seeds: int
    limit: int
    options: Sequence[str] = ()


SUITES = {
    "paper": Suite("paper", 1, 60),
    "scale": Suite("scale", 1, 60),
    "closed-form": Suite("closed-form", 1, 60),
    "closed-form-bare": Suite("closed-form", 1, 15, _BARE),
    "classic": Suite("classic", 1, 60),
    "special": Suite("special", 1, 60),
    "generated": Suite(_GENERATED, 1, 30, _BLIND),
    "textbook": Suite("textbook", 1, 30),
    "eigen": Suite("eigen", 1, 30),
    "typed": Suite("typed", 1, 30),
    "traps": Suite("traps", 1, 25),
    "approximate": Suite("approximate", 1, 30),
    "short": Suite("short", 1, 30),
    "general": Suite("general", 1, 30),
    "reports": Suite("reports", 1, 60),
    "wanted": Suite("wanted", 1, 60),
    "hard": Suite("hard", 1, 120),
    "high": Suite("high", 1, 120),
    "hidden": Suite("hidden", 2, 40),
    "uneven": Suite("uneven", 1, 120),
    "uneven-fresh": Suite("uneven-fresh", 1, 120),
}


def summary(runs: Sequence[Run]) -> str:
    ratios = [run.understatement for run in runs if run.understatement is not None]
    return (
        f"{sum(run.is_on_target for run in runs)} of {len(runs)} on target, "
        f"{sum(run.status == 'proved' for run in runs)} proved, "
        f"{sum(run.is_false_claim for run in runs)} false claims, "
        f"median {statistics.median(run.seconds for run in runs):.1f} s"
        + (f"; errors are {min(ratios):.2g} to {max(ratios):.2g} estimates" if ratios else "")
    )


def run_suite(name: str, jobs: int) -> None:
    folder, seeds, limit, options = SUITES[name]
    if folder == _GENERATED:
        write(PROBLEMS / folder, _FIRST_SEED, _COUNT)
    cases = [(p, seed) for p in sorted((PROBLEMS / folder).glob("*.yaml")) for seed in range(seeds)]
    runs = []
    with ThreadPoolExecutor(jobs) as pool:
        for run in pool.map(lambda case: judge(case[0], case[1], limit, options), cases):
            print(
                f"{'' if run.is_on_target else 'MISS':5}{run.name:30}seed {run.seed} "
                f"{run.seconds:6.1f} s  {run.error:.1e}  {run.status:12}size {run.size}",
                flush=True,
            )
            runs.append(run)
    print(f"{name}: {summary(runs)}\n", flush=True)


def main(names: Sequence[str] = (), jobs: int = 2) -> None:
    for name in names or SUITES:
        run_suite(name, jobs)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(SUITES)}; by default all")
    parser.add_argument("--jobs", type=int, default=2, help="runs at a time, one for each core")
    chosen = parser.parse_args()
    if unknown := set(chosen.suites) - set(SUITES):
        parser.error(f"no suite is named {unknown.pop()}")
    main(chosen.suites, chosen.jobs)
