"""Problems and builders that several test files share."""

import json
import subprocess
import sys
from pathlib import Path

import torch
import yaml

from fexlit import Problem, solve
from fexlit.expression import nodes
from fexlit.expression.constants import fill
from fexlit.expression.substituting import rewrite
from fexlit.fitting.jobs import FitSettings
from fexlit.functionals.choice import FunctionalSettings, natural_functional
from fexlit.functionals.sampled import SampledProblem
from fexlit.language.parser import parse_scalar
from fexlit.problem.hints import read_hints
from fexlit.search.edits.kit import Kit
from fexlit.search.edits.variables import variable_sets
from fexlit.search.stage import Opening, Proposal, Sequences
from fexlit.search.vocabulary import OperatorSettings
from fexlit.search.workspace import Workspace
from fexlit.tapes.warming import warm_up
from fexlit.trees.building import build_template
from fexlit.trees.inputs import Inputs
from fexlit.trees.templates import split_operators
from fexlit.trees.tree import canonical, of_depth

ROOT = Path(__file__).resolve().parent.parent
HEAT = {
    "domain": {"t": [0, 1], "x": [0, 1]},
    "equation": "u_t = 0.4*u_xx",
    "conditions": ["u = 0 on boundary", "u = sin(pi*x) on t = 0"],
    "exact": "exp(-0.4*pi^2*t)*sin(pi*x)",
}
POISSON = {
    "dim": 4,
    "domain": {"x": [-1, 1]},
    "equation": "-lap(u) = -d",
    "conditions": ["u = sum(x^2)/2 on boundary"],
    "exact": "sum(x^2)/2",
}
PENDULUM = {
    "domain": {"t": [0, 4]},
    "equation": "u_tt + sin(u) = 0",
    "conditions": ["u = 2 on t = 0", "u_t = 0 on t = 0"],
}
# Passes through a change of stage, growth and fine-tuning in a second or two.
SHORT_SEARCH = {
    "model": {"batch_size": 7},
    "stages": {"trees": ["U(X)", "U(B(L, X))", "best + U(X)"], "steps": 2, "rounds": 1},
    "checkpoint": {"every_seconds": 0},
    "results": {"report": False},
}
SMOOTH = ["id", "square", "cube", "exp", "sin", "cos", "tanh", "atan", "gauss", "sech", "erf"]


def quick(problem, *layers, **options):
    return solve(problem, [{"results": {"report": False}}, *layers], **options)


def sampled_of(description):
    problem = Problem(**description)
    prototype = torch.empty(0, dtype=torch.float64)
    return SampledProblem(natural_functional(problem), read_hints(problem), 0, prototype)


def scored_by(module, tree, sequences, origin=None, step=0):
    proposal = Proposal(Opening(tree, origin), Sequences.of(sequences))
    return module.scorer(module.stage, [proposal], step)[0]


def kit_of(description):
    warm_up()
    problem = Problem(**description)
    space = Workspace(problem, FunctionalSettings(), FitSettings(), OperatorSettings())
    return Kit(space.problems.search, space.vocabulary, variable_sets(space.problems.search)[0])


def formula_in(sampled, text, fitted=False):
    """Parse a formula; with `fitted`, its decimals become constants that a fit may change."""
    formula = parse_scalar(text, sampled.functional.problem.scope)

    def loosen(node):
        is_decimal = node.kind == "number" and node.value.denominator != 1
        return nodes.number(float(node.value)) if is_decimal else node

    return rewrite(formula, loosen) if fitted else formula


def random_template(problem, rng):
    """Return a random tree's formula with parameters, and values for them."""
    axes = problem.domain.axes
    inputs = Inputs(tuple(a for a in axes if not a.size), problem.scope.vector)
    tree = of_depth(int(rng.integers(1, 5)))
    leaves = [*SMOOTH, "scaled_sin", "scaled_tanh", "product_cos", "product_gauss"]
    options = {"unary": SMOOTH, "leaf": leaves, "binary": ["+", "-", "*"]}
    sequence = [str(rng.choice(options[kind])) for kind in tree.open_kinds()]
    skeleton, operators = split_operators(canonical(tree.fill(sequence)))
    template = build_template(skeleton, inputs)
    return template, operators, rng.uniform(-0.7, 0.7, template.size)


def random_formula(problem, rng):
    template, operators, values = random_template(problem, rng)
    return fill(template.instantiate(operators, values), values)


def write_config(path, problem, *layers):
    content = {"problem": problem}
    for layer in layers:
        content |= layer
    Path(path).write_text(yaml.safe_dump(content, sort_keys=False))
    return str(path)


def command(*arguments):
    return [sys.executable, "-m", "fexlit", *map(str, arguments)]


def run_command(*arguments):
    return subprocess.run(command(*arguments), capture_output=True, text=True, timeout=240)


def result_in(root):
    (path,) = Path(root).rglob("result.json")
    return json.loads(path.read_text())
