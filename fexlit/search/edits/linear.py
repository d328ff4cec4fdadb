"""What linearity gives: motions from characteristic roots, and solutions that are found apart."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.calculus import derivative_order
from fexlit.expression.nodes import POINT, VECTOR, Coordinate, Node, U, call
from fexlit.expression.program import evaluate
from fexlit.expression.substituting import replace_nodes
from fexlit.expression.systems import unknowns_in
from fexlit.functionals.blocks import SOURCE, Block
from fexlit.problem.hints import characteristic_roots
from fexlit.problem.problem import Problem
from fexlit.search.edits.atoms import varying_part
from fexlit.search.edits.kit import beyond
from fexlit.search.edits.tasks import Clues, Task
from fexlit.seeding import generator
from fexlit.suggesting.leaves import data_in
from fexlit.tapes.alphabet import HOLE

_MOST_MODES, _MOST_SOURCES, _NORMING_POINTS = 8, 3, 8
# Roots this close, as a share of the largest, are one repeated root.
_SAME_ROOT = 1e-3
_SHARE, _HUGE, _SOLVED = 2.0, 1e6, 1e-24


def _modes(clues: Clues, axis: Coordinate) -> list[Node]:
    """Return the factors of the data's terms that do not vary along an axis."""
    kit, along = clues.kit, nodes.coordinate(axis)
    if kit.problem.domain.width == 1:
        return [nodes.ONE]
    data = data_in(kit.problem) if kit.sampled.hints.from_statement else []
    modes = [
        nodes.mul(*[f for f in nodes.factors_of(varying_part(t)) if along not in nodes.walk(f)])
        for part in data
        for t in nodes.terms_of(part)
    ]
    return [mode for mode in dict.fromkeys(modes) if mode.flags & (POINT | VECTOR) == POINT][
        :_MOST_MODES
    ]


def motions_of(roots: np.ndarray, z: Node, length: float) -> Iterator[Node]:
    tolerance, seen = _SAME_ROOT * np.abs(roots).max(initial=1 / length), list[complex]()
    for root in sorted(roots[roots.imag >= -tolerance], key=lambda r: (r.real, r.imag)):
        repeats = sum(abs(root - other) <= tolerance for other in seen)
        seen.append(root)
        growth = z**repeats * call("exp", float(root.real * (abs(root.real) > tolerance)) * z)
        if root.imag > tolerance:
            yield from (growth * call(name, float(root.imag) * z) for name in ("cos", "sin"))
        else:
            yield growth


def _uncoupled(problem: Problem) -> list[Problem]:
    """Return each unknown's own problem if no equation has two of them, or else the whole."""
    if any(len(unknowns_in(equation.form)) > 1 for equation in problem.equations):
        return [problem]
    return [problem.about(k) for k in range(len(problem.unknowns))]


def _motions_by_axis(clues: Clues) -> Iterator[tuple[Node, list[Node]]]:
    problem, points = clues.kit.problem, clues.kit.sampled.samples
    for axis in problem.domain.axes if not problem.eigenvalue else ():
        if axis.size or axis in problem.domain.parameters:
            continue
        z, length = nodes.coordinate(axis), problem.domain.half_widths[axis.column]
        if ("motions", z) not in clues.notes:
            clues.notes["motions", z] = [
                [
                    mode * motion
                    for mode in _modes(clues, axis)
                    for motion in motions_of(
                        characteristic_roots(part, axis, mode, points), z, length
                    )
                ]
                for part in _uncoupled(problem)
            ]
        yield from ((z, motions) for motions in clues.notes["motions", z] if motions)


def _resonances(z: Node, motions: list[Node]) -> list[Node]:
    """Return the motions without their modes, times z: what a mode drives if it is not pure."""
    bare = [[f for f in nodes.factors_of(m) if f.flags & nodes.FITTED] for m in motions]
    return [nodes.mul(z, *factors) for factors in bare]


def natural_motions(clues: Clues) -> Iterator[Node]:
    for z, motions in _motions_by_axis(clues):
        yield from (*motions, *_resonances(z, motions))


def _combined(terms: list[Node]) -> Node:
    return nodes.add(*[1.0 * term for term in dict.fromkeys(terms)])


def general_solutions(clues: Clues) -> Iterator[Node]:
    """Yield the sum of the natural motions, alone and with the terms of the source."""
    problem = clues.kit.problem
    stated = problem.equations if clues.kit.sampled.hints.from_statement else ()
    sources = [varying_part(t) for equation in stated for t in nodes.terms_of(equation.source)]
    for z, motions in _motions_by_axis(clues):
        yield _combined(motions)
        yield _combined([*motions, *_resonances(z, motions)])
        yield _combined([*motions, nodes.ONE, *sources[:_MOST_SOURCES]])
        # Data at rest excite no sines, which could make the whole too long.
        yield _combined([m for m in motions if not _is_a_sine_in_time(m)] or motions)


def _is_a_sine_in_time(motion: Node) -> bool:
    return any(f.value == "sin" and f.flags & nodes.FITTED for f in nodes.factors_of(motion))


def free_solutions(clues: Clues) -> list[Node]:
    """Return the solutions of the homogeneous equation that have been found in turn."""
    found: list[Node] = []
    while formula := clues.findings.get(f"homogeneous {len(found)}"):
        found.append(formula)
    return found


def solutions_apart(clues: Clues) -> Iterator[Task]:
    """Yield an ODE without its conditions: each term of the general solution is shorter than it."""
    kit, problem = clues.kit, clues.kit.problem
    if kit.unknowns > 1 or problem.domain.width > 1 or problem.eigenvalue or not kit.blocks:
        return
    equation, block = problem.equation, kit.blocks[0]
    if equation.source is not nodes.ZERO and (target := kit.target([block])):
        yield Task("particular", kit, target, _SOLVED, _SHARE if equation.is_linear else 0.5)
    known, order = free_solutions(clues), derivative_order(equation.form)
    if not equation.is_linear or "source" not in block.data:
        return
    homogeneous = replace(block, data=block.data | {"source": 0 * block.data["source"]})
    for number in range(min(len(known) + 1, order)):
        if target := kit.target([homogeneous, *_norming(clues, known[:number])]):
            yield Task(f"homogeneous {number}", kit, target, _SOLVED, _SHARE)


def _norming(clues: Clues, known: list[Node]) -> list[Block]:
    """Return a row that asks for an average of natural size, in which known solutions have none."""
    sampled = clues.kit.sampled
    # The equation holds at these points too, or a pole beside one of them would give the average.
    points = np.sort(clues.kit.blocks[0].points, axis=0)
    points = points[np.linspace(1, len(points) - 2, _NORMING_POINTS).astype(int)]
    weights = generator(sampled.seed, "norming").uniform(0.5, 1.5, len(points))
    if known:
        columns = np.nan_to_num([evaluate(formula, points) for formula in known]).T
        weights *= np.argsort(np.argsort(points[:, 0])) ** len(known)
        weights -= columns @ np.linalg.lstsq(columns, weights)[0]
    weights /= np.abs(weights).sum() * sampled.functional.amplitude
    source = -(weights / (weights @ weights))[:, None]
    # A huge multiple of a known one would have that average by rounding alone.
    size = Block(U, points[:2], np.full(2, 1 / sampled.functional.amplitude / _HUGE))
    average = Block(U + SOURCE, points, weights, {"source": source}, group=len(points))
    return [average, beyond(size, 1.0)]


def superposed(clues: Clues) -> Iterator[Node]:
    free = [nodes.split_coefficient(formula)[1] for formula in free_solutions(clues)]
    particular = clues.findings.get("particular", nodes.ZERO)
    if free or particular is not nodes.ZERO:
        yield _combined(free) + particular
    # A second solution is often the first with a kindred function in it.
    calls = [n for n in nodes.walk(*free[:1]) if n.kind == "call" and n.flags & POINT]
    for called, (_, operator) in product(calls[:1], clues.kit.operators.values()):
        kindred = replace_nodes(free[0], {called: replace_nodes(operator, {HOLE: called.args[0]})})
        if operator.kind == "call" and len(free) == 1:
            yield _combined([*free, kindred]) + particular
