"""The error of an eigenvalue, from the variance of its local values."""

import numpy as np

from fexlit.checking.by_paths import error_of_hidden
from fexlit.checking.estimate import Effort, ErrorEstimate, ErrorMethod, Inquiry
from fexlit.expression import nodes
from fexlit.expression.calculus import directions, substitute
from fexlit.expression.nodes import Node
from fexlit.expression.program import evaluate
from fexlit.expression.vectors import sum_over
from fexlit.functionals.eigen import Estimate, LocalEigenvalue
from fexlit.functionals.wells import points_below
from fexlit.reasons import Declined, Reason
from fexlit.seeding import generator
from fexlit.surveying.findings import describe_place

_KINK, _DEEP = 0.1, 10
# With fewer effective points, a variance says nothing of the rest.
_ENOUGH_POINTS = 200
_EPSILON = float(np.finfo(float).eps)


@np.errstate(all="ignore")
def _require_no_dip(eigen: LocalEigenvalue, formula: Node, ground: Estimate) -> None:
    """The lowest eigenvalue is no lower than the least local one, which samples can miss."""
    points = points_below(substitute(eigen.local, nodes.ONE), ground.value, eigen.domain)
    if len(points):
        dips = ground.value - evaluate(substitute(eigen.local, formula), points)
        usual = abs(ground.value) + eigen.eigenvalue_scale + ground.variance**0.5
        if (dips > _DEEP * usual).any():
            place = describe_place(points[np.nanargmax(dips)], None, eigen.domain)
            raise Declined(Reason.FAILS_BETWEEN, place)


def _has_a_drift(form: Node) -> bool:
    """Whether a first derivative of u stands outside all other derivatives."""
    if form.kind in nodes.DEFERRED:
        return len(directions(form) or ()) == 1
    return any(_has_a_drift(arg) for arg in form.args if arg.flags & nodes.UNKNOWN)


@np.errstate(all="ignore")
def _in_narrow_features(eigen: LocalEigenvalue, formula: Node, ground: Estimate) -> float:
    """Return what the features that samples miss could add to the quotient."""
    probes = eigen.problem.surveys[0].probes.hidden
    if not len(probes.points):
        return 0.0
    heights = evaluate(formula, probes.points) ** 2 / np.mean(evaluate(formula, eigen.samples) ** 2)
    offsets = np.abs(evaluate(substitute(eigen.local, formula), probes.points) - ground.value)
    unusual = (offsets - _DEEP * ground.variance**0.5).clip(min=0)
    return float(probes.shares @ np.nan_to_num(heights * unusual, posinf=0))


def _estimate(inquiry: Inquiry) -> ErrorEstimate:
    """Return Temple's bound, variance/gap, with the sampling error and the conditions' mismatch.

    The gap is that to the Rayleigh quotient of the formula times a centred coordinate.
    """
    sampled, formula, verdict = inquiry.sampled, inquiry.formula, inquiry.verdict
    eigen, rng = sampled.functional, generator(sampled.seed, "gap")
    assert isinstance(eigen, LocalEigenvalue)
    ground = verdict.eigenvalue if verdict and verdict.eigenvalue else eigen.estimate(formula, rng)
    has_a_kink = verdict is not None and verdict.hidden > _KINK
    if not eigen.has_nodeless_ground:
        raise Declined(Reason.ORDER_UNKNOWN)
    if has_a_kink or not eigen.admits(formula):
        raise Declined(Reason.NOT_A_GROUND_STATE)
    if (well := eigen.missed_well(formula, ground.value)) is not None:
        raise Declined(Reason.OTHER_WELL, describe_place(well, None, eigen.domain))
    if inquiry.effort is Effort.APPROXIMATION and ground.effective_points < _ENOUGH_POINTS:
        raise Declined(Reason.FEW_EFFECTIVE_POINTS)
    if inquiry.effort is Effort.APPROXIMATION:
        _require_no_dip(eigen, formula, ground)
    if inquiry.effort is Effort.PROVED:
        return ErrorEstimate(_EPSILON)
    gaps = []
    for axis in eigen.domain.axes:
        centre = float(eigen.samples[:, eigen.domain.columns(axis)].mean())
        offset = nodes.coordinate(axis) - centre
        excited = formula * (sum_over(offset, axis.size) if axis.size else offset)
        gaps.append(abs(eigen.estimate(excited, rng, 4096).value - ground.value))
    size = (
        abs(ground.value)
        if abs(ground.value) > 1e-9 * eigen.eigenvalue_scale
        else eigen.eigenvalue_scale
    )
    mismatch = sum(residual.scaled for residual in verdict.residuals[1:]) if verdict else 0.0
    hidden = error_of_hidden(verdict.hidden) if verdict else 0.0
    gaps = [gap for gap in gaps if gap > 0] or [np.nan]
    bound = ground.variance / min(gaps)
    if inquiry.effort is Effort.APPROXIMATION:
        # With a drift, the quotient's error is of first order in that of the formula.
        bound += ground.variance**0.5 if _has_a_drift(eigen.operator) else 0
        bound += _in_narrow_features(eigen, formula, ground)
    error = (bound + 2 * ground.standard_error) / size + 2 * mismatch + hidden
    if not np.isfinite(error):
        raise Declined(Reason.INFINITE_QUOTIENT)
    return ErrorEstimate(
        max(float(error), _EPSILON), "Temple's bound, and the sampling error", is_decisive=False
    )


BY_VARIANCE = ErrorMethod(lambda inquiry: bool(inquiry.problem.eigenvalue), _estimate)
