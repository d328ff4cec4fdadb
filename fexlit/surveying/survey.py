"""Survey an expression on a patch: by boxes where they can be afforded, and otherwise on foot."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

from fexlit.expression import nodes
from fexlit.expression.functions import is_a_step
from fexlit.expression.nodes import Node
from fexlit.expression.program import evaluate_all
from fexlit.surveying.findings import Feature, Kind, Probes, Survey
from fexlit.surveying.gates import Gate, gates_of
from fexlit.surveying.patches import Patch
from fexlit.surveying.splitting import Boxes, Splitting
from fexlit.surveying.walking import walk

# A cluster of boxes is narrow if it covers less than the first share, and its strongest box is
# under the second, in half-widths. A probe in it is hidden if it stands for less than the third.
_SMALL_CLUSTER, _SMALL_BOX, _SMALL_SHARE = 0.12, 0.1, 0.02
# A box with less than this share of the strongest's effect is a flank, and adds nothing to a width.
_FLANK = 1e-4
# Boxes belong together if the gap between them is less than this many times the wider one.
_TOGETHER = 1.5
# The share of the samples up to which a piece between breaks is hidden.
_RARELY = 0.005
_MOST_CLUSTERED, _SLIVER = 4000, 1e-12
# A gate of one column that has more wild stretches than this, and no budget left, is unresolved.
_TOO_MANY_STRETCHES = 200


def survey(
    root: Node,
    patch: Patch,
    samples: np.ndarray,
    rng: np.random.Generator,
    gates: Sequence[Gate] | None = None,
) -> Survey:
    """Return probes and features of `root`, or of some of its gates. `samples` lie on the patch."""
    gates, width = gates_of(root) if gates is None else gates, patch.domain.width
    if not gates or patch.is_empty or not len(samples):
        return Survey(Probes.joined([], width), [])
    with np.errstate(all="ignore"):
        splitting = Splitting(root, gates, patch, samples[:64])
        by_gate = [list(_features(splitting, k)) for k in range(len(gates))]
        features, parts = [f for found in by_gate for f in found], []
        if splitting.leaves:
            leaves, causes = Boxes.joined(splitting.leaves), np.concatenate(splitting.causes)
            has_narrow = [any(f.kind is Kind.NARROW for f in found) for found in by_gate]
            probes = _probes_in(leaves, patch, samples, rng)
            is_hidden = causes[:, has_narrow].any(axis=1) & (probes.shares < _SMALL_SHARE)
            is_on = patch.holds(probes.points, probes.normals)
            is_rare = _is_in_a_rare_piece(gates, probes.points, samples) & is_on
            features += _of_rare_pieces(leaves.take(is_rare), probes.points[is_rare], patch)
            parts.append(probes._replace(is_hidden=is_hidden | is_rare).take(is_on))
        for number, boxes in splitting.left.items():
            probes, found = _on_foot(splitting, number, boxes, samples, rng)
            is_rare = _is_in_a_rare_piece(gates, probes.points, samples)
            parts.append(probes._replace(is_hidden=probes.is_hidden | is_rare))
            features += found
    return Survey(Probes.joined(parts, width), features)


def _shares(boxes: Boxes, patch: Patch) -> np.ndarray:
    """Return (boxes, columns): the share of each column's range that a box covers."""
    is_whole = (boxes.low == patch.box[0]) & (boxes.high == patch.box[1])
    shares = (boxes.high - boxes.low) / (2 * patch.domain.half_widths)
    return np.where(is_whole, 1.0, shares.clip(max=1))


def _probes_in(boxes: Boxes, patch: Patch, samples: np.ndarray, rng: np.random.Generator) -> Probes:
    """Return a point for each box; its columns that were never cut are those of a sample."""
    is_whole = (boxes.low == patch.box[0]) & (boxes.high == patch.box[1])
    typical = samples[rng.integers(len(samples), size=len(is_whole))]
    is_typical = is_whole & np.isinf(patch.domain.limits).any(axis=0)
    inside = boxes.low + rng.uniform(0.1, 0.9, is_whole.shape) * (boxes.high - boxes.low)
    points, normals = patch.settle(np.where(is_typical, typical, inside), (boxes.low, boxes.high))
    shares = _shares(boxes, patch)
    if patch.is_an_edge:
        shares[np.arange(len(shares)), np.nan_to_num(np.abs(normals)).argmax(axis=1)] = 1
        shares[:, 0] /= max(1, len(patch.faces))
    extent = patch.domain.extent
    beyond = (
        np.maximum(extent[0] - points, points - extent[1]).clip(min=0) / patch.domain.half_widths
    )
    # Far out, a box counts for as little as the points that are drawn there.
    tapering = np.exp(-3 * beyond.max(axis=1))
    return Probes(
        points, normals, shares.prod(axis=1) * tapering, np.zeros(len(points), dtype=bool)
    )


def _on_foot(
    splitting: Splitting, number: int, boxes: Boxes, samples: np.ndarray, rng: np.random.Generator
) -> tuple[Probes, list[Feature]]:
    gate, patch, columns = splitting.gates[number], splitting.patch, splitting.columns[number]
    starts, share = samples, 1.0
    if len(boxes.low) > 1:
        spread = _probes_in(
            boxes.take(rng.integers(len(boxes.low), size=len(samples))), patch, samples, rng
        )
        starts, share = spread.points, spread.shares.mean() * len(boxes.low)
    probes, features, is_found = walk(gate, patch, starts, share)
    if starts is not samples and np.isinf(patch.domain.limits[:, columns]).any():
        # Nearly all of an unbounded box is far away, where nothing has a share.
        near = walk(gate, patch, samples, 1.0)
        probes = Probes.joined([probes, near.probes], patch.domain.width)
        features, is_found = features + near.features, is_found or near.is_found
    # The range of a named part comes from samples, and beside a break it never narrows enough.
    is_sampled = gate.is_piecewise and gate.level.flags & nodes.SHARED
    is_endless = (
        not is_sampled
        and columns.sum() == 1
        and len(np.unique(boxes.low[:, columns])) > _TOO_MANY_STRETCHES
    )
    if is_endless or not is_found:
        widths = np.where(columns, (boxes.high - boxes.low)[0], np.inf)
        features.append(Feature(Kind.UNRESOLVED, starts[0], widths))
    return probes, features


def _clusters(boxes: Boxes) -> np.ndarray:
    """Label the boxes that lie together."""
    if len(boxes.low) > _MOST_CLUSTERED:
        return np.zeros(len(boxes.low), dtype=int)
    together = np.ones((len(boxes.low),) * 2, dtype=bool)
    for column in np.flatnonzero(np.ptp(boxes.low, axis=0) + np.ptp(boxes.high, axis=0)):
        low, high = boxes.low[:, column], boxes.high[:, column]
        gaps = np.maximum(low[:, None] - high, low - high[:, None])
        together &= gaps < _TOGETHER * np.maximum.outer(high - low, high - low)
    return connected_components(together, directed=False)[1]


def _features(splitting: Splitting, number: int) -> Iterator[Feature]:
    """Yield the narrow features of one gate, and its breaks along single columns."""
    gate, patch, columns = splitting.gates[number], splitting.patch, splitting.columns[number]
    points, half_widths = splitting.points[number], patch.domain.half_widths
    if gate.is_piecewise and points and columns.sum() == 1:
        at = Boxes.joined(points)
        middles = (at.low + at.high) / 2
        for row in np.unique(middles[:, columns], axis=0, return_index=True)[1]:
            yield Feature(Kind.BREAK, middles[row], np.where(columns, 0, np.inf))
    if gate.is_piecewise or number in splitting.left:
        return
    if points and not gate.has_breaks and not _is_at_a_break(splitting, points[0]):
        middle = (points[0].low[0] + points[0].high[0]) / 2
        yield Feature(Kind.UNRESOLVED, middle, np.where(columns, 0, np.inf))
    if not splitting.finest[number]:
        return
    finest, effects = zip(*splitting.finest[number], strict=True)
    boxes, effect = Boxes.joined([*finest, *points]), np.concatenate(effects)
    flat = Boxes(*[np.where(columns, *pair) for pair in zip(boxes, patch.box, strict=True)])
    labels = _clusters(flat)
    # A cluster that leads to a point belongs to a singularity, which samples see from afar.
    for label in np.setdiff1d(labels, labels[len(effect) :]):
        rows = np.flatnonzero(labels == label)
        strongest = rows[effect[rows].argmax()]
        box = np.array([flat.low[rows].min(axis=0), flat.high[rows].max(axis=0)])
        rows = rows[effect[rows] >= _FLANK * effect[strongest]]
        cluster = flat.take(rows[np.unique(np.hstack(flat)[rows], axis=0, return_index=True)[1]])
        widths = np.where(columns, flat.high[strongest] - flat.low[strongest], np.inf)
        is_small = _shares(cluster, patch).prod(axis=1).sum() < _SMALL_CLUSTER
        is_small = is_small and (widths / half_widths).min() < _SMALL_BOX
        extent = patch.domain.extent
        is_far_out = ((box[0] > extent[1]) | (box[1] < extent[0])).any() and not gate.has_breaks
        if is_small or is_far_out:
            middle = (boxes.low[strongest] + boxes.high[strongest]) / 2
            middle = np.where(columns, middle, patch.domain.middle.clip(*patch.box))
            yield Feature(Kind.NARROW, middle, widths, box)


def _is_at_a_break(splitting: Splitting, boxes: Boxes) -> bool:
    """Whether some gate's pole or root explains why another stays wild, as in erf(x/sqrt(t))."""
    found = [
        b
        for g, each in zip(splitting.gates, splitting.points, strict=True)
        if g.has_breaks
        for b in each
    ]
    return any(
        ((b.low <= boxes.high[0]) & (b.high >= boxes.low[0])).all(axis=1).any() for b in found
    )


def _is_in_a_rare_piece(
    gates: Sequence[Gate], points: np.ndarray, samples: np.ndarray
) -> np.ndarray:
    """Mark the points on whose sides of all the breaks hardly any sample lies."""
    steps = [
        g.node if is_a_step(g.node) else nodes.call("sign", g.level)
        for g in gates
        if g.is_piecewise
    ]
    if not steps or not len(points):
        return np.zeros(len(points), dtype=bool)
    sides = evaluate_all(steps, np.vstack([samples, points]))
    # With many components no two samples share all sides, so those are only counted.
    patterns = np.nan_to_num(np.hstack([side.sum(axis=1, keepdims=True) for side in sides]))
    labels = np.unique(patterns, axis=0, return_inverse=True)[1].ravel()
    is_on_a_break = np.hstack(
        [side == 0 for side, step in zip(sides, steps, strict=True) if step.value == "sign"]
        or [sides[0] > np.inf]
    ).any(axis=1)
    met = np.bincount(labels[: len(samples)], minlength=labels.max() + 1)
    return ((met[labels] <= _RARELY * len(samples)) & ~is_on_a_break)[len(samples) :]


def _of_rare_pieces(boxes: Boxes, points: np.ndarray, patch: Patch) -> list[Feature]:
    features, labels = [], _clusters(boxes) if len(points) else np.zeros(0, dtype=int)
    for label in np.unique(labels):
        cluster = boxes.take(labels == label)
        shares = _shares(cluster, patch)
        largest = shares.prod(axis=1).argmax()
        is_cut = (cluster.low[largest] > patch.box[0]) | (cluster.high[largest] < patch.box[1])
        widths = np.where(is_cut, (cluster.high - cluster.low)[largest], np.inf)
        # A sliver between two roundings of one break is no piece.
        if (widths > _SLIVER * patch.domain.half_widths).all():
            box = np.array([cluster.low.min(axis=0), cluster.high.max(axis=0)])
            features.append(Feature(Kind.NARROW, points[labels == label][largest], widths, box))
    return features
