"""Variation of parameters: in a forced linear ODE, each free solution's factor is an integral."""

import math
from collections.abc import Iterator

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.calculus import derivative, derivative_order, substitute
from fexlit.expression.nodes import Node
from fexlit.expression.program import evaluate
from fexlit.search.edits.linear import free_solutions
from fexlit.search.edits.tasks import Clues, Task, Values

_GAUSS_POINTS, _ACCURACY, _SHARE = 16, 1e-13, 2.0


def _factors(clues: Clues, free: list[Node]) -> list[Values]:
    """Return the factors, each up to a constant, integrated from one point to the next."""
    problem, (x,) = clues.kit.problem, clues.kit.variables
    source, order = problem.equation.source, len(free)
    ends = np.sort(clues.kit.sampled.samples[: clues.count], axis=0)
    places, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
    halves = np.diff(ends, axis=0) / 2
    points = (ends[:-1] + halves * (1 + places)).reshape(-1, 1)
    # The operator gives its leading coefficient for (x - p)^order/order! at p.
    leading = sum(
        math.comb(order, k)
        * (-points[:, 0]) ** (order - k)
        * evaluate(substitute(problem.equation.form - source, x**k), points)
        for k in range(order + 1)
    ) / math.factorial(order)
    rows = [free]
    for _ in range(order - 1):
        rows.append([derivative(formula, x.value) for formula in rows[-1]])
    wronskian = np.nan_to_num([[evaluate(f, points) for f in row] for row in rows]).transpose(
        2, 0, 1
    )
    slopes = np.linalg.pinv(wronskian)[:, :, -1] * (-evaluate(source, points) / leading)[:, None]
    steps = halves * np.einsum("g,sgk->sk", weights, slopes.reshape(len(halves), -1, order))
    totals = np.vstack([np.zeros(order), steps.cumsum(axis=0)])
    return [Values.weighted(ends, total, 1.0, _ACCURACY) for total in totals.T]


def _free(clues: Clues) -> tuple[list[Node], str]:
    """Return all the free solutions of a forced equation if they are known, and a name for them."""
    free, equation = free_solutions(clues), clues.kit.problem.equation
    if len(free) < derivative_order(equation.form) or equation.source is nodes.ZERO:
        return [], ""
    return free, f"factor with {nodes.add(*free).rank} of"


def factors_apart(clues: Clues) -> Iterator[Task]:
    (free, name), kit = _free(clues), clues.kit
    if free and name not in clues.notes:
        clues.notes[name] = _factors(clues, free)
    for k, values in enumerate(clues.notes[name] if free else ()):
        if 2 * len(values.values) > clues.count:
            target = values.target(kit)
            yield Task(f"{name} {k}", kit, target, values.floor, _SHARE, 0, variables=kit.variables)


def with_factors(clues: Clues) -> Iterator[Node]:
    free, name = _free(clues)
    factors = [clues.findings.get(f"{name} {k}") for k in range(len(free))]
    if free and all(factors):
        yield nodes.add(
            *[y * (factor + 1.0) for y, factor in zip(free, filter(None, factors), strict=True)]
        )
