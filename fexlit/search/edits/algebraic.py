"""Completing the square: a solution of u^2 = B(x)*u + C(x), with few terms in B and C."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.nodes import Node
from fexlit.expression.program import evaluate
from fexlit.expression.rewriting import expand
from fexlit.search.edits.tasks import Clues, Values

_POWERS_IN_B, _POWERS_IN_C, _MOST_TERMS = range(-2, 4), range(-4, 5), 5
_ABOVE_THE_FLOOR = 10


def _relation(known: Values, x: Node) -> tuple[Node, Node] | None:
    """Return B and C with the fewest terms that meet the values, if some do."""
    u, at = known.values, evaluate(x, known.points)
    terms = [(x**k, True) for k in _POWERS_IN_B] + [(x**k, False) for k in _POWERS_IN_C]
    columns = np.array([u * at**k for k in _POWERS_IN_B] + [at**k for k in _POWERS_IN_C])
    sizes, wanted = np.linalg.norm(columns, axis=1), u**2 / np.linalg.norm(u**2)
    columns = np.nan_to_num(columns / sizes[:, None])
    for count in range(2, _MOST_TERMS + 1):
        choices = np.array(list(combinations(range(len(terms)), count)))
        bases = np.linalg.qr(columns[choices].transpose(0, 2, 1))[0]
        losses = np.square(np.einsum("cnk,ck->cn", bases, wanted @ bases) - wanted).sum(axis=1)
        if losses.min() < _ABOVE_THE_FLOOR * known.floor:
            best = choices[losses.argmin()]
            weights = np.linalg.lstsq(columns[best].T, u**2)[0] / sizes[best]
            chosen = [
                (float(w) * terms[k][0], terms[k][1]) for w, k in zip(weights, best, strict=True)
            ]
            b, c = (
                nodes.add(*[t for t, has_u in chosen if has_u == side]) for side in (True, False)
            )
            return b, c
    return None


def roots_of_a_quadratic(clues: Clues) -> Iterator[Node]:
    if len(clues.kit.variables) > 1 or len(clues.guided) != 1 or not clues.guided[0].values.any():
        return
    if "quadratic" not in clues.notes:
        clues.notes["quadratic"] = _relation(clues.guided[0], clues.kit.variables[0])
    if relation := clues.notes["quadratic"]:
        b, c = relation
        root = expand(b**2 / 4 + c) ** nodes.HALF
        yield from (b / 2 + root, b / 2 - root)
