"""Why a numerical method gives no result. Code compares the members; only messages read them."""

from enum import Enum


class Reason(Enum):
    """Each value completes the sentence "no method applies: ..."."""

    TOO_FEW_CONDITIONS = "the problem has too few conditions to fix one solution"
    TOO_MANY_CONDITIONS = "it has more conditions than its order allows"
    UNMATCHED_CONDITIONS = "its conditions do not match the orders of its equations"
    AVERAGE = "an average among the conditions rules out a numerical solution"
    SINGLE_POINT = "a condition at a single point rules out a numerical solution"
    TOO_MANY_DIMENSIONS = "it has too many dimensions for a numerical solution"
    UNUSUAL_SHAPE = "no numerical method here takes its shape"
    SLANTED_JUMP = "its coefficients jump across a slanted or curved surface"
    UNUSUAL_INTERFACE = "its interface conditions are not of a standard kind"
    INITIAL_ORDER = "an initial condition is of the equation's own order"
    INCONSISTENT_START = (
        "no initial state was found that meets both its conditions and its constraints"
    )
    UNRESOLVED = "a feature near {place} was not resolved"
    FAILS_BETWEEN = "the formula fails near {place}, between the sampled points"
    OFF_THE_MESH = "a numerical solution does not resolve a feature near {place}"
    SHORT_WAVES = "its own waves are too short for a numerical solution"
    UNSTABLE_WAVES = "short waves grow in it from below the tolerance of a numerical solution"
    ILL_CONDITIONED = "it magnifies rounding too much for a numerical solution"
    MAGNIFIES = "it may magnify a small residual into a large error"
    NOT_NEEDED = "it needs no numerical solution"
    ORDER_UNKNOWN = "nothing shows that no eigenvalue lies below this one"
    NOT_BOUND = "fewer modes than that decay at infinity"
    OTHER_WELL = "a lower state may lie near {place}, where the formula is empty"
    FEW_EFFECTIVE_POINTS = "the sampled points miss most of the formula's weight"
    TOO_SLOW = "a numerical solution would take too long"
    SINGULAR = "its linearisation is singular"
    NEWTON_FAILS = "Newton's method does not converge on it"
    FIRST_STEP_FAILS = "its time stepping fails at the start"
    STEPPING_FAILS = "its time stepping fails, as where a solution blows up"
    RESOLUTIONS_DISAGREE = "numerical solutions at two resolutions disagree"
    SYSTEM = "it is a system"
    DERIVATIVE_OF_A_SUM = "it differentiates a sum of derivatives"
    BARE_HESSIAN = "it holds hess(u) outside a trace"
    ORDER_TOO_HIGH = "its order is too high for random paths"
    ORDER_TOO_LOW = "it has neither time nor a second derivative"
    ANTIDIFFUSIVE = "its second derivatives do not diffuse"
    NO_DIFFUSION = "nothing diffuses"
    NO_SPREAD = "its paths do not spread"
    BOUNDED_OR_STEADY = "it needs initial data on an unbounded space"
    NO_INITIAL_VALUE = "its conditions in time are not one initial value"
    PATHS_AT_A_JUMP = "random paths do not cross a jump in a coefficient"
    PATHS_AT_A_PIN = "random paths do not end at an inner place"
    PATHS_WITH_INTEGRALS = "random paths do not take integrals or delays"
    TOO_NARROW_FOR_PATHS = "random paths would miss a feature near {place}"
    RARE_PARAMETERS = "most of the error lies at values of the parameters that are rarely drawn"
    FROM_BEYOND = "the solution flows in from beyond the reach of a numerical one"
    RARE_PATHS = "random paths too rare to be drawn would meet much of the error"
    PATHS_DO_NOT_END = "its random paths do not end"
    COUPLED_DERIVATIVES = "random paths need a system in time that is coupled through values alone"
    NO_RATE = "one of its unknowns has no derivative in time"
    NO_WEAK_FORM = "its jumps have no plain weak form"
    EIGENVALUE_AT_A_JUMP = "its eigenvalue multiplies a point mass, which the search leaves out"
    TRAPPING = "a feature near {place} could hold random paths far longer than its size suggests"
    MANY_WEAK_SOLUTIONS = "it has a jump, and need not be the physical solution"
    NOT_A_GROUND_STATE = "the formula is not shaped like a ground state"
    INFINITE_QUOTIENT = "the Rayleigh quotient is not finite"

    @property
    def is_final(self) -> bool:
        """Whether it lies in the problem or the formula, so that no other method need try."""
        return self in _FINAL

    @property
    def casts_doubt(self) -> bool:
        """Whether a method that suits the problem has failed on it, as it would on a touchy one."""
        return self in _DOUBTFUL


_FINAL = {
    Reason.INCONSISTENT_START,
    Reason.EIGENVALUE_AT_A_JUMP,
    Reason.RARE_PARAMETERS,
    Reason.TOO_FEW_CONDITIONS,
    Reason.NO_WEAK_FORM,
    Reason.UNRESOLVED,
    Reason.MANY_WEAK_SOLUTIONS,
}
_DOUBTFUL = {
    Reason.UNSTABLE_WAVES,
    Reason.UNRESOLVED,
    Reason.ILL_CONDITIONED,
    Reason.RESOLUTIONS_DISAGREE,
    Reason.STEPPING_FAILS,
    Reason.NO_WEAK_FORM,
    Reason.MANY_WEAK_SOLUTIONS,
    Reason.ORDER_UNKNOWN,
    Reason.OTHER_WELL,
}


class Declined(Exception):
    """A method's answer in place of a result: the reason, and where it arose if that is known."""

    def __init__(self, reason: Reason, place: str = "") -> None:
        super().__init__(reason, place)
        self.reason, self.place = reason, place

    def __str__(self) -> str:
        return self.reason.value.format(place=self.place)
