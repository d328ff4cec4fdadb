"""The natural size of the solution and of each residual, which makes fits independent of units.

A probe function with the wavelengths of the domain and the data goes through each statement. The
amplitude at which its effect matches the data is the size of the solution, and its effect at that
amplitude is the size of the residual.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import lru_cache
from itertools import product
from math import factorial

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.calculus import derivative, substitute
from fexlit.expression.nodes import Node
from fexlit.expression.program import compiled, evaluate
from fexlit.expression.systems import joined, number_of, unknowns_in
from fexlit.expression.vectors import sum_over
from fexlit.functionals.blocks import Block, block_at, condition_block
from fexlit.geometry import sampling
from fexlit.geometry.domain import Domain
from fexlit.problem.conditions import Condition
from fexlit.seeding import generator

_AMPLITUDES = 10 ** np.arange(-60, 60.1, 0.25)
_PROBES = 6
# About a solution, a probe has this share of its natural size, and derivatives count to this order.
_SLIGHT, _ORDERS = 1e-6, 3
# From points and an order to that derivative of each unknown, (points, unknowns).
Derivatives = Callable[[np.ndarray, int], np.ndarray]


def _typical(values: np.ndarray) -> np.ndarray:
    """Return the root mean square along the last axis, without the pull of a few huge values."""
    sizes = np.nan_to_num(np.abs(values), nan=0.0, posinf=1e150).clip(max=1e150)
    cap = np.quantile(sizes, 0.95, axis=-1, keepdims=True)
    return np.sqrt(np.mean(np.where(cap > 0, np.minimum(sizes, cap), sizes) ** 2, axis=-1))


@lru_cache(maxsize=64)
def _probed(form: Node, domain: Domain, ratios: tuple[float, ...], is_slight: bool) -> Node:
    phase = nodes.parameter(1)
    for k, axis in enumerate(domain.axes):
        x = nodes.coordinate(axis)
        phase += nodes.parameter(2 + k) * (sum_over(x, axis.size) if axis.size else x)
    waves = [(1.2 + nodes.call("sin", phase + k)) / 2.2 for k in range(len(ratios))]
    probes = [nodes.parameter(0) * (Fraction(r) * w) for r, w in zip(ratios, waves, strict=True)]
    for k, n in product(range(len(ratios)), range(_ORDERS * is_slight)):
        offset = nodes.coordinate(domain.axes[0]) - nodes.data("here")
        probes[k] += nodes.data(f"about {k} {n}") * offset**n
    return substitute(form, joined(probes))


@dataclass(frozen=True, eq=False)
class Scales:
    """The size of the solution, and of the residual of each statement.

    In a system, `ratios` has the size of each unknown as a share of `amplitude`. With `about`, the
    probes are slight changes of that solution of an ODE, and their effect is scaled up.
    """

    amplitude: float
    residuals: list[float]
    domain: Domain
    probes: np.ndarray
    ratios: tuple[float, ...] = (1.0,)
    about: Derivatives | None = None

    def response(self, block: Block, amplitudes: np.ndarray) -> np.ndarray:
        """Return how much the probes change a form, by amplitude and point."""
        values = np.zeros((2 * len(amplitudes), _PROBES, 1 + self.probes.shape[1]))
        values[..., 0] = np.concatenate([amplitudes, amplitudes / 2])[:, None]
        values[..., 1:] = self.probes
        data = dict(block.data) | {"source": np.zeros_like(block.data["source"])}
        if self.about:
            data["here"] = block.points
            for n in range(_ORDERS):
                for k, column in enumerate(self.about(block.points[:, 0], n).T / factorial(n)):
                    data[f"about {k} {n}"] = column[:, None].copy()
            values[..., 0] *= _SLIGHT
        probed = _probed(block.form, self.domain, self.ratios, bool(self.about))
        effects = compiled(probed).on_arrays(block.points, data, values)[0][..., 0]
        # A form that none of the probed unknowns enters has no axes for them.
        full, half = np.split(np.broadcast_to(effects, (*values.shape[:2], len(block.points))), 2)
        with np.errstate(all="ignore"):
            squares = (full - half) ** 2
            means = np.nansum(squares, axis=1) / (~np.isnan(squares)).sum(axis=1)
        return 2 * np.sqrt(means) / (_SLIGHT if self.about else 1)

    def pointwise(self, block: Block, statement: int) -> np.ndarray:
        """Return a statement's scale at each point; it is larger where the data are singular."""
        local = np.nan_to_num(self.response(block, np.array([self.amplitude]))[0], posinf=0)
        source = np.abs(block.data["source"][:, 0])
        return np.maximum(self.residuals[statement], np.maximum(local / 4, source / 30))


def _blocks(
    statements: list[Condition], domain: Domain, unknowns: int, rng: np.random.Generator
) -> list[Block]:
    count = sampling.affordable(domain, 96, 400_000)
    inner = sampling.revealing(domain, count, rng, 2)[: count * 5 // 6]
    blocks = [block_at(equation, domain, inner) for equation in statements[:unknowns]]
    return blocks + [condition_block(c, domain, count, rng) for c in statements[unknowns:]]


def scales_about(
    scales: Scales, statements: list[Condition], solution: Derivatives, sizes: np.ndarray
) -> Scales:
    """Return the scales of an ODE whose solution, and the size of each unknown, are known."""
    amplitude, ratios = float(sizes.max()), tuple((sizes / sizes.max()).tolist())
    found = replace(scales, amplitude=amplitude, ratios=ratios, about=solution)
    residuals = [
        max(_effect(found, block, amplitude), float(_typical(block.data["source"][:, 0]))) or 1.0
        for block in _blocks(statements, scales.domain, len(sizes), generator("scales"))
    ]
    return replace(found, residuals=residuals)


def _effect(prober: Scales, block: Block, amplitude: float) -> float:
    return float(_typical(prober.response(block, np.array([amplitude])))[0])


def measure_scales(statements: list[Condition], domain: Domain, unknowns: int = 1) -> Scales:
    rng = generator("scales")
    blocks = _blocks(statements, domain, unknowns, rng)
    wavenumbers = _wavenumbers(statements, blocks, domain)
    spread = rng.uniform(0.7, 1.3, (_PROBES, len(wavenumbers)))
    signs = rng.choice([-1, 1], spread.shape)
    probes = np.hstack([np.linspace(0, 5, _PROBES)[:, None], signs * spread * wavenumbers])
    prober = Scales(1.0, [], domain, probes)
    sources = [float(_typical(block.data["source"][:, 0])) for block in blocks]
    if unknowns > 1:
        return _of_a_system(prober, blocks, sources, unknowns)
    responses = [_by_amplitude(prober, block) for block in blocks]
    # An amplitude counts only if smaller ones fall short; a bounded term may never get there.
    reached = [np.argmax(r >= s) for r, s in zip(responses, sources, strict=True) if s > 0]
    level = max(reached, default=0) or int(np.argmin(np.abs(_AMPLITUDES - 1)))
    residuals = [
        max(float(response[level]) * (response[level] < 1e149), source) or 1.0
        for response, source in zip(responses, sources, strict=True)
    ]
    return Scales(float(_AMPLITUDES[level]), residuals, domain, probes)


def _by_amplitude(prober: Scales, block: Block) -> np.ndarray:
    chunks = np.array_split(_AMPLITUDES, 1 + prober.domain.width // 30)[: len(_AMPLITUDES)]
    return np.concatenate([_typical(prober.response(block, chunk)) for chunk in chunks])


def _of_a_system(prober: Scales, blocks: list[Block], sources: list[float], count: int) -> Scales:
    """Size each unknown by its own data, or else by what it must balance in a shared statement."""
    sizes, used = np.zeros(count), [set(map(number_of, unknowns_in(b.form))) for b in blocks]

    def effect(block: Block) -> float:
        return _effect(replace(prober, ratios=tuple(sizes)), block, 1.0) if sizes.any() else 0.0

    def matching(unknown: int, block: Block, size: float) -> list[float]:
        alone = replace(prober, ratios=tuple(np.eye(count)[unknown]))
        level = np.argmax(_by_amplitude(alone, block) >= size) if size > 0 else 0
        return [_AMPLITUDES[level]] if level else []

    for k in range(count):
        unshared = [(b, s) for b, s, u in zip(blocks, sources, used, strict=True) if u == {k}]
        sizes[k] = max((size for pair in unshared for size in matching(k, *pair)), default=0)
    for k in [*range(count)] * 2:
        shared = [] if sizes[k] else [n for n in range(len(blocks)) if k in used[n]]
        found = [matching(k, blocks[n], max(sources[n], effect(blocks[n]))) for n in shared]
        sizes[k] = sizes[k] or min((size for unshared in found for size in unshared), default=0)
    sizes[sizes == 0] = sizes.max() or 1.0
    effects = [effect(block) for block in blocks]
    residuals = [max(e * (e < 1e149), s) or 1.0 for e, s in zip(effects, sources, strict=True)]
    ratios = tuple((sizes / sizes.max()).tolist())
    return replace(prober, amplitude=float(sizes.max()), residuals=residuals, ratios=ratios)


def _wavenumbers(statements: list[Condition], blocks: list[Block], domain: Domain) -> np.ndarray:
    """Return, for each axis, a wavenumber between the domain's lowest and that of the data.

    The data's own would let slow errors in the equation pass; the lowest favours the zero function.
    """
    found = []
    for axis in domain.axes:
        lowest = np.pi / 2 / domain.half_widths[axis.column] / np.sqrt(axis.size or 1)
        best = lowest
        for condition, block in zip(statements, blocks, strict=True):
            variation = _typical(block.data["source"][:, 0] - np.median(block.data["source"]))
            varies = variation > 1e-9 * np.abs(block.data["source"]).max()
            if varies and condition.place.axis != axis and not axis.size:
                slopes = evaluate(derivative(condition.source, axis), block.points, block.data)
                best = max(best, min(_typical(slopes.ravel()) / variation, 100 * lowest))
        found.append(np.sqrt(lowest * best))
    return np.array(found)
