"""See whether a problem on a box has a standard shape, and sort its conditions by axis."""

from dataclasses import dataclass, field
from itertools import product
from typing import NamedTuple

import numpy as np
import torch

from fexlit.expression import nodes
from fexlit.expression.calculus import derivative, directions
from fexlit.expression.functions import is_a_step
from fexlit.expression.jets import JetForm, jet_form, outputs_for
from fexlit.expression.nodes import Node
from fexlit.expression.program import constant_value
from fexlit.expression.substituting import rewrite
from fexlit.functionals.blocks import normal_columns
from fexlit.geometry import sampling
from fexlit.geometry.cuts import Cut
from fexlit.geometry.domain import Domain
from fexlit.problem.conditions import Condition
from fexlit.problem.interfaces import inner_surfaces
from fexlit.problem.problem import Problem
from fexlit.reasons import Declined, Reason
from fexlit.seeding import generator
from fexlit.surveying.findings import Feature, Kind
from fexlit.surveying.gates import product_gates

MAX_COLUMNS = 3
_PROBES = 12
# Edges of the first mesh in half-widths of a narrow feature, up to a share of the domain's.
_AROUND_A_FEATURE, _WIDEST_AROUND = np.outer([-1, 1], [0.12, 0.4, 1, 5]).ravel(), 0.25
_SAME_EDGE, _ALL_BUT_ZERO = 1e-11, 1e-200
# A leading coefficient this far below its usual size makes an end singular, and free of conditions.
_DEGENERATE = 1e-4


class Station(NamedTuple):
    """A form that holds on a face, or with two `positions`, has the same value at both.

    An infinite position is the end of the truncated axis. `form` None is the equation itself.
    Inside the axis, `outward` is 0. With `is_an_equation`, the form is an equation of a system.
    """

    form: Node | None
    positions: tuple[float, ...]
    outward: int
    is_an_equation: bool = False


@dataclass
class AxisLayout:
    """One column: the equation's order in it, its conditions, and where the data change fast."""

    column: int
    order: int
    stations: list[Station] = field(default_factory=list)
    cuts: tuple[float, ...] = ()
    kinks: tuple[float, ...] = ()


class Layout:
    """The columns that a solution depends on. One of them, `marching`, may have initial data.

    Raises:
        Declined: If the problem is not of a shape that collocation can take.
    """

    def __init__(self, problem: Problem, amplitudes: np.ndarray) -> None:
        self.problem, self.domain = problem, problem.domain
        self.amplitudes, self.amplitude = amplitudes, float(amplitudes.max())
        # The natural size of each form, and whether steps are measured by each unknown's present
        # size rather than by the largest so far.
        self.sizes, self.is_relative = np.ones(len(amplitudes)), False
        self.forms = tuple(equation.form for equation in problem.governing)
        # By how many time derivatives each unknown is short of the highest order.
        self.lags = np.zeros(len(amplitudes), dtype=int)
        domain, self.is_unique = self.domain, True
        if any(c.place.kind == "average" for c in problem.conditions):
            raise Declined(Reason.AVERAGE)
        self.columns = self._active_columns()
        self.variables = tuple(nodes.coordinate(domain.coordinate_at(c)) for c in self.columns)
        self.samples = sampling.uniform(domain, _PROBES, generator("layout"))
        self.jets = [jet for form in self.forms for jet in self.compiled(form).jets]
        orders = np.max([jet.orders for jet in self.jets] or [(0,) * len(self.columns)], axis=0)
        self.axes = [AxisLayout(c, int(m)) for c, m in zip(self.columns, orders, strict=True)]
        for form in self.forms:
            self._require_invariance(form, self.samples, None)
        self._patched: dict[tuple[int, int], Station] = {}
        for condition in problem.conditions:
            self._place(condition)
        self.marching = next(
            filter(self._has_initial_data, sorted(self.axes, key=self._not_time)), None
        )
        self.space = [axis for axis in self.axes if axis is not self.marching]
        if self.marching and self._is_singular(
            self.marching, int(self.marching.stations[0].outward > 0)
        ):
            self.is_unique = False
        for axis in self.space:
            self._complete(axis)
        self._cut_at_interfaces()
        self._cut_at_features()

    def _cut_at_features(self) -> None:
        """Put edges at each break that a survey found, and around each narrow feature."""
        domain, problem = self.domain, self.problem
        for statement, survey in zip(problem.statements, problem.surveys, strict=True):
            for feature, axis in product(survey.features, self.axes):
                edges = _edges_for(feature, axis.column, domain, statement.place.kind != "interior")
                low, high = domain.limits[:, axis.column]
                apart = _SAME_EDGE * domain.half_widths[axis.column]
                known = np.array([low, high, *axis.kinks])
                is_new = np.abs(edges[:, None] - known).min(axis=1) > apart
                axis.kinks += tuple(edges[is_new & (low < edges) & (edges < high)])

    def compiled(self, form: Node) -> JetForm:
        continued = rewrite(form, _continued_below_zero, nodes.UNKNOWN)
        return jet_form(continued, outputs_for(len(self.forms)), self.variables)

    def _active_columns(self) -> list[int]:
        """Return all columns, or in many dimensions those that the statement singles out."""
        domain = self.domain
        if domain.width <= MAX_COLUMNS:
            return list(range(domain.width))
        used = nodes.walk(*[condition.form for condition in self.problem.statements])
        axes = [n.value for n in used if n.kind in ("coordinate", "derivative")]
        axes += [c.place.axis for c in self.problem.conditions if c.place.axis]
        columns = sorted({axis.column for axis in [*axes, *domain.axes] if not axis.size})
        if not 0 < len(columns) <= MAX_COLUMNS:
            raise Declined(Reason.TOO_MANY_DIMENSIONS)
        return columns

    def _probe(
        self, form: Node, points: np.ndarray, normal: np.ndarray | None
    ) -> tuple[np.ndarray, dict[tuple[int, ...], np.ndarray]]:
        """Return a form's value and slopes for arbitrary, but always the same, derivatives."""
        compiled, rng = self.compiled(form), generator("probes")
        normals = np.tile(
            np.zeros(self.domain.width) if normal is None else normal, (len(points), 1)
        )
        data = {
            k: torch.from_numpy(v) for k, v in normal_columns(form, self.domain, normals).items()
        }
        lengths = self.domain.half_widths[self.columns]
        jets = [
            torch.from_numpy(
                rng.uniform(0.3, 0.9, len(points)) * self.amplitude / np.prod(lengths**jet.orders)
            )
            for jet in compiled.jets
        ]
        value, slopes = compiled.bind(torch.from_numpy(points), data).linearised(jets)
        return value.numpy(), {
            j.orders: s.numpy() for j, s in zip(compiled.jets, slopes, strict=True)
        }

    def _require_invariance(
        self, form: Node, points: np.ndarray, normal: np.ndarray | None
    ) -> None:
        if len(self.columns) < self.domain.width:
            # A few probes would find a payoff or a bump to be zero everywhere.
            calls = [
                n
                for n in nodes.walk(form)
                if n.kind == "max" or (n.kind == "call" and n.value not in ("sin", "cos"))
            ]
            if any(n.kind == "coordinate" and n.value.size for n in nodes.walk(*calls)):
                raise Declined(Reason.TOO_MANY_DIMENSIONS)
            if product_gates(form):
                raise Declined(Reason.TOO_MANY_DIMENSIONS)
            other = np.roll(points, 1, axis=0)
            other[:, self.columns] = points[:, self.columns]
            one, two = (self._probe(form, p, normal)[0] for p in (points, other))
            if not np.allclose(one, two, rtol=0, atol=np.spacing(np.abs(one).max())):
                raise Declined(Reason.TOO_MANY_DIMENSIONS)

    def _on_face(self, column: int, side: int) -> tuple[np.ndarray, np.ndarray]:
        points, normal = self.samples.copy(), np.zeros(self.domain.width)
        points[:, column], normal[column] = self.domain.extent[side, column], 2 * side - 1
        return points, normal

    def _place(self, condition: Condition) -> None:
        domain, axes = self.domain, {axis.column: axis for axis in self.axes}
        if condition.place.kind == "periodic" and condition.place.axis:
            for column in set(range(domain.width)[domain.columns(condition.place.axis)]) & set(
                axes
            ):
                axes[column].stations.append(
                    Station(condition.form, tuple(domain.limits[:, column]), 1)
                )
            return
        if condition.pins:
            (axis, value), *others = condition.pins
            if others or axis.column not in axes or condition.within:
                raise Declined(Reason.SINGLE_POINT)
            self._require_invariance(condition.form, self.samples, None)
            axes[axis.column].stations.append(Station(condition.form, (constant_value(value),), 0))
            return
        faces = sampling.faces_of(domain, condition.place)
        # The components that are not singled out are all alike, and a few stand for the rest.
        idle = [face for face in faces if face[0] not in axes]
        for column, side in [face for face in faces if face[0] in axes] + idle[:2] + idle[-2:]:
            points, normal = self._on_face(column, side)
            if not condition.within and not self._probe(condition.form, points, normal)[0].any():
                continue
            if condition.within and _leaves_out(condition.within, points):
                continue
            if column not in axes:
                raise Declined(Reason.TOO_MANY_DIMENSIONS)
            self._require_invariance(condition.form, points, normal)
            station = Station(condition.form, (domain.limits[side, column],), 2 * side - 1)
            if condition.within:
                self._patch(axes[column], station, condition.within)
            elif station not in axes[column].stations:
                axes[column].stations.append(station)

    def _patch(self, axis: AxisLayout, station: Station, within: Cut) -> None:
        """Join the conditions on the parts of one face into one station."""
        assert station.form is not None
        key, form = (axis.column, station.outward), station.form * within.indicator
        if earlier := self._patched.get(key):
            axis.stations.remove(earlier)
            form += earlier.form or nodes.ZERO
        self._patched[key] = station._replace(form=form)
        axis.stations.append(self._patched[key])

    def _not_time(self, axis: AxisLayout) -> bool:
        return self.domain.axis_at(axis.column) != self.domain.time

    def _has_initial_data(self, axis: AxisLayout) -> bool:
        places = {station.positions for station in axis.stations}
        at_one_end = len(places) == 1 and len(min(places)) == 1 and np.isfinite(min(places)[0])
        # Steps in time know nothing of a jump on the way, so then the whole axis is solved at once.
        surfaces = [c.surface for c in self.problem.interfaces if c.surface and _has_a_step(c.form)]
        variable = self.domain.coordinate_at(axis.column)
        jumps = any(derivative(surface, variable) is not nodes.ZERO for surface in surfaces)
        return (
            bool(at_one_end)
            and len(axis.stations) == self._total_order(axis)
            and bool(axis.stations[0].outward)
            and not jumps
        )

    def _total_order(self, axis: AxisLayout) -> int:
        return axis.order

    def _leading(self, axis: AxisLayout, points: np.ndarray) -> np.ndarray:
        """Return the coefficient of the highest derivative along an axis, beside the largest."""
        slopes, lengths = (
            self._probe(self.problem.equation.form, points, None)[1],
            self.domain.half_widths[self.columns],
        )
        sizes = {orders: slope / np.prod(lengths**orders) for orders, slope in slopes.items()}
        k = self.axes.index(axis)
        highest = max(sizes, key=lambda orders: (orders[k], -sum(orders)))
        with np.errstate(all="ignore"):
            return np.nan_to_num(sizes[highest] / np.abs(list(sizes.values())).max(axis=0))

    def viscosity_range(self) -> tuple[float, float]:
        """Return the signed weights at which smoothing dominates, and is negligible."""
        slopes, lengths = (
            self._probe(self.problem.equation.form, self.samples, None)[1],
            self.domain.half_widths[self.columns],
        )
        sizes = {
            orders: np.nan_to_num(s / np.prod(lengths**orders)) for orders, s in slopes.items()
        }
        highest = max(sizes, key=lambda orders: (max(orders), sum(orders)))
        leading = float(np.median(sizes[highest])) * (-1) ** (max(highest) // 2)
        return float(np.copysign(10 * np.abs(list(sizes.values())).max(), leading)), leading / 30

    def _wanted_by_side(self, axis: AxisLayout) -> list[int]:
        """Share the conditions between the ends; an odd one goes where the flow comes in."""
        wanted = [axis.order // 2] * 2
        if axis.order % 2:
            given = [sum(s.outward == outward for s in axis.stations) for outward in (-1, 1)]
            side = int(given[1] > given[0])
            if self.marching:
                flow = self._leading(axis, self.samples) * self._leading(
                    self.marching, self.samples
                )
                flow *= -self.marching.stations[0].outward * (-1) ** (axis.order // 2)
                side = int(np.median(flow) < 0)
            wanted[side] += 1
        return wanted

    def _flows_in(self, axis: AxisLayout, side: int) -> bool:
        """Whether a first-order equation carries anything in through a face with a condition."""
        if not (
            self.marching and axis.order and np.isfinite(self.domain.limits[side, axis.column])
        ):
            return False
        points = self._on_face(axis.column, side)[0]
        flow = self._leading(axis, points) * self._leading(self.marching, points)
        inward = flow * self.marching.stations[0].outward * (2 * side - 1)
        # Where the speed depends on the unknown, these arbitrary values say nothing of its sign.
        return bool(_has_given_speed(self.problem.equation.form) and (inward > _DEGENERATE).any())

    def _complete(self, axis: AxisLayout) -> None:
        """Make the conditions as many as the order: drop an outflow's, and close far ends."""
        wanted = self._wanted_by_side(axis)
        if len(axis.stations) > axis.order:
            if axis.order > 1 or self._flows_in(axis, wanted.index(0)):
                raise Declined(Reason.TOO_MANY_CONDITIONS)
            axis.stations = [s for s in axis.stations if wanted[s.outward > 0]][: axis.order]
        variable = self.domain.coordinate_at(axis.column)
        for side in (0, 1):
            outward, end = 2 * side - 1, self.domain.limits[side, axis.column]
            flat = nodes.U
            while (
                len(axis.stations) < axis.order
                and sum(s.outward == outward for s in axis.stations) < wanted[side]
            ):
                flat = derivative(flat, variable)
                if np.isfinite(end) and not self._is_singular(axis, side):
                    raise Declined(Reason.TOO_FEW_CONDITIONS)
                if all(
                    station.form is not flat
                    for station in axis.stations
                    if station.outward == outward
                ):
                    axis.stations.append(
                        Station(None if np.isfinite(end) else flat, (end,), outward)
                    )
                self.is_unique = self.is_unique and self.marching is not None
        if len(axis.stations) < axis.order:
            raise Declined(Reason.TOO_FEW_CONDITIONS)

    def _is_singular(self, axis: AxisLayout, side: int) -> bool:
        points, normal = self._on_face(axis.column, side)
        near = points - sampling.CLOSEST**1.5 * normal * self.domain.half_widths
        usual = np.median(np.abs(self._leading(axis, self.samples)))
        return bool(np.abs(self._leading(axis, near)).max() <= _DEGENERATE * usual)

    def _cut_at_interfaces(self) -> None:
        domain, problem = self.domain, self.problem
        whole = nodes.make(
            "add",
            None,
            (
                *[c.weak_form for c in problem.statements],
                *[c.within.indicator for c in problem.conditions if c.within],
            ),
        )
        for level in inner_surfaces(whole, domain):
            points, normals = sampling.on_surface(domain, level, 64, generator("cuts"))
            demands = [c.form for c in problem.interfaces if c.surface is level]
            axis = next((a for a in self.axes if (np.abs(normals[:, a.column]) == 1).all()), None)
            if axis is None:
                if any(_has_a_step(form) for form in demands):
                    raise Declined(Reason.SLANTED_JUMP)
                continue
            positions = points[np.argsort(points[:, axis.column]), axis.column]
            apart = np.diff(positions, prepend=-np.inf) > 1e-9 * domain.half_widths[axis.column]
            found = [
                p
                for p in positions[apart]
                if not np.isclose(p, axis.kinks, rtol=1e-9, atol=0).any()
            ]
            axis.kinks += tuple(found)
            if axis is not self.marching and any(map(_has_a_step, demands)):
                normal = np.eye(1, domain.width, axis.column)[0]
                across = [
                    form for form in demands if self._probe(form, self.samples, normal)[0].any()
                ]
                if len(across) != axis.order:
                    raise Declined(Reason.UNUSUAL_INTERFACE)
                axis.cuts += tuple(found)
                axis.stations += [Station(form, (p, p), 1) for p in found for form in across]


def _continued_below_zero(node: Node) -> Node:
    """Make a power such as u^1.5 odd, since an iterate may dip below a solution that nears zero."""
    if node.kind != "pow" or node.args[1].kind != "number" or nodes.integer(node.args[1]):
        return node
    base, exponent = node.args
    return base * (base**2 + _ALL_BUT_ZERO) ** ((exponent - 1) / 2) if exponent.value > 1 else node


def _has_given_speed(form: Node) -> bool:
    """Whether no term has both a derivative and another factor with the unknown."""
    for term in nodes.terms_of(form):
        factors = [factor for factor in nodes.factors_of(term) if factor.flags & nodes.UNKNOWN]
        is_plain = len(factors) == 1 and directions(factors[0]) is not None
        if not is_plain and any(node.kind == "derivative" for node in nodes.walk(term)):
            return False
    return True


def _edges_for(feature: Feature, column: int, domain: Domain, is_on_an_edge: bool) -> np.ndarray:
    varies = np.isfinite(feature.widths)
    if feature.kind is Kind.BREAK:
        return feature.point[column : column + int(varies[column])]
    if feature.box is None or not (varies[column] or is_on_an_edge):
        return np.zeros(0)
    middle, halves = feature.box.mean(axis=0), np.diff(feature.box, axis=0)[0] / 2
    if not varies[column]:
        if halves[column]:
            return np.zeros(0)
        # What is narrow along a face reaches as little way into the domain.
        halves = domain.half_widths * (halves / domain.half_widths)[varies].min()
    offsets = halves[column] * _AROUND_A_FEATURE
    reach = max(domain.half_widths[column], abs(middle[column] - domain.middle[column]))
    return middle[column] + offsets[np.abs(offsets) < _WIDEST_AROUND * reach]


def _has_a_step(form: Node) -> bool:
    return any(is_a_step(node) for node in nodes.walk(form))


def _leaves_out(within: Cut, face: np.ndarray) -> bool:
    """Whether a face lies on the limit of a strict inequality, where the indicator is a half."""
    return bool((within.depth(face) == 0).any() and not within.holds(face).any())
