"""Fits that can take minutes stop when their time is up."""

from helpers import PENDULUM, formula_in, sampled_of

from fexlit.expression import nodes
from fexlit.fitting import tuning
from fexlit.fitting.candidate import Candidate
from fexlit.fitting.jobs import FitSettings, plan_refinements

UNEQUAL_WEIGHTS = {
    "dim": 6,
    "domain": {"x": [-1, 1]},
    "equation": "lap(u) = 0",
    "conditions": ["u = sum(sqrt(i)*x) on boundary"],
}


def overdue_after(checks):
    answers = iter([False] * checks)
    return lambda: next(answers, True)


def test_an_overdue_search_keeps_its_tied_weights():
    sampled = sampled_of(UNEQUAL_WEIGHTS)
    drafts = {0: Candidate(formula_in(sampled, "1.5*sum(x)", fitted=True), 1.0)}

    def refitted(is_overdue):
        (job,) = plan_refinements(sampled, FitSettings(), drafts, is_overdue)
        return job().candidates[0]

    assert refitted(bool).loss < 1e-20
    # Time runs out before the weights are released, or just after.
    for checks in (0, 1):
        late = refitted(overdue_after(checks))
        assert 1e-4 < late.loss < sampled.loss(drafts[0].formula)
        assert all(node.kind != "weights" for node in nodes.walk(late.formula))


def test_overdue_fine_tuning_keeps_the_iterations_made():
    sampled = sampled_of(PENDULUM)
    formula = formula_in(sampled, "1.7*cos(0.9*t) + 0.1*cos(2.5*t)", fitted=True)
    start = tuning.begin(Candidate(formula, sampled.loss(formula)))
    cut_short = tuning.advance_precisely(sampled, 24, start, overdue_after(2))
    assert cut_short == tuning.advance_precisely(sampled, 2, start)
    assert cut_short != tuning.advance_precisely(sampled, 24, start)
