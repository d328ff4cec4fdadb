"""The places at which a formula can be edited.

A site is marked inside the formula. A tree then takes its place, and may use what the site keeps.
"""

from collections.abc import Iterator
from typing import NamedTuple

from fexlit.expression import nodes
from fexlit.expression.nodes import POINT, VECTOR, Node
from fexlit.expression.substituting import replace_nodes

HOLE = nodes.output(0)


class Site(NamedTuple):
    """A formula with `HOLE` in it, what stood there, and the part of that which an edit keeps."""

    context: Node
    replaced: Node
    kept: Node


def site_of(marked: Node) -> Site | None:
    mark = next((node for node in nodes.walk(marked) if node.kind == "site"), None)
    return Site(replace_nodes(marked, {mark: HOLE}), *mark.args) if mark else None


def _marked(formula: Node, replaced: Node, kept: Node) -> Node:
    return replace_nodes(formula, {replaced: nodes.make("site", None, (replaced, kept))})


def _is_scalar(node: Node) -> bool:
    return node.flags & (POINT | VECTOR) == POINT


def _functions(formula: Node) -> list[Node]:
    """Return the functions and powers that are applied to scalars."""
    return [
        node
        for node in nodes.walk(formula)
        if node.kind in ("call", "pow") and _is_scalar(node) and _is_scalar(node.args[0])
    ]


def _arguments(formula: Node) -> list[Node]:
    """Return the arguments of functions; a bare coordinate would be marked everywhere."""
    return list(dict.fromkeys(f.args[0] for f in _functions(formula) if _is_mixture(f.args[0])))


def _is_mixture(node: Node) -> bool:
    return node.kind in ("add", "mul")


def _varying(parts: tuple[Node, ...]) -> list[Node]:
    return [part for part in parts if part.flags & POINT]


def _terms(formula: Node) -> list[Node]:
    sums = [node for node in nodes.walk(formula) if node.kind == "add" and _is_scalar(node)]
    found = [term for total in [formula, *sums] for term in _varying(nodes.terms_of(total))]
    return [term for term in dict.fromkeys(found) if term.kind != "coordinate"]


def at_terms(formula: Node) -> Iterator[Node]:
    """Mark each term, of the formula or of a sum inside it."""
    return (_marked(formula, term, term) for term in _terms(formula))


def at_arguments(formula: Node) -> Iterator[Node]:
    return (_marked(formula, argument, argument) for argument in _arguments(formula))


def at_functions(formula: Node) -> Iterator[Node]:
    """Mark each function, keeping only its argument."""
    for function in _functions(formula):
        argument = function.args[0]
        # exp(-z^2) is one operator, of z.
        base, exponent = nodes.split_power(nodes.split_coefficient(argument)[1])
        is_gaussian = function.value == "exp" and nodes.integer(exponent) == 2
        yield _marked(formula, function, base if is_gaussian else argument)


def at_factors(formula: Node) -> Iterator[Node]:
    """Mark each product, once without each of its factors."""
    for term in _terms(formula):
        factors = _varying(nodes.factors_of(term))
        for dropped in factors if len(factors) > 1 else ():
            yield _marked(formula, term, nodes.mul(*[f for f in factors if f is not dropped]))


def at_inner_terms(formula: Node) -> Iterator[Node]:
    """Mark each sum inside the formula, once without each of its terms that hold a function."""
    for total in nodes.walk(formula):
        if total.kind == "add" and total is not formula and _is_scalar(total):
            terms = _varying(total.args)
            for dropped in filter(_functions, terms if len(terms) > 1 else ()):
                yield _marked(formula, total, nodes.add(*[t for t in terms if t is not dropped]))
