"""Find a numerical solution by whichever standard method applies."""

from functools import cached_property

from fexlit.errors import FexlitError
from fexlit.functionals.functional import Functional, LeastSquares
from fexlit.guides.boxes import solve_on_box
from fexlit.guides.curved import solve_curved
from fexlit.guides.guide import Field, Guide, NoGuide
from fexlit.guides.layout import Layout

# A guide whose two resolutions are further apart than this is dropped.
_CREDIBLE = 2e-3
DISAGREE = "numerical solutions at two resolutions disagree"
SECONDS = 6.0
TOLERANCE = 1e-10


def find_guide(
    functional: Functional,
    seconds: float = SECONDS,
    tolerance: float = TOLERANCE,
    start: Field | None = None,
) -> Guide:
    """Return a guide, within about `seconds` of nominal work. `start` picks among solutions.

    Raises:
        NoGuide: If no method applies, or the one that does fails or disagrees with itself.
    """
    if not isinstance(functional, LeastSquares):
        raise NoGuide("it is an eigenproblem")
    if functional.domain.is_ball or functional.domain.holes:
        guide = solve_curved(functional, seconds, tolerance, start)
    else:
        try:
            layout = Layout(functional.problem, functional.amplitude)
        except FexlitError as error:
            raise NoGuide(str(error)) from None
        guide = solve_on_box(layout, seconds, tolerance, start)
    if not guide.accuracy < _CREDIBLE:
        raise NoGuide(DISAGREE)
    return guide


class Guidance:
    """A problem's guide, found when it is first asked for; `reason` says why there is none."""

    def __init__(self, functional: Functional) -> None:
        self.functional, self.reason = functional, ""

    @property
    def is_known(self) -> bool:
        return "guide" in vars(self)

    @cached_property
    def guide(self) -> Guide | None:
        try:
            return find_guide(self.functional)
        except NoGuide as failure:
            self.reason = str(failure)
            return None
