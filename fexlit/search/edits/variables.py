"""The variables in which tapes are written: the coordinates, or for a long vector a few sums."""

from fexlit.expression import nodes
from fexlit.expression.nodes import POINT, VECTOR, Node
from fexlit.expression.vectors import sum_over
from fexlit.functionals.sampled import SampledProblem
from fexlit.suggesting.leaves import FEW_COMPONENTS, couplings, data_in, is_smooth

# A second derivative has a part for each pair of variables, so each one more slows every fit.
_MOST_SUMS, _MOST_COUPLINGS = 4, 10


def variable_sets(sampled: SampledProblem) -> list[tuple[Node, ...]]:
    """Return the sets that are searched apart, the likeliest first."""
    problem, hints = sampled.functional.problem, sampled.hints
    domain, vector = problem.domain, problem.domain.vector
    named = [axis for axis in domain.axes if not axis.size]
    if vector is None or vector.size <= FEW_COMPONENTS:
        single = [tuple(nodes.coordinate(domain.coordinate_at(c)) for c in range(domain.width))]
        if vector is None or vector.size == 1:
            return single
    else:
        single, named = [], [*named, *hints.components]
    x, scalars = nodes.coordinate(vector), tuple(map(nodes.coordinate, named))
    powers = [sum_over(x**k, vector.size) for k in (1, 2)]
    stated = [
        node
        for node in nodes.walk(*(data_in(problem) if hints.from_statement else []))
        if node.kind in ("sum", "prod") and node.flags & (POINT | VECTOR) == POINT
    ]
    weighted = [sum_over(p * x**k, vector.size) for p in hints.profiles for k in (1, 2)]
    coupled = couplings(problem)[:_MOST_COUPLINGS]
    exponents = {
        nodes.integer(node.args[1]) or 0
        for node in nodes.walk(*[equation.form for equation in problem.equations])
        if node.kind == "pow" and node.args[0] is x
    }
    higher = [sum_over(x**k, vector.size) for k in sorted(exponents) if k > 2]
    choices = [
        [powers[1], *higher][:_MOST_SUMS] if higher else [],
        list(filter(is_smooth, stated))[:_MOST_SUMS],
        powers,
        weighted[:_MOST_SUMS],
        [powers[1], *coupled] if coupled else [],
    ]
    distinct = {frozenset(sums): (*scalars, *dict.fromkeys(sums)) for sums in choices if sums}
    return [*single, *distinct.values()]
