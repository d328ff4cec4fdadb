"""The error of an eigenvalue, and its place in the order, from a discretised spectrum."""

import numpy as np

from fexlit.checking.estimate import Effort, ErrorEstimate, ErrorMethod, Inquiry
from fexlit.functionals.eigen import LocalEigenvalue
from fexlit.guides.spectrum import lowest_modes
from fexlit.reasons import Declined, Reason
from fexlit.seeding import generator

# A discretisation places an exact eigenvalue only if it is this accurate.
PLACES = 1e-5


def _applies(inquiry: Inquiry) -> bool:
    """A claim that the theorem on nodes settles needs no discretisation."""
    eigen, verdict = inquiry.sampled.functional, inquiry.verdict
    if not isinstance(eigen, LocalEigenvalue):
        return False
    if inquiry.effort is Effort.APPROXIMATION or not eigen.has_nodeless_ground:
        return True
    assert verdict is not None and verdict.eigenvalue is not None
    return eigen.missed_well(inquiry.formula, verdict.eigenvalue.value) is not None


def _estimate(inquiry: Inquiry) -> ErrorEstimate:
    eigen, verdict = inquiry.sampled.functional, inquiry.verdict
    assert isinstance(eigen, LocalEigenvalue)
    modes = lowest_modes(eigen.problem)
    if inquiry.effort is not Effort.APPROXIMATION and modes.accuracy > PLACES:
        raise Declined(Reason.ORDER_UNKNOWN)
    # Without a verdict the quotient is drawn again later, so its sampling error counts.
    found = verdict and verdict.eigenvalue
    quotient = found or eigen.estimate(inquiry.formula, generator(inquiry.sampled.seed, "gap"))
    offset = abs(quotient.value - modes.eigenvalues[0]) + (0 if found else quotient.standard_error)
    if not np.isfinite(offset):
        raise Declined(Reason.INFINITE_QUOTIENT)
    return ErrorEstimate(
        float(np.hypot(offset / modes.sizes[0], modes.accuracy)),
        f"the lowest eigenvalue by {modes.method}, itself good to {modes.accuracy:.0e}",
        modes.accuracy,
        magnification=1.0,
    )


BY_SPECTRUM = ErrorMethod(_applies, _estimate)
