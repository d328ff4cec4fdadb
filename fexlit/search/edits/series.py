"""Partial sums of the Fourier series of a linear problem in time, on a box."""

from collections.abc import Iterator
from fractions import Fraction
from itertools import product

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.calculus import substitute
from fexlit.expression.nodes import Coordinate, Node, call
from fexlit.expression.program import evaluate, evaluate_all
from fexlit.functionals.blocks import condition_block
from fexlit.problem.hints import characteristic_roots
from fexlit.problem.problem import Problem
from fexlit.search.edits.linear import motions_of
from fexlit.search.edits.tasks import Clues
from fexlit.seeding import generator

# By the number of space axes, the quarter waves across each that a mode may have.
_QUARTERS = {1: 24, 2: 10}
_MOST_MODES, _POINTS, _MET = 6, 1000, 1e-9


def _standing_waves(problem: Problem, axis: Coordinate, quarters: int) -> Iterator[Node]:
    """Yield the sines and cosines that meet the conditions on an axis's walls, without data."""
    domain, (lower, upper) = problem.domain, problem.domain.bounds_of(axis)
    assert lower is not None and upper is not None
    walls = [c for c in problem.conditions if c.place.kind == "boundary" or c.place.axis == axis]
    blocks = [condition_block(c, domain, 16, generator("walls")) for c in walls]
    phase = nodes.PI * (nodes.coordinate(axis) - lower) / (upper - lower)

    def miss(wave: Node) -> float:
        values = [
            evaluate(substitute(c.form - c.source, wave), block.points, block.data)[
                np.isin(block.points[:, axis.column], domain.limits[:, axis.column])
            ]
            for c, block in zip(walls, blocks, strict=True)
        ]
        return float(np.abs(np.concatenate([np.zeros(1), *values])).max())

    for k in range(quarters + 1):
        natural = miss(call("cos", Fraction(k + 1, 2) * phase + 1))
        waves = (
            [call(name, Fraction(k, 2) * phase) for name in ("sin", "cos")] if k else [nodes.ONE]
        )
        yield from (wave for wave in waves if miss(wave) < _MET * natural)


def _by_mode(problem: Problem, samples: np.ndarray) -> list[list[Node]]:
    """Return the terms of each mode, after those of a steady state."""
    domain, time = problem.domain, problem.domain.time
    assert time is not None
    quarters, length = _QUARTERS[len(domain.space)], domain.half_widths[time.column]
    groups = [[nodes.ONE, *[nodes.coordinate(axis) for axis in domain.space_axes]]]
    for waves in product(*[_standing_waves(problem, axis, quarters) for axis in domain.space_axes]):
        roots = characteristic_roots(problem, time, mode := nodes.mul(*waves), samples)
        groups.append([mode * m for m in motions_of(roots, nodes.coordinate(time), length)])
    return [group for group in groups if group]


def _partial_sums(clues: Clues) -> Iterator[Node]:
    assert clues.guide is not None
    groups = _by_mode(clues.kit.problem, clues.kit.sampled.samples)
    terms = [term for group in groups for term in group]
    points = clues.guide.sample(_POINTS, generator("series"))[0]
    columns = np.hstack(evaluate_all(terms, points))
    if len(groups) == 1 or not np.isfinite(columns).all():
        return
    weights = np.linalg.lstsq(columns, clues.guide.values(points), 1e-10)[0]
    sizes = np.linalg.norm(columns * weights, axis=0)
    firsts = np.cumsum([0, *map(len, groups[:-1])])
    # Each sum has all the terms that are larger than the largest mode that it leaves out.
    for bar in np.sort(np.maximum.reduceat(sizes, firsts))[::-1][1 : _MOST_MODES + 1]:
        yield nodes.add(*[float(weights[k]) * terms[k] for k in np.flatnonzero(sizes > bar)])


def fourier_series(clues: Clues) -> list[Node]:
    problem, domain = clues.kit.problem, clues.kit.problem.domain
    is_plain = domain.is_box and domain.is_bounded and not (domain.vector or domain.parameters)
    is_linear = len(problem.unknowns) == 1 and all(s.is_linear for s in problem.statements)
    if not (clues.guide and is_plain and is_linear and domain.time):
        return []
    if "series" not in clues.notes:
        clues.notes["series"] = list(_partial_sums(clues)) if len(domain.space) in _QUARTERS else []
    return clues.notes["series"]
