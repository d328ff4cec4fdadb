"""Search along one coordinate at a time, and multiply or add up what is found."""

from collections.abc import Iterator

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.nodes import POINT, Node
from fexlit.expression.systems import as_columns, joined
from fexlit.search.edits.tasks import Clues, Task, Values
from fexlit.seeding import generator

_POINTS, _SHARE, _MOST_VARIABLES = 28, 3.0, 4


def _name(unknown: int, variable: Node) -> str:
    return f"section {unknown} along {variable.value.name}"


def _applies(clues: Clues) -> bool:
    variables = clues.kit.variables
    are_coordinates = all(variable.kind == "coordinate" for variable in variables)
    return bool(clues.guided) and are_coordinates and 1 < len(variables) <= _MOST_VARIABLES


def lines(clues: Clues) -> Iterator[tuple[str, int, Node]]:
    """Yield the name of each section, its unknown and its variable."""
    for unknown in range(clues.kit.unknowns) if _applies(clues) else ():
        yield from ((_name(unknown, v), unknown, v) for v in clues.kit.variables)


def crossing(known: Values) -> np.ndarray:
    """Return the point that the sections go through: one where the solution is fairly large."""
    return known.points[np.argsort(np.abs(known.values))[3 * len(known.values) // 4]]


def sections(clues: Clues) -> Iterator[Task]:
    kit, guide, domain = clues.kit, clues.guide, clues.kit.problem.domain
    for name, unknown, variable in lines(clues):
        assert guide is not None
        points, column = (
            np.tile(crossing(clues.guided[unknown]), (_POINTS, 1)),
            variable.value.column,
        )
        points[:, column] = guide.sample(_POINTS, generator(kit.sampled.seed, name))[0][:, column]
        if 2 * len(points := points[domain.contains(points)]) > _POINTS:
            values = as_columns(guide.values(points), kit.unknowns)[:, unknown]
            line = Values.weighted(points, values, 1.0, guide.accuracy)
            target = line.target(kit)
            yield Task(name, kit, target, line.floor, _SHARE, unknown, variables=(variable,))


def _unscaled(formula: Node) -> Node:
    return nodes.split_coefficient(formula)[1]


def _varying_terms(formula: Node) -> list[Node]:
    return [term for term in nodes.terms_of(formula) if term.flags & POINT]


def _combinations(found: list[Node]) -> list[Node]:
    """Return a product, a sum, and a constant plus a product."""
    varying = [nodes.add(*_varying_terms(formula)) for formula in found]
    varying = [part for part in varying if part is not nodes.ZERO]
    return [
        1.0 * nodes.mul(*map(_unscaled, found)),
        nodes.add(*varying) + 1.0,
        1.0 * nodes.mul(*map(_unscaled, varying)) + 1.0,
    ]


def recombined(clues: Clues) -> Iterator[Node]:
    kit, each = clues.kit, []
    for unknown in range(kit.unknowns) if _applies(clues) else ():
        names = [_name(unknown, variable) for variable in kit.variables]
        found = [clues.findings[name] for name in names if name in clues.findings]
        each.append([*_combinations(found), *found] if found else [])
        yield from each[-1]
    if kit.unknowns > 1 and each and all(each):
        yield from map(joined, zip(*each, strict=False))
