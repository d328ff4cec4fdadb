"""The functional that asks a formula to match a guide's values."""

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.systems import as_columns
from fexlit.functionals.blocks import SOURCE, Block
from fexlit.functionals.functional import Functional, PointCounts
from fexlit.guides.guide import VANISHING, Guide
from fexlit.seeding import generator

# Points crowd into layers and thin out in tails. Their weights undo that only to this power, so
# that neither is neglected.
_UNDOING = 0.5


class GuideValues(Functional):
    """The mean square of the difference from a guide, as a share of the guide's own."""

    def __init__(self, natural: Functional, guide: Guide) -> None:
        super().__init__(natural.problem)
        self.guide = guide
        points, weights = guide.sample(512, generator("size"))
        values = as_columns(guide.values(points), len(natural.ratios))
        sizes = np.sqrt(np.average(values**2, weights=weights, axis=0))
        self._sizes = np.where(sizes > VANISHING * natural.amplitudes, sizes, natural.amplitudes)
        self.amplitude, self.ratios = 2 * self._sizes.max(), self._sizes / self._sizes.max()

    def block(self, count: int, rng: np.random.Generator, undoing: float = _UNDOING) -> Block:
        """Return the rows of `count` points, each of which speaks for one unknown."""
        (points, weights), unknowns = self.guide.sample(count, rng), self.problem.scope.unknowns
        rows, speaks_for = np.arange(count), np.arange(count) % len(unknowns)
        weights = np.sqrt(weights**undoing / (weights**undoing).sum()) / self._sizes[speaks_for]
        data = {
            "source": -as_columns(self.guide.values(points), len(unknowns))[rows, speaks_for, None]
        }
        if len(unknowns) == 1:
            return Block(nodes.U + SOURCE, points, weights, data, "equation")
        data |= {f"is {k}": 1.0 * (speaks_for == k)[:, None] for k in range(len(unknowns))}
        chosen = [nodes.data(f"is {k}") * unknown for k, unknown in enumerate(unknowns)]
        return Block(nodes.add(*chosen, SOURCE), points, weights, data, "equation")

    def blocks(self, counts: PointCounts, rng: np.random.Generator) -> list[Block]:
        return [self.block((counts.interior + counts.boundary) * min(len(self.ratios), 2), rng)]
