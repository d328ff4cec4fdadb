"""The Ritz and weak forms of -a*lap(u) + c*u = f with Dirichlet conditions."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from fexlit.deferred import torch
from fexlit.errors import require
from fexlit.expression import nodes
from fexlit.expression.calculus import derivative, substitute
from fexlit.expression.nodes import UNKNOWN, Node, U
from fexlit.expression.program import evaluate
from fexlit.expression.vectors import sum_over
from fexlit.functionals.blocks import Block
from fexlit.functionals.functional import LeastSquares, PointCounts
from fexlit.geometry import sampling
from fexlit.geometry.domain import Domain
from fexlit.problem.problem import Problem
from fexlit.seeding import generator


class Elliptic(NamedTuple):
    """The equation -lap(u) + c*u = f, and the factor that the form as written has on it."""

    c: Node
    f: Node
    factor: float


def contracted(domain: Domain, vectors: Sequence[Node]) -> Node:
    """Add up one expression for each axis, over its components if it is the vector."""
    pairs = zip(domain.axes, vectors, strict=True)
    return nodes.add(*[sum_over(v, axis.size) if axis.size else v for axis, v in pairs])


def gradient_squared(domain: Domain) -> Node:
    return contracted(domain, [derivative(U, axis) ** 2 for axis in domain.axes])


def as_elliptic(form: Node, domain: Domain, name: str) -> Elliptic:
    """Read off the coefficients with simple functions, and check them with a complicated one."""
    refusal = f"the {name} functional needs an equation of the form -a*lap(u) + c*u = f"
    require(len(domain.space) == domain.width, f"{refusal}, without time")
    rng = generator("elliptic")
    points = sampling.uniform(domain, 32, rng)
    scaled = [
        nodes.coordinate(axis) * (rng.uniform(0.5, 1.5) / domain.half_widths[axis.column])
        for axis in domain.axes
    ]
    probe = 2 + nodes.call("sin", contracted(domain, scaled) / domain.width**0.5 + 0.3)
    laplacian = contracted(domain, [derivative(derivative(probe, a), a) for a in domain.axes])
    source = substitute(form, nodes.ZERO)
    reaction = substitute(form, nodes.ONE) - source
    rest = evaluate(substitute(form, probe) - source - reaction * probe, points)
    diffusion = -rest / evaluate(laplacian, points)
    factor = float(np.median(diffusion))
    constant = factor != 0 and np.allclose(diffusion, factor, rtol=1e-6, atol=0)
    require(constant, f"{refusal}, with a constant a; this one is nonlinear or has other terms")
    return Elliptic(reaction / factor, -source / factor, factor)


def _require_dirichlet(problem: Problem, name: str) -> None:
    require(problem.domain.is_bounded, f"the {name} functional needs a bounded domain")
    require(problem.conditions, f"the {name} functional needs Dirichlet conditions")
    for condition in problem.conditions:
        unknown = [t for t in nodes.terms_of(condition.form) if t.flags & UNKNOWN]
        is_value = len(unknown) == 1 and nodes.split_coefficient(unknown[0])[1] is U
        require(
            is_value and condition.place.kind in ("boundary", "holes", "face"),
            f"the {name} functional takes Dirichlet conditions only, not '{condition.text}'",
        )


class Ritz(LeastSquares):
    """The mean of |grad u|^2/2 + c*u^2/2 - f*u, plus `penalty` times the conditions.

    The penalty leaves an error of the order of 1/penalty on the boundary.
    """

    is_sum_of_squares = False

    def __init__(self, problem: Problem, penalty: float, counts: PointCounts) -> None:
        super().__init__(problem)
        c, f, factor = as_elliptic(problem.equation.form, self.domain, "ritz")
        _require_dirichlet(problem, "ritz")
        self.energy = gradient_squared(self.domain) / 2 + c * U**2 / 2 - f * U
        self.energy_scale = self.amplitude * self.scales.residuals[0] / abs(factor)
        self.penalty, self.counts = penalty, counts

    def blocks(self, counts: PointCounts, rng: np.random.Generator) -> list[Block]:
        points, weights = sampling.quadrature(self.domain, counts.interior, rng)
        energy = Block(self.energy, points, weights / self.energy_scale, role="equation")
        return [energy, *[b.scaled(self.penalty**0.5) for b in self.condition_blocks(counts, rng)]]

    def loss(self, blocks: Sequence[Block], rows: Sequence[torch.Tensor]) -> torch.Tensor:
        return rows[0].sum(dim=-1) + super().loss(blocks[1:], rows[1:])


class Weak(LeastSquares):
    """The largest a(u, v)^2 / |v|^2 over test functions v, plus the conditions.

    Here a(u, v) is the mean of grad u . grad v + c*u*v - f*v. The test space is spanned by the sine
    modes of the box; they are orthonormal, so the maximum is the sum of a(u, v_k)^2.
    """

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        c, f, factor = as_elliptic(problem.equation.form, self.domain, "weak")
        _require_dirichlet(problem, "weak")
        require(
            sampling.has_exact_quadrature(self.domain),
            "the weak functional needs a box of at most 3 dimensions, without holes",
        )
        fluxes = [derivative(U, a) * nodes.data(f"v_{a.name}", a.size) for a in self.domain.axes]
        self.form = contracted(self.domain, fluxes) + (c * U - f) * nodes.data("v")
        self.scale = self.scales.residuals[0] / abs(factor)

    def blocks(self, counts: PointCounts, rng: np.random.Generator) -> list[Block]:
        return [self._tested(counts.interior, rng), *self.condition_blocks(counts, rng)]

    def _tested(self, count: int, rng: np.random.Generator) -> Block:
        domain, width = self.domain, self.domain.width
        highest = min(max(2, round((count / 4) ** (1 / width))), (32, 7, 3)[width - 1])
        points, weights = sampling.quadrature(domain, (2 * highest + 10) ** width, rng)
        modes = np.array(list(product(range(1, highest + 1), repeat=width)))
        rates = (modes * np.pi / (2 * domain.half_widths))[:, None]
        phases = rates * (points - domain.limits[0])
        sines = 2**0.5 * np.sin(phases)
        others = np.stack([np.delete(sines, k, -1).prod(-1) for k in range(width)], axis=-1)
        slopes = (2**0.5 * rates * np.cos(phases) * others).reshape(-1, width)
        data = {f"v_{a.name}": slopes[:, domain.columns(a)].copy() for a in domain.axes}
        data["v"] = sines.prod(axis=-1).reshape(-1, 1)
        repeated = np.tile(points, (len(modes), 1)), np.tile(weights, len(modes)) / self.scale
        return Block(self.form, *repeated, data, "equation", group=len(points))
