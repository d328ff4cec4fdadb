"""Fresh problems from a seed: a random formula, and a differential equation that it solves.

`python -m benchmarks.generating FOLDER FIRST COUNT` writes them as problem files.
"""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import yaml

from fexlit.errors import FexlitError
from fexlit.expression.calculus import derivative
from fexlit.expression.printing import printed_size
from fexlit.expression.program import evaluate
from fexlit.geometry import sampling
from fexlit.problem.problem import Problem
from fexlit.seeding import generator

DEPTHS = (3, 4, 5, 6)
# Each is drawn equally often, whatever the controller's prior says.
_FUNCTIONS = (
    *[f"{name}(@)" for name in ("exp", "sin", "cos", "tanh", "sinh", "cosh", "atan", "erf")],
    *["sech(@)", "exp(-(@)^2)", "(@)^2", "(@)^3"],
)
_OF_A_POSITIVE = ("log(@)", "sqrt(@)", "1/(@)", "1/sqrt(@)")
_WEIGHTS = (0.5, 0.75, 1, 1, 1.25, 1.5, 2, 2.5, 3)
_MOST_FUNCTIONS = 3
# A formula is redrawn if it is flat, huge or steep, in units of its own size and the domain's.
_LEAST_VARIATION, _LARGEST, _STEEPEST = 0.05, 200.0, 25.0


class Setting(NamedTuple):
    """A domain, the left sides of some equations on it, and the conditions that they need."""

    domain: dict[str, list[float]]
    operators: tuple[str, ...]
    conditions: tuple[str, ...]
    has_vector: bool = False


_START, _WALLS = "@ on t = 0", "@ on boundary"
_SETTINGS = (
    Setting({"t": [0, 2]}, ("@_t + @", "@_t + @^3", "(1 + t)*@_t + 2*@"), (_START,)),
    Setting({"x": [0, 2]}, ("@_xx - @", "@_xx + x*@_x - @^3"), ("@ on x = 0", "@_x + @ on x = 2")),
    Setting(
        {"t": [0, 1], "x": [-1, 1]},
        ("@_t - @_xx", "@_t + @*@_x - @_xx/2", "@_t - @_xx + @^3 - @"),
        (_START, _WALLS),
    ),
    Setting({"t": [0, 1], "x": [0, 2]}, ("@_tt - @_xx",), (_START, "@_t on t = 0", _WALLS)),
    Setting({"x": [0, 1], "y": [-1, 1]}, ("lap(@)", "lap(@) - @^3", "lap(@) + 2*@_x"), (_WALLS,)),
    Setting(
        {"x": [-1, 1], "y": [0, 1]},
        ("lap(@) - @",),
        ("@ on x = -1", "@ on x = 1", "@_y on y = 0", "@_y + @ on y = 1"),
    ),
    Setting({"x": [0, 1], "y": [0, 1], "z": [0, 1]}, ("lap(@)", "lap(@) - 2*@"), (_WALLS,)),
    Setting({"x": [-1, 1]}, ("lap(@)", "lap(@) - @^3"), (_WALLS,), True),
    Setting({"t": [0, 1], "x": [0, 1]}, ("@_t - lap(@)",), (_START, _WALLS), True),
)
_DIMENSIONS = (5, 10, 20, 50)


class _Drawer:
    """Draws the text of formulas. A leaf has depth 1, and each function or operation adds 1."""

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        self.setting, self.rng, self.functions = setting, rng, 0

    def pick(self, options: Sequence[Any]) -> Any:
        return options[int(self.rng.integers(len(options)))]

    def weight(self) -> str:
        return f"{self.pick(_WEIGHTS) * self.pick((1, 1, -1)):g}"

    def leaf(self) -> str:
        power, names = self.pick(("", "", "^2")), list(self.setting.domain)
        chosen = names if self.rng.random() < 0.3 else [self.pick(names)]
        terms = [
            f"mean(x{power})" if self.setting.has_vector and name == "x" else name + power
            for name in chosen
        ]
        return " + ".join(f"{self.weight()}*{term}" for term in terms)

    def formula(self, depth: int, may_be_function: bool = True) -> str:
        if depth == 1:
            return self.leaf()
        if depth == 2 or (may_be_function and self.rng.random() < 0.55):
            self.functions += 1
            function = self.pick(_FUNCTIONS + _OF_A_POSITIVE)
            inner = self.formula(depth - 1, may_be_function=self.rng.random() < 0.3)
            shift = self.pick((1, 2, 3) if function in _OF_A_POSITIVE else (0, 0, 0, 0.5, -1))
            return function.replace("@", f"{inner} + {shift}" if shift else inner)
        deep, other = self.formula(depth - 1), self.formula(self.pick((1, 2, 2)))
        return self.pick((f"({deep})*({other})", f"{deep} + {self.weight()}*({other})"))


def _with_solution(left: str) -> str:
    """Return the statement that `left` has the same value for u as for w."""
    text, _, place = left.partition(" on ")
    right = text
    for names in ("xx", "tt", "x", "y", "t"):
        right = right.replace(f"@_{names}", f"diff(@, {', '.join(names)})")
    return f"{text.replace('@', 'u')} = {right.replace('@', 'w')}" + (
        f" on {place}" if place else ""
    )


def _is_tame(problem: Problem) -> bool:
    points = sampling.revealing(problem.domain, 2000, generator("generated"), decades=7)
    assert problem.exact is not None
    with np.errstate(all="ignore"):
        values = evaluate(problem.exact, points)
        slopes = [evaluate(derivative(problem.exact, a), points) for a in problem.domain.axes]
        size = np.sqrt(np.mean(values**2))
        return bool(
            np.abs(values).max() < _LARGEST
            and values.std() > _LEAST_VARIATION * size
            and all(0 < np.abs(slope).max() < _STEEPEST * size for slope in slopes)
        )


def depth_of(seed: int) -> int:
    return DEPTHS[seed % len(DEPTHS)]


def generate(seed: int) -> dict[str, Any]:
    """Return the description of a problem. Depths and settings take turns as the seed grows."""
    rng = generator(seed, "generated problem")
    depth, setting = depth_of(seed), _SETTINGS[seed % len(_SETTINGS)]
    while True:
        drawer = _Drawer(setting, rng)
        formula = drawer.formula(depth).replace("+ -", "- ")
        if drawer.functions > _MOST_FUNCTIONS:
            continue
        description = {"dim": drawer.pick(_DIMENSIONS)} if setting.has_vector else {}
        description |= {
            "domain": setting.domain,
            "define": {"w": formula},
            "equation": _with_solution(drawer.pick(setting.operators)),
            "conditions": list(map(_with_solution, setting.conditions)),
            "exact": "w",
        }
        try:
            if _is_tame(Problem(**description)):
                return description
        except FexlitError:  # It is not finite everywhere.
            continue


_OUTER = (
    *["exp(@)", "exp(@)", "log(@)", "log(@)", "sin(@)", "cos(@)", "sqrt(@)", "sqrt(@)", "1/(@)"],
    *["1/(@)", "(@)^2", "1/sqrt(@)", "tan(@)", "atan(@)", "tanh(@)", "cosh(@)", "(@)^#"],
)
_INTERVALS = ([0, 1], [0, 2], [1, 2], [1, 3], [0.5, 2], [0, 4])
_SIZES = range(5, 15)


def _textbook_formula(names: str, depth: int, rng: np.random.Generator) -> str:
    """Return a formula with simple numbers, in which # stands for a constant of integration."""

    def pick(*options: Any) -> Any:
        return options[int(rng.integers(len(options)))]

    if not depth:
        return pick(*names) + pick("", "", "", "", "^2", "^2", "^-1", "^3", "^0.5")
    inner, weight = (
        _textbook_formula(names, depth - 1, rng),
        pick("", "", "", "-", "2*", "#*", "#*"),
    )
    if rng.random() < 0.55:
        return pick(*_OUTER).replace("@", f"{weight}({inner})" + pick("", "", " + 1", " + #"))
    other = _textbook_formula(names, pick(0, 0, min(1, depth - 1)), rng)
    return pick(*[f"({inner}){sign}({other})" for sign in "*/"], f"{other} + {weight}({inner})")


def textbook_like(seed: int) -> dict[str, Any]:
    """Return a problem in one or two coordinates whose solution looks as those in books do."""
    rng = generator(seed, "textbook-like problem")
    names = "xy" if seed % 4 == 3 else "x"
    while True:
        first, *rest = _textbook_formula(names, int(rng.integers(2, 5)), rng).split("#")
        constants = rng.uniform(0.3, 2.5, len(rest)) * rng.choice([1, 1, -1], len(rest))
        formula = first + "".join(f"({c:.3f}){s}" for c, s in zip(constants, rest, strict=True))
        description: dict[str, Any] = {
            "domain": {name: _INTERVALS[rng.integers(len(_INTERVALS))] for name in names},
            "define": {"w": formula},
            "equation": _with_solution("lap(@) - @"),
            "conditions": [_with_solution(_WALLS)],
            "exact": "w",
        }
        try:
            problem = Problem(**description)
        except FexlitError:
            continue
        if problem.exact and printed_size(problem.exact) in _SIZES and _is_tame(problem):
            return description


def write(folder: Path, first: int, count: int) -> None:
    """Write problem files. An answer over twice the formula's size is only an approximation."""
    folder.mkdir(parents=True, exist_ok=True)
    for seed in range(first, first + count):
        description = generate(seed)
        exact = Problem(**description).exact
        assert exact is not None
        text = yaml.safe_dump({"problem": description}, sort_keys=False, default_flow_style=None)
        header = f"# target: 1e-10\n# size: {2 * printed_size(exact) + 4}\n"
        (folder / f"generated-{seed}.yaml").write_text(header + text, encoding="utf-8")


if __name__ == "__main__":
    write(Path(sys.argv[1]), *map(int, sys.argv[2:4]))
