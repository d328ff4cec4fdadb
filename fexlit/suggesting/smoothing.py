"""What diffusion makes of a kink or a jump in the initial data, shortly after the start.

If h moves with variance v in unit time, then after a time s, with w = sqrt(2*v*s), sign(h) has
become erf(h/w), and |h| has become h*erf(h/w) + w*exp(-(h/w)^2)/sqrt(pi).
"""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.functions import heaviside
from fexlit.expression.nodes import POINT, VECTOR, Node, call
from fexlit.expression.program import evaluate
from fexlit.expression.substituting import rewrite
from fexlit.expression.vectors import max_over, sum_over
from fexlit.geometry import sampling
from fexlit.geometry.singularities import gradient_at
from fexlit.problem.linearised import Diffusion
from fexlit.problem.problem import Problem
from fexlit.problem.region import initial_conditions
from fexlit.reasons import Declined, Reason
from fexlit.seeding import generator
from fexlit.suggesting.shapes import distance, rounded

_POINTS = 256
# Keeps h/w from being 0/0 at the start.
LEAST_WIDTH = Fraction(1, 10**30)


class Front(NamedTuple):
    """Where `level` is zero, a layer of the given `width` spreads."""

    level: Node
    width: Node

    @property
    def step(self) -> Node:
        return call("erf", self.level / self.width)

    @property
    def bump(self) -> Node:
        return call("exp", -((self.level / self.width) ** 2))

    @property
    def similarity(self) -> Node:
        """A bounded function of level/width, nearly linear across the layer."""
        return self.level / (self.level**2 + 4 * self.width**2) ** nodes.HALF


class Spreading:
    """How fast things spread from the initial data of a problem that is a diffusion."""

    def __init__(self, problem: Problem, amplitude: float) -> None:
        self.domain, initial = (
            problem.domain,
            initial_conditions(problem.conditions, problem.domain),
        )
        if len(initial) != 1 or self.domain.time is None:
            raise Declined(Reason.NO_INITIAL_VALUE)
        side = initial[0].place.side
        self.elapsed = distance(self.domain, self.domain.time, side) or nodes.ZERO
        self._diffusion = Diffusion(problem.equation.form, self.domain, 2 * side - 1)
        count = sampling.affordable(self.domain, _POINTS, 100_000)
        self._points = sampling.uniform(self.domain, count, generator("spreading"))
        with np.errstate(all="ignore"):
            self._motion = self._diffusion.motion(nodes.number(amplitude / 2), self._points)
        if not self._motion.variances().any():
            raise Declined(Reason.NO_DIFFUSION)

    def _variances(self, level: Node) -> np.ndarray:
        """Return the variance that a level gains in unit time, at each sampled point."""
        gradient = gradient_at(level, self.domain, self._points)
        variance = np.zeros(len(self._points))
        for columns, scale, root in self._motion.noises:
            slopes = gradient[:, columns] * scale
            if root is not None:
                slopes = slopes @ root if root.ndim == 2 else np.einsum("ni,nij->nj", slopes, root)
            variance += (slopes**2).sum(axis=1)
        return variance

    def unevenness(self, level: Node) -> float:
        """Return how much the rate at which a level spreads varies, as a share of its mean."""
        with np.errstate(all="ignore"):
            variances = self._variances(level)
            return float(np.nan_to_num(variances.std() / variances.mean(), nan=np.inf))

    def width_along(self, level: Node) -> Node | None:
        rate = self.rate_along(level)
        return rounded(rate, 3) * (self.elapsed**nodes.HALF + LEAST_WIDTH) if rate else None

    def rate_along(self, level: Node) -> float | None:
        """Return w after unit time, from a level's variance at the nearest sampled points."""
        with np.errstate(all="ignore"):
            if level.flags & VECTOR:
                level = max_over(level, self.domain.vector.size if self.domain.vector else 1)
            nearest = np.argsort(np.abs(evaluate(level, self._points)))[: len(self._points) // 10]
            rate = np.sqrt(2 * np.median(self._variances(level)[nearest]))
        return float(rate) if 0 < rate < np.inf else None

    def after_jumps(self, jumps: dict[Node, Node], gap: Node) -> Node:
        """Return what jumps of a wall's value, by the time elapsed, become at a distance."""
        rate, terms = rounded(self.rate_along(gap) or 0.0, 3), []
        for moment, height in jumps.items():
            since = self.elapsed - moment
            width = rate * (call("abs", since) ** nodes.HALF + LEAST_WIDTH)
            terms.append(height * heaviside(since) * call("erfc", gap / width))
        return nodes.add(*terms)

    def soft_maximum(self, node: Node, softness: Fraction) -> Node | None:
        """Return a smooth function that starts as a largest component, and then rises above it."""
        if (width := self.width_along(node)) is None:
            return None
        scale = width * softness
        return node + scale * call(
            "log", sum_over(call("exp", (node.args[0] - node) / scale), node.value)
        )

    def smoothed(self, data: Node) -> tuple[Node, list[Front]]:
        """Return data with each kink and jump spread out, and the fronts that are scalars."""
        fronts: list[Front] = []

        def rule(node: Node) -> Node:
            if node.kind == "max":
                return self.soft_maximum(node, Fraction(1, 3)) or node
            if node.kind != "call" or node.value not in ("abs", "sign"):
                return node
            if (width := self.width_along(node.args[0])) is None:
                return node
            front = Front(node.args[0], width)
            fronts.extend([] if node.flags & VECTOR else [front])
            if node.value == "sign":
                return front.step
            return front.level * front.step + width * front.bump / nodes.PI**nodes.HALF

        return rewrite(data, rule, POINT), list(dict.fromkeys(fronts))
