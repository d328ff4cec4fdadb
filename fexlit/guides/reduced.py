"""Solve an obstacle problem that depends on space through one coordinate, or through one sum.

If the drift and the variance of a sum such as mean(log(x)) depend on that sum alone, it is a
diffusion by itself, and the problem is one on a line. That is solved by finite differences.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_banded

from fexlit.expression import nodes
from fexlit.expression.calculus import scalars_of_vector, substitute
from fexlit.expression.program import evaluate
from fexlit.geometry import sampling
from fexlit.geometry.domain import Domain
from fexlit.geometry.singularities import gradient_at
from fexlit.guides.guide import Field, Guide, GuideMethod, Request, relative_distance
from fexlit.problem.integrals import is_nonlocal
from fexlit.problem.linearised import Diffusion
from fexlit.problem.obstacles import obstacle_in
from fexlit.problem.problem import Problem
from fexlit.problem.region import given_value, initial_conditions
from fexlit.reasons import Declined, Reason
from fexlit.seeding import generator
from fexlit.surveying.findings import describe_place

# The nodes, the steps, and the reach beyond the sampled part in its widths, at two resolutions.
_RESOLUTIONS = (1501, 200, 0.5), (4100, 500, 0.9)
_SCANNED, _LONGEST_WAY = 40_001, 12.0
_TESTED_POINTS, _CLOSED, _RESOLVED, _DEGENERATE = 256, 1e-6, 1e-3, 1e-9
_MOST_SWEEPS = 200


class _Coefficients(NamedTuple):
    """Of  u_t = variance/2*u_ss + drift*u_s + growth*u + source,  with its obstacle and data."""

    variance: np.ndarray
    drift: np.ndarray
    growth: np.ndarray
    source: np.ndarray
    obstacle: np.ndarray
    data: np.ndarray


class _Reduction:
    def __init__(self, problem: Problem, domain: Domain) -> None:
        initial = initial_conditions(problem.conditions, domain)
        data = given_value(initial[0]) if len(initial) == 1 else None
        if data is None or domain.time is None:
            raise Declined(Reason.NO_INITIAL_VALUE)
        self.domain, self.data, self.time = domain, data, domain.time.column
        side = initial[0].place.side
        self.start, self.end = domain.limits[[side, 1 - side], self.time]
        self.diffusion = Diffusion(problem.equation.form, domain, 2 * side - 1)
        self.walls = [c for c in problem.conditions if c not in initial]
        self.is_single = len(domain.space) == 1
        single = [nodes.coordinate(domain.coordinate_at(int(domain.space[0])))]
        leaves = single if self.is_single else scalars_of_vector(data)
        is_open = self.is_single or not self.walls
        are_plain = all(given_value(c) and not (c.pins or c.within) for c in self.walls)
        if len(leaves) != 1 or not (is_open and are_plain and np.isfinite(self.end)):
            raise Declined(Reason.UNUSUAL_SHAPE)
        self.samples = sampling.revealing(domain, _TESTED_POINTS, generator("reduced"), 3)
        self.leaf = leaves[0]
        self._ways = np.linspace(-_LONGEST_WAY, _LONGEST_WAY, _SCANNED)
        self._ways = np.linspace(-1, 1, _SCANNED) if domain.is_bounded else self._ways
        parts = np.array_split(self._ways, 1 + _SCANNED * domain.width // 500_000)
        self._levels = np.concatenate([evaluate(self.leaf, self._line(part)) for part in parts])
        if not (np.diff(self._levels) > 0).all():
            raise Declined(Reason.UNUSUAL_SHAPE)

    def _line(self, ways: np.ndarray) -> np.ndarray:
        """Return points on a line through the domain, along which the leaf rises."""
        domain, (low, high) = self.domain, self.domain.limits
        rising = np.sign(gradient_at(self.leaf, domain, domain.middle[None])[0])
        points = domain.middle + ways[:, None] * rising * domain.half_widths
        is_half = np.isfinite(low) & np.isinf(high)
        stretched = low + (domain.middle - low) * np.exp(ways[:, None] * rising)
        points = np.where(is_half, stretched, points).clip(low, high)
        points[:, self.time] = self.start
        return points

    def at(self, levels: np.ndarray) -> np.ndarray:
        return self._line(np.interp(levels, self._levels, self._ways))

    def coefficients(self, points: np.ndarray) -> _Coefficients:
        obstacle, leaf = self.diffusion.obstacle, self.leaf - float(self._levels[_SCANNED // 2])
        assert obstacle is not None
        probes = (nodes.ZERO, nodes.ONE, leaf, leaf**2, 3 - 2 * leaf**2)
        source, *effects = (self.diffusion.motion(probe, points).source for probe in probes)
        (growth, first, second, mixed), s = effects - source, evaluate(leaf, points)
        zero, one, two = (
            evaluate(substitute(obstacle.contact, nodes.number(k)), points) for k in range(3)
        )
        if not (_agree(mixed, 3 * growth - 2 * second) and _agree(two - one, one - zero)):
            raise Declined(Reason.UNUSUAL_SHAPE)
        # The side of the obstacle on which the solution lies.
        self.sense = -obstacle.sense * np.sign(np.median(one - zero))
        drift, at_start = first - growth * s, points.copy()
        at_start[:, self.time] = self.start
        variance = second - 2 * s * drift - growth * s**2
        data = evaluate(self.data, at_start)
        return _Coefficients(variance, drift, growth, source, zero / (zero - one), data)

    def require_closure(self) -> None:
        on_the_line = self.at(evaluate(self.leaf, self.samples))
        if not all(map(_agree, *map(self.coefficients, (self.samples, on_the_line)))):
            raise Declined(Reason.UNUSUAL_SHAPE)

    def require_resolved(self, probes: np.ndarray) -> None:
        """Decline unless the finer line has the coefficients that hold in the narrow features."""
        count, _, reach = _RESOLUTIONS[-1]
        line = self._nodes(self._ends(reach), count)
        levels, found = evaluate(self.leaf, line), evaluate(self.leaf, probes)
        probes = probes[(levels[0] < found) & (found < levels[-1]) & self.domain.contains(probes)]
        if not len(probes):
            return
        for given, there in zip(self.coefficients(line), self.coefficients(probes), strict=True):
            misfits = np.abs(np.interp(evaluate(self.leaf, probes), levels, given) - there)
            if misfits.max() > _RESOLVED * max(np.abs(given).max(), _CLOSED):
                place = describe_place(probes[misfits.argmax()], None, self.domain)
                raise Declined(Reason.OFF_THE_MESH, place)

    def _nodes(self, ends: np.ndarray, count: int) -> np.ndarray:
        low, high = ends.clip(*self._levels[[0, -1]])
        return self.at(np.linspace(low, high, count))

    def _ends(self, reach: float) -> np.ndarray:
        sampled = evaluate(self.leaf, self.samples)
        return np.array([sampled.min(), sampled.max()]) + np.array([-1, 1]) * reach * np.ptp(
            sampled
        )

    def _wall(self, side: int, point: np.ndarray, times: np.ndarray) -> np.ndarray | None:
        """Return the values that a condition gives at one end of the line, at each time."""
        face, points = (int(self.domain.space[0]), side), np.tile(point, (len(times), 1))
        points[:, self.time] = times
        for wall in self.walls:
            if face in sampling.faces_of(self.domain, wall.place):
                return evaluate(given_value(wall) or nodes.ZERO, points)
        return None

    def solve(self, count: int, steps: int, reach: float) -> tuple[Field, dict[int, np.ndarray]]:
        """Return the solution by backward differences, in steps that start short, and the mesh."""
        ends = self._ends(reach)
        points = self._nodes(ends, count)
        levels, given = evaluate(self.leaf, points), self.coefficients(points)
        roots, span = np.linspace(0, 1, steps + 1), self.end - self.start
        times = self.start + span * roots**2
        walls = [self._wall(side, points[-side], times) for side in (0, 1)]
        for side, wall in enumerate(walls):
            is_cut = ends[side] == ends.clip(*self._levels[[0, -1]])[side]
            diffuses = given.variance[-side] > _DEGENERATE * given.variance.max()
            if wall is None and diffuses and not is_cut:
                raise Declined(Reason.TOO_FEW_CONDITIONS)
        values, bands = [given.data], _bands(levels, given)
        for k in range(1, steps + 1):
            # In the root of the time, the steps are even and the solution is smoother.
            pace = 2 * abs(span) * (roots[k] if k > 1 else roots[1] / 2) / steps
            weight, past = (1.5, 2 * values[-1] - values[-2] / 2) if k > 1 else (1.0, values[-1])
            matrix, known = -pace * bands, past + pace * given.source
            matrix[1] += weight
            for side, wall in enumerate(walls):
                if wall is not None:
                    matrix[:, -side], known[-side] = (0, 1, 0), wall[k]
            values.append(_complementary(matrix, known, given.obstacle, self.sense, values[-1]))
        from scipy.interpolate import RegularGridInterpolator  # Slow to import, and seldom needed.

        table = RegularGridInterpolator((roots, levels), np.array(values))

        def field(at: np.ndarray) -> np.ndarray:
            elapsed = ((at[:, self.time] - self.start) / span).clip(0, 1) ** 0.5
            return table((elapsed, evaluate(self.leaf, at).clip(*levels[[0, -1]])))

        mesh = {self.time: np.sort(times), int(self.domain.space[0]): levels}
        return field, mesh if self.is_single else {}


def _agree(one: np.ndarray, other: np.ndarray) -> bool:
    return bool(np.abs(one - other).max() <= _CLOSED * max(np.abs(one).max(), _CLOSED))


def _bands(levels: np.ndarray, given: _Coefficients) -> np.ndarray:
    """Return for each node the weights of the one before, itself and the next in the operator."""
    gaps = np.diff(levels)
    before, after, bands = gaps[:-1], gaps[1:], np.zeros((3, len(levels)))
    variance, drift = given.variance[1:-1], given.drift[1:-1]
    bands[0, 1:-1] = (variance - drift * after) / before / (before + after)
    bands[2, 1:-1] = (variance + drift * before) / after / (before + after)
    bands[2, 0], bands[0, -1] = (
        max(given.drift[0], 0) / gaps[0],
        max(-given.drift[-1], 0) / gaps[-1],
    )
    bands[1] = given.growth - bands[0] - bands[2]
    return bands


def _complementary(
    matrix: np.ndarray, known: np.ndarray, obstacle: np.ndarray, sense: float, guess: np.ndarray
) -> np.ndarray:
    """Meet each row or else the obstacle, by Howard's policy iteration."""
    values, touches = guess, None
    for _ in range(_MOST_SWEEPS):
        applied = (
            matrix[0] * np.roll(values, 1) + matrix[1] * values + matrix[2] * np.roll(values, -1)
        )
        slack = np.finfo(float).eps * np.abs(matrix[1] * values).max()
        chosen = sense * (values - obstacle) < sense * (applied - known) - 8 * slack
        if touches is not None and (chosen == touches).all():
            return values
        rows, touches = np.where(chosen, [[0], [1], [0]], matrix), chosen
        by_columns = np.array([np.roll(rows[2], 1), rows[1], np.roll(rows[0], -1)])
        values = solve_banded((1, 1), by_columns, np.where(touches, obstacle, known))
    raise Declined(Reason.NEWTON_FAILS)


def _applies(problem: Problem) -> bool:
    is_plain = not (problem.eigenvalue or problem.domain.parameters or is_nonlocal(problem))
    is_single = len(problem.unknowns) == 1 and obstacle_in(problem.equation.form) is not None
    return is_plain and is_single and problem.domain.is_box


@np.errstate(all="ignore")
def _solve(request: Request) -> Guide:
    problem, domain = request.functional.problem, request.functional.domain
    try:
        reduction = _Reduction(problem, domain)
        reduction.require_closure()
        reduction.require_resolved(np.vstack([s.probes.points for s in problem.surveys]))
        (coarse, _), (fine, mesh) = (reduction.solve(*sizes) for sizes in _RESOLUTIONS)
    except ValueError:  # SciPy's word for a coefficient that is not finite.
        raise Declined(Reason.SINGULAR) from None
    method = "finite differences" + ("" if reduction.is_single else " in one sum")
    guide = Guide(fine, domain, method, tuple(range(domain.width)), mesh=mesh, is_surveyed=True)
    points, weights = guide.sample(2000, generator("check"))
    accuracy = relative_distance(coarse(points), fine(points), weights)
    return replace(guide, accuracy=accuracy, marches_along=reduction.time)


ON_A_LINE = GuideMethod(_applies, _solve)
