"""What a problem gives the leaves of a tree to build from."""

from typing import NamedTuple

from fexlit.expression import nodes
from fexlit.expression.nodes import Coordinate, Node


class Inputs(NamedTuple):
    """What the leaves of a tree see.

    Attributes:
        scalars: The named coordinates, and any components of `x` that get a weight of their own.
        vector: The vector `x`, whose components share a weight.
        profiles: Fixed vectors by which the components may be weighted instead.
        ranges: The lower and upper end of each scalar, and of the first component of `x`.
        parts: The terms of the leaf `S`.
        modes: The factors in space of the terms of the problem's data.
        levels: The expressions that are zero at the problem's interfaces.
        fronts: The similarity variables of the leaf `Z`, each with its natural weight.
        spread: The width to which a front has spread, which is the leaf `W`.
        scales: Products of powers of the parameters, 1 first, each with its odds as a rate.
    """

    scalars: tuple[Coordinate, ...]
    vector: Coordinate | None = None
    profiles: tuple[Node, ...] = ()
    ranges: tuple[tuple[Coordinate, float, float], ...] = ()
    parts: tuple[Node, ...] = ()
    levels: tuple[Node, ...] = ()
    modes: tuple[Node, ...] = ()
    time: Coordinate | None = None
    fronts: tuple[tuple[Node, float], ...] = ()
    spread: Node | None = None
    unknowns: int = 1
    parameters: tuple[Coordinate, ...] = ()
    scales: tuple[tuple[Node, float], ...] = ((nodes.ONE, 1.0),)
