"""Frames for a layered formula: data plus a factor that vanishes where they hold, times F."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.calculus import directions, substitute
from fexlit.expression.nodes import POINT, UNKNOWN, Node, call
from fexlit.expression.program import constant_value, evaluate
from fexlit.expression.substituting import replace_nodes
from fexlit.expression.systems import joined
from fexlit.functionals.blocks import condition_block
from fexlit.geometry import sampling
from fexlit.problem.conditions import Condition
from fexlit.problem.region import given_value, initial_conditions
from fexlit.seeding import generator
from fexlit.suggesting import shapes
from fexlit.suggesting.leaves import Leaves, is_smooth
from fexlit.suggesting.smoothing import Front
from fexlit.surveying.findings import Kind

F = nodes.output(0)
_MET, _TESTED_POINTS = 1e-11, 200
_MAX_FRAMES = 8
# A jump is measured this share of the time before and after it.
_BESIDE_A_JUMP, _MOST_SWITCHES = 1e-9, 40
_STEEPNESSES = (2, 1, 4, 8, 16, 32)
# Which of the products a frame in many dimensions starts with, beside its own factor.
_FIRST_PRODUCTS = (0, 3, 4, 5)


class Frame(NamedTuple):
    """An expression in outputs, and the leaves that it needs beside the usual first ones."""

    expression: Node
    leaves: tuple[Node, ...] = ()


class Frames:
    """The frames for one unknown, the likeliest first."""

    def __init__(self, leaves: Leaves, samples: np.ndarray) -> None:
        self.leaves, self.samples, self.amplitude = leaves, samples, leaves.amplitude
        self.problem, self.domain = leaves.problem, leaves.domain
        self.initial = initial_conditions(self.problem.conditions, self.domain)
        self.values = [
            c
            for c in self.problem.conditions
            if c.place.kind in ("boundary", "holes", "face", "surface")
            and given_value(c)
            and not c.within
        ]
        self.walls = [c for c in self.values if c not in self.initial]

    def sized(self, factor: Node, size: float | None = None) -> Node:
        """Return a factor scaled to the size of the solution, so that F is of order one."""
        with np.errstate(all="ignore"):
            factor_size = np.sqrt(np.mean(evaluate(factor, self.samples) ** 2))
        ratio = (size or self.amplitude / 2) / factor_size if 0 < factor_size < np.inf else 1
        return factor * shapes.rounded(ratio, 1)

    def meets(self, formula: Node, condition: Condition) -> bool:
        block = condition_block(
            condition,
            self.domain,
            sampling.affordable(self.domain, _TESTED_POINTS, 50_000),
            generator("frames"),
        )
        with np.errstate(all="ignore"):
            values = evaluate(substitute(block.form, formula), block.points, block.data)
        size = np.abs(block.data["source"]).max() + self.amplitude
        return bool(np.abs(values).max() <= _MET * size)

    @cached_property
    def all(self) -> list[Frame]:
        if self.problem.eigenvalue and not self.leaves.is_guided:
            places = [
                c.place for c in self.walls if not sampling.infinite_faces(self.domain, c.place)
            ]
            return [Frame(shapes.vanishing_on(self.domain, places) * call("exp", F))]
        found = [
            *self._switched(),
            *self._spread_out(),
            *map(self._around, self._offsets()),
            Frame(self.sized(nodes.ONE) * F),
        ]
        found += [
            self._around(offset, in_space=False)
            for offset in list(self._offsets())[:1]
            if self.initial
        ]
        if self.products:
            terms = [self.products[k] * nodes.output(n + 1) for n, k in enumerate(_FIRST_PRODUCTS)]
            found = [f._replace(expression=nodes.add(f.expression, *terms)) for f in found] + found
        limits = [
            c for c in self.problem.conditions if sampling.infinite_faces(self.domain, c.place)
        ]
        if self.products:
            # In many dimensions nearly every point lies beside a wall, so walls are met exactly.
            limits += self.walls
        exact = [f for f in found if all(self.meets(_with_ones(f.expression), c) for c in limits)]
        return list(dict.fromkeys(exact or found))[:_MAX_FRAMES]

    @cached_property
    def products(self) -> list[Node]:
        """Products over the components of `x` that vanish on its walls, more and less steeply."""
        places = [c.place for c in self.walls]
        whole = any(a.size for place in places for a, _ in shapes.faces_at(self.domain, place))
        if not (self.leaves.vector and whole) or self.problem.eigenvalue:
            return []
        start = [self._elapsed] if self.initial and self._elapsed else []
        return [
            self.sized(nodes.mul(shapes.vanishing_on(self.domain, places, k), *start))
            for k in (0, *_STEEPNESSES)
        ]

    @cached_property
    def _elapsed(self) -> Node | None:
        time = self.domain.time
        return (
            shapes.distance(self.domain, time, self.initial[0].place.side)
            if time and self.initial
            else None
        )

    def _offsets(self) -> Iterator[Node]:
        """Yield functions that meet some of the conditions."""
        given = {c: value for c in self.values if (value := given_value(c))}
        if not self.leaves.from_statement:
            given = {c: value for c, value in given.items() if not value.flags & POINT}
        given = {c: value for c, value in given.items() if is_smooth(value)}
        slopes = [(c, *slope) for c in self.problem.conditions if (slope := _given_slope(c))]
        for condition in [c for c in given if c in self.initial]:
            rate = next(
                (value for c, _, value in slopes if c in self.initial and is_smooth(value)),
                nodes.ZERO,
            )
            elapsed = (self._elapsed or nodes.ZERO) * (1 - 2 * condition.place.side)
            yield given[condition] + rate * elapsed * int(
                self.leaves.from_statement or not rate.flags & POINT
            )
        for condition, axis, value in slopes:
            if sampling.infinite_faces(self.domain, condition.place) and not value.flags & POINT:
                yield value * nodes.coordinate(axis)
        for low in [
            c
            for c in given
            if c.place.kind == "face" and not c.place.side and c not in self.initial
        ]:
            across = low.place.axis
            for high in [c for c in given if c.place == ("face", across, 1)]:
                if across and not across.size:
                    near, far = (shapes.wall(self.domain, across, {side}) for side in (0, 1))
                    yield (given[low] * far + given[high] * near) / (near + far)
        yield from (value for condition, value in given.items() if condition not in self.initial)

    def _around(self, offset: Node, in_space: bool = True) -> Frame:
        met = [c for c in self.values if self.meets(offset, c)]
        walls = [c.place for c in met if c not in self.initial] if in_space else []
        factor = shapes.vanishing_on(
            self.domain, walls, _STEEPNESSES[0] if self.leaves.vector else 0
        )
        if self._elapsed and self.domain.time and any(c in self.initial for c in met):
            order = 1 + sum(self.meets(offset, c) for c in self.initial if _given_slope(c))
            bounded = None not in self.domain.bounds_of(self.domain.time)
            factor *= (
                self._elapsed if bounded else shapes.stretched(self.domain, self.domain.time)
            ) ** order
        return Frame(offset + self.sized(factor) * F)

    def _jumps_on(self, wall: Condition, start: Node) -> dict[Node, Node]:
        """Return by how much a wall's value jumps after each time, from the initial data on."""
        time, side, value = self.domain.time, self.initial[0].place.side, given_value(wall)
        assert time is not None and value is not None
        breaks = self.problem.surveys[self.problem.statements.index(wall)].of_kind(Kind.BREAK)
        first, span = (
            self.domain.limits[side, time.column],
            2 * self.domain.half_widths[time.column],
        )
        waits = {shapes.rounded(abs(f.point[time.column] - first), 10) for f in breaks}
        point, jumps = wall.sample(self.domain, 1, generator("frames"))[0][[0, 0]], {}
        for wait in sorted(waits | {nodes.ZERO}, key=constant_value):
            elapsed = constant_value(wait) + _BESIDE_A_JUMP * span * np.array([-1, 1])
            point[:, time.column] = first + (1 - 2 * side) * elapsed
            before, after = evaluate(value, point)
            height = after - (evaluate(start, point)[0] if wait is nodes.ZERO else before)
            if np.inf > abs(height) > _BESIDE_A_JUMP**0.5 * self.amplitude and elapsed[1] < span:
                jumps[wait] = shapes.rounded(height, 6)
        return jumps

    def _switched(self) -> Iterator[Frame]:
        """Yield a frame in which each switch of a wall's value has diffused from it."""
        spreading, start = self.leaves.spreading, self.initial and given_value(self.initial[0])
        if not (spreading and start and self.leaves.from_statement and self.domain.is_bounded):
            return
        layers, images = [], []
        for wall in [c for c in self.walls if c.place.kind == "face" and not is_smooth(c.form)]:
            jumps, axis = self._jumps_on(wall, start), wall.place.axis
            is_switched = bool(set(jumps) - {nodes.ZERO}) and len(jumps) <= _MOST_SWITCHES
            if not (axis and not axis.size and is_switched):
                continue
            side = wall.place.side
            gap, far = (shapes.distance(self.domain, axis, s) for s in (side, 1 - side))
            assert gap is not None and far is not None
            if spreading.rate_along(gap):
                layers.append(spreading.after_jumps(jumps, gap))
                images.append(spreading.after_jumps(jumps, gap + 2 * far))
        if layers and is_smooth(start):
            yield Frame(self._around(nodes.add(start, *layers)).expression, (nodes.add(*images),))

    def _spread_out(self) -> Iterator[Frame]:
        """Yield frames in which a kink in the data, or their clash with a wall, has diffused."""
        spreading, start = self.leaves.spreading, self.initial and given_value(self.initial[0])
        if not spreading or not start or (start.flags & POINT and not self.leaves.from_statement):
            return
        root = spreading.elapsed**nodes.HALF
        if self.leaves.smoothed_start:
            start, fronts = self.leaves.smoothed_start
            size = float(np.std(evaluate(start, self.samples)))
            carriers = [spreading.elapsed if fronts else root]
            for front in fronts[:2]:
                carriers += [spreading.elapsed * front.step, root * front.bump]
            terms = [self.sized(c, size / 3) * nodes.output(k) for k, c in enumerate(carriers)]
            yield Frame(
                nodes.add(start, *terms), (root, *[front.similarity for front in fronts[:2]])
            )
        clashing = [c for c in self.walls if not self.meets(start, c)]
        faces = [face for c in clashing for face in shapes.faces_at(self.domain, c.place)]
        gaps = [
            (axis, gap) for axis, side in faces if (gap := shapes.distance(self.domain, axis, side))
        ]
        steps = [
            shapes.over_components(Front(gap, w).step, a, True)
            for a, gap in gaps
            if (w := spreading.width_along(gap))
        ]
        if steps and (level := given_value(clashing[0])) and is_smooth(level):
            inside = nodes.mul(*steps)
            others = shapes.vanishing_on(
                self.domain, [c.place for c in self.walls if c not in clashing]
            )
            frame = level + (start - level) * inside + self.sized(inside * root * others) * F
            yield Frame(frame, (root, *self.leaves.wall_fronts[:2]))


def frames_together(each: Sequence[Frames]) -> list[Frame]:
    """Return the frames of a system: the likeliest of each unknown together, and so on."""
    found = []
    for rank in range(max(len(of_unknown.all) for of_unknown in each)):
        frames, formulas, first = (
            [of_unknown.all[rank % len(of_unknown.all)] for of_unknown in each],
            [],
            0,
        )
        for expression, _ in frames:
            outputs = [node for node in nodes.walk(expression) if node.kind == "output"]
            moved = {node: nodes.output(first + node.value) for node in outputs}
            formulas.append(replace_nodes(expression, moved))
            first += len(outputs)
        leaves = dict.fromkeys(leaf for frame in frames for leaf in frame.leaves)
        found.append(Frame(joined(formulas), tuple(leaves)))
    return found


def _given_slope(condition: Condition) -> tuple[nodes.Coordinate, Node] | None:
    """Return (axis, g) if a condition on a face says that the slope across it is g."""
    terms = [term for term in nodes.terms_of(condition.form) if term.flags & UNKNOWN]
    factor, rest = nodes.split_coefficient(terms[0])
    axis = condition.place.axis
    if len(terms) > 1 or condition.place.kind != "face" or not axis or directions(rest) != [axis]:
        return None
    return axis, -condition.source / factor


def _with_ones(frame: Node) -> Node:
    return replace_nodes(frame, {n: nodes.ONE for n in nodes.walk(frame) if n.kind == "output"})
