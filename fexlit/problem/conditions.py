"""A statement that a solution must satisfy, and how it reads."""

import math
from typing import NamedTuple

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.calculus import derivative_order
from fexlit.expression.nodes import UNKNOWN, Coordinate, Node
from fexlit.expression.printing import Notation, plain_text
from fexlit.expression.program import constant_value
from fexlit.expression.substituting import replace_nodes
from fexlit.expression.systems import unknowns_in
from fexlit.geometry import sampling
from fexlit.geometry.cuts import Cut
from fexlit.geometry.domain import Domain, Place


class Condition(NamedTuple):
    """`left = right` at a place. The equation is the condition on the interior.

    At an interface, where `surface` is zero, `left` must be the same on both sides. At a
    "pinned" place, `pins` gives some coordinates their values. With `within`, it holds only on
    that part of its place.
    """

    text: str
    left: Node
    right: Node
    place: Place
    surface: Node | None = None
    with_impulses: Node | None = None
    pins: tuple[tuple[Coordinate, Node], ...] = ()
    within: Cut | None = None

    def sample(
        self, domain: Domain, count: int, rng: np.random.Generator, spread: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return points of its place, and the outward normal at each."""
        if self.within:
            whole, rows = self._replace(within=None), np.zeros((0, 2 * domain.width))
            for more in (2, 16, 128):
                wanted = sampling.affordable(domain, more * max(count, 8))
                drawn = np.hstack(whole.sample(domain, wanted, rng, spread))
                rows = np.vstack([rows, drawn[self.within.holds(drawn[:, : domain.width])]])
                if len(rows) >= count or domain.width == 1:
                    break
            return rows[:count, : domain.width].copy(), rows[:count, domain.width :].copy()
        if self.place.kind != "pinned":
            return sampling.on_place(domain, self.place, count, rng, spread)
        points = sampling.uniform(domain, 1 if domain.width in (1, len(self.pins)) else count, rng)
        for axis, value in self.pins:
            points[:, axis.column] = constant_value(value)
        inside = domain.contains(points)
        return points[inside], np.zeros_like(points[inside])

    @property
    def sides(self) -> tuple[Node, Node]:
        """The two sides as they are shown, with any delta function among them."""
        return self.left, self.right + (self.form - self.weak_form)

    @property
    def weak_form(self) -> Node:
        """The form, with the delta functions that come from differentiating a jump in the data."""
        return self.with_impulses or self.form

    @property
    def form(self) -> Node:
        """The expression in `u` that should vanish."""
        return self.left - self.right

    @property
    def source(self) -> Node:
        """The terms of the form that are free of `u`."""
        return nodes.add(*[t for t in nodes.terms_of(self.form) if not t.flags & UNKNOWN])

    @property
    def is_linear(self) -> bool:
        """Whether the form is linear in u, apart from a source."""
        return degree(self.form) <= 1


def degree(node: Node) -> float:
    """Return the degree in u, which is infinite for anything but a polynomial."""
    if not node.flags & nodes.UNKNOWN or node.kind == "unknown":
        return int(node.kind == "unknown")
    degrees = [degree(arg) for arg in node.args]
    if node.kind in ("add", "sum", "shift", "matvec", "at", "moved", "integral"):
        return max(degrees)
    return sum(degrees) if node.kind in ("mul", *nodes.DEFERRED) else math.inf


def _with_others_fixed(unknown: Node, form: Node) -> Node:
    others = {other: nodes.data("other") for other in unknowns_in(form) if other is not unknown}
    return replace_nodes(form, others)


def is_linear_in(unknown: Node, form: Node) -> bool:
    return degree(_with_others_fixed(unknown, form)) <= 1


def order_in(unknown: Node, form: Node, axis: Coordinate | None = None) -> int:
    """Return the order to which one unknown of a system is differentiated."""
    return derivative_order(_with_others_fixed(unknown, form), axis)


def describe_place(condition: Condition, domain: Domain) -> str:
    kind, axis, side = condition.place
    if condition.within:
        return f"{describe_place(condition._replace(within=None), domain)} where {condition.within}"
    if kind == "surface" and domain.cut:
        return f"on {plain_text(domain.cut.levels[side])} = 0"
    if kind == "holes" and side:
        return f"on hole {side}"
    if kind == "face" and axis:
        bound = domain.bounds_of(axis)[side]
        return f"on {axis.name} = {plain_text(bound) if bound else ('-inf', 'inf')[side]}"
    if kind == "periodic" and axis:
        return f"is the same at both ends of {axis.name}"
    if condition.pins:
        return "at " + ", ".join(
            f"{axis.name} = {plain_text(value)}" for axis, value in condition.pins
        )
    places = {"boundary": "on the boundary", "holes": "on the holes", "average": "on average"}
    return places.get(kind, "")


def describe_statement(condition: Condition, domain: Domain, unknown: str) -> str:
    """Return a statement as it was understood."""
    write = Notation(unknown=unknown)
    left, right = condition.sides
    equal = f" = {write(right)}" if condition.place.kind != "periodic" else ""
    return f"{write(left)}{equal} {describe_place(condition, domain)}".strip()
