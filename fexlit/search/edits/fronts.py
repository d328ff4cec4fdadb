"""Similarity variables, and the fronts that diffusion makes of a wall, a jump or a kink."""

from collections.abc import Iterator
from itertools import combinations_with_replacement, product

from fexlit.expression import nodes
from fexlit.expression.nodes import Node, call
from fexlit.expression.substituting import replace_nodes
from fexlit.fitting.inputs import leaf_inputs
from fexlit.search.edits.tasks import Clues
from fexlit.suggesting.smoothing import LEAST_WIDTH

_SLIGHT, _DRIFT = 1e-3, 0.3


def _variables(clues: Clues) -> tuple[Node, list[Node], list[Node]]:
    """Return the root of the elapsed time, the variables of space, and each front's own."""
    inputs, time = leaf_inputs(clues.kit.sampled), clues.kit.problem.domain.time
    if time is None:
        return nodes.ONE, [], []
    space = [v for v in clues.kit.variables if v is not nodes.coordinate(time)]
    # A tape needs no offset to have a value at the start.
    unmoved = {nodes.number(LEAST_WIDTH): nodes.ZERO}
    root = inputs.spread or nodes.coordinate(time) ** nodes.HALF
    return root, space, [replace_nodes(z, unmoved) * weight for z, weight in inputs.fronts]


def similarity_variables(clues: Clues) -> Iterator[Node]:
    root, space, fronts = _variables(clues)
    for z in fronts:
        yield from (z, call("erf", z), call("erfc", z), call("exp", -(z**2)) * root)
        yield from (call("erfc", sign * z + _SLIGHT * root) for sign in (1, -1))
    for v in space:
        yield from (v / root, v / root**2, v**2 / root**2, call("exp", -0.5 * v**2 / root**2))


def images(clues: Clues) -> Iterator[Node]:
    """Yield sums of one or two drifting fronts, each with a factor that the equation may keep."""
    root, space, fronts = _variables(clues)
    growth = call("exp", nodes.add(*[_SLIGHT * v for v in clues.kit.variables]))

    def term(factor: Node | None, z: Node) -> Node:
        return 0.5 * (factor * call("erfc", z) if factor else root * call("exp", -(z**2)))

    factors: list[Node | None] = [nodes.ONE, growth, *[v + _SLIGHT for v in space[:1]], None]
    for side, drift in product((1, -1), (_DRIFT * root, -_DRIFT * root)) if fronts else ():
        for factor in factors:
            yield nodes.add(*[term(factor, side * z + drift) for z in fronts]) + _SLIGHT
        for one, other in combinations_with_replacement(factors, 2) if len(fronts) == 1 else ():
            yield term(one, side * fronts[0] + drift) + term(other, side * fronts[0] - drift)
            yield term(one, side * fronts[0] + drift) - term(other, side * fronts[0] + drift / 2)
