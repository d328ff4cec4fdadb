"""Equations as people write them: each notation means what the plain one does, or is refused."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest
import sympy
from helpers import HEAT, result_in

import fexlit
from fexlit import FexlitError, Problem
from fexlit.cli import main
from fexlit.expression import nodes
from fexlit.expression.calculus import substitute
from fexlit.expression.program import evaluate
from fexlit.language.parser import parse_scalar

PLANE = {
    "domain": {"t": [0, 1], "x": [1, 2], "y": [1, 2]},
    "define": {"k": 3, "D": "1 + x", "h(w)": "exp(-w^2)", "f(a, b)": "a - 2b"},
}
LINE = {"domain": {"x": [0, 1]}}


def meaning(problem):
    """Return the values of every statement for a probe, and the places."""
    axes = problem.domain.axes
    probe = nodes.call(
        "sin", nodes.add(*[nodes.coordinate(a) * (0.7 + k) for k, a in enumerate(axes)])
    )
    points = np.random.default_rng(0).uniform(1.1, 1.9, (5, len(axes)))
    values = [
        evaluate(substitute(c.form, probe), points).round(9).tolist() for c in problem.statements
    ]
    return values, [(c.place, c.pins) for c in problem.statements]


@pytest.mark.parametrize(
    ("typed", "plain"),
    [
        ("2x + 2 pi x + xy + kx^2y", "2*x + 2*pi*x + x*y + k*x^2*y"),
        ("0.2(u^2 - 1) u_x + uu_x + k u(1 - u)", "0.2*(u^2 - 1)*u_x + u*u_x + k*u*(1 - u)"),
        (
            "cos x + sin 2πx + sin x cos y + sin^2 x + xsin(y)",
            "cos(x) + sin(2*pi*x) + sin(x)*cos(y) + sin(x)^2 + x*sin(y)",
        ),
        ("1/2 x + 1/2π + e^2π + xe^-t + √x", "x/2 + pi/2 + e^2*pi + x*e^(-t) + sqrt(x)"),
        ("d2u/dx2 + d^2u/dy^2 + ∂²u/∂x∂y + du/dx du/dy", "u_xx + u_yy + u_xy + u_x*u_y"),
        (
            "1/x d/dx(D du/dx) + d(ku)/dy + d/dy[u^2] + du(t, x, y)/dx",
            "diff(D*u_x, x)/x + k*u_y + 2*u*u_y + u_x",
        ),
        ("∇²u + kΔu + ∇·(D∇u) + diff(u, x, 3)", "lap(u) + k*lap(u) + div(D*grad(u)) + u_xxx"),
        (
            "h(x - t) + f(u, y) + h'(u) + u(t, x, y)",
            "exp(-(x - t)^2) + u - 2*y - 2*u*exp(-u^2) + u",
        ),
        (
            "(1 if x < 1.5 else 10) + heaviside(y - 1.4)",
            "5.5 + 4.5*sign(x - 1.5) + (1 + sign(y - 1.4))/2",
        ),
        (
            "(x if 1.2 < x <= 1.7 or y > 1.6 and k > 2 else 0)",
            "x*max((sign(x - 1.2) - sign(x - 1.7))/2, (1 + sign(y - 1.6))/2)",
        ),
        ("atan2(y, -x)", "pi - atan(y/x)"),
    ],
)
def test_a_notation_means_what_the_plain_one_does(typed, plain):
    assert meaning(Problem(**PLANE, equation=f"u_t = {typed}")) == meaning(
        Problem(**PLANE, equation=f"u_t = {plain}")
    )


def written(rng, name, style):
    """Return a random problem in a notation; the same generator gives the same problem."""

    def slope(along):
        order = len(along)
        leibniz = {
            "d": f"d{order if order > 1 else ''}",
            "d^": f"d^{order}",
            "∂": "∂" + " ²³"[order - 1].strip(),
        }
        if style == "plain":
            return f"{name}_{along}"
        letter = style[0]
        return f"{leibniz[style]}{name}/" + "".join(
            f"{letter}{a}" + (f"^{along.count(a)}" if along.count(a) > 1 else "")
            for a in dict.fromkeys(along)
        )

    times = "*" if style == "plain" else " "
    terms = [
        times.join(
            [
                str(rng.integers(2, 9)),
                str(rng.choice(["x", "pi", "k", "sin(t)", "(1 + x)", name])),
                slope(str(rng.choice(["x", "xx", "tx", "xxx"]))),
            ]
        )
        for _ in range(3)
    ]
    value, inner = rng.integers(1, 5), rng.choice([0.25, 0.5])
    conditions = [
        f"{name} = {value}*x on t = 0",
        f"{name}_x = {name} on x = 1",
        f"{name} = t on x = {inner}",
    ]
    if style != "plain":
        conditions = [
            f"{name}(x, 0) = {value}x",
            f"{slope('x')}(1, t) = {name}(1, t)",
            f"{name}({inner}, t) = t",
        ]
    return Problem(
        domain={"t": [0, 1], "x": [0, 1]},
        define={"k": 2},
        equation=f"{slope('t')} = {' - '.join(terms)}",
        conditions=conditions,
    )


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("style", ["d", "d^", "∂"])
def test_random_problems_are_the_same_in_every_notation(style, seed):
    name = ["T", "phi", "θ", "C_A", "w"][seed % 5]
    typed, plain = (
        written(np.random.default_rng(seed), *how) for how in ((name, style), ("u", "plain"))
    )
    assert typed.unknown == name
    assert typed.fingerprint() == plain.fingerprint()


@pytest.mark.parametrize(
    ("equation", "more", "unknown"),
    [
        ("xy'' + yy' = 0", {}, "y"),
        ("dC/dx + u C = 0", {"define": {"u": 2}}, "C"),
        ("diff(k*diff(T, x), x) = T_0", {"define": {"k": 1, "T_0": 2}}, "T"),
        ("∇²φ = 1", {}, "φ"),
        ("temp_xx = temp", {}, "temp"),
        ("w^3 = x", {"unknowns": ["w"]}, "w"),
    ],
)
def test_the_unknown_is_the_name_that_is_differentiated(equation, more, unknown):
    assert Problem(**LINE, equation=equation, **more).unknown == unknown


def test_the_users_own_names_win():
    define = {"dx": 2, "du": 6, "delta": 5, "xk": 7, "k": 11, "heaviside": 1, "Δx": 3, "or": 4}
    scope = Problem(**LINE, define=define, equation="u = 0").scope
    assert evaluate(
        parse_scalar("du/dx + delta(x - 1) + xk + heaviside + Δx*or", scope), np.array([[3.0]])
    ) == [33]


def test_chains_periods_and_lists_that_yaml_has_cut():
    cut = ["u(0", "t) = u(1", "t)", "u_x(0, t) = u_x(1, t); u(x, 0) = sin(pi*x)"]
    plain = HEAT | {"conditions": ["periodic in x", "u = sin(pi*x) on t = 0"]}
    assert Problem(**HEAT | {"conditions": cut}).fingerprint() == Problem(**plain).fingerprint()
    chain = Problem(**HEAT | {"conditions": ["u(t, 0) = u(t, 1) = 2"]})
    assert [c.text for c in chain.conditions] == ["u = 2 on x = 0", "u = 2 on x = 1"]


@pytest.mark.parametrize(
    ("right", "cause"),
    [
        ("1/2x", r"'\(1/2\)\*x' or as '1/\(2\*x\)'"),
        ("1/xy", r"'\(1/x\)\*y' or as '1/\(x\*y\)'"),
        ("e^2x", r"'e\^\(2\*x\)' or as '\(e\^2\)\*x'"),
        ("sin x/2", r"sin \(x\)/2' or as 'sin ?\(x/2\)|sin\(x\)/2' or as 'sin\(x/2\)"),
        ("cos 2 x", r"cos\(2\)\*x' or as 'cos\(2\*x\)"),
        ("uxx", r"'u_xx' or as 'u\*x\*x'"),
        ("D(x)", r"'D\*\(x\)' or as the value of D"),
        ("u(t - 1, x, y)", "a delay needs"),
        ("du/dx^2", "orders .* differ"),
        ("u(0, x, y)", "belongs in a condition"),
        ("9.81 m", "units are not supported"),
        ("D[u, x]", "Mathematica"),
        ("Sin[x]", "Mathematica"),
        ("Dxx(u(t, x, y))", "Julia"),
        (r"\frac{1}{2} u", "LaTeX"),
        ("u_{xx}", "LaTeX"),
        ("1j*u", "complex"),
        ("|u|", r"abs\(x\)"),
        ("1 if x < 1", "needs its 'else'"),
        ("delta(x - 1)", "does not lie inside"),
        ("delta(x^2 - 2)", "linear in one coordinate"),
        ("delta(x - 1.5)*delta(y - 1.5)", "another delta"),
        ("h(x, y)", "takes 1 argument"),
        ("d/dx " * 70 + "u", "nested|order"),
        ("sin " * 70 + "u", "nested"),
        ("u(" * 70 + "0" + ")" * 70, "nested"),
        ("x " * 300, "200 factors"),
    ],
)
def test_a_doubtful_or_foreign_text_is_refused_with_its_cause(right, cause):
    with pytest.raises(FexlitError, match=cause):
        Problem(**PLANE, equation=f"u_t = {right}")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"conditions": ["u(t, 0) = 2u(t, 1)"]}, "two places"),
        ({"conditions": ["u(0) = 1"]}, r"takes 2 argument\(s\): t, x"),
        ({"conditions": ["u(x, 0) = 1", "u(0, x) = 1"]}, "order x, t"),
        ({"conditions": ["u = delta(x - 0.5) on t = 0"]}, "not in a condition"),
        ({"define": {"m": 2, "L": "2 m"}}, r"units are not supported.*2\*m"),
        ({"equation": "a_t = b_xx"}, "a and b"),
        ({"time": "s"}, "unknown coordinate 's'"),
        (
            {
                "define": {"f0(w)": "w"}
                | {f"f{k + 1}(w)": f"sin(f{k}(w))*cos(f{k}(w))" for k in range(60)}
            },
            "operations",
        ),
    ],
)
def test_a_bad_condition_or_key_is_refused_with_its_cause(change, cause):
    with pytest.raises(FexlitError, match=cause):
        Problem.from_dict(HEAT | change)


def test_every_fault_of_a_file_is_reported_once(capsys):
    faulty = {
        "define": {"k": "2 +"},
        "equation": "u_t = k*u_xx + q",
        "conditions": ["u = 0 on x = 7", "u = k on t = 0"],
        "shap": "box",
    }
    Path("p.yaml").write_text(json.dumps({"problem": HEAT | faulty}))
    assert main(["check", "p.yaml"]) == 2
    causes = ["unknown key 'shap'", "define.k", "unknown name 'q'", "outside the domain"]
    assert all(
        cause in line
        for cause, line in zip(causes, capsys.readouterr().err.splitlines(), strict=True)
    )


def test_a_tab_that_breaks_a_file_is_named(capsys):
    Path("p.yaml").write_text("problem:\n  domain: {x: [0, 1]}\n\tequation: u = 0\n")
    assert main(["check", "p.yaml"]) == 2
    assert "line 3, column 5: a tab" in capsys.readouterr().err


def test_time_by_another_name_is_space_until_it_is_declared():
    description = {"domain": {"tau": [0, 1], "x": [0, 1]}, "equation": "u_tau = 1/2 lap(u)"}
    plain, declared = Problem(**description), Problem(**description, time="tau")
    assert ["(1/2)*lap(u)" in plain.notes[0], "'time: tau'" in plain.notes[1]] == [True, True]
    assert (list(plain.domain.space), list(declared.domain.space), len(declared.notes)) == (
        [0, 1],
        [1],
        1,
    )
    assert meaning(declared) == meaning(Problem(**description | {"equation": "u_tau = u_xx/2"}))


def test_a_problem_from_options_keeps_its_names_in_every_result(capsys):
    options = ["--equation", "θ'' + 1/4 k θ = 0", "--domain", "s = [-1, 2]", "--define", "k = 4"]
    assert main(["fit", *options, "--condition", "θ(0) = 1", "--condition", "θ'(0) = 0"]) == 0
    shown, result = capsys.readouterr(), result_in("checkpoints")
    assert shown.out.startswith("θ = cos(s)\nproved")
    assert "is read as '(1/4)*k'" in shown.err
    assert (result["unknowns"], result["formulas"], result["parts"]) == (
        ["θ"],
        {"θ": "cos(s)"},
        {"θ": "cos(s)"},
    )
    (folder,) = Path("checkpoints").iterdir()
    assert runpy.run_path(str(folder / "solution.py"))["u"](np.zeros(1)) == [1]
    assert "<mi>θ</mi>" in (folder / "report.html").read_text(encoding="utf-8")
    Path("points.csv").write_text("s\n0\n")
    assert main(["predict", str(folder), "points.csv"]) == 0
    assert capsys.readouterr().out == "s,θ\n0.0,1.0\n"


def test_solve_takes_text_and_sympy():
    x, y = sympy.Symbol("x"), sympy.Function("y")
    quiet = {"config": {"results": {"report": False}}, "domain": {"x": [0, 2]}}
    text = fexlit.solve("y'' + y = 0", conditions=["y(0) = 0", "y'(0) = 1"], **quiet)
    symbolic = fexlit.solve(
        y(x).diff(x, 2) + y(x), conditions={y(0): 0, y(x).diff(x).subs(x, 0): 1}, **quiet
    )
    assert text.formula == symbolic.formula == "sin(x)"


def test_sympys_functions_and_pieces():
    x, y = sympy.Symbol("x"), sympy.Function("y")
    source = sympy.Piecewise(
        (sympy.E * sympy.Abs(x), x < 1.5), (sympy.Max(x, 1.7), True)
    ) + sympy.Heaviside(x - 1.2)
    equation = sympy.Eq(sympy.Derivative(x * y(x).diff(x), x), source)
    plain = "diff(x*u_x, x) = (e*abs(x) if x < 1.5 else max(x, 1.7)) + heaviside(x - 1.2)"
    assert meaning(Problem(domain={"x": [1, sympy.pi]}, equation=equation)) == meaning(
        Problem(domain={"x": [1, "pi"]}, equation=plain)
    )


def test_an_impulse_in_time_is_found_and_checked():
    conditions = ["y(0) = 0", "y'(0) = 0"]
    solution = fexlit.solve(
        "y'' = delta(t - 1)",
        {"results": {"report": False}},
        domain={"t": [0, 3]},
        conditions=conditions,
    )
    assert solution(np.array([0.5, 2.5])) == pytest.approx([0, 1.5])
    assert (solution.status, "agrees" in solution.error_method) == ("proved", True)


def test_check_shows_the_eigenvalue_by_its_name(capsys):
    string = {
        "equation": "-psi'' = E psi",
        "eigenvalue": "E",
        "conditions": ["psi(0) = psi(1) = 0"],
    }
    Path("p.yaml").write_text(json.dumps({"problem": LINE | string}))
    assert main(["check", "p.yaml"]) == 0
    assert "-psi_xx = E*psi" in capsys.readouterr().out


FRAGMENTS = (
    "u|u'|u_x|x|y|t|k|D|h|f|2|0|0.5|1e3|pi|e|d|dx|du/dx|d2u/dx2|d/dx|∂|∂u/∂y|∇|∇²|∇·|Δ|√|²|sin|cos|"
    "delta(|heaviside(|atan2(|diff(|u(|h(|(|(|)|)|)|[|]|,|"
    "+|-|*|/|^|'|<|>=| if | else | and | or | | "
)


@pytest.mark.parametrize("seed", range(4))
def test_any_string_of_fragments_is_read_or_refused(seed):
    rng, outcomes = np.random.default_rng(seed), set()
    for _ in range(150):
        text = "".join(rng.choice(FRAGMENTS.split("|"), rng.integers(1, 7)))
        for statement in (
            {"equation": f"u_t = {text}"},
            {"equation": "u_t = u_xx", "conditions": [f"u(0, x, y) = {text}"]},
            {"equation": "u_t = u_xx", "conditions": [f"u({text}, x, y) = 1"]},
        ):
            try:
                Problem(**PLANE, **statement)
                outcomes.add("read")
            except FexlitError:
                outcomes.add("refused")
    assert outcomes == {"read", "refused"}
