"""Put what a fit minimises into the interpreter's terms: given values, or a functional's blocks."""

import math
from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.jets import Jet, jet_form, outputs_for
from fexlit.expression.nodes import PARAMETER, Node
from fexlit.expression.program import evaluate_all
from fexlit.expression.separating import separate_sums
from fexlit.expression.substituting import replace_nodes
from fexlit.functionals.blocks import Block
from fexlit.tapes import layout
from fexlit.tapes.alphabet import Alphabet, Spelling, Untranslatable, as_written
from fexlit.tapes.layout import FIXED, LEAF, MUL, Rows, Target

Orders = tuple[int, ...]


def _new_rows(alphabet: Alphabet, points: np.ndarray, needed: set[Orders], unknowns: int) -> Rows:
    """Return rows with the variables at the points, and jets with the needed parts."""
    rows, parts, count = layout.blank(layout.ROWS), _parts(needed), len(points)
    place = {orders: k for k, orders in enumerate(parts)}
    products = [
        (place[low], place[tuple(a - b for a, b in zip(whole, low, strict=True))], place[whole])
        for whole in parts
        for low in _divisors(whole)
    ]
    fits = len(parts) <= layout.MAX_PARTS and len(products) <= layout.MAX_PRODUCTS
    fits &= count <= min(layout.MAX_POINTS, layout.MAX_WIDTH // len(parts))
    if not fits or unknowns > layout.MAX_UNKNOWNS or sum(parts[-1]) > alphabet.order:
        raise Untranslatable
    rows.points = rows.count = count
    rows.variables, rows.unknowns, rows.parts = len(alphabet.variables), unknowns, len(parts)
    rows.product_count, rows.products[: len(products)] = len(products), products
    rows.degrees[: len(parts)] = list(map(sum, parts))
    rows.supports[: len(parts)] = list(map(_support, parts))
    rows.inputs[: rows.variables * count] = np.ravel(evaluate_all(alphabet.variables, points))
    return rows


def _divisors(orders: Orders) -> Iterator[Orders]:
    return product(*[range(order + 1) for order in orders])


def _parts(needed: set[Orders]) -> list[Orders]:
    return sorted(
        {low for orders in needed for low in _divisors(orders)}, key=lambda o: (sum(o), o)
    )


def _support(orders: Orders) -> int:
    return sum(1 << k for k, order in enumerate(orders) if order)


def values_target(
    alphabet: Alphabet, points: np.ndarray, values: np.ndarray, weights: np.ndarray
) -> Target:
    """Return the rows weights*(u - values)."""
    rows = _new_rows(alphabet, points, {(0,) * len(alphabet.variables)}, 1)
    rows.linear[: len(points)], rows.source[: len(points)] = weights, -weights * values
    return Target(rows, layout.new_tapes(0), np.zeros((0, 3), np.int64))


def parts_needed(alphabet: Alphabet, blocks: Sequence[Block], unknowns: int) -> int:
    return len(_parts(_needed(alphabet, blocks, unknowns)))


def _needed(alphabet: Alphabet, blocks: Sequence[Block], unknowns: int) -> set[Orders]:
    forms = [jet_form(block.form, outputs_for(unknowns), alphabet.variables) for block in blocks]
    if any(place != alphabet.variables for form in forms for place in form.places):
        raise Untranslatable  # The unknown is needed at other points, as under an integral.
    return {jet.orders for form in forms for jet in form.jets} | {(0,) * len(alphabet.variables)}


def blocks_target(alphabet: Alphabet, blocks: Sequence[Block], unknowns: int) -> Target:
    """Return the rows of a functional.

    Raises:
        Untranslatable: If they are too many, or no plain function of a formula's derivatives.
    """
    blocks = sorted(blocks, key=lambda block: not block.centered)
    needed = _needed(alphabet, blocks, unknowns)
    rows = _new_rows(alphabet, np.concatenate([b.points for b in blocks]), needed, unknowns)
    writer, first, rows.count = _Writer(alphabet, rows, _parts(needed)), 0, 0
    for block in blocks:
        count = len(block.points)
        rows.row_of[first : first + count] = rows.count + np.arange(count) // block.group
        rows.count += block.rows
        rows.centred += block.rows if block.centered else 0
        writer.add(block, first)
        first += count
    return Target(rows, as_written(writer.terms), np.array(writer.spans, np.int64).reshape(-1, 3))


class _Writer:
    """Splits forms into sources, multiples of one jet, and other terms."""

    def __init__(self, alphabet: Alphabet, rows: Rows, parts: list[Orders]) -> None:
        self.alphabet, self.rows, self.parts = alphabet, rows, parts
        self.terms: list[Spelling] = []
        self.spans: list[tuple[int, int, int]] = []

    def _place(self, jet: Jet) -> tuple[int, float]:
        """Return where a derivative is among the jets, and its ratio to the Taylor coefficient."""
        place = jet.output * len(self.parts) + self.parts.index(jet.orders)
        return place, float(math.prod(map(math.factorial, jet.orders)))

    def add(self, block: Block, first: int) -> None:
        rows, end = self.rows, first + len(block.points)
        form = jet_form(block.form, outputs_for(rows.unknowns), self.alphabet.variables)
        by_jets: dict[Node, list[Node]] = {}
        for term in nodes.terms_of(_multiplied_out(separate_sums(form.expression))):
            factors = nodes.factors_of(term)
            varying = nodes.mul(*[factor for factor in factors if factor.flags & PARAMETER])
            given = nodes.mul(*[factor for factor in factors if not factor.flags & PARAMETER])
            by_jets.setdefault(varying, []).append(given)
        columns: dict[Node, float] = {}
        room = rows.variables + rows.unknowns * rows.parts

        def leaf_of(node: Node) -> float | None:
            if node.kind == "parameter":
                return float(rows.variables + node.value[0])
            return None if node.flags & PARAMETER else columns.setdefault(node, room + len(columns))

        # From here on a parameter stands for a Taylor coefficient, by its place among the jets.
        places = list(map(self._place, form.jets))
        taylor = {nodes.state(k): r * nodes.parameter(at) for k, (at, r) in enumerate(places)}
        coefficients = [nodes.add(*given) for given in by_jets.values()]
        found = evaluate_all(coefficients, block.points, block.data)
        for varying, values in zip(by_jets, found, strict=True):
            if values.shape[1] > 1:
                raise Untranslatable
            weighted = np.nan_to_num(values[:, 0] * block.weights, posinf=0.0, neginf=0.0)
            if varying is nodes.ONE:
                rows.source[first:end] += weighted
            elif varying.kind == "state":
                place, ratio = places[varying.value[0]]
                rows.linear[place * rows.points :][first:end] += ratio * weighted
            elif weighted.any():
                spelt = self.alphabet.spell(replace_nodes(varying, taylor), leaf_of)
                column = columns[nodes.data(f"term {len(columns)}")] = room + len(columns)
                self._store(int(column), first, weighted)
                spelt = [(max(code, FIXED), number) for code, number in spelt]
                self.terms.append([*spelt, (LEAF, column), (MUL, 0.0)])
                self.spans.append((first, end, self._needs(varying, form.jets)))
        inner = [n for n in columns if not (n.kind == "data" and n.value[0].startswith("term "))]
        found = evaluate_all(inner, block.points, block.data) if inner else []
        for node, values in zip(inner, found, strict=True):
            self._store(
                int(columns[node]), first, values.squeeze(1) if values.shape[1] == 1 else values
            )

    def _store(self, column: int, first: int, values: np.ndarray) -> None:
        start = column * self.rows.points + first
        if start + len(values) > len(self.rows.inputs) or values.ndim > 1:
            raise Untranslatable
        self.rows.inputs[start : start + len(values)] = values

    def _needs(self, term: Node, jets: Sequence[Jet]) -> int:
        bits = 0
        for base, exponent in map(nodes.split_power, nodes.factors_of(term)):
            if base.kind == "state" and exponent.kind == "number" and exponent.value > 0:
                bits |= _support(jets[base.value[0]].orders)
        return bits


def _multiplied_out(form: Node) -> Node:
    """Distribute each product over those of its sums that hold jets."""
    terms = []
    for term in nodes.terms_of(form):
        factors = nodes.factors_of(term)
        sums = [f for f in factors if f.kind == "add" and f.flags & PARAMETER]
        if len(sums) == 1:
            rest = nodes.mul(*[factor for factor in factors if factor is not sums[0]])
            term = nodes.add(*[rest * t for t in nodes.terms_of(_multiplied_out(sums[0]))])
        terms.append(term)
    return nodes.add(*terms)
