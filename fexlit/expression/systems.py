"""One formula for several unknowns.

It is the sum of e_k*f_k, where the marker e_k is 1 for unknown k and 0 for the others. So it is
fitted, pruned and stored like any other formula, and it evaluates to a column for each unknown.
"""

from collections.abc import Sequence

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.nodes import SYSTEM, UNKNOWN, Node
from fexlit.expression.substituting import rewrite


def unknowns_named(names: Sequence[str]) -> list[Node]:
    """Return what stands for each unknown in a form."""
    if len(names) == 1:
        return [nodes.U]
    return [nodes.make("unknown", (k, name)) for k, name in enumerate(names)]


def number_of(unknown: Node) -> int:
    return unknown.value[0] if unknown.value else 0


def unknowns_in(form: Node) -> list[Node]:
    found = nodes.walk(form) if form.flags & UNKNOWN else ()
    return sorted((node for node in found if node.kind == "unknown"), key=number_of)


def joined(formulas: Sequence[Node]) -> Node:
    """Return the formula of a system, or of one unknown as it is."""
    if len(formulas) == 1:
        return formulas[0]
    markers = [nodes.make("basis", (k, len(formulas))) for k in range(len(formulas))]
    pairs = zip(markers, formulas, strict=True)
    return nodes.add(
        *[marker * term for marker, single in pairs for term in nodes.terms_of(single)]
    )


def component(formula: Node, number: int) -> Node:
    """Return the formula of one unknown."""
    if not formula.flags & SYSTEM:
        return formula

    def rule(node: Node) -> Node:
        return nodes.number(int(node.value[0] == number)) if node.kind == "basis" else node

    if ("component", number) not in formula.cache:
        formula.cache["component", number] = rewrite(formula, rule, SYSTEM)
    return formula.cache["component", number]


def components(formula: Node, count: int | None = None) -> list[Node]:
    """Return the formula of each unknown. Only `count` tells how many a bare zero stands for."""
    if count is None:
        markers = nodes.walk(formula) if formula.flags & SYSTEM else ()
        count = next((node.value[1] for node in markers if node.kind == "basis"), 1)
    return [component(formula, k) for k in range(count)]


def as_columns(values: np.ndarray, count: int) -> np.ndarray:
    """Return the values of a formula or a field with a column for each of `count` unknowns."""
    return np.broadcast_to(values.reshape(len(values), -1), (len(values), count))
