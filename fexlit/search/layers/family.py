"""Layered formulas, for which the controller chooses how to start one and how to grow it."""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from fexlit.fitting.layered_fit import LayerFitter
from fexlit.guides.values import GuideValues
from fexlit.problem.integrals import is_nonlocal
from fexlit.search.family import Family, Scored, Share
from fexlit.search.layers.lineage import Lineage, training_of
from fexlit.search.layers.moves import LAYER_MOVES, MAX_FEATURES, MAX_FRAMES, UNITS, Materials
from fexlit.search.layers.scoring import LayerScorer
from fexlit.search.stage import Opening, Options, Proposal
from fexlit.trees.tree import Tree

_CHOICES = Tree("layers", "layers", tuple(map(Tree, ("frame", "move", "feature", "unit"))))
_NEVER = 1e-9


class Layers(Family):
    name = "layers"
    moves = LAYER_MOVES
    needs = "the auto functional, and tanh, sin, atan or gauss among the operators"

    @cached_property
    def _units(self) -> list[str]:
        return [name for name in UNITS if name in self.workspace.vocabulary.names["unary"]]

    @cached_property
    def materials(self) -> Materials:
        space = self.workspace
        values = space.guided and space.guided.functional
        assert values is None or isinstance(values, GuideValues)
        # These fits are small and decide something in each iteration, so a GPU would only wait.
        fitter = LayerFitter(
            space.problems.natural.on_the_cpu(), values, lambda: space.is_overdue()
        )
        return Materials(fitter, self._units)

    @property
    def is_available(self) -> bool:
        space = self.workspace
        # Layers fit a problem with integrals only by way of a guide.
        if is_nonlocal(space.problem) and space.guidance.guide is None:
            return False
        is_natural = space.problems.search.functional is space.natural
        return is_natural and not space.is_literal and bool(self._units)

    def options(self, opening: Opening, is_for_policy: bool) -> list[Options]:
        weights = {
            "frame": _by_place(len(self.materials.frames), MAX_FRAMES),
            "move": {name: move.prior for name, move in LAYER_MOVES.items()},
            "feature": _by_place(len(self.materials.features), MAX_FEATURES),
            "unit": {name: UNITS[name] for name in self._units},
        }
        # What suits a layered formula changes as it grows.
        size = opening.origin.constants if opening.origin else ""
        return [
            Options(
                kind,
                list(odds),
                np.array(list(odds.values())) / sum(odds.values()),
                [[f"{kind} {name} {size}"] for name in odds],
            )
            for kind, odds in weights.items()
        ]

    def score(
        self, proposals: Sequence[Proposal], step: int, share: Share, is_guided: bool
    ) -> list[Scored]:
        ((opening, sequences),) = proposals
        origin = training_of(opening.origin) if opening.origin else None
        losses, trainings, fits, work = LayerScorer(self.materials)(
            list(sequences.named()), origin, step, share
        )
        candidates = share([partial(self.materials.fitter.candidate, t) for t in trainings])
        return [Scored(losses, candidates, fits, work)]

    def course(self) -> Lineage:
        return Lineage(self.name, _CHOICES)


def _by_place(count: int, places: int) -> dict[str, float]:
    """Weight the places of a list that has `count` entries, the first ones most."""
    return {str(k): 1 / (4 + k) if k < max(count, 1) else _NEVER for k in range(places)}
