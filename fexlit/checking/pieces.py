"""Cut a claim about piecewise expressions into claims about smooth ones."""

from collections.abc import Iterator
from itertools import pairwise, product

from fexlit.expression import nodes
from fexlit.expression.calculus import derivative
from fexlit.expression.nodes import POINT, Node
from fexlit.expression.program import constant_value
from fexlit.expression.substituting import replace_nodes

_MAX_CROSSING_SURFACES = 4
# For each expression whose sign decides the piece, that sign.
Signs = dict[Node, int]


def on_piece(root: Node, signs: Signs) -> Node:
    """Return the smooth expression that `root` is where its levels have these signs."""
    replacements = {}
    for level, sign in signs.items():
        replacements[nodes.call("sign", level)] = nodes.number(sign)
        replacements[nodes.call("abs", level)] = sign * level
    while (simpler := replace_nodes(root, replacements)) is not root:
        root = simpler
    return root


class Pieces:
    """The pieces into which the zeros of some expressions cut a domain.

    Parallel cuts along one coordinate are put in order. Otherwise every choice of signs counts as
    a piece, whether it occurs or not, which can miss a proof but cannot invent one.
    """

    def __init__(self, levels: list[Node]) -> None:
        lines = [_as_line(level) for level in levels]
        self.borders: list[tuple[Node, Signs, Signs]]
        if levels and all(line and line[0] == (lines[0] or line)[0] for line in lines):
            cuts = sorted(((*line[1:], k) for k, line in enumerate(lines) if line))
            signs = {levels[k]: -direction for _, direction, k in cuts}
            self.all, crossed = [signs], []
            for position in dict.fromkeys(cut[0] for cut in cuts):
                flipped = {levels[k]: direction for at, direction, k in cuts if at == position}
                self.all.append(self.all[-1] | flipped)
                crossed.append(next(iter(flipped)))
            self.borders = [(h, *pair) for h, pair in zip(crossed, pairwise(self.all), strict=True)]
            return
        if len(levels) > _MAX_CROSSING_SURFACES:
            raise NotImplementedError
        choices = product((-1, 1), repeat=len(levels))
        self.all = [dict(zip(levels, choice, strict=True)) for choice in choices]
        self.borders = [(h, s, s | {h: 1}) for s in self.all for h in levels if s[h] < 0]

    def of(self, root: Node) -> Iterator[Node]:
        return iter(dict.fromkeys(on_piece(root, signs) for signs in self.all))


def _as_line(level: Node) -> tuple[Node, float, int] | None:
    """Return (coordinate, zero, sign of the slope) if a level is linear in one coordinate."""
    used = [node for node in nodes.walk(level) if node.kind == "coordinate"]
    if len(used) != 1 or used[0].value.size:
        return None
    slope = derivative(level, used[0].value)
    if slope.flags & POINT or any(n.kind == "call" and n.flags & POINT for n in nodes.walk(level)):
        return None
    zero = constant_value(-replace_nodes(level, {used[0]: nodes.ZERO}) / slope)
    return used[0], zero, 1 if constant_value(slope) > 0 else -1
