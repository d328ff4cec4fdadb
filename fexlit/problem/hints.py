"""What the statement of a problem suggests: its constants and the names of its functions.

They steer starting values and the controller's prior.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigvals

from fexlit.expression import nodes
from fexlit.expression.calculus import derivative_order, substitute
from fexlit.expression.interpolants import is_tabulated
from fexlit.expression.nodes import POINT, VECTOR, Coordinate, Node
from fexlit.expression.program import constant_value, evaluate
from fexlit.expression.substituting import replace_nodes
from fexlit.expression.systems import joined
from fexlit.problem.problem import Problem

_MAX_COMPONENTS = 6
_MAX_PROFILES = 3


@dataclass(frozen=True)
class Hints:
    """The numbers and names in a problem.

    Attributes:
        functions: Its function names, with "/" for a varying divisor and "sqrt" for any root.
        constants: Its constant coefficients, as exact expressions.
        rates: For each coordinate, the magnitudes that multiply it inside a function, or that
            solve its characteristic equation.
        components: The components of `x` that it singles out.
        profiles: Its constant vectors, such as 1 + i/d.
        from_statement: Whether whole parts of it may be used in formulas.
    """

    functions: frozenset[str]
    constants: tuple[Node, ...]
    rates: dict[str, np.ndarray]
    components: tuple[Coordinate, ...]
    profiles: tuple[Node, ...]
    from_statement: bool

    @property
    def is_symmetric(self) -> bool:
        """Whether the components of `x` can be permuted, so that tied weights are enough."""
        return not self.components and not self.profiles


def _split_constant(term: Node, varying: int) -> tuple[Node, Node]:
    factors = nodes.factors_of(term)
    return (
        nodes.mul(*[factor for factor in factors if not factor.flags & varying]),
        nodes.mul(*[factor for factor in factors if factor.flags & varying]),
    )


def _collect_rates(argument: Node, rates: dict[str, set[float]], outer: float = 1.0) -> None:
    for term in nodes.terms_of(argument):
        constant, rest = _split_constant(term, POINT | VECTOR)
        size = outer * abs(constant_value(constant))
        if rest.kind in ("add", "sum"):
            _collect_rates(rest if rest.kind == "add" else rest.args[0], rates, size)
            continue
        for node in nodes.walk(rest):
            if node.kind == "coordinate" and 0 < size < np.inf:
                rates.setdefault(node.value.name, set()).add(size)


def characteristic_roots(
    problem: Problem, axis: Coordinate, mode: Node, points: np.ndarray
) -> np.ndarray:
    """Return the rates r at which mode*exp(r*z) solves linear equations along an axis z.

    The equations are projected on the mode at some points. There are no roots if their
    coefficients vary along the axis.
    """
    forms, z = [e.form - e.source for e in problem.equations], nodes.coordinate(axis)
    varies = any(n is z or n.kind in ("data", "integral") for n in nodes.walk(*forms))
    count, order = len(forms), max(derivative_order(form, axis) for form in forms)
    if varies or not order or not all(equation.is_linear for equation in problem.equations):
        return np.zeros(0, complex)
    shape = evaluate(mode, points)

    def coefficient(form: Node, unknown: int, k: int) -> float:
        probe = joined([mode * z**k * int(j == unknown) for j in range(count)])
        at_zero = replace_nodes(substitute(form, probe), {z: nodes.ZERO})
        return evaluate(at_zero, points) @ shape / (shape @ shape) / math.factorial(k)

    table = [
        [coefficient(form, j, k) for k in range(order + 1) for j in range(count)] for form in forms
    ]
    # The roots are the finite eigenvalues of the companion pencil.
    size, matrix = count * order, np.nan_to_num(table)
    shift, mass = np.eye(size, k=count), np.eye(size)
    shift[-count:], mass[-count:, -count:] = -matrix[:, :size], matrix[:, size:]
    roots = eigvals(shift, mass)
    return roots[np.isfinite(roots)]


def _characteristic_rates(problem: Problem) -> set[float]:
    """Return the sizes of the rates and frequencies of linear ODEs with constant coefficients."""
    axis = problem.domain.axes[0]
    if problem.domain.width > 1 or axis.size:
        return set()
    roots = characteristic_roots(problem, axis, nodes.ONE, np.zeros((1, 1)))
    sizes = np.abs([*roots.real, *roots.imag])
    return set(sizes[sizes > 1e-9 * sizes.max(initial=0)].tolist())


def read_hints(problem: Problem, from_statement: bool = True) -> Hints:
    functions: set[str] = set()
    constants: list[Node] = []
    rates: dict[str, set[float]] = {}
    profiles: list[Node] = []
    components = [c.place.axis for c in problem.conditions if c.place.axis]
    for node in nodes.walk(*[condition.form for condition in problem.statements]):
        if node.kind in ("coordinate", "derivative"):
            components.append(node.value)
        if node.kind == "call":
            functions.add(node.value)
            _collect_rates(node.args[0], rates)
        elif node.kind == "pow" and node.args[0].flags & POINT:
            exponent = node.args[1]
            if node.args[0].kind == "add":
                _collect_rates(node.args[0], rates)
            if nodes.integer(exponent) is None:
                functions.add("sqrt")
            if exponent.kind == "number" and exponent.value < 0:
                functions.add("/")
        elif node.kind in ("sum", "prod"):
            functions.add(node.kind)
        if node.flags & POINT:
            groups = [node] if node.kind == "mul" else node.args
            fixed = [_split_constant(group, POINT)[0] for group in groups]
            profiles += [_split_constant(part, VECTOR)[1] for part in fixed if part.flags & VECTOR]
            constants += [_split_constant(part, VECTOR)[0] for part in fixed]
        elif node.kind == "index":
            constants.append(nodes.number(node.value))
    # A formula must stand by itself, without a table's file.
    from_statement = from_statement and not any(map(is_tabulated, functions))
    if characteristic := _characteristic_rates(problem):
        rates.setdefault(problem.domain.axes[0].name, set()).update(characteristic)
    if not profiles and problem.dim and _mentions_index(problem):
        profiles.append(nodes.index(problem.dim))
    constants += [b for pair in problem.domain.bounds for b in pair if b is not None]
    return Hints(
        frozenset(functions),
        tuple(c for c in dict.fromkeys(constants) if 0 < abs(constant_value(c)) < np.inf),
        {name: np.array(sorted(sizes)) for name, sizes in rates.items()},
        tuple(sorted({axis for axis in components if axis.position}))[:_MAX_COMPONENTS],
        tuple(dict.fromkeys(profiles))[:_MAX_PROFILES],
        from_statement,
    )


def _mentions_index(problem: Problem) -> bool:
    return any(n.kind == "index" for n in nodes.walk(*[c.form for c in problem.statements]))
