"""Variation of constants: a formula that holds on one line holds on all, with other constants.

Each constant is then a function of the remaining coordinates, and a smaller task of its own.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.nodes import Node
from fexlit.expression.systems import as_columns
from fexlit.search.edits import separating
from fexlit.search.edits.judging import fitted
from fexlit.search.edits.tasks import Clues, Task, Values
from fexlit.tapes.layout import FREE

_ON_A_LINE, _MOST_CONSTANTS, _SHARE = 24, 8, 2.0
# A line's fit counts within this factor of the floor, and most lines must.
_SLACK, _ENOUGH = 100, 0.6
# A constant is this many times less accurate than the values that it was fitted to.
_ILL_CONDITIONING = 30


class _Variation(NamedTuple):
    """The tape of a line, and by their places in it the constants that differ on other lines."""

    name: str
    tape: np.ndarray
    unknown: int
    others: tuple[Node, ...]
    constants: dict[int, Values]


def _followed(
    clues: Clues, tape: np.ndarray, unknown: int, along: Node
) -> tuple[np.ndarray, np.ndarray]:
    """Return points, and the tape's numbers on the line through each, fitted from the nearest."""
    kit, guide, known = clues.kit, clues.guide, clues.guided[unknown]
    assert guide is not None
    domain, column = kit.problem.domain, along.value.column
    points = np.vstack([separating.crossing(known), known.points])
    lines = np.repeat(points[:, None], _ON_A_LINE, axis=1)
    lines[:, :, column] = np.quantile(known.points[:, column], np.linspace(0, 1, _ON_A_LINE))
    flat = lines.reshape(-1, domain.width)
    values = np.where(
        domain.contains(flat), as_columns(guide.values(flat), kit.unknowns)[:, unknown], np.nan
    )
    across = np.delete(points / domain.half_widths, column, axis=1)
    distances = np.linalg.norm(across[:, None] - across, axis=2)
    tapes, due, done = np.repeat(tape, len(points)), list(range(len(points))), list[int]()
    while due:
        nearest = distances[np.ix_(due, done or [0])]
        which, source = np.unravel_index(nearest.argmin(), nearest.shape)
        k = due.pop(which)
        line = Values.weighted(lines[k], values.reshape(len(points), -1)[k], 1.0, guide.accuracy)
        if 2 * len(line.values) > _ON_A_LINE:
            tapes[k] = fitted(kit, line.target(kit), tapes[[(done or [0])[source]]])[0]
            done += [k] if tapes["loss"][k] < _SLACK * line.floor else []
    return points[done], tapes["numbers"][done]


def _variation(clues: Clues, name: str, unknown: int, along: Node) -> _Variation | None:
    kit, formula = clues.kit, clues.findings[name]
    tape = kit.tapes([1.0 * formula])
    if (
        not len(tape)
        or not clues.guide
        or (tape["codes"][0, : tape["length"][0]] == FREE).sum() > _MOST_CONSTANTS
    ):
        return None
    points, numbers = _followed(clues, tape, unknown, along)
    if len(points) < _ENOUGH * clues.count:
        return None
    accuracy = _ILL_CONDITIONING * clues.guide.accuracy
    varies = np.ptp(numbers, axis=0) > (_ILL_CONDITIONING * accuracy + 1e-9) * np.abs(numbers).max(
        axis=0
    )
    constants = {
        k: Values.weighted(points, numbers[:, k], 1.0, accuracy)
        for k in np.flatnonzero(varies).tolist()
    }
    others = tuple(v for v in kit.variables if v is not along)
    return _Variation(f"{name} as {formula.rank}", tape, unknown, others, constants)


def _variations(clues: Clues) -> Iterator[_Variation]:
    for name, unknown, along in separating.lines(clues):
        if formula := clues.findings.get(name):
            if (name, formula) not in clues.notes:
                clues.notes[name, formula] = _variation(clues, name, unknown, along)
            yield from filter(None, [clues.notes[name, formula]])


def constants_apart(clues: Clues) -> Iterator[Task]:
    for name, _, unknown, others, constants in _variations(clues):
        for place, values in constants.items():
            target = values.target(clues.kit)
            yield Task(
                f"{name} constant {place}",
                clues.kit,
                target,
                values.floor,
                _SHARE,
                unknown,
                variables=others,
            )


def with_varying_constants(clues: Clues) -> Iterator[Node]:
    """Yield each line's formula with what has been found for its constants, or else with planes."""
    for name, tape, _, others, constants in _variations(clues):
        given = {
            place: clues.findings.get(f"{name} constant {place}") or _plane(values, others)
            for place, values in constants.items()
        }
        yield clues.kit.alphabet.formula(tape[0], given)


def _plane(values: Values, variables: tuple[Node, ...]) -> Node:
    columns = [np.ones(len(values.values)), *[values.points[:, v.value.column] for v in variables]]
    weights = np.linalg.lstsq(np.transpose(columns), values.values)[0].tolist()
    return nodes.add(*[w * v for w, v in zip(weights, (nodes.ONE, *variables), strict=True)])
