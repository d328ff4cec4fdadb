"""Run short searches on the stand-in device, and print what they found as JSON."""

import json
import os
import sys

import stand_in
import torch
from helpers import PENDULUM, POISSON, SHORT_SEARCH, quick

from fexlit import Problem
from fexlit.search.policy import Policy

RATE = torch.tensor([2.0], dtype=torch.float64)


def placed(ranks):
    strategy = "stand_in.Ranks" if ranks > 1 else "stand_in.OneRank"
    parts = {"accelerator": "stand_in.StandIn", "strategy": strategy}
    return {"trainer": {"devices": ranks} | {k: {"class_path": v} for k, v in parts.items()}}


def counted(problem, *layers):
    stand_in.COUNTS.clear()
    solution = quick(problem, *layers)
    return {"status": solution.status, "formula": solution.formula, **stand_in.COUNTS}


def on_one_rank():
    decay = Problem(
        domain={"x": [0, 1]}, equation=lambda u, u_x: u_x + RATE * u, conditions=["u(0) = 1"]
    )
    layers = {"stages": {"trees": ["layers"], "steps": 4, "rounds": 1}, "model": {"batch_size": 2}}
    return {
        "function": counted(decay, SHORT_SEARCH, placed(1)),
        "layers": counted(PENDULUM, layers, placed(1)),
    }


def on_two_ranks():
    if os.environ.get("LOCAL_RANK", "0") != "0":
        Policy.sample = None  # It must receive its sequences.
    return {"edits": counted(POISSON, placed(2), {"model": {"batch_size": 1}})}


if __name__ == "__main__":
    found = on_one_rank() if sys.argv[1] == "1" else on_two_ranks()
    if os.environ.get("LOCAL_RANK", "0") == "0":
        print(json.dumps(found))
