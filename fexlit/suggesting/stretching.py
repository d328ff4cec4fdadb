"""A stretched coordinate, in which a function with layers or many decades is smooth.

It is a sum of asinh((x - place)/width), which is a logarithm of the distance from each place.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from fexlit.expression import nodes
from fexlit.expression.nodes import Node
from fexlit.suggesting.shapes import rounded

# Smoothness is the error of a polynomial of this degree, and more for each place.
_DEGREE, _DEGREE_FOR_A_PLACE, _MOST_PLACES = 20, 8, 6
_POINTS, _CANDIDATES, _WIDTHS_IN_CELLS = 600, 12, (0.3, 1.5, 8.0)
# A place must leave this share of the error. Below the second figure nothing is left to gain.
_WORTH_IT, _SMOOTH = 0.5, 1e-6
# A layer is narrower than this share of the axis.
_NARROW = 0.01


def _roughness(stretched: np.ndarray, values: np.ndarray, degree: int) -> float:
    basis = chebvander(2 * (stretched - stretched.min()) / np.ptp(stretched) - 1, degree)
    return float(np.sqrt(np.mean((basis @ np.linalg.lstsq(basis, values)[0] - values) ** 2)))


def _candidates(edges: np.ndarray) -> list[tuple[float, float]]:
    """Return places and widths at the ends, and where the cells are smaller than those around."""
    cells = np.diff(edges)
    around = np.pad(cells, 1, constant_values=np.inf)
    least = np.flatnonzero((cells < around[:-2]) & (cells <= around[2:]))
    least = least[np.argsort(cells[least], kind="stable")][:_CANDIDATES]
    spots = {(edges[0], cells[0]), (edges[-1], cells[-1])} | {(edges[k], cells[k]) for k in least}
    found = [(place, share * cell) for place, cell in sorted(spots) for share in _WIDTHS_IN_CELLS]
    return [(place, width) for place, width in found if width < _NARROW * np.ptp(edges)]


def stretching(
    coordinate: Node, edges: np.ndarray, field: Callable[[np.ndarray], np.ndarray]
) -> Node | None:
    """Return it for a function of one coordinate and the mesh that resolves it, if any helps."""
    shares = np.linspace(0, 1, _POINTS)
    following = np.interp(shares, np.linspace(0, 1, len(edges)), edges)
    points = np.concatenate([following, edges[0] + np.ptp(edges) * shares[::3]])
    values = field(points[:, None]).reshape(len(points), -1)
    values = values / (np.abs(values).max(axis=0) + 1e-300)
    stretched, terms, candidates = points / np.ptp(edges), list[Node](), _candidates(edges)
    while candidates and len(terms) < _MOST_PLACES:
        degree = _DEGREE + _DEGREE_FOR_A_PLACE * len(terms)
        trials = [stretched + np.arcsinh((points - at) / width) for at, width in candidates]
        errors = [_roughness(trial, values, degree) for trial in trials]
        if not _SMOOTH < _roughness(stretched, values, degree) > min(errors) / _WORTH_IT:
            break
        stretched, (place, width) = trials[np.argmin(errors)], candidates[np.argmin(errors)]
        digits = 2 + int(np.log10(1 + abs(place) / width))
        terms.append(nodes.call("asinh", (coordinate - rounded(place, digits)) / rounded(width, 1)))
    return nodes.add(*terms) if terms else None
