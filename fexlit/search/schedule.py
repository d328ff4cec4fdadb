"""The order in which trees are searched.

A schedule is a list of groups of trees, gone through in rounds. A group of several that grow
from an earlier formula is repeated for as long as that pays.
"""

from collections.abc import Sequence

from fexlit.errors import require
from fexlit.search.moves import MOVES
from fexlit.trees.tree import Tree, parse_tree

Entry = str | int | Sequence[str | int]

_GROW_BASE = ["base + U(X)", "base + U(X)*U(X)", "base + U(L)", "base*U(X)", "base + P4"]
_REPLACE_TERMS = ["rest + U(X)*U(X)", "rest + U(L)", "rest + U(X)*L"]
_GROW_BEST = ["best + U(X)", "best + U(X)*U(X)", "best + U(P2)"]
_DEFAULT_TREES: list[Entry] = [
    *["L", "U(X)", "P6", "U(L)", "U(X)*U(X)", "U(X)*L"],
    _GROW_BASE,
    _REPLACE_TERMS,
    *["U(X) + U(L)", "U(X) + U(X) + X", "U(P2)", "U(X)*U(X)*U(X)", "U(U(X))", "P3*U(X)", "P2/P2"],
    *["U(X)*U(X) + U(X)", "U(X)*L + U(X)", "U(L)*U(L)", "U(P2)*U(X)", "U(P4)"],
    *["U(X)*(U(X) + U(X))", "U(L/U(X))*U(X)", "U(B(L, L))", "U(U(X)*U(X))"],
    _GROW_BASE,
    _REPLACE_TERMS,
    _GROW_BEST,
    *["P12", "P24"],
]


def default_trees(is_literal: bool, is_eigenproblem: bool) -> list[Entry]:
    if is_literal:  # The paper's way of fitting has no growth.
        return [1, 2, 3, 4]
    # A ground state has one sign, so it is the exponential of something, and often of little.
    return ["exp(P4)", *_DEFAULT_TREES] if is_eigenproblem else _DEFAULT_TREES


def parse_schedule(entries: Sequence[Entry]) -> list[list[Tree]]:
    groups = [[entry] if isinstance(entry, str | int) else list(entry) for entry in entries]
    require(groups and all(groups), "stages.trees must list at least one tree")
    schedule = [[parse_tree(text, MOVES) for text in group] for group in groups]
    require(not schedule[0][0].move(), "the first tree has no earlier formula to grow from")
    return schedule


def default_steps(tree: Tree, round_number: int) -> int:
    """Return how long to search a tree: longer if it has more choices, and in later rounds."""
    choices, move = len(tree.open_kinds()), tree.move()
    if move and MOVES[move].source == "best":
        return 1
    if move or choices <= 1:
        return 1 + (choices > 1)
    return min(choices, 4) * min(1 + round_number, 2)
