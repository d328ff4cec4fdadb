"""The `fexlit` command. Each subcommand imports what it needs, so that help comes at once."""

import argparse
import atexit
import gc
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from fexlit import __version__, slurm
from fexlit.configuration import Invocation, shipped_configs
from fexlit.errors import FexlitError, Interrupted, require, suggestion
from fexlit.heap import frozen_heap, uncollected_imports
from fexlit.streams import tolerant_streams

STUDIES = ("dimension", "operators", "depth", "eigenvalue", "iteration")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="fexlit",
        description="Find formulas that solve differential equations.",
        epilog="To begin: fexlit examples heat && fexlit fit --config heat.yaml",
    )
    parser.add_argument("--version", action="version", version=f"fexlit {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    commands.add_parser("fit", help="search for a formula (fexlit fit --config FILE)")

    check = commands.add_parser("check", help="show how a problem is understood, without a search")
    check.add_argument("file", help="a config with 'problem:' in it")
    check.add_argument("--problem.dim", dest="dim", help="use this dimension instead")
    check.set_defaults(run=_check)

    predict = commands.add_parser("predict", help="evaluate a solution at points")
    predict.add_argument("source", help="a run folder, result.json or checkpoint")
    predict.add_argument("points", type=Path, help="a CSV file with named columns, or a .npy file")
    predict.add_argument(
        "-o", "--output", type=Path, help="a .csv or .npy file to write, instead of printing"
    )
    predict.add_argument(
        "--decimal", choices=[".", ","], help="the CSV's decimal mark, where it is ambiguous"
    )
    predict.add_argument(
        "--row", type=int, help="use this row of the result's table, counted from 0"
    )
    predict.set_defaults(run=_predict)

    examples = commands.add_parser("examples", help="list the shipped configs, or copy one out")
    examples.add_argument("name", nargs="?", help="the config to copy")
    examples.add_argument(
        "target", nargs="?", type=Path, help="a file or folder; by default ./NAME.yaml"
    )
    examples.set_defaults(run=_examples)

    reproduce = commands.add_parser("reproduce", help="run one of the paper's studies")
    reproduce.add_argument("study", choices=STUDIES, help="which figure of the paper")
    reproduce.add_argument(
        "--full", action="store_true", help="the paper's grid and budgets, with 6 seeds"
    )
    reproduce.add_argument("--methods", nargs="+", help="run only these, such as fex nn fex_nn gp")
    reproduce.add_argument("--seeds", type=int, help="the runs of each setting")
    reproduce.add_argument(
        "--output", type=Path, default=Path("studies"), help="the folder for the CSV and figure"
    )
    reproduce.set_defaults(run=_reproduce)
    return parser


def _fit(arguments: Sequence[str]) -> int:
    invocation = Invocation(arguments)

    try:
        with slurm.keeping_early_signals(), frozen_heap():
            if "torch" not in sys.modules and _is_first_rank():
                _before_the_wait(invocation)
            with uncollected_imports():
                from fexlit.api import run

            run(invocation)
    except Interrupted as stop:
        # Other ranks leave quietly; a failing one would make the launcher kill the first.
        if _is_first_rank():
            print(f"fexlit: {stop}", file=sys.stderr)
            return 128 + stop.signal_number
    return 0


def _before_the_wait(invocation: Invocation) -> None:
    """Refuse a bad problem at once, or else say what takes the next seconds."""
    description = invocation.description()
    if description and not invocation.checkpoint and not _names_files(description):
        with uncollected_imports():
            from fexlit.expression.without_torch import avoiding_torch
            from fexlit.problem.problem import Problem
        with avoiding_torch():
            Problem.from_dict(description)
    if (description or invocation.checkpoint) and invocation.shows_progress:
        print("Loading PyTorch and Lightning...", file=sys.stderr, flush=True)


def _names_files(description: object) -> bool:
    """Those may be large, and are read only once."""
    return isinstance(description, dict) and "files" in description


def _is_first_rank() -> bool:
    names = ("RANK", "LOCAL_RANK", "SLURM_PROCID")
    return next((os.environ[name] for name in names if name in os.environ), "0") == "0"


def _check(options: argparse.Namespace) -> None:
    invocation = Invocation(
        ["--config", options.file, *(["--problem.dim", options.dim] if options.dim else [])]
    )
    require(invocation.amendments, f"{options.file} has no 'problem:' in it")

    with frozen_heap(), uncollected_imports():
        from fexlit.expression.without_torch import avoiding_torch
        from fexlit.problem.problem import Problem
        from fexlit.results.explaining import explain

    with avoiding_torch():
        print(explain(Problem.from_dict(invocation.description())))


def _predict(options: argparse.Namespace) -> None:
    from fexlit.results.solution import Solution
    from fexlit.results.wording import real_unknowns
    from fexlit.tables import read_points, write_values

    solution = Solution.load(options.source)
    solution = solution if options.row is None else solution.row(options.row)
    overwrites = options.output and options.output.resolve() == options.points.resolve()
    require(not overwrites, "--output would overwrite the points")
    points = read_points(options.points, solution.variables, options.decimal)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        values = solution(points)
    for warning in caught:
        print(f"fexlit: warning: {warning.message}", file=sys.stderr)
    write_values(
        options.output, [*solution.variables, *real_unknowns(solution.result)], points, values
    )


def _examples(options: argparse.Namespace) -> None:
    from fexlit.files import write_atomically

    shipped = shipped_configs()
    if options.name is None:
        for name, path in shipped.items():
            print(f"{name:22}{path.read_text(encoding='utf-8').splitlines()[0].lstrip('# ')}")
        return
    name = options.name.removesuffix(".yaml")
    require(name in shipped, f"there is no example named {name!r}{suggestion(name, shipped)}")
    target = options.target or Path()
    target = target / f"{name}.yaml" if target.is_dir() else target
    copies = {target: shipped[name]}
    if (readings := shipped[name].with_suffix(".csv")).exists():
        copies[target.with_name(readings.name)] = readings
    for path in copies:
        require(not path.exists(), f"{path} exists already")
    for path, source in copies.items():
        write_atomically(path, source.read_bytes())
        print(f"wrote {path}")


def _reproduce(options: argparse.Namespace) -> None:
    from fexlit.studies.runner import reproduce

    reproduce(options.study, options.output, options.full, options.methods, options.seeds)


@tolerant_streams()
def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit code."""
    if arguments is None:
        atexit.register(gc.freeze)  # Or the interpreter takes a second to collect before it exits.
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    try:
        if arguments[:1] == ["fit"]:
            return _fit(arguments[1:])
        options = _parser().parse_args(arguments or ["--help"])
        options.run(options)
    except FexlitError as error:
        for cause in str(error).splitlines():
            print(f"fexlit: error: {cause}", file=sys.stderr)
        return 2
    except (KeyboardInterrupt, Interrupted):
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0
