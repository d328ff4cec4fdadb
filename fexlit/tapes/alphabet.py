"""Translate between expressions and tapes, for one problem's variables and functions."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from fractions import Fraction

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.function import member_name, split_member
from fexlit.expression.interpolants import is_tabulated
from fexlit.expression.nodes import FITTED, PARAMETER, POINT, VECTOR, Node
from fexlit.expression.printing import printed_size
from fexlit.expression.program import constant_value
from fexlit.expression.systems import components, joined
from fexlit.tapes import layout
from fexlit.tapes.editing import rewrite_tapes
from fexlit.tapes.layout import ADD, FIXED, FREE, HELD, JOIN, LEAF, MUL, POW, TABLE, Machine, Tape
from fexlit.tapes.tabulating import load_tables

Spelling = list[tuple[int, float]]
HOLE = nodes.coordinate(nodes.Coordinate("hole", -1))
_NATIVE = {layout.CODE_NAMES[code]: code for code in range(layout.SN, TABLE)}
# Functions that most readers know cost no more than their name.
_ELEMENTARY = "tan sinh cosh tanh atan asin acos asinh acosh atanh erf erfc abs sign".split()  # noqa: SIM905
_LARGEST_DENOMINATOR = 1000


class Untranslatable(Exception):
    """An expression is too long for a tape, or has something in it that no tape can hold."""


class Alphabet:
    """The variables and tabulated functions that tapes name by their numbers.

    Attributes:
        order: The highest derivative that is taken of a tape.
    """

    def __init__(self, variables: Sequence[Node], order: int) -> None:
        self.variables, self.order = tuple(variables), order
        self.tables: list[str] = []
        self._leaves = {v: float(k) for k, v in enumerate(variables)} | {HOLE: layout.HOLE}
        frames = np.zeros(3, layout.FRAME)
        solver, tables = layout.blank(layout.SOLVER), layout.blank(layout.TABLES)
        solver.tiny = layout.TINY
        tables.leaf_sizes[: len(variables)] = list(map(printed_size, variables))
        self.machine = Machine(frames[0], frames[1], frames[2], solver, tables, np.zeros((0, 0)))
        self.learn([])

    def learn(self, formulas: Iterable[Node]) -> None:
        """Tabulate the functions in some formulas. Spelling never does, so all ranks agree."""
        called = [node.value for node in nodes.walk(*formulas) if node.kind == "call"]
        new = {name for name in called if split_member(name)[0] not in _NATIVE} - set(self.tables)
        new = {name for name in new if not is_tabulated(name)}
        self.tables += sorted(new)[: layout.MAX_TABLES - len(self.tables)]
        tables = self.machine.tables
        tables.surcharges[: len(self.tables)] = [name not in _ELEMENTARY for name in self.tables]
        pieces = load_tables(tables, self.tables, self.order + 2)
        self.machine = self.machine._replace(pieces=pieces)

    def spell(self, node: Node, leaf_of: Callable[[Node], float | None] | None = None) -> Spelling:
        """Return the codes and numbers of an expression. Its fitted constants are free."""
        leaf_of = leaf_of or self._leaves.get
        if not node.flags & (POINT | VECTOR | PARAMETER):
            if not math.isfinite(value := constant_value(node)):
                raise Untranslatable
            return [(FREE if node.flags & FITTED else FIXED, value)]
        if (leaf := leaf_of(node)) is not None:
            return [(LEAF, leaf)]
        if node.flags & VECTOR:
            raise Untranslatable
        spelt = self._spell_operation(node, [self.spell(arg, leaf_of) for arg in node.args])
        if len(spelt) >= layout.MAX_NODES - 4:
            raise Untranslatable
        return spelt

    def _spell_operation(self, node: Node, operands: list[Spelling]) -> Spelling:
        match node.kind:
            case "part":
                return operands[0]
            case "add" | "mul":
                first, *rest = sorted(operands, key=lambda spelt: spelt[-1][0] <= FIXED)
                code = ADD if node.kind == "add" else MUL
                return first + [entry for spelt in rest for entry in (*spelt, (code, 0.0))]
            case "pow" if operands[1][-1][0] <= FIXED:
                return [*operands[0], *operands[1], (POW, 0.0)]
            case "pow":
                base, exponent = operands
                is_constant = base[-1][0] <= FIXED
                if is_constant and base[0][1] <= 0:
                    raise Untranslatable
                log = (
                    [(base[0][0], math.log(base[0][1]))]
                    if is_constant
                    else [*base, (layout.LOG, 0)]
                )
                return [*exponent, *log, (MUL, 0.0), (layout.EXP, 0.0)]
            case "call":
                family, index = split_member(node.value)
                if family not in _NATIVE:
                    if node.value not in self.tables:
                        raise Untranslatable
                    return [*operands[0], (TABLE, float(self.tables.index(node.value)))]
                held = (
                    [] if index is None else [(FREE if isinstance(index, float) else FIXED, index)]
                )
                return [*operands[0], *[(c, float(m)) for c, m in held], (_NATIVE[family], 0.0)]
        raise Untranslatable

    def tapes(self, formulas: Iterable[Node], unknowns: int = 1) -> np.ndarray:
        """Return the tapes of those formulas that have one."""
        spelt = []
        for formula in formulas:
            try:
                first, *rest = map(self.spell, components(formula, unknowns))
            except Untranslatable:
                continue
            spelt.append(first + [entry for single in rest for entry in (*single, (JOIN, 0.0))])
        return gathered(spelt)

    def templates(self, operators: Sequence[Node]) -> np.ndarray:
        """Return the tapes of formulas of the `HOLE`. Edits draw their fitted constants."""
        spelt = map(self.spell, operators)
        return as_written([[(HELD if c == FREE else c, n) for c, n in one] for one in spelt])

    def formula(self, tape: Tape, given: Mapping[int, Node] | None = None) -> Node:
        """Return a tape as an expression, with `given` ones for the constants at some places."""
        stack: list[Node] = []
        for place, (code, number) in enumerate(spelling_of(tape)):
            if given and place in given:
                stack.append(given[place])
            elif code <= FIXED:
                is_fixed = code == FIXED
                stack.append(_fixed(number) if is_fixed else nodes.number(number))
            elif code == LEAF:
                stack.append(self.variables[int(number)])
            elif code == TABLE:
                stack[-1] = nodes.call(self.tables[int(number)], stack[-1])
            elif code >= layout.EXP:
                stack[-1] = nodes.call(layout.CODE_NAMES[code], stack[-1])
            elif code != JOIN:
                stack[-2:] = [_operation(code, *stack[-2:])]
        return joined(stack)


def _operation(code: int, a: Node, b: Node) -> Node:
    if code <= POW:
        return a + b if code == ADD else a * b if code == MUL else a**b
    # A modulus that varies has no function to go by, and a start needs only some number.
    m = b.value if b.kind == "number" else 0.5
    return nodes.call(member_name(layout.CODE_NAMES[code], m), a)


def _fixed(value: float) -> Node:
    ratio = Fraction(value).limit_denominator(_LARGEST_DENOMINATOR)
    if abs(ratio - value) <= 1e-15 * abs(value):
        return nodes.number(ratio)
    return nodes.number(value)


def spelling_of(tape: Tape) -> Spelling:
    codes, numbers = tape["codes"][: tape["length"]], tape["numbers"][: tape["length"]]
    return list(zip(codes.tolist(), numbers.tolist(), strict=True))


def as_written(spellings: Sequence[Spelling]) -> np.ndarray:
    tapes = layout.new_tapes(len(spellings))
    lengths, codes, numbers = tapes["length"], tapes["codes"], tapes["numbers"]
    for k, spelt in enumerate(spellings):
        lengths[k] = len(spelt)
        codes[k, : len(spelt)], numbers[k, : len(spelt)] = zip(*spelt, strict=True)
    return tapes


def gathered(spellings: Sequence[Spelling]) -> np.ndarray:
    """Return tapes with their constants gathered, leaving out those that are too long."""
    written = as_written([spelt for spelt in spellings if len(spelt) <= layout.MAX_NODES])
    tapes = layout.new_tapes(len(written))
    rewrite_tapes(written, tapes)
    return tapes[tapes["length"] > 0]
