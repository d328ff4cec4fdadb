"""What an error method is given, and what it gives back."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from fexlit.checking.verifying import Verdict
from fexlit.expression.nodes import Node
from fexlit.functionals.sampled import SampledProblem
from fexlit.guides.comparing import Comparison
from fexlit.problem.problem import Problem
from fexlit.reasons import Declined, Reason


class Others(Enum):
    """What is known of solutions beside the one that a formula is compared with."""

    POSSIBLE = auto()
    FOUND = auto()


@dataclass(frozen=True)
class ErrorEstimate:
    """A relative L2 error, or None with the reason of each method that declined.

    Attributes:
        basis: How it was found, in words that only messages use.
        resolution: The error of the method itself, below which it sees nothing.
        is_decisive: Whether a large value shows that a formula is not the problem's solution.
        magnification: The error for each unit of scaled residual, where the method measures it.
        contradicts: Whether a formula whose residuals vanish must go without a claim.
    """

    value: float | None
    basis: str = ""
    resolution: float = 0.0
    is_decisive: bool = True
    others: Others | None = None
    magnification: float = math.inf
    failures: tuple[Declined, ...] = ()
    contradicts: bool = False

    def failed_for(self, reason: Reason) -> bool:
        return any(failure.reason is reason for failure in self.failures)


class Effort(Enum):
    """What an estimate is for: an approximation, or a second opinion on a claim."""

    APPROXIMATION = auto()
    CONVERGED = auto()
    PROVED = auto()


class Inquiry(NamedTuple):
    """A formula whose error is wanted. `sampled` holds the problem with its natural functional."""

    sampled: SampledProblem
    formula: Node
    verdict: Verdict | None
    comparison: Comparison
    effort: Effort = Effort.APPROXIMATION

    @property
    def problem(self) -> Problem:
        return self.sampled.functional.problem


class ErrorMethod(NamedTuple):
    """A way to an estimate. `estimate` raises `Declined` where it applies but gets no result."""

    applies: Callable[[Inquiry], bool]
    estimate: Callable[[Inquiry], ErrorEstimate]
