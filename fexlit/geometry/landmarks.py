"""Find the features of an expression that are too narrow for random points to meet.

Every function of the language does all that it does while its argument is of order one, or, if it
is singular, near a zero of the argument. So a narrow feature lies where some argument comes nearest
to zero, however it was built, and its width is the distance over which that argument changes.
"""

from typing import NamedTuple

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.nodes import COUPLED, POINT, UNKNOWN, VECTOR, Coordinate, Node
from fexlit.expression.program import evaluate, evaluate_all
from fexlit.expression.substituting import rebuild
from fexlit.geometry.domain import Domain
from fexlit.geometry.singularities import critical_expressions, gradient_at, nearest_to_zero

# An argument that stays below this on the samples changes too slowly to hide anything.
_TAME = 30
# In half-widths of the domain.
NARROW = 0.02
_WIDTHS = NARROW * 0.5 ** np.arange(34, -1, -1)
_FAR_OUT = 1.001


class Landmark(NamedTuple):
    """A point, and the column along which a feature there has the given width."""

    point: np.ndarray
    column: int
    width: float
    is_far_out: bool
    is_singular: bool


def _steep_arguments(root: Node) -> list[Node]:
    found = []
    for node in nodes.walk(root):
        if node.flags & (POINT | UNKNOWN | nodes.BOUND) != POINT:
            continue
        if node.kind == "call":
            found.append(node.args[0])
        elif node.kind == "pow" and (
            node.args[1].kind != "number" or abs(node.args[1].value) > _TAME
        ):
            found.append(node.args[1] * nodes.call("log", nodes.call("abs", node.args[0])))
    return found


def _one_component(vector: Node, domain: Domain, position: int) -> Node:
    axis = next(axis for axis in domain.axes if axis.size)

    def visit(node: Node) -> Node:
        if not node.flags & VECTOR:
            return node
        if node.kind == "coordinate":
            return nodes.coordinate(
                Coordinate(f"x{position + 1}", axis.column + position, 0, position + 1)
            )
        if node.kind in ("index", "weights"):
            return nodes.number(position + 1 if node.kind == "index" else node.value[position])
        return rebuild(node, map(visit, node.args))

    return visit(vector)


def find_landmarks(
    root: Node, domain: Domain, samples: np.ndarray, fixed: Coordinate | None = None
) -> list[Landmark]:
    """Return the narrow features; the coordinate `fixed` keeps its value from the samples."""
    kinds = dict.fromkeys(_steep_arguments(root), False)
    kinds |= dict.fromkeys(critical_expressions(root), True)
    arguments = [
        argument
        for argument in kinds
        if argument.flags & (VECTOR | COUPLED) != VECTOR | COUPLED
        and not any(node.kind == "data" for node in nodes.walk(argument))
    ]
    found = []
    with np.errstate(all="ignore"):
        for argument, values in zip(arguments, evaluate_all(arguments, samples), strict=True):
            sizes, is_singular = np.nan_to_num(np.abs(values), nan=0).max(axis=0), kinds[argument]
            if is_singular or sizes.max() > _TAME:
                if argument.flags & VECTOR:
                    # A singular function acts where its argument is least; others, where most.
                    least = np.nan_to_num(np.abs(values), nan=np.inf).min(axis=0)
                    position = least.argmin() if is_singular else sizes.argmax()
                    argument = _one_component(argument, domain, int(position))
                points = nearest_to_zero(argument, domain, samples, fixed)[0]
                found += _measured(argument, is_singular, domain, points, samples, fixed)
    return found


def _measured(
    argument: Node,
    is_singular: bool,
    domain: Domain,
    points: np.ndarray,
    samples: np.ndarray,
    fixed: Coordinate | None,
) -> list[Landmark]:
    """Keep those of the points at which the argument changes within a narrow width."""
    _, distinct = np.unique((points / domain.half_widths).round(6), axis=0, return_index=True)
    found = []
    for point in points[np.sort(distinct)]:
        # At the point itself, the gradient of a double zero vanishes.
        beside = point + 1e-4 * (samples[:1] - point)
        slopes = (
            np.nan_to_num(np.abs(gradient_at(argument, domain, beside)[0])) * domain.half_widths
        )
        if fixed:
            slopes[domain.columns(fixed)] = -1
        column = int(slopes.argmax())
        if slopes[column] < 0:
            continue
        # Far out, a feature is narrow if it is so for its distance.
        distance = abs(point[column] - domain.middle[column]) / domain.half_widths[column]
        is_far_out = bool(distance > _FAR_OUT)
        reach = domain.half_widths[column] * (distance / NARROW if is_far_out else 1)
        offsets = np.outer(_WIDTHS, [-1, 1]).ravel() * reach
        ladder = np.tile(point, (len(offsets) + 1, 1))
        ladder[1:, column] += offsets
        centre, *around = evaluate(argument, ladder)
        changes = np.abs(np.array(around) - centre) > (abs(centre) / 2 if is_singular else 0.5)
        if changes.any() and (is_singular or abs(centre) < _TAME**2):
            found.append(
                Landmark(point, column, abs(offsets[changes.argmax()]), is_far_out, is_singular)
            )
    return found
