"""How much a problem magnifies a residual, where no method can solve it again.

The formula is changed in ways that cost little residual: scaled, moved, stretched, and by each of
its constants. The most change for the least residual bounds the magnification from below.
"""

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.calculus import derivative, substitute
from fexlit.expression.constants import lift
from fexlit.expression.nodes import Node
from fexlit.expression.systems import components, joined
from fexlit.expression.vectors import sum_over
from fexlit.functionals.blocks import Block
from fexlit.functionals.objective import Objective
from fexlit.functionals.sampled import SampledProblem

_MOST_CONSTANTS = 60
# Changes that agree to this share are one change.
_DEPENDENT = 1e-6


def _changes(sampled: SampledProblem, formula: Node) -> list[Node]:
    problem, domain = sampled.functional.problem, sampled.functional.domain
    count, changes = len(problem.unknowns), [formula]
    for k in range(count):
        constant = joined([nodes.number(int(j == k)) for j in range(count)])
        # A constant that no statement sees gives another solution, and no error.
        shifted = [substitute(s.form, formula + constant) for s in problem.statements]
        if shifted != [substitute(s.form, formula) for s in problem.statements]:
            changes.append(constant)
    for axis in domain.axes[: len(domain.axes) - domain.parameter_count]:
        slopes = [derivative(single, axis) for single in components(formula, count)]
        for weight in (nodes.ONE, nodes.coordinate(axis)):
            moved = [sum_over(weight * s, axis.size) if axis.size else weight * s for s in slopes]
            changes.append(joined(moved))
    return changes


def least_magnification(sampled: SampledProblem, formula: Node) -> float:
    """Return the largest relative change of a formula, for each unit of scaled residual."""
    varied, values = lift(formula)
    if len(values) > _MOST_CONSTANTS:
        varied, values = formula, np.zeros(0)
    changes = _changes(sampled, formula)
    varied += nodes.add(*[nodes.parameter(len(values) + k) * c for k, c in enumerate(changes)])
    parameters = sampled.tensor(np.append(values, np.zeros(len(changes))))[None, None]

    def slopes(blocks: list[Block]) -> np.ndarray:
        system = Objective(varied, blocks, sampled.prototype).system(parameters)[0, 0]
        return np.nan_to_num(system.cpu().numpy().T, posinf=0, neginf=0)

    functional, points = sampled.functional, sampled.samples
    pairs = zip(functional.problem.scope.unknowns, functional.amplitudes, strict=True)
    moved = slopes([Block(u, points, np.full(len(points), 1 / size)) for u, size in pairs])
    size, lengths = np.linalg.norm(moved[:, -1]), np.linalg.norm(moved[:, :-1], axis=0)
    lengths[lengths == 0] = np.inf
    _, sizes, directions = np.linalg.svd(moved[:, :-1] / lengths, full_matrices=False)
    is_distinct = sizes > _DEPENDENT * sizes.max()
    if not is_distinct.any():
        return 1.0
    unit_changes = (directions[is_distinct] / sizes[is_distinct, None] / lengths).T
    residuals = slopes(sampled.validation)[:, :-1] @ unit_changes
    least = np.linalg.svd(residuals, compute_uv=False).min() * (size or len(points) ** 0.5)
    return float(1 / max(least, 1e-300))
