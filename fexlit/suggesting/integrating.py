"""Repeated integrals of an ODE's input that comes in pieces.

The solution has the input's breaks, each made smoother by the order of the equation. One integral
holds them all, however many there are.
"""

import numpy as np
from numpy.polynomial import Polynomial

from fexlit.expression import nodes
from fexlit.expression.calculus import derivative_order
from fexlit.expression.nodes import Node
from fexlit.expression.program import evaluate
from fexlit.problem.problem import Problem
from fexlit.suggesting.shapes import rounded
from fexlit.surveying.findings import Kind

# With fewer breaks, each is a leaf by itself.
FEW_BREAKS, _MOST_BREAKS = 4, 60
_DEGREE, _INTEGRALS, _NEGLIGIBLE, _DIGITS = 3, 3, 1e-8, 12


def _jumps(part: Node, edges: np.ndarray) -> np.ndarray:
    """Return (inner edges, powers): by how much the Taylor coefficients change at each."""
    shares = (1 - np.cos(np.linspace(0.2, np.pi - 0.2, 2 * _DEGREE))) / 2
    times = edges[:-1, None] + np.outer(np.diff(edges), shares)
    values = evaluate(part, times.reshape(-1, 1)).reshape(times.shape)
    pieces = [Polynomial.fit(t, v, _DEGREE) for t, v in zip(times, values, strict=True)]
    factorials = np.cumprod([1, *range(1, _DEGREE + 1)])
    jumps = [
        [after.deriv(n)(edge) - before.deriv(n)(edge) for n in range(_DEGREE + 1)] / factorials
        for before, after, edge in zip(pieces, pieces[1:], edges[1:], strict=False)
    ]
    sizes = np.abs(jumps) * np.diff(edges).min() ** np.arange(_DEGREE + 1)
    return np.where(sizes > _NEGLIGIBLE * np.abs(values).max(), jumps, 0)


def _integral(jumps: np.ndarray, edges: np.ndarray, times: int, coordinate: Node) -> Node:
    """Return it without its polynomial trend, beside which the breaks would hardly show."""
    terms = []
    for k, power in np.argwhere(jumps).tolist():
        offset = coordinate - rounded(edges[1 + k], _DIGITS)
        weight = jumps[k, power] / np.prod(power + 1.0 + np.arange(times))
        kink = nodes.call("abs", offset) * offset ** (power + times - 1)
        terms.append(rounded(weight, _DIGITS) * kink)
    grid, centred = np.linspace(edges[0], edges[-1], 200), coordinate - rounded(edges.mean(), 3)
    values = evaluate(nodes.add(*terms), grid[:, None])
    degree = times + int(np.argwhere(jumps)[:, 1].max())
    trend = np.polynomial.polynomial.polyfit(evaluate(centred, grid[:, None]), values, degree)
    return nodes.add(*terms, *[-rounded(c, 5) * centred**n for n, c in enumerate(trend)])


def integrated_inputs(problem: Problem, parts: list[Node]) -> list[Node]:
    """Return some integrals of the first equation's source that has many breaks, or of a part."""
    domain = problem.domain
    if domain.width > 1 or not domain.is_bounded:
        return []
    breaks = [feature.point[0] for feature in problem.features(Kind.BREAK)]
    edges = np.unique(np.round([*domain.limits[:, 0], *breaks], _DIGITS))
    if not FEW_BREAKS < len(edges) - 2 <= _MOST_BREAKS:
        return []
    order = max(1, *[derivative_order(equation.form) for equation in problem.equations])
    for part in [*[equation.source for equation in problem.equations], nodes.add(*parts)]:
        if np.isfinite(jumps := _jumps(part, edges)).all() and jumps.any():
            coordinate = nodes.coordinate(domain.axes[0])
            return [_integral(jumps, edges, order + k, coordinate) for k in range(_INTEGRALS)]
    return []
