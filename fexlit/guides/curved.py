"""Solve a problem of any shape in a few dimensions, by dense least-squares collocation.

The basis is Chebyshev polynomials on the surrounding box and, at each hole and corner, the harmonic
functions that are singular there, which polynomials approach only slowly.
"""

from dataclasses import replace
from itertools import product
from math import factorial

import numpy as np
import torch
from numpy.polynomial import chebyshev
from scipy.linalg import qr, solve_triangular

from fexlit.expression import nodes
from fexlit.expression.calculus import derivative, derivative_order
from fexlit.expression.integrals import with_points
from fexlit.expression.jets import jet_form, outputs_for
from fexlit.expression.program import evaluate, evaluate_all
from fexlit.expression.systems import as_columns
from fexlit.functionals.blocks import Block
from fexlit.functionals.functional import LeastSquares, PointCounts
from fexlit.functionals.objective import block_tensors, to_rows
from fexlit.geometry import sampling
from fexlit.geometry.domain import Domain, Place
from fexlit.guides.guide import Field, Guide, GuideMethod, Request, relative_distance
from fexlit.guides.stress import least_error, pushing
from fexlit.guides.waves import resonant_phase
from fexlit.problem.integrals import is_nonlocal
from fexlit.problem.problem import Problem
from fexlit.reasons import Declined, Reason
from fexlit.seeding import generator
from fexlit.surveying.findings import Kind

METHOD = "least-squares collocation"
# By the number of columns, the total degrees that are tried in turn.
DEGREES = {1: (12, 24, 48, 64), 2: (10, 18, 28, 38), 3: (6, 10, 14)}
_MAX_WAVES = 400
# An integral gets this many Gauss points beyond the degree, which stays lower for its memory.
_SPARE_POINTS, _MAX_FUNCTIONS_WITH_INTEGRALS = 12, 450
_MAX_HOLES_IN_SPACE = 8
_ROWS_PER_FUNCTION = 2
_RIDGE, _ROUGHNESS = 1e-13, 1e-2
_OFF_THE_CORNER, _BESIDE_A_WHOLE, _SMOOTH_ENOUGH = 1e-14, 1e-3, 6
_STRONGLY_SINGULAR = 1.9
_MAX_ITERATIONS, _RESOLVED_WAVES = 8, 0.8
_SECONDS_PER_FLOP = 6e-11


class Basis:
    def __init__(self, domain: Domain, degree: int) -> None:
        self.domain, self.degree = domain, degree
        self.degrees = np.array(
            [d for d in product(range(degree + 1), repeat=domain.width) if sum(d) <= degree]
        )
        self.holes = domain.hole_arrays if domain.width == 2 else []
        self.waves = min(degree // 2, _MAX_WAVES // (2 * len(self.holes) or 1))
        self.multipoles = _multipoles(domain, degree // 4) if len(domain.space) == 3 else []
        self.corners = (
            [(corner, _exponents(corner.angle, degree)) for corner in sampling.open_corners(domain)]
            if domain.cut
            else []
        )
        self.size = (
            len(self.degrees) + len(self.holes) * (1 + 2 * self.waves) + len(self.multipoles)
        )
        self.size += 2 * sum(len(e) + (e < _STRONGLY_SINGULAR).sum() for _, e in self.corners)

    def __call__(self, points: np.ndarray, orders: tuple[int, ...]) -> np.ndarray:
        """Return (n, functions): a derivative of each function."""
        values, half_widths = np.ones((len(points), len(self.degrees))), self.domain.half_widths
        for k, order in enumerate(orders):
            series = chebyshev.chebder(np.eye(self.degree + 1), order, 1 / half_widths[k])
            unit = (points[:, k] - self.domain.middle[k]) / half_widths[k]
            values *= (chebyshev.chebvander(unit, len(series) - 1) @ series)[:, self.degrees[:, k]]
        columns, order, powers = [values], sum(orders), np.arange(1, self.waves + 1)
        for centre, radius in self.holes:
            # These are parts of analytic functions of z, so that d/dy is i*d/dz.
            z = ((points - centre) @ [1, 1j])[:, None] / radius
            factor = 1j ** orders[1] * (-1 / radius) ** order
            logarithm = -factorial(order - 1) * factor / z**order if order else np.log(z)
            waves = (
                factor
                * np.prod(powers + np.arange(order)[:, None], axis=0)
                * z ** -(powers + order)
            )
            columns += [logarithm.real, waves.real, waves.imag]
        for corner, exponents in self.corners:
            turn = np.exp(-1j * corner.bisector) / half_widths.max()
            z = ((points - corner.point) @ [1, 1j] * turn + _OFF_THE_CORNER)[:, None]
            factor = 1j ** orders[1] * turn**order
            falling = np.prod(exponents - np.arange(order)[:, None], axis=0)
            singular = factor * falling * z ** (exponents - order)
            # With a term of lower order in the equation, each power brings its product with r^2.
            above = exponents[exponents < _STRONGLY_SINGULAR] + 1
            falls = [np.prod(above - np.arange(n)[:, None], axis=0) for n in (order, order - 1)]
            across = (orders[0] - orders[1]) * np.conj(turn) / turn * falls[1] * z
            following = factor * (np.conj(z) * falls[0] + across) * z ** (above - order)
            columns += [singular.real, singular.imag, following.real, following.imag]
        slopes = self.multipoles
        for k in np.repeat(range(len(orders)), orders):
            slopes = [derivative(node, self.domain.coordinate_at(k)) for node in slopes]
        return np.hstack(columns + evaluate_all(slopes, points))

    def field(self, coefficients: np.ndarray) -> Field:
        def values(points: np.ndarray) -> np.ndarray:
            parts, zeros = np.array_split(points, 1 + len(points) // 2000), (0,) * self.domain.width
            return np.concatenate([self(part, zeros) @ coefficients for part in parts])

        return values


def _exponents(angle: float, degree: int) -> np.ndarray:
    """Return the powers of the distance from a corner that polynomials lack.

    A power a little off a whole number stands in for that power times a logarithm.
    """
    harmonic = np.pi / angle * np.arange(1, 2 + degree // 4)
    is_whole = np.abs(harmonic - harmonic.round()) < _BESIDE_A_WHOLE / 2
    powers = np.where(is_whole, harmonic.round() + _BESIDE_A_WHOLE, harmonic)
    return np.union1d(powers[powers < _SMOOTH_ENOUGH], 2 + _BESIDE_A_WHOLE)


def _multipoles(domain: Domain, degree: int) -> list[nodes.Node]:
    """Return monomials over powers of r around each hole, which span the decaying harmonics."""
    found = []
    for hole in domain.holes[:_MAX_HOLES_IN_SPACE]:
        offsets = [
            (nodes.coordinate(domain.coordinate_at(k)) - c) / hole.radius
            for k, c in enumerate(hole.center)
        ]
        inverse = nodes.add(*[offset**2 for offset in offsets]) ** -nodes.HALF
        for powers in product(range(degree + 1), repeat=3):
            if sum(powers) <= degree:
                monomial = nodes.mul(
                    *[offset**p for offset, p in zip(offsets, powers, strict=True)]
                )
                found.append(monomial * inverse ** (2 * sum(powers) + 1))
    return found


def linearised(block: Block, basis: Basis, coefficients: np.ndarray) -> np.ndarray:
    """Return (rows, unknowns * functions + 1): the Jacobian, and beside it the residual."""
    domain, each = basis.domain, torch.from_numpy(coefficients.reshape(-1, basis.size))
    variables = tuple(nodes.coordinate(domain.coordinate_at(k)) for k in range(domain.width))
    form = jet_form(
        with_points(block.form, basis.degree + _SPARE_POINTS), outputs_for(len(each)), variables
    )
    matrices = []
    for jet, place in zip(form.jets, form.places, strict=True):
        # (points, places of an integral, columns)
        at = np.stack(np.broadcast_arrays(*evaluate_all(place, block.points)), axis=-1)
        values = basis(at.reshape(-1, domain.width), jet.orders)
        matrices.append(torch.from_numpy(values).view(*at.shape[:2], -1))
    bound = form.bind(*block_tensors(block, each))
    value, slopes = bound.linearised(
        [matrix @ each[jet.output] for matrix, jet in zip(matrices, form.jets, strict=True)]
    )
    jacobian = each.new_zeros(len(value), *each.shape)
    for jet, slope, matrix in zip(form.jets, slopes, matrices, strict=True):
        jacobian[:, jet.output] += (slope.reshape(len(value), -1, 1) * matrix).sum(dim=1)
    system = torch.column_stack([jacobian.flatten(1), value]).T * torch.from_numpy(block.weights)
    return to_rows(block, system).T.numpy()


def blocks_for(functional: LeastSquares, basis: Basis, density: int = 1) -> list[Block]:
    """Return the equations and the conditions, on enough points to fix a sum of the basis."""
    width, unknowns = functional.domain.width, len(functional.ratios)
    along = (8 * basis.degree) ** (width - 1) // (1 + 7 * (width == 3))
    on_edges = max(along // 2, 5 * basis.waves * len(basis.holes))
    counts = PointCounts(density * _ROWS_PER_FUNCTION * basis.size, density * on_edges)
    blocks = functional.blocks(counts, generator("curved", basis.degree))
    # The equations' rows have more derivatives, and would otherwise drown the conditions.
    return [*[block.scaled(1 / basis.degree) for block in blocks[:unknowns]], *blocks[unknowns:]]


def _fit(functional: LeastSquares, basis: Basis, start: Field) -> tuple[Field, float]:
    """Return the solution in a basis, and its magnification of a residual."""
    domain, blocks = functional.domain, blocks_for(functional, basis)
    unknowns, zeros = len(functional.ratios), (0,) * domain.width
    is_linear = all(statement.is_linear for statement in functional.problem.statements)
    coefficients, inner = np.zeros((unknowns, basis.size)), blocks[0].points
    if not is_linear:
        values = basis(inner, zeros)
        firsts = as_columns(start(inner), unknowns).T
        coefficients = np.array(
            [least_squares(np.column_stack([values, -vector]))[:, 0] for vector in firsts]
        )
    each = [evaluate(pushing(domain), block.points) for block in blocks[:unknowns]]
    pushes = np.concatenate(each)
    # A little noise reaches the modes to which a smooth source is orthogonal.
    pushes += _ROUGHNESS * generator("roughness").standard_normal(len(pushes))
    pushes /= basis.degree * len(inner) ** 0.5
    for _ in range(1 if is_linear else _MAX_ITERATIONS):
        system = np.vstack([linearised(block, basis, coefficients) for block in blocks])
        source = np.pad(pushes, (0, len(system) - len(pushes)))
        step, response = least_squares(np.column_stack([system, source]), 2).T
        coefficients = coefficients + step.reshape(unknowns, -1)
        change, size = (
            np.linalg.norm(basis(inner[:200], zeros) @ vector.T / functional.amplitudes)
            for vector in (step.reshape(unknowns, -1), coefficients)
        )
        if change < 1e-7 * size:
            break
    field = basis.field(coefficients[0] if unknowns == 1 else coefficients.T)
    moved = basis(inner[:200], zeros) @ response.reshape(unknowns, -1).T / functional.amplitudes
    return field, float(np.linalg.norm(moved) / (size or len(moved) ** 0.5))


def least_squares(system: np.ndarray, residuals: int = 1) -> np.ndarray:
    """Return the least-squares steps for a Jacobian that has some residuals beside it."""
    if not np.isfinite(system).all():
        raise Declined(Reason.NEWTON_FAILS)
    size = system.shape[1] - residuals
    lengths = np.linalg.norm(system[:, :size], axis=0)
    ridge = _RIDGE * np.eye(size, size + residuals) * (lengths + 1e-3 * np.median(lengths))[:, None]
    triangle = qr(np.vstack([system, ridge]), mode="r", check_finite=False)[0][:size]
    return -solve_triangular(triangle[:, :size], triangle[:, size:])


def is_enclosed(problem: Problem) -> bool:
    """Whether a condition holds on each hole and, for second order in space, all round a cut."""
    domain, places = problem.domain, {condition.place for condition in problem.conditions}
    holes = [{Place("holes"), Place("holes", None, k + 1)} for k in range(len(domain.holes))]
    order = min((derivative_order(problem.equation.form, a) for a in domain.space_axes), default=0)
    pieces = sampling.pieces_of(domain) if domain.cut and order > 1 else []
    periodic = {
        Place("face", p.axis, side) for p in places if p.kind == "periodic" for side in (0, 1)
    }
    covered = Place("boundary") in places or set(pieces) <= places | periodic
    return covered and all(on_hole & places for on_hole in holes)


def is_within_reach(problem: Problem) -> bool:
    domain = problem.domain
    return domain.width in DEGREES and domain.is_bounded and not problem.interfaces


def _applies(problem: Problem) -> bool:
    """It needs no standard shape of equations, so it also takes a system that splines leave."""
    if problem.eigenvalue:
        return False
    is_system = len(problem.unknowns) > 1 and is_within_reach(problem)
    return is_system or not problem.domain.is_box or is_nonlocal(problem)


def require_posed(problem: Problem) -> None:
    """Decline a problem that polynomials cannot resolve, or that its conditions do not fix."""
    if not is_within_reach(problem):
        raise Declined(Reason.UNUSUAL_SHAPE)
    kinds = {condition.place.kind for condition in problem.conditions}
    is_posed = is_nonlocal(problem) and not derivative_order(problem.equation.form)
    if not (
        is_posed or kinds & {"boundary", "face", "periodic", "surface", "pinned"}
    ) or not is_enclosed(problem):
        raise Declined(Reason.TOO_FEW_CONDITIONS)
    Guide(np.zeros_like, problem.domain, METHOD, ()).require_resolved(problem.features(Kind.NARROW))


def is_too_large(problem: Problem, basis: Basis) -> bool:
    return is_nonlocal(problem) and basis.size > _MAX_FUNCTIONS_WITH_INTEGRALS


def _solve(request: Request) -> Guide:
    functional, seconds, tolerance, start, _ = request
    assert isinstance(functional, LeastSquares)
    problem, domain = functional.problem, functional.domain
    require_posed(problem)
    field = start or (lambda points: np.tile(functional.amplitudes / 10, (len(points), 1)))
    guide = Guide(field, domain, METHOD, tuple(range(domain.width)))
    points, weights = guide.sample(1000, generator("check"))
    passes = 1 if all(equation.is_linear for equation in problem.equations) else 4
    with np.errstate(all="ignore"):
        for k, degree in enumerate(DEGREES[domain.width]):
            basis = Basis(domain, degree)
            seconds -= passes * _SECONDS_PER_FLOP * 12 * (basis.size * len(problem.unknowns)) ** 3
            # A kernel can have a fine mode that a smooth solution never shows.
            is_settled = guide.accuracy < tolerance and (
                domain.width > 1 or not is_nonlocal(problem)
            )
            if k > 1 and (seconds < 0 or is_too_large(problem, basis) or is_settled):
                break
            coarser, (finer, magnification) = (
                guide.magnification,
                _fit(functional, basis, guide.values),
            )
            accuracy = (
                relative_distance(
                    guide.values(points), finer(points), weights, functional.amplitudes
                )
                if k
                else np.inf
            )
            guide = replace(guide, values=finer, accuracy=accuracy, magnification=magnification)
    phases = [resonant_phase(problem, int(column)) for column in domain.space]
    if max(phases, default=0) > _RESOLVED_WAVES * basis.degree:
        raise Declined(Reason.SHORT_WAVES)
    return replace(guide, accuracy=max(guide.accuracy, least_error(coarser, guide.magnification)))


LEAST_SQUARES = GuideMethod(_applies, _solve)
