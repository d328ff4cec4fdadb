"""Fit all the constants of one formula, on enough points to trust the outcome."""

import math
from collections.abc import Callable

import numpy as np
import torch

from fexlit.expression import nodes
from fexlit.expression.constants import fill, lift
from fexlit.expression.nodes import POINT, Node
from fexlit.expression.program import evaluate
from fexlit.expression.substituting import rewrite
from fexlit.expression.vectors import sum_over
from fexlit.fitting.levenberg import descend_precisely
from fexlit.functionals.blocks import with_faint_estimates
from fexlit.functionals.functional import LeastSquares
from fexlit.functionals.objective import Objective
from fexlit.functionals.sampled import SampledProblem

_ROUNDS_WHERE_HIDDEN = 4


@torch.inference_mode()
def refine(
    sampled: SampledProblem,
    formula: Node,
    iterations: int,
    richness: float = 3.0,
    patience: float = 0.02,
    known_loss: float = math.inf,
    is_overdue: Callable[[], bool] = bool,
) -> tuple[Node, float]:
    """Return the refitted formula and its validation loss.

    Quadrature error in an average would keep the equation from reaching round-off. So the fit is
    tried once more with the average made faint, and the validation loss checks that it still holds.
    Where `known_loss` shows the formula to be nearly exact, only that second fit is made.
    """
    blocks = sampled.blocks_to_fit(formula, richness)
    lifted, values = lift(formula)
    parameters = sampled.tensor(values)
    passes = [blocks]
    if any(block.role == "estimate" for block in blocks):
        passes = (passes if known_loss >= sampled.nearly_exact else []) + [
            with_faint_estimates(blocks)
        ]
    outcomes = []
    for used in passes:
        objective = Objective(lifted, used, sampled.prototype)
        parameters, loss = descend_precisely(
            objective, parameters, iterations, patience, is_overdue
        )
        fitted = fill(lifted, parameters.tolist())
        outcomes.append((fitted, sampled.loss(fitted) if math.isfinite(loss) else math.inf))
    return min(outcomes, key=lambda outcome: outcome[1])


@torch.inference_mode()
def refine_where_hidden(
    sampled: SampledProblem, formula: Node, iterations: int
) -> tuple[Node, float]:
    """Refit with points inside the formula's own thin layers, which may be real but too steep."""
    functional, audited = sampled.functional, sampled.audited_loss(formula)
    best = formula, audited.total
    for _ in range(_ROUNDS_WHERE_HIDDEN if isinstance(functional, LeastSquares) else 0):
        if (
            not audited.audit
            or not len(audited.audit.points)
            or audited.total < 2 * audited.visible
        ):
            break
        assert isinstance(functional, LeastSquares)
        blocks = [*sampled.blocks_to_fit(formula), *functional.equations_at(audited.audit.points)]
        lifted, values = lift(formula)
        objective = Objective(lifted, blocks, sampled.prototype)
        formula = fill(
            lifted,
            descend_precisely(objective, sampled.tensor(values), iterations, 0.1)[0].tolist(),
        )
        audited = sampled.audited_loss(formula)
        if not audited.total < best[1]:
            break
        best = formula, audited.total
    return best


def untie(formula: Node) -> Node:
    """Give each component of `x` its own weight, wherever a sum over them has a fitted one."""

    def rule(node: Node) -> Node:
        coefficient, rest = nodes.split_coefficient(node)
        if rest.kind != "sum" or not isinstance(coefficient, float):
            return node
        factors = nodes.factors_of(rest.args[0])
        profile = nodes.mul(*[factor for factor in factors if not factor.flags & POINT])
        body = nodes.mul(*[factor for factor in factors if factor.flags & POINT])
        start = np.broadcast_to(
            coefficient * evaluate(profile, np.zeros((1, 1))).ravel(), rest.value
        )
        return sum_over(nodes.weights(start) * body, rest.value)

    return rewrite(formula, rule, POINT)
