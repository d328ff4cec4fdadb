"""The size of a formula that meets an accuracy, beside Operon's. Needs the `benchmarks` extra.

Operon is given the reference table, and as long as the whole fexlit command took.
"""

import math
import re
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from benchmarks.accuracy import PROBLEMS
from benchmarks.judging import judge, noted
from fexlit.expression.nodes import Coordinate
from fexlit.expression.printing import printed_size
from fexlit.expression.rewriting import normalise
from fexlit.language.parser import parse_scalar
from fexlit.language.scope import Scope

_LIMIT = 30
_SYMBOLS = "add,sub,mul,div,exp,log,sin,cos,tanh,sqrt,square,pow,constant,variable"


def _size(model: str, columns: int) -> int:
    """Count as for our own formulas: with constants gathered, and without factors of 1."""
    axes = tuple(Coordinate(name, k) for k, name in enumerate("xyz"[:columns]))
    text = re.sub(r"X([0-9])", lambda found: "xyz"[int(found[1]) - 1], model)
    formula = parse_scalar(text, Scope(axes))
    return min(printed_size(formula), printed_size(normalise(formula)))


def size_by_operon(path: Path, seconds: float) -> float:
    """Return the least size on its front that meets the file's target on the table itself."""
    from pyoperon.sklearn import SymbolicRegressor

    table = np.loadtxt(path.with_suffix(".csv"), delimiter=",", skiprows=1)
    points, values = np.asfortranarray(table[:, :-1]), table[:, -1].copy()
    regressor = SymbolicRegressor(
        allowed_symbols=_SYMBOLS,
        objectives=["r2", "length"],
        optimizer_iterations=10,
        epsilon=1e-12,
        max_length=40,
        generations=10**6,
        max_evaluations=10**12,
        max_time=round(seconds),
        n_threads=1,
        random_state=0,
    ).fit(points, values)
    allowed = noted(path, "target") * np.linalg.norm(values)
    sizes = [
        _size(regressor.get_model_string(entry["tree"], 6), points.shape[1])
        for entry in regressor.pareto_front_
        if np.linalg.norm(regressor.evaluate_model(entry["tree"], points) - values) <= allowed
    ]
    return min(sizes, default=math.inf)


def compare(path: Path) -> tuple[float, float, float]:
    run = judge(path, 0, _LIMIT)
    ours = run.size if run.error <= noted(path, "target") else math.inf
    return ours, size_by_operon(path, run.seconds), run.seconds


def main() -> None:
    paths = sorted(PROBLEMS.glob("short-fresh/*.yaml"))
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        for path, (ours, theirs, seconds) in zip(paths, pool.map(compare, paths), strict=True):
            print(f"{path.stem:22}{seconds:4.0f} s  size {ours:g}, Operon's {theirs:g}", flush=True)
