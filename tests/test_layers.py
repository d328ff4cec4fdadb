"""Layered formulas: their derivatives, their moves, what problems suggest, and whole runs."""

import math
import runpy
import shutil
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import PENDULUM, formula_in, quick, result_in, run_command, sampled_of, write_config
from scipy.integrate import quad, solve_ivp
from scipy.special import ndtr

from fexlit import FexlitError, FexModule, Problem, Solution
from fexlit.callbacks import RunFolder
from fexlit.checking.estimating import Estimator
from fexlit.cli import main
from fexlit.expression.constants import count_fitted
from fexlit.expression.printing import plain_text
from fexlit.expression.program import evaluate
from fexlit.finishing.choosing import answer_among, cancels, final_choice
from fexlit.fitting.candidate import Candidate
from fexlit.functionals.functional import PointCounts
from fexlit.functionals.objective import Objective
from fexlit.geometry import sampling
from fexlit.guides.numerical import Guidance
from fexlit.language.parser import parse_scalar
from fexlit.problem.symmetry import even_axes
from fexlit.search.layers.moves import LAYER_MOVES, Choice
from fexlit.search.vocabulary import OperatorSettings

SPACE = {"t": [0, 1], "x": ["-inf", "inf"]}
CONTROL = {
    "dim": 30,
    "domain": SPACE,
    "focus": {"t": 0, "x": 0},
    "equation": "u_t + lap(u) - sum(grad(u)^2) = 0",
    "conditions": ["u = log((1 + sum(x^2))/2) on t = 1"],
}
CALL = {
    "dim": 6,
    "domain": SPACE,
    "focus": {"t": 0, "x": 0},
    "equation": "u_t + trace(matrix(0.5^abs(i - j)) @ hess(u)) = 0",
    "conditions": ["u = max(mean(x), 0) on t = 1"],
}
PLATE = {
    "domain": {"x": [-1, 1], "y": [0, 1]},
    "equation": "u_xxxx + 2*u_xxyy + u_yyyy + u*u_y = y",
    "conditions": ["u = 0 on boundary", "u_n = 0 on boundary"],
}
RING = {
    "domain": {"t": [0, 1], "x": [0, 2]},
    "equation": "u_t + u*u_x + u_xxx = 0",
    "conditions": ["periodic in x", "u = cos(pi*x) on t = 0"],
}
CUBE = {
    "dim": 5,
    "domain": {"x": [-1, 1]},
    "equation": "-lap(u) = 1",
    "conditions": ["u = 0 on boundary"],
}
LAYERS_ALONE = {
    "stages": {"trees": ["layers"], "steps": 5, "rounds": 1},
    "checkpoint": {"every_seconds": 0},
}


@pytest.fixture
def without_guides(monkeypatch):
    monkeypatch.setattr(Guidance, "guide", None)


def materials_of(description, **options):
    return FexModule(Problem(**description), **options).scorer.families["layers"].materials


def random_layers(materials, rng, units=("tanh", "sin", "gauss")):
    frame = materials.frames[rng.integers(len(materials.frames))]
    leaves = [
        *materials.leaves.first,
        *frame.leaves,
        materials.features[rng.integers(len(materials.features))],
    ]
    layered = materials.fresh(frame.expression, leaves, units, 4, rng)
    return layered.with_flat(rng.uniform(-0.8, 0.8, layered.size))


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("description", [CONTROL, CALL, PLATE, RING, CUBE])
def test_residuals_equal_the_formulas_and_the_jacobian_their_differences(
    description, seed, without_guides
):
    materials, rng = materials_of(description), np.random.default_rng(seed)
    layered, sampled = random_layers(materials, rng, ("tanh", "sin")), materials.fitter.sampled
    blocks = sampled.functional.blocks(PointCounts(12, 3), rng)
    blocks[0] = blocks[0].subset(np.arange(6))
    objective, values = (
        materials.fitter.objective(layered, blocks),
        torch.from_numpy(layered.flat()),
    )
    system = objective.system(values).clone()
    wanted = Objective(layered.formula(), blocks, sampled.prototype).residuals(
        values.new_zeros(1, 1, 0)
    )
    np.testing.assert_allclose(system[-1], wanted[0, 0], rtol=1e-7, atol=1e-9)
    direction = torch.from_numpy(rng.standard_normal(layered.size))
    change = (
        objective.residuals(values + 1e-6 * direction)
        - objective.residuals(values - 1e-6 * direction)
    ) / 2e-6
    np.testing.assert_allclose(
        direction @ system[:-1], change, rtol=1e-5, atol=1e-6 * change.abs().max()
    )


@pytest.mark.parametrize(
    ("move", "tolerance"),
    [("add_leaf", 1e-12), ("add_term", 1e-12), ("widen", 1e-12), ("deepen", 0.05)],
)
def test_a_move_starts_from_the_formula_so_far(move, tolerance, without_guides):
    materials, rng = materials_of(CONTROL), np.random.default_rng(0)
    layered = random_layers(materials, rng, ("tanh",) if move == "deepen" else ("tanh", "sin"))
    feature = next(f for f in materials.features if f not in layered.leaves)
    grown = LAYER_MOVES[move].apply(materials, layered, Choice(None, feature, "tanh", rng))
    before, after = (
        evaluate(f.formula(), materials.fitter.sampled.samples) for f in (layered, grown)
    )
    assert grown.size > layered.size
    assert np.abs(after - before).max() <= tolerance * np.abs(before).max()


@pytest.mark.parametrize(
    ("description", "even"),
    [
        (CONTROL, "x"),
        (CALL, ""),
        (PLATE, "x"),
        (RING, ""),
        (CUBE | {"conditions": ["u = x1 on boundary"]}, ""),
        (CUBE | {"dim": None, "conditions": ["u_x = 1 on x = 1", "u_x = -1 on x = -1"]}, "x"),
        (CUBE | {"dim": None, "conditions": ["u = 0 on x = 1", "u_x = 0 on x = -1"]}, ""),
        (
            PLATE
            | {"holes": [{"center": [0.3, 0.5], "radius": 0.1}], "conditions": ["u = 0 on holes"]},
            "",
        ),
    ],
)
def test_mirror_symmetries(description, even):
    assert "".join(axis.name for axis in even_axes(Problem(**description))) == even


def test_an_even_problem_is_offered_no_odd_leaf():
    materials = materials_of(CONTROL)
    points = materials.fitter.sampled.samples
    for leaf in [*materials.leaves.first, *materials.features]:
        assert evaluate(leaf, points * np.r_[1, -np.ones(30)]) == pytest.approx(
            evaluate(leaf, points)
        )


def test_without_the_statement_none_of_its_parts_is_offered():
    offered = {}
    for allowed in (True, False):
        materials = materials_of(CONTROL, operators=OperatorSettings(from_statement=allowed))
        frames = [frame.expression for frame in materials.frames]
        offered[allowed] = any(
            "call(add" in repr(n) and "sum(" in repr(n) for n in frames + materials.features
        )
    assert offered == {True: True, False: False}


def test_a_kink_in_the_data_spreads_as_diffusion_spreads_it():
    materials = materials_of(CALL)
    points = materials.fitter.sampled.samples
    i = np.arange(6)
    deviation = np.sqrt(2 * (0.5 ** np.abs(i[:, None] - i)).mean() * (1 - points[:, 0]))
    z = points[:, 1:].mean(axis=1) / deviation
    wanted = deviation * (z * ndtr(z) + np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi))
    assert evaluate(materials.leaves.smoothed_start[0], points) == pytest.approx(wanted, abs=2e-3)


def test_the_region_of_a_focus_is_where_its_paths_go():
    points = sampling.uniform(Problem(**CONTROL).domain, 4000, np.random.default_rng(0))
    assert (points[:, 1:] ** 2).mean() == pytest.approx(2 * points[:, 0].mean(), rel=0.03)


def control_value(t, squares):
    """The Cole-Hopf transform makes the problem a heat equation, and 2/(1 + s) an integral."""
    rate = 4 * (1 - t)
    return -np.log(
        2
        * quad(
            lambda k: np.exp(-k - k * squares / (1 + rate * k)) * (1 + rate * k) ** -15, 0, np.inf
        )[0]
    )


def test_a_run_in_many_dimensions_ends_at_the_accuracy_asked_for(capsys):
    solution = quick(
        CONTROL,
        {"stages": {"accuracy": 1e-4, "trees": ["layers"]}, "results": {"report": True}},
        verbose=True,
    )
    points = sampling.uniform(Problem(**CONTROL).domain, 60, np.random.default_rng(1))
    wanted = np.array([control_value(p[0], p[1:] @ p[1:]) for p in points])
    error = np.linalg.norm(solution(points) - wanted) / np.linalg.norm(wanted)
    assert error / 3 < solution.error_estimate < min(1e-4, 10 * error)
    assert solution.value_at_focus == pytest.approx(control_value(0, 0), rel=5e-4)
    assert solution.result["fitted_constants"] < 60
    shown = capsys.readouterr().out
    assert shown.startswith("error about ")
    assert "u depends on x only through s1 = sum(x^2)" in shown
    assert "only through s1" in (solution.folder / "report.html").read_text(encoding="utf-8")
    *define, (_, last) = solution.parts.items()
    scope = Problem(**CONTROL, define=dict(define)).scope
    exported = runpy.run_path(str(solution.folder / "solution.py"))["u"]
    for values in (
        exported(points),
        *[evaluate(parse_scalar(text, scope), points) for text in (last, solution.formula)],
    ):
        assert values == pytest.approx(solution(points), rel=1e-9)


def test_every_row_of_the_table_can_be_evaluated(capsys):
    solution = Solution.load(quick(PENDULUM, LAYERS_ALONE).folder)
    table, times = solution.result["table"], np.linspace(0, 4, 400)
    errors = [row["error_estimate"] for row in table]
    assert len(table) > 1 and errors == sorted(errors, reverse=True) and errors[-1] < 1e-6
    first = np.linalg.norm(solution.row(0)(times) - solution(times)) / np.linalg.norm(
        solution(times)
    )
    assert first == pytest.approx(errors[0], rel=0.5)
    np.save("times.npy", times)
    assert (
        main(["predict", str(solution.folder), "times.npy", "--row", "0", "-o", "values.npy"]) == 0
    )
    assert np.load("values.npy") == pytest.approx(solution.row(0)(times))
    with pytest.raises(FexlitError, match="there is no row 99"):
        solution.row(99)


def test_without_a_guide_it_marches_in_time(without_guides):
    swing = PENDULUM | {"domain": {"t": [0, 12]}}
    solution = quick(swing, {"stages": {"trees": ["layers"], "steps": 14, "rounds": 1}})
    times = np.linspace(0, 12, 30)
    wanted = solve_ivp(
        lambda t, y: [y[1], -np.sin(y[0])], (0, 12), [2, 0], t_eval=times, rtol=1e-10, atol=1e-10
    )
    assert solution(times) == pytest.approx(wanted.y[0], abs=1e-3)
    assert solution.error_estimate is None


def test_the_answer_is_the_shortest_that_is_accurate_enough_and_cancels_nothing():
    sampled = sampled_of(PENDULUM)
    texts = {"t": 1e-2, "t + sin(t)": 1e-4, "t + sin(t)*exp(t)": 1e-8}
    candidates = [
        replace(Candidate(formula_in(sampled, t), 1.0), error=e) for t, e in texts.items()
    ]
    chosen = [
        plain_text(answer_among(candidates, accuracy).formula)
        for accuracy in (0.1, 1e-3, 1e-9, None)
    ]
    assert chosen == ["t", "t + sin(t)", "t + exp(t)*sin(t)", "t + exp(t)*sin(t)"]
    assert cancels(formula_in(sampled, "1e8*exp(1e-8*t) - 1e8", fitted=True), sampled.samples)
    assert not cancels(candidates[-1].formula, sampled.samples)


@pytest.mark.parametrize("description", [PENDULUM, CONTROL | {"dim": 8}], ids=["guided", "paths"])
def test_resuming_a_default_run_gives_the_same_formula(description, monkeypatch):
    monkeypatch.setattr("fexlit.search.plan._BEFORE_THE_GUIDE", 0.1)
    monkeypatch.setattr("fexlit.search.plan._BEFORE_THE_OTHERS", 0.3)
    monkeypatch.setattr("fexlit.search.layers.lineage._EARLY_SHARE", 0.02)
    copies, save = [], RunFolder.safe_point

    def keep_a_copy(self, trainer, *arguments):
        save(self, trainer, *arguments)
        copies.append(shutil.copy(self.path / "last.ckpt", f"{len(copies)}.ckpt"))

    with monkeypatch.context() as patch:
        patch.setattr(RunFolder, "safe_point", keep_a_copy)
        whole = quick(
            description,
            {
                "trainer": {"max_steps": 9},
                "checkpoint": {"every_seconds": 0},
                "model": {"batch_size": 16},
            },
        )
    assert "h1" in whole.parts
    for k in (4, 7):
        assert (
            main(["fit", "--ckpt_path", copies[k], "--trainer.default_root_dir", f"again{k}"]) == 0
        )
        assert result_in(f"again{k}")["parts"] == whole.parts


def test_two_ranks_grow_the_same_formula(monkeypatch):
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    run = run_command(
        "fit", "--config", write_config("p.yaml", PENDULUM, LAYERS_ALONE), "--trainer.devices", 2
    )
    assert run.returncode == 0, run.stderr
    assert result_in("checkpoints")["parts"] == quick(PENDULUM, LAYERS_ALONE, root="alone").parts


def test_accuracy_to_spare_is_spent_on_a_shorter_formula():
    sampled = sampled_of(
        {"domain": {"x": [0, 1]}, "equation": "u' = u", "conditions": ["u(0) = 1"]}
    )
    series = " + ".join(f"{1.0000001 / math.factorial(k):.9f}*x^{k}" for k in range(7))
    formula = formula_in(sampled, series, fitted=True)
    long = Candidate(formula, sampled.loss(formula))
    answer, _ = final_choice(Estimator(sampled), [long], [], [], 1e-2)
    assert count_fitted(answer.formula) < count_fitted(formula) - 1
    error = evaluate(answer.formula, sampled.samples) / np.exp(sampled.samples[:, 0]) - 1
    assert np.sqrt(np.mean(error**2)) < 1e-2
