"""Judge a formula on points that no fit has seen."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from fexlit.expression import nodes
from fexlit.expression.calculus import derivative_order, substitute
from fexlit.expression.constants import lift
from fexlit.expression.integrals import FINER_POINTS, with_points
from fexlit.expression.nodes import Node
from fexlit.expression.program import evaluate, evaluate_all
from fexlit.functionals.blocks import Block, block_at, condition_block, with_faint_estimates
from fexlit.functionals.eigen import Estimate, LocalEigenvalue, with_eigenvalue
from fexlit.functionals.functional import LeastSquares
from fexlit.functionals.objective import Objective
from fexlit.functionals.probing import beyond_rounding, distance_out, with_hidden
from fexlit.functionals.regularity import Regularity, breaks_unseen
from fexlit.functionals.sampled import SampledProblem
from fexlit.geometry import sampling
from fexlit.geometry.domain import Domain
from fexlit.problem.conditions import Condition
from fexlit.problem.interfaces import has_a_plain_weak_form
from fexlit.problem.surveys import survey_with
from fexlit.reasons import Declined, Reason
from fexlit.seeding import generator
from fexlit.surveying.findings import Kind, Probes, describe_place

# Scaled residuals count as round-off up to this root mean square, and 100 times it at any point.
ROUND_OFF = 1e-12
# How closely quadrature must confirm an average: any one, and one that alone fixes a constant.
_CREDIBLE_AVERAGE = 3e-5
_DECISIVE_AVERAGE = 2e-7
# A formula may be this many times smaller than the data suggested before the scales follow it.
_SMALLNESS_ALLOWED = 30
_FAR_OUT = 10.0 ** np.concatenate([np.arange(0.5, 12, 0.5), np.geomspace(12, 290, 24)])
# In half-widths. Further out, rounding can fail an exact formula.
_NEAR = 1e3
_SHARE_IN_FEATURES = 0.01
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
        doubt: Where a survey saw the residual fail, or could not see.
    """

    residuals: list[Residual]
    trusted: bool
    eigenvalue: Estimate | None
    holds_far_out: bool
    hidden: float
    doubt: Declined | None = None

    @property
    def is_worth_a_proof(self) -> bool:
        """A proof needs no survey, and so is not lost to its rounding or its budget."""
        return self.hidden <= 100 * ROUND_OFF and all(r.at_round_off for r in self.residuals)

    @property
    def at_round_off(self) -> bool:
        fails = self.doubt is not None and self.doubt.reason is Reason.FAILS_BETWEEN
        return self.is_worth_a_proof and not fails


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
    problem, none = functional.problem, Probes.joined([], domain.width)
    surveyed = {} if estimate else dict(enumerate(survey.probes for survey in problem.surveys))
    blocks = [
        _sample(c, surveyed.get(k, none), domain, count, rng) for k, c in enumerate(statements)
    ]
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
    audit = functional.audit(formula)
    equations = statements[: len(problem.equations)]
    if audit.has_jumps and not all(equation.is_linear for equation in equations):
        # Such an equation has many weak solutions, unless its own data put the kink there.
        order = min(derivative_order(equation.form) for equation in equations)
        is_ordinary = len(domain.axes) - domain.parameter_count == 1 and len(equations) > 1
        trusted = trusted and bool(problem.interfaces) and (order > 1 or is_ordinary)
    # The largest component has a kink wherever two are equal, which only a first order allows.
    has_ties = any(node.kind == "max" and node.flags & nodes.POINT for node in nodes.walk(formula))
    trusted = trusted and not (has_ties and max(derivative_order(e.form) for e in equations) > 1)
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
    doubt = None
    if is_exact and audit.hidden <= 100 * ROUND_OFF:
        scales = [scale * shrink for scale in functional.scales.residuals]
        doubt, also_far_out = _look_between(statements, formula, domain, scales)
        far_out = far_out and also_far_out
    return Verdict(residuals, trusted, estimate, far_out, audit.hidden, doubt)


def _look_between(
    statements: list[Condition], formula: Node, domain: Domain, scales: list[float]
) -> tuple[Declined | None, bool]:
    """Return what a survey finds that the samples missed, and whether the far probes hold too."""
    holds_far_out, doubt = True, None
    for statement, scale in zip(statements, scales, strict=True):
        if statement.place.kind in ("average", "interface"):
            continue
        survey = survey_with(formula, statement, domain)
        probes, sizes = beyond_rounding(statement, formula, survey.probes, domain, scale)
        is_near = distance_out(probes.points, domain) < _NEAR
        if sizes[is_near].any():
            worst = probes.points[np.argmax(sizes * is_near)]
            return Declined(Reason.FAILS_BETWEEN, describe_place(worst, None, domain)), False
        holds_far_out = holds_far_out and not sizes.any()
        for feature in survey.of_kind(Kind.UNRESOLVED)[:1]:
            doubt = Declined(Reason.UNRESOLVED, feature.place(domain))
    return doubt, holds_far_out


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
    points, normals = block.points[rows], np.zeros((count, domain.width))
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
    for axis in (axis for axis in domain.axes if f"n_{axis.name}" in block.data):
        normals[:, domain.columns(axis)] = block.data[f"n_{axis.name}"][rows]
    probes = Probes(points, normals, np.zeros(count), np.zeros(count, dtype=bool))
    return not beyond_rounding(condition, formula, probes, domain, scale).sizes.any()


def _sample(
    condition: Condition, hidden: Probes, domain: Domain, count: int, rng: np.random.Generator
) -> Block:
    """Return a statement on random points, and on a few in the narrow features of its data."""
    if condition.place.kind == "interior":
        block = block_at(condition, domain, sampling.revealing(domain, count, rng, decades=7))
    else:
        block = condition_block(condition, domain, count // 2, rng)
    return with_hidden(block, condition, hidden, domain, rng, _SHARE_IN_FEATURES)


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
