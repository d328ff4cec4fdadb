"""Functionals for the smallest eigenvalue of A u = gamma B u, and its estimate."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from fexlit.errors import require
from fexlit.expression import nodes
from fexlit.expression.calculus import substitute
from fexlit.expression.nodes import Node, U
from fexlit.expression.program import evaluate
from fexlit.expression.substituting import replace_nodes
from fexlit.functionals.audit import Audit, Auditor
from fexlit.functionals.blocks import SOURCE, Block, condition_block
from fexlit.functionals.functional import Functional, PointCounts
from fexlit.functionals.importance import focus
from fexlit.functionals.scales import measure_scales
from fexlit.functionals.variational import as_elliptic, contracted, gradient_squared
from fexlit.geometry import sampling
from fexlit.geometry.domain import Domain, Place
from fexlit.geometry.landmarks import find_landmarks
from fexlit.geometry.singularities import gradient_at
from fexlit.problem.conditions import Condition
from fexlit.problem.contents import EIGENVALUE
from fexlit.problem.problem import Problem
from fexlit.seeding import generator

# The paper cuts an unbounded domain down to this many units either side.
PAPER_CUT = 3
# In half-widths of the sampled region: far enough for exp(-|x|) to be below round-off.
_FAR = 25
_EMPTY, _BESIDE_A_WALL = 1e-6, 0.05
_CLIMBERS, _CLIMBING_STEPS = 4, 40


class Estimate(NamedTuple):
    """An eigenvalue, its standard error from sampling, and the variance of A u / B u."""

    value: float
    standard_error: float
    variance: float


def with_eigenvalue(condition: Condition, value: Node) -> Condition:
    left, right = (replace_nodes(side, {EIGENVALUE: value}) for side in condition[1:3])
    weak = replace_nodes(condition.weak_form, {EIGENVALUE: value})
    return condition._replace(left=left, right=right, with_impulses=weak)


def operators_of(problem: Problem) -> tuple[Node, Node]:
    """Return the forms A u and B u, after checking that the problem is linear and homogeneous."""
    require(problem.eigenvalue, "this functional is for problems with an 'eigenvalue'")
    at = [with_eigenvalue(problem.equation, nodes.number(k)).form for k in range(3)]
    domain = problem.domain
    points = sampling.uniform(domain, 16, generator("linear"))
    scaled = [nodes.coordinate(a) / float(domain.half_widths[a.column]) for a in domain.axes]
    probe = 2 + nodes.call("sin", contracted(domain, scaled) + 0.3)
    first, second, third = (evaluate(substitute(form, probe), points) for form in at)
    doubled = evaluate(substitute(at[1], 2 * probe), points)
    size = np.abs([first, second, third]).max()
    linear = np.allclose(first + third, 2 * second, rtol=0, atol=1e-9 * size)
    require(linear, "the equation must be linear in the eigenvalue")
    linear = np.allclose(doubled, 2 * second, rtol=0, atol=1e-9 * size)
    require(linear, "an eigenproblem must be linear in u, with no source term")
    for condition in problem.conditions:
        homogeneous = condition.source is nodes.ZERO and condition.place.kind != "average"
        require(
            homogeneous, f"an eigenproblem needs homogeneous conditions, not '{condition.text}'"
        )
    varying = [t for t in nodes.terms_of(problem.equation.form) if EIGENVALUE in nodes.walk(t)]
    without, with_one = (
        replace_nodes(nodes.add(*varying), {EIGENVALUE: v}) for v in (nodes.ZERO, nodes.ONE)
    )
    return at[0], without - with_one


def _finite_conditions(problem: Problem) -> list[Condition]:
    """Leave out conditions at infinity: decay is demanded of every eigenfunction anyway."""
    limits = problem.domain.limits

    def is_finite(condition: Condition) -> bool:
        kind, axis, side = condition.place
        if kind == "face" and axis:
            return bool(np.isfinite(limits[side, axis.column]))
        return kind != "boundary" or bool(np.isfinite(limits[:, problem.domain.space]).any())

    interfaces = [with_eigenvalue(condition, nodes.ZERO) for condition in problem.interfaces]
    return [condition for condition in problem.conditions if is_finite(condition)] + interfaces


class LocalEigenvalue(Functional):
    """The variance of A u / B u over points drawn by importance; it is zero for an eigenfunction.

    The ground state is the eigenfunction that has no node and that decays at infinity. It is
    normalised to 1 at the point where the density is centred.
    """

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.operator, self.mass = operators_of(problem)
        self.local = self.operator / self.mass
        self.conditions = _finite_conditions(problem)
        self.domain = focus(problem.domain, self.conditions, self.local)
        statements = [with_eigenvalue(problem.equation, nodes.ZERO), *self.conditions]
        self.scales = measure_scales(statements, self.domain)
        self.samples = sampling.uniform(
            self.domain, sampling.affordable(self.domain, 512), generator("nodes")
        )
        weight = np.median(np.abs(evaluate(substitute(self.mass, nodes.ONE), self.samples)))
        self.eigenvalue_scale = self.scales.residuals[0] / (weight or self.scales.residuals[0])
        self.anchor = self._anchor()
        self.far = self._far_points()
        self._auditor = Auditor(statements, self.scales)

    def _anchor(self) -> np.ndarray:
        anchor = self.domain.middle[None].copy()
        for axis, marginal in self.domain.marginals.items():
            anchor[:, self.domain.columns(axis)] = marginal.quantile(np.array(0.5))
        options = (
            np.concatenate([anchor, self.samples])
            if self.domain.holes or self.domain.cut
            else anchor
        )
        return options[[self.domain.depth(options).argmax()]]

    def _far_points(self) -> np.ndarray:
        offsets = self.samples[:12] - self.anchor
        unbounded = np.isinf(np.where(offsets > 0, *self.domain.limits[::-1]))
        single = np.arange(self.domain.width) == np.arange(12)[:, None] % self.domain.width
        moved = np.concatenate([unbounded[:4], unbounded & single])
        outward = np.sign(np.concatenate([offsets[:4], offsets])) * self.domain.half_widths * moved
        return np.unique(self.anchor + _FAR * outward[moved.any(axis=1)], axis=0)

    def blocks(self, counts: PointCounts, rng: np.random.Generator) -> list[Block]:
        points = sampling.uniform(self.domain, counts.interior, rng)
        weights = np.full(len(points), len(points) ** -0.5 / self.eigenvalue_scale)
        blocks = [Block(self.local, points, weights, role="equation", centered=True)]
        for condition, scale in zip(self.conditions, self.scales.residuals[1:], strict=True):
            block = condition_block(condition, self.domain, 2 * counts.boundary, rng)
            blocks.append(block.scaled(1 / scale))
        # u is 1 at the anchor, and 0 far out along every unbounded direction.
        pinned = np.concatenate([self.anchor, self.far])
        source = -np.eye(len(pinned), 1)
        return [*blocks, Block(U + SOURCE, pinned, np.ones(len(pinned)), {"source": source})]

    def admits(self, formula: Node) -> bool:
        values = evaluate(formula, self.samples)
        far = np.abs(evaluate(formula, self.far)) if len(self.far) else 0
        one_sign = (values > 0).all() or (values < 0).all()
        decays = np.all(far < 1e-3 * np.abs(values).max())
        return bool(one_sign and decays) and not self._climbs_away(formula, values)

    def _climbs_away(self, formula: Node, values: np.ndarray) -> bool:
        """Whether going uphill leads far out: the few far points miss a single rising direction."""
        domain = self.domain
        if domain.is_bounded or domain.width == 1:
            return False
        points, heights = self.samples[:_CLIMBERS].copy(), np.abs(values[:_CLIMBERS])
        strides, sign = np.full((len(points), 1), 0.3), np.sign(values[0])
        with np.errstate(all="ignore"):
            for _ in range(_CLIMBING_STEPS):
                uphill = sign * gradient_at(formula, domain, points) * domain.half_widths
                uphill /= np.abs(uphill).max(axis=1, keepdims=True)
                tried = (points + np.nan_to_num(strides * uphill) * domain.half_widths).clip(
                    *domain.limits
                )
                reached = np.abs(evaluate(formula, tried))
                higher = reached > heights * (1 + 1e-9)
                points[higher], heights[higher] = tried[higher], reached[higher]
                strides *= np.where(higher, 1.6, 0.4)[:, None]
                if (
                    np.isinf(heights).any()
                    or (np.abs(points - self.anchor) > _FAR / 2 * domain.half_widths).any()
                ):
                    return True
        return False

    def misses_a_well(self, formula: Node, eigenvalue: float) -> bool:
        """Whether the potential is below the eigenvalue somewhere that the formula leaves empty."""
        potential, domain = substitute(self.local, nodes.ONE), self.domain
        along = np.linspace(0, _FAR, sampling.affordable(domain, 200, 50_000))[:, None, None]
        directions = self.samples[:6] - self.anchor
        rays = self.anchor + along * directions / np.abs(directions / domain.half_widths).max(
            axis=1, keepdims=True
        )
        marks = [
            mark.point
            for mark in find_landmarks(potential, domain, self.samples)
            if not mark.is_singular
        ]
        points = np.vstack([rays.reshape(-1, domain.width), *marks])
        points = points[domain.depth(points) > _BESIDE_A_WALL]
        with np.errstate(all="ignore"):
            empty = np.abs(evaluate(formula, points)) < _EMPTY * np.abs(
                evaluate(formula, self.anchor)
            )
            lowest = min(eigenvalue, np.quantile(evaluate(potential, self.samples), 0.5))
            return bool((empty & (evaluate(potential, points) < lowest - 1e-9 * abs(lowest))).any())

    def audit(self, formula: Node, tolerance: float = 0.0) -> Audit:
        with np.errstate(all="ignore"):
            gamma = np.median(evaluate(substitute(self.local, formula), self.samples[:32]))
        equation = with_eigenvalue(self.problem.equation, nodes.number(float(np.nan_to_num(gamma))))
        return self._auditor(formula, tolerance, equation.form)

    def estimate(self, formula: Node, rng: np.random.Generator, count: int = 2**17) -> Estimate:
        """Return the Rayleigh quotient: the mean of A u / B u, weighted by u * B u."""
        batch = sampling.affordable(self.domain, min(count, 16384), 500_000)
        locals_, logs = [], []
        for _ in range(min(16, count // batch)):
            points = sampling.uniform(self.domain, batch, rng)
            u, mass = (evaluate(substitute(form, formula), points) for form in (U, self.mass))
            locals_.append(evaluate(substitute(self.local, formula), points))
            with np.errstate(divide="ignore"):
                sizes = np.log(np.abs(u)) + np.log(np.abs(mass))
                logs.append(sizes - sampling.log_density(self.domain, points))
        local, log_weights = np.concatenate(locals_), np.concatenate(logs)
        usable = np.isfinite(local) & np.isfinite(log_weights)
        if not usable.any():
            return Estimate(np.nan, np.nan, np.nan)
        local, weights = local[usable], np.exp(log_weights[usable] - log_weights[usable].max())
        weights /= weights.sum()
        middle = np.median(local)
        value = float(middle + weights @ (local - middle))
        deviations = local - value
        return Estimate(
            value, float(np.linalg.norm(weights * deviations)), float(weights @ deviations**2)
        )


def _cut(domain: Domain) -> Domain:
    cut = nodes.number(PAPER_CUT)
    bounds = tuple(
        (
            lower or (-cut if upper is None else upper - 2 * cut),
            upper or (cut if lower is None else lower + 2 * cut),
        )
        for lower, upper in domain.bounds
    )
    return replace(domain, bounds=bounds, marginals={})


class Rayleigh(Functional):
    """The paper's functional, on uniform points: the Rayleigh quotient of -lap(u) + w*u, with
    penalties on u at the boundary and on the mean of u^2 differing from 1.
    """

    is_sum_of_squares = False

    def __init__(self, problem: Problem, penalty: float, counts: PointCounts) -> None:
        super().__init__(problem)
        operator, mass = operators_of(problem)
        self.domain = _cut(problem.domain)
        potential, _, factor = as_elliptic(operator, self.domain, "rayleigh")
        dirichlet = all(c.form is U for c in problem.conditions)
        require(dirichlet, "the rayleigh functional takes only u = 0 as a condition")
        self.energy = gradient_squared(self.domain) + potential * U**2
        self.mass = U * mass / factor
        self.penalty, self.counts = penalty, counts

    def blocks(self, counts: PointCounts, rng: np.random.Generator) -> list[Block]:
        points = sampling.uniform(self.domain, counts.interior, rng)
        mean = np.full(len(points), 1 / len(points))
        places = [c.place for c in self.problem.conditions if c.place.kind == "holes"]
        walls = [Condition("u = 0", U, nodes.ZERO, p) for p in (Place("boundary"), *places)]
        return [
            Block(self.energy, points, mean, role="equation", group=len(points)),
            Block(self.mass, points, mean, role="norm", group=len(points)),
            *[condition_block(wall, self.domain, counts.boundary, rng, False) for wall in walls],
        ]

    def loss(self, blocks: Sequence[Block], rows: Sequence[Tensor]) -> Tensor:
        energy, mass = rows[0][..., 0], rows[1][..., 0]
        return energy / mass + self.penalty * (super().loss(blocks[2:], rows[2:]) + (mass - 1) ** 2)


class FixedEigenvalue(Functional):
    """The mean square of A u / B u - gamma for a given gamma, on the paper's uniform points.

    With u = exp(v) this is the paper's |-lap(v) - |grad v|^2 + w - gamma|^2.
    """

    def __init__(self, eigen: LocalEigenvalue, gamma: float) -> None:
        super().__init__(eigen.problem)
        self.domain = _cut(eigen.problem.domain)
        self.form, self.gamma = eigen.local + nodes.data("source"), gamma

    def blocks(self, counts: PointCounts, rng: np.random.Generator) -> list[Block]:
        points = sampling.uniform(self.domain, counts.interior, rng)
        weights = np.full(len(points), len(points) ** -0.5)
        data = {"source": np.full((len(points), 1), -self.gamma)}
        return [Block(self.form, points, weights, data, "equation")]
