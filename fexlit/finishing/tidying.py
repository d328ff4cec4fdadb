"""Make a formula short: prune, merge and snap its constants wherever a refit loses nothing."""

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch

from fexlit.checking.algebraic import with_exact_constants, with_plain_constants
from fexlit.checking.verifying import Verdict, verify
from fexlit.expression import nodes
from fexlit.expression.constants import (
    cost_to_read,
    count_distinct_fitted,
    count_fitted,
)
from fexlit.expression.nodes import FITTED, POINT, Node
from fexlit.expression.printing import printed_size
from fexlit.expression.rewriting import (
    as_hyperbolic,
    expand,
    loosen,
    normalise,
    split_shifts,
    straighten,
)
from fexlit.expression.substituting import replace_nodes, rewrite
from fexlit.finishing.displaying import as_displayed, without_idle_functions
from fexlit.finishing.offsets import off_zero
from fexlit.finishing.pruning import MAX_REFITTED, MAX_TRIED, Trimmer, prune, without_idle_constants
from fexlit.finishing.recognising import Recogniser, profile_of
from fexlit.finishing.signs import with_known_signs
from fexlit.fitting.candidate import Candidate
from fexlit.fitting.refining import refine
from fexlit.functionals.sampled import SampledProblem

# With more than this, a formula is a good approximation that no rewriting will make short.
_MAX_REWRITTEN = 80
# Near round-off, losses within these factors are alike: before and after one change, and overall.
_SLACK = 100
_OVERALL_SLACK = 1e3
# No further way of writing a formula is tried after this long.
_MOST_SECONDS = 4.0


def _corner_values(sampled: SampledProblem, formula: Node) -> list[Node]:
    """Return what the functions of a formula are at the bounds, such as sinh(pi) or exp(0.21)."""
    domain = sampled.functional.domain
    found = []
    for node in nodes.walk(formula):
        if node.kind == "call" and not node.flags & (FITTED | nodes.VECTOR):
            for side in (0, 1):
                pairs = zip(domain.axes, domain.bounds, strict=True)
                corner = {nodes.coordinate(a): b for a, pair in pairs if (b := pair[side])}
                found.append(replace_nodes(node, corner))
    constants = [without_idle_functions(node) for node in found if not node.flags & POINT]
    return [node for node in constants if node.kind != "number"][:8]


def with_simple_constants(sampled: SampledProblem, formula: Node) -> Node:
    for _ in range(4):
        if not 0 < count_fitted(formula) <= MAX_TRIED:
            break
        trimmer = Trimmer(sampled, formula, _SLACK, exact=True)
        extra = [*sampled.hints.constants[:8], *_corner_values(sampled, formula)]
        # A constant that others can make up for, such as an overall factor, may as well be 1.
        if not trimmer.fix_all(Recogniser(extra).guess, 6) and not (
            len(trimmer.parameters) <= 12
            and trimmer.fix_all(lambda value: nodes.number(1 if value > 0 else -1), 14)
        ):
            break
        formula = normalise(trimmer.formula())
    return formula


def _with_profiles(formula: Node) -> Node:
    def rule(node: Node) -> Node:
        return profile_of(np.array(node.value)) or node if node.kind == "weights" else node

    return rewrite(formula, rule, FITTED)


def _variants(sampled: SampledProblem, formula: Node) -> Iterator[Node]:
    """Yield ways of writing a formula, each of which may let other constants go."""
    yield formula
    formula = normalise(straighten(formula, sampled.samples))
    yield formula
    yield expand(formula)
    split = normalise(expand(split_shifts(formula)))
    yield split
    if 2 <= sum(node.value == "exp" for node in nodes.walk(split)) <= 4:
        yield expand(as_hyperbolic(split))


@torch.inference_mode()
def tidy(sampled: SampledProblem, candidate: Candidate) -> Candidate:
    """Return the shortest form found of a formula that may be exact, or the formula as it is."""
    polished, loss = refine(
        sampled, _with_profiles(candidate.formula), 45, patience=0.05, known_loss=candidate.loss
    )
    if not loss <= max(_SLACK * candidate.loss, sampled.round_off):
        return candidate
    limit = max(_SLACK * loss, _OVERALL_SLACK * sampled.round_off)
    options = [(polished, loss)]
    pruned = without_idle_constants(sampled, polished, _SLACK, exact=True)
    is_long = count_distinct_fitted(pruned) > _MAX_REWRITTEN
    if is_long:
        options.append(refine(sampled, pruned, 9, known_loss=loss))
    seen, deadline = set(), time.monotonic() + _MOST_SECONDS
    for rewritten in () if is_long else _variants(sampled, pruned):
        if time.monotonic() > deadline:
            break
        formula = normalise(rewritten)
        if formula in seen or count_fitted(formula) > 3 * count_fitted(polished) + 40:
            continue
        seen.add(formula)
        formula, _ = refine(sampled, loosen(formula), 15, known_loss=options[0][1])
        for _ in range(2):
            formula = normalise(without_idle_constants(sampled, formula, _SLACK, exact=True))
        formula, loss = refine(sampled, formula, 9, known_loss=options[0][1])
        if loss <= limit:
            snapped = with_simple_constants(sampled, formula)
            options += [(formula, loss), (snapped, sampled.loss(snapped))]
    least = min(loss for _, loss in options)
    acceptable = [
        pair
        for pair in options
        if pair[1] <= max(_OVERALL_SLACK * least, _OVERALL_SLACK * sampled.round_off)
    ]
    formula, loss = min(acceptable, key=lambda pair: cost_to_read(pair[0]))
    return Candidate(formula, loss, candidate.operators)


def _plainest_multiple(sampled: SampledProblem, formula: Node) -> Node:
    """Any multiple of an eigenfunction is one, and some multiple may be exact."""
    recogniser = Recogniser([])

    def recognised(node: Node) -> Node:
        is_fitted = node.kind == "number" and isinstance(node.value, float)
        return is_fitted and recogniser.guess(node.value) or node

    coefficient, rest = nodes.split_coefficient(formula)
    formula = rest if isinstance(coefficient, float) else formula
    if 0 < count_fitted(formula) <= MAX_TRIED:
        expanded = normalise(expand(split_shifts(formula)))
        weights = [nodes.split_coefficient(term)[0] for term in nodes.terms_of(expanded)]
        unit = min(weights, key=lambda weight: abs(float(weight)))
        exact = rewrite(expand(expanded / unit), recognised, FITTED)
        if not count_fitted(exact) and verify(sampled, exact).at_round_off:
            return exact
    return formula


def solution_from(
    sampled: SampledProblem, candidate: Candidate
) -> tuple[Candidate, Verdict | None]:
    """Tidy a formula that may be exact, and give the verdict if it then holds on fresh points."""
    tidied = tidy(sampled, replace(candidate, loss=sampled.loss(candidate.formula)))
    if sampled.functional.problem.eigenvalue and count_fitted(tidied.formula):
        tidied = replace(tidied, formula=_plainest_multiple(sampled, tidied.formula))
    verdict = verify(sampled, tidied.formula) if math.isfinite(tidied.loss) else None
    if verdict and verdict.at_round_off and verdict.doubt:
        moved = off_zero(tidied.formula, sampled.functional.domain)
        if moved is not tidied.formula and not (other := verify(sampled, moved)).doubt:
            tidied, verdict = replace(tidied, formula=moved), other
    # Far out, rounding can fail an exact formula, and the proof decides.
    exact = not count_fitted(tidied.formula)
    holds = verdict and verdict.at_round_off and (verdict.holds_far_out or exact)
    return tidied, verdict if holds else None


def made_exact(sampled: SampledProblem, candidate: Candidate, seconds: float) -> Candidate:
    """Return a solution with its fitted constants solved for exactly, or else as it is.

    A phase is seldom algebraic, so waves are tried as sines plus cosines first.
    """
    problem, formula = sampled.functional.problem, candidate.formula
    if problem.eigenvalue or seconds <= 0:
        return candidate
    forms = dict.fromkeys([normalise(expand(split_shifts(formula))), formula])
    solved = (
        with_exact_constants(form, problem.demands, problem.domain, seconds / len(forms))
        for form in forms
    )
    for exact in filter(None, solved) if count_fitted(formula) else [formula]:
        plain = with_plain_constants(exact, seconds)
        if plain is not formula and verify(sampled, plain).at_round_off:
            return replace(candidate, formula=plain, loss=sampled.loss(plain))
    return candidate


@torch.inference_mode()
def displayed(sampled: SampledProblem, exact: Candidate, found: Sequence[Candidate]) -> Node:
    """Return a solution as it is shown, given the forms in which the search has found it."""
    forms = [c.formula for c in found if c.is_plain and 0 <= c.loss < sampled.nearly_exact]
    shortest = min(forms, key=printed_size, default=exact.formula)
    others, domain = [], sampled.functional.domain
    is_shorter = printed_size(shortest) < printed_size(exact.formula)
    if is_shorter and count_fitted(shortest) <= MAX_REFITTED:
        polished = refine(sampled, shortest, 9, known_loss=exact.loss)[0]
        others = [with_simple_constants(sampled, polished), polished]
        if off_zero(exact.formula, domain) is exact.formula:
            others = [off_zero(other, domain) for other in others]
    plain = [with_known_signs(form, domain) for form in (exact.formula, *others)]
    return as_displayed(exact.formula, plain, sampled.samples)


def presentable(sampled: SampledProblem, candidate: Candidate) -> Candidate:
    """Return the final form of the best candidate, whether it is exact or an approximation."""
    candidate = replace(candidate, loss=sampled.loss(candidate.formula))
    if (
        candidate.loss < 1e6 * sampled.nearly_exact
        and count_fitted(candidate.formula) <= MAX_REFITTED
    ):
        candidate = tidy(sampled, candidate)
    candidate = prune(sampled, candidate, slack=1.1)
    formula = normalise(candidate.formula)
    loss = sampled.loss(formula)
    unharmed = loss <= 1.1 * candidate.loss + sampled.round_off
    return Candidate(formula, loss, candidate.operators) if unharmed else candidate
