"""Notice when a search has found a solution, and decide whether it is short enough to stop."""

from collections.abc import Callable, Sequence
from typing import Any

from fexlit.checking.verifying import Verdict
from fexlit.expression.constants import count_distinct_fitted, count_fitted
from fexlit.expression.systems import components
from fexlit.fitting.candidate import Candidate
from fexlit.functionals.sampled import SampledProblem

# An unknown with more fitted constants than this is probably a very good approximation, and the
# search goes on for some steps in case a closed form is near.
_FEW_CONSTANTS = 5
_PATIENCE_STEPS = 90
# A loss within this factor of round-off is as good as any, and the shorter formula goes first.
_AS_GOOD_AS_EXACT = 1e6


def most_promising(sampled: SampledProblem, fresh: Sequence[Candidate]) -> Candidate | None:
    """Return the candidate of a step that is worth tidying and checking, if there is one."""
    if not sampled.functional.is_sum_of_squares:
        return None
    return min(
        (c for c in fresh if c.is_plain and 0 <= c.loss < sampled.nearly_exact),
        key=lambda c: (c.loss > _AS_GOOD_AS_EXACT * sampled.round_off, c.complexity),
        default=None,
    )


class ShortestSolution:
    """The shortest formula so far that holds on fresh points, and the step of the first.

    Its verdict is not saved, so a resumed run checks the formula again.
    """

    def __init__(self) -> None:
        self.candidate: Candidate | None = None
        self.verdict: Verdict | None = None
        self.first_step = 0

    def offer(self, candidate: Candidate, verdict: Verdict, step: int) -> None:
        if self.candidate is None:
            self.first_step = step
        if self.candidate is None or _constants_first(candidate) < _constants_first(self.candidate):
            self.candidate, self.verdict = candidate, verdict

    def is_final(self, step: int, patience: Callable[[Candidate, int], int]) -> bool:
        if self.candidate is None:
            return False
        singles = components(self.candidate.formula)
        is_closed = max(map(count_distinct_fitted, singles)) <= _FEW_CONSTANTS
        steps = patience(self.candidate, self.first_step) if is_closed else _PATIENCE_STEPS
        return step >= self.first_step + steps

    def state_dict(self) -> dict[str, Any]:
        return {"solved": self.candidate and self.candidate.to_data(), "solved_at": self.first_step}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.candidate = state["solved"] and Candidate.from_data(state["solved"])
        self.verdict, self.first_step = None, state["solved_at"]


def _constants_first(candidate: Candidate) -> tuple[int, int]:
    return count_fitted(candidate.formula), candidate.complexity
