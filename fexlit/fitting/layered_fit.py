"""Fit a layered formula in slices, each on new points that follow its residual."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from fexlit.expression.nodes import Node
from fexlit.fitting import geodesic
from fexlit.fitting.candidate import Candidate
from fexlit.fitting.layered_objective import LayeredObjective
from fexlit.fitting.layered_training import Training
from fexlit.functionals.blocks import Block, merged
from fexlit.functionals.functional import LeastSquares, PointCounts
from fexlit.functionals.sampled import SampledProblem
from fexlit.geometry import sampling
from fexlit.guides.values import GuideValues
from fexlit.problem.integrals import is_nonlocal
from fexlit.problem.region import given_value, initial_conditions, with_region
from fexlit.seeding import generator
from fexlit.suggesting.leaves import is_smooth
from fexlit.trees.layered import Layered

_POINTS_PER_CONSTANT, _LEAST_POINTS, _POINTS_PER_LEAF = 3.5, 150, 150
# A mismatch in a condition becomes error in full, and a residual only once it is smoothed.
_WEIGHT_OF_CONDITIONS = 3.0
# Points are chosen from this many times as many; values are cheaper to try than residuals.
_POOL, _POOL_OF_VALUES = 2, 6
_WORK_OF_A_SLICE = 0.04
_VALIDATION_POINTS = 3000
# A condition that random constants meet this well is met by the frame, and needs no rows.
_ALWAYS_MET = 1e-12
# The residual counts less within this share of a half-width from the walls that fix u.
_NEAR_A_WALL, _NEAREST_WALLS = 0.3, 3
_LEAST_INFLUENCE = 1e-3
# Marching in time: the first share of it, its growth, and the residual at which it grows.
FIRST_HORIZON, _HORIZON_GROWTH, _READY_TO_MARCH = 0.125, 1.3, 3e-3


class Outcome(NamedTuple):
    """A training after more slices, and the nominal seconds that they took."""

    training: Training
    work: float


class LayerFitter:
    """Fits to a guide's values if there are any, and otherwise to the natural functional."""

    def __init__(
        self,
        sampled: SampledProblem,
        values: GuideValues | None,
        is_overdue: Callable[[], bool] = bool,
    ) -> None:
        self.is_overdue = is_overdue
        self.sampled, self.values = sampled, values
        self.functional, self.problem = sampled.functional, sampled.functional.problem
        if isinstance(self.functional, LeastSquares) and not values and self.problem.focus is None:
            # The values in the sampled part of an unbounded domain depend on those beyond it.
            wider = with_region(self.problem.about(0).statements, self.problem.domain, None)
            self.functional = self.functional.sampled_on(wider)
        self.domain = self.functional.domain
        self._unmet: dict[tuple[Node, tuple[Node, ...]], list[bool]] = {}
        self._initial = initial_conditions(self.problem.conditions, self.domain)

    @property
    def marches(self) -> bool:
        """Whether a residual over the whole time could lead to the wrong branch."""
        equations = self.problem.equations
        plain = all(e.is_linear for e in equations) and len(self._initial) == len(equations)
        return bool(self._initial) and not (self.values or self.domain.region or plain)

    def objective(self, layered: Layered, blocks: list[Block]) -> LayeredObjective:
        return LayeredObjective(layered, blocks, self.domain, self.sampled.prototype)

    def _rows(self, layered: Layered, blocks: list[Block]) -> list[torch.Tensor]:
        return self.objective(layered, blocks).block_rows(self.sampled.tensor(layered.flat()))

    def _functional_blocks(
        self, counts: PointCounts, rng: np.random.Generator, horizon: float = 1.0
    ) -> list[Block]:
        functional = self.functional
        if horizon < 1 and isinstance(functional, LeastSquares):
            functional = functional.up_to(horizon, self._initial[0].place.side)
        blocks, count = functional.blocks(counts, rng), len(self.problem.equations)
        return [
            *[equation.scaled(self._influence(equation.points)) for equation in blocks[:count]],
            *[condition.scaled(_WEIGHT_OF_CONDITIONS) for condition in blocks[count:]],
        ]

    def _influence(self, points: np.ndarray) -> np.ndarray:
        """Weight a residual by how much error it causes, which is little beside a fixed wall.

        Just after a kink in the initial data, any formula's residual grows like 1/sqrt(time).
        """
        weights = np.ones(len(points))
        if self.domain.time and not all(is_smooth(c.form) for c in self._initial):
            column, side = self.domain.time.column, self._initial[0].place.side
            weights = (
                np.abs(points[:, column] - self.domain.limits[side, column])
                / self.domain.half_widths[column]
                / 2
            )
        walls = [c for c in self.problem.conditions if c not in self._initial and given_value(c)]
        gaps = np.full(points.shape, np.inf)
        for condition in [] if self.problem.eigenvalue else walls:
            for column, side in sampling.faces_of(self.domain, condition.place):
                gap = np.abs(points[:, column] - self.domain.limits[side, column])
                gaps[:, column] = np.minimum(gaps[:, column], gap / self.domain.half_widths[column])
        nearest = np.sort(gaps, axis=1)[:, :_NEAREST_WALLS] if np.isfinite(gaps).any() else np.inf
        weights = weights * np.prod(np.tanh(np.atleast_2d(nearest) / _NEAR_A_WALL), axis=1)
        return np.sqrt(weights + _LEAST_INFLUENCE)

    def _needed(self, layered: Layered, blocks: list[Block]) -> list[Block]:
        key = layered.frame, layered.leaves
        if key not in self._unmet:
            rng = generator("met")
            few = self._functional_blocks(
                PointCounts(16, sampling.affordable(self.domain, 200, 50_000)), rng
            )
            rows = self._rows(layered.with_flat(rng.uniform(-1, 1, layered.size)), few)
            self._unmet[key] = [
                k < len(self.problem.equations) or not float(of_block.abs().max()) < _ALWAYS_MET
                for k, of_block in enumerate(rows)
            ]
        return [block for block, unmet in zip(blocks, self._unmet[key], strict=True) if unmet]

    @torch.inference_mode()
    def draw(self, training: Training, *purpose: int | str) -> list[Block]:
        """Return blocks whose inner points are drawn in proportion to |residual| + its mean."""
        layered, rng = training.layered, generator(self.sampled.seed, "layers", *purpose)
        count = sampling.affordable(
            self.domain,
            int(
                _LEAST_POINTS
                + _POINTS_PER_LEAF * len(layered.leaves)
                + _POINTS_PER_CONSTANT * layered.size
            ),
            2_000_000,
        )
        if self.values:
            pool = self.values.block(_POOL_OF_VALUES * count, rng)
            return [self._following(layered, pool, count, rng)]
        counts = PointCounts(_POOL * count, count // (6 if self.domain.width <= 4 else 3))
        blocks = self._functional_blocks(counts, rng, training.horizon)
        for k in range(equations := len(self.problem.equations)):
            blocks[k] = self._following(layered, blocks[k], count // equations, rng)
        return merged(self._needed(layered, blocks))

    def _following(
        self, layered: Layered, pool: Block, count: int, rng: np.random.Generator
    ) -> Block:
        sizes = np.nan_to_num(self._rows(layered, [pool])[0].abs().cpu().numpy(), nan=-1, posinf=-1)
        odds = (sizes + sizes.clip(min=0).mean() + 1e-300) * (sizes >= 0)
        chosen = np.sort(np.argsort(rng.exponential(size=len(odds)) / (odds + 1e-300))[:count])
        return pool.subset(chosen).scaled((len(odds) / count) ** 0.5)

    @cached_property
    def _validation(self) -> list[Block]:
        rng = generator(self.sampled.seed, "validation of layers")
        count = sampling.affordable(self.domain, _VALIDATION_POINTS, 500_000)
        if self.values:
            return [self.values.block(2 * count, rng, undoing=0.75)]
        return merged(self._functional_blocks(PointCounts(count, count // 4), rng))

    @torch.inference_mode()
    def train(
        self, training: Training, slices: int, iterations: int, *purpose: int | str
    ) -> Outcome:
        layered, damping, horizon, work = training.layered, training.damping, training.horizon, 0.0
        for k in range(slices):
            if self.is_overdue():
                break
            blocks = self.draw(replace(training, layered=layered, horizon=horizon), *purpose, k)
            objective = self.objective(layered, blocks)
            work += 2 * objective.work
            values, loss, damping = geodesic.descend(
                objective, self.sampled.tensor(layered.flat()), damping, iterations
            )
            layered, work = layered.with_flat(values.cpu().numpy()), work + objective.work
            if loss < _READY_TO_MARCH**2 or training.slices + k:
                horizon = min(
                    1.0, horizon * (_HORIZON_GROWTH if loss < _READY_TO_MARCH**2 else 1.05)
                )
        objective = self.objective(layered, self._validation)
        merit = float(
            objective.residuals(self.sampled.tensor(layered.flat()))
            .norm()
            .nan_to_num(math.inf, math.inf)
        )
        gain = merit / training.merit if 0 < training.merit < math.inf else 0.0
        trained = replace(training, layered=layered, damping=damping, merit=merit, gain=gain)
        trained = replace(trained, slices=training.slices + slices, horizon=horizon)
        return Outcome(trained, work + objective.work + _WORK_OF_A_SLICE * slices)

    @torch.inference_mode()
    def promise(self, training: Training, blocks: list[Block]) -> tuple[float, float]:
        """Return the loss that one linear step would reach, and the work of finding out."""
        objective = self.objective(training.layered, blocks)
        loss = geodesic.promised_loss(
            objective, self.sampled.tensor(training.layered.flat()), training.damping
        )
        return loss, objective.work

    @torch.inference_mode()
    def last_units(self, layered: Layered) -> np.ndarray:
        block = Block(
            self.problem.scope.unknowns[0], self.sampled.samples, np.ones(len(self.sampled.samples))
        )
        return (
            self.objective(layered, [block])
            .last_units(self.sampled.tensor(layered.flat()))
            .cpu()
            .numpy()
        )

    @torch.inference_mode()
    def candidate(self, training: Training) -> Candidate:
        layered = training.layered
        formula = layered.formula(
            frozenset(
                [
                    *self.problem.unknowns,
                    *self.problem.scope.names,
                    *[a.name for a in self.domain.axes],
                ]
            )
        )
        if is_nonlocal(self.problem):  # The layers' own objective knows only local forms.
            loss = self.sampled.visible_loss(formula)
        else:
            loss = self.sampled.loss_of_rows(self._rows(layered, self.sampled.validation))
        usable = math.isfinite(loss) and self.sampled.functional.admits(formula)
        operators = tuple(("unit", unit) for unit in layered.units)
        return Candidate(formula, loss if usable else math.inf, operators, state=training.to_data())
