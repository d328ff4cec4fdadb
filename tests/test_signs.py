"""Moduli, roots and minus signs that a shown formula can do without."""

import numpy as np
import pytest
from helpers import formula_in, sampled_of

from fexlit.expression.printing import plain_text
from fexlit.expression.program import evaluate
from fexlit.finishing.signs import with_known_signs
from fexlit.finishing.tidying import displayed
from fexlit.fitting.candidate import Candidate

SIDES = {"domain": {"x": [0, "inf"], "y": [-3, -1], "z": [-1, 1]}, "equation": "u = 1"}


@pytest.mark.parametrize(
    ("found", "wanted"),
    [
        ("sqrt(x^2) + abs(y)", "x - y"),
        ("sqrt(y^2*z^2)", "-y*sqrt(z^2)"),
        ("(y^2)^(1/4)*sign(y)", "-sqrt(-y)"),
        ("abs(z) + abs(x + y)", "abs(z) + abs(x + y)"),
        ("sign(x)", "sign(x)"),
        ("abs(exp(z) + x)", "exp(z) + x"),
    ],
)
def test_only_signs_that_hold_on_the_whole_domain_are_used(found, wanted):
    sampled = sampled_of(SIDES)
    formula = formula_in(sampled, found)
    plain = with_known_signs(formula, sampled.functional.domain)
    assert plain is formula_in(sampled, wanted)
    np.testing.assert_allclose(*[evaluate(f, sampled.samples) for f in (plain, formula)], 1e-14)


def test_a_solution_is_shown_without_a_needless_root_or_minus():
    fall = {"domain": {"t": [0, 3]}, "parameters": {"k": [0.2, 2]}, "equation": "u' = 9.81 - k*u"}
    sampled = sampled_of(fall | {"conditions": ["u(0) = 0"]})
    found = Candidate(formula_in(sampled, "-9.81*(exp(-t*k) - 1)/sqrt(k^2)"), 0.0)
    assert plain_text(displayed(sampled, found, [])) == "(9.81 - 9.81*exp(-t*k))/k"
