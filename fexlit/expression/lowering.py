"""Turn expressions into a straight line of array operations, with their parameter gradients."""

import math
import sys
from functools import reduce
from typing import Any, NamedTuple

from fexlit.expression.calculus import partial
from fexlit.expression.nodes import PARAMETER, POINT, REDUCTIONS, SLOT, VECTOR, Node, integer

_DEPENDENCIES = VECTOR | POINT | PARAMETER | SLOT


class Step(NamedTuple):
    """One array operation on the results of earlier steps."""

    op: str
    inputs: tuple[int, ...]
    detail: Any
    flags: int


class Lowering:
    """A growing list of steps in which nothing is computed twice."""

    def __init__(self) -> None:
        self.steps: list[Step] = []
        self._known: dict[Any, int] = {}
        self._lowered: dict[Node, int] = {}
        self._source: dict[int, Node] = {}
        self._dim = 0
        self._one = self.constant(1.0)

    def _emit(self, op: str, inputs: tuple[int, ...], detail: Any = None, flags: int = 0) -> int:
        key = (op, inputs, detail)
        if key not in self._known:
            for k in inputs:
                flags |= self.steps[k].flags
            if op in (*REDUCTIONS, "dot"):
                flags &= ~VECTOR
            self._known[key] = len(self.steps)
            self.steps.append(Step(op, inputs, detail, flags & _DEPENDENCIES))
        return self._known[key]

    def constant(self, value: float) -> int:
        return self._emit("constant", (), value)

    def _add(self, a: int, b: int) -> int:
        return self._emit("add", (a, b) if a < b else (b, a))

    def _mul(self, a: int, b: int) -> int:
        if self._one in (a, b):
            return a if b == self._one else b
        return self._emit("mul", (a, b) if a < b else (b, a))

    def _sum(self, body: int) -> int:
        step = self.steps[body]
        if not step.flags & VECTOR:
            return self._mul(self.constant(float(self._dim)), body)
        if step.op == "mul":
            for a, b in (step.inputs, step.inputs[::-1]):
                if not self.steps[a].flags & VECTOR:
                    return self._mul(a, self._sum(b))
            for a, b in (step.inputs, step.inputs[::-1]):
                if self.steps[a].flags == VECTOR | PARAMETER and self.steps[b].flags & POINT:
                    return self._emit("dot", (b, a))
        return self._emit("sum", (body,))

    def _chain(self, operands: tuple[Node, ...], join: Any) -> int:
        """Join operands class by class, so that what is small or fixed is combined first."""
        classes: dict[tuple[int, int, int], list[int]] = {}
        for operand in operands:
            flags = operand.flags
            size = 2 if flags & PARAMETER and flags & POINT else int(bool(flags & POINT))
            key = (flags & VECTOR, size, flags & PARAMETER)
            classes.setdefault(key, []).append(self.lower(operand))
        return reduce(join, [reduce(join, classes[key]) for key in sorted(classes)])

    def lower(self, node: Node) -> int:
        """Return the step that computes a node."""
        if node not in self._lowered:
            self._lowered[node] = self._lower(node)
        return self._lowered[node]

    def _lower(self, node: Node) -> int:
        match node.kind:
            case "number":
                beyond = abs(node.value) > sys.float_info.max
                return self.constant(
                    math.inf * (1 if node.value > 0 else -1) if beyond else float(node.value)
                )
            case "part":
                return self.lower(node.args[0])
            case "state":
                return self._emit("parameter", (), node.value, node.flags)
            case "add":
                return self._chain(node.args, self._add)
            case "mul":
                return self._chain(node.args, self._mul)
            case "pow" if integer(node.args[1]) in (2, 3, 4):
                lower_power = node.args[0] ** (node.args[1] - 1)
                return self._mul(self.lower(lower_power), self.lower(node.args[0]))
        inputs = tuple(map(self.lower, node.args))
        if node.kind in REDUCTIONS:
            self._dim = node.value
        if node.kind == "sum":
            return self._sum(inputs[0])
        if node.kind == "slot":
            series = self._emit("series", inputs, node.value[0], SLOT)
            step = self._emit("pick", (series,), node.value[1])
        elif node.kind == "prod":
            step = self._emit("prod", (self._emit("nonzero", inputs),))
        elif node.kind == "pow" and node.args[1].kind == "number":
            # The slope of a product is the product over one factor, and that factor may be zero.
            exponent = float(node.args[1].value)
            guarded = exponent < 0 and node.flags & VECTOR and node.flags & POINT
            base = self._emit("nonzero", inputs[:1]) if guarded else inputs[0]
            step = self._emit("power", (base,), exponent)
        else:
            step = self._emit(node.kind, inputs, node.value, node.flags)
        self._source[step] = node
        return step

    def gradients(self, output: int) -> dict[tuple[int, int], int]:
        """Return, by (offset, size), the steps that hold d output / d parameter at each point.

        Points are independent, so one reverse sweep that never sums over them gives the Jacobian.
        """
        adjoints, found = {output: self._one}, {}
        for k in range(output, -1, -1):
            step = self.steps[k]
            if k not in adjoints or not step.flags & PARAMETER:
                continue
            if step.op == "parameter":
                found[step.detail] = adjoints[k]
                continue
            for operand, share in self._shares(k, adjoints[k]):
                if step.flags & VECTOR and not self.steps[operand].flags & VECTOR:
                    share = self._sum(share)
                earlier = adjoints.get(operand)
                adjoints[operand] = share if earlier is None else self._add(earlier, share)
        return found

    def _shares(self, k: int, adjoint: int) -> list[tuple[int, int]]:
        """Return (operand, what it gets of the adjoint of step k)."""
        op, inputs, detail, _ = self.steps[k]
        if op == "shift":
            return [(inputs[0], self._emit(op, (adjoint,), (-detail[0], detail[1])))]
        if op == "matvec":
            return [(inputs[0], self._emit(op, (adjoint,), detail.transposed, VECTOR))]
        return [(operand, self._mul(adjoint, slope)) for operand, slope in self._slopes(k)]

    def _slopes(self, k: int) -> list[tuple[int, int]]:
        """Return (operand, d step / d operand) for each operand that depends on a parameter."""
        step = self.steps[k]
        if step.op in ("add", "sum"):
            pairs = [(operand, self._one) for operand in step.inputs]
        elif step.op in ("mul", "dot"):
            pairs = [(step.inputs[0], step.inputs[1]), (step.inputs[1], step.inputs[0])]
        else:
            node = self._source[k]
            pairs = [
                (self.lower(arg), self.lower(partial(node, position)))
                for position, arg in enumerate(node.args)
                if arg.flags & PARAMETER
            ]
        return [pair for pair in pairs if self.steps[pair[0]].flags & PARAMETER]
