"""The layout of a system, whose unknowns share one mesh and one order along each axis."""

from itertools import cycle

import numpy as np

from fexlit.expression.calculus import derivative
from fexlit.expression.nodes import Node
from fexlit.expression.systems import unknowns_in
from fexlit.guides.layout import AxisLayout, Layout, Station
from fexlit.problem.problem import Problem
from fexlit.reasons import Declined, Reason


class SystemLayout(Layout):
    """An equation of lower order than the rest stands in for the conditions that it lacks."""

    def __init__(self, problem: Problem, amplitudes: np.ndarray) -> None:
        super().__init__(problem, amplitudes)
        if self.marching:
            self.lags = self.marching.order - self._orders(self.marching)

    def _orders(self, axis: AxisLayout) -> np.ndarray:
        """Return the order of each unknown along an axis."""
        orders, place = np.zeros(len(self.forms), dtype=int), self.axes.index(axis)
        for jet in self.jets:
            orders[jet.output] = max(orders[jet.output], jet.orders[place])
        return orders

    def _total_order(self, axis: AxisLayout) -> int:
        return int(self._orders(axis).sum())

    def _is_singular(self, axis: AxisLayout, side: int) -> bool:
        return False

    def _complete(self, axis: AxisLayout) -> None:
        ends, place = self.domain.limits[:, axis.column], self.axes.index(axis)
        variable, sides = self.domain.coordinate_at(axis.column), cycle((0, 1))
        needed = axis.order * len(self.forms)
        for form in self.forms:
            its_order = max(jet.orders[place] for jet in self.compiled(form).jets)
            for _, side in zip(range(axis.order - its_order), sides, strict=False):
                axis.stations.append(Station(form, (ends[side],), 2 * side - 1, True))
        flat = self.problem.scope.unknowns
        for _ in range((axis.order + 1) // 2):
            flat = [derivative(unknown, variable) for unknown in flat]
            for side in np.flatnonzero(np.isinf(ends)).tolist():
                outward = 2 * side - 1
                given = [s for s in axis.stations if s.outward == outward]
                missing = min((needed + 1) // 2 - len(given), needed - len(axis.stations))
                for form in self._least_named(flat, given)[: max(0, missing)]:
                    axis.stations.append(Station(form, (ends[side],), outward))
                    self.is_unique = self.is_unique and self.marching is not None
        if len(axis.stations) < needed and not any(s.is_an_equation for s in axis.stations):
            raise Declined(Reason.TOO_FEW_CONDITIONS)
        if len(axis.stations) != needed:
            raise Declined(Reason.UNMATCHED_CONDITIONS)

    @staticmethod
    def _least_named(forms: list[Node], given: list[Station]) -> list[Node]:
        named = [u for station in given if station.form for u in unknowns_in(station.form)]
        return sorted(forms, key=lambda form: named.count(unknowns_in(form)[0]))
