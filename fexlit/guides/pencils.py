"""Discretisations of A u = gamma B u, and where their spectrum begins."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth
from scipy.sparse import csr_array
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from fexlit.expression import nodes
from fexlit.functionals.eigen import LocalEigenvalue, with_eigenvalue
from fexlit.functionals.functional import LeastSquares
from fexlit.guides import curved
from fexlit.guides.collocation import System, collocated
from fexlit.guides.guide import Budget, Field
from fexlit.guides.layout import Layout
from fexlit.guides.splines import SplineSpace
from fexlit.guides.steady import SteadyField
from fexlit.problem.problem import Problem
from fexlit.reasons import Declined, Reason
from fexlit.seeding import generator

# So many modes beyond the wanted ones are followed too.
_SPARE, _LEAST_VECTORS = 5, 30
# Eigenvalues that differ by less than this share are one; a larger imaginary part is no rounding.
DEGENERATE = 1e-6
# Nominal seconds for each cube of a dense matrix's size.
_FLOP = 1e-9
# A first look at what is left of a spectrum is this accurate.
_ROUGHLY = 1e-4
# An inverse eigenvalue below this share of the largest is that of a condition, or rounding.
_NO_MODE = 1e-11
# Functions that are this small on the domain, beside their size on its box, are left out.
_DEPENDENT = 1e-9
# Between sparse points, a polynomial can pass for a mode.
_DENSITY = 3


class Pencil(ABC):
    """A u - gamma B u in one basis."""

    @abstractmethod
    def all_eigenvalues(self, shift: float) -> np.ndarray: ...

    @abstractmethod
    def nearest(self, shift: float, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return at least `count` eigenvalues nearest to a shift, and their modes as rows."""

    @abstractmethod
    def field(self, modes: np.ndarray) -> Field:
        """Return the map from points to (points, modes)."""


class SplinePencil(Pencil):
    def __init__(
        self, layout: Layout, problem: Problem, space: SplineSpace, budget: Budget
    ) -> None:
        self.space, self._budget = space, budget
        self._system, first = self._assembled(layout, problem, 0)
        self._first, self._mass = first, first - self._assembled(layout, problem, 1)[1]

    def _assembled(self, layout: Layout, problem: Problem, gamma: int) -> tuple[System, csr_array]:
        form = with_eigenvalue(problem.equation, nodes.number(gamma)).form
        system = collocated(layout, self.space, self._budget, [form])
        system.at_times(np.zeros(1))
        entries = system.slopes(np.zeros((1, system.size, 1)))[0]
        return system, csr_array((entries, (system.rows, system.columns)), (system.size,) * 2)

    def _inverse(self, shift: float) -> Callable[[np.ndarray], np.ndarray]:
        """Return (A - shift*B)^-1 B."""
        matrix = (self._first - shift * self._mass).tocoo()
        solve = self._system.factorised(matrix.data, matrix.col, matrix.row)
        return lambda vector: solve(self._mass @ vector)

    def all_eigenvalues(self, shift: float) -> np.ndarray:
        self._budget.spend(_FLOP * self.space.size**3)
        columns = list(map(self._inverse(shift), np.eye(self.space.size)))
        inverted = np.linalg.eigvals(np.column_stack(columns))
        return shift + 1 / inverted[np.abs(inverted) > _NO_MODE * np.abs(inverted).max()]

    def nearest(self, shift: float, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Arnoldi's method sees one copy of a repeated eigenvalue, so what is left is searched."""
        inverse, size, rng = self._inverse(shift), self.space.size, generator("modes")
        basis, wanted = np.zeros((size, 0)), min(count + _SPARE, size - 2)

        def of_the_rest(vector: np.ndarray) -> np.ndarray:
            image = inverse(vector)
            return image - basis @ (basis.T @ image)

        def largest(number: int, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
            operator = LinearOperator((size, size), of_the_rest, dtype=float)
            room = min(size, max(2 * number + 1, _LEAST_VECTORS))
            try:
                return eigs(operator, number, v0=rng.normal(size=size), ncv=room, tol=tolerance)
            except ArpackError:
                raise Declined(Reason.ORDER_UNKNOWN) from None

        while True:
            modes = largest(2 if basis.size else wanted, 1e-12)[1]
            basis = orth(np.hstack([basis, modes.real, modes.imag]), 1e-10)
            inverted, mixtures = np.linalg.eig(basis.T @ np.transpose(list(map(inverse, basis.T))))
            last = np.sort(np.abs(inverted))[::-1][:count][-1]
            if np.abs(largest(1, _ROUGHLY)[0][0]) < (1 - 10 * _ROUGHLY) * last:
                return shift + 1 / inverted, (basis @ mixtures).T

    def field(self, modes: np.ndarray) -> Field:
        each = SteadyField(self.space, modes.ravel())
        return lambda points: each(points).reshape(len(points), -1)


class PolynomialPencil(Pencil):
    """For any bounded domain: the inverse is a least-squares solution, as in `curved`."""

    def __init__(
        self, eigen: LocalEigenvalue, functional: LeastSquares, basis: curved.Basis
    ) -> None:
        self.basis = basis
        equation, *conditions = curved.blocks_for(functional, basis, _DENSITY)
        zero = np.zeros(basis.size)
        blocks = [replace(equation, form=form) for form in (eigen.operator, eigen.mass)]
        self._first, self._mass, *self._conditions = (
            curved.linearised(block, basis, zero)[:, :-1] for block in (*blocks, *conditions)
        )
        values = basis(equation.points, (0,) * functional.domain.width)
        left, sizes, right = np.linalg.svd(values, full_matrices=False)
        kept = sizes > _DEPENDENT * sizes[0]
        # Between coefficients and orthonormal functions, in which the inverse is well conditioned.
        self._from_unit, self._to_unit = right[kept].T / sizes[kept], left[:, kept].T @ values

    def nearest(self, shift: float, count: int) -> tuple[np.ndarray, np.ndarray]:
        matrix = np.vstack([self._first - shift * self._mass, *self._conditions])
        sources = np.zeros((len(matrix), len(self._to_unit)))
        sources[: len(self._mass)] = -self._mass @ self._from_unit
        responses = curved.least_squares(np.hstack([matrix, sources]), sources.shape[1])
        inverted, mixtures = np.linalg.eig(self._to_unit @ responses)
        order = np.argsort(-np.abs(inverted))[: count + _SPARE]
        return shift + 1 / inverted[order], (responses @ mixtures[:, order] / inverted[order]).T

    def all_eigenvalues(self, shift: float) -> np.ndarray:
        """Only those that the basis can resolve: the others are of either sign."""
        return self.nearest(shift, self.basis.size // 8)[0]

    def field(self, modes: np.ndarray) -> Field:
        return self.basis.field(modes.T)


class Start(NamedTuple):
    """A `shift` just before the spectrum, which rises from there if `sense` is 1 and else falls.

    If it does both, as for a weight of two signs, the smallest positive eigenvalues are meant.
    """

    sense: int
    shift: float
    is_one_signed: bool


class Lowest(NamedTuple):
    """The first eigenvalues with all their copies, their modes as rows, and all that were seen."""

    values: np.ndarray
    modes: np.ndarray
    followed: np.ndarray
    start: Start


def start_of_spectrum(pencil: Pencil, scale: float) -> Start:
    values = pencil.all_eigenvalues(-0.137 * scale).real
    largest = values[np.argsort(np.abs(values))][len(values) // 4 : 3 * len(values) // 4]
    rising = np.mean(largest > 0)
    if 0.1 < rising < 0.9:
        return Start(1, 0.9 * values[values > 0].min(), False)
    sense = 1 if rising > 0.5 else -1
    first, *rest = np.sort(sense * values)
    margin = 0.3 * (rest[min(len(rest) - 1, 2)] - first) + 1e-3 * abs(first)
    return Start(sense, sense * (first - margin), True)


def lowest(pencil: Pencil, start: Start, count: int, rounding: float = DEGENERATE) -> Lowest:
    """Move the shift until no eigenvalue is found before it, and return the first `count`.

    A finer basis holds shorter waves, and those may be the lowest. An imaginary part up to the
    share `rounding` is put down to the discretisation.
    """
    (sense, shift, is_one_signed), step = start, 0.0
    while True:
        values, modes = pencil.nearest(shift, count if is_one_signed else 3 * count)
        order = [k for k in np.argsort(sense * values.real) if is_one_signed or values[k].real > 0]
        if len(order) < count:
            raise Declined(Reason.ORDER_UNKNOWN)
        values, modes, first = values[order], modes[order], values[order[0]].real
        if sense * (first - shift) >= 0:
            break
        step = 2 * max(step, abs(shift - first))
        shift = max(first - sense * step, -np.inf if is_one_signed else first / 2)
    distances = sense * (values.real - shift)
    is_wanted = distances <= (1 + rounding) * distances[count - 1]
    if (np.abs(values.imag) > rounding * distances)[is_wanted].any():
        raise Declined(Reason.ORDER_UNKNOWN)
    # Rounding may turn a repeated eigenvalue into a conjugate pair, whose two parts are the modes.
    modes = np.where(values.imag[:, None] < 0, modes.imag, modes.real)
    modes = modes / np.abs(modes).max(axis=1, keepdims=True)
    return Lowest(values.real[is_wanted], modes[is_wanted], modes, start._replace(shift=shift))
