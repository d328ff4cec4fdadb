"""The functional that asks a formula to match a guide's values."""

import numpy as np

from fexlit.expression.nodes import U
from fexlit.functionals.blocks import SOURCE, Block
from fexlit.functionals.functional import Functional, PointCounts
from fexlit.guides.guide import Guide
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
        self._size = (
            float(np.sqrt(np.average(guide.values(points) ** 2, weights=weights)))
            or natural.amplitude
        )
        self.amplitude = 2 * self._size

    def block(self, count: int, rng: np.random.Generator, undoing: float = _UNDOING) -> Block:
        points, weights = self.guide.sample(count, rng)
        weights = np.sqrt(weights**undoing / (weights**undoing).sum()) / self._size
        return Block(
            U + SOURCE, points, weights, {"source": -self.guide.values(points)[:, None]}, "equation"
        )

    def blocks(self, counts: PointCounts, rng: np.random.Generator) -> list[Block]:
        return [self.block(counts.interior + counts.boundary, rng)]
