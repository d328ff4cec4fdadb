"""Read an equation of at most second order as the generator of a diffusion.

A small change v of u changes the residual by  rate*v_t + sum(a_ij*v_ij) + b.grad(v) + c*v.
Random paths with drift b and covariance 2a then average v, by the Feynman-Kac formula.
"""

from typing import NamedTuple

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.calculus import derivative, directions, partial, substitute
from fexlit.expression.matrices import Matrix
from fexlit.expression.nodes import UNKNOWN, VECTOR, Coordinate, Node
from fexlit.expression.program import Program, by_point, evaluate_all
from fexlit.expression.substituting import replace_nodes, rewrite
from fexlit.expression.systems import unknowns_in
from fexlit.geometry.domain import Domain
from fexlit.problem.obstacles import obstacle_in
from fexlit.reasons import Declined, Reason

# A variance this far below zero, as a share of the largest, is not rounding.
_NEGATIVE = 1e-9


def _is_atom(node: Node) -> bool:
    return directions(node) is not None or (node.kind == "curvature" and node.args[0] is nodes.U)


def _pushed(node: Node, axis: Coordinate) -> Node:
    """Differentiate by the product and chain rules, until derivatives stand on u alone."""
    if not node.flags & UNKNOWN or directions(node) is not None:
        return derivative(node, axis)
    if node.kind == "matvec" and axis.size and directions(node.args[0]) == [axis]:
        return nodes.make("curvature", (axis, node.value), (nodes.U, nodes.ONE))
    if node.kind in (*nodes.REDUCTIONS, *nodes.DEFERRED, "shift", "matvec"):
        raise Declined(Reason.DERIVATIVE_OF_A_SUM)
    return nodes.add(*[partial(node, k) * _pushed(arg, axis) for k, arg in enumerate(node.args)])


class Sensitivities:
    """The value of a form for a formula, and its slope by u and by each derivative of u."""

    def __init__(self, form: Node, domain: Domain) -> None:
        if unknowns_in(form) not in ([], [nodes.U]):
            raise Declined(Reason.SYSTEM)

        def push(node: Node) -> Node:
            return _pushed(node.args[0], node.value) if node.kind == "derivative" else node

        expanded, self.domain = rewrite(form, push, UNKNOWN), domain
        self.atoms = _outer_atoms(expanded)
        size = domain.vector.size if domain.vector else 0
        states = {
            a: nodes.state(k, size if a.flags & VECTOR else 0) for k, a in enumerate(self.atoms)
        }
        self._program = Program([replace_nodes(expanded, states)], jacobian=True)
        self._formula: Node | None = None
        self._filled: list[Node] = []

    def __call__(
        self, formula: Node, points: np.ndarray, data: dict[str, np.ndarray] | None = None
    ) -> tuple[np.ndarray, dict[Node, np.ndarray]]:
        """Return the value (n,), and for each atom a slope that broadcasts to (n, components)."""
        # Paths ask about one formula in hundreds of steps.
        if formula is not self._formula:
            self._formula, self._filled = formula, [substitute(a, formula) for a in self.atoms]
        values = evaluate_all(self._filled, points)
        size = self.domain.vector.size if self.domain.vector else 1
        pairs, count = zip(self.atoms, values, strict=True), len(points)
        states = [by_point(v, count, size) if atom.flags & VECTOR else v for atom, v in pairs]
        value, *slopes = (by_point(v, count) for v in self._program.on_arrays(points, data, states))
        places = [offset for offset, _ in self._program.parameters]
        return value[:, 0], {self.atoms[k]: slope for k, slope in zip(places, slopes, strict=True)}


def _outer_atoms(node: Node) -> list[Node]:
    if _is_atom(node) or not node.flags & UNKNOWN:
        return [node] if _is_atom(node) else []
    if node.kind in nodes.DEFERRED:
        raise Declined(Reason.BARE_HESSIAN)
    if node.kind == "moved":
        raise Declined(Reason.PATHS_WITH_INTEGRALS)
    return list(dict.fromkeys(atom for arg in node.args for atom in _outer_atoms(arg)))


class Noise(NamedTuple):
    """Random steps in some columns: `scale * (root @ normal)`, for each unit of sqrt(time).

    `root` is None, one matrix, or a matrix for each point.
    """

    columns: slice | list[int]
    scale: np.ndarray
    root: np.ndarray | None = None


class Motion(NamedTuple):
    """The coefficients at some points, for each unit of the paths' own time."""

    source: np.ndarray
    growth: np.ndarray
    drift: np.ndarray
    noises: list[Noise]

    def step(
        self,
        durations: np.ndarray,
        rng: np.random.Generator,
        spread: np.ndarray | float = 1.0,
        bias: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return an Euler step for each point. Its noise has the mean `bias`, times `spread`."""
        steps, size = self.drift * durations[:, None], (np.sqrt(durations) * spread)[:, None]
        for columns, scale, root in self.noises:
            normal = rng.standard_normal(steps[:, columns].shape, dtype=np.float32)
            if bias is not None:
                normal += bias[:, columns]
            if root is not None:
                normal = (
                    normal @ root.T if root.ndim == 2 else np.einsum("nij,nj->ni", root, normal)
                )
            steps[:, columns] += normal * (size * scale)
        return steps

    def variances(self) -> np.ndarray:
        """Return the variance of each column's step in unit time."""
        total = np.zeros_like(self.drift)
        for columns, scale, root in self.noises:
            total[:, columns] += scale**2 * (1 if root is None else (root**2).sum(axis=-1))
        return total


class Diffusion:
    """An equation's paths. With time, they run in the `direction` (1 or -1) of its data.

    With an obstacle, they are those of the equation that holds away from it.

    Raises:
        Declined: If the equation is not of first order in time and at most second in space.
    """

    def __init__(self, form: Node, domain: Domain, direction: int) -> None:
        self.domain, self.direction = domain, direction
        self.obstacle = obstacle_in(form)
        self._sensitivities = Sensitivities(self.obstacle.free if self.obstacle else form, domain)
        self._axes = {atom: directions(atom) for atom in self._sensitivities.atoms}
        self.is_timed = [domain.time] in self._axes.values()
        for axes in filter(None, self._axes.values()):
            half_vector = len(axes) == 2 and axes[0] != axes[1] and any(a.size for a in axes)
            if len(axes) > 2 or half_vector or (len(axes) == 2 and domain.time in axes):
                raise Declined(Reason.ORDER_TOO_HIGH)
        self._roots: dict[Matrix, np.ndarray] = {}

    @np.errstate(all="ignore")
    def motion(self, formula: Node, points: np.ndarray) -> Motion:
        """Return the coefficients of the equation, linearised about a formula."""
        residual, slopes = self._sensitivities(formula, points)
        drift, growth, domain = np.zeros_like(points), np.zeros(len(points)), self.domain
        second = {
            atom: s
            for atom, s in slopes.items()
            if self._axes[atom] is None or len(self._axes[atom] or ()) == 2
        }
        if self.is_timed:
            unit = self.direction / next(
                s for a, s in slopes.items() if self._axes[a] == [domain.time]
            )
        elif second:
            pure = [s for atom, s in second.items() if len(set(self._axes[atom] or ())) < 2]
            unit = 1 / sum(s.mean(axis=1, keepdims=True) for s in pure or second.values())
        else:
            raise Declined(Reason.ORDER_TOO_LOW)
        for atom, slope in slopes.items():
            if (axes := self._axes[atom]) == []:
                growth = (unit * slope)[:, 0]
            elif axes and len(axes) == 1:
                drift[:, domain.columns(axes[0])] += unit * slope
        noises = self._noises({atom: 2 * unit * s for atom, s in second.items()}, formula, points)
        return Motion(unit[:, 0] * residual, growth, drift, noises)

    def _noises(
        self, second: dict[Node, np.ndarray], formula: Node, points: np.ndarray
    ) -> list[Noise]:
        """Turn the coefficients of the second derivatives, doubled, into independent noises."""
        domain, noises = self.domain, []
        scalar = {atom: axes for atom in second if (axes := self._axes[atom]) and not axes[0].size}
        columns = sorted({axis.column for axes in scalar.values() for axis in axes})
        small = np.zeros((len(points), len(columns), len(columns)))
        for atom, axes in scalar.items():
            a, b = (columns.index(axis.column) for axis in axes)
            small[:, a, b] += second[atom][:, 0] / 2
            small[:, b, a] += second[atom][:, 0] / 2
        for atom in [atom for atom in second if atom not in scalar]:
            vector, variance, root = (
                domain.axis_at(domain.vector.column if domain.vector else 0),
                second[atom],
                None,
            )
            if atom.kind == "curvature":
                variance = variance * evaluate_all([substitute(atom.args[1], formula)], points)[0]
                root = atom.value[1] and self._root(atom.value[1])
            shared = [
                (k, c - vector.column) for k, c in enumerate(columns) if domain.axis_at(c) == vector
            ]
            if shared and root is None:
                variance = np.broadcast_to(variance, (len(points), vector.size)).copy()
                for k, position in shared:
                    small[:, k, k] += variance[:, position]
                    variance[:, position] = 0
            noises.append(Noise(domain.columns(vector), _deviation(variance), root))
        diagonal = np.einsum("nii->ni", small)
        if np.count_nonzero(small) > np.count_nonzero(diagonal):
            values, vectors = np.linalg.eigh(np.nan_to_num(small))
            return [*noises, Noise(columns, np.ones((1, 1)), vectors * _deviation(values)[:, None])]
        return [*noises, Noise(columns, _deviation(diagonal))] if columns else noises

    def _root(self, matrix: Matrix) -> np.ndarray:
        if matrix not in self._roots:
            values, vectors = np.linalg.eigh((matrix.entries + matrix.entries.T) / 2)
            self._roots[matrix] = vectors * _deviation(values)
        return self._roots[matrix]


def _deviation(variance: np.ndarray) -> np.ndarray:
    if np.mean(variance < -_NEGATIVE * np.nanmax(np.abs(variance), initial=0)) > 0.01:
        raise Declined(Reason.ANTIDIFFUSIVE)
    return np.sqrt(variance.clip(min=0))
