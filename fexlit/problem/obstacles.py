"""Read max(A, B) = 0 or min(A, B) = 0, where only A has derivatives, as a choice when to stop."""

from typing import NamedTuple

from fexlit.expression import nodes
from fexlit.expression.calculus import derivative_order
from fexlit.expression.nodes import UNKNOWN, Node
from fexlit.expression.substituting import replace_nodes


class Obstacle(NamedTuple):
    """The form where u is free, and where it lies on the obstacle. `sense` is 1 for max."""

    free: Node
    contact: Node
    sense: int


def obstacle_in(form: Node) -> Obstacle | None:
    for term in nodes.terms_of(form):
        weight, kink = nodes.split_coefficient(term)
        if kink.kind == "call" and kink.value == "abs" and kink.flags & UNKNOWN:
            branches = [replace_nodes(form, {kink: sign * kink.args[0]}) for sign in (1, -1)]
            contact, free = sorted(branches, key=derivative_order)
            if derivative_order(free) and not derivative_order(contact) and contact.flags & UNKNOWN:
                return Obstacle(free, contact, 1 if weight > 0 else -1)
    return None
