"""The leaves on offer to a layered formula: those that it starts with, and those it may add."""

from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import cached_property

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.calculus import derivative, scalars_of_vector, substitute
from fexlit.expression.constants import complexity
from fexlit.expression.functions import is_piecewise
from fexlit.expression.matrices import Matrix
from fexlit.expression.nodes import POINT, UNKNOWN, VECTOR, Coordinate, Node, call
from fexlit.expression.printing import printed_size
from fexlit.expression.program import constant_value, evaluate
from fexlit.expression.substituting import shifted
from fexlit.expression.vectors import matvec, sum_over
from fexlit.geometry import sampling
from fexlit.geometry.domain import Domain
from fexlit.problem.hints import Hints
from fexlit.problem.obstacles import obstacle_in
from fexlit.problem.problem import Problem
from fexlit.problem.region import given_value, initial_conditions
from fexlit.problem.symmetry import centre_of, even_axes, tells_components_apart
from fexlit.reasons import Declined
from fexlit.suggesting import shapes
from fexlit.suggesting.integrating import FEW_BREAKS, integrated_inputs
from fexlit.suggesting.smoothing import Front, Spreading

# Up to this many components, each is a leaf of its own.
FEW_COMPONENTS = 3
_MAX_NEIGHBOURS = 10
_MAX_FROM_STATEMENT = 8
_MAX_INNER_FUNCTIONS = 2
_SOFTNESSES = tuple(Fraction(k, 6) for k in (2, 1, 4, 8))
_MAX_SINGLE_HOLES = 6
# A larger matrix would make the formula's text too long.
_MAX_MATRIX_IN_A_LEAF = 100
_LAYER_THICKNESSES = (Fraction(1, 30), Fraction(1, 3000))


def data_in(problem: Problem) -> list[Node]:
    """Return the largest parts of the statements that depend on the coordinates alone."""

    def visit(node: Node) -> Iterator[Node]:
        if node.flags & (UNKNOWN | nodes.BOUND | nodes.INTEGRAL) or any(
            part.kind == "data" for part in nodes.walk(node)
        ):
            for arg in node.args:
                yield from visit(arg)
        elif node.flags & POINT:
            yield node

    sides = [side for statement in problem.statements for side in (statement.left, statement.right)]
    return list(dict.fromkeys(part for side in sides for part in visit(side)))


def is_smooth(node: Node) -> bool:
    kinks = [n for n in nodes.walk(node) if n.kind == "max" or (is_piecewise(n))]
    return not any(kink.flags & POINT for kink in kinks)


def couplings(problem: Problem) -> list[Node]:
    """Return the neighbour sums and quadratic forms that shifts and matrices suggest."""
    vector, used = problem.domain.vector, list(nodes.walk(*[c.form for c in problem.statements]))
    if vector is None:
        return []
    x, dim, images = nodes.coordinate(vector), vector.size, []
    offsets = [abs(node.value[0]) for node in used if node.kind == "shift"]
    step = int(np.gcd.reduce(offsets)) if offsets else dim
    images += [shifted(x, k, dim) for k in range(step, dim // 2 + 1, step)][:_MAX_NEIGHBOURS]
    matrices = [
        n.value if n.kind == "matvec" else n.value[1]
        for n in used
        if n.kind in ("matvec", "curvature")
    ]
    matrices = (
        [m for m in dict.fromkeys(matrices) if isinstance(m, Matrix)][:2]
        if dim <= _MAX_MATRIX_IN_A_LEAF
        else []
    )
    for matrix in matrices:
        images += [matvec(matrix, x), matvec(matrix, matvec(matrix, x))]
    return [sum_over(x * image, dim) for image in images]


def statement_parts(problem: Problem, from_statement: bool) -> tuple[Node, ...]:
    """Return the terms of the leaf `S`: the couplings, and the terms of the problem's data."""
    parts, vector = couplings(problem), problem.domain.vector
    if parts and vector:
        parts.insert(0, sum_over(nodes.coordinate(vector) ** 2, vector.size))
    terms = (
        [term for data in data_in(problem) for term in nodes.terms_of(data)]
        if from_statement
        else []
    )
    varying = [
        nodes.mul(*[f for f in nodes.factors_of(term) if f.flags & (POINT | VECTOR)])
        for term in terms
    ]
    usable = [
        part
        for part in dict.fromkeys(varying)
        if part.flags & (POINT | VECTOR) == POINT and is_smooth(part)
    ]
    return tuple(dict.fromkeys(parts + usable[:_MAX_FROM_STATEMENT]))


def modes_among(parts: Sequence[Node], domain: Domain) -> tuple[Node, ...]:
    """Return the factors in space of some terms, if the problem has a time."""
    if (time := domain.time) is None:
        return ()

    def is_in_space(factor: Node) -> bool:
        axes = {node.value for node in nodes.walk(factor) if node.kind == "coordinate"}
        is_of_parameters = axes and axes <= set(domain.parameters)
        return derivative(factor, time) is nodes.ZERO and not is_of_parameters

    steady = [list(filter(is_in_space, nodes.factors_of(part))) for part in parts]
    return tuple(dict.fromkeys(nodes.mul(*factors) for factors in steady if factors))


class Leaves:
    """The leaves for one problem. `columns` are those that its solution is known to depend on."""

    def __init__(
        self,
        problem: Problem,
        hints: Hints,
        amplitude: float,
        columns: tuple[int, ...] | None = None,
    ) -> None:
        self.problem, self.domain, self.hints = problem, problem.domain, hints
        self.amplitude, self.is_guided = amplitude, columns is not None
        self.from_statement, self.even = hints.from_statement, even_axes(problem)
        self.data = data_in(problem) if self.from_statement else []
        vector = self.domain.vector
        self.vector = (
            vector if vector and vector.size > FEW_COMPONENTS and columns is None else None
        )
        named = sorted({a.column for a in (*self.domain.axes, *hints.components) if not a.size})
        self.scalars = [
            self.domain.coordinate_at(c)
            for c in columns or (named if self.vector else range(self.domain.width))
        ]
        try:
            self.spreading: Spreading | None = Spreading(problem, amplitude)
        except Declined:
            self.spreading = None

    def is_even(self, axis: Coordinate) -> bool:
        """Whether an axis can be mirrored by itself, which a component of `x` may not."""
        return axis in self.even

    def _centred(self, axis: Coordinate) -> Node:
        return nodes.coordinate(axis) - (centre_of(self.domain, axis) or nodes.ZERO)

    def _of_scalar(self, axis: Coordinate) -> list[Node]:
        places = [c.place for c in self.problem.conditions]
        lower, upper = self.domain.bounds_of(axis)
        if (
            lower
            and upper
            and any(
                p.kind == "periodic" and p.axis in (axis, self.domain.axis_at(axis.column))
                for p in places
            )
        ):
            angle = self._centred(axis) * (2 * nodes.PI / (upper - lower))
            return [call("cos", angle), call("sin", angle)][: 2 - self.is_even(axis)]
        leaf = self._centred(axis) if self.is_even(axis) else nodes.coordinate(axis)
        if not (lower and upper) and (
            not self.domain.region or any(sampling.infinite_faces(self.domain, p) for p in places)
        ):
            leaf = shapes.stretched(self.domain, axis)
        return [leaf**2 if self.is_even(axis) else leaf]

    @cached_property
    def smoothed_start(self) -> tuple[Node, list[Front]] | None:
        """The initial data with their kinks spread out, if they have any."""
        initial = initial_conditions(self.problem.conditions, self.domain)
        start = given_value(initial[0]) if initial and self.from_statement else None
        return (
            self.spreading.smoothed(start)
            if start and self.spreading and not is_smooth(start)
            else None
        )

    @cached_property
    def wall_fronts(self) -> list[Node]:
        """For each axis, a similarity variable of the layers that start at its walls."""
        found = []
        for axis in (
            [a for a in self.scalars if a.column in self.domain.space] if self.spreading else ()
        ):
            gaps = filter(None, (shapes.distance(self.domain, axis, side) for side in (0, 1)))
            assert self.spreading is not None
            fronts = [
                Front(gap, w).similarity for gap in gaps if (w := self.spreading.width_along(gap))
            ]
            found += [nodes.mul(*fronts)] if self.is_even(axis) and fronts else fronts
        return found

    @cached_property
    def first(self) -> list[Node]:
        """The leaves without which no formula could be right."""
        leaves = [leaf for axis in self.scalars for leaf in self._of_scalar(axis)]
        if self.vector:
            sums = [
                n
                for n in nodes.walk(*self.data)
                if n.kind == "sum" and n.flags & POINT and is_smooth(n)
            ]
            leaves += [
                self._finite_around(s) for s in sums[:3]
            ] + self._soft_maxima() or self._power_sums()[:1]
        kinks = [call("abs", c.surface) for c in self.problem.interfaces if c.surface]
        # The solution leaves the kinks of an obstacle smoothly.
        kinks = [] if obstacle_in(self.problem.equation.form) else kinks
        integrals = integrated_inputs(self.problem, self.data) if self.data else []
        return list(dict.fromkeys(leaves + (integrals or kinks[:FEW_BREAKS])))

    def _is_finite(self, leaf: Node) -> bool:
        """Whether a sum is finite in the statement's narrow features, where losses look too."""
        if not self.vector:
            return True
        points = np.vstack([survey.probes.hidden.points for survey in self.problem.surveys])
        if not len(points):
            return True
        with np.errstate(all="ignore"):
            return not np.isinf(evaluate(leaf, points[self.domain.contains(points)])).any()

    def _finite_around(self, leaf: Node) -> Node:
        """Return the least part of the data that holds a sum and is finite."""
        around = [n for n in nodes.walk(*self.data) if leaf in nodes.walk(n) and is_smooth(n)]
        return next(filter(self._is_finite, sorted(around, key=complexity)), leaf)

    @cached_property
    def further(self) -> list[Node]:
        """The leaves that may help, the likelier first."""
        found = [*(self._of_vector() if self.vector else []), *self._of_geometry()]
        parts = [n for n in nodes.walk(*self.data) if n.kind in ("call", "prod") or n in self.data]
        parts = [
            nodes.split_coefficient(n)[1] for n in parts if n.flags & (POINT | VECTOR) == POINT
        ]
        found += list(filter(is_smooth, dict.fromkeys(parts)))[:_MAX_FROM_STATEMENT]
        new = [leaf for leaf in dict.fromkeys(found) if leaf not in self.first]
        return [leaf for leaf in new if leaf.flags & POINT and self._is_finite(leaf)]

    def _soft_maxima(self) -> list[Node]:
        """For a largest component in the data: together, these tell how close its rivals are."""
        maxima = [node for node in nodes.walk(*self.data) if node.kind == "max"]
        if not maxima or not self.spreading:
            return []
        softer = (self.spreading.soft_maximum(maxima[0], share) for share in _SOFTNESSES)
        return list(filter(None, softer))

    def _power_sums(self) -> list[Node]:
        assert self.vector is not None
        x, is_even = self._centred(self.vector), self.vector in self.even
        if (focus := self.problem.focus) is not None and not is_even:
            x = nodes.coordinate(self.vector) - shapes.rounded(
                focus[self.domain.columns(self.vector)].mean()
            )
        powers = (2, 4, 6, 10, 20) if is_even else (1, 2, 3, 4)
        return [sum_over(x**power, self.vector.size) for power in powers]

    def _generated(self) -> list[Node]:
        """Return how fast each of the data's sums drifts and spreads, where that is a new sum."""
        equation, found = self.problem.equation, list[Node]()
        sums = [leaf for leaf in self.first if leaf.kind == "sum"]
        if not (self.spreading and tells_components_apart(self.problem)):
            return []
        for leaf in sums[:_MAX_INNER_FUNCTIONS]:
            for probe in (leaf, leaf**2):
                found += scalars_of_vector(substitute(equation.form - equation.source, probe))
        for leaf in [leaf for leaf in found if leaf not in sums][:1]:
            found += scalars_of_vector(substitute(equation.form - equation.source, leaf))[:2]
        return [
            leaf
            for leaf in found
            if is_smooth(leaf) and printed_size(leaf) <= 2 * _MAX_MATRIX_IN_A_LEAF**2
        ]

    def _of_vector(self) -> Iterator[Node]:
        assert self.vector is not None
        x, dim, is_even = nodes.coordinate(self.vector), self.vector.size, self.vector in self.even
        yield from couplings(self.problem)
        yield from self._generated()
        for profile in self.hints.profiles:
            for power in (1, 2, 3, 4):
                yield from (sum_over(profile**power * x**k, dim) for k in (1, 2)[is_even:])
        if self.domain.limits[0, self.vector.column] >= 0 and self.domain.region:
            yield sum_over(call("log", x), dim)
        inside = [
            n
            for n in nodes.walk(*self.data)
            if n.kind == "call" and n.flags & VECTOR and is_smooth(n)
        ]
        for power in (1, 2, 3, 4):
            yield from (sum_over(n**power, dim) for n in inside[:_MAX_INNER_FUNCTIONS])
        yield from self._power_sums()

    def _of_geometry(self) -> Iterator[Node]:
        domain = self.domain
        if self.spreading:
            yield self.spreading.elapsed**nodes.HALF
            yield from self.wall_fronts
        for front in self.smoothed_start[1] if self.smoothed_start else ():
            yield from (front.similarity, front.step)
        radii = [shapes.squared_distance(domain, hole) for hole in domain.holes]
        if radii:
            yield nodes.add(*[call("log", radius) for radius in radii])
            yield from (nodes.add(*[radius**-k for radius in radii]) for k in (1, 2))
            yield from (call("log", radius) for radius in radii[:_MAX_SINGLE_HOLES])
        if corners := shapes.corners(domain):
            yield call("log", nodes.mul(*[square for square, _ in corners]))
            yield from (angle for _, angle in corners)
        if domain.cut:
            for corner in sorted(sampling.open_corners(domain), key=lambda corner: -corner.angle)[
                :2
            ]:
                radius, angle = shapes.around(corner, domain)
                power = shapes.rounded(np.pi / corner.angle, 4)
                yield from (radius**power * call("cos", power * angle), radius**power, angle)
            yield from (shapes.inside_cut(domain.cut), *domain.cut.levels[:_MAX_SINGLE_HOLES])
        if domain.is_ball:
            yield shapes.inside_ball(domain)
        for axis in self.scalars:
            yield self._centred(axis) ** 2 if self.is_even(axis) else nodes.coordinate(axis)
            gaps = list(filter(None, (shapes.distance(domain, axis, side) for side in (0, 1))))
            for thickness in () if domain.is_ball else _LAYER_THICKNESSES:
                thin = shapes.rounded(constant_value(shapes.length_of(domain, axis) * thickness), 1)
                logs = [call("log", gap + thin) for gap in gaps]
                yield from [nodes.add(*logs)] if self.is_even(axis) else logs
