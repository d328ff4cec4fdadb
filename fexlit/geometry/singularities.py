"""Find where an expression stops being smooth. Sampled points alone would miss a pole or a kink."""

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.calculus import derivative
from fexlit.expression.functions import FUNCTIONS
from fexlit.expression.nodes import POINT, UNKNOWN, VECTOR, Coordinate, Node
from fexlit.expression.program import evaluate
from fexlit.geometry.domain import Domain

_LOCALISED = ("exp", "cosh", "tanh", "erf", "abs", "sign")
_STARTS = 6
_NEWTON_STEPS = 60


def critical_expressions(root: Node) -> list[Node]:
    """Return the expressions at whose zeros `root` may fail to be smooth."""
    found = []
    for node in nodes.walk(root):
        if not node.flags & POINT or node.flags & UNKNOWN:
            continue
        if node.kind == "call" and (breaks := FUNCTIONS[node.value].breaks):
            found.append(breaks(node.args[0]))
        elif node.kind == "pow" and (nodes.integer(node.args[1]) or -1) < 0:
            found.append(node.args[0])
    never_zero = ("exp", "cosh")
    return [n for n in dict.fromkeys(found) if n.flags & POINT and n.value not in never_zero]


def find_breaks(
    root: Node, domain: Domain, samples: np.ndarray, fixed: Coordinate | None = None
) -> np.ndarray:
    """Return points of the closed domain where `root` is not smooth, found from nearby samples.

    The coordinate `fixed` keeps the value that it has in the samples.
    """
    found = [np.zeros((0, domain.width))]
    for critical in critical_expressions(root):
        if critical.flags & VECTOR:
            size = next(axis.size for axis in domain.axes if axis.size)
            # Zero as soon as one component is.
            critical = 1 / nodes.sum_over(1 / nodes.call("abs", critical), size)
        points, is_zero = _nearest_to_zero(critical, domain, samples, fixed)
        near = (np.abs(points - domain.middle) <= 10 * domain.half_widths).all(axis=1)
        found.append(points[is_zero & near])
    return np.concatenate(found)


def find_landmarks(
    root: Node, domain: Domain, samples: np.ndarray, fixed: Coordinate | None = None
) -> np.ndarray:
    """Return the centres of the bumps and fronts in `root`, which may be too narrow to sample."""
    calls = [node for node in nodes.walk(root) if node.kind == "call" and node.value in _LOCALISED]
    arguments = [node.args[0] for node in calls if node.flags & (POINT | VECTOR | UNKNOWN) == POINT]
    arguments = [a for a in arguments if all(n.kind != "data" for n in nodes.walk(a))]
    found = [_nearest_to_zero(a, domain, samples, fixed)[0] for a in dict.fromkeys(arguments)]
    return np.concatenate([samples[:0], *found])


def _nearest_to_zero(
    critical: Node, domain: Domain, samples: np.ndarray, fixed: Coordinate | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return where Newton's method ends from the best samples, and whether it reached a zero."""
    with np.errstate(all="ignore"):
        sizes = np.nan_to_num(np.abs(evaluate(critical, samples)), nan=np.inf)
        negligible = 1e-12 * np.median(sizes)
        points = samples[np.argsort(sizes)[:_STARTS]]
        slopes = {axis: derivative(critical, axis) for axis in domain.axes if axis != fixed}
        values = evaluate(critical, points)
        for _ in range(_NEWTON_STEPS):
            gradient = np.zeros_like(points)
            for axis, slope in slopes.items():
                gradient[:, domain.columns(axis)] = evaluate(slope, points).reshape(len(points), -1)
            gradient *= domain.half_widths
            step = (values / (gradient**2).sum(axis=1))[:, None] * gradient * domain.half_widths
            moved = np.clip(points - np.nan_to_num(step, posinf=0, neginf=0), *domain.limits)
            new_values = evaluate(critical, moved)
            better = np.abs(new_values) < 0.95 * np.abs(values)
            if not better.any():
                break
            points[better], values[better] = moved[better], new_values[better]
    inside = domain.contains(points)
    return points[inside], (np.abs(values) <= negligible)[inside]


def blows_up(node: Node, domain: Domain, breaks: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Mark the breaks towards which an expression grows without bound, even as slowly as a log."""
    towards = np.resize(samples, breaks.shape) - breaks
    far, near, nearest = (
        evaluate(node, breaks + share * towards).reshape(len(breaks), -1)
        for share in (1e-3, 1e-5, 1e-7)
    )
    with np.errstate(all="ignore"):
        growth, earlier = (np.abs(a - b).max(axis=1) for a, b in ((nearest, near), (near, far)))
        return ~(growth <= 0.9 * earlier + 1e-7 * np.nanmedian(np.abs(evaluate(node, samples))))
