"""Make a formula short: prune, merge and snap its constants wherever a refit loses nothing."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch

from fexlit.expression import nodes
from fexlit.expression.constants import (
    complexity,
    count_constants,
    count_numerals,
    fill,
    lift,
    linear_parameters,
)
from fexlit.expression.nodes import FITTED, POINT, Node
from fexlit.expression.program import constant_value
from fexlit.expression.rewriting import (
    as_hyperbolic,
    expand,
    loosen,
    normalise,
    split_shifts,
    straighten,
)
from fexlit.fitting import levenberg
from fexlit.fitting.context import Candidate, Context
from fexlit.fitting.objective import Objective
from fexlit.fitting.recognising import Recogniser, profile_of
from fexlit.fitting.refining import fitting_blocks, refine
from fexlit.fitting.verifying import verify

# With more constants than this, only those that have no effect at all are removed.
_MAX_REFITTED = 48
# With more than this, a formula is a good approximation that no rewriting will make short.
_MAX_REWRITTEN = 80

_Fixing = tuple[int, Node]


class _Trimmer:
    """Fixes the parameters of one formula, one after another, while its loss stays acceptable."""

    def __init__(self, context: Context, formula: Node, slack: float, exact: bool) -> None:
        self.context, self.slack = context, slack
        self.lifted, values = lift(formula)
        blocks = fitting_blocks(context, formula, 1.5)
        # Weighted this lightly, an average lets its quadrature error pass, but not a wrong scale.
        blocks = [b.scaled(1e-12) if exact and b.role == "estimate" else b for b in blocks]
        self.objective = Objective(self.lifted, blocks, context.like)
        self.parameters = context.tensor(values)
        self.free = torch.ones_like(self.parameters)
        self.fixed: dict[Node, Node] = {}
        spans = [node.value for node in nodes.walk(self.lifted) if node.kind == "parameter"]
        self.scalars = sorted(offset for offset, size in spans if not size)
        loss = float(self.objective.residuals(self.parameters[None, None]).square().sum())
        self.limit = slack * loss + context.round_off

    def open_values(self) -> list[tuple[int, float]]:
        values = self.parameters.tolist()
        return [(k, values[k]) for k in self.scalars if nodes.parameter(k) not in self.fixed]

    def attempt(self, trials: Sequence[Sequence[_Fixing]], iterations: int) -> list[int]:
        """Refit under each set of fixings, adopt the first that holds, and list all that do."""
        if not trials:
            return []
        values = np.tile(self.parameters.tolist(), (1, len(trials), 1))
        free = np.tile(self.free.tolist(), (1, len(trials), 1))
        for row, fixings in enumerate(trials):
            for k, value in fixings:
                values[0, row, k], free[0, row, k] = constant_value(value), 0
        parameters, mask = self.context.tensor(values), self.context.tensor(free)
        if iterations:
            parameters, _, _ = levenberg.descend_together(
                lambda p: levenberg.gram_of(self.objective.system(p)),
                parameters,
                mask,
                iterations,
                parameters.new_full((1, len(trials), 1), 1e-7),
                self.context.tensor(linear_parameters(self.lifted, len(self.parameters))),
            )
        losses = self.objective.residuals(parameters).square().sum(dim=-1)
        holding = [row for row, loss in enumerate(losses[0].tolist()) if loss <= self.limit]
        if holding:
            self.parameters, self.free = parameters[0, holding[0]], mask[0, holding[0]]
            self.fixed |= {nodes.parameter(k): value for k, value in trials[holding[0]]}
        return holding

    def fix_all(self, propose: Callable[[float], Node | None], iterations: int) -> bool:
        """Fix as many proposed values as can be, the smallest first. Returns whether any held."""
        ordered = sorted(self.open_values(), key=lambda entry: abs(entry[1]))
        fixings = [(k, exact) for k, value in ordered if (exact := propose(value)) is not None]
        before = len(self.fixed)
        while fixings:
            holding = self.attempt([[fixing] for fixing in fixings], iterations)
            fixings = [fixings[row] for row in holding[1:]]
            if len(fixings) > 1:
                prefixes = [fixings[:count] for count in range(len(fixings), 0, -1)]
                together = self.attempt(prefixes, iterations)
                fixings = fixings[len(prefixes[together[0]]) :] if together else []
        return len(self.fixed) > before

    def formula(self) -> Node:
        return fill(nodes.replace(self.lifted, self.fixed), self.parameters.tolist())


def _pruned(context: Context, formula: Node, slack: float, exact: bool) -> Node:
    trimmer = _Trimmer(context, formula, slack, exact)
    if len(trimmer.parameters) > 400:
        small = [(k, nodes.ZERO) for k, value in trimmer.open_values() if abs(value) < 1e-9]
        trimmer.attempt([small], 0)
        return trimmer.formula()
    trimmer.fix_all(lambda value: nodes.ZERO, 0)
    if count_constants(trimmer.formula()) <= _MAX_REFITTED:
        trimmer = _Trimmer(context, trimmer.formula(), slack**0.5, exact)
        trimmer.fix_all(lambda value: nodes.ZERO, 14 if exact else 6)
    return trimmer.formula()


@torch.inference_mode()
def prune(context: Context, candidate: Candidate, slack: float = 1.5) -> Candidate:
    """Drop the constants of an approximation that gain less than a factor `slack` in the loss."""
    if not context.functional.is_sum_of_squares or not 0 < candidate.loss < math.inf:
        return candidate
    formula = _pruned(context, candidate.formula, slack, exact=False)
    if formula is candidate.formula:
        return candidate
    formula, loss = refine(context, formula, 9)
    return (
        Candidate(formula, loss, candidate.operators)
        if loss <= slack**2 * candidate.loss
        else candidate
    )


def without_some_terms(candidate: Candidate, attempt: int) -> Candidate | None:
    """Drop the longest term; in later attempts the two longest, and then each of the others.

    A long term often stands in for a short one that has not been found yet.
    """
    terms = sorted((t for t in nodes.terms_of(candidate.formula) if t.flags & POINT), key=_length)
    others = [terms[:k] + terms[k + 1 :] for k in reversed(range(len(terms) - 1))]
    options = [kept for kept in (terms[:-1], terms[:-2], *others) if kept]
    return (
        replace(candidate, formula=nodes.add(*options[attempt])) if attempt < len(options) else None
    )


def _corner_values(context: Context, formula: Node) -> list[Node]:
    """Return what the functions of a formula are at the bounds, such as sinh(pi) or exp(0.21)."""
    domain = context.functional.domain
    found = []
    for node in nodes.walk(formula):
        if node.kind == "call" and not node.flags & (FITTED | nodes.VECTOR):
            for side in (0, 1):
                pairs = zip(domain.axes, domain.bounds, strict=True)
                corner = {nodes.coordinate(a): b for a, pair in pairs if (b := pair[side])}
                found.append(nodes.replace(node, corner))
    return [node for node in found if not node.flags & POINT][:8]


def _snapped(context: Context, formula: Node) -> Node:
    for _ in range(4):
        if not 0 < count_constants(formula) <= 400:
            break
        trimmer = _Trimmer(context, formula, 100, exact=True)
        extra = [*context.hints.constants[:8], *_corner_values(context, formula)]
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

    return nodes.rewrite(formula, rule, FITTED)


def _length(formula: Node) -> int:
    return complexity(formula) + 6 * count_constants(formula)


def _variants(context: Context, formula: Node) -> Iterator[Node]:
    """Yield ways of writing a formula, each of which may let other constants go."""
    yield formula
    formula = normalise(straighten(formula, context.samples))
    yield formula
    yield expand(formula)
    split = normalise(expand(split_shifts(formula)))
    yield split
    if 2 <= sum(node.value == "exp" for node in nodes.walk(split)) <= 4:
        yield expand(as_hyperbolic(split))


@torch.inference_mode()
def tidy(context: Context, candidate: Candidate) -> Candidate:
    """Return the shortest form found of a formula that may be exact, or the formula as it is."""
    polished, loss = refine(context, _with_profiles(candidate.formula), 45, patience=0.05)
    if not loss <= max(100 * candidate.loss, context.round_off):
        return candidate
    limit = max(100 * loss, 1e3 * context.round_off)
    options = [(polished, loss)]
    pruned = _pruned(context, polished, 100, exact=True)
    is_long = count_numerals(pruned) > _MAX_REWRITTEN
    if is_long:
        options.append(refine(context, pruned, 9))
    seen = set()
    for rewritten in () if is_long else _variants(context, pruned):
        formula = normalise(rewritten)
        if formula in seen or count_constants(formula) > 3 * count_constants(polished) + 40:
            continue
        seen.add(formula)
        formula, _ = refine(context, loosen(formula), 15)
        for _ in range(2):
            formula = normalise(_pruned(context, formula, 100, exact=True))
        formula, loss = refine(context, formula, 9)
        if loss <= limit:
            snapped = _snapped(context, formula)
            options += [(formula, loss), (snapped, context.loss(snapped))]
    least = min(loss for _, loss in options)
    acceptable = [pair for pair in options if pair[1] <= max(1e3 * least, 1e3 * context.round_off)]
    formula, loss = min(acceptable, key=lambda pair: _length(pair[0]))
    return Candidate(formula, loss, candidate.operators)


def solution_from(context: Context, candidate: Candidate) -> tuple[Candidate, bool]:
    """Tidy a formula that may be exact, and say whether it then holds on fresh points."""
    tidied = tidy(context, replace(candidate, loss=context.loss(candidate.formula)))
    coefficient, rest = nodes.split_coefficient(tidied.formula)
    if context.functional.problem.eigenvalue and isinstance(coefficient, float):
        # Any multiple of an eigenfunction is one, and this multiple may be exact.
        tidied = replace(tidied, formula=rest)
    return tidied, math.isfinite(tidied.loss) and verify(context, tidied.formula).at_round_off


def presentable(context: Context, candidate: Candidate) -> Candidate:
    """Return the final form of the best candidate, whether it is exact or an approximation."""
    candidate = replace(candidate, loss=context.loss(candidate.formula))
    if (
        candidate.loss < 1e6 * context.nearly_exact
        and count_constants(candidate.formula) <= _MAX_REFITTED
    ):
        candidate = tidy(context, candidate)
    candidate = prune(context, candidate, slack=1.1)
    formula = normalise(candidate.formula)
    loss = context.loss(formula)
    unharmed = loss <= 1.1 * candidate.loss + context.round_off
    return Candidate(formula, loss, candidate.operators) if unharmed else candidate
