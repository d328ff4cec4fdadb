"""The region on which the value at a point depends: where the equation's own paths go from it."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.nodes import POINT, Node
from fexlit.expression.program import evaluate
from fexlit.expression.systems import unknowns_in
from fexlit.geometry import sampling
from fexlit.geometry.domain import Domain
from fexlit.problem.conditions import Condition
from fexlit.problem.linearised import Diffusion
from fexlit.reasons import Declined, Reason
from fexlit.seeding import generator

_STEPS, _STEPS_FOR_A_RATE, _MOST_STEPS = 8, 3, 200
# For fitting, paths get this range of multiples of their own noise, since in many dimensions those
# of one noise fill one thin shell. Where the solution's gradient holds them back, a share get less.
_WIDER, _SHARE_HELD_BACK = (0.9, 1.25), 0.35


def initial_conditions(conditions: Sequence[Condition], domain: Domain) -> list[Condition]:
    """Return the conditions on one end of time, if all those on time lie at the same end."""
    timed = [c for c in conditions if domain.time and c.place.axis == domain.time]
    return timed if len({c.place for c in timed}) == 1 and timed[0].place.kind == "face" else []


def given_value(condition: Condition) -> Node | None:
    """Return g if a condition says u = g, in whatever arrangement."""
    factor = (condition.form - condition.source) / unknowns_in(condition.form)[0]
    normal = any(node.kind == "data" for node in nodes.walk(condition.form))
    return None if factor.flags & POINT or normal else -condition.source / factor


class PathRegion:
    """Points that paths pass on their way to the time of the data.

    They start at `focus`, or without one anywhere in the sampled part of the domain.

    Raises:
        Declined: If the equation has no such paths.
    """

    def __init__(
        self, statements: Sequence[Condition], domain: Domain, focus: np.ndarray | None
    ) -> None:
        initial = initial_conditions(statements[1:], domain)
        if not initial or domain.time is None or np.isfinite(domain.limits[:, domain.space]).all():
            raise Declined(Reason.BOUNDED_OR_STEADY)
        side, self._time = initial[0].place.side, domain.time.column
        self._domain, self._focus, self._end = domain, focus, domain.limits[side, self._time]
        self._diffusion = Diffusion(statements[0].form, domain, 2 * side - 1)
        start = self._starts(8, generator("region"))
        start[:, self._time] = self._end
        level = np.mean(evaluate(given_value(initial[0]) or nodes.ONE, start))
        # The paths are those about a constant, since the solution is not known yet.
        self._stand_in = nodes.number(float(np.nan_to_num(level)) or 1.0)
        with np.errstate(all="ignore"):
            motion = self._diffusion.motion(self._stand_in, self._starts(8, generator("region")))
            moves = (motion.variances()[:, domain.space] > 0).any(axis=0).all()
        if not (self._diffusion.is_timed and moves and np.isfinite(self._end)) or (
            focus is not None and focus[self._time] == self._end
        ):
            raise Declined(Reason.NO_SPREAD)
        self._steps = 1 if self._is_uniform() else self._stable_steps()
        self._least_spread = self._held_back(given_value(initial[0]))

    def _held_back(self, data: Node | None) -> float:
        """Return how much less far paths get if the drift is that about twice the data."""
        distances = []
        for formula in (self._stand_in, 2 * (data or self._stand_in)):
            rng = generator("held back")
            start = self._starts(32, rng)
            points, durations = (
                start.copy(),
                np.abs(self._end - start[:, self._time]) / (3 * max(_STEPS, self._steps)),
            )
            with np.errstate(all="ignore"):
                for _ in range(3 * max(_STEPS, self._steps)):
                    try:
                        points += np.nan_to_num(
                            self._diffusion.motion(formula, points).step(durations, rng)
                        )
                    except Declined:
                        return _WIDER[0]
                distances.append(
                    np.median(np.linalg.norm((points - start)[:, self._domain.space], axis=1))
                )
        return float(np.clip(np.nan_to_num(distances[1] / distances[0]), 0.1, 1)) * _WIDER[0]

    @np.errstate(all="ignore")
    def _stable_steps(self) -> int:
        """Return enough steps for a drift that pulls hard, which long ones would overshoot."""
        rng, space = generator("stiffness"), self._domain.space
        points = self._starts(64, rng)
        span = np.abs(self._end - points[:, self._time])
        motion, moved = self._diffusion.motion(self._stand_in, points), points.copy()
        moved[:, space] += (motion._replace(drift=0 * motion.drift).step(span / _STEPS, rng))[
            :, space
        ]
        moved = moved.clip(*self._domain.limits)
        pulls = (self._diffusion.motion(self._stand_in, moved).drift - motion.drift)[:, space]
        rates = np.linalg.norm(pulls, axis=1) / np.linalg.norm((moved - points)[:, space], axis=1)
        wanted = _STEPS_FOR_A_RATE * np.nan_to_num(np.median(rates * span))
        return int(np.clip(wanted, _STEPS, _MOST_STEPS))

    def _is_uniform(self) -> bool:
        """Whether the coefficients are the same everywhere, so that one step is exact."""
        motion = self._diffusion.motion(
            self._stand_in, sampling.uniform(self._domain, 8, generator("uniform"))
        )
        return all(
            np.allclose(part, part[:1], rtol=1e-12, atol=0)
            for part in (motion.drift, motion.variances())
        )

    def _starts(self, count: int, rng: np.random.Generator) -> np.ndarray:
        if self._focus is not None:
            return np.tile(self._focus, (count, 1))
        return sampling.uniform(self._domain, count, rng)

    def draw(
        self, count: int, rng: np.random.Generator, widened: bool, at_data: bool
    ) -> np.ndarray:
        points, limits = self._starts(count, rng), self._domain.limits
        shares = 1.0 if at_data else (rng.permutation(count) + rng.random(count)) / count
        times = points[:, self._time] + shares * (self._end - points[:, self._time])
        durations = np.abs(times - points[:, self._time]) / self._steps
        is_held_back = rng.random(count) < _SHARE_HELD_BACK
        spread = rng.uniform(np.where(is_held_back, self._least_spread, _WIDER[0]), _WIDER[1])
        # Paths stop where the equation ceases to diffuse.
        with np.errstate(all="ignore"), suppress(Declined):
            for _ in range(self._steps):
                # With one step the coefficients are the same everywhere, and one point gives them.
                motion = self._diffusion.motion(
                    self._stand_in, points[: 1 if self._steps == 1 else None]
                )
                points += np.nan_to_num(motion.step(durations, rng, spread if widened else 1.0))
                if np.isfinite(limits[:, self._domain.space]).any():
                    points = (2 * points.clip(*limits) - points).clip(*limits)
        points[:, self._time] = times
        return points

    @cached_property
    def extent(self) -> np.ndarray:
        count = sampling.affordable(self._domain, 1000, 500_000)
        points = self.draw(count, generator("extent"), widened=True, at_data=True)
        start = self._starts(count, generator("extent"))
        both = np.concatenate([points, start[: count // 20]])
        extent = np.quantile(both, [0.002, 0.998], axis=0)
        if (vector := self._domain.vector) and vector.size > 1:
            ends = extent[:, self._domain.columns(vector)]
            ends[:] = [[ends[0].min()], [ends[1].max()]]
        extent[:, self._time] = np.sort(
            [self._end, start[np.abs(start[:, self._time] - self._end).argmax(), self._time]]
        )
        return extent


def with_region(
    statements: Sequence[Condition], domain: Domain, focus: np.ndarray | None
) -> Domain:
    """Return the domain, sampled where its values, or that at the focus, come from, if known."""
    try:
        return replace(domain, region=PathRegion(statements, domain, focus))
    except Declined:
        return domain
