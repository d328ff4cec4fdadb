"""The paper's trees as a guest of the edits, for the leaves that only they can fit."""

from typing import Any

from fexlit.search.course import Course, Standing, Step
from fexlit.search.stage import Stage
from fexlit.trees.tree import of_depth

# The depth of each step.
_DEPTHS = (1, 2, 3, 2, 3, 3)


class Depths(Course):
    def __init__(self, family: str) -> None:
        self.family, self.steps = family, 0

    def next_stage(self, standing: Standing) -> Stage:
        return Stage(self.family, of_depth(_DEPTHS[self.steps]))

    def record(self, step: Step) -> float:
        self.load_state_dict({"steps": self.steps + 1})
        return 0.0

    def state_dict(self) -> dict[str, Any]:
        return {"steps": self.steps}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.steps, self.is_done = state["steps"], state["steps"] >= len(_DEPTHS)
