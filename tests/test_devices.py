"""The device path, on a stand-in for a GPU."""

import json
import subprocess
import sys

import numpy as np
import pytest
import torch
from helpers import ROOT

from fexlit.fitting import geodesic
from fexlit.fitting.levenberg import damped_step
from fexlit.search.controller import CONTROLLERS


def found_on(ranks):
    script = [sys.executable, str(ROOT / "tests/on_a_device.py"), str(ranks)]
    run = subprocess.run(script, capture_output=True, text=True, timeout=400)
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout)


def test_a_residual_may_hold_a_cpu_tensor_and_layers_seldom_wait_for_the_device():
    found = found_on(1)
    assert found["function"]["formula"] == "exp(-2*x)" and found["function"]["operations"] > 1000
    assert 0 < found["layers"]["synchronisations"] < 50


def test_two_ranks_search_on_the_device_and_only_the_first_draws(on_loopback):
    found = found_on(2)["edits"]
    assert (found["status"], found["formula"]) == ("proved", "0.5*sum(x^2)")
    assert found["operations"] > 100 * found["synchronisations"]


@pytest.mark.parametrize("kind", CONTROLLERS)
def test_a_received_batch_has_the_likelihood_of_the_drawn_one(kind):
    controller, rng = CONTROLLERS[kind](4, 5), np.random.default_rng(0)
    controller.reset([np.full(size, 1 / size) for size in (3, 5, 2)], rng)
    torch.nn.init.normal_(controller.head.weight)
    drawn = controller.sample(20, 0.1, rng)
    received = controller.replay(drawn.choices.numpy().astype(np.int16))
    assert torch.equal(received.log_likelihood(), drawn.log_likelihood())


def test_a_failed_factorisation_gives_no_step():
    gram = torch.tensor([[[1.0, 2, 1], [2, 1, 1], [1, 1, 3]], [[1, 0, 1], [0, 1, 2], [1, 2, 9]]])
    steps = damped_step(gram.double(), torch.ones(2), torch.ones(2, 2).double(), 0.0)
    assert steps.tolist() == [[0, 0], [-1, -2]]
    assert geodesic._factor(gram[0], 0.0) is None
