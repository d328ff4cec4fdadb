"""Formulas that give each component of a long vector its own constants.

An expansion is  g + f1(t)*s1(x) + f2(t)*s2(x) + ...,  or the exponential of that. Each s is a sum
of a different function of each component, and may hold a full quadratic form.
"""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.calculus import derivative
from fexlit.expression.matrices import Matrix
from fexlit.expression.nodes import Coordinate, Node, call
from fexlit.expression.program import evaluate_all
from fexlit.expression.vectors import sum_over

# A group of terms is left out if it is below this share of the whole.
_NEGLIGIBLE = 1e-12


class Outline(NamedTuple):
    """What an expansion has.

    Attributes:
        times: The number of functions of time.
        haste: How many times faster than the whole span the first changes are; 0 for no faster.
        waves: The bounded functions of each component, beside its first and second power.
    """

    is_log: bool = False
    times: int = 1
    haste: int = 0
    waves: int = 0
    has_form: bool = False

    def size(self, dim: int) -> int:
        return self.times * (1 + dim * (2 + self.waves) + self.has_form * dim * (dim - 1) // 2)


class Setting(NamedTuple):
    """The vector with its middle and spread, and with time, the share of it since the data.

    The functions of time are named by the `letter`.
    """

    vector: Coordinate
    middle: Node
    spread: Node
    time: Coordinate | None
    elapsed: Node
    letter: str


class Generator(NamedTuple):
    """The operator  rate*v_t + drift.grad(v) + trace(covariance @ hess(v))/2 + growth*v.

    Off its diagonal, the covariance is a sum over `correlated` of scale_i*scale_j*matrix_ij.
    """

    rate: np.ndarray
    drift: np.ndarray
    variances: np.ndarray
    correlated: list[tuple[np.ndarray, np.ndarray]]
    growth: np.ndarray

    @classmethod
    def identity(cls, count: int) -> "Generator":
        nothing = np.zeros((count, 1))
        return cls(nothing, nothing, nothing, [], nothing + 1)

    def take(self, rows: slice) -> "Generator":
        correlated = [(scale[rows], matrix) for scale, matrix in self.correlated]
        return Generator(
            self.rate[rows], self.drift[rows], self.variances[rows], correlated, self.growth[rows]
        )


@dataclass(frozen=True)
class Expansion:
    setting: Setting
    outline: Outline

    @cached_property
    def _of_time(self) -> list[Node]:
        """Chebyshev polynomials as products, which lose no digits, and vanish with the data."""
        if self.setting.time is None:
            return [nodes.ONE]
        haste, elapsed = self.outline.haste, self.setting.elapsed
        share = (
            nodes.part(f"{self.setting.letter}0", (1 + haste) * elapsed / (1 + haste * elapsed))
            if haste
            else elapsed
        )
        return [
            nodes.mul(share, *[share - Fraction(f"{root:.3f}") for root in roots])
            for count in range(self.outline.times)
            for roots in [np.cos((np.arange(count) + 0.5) * np.pi / (2 * count or 1)) ** 2]
        ]

    @cached_property
    def _of_components(self) -> list[Node]:
        offset = nodes.coordinate(self.setting.vector) - self.setting.middle
        angle = call("atan", offset / self.setting.spread)
        waves = range(1, self.outline.waves + 1)
        return [offset, offset**2, *[call("sin" if m % 2 else "cos", m * angle) for m in waves]]

    @cached_property
    def _with_slopes(self) -> list[Node]:
        time, vector = self.setting.time, self.setting.vector
        rates = [derivative(f, time) if time else nodes.ZERO for f in self._of_time]
        slopes = [derivative(f, vector) for f in self._of_components]
        curvatures = [derivative(f, vector) for f in slopes]
        return [*self._of_time, *rates, *self._of_components, *slopes, *curvatures]

    def applied(self, operator: Generator, points: np.ndarray) -> np.ndarray:
        """Return (points, constants): the operator applied to the function of each constant."""
        count, dim, times = len(points), self.setting.vector.size, self.outline.times
        found = evaluate_all(self._with_slopes, points)
        in_time = np.hstack([np.broadcast_to(f, (count, 1)) for f in found[: 2 * times]])
        each = np.stack([np.broadcast_to(f, (count, dim)) for f in found[2 * times :]], axis=1)
        values, slopes, curvatures = np.split(each, 3, axis=1)
        moved = operator.drift[:, None] * slopes + operator.variances[:, None] / 2 * curvatures
        plain = [np.ones((count, 1)), values.reshape(count, -1)]
        changed = [np.zeros((count, 1)), moved.reshape(count, -1)]
        if self.outline.has_form:
            (i, j), x = np.triu_indices(dim, 1), values[:, 0]
            drift = np.broadcast_to(operator.drift, x.shape)
            shared = sum(s[:, i] * s[:, j] * matrix[i, j] for s, matrix in operator.correlated)
            plain.append(x[:, i] * x[:, j])
            changed.append(drift[:, i] * x[:, j] + drift[:, j] * x[:, i] + shared)
        of_time, rates = np.hsplit(in_time, 2)
        weights = np.stack([operator.growth * of_time + operator.rate * rates, of_time], axis=2)
        return (weights @ np.stack([np.hstack(plain), np.hstack(changed)], axis=1)).reshape(
            count, -1
        )

    def formula(self, constants: np.ndarray, sizes: np.ndarray | None = None) -> Node:
        """Return the sum. With the `sizes` of the functions, negligible groups are left out."""
        dim, times = self.setting.vector.size, self.outline.times
        edges = 1 + dim * np.arange(len(self._of_components) + 1)
        effects = np.abs(constants * (np.inf if sizes is None else sizes))
        is_used = np.nan_to_num(effects) > _NEGLIGIBLE * (0 if sizes is None else effects.sum())
        terms = []
        rows = zip(
            self._of_time, constants.reshape(times, -1), is_used.reshape(times, -1), strict=True
        )
        for k, (of_time, row, used) in enumerate(rows, 1):
            constant, *vectors, pairs = (
                group if mask.any() else None
                for group, mask in zip(np.split(row, edges), np.split(used, edges), strict=True)
            )
            inner = [] if constant is None else [nodes.number(float(constant[0]))]
            if pairs is not None:
                matrix, x = np.zeros((dim, dim)), self._of_components[0]
                matrix[np.triu_indices(dim, 1)] = pairs / 2
                matrix += matrix.T + np.diag(np.zeros(dim) if vectors[1] is None else vectors[1])
                # Its factor marks the form as fitted, which the entries of a matrix are not.
                unit, vectors[1] = float(np.abs(matrix).max()), None
                applied = nodes.make("matvec", Matrix(matrix / unit), (x,))
                inner.append(unit * sum_over(x * applied, dim))
            weighted = zip(vectors, self._of_components, strict=True)
            singles = nodes.add(*[nodes.weights(w) * f for w, f in weighted if w is not None])
            whole = nodes.add(*inner, sum_over(singles, dim))
            terms.append(
                nodes.part(f"{self.setting.letter}{k}", of_time) * whole
                if times > 1
                else of_time * whole
            )
        return nodes.add(*terms)
