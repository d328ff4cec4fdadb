"""The scorer: from operator sequences to losses, for any family of formulas."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from lightning.pytorch import Trainer
from torch import Tensor, nn

from fexlit.search.families import FAMILIES
from fexlit.search.family import Scored
from fexlit.search.sharing import share
from fexlit.search.stage import Proposal, Stage
from fexlit.search.workspace import Workspace


class Scorer(nn.Module):
    """Has a stage's family fit the proposals of a step, with their jobs shared among the ranks."""

    def __init__(self, workspace: Workspace) -> None:
        super().__init__()
        self.workspace = workspace
        self.families = {kind.name: kind(workspace) for kind in FAMILIES}

    def place(self, seed: int, prototype: Tensor) -> None:
        """Set the seed, and by example the dtype and device of the fits."""
        remembered = self.get_extra_state()
        self.workspace.place(seed, prototype)
        self.families = {name: type(old)(self.workspace) for name, old in self.families.items()}
        self.set_extra_state(remembered)

    def forward(
        self, stage: Stage, proposals: Sequence[Proposal], step: int, trainer: Trainer | None = None
    ) -> list[Scored]:
        family = self.families[stage.family]
        return family.score(proposals, step, partial(share, trainer), stage.is_guided)

    def forget(self) -> None:
        for family in self.families.values():
            family.forget()

    def get_extra_state(self) -> dict[str, Any]:
        return {name: family.state_dict() for name, family in self.families.items()}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        for name in state.keys() & self.families.keys():
            self.families[name].load_state_dict(state[name])
