"""What the names of a problem mean."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from fexlit.errors import FexlitError, require, suggestion
from fexlit.expression import nodes
from fexlit.expression.calculus import derivative, weak_derivative
from fexlit.expression.complexes import UNIT
from fexlit.expression.interpolants import require_differentiable
from fexlit.expression.nodes import Coordinate, Node, call
from fexlit.expression.systems import unknowns_named
from fexlit.expression.vectors import sum_over
from fexlit.language.definitions import FIRST_STAND_IN, Definition, Span
from fexlit.language.limits import MAX_ORDER, check_size
from fexlit.language.values import Value, scalar
from fexlit.language.words import OF_COMPLEX_NUMBERS, built_in_names


def normal_component(axis: Coordinate) -> Node:
    """Return the outward normal's part along an axis; the points of a face bring its values."""
    return nodes.data(f"n_{axis.name}", axis.size)


class TurnsComplex(Exception):
    """An undefined i or I was met, so the whole problem must be read again with it as the unit."""


@dataclass(frozen=True)
class Scope:
    """The coordinates and definitions that an expression may use.

    Attributes:
        unknown: Whether the unknown may appear.
        parameter_count: How many of the last axes are parameters, and not coordinates.
        functions: The functions that the problem defines.
        arguments: The coordinates, in the order in which a call such as u(0, t) lists them.
        notes: Collects every reading that the user may not expect.
        point_sources: Collects the argument of each `delta`, by its impulse.
        normal_axes: The axes along which the outward normal may point; none off the boundary.
        read_table: Returns the numbers in a file that `matrix(FILE)` names.
        read_columns: Returns the rows of `table(FILE)`, for the names of its columns and a degree.
        head: In the definition of a function, its name and its parameters.
        spans: Collects the arguments that tables are given.
        complex_names: The unknowns as they are written, if `unknown_names` are their parts.
        eigenvalue: The name that only the equation may use.
    """

    axes: tuple[Coordinate, ...] = ()
    names: dict[str, Value] = field(default_factory=dict)
    unknown: bool = False
    normal_axes: tuple[Coordinate, ...] = ()
    read_table: Callable[[str], np.ndarray] | None = None
    unknown_names: tuple[str, ...] = ("u",)
    parameter_count: int = 0
    is_in_an_integral: bool = False
    time_name: str = "t"
    functions: dict[str, Definition] = field(default_factory=dict)
    arguments: tuple[Coordinate, ...] = ()
    notes: dict[str, None] = field(default_factory=dict)
    point_sources: dict[Node, Node] = field(default_factory=dict)
    complex_names: tuple[str, ...] = ()
    may_turn_complex: bool = False
    read_columns: Callable[[str, str, str, int], np.ndarray] | None = None
    head: tuple[str, ...] = ()
    spans: list[Span] = field(default_factory=list)
    eigenvalue: str | None = None

    @property
    def vector(self) -> Coordinate | None:
        return next((axis for axis in self.axes if axis.size), None)

    @property
    def space(self) -> tuple[Coordinate, ...]:
        return tuple(axis for axis in self.coordinates if axis.name != self.time_name)

    @property
    def coordinates(self) -> tuple[Coordinate, ...]:
        return self.axes[: len(self.axes) - self.parameter_count]

    @property
    def unknown_name(self) -> str:
        """The first unknown, for messages."""
        return "".join(self.unknown_names[:1])

    @property
    def unknowns(self) -> list[Node]:
        return unknowns_named(self.unknown_names)

    def owner_of(self, name: str) -> str | None:
        """Return the unknown that a name is, or whose derivative it is spelt like."""
        owners = [
            u
            for u in self.complex_names or self.unknown_names
            if name.rstrip("'") == u or name.startswith(f"{u}_")
        ]
        return max(owners, key=len) if owners and not self.is_defined(name) else None

    def with_unknown(self, normal_axes: Sequence[Coordinate] = ()) -> "Scope":
        return replace(self, unknown=True, normal_axes=tuple(normal_axes))

    def axis(self, name: str) -> Coordinate | None:
        """Return a coordinate, or a component such as x3, by name."""
        for axis in self.axes:
            if axis.name == name:
                return axis
        component = re.fullmatch(r"x_?([1-9][0-9]{0,8})", name)
        if component and self.vector and (position := int(component[1])) <= self.vector.size:
            return Coordinate(f"x{position}", self.vector.column + position - 1, 0, position)
        return None

    def is_defined(self, name: str) -> bool:
        """Whether a name is a coordinate or a value, built in or defined."""
        built_in = ("pi", "e", *(("d", "i") if self.vector else ()))
        return name in self.names or name in built_in or self.axis(name) is not None

    def is_function(self, name: str) -> bool:
        words = [*built_in_names(), *(OF_COMPLEX_NUMBERS if self.complex_names else ())]
        is_built_in = name in words and not self.is_of_unknown(name)
        return (is_built_in or name.rstrip("'") in self.functions) and not self.is_defined(name)

    def is_of_unknown(self, name: str) -> bool:
        return self.owner_of(name) is not None

    def require_axis(self, name: str) -> Coordinate:
        axis = self.axis(name)
        if axis is None:
            known = ", ".join(f"x1 to x{a.size}" if a.size else a.name for a in self.axes)
            raise FexlitError(f"unknown coordinate '{name}' (the domain has {known})")
        return axis

    def _admitted(self, name: str, value: Value) -> Value:
        has_unknown = any(part.flags & nodes.UNKNOWN for part in value.parts)
        require(
            self.unknown or not has_unknown, f"{name} holds an unknown, so it cannot appear here"
        )
        return value

    def applied(self, name: str, args: Sequence[Value]) -> Value:
        """Return the value of a defined function, or with primes of its derivative."""
        return self._admitted(
            name, self.functions[name.rstrip("'")].applied(name, args, self.spans)
        )

    def lookup(self, name: str) -> Value:
        if name in self.names:
            return self._admitted(name, self.names[name])
        if axis := self.axis(name):
            return Value((nodes.coordinate(axis),), bool(axis.size))
        builtins = {"pi": scalar(nodes.PI), "e": scalar(call("exp", nodes.ONE))}
        if self.vector:
            builtins["d"] = scalar(nodes.number(self.vector.size))
            builtins["i"] = Value((nodes.index(self.vector.size),), True)
        if name in builtins:
            return builtins[name]
        if u := self.owner_of(name):
            require(self.unknown, f"the unknown {u} cannot appear here")
            return self.differentiate(scalar(self._unknown(u)), self.directions(name, u))
        if (function := self.functions.get(name.rstrip("'"))) and all(
            map(self.axis, function.parameters)
        ):
            return self.applied(name, [self.lookup(parameter) for parameter in function.parameters])
        require(not self.is_function(name), f"'{name}' is a function: write {name}(...)")
        require(name != self.eigenvalue, f"the eigenvalue '{name}' can appear only in the equation")
        require(name not in ("d", "i"), f"unknown name '{name}'; it is defined only with 'dim'")
        if re.fullmatch(r"x[0-9]+", name):
            self.require_axis(name)
        known = [*self.names, *builtins, *[axis.name for axis in self.axes]]
        for u in self.complex_names or self.unknown_names:
            known += [u, *[f"{u}_{axis.name * order}" for axis in self.axes for order in (1, 2)]]
        raise FexlitError(f"unknown name '{name}'{suggestion(name, known)}")

    def _unknown(self, name: str) -> Node:
        if not self.complex_names:
            return self.unknowns[self.unknown_names.index(name)]
        real, imaginary = self.unknowns[2 * self.complex_names.index(name) :][:2]
        return real + UNIT * imaginary

    def directions(self, name: str, u: str) -> list[str]:
        """Split the name of a derivative, such as u_xxt or u'', into its coordinates."""
        if name.startswith(f"{u}'"):
            one_axis = len(self.coordinates) == 1 and not self.vector
            require(one_axis, f"{name} needs a single coordinate; write {u}_x, {u}_t and so on")
            return [self.axes[0].name] * name.count("'")
        require(name != f"{u}_", f"{u}_ must be followed by coordinates, as in {u}_x")
        require(len(name) < 200, "the name of a derivative is too long")
        rest, directions = name[len(u) + 1 :], []
        while rest:
            prefixes = (rest[:end] for end in range(len(rest), 0, -1))
            head = next((p for p in prefixes if p == "n" or self.axis(p)), None)
            if head is None or rest[len(head) :][:1].isdigit():
                self.require_axis(rest if rest[-1].isdigit() else rest[0])
            directions.append(str(head))
            rest = rest[len(str(head)) :].removeprefix("_")
        return directions

    def differentiate(self, value: Value, directions: Sequence[str]) -> Value:
        require(len(directions) <= MAX_ORDER, f"derivatives go up to order {MAX_ORDER}")
        for name in directions:
            in_a_body = any(
                n.kind == "coordinate" and n.value.column <= FIRST_STAND_IN
                for n in nodes.walk(*value.parts)
            )
            require(
                not in_a_body, "a function's parameter cannot be differentiated in its definition"
            )
            if name == "n" and not self.axis("n"):
                require(
                    self.normal_axes,
                    f"{self.unknown_name}_n has a meaning only in a condition on a boundary",
                )
                value = Value(tuple(map(self._along_normal, value.parts)), value.is_vector)
            else:
                axis = self.require_axis(name)
                require_differentiable(value.node, axis)
                parts = tuple(weak_derivative(part, axis) for part in value.parts)
                value = Value(parts, value.is_vector or bool(axis.size))
            for part in value.parts:
                check_size(part)
        return value

    def _along_normal(self, node: Node) -> Node:
        slopes = [(a, normal_component(a) * derivative(node, a)) for a in self.normal_axes]
        return nodes.add(*[sum_over(s, a.size) if a.size else s for a, s in slopes])

    def vector_of(self, entries: Sequence[Value]) -> Value:
        """Return the value of a list such as [1, 0.5]."""
        require(not any(e.is_vector for e in entries), "a list holds scalars, not vectors")
        size = self.vector.size if self.vector else len(self.space)
        require(len(entries) == size, f"a list needs {size} entries, one a space coordinate")
        if not self.vector:
            return Value(tuple(entry.node for entry in entries), True)
        require(all(e.node.kind == "number" for e in entries), "with 'dim', a list holds numbers")
        return Value((nodes.weights(entry.node.value for entry in entries),), True)

    def as_scalar(self, value: Value) -> Node:
        """Return the node of a scalar. Over a single named coordinate, a vector is one too."""
        require(not value.is_matrix, "a matrix stands where a scalar belongs; use trace or @")
        single = len(value.parts) == 1 and not self.vector
        require(
            single or not value.is_vector,
            "a vector stands where a scalar belongs; reduce it with sum, mean, norm or dot",
        )
        return value.node
