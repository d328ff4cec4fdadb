"""Trees, whose open nodes the controller fills with operators."""

from collections.abc import Sequence
from typing import Any

from fexlit.errors import require
from fexlit.fitting.inputs import leaf_inputs
from fexlit.search.controller import MAX_NODES
from fexlit.search.family import Family, Scored, Share
from fexlit.search.stage import Opening, Options, Proposal
from fexlit.search.trees import schedule
from fexlit.search.trees.depths import Depths
from fexlit.search.trees.moves import MOVES
from fexlit.search.trees.scoring import TreeScorer
from fexlit.search.trees.series import Series
from fexlit.search.workspace import Workspace
from fexlit.suggesting.leaves import FEW_COMPONENTS
from fexlit.trees.tree import Tree


class Trees(Family):
    name = "trees"
    moves = MOVES

    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        self._scorer = TreeScorer(workspace)

    def options(self, opening: Opening, is_for_policy: bool) -> list[Options]:
        vocabulary = self.workspace.vocabulary
        prior = vocabulary.wide_prior if is_for_policy else vocabulary.prior
        return [
            Options(kind, names, prior(kind), [[f"{kind} {name}"] for name in names])
            for kind in opening.tree.open_kinds()
            for names in [vocabulary.names[kind]]
        ]

    def score(
        self, proposals: Sequence[Proposal], step: int, share: Share, is_guided: bool
    ) -> list[Scored]:
        return self._scorer(proposals, step, share, is_guided)

    @property
    def is_available(self) -> bool:
        """Whether it adds to the edits, whose variables are a few given sums of a long vector."""
        vector = self.workspace.problem.domain.vector
        return vector is not None and vector.size > FEW_COMPONENTS

    def course(self) -> Depths:
        return Depths(self.name)

    def listed(
        self, given: list[list[Tree]] | None, steps: int | None, has_company: bool
    ) -> Series:
        """Return the course through a fixed list: the one given, or else the usual one."""
        space = self.workspace
        sampled, is_eigen = space.problems.search, bool(space.problem.eigenvalue)
        for tree in (tree for group in given or () for tree in group):
            require(len(tree.open_kinds()) <= MAX_NODES, f"a tree has over {MAX_NODES} open nodes")
            is_simple = all(
                n.kind in ("leaf", "unary", "binary") and n.operator != "power"
                for n in tree.inorder()
            )
            require(
                is_simple or not space.is_literal,
                "only L, X, U, B and the simple operators work without the levenberg method",
            )
        if given:
            return Series(self.name, given, steps, is_given=True)
        if has_company:
            usual = schedule.default_trees(leaf_inputs(sampled), sampled.hints, is_eigen)
        else:
            usual = schedule.plain_trees(space.is_literal, is_eigen)
        return Series(self.name, schedule.parse_schedule(usual), steps, is_given=False)

    def forget(self) -> None:
        self._scorer.memory.clear()

    def state_dict(self) -> dict[str, Any]:
        return self._scorer.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._scorer.load_state_dict(state)
