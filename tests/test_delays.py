"""Equations with delays, against solutions that are known in closed form."""

import math

import numpy as np
import pytest
from helpers import quick, sampled_of

from fexlit import FexlitError, Problem
from fexlit.guides.numerical import find_guide

T = np.linspace(0, 4, 41)


def posed(equation, *conditions):
    return {"domain": {"t": [0, 4]}, "equation": equation, "conditions": list(conditions)}


@pytest.mark.parametrize(
    ("description", "wanted"),
    [
        (
            posed("y' = -y(t - 1)", "y = 1 on t <= 0"),
            sum((-1) ** k * (T - k + 1).clip(min=0) ** k / math.factorial(k) for k in range(6)),
        ),
        (
            posed("y' = y(t/2)", "y(0) = 1"),
            sum(T**k / math.factorial(k) / 2 ** (k * (k - 1) / 2) for k in range(20)),
        ),
        (posed("y'' = y(t - pi)", "y = sin(t) for t < 0"), np.sin(T)),
        (posed("y' = y'(t - 1)*e", "y = exp(t) on t <= 0"), np.exp(T)),
        (
            posed(["a' = -b(t - 2*pi)", "b' = a"], "a(0) = 1", "b = sin(t) on t <= 0"),
            np.column_stack([np.cos(T), np.sin(T)]),
        ),
    ],
    ids=["constant", "proportional", "second order", "neutral", "system"],
)
def test_the_method_of_steps_gives_the_solution(description, wanted):
    guide = find_guide(sampled_of(description).functional)
    assert guide.values(T[:, None]) == pytest.approx(wanted, abs=1e-9) and guide.accuracy < 1e-9


@pytest.mark.parametrize(
    ("description", "message"),
    [
        (posed("y' = y(t - 1)", "y(0) = 1"), "needs a history, such as 'y = 1 on t <= 0'"),
        (posed("y' = y(t + 1)", "y(0) = 1"), "no delay .* for a product"),
        (posed("y' = y(t - 1)", "y = 1 on t <= 2"), "up to the start"),
        (posed("y' = y(t - 1)", "y' = 1 on t <= 0"), "up to the start"),
    ],
)
def test_what_is_no_delay_or_no_history_is_refused(description, message):
    with pytest.raises(FexlitError, match=message):
        Problem(**description)


def test_a_closed_form_with_a_delay_is_found_and_claimed():
    solution = quick(posed("y' = -y(t - pi/2)", "y = sin(t) on t <= 0"))
    assert solution.formula == "sin(t)" and solution.status != "approximate"


def test_a_layered_formula_follows_a_delay():
    layers = {"stages": {"trees": ["layers"], "steps": 3, "rounds": 1}}
    solution = quick(posed("y' = y(t/2)", "y(0) = 1"), layers)
    wanted = sum(T**k / math.factorial(k) / 2 ** (k * (k - 1) / 2) for k in range(20))
    assert solution(T) == pytest.approx(wanted, rel=1e-3) and solution.error_estimate < 1e-3
