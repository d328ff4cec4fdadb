"""The functional for the smallest eigenvalue of A u = gamma B u, and its estimate."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fexlit.errors import require
from fexlit.expression import nodes
from fexlit.expression.calculus import derivative_order, substitute
from fexlit.expression.nodes import Node, U
from fexlit.expression.program import evaluate
from fexlit.expression.substituting import replace_nodes
from fexlit.functionals.audit import Audit, Auditor
from fexlit.functionals.blocks import SOURCE, Block, condition_block
from fexlit.functionals.functional import Functional, PointCounts
from fexlit.functionals.importance import focus
from fexlit.functionals.scales import measure_scales
from fexlit.functionals.variational import contracted
from fexlit.functionals.wells import attracting_place, points_below
from fexlit.geometry import sampling
from fexlit.geometry.domain import Domain
from fexlit.geometry.singularities import gradient_at
from fexlit.problem.conditions import Condition
from fexlit.problem.contents import EIGENVALUE
from fexlit.problem.integrals import is_nonlocal
from fexlit.problem.linearised import Diffusion
from fexlit.problem.problem import Problem
from fexlit.reasons import Declined, Reason
from fexlit.seeding import generator

# In half-widths of the sampled region: far enough for exp(-|x|) to be below round-off.
_FAR = 25
# A formula is empty where it is below this share of its usual size.
_EMPTY = 1e-3
# In half-widths.
_BESIDE_A_WALL = 0.05
# A formula is one for the lowest modes if this share of its length lies along them.
_ALONG_THE_LOWEST = 0.8
_FEW_COLUMNS, _ALONG_THE_WAY = 3, np.linspace(0.05, 0.95, 19)
_CLIMBERS, _CLIMBING_STEPS = 4, 40
# At a few points this many times as far out as samples, u may be so many times its middle value.
_OUTSKIRTS, _BEYOND_THE_SAMPLES, _RISEN, _FAINT = 3, 2.0, 10, 0.1


class Estimate(NamedTuple):
    """An eigenvalue, its standard error from sampling, the variance of A u / B u, and the number
    of equally weighted points that would be worth as much as the sample.
    """

    value: float
    standard_error: float
    variance: float
    effective_points: float = 0.0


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


def finite_conditions(problem: Problem) -> list[Condition]:
    """Leave out conditions at infinity: decay is demanded of every eigenfunction anyway."""
    limits = problem.domain.limits

    def is_finite(condition: Condition) -> bool:
        kind, axis, side = condition.place
        if kind == "face" and axis:
            return bool(np.isfinite(limits[side, axis.column]))
        return kind != "boundary" or bool(np.isfinite(limits[:, problem.domain.space]).any())

    interfaces = [with_eigenvalue(condition, nodes.ZERO) for condition in problem.interfaces]
    return [condition for condition in problem.conditions if is_finite(condition)] + interfaces


def _is_met(condition: Condition, domain: Domain) -> bool:
    """Whether a condition has any points: an interface may lie far from where the state is."""
    surface, rng = condition.surface, generator("interfaces")
    return surface is None or len(sampling.on_surface(domain, surface, 8, rng)[0]) > 0


def _has_nodeless_ground(problem: Problem, operator: Node, mass: Node) -> bool:
    """Whether A is a local elliptic operator of second order, and B a weight of one sign.

    The maximum principle then makes the first eigenfunction the only one without a node.
    """
    domain = problem.domain
    is_plain = all(derivative_order(c.form) < 2 and not c.pins for c in problem.conditions)
    if (
        derivative_order(operator) != 2
        or derivative_order(mass)
        or is_nonlocal(problem)
        or not is_plain
    ):
        return False
    samples = sampling.uniform(
        domain, sampling.affordable(domain, 256, 100_000), generator("weight")
    )
    points = np.vstack([samples, problem.surveys[0].probes.hidden.points])
    weights = evaluate(substitute(mass, nodes.ONE), points)
    try:
        Diffusion(operator, replace(domain, time_name=""), 1).motion(nodes.ONE, samples)
    except Declined as failure:
        if failure.reason is Reason.ANTIDIFFUSIVE:
            return False
    return not ((weights > 0).any() and (weights < 0).any())


class LocalEigenvalue(Functional):
    """The variance of A u / B u over points drawn by importance; it is zero for an eigenfunction.

    The ground state is the eigenfunction that has no node and that decays at infinity. It is
    normalised to 1 at the point where the density is centred.

    Attributes:
        has_nodeless_ground: Whether a theorem says that only the lowest mode has no node. If not,
            `steer_by` may give the lowest modes in place of that sign.
    """

    def __init__(self, problem: Problem, sampled: Domain | None = None) -> None:
        """Points are drawn as in `sampled`, or else where the ground state seems to live."""
        super().__init__(problem)
        self.operator, self.mass = operators_of(problem)
        self.local = self.operator / self.mass
        self.conditions = finite_conditions(problem)
        self.has_nodeless_ground = _has_nodeless_ground(problem, self.operator, self.mass)
        self._lowest: np.ndarray | None = None
        if sampled:
            self.domain = sampled
        elif (
            self.has_nodeless_ground
            or not problem.domain.is_bounded
            or problem.domain.width > _FEW_COLUMNS
        ):
            self.domain = focus(problem.domain, self.conditions, self.local)
        self.conditions = [c for c in self.conditions if _is_met(c, self.domain)]
        statements = [with_eigenvalue(problem.equation, nodes.ZERO), *self.conditions]
        self.scales = measure_scales(statements, self.domain)
        self.samples = sampling.uniform(
            self.domain, sampling.affordable(self.domain, 512), generator("nodes")
        )
        weight = np.median(np.abs(evaluate(substitute(self.mass, nodes.ONE), self.samples)))
        self.eigenvalue_scale = self.scales.residuals[0] / (weight or self.scales.residuals[0])
        self.anchor = self._anchor()
        self.far = self._far_points()
        # A growing solution of the equation can be made to fall before the far points.
        is_open = self.domain.width > _FEW_COLUMNS and np.isinf(self.domain.limits).all()
        offsets = self.samples[: _OUTSKIRTS if is_open else 0] - self.anchor
        self.outskirts = self.anchor + _BEYOND_THE_SAMPLES * offsets
        self._auditor = Auditor(statements, self.scales)

    def steer_by(self, modes: Callable[[np.ndarray], np.ndarray]) -> None:
        """Admit only formulas like the lowest modes, given as (points, modes), nodes or not."""
        values = modes(self.samples)
        self._lowest = np.linalg.qr(values)[0]
        self.anchor = self.samples[[np.abs(values[:, 0]).argmax()]]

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
        blocks.append(Block(U + SOURCE, pinned, np.ones(len(pinned)), {"source": source}))
        if len(self.outskirts):
            excess = nodes.call("log", (1 + U**2) / (1 + _RISEN**2))
            hinge = excess + nodes.call("abs", excess)
            blocks.append(Block(hinge, self.outskirts, np.full(len(self.outskirts), _FAINT)))
        return blocks

    def admits(self, formula: Node) -> bool:
        values = evaluate(formula, self.samples)
        far = np.abs(evaluate(formula, self.far)) if len(self.far) else 0
        is_lowest = (values > 0).all() or (values < 0).all()
        if self._lowest is not None:
            is_lowest = np.linalg.norm(values @ self._lowest) > _ALONG_THE_LOWEST * np.linalg.norm(
                values
            )
        decays = np.all(far < 1e-3 * np.abs(values).max())
        return bool(is_lowest and decays) and not self._climbs_away(formula, values)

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

    def missed_well(self, formula: Node, eigenvalue: float) -> np.ndarray | None:
        """Return a point of a well in which a formula is a mere tail, if there is any.

        Where the potential is below the eigenvalue, an eigenfunction bends towards zero.
        """
        potential = substitute(self.local, nodes.ONE)
        if (wall := attracting_place(self.problem, formula, self.samples)) is not None:
            return wall
        points = points_below(potential, eigenvalue, self.domain)
        if not len(points):
            return None
        # Term by term, so that an exponential cancels before it can underflow.
        weighted, applied = (substitute(form, formula) for form in (self.mass, self.operator))
        local = nodes.add(*[term / weighted for term in nodes.terms_of(applied)])
        with np.errstate(all="ignore"):
            usual = np.median(np.abs(evaluate(formula, self.samples)))
            is_empty = np.abs(evaluate(formula, points)) < _EMPTY * usual
            is_missed = is_empty & ~(evaluate(local, points) > evaluate(potential, points))
        points = points[is_missed][: sampling.affordable(self.domain, len(points), 200_000)]
        if len(points):
            # Beside a wall, and in many dimensions, any state is small in much of its own well.
            # So there a point counts only behind a barrier.
            ways = self.anchor + _ALONG_THE_WAY[:, None, None] * (points - self.anchor)
            heights = evaluate(potential, ways.reshape(-1, self.domain.width))
            is_apart = heights.reshape(len(ways), -1).max(axis=0) > eigenvalue
            is_open = self.problem.domain.depth(points) > _BESIDE_A_WALL
            points = points[is_apart | (is_open & (self.domain.width <= _FEW_COLUMNS))]
        return points[0] if len(points) else None

    def audit(self, formula: Node, tolerance: float = 0.0) -> Audit:
        with np.errstate(all="ignore"):
            gamma = np.median(evaluate(substitute(self.local, formula), self.samples[:32]))
        equation = with_eigenvalue(self.problem.equation, nodes.number(float(np.nan_to_num(gamma))))
        return self._auditor(formula, tolerance, equation.form)

    def estimate(self, formula: Node, rng: np.random.Generator, count: int = 2**17) -> Estimate:
        """Return the Rayleigh quotient: the mean of A u / B u, weighted by u * B u."""
        batch = sampling.affordable(self.domain, min(count, 16384), 500_000)
        locals_, logs, signs = [], [], []
        for _ in range(min(16, count // batch)):
            points = sampling.uniform(self.domain, batch, rng)
            u, mass = (evaluate(substitute(form, formula), points) for form in (U, self.mass))
            locals_.append(evaluate(substitute(self.local, formula), points))
            signs.append(np.sign(u) * np.sign(mass))
            with np.errstate(divide="ignore"):
                sizes = np.log(np.abs(u)) + np.log(np.abs(mass))
                logs.append(sizes - sampling.log_density(self.domain, points))
        local, log_weights = np.concatenate(locals_), np.concatenate(logs)
        usable = np.isfinite(local) & np.isfinite(log_weights)
        if not usable.any():
            return Estimate(np.nan, np.nan, np.nan)
        local, weights = local[usable], np.exp(log_weights[usable] - log_weights[usable].max())
        weights *= np.concatenate(signs)[usable]
        weights /= weights.sum()
        middle = np.median(local)
        value = float(middle + weights @ (local - middle))
        deviations = local - value
        error, variance = np.linalg.norm(weights * deviations), np.abs(weights) @ deviations**2
        return Estimate(value, float(error), float(variance), float(1 / (weights @ weights)))
