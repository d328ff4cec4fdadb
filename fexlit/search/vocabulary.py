"""The operators on offer at each kind of node, and how likely each is before any learning."""

from dataclasses import dataclass, field
from functools import cached_property
from importlib import import_module

import numpy as np

from fexlit.errors import FexlitError, excerpt, require, suggestion
from fexlit.problem.hints import Hints
from fexlit.trees.inputs import Inputs
from fexlit.trees.operators import BINARY_OPERATORS, OPERATORS
from fexlit.trees.templates import CALCULUS_FORMS, LEAF_FORMS, split_form

_LEAF = "id square cube quartic exp sin cos log scaled_sin scaled_exp product_sin"
# Named coordinates reach the others through unary nodes, so these are for the vector x only.
_VECTOR_LEAF = "scaled_tanh scaled_log product_id product_parabola product_cosh product_gauss"
_HINT_BOOST = 3.0
_NAMED_BOOST, _FLATTENING = 3.0, 0.6


@dataclass
class OperatorSettings:
    """The vocabulary. docs/configuration.md lists the operators.

    Args:
        unary: The operators of unary nodes; null is the default set.
        leaf: The operators of leaves, which act on each coordinate; null is the default set.
        binary: The operators of binary nodes.
        extra: Operators to add to the unary set, such as abs or one of your own.
        imports: Python modules to import first, in which `fexlit.register_operator` is called.
        from_statement: Whether parts of the problem's statement may be used in formulas.
        ansatze: Whether the default search tries the classical ansätze.
    """

    unary: list[str] | None = None
    leaf: list[str] | None = None
    binary: list[str] = field(default_factory=lambda: ["+", "*", "/"])
    extra: list[str] = field(default_factory=list)
    imports: list[str] = field(default_factory=list)
    from_statement: bool = True
    ansatze: bool = True


class Vocabulary:
    """The names and prior probabilities of the operators, by kind of node.

    With `plain`, as for the paper's way of fitting, operators are simple functions only.
    """

    def __init__(
        self, settings: OperatorSettings, inputs: Inputs, hints: Hints, plain: bool
    ) -> None:
        for module in settings.imports:
            try:
                import_module(module)
            except (ImportError, ValueError) as error:
                raise FexlitError(f"model.operators.imports: {error}") from None
        self.hints, self.has_vector = hints, inputs.vector is not None
        self.has_ansatze, self.is_open = settings.ansatze, settings.unary is None
        space = sum(axis != inputs.time for axis in inputs.scalars)
        several_in_space = self.has_vector or space > 1
        leaves = _LEAF.split()
        if several_in_space:
            leaves.append("radial_sqrt")
        if self.has_vector:
            leaves += _VECTOR_LEAF.split()
        unary = [*[name for name in OPERATORS if self._is_default(name)], "power"]
        if plain:
            leaves, unary = (
                [name for name in names if name in OPERATORS] for names in (leaves, unary)
            )
        unary = unary if settings.unary is None else settings.unary
        self.names = {
            "unary": list(dict.fromkeys(unary + settings.extra)),
            "leaf": list(dict.fromkeys(leaves if settings.leaf is None else settings.leaf)),
            "binary": list(dict.fromkeys(settings.binary)),
        }
        self.requested = {
            "unary": [*(settings.unary or []), *settings.extra],
            "leaf": settings.leaf or [],
            "binary": self.names["binary"],
        }
        axes = [axis.name for axis, _, _ in inputs.ranges]
        known = {
            "unary": [*OPERATORS, "power", *[f"{f}_{a}" for f in CALCULUS_FORMS for a in axes]],
            "leaf": [*OPERATORS, *[f"{form}_{name}" for form in LEAF_FORMS for name in OPERATORS]],
            "binary": list(BINARY_OPERATORS),
        }
        for kind, names in self.names.items():
            require(names, f"model.operators.{kind} is empty")
            for name in names:
                hint = suggestion(name, known[kind])
                require(name in known[kind], f"unknown {kind} operator {excerpt(name)}{hint}")
                simple = not plain or kind == "binary" or name in OPERATORS
                require(simple, f"the operator '{name}' needs the levenberg method")

    def continues(self, earlier: dict[str, list[str]]) -> bool:
        """Whether it has all the operators of an earlier run, and more only by default."""
        return all(
            set(self.requested[kind]) <= set(earlier[kind]) <= set(names)
            for kind, names in self.names.items()
        )

    @property
    def plain_leaves(self) -> list[str]:
        return [name for name in self.names["leaf"] if name in OPERATORS]

    @cached_property
    def named(self) -> frozenset[str]:
        """The operators whose function the problem names."""
        return frozenset(
            name
            for name in OPERATORS
            if (OPERATORS.offer(name).named_by or name) in self.hints.functions
        )

    def _is_hinted(self, name: str) -> bool:
        related = OPERATORS.offer(name).related
        return name in self.named or not self.hints.functions.isdisjoint(related)

    def _is_default(self, name: str) -> bool:
        offer = OPERATORS.offer(name)
        return self._is_hinted(name) if offer.is_special else offer.is_default

    def wide_prior(self, kind: str) -> np.ndarray:
        """Return the policy's prior. A long search needs the rare operators, and most if named."""
        named = [name in self.named and kind == "unary" for name in self.names[kind]]
        weights = self.prior(kind) ** _FLATTENING * np.where(named, _NAMED_BOOST, 1)
        return weights / weights.sum()

    def prior(self, kind: str) -> np.ndarray:
        weights = np.array([self._weight(kind, name) for name in self.names[kind]])
        return weights / weights.sum()

    def _weight(self, kind: str, full_name: str) -> float:
        if kind == "binary":
            return 0.4 if full_name == "/" else 1.0
        form, name = split_form(full_name)
        if name not in OPERATORS:
            return 1.0
        offer = OPERATORS.offer(name)
        boost = _HINT_BOOST if self._is_hinted(name) else 1.0
        if kind == "unary":
            return offer.prior * boost
        if form == "radial":
            return 0.4 * boost
        if form == "product":
            return boost * 0.15 * (8.0 if "prod" in self.hints.functions else 1.0)
        if form:
            return boost * (0.15 if self.has_vector else 0.05)
        if name in ("id", "square"):
            return 3.0
        return 0.7 * boost if self.has_vector else 0.25 * boost
