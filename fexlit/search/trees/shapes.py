"""The shapes among which the policy chooses, and the stage at which each is opened."""

from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

from fexlit.problem.hints import Hints
from fexlit.search.trees.moves import MOVES
from fexlit.trees.inputs import Inputs
from fexlit.trees.tree import Tree, parse_tree


class Shape(NamedTuple):
    """An open tree, the first stage that offers it, and its weight before any learning."""

    name: str
    tree: Tree
    stage: int
    prior: float


# For each stage, the trees by their weight.
_Table = dict[int, dict[float, list[str]]]
# The wide shapes, with a polynomial in each place, cover many narrow ones with few open nodes.
_ALWAYS: _Table = {
    0: {100_000: ["L"], 4000: ["U(X)", "P6", "U(X)*U(X)"], 400: ["U(L)", "U(P2) + P2"]},
    1: {
        20: ["U(X)*L", "U(X) + U(X) + X", "U(P2)*P2 + X"],
        8: ["U(X) + U(L)", "U(P2)", "P3*U(X)", "P2/P2", "U(U(X))"],
        4: ["U(P2)*U(P2)", "U(P2) + U(P2) + P2", "U(U(P2) + P2) + X", "U(swap + P2)"],
        5: ["base + U(X)*U(X)"],
        2: ["base + U(X)", "base + U(P2)", "U(base)", "cofactor*U(X)", "inner + U(P2)"],
        1.5: ["rest + U(X)*U(X)", "rest + U(P2)", "term*U(X)", "U(swap)", "U(inner)"],
    },
    2: {
        3: ["U(X)*U(X)*U(X)", "U(X)*U(X) + U(X)", "U(P2)*U(X)", "U(U(X)*X) + X", "U(P4)", "P12"],
        1.5: ["U(X)*L + U(X)", "U(L)*U(L)", "U(X)*(U(X) + U(X))", "U(L/U(X))*U(X)"],
        1.2: ["U(B(L, L))", "U(U(X)*U(X))", "U(U(X) + U(X))", "U(U(X) + X)*X", "U(U(X))*U(X)"],
        1: ["rest + U(L)", "U(term)", "inner + P2", "cofactor*U(P2)"],
        0.5: ["rest + U(X)*L", "cofactor*P2", "inner_rest + U(P2)", "term*P2", "base + P4"],
        0.4: ["inner*U(X)", "U(base + U(X))", "base + U(L)", "U(U(swap))", "term*U(P2)"],
    },
}
_WITH_PARTS: _Table = {1: {60: ["S + P2", "S*U(X)", "U(S + X)"]}}
_WITH_MODES: _Table = {
    1: {
        100: ["modes(U(T))", "S/(S + S*exp(T))"],
        20: ["modes(exp(T)*U(T))", "S/(S + S*U(T))"],
        4: ["modes(U(T)*U(T))"],
    }
}
_WITH_INTERFACES: _Table = {
    0: {20_000: ["pieces(P1)", "pieces(P4)", "pieces(U(X))"]},
    1: {6: ["pieces(U(X) + U(X))", "pieces(U(X)*U(X))"]},
}
# A front that decays or drifts, a pair of them, and the integral of one.
_WITH_FRONTS: _Table = {
    1: {
        100: ["erf(Z)", "erf(Z) + erf(Z)", "X*erf(Z) + W*gauss(Z) + X"],
        80: ["X*erfc(Z) + exp(T)*erfc(Z)", "erfc(Z) + exp(X)*erfc(Z)"],
        20: ["exp(X)*erfc(Z) + exp(X)*erfc(Z)"],
        4: ["U(X)*U(Z)", "U(Z)*U(W)"],
        1: ["base + U(X)*erfc(Z)"],
    }
}
# A profile in space whose height, width or level changes as a power of time.
_SELF_SIMILAR: _Table = {
    1: {
        25: ["exp(P2*reciprocal(T))*power(T)", "P2*reciprocal(T) + U(T)"],
        4: ["U(X*power(T))*power(T)", "P2*U(T) + U(T)"],
    }
}
# Data with waves in them are often a sum of modes.
_WITH_WAVES: _Table = {1: {15: ["base + sin(X)*U(X)"], 4: ["rest + sin(X)*U(X)"]}}
# The free motion of a linear system, and a forced one beside it.
_ON_A_LINE: _Table = {1: {30: ["exp(X)*sin(X) + U(X) + X", "exp(X) + exp(X) + U(X) + X"]}}
# The radial modes of a sphere, for an equation that divides by a coordinate.
_WITH_A_CENTRE: _Table = {1: {30: ["sinc(X)*U(X)", "sinhc(X) + P2"]}}
_FOR_A_SYSTEM: _Table = {
    0: {4000: ["each(U(X))", "each(U(X)*U(X))"], 400: ["U(X) + U(X) + X"]},
    1: {
        30: [
            "each(U(X)*P2)",
            "each(sin(X)*P2)",
            "exp(X) + exp(X) + exp(X)",
            "each(exp(X)*sin(X))",
            "each(U(P2))",
        ],
        6: ["base + each(U(X)*U(X))", "rest + U(X)", "rest + U(X)*U(X)", "each(U(X) + U(X))"],
    },
}
_FOR_A_SYSTEM_WITH_PARTS: _Table = {1: {100: ["S + U(X)"], 30: ["S + each(U(X))"]}}
# A field that turns into another keeps its shape, and oscillates.
_FOR_A_SYSTEM_WITH_MODES: _Table = {1: {100: ["each(modes(sin(T)))"], 30: ["each(modes(U(T)))"]}}
# A parameter mostly multiplies a coordinate, and sets a factor in front.
_WITH_PARAMETERS: _Table = {
    0: {2000: ["powers(U(R))"], 1000: ["U(P2)*U(X)"]},
    1: {
        100: ["powers(P4)", "powers(exp(R) + X)", "powers(sin(R))"],
        # A function over its own value at a boundary.
        80: [f"{name}(R)/{name}(K)" for name in ("cosh", "sinh", "exp", "sin")],
        40: ["powers(U(R)*U(R))", "U(U(R))", "U(P2)*U(P2)", "P4/P2", "cosh(P2)/cosh(X)"],
        15: ["U(R)*U(K)", "U(P3)*U(X)", "U(P2)*P2 + X", "U(P2)/X", "powers(U(R) + U(R))"],
        8: ["U(P2)*U(X)*U(X)", "U(P2)/U(X)", "sinh(P2)/sinh(X)"],
    },
}
_WITH_PARAMETERS_AND_MODES: _Table = {1: {400: ["powers(modes(U(R)))"], 100: ["modes(U(P2))"]}}
# The operator that has to be in the vocabulary for each of these to be used.
_KINDRED = {"erfc": "erf", "sinc": "sin", "sinhc": "sinh", "abs": "", "sign": ""}


def shapes_for(
    inputs: Inputs, hints: Hints, is_eigenproblem: bool, unary: Collection[str]
) -> list[Shape]:
    """Return the shapes for every problem, and those that this one's statement suggests."""
    # A ground state has one sign, so it is the exponential of something, and often of little.
    ground_states = ["exp(P4)", "exp(S)"] if inputs.parts else ["exp(P4)"]
    kinks = [f"{name}(X) + X" for name in ("abs", "sign") if name in hints.functions]
    is_system, coordinates = inputs.unknowns > 1, len(inputs.scalars)
    offered: list[tuple[_Table, object]] = [
        (_ALWAYS, True),
        ({0: {40_000: ground_states}}, is_eigenproblem),
        ({1: {40: kinks}}, True),
        (_WITH_PARTS, inputs.parts),
        (_WITH_MODES, inputs.modes),
        (_WITH_INTERFACES, inputs.levels),
        (_WITH_FRONTS, inputs.fronts),
        (_SELF_SIMILAR, inputs.time and (coordinates > 1 or inputs.vector)),
        (_ON_A_LINE, coordinates == 1 and not inputs.vector),
        (_FOR_A_SYSTEM, is_system),
        (_FOR_A_SYSTEM_WITH_PARTS, is_system and inputs.parts),
        (_FOR_A_SYSTEM_WITH_MODES, is_system and inputs.modes),
        (_WITH_PARAMETERS, inputs.parameters),
        (_WITH_PARAMETERS_AND_MODES, inputs.parameters and inputs.modes),
        (_WITH_WAVES, coordinates > 1 and hints.functions & {"sin", "cos"}),
        (_WITH_A_CENTRE, hints.has_a_centre),
    ]
    tables = [table for table, applies in offered if applies]
    shapes, seen = [], Counter[str]()
    for stage, by_weight in (pair for table in tables for pair in table.items()):
        for prior, text in ((prior, text) for prior, texts in by_weight.items() for text in texts):
            # Two tables may offer one tree, and each counts its tries apart.
            seen[text] += 1
            shapes.append(Shape(f"{text} #{seen[text]}", parse_tree(text, MOVES), stage, prior))
    return [shape for shape in shapes if _needs(shape.tree) <= {"", *unary}]


def _needs(tree: Tree) -> set[str]:
    fixed = [node.operator for node in tree.inorder() if node.kind == "unary"]
    return {_KINDRED.get(name, name) for name in fixed}
