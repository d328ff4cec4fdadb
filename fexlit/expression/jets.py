"""A form in `u` as a plain function of the derivatives of a few unknown functions.

Put u = frame(F0(s), F1(s), ...) with variables s = (s1, ..., sk), each an expression of the
coordinates. By the chain rule, a form becomes a scalar function of the point and of the partial
derivatives of the F, the jets. Whatever is summed over the components of `x` then depends on the
point alone, so that evaluating the form for new jets costs the same in any dimension.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from torch import Tensor

from fexlit.expression import nodes
from fexlit.expression.calculus import substitute
from fexlit.expression.integrals import as_sums
from fexlit.expression.nodes import Node
from fexlit.expression.program import Program
from fexlit.expression.substituting import replace_nodes
from fexlit.expression.systems import joined


class Jet(NamedTuple):
    """A derivative of function `output`, of the given order in each variable."""

    output: int
    orders: tuple[int, ...]


class BoundForm(NamedTuple):
    """Functions from the jets, each (n,), to the form's value (n,), alone or with its slopes."""

    value: Callable[[Sequence[Tensor]], Tensor]
    linearised: Callable[[Sequence[Tensor]], tuple[Tensor, list[Tensor]]]


class JetForm:
    """A compiled form, and the `jets` that it needs.

    Attributes:
        places: The arguments of each jet. Under an integral they are vectors, as its values are.
    """

    def __init__(self, form: Node, frame: Node, variables: tuple[Node, ...]) -> None:
        outputs = [node for node in nodes.walk(frame) if node.kind == "output"]
        zeros = (0,) * len(variables)
        opaque = {node: nodes.make("jet", (node.value, zeros), variables) for node in outputs}
        expanded = as_sums(substitute(form, replace_nodes(frame, opaque)))
        used = sorted((n for n in nodes.walk(expanded) if n.kind == "jet"), key=lambda n: n.value)
        self.jets = [Jet(*node.value) for node in used]
        self.places = [node.args for node in used]
        sizes = [
            max((n.value[0] for n in nodes.walk(j) if n.kind == "rule"), default=0) for j in used
        ]
        states = {jet: nodes.state(k, sizes[k]) for k, jet in enumerate(used)}
        self.expression = replace_nodes(expanded, states)
        self._program = Program([self.expression], jacobian=True)

    def bind(self, points: Tensor, data: Mapping[str, Tensor] | None = None) -> BoundForm:
        run = self._program.bind(points, data, whole_parameters=True)
        places = [offset for offset, _ in self._program.parameters]
        count, zero = len(points), points.new_zeros(len(points))

        def value(jets: Sequence[Tensor]) -> Tensor:
            return run([jet.reshape(count, -1) for jet in jets], True)[0][:, 0].expand(count)

        def linearised(jets: Sequence[Tensor]) -> tuple[Tensor, list[Tensor]]:
            outputs = run([jet.reshape(count, -1) for jet in jets])
            first, *rest = (values.expand(count, -1).squeeze(1) for values in outputs)
            slopes = dict(zip(places, rest, strict=True))
            return first, [slopes.get(k, zero) for k in range(len(self.jets))]

        return BoundForm(value, linearised)


def outputs_for(count: int) -> Node:
    """Return the frame in which each unknown is a function of its own."""
    return joined([nodes.output(k) for k in range(count)])


@lru_cache(maxsize=128)
def jet_form(form: Node, frame: Node, variables: tuple[Node, ...]) -> JetForm:
    return JetForm(form, frame, variables)
