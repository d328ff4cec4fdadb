"""The operators that the controller chooses from."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache

import torch
from torch import Tensor

from fexlit.errors import require
from fexlit.expression import nodes
from fexlit.expression.calculus import derivative
from fexlit.expression.function import Composite, Function, Offer
from fexlit.expression.functions import FUNCTIONS, apply_function
from fexlit.expression.nodes import Coordinate, Node
from fexlit.expression.program import Program, Series
from fexlit.expression.substituting import replace_nodes


class _Operators(Mapping[str, Function]):
    """The functions that the search may use: those with an offer, and the users' own."""

    def __init__(self) -> None:
        self.registered: dict[str, Function] = {}

    def __getitem__(self, name: str) -> Function:
        function = self.registered.get(name) or FUNCTIONS[name]
        if function.offer is None or function.name != name:
            raise KeyError(name)
        return function

    def __iter__(self) -> Iterator[str]:
        return filter(self.__contains__, FUNCTIONS | self.registered)

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def offer(self, name: str) -> Offer:
        return self[name].offer or Offer()


OPERATORS = _Operators()
BINARY_OPERATORS = ("+", "-", "*", "/")
_ARGUMENT = Coordinate("z", 0)


def register_operator(
    name: str, build: Callable[..., Node], *, prior: float = 1.0, positive: bool = False
) -> None:
    """Add a unary operator, to be listed in `model.operators.unary` or `.leaf`.

    Args:
        name: Its name in configs and reports.
        build: Takes the argument `z` and an object `f` with the functions of the problem language,
            and returns the operator, as in `lambda z, f: f.log(1 + f.exp(z))`.
        prior: How often it is drawn at first; the built-in operators have 0.2 to 4.
        positive: Whether it needs a positive argument.
    """
    require(name.isidentifier(), f"an operator's name must be a word, not {name!r}")
    # A program may have used the name of a special function before that was built in.
    is_free = name not in OPERATORS or OPERATORS.offer(name).is_special
    require(is_free, f"there is already an operator named {name!r}")
    offer = Offer(prior, is_default=False, positive=positive)
    OPERATORS.registered[name] = Composite(name, lambda z: build(z, _Functions()), offer=offer)


class _Functions:
    def __getattr__(self, name: str) -> Callable[[Node], Node]:
        return lambda z: apply_function(name, z)


@cache
def series_of(
    name: str, order: int, dtype: torch.dtype, device: torch.device, inference: bool
) -> Callable:
    """Return the function from z to an operator and its first `order` derivatives at z.

    Constants made in inference mode cannot take part in autograd, so each mode has its own.
    """
    series = [OPERATORS[name].build(nodes.coordinate(_ARGUMENT))]
    for _ in range(order):
        series.append(derivative(series[-1], _ARGUMENT))
    argument = {nodes.coordinate(_ARGUMENT): nodes.parameter(0)}
    program = Program([replace_nodes(node, argument) for node in series])
    run = program.bind(torch.empty(0, dtype=dtype, device=device), whole_parameters=True)
    return lambda z: run([z])


def mixed_series(names: Sequence[str], device: torch.device) -> Series:
    """Return the function that applies operator `names[k]` to row k of a batch."""
    order = sorted(range(len(names)), key=names.__getitem__)
    distinct = sorted(set(names))
    counts = [names.count(name) for name in distinct]
    shuffled = order != list(range(len(names)))
    forward = torch.tensor(order, device=device)
    backward = forward.argsort()

    def series(z: Tensor, highest: int) -> Sequence[Tensor]:
        z = z[None, None].expand(len(names), -1, -1, -1) if z.ndim == 2 else z
        kind = z.dtype, z.device, torch.is_inference_mode_enabled()
        if len(distinct) == 1:
            return [value.expand_as(z) for value in series_of(distinct[0], highest, *kind)(z)]
        parts = (z.index_select(0, forward) if shuffled else z).split(counts)
        columns = [
            [v.expand_as(part) if v.ndim < 4 else v for v in series_of(name, highest, *kind)(part)]
            for name, part in zip(distinct, parts, strict=True)
        ]
        joined = [torch.cat(values) for values in zip(*columns, strict=True)]
        return [values.index_select(0, backward) for values in joined] if shuffled else joined

    return series
