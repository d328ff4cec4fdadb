"""Real processes on this machine's loopback: several ranks, two nodes, and kill -9."""

import os
import random
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
from helpers import PENDULUM, SHORT_SEARCH, command, quick, result_in, run_command, write_config

from fexlit.cli import main
from fexlit.search.sharing import Weighed, owners_of

NETWORKS = {"baselines": {"methods": ["nn", "fex_nn"], "iterations": 60, "interior_points": 20}}
LONGER = {"stages": SHORT_SEARCH["stages"] | {"rounds": 3}}


pytestmark = pytest.mark.usefixtures("on_loopback")


def start_and_wait_for_step(arguments, step):
    process = subprocess.Popen(command("fit", *arguments), start_new_session=True)
    while process.poll() is None:
        for path in Path("runs").glob("*/last.ckpt"):
            if torch.load(path, weights_only=True)["search"]["steps"] >= step:
                return process, path
        time.sleep(0.02)
    pytest.fail("the run ended before it could be stopped")


@pytest.mark.parametrize(("ranks", "batch"), [(2, 7), (3, 2)])
def test_any_number_of_ranks_gives_the_same_result(ranks, batch):
    layers = [SHORT_SEARCH, NETWORKS, {"model": {"batch_size": batch}}]
    alone = quick(PENDULUM, *layers, root="alone").result
    run = run_command(
        "fit", "--config", write_config("p.yaml", PENDULUM, *layers), "--trainer.devices", ranks
    )
    assert run.returncode == 0, run.stderr
    assert run.stdout.count("approximate:") == len(list(Path("checkpoints").iterdir())) == 1
    shared = result_in("checkpoints")
    assert shared["formula"] == alone["formula"]
    assert shared["baselines"][2]["distance_to_fex"] == alone["baselines"][2]["distance_to_fex"]


def test_two_ranks_agree_with_one_on_a_system_with_a_constant_to_find():
    Path("counts.csv").write_text("t,R\n0.5,1.32\n1,1.71\n1.5,2.08\n2,2.2\n")
    problem = {
        "domain": {"t": [0, 2]},
        "find": {"a": [0.5, 2]},
        "data": "counts.csv",
        "equations": ["R' = a R - R F", "F' = R F - F"],
        "conditions": ["R(0) = 1", "F(0) = 0.4"],
    }
    layers = [{"stages": {"trees": ["U(X)", "layers"], "steps": 1, "rounds": 1}}]
    config = write_config("p.yaml", problem, *layers)
    run = run_command("fit", "--config", config, "--trainer.devices", 2)
    assert run.returncode == 0, run.stderr
    alone, shared = quick(config, root="alone"), result_in("checkpoints")
    assert (shared["formulas"], shared["constants"]) == (alone.formulas, alone.constants)


def test_two_torchrun_nodes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launcher = f"-m torch.distributed.run --nnodes 2 --master-addr 127.0.0.1 --master-port {port}"
    fit = command(
        "fit", "--config", write_config("p.yaml", PENDULUM, SHORT_SEARCH), "--trainer.num_nodes=2"
    )
    nodes = [
        subprocess.Popen([sys.executable, *launcher.split(), f"--node-rank={rank}", *fit[1:]])
        for rank in range(2)
    ]
    assert [node.wait(timeout=240) for node in nodes] == [0, 0]
    assert (
        result_in("checkpoints")["formula"] == quick(PENDULUM, SHORT_SEARCH, root="alone").formula
    )


@pytest.mark.parametrize(
    ("ranks", "victim", "number"),
    [(1, "first", signal.SIGKILL), (2, "second", signal.SIGKILL), (2, "first", signal.SIGTERM)],
)
def test_a_killed_run_ends_and_resumes_on_one_rank(ranks, victim, number):
    config = write_config("p.yaml", PENDULUM, SHORT_SEARCH, LONGER)
    arguments = [
        "--config",
        config,
        "--trainer.devices",
        ranks,
        "--trainer.default_root_dir",
        "runs",
    ]
    process, path = start_and_wait_for_step(arguments, random.Random(ranks + number).randint(1, 8))
    target = process.pid
    if victim == "second":
        target = int(subprocess.check_output(["pgrep", "-P", str(process.pid)]).split()[0])
    os.kill(target, number)
    assert process.wait(timeout=120) != 0
    assert main(["fit", "--ckpt_path", str(path), "--trainer.devices", "1"]) == 0
    assert result_in("runs")["formula"] == quick(PENDULUM, SHORT_SEARCH, LONGER).formula


def test_two_ranks_agree_with_one_on_the_default_search():
    # Long enough for the guide, the rare operators, short approximations and layers to join in.
    layers = [{"trainer": {"max_steps": 28}, "finetune": {"iterations": 0}}]
    config = write_config("p.yaml", PENDULUM | {"equation": "u_tt + u_t/5 + sin(u) = 0"}, *layers)
    run = run_command("fit", "--config", config, "--trainer.devices", 2)
    assert run.returncode == 0, run.stderr
    alone, shared = quick(config, root="alone").result, result_in("checkpoints")
    assert (shared["fits"], shared["table"]) == (alone["fits"], alone["table"])


def test_the_longest_jobs_are_spread_first():
    jobs = [Weighed(int, work) for work in (1, 1, 4, 1, 2, 1)]
    assert owners_of(jobs, 2) == [1, 1, 0, 0, 1, 1]
    assert owners_of([int] * 5, 3) == [0, 1, 2, 0, 1]
