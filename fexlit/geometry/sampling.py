"""Points in a domain and on its boundary, and rules for averaging over it."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from itertools import product

import numpy as np

from fexlit.deferred import torch
from fexlit.errors import FexlitError, require
from fexlit.expression.nodes import Node
from fexlit.expression.without_torch import AVOIDS_TORCH
from fexlit.geometry.domain import Domain, Place
from fexlit.geometry.singularities import gradient_at, nearest_to_zero
from fexlit.geometry.surfaces import Corner, corners_of, on_level
from fexlit.seeding import generator

# A face at infinity is sampled at these distances, in half-widths, where 1/sqrt(x) is negligible.
# With two of them, no growing term can pass for a limit.
FAR = np.array([1e24, 1e28])
# Equations are not sampled on the boundary itself, where their data may be singular.
CLOSEST = 1e-7
_MAX_LOW_DISCREPANCY_COLUMNS = 6
_MAX_GAUSS_COLUMNS = 3
# A face that a cut misses by more than this, in half-widths, at most touches it.
_TOUCHING = 1e-14
_OFF_A_SEAM = 1e-5
_MOST_DRAWN, _POINTS_FOR_A_PIECE = 40_000, 4000


def affordable(domain: Domain, count: int, entries: int = 4_000_000) -> int:
    """Cut a number of points down so that they take at most about `entries` numbers."""
    return min(count, max(32, entries // domain.width))


def unit_cube(count: int, width: int, rng: np.random.Generator) -> np.ndarray:
    if width > _MAX_LOW_DISCREPANCY_COLUMNS:
        return rng.random((count, width))
    # An additive recurrence on the generalised golden ratio: evenly spread, for any count.
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (width + 1))
    steps = ratio ** -np.arange(1.0, width + 1)
    return (rng.random(width) + np.arange(count)[:, None] * steps) % 1


def _directions(count: int, width: int, rng: np.random.Generator) -> np.ndarray:
    if width == 1:
        return np.resize([-1.0, 1.0], (count, 1))
    if width == 2:
        angle = 2 * np.pi * unit_cube(count, 1, rng)
        return np.hstack([np.cos(angle), np.sin(angle)])
    normal = rng.standard_normal((count, width))
    return normal / np.linalg.norm(normal, axis=1, keepdims=True)


def from_unit(domain: Domain, unit: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    points = domain.extent[0] + 2 * domain.half_widths * unit
    for axis, marginal in domain.marginals.items():
        points[:, domain.columns(axis)] = marginal.quantile(unit[:, domain.columns(axis)])
    if domain.is_ball:
        space, count = domain.space, len(unit)
        radius = unit[:, space[:1]] ** (1 / len(space))
        if domain.vanishing:
            radius = np.sqrt(rng.beta(len(space) / 2, 3, (count, 1)))
        offsets = radius * rng.permutation(_directions(count, len(space), rng))
        points[:, space] = domain.middle[space] + domain.half_widths[space] * offsets
    return points


def log_density(domain: Domain, points: np.ndarray) -> np.ndarray:
    """Return the logarithm of the density of `uniform`, up to a constant."""
    total = np.zeros(len(points))
    for axis, marginal in domain.marginals.items():
        total += marginal.log_density(points[:, domain.columns(axis)]).sum(axis=1)
    if domain.is_ball and domain.vanishing:
        total += 2 * np.log1p(-(domain.ball_radius(points) ** 2))
    return total


def _inside(domain: Domain, count: int, draw: Callable[[int], np.ndarray]) -> np.ndarray:
    """Draw rows, whose first columns are a point, until `count` of them lie in the domain."""
    if not (domain.holes or domain.cut):
        return draw(count)
    batches = []
    for attempt in range(30):
        # A thin domain needs many more draws, as far as memory allows.
        rows = draw(
            max(
                2 * count,
                affordable(
                    domain, min(64 * attempt + 2**attempt * (attempt > 3) * count // 8, _MOST_DRAWN)
                ),
            )
        )
        batches.append(rows[domain.contains(rows[:, : domain.width])])
        if sum(map(len, batches)) >= count:
            return np.concatenate(batches)[:count]
    if domain.cut and sum(map(len, batches)):
        return np.resize(np.concatenate(batches), (count, batches[0].shape[1]))
    require(not domain.cut, "the place has no part in what 'where' leaves of the domain")
    raise FexlitError("the holes leave nothing, or almost nothing, of the domain or its boundary")


def uniform(domain: Domain, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return points from the domain's own density, which is uniform unless it has marginals."""
    if region := domain.region:
        return _inside(domain, count, lambda n: region.draw(n, rng, False, False))
    return _inside(domain, count, lambda n: from_unit(domain, unit_cube(n, domain.width, rng), rng))


def revealing(domain: Domain, count: int, rng: np.random.Generator, decades: float) -> np.ndarray:
    """Return points that also reach what uniform ones miss.

    One is a thin layer along the boundary, in which a formula could jump to its boundary values
    unseen: some points lie down to 10^-decades of the width from it, and some at `CLOSEST`. The
    other is the middle of a domain of many dimensions, where uniform points lie in one thin shell.
    """
    if region := domain.region:
        return _inside(domain, count, lambda n: region.draw(n, rng, True, False))

    def draw(n: int) -> np.ndarray:
        unit = unit_cube(n, domain.width, rng)
        if domain.width <= _MAX_LOW_DISCREPANCY_COLUMNS and not domain.marginals:
            unit = (unit + (1 - np.cos(np.pi * unit)) / 2) / 2
        return _towards_middle(domain, from_unit(domain, unit, rng), rng)

    edge, inward = _edges(domain, max(4, count // 6), rng)
    gaps = np.where(rng.random(len(edge)) < 0.5, CLOSEST, 10 ** -rng.uniform(1, decades, len(edge)))
    layer = edge + gaps[:, None] * inward
    layer = layer[domain.contains(layer)]
    return np.concatenate([_inside(domain, count - len(layer), draw), layer])


@lru_cache(maxsize=8)
def _ends_of_time(domain: Domain) -> list[Place]:
    """Return the first and the last moment, except one at which a cut leaves nothing."""
    places = [Place("face", domain.time, side) for side in (0, 1)] if domain.time else []
    return [place for place in places if not domain.cut or _is_left(domain, place)]


def _is_left(domain: Domain, place: Place) -> bool:
    count = affordable(domain, _POINTS_FOR_A_PIECE, 1_000_000)
    points = on_place(replace(domain, cut=None), place, count, generator("ends"))[0]
    return bool(domain.contains(points).any())


def _edges(domain: Domain, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return up to `count` points on all finite edges, and a step of one half-width inwards."""
    places = [*_ends_of_time(domain)]
    places += ([Place("boundary")] if len(domain.space) else []) + (
        [Place("holes")] if domain.holes else []
    )
    shares = [2 if place.kind == "boundary" else 1 for place in places]
    rows = []
    for place, share in zip(places, shares, strict=True):
        wanted = max(1, count * share // sum(shares))
        drawn = np.hstack(on_place(domain, place, wanted, rng))
        rows.append(np.resize(drawn, (wanted, drawn.shape[1])))
    points, normals = np.hsplit(np.concatenate(rows), 2)
    near = (np.abs(points - domain.middle) < 1e3 * domain.half_widths).all(axis=1)
    return points[near], -normals[near] * domain.half_widths


def _towards_middle(domain: Domain, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    if len(domain.space) > 4:
        middle = domain.middle[domain.space]
        shrink = rng.random((len(points[::2]), 1))
        points[::2, domain.space] = middle + shrink * (points[::2, domain.space] - middle)
    return points


def on_place(
    domain: Domain, place: Place, count: int, rng: np.random.Generator, spread: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """Return points on a boundary, face or hole, and the outward unit normal at each.

    With `spread`, points reach the middle of each face even in many dimensions.
    """
    if domain.cut and place.kind in ("boundary", "surface"):
        return _on_pieces(domain, place, count, rng, spread)
    if domain.width == 1:
        count = 1 if place.axis else 2 * max(1, len(domain.holes) * (place.kind == "holes"))
        count *= len(FAR) if infinite_faces(domain, place) else 1

    def draw(n: int) -> np.ndarray:
        if domain.region:
            points = domain.region.draw(n, rng, spread, place.axis == domain.time)
        else:
            points = from_unit(domain, unit_cube(n, domain.width, rng), rng)
        if spread and not domain.marginals:
            points = _towards_middle(domain, points, rng)
        normals = np.zeros_like(points)
        if place.kind in ("holes", "sphere") or (place.kind == "boundary" and domain.is_ball):
            _to_spheres(domain, place, points, normals, rng)
        else:
            _to_faces(domain, place, points, normals, rng)
        return np.hstack([points, normals])

    rows = _inside(domain, count, draw)
    return rows[:, : domain.width].copy(), rows[:, domain.width :].copy()


@lru_cache(maxsize=8)
def pieces_of(domain: Domain) -> list[Place]:
    """Return the faces and surfaces that have a part in the boundary of a cut domain."""
    assert domain.cut is not None
    uncut, rng = replace(domain, cut=None), generator("pieces")
    count = affordable(domain, _POINTS_FOR_A_PIECE, 1_000_000)
    faces = [Place("face", axis, side) for axis in domain.space_axes for side in (0, 1)]
    found = []
    for place in [Place("sphere")] if domain.is_ball else faces:
        points, normals = on_place(uncut, place, count, rng)
        inward = points - CLOSEST * normals * domain.half_widths
        is_on = (domain.cut.depth(inward) > 0) & (domain.cut.depth(points) > -_TOUCHING)
        found += [place] if is_on.any() else []
    for number in range(len(domain.cut.levels)):
        is_met = len(on_level(domain, number, _starts_for_surfaces(domain, count, rng)))
        found += [Place("surface", None, number)] if is_met else []
    return found


@lru_cache(maxsize=8)
def open_corners(domain: Domain) -> list[Corner]:
    """Return the corners from which a ray leaves a cut domain for good, as a branch cut must."""
    starts = uniform(replace(domain, cut=None), 24, generator("corners"))
    reach = np.geomspace(1e-4, 3, 200)[:, None] * domain.half_widths.max()
    return [
        corner
        for corner in corners_of(domain, starts)
        if (
            domain.depth(corner.point - reach * [np.cos(corner.bisector), np.sin(corner.bisector)])
            < 0
        ).all()
    ]


def _starts_for_surfaces(domain: Domain, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return points inside and outside the cut: either side alone may not see all of a surface."""
    anywhere = uniform(replace(domain, cut=None), count // 2 + 1, rng)
    return rng.permutation(np.concatenate([uniform(domain, count // 2 + 1, rng), anywhere]))


def _on_pieces(
    domain: Domain, place: Place, count: int, rng: np.random.Generator, spread: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Share points equally among the pieces of a cut domain's boundary."""
    pieces = pieces_of(domain) if place.kind == "boundary" else [place]
    each = 2 if domain.width == 1 else max(2, math.ceil(count / len(pieces)))

    def draw(piece: Place) -> np.ndarray:
        if piece.kind != "surface":
            return np.hstack(on_place(domain, piece, each, rng, spread))
        return _inside(
            domain,
            each,
            lambda n: on_level(domain, piece.side, _starts_for_surfaces(domain, n, rng)),
        )

    rows = rng.permutation(np.concatenate([draw(piece) for piece in pieces]))
    return rows[:, : domain.width].copy(), rows[:, domain.width :].copy()


def faces_of(domain: Domain, place: Place) -> list[tuple[int, int]]:
    """Return the (column, side) of each flat face that a place covers."""
    if place.kind == "face" and place.axis:
        return [(c, place.side) for c in range(domain.width)[domain.columns(place.axis)]]
    is_box = place.kind == "boundary" and not domain.is_ball
    return [(column, side) for column in domain.space.tolist() for side in (0, 1)] if is_box else []


def infinite_faces(domain: Domain, place: Place) -> list[tuple[int, int]]:
    faces = [] if domain.is_bounded else faces_of(domain, place)
    return [(column, side) for column, side in faces if np.isinf(domain.limits[side, column])]


def _is_inner(domain: Domain, level: Node, points: np.ndarray) -> np.ndarray:
    """Mark the points of a level that are off the boundary. A cut has depth 0 on a seam too."""
    is_inner = domain.depth(points) > CLOSEST
    if domain.cut and len(points):
        with np.errstate(all="ignore"):
            across = gradient_at(level, domain, points) * domain.half_widths
            across *= _OFF_A_SEAM * domain.half_widths / np.linalg.norm(across, axis=1)[:, None]
        is_inner |= np.minimum(*[domain.depth(points + s * across) for s in (1, -1)]) > CLOSEST
    return is_inner


def on_surface(
    domain: Domain, level: Node, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return up to `count` inner points at which `level` is zero, and a unit normal at each."""
    samples = uniform(domain, max(count, 32), rng)
    points, is_zero = nearest_to_zero(level, domain, samples, starts=len(samples))
    points = points[is_zero]
    points = rng.permutation(points[_is_inner(domain, level, points)])
    _, distinct = np.unique((points / domain.half_widths).round(9), axis=0, return_index=True)
    points = points[np.sort(distinct)]
    points = points if domain.width == 1 else points[:count]
    gradient = gradient_at(level, domain, points) if len(points) else points
    lengths = np.linalg.norm(gradient, axis=1, keepdims=True)
    regular = (lengths[:, 0] > 0) & np.isfinite(lengths[:, 0])
    return points[regular], gradient[regular] / lengths[regular]


def _to_spheres(
    domain: Domain, place: Place, points: np.ndarray, normals: np.ndarray, rng: np.random.Generator
) -> None:
    space = domain.space
    directions = _directions(len(points), len(space), rng)
    if place.kind == "holes":
        which = np.arange(len(points)) // 2 % len(domain.holes)
        which[:] = place.side - 1 if place.side else which
        centers, radii = map(np.array, zip(*domain.hole_arrays, strict=True))
        points[:, space] = centers[which] + radii[which, None] * directions
        normals[:, space] = -directions
    else:
        points[:, space] = domain.middle[space] + domain.half_widths[space] * directions
        outward = directions / domain.half_widths[space]
        normals[:, space] = outward / np.linalg.norm(outward, axis=1, keepdims=True)


def _to_faces(
    domain: Domain, place: Place, points: np.ndarray, normals: np.ndarray, rng: np.random.Generator
) -> None:
    if place.axis:
        its_columns = np.arange(domain.width)[domain.columns(place.axis)]
        faces = np.array([(column, place.side) for column in its_columns])
    else:
        faces = np.stack([np.repeat(domain.space, 2), np.resize([0, 1], 2 * len(domain.space))], 1)
        if domain.vanishing:
            faces = faces[np.isfinite(domain.limits[faces[:, 1], faces[:, 0]])]
    columns, sides = np.resize(rng.permutation(faces), (len(points), 2)).T
    rows, outward = np.arange(len(points)), 2.0 * sides - 1
    bound = domain.limits[sides, columns]
    far = outward * FAR[rows // max(1, len(faces)) % len(FAR)] * domain.half_widths[columns]
    points[rows, columns] = np.where(np.isfinite(bound), bound, far)
    normals[rows, columns] = outward


def has_exact_quadrature(domain: Domain) -> bool:
    """Whether `quadrature` is a Gauss rule, which for smooth functions has no error to speak of."""
    return domain.width <= _MAX_GAUSS_COLUMNS and domain.is_box


def quadrature(
    domain: Domain, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return about `count` points, and weights that add up to one, for a mean over the domain."""
    if has_exact_quadrature(domain):
        positions, weights = _gauss_rule(min(160, max(6, round(count ** (1 / domain.width)))))
        grid = np.array(list(product(positions, repeat=domain.width)))
        products = np.array(list(product(weights / 2, repeat=domain.width))).prod(axis=1)
        return domain.middle + domain.half_widths * grid, products
    is_uneven = domain.holes or domain.cut
    if is_uneven or AVOIDS_TORCH.get() or domain.width > torch.quasirandom.SobolEngine.MAXDIM:
        points = uniform(domain, count, rng)
    else:
        # Each coordinate visits every cell midpoint once, so additive parts converge as 1/n^2.
        cells = _sobol_cells(domain.width, int(math.log2(count)))
        shifted = cells ^ rng.integers(len(cells), size=domain.width)
        points = from_unit(domain, (shifted + 0.5) / len(cells), rng)
    return points, np.full(len(points), 1 / len(points))


@lru_cache(maxsize=8)
def _gauss_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    return np.polynomial.legendre.leggauss(count)


@lru_cache(maxsize=4)
def _sobol_cells(width: int, bits: int) -> np.ndarray:
    with torch.device("cpu"):
        unit = torch.quasirandom.SobolEngine(width).draw_base2(bits, dtype=torch.float64)
    return (unit.numpy() * 2**bits).astype(np.int64)
