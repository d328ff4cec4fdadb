"""Build the template of a tree: its features, from the leaves up, and their mixtures."""

from fractions import Fraction
from functools import lru_cache
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.calculus import derivative, one_hot
from fexlit.expression.constants import lift
from fexlit.expression.nodes import Coordinate, Node
from fexlit.expression.substituting import replace_nodes
from fexlit.expression.systems import components, joined
from fexlit.expression.vectors import product_over, sum_over
from fexlit.trees.inputs import Inputs
from fexlit.trees.sites import HOLE, Site, site_of
from fexlit.trees.templates import INNER_FORMS, Feature, Mixture, Template, split_form
from fexlit.trees.tree import Tree

_MAX_MONOMIALS = 240
# From this degree on, monomials are taken about the middle of the domain, for their conditioning.
_CENTRED_DEGREE = 9
_QUADRATURE_NODES = 8


@lru_cache(maxsize=64)
def build_template(skeleton: Tree, inputs: Inputs, origin: Node | None = None) -> Template:
    """Return the template of a skeleton. `origin` is the formula that the tree grows from."""
    if origin and (site := site_of(origin)):
        return _grafted(skeleton, inputs, site)
    builder = _Builder(inputs, origin, additive=_adds_to_origin(skeleton))
    # The unknowns of a system share the tree's terms, unless it says `each`.
    is_shared, roots = all(node.kind != "each" for node in skeleton.inorder()), list[Node]()
    for unknown in range(inputs.unknowns):
        if not (unknown and is_shared):
            features = builder.features(skeleton)
        roots.append(builder.mix(features, "root", unknown=unknown))
    builder.template.formula = joined(roots) + builder.template.fixed
    return builder.template


def _grafted(skeleton: Tree, inputs: Inputs, site: Site) -> Template:
    """Return the template in which a tree stands at a site of an earlier formula."""
    builder = _Builder(inputs, site.kept, additive=False)
    template = builder.template
    context, values = lift(site.context, template.size)
    template.given = np.concatenate([template.given, values])
    template.size = len(template.given)
    graft = builder.mix(builder.features(skeleton), "graft", replaced=site.replaced)
    template.formula = replace_nodes(context, {HOLE: graft})
    return template


def _adds_to_origin(tree: Tree) -> bool:
    return tree.kind == "found" or (
        tree.operator == "+" and any(map(_adds_to_origin, tree.children))
    )


class _Builder:
    def __init__(self, inputs: Inputs, origin: Node | None, additive: bool) -> None:
        self.inputs = inputs
        self.template = Template()
        self.earlier: list[Feature] = []
        if origin is not None and additive:
            self.template.fixed = origin
        elif origin is not None:
            formula, self.template.given = lift(origin)
            self.template.size = len(self.template.given)
            self.earlier = list(map(Feature, components(formula)))

    def mix(self, features: list[Feature], role: str, slot: int = -1, **details: Any) -> Node:
        # A lone factor needs no weight: the product has one.
        weighted = role not in ("factor", "divisor") or len(features) != 1
        first = self.template.size
        self.template.mixtures.append(
            Mixture(tuple(features), first, role, slot, weighted, **details)
        )
        self.template.size += len(features) * weighted + 1
        terms = [
            feature.node * (nodes.parameter(first + k) if weighted else 1)
            for k, feature in enumerate(features)
        ]
        return nodes.add(*terms, nodes.parameter(self.template.size - 1))

    def features(self, tree: Tree) -> list[Feature]:
        match tree.kind:
            case "found":
                return self.earlier
            case "polynomial":
                return self._monomials(int(tree.operator[1:]))
            case "statement":
                return [Feature(part, leads=not k) for k, part in enumerate(self.inputs.parts)]
            case "time":
                return [
                    Feature(nodes.coordinate(a), a)
                    for a in self.inputs.scalars
                    if a == self.inputs.time
                ]
            case "front":
                spread = [Feature(self.inputs.spread)] if self.inputs.spread else []
                fronts = [Feature(z, natural_weight=weight) for z, weight in self.inputs.fronts]
                return spread if tree.operator == "W" else fronts + spread
            case "modes":
                child = tree.children[0]
                return [
                    Feature(m * f.node) for m in self.inputs.modes for f in self.features(child)
                ]
            case "rates":
                return self._rates(with_coordinates=tree.operator == "R")
            case "powers":
                return self._powers(tree.children[0])
            case "each":
                return self.features(tree.children[0])
            case "pieces":
                return self._pieces(tree.children[0])
            case "leaf":
                return self._leaf(tree.operator)
            case "unary":
                return self._unary(tree.operator, self.features(tree.children[0]))
        if tree.operator == "+":
            return self.features(tree.children[0]) + self.features(tree.children[1])
        left = self._factor(tree.children[0], "factor")
        if tree.operator == "/":
            return [Feature(left / self._factor(tree.children[1], "divisor"))]
        return [Feature(left * self._factor(tree.children[1], "factor"))]

    def _rates(self, with_coordinates: bool) -> list[Feature]:
        """Return the scales of the parameters, alone or times each coordinate."""
        if not with_coordinates:
            return [Feature(scale, odds=odds) for scale, odds in self.inputs.scales[1:]]
        axes = [axis for axis in self.inputs.scalars if axis not in self.inputs.parameters]
        return [
            Feature(scale * nodes.coordinate(axis), odds=odds)
            for axis in axes
            for scale, odds in self.inputs.scales
        ]

    def _powers(self, tree: Tree) -> list[Feature]:
        """Return each scale, and its products with a tree whose plain leaves see no parameter."""
        inputs = self.inputs
        self.inputs = inputs._replace(
            scalars=tuple(axis for axis in inputs.scalars if axis not in inputs.parameters)
        )
        terms, self.inputs = [feature.node for feature in self.features(tree)], inputs
        products = [scale * term for scale, _ in inputs.scales for term in [nodes.ONE, *terms]]
        return list(map(Feature, products[1:]))

    def _pieces(self, tree: Tree) -> list[Feature]:
        """Return a tree, and for each interface another whose sign changes there."""
        found = self.features(tree)
        for level in self.inputs.levels:
            sign, size = nodes.call("sign", level), nodes.call("abs", level)
            # Times |level|, a polynomial loses nothing and reads better.
            factor = size if tree.kind == "polynomial" else sign
            found = [
                *found,
                Feature(sign),
                Feature(size),
                *[Feature(factor * f.node) for f in self.features(tree)],
            ]
        return found

    def _factor(self, tree: Tree, role: str) -> Node:
        features = self.features(tree)
        return features[0].node if tree.operator == "*" else self.mix(features, role)

    def _unary(self, operator: str, below: list[Feature]) -> list[Feature]:
        form, name = split_form(operator)
        if not form:
            return [Feature(self._apply(int(operator[1:]), below))]
        axis, origin, _ = next(entry for entry in self.inputs.ranges if entry[0].name == name)
        if form == "derivative":
            slopes = [derivative(feature.node, axis) for feature in below]
            return [Feature(slope) for slope in slopes if slope.flags & nodes.POINT]
        integrands = [feature.node for feature in below] + [nodes.ONE]
        return [Feature(antiderivative(node, axis, origin, self.inputs)) for node in integrands]

    def _apply(self, slot: int, features: list[Feature]) -> Node:
        return nodes.slot(slot, 0, self.mix(features, "argument", slot))

    def _leaf(self, operator: str) -> list[Feature]:
        if operator == "one":
            return []
        form, _, slot = operator.partition(":")
        vector = self.inputs.vector
        axes = [*self.inputs.scalars, *([vector] if vector else [])]
        others = (self.inputs.time, *self.inputs.parameters)
        space = [axis for axis in axes if axis not in others and not axis.position] or axes
        if form == "radial":
            squares = [(a, nodes.coordinate(a) ** 2) for a in space]
            total = nodes.add(*[sum_over(s, a.size) if a.size else s for a, s in squares])
            time = [
                Feature(nodes.coordinate(a), a)
                for a in axes
                if a == self.inputs.time and a not in space
            ]
            return [*time, Feature(nodes.slot(int(slot), 0, total), space[0])]
        axes = space if form == "product" else axes

        def mapped(axis: Coordinate) -> Node:
            plain = nodes.coordinate(axis)
            if form in INNER_FORMS:
                return self._apply(int(slot), [Feature(plain, axis)])
            return nodes.slot(int(slot), 0, plain) if slot else plain

        images = {axis: mapped(axis) for axis in axes}
        if form == "product":
            parts = [product_over(v, a.size) if a.size else v for a, v in images.items()]
            return [Feature(nodes.mul(*parts))]
        features = [Feature(images[axis], axis) for axis in self.inputs.scalars]
        if vector:
            for profile in (nodes.ONE, *self.inputs.profiles):
                total = sum_over(profile * images[vector], vector.size)
                features.append(Feature(total, vector))
        return features

    def _monomials(self, degree: int) -> list[Feature]:
        """Return monomials in the scalars and in the power sums of `x`, lowest degree first."""
        middles = {axis: (low + high) / 2 for axis, low, high in self.inputs.ranges}

        def centred(axis: Coordinate) -> Node:
            middle = Fraction(f"{middles[axis]:.3g}") if degree >= _CENTRED_DEGREE else 0
            return nodes.coordinate(axis) - middle

        atoms = [(centred(axis), 1) for axis in self.inputs.scalars]
        if vector := self.inputs.vector:
            x = nodes.coordinate(vector)
            atoms += [(sum_over(x**k, vector.size), k) for k in range(1, min(degree, 8) + 1)]
        degree = min(degree, 8) if vector else degree
        found: list[Feature] = []
        for total in range(1, degree + 1):
            usable = [atom for atom in atoms if atom[1] <= total]
            layer = [
                Feature(
                    nodes.mul(*[node for node, _ in choice]),
                    _only_axis(choice[0][0], choice[-1][0]),
                    is_monomial=True,
                )
                for count in range(1, total + 1)
                for choice in combinations_with_replacement(
                    [atom for atom in usable if atom[1] <= total - count + 1], count
                )
                if sum(power for _, power in choice) == total
            ]
            if found and len(found) + len(layer) > _MAX_MONOMIALS:
                break
            found += layer
        return found


def _only_axis(*factors: Node) -> Coordinate | None:
    axes = {node.value for node in nodes.walk(*factors) if node.kind == "coordinate"}
    return axes.pop() if len(axes) == 1 else None


def antiderivative(integrand: Node, axis: Coordinate, origin: float, inputs: Inputs) -> Node:
    """Integrate from `origin` along a coordinate by a Gauss rule, which is itself a formula."""
    variable = nodes.coordinate(axis)
    length = variable - _exact(origin)
    terms = []
    for position, weight in zip(*np.polynomial.legendre.leggauss(_QUADRATURE_NODES), strict=True):
        shift = length * _exact((position - 1) / 2)
        moved = {variable: variable + shift}
        if axis.position and inputs.vector:
            x = nodes.coordinate(inputs.vector)
            moved[x] = x + one_hot(axis.position, inputs.vector.size) * shift
        terms.append(replace_nodes(integrand, moved) * _exact(weight / 2))
    return length * nodes.add(*terms)


def _exact(value: float) -> Node:
    return nodes.number(Fraction(float(value)))
