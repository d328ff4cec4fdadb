"""Fit an expansion by the Gauss-Newton method, on the equation as linearised for random paths."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve
from scipy.linalg.blas import dsyrk

from fexlit.expression import nodes
from fexlit.expression.nodes import Node, call
from fexlit.expression.program import evaluate
from fexlit.expression.vectors import sum_over
from fexlit.functionals.eigen import LocalEigenvalue
from fexlit.functionals.sampled import SampledProblem
from fexlit.geometry import sampling
from fexlit.geometry.singularities import gradient_at
from fexlit.problem.linearised import Diffusion
from fexlit.problem.region import given_value, initial_conditions
from fexlit.reasons import Declined, Reason
from fexlit.seeding import generator
from fexlit.suggesting.shapes import distance, length_of, rounded
from fexlit.trees.expansion import Expansion, Generator, Outline, Setting

_ROWS_FOR_A_CONSTANT, _LEAST_ROWS, _CHUNK = 2.0, 1500, 800
_ITERATIONS, _STILL_GAINING, _SHORTEST_STEP = 20, 0.7, 0.1
# While a step brings the residual down to this share, the next one keeps its factors.
_FAST = 0.25
_USUAL = 0.8
# Bounded functions are nearly dependent on a part of their range. Without a charge on their
# constants, those would be vast, and the formula wild just beyond its points.
_RIDGE, _CHARGE = 1e-13, 1e-8
# Half of the points follow the formula's own paths in so many steps, none longer than this share
# of a half-width.
_CARRYING_STEPS, _LONGEST_STEP = 20, 0.15
_WEIGHT_OF_A_WALL, _MARGIN, _REDRAWN, _SPREADS_ACROSS = 3.0, 0.1, 0.4, 4
# Nominal seconds: for a multiplication, for an entry of a Jacobian, and for a node at a point.
_FLOP, _ENTRY, _NODE = 3.5e-11, 8e-9, 8e-9


# Maps a gradient and the present constants to minus the step.
_Solver = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Fitted(NamedTuple):
    """An expansion with its constants, and its residual as a share of its parent's."""

    outline: Outline
    constants: np.ndarray
    gain: float


class _Rows(NamedTuple):
    points: np.ndarray
    operator: Generator
    residuals: np.ndarray


def _solver(normal: np.ndarray, charge: float) -> _Solver:
    """Factorise the upper half of the normal equations in place."""
    lengths = np.sqrt(np.diag(normal)) + 1e-150
    normal /= lengths
    normal /= lengths[:, None]
    normal[np.diag_indices_from(normal)] += charge + _RIDGE * len(normal) ** 0.5
    factors = cho_factor(normal, overwrite_a=True, check_finite=False)

    def solve(gradient: np.ndarray, constants: np.ndarray) -> np.ndarray:
        scaled = gradient / lengths + charge * lengths * constants
        return cho_solve(factors, scaled, check_finite=False) / lengths

    return solve


class Expander:
    """Fits expansions to one problem.

    Raises:
        Declined: Unless it is a diffusion in a vector alone, whose conditions give values.
    """

    def __init__(self, sampled: SampledProblem, is_overdue: Callable[[], bool] = bool) -> None:
        self.sampled, self.is_overdue, functional = sampled, is_overdue, sampled.functional
        problem, self.domain, self.work = functional.problem, functional.domain, 0.0
        domain, self.eigen = self.domain, functional if problem.eigenvalue else None
        self._solve: _Solver | None = None
        if domain.vector is None or set(domain.axes) - {domain.vector, domain.time}:
            raise Declined(Reason.UNUSUAL_SHAPE)
        initial, self.data = initial_conditions(problem.conditions, domain), nodes.ZERO
        self.side = initial[0].place.side if initial else 0
        if isinstance(functional, LocalEigenvalue):
            self.walls, form = functional.conditions, functional.operator
            self.data = call("exp", -self._spread_out())
        else:
            self.walls = [c for c in problem.conditions if c not in initial]
            form = problem.equation.form
        self.diffusion = Diffusion(form, domain, 2 * self.side - 1)
        values = [given_value(c) for c in (*initial, *self.walls)]
        is_plain = all(c.place.kind in ("face", "boundary") for c in self.walls)
        if None in values or not is_plain or self.diffusion.obstacle or problem.interfaces:
            raise Declined(Reason.UNUSUAL_SHAPE)
        if (self.eigen and self.walls) or len(initial) != bool(domain.time):
            raise Declined(Reason.UNUSUAL_SHAPE)
        self.data = (values[0] or nodes.ZERO) if initial else self.data
        is_homogeneous = problem.equation.is_linear and problem.equation.source is nodes.ZERO
        is_positive = (evaluate(self.data, sampled.samples) > 0).all()
        self.has_a_log = bool(self.eigen or (is_homogeneous and is_positive and not self.walls))

    def _spread_out(self) -> Node:
        """Return the exponent of a Gaussian whose square is about as wide as the samples."""
        assert self.domain.vector is not None
        samples, x = self.sampled.samples, nodes.coordinate(self.domain.vector)
        exponent = (x - float(samples.mean())) ** 2 / float(4 * samples.var(axis=0).mean())
        return sum_over(exponent, self.domain.vector.size)

    @cached_property
    def _box(self) -> np.ndarray:
        """The range of each column that the points of the domain and their errors come from."""
        rng = generator(self.sampled.seed, "setting")
        points = self._carried(self.data, 2 * _LEAST_ROWS, self.domain.limits, rng)
        low, high = np.quantile(points, [0.001, 0.999], axis=0)
        ends = np.array([low - _MARGIN * (high - low), high + _MARGIN * (high - low)])
        return ends.clip(*self.domain.limits)

    @cached_property
    def setting(self) -> Setting:
        domain, time, elapsed = self.domain, self.domain.time, nodes.ZERO
        assert domain.vector is not None
        low, high = self._box[:, domain.columns(domain.vector)].mean(axis=1)
        if time:
            elapsed = (distance(domain, time, self.side) or elapsed) / (2 * length_of(domain, time))
        middle = (low + high) / 2 if abs(low + high) > (high - low) / 2 else 0.0
        letter = "g" if self.sampled.functional.problem.unknown.startswith("f") else "f"
        return Setting(
            domain.vector,
            rounded(middle),
            rounded((high - low) / _SPREADS_ACROSS),
            time,
            elapsed,
            letter,
        )

    def formula(self, fitted: Fitted, is_final: bool = False) -> Node:
        expansion, sizes = Expansion(self.setting, fitted.outline), None
        if is_final:
            samples = self.sampled.samples
            sizes = np.abs(expansion.applied(Generator.identity(len(samples)), samples)).mean(
                axis=0
            )
        added = expansion.formula(fitted.constants, sizes)
        if not fitted.outline.is_log:
            return self.data + added
        if isinstance(self.eigen, LocalEigenvalue):
            exponent = self.data.args[0] + added
            return call("exp", exponent - float(evaluate(exponent, self.eigen.anchor)[0]))
        return self.data * call("exp", added)

    def _points(self, formula: Node, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return points in which some components are drawn evenly, so that none has a gap."""
        points = self._carried(formula, count, self._box, rng)
        if self.domain.region:
            is_redrawn = rng.random(points.shape) < _REDRAWN * rng.random((count, 1))
            points[is_redrawn] = rng.uniform(self._box[0], self._box[1], points.shape)[is_redrawn]
        return points

    def _carried(
        self, formula: Node, count: int, box: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Return points of the domain, and those that their errors come from."""
        domain = self.domain
        if not (domain.region and domain.time):
            return sampling.uniform(domain, count, rng)
        points, time = sampling.revealing(domain, count, rng, 0), domain.time.column
        moved, longest = points[: count // 2], _LONGEST_STEP * domain.half_widths
        left = np.abs(domain.limits[self.side, time] - moved[:, time])
        durations = left * (1 - rng.random(len(moved)) ** 3) / _CARRYING_STEPS
        for _ in range(_CARRYING_STEPS):
            motion = self.diffusion.motion(formula, moved)
            most = longest / np.maximum(durations, 1e-300)[:, None]
            tamed = motion._replace(drift=np.nan_to_num(motion.drift).clip(-most, most))
            moved[:] = (moved + np.nan_to_num(tamed.step(durations, rng))).clip(*box)
            self._count(formula, moved)
        return points.clip(*box)

    def _count(self, formula: Node, points: np.ndarray) -> None:
        self.work += _NODE * points.size * (20 + sum(1 for _ in nodes.walk(formula))) / 4

    def _linearised(self, formula: Node, points: np.ndarray, is_log: bool) -> _Rows:
        domain, motion = self.domain, self.diffusion.motion(formula, points)
        columns = domain.columns(self.setting.vector)
        drift, variances = motion.drift[:, columns], motion.variances()[:, columns]
        correlated = [
            (np.broadcast_to(scale, drift.shape), root @ root.T)
            for where, scale, root in motion.noises
            if where == columns and root is not None
        ]
        rate = motion.drift[:, [domain.time.column]] if domain.time else 0 * drift[:, :1]
        growth, residuals = motion.growth[:, None], motion.source
        if is_log:
            # For a linear equation, this is the generator for a relative change of u.
            values = evaluate(formula, points)
            slopes = gradient_at(formula, domain, points)[:, columns] / values[:, None]
            drift, growth, residuals = drift + variances * slopes, 0 * growth, residuals / values
            for scale, matrix in correlated:
                drift = drift + scale * ((scale * slopes) @ (matrix - np.diag(np.diag(matrix))))
        self._count(formula, points)
        return _Rows(points, Generator(rate, drift, variances, correlated, growth), residuals)

    def _rows(self, fitted: Fitted, places: list[np.ndarray]) -> list[_Rows]:
        formula, domain = self.formula(fitted), self.domain
        rows = [self._linearised(formula, places[0], fitted.outline.is_log)]
        pace = len(domain.space) / domain.half_widths[domain.space].mean() ** 2
        weight = _WEIGHT_OF_A_WALL * (
            0.5 / domain.half_widths[domain.time.column] if domain.time else pace
        )
        for wall, points in zip(self.walls, places[1:], strict=True):
            misfit = evaluate(formula - (given_value(wall) or nodes.ZERO), points)
            identity = Generator.identity(len(points))
            rows.append(
                _Rows(points, identity._replace(growth=weight * identity.growth), weight * misfit)
            )
        return rows

    def _masses(self, points: np.ndarray) -> np.ndarray:
        """Return what a unit of the eigenvalue adds to each residual."""
        assert isinstance(self.eigen, LocalEigenvalue)
        shifted = Diffusion(self.eigen.operator - self.eigen.mass, self.domain, 1)
        return np.subtract(*[d.motion(nodes.ONE, points).growth for d in (shifted, self.diffusion)])

    def _residuals(self, rows: list[_Rows]) -> np.ndarray:
        residuals = np.concatenate([part.residuals for part in rows])
        if self.eigen:
            masses = self._masses(rows[0].points)
            residuals = residuals - masses * (masses @ residuals) / (masses @ masses)
        return residuals

    def _merit(self, rows: list[_Rows]) -> float:
        return float(
            np.nan_to_num(np.linalg.norm(self._residuals(rows)), nan=np.inf, posinf=np.inf)
        )

    def _chunks(
        self, rows: list[_Rows], about: Fitted, outline: Outline
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield rows of the Jacobian, and their residuals."""
        old, new = (Expansion(self.setting, o) for o in (about.outline, outline))
        for points, operator, residuals in rows:
            masses = self._masses(points)[:, None] if self.eigen else np.zeros((len(points), 0))
            for some in (slice(k, k + _CHUNK) for k in range(0, len(points), _CHUNK)):
                part, left = (operator.take(some), points[some]), residuals[some]
                if outline != about.outline:
                    left = left - old.applied(*part) @ about.constants
                jacobian = new.applied(*part)
                yield np.hstack([jacobian, masses[some]]) if self.eigen else jacobian, left

    def _solved(self, rows: list[_Rows], about: Fitted, outline: Outline) -> np.ndarray:
        """Return the step from `about`, or for another outline the constants themselves."""
        size = outline.size(self.setting.vector.size)
        gradient, is_new = np.zeros(size + bool(self.eigen)), self._solve is None
        normal = np.zeros((len(gradient) * is_new,) * 2, order="F")
        for jacobian, residuals in self._chunks(rows, about, outline):
            gradient += residuals @ jacobian
            if is_new:
                dsyrk(1.0, jacobian.T, 1.0, normal, overwrite_c=True)
            self.work += jacobian.size * (_ENTRY + _FLOP * len(normal))
        if self._solve is None:
            self.work += _FLOP * size**3 / 2
            self._solve = _solver(normal, _CHARGE if outline.waves else 0.0)
        present = np.zeros(len(gradient))
        present[:size] = about.constants if outline == about.outline else 0
        return -self._solve(gradient, present)[:size]

    def _places(self, fitted: Fitted, count: int, rng: np.random.Generator) -> list[np.ndarray]:
        on_walls = [wall.sample(self.domain, count // 2, rng)[0] for wall in self.walls]
        return [self._points(self.formula(fitted), count, rng), *on_walls]

    def start(self, is_log: bool) -> Fitted:
        outline = Outline(is_log)
        return Fitted(outline, np.zeros(outline.size(self.setting.vector.size)), np.inf)

    @np.errstate(all="ignore")
    def fit(self, parent: Fitted, outline: Outline, rng: np.random.Generator) -> Fitted:
        """Return the fit of an outline, begun by one step about `parent`."""
        size = outline.size(self.setting.vector.size)
        self._solve = None
        try:
            places = self._places(parent, _LEAST_ROWS + int(_ROWS_FOR_A_CONSTANT * size), rng)
            constants = self._solved(self._rows(parent, places), parent, outline)
            first = constants + parent.constants if outline == parent.outline else constants
            fitted = self._descended(Fitted(outline, first, np.inf), places)
            fresh = self._places(fitted, _LEAST_ROWS, rng)
            new, old = (self._residuals(self._rows(each, fresh)) for each in (fitted, parent))
            # Any refit gains at the few points where its parent is wild, so a usual one counts.
            overall = np.linalg.norm(new) / np.linalg.norm(old)
            usual = np.quantile(np.abs(new), _USUAL) / np.quantile(np.abs(old), _USUAL)
            return fitted._replace(gain=float(np.nan_to_num([overall, usual], nan=np.inf).max()))
        except (Declined, LinAlgError, ValueError):
            return parent._replace(gain=np.inf)
        finally:
            self._solve = None

    def _descended(self, fitted: Fitted, places: list[np.ndarray]) -> Fitted:
        merit = self._merit(rows := self._rows(fitted, places))
        for _ in range(_ITERATIONS):
            if self.is_overdue():
                break
            is_fresh = self._solve is None
            step, share, reached = self._solved(rows, fitted, fitted.outline), 2.0, np.inf
            while not reached < merit and share > (_SHORTEST_STEP if is_fresh else 1):
                tried = fitted._replace(constants=fitted.constants + (share := share / 2) * step)
                reached = self._merit(moved := self._rows(tried, places))
            gain = reached / merit
            if gain < 1:
                fitted, merit, rows = tried, reached, moved
            is_settled = _STILL_GAINING < gain < 2 - _STILL_GAINING and share == 1
            if is_settled or (is_fresh and not gain < 1):
                break
            self._solve = self._solve if gain < _FAST else None
        return fitted
