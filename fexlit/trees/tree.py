"""Binary trees, whose open nodes the controller fills with operators.

A tree is written as text. `L` is a leaf, `U(a)` a unary node and `B(a, b)` a binary node, each with
an open operator. `a + b`, `a*b`, `a/b` and `exp(a)` fix the operator. `X` is the leaf with the
identity, `P3` a polynomial of degree 3, and the name of a move is a formula found earlier.
docs/configuration.md has the rest.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Collection, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

from fexlit.errors import FexlitError, excerpt, require, suggestion
from fexlit.trees.operators import OPERATORS

MAX_DEPTH = 8
_MAX_TEXT = 500
_SYMBOLS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/"}


class Tree(NamedTuple):
    """A node, such as a "leaf", "unary", "binary" or "found" one; open without `operator`."""

    kind: str
    operator: str = ""
    children: tuple[Tree, ...] = ()

    def __str__(self) -> str:
        inner = [str(child) for child in self.children]
        if self.kind == "binary":
            return f"({inner[0]} {self.operator} {inner[1]})"
        return f"{self.operator}({inner[0] if inner else 'x'})"

    @property
    def outline(self) -> str:
        """The tree as text, with the kind of each open node in its place."""
        return f"{self.operator or self.kind}({','.join(c.outline for c in self.children)})"

    def to_data(self) -> list:
        return [self.kind, self.operator, *[child.to_data() for child in self.children]]

    @classmethod
    def from_data(cls, stored: list) -> Tree:
        return cls(stored[0], stored[1], tuple(map(cls.from_data, stored[2:])))

    def inorder(self) -> Iterator[Tree]:
        for child in self.children[:1]:
            yield from child.inorder()
        yield self
        for child in self.children[1:]:
            yield from child.inorder()

    def open_kinds(self) -> list[str]:
        """Return the kinds of the nodes that a sequence fills, in order."""
        return [node.kind for node in self.inorder() if not node.operator]

    def move(self) -> str | None:
        """Return the name of the move by which the tree grows from an earlier formula, if any."""
        return next((node.operator for node in self.inorder() if node.kind == "found"), None)

    def fill(self, sequence: Sequence[str]) -> Tree:
        """Return the tree with a sequence of operators in its open nodes."""
        remaining = iter(sequence)

        def visit(node: Tree) -> Tree:
            first = [visit(child) for child in node.children[:1]]
            operator = node.operator or next(remaining)
            return Tree(node.kind, operator, (*first, *map(visit, node.children[1:])))

        return visit(self)


CONSTANT = Tree("leaf", "one")


def of_depth(depth: int) -> Tree:
    """Return the paper's tree: layers of unary and binary nodes in turn, with leaves lowest."""
    require(1 <= depth <= MAX_DEPTH, f"a tree's depth is 1 to {MAX_DEPTH}, not {depth}")
    if depth == 1:
        return Tree("leaf")
    below = of_depth(depth - 1)
    return Tree("unary", "", (below,)) if depth % 2 else Tree("binary", "", (below, below))


def parse_tree(
    text: str | int, moves: Collection[str] = (), families: Collection[str] = ()
) -> Tree:
    """Read a depth, a tree in the notation above, or the name of another family of formulas."""
    if str(text).strip().isdecimal():
        return of_depth(int(text))
    if str(text).strip() in families:
        return Tree("family", str(text).strip())
    require(len(str(text)) <= _MAX_TEXT, f"a tree has at most {_MAX_TEXT} characters")
    try:
        tree = _convert(ast.parse(str(text).strip(), mode="eval").body, moves)
    except (SyntaxError, ValueError) as error:
        cause = error if isinstance(error, FexlitError) else "it is not well formed"
        raise FexlitError(f"cannot read the tree {excerpt(text)}: {cause}") from None
    found = [node for node in tree.inorder() if node.kind == "found"]
    require(len(found) <= 1, f"the tree {excerpt(text)} names an earlier formula more than once")
    return tree


def _convert(node: ast.expr, moves: Collection[str]) -> Tree:
    match node:
        case ast.Name(id="L" | "X" as name):
            return Tree("leaf", "id" if name == "X" else "")
        case ast.Name(id="S"):
            return Tree("statement", "S")
        case ast.Name(id="Z" | "W" as name):
            return Tree("front", name)
        case ast.Name(id="R" | "K" as name):
            return Tree("rates", name)
        case ast.Name(id="T"):
            return Tree("time", "T")
        case ast.Call(
            func=ast.Name(id="pieces" | "modes" | "each" | "powers" as name),
            args=[child],
            keywords=[],
        ):
            return Tree(name, name, (_convert(child, moves),))
        case ast.Name(id=name) if name in moves:
            return Tree("found", name)
        case ast.Name(id=name) if re.fullmatch(r"P[1-9][0-9]?", name):
            return Tree("polynomial", name)
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _SYMBOLS:
            return Tree(
                "binary", _SYMBOLS[type(op)], (_convert(left, moves), _convert(right, moves))
            )
        case ast.Call(func=ast.Name(id="B"), args=[left, right], keywords=[]):
            return Tree("binary", "", (_convert(left, moves), _convert(right, moves)))
        case ast.Call(func=ast.Name(id=name), args=[child], keywords=[]):
            known = name in ("U", "power", *OPERATORS)
            require(known, f"unknown operator '{name}'{suggestion(name, OPERATORS)}")
            return Tree("unary", "" if name == "U" else name, (_convert(child, moves),))
    raise FexlitError(
        "use L, X, S, T, Z, W, R, K, P1 to P99, U(a), B(a, b), pieces(a), modes(a), each(a), "
        "powers(a), +, *, /, " + ", ".join(moves)
    )


@lru_cache(maxsize=8192)
def canonical(tree: Tree) -> Tree:
    """Return one representative of the filled trees that describe the same family of functions.

    Every node has a free scale and shift, so `-` is `+`, cos is a shifted sin, the operators 0 and
    1 give constants, and `+` and `*` commute.
    """
    children = tuple(map(canonical, tree.children))
    if tree.operator in ("zero", "one") or (children and set(children) == {CONSTANT}):
        return CONSTANT
    if tree.kind == "unary" and tree.operator == "power":
        return Tree("unary", "exp", (Tree("unary", "log", children),))
    if tree.kind == "unary":
        return Tree("unary", "sin" if tree.operator == "cos" else tree.operator, children)
    if tree.kind != "binary":
        return tree._replace(children=children)
    if children[1] == CONSTANT:
        return children[0]
    if children[0] == CONSTANT:
        return Tree("unary", "reciprocal", children[1:]) if tree.operator == "/" else children[1]
    if tree.operator == "/":
        return Tree("binary", "/", children)
    operator = "*" if tree.operator == "*" else "+"
    operands = sorted(
        (operand for child in children for operand in _operands(child, operator)),
        key=lambda operand: ([node.kind for node in operand.inorder()], operand),
    )
    joined = operands[0]
    for operand in operands[1:]:
        joined = Tree("binary", operator, (joined, operand))
    return joined


def _operands(tree: Tree, operator: str) -> list[Tree]:
    if tree.kind == "binary" and tree.operator == operator:
        return [operand for child in tree.children for operand in _operands(child, operator)]
    return [tree]
