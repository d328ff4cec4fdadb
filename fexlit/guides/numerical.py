"""Find a numerical solution by the first method that gives one."""

from functools import cached_property

from fexlit.errors import FexlitError
from fexlit.functionals.functional import Functional
from fexlit.guides.boxes import SPLINES_ON_A_BOX
from fexlit.guides.constrained import WITH_CONSTRAINTS
from fexlit.guides.curved import LEAST_SQUARES
from fexlit.guides.delayed import BY_STEPS
from fexlit.guides.guide import Field, Guide, GuideMethod, Request
from fexlit.guides.modes import ALL_MODES, LOWEST_MODE
from fexlit.guides.reduced import ON_A_LINE
from fexlit.reasons import Declined, Reason
from fexlit.surveying.findings import Kind

GUIDE_METHODS: list[GuideMethod] = [
    ALL_MODES,
    ON_A_LINE,
    BY_STEPS,
    WITH_CONSTRAINTS,
    SPLINES_ON_A_BOX,
    LEAST_SQUARES,
    LOWEST_MODE,
]

# A guide whose two resolutions are further apart than this is dropped.
_CREDIBLE = 2e-3
SECONDS = 6.0
TOLERANCE = 1e-10
# The nominal seconds and the tolerance of a rough second opinion.
QUICK = 0.7, 1e-6


def find_guide(
    functional: Functional,
    seconds: float = SECONDS,
    tolerance: float = TOLERANCE,
    start: Field | None = None,
    is_stressed: bool = True,
) -> Guide:
    """Return a guide, within about `seconds` of nominal work. `start` picks among solutions.

    Raises:
        Declined: With the reason of the last method that was tried.
    """
    failure = Declined(Reason.UNUSUAL_SHAPE)
    for feature in functional.problem.features(Kind.UNRESOLVED):
        raise Declined(Reason.UNRESOLVED, feature.place(functional.domain))
    for method in GUIDE_METHODS:
        if failure.reason.is_final or not method.applies(functional.problem):
            continue
        try:
            guide = method.solve(Request(functional, seconds, tolerance, start, is_stressed))
        except Declined as declined:
            failure = declined
        except FexlitError:
            failure = Declined(Reason.UNUSUAL_SHAPE)
        else:
            if not guide.accuracy < _CREDIBLE:
                raise Declined(Reason.RESOLUTIONS_DISAGREE)
            guide.require_resolved(functional.problem.features(Kind.NARROW))
            return guide
    raise failure


class Guidance:
    """A problem's guide, found when it is first asked for; `failure` says why there is none."""

    def __init__(
        self,
        functional: Functional,
        seconds: float = SECONDS,
        tolerance: float = TOLERANCE,
        is_stressed: bool = True,
    ) -> None:
        self.functional, self.seconds, self.tolerance = functional, seconds, tolerance
        self.is_stressed, self.failure = is_stressed, Declined(Reason.UNUSUAL_SHAPE)

    @cached_property
    def guide(self) -> Guide | None:
        try:
            return find_guide(self.functional, self.seconds, self.tolerance, None, self.is_stressed)
        except Declined as failure:
            self.failure = failure.with_traceback(None)
            return None
