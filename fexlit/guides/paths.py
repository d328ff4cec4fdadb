"""Measure the error of a formula along random paths, without knowing the solution.

The error e obeys the linearised equation with the residual R as its source, so by Feynman and Kac
e(p) = mean of [ integral of g*R ds + g*e(end) ],  g = exp(integral of c ds),  over paths from p.
At its end a path takes up the mismatch of the data; a wall with a condition on the flux reflects
it and adds that condition's mismatch. The noise of this mean is as small as the residual is.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.calculus import directions
from fexlit.expression.nodes import Node
from fexlit.expression.program import evaluate
from fexlit.functionals.blocks import normal_columns
from fexlit.geometry import sampling
from fexlit.geometry.domain import Place
from fexlit.geometry.surfaces import projected
from fexlit.guides.curved import is_enclosed
from fexlit.guides.kinks import Kinks
from fexlit.guides.stopping import Stopping
from fexlit.problem.conditions import Condition
from fexlit.problem.integrals import is_nonlocal
from fexlit.problem.linearised import Diffusion, Motion, Sensitivities
from fexlit.problem.problem import Problem
from fexlit.problem.region import initial_conditions
from fexlit.reasons import Declined, Reason
from fexlit.seeding import generator

_STEPS_IN_TIME, _MAX_STEPS, _FINEST_IF_TILTED = 20, 500, 3
# A step's standard deviation in half-widths: at most, at least, and for its distance from a wall.
_LONGEST, _SHORTEST, _OF_THE_GAP = 0.15, 0.012, 0.45
_NEGLIGIBLE_WEIGHT = 1e-3
# The shares of the paths that are not waited for, and that may be unfinished in the end.
_STRAGGLERS, _UNFINISHED = 0.01, 0.2
_PATHS_PER_POINT = 8
# The residual is also integrated over these shares of the time, at so many points of the data.
_INSTANTS, _AT_THE_DATA = np.geomspace(1e-4, 1e-15, 23), 48
# A wall within so many half-widths of the sampled region should be met by this many paths.
_NEAR_THE_REGION, _ENOUGH_VISITS = 0.05, 10
# Errors gather in the thin tails of a region, so this share of the points comes from a wider one.
_FROM_THE_MARGIN = 0.1


class _Crossing(NamedTuple):
    """For points outside: the nearest boundary point, the normal, and a column or a label."""

    on: np.ndarray
    normals: np.ndarray
    columns: np.ndarray


_ON_BALL, _ON_HOLE, _ON_CUT = -1, -2, -3


def _relative(totals: np.ndarray, values: np.ndarray) -> float:
    """Return the relative error from (points, paths) totals, and the formula at those points."""
    errors, noise = totals.mean(axis=1), totals.var(axis=1, ddof=1).mean() / totals.shape[1]
    # Part of the means' size is their own noise.
    square = max(np.mean(errors**2) - noise, noise / 8)
    whole = np.mean((values + errors) ** 2)
    size = max(whole - np.mean(errors**2) + square, whole / 8)
    return float(np.nan_to_num(np.sqrt(square / (size or 1)), nan=np.inf, posinf=np.inf))


class RandomPaths:
    """The paths of one problem. They need not count kinks that are known to be allowed.

    Raises:
        Declined: If the equation is no diffusion.
    """

    def __init__(self, problem: Problem, counts_kinks: bool = True) -> None:
        self._counts_kinks = counts_kinks
        self.domain, initial = (
            problem.domain,
            initial_conditions(problem.conditions, problem.domain),
        )
        if any(
            n.kind == "call" and n.value == "sign"
            for c in problem.interfaces
            for n in nodes.walk(c.form)
        ):
            raise Declined(Reason.PATHS_AT_A_JUMP)
        if any(condition.pins for condition in problem.conditions):
            raise Declined(Reason.PATHS_AT_A_PIN)
        self._is_enclosed = is_enclosed(problem)
        if is_nonlocal(problem):
            raise Declined(Reason.PATHS_WITH_INTEGRALS)
        self.side = initial[0].place.side if initial else 0
        self.diffusion = Diffusion(problem.equation.form, self.domain, 2 * self.side - 1)
        given = [c for c in problem.conditions if c.place.kind != "average"]
        self.conditions = [(c, Sensitivities(c.form, self.domain)) for c in given]
        if self.diffusion.is_timed and len(initial) != 1:
            timed = any(c.place.axis == self.domain.time for c in problem.conditions)
            raise Declined(Reason.NO_INITIAL_VALUE if timed else Reason.TOO_FEW_CONDITIONS)
        # How often paths have taken up the mismatch of each condition.
        self.visits: Counter[Condition] = Counter()
        self.initial = next((pair for pair in self.conditions if pair[0] in initial), None)
        absorbing = [
            c for c, slopes in self.conditions if slopes.atoms == [nodes.U] and c not in initial
        ]
        self.walls = np.full((2, self.domain.width), np.inf) * [[-1], [1]]
        for condition in absorbing:
            for column, side in sampling.faces_of(self.domain, condition.place):
                self.walls[side, column] = self.domain.limits[side, column]

    def require_enough_conditions(self, formula: Node) -> None:
        """Look at a few faces that have no condition, and see whether paths would cross them."""
        domain, places = self.domain, [c.place for c, _ in self.conditions]
        kinds = {place.kind for place in places}
        if (domain.is_ball and "boundary" not in kinds) or not self._is_enclosed:
            raise Declined(Reason.TOO_FEW_CONDITIONS)
        free = set(sampling.faces_of(domain, Place("boundary"))) if not domain.cut else set()
        for kind, axis, _ in places:
            sides = [Place("face", axis, side) for side in (0, 1)] if kind == "periodic" else places
            free -= {face for place in sides for face in sampling.faces_of(domain, place)}
        faces = [face for face in sorted(free) if np.isfinite(domain.limits[face[1], face[0]])]
        for column, side in faces[:2] + faces[-2:]:
            points = sampling.uniform(domain, 4, generator("faces"))
            usual = self.diffusion.motion(formula, points).variances()[:, column].max()
            points[:, column] += (1 - 1e-9) * (domain.limits[side, column] - points[:, column])
            motion = self.diffusion.motion(formula, points)
            outward = (2 * side - 1) * motion.drift[:, column] > 1e-6 * np.abs(motion.drift).max()
            if outward.any() or motion.variances()[:, column].max() > 1e-6 * usual:
                raise Declined(Reason.TOO_FEW_CONDITIONS)

    def relative_error(self, formula: Node, count: int, rng: np.random.Generator) -> float:
        """Return the relative L2 error from about `count` paths."""
        count = sampling.affordable(self.domain, count, 400_000)
        repeats = _PATHS_PER_POINT if count > 400 else 4
        starts = sampling.uniform(self.domain, count // repeats, rng)
        if self.domain.region:
            margin = 1 + int(_FROM_THE_MARGIN * len(starts))
            starts[:margin] = sampling.revealing(self.domain, margin, rng, 0)
        with np.errstate(all="ignore"):
            bounds = self.follow(formula, np.repeat(starts, repeats, axis=0), rng)
            values = evaluate(formula, starts)
            error = max(_relative(totals.reshape(-1, repeats), values) for totals in bounds)
            return max(error, self._in_the_first_instants(formula, rng))

    def _in_the_first_instants(self, formula: Node, rng: np.random.Generator) -> float:
        """Return the relative error from leaving the data in less time than any step samples."""
        domain, time = self.domain, self.domain.time
        if not (self.initial and time and self.diffusion.is_timed):
            return 0.0
        count = sampling.affordable(domain, _AT_THE_DATA, 20_000)
        on_the_data = self.initial[0].sample(domain, count, rng, False)[0]
        waits = 2 * domain.half_widths[time.column] * _INSTANTS
        points = np.repeat(on_the_data, len(waits), axis=0)
        points[:, time.column] += (1 - 2 * self.side) * np.tile(waits, len(on_the_data))
        sources = np.nan_to_num(self.diffusion.motion(formula, points).source, posinf=0, neginf=0)
        jumps = sources.reshape(-1, len(waits)) @ waits * np.log(_INSTANTS[0] / _INSTANTS[1])
        values = evaluate(formula, sampling.uniform(domain, len(on_the_data), rng))
        return float(np.nan_to_num(np.linalg.norm(jumps) / np.linalg.norm([values, jumps])))

    @property
    def unvisited(self) -> list[Condition]:
        """The conditions on walls that the paths so far have hardly met, although they lie near."""
        domain = self.domain

        def is_near(condition: Condition) -> bool:
            faces = sampling.faces_of(domain, condition.place)
            gaps = [
                abs(domain.limits[s, c] - domain.extent[s, c]) / domain.half_widths[c]
                for c, s in faces
            ]
            return min(gaps, default=0) < _NEAR_THE_REGION

        walls = [pair[0] for pair in self.conditions if pair is not self.initial]
        rare = [c for c in walls if self.visits[c] < _ENOUGH_VISITS and c.place.kind != "periodic"]
        return list(filter(is_near, rare))

    def _durations(self, motion: Motion, points: np.ndarray, longest: np.ndarray) -> np.ndarray:
        domain = self.domain
        gaps = (
            np.minimum(points - self.walls[0], self.walls[1] - points) / domain.half_widths
        ).min(axis=1)
        if not domain.is_box:
            # In many dimensions, a step's own length carries it outwards.
            depth = domain.depth(points) * min(
                [1, *[r / domain.half_widths.max() for _, r in domain.hole_arrays]]
            )
            gaps = np.minimum(depth, np.sqrt(2 * depth.clip(min=0) / domain.width))
        reach = (_OF_THE_GAP * gaps).clip(
            _SHORTEST / (1 + domain.is_ball * domain.width / 30), _LONGEST
        )
        rates = [
            (motion.variances() / domain.half_widths**2).max(axis=1) / reach**2,
            (np.abs(motion.drift) / domain.half_widths)[:, domain.space].max(axis=1, initial=0)
            / reach,
            4 * np.abs(motion.growth),
            1 / longest,
        ]
        return 1 / np.nan_to_num(rates, posinf=0).max(axis=0)

    def follow(
        self,
        formula: Node,
        points: np.ndarray,
        rng: np.random.Generator,
        tilts: np.ndarray | None = None,
    ) -> list[np.ndarray]:
        """Return the error that each path gathers, or with an obstacle a bound on either side.

        `tilts` (paths, columns) pushes each path's noise by so many deviations over its whole time.
        """
        domain, count, obstacle = self.domain, len(points), self.diffusion.obstacle
        kinks = Kinks(formula, domain.vector.size if domain.vector else 0)
        stopping = obstacle and Stopping(obstacle, domain, formula, count)
        totals, alive, weights = np.zeros(count), np.arange(count), np.ones(count)
        time = domain.time.column if domain.time and self.diffusion.is_timed else None
        end = np.inf if time is None else domain.limits[self.side, time]
        longest = np.abs(end - points[:, time or 0]) / _STEPS_IN_TIME
        motion, phases = self.diffusion.motion(formula, points), np.ones(count)
        if stopping:
            stopping.consider(alive, points, totals, weights, motion.source * longest.clip(max=1))
        for _ in range(_MAX_STEPS):
            # Each step samples the residual at a random moment, so that no oscillation aliases.
            durations, earlier, phases = (
                self._durations(motion, points, longest[alive]),
                phases,
                rng.random(len(alive)),
            )
            if tilts is not None:
                durations = np.maximum(durations, longest[alive] / _FINEST_IF_TILTED)
            left = np.abs(end - points[:, time or 0])
            lengths = np.minimum(durations * (1 + phases - earlier), left)
            bias = None
            if tilts is not None:
                bias = tilts[alive] * np.sqrt(lengths / longest[alive] / _STEPS_IN_TIME)[:, None]
            before, points = points, points + np.nan_to_num(motion.step(lengths, rng, bias=bias))
            weights = weights * np.exp((motion.growth * lengths).clip(max=50))
            if self._counts_kinks and kinks.are_any:
                inside = np.flatnonzero((domain.depth(points) > 0) & (lengths < left))
                totals[alive[inside]] += weights[inside] * kinks.crossed(
                    before[inside], points[inside]
                )
            gains, ended = self._at_walls(formula, points, weights)
            if time is not None and self.initial and (last := (lengths >= left) & ~ended).any():
                points[last, time] = end
                mismatch, slopes = self.initial[1](formula, points[last])
                gains[last] -= (
                    weights[last] * mismatch / slopes.get(nodes.U, np.full((1, 1), np.nan))[:, 0]
                )
                ended |= last
            totals[alive] += gains
            # In time a weight may grow again, and the paths end anyway.
            going = ~ended & (np.abs(weights) > (_NEGLIGIBLE_WEIGHT if time is None else 0))
            alive, points, weights, phases = (
                alive[going],
                points[going],
                weights[going],
                phases[going],
            )
            if np.abs(weights).clip(min=1).sum() <= (count * _STRAGGLERS if time is None else 0):
                break
            motion = self.diffusion.motion(formula, points)
            coming = np.nan_to_num(weights * motion.source * durations[going], posinf=0, neginf=0)
            if stopping:
                stopping.consider(alive, points, totals[alive], weights, coming)
            totals[alive] += coming
        unfinished = np.abs(weights).sum()
        if time is not None and len(alive):
            unfinished = len(alive) if self._may_grow(formula, points, time, end) else unfinished
        if unfinished > _UNFINISHED * count:
            raise Declined(Reason.PATHS_DO_NOT_END)
        return stopping.bounds(totals) if stopping else [totals]

    def _may_grow(self, formula: Node, points: np.ndarray, time: int, end: float) -> bool:
        """Whether the weights of unfinished paths could grow in the time that is left to them."""
        later = points.copy()
        later[:, time] += np.linspace(0, 1, len(points)) * (end - points[:, time])
        return bool((self.diffusion.motion(formula, later).growth > 0).any())

    def _crossing(self, points: np.ndarray) -> _Crossing:
        domain, space, rows = self.domain, self.domain.space, np.arange(len(points))
        on, normals = points.clip(*domain.limits), np.zeros_like(points)
        columns = space[(np.abs(points - on) / domain.half_widths)[:, space].argmax(axis=1)]
        normals[rows, columns] = np.sign(points - on)[rows, columns]
        spheres = (
            [(domain.middle[space], domain.half_widths[space], 1, _ON_BALL)]
            if domain.is_ball
            else []
        )
        for centre, radius, outward, label in spheres + [
            (c, r, -1, _ON_HOLE) for c, r in domain.hole_arrays
        ]:
            offsets = (points[:, space] - centre) / radius
            distances = np.linalg.norm(offsets, axis=1, keepdims=True)
            hit = np.ix_(outward * (distances[:, 0] - 1) > 0, space)
            on[hit] = (centre + radius * offsets / distances)[hit[0][:, 0]]
            normals[hit], columns[hit[0][:, 0]] = (
                (outward * offsets / distances)[hit[0][:, 0]],
                label,
            )
        if domain.cut:
            heights, depths = domain.cut.heights(points), domain.cut.depth(points)
            for number, level in enumerate(domain.cut.levels):
                if (out := (depths < 0) & (heights[:, number] == depths)).any():
                    on[out], outward_normals = projected(level, domain, points[out])
                    normals[out], columns[out] = np.nan_to_num(outward_normals), _ON_CUT - number
        return _Crossing(on, normals, columns)

    def _covers(self, condition: Condition, crossing: _Crossing) -> np.ndarray:
        kind, axis, side = condition.place
        if condition.within:
            whole = self._covers(condition._replace(within=None), crossing)
            return whole & condition.within.holds(crossing.on)
        if kind == "surface":
            return crossing.columns == _ON_CUT - side
        if kind == "holes" and side:
            centre, radius = self.domain.hole_arrays[side - 1]
            distances = np.linalg.norm(crossing.on[:, self.domain.space] - centre, axis=1)
            return (crossing.columns == _ON_HOLE) & np.isclose(distances, radius)
        if axis is None:
            return (crossing.columns == _ON_HOLE) == (kind == "holes")
        within = np.isin(crossing.columns, np.arange(self.domain.width)[self.domain.columns(axis)])
        return within & ((kind == "periodic") | ((crossing.normals.sum(axis=1) > 0) == side))

    def _at_walls(
        self, formula: Node, points: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Stop, reflect or wrap the points that have left, in place. Return gains and ends."""
        domain, gains, ended = self.domain, np.zeros(len(points)), np.zeros(len(points), dtype=bool)
        is_open = np.isinf(domain.limits[:, domain.space]).all() and domain.is_box
        outside = (
            np.zeros(0, dtype=int) if is_open else np.flatnonzero(domain.depth(points) < -1e-12)
        )
        if not len(outside):
            return gains, ended
        crossing = self._crossing(points[outside])
        overshoots = np.linalg.norm(points[outside] - crossing.on, axis=1)
        unsettled, moved = np.ones(len(outside), dtype=bool), 2 * crossing.on - points[outside]
        for condition, sensitivities in self.conditions:
            rows = np.flatnonzero(
                self._covers(condition, crossing)
                & (unsettled | (condition.place.kind == "periodic"))
            )
            if not len(rows):
                continue
            on, normals, paths = crossing.on[rows], crossing.normals[rows], outside[rows]
            data = normal_columns(
                condition.form,
                domain,
                np.abs(normals) if condition.place.kind == "periodic" else normals,
            )
            mismatch, slopes = sensitivities(formula, on, data)
            if condition.place.kind == "periodic":
                across = 2 * normals * domain.half_widths
                jump = sensitivities(formula, on - across, data)[0] - mismatch
                # A jump in the slope acts over the distance by which the path overshoots.
                lever = (
                    1
                    if sensitivities.atoms == [nodes.U]
                    else overshoots[rows] * normals.sum(axis=1)
                )
                gains[paths] += weights[paths] * jump * lever
                moved[rows], unsettled[rows] = points[paths] - across, False
                continue
            value, flux = np.zeros(len(rows)), np.zeros(len(rows))
            for atom, slope in slopes.items():
                if (axes := directions(atom)) == []:
                    value = slope[:, 0]
                elif axes and len(axes) == 1:
                    flux = flux + (slope * normals[:, domain.columns(axes[0])]).sum(axis=1)
            absorbs = np.abs(flux) < 2 * np.abs(value) * overshoots[rows]
            reflects = ~absorbs & (flux != 0)
            push = np.where(reflects, 2 * overshoots[rows] / flux, 0)
            gains[paths] -= weights[paths] * mismatch * np.where(absorbs, 1 / value, push)
            weights[paths] *= 1 - push * value
            ended[paths], unsettled[rows] = absorbs, ~(absorbs | reflects)
            self.visits[condition] += int((absorbs | reflects).sum())
        points[outside] = moved.clip(*domain.limits)
        return gains, ended
