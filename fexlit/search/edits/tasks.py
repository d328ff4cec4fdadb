"""Tasks: the targets for which formulas are searched, and what has been found for each."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fexlit.expression.constants import complexity
from fexlit.expression.nodes import Node
from fexlit.expression.program import evaluate
from fexlit.expression.systems import as_columns, number_of, unknowns_in
from fexlit.finishing.examining import far_points
from fexlit.geometry import sampling
from fexlit.guides.guide import VANISHING, Guide
from fexlit.problem.conditions import Condition
from fexlit.problem.region import given_value
from fexlit.search.edits.kit import Kit
from fexlit.seeding import generator
from fexlit.tapes.layout import MAX_POINTS, Target
from fexlit.tapes.targets import values_target

# The points of a fit to values, by the number of variables.
_POINTS = (0, 24, 48, 72, 96)
# A guide's error may be this many times its stated accuracy, and rounding leaves this loss.
_UNDERSTATED, ROUNDING = 10, 1e-26
# Points crowd into layers. Their weights undo that only to this power, so that both count.
_UNDOING = 0.5
# An island's cap at each level, and the fits that it makes there before the next, or a new life.
# An approximation has more constants than a closed form, and ripens for longer.
Levels = tuple[tuple[int, int], ...]
FOR_CLOSED_FORMS: Levels = ((11, 2000), (15, 4000), (20, 5000), (27, 4000), (38, 3000))
_FOR_APPROXIMATIONS: Levels = ((16, 2000), (24, 5000), (34, 10_000), (48, 20_000))
# An approximation is fitted on this many times the points, and far out its error counts this much.
_MORE_POINTS, _WEIGHT_FAR_OUT = 1.5, 3e-3


@dataclass(frozen=True, eq=False)
class Task:
    """A target, and what a formula for it says about the solution.

    Attributes:
        floor: The loss below which a formula is as good as the target's data.
        share: Its claim on the search's work.
        unknown: The one unknown of a system that it is about, if not all of them.
        restore: Maps its formula to that of the unknown, if the two differ.
        scale: Losses on the same scale can be compared. With none, it gives no approximations.
        is_seeded: Whether its search starts from what the ansätze offer, or from nothing.
        variables: Those that its formulas may use, if not all.
        check: For a task that abridges, the same on many more points, to which its best tapes are
            refitted.
    """

    name: str
    kit: Kit
    target: Target
    floor: float
    share: float
    unknown: int | None = None
    restore: Callable[[Node], Node] | None = None
    scale: str = ""
    is_seeded: bool = False
    variables: tuple[Node, ...] = ()
    check: Target | None = None

    @property
    def levels(self) -> Levels:
        return _FOR_APPROXIMATIONS if self.check else FOR_CLOSED_FORMS

    @property
    def is_whole(self) -> bool:
        return self.unknown is None or (self.kit.unknowns == 1 and not self.variables)


def data_of(name: str) -> str:
    """Return the part of a task's name that it shares with others on the same data."""
    return name.partition(",")[0]


class Values(NamedTuple):
    """Values of one unknown, with weights that make a loss the square of a relative error."""

    points: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    floor: float

    @classmethod
    def weighted(
        cls, points: np.ndarray, values: np.ndarray, density: np.ndarray | float, accuracy: float
    ) -> "Values":
        is_finite = np.isfinite(values) & np.isfinite(points).all(axis=1)
        weights = np.sqrt(np.broadcast_to(density, values.shape)[is_finite] ** _UNDOING)
        points, values = points[is_finite], values[is_finite]
        size = np.linalg.norm(weights * values) or np.linalg.norm(weights)
        return cls(points, values, weights / size, max((_UNDERSTATED * accuracy) ** 2, ROUNDING))

    def target(self, kit: Kit) -> Target:
        return values_target(kit.alphabet, self.points, self.values, self.weights)


def _with_far_values(points: np.ndarray, values: np.ndarray, density: np.ndarray) -> Values:
    """The last points, which have no density, are those far out."""
    near, far = np.split(values, [len(density)])
    size = np.average(near**2, weights=density) ** 0.5 or 1.0
    weights = [
        (density / density.sum()) ** 0.5 / size,
        _WEIGHT_FAR_OUT / np.maximum(abs(far), size),
    ]
    is_finite = np.isfinite(values)
    return Values(
        points[is_finite], values[is_finite], np.concatenate(weights)[is_finite], ROUNDING
    )


@dataclass(eq=False)
class Clues:
    """What an ansatz may draw on.

    Attributes:
        findings: By the name of a task, the shortest formula that seems to meet it exactly.
        notes: What an ansatz has worked out, and wants to keep.
        original: What short approximations are fitted to, once their time has come.
    """

    kit: Kit
    guide: Guide | None = None
    findings: Mapping[str, Node] = field(default_factory=dict)
    notes: dict[Any, Any] = field(default_factory=dict)
    original: Guide | None = None

    def found(self, data: str) -> Node | None:
        """Return what meets the tasks on some data, in whichever substitution it was found."""
        same = [formula for name, formula in self.findings.items() if data_of(name) == data]
        return min(same, key=complexity, default=None)

    @property
    def count(self) -> int:
        return _POINTS[min(len(self.kit.variables), len(_POINTS) - 1)]

    @cached_property
    def guided(self) -> list[Values]:
        """The guide's values of each unknown."""
        if self.guide is None:
            return []
        rng = generator(self.kit.sampled.seed, "tape values")
        points, density = self.guide.sample(self.count, rng)
        each = self._values(self.guide, points)
        return [Values.weighted(points, v, density, self.guide.accuracy) for v in each]

    def _values(self, guide: Guide, points: np.ndarray) -> np.ndarray:
        """Return (unknowns, points), with zeros for an unknown that is only noise."""
        columns = as_columns(guide.values(points), self.kit.unknowns)
        natural = self.kit.sampled.functional.amplitudes
        return (columns * (np.abs(columns).max(axis=0) > VANISHING * natural)).T

    def imitated(self, count: int, purpose: str) -> list[Values]:
        """Return the original's values of each unknown, with some from far out."""
        assert self.original is not None
        key = self.original, count, purpose
        if key not in self.notes:
            rng = generator(self.kit.sampled.seed, "imitated", count, purpose)
            far = far_points(self.original, rng)[: count // 4]
            points, density = self.original.sample(count - len(far), rng)
            both, domain = np.concatenate([points, far]), self.original.domain
            if len(far):
                # Halfway to even weights, which the fronts are judged by too.
                density = density / np.exp(sampling.log_density(domain, points) / 2)
            each = self._values(self.original, both)
            self.notes[key] = [_with_far_values(both, v, density) for v in each]
        return self.notes[key]

    @cached_property
    def prescribed(self) -> list[tuple[Condition, int, Node]]:
        """Each condition that says an unknown equals some data, with its number and those data."""
        return [
            (condition, number_of(unknowns[0]), value)
            for condition in self.kit.problem.conditions
            if condition.place.kind in ("face", "boundary", "holes", "surface")
            and len(unknowns := unknowns_in(condition.form)) == 1
            and (value := given_value(condition)) is not None
        ]

    def given(self, unknown: int) -> Values | None:
        """Return the values that the conditions prescribe, unless they are few or all alike."""
        domain, rng = self.kit.problem.domain, generator(self.kit.sampled.seed, "given values")
        listed = [
            (condition, value)
            for condition, number, value in self.prescribed
            if number == unknown and not sampling.infinite_faces(domain, condition.place)
        ]
        if not listed or domain.width == 1:
            return None
        places = [c.sample(domain, -(-self.count // len(listed)), rng)[0] for c, _ in listed]
        pairs = zip(listed, places, strict=True)
        values = np.concatenate([evaluate(value, at) for (_, value), at in pairs])
        found = Values.weighted(np.concatenate(places), values, 1.0, 0.0)
        return found if len(np.unique(found.values)) > self.count // 4 else None


def plain_tasks(clues: Clues) -> Iterator[Task]:
    """Yield the tasks that need no ansatz: the residual, the guide, and the given values."""
    kit, is_guided = clues.kit, bool(clues.guided)
    for is_seeded, suffix in ((True, ", seeded"), (False, "")):
        if kit.residual:
            share = 0.7 if is_guided else 3.0
            yield Task(
                f"residual{suffix}",
                *(kit, kit.residual, kit.solved, share),
                scale="residual",
                is_seeded=is_seeded,
            )
        for unknown, values in enumerate(clues.guided):
            yield Task(
                f"guide {unknown}{suffix}",
                *(kit, values.target(kit), values.floor, 3.0, unknown),
                scale=f"guide {unknown}",
                is_seeded=is_seeded,
            )
    for unknown in range(kit.unknowns):
        if given := clues.given(unknown):
            share = 1.0 if is_guided else 6.0
            yield Task(f"given {unknown}", kit, given.target(kit), given.floor, share, unknown)


def abridging_tasks(clues: Clues) -> Iterator[Task]:
    """Yield for each unknown two searches for short approximations, one of them from nothing."""
    kit = clues.kit
    for is_seeded, suffix in ((True, ", seeded"), (False, "")) if clues.original else ():
        few = clues.imitated(int(_MORE_POINTS * clues.count), suffix)
        for unknown, many in enumerate(clues.imitated(MAX_POINTS, "")):
            yield Task(
                f"abridged {unknown}{suffix}",
                *(kit, few[unknown].target(kit), ROUNDING, 3.0, unknown),
                is_seeded=is_seeded,
                check=many.target(kit),
            )
