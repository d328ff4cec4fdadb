"""Fix a formula's constants one after another, wherever a refit of the others loses nothing."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch

from fexlit.expression import nodes
from fexlit.expression.constants import count_fitted, fill, lift, linear_parameters
from fexlit.expression.nodes import Node
from fexlit.expression.program import constant_value
from fexlit.expression.substituting import replace_nodes
from fexlit.fitting import levenberg
from fexlit.fitting.candidate import Candidate
from fexlit.fitting.refining import refine
from fexlit.functionals.blocks import with_faint_estimates
from fexlit.functionals.objective import Objective
from fexlit.functionals.sampled import SampledProblem

# With more constants than this, only those that have no effect at all are removed.
MAX_REFITTED = 48
# With more than this, they are not even tried one by one: the negligible ones go together.
MAX_TRIED = 400
_NEGLIGIBLE = 1e-9
# Of this many constants or more, those below these shares of the largest are tried as a group.
_MANY, _SMALL = 12, (1e-4, 1e-7, _NEGLIGIBLE)

_Fixing = tuple[int, Node]


class Trimmer:
    """Fixes the parameters of one formula, one after another, while its loss stays acceptable."""

    def __init__(self, sampled: SampledProblem, formula: Node, slack: float, exact: bool) -> None:
        self.sampled, self.slack = sampled, slack
        self.lifted, values = lift(formula)
        blocks = sampled.blocks_to_fit(formula, 1.5)
        blocks = with_faint_estimates(blocks) if exact else blocks
        self.objective = Objective(self.lifted, blocks, sampled.prototype)
        self.parameters = sampled.tensor(values)
        self.free = torch.ones_like(self.parameters)
        self.fixed: dict[Node, Node] = {}
        spans = [node.value for node in nodes.walk(self.lifted) if node.kind == "parameter"]
        self.scalars = sorted(offset for offset, size in spans if not size)
        loss = float(self.objective.residuals(self.parameters[None, None]).square().sum())
        self.limit = slack * loss + sampled.round_off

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
        parameters, mask = self.sampled.tensor(values), self.sampled.tensor(free)
        if iterations:
            parameters, _, _ = levenberg.descend_together(
                lambda p: levenberg.gram_of(self.objective.system(p)),
                parameters,
                mask,
                iterations,
                parameters.new_full((1, len(trials), 1), 1e-7),
                self.sampled.tensor(linear_parameters(self.lifted, len(self.parameters))),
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
        return fill(replace_nodes(self.lifted, self.fixed), self.parameters.tolist())


def without_idle_constants(
    sampled: SampledProblem, formula: Node, slack: float, exact: bool
) -> Node:
    trimmer = Trimmer(sampled, formula, slack, exact)
    if len(trimmer.parameters) > MAX_TRIED:
        small = [(k, nodes.ZERO) for k, value in trimmer.open_values() if abs(value) < _NEGLIGIBLE]
        trimmer.attempt([small], 0)
        return trimmer.formula()
    if exact and len(trimmer.parameters) > _MANY:
        # Nearly dependent terms share the rounding error, so that none can go without the others.
        values = trimmer.open_values()
        largest = max([0.0, *[abs(value) for _, value in values]])
        groups = [[(k, nodes.ZERO) for k, v in values if abs(v) < s * largest] for s in _SMALL]
        trimmer.attempt(list(filter(None, groups)), 6)
    trimmer.fix_all(lambda value: nodes.ZERO, 0)
    if count_fitted(trimmer.formula()) <= MAX_REFITTED:
        trimmer = Trimmer(sampled, trimmer.formula(), slack**0.5, exact)
        trimmer.fix_all(lambda value: nodes.ZERO, 14 if exact else 6)
    return trimmer.formula()


@torch.inference_mode()
def prune(sampled: SampledProblem, candidate: Candidate, slack: float = 1.5) -> Candidate:
    """Drop the constants of an approximation that gain less than a factor `slack` in the loss."""
    if not sampled.functional.is_sum_of_squares or not 0 < candidate.loss < math.inf:
        return candidate
    formula = without_idle_constants(sampled, candidate.formula, slack, exact=False)
    if formula is candidate.formula:
        return candidate
    formula, loss = refine(sampled, formula, 9, known_loss=candidate.loss)
    return (
        Candidate(formula, loss, candidate.operators)
        if loss <= slack**2 * candidate.loss
        else candidate
    )
