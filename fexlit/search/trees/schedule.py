"""The order in which trees are searched.

A schedule is a list of groups of trees, gone through in rounds. A group of several that grow
from an earlier formula is repeated for as long as that pays.
"""

from collections.abc import Collection, Sequence

from fexlit.errors import require
from fexlit.problem.hints import Hints
from fexlit.search.trees.moves import MOVES
from fexlit.trees.inputs import Inputs
from fexlit.trees.tree import Tree, parse_tree

Entry = str | int | Sequence[str | int]

_STEPS_OF_ANOTHER_FAMILY = 10
_GROW_BASE = ["base + U(X)", "base + U(X)*U(X)", "base + U(L)", "base*U(X)", "base + P4"]
_REPLACE_TERMS = ["rest + U(X)*U(X)", "rest + U(L)", "rest + U(X)*L"]
_GROW_BEST = ["best + U(X)", "best + U(X)*U(X)", "best + U(P2)"]
_SIMPLEST = 6
_CLOSED_FORMS: list[Entry] = [
    *["L", "U(X)", "P6", "U(L)", "U(X)*U(X)", "U(X)*L"],
    _GROW_BASE,
    _REPLACE_TERMS,
    *["U(X) + U(L)", "U(X) + U(X) + X", "U(P2)", "U(X)*U(X)*U(X)", "U(U(X))", "P3*U(X)", "P2/P2"],
    *["U(X)*U(X) + U(X)", "U(X)*L + U(X)", "U(L)*U(L)", "U(P2)*U(X)", "U(P4)"],
    *["U(X)*(U(X) + U(X))", "U(L/U(X))*U(X)", "U(B(L, L))", "U(U(X)*U(X))"],
    _GROW_BASE,
    _REPLACE_TERMS,
]


def plain_trees(is_literal: bool, is_eigenproblem: bool) -> list[Entry]:
    """Return the series for a search that has no other family beside it."""
    if is_literal:  # The paper's way of fitting has no growth.
        return [1, 2, 3, 4]
    trees = [*_CLOSED_FORMS, _GROW_BEST, "P12", "P24"]
    # A ground state has one sign, so it is the exponential of something, and often of little.
    return ["exp(P4)", *trees] if is_eigenproblem else trees


def default_trees(inputs: Inputs, hints: Hints, is_eigenproblem: bool) -> list[Entry]:
    """Return the series of closed forms, with the trees that this problem's statement suggests."""
    first: list[Entry] = (
        ["exp(P4)", *(["exp(S)"] if inputs.parts else [])] if is_eigenproblem else []
    )
    if inputs.levels:
        first += ["pieces(P1)", "pieces(P4)", "pieces(U(X))"]
    later: list[Entry] = ["S + P2", "S*U(X)", "U(S + X)"] if inputs.parts else []
    if inputs.modes:
        later = ["modes(U(T))", *later, "S/(S + S*U(T))", "modes(U(T)*U(T))"]
    later += ["U(X) + U(X) + X"]
    later += [f"{name}(X) + X" for name in ("abs", "sign") if name in hints.functions]
    later += ["pieces(U(X) + U(X))", "pieces(U(X)*U(X))"] if inputs.levels else []
    return [*first, *_CLOSED_FORMS[:_SIMPLEST], *later, *_CLOSED_FORMS[_SIMPLEST:], "P12"]


def parse_schedule(entries: Sequence[Entry], families: Collection[str] = ()) -> list[list[Tree]]:
    groups = [[entry] if isinstance(entry, str | int) else list(entry) for entry in entries]
    require(groups and all(groups), "stages.trees must list at least one tree")
    schedule = [[parse_tree(text, MOVES, families) for text in group] for group in groups]
    require(not schedule[0][0].move(), "the first tree has no earlier formula to grow from")
    return schedule


def default_steps(tree: Tree, round_number: int) -> int:
    """Return how long to search a tree: longer if it has more choices, and in later rounds."""
    choices, move = len(tree.open_kinds()), tree.move()
    if move and MOVES[move].source == "best":
        return 1
    if tree.kind == "family":
        return _STEPS_OF_ANOTHER_FAMILY
    if move or choices <= 1:
        return 1 + (choices > 1)
    return min(choices, 4) * min(1 + round_number, 2)
