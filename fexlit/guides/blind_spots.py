"""What a problem holds that its discretisations and residuals would leave out."""

from fexlit.expression import nodes
from fexlit.problem.contents import EIGENVALUE
from fexlit.problem.interfaces import has_a_plain_weak_form
from fexlit.problem.problem import Problem
from fexlit.reasons import Declined, Reason
from fexlit.surveying.findings import Kind


def blind_spots(problem: Problem) -> list[Declined]:
    """Return the reasons for which no method can vouch for an answer to this problem."""
    found = []
    if not all(map(has_a_plain_weak_form, problem.equations)):
        found.append(Declined(Reason.NO_WEAK_FORM))
    if EIGENVALUE in nodes.walk(*[jump.form for jump in problem.interfaces]):
        found.append(Declined(Reason.EIGENVALUE_AT_A_JUMP))
    for feature in problem.features(Kind.UNRESOLVED)[:1]:
        found.append(Declined(Reason.UNRESOLVED, feature.place(problem.domain)))
    return found
