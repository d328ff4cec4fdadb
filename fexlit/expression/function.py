"""The record from which all that fexlit knows of a function follows. functions.py lists them."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from enum import Enum, auto
from typing import Any

import numpy as np
from torch import Tensor

from fexlit.expression.nodes import Node, call

OfArgument = Callable[[Node], Node]


class Word(Enum):
    """The standing of a name in the problem language.

    A new function must be YIELDING, or it would break files that define that name themselves.
    """

    RESERVED = auto()
    YIELDING = auto()
    NONE = auto()


class Pieces(Enum):
    """What a function that is smooth between its breaks, and bounded at them, does there."""

    KINK = auto()
    JUMP = auto()


class Pace(Enum):
    """How far the argument of a smooth function must move for the function to do something new."""

    # A few units, wherever it is.
    STEADY = auto()
    # A few units, or far out a multiple of its own size.
    SLOWING = auto()
    # It only repeats itself.
    PERIODIC = auto()


@dataclass(frozen=True)
class Offer:
    """How the search uses a function as an operator.

    Attributes:
        prior: How often it is drawn before anything is learnt, relative to the others.
        is_default: Whether unary nodes have it without being asked.
        positive: Whether a fit should start with a positive argument.
        periodic: Whether a fit should start with several oscillations across the domain.
        shift_is_scale: Whether shifting its argument only scales it, so that one can stay fixed.
        named_by: What in a statement counts as naming it, if not its own name.
        related: Other functions whose presence in a statement makes it more likely.
    """

    prior: float = 1.0
    _: KW_ONLY
    is_default: bool = True
    positive: bool = False
    periodic: bool = False
    shift_is_scale: bool = False
    named_by: str = ""
    related: tuple[str, ...] = ()


@dataclass(frozen=True)
class Function:
    """A function of one argument. Without an `offer`, it is no operator of the search."""

    name: str
    _: KW_ONLY
    word: Word = Word.YIELDING
    aliases: tuple[str, ...] = ()
    offer: Offer | None = None

    def build(self, argument: Node) -> Node:
        raise NotImplementedError

    def read(self, argument: Node) -> Node:
        """Return what a call of it means in a statement."""
        return self.build(argument)


@dataclass(frozen=True)
class Composite(Function):
    """A function that is written in terms of others, from which everything else follows."""

    definition: OfArgument

    def build(self, argument: Node) -> Node:
        return self.definition(argument)


@dataclass(frozen=True)
class Primitive(Function):
    """A function that formulas hold by its name.

    Attributes:
        value: Its PyTorch implementation.
        derivative: Its derivative, as an expression of the argument.
        numpy: What solution.py calls; by default NumPy's function of the same name.
        preamble: The imports or definitions that solution.py needs for that.
        sympy: Its name in SymPy if that differs, or a function that builds it there.
        latex: Its LaTeX command; by default its name, upright.
        parity: 1 if it is even, -1 if it is odd, otherwise 0.
        breaks: An expression of the argument that is zero where the function is not smooth.
        pace: For one without breaks, how narrow its features can be.
        real_on: The arguments at which it is real.
        turns: The first argument at which it turns or has a pole, and any distance to the next.
        bound: For one that turns irregularly, a bound on its size beyond a given |argument|.
        read_as: What it means in a statement, if not itself.
    """

    value: Callable[[Tensor], Tensor]
    derivative: OfArgument
    _: KW_ONLY
    numpy: str = ""
    preamble: str = ""
    sympy: str | Callable[[Any], Any] = ""
    latex: str = ""
    parity: int = 0
    breaks: OfArgument | None = None
    pieces: Pieces | None = None
    pace: Pace = Pace.STEADY
    real_on: tuple[float, float] = (-math.inf, math.inf)
    turns: tuple[float, float] = (0.0, math.inf)
    bound: Callable[[np.ndarray], np.ndarray] | None = None
    read_as: OfArgument | None = None

    def build(self, argument: Node) -> Node:
        return call(self.name, argument)

    def read(self, argument: Node) -> Node:
        return (self.read_as or self.build)(argument)
