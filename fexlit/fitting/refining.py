"""Fit all the constants of one formula, on enough points to trust the outcome."""

import math

import numpy as np
import torch

from fexlit.expression import nodes
from fexlit.expression.constants import count_constants, fill, lift
from fexlit.expression.nodes import POINT, Node
from fexlit.expression.program import evaluate
from fexlit.fitting.context import Context
from fexlit.fitting.levenberg import descend_precisely
from fexlit.fitting.objective import Objective
from fexlit.problem.blocks import Block


def fitting_blocks(context: Context, formula: Node, richness: float = 3.0) -> list[Block]:
    constants = count_constants(formula)
    # Free weights on a long vector are close to linear, and need few points each.
    is_long = any(node.kind == "weights" for node in nodes.walk(formula))
    return context.blocks(context.counts_for(constants, 1.0 if is_long else richness), "refining")


def without_estimates(blocks: list[Block]) -> list[Block]:
    return [block for block in blocks if block.role != "estimate"]


@torch.inference_mode()
def refine(
    context: Context, formula: Node, iterations: int, richness: float = 3.0, patience: float = 0.02
) -> tuple[Node, float]:
    """Return the refitted formula and its validation loss.

    Quadrature error in an average would keep the equation from reaching round-off. So the fit is
    tried once more without it, and the validation loss checks that the average still holds.
    """
    blocks = fitting_blocks(context, formula, richness)
    lifted, values = lift(formula)
    parameters = context.tensor(values)
    released = without_estimates(blocks)
    passes = [blocks]
    if len(released) < len(blocks):
        passes = [released] if context.loss(formula) < context.nearly_exact else [blocks, released]
    outcomes = []
    for used in passes:
        objective = Objective(lifted, used, context.like)
        parameters, loss = descend_precisely(objective, parameters, iterations, patience=patience)
        fitted = fill(lifted, parameters.tolist())
        outcomes.append((fitted, context.loss(fitted) if math.isfinite(loss) else math.inf))
    return min(outcomes, key=lambda outcome: outcome[1])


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
        return nodes.sum_over(nodes.weights(start) * body, rest.value)

    return nodes.rewrite(formula, rule, POINT)
