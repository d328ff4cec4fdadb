"""The terms from which sums are made: a simple factor, times an operator of a simple argument."""

from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.nodes import FITTED, Node, call
from fexlit.expression.substituting import replace_nodes
from fexlit.search.edits.kit import Kit
from fexlit.tapes.alphabet import HOLE
from fexlit.tapes.editing import multiply_tapes
from fexlit.tapes.layout import MAX_NODES, Stock, new_tapes

_RATES = (1, -1, 2, -2, Fraction(1, 2), Fraction(-1, 2), 3, -3)
_ENTRIES, _SIMPLEST_POWERS = 4000, 6
# The factor by which each unit of cost makes an entry less likely to be drawn.
_FADING = 0.45
_DRAWN_GROUPS = 8
# The product of two tapes with fewer nodes than this has room on one.
_LONGEST_PAIR = MAX_NODES - 8


def _applied(kit: Kit, variables: tuple[Node, ...]) -> Iterator[Node]:
    operators = [f for _, f in kit.operators.values() if not f.flags & FITTED and f is not HOLE]
    for v in variables:
        common = [call(name, v) for name in ("log", "exp", "sin", "cos", "atan")]
        for operator in operators:
            is_common = operator.value in ("exp", "sin", "cos")
            inner = [v**2, 1 / v, v**nodes.HALF, v**3, *common] if is_common else []
            rates = _RATES if operator.value == "exp" else _RATES[:-2:2] if is_common else (1, 2)
            arguments = [rate * argument for argument in (v, *inner) for rate in rates]
            shifted = (
                [] if is_common else [1 + v, 1 - v, v - 1, 1 + v**2, 1 - v**2, v**2 - 1, *common]
            )
            yield from (replace_nodes(operator, {HOLE: z}) for z in (*arguments, *shifted))


class Dictionary:
    """All the products of two factors would be too many, so each use draws some."""

    def __init__(self, kit: Kit, variables: tuple[Node, ...]) -> None:
        self.kit, self.variables = kit, variables
        self._applied = kit.tapes(_applied(kit, variables))
        self._applied["cost"] = self._applied["length"] // 2 + 2
        lines = [[nodes.ONE, *[v**k for v in variables for k in range(1, n + 1)]] for n in range(3)]
        self._groups = [[], *lines]
        for v in variables if len(variables) == 1 else ():
            self._groups += [
                [*lines[2], v**3, 1 / v],
                [nodes.ONE, 1 / v],
                [nodes.ONE, call("log", v)],
            ]
            self._groups += [[call(name, v) for name in ("sin", "cos")]]

    def draw(self, stock: Stock, rng: np.random.Generator) -> tuple[np.ndarray, list[list[int]]]:
        """Return entries, and groups of them that are likely to be in a sum together."""
        listed = [
            n for n in dict.fromkeys(n for g in self._groups for n in g) if self.kit.allows(n)
        ]
        groups = [[listed.index(n) for n in group if n in listed] for group in self._groups]
        factors = np.concatenate([stock.atoms, self._applied])
        is_offered = np.arange(len(factors)) >= stock.shelves[2]
        is_offered[len(stock.atoms) :] = False
        # What the statement offers is worth more than its length suggests.
        costs = np.where(
            is_offered, np.minimum(factors["cost"], 2), factors["cost"] + 2 * factors["constants"]
        )
        costs[: _SIMPLEST_POWERS * len(self.variables)] = (
            np.minimum(costs[: _SIMPLEST_POWERS * len(self.variables)], 1) - 1
        )
        odds = _FADING**costs / (_FADING**costs).sum()
        one, other = rng.choice(len(factors), (2, 2 * _ENTRIES), p=odds)
        keys = np.unique(np.minimum(one, other) * len(factors) + np.maximum(one, other))
        keys = rng.permutation(keys)[: max(_ENTRIES - len(factors), _ENTRIES // 2)]
        pairs = np.column_stack(np.divmod(keys, len(factors)))
        pairs = pairs[factors["length"][pairs].sum(axis=1) < _LONGEST_PAIR]
        singles = np.concatenate([self.kit.tapes(listed), factors])
        entries = new_tapes(len(singles) + len(pairs))
        entries[: len(singles)] = singles
        multiply_tapes(factors, pairs, entries[len(singles) :])
        drawn = len(listed) + rng.choice(len(factors), _DRAWN_GROUPS, p=odds)
        offered = len(listed) + np.arange(stock.shelves[3], stock.shelves[4])[:4]
        return entries, [*groups, offered.tolist(), *[[0, k] for k in drawn.tolist()]]
