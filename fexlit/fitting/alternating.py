"""The paper's iteration for an eigenpair: fit u = exp(v) for a fixed gamma, then update gamma."""

import math

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.constants import fill, lift
from fexlit.expression.nodes import POINT, Node
from fexlit.expression.program import evaluate
from fexlit.fitting.candidate import Candidate
from fexlit.fitting.inputs import leaf_inputs
from fexlit.fitting.levenberg import descend_precisely
from fexlit.functionals.eigen import LocalEigenvalue
from fexlit.functionals.objective import Objective
from fexlit.functionals.paper_eigen import FixedEigenvalue
from fexlit.functionals.sampled import SampledProblem
from fexlit.seeding import generator
from fexlit.trees.literal import literal_formula
from fexlit.trees.tree import Tree


def alternate(
    sampled: SampledProblem, pool: list[Candidate], leaves: list[str], loops: int
) -> tuple[Candidate, list[float]]:
    """Return the last eigenfunction, and gamma before the first loop and after each.

    The structures tried for v are the exponents found in the pool, and each single leaf.
    """
    eigen = sampled.functional
    assert isinstance(eigen, LocalEigenvalue)
    rng = generator(sampled.seed, "alternation")
    best = pool[0]
    gammas = [eigen.estimate(best.formula, rng).value]
    exponents = [
        fill(*literal_formula(Tree("leaf", name), leaf_inputs(sampled), rng)) for name in leaves
    ]
    exponents += [n.args[0] for c in pool for n in nodes.walk(c.formula) if n.value == "exp"]
    exponents = [
        v for v in dict.fromkeys(exponents) if v.flags & POINT and not v.flags & nodes.VECTOR
    ]
    for loop in range(loops if math.isfinite(gammas[0]) else 0):
        fixed = SampledProblem(
            FixedEigenvalue(eigen, gammas[-1]), sampled.hints, sampled.seed, sampled.prototype
        )
        fits = sorted(
            (fit for v in exponents for fit in _fit(fixed, v, loop)), key=lambda fit: fit[0]
        )
        decaying = [
            v for loss, v in fits if math.isfinite(loss) and eigen.admits(_normalised(eigen, v))
        ]
        if not decaying:
            break
        formula = _normalised(eigen, decaying[0])
        best = Candidate(formula, sampled.loss(formula), (("root", "exp"),))
        gammas.append(eigen.estimate(formula, rng).value)
    return best, gammas


def _fit(sampled: SampledProblem, exponent: Node, loop: int) -> list[tuple[float, Node]]:
    # A constant in v has no effect on the loss, so nothing would hold it in place.
    lifted, values = lift(nodes.add(*[t for t in nodes.terms_of(exponent) if t.flags & POINT]))
    blocks = sampled.blocks(sampled.counts_for(len(values), 8), "alternation", loop)
    objective = Objective(nodes.call("exp", lifted), blocks, sampled.prototype)
    # The equation barely tells v from -v in each coordinate, so also start firmly on the side
    # that decays in all of them.
    starts = (values, np.full_like(values, -2 * np.abs(values).max()))
    fits = [descend_precisely(objective, sampled.tensor(start), 30) for start in starts]
    return [(loss, fill(lifted, fitted.tolist())) for fitted, loss in fits]


def _normalised(eigen: LocalEigenvalue, exponent: Node) -> Node:
    return nodes.call("exp", exponent - float(evaluate(exponent, eigen.anchor)[0]))
