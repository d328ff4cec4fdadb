"""The commands, their files, and their errors."""

import json
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from helpers import (
    HEAT,
    PENDULUM,
    POISSON,
    ROOT,
    SHORT_SEARCH,
    quick,
    result_in,
    run_command,
    write_config,
)

from fexlit import Problem, Solution
from fexlit.application import Application
from fexlit.cli import _parser, main
from fexlit.configuration import read_config, shipped_configs

EXAMPLE = str(ROOT / "checkpoints/example.ckpt")
CLEAN = (
    "# Heat, at 20 °C\nproblem:\n  domain: {t: [0, 1], x: [0, 1e0]}\n  equation: u_t = 0.4*u_xx\n"
)


def test_a_default_run_is_quiet_and_writes_its_folder():
    run = run_command("fit", "--config", write_config("p.yaml", POISSON), "--problem.dim", 20)
    assert run.returncode == 0
    assert run.stdout.startswith("u = 0.5*sum(x^2)\nproved")
    first, *rest = run.stderr.splitlines()
    assert first.startswith("Loading") and all("searching" in line for line in rest)
    assert sorted(path.name for path in Path().iterdir()) == ["checkpoints", "p.yaml"]
    (folder,) = Path("checkpoints").iterdir()
    names = sorted(re.sub(r"^events.*", "events", path.name) for path in folder.iterdir())
    assert names == [
        "config.yaml",
        "events",
        "last.ckpt",
        "report.html",
        "result.json",
        "solution.py",
    ]
    result = json.loads((folder / "result.json").read_text(), parse_constant=pytest.fail)
    assert (result["format"], result["seed"], result["eigenvalue"]) == (2, 0, None)
    assert result["variables"] == [f"x{k}" for k in range(1, 21)]
    assert runpy.run_path(str(folder / "solution.py"))["u"](np.ones((2, 20))).tolist() == [10, 10]
    assert torch.load(folder / "last.ckpt", weights_only=True)["fexlit"]["format"] == 3


def test_the_saved_config_repeats_the_run_and_keeps_the_column_order():
    problem = HEAT | {"domain": {"x": [0, 1], "t": [0, 1]}, "equation": "u_t = u_xx + u^2"}
    first = quick(problem, SHORT_SEARCH, seed=5)
    assert (
        main(
            [
                "fit",
                "--config",
                str(first.folder / "config.yaml"),
                "--trainer.default_root_dir=again",
            ]
        )
        == 0
    )
    assert result_in("again")["formula"] == first.formula
    assert result_in("again")["variables"] == Solution.load(first.folder).variables == ["x", "t"]


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        f"```yaml\n{CLEAN}```\n".encode(),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("cp1252"),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("  ", "\t").encode(),
        CLEAN.replace(" ", "\u00a0").encode(),
    ],
)
def test_a_file_reads_the_same_however_it_was_saved(saved):
    Path("saved.yaml").write_bytes(saved)
    assert read_config("saved.yaml") == {"problem": {k: HEAT[k] for k in ("domain", "equation")}}


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (None, [], "cannot read p.yaml"),
        ("", [], "empty"),
        ("problem: [1,", [], "line 1.*not valid YAML"),
        (CLEAN + "  equation: u = 0", [], "line 5: the key 'equation' is given twice"),
        ("equation: u = 0", [], "belongs under 'problem:'"),
        ("problem: !!python/object/apply:os.getcwd []", [], "not valid YAML"),
        ("a: &a [*a]", [], "nested too deeply"),
        (CLEAN + "format: 2", [], "newer"),
        (CLEAN.replace("problem", "probelm"), [], "did you mean 'problem'"),
        (CLEAN + "model: {epsilonn: 0.1}", [], "did you mean 'model.epsilon'"),
        (CLEAN + "max_steps: 3", [], "did you mean 'trainer.max_steps'"),
        (CLEAN, ["--trainer.max_step", "3"], "did you mean 'trainer.max_steps'"),
        (CLEAN, ["--trainer.max_time", "soon"], "max_time"),
        (CLEAN, ["--model.batch_size", "many"], "batch_size"),
        (CLEAN, ["--model.nu", "0"], "model.nu"),
        (CLEAN, ["--model.operators.extra", "[sine]"], "did you mean 'sin'"),
        (CLEAN, ["--stages.trees", "[9]"], "depth"),
        (CLEAN, ["--trainer.default_root_dir", "p.yaml/runs"], "cannot make a run folder"),
        ("trainer: {max_steps: 1}", [], "no problem is given"),
    ],
)
def test_bad_input_gets_one_line_and_no_run_folder(text, options, cause, capsys):
    if text is not None:
        Path("p.yaml").write_text(text)
    assert main(["fit", "--config", "p.yaml", *options]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert re.match(f"fexlit: error: .*{cause}", line)
    assert not Path("checkpoints").exists()


@pytest.mark.parametrize(
    "limit", [["--trainer.max_steps", "0"], ["--trainer.max_time", "00:00:00:01"]]
)
def test_a_limit_still_gives_a_result(limit):
    assert main(["fit", "--config", write_config("p.yaml", PENDULUM), *limit]) == 0
    # How far a second goes depends on the machine, and may reach a formula that holds to rounding.
    result = result_in("checkpoints")
    assert result["status"] == "approximate" or (result["steps"] and result["loss"] < 1e-20)


def test_help_and_version_import_nothing_heavy():
    script = (
        "import sys, contextlib; from fexlit.cli import main\n"
        "for flag in ('--help', '--version'):\n"
        "    with contextlib.suppress(SystemExit): main([flag])\n"
        "assert not {'torch', 'numpy', 'sympy'} & set(sys.modules)"
    )
    output = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert "reproduce" in output.stdout
    assert "fexlit 0." in output.stdout


def test_every_option_has_help():
    commands = _parser()._subparsers._group_actions[0].choices.values()
    parsers = [*commands, Application(Problem(**HEAT), []).parser]
    assert [
        a.dest for parser in parsers for a in parser._actions if not (a.help or "").strip()
    ] == []


def test_check_shows_the_problem_as_understood(capsys):
    assert main(["check", "heat"]) == 0
    shown = capsys.readouterr().out
    for part in ("t in [0, 1] (time)", "u_t = 0.4*u_xx", "u = sin(pi*x) on t = 0"):
        assert part in shown


def test_examples_are_listed_and_copied_but_never_overwrite(capsys):
    assert main(["examples"]) == 0
    assert len(capsys.readouterr().out.splitlines()) == len(shipped_configs())
    assert [main(["examples", "heat"]), main(["examples", "heat"]), main(["examples", "hot"])] == [
        0,
        2,
        2,
    ]
    assert Path("heat.yaml").read_bytes() == (ROOT / "configs/heat.yaml").read_bytes()


@pytest.mark.parametrize("name", sorted(set(shipped_configs()) - {"sweep"}))
def test_each_shipped_config_is_accepted(name):
    layer = read_config(name)
    problem = Problem(**layer.pop("problem", HEAT))
    assert Application(problem, [layer]).model.problem is problem


def test_the_sweeps_command_lines_are_accepted():
    sweep = yaml.safe_load((ROOT / "configs/sweep.yaml").read_text())
    for end in (0, -1):
        values = {
            k: (v.get("values") or [v["min"], v["max"]])[end]
            for k, v in sweep["parameters"].items()
        }
        arguments = [
            *sweep["command"][2:-1],
            *[f"--{key}={value}" for key, value in values.items()],
        ]
        assert main([*arguments, "--trainer.max_steps=1", "--tracking.wandb=false"]) == 0


@pytest.mark.parametrize(
    "content",
    [
        "t,x\n0.5,0.25\n0,1\n",
        "\ufeffX;T\r\n0,25;0,5\r\n\r\n;\r\n1;0\r\n",
        'Sensor positions\n\nname,"x [m]",t (s)\na,2.5E-1,.5\nb,1,0\n',
        "sep=;\nt;x;\n0.5;0.25;\n0;1;\n",
        "# t x\n0.5   0.25\n0   1\n",
        't\tx\n"0,5"\t 0,25\n−0\t1\n',
    ],
)
def test_predict_reads_csv_as_spreadsheets_save_it(content, capsys):
    Path("points.csv").write_text(content, newline="")
    assert main(["predict", EXAMPLE, "points.csv"]) == 0
    header, *rows = capsys.readouterr().out.splitlines()
    assert header == "t,x,u"
    wanted = [[0.5, 0.25, np.exp(-0.2 * np.pi**2) * np.sin(np.pi / 4)], [0, 1, 0]]
    np.testing.assert_allclose(np.loadtxt(rows, delimiter=","), wanted, atol=1e-15)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("t,y\n0,1\n", "no column is named 'x'"),
        ("0,1\n", "no column is named 't'"),
        ("t,x,x\n0,1,1\n", "two columns"),
        ("t,x\n0,1\n0,\n", "line 3: a value is missing"),
        ("t,x\n0,5,0,25\n", "line 2 has more fields"),
        ("t,x\n0,nan\n", "line 2: 'nan' is not a number"),
        ("t;x\n1,234;1\n", "ambiguous; pass --decimal"),
        ("t;x\n0,5;0.5\n", "one decimal mark"),
        ("t,x\n", "no points"),
        ("id,t,x\na,0,1\nTotal,0,1\n", "line 3 is a row of totals"),
        ("t,x\n0,1\n#DIV/0!,1\n", "line 3: '#DIV/0!' is not a number"),
    ],
)
def test_predict_names_the_cause(content, cause, capsys):
    Path("points.csv").write_text(content)
    assert main(["predict", EXAMPLE, "points.csv"]) == 2
    assert cause in capsys.readouterr().err


def test_predict_with_npy_files():
    np.save("points.npy", [[0, 0.5]])
    assert main(["predict", EXAMPLE, "points.npy", "-o", "values.npy"]) == 0
    assert np.load("values.npy").tolist() == [1.0]
    np.save("objects.npy", np.array([{}], dtype=object))
    assert main(["predict", EXAMPLE, "objects.npy"]) == 2


def test_the_report_is_self_contained_and_text_stays_text():
    from fexlit.results.report import render_report

    application = Application(Problem(**HEAT), [], quiet=True)
    result = application.run().result
    result["residuals"][0]["statement"] = result["formula"] = "<script>alert(1)</script>"
    page = render_report(application.model.workspace.problems.natural, result)
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    assert not re.search(r'(src|href)="(?!data:)|https?://', page)
    assert page.count("<img") == 2
    assert "<msup><mi>π</mi><mn>2</mn></msup>" in page
