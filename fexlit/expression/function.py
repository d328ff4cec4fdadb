"""The record from which all that fexlit knows of a function follows. functions.py lists them."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from enum import Enum, auto
from fractions import Fraction
from typing import Any

import numpy as np

from fexlit.deferred import torch
from fexlit.expression.nodes import Node, Number, call

OfArgument = Callable[[Node], Node]
OfInterval = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
MAX_INDEX = 50
FROM_SCIPY = "from scipy import special"


class Word(Enum):
    """The standing of a name in the problem language.

    A new function must be a LAST_RESORT, or it would break files that use its name in another way:
    for a definition, for the unknown, or for a product, as `cn` is of `c` and `n`.
    """

    RESERVED = auto()
    YIELDING = auto()
    LAST_RESORT = auto()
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
        is_special: Whether they have it only if the statement has it, or a `related` one.
        positive: Whether a fit should start with a positive argument.
        periodic: Whether a fit should start with several oscillations across the domain.
        shift_is_scale: Whether shifting its argument only scales it, so that one can stay fixed.
        named_by: What in a statement counts as naming it, if not its own name.
        related: Other functions whose presence in a statement makes it more likely.
    """

    prior: float = 1.0
    _: KW_ONLY
    is_default: bool = True
    is_special: bool = False
    positive: bool = False
    periodic: bool = False
    shift_is_scale: bool = False
    named_by: str = ""
    related: tuple[str, ...] = ()


@dataclass(frozen=True)
class Elementary:
    """A function that PyTorch has under a `name`, and the same `function` for NumPy arrays."""

    name: str
    function: Callable[[np.ndarray], np.ndarray]

    def __call__(self, z: torch.Tensor) -> torch.Tensor:
        return getattr(torch, self.name)(z)


@dataclass(frozen=True)
class OnArrays:
    """A function that only NumPy arrays have. Autograd takes its derivative from the record."""

    function: Callable[[np.ndarray], np.ndarray]

    def __call__(self, z: torch.Tensor) -> torch.Tensor:
        with np.errstate(all="ignore"):
            values = self.function(z.detach().cpu().double().numpy())
        return torch.as_tensor(values).to(z)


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
        value: Its PyTorch implementation, or one for arrays that is wrapped in `OnArrays`.
        derivative: Its derivative, as an expression of the argument.
        numpy: What solution.py calls, or the whole call with {} for the argument; by default
            NumPy's function of the same name.
        preamble: The imports or definitions that solution.py needs for that.
        sympy: Its name in SymPy if that differs, or a function that builds it there.
        latex: Its LaTeX command; by default its name, upright.
        parity: 1 if it is even, -1 if it is odd, otherwise 0.
        breaks: An expression of the argument that is zero where the function is not smooth.
        pace: For one without breaks, how narrow its features can be.
        real_on: The arguments at which it is real.
        turns: The first argument at which it turns or has a pole, and any distance to the next.
        ripple: For one that turns irregularly, bounds on its size and on its second derivative
            about any turning point between a lower and an upper argument.
        read_as: What it means in a statement, if not itself.
    """

    value: Callable[[torch.Tensor], torch.Tensor]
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
    ripple: OfInterval | None = None
    read_as: OfArgument | None = None

    def build(self, argument: Node) -> Node:
        return call(self.name, argument)

    def read(self, argument: Node) -> Node:
        return (self.read_as or self.build)(argument)


@dataclass(frozen=True)
class Indexed:
    """Functions that differ in a constant, such as the order of a Bessel function.

    Attributes:
        member: Returns the record for one constant; a primitive must have the `member_name`.
        comes_first: Whether the constant is written before the argument.
        admits: Whether a constant is allowed, which `needs` puts into words.
    """

    name: str
    member: Callable[[Number], Function]
    comes_first: bool = True
    admits: Callable[[Number], bool] = lambda index: abs(float(index)) <= MAX_INDEX
    needs: str = f"an order of at most {MAX_INDEX} in size"


def member_name(family: str, index: Number) -> str:
    """Return the name under which formulas hold a member. An exact constant stays exact in it."""
    return f"{family} {index:.17e}" if isinstance(index, float) else f"{family} {index}"


def split_member(name: str) -> tuple[str, Number | None]:
    """Invert `member_name`. Any other function has no constant."""
    family, _, index = name.partition(" ")
    if not index:
        return name, None
    return family, float(index) if "e" in index else Fraction(index)
