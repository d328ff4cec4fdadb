"""Walk to where a gate acts, when boxes cannot find it: in many columns, or along a thin curve.

Newton's method takes points to where the gate's level is nearest to zero. From there a ladder of
points leads back, in steps that grow from the last digit to the whole way, and as far on the other
side. So a feature of any width is met. The share that a rung stands for is read from how the level
is distributed over the starts.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from fexlit.expression.calculus import derivative
from fexlit.expression.nodes import VECTOR
from fexlit.expression.program import evaluate_all
from fexlit.geometry.singularities import gradient_at
from fexlit.surveying.findings import Feature, Kind, Probes
from fexlit.surveying.gates import Gate
from fexlit.surveying.patches import Patch

_WALKERS, _WALKERS_ENTRIES = 48, 16_000
_MOST_STEPS = 50
# Newton's step times the multiplicity reaches a multiple zero at once; the short ones find a
# minimum that is no zero.
_MULTIPLES = np.array([1.0, 2.0, 4.0, 0.3, 0.05, 0.005])
_RUNGS = 3.0 ** np.arange(-29, 1)
# In half-widths, a feature is narrow below the first, and a point below the second.
NARROW, _POINT = 0.02, 1e-11
# A function whose argument stays above this is at its limit.
_SATURATED = 40
_AGREEMENT, _WITNESSES = 0.05, 3
# Beyond the samples a level's tail is taken to be normal, and this much wider than they suggest.
_HEAVIER = 1.4


class Walk(NamedTuple):
    """`is_found` is false if the walkers cannot tell whether the gate is ever active."""

    probes: Probes
    features: list[Feature]
    is_found: bool


def _levels(gate: Gate, points: np.ndarray) -> np.ndarray:
    return evaluate_all([gate.level], np.ascontiguousarray(points))[0]


def _newton_step(gate: Gate, patch: Patch, points: np.ndarray, normals: np.ndarray) -> np.ndarray:
    domain, values = patch.domain, _levels(gate, points)
    if gate.level.flags & VECTOR and domain.vector:
        # Each component goes its own way.
        (slopes,) = evaluate_all([derivative(gate.level, domain.vector)], points)
        step = np.zeros_like(points)
        step[:, domain.columns(domain.vector)] = values / slopes
        return np.nan_to_num(step, posinf=0, neginf=0)
    gradient = np.nan_to_num(gradient_at(gate.level, domain, points)) * domain.half_widths
    gradient[:, patch.box[0] == patch.box[1]] = 0
    across = normals * domain.half_widths
    across = np.nan_to_num(across / np.linalg.norm(across, axis=1, keepdims=True))
    gradient -= across * (gradient * across).sum(axis=1, keepdims=True)
    # A column at its limit can go no further out.
    is_blocked = np.where(gradient * values > 0, points <= patch.box[0], points >= patch.box[1])
    gradient[is_blocked] = 0
    # Scaled first, since the square of a steep or a flat gradient leaves the range.
    steepest = np.abs(gradient).max(axis=1, keepdims=True)
    gradient /= steepest
    length = values / steepest / (gradient**2).sum(axis=1, keepdims=True)
    return np.nan_to_num(length * gradient * domain.half_widths, posinf=0, neginf=0)


def descend(gate: Gate, patch: Patch, points: np.ndarray, is_free: bool = False) -> np.ndarray:
    """Return where the level is least, from each point; unless `is_free`, along the patch."""

    def placed(moved: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return (moved.clip(*patch.box), np.zeros_like(moved)) if is_free else patch.settle(moved)

    def sizes(at: np.ndarray) -> np.ndarray:
        return np.nan_to_num(np.abs(_levels(gate, at)), nan=np.inf).mean(axis=1)

    (points, normals), rows = placed(points), np.arange(len(points))
    least = sizes(points)
    for _ in range(_MOST_STEPS):
        steps = _MULTIPLES[:, None, None] * _newton_step(gate, patch, points, normals)
        tried, turned = placed((points - steps).reshape(-1, points.shape[1]))
        reached = sizes(tried).reshape(len(steps), -1)
        best = reached.argmin(axis=0)
        is_better = reached[best, rows] < 0.99 * least
        if not is_better.any():
            break
        taken = (best * len(rows) + rows)[is_better]
        points[is_better], normals[is_better] = tried[taken], turned[taken]
        least[is_better] = reached[best, rows][is_better]
    return points


def _normal_scores(samples: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the normal scores of values in the distribution of some samples, and beyond them."""
    shares = np.array([0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99])
    knots, scores = np.quantile(samples, shares), ndtri(shares)
    inner = np.interp(values, knots, scores)
    slope = (scores[1] - scores[0]) / _HEAVIER
    below = slope * (values - knots[0]).clip(max=0) / (knots[1] - knots[0] + 1e-300)
    above = slope * (values - knots[-1]).clip(min=0) / (knots[-1] - knots[-2] + 1e-300)
    return inner + below + above


def walk(gate: Gate, patch: Patch, starts: np.ndarray, share: float) -> Walk:
    """Follow a gate from `starts`, which are spread evenly over a `share` of the patch."""
    domain = patch.domain
    count = max(4, min(_WALKERS, _WALKERS_ENTRIES // domain.width))
    origins = starts[:count]
    ends = descend(gate, patch, origins)
    if patch.is_an_edge and not (patch.box[0] == patch.box[1]).any():
        # A feature may lie on another face than any walker's.
        across = descend(gate, patch, descend(gate, patch, origins, is_free=True))
        origins, ends = np.vstack([origins, origins]), np.vstack([ends, across])
    way = origins - ends
    if gate.level.flags & VECTOR:
        way[::2] = np.abs(way[::2])
    rungs = np.concatenate([-_RUNGS[::-1], _RUNGS])
    ladder = ends[:, None] + rungs[:, None] * way[:, None]
    points, normals = patch.settle(ladder.reshape(-1, domain.width))
    everywhere, at_ends = _levels(gate, starts), _levels(gate, ends)
    levels = _levels(gate, points).reshape(len(ends), len(rungs), -1)
    if gate.level.flags & VECTOR:
        nearest = np.abs(at_ends).argmin(axis=1)[:, None]
        at_ends = np.take_along_axis(at_ends, nearest, 1)
        levels = np.take_along_axis(levels, nearest[..., None], 2)
    levels, seen = levels[..., 0], everywhere[np.isfinite(everywhere)]
    if not len(seen):
        return Walk(Probes.joined([], domain.width), [], True)
    is_inside = ~gate.is_too_much(np.abs(levels - at_ends), np.abs(at_ends))
    is_active = (np.abs(at_ends[:, 0]) < _SATURATED) | gate.has_breaks
    is_on = patch.holds(points, normals).reshape(levels.shape)

    # Of the way back, the part that stays within the feature.
    lengths = np.linalg.norm(way / domain.half_widths, axis=1)
    outside = np.where(is_inside, np.inf, np.abs(rungs)).min(axis=1)
    widths = outside * lengths
    is_narrow = is_active & (widths > _POINT) & (widths < NARROW) & (not gate.is_piecewise)
    is_hidden = is_narrow[:, None] & (np.abs(rungs) < 10 * outside[:, None])
    if not gate.rate:
        # It may be wide, but so far out in a tail that no sample comes to it.
        side = np.sign(seen[0]) if (seen * seen[0] > 0).all() else 0
        heights = side * levels if side else np.abs(levels)
        is_hidden |= (heights < np.abs(seen).min() - gate.floor) & is_active[:, None]

    scores = np.nan_to_num(_normal_scores(seen, levels))
    tails = ndtr(np.where(scores.mean(axis=1, keepdims=True) > 0, -scores, scores))
    steps = np.abs(np.diff(tails, axis=1))
    shares = np.hstack([steps[:, : len(_RUNGS)], steps[:, len(_RUNGS) - 1 :]]) * share / len(ends)
    probes = Probes(points, normals, shares.ravel(), is_hidden.ravel()).take(is_on.ravel())
    is_narrow &= (is_on & is_hidden).any(axis=1)
    features = [
        Feature(Kind.NARROW, ends[k], _widths_at(gate, patch, ends[k], way[k] * outside[k]))
        for k in np.flatnonzero(is_narrow)
    ]
    # Walkers that agree on the least level have shown that the gate is nowhere active.
    least = np.abs(at_ends[:, 0])
    is_agreed = (least <= (1 + _AGREEMENT) * least.min()).sum() >= _WITNESSES
    return Walk(probes, features, bool(is_active.any() or is_agreed))


def _widths_at(gate: Gate, patch: Patch, point: np.ndarray, crossing: np.ndarray) -> np.ndarray:
    """Return how far along each column the level changes as much as over a `crossing`."""
    domain = patch.domain
    if gate.level.flags & VECTOR:
        return np.where(crossing != 0, np.abs(crossing), np.inf)
    gradient = np.nan_to_num(gradient_at(gate.level, domain, (point + crossing)[None])[0])
    widths = np.nan_to_num(abs(gradient @ crossing) / np.abs(gradient), nan=np.inf, posinf=np.inf)
    return np.where(patch.box[1] > patch.box[0], widths, np.inf)
