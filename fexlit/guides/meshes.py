"""The meshes of spline collocation: the first one, and where to refine it."""

from dataclasses import replace

import numpy as np

from fexlit.guides.layout import AxisLayout, Layout
from fexlit.guides.marching import MarchedField
from fexlit.guides.splines import SplineAxis, SplineSpace, nearness
from fexlit.guides.steady import SteadyField
from fexlit.reasons import Declined, Reason

Solved = SteadyField | MarchedField
# By the number of axes in space: Gauss points in a cell, cells at first, splines at most, and the
# stages of a time step.
_POINTS_PER_CELL = {0: 0, 1: 6, 2: 5, 3: 4}
_FIRST_CELLS = {0: 0, 1: 8, 2: 4, 3: 2}
_MAX_SPLINES = {0: 1, 1: 6000, 2: 9000, 3: 2800}
_FAR_GROWTH, _OVER_AT_FIRST = 1.7, 3
# A pass splits the cells whose error is at least this share of the worst.
_SPLIT_SHARE = 0.01


def first_axis(layout: Layout, axis: AxisLayout, reach: float) -> SplineAxis:
    dimensions, (low, high) = len(layout.space), layout.domain.extent[:, axis.column]
    cells = _FIRST_CELLS[dimensions]
    # The axis goes on beyond any feature far out, which a survey has put among the kinks.
    reach += 2 * np.abs(np.array(axis.kinks) - (low + high) / 2).max(initial=0) // (high - low)
    edges = np.linspace(low, high, cells + 1)
    crowded = (
        np.abs(edges[:, None] - np.array(axis.kinks)).min(axis=1, initial=np.inf)
        < (high - low) / cells / 4
    )
    crowded[[0, -1]] = False
    first = SplineAxis(
        axis.column,
        np.union1d(edges[~crowded], axis.kinks),
        axis.order,
        _POINTS_PER_CELL[dimensions],
        axis.cuts,
    )
    return reaching(layout, first, reach)


def require_affordable(space: SplineSpace) -> None:
    """Decline a first mesh that so many features have crowded that one solve would never end."""
    if space.size > _OVER_AT_FIRST * _MAX_SPLINES[len(space.axes)]:
        raise Declined(Reason.TOO_SLOW)


def reaching(layout: Layout, axis: SplineAxis, reach: float) -> SplineAxis:
    """Add growing cells beyond the sampled part, up to the domain's limit or to `reach`."""
    limits, extent = layout.domain.limits[:, axis.column], layout.domain.extent[:, axis.column]
    width, edges = extent[1] - extent[0], axis.edges
    distances = (
        width
        * (_FAR_GROWTH ** np.arange(1, np.log(4 * reach + 1) / np.log(_FAR_GROWTH) + 1) - 1)
        / 4
    )
    below, above = (
        (extent[0] - distances).clip(min=limits[0]),
        (extent[1] + distances).clip(max=limits[1]),
    )
    return replace(
        axis, edges=np.unique([*below[below < edges[0]], *edges, *above[above > edges[-1]]])
    )


def finer_space(
    layout: Layout, solved: Solved, tolerance: float
) -> tuple[SplineSpace | None, float]:
    """Return a finer space, or None if none is needed or allowed, and the worst cell's error."""
    space, extent = solved.space, layout.domain.extent
    # Each unknown at each moment is one field.
    shares = np.outer(solved.durations, (layout.amplitude / layout.amplitudes) ** 2).ravel()
    weights = np.multiply.outer(space.weights(extent).reshape(space.shape), shares / shares.sum())
    fields = solved.coefficients.reshape(len(shares), -1).T.reshape(weights.shape)
    size, errors = np.sqrt((weights * fields**2).sum()) or 1.0, []
    for k, axis in enumerate(space.axes):
        squares = axis.tails(np.moveaxis(fields, k, 0)) ** 2 * weights.sum(axis=k)
        ends, middles = extent[:, axis.column], (axis.edges[1:] + axis.edges[:-1]) / 2
        # A narrow cell counts for more than its width, since a layer steers all that lies beyond.
        shares = np.sqrt(np.diff(axis.edges) / (ends[1] - ends[0])) * nearness(middles, ends)
        splittable = np.diff(axis.edges) > 1e-11 * (np.abs(middles) + ends[1] - ends[0])
        errors.append(
            np.sqrt(squares.reshape(len(shares), -1).sum(axis=1) * shares) * splittable / size
        )
    worst = max((float(error.max()) for error in errors), default=0.0)
    if not worst > tolerance:
        return None, worst
    limit = max(tolerance, _SPLIT_SHARE * worst)
    finer = SplineSpace(
        [a.refined(np.flatnonzero(e > limit)) for a, e in zip(space.axes, errors, strict=True)]
    )
    return finer if finer.size <= _MAX_SPLINES[len(space.axes)] else None, worst
