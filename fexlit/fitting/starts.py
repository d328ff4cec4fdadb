"""Starting values: sparse, at the scale of the domain, and often the problem's own numbers."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from fexlit.expression.program import compiled, constant_value, evaluate
from fexlit.functionals.sampled import SampledProblem
from fexlit.trees.operators import OPERATORS, mixed_series
from fexlit.trees.templates import Mixture, Template

_POINTS = 24
# Keeps a graft's weights moderate where its features are nearly dependent.
_RIDGE, _HUGE = 1e-6, 1e100
_LEAST_SHARE = 0.1
# The shares of the starts with two of the parameters' scales, and with no other factor on them.
_TWO_RATES, _WHOLE_RATE = 0.3, 0.5
_HARMONICS = np.array([0.5, 1, 1, 1, 2, 2, 3, 4])


@dataclass
class Starts:
    """Parameters of shape (sequences, starts, p), and which of them a fit may move."""

    values: np.ndarray
    free: np.ndarray


def draw_starts(
    sampled: SampledProblem,
    template: Template,
    operators: Sequence[tuple[str, ...]],
    count: int,
    rng: np.random.Generator,
) -> Starts:
    """Draw `count` starts for each sequence, setting each mixture by the range of its features."""
    drawer = _Drawer(sampled, template, operators, count, rng)
    with np.errstate(all="ignore"):
        for mixture in template.mixtures:
            drawer.draw(mixture)
    return Starts(np.nan_to_num(drawer.values, posinf=0, neginf=0), drawer.free)


def _has_one_for_each_axis(mixture: Mixture) -> bool:
    """Whether a mixture is a leaf, rather than a polynomial or a sum of functions."""
    return all(f.axis for f in mixture.features) and not mixture.is_polynomial


class _Drawer:
    def __init__(
        self,
        sampled: SampledProblem,
        template: Template,
        operators: Sequence[tuple[str, ...]],
        count: int,
        rng: np.random.Generator,
    ) -> None:
        self.sampled, self.operators, self.rng = sampled, operators, rng
        self.batch = (len(operators), count)
        self.values = np.zeros((*self.batch, template.size))
        self.values[..., : len(template.given)] = template.given
        self.free = np.ones(self.values.shape, dtype=bool)
        domain = sampled.functional.domain
        self.time = domain.time
        points = sampled.samples[:_POINTS]
        if domain.width <= 4 and domain.is_box:
            points = np.concatenate([points, domain.extent])
        self.points = torch.from_numpy(points)
        self.slots = [
            mixed_series(names, self.points.device) for names in zip(*operators, strict=True)
        ]
        self.constants = np.array([1.0] + [abs(constant_value(c)) for c in sampled.hints.constants])
        # The first half of the starts keep their zeros; the others only begin with them.
        self.sparse = np.broadcast_to((np.arange(count) < count // 2)[:, None], (*self.batch, 1))
        self.hinted = self.chance(0.65)
        # Successive mixtures take different coordinates, as the factors of a separable solution do.
        self.turn = rng.integers(720, size=(*self.batch, 1))
        self.single_share = 0.65 if len(template.mixtures) > 2 else 0.4

    def chance(self, probability: float, size: int = 1) -> np.ndarray:
        return self.rng.random((*self.batch, size)) < probability

    def log_uniform(self, low: float, high: float, size: int = 1) -> np.ndarray:
        return np.exp(self.rng.uniform(np.log(low), np.log(high), (*self.batch, size)))

    def trait(self, mixture: Mixture, name: str) -> np.ndarray:
        if mixture.role != "argument":
            return np.full((1, 1, 1), mixture.role == "divisor" and name == "positive")
        chosen = [getattr(OPERATORS.offer(names[mixture.slot]), name) for names in self.operators]
        return np.array(chosen)[:, None, None]

    def feature_values(self, mixture: Mixture) -> np.ndarray:
        """Return (sequences, starts, points, features)."""
        run = compiled(*[f.node for f in mixture.features]).bind(self.points, slots=self.slots)
        outputs = [v.reshape(*v.shape[:-2], -1) for v in run(torch.from_numpy(self.values))]
        stacked = torch.stack(torch.broadcast_tensors(*outputs), dim=-1).numpy()
        return stacked if stacked.ndim == 4 else stacked[None, None]

    def draw(self, mixture: Mixture) -> None:
        size = len(mixture.features)
        if not size:
            return
        features = self.feature_values(mixture)
        span = slice(mixture.first, mixture.first + size * mixture.weighted)
        if mixture.role == "graft":
            self.match(mixture, features)
            return
        if mixture.features[0].natural_weight:
            self.choose_front(mixture)
            return
        if mixture.role == "root":
            signs = np.where(self.chance(0.5, size), 1, -1)
            sizes = np.abs(features).max(axis=2)
            self.values[..., span] = (
                signs * self.sampled.functional.amplitudes[mixture.unknown] / sizes / size
            )
            self.free[..., span.stop] = ~(self.sparse & self.chance(0.5))[..., 0]
            return
        weights = np.ones((*self.batch, 1))
        if mixture.weighted:
            support = self.support(mixture)
            weights = self.weights(mixture, np.ptp(features, axis=2) / 2) * support
            self.values[..., span] = weights
            # The scales of the parameters are nearly dependent: together they fit anything.
            self.free[..., span] = support | (~self.sparse & (not mixture.features[0].odds))
        mixed = (features @ np.nan_to_num(weights)[..., None])[..., 0]
        bias = self.bias(mixture, mixed.min(-1, keepdims=True), mixed.max(-1, keepdims=True))
        self.values[..., span.stop] = bias[..., 0]
        self.free[..., span.stop] = ~self.trait(mixture, "shift_is_scale")[..., 0]
        if mixture.role == "factor":
            self.free[..., span.stop] = ((bias != 0) | ~self.sparse)[..., 0]

    def match(self, mixture: Mixture, features: np.ndarray) -> None:
        """Set a graft's weights and bias so that it comes close to what it replaces."""
        wanted = np.nan_to_num(evaluate(mixture.replaced, self.points.numpy()))
        columns = np.concatenate([features, np.ones_like(features[..., :1])], axis=-1)
        columns = np.nan_to_num(columns, posinf=0, neginf=0).clip(-_HUGE, _HUGE)
        sizes = np.linalg.norm(columns, axis=2, keepdims=True) + 1 / _HUGE
        columns = columns / sizes
        gram = columns.swapaxes(2, 3) @ columns + _RIDGE * np.eye(columns.shape[-1])
        shares = np.linalg.solve(gram, (wanted @ columns)[..., None])[..., 0]
        # With no weight at all, a new function's own constants would have no effect to go by.
        least = _LEAST_SHARE * np.linalg.norm(wanted - wanted.mean())
        is_idle = (np.abs(shares) < least) & self.chance(0.7)
        is_idle[..., -1] = False
        shares = np.where(is_idle, np.where(self.chance(0.5), least, -least), shares)
        weights = shares / sizes[:, :, 0]
        self.values[..., mixture.first : mixture.first + weights.shape[-1]] = weights

    def choose_front(self, mixture: Mixture) -> None:
        """Start on one front, at its natural size, and in half of the starts let it drift."""
        size = len(mixture.features)
        natural = np.array([feature.natural_weight for feature in mixture.features])
        is_front = natural > 0
        self.turn = self.turn + 1
        chosen = np.arange(size) == self.turn % is_front.sum()
        signs = np.where(self.chance(0.5), 1, -1)
        drifts = ~is_front & self.chance(0.6)
        span = slice(mixture.first, mixture.first + size * mixture.weighted)
        if mixture.weighted:
            self.values[..., span] = signs * chosen * natural + drifts * self.rng.normal(
                0, 0.5, drifts.shape
            )
            self.free[..., span] = chosen | drifts | ~is_front & ~self.sparse
        self.free[..., span.stop] = False

    def support(self, mixture: Mixture) -> np.ndarray:
        size = len(mixture.features)
        position = np.arange(size)
        if mixture.features[0].odds:
            odds = np.array([feature.odds for feature in mixture.features])
            first, second = self.rng.choice(size, (2, *self.batch, 1), p=odds / odds.sum())
            return (position == first) | (position == second) & self.chance(_TWO_RATES)
        if all(feature.axis is None for feature in mixture.features) and mixture.features[0].leads:
            return position == self.rng.integers(size, size=(*self.batch, 1)) * self.chance(0.3)
        if not _has_one_for_each_axis(mixture):
            one = position == self.rng.integers(size, size=(*self.batch, 1))
            return one | self.chance(1.0 if size <= 2 else 0.4, size)
        self.turn = self.turn + 1
        one = position == self.turn % size
        space = np.array([f.axis is not None and f.axis != self.time for f in mixture.features])
        several = np.where(self.chance(0.3), space, self.chance(0.85, size))
        several |= one & ~several.any(axis=-1, keepdims=True)
        return np.where(self.chance(self.single_share), one, several)

    def weights(self, mixture: Mixture, spread: np.ndarray) -> np.ndarray:
        size, rng = len(mixture.features), self.rng
        periodic = self.trait(mixture, "periodic")
        harmonic = np.pi / 2 * rng.choice(_HARMONICS, (*self.batch, size))
        waves = np.where(self.chance(0.5), harmonic, self.log_uniform(0.5, 12, size))
        sizes = np.where(periodic, waves, self.log_uniform(0.2, 4, size)) / spread
        constant = rng.choice(self.constants, sizes.shape) ** rng.choice([1, 0.5, -1], sizes.shape)
        plausible = (constant * spread > 0.1) & (constant * spread < 40)
        sizes = np.where(plausible & self.chance(0.2, size), constant, sizes)
        if mixture.features[0].odds:  # A parameter is mostly the whole rate.
            sizes = np.where(self.chance(_WHOLE_RATE), 1.0, sizes)
        for k, feature in enumerate(mixture.features):
            if feature.axis and self.sampled.hints.rates:
                hint = self.hinted_rate(feature.axis.name)
                usable = periodic[..., 0] | (hint * spread[..., k] < 40)
                usable &= self.hinted[..., 0] & (hint > 0)
                sizes[..., k] = np.where(usable, hint, sizes[..., k])
        upward = np.where(self.trait(mixture, "positive"), 0.8, 0.5)
        weights = np.where(rng.random(sizes.shape) < upward, sizes, -sizes)
        # Equal weights in space give the radial and diagonal functions.
        space = [k for k, f in enumerate(mixture.features) if f.axis and f.axis != self.time]
        if len(space) > 1 and _has_one_for_each_axis(mixture):
            weights[..., space] = np.where(
                self.chance(0.4), weights[..., space[:1]], weights[..., space]
            )
        return weights

    def hinted_rate(self, name: str) -> np.ndarray:
        """Return a rate that the statement gives a coordinate, or zero for no hint.

        A coordinate without one may borrow another's, times a constant, as a wave's frequency does.
        """
        rates, rng = self.sampled.hints.rates, self.rng
        if name in rates:
            return rng.choice(rates[name], self.batch)
        borrowed = rng.choice(np.concatenate(list(rates.values())), self.batch)
        factor = rng.choice(self.constants, self.batch) ** rng.choice([1, 0.5], self.batch)
        return borrowed * factor * self.chance(0.6)[..., 0]

    def bias(self, mixture: Mixture, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        width = high - low
        crossing = -(low + width * self.rng.uniform(-0.1, 1.1, low.shape))
        if mixture.role == "factor":
            return np.where(self.chance(0.8), 0, crossing * self.rng.choice([1, -1], low.shape))
        near_origin = (low < width) & (high > -width)
        plain = np.where(near_origin & self.chance(0.6), 0, crossing)
        phase = np.where(self.chance(0.8), self.rng.choice([0, np.pi / 2], low.shape), crossing)
        lifted = width * self.log_uniform(0.03, 2) - low
        positive = np.where((low > 0) & self.chance(0.6), 0, lifted)
        chosen = np.where(self.trait(mixture, "periodic"), phase, plain)
        return np.where(self.trait(mixture, "positive"), positive, chosen)
