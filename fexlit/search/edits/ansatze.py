"""The classical ansätze. Each may offer atoms, formulas to start from, and tasks of its own."""

from collections.abc import Callable, Iterable, Iterator
from itertools import permutations
from typing import NamedTuple

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.nodes import POINT, VECTOR, Node, call
from fexlit.expression.substituting import replace_nodes, rewrite
from fexlit.expression.systems import joined
from fexlit.fitting.inputs import leaf_inputs
from fexlit.problem.region import initial_conditions
from fexlit.search.edits import (
    algebraic,
    eliminating,
    fronts,
    linear,
    quadratures,
    separating,
    series,
    substitutions,
    varying,
)
from fexlit.search.edits.atoms import varying_part
from fexlit.search.edits.tasks import Clues, Task
from fexlit.suggesting import shapes
from fexlit.suggesting.leaves import data_in

# A constant that is meant to start with no effect. An exact zero would vanish.
_SLIGHT = 1e-3
_MOST_DATA = 6


def _nothing(clues: Clues) -> tuple[()]:
    return ()


class Ansatz(NamedTuple):
    """A start is a formula for all the unknowns, or one with which each of them begins."""

    name: str
    atoms: Callable[[Clues], Iterable[Node]] = _nothing
    starts: Callable[[Clues], Iterable[Node]] = _nothing
    tasks: Callable[[Clues], Iterable[Task]] = _nothing


def freed(formula: Node) -> Node:
    """Give each term a fitted coefficient, inside functions too."""

    def loosened(node: Node) -> Node:
        return nodes.add(*[1.0 * term for term in nodes.terms_of(node)])

    def rule(node: Node) -> Node:
        is_scalar = node.kind == "call" and not node.flags & VECTOR
        return call(node.value, loosened(node.args[0])) if is_scalar else node

    return loosened(rewrite(formula, rule, POINT))


def _data(clues: Clues) -> list[Node]:
    """Return the forms in which the solution is given somewhere, or has been found there."""
    kit = clues.kit
    stated = [value for *_, value in clues.prescribed] if kit.sampled.hints.from_statement else []
    found = [formula for name, formula in clues.findings.items() if name.startswith("given")]
    forms = [form for form in dict.fromkeys(stated + found) if form.flags & POINT]
    return forms[:_MOST_DATA]


def _undetermined_coefficients(clues: Clues) -> Iterator[Node]:
    kit = clues.kit
    polynomial = [nodes.ONE, *kit.variables, *[v**2 for v in kit.variables]]
    yield freed(nodes.add(*polynomial))
    if kit.sampled.hints.from_statement:
        terms = [varying_part(t) for data in data_in(kit.problem) for t in nodes.terms_of(data)]
        yield freed(nodes.add(*dict.fromkeys([nodes.ONE, *terms[:_MOST_DATA]])))
    yield from map(freed, _data(clues))
    if kit.unknowns > 1 and kit.sampled.hints.from_statement:
        given = {number: value for _, number, value in clues.prescribed}
        yield joined([freed(given.get(k, nodes.ONE)) for k in range(kit.unknowns)])


def _travelling_waves(clues: Clues) -> Iterator[Node]:
    """Let data move and fade along a variable that they lack: one way, and both ways."""
    for data in _data(clues):
        used = set(nodes.walk(data))
        for moved, along in permutations(clues.kit.variables, 2):
            if moved in used and along not in used:
                fading = call("exp", -_SLIGHT * along)
                right, left = (
                    freed(replace_nodes(data, {moved: moved + speed * along}))
                    for speed in (-1.0, 1.0)
                )
                yield from (
                    freed(data) * fading,
                    right,
                    left,
                    right * fading,
                    left * fading,
                    (right + left) / 2,
                )


def _self_similar(clues: Clues) -> Iterator[Node]:
    """Let data grow and stretch by powers of the time since an earlier origin, or by its log."""
    domain = clues.kit.problem.domain
    starts = initial_conditions(clues.kit.problem.conditions, domain)
    if domain.time is None or not starts:
        return
    time, side, column = nodes.coordinate(domain.time), starts[0].place.side, domain.time.column
    first, last = domain.extent[[side, 1 - side], column].tolist()
    age = 1 + (time - first) / (last - first)
    for data in (data for data in _data(clues) if time not in nodes.walk(data)):
        stretched = replace_nodes(data, {v: v * age**-0.5 for v in clues.kit.variables})
        for profile in dict.fromkeys([freed(data) * age**-0.9, freed(stretched) * age**-0.5]):
            yield from (profile, profile + _SLIGHT * call("log", age))


def _radii(clues: Clues) -> Iterator[Node]:
    domain = clues.kit.problem.domain
    if len(domain.space_axes) < 2 and not domain.vector:
        return
    squares = [shapes.over_components(nodes.coordinate(a) ** 2, a) for a in domain.space_axes]
    about_holes = [shapes.squared_distance(domain, hole) for hole in domain.holes[:2]]
    for square in (nodes.add(*squares), *about_holes):
        yield from (square, call("log", square), 1 / square, square**nodes.HALF)
        yield from (square**-nodes.HALF, square**-2)
        yield from (v / square for v in clues.kit.variables)


def _dimensionless_groups(clues: Clues) -> Iterator[Node]:
    inputs = leaf_inputs(clues.kit.sampled)
    axes = [nodes.coordinate(a) for a in inputs.scalars if a not in inputs.parameters]
    for scale, _ in sorted(inputs.scales[1:], key=lambda entry: -entry[1]):
        yield scale
        for group in (*[scale * axis for axis in axes], scale):
            yield from (group, call("exp", -1.0 * group))
            yield from (call(name, 1.0 * group) for name in ("sin", "cos", "cosh", "tanh"))
            yield 1 / call("cosh", 1.0 * group)


def _pieces(clues: Clues) -> Iterator[Node]:
    for level in leaf_inputs(clues.kit.sampled).levels:
        yield from (call("abs", level) * level**k for k in range(4))
        yield call("sign", level)


def _piecewise_polynomials(clues: Clues) -> Iterator[Node]:
    levels = leaf_inputs(clues.kit.sampled).levels
    for degree in range(1, 5) if levels else ():
        powers = [v**k for v in clues.kit.variables for k in range(1, degree + 1)]
        kinks = [call("abs", h) * h**k for h in levels for k in range(degree)]
        yield nodes.add(*[1.0 * term for term in (nodes.ONE, *powers, *kinks)])


def _gaussians(clues: Clues) -> Iterator[Node]:
    kit = clues.kit
    sizes = np.abs(kit.values).mean(axis=0).clip(1e-100).tolist()
    pairs = list(zip(kit.variables, sizes, strict=True))
    linear_part = nodes.add(*[-_SLIGHT / size * v for v, size in pairs])
    yield 1.0 * call("exp", linear_part)
    yield 1.0 * call("exp", linear_part - nodes.add(*[0.5 / size**2 * v**2 for v, size in pairs]))


ANSATZE = [
    Ansatz("undetermined coefficients", starts=_undetermined_coefficients),
    Ansatz("characteristic roots", linear.natural_motions, linear.general_solutions),
    Ansatz("Fourier series", starts=series.fourier_series),
    Ansatz("superposition", starts=linear.superposed, tasks=linear.solutions_apart),
    Ansatz(
        "variation of parameters", starts=quadratures.with_factors, tasks=quadratures.factors_apart
    ),
    Ansatz("separation of variables", starts=separating.recombined, tasks=separating.sections),
    Ansatz(
        "variation of constants",
        starts=varying.with_varying_constants,
        tasks=varying.constants_apart,
    ),
    Ansatz("change of the unknown", tasks=substitutions.substituted),
    Ansatz("completing the square", starts=algebraic.roots_of_a_quadratic),
    Ansatz("elimination", starts=eliminating.completed, tasks=eliminating.last_unknown),
    Ansatz("travelling wave", starts=_travelling_waves),
    Ansatz("self-similar spreading", starts=_self_similar),
    Ansatz("similarity variable and images", fronts.similarity_variables, fronts.images),
    Ansatz("radial symmetry", _radii),
    Ansatz("dimensional analysis", _dimensionless_groups),
    Ansatz("matching at interfaces", _pieces, _piecewise_polynomials),
    Ansatz("Gaussian ansatz", starts=_gaussians),
]
