"""Decide when a search for an approximation has done enough. All times are nominal seconds."""

import math
from collections.abc import Iterable
from typing import Any

from fexlit.finishing.choosing import error_of
from fexlit.fitting.candidate import Candidate

# With no limit given, this error is enough, once the lead has had this much work.
ENOUGH, TURN_OF_THE_LEAD = 1e-6, 12.0
# An error has stopped falling if it has not come down to this share within so much work, plus
# this share of all the work.
_GAIN, _LEAST_WAIT, _SHARE_WAITED = 0.4, 6.0, 0.25
# A shorter formula is waited for this long for each number and name, up to a limit.
_WAIT_FOR_A_SYMBOL, _LONGEST_WAIT = 0.3, 12.0


class Gains:
    """When the least error last fell, and when the shortest formula that is accurate enough did.

    Attributes:
        shortest: That formula, once there is one.
    """

    def __init__(self) -> None:
        self.shortest: Candidate | None = None
        self.error, self.gained_at, self.shortened_at = math.inf, 0.0, 0.0

    def note(self, estimated: Iterable[Candidate], accuracy: float | None, work: float) -> None:
        if not self.is_met(accuracy):
            self.shortest = None
        for candidate in estimated:
            if (error := error_of(candidate)) < _GAIN * self.error or error <= ENOUGH < self.error:
                self.error, self.gained_at = error, work
            if error <= (accuracy or 0) and not (
                self.shortest and self.shortest.size <= candidate.size
            ):
                self.shortest, self.shortened_at = candidate, work

    def is_met(self, accuracy: float | None) -> bool:
        return self.shortest is not None and error_of(self.shortest) <= (accuracy or 0)

    def is_short_enough(self, work: float) -> bool:
        assert self.shortest is not None
        wait = min(_WAIT_FOR_A_SYMBOL * self.shortest.size, _LONGEST_WAIT)
        return work >= self.shortened_at + wait

    def has_stalled(self, work: float) -> bool:
        return self.error < 1 and work - self.gained_at > _LEAST_WAIT + _SHARE_WAITED * work

    def state_dict(self) -> dict[str, Any]:
        figures = [self.error, self.gained_at, self.shortened_at]
        return {"shortest": self.shortest and self.shortest.to_data(), "figures": figures}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.shortest = state["shortest"] and Candidate.from_data(state["shortest"])
        self.error, self.gained_at, self.shortened_at = state["figures"]
