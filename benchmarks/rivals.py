"""The default search beside two rivals: a plain search by edits, and SymPy's `dsolve`."""

import random
import time
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import sympy

from benchmarks.searching import search
from fexlit.configuration import read_config
from fexlit.expression.nodes import Node, coordinate
from fexlit.expression.symbolic import to_sympy
from fexlit.problem.problem import Problem
from fexlit.tapes.alphabet import Alphabet, Spelling, as_written, spelling_of
from fexlit.tapes.fitting import fit_tapes
from fexlit.tapes.layout import ADD, COS, EXP, FREE, LEAF, LOG, MUL, POW, SIN
from fexlit.tapes.targets import values_target

PROBLEMS = Path(__file__).parent / "problems"
_SECONDS, _SYMPY_SECONDS, _TARGET = 5.0, 20.0, 1e-10
_MOST_COST, _KEPT, _POINTS = 30, 8, 24


def _table(path: Path) -> np.ndarray:
    return np.loadtxt(path.with_suffix(".csv"), delimiter=",", skiprows=1)


def _edited(parent: Spelling, rng: random.Random) -> Spelling:
    """Add to a subtree, multiply it or wrap it, or put something new in the place of a leaf."""
    site, function = rng.randrange(len(parent)), rng.choice((EXP, LOG, SIN, COS))
    new: Spelling = [(LEAF, 0), (FREE, rng.gauss(0, 1)), (MUL, 0), (FREE, rng.random()), (ADD, 0)]
    new = rng.choice([new, new[:3], [*new, (function, 0)]])
    if site + 1 < len(parent) and parent[site + 1][0] == POW:
        return parent
    after: list[Spelling] = [
        [*new, (FREE, 0.01), (MUL, 0), (ADD, 0)],
        [*new, (MUL, 0)],
        [(function, 0), (FREE, 1), (MUL, 0)],
        [(FREE, 1), (POW, 0)],
    ]
    if parent[site][0] <= LEAF and rng.random() < 0.3:
        return [*parent[:site], *new, *parent[site + 1 :]]
    return [*parent[: site + 1], *rng.choice(after), *parent[site + 1 :]]


def plain_rate(problem: Problem, table: np.ndarray) -> float:
    """Return the fits a second of edits made in Python, each fitted to values by compiled code."""
    alphabet, rng = Alphabet([coordinate(problem.domain.axes[0])], 0), random.Random(0)
    points, values = table[:_POINTS, :1], table[:_POINTS, 1]
    target = values_target(alphabet, points, values, np.full(_POINTS, 1 / np.linalg.norm(values)))
    kept: dict[int, list[tuple[float, Spelling]]] = {1: [(1.0, [(LEAF, 0)])]}
    bars, fits, started = np.full(_MOST_COST, np.inf), 0, time.perf_counter()
    while time.perf_counter() - started < _SECONDS:
        tapes = as_written([_edited(rng.choice(rng.choice(list(kept.values())))[1], rng)])
        fit_tapes(alphabet.machine, target, tapes, bars, 30)
        loss, cost = tapes["loss"][0], int(tapes["cost"][0])
        fits += cost < _MOST_COST
        if cost < _MOST_COST and loss < 0.98 * bars[cost]:
            kept[cost] = sorted([*kept.get(cost, []), (loss, spelling_of(tapes[0]))])[:_KEPT]
            bars[cost] = kept[cost][-1][0] if len(kept[cost]) == _KEPT else np.inf
    return fits / (time.perf_counter() - started)


def _solved_by_sympy(path: Path) -> bool:
    """Whether `dsolve` gives an explicit formula that agrees with the reference table."""
    problem, table = Problem(**read_config(path)["problem"]), _table(path)[:20]
    axis = problem.domain.axes[0]
    x = to_sympy(coordinate(axis))
    functions = {name: sympy.Function(name)(x) for name in problem.unknowns}

    def unknown(node: Node, args: list[Any]) -> Any:
        if node.kind == "unknown":
            return functions[node.value[1] if node.value else problem.unknown]
        return sympy.diff(args[0], x) if node.kind == "derivative" else None

    equations, given = [to_sympy(e.form, unknown) for e in problem.equations], {}
    for condition in problem.conditions:
        place = (
            condition.pins[0][1]
            if condition.pins
            else problem.domain.bounds_of(axis)[condition.place.side]
        )
        assert place is not None
        left, right = (to_sympy(side, unknown).subs(x, to_sympy(place)) for side in condition.sides)
        given[left] = right
    if len(functions) == 1:
        found = sympy.dsolve(equations[0], *functions.values(), ics=given)
        branches = [[branch] for branch in (found if isinstance(found, list) else [found])]
    else:
        branches = [sympy.dsolve(equations, list(functions.values()), ics=given)]
    for branch in branches:
        explicit = {equation.lhs: equation.rhs for equation in branch}
        if set(explicit) == set(functions.values()):
            values = [
                [complex(explicit[f].subs(x, p).n(20)) for f in functions.values()]
                for p in table[:, 0]
            ]
            if np.linalg.norm(values - table[:, 1:]) < _TARGET * np.linalg.norm(table[:, 1:]):
                return True
    return False


def sympy_solves(path: Path) -> bool:
    with get_context("fork").Pool(1) as pool:
        try:
            return pool.apply_async(_solved_by_sympy, (path,)).get(_SYMPY_SECONDS)
        except Exception:  # It gives up in many ways, and running out of time is one.
            return False


def rates() -> None:
    """On ODEs with no closed form, neither search ends early."""
    for name in ("approximate/van-der-pol", "hard/troesch", "hard/duffing"):
        problem = Problem(**read_config(path := PROBLEMS / f"{name}.yaml")["problem"])
        ours, plain = (
            search(problem, [], most_seconds=2 * _SECONDS),
            plain_rate(problem, _table(path)),
        )
        rate = ours.fits / ours.seconds
        print(f"{path.stem:14}{rate:7.0f} fits a second, against {plain:.0f} ({rate / plain:.1f}x)")


def main() -> None:
    rates()
    paths = sorted(PROBLEMS.glob("classic/kamke-*.yaml"))
    print(f"SymPy solves {sum(map(sympy_solves, paths))} of the {len(paths)} equations from Kamke")
