"""Judge a formula on points that no fit has seen."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from fexlit.expression import nodes
from fexlit.expression.calculus import derivative_order, substitute
from fexlit.expression.constants import lift
from fexlit.expression.integrals import FINER_POINTS, with_points
from fexlit.expression.magnitude import magnitude
from fexlit.expression.nodes import Node
from fexlit.expression.program import evaluate, evaluate_all
from fexlit.functionals.blocks import Block, block_at, condition_block, with_faint_estimates
from fexlit.functionals.eigen import Estimate, LocalEigenvalue, with_eigenvalue
from fexlit.functionals.functional import LeastSquares
from fexlit.functionals.objective import Objective
from fexlit.functionals.regularity import Regularity, breaks_unseen
from fexlit.functionals.sampled import SampledProblem
from fexlit.geometry import sampling
from fexlit.geometry.domain import Domain
from fexlit.geometry.landmarks import find_landmarks
from fexlit.problem.conditions import Condition
from fexlit.problem.interfaces import has_a_plain_weak_form
from fexlit.seeding import generator

# Scaled residuals count as round-off up to this root mean square, and 100 times it at any point.
ROUND_OFF = 1e-12
# How closely quadrature must confirm an average: any one, and one that alone fixes a constant.
_CREDIBLE_AVERAGE = 3e-5
_DECISIVE_AVERAGE = 2e-7
# A formula may be this many times smaller than the data suggested before the scales follow it.
_SMALLNESS_ALLOWED = 30
_FAR_OUT = 10.0 ** np.concatenate([np.arange(0.5, 12, 0.5), np.geomspace(12, 290, 24)])
_RANK_TOLERANCE = 1e-9


class Residual(NamedTuple):
    """How well a statement holds: root mean squares, plain and scaled, and the scaled peak."""

    statement: str
    absolute: float
    scaled: float
    peak: float
    noise: float = 0.0

    @property
    def at_round_off(self) -> bool:
        return self.scaled <= ROUND_OFF + self.noise and self.peak <= 100 * ROUND_OFF + self.noise


@dataclass(frozen=True)
class Verdict:
    """The residuals of a formula.

    Attributes:
        trusted: Whether residuals at round-off would show that it is a solution.
        holds_far_out: Whether every statement also holds beyond the sampled region.
        hidden: The scaled residual that the audit found between the points.
    """

    residuals: list[Residual]
    trusted: bool
    eigenvalue: Estimate | None
    holds_far_out: bool
    hidden: float

    @property
    def at_round_off(self) -> bool:
        return self.hidden <= 100 * ROUND_OFF and all(r.at_round_off for r in self.residuals)


def statements_for(sampled: SampledProblem, eigenvalue: Node | None) -> list[Condition]:
    """Return what a solution must satisfy, with the eigenvalue filled in."""
    functional = sampled.functional
    if isinstance(functional, LocalEigenvalue) and eigenvalue is not None:
        return [with_eigenvalue(functional.problem.equation, eigenvalue), *functional.conditions]
    # A formula must not pass for having fitted the error of the search's own quadrature.
    return [
        c._replace(left=with_points(c.left, FINER_POINTS), right=with_points(c.right, FINER_POINTS))
        if c.form.flags & nodes.INTEGRAL
        else c
        for c in functional.problem.demands
    ]


def verify(sampled: SampledProblem, formula: Node) -> Verdict:
    """Check a formula in float64. The context must hold the natural functional."""
    functional, domain = sampled.functional, sampled.functional.domain
    assert isinstance(functional, LeastSquares | LocalEigenvalue)
    rng = generator(sampled.seed, "verification")
    estimate = (
        functional.estimate(formula, rng) if isinstance(functional, LocalEigenvalue) else None
    )
    statements = statements_for(sampled, nodes.number(estimate.value) if estimate else None)
    count = sampling.affordable(domain, 8192, 1_500_000)
    blocks = [_sample(condition, formula, domain, count, rng) for condition in statements]
    # A formula far smaller than the data suggested must not look good merely for being small.
    largest = np.max(
        [np.abs(evaluate(formula, block.points)).max(axis=0) for block in blocks], axis=0
    )
    shares = _SMALLNESS_ALLOWED * largest / functional.amplitudes
    shrink = float(shares[shares > 0].min(initial=1.0))
    with np.errstate(all="ignore"):
        residuals = [
            _residual(condition.text, block, formula, scale * shrink)
            for condition, block, scale in zip(
                statements, blocks, functional.scales.residuals, strict=True
            )
        ]
    trusted = sampled.regularity(formula) == Regularity.SMOOTH and functional.admits(formula)
    trusted = trusted and not breaks_unseen(formula, domain, sampled.samples)
    if isinstance(functional, LocalEigenvalue) and estimate:
        trusted = trusted and not functional.misses_a_well(formula, estimate.value)
    audit, problem = functional.audit(formula), functional.problem
    equations = statements[: len(problem.equations)]
    if audit.has_jumps and not all(equation.is_linear for equation in equations):
        # Such an equation has many weak solutions, unless its own data put the kink there.
        order = min(derivative_order(equation.form) for equation in equations)
        is_ordinary = len(domain.axes) - domain.parameter_count == 1 and len(equations) > 1
        trusted = trusted and bool(problem.interfaces) and (order > 1 or is_ordinary)
    trusted = trusted and all(map(has_a_plain_weak_form, equations))
    noise = max(residual.noise for residual in residuals)
    if noise > _DECISIVE_AVERAGE:
        trusted = trusted and noise < _CREDIBLE_AVERAGE and _is_isolated(sampled, formula)
    is_exact = all(residual.at_round_off for residual in residuals)
    triples = zip(blocks, functional.scales.residuals, statements, strict=True)
    far_out = is_exact and all(
        _holds_far_out(condition, block, formula, scale, domain, rng)
        for block, scale, condition in triples
        if block.group == 1 and not domain.is_bounded and not condition.pins
    )
    return Verdict(residuals, trusted, estimate, far_out, audit.hidden)


def _holds_far_out(
    condition: Condition,
    block: Block,
    formula: Node,
    scale: float,
    domain: Domain,
    rng: np.random.Generator,
) -> bool:
    """Move a statement's points out towards infinity, along one unbounded column at a time."""
    count = sampling.affordable(domain, 8 * len(_FAR_OUT), 400_000)
    rows, distances = rng.integers(len(block.points), size=count), np.resize(_FAR_OUT, count)
    points = block.points[rows]
    open_faces = np.argwhere(np.isinf(domain.limits))
    sides, columns = open_faces[rng.integers(len(open_faces), size=count)].T
    before = points[np.arange(count), columns]
    # A point on a finite face stays there, and one at infinity may only go further out.
    moved = before + (2 * sides - 1) * distances * domain.half_widths[columns]
    at_infinity = np.abs(before) > sampling.FAR[0] / 2 * domain.half_widths[columns]
    moved = np.where(at_infinity, before * np.maximum(1, distances / sampling.FAR[-1]), moved)
    points[np.arange(count), columns] = np.where(
        before == domain.limits[1 - sides, columns], before, moved
    )
    data = {name: column[rows] for name, column in block.data.items()}
    residual = substitute(condition.form, formula)
    with np.errstate(all="ignore"):
        value, terms = (
            v[:, 0] for v in evaluate_all([residual, magnitude(residual)], points, data)
        )
        # The phase of a wave is rounded in proportion to the distance.
        waves = any(
            n.kind == "call" and n.value in ("sin", "cos", "tan") for n in nodes.walk(residual)
        )
        reach = np.abs(points / domain.half_widths).max(axis=1) if waves else 0
        allowed = (100 * ROUND_OFF + ROUND_OFF / 100 * reach) * (scale + terms)
        return not (np.abs(value) > allowed).any()


def _sample(
    condition: Condition, formula: Node, domain: Domain, count: int, rng: np.random.Generator
) -> Block:
    """Return a statement on random points, and at any narrow bump in its data or the formula."""
    kind, axis, _ = condition.place
    if kind == "interior":
        points, normals = sampling.revealing(domain, count, rng, decades=7), None
    elif kind == "face" and axis and not axis.size and not condition.within:
        points, normals = sampling.on_place(domain, condition.place, count // 2, rng)
    else:
        return condition_block(condition, domain, count // 2, rng)
    both = nodes.make("add", None, (condition.form, formula))
    marks = find_landmarks(both, domain, points[:256], axis)
    centres = np.repeat([mark.point for mark in marks], 2, axis=0).reshape(-1, domain.width)
    for k, (_, column, width, *_) in enumerate(marks):
        # A little off centre, where the data may be 0/0.
        centres[2 * k : 2 * k + 2, column] += width * np.array([-0.7, 0.4])
    inside = domain.depth(centres)
    centres = centres[inside >= 0 if axis else inside > 0]
    points = np.concatenate([points, centres])
    return block_at(
        condition, domain, points, None if normals is None else np.resize(normals, points.shape)
    )


def _residual(text: str, block: Block, formula: Node, scale: float) -> Residual:
    """Scale each row by the statement's natural size plus the size of the terms that cancel."""
    terms = [substitute(term, formula) for term in nodes.terms_of(block.form)]
    values = np.hstack(evaluate_all(terms, block.points, block.data)).T
    weights = block.weights * block.rows**0.5
    rows = (weights * values.sum(axis=0)).reshape(block.rows, -1).sum(axis=1)
    sizes = np.abs(weights * values).sum(axis=0).reshape(block.rows, -1).sum(axis=1)
    scaled = rows / (scale + sizes)
    noise = 0.0
    if block.role == "estimate":
        noise = 2 * float(scaled.std(ddof=1)) + 2 / block.group**2 if block.rows > 1 else 0.0
        rows, scaled = rows.mean(keepdims=True), scaled.mean(keepdims=True)
    figures = np.sqrt(np.mean(rows**2)), np.sqrt(np.mean(scaled**2)), np.abs(scaled).max()
    absolute, typical, peak = np.nan_to_num(figures, nan=np.inf, posinf=np.inf).tolist()
    return Residual(text, absolute, typical, peak, noise)


def _is_isolated(sampled: SampledProblem, formula: Node) -> bool:
    """Whether the other statements fix the formula's scale and shift, without the averages."""
    lifted, values = lift(1.0 * formula)
    lifted += nodes.parameter(len(values))
    parameters = sampled.tensor(np.append(values, 0.0))[None, None]
    blocks = sampled.blocks_to_fit(formula)
    ranks: list[int] = []
    for used in (blocks, with_faint_estimates(blocks)):
        jacobian = Objective(lifted, used, sampled.prototype).system(parameters)[0, 0, :-1]
        if not ranks:
            lengths = jacobian.norm(dim=-1, keepdim=True).clamp(min=1e-30)
        ranks.append(
            int((torch.linalg.svdvals((jacobian / lengths).nan_to_num()) > _RANK_TOLERANCE).sum())
        )
    return ranks[0] == ranks[1]
