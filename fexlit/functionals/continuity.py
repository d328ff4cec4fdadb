"""Catch formulas that meet a boundary condition only by a jump at the boundary itself.

x + exp(-1e10*x)/1e10 has slope 0 at x = 0 and slope 1 at every point where an equation is sampled.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fexlit.expression.calculus import substitute
from fexlit.expression.nodes import Node
from fexlit.expression.program import evaluate
from fexlit.functionals.blocks import block_at, merged
from fexlit.geometry import sampling
from fexlit.geometry.domain import Domain
from fexlit.problem.conditions import Condition
from fexlit.seeding import generator

_GAPS = sampling.CLOSEST * np.array([0, 1 / 30, 1])
_NEGLIGIBLE = 1e-9


class EdgeProbe:
    """Compares each condition on its boundary with the same condition just inside."""

    def __init__(
        self, conditions: Sequence[Condition], scales: Sequence[float], domain: Domain
    ) -> None:
        rng, blocks = generator("edges"), []
        for condition, scale in zip(conditions, scales, strict=True):
            kind = condition.place.kind
            for side in {"average": (), "periodic": (0, 1)}.get(kind, (condition.place.side,)):
                points, normals = sampling.on_place(
                    domain, condition.place._replace(side=side), 12, rng
                )
                block = block_at(condition, domain, points, normals)
                inward = -normals * domain.half_widths
                nested = (points[:, None] + _GAPS[:, None] * inward[:, None]).reshape(
                    -1, domain.width
                )
                data = {name: np.repeat(v, len(_GAPS), axis=0) for name, v in block.data.items()}
                blocks.append(
                    replace(
                        block, points=nested, data=data, weights=np.full(len(nested), 1 / scale)
                    )
                )
        self.blocks = merged(blocks)

    def finds_jump(self, formula: Node) -> bool:
        """Whether some change across the last sliver fails to shrink as the sliver does."""
        for block in self.blocks:
            values = evaluate(substitute(block.form, formula), block.points, block.data)
            with np.errstate(all="ignore"):
                on, nearer, near = (block.weights * values).reshape(-1, len(_GAPS)).T
                least = np.maximum(_NEGLIGIBLE * (1 + np.abs(on)), np.abs(near - on) / 2)
                if (np.abs(nearer - on) > least).any():
                    return True
        return False
