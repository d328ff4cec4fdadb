"""Find where an expression stops being smooth. Sampled points would miss a pole or a kink."""

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.calculus import derivative
from fexlit.expression.functions import is_piecewise, primitive
from fexlit.expression.intervals import Enclosures
from fexlit.expression.nodes import POINT, UNKNOWN, VECTOR, Coordinate, Node
from fexlit.expression.program import evaluate, evaluate_all
from fexlit.expression.vectors import sum_over
from fexlit.geometry.domain import Domain

_STARTS = 6
_NEWTON_STEPS = 60
# Newton's step times the multiplicity reaches a multiple zero at once.
_MULTIPLICITIES = np.array([1.0, 2.0, 4.0])
_AROUND_A_BREAK, _UNBOUNDED = 1e-7, 1e50


def critical_expressions(root: Node, piecewise: bool | None = None) -> list[Node]:
    """Return the expressions at whose zeros `root` may fail to be smooth.

    With `piecewise`, only those of the piecewise functions, or only the others.
    """
    found = []
    for node in nodes.walk(root):
        if not node.flags & POINT or node.flags & (UNKNOWN | nodes.BOUND):
            continue
        if piecewise not in (None, is_piecewise(node)):
            continue
        if node.kind == "call" and (breaks := primitive(node.value).breaks):
            found.append(breaks(node.args[0]))
        elif node.kind == "pow" and (nodes.integer(node.args[1]) or -1) < 0:
            found.append(node.args[0])
    never_zero = ("exp", "cosh")
    return [n for n in dict.fromkeys(found) if n.flags & POINT and n.value not in never_zero]


def find_breaks(
    root: Node,
    domain: Domain,
    samples: np.ndarray,
    fixed: Coordinate | None = None,
    piecewise: bool | None = None,
    reach: float = 10,
) -> np.ndarray:
    """Return points of the closed domain where `root` is not smooth, found from nearby samples.

    The coordinate `fixed` keeps the value that it has in the samples. On an unbounded domain, those
    beyond `reach` half-widths are left out.
    """
    found = [np.zeros((0, domain.width))]
    for critical in critical_expressions(root, piecewise):
        if critical.flags & VECTOR:
            size = next(axis.size for axis in domain.axes if axis.size)
            # Zero as soon as one component is.
            critical = 1 / sum_over(1 / nodes.call("abs", critical), size)
        points, is_zero = nearest_to_zero(critical, domain, samples, fixed)
        near = (np.abs(points - domain.middle) <= reach * domain.half_widths).all(axis=1)
        found.append(points[is_zero & near])
    return np.concatenate(found)


def gradient_at(scalar: Node, domain: Domain, points: np.ndarray) -> np.ndarray:
    """Return the gradient by all columns, of shape (n, columns)."""
    slopes = evaluate_all([derivative(scalar, axis) for axis in domain.axes], points)
    pairs = zip(slopes, domain.axes, strict=True)
    return np.hstack([np.broadcast_to(s, (len(points), a.size or 1)) for s, a in pairs])


def nearest_to_zero(
    critical: Node,
    domain: Domain,
    samples: np.ndarray,
    fixed: Coordinate | None = None,
    starts: int = _STARTS,
) -> tuple[np.ndarray, np.ndarray]:
    """Return where Newton's method ends from the best samples, and whether it reached a zero."""
    with np.errstate(all="ignore"):
        sizes = np.nan_to_num(np.abs(evaluate(critical, samples)), nan=np.inf)
        negligible = 1e-12 * np.median(sizes)
        points = samples[np.argsort(sizes)[:starts]]
        values, rows = evaluate(critical, points), np.arange(len(points))
        for _ in range(_NEWTON_STEPS):
            gradient = gradient_at(critical, domain, points) * domain.half_widths
            if fixed:
                gradient[:, domain.columns(fixed)] = 0
            # Scaled first, since the square of a steep or a flat gradient leaves the range.
            steepest = np.abs(gradient).max(axis=1, keepdims=True)
            gradient /= steepest
            length = values[:, None] / steepest / (gradient**2).sum(axis=1, keepdims=True)
            step = np.nan_to_num(length * gradient * domain.half_widths, posinf=0, neginf=0)
            tried = np.clip(points - _MULTIPLICITIES[:, None, None] * step, *domain.limits)
            reached = evaluate(critical, tried.reshape(-1, domain.width)).reshape(len(tried), -1)
            best = np.nan_to_num(np.abs(reached), nan=np.inf).argmin(axis=0)
            better = np.abs(reached[best, rows]) < 0.95 * np.abs(values)
            if not better.any():
                break
            points[better], values[better] = tried[best, rows][better], reached[best, rows][better]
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
        grows = ~(growth <= 0.9 * earlier + 1e-7 * np.nanmedian(np.abs(evaluate(node, samples))))
        # A narrow peak grows too, but its enclosure has a top.
        reach = _AROUND_A_BREAK * domain.half_widths
        if grows.any() and not node.flags & nodes.SHARED:
            grows &= Enclosures(breaks - reach, breaks + reach)(node).most.max(axis=1) > _UNBOUNDED
        return grows
