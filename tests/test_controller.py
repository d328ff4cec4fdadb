"""The controller, its gradient, and the scorer that feeds it."""

import math

import numpy as np
import pytest
import torch
from helpers import HEAT, POISSON, scored_by

from fexlit import FexlitError, FexModule, Problem
from fexlit.fitting.jobs import FitSettings
from fexlit.search.controller import CONTROLLERS, FullyConnected, Recurrent, risk_seeking_loss
from fexlit.search.rewards import to_scores
from fexlit.trees.tree import canonical, of_depth, parse_tree


def fresh(kind, sizes):
    controller = kind(len(sizes), max(sizes))
    controller.reset([np.full(size, 1 / size) for size in sizes], np.random.default_rng(0))
    return controller


def train(controller, reward, steps=150):
    optimiser, rng = torch.optim.Adam(controller.parameters(), 0.02), np.random.default_rng(1)
    for _ in range(steps):
        sample = controller.sample(32, 0.1, rng)
        optimiser.zero_grad()
        risk_seeking_loss(sample.log_likelihood(), reward(sample.choices), 0.9)[0].backward()
        optimiser.step()
    return controller.sample(400, 0.0, rng).choices


def test_the_gradient_is_the_papers_on_a_worked_case():
    # One node with p = (0.5, 0.25, 0.25). The median score is 0.3, and d log p_e = onehot(e) - p:
    # (0.6*(-0.5, 0.75, -0.25) + 0.1*(0.5, -0.25, -0.25))/4.
    logits = torch.tensor([0.5, 0.25, 0.25]).log().requires_grad_()
    chosen = logits.log_softmax(0)[torch.tensor([0, 1, 2, 0])]
    loss, quantile = risk_seeking_loss(chosen, torch.tensor([0.1, 0.9, 0.2, 0.4]), nu=0.5)
    assert quantile == pytest.approx(0.3)
    ascent = -torch.autograd.grad(loss, logits)[0]
    assert ascent.tolist() == pytest.approx([-0.0625, 0.10625, -0.04375], abs=1e-7)


@pytest.mark.parametrize("kind", CONTROLLERS.values())
def test_it_learns_a_known_reward(kind):
    target = torch.tensor([4, 1, 7, 0])
    choices = train(fresh(kind, [9, 3, 9, 9]), lambda c: (c == target).float().mean(1))
    assert (choices == target).all(dim=1).float().mean() > 0.9


def test_only_the_recurrent_controller_conditions_on_earlier_choices():
    spreads = {}
    for kind in (FullyConnected, Recurrent):
        controller = fresh(kind, [4, 4])
        train(controller, lambda c: (c[:, 0] == c[:, 1]).float(), steps=10)
        second = controller.sample(64, 1.0, np.random.default_rng(2)).log_probabilities[:, 1]
        spreads[kind] = float(second.detach().std(dim=0).max())
    assert spreads[FullyConnected] < 1e-6 < 1e-2 < spreads[Recurrent]


def test_epsilon_draws_uniformly_among_the_nodes_own_options():
    controller = FullyConnected(2, 9)
    controller.reset([np.array([1 - 2e-9, 1e-9, 1e-9])], np.random.default_rng(0))
    choices = controller.sample(6000, 0.3, np.random.default_rng(0)).choices
    assert (choices.ravel().bincount() / 6000).tolist() == pytest.approx([0.8, 0.1, 0.1], abs=0.02)


def test_scores():
    losses = [0.0, 1e-20, 1.0, math.inf, math.nan]
    assert to_scores(losses, "paper").tolist() == [1, 1, 0.5, 0, 0]
    for kind in ("log", "rank"):
        scores = to_scores(losses, kind)
        assert 1 >= scores[0] > scores[1] > scores[2] > scores[3] == scores[4] == 0
    assert to_scores([-3.0, -1.0], "rank").argmax() == 0


def test_trees():
    assert [len(of_depth(d).open_kinds()) for d in range(1, 9)] == [1, 3, 4, 9, 10, 21, 22, 45]
    assert parse_tree("U(B(L, L))") == of_depth(3) == parse_tree(3)
    tree = of_depth(3)
    assert str(tree.fill(["id", "*", "exp", "sin"])) == "sin((id(x) * exp(x)))"
    same = [["id", "-", "exp", "cos"], ["exp", "+", "id", "sin"]]
    assert len({canonical(tree.fill(sequence)) for sequence in same}) == 1
    for bad in ("U(L", "sine(L)", "__import__('os')", 9):
        with pytest.raises(FexlitError):
            parse_tree(bad)


def test_a_structure_is_fitted_once_and_then_remembered():
    module = FexModule(Problem(**POISSON), scorer=FitSettings(attempts=1))
    batch = [["square", "+", "id", "id"], ["id", "-", "square", "id"], ["sin", "*", "id", "exp"]]
    first, second = (scored_by(module, of_depth(3), batch, None, step) for step in (0, 1))
    assert (first.fits, second.fits) == (2, 0)
    assert first.losses == second.losses
    assert first.losses[0] == first.losses[1] < 1e-25 < first.losses[2]


@pytest.mark.parametrize("method", ["levenberg", "adam_bfgs"])
def test_a_fit_that_fails_scores_zero_and_harms_no_other(method):
    module = FexModule(Problem(**POISSON), scorer=FitSettings(method=method))
    losses = scored_by(module, of_depth(1), [["log"], ["square"], ["sqrt"]], None, 0).losses
    assert to_scores(losses, "paper").tolist() == pytest.approx([0, 1, 0], abs=1e-6)


@pytest.mark.parametrize("method", ["levenberg", "adam_bfgs"])
@pytest.mark.parametrize("problem", [HEAT, POISSON])
def test_the_hot_path_makes_tensors_only_on_the_modules_device(problem, method):
    module = FexModule(
        Problem(**problem), scorer=FitSettings(method=method), controller="recurrent"
    )
    with torch.device("meta"):
        choices = module.controller.sample(4, 0.1, np.random.default_rng(0)).choices
        scored = scored_by(module, of_depth(3), [["square", "*", "sin", "exp"]], None, 0)
        if method == "levenberg":
            scored = scored_by(
                module, parse_tree("best + U(X)", ["best"]), [["sin"]], scored.candidates[0], 1
            )
    assert choices.device.type == "cpu"
    assert math.isfinite(scored.losses[0])
