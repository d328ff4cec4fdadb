"""Run lowered expressions on tensors.

Every tensor broadcasts to (sequences, starts, points, components). Steps that hold no parameter run
once, when a program is bound to its points; only the others run in each iteration of a fit.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import cache, lru_cache, partial
from operator import itemgetter
from typing import Any

import numpy as np

from fexlit.deferred import torch
from fexlit.expression.function import Elementary, OnArrays
from fexlit.expression.functions import primitive
from fexlit.expression.integrals import as_sums, rule_values
from fexlit.expression.lowering import Lowering, Step
from fexlit.expression.nodes import PARAMETER, POINT, VECTOR, Node, parameter
from fexlit.expression.separating import separate_sums
from fexlit.expression.without_torch import AVOIDS_TORCH, result_of

# Given z and n, returns an operator and its first n derivatives at z.
Series = Callable[["torch.Tensor", int], Sequence["torch.Tensor"]]
_Instruction = tuple[Callable[..., Any], int, tuple[int, ...], tuple[int, ...]]
# Nominal seconds for a tensor operation, and for each entry of its result.
_CALL, _ENTRY = 3e-6, 7e-10


def _dot(vectors: torch.Tensor, weights: torch.Tensor) -> torch.Tensor:
    if vectors.ndim == 2 and weights.numel() == vectors.shape[1]:
        # A batched product with one column is several times slower than this.
        return vectors.mv(weights.reshape(-1)).view(*weights.shape[:-2], -1, 1)
    return vectors @ weights.mT


def _nonzero(values: torch.Tensor) -> torch.Tensor:
    return values + torch.finfo(values.dtype).tiny ** 0.3


def _python(
    function: Callable[..., torch.Tensor], position: int | None, *args: torch.Tensor
) -> torch.Tensor:
    """Call a user's pointwise function, or its derivative with respect to one argument."""
    if args[0].device.type != "cpu":
        # The checks call it on the CPU, so that is where any tensors of its own must be.
        return _python(function, position, *[arg.cpu() for arg in args]).to(args[0].device)
    if position is None:
        return function(*args)
    shape = torch.broadcast_shapes(*[arg.shape[:-1] for arg in args])
    with torch.inference_mode(False), torch.enable_grad():
        inputs = [arg.detach().expand(*shape, -1).clone() for arg in args]
        chosen = inputs[position].requires_grad_()
        value = function(*inputs)
        if not value.requires_grad:
            return torch.zeros_like(chosen)
        return torch.autograd.grad(value.sum(), chosen, materialize_grads=True)[0]


@cache
def _by_record() -> Callable[[torch.Tensor, str], torch.Tensor]:
    class ByRecord(torch.autograd.Function):
        """A function that PyTorch lacks. Its derivative is a program too, so any order works."""

        @staticmethod
        def forward(context: Any, z: torch.Tensor, name: str) -> torch.Tensor:
            context.save_for_backward(z)
            context.function = primitive(name)
            return context.function.value(z)

        @staticmethod
        def backward(context: Any, gradient: torch.Tensor) -> tuple[torch.Tensor, None]:
            (z,) = context.saved_tensors
            slope = Program([context.function.derivative(parameter(0))])
            return gradient * slope.bind(z.new_empty(0), whole_parameters=True)([z])[0], None

    return ByRecord.apply


def _with_autograd(name: str, z: torch.Tensor) -> torch.Tensor:
    return _by_record()(z, name) if z.requires_grad else primitive(name).value(z)


@cache
def _kernels() -> dict[str, Callable[..., Any]]:
    return {
        "add": torch.add,
        "mul": torch.mul,
        "addcmul": torch.addcmul,
        "pow": torch.pow,
        "dot": _dot,
        "nonzero": _nonzero,
        "sum": partial(torch.sum, dim=-1, keepdim=True),
        "prod": partial(torch.prod, dim=-1, keepdim=True),
        "max": partial(torch.amax, dim=-1, keepdim=True),
    }


class Program:
    """Expressions compiled for repeated evaluation.

    With `jacobian`, there is one expression, and its derivatives with respect to the parameters at
    `self.parameters` follow it among the outputs.
    """

    def __init__(self, expressions: Sequence[Node], jacobian: bool = False) -> None:
        lowering = Lowering()
        self.outputs = [lowering.lower(separate_sums(as_sums(node))) for node in expressions]
        gradients = lowering.gradients(self.outputs[0]) if jacobian else {}
        self.parameters = sorted(gradients)
        self.outputs += [gradients[key] for key in self.parameters]
        self.steps = _needed_and_fused(lowering.steps, self.outputs)
        self.orders: dict[int, int] = {}
        for step in self.steps.values():
            if step.op == "pick":
                self.orders[step.inputs[0]] = max(self.orders.get(step.inputs[0], 0), step.detail)
        moving = [k for k, step in self.steps.items() if step.flags & PARAMETER]
        fixed = [k for k, step in self.steps.items() if not step.flags & PARAMETER]
        kept = {operand for k in moving for operand in self.steps[k].inputs}
        self._fixed = self._schedule(fixed, kept | set(self.outputs))
        self._moving = self._schedule(moving, set(fixed) | set(self.outputs))
        self._size = len(lowering.steps)

    def cost(self, entries: int, width: int) -> float:
        """Return the nominal seconds of one run on so many rows, with a vector of `width`."""
        steps = [self.steps[k] for k, _ in self._moving]
        sizes = [
            (width if step.flags & VECTOR else 1) * (8 if step.op == "series" else 1)
            for step in steps
            if step.flags & POINT
        ]
        return _CALL * (len(steps) + 30 * len(self.orders)) + _ENTRY * entries * sum(sizes)

    def _schedule(self, order: list[int], kept: set[int]) -> list[tuple[int, tuple[int, ...]]]:
        """Pair each step with the results that nothing needs after it, to keep memory low."""
        schedule, needed = [], set(kept)
        for k in reversed(order):
            schedule.append((k, tuple(set(self.steps[k].inputs) - needed)))
            needed.update(self.steps[k].inputs)
        return schedule[::-1]

    def bind(
        self,
        points: torch.Tensor,
        data: Mapping[str, torch.Tensor] | None = None,
        slots: Sequence[Series] = (),
        whole_parameters: bool = False,
    ) -> Callable[..., list[torch.Tensor]]:
        """Fix points (n, columns), and return a function of parameters (sequences, starts, p).

        With `whole_parameters`, or for states, the function takes a list with each one's value.
        Its second argument asks for the first output alone.
        """
        registers: list[Any] = [None] * self._size

        def instructions(schedule: list[tuple[int, tuple[int, ...]]]) -> list[_Instruction]:
            return [
                (self._kernel(k, points, data or {}, slots), k, self.steps[k].inputs, spent)
                for k, spent in schedule
                if self.steps[k].op != "parameter"
            ]

        _run(instructions(self._fixed), registers)
        moving = instructions(self._moving)
        up_to_first = [step for step in moving if self.outputs and step[1] <= self.outputs[0]]
        for step in self.steps.values():
            # Products with a fixed matrix, and their gradients, are faster column by column.
            if step.op == "dot" and getattr(matrix := registers[step.inputs[0]], "ndim", 0) == 2:
                registers[step.inputs[0]] = matrix.T.contiguous().T
        sources = [(k, *step.detail) for k, step in self.steps.items() if step.op == "parameter"]
        scalars = [(k, offset) for k, offset, size in sources if not size]
        vectors = [source for source in sources if source[2]]

        def run(parameters: Any, first_only: bool = False) -> list[torch.Tensor]:
            values = registers.copy()
            if whole_parameters:
                for k, offset, _ in sources:
                    values[k] = parameters[offset]
            elif parameters is not None:
                rows = parameters.unsqueeze(-2)
                # One call for all the scalars, unless long vectors lie among them.
                single = None if vectors else rows.unsqueeze(-2).unbind(-1)
                for k, offset in scalars:
                    values[k] = single[offset] if single else rows.narrow(-1, offset, 1)
                for k, offset, size in vectors:
                    values[k] = rows.narrow(-1, offset, size)
            if first_only:
                _run(up_to_first, values)
                return [values[self.outputs[0]]]
            _run(moving, values)
            return [values[k] for k in self.outputs]

        return run

    def on_arrays(
        self,
        points: np.ndarray,
        data: Mapping[str, np.ndarray] | None = None,
        parameters: np.ndarray | list[np.ndarray] | None = None,
    ) -> list[np.ndarray]:
        """Run once on NumPy arrays. A list of parameters has each one's value."""
        if AVOIDS_TORCH.get():
            return self._by_numpy(points, data or {}, parameters)
        columns = {name: torch.from_numpy(values) for name, values in (data or {}).items()}
        run = self.bind(torch.from_numpy(points), columns, (), isinstance(parameters, list))
        if isinstance(parameters, list):
            return [values.numpy() for values in run([torch.from_numpy(p) for p in parameters])]
        given = None if parameters is None else torch.from_numpy(parameters)
        return [values.numpy() for values in run(given)]

    @np.errstate(all="ignore")
    def _by_numpy(self, points: np.ndarray, data: Mapping[str, Any], parameters: Any) -> list[Any]:
        values: dict[int, np.ndarray] = {}
        for k, spent in (*self._fixed, *self._moving):
            if (step := self.steps[k]).op != "parameter":
                values[k] = result_of(step, [values[n] for n in step.inputs], points, data)
            elif isinstance(parameters, list):
                values[k] = parameters[step.detail[0]]
            else:
                values[k] = parameters[..., None, step.detail[0] :][..., : step.detail[1] or 1]
            for n in spent:
                del values[n]
        return [values[k] for k in self.outputs]

    def _kernel(
        self,
        k: int,
        points: torch.Tensor,
        data: Mapping[str, torch.Tensor],
        slots: Sequence[Series],
    ) -> Callable[..., Any]:
        op, _, detail, _ = self.steps[k]
        if op in _kernels():
            return _kernels()[op]
        match op:
            case "call":
                if isinstance(value := primitive(detail).value, Elementary):
                    return getattr(torch, value.name)
                return partial(_with_autograd, detail) if isinstance(value, OnArrays) else value
            case "power":
                return lambda base: base.pow(detail)
            case "shift":
                return lambda vector: vector.roll(-detail[0], dims=-1)
            case "matvec":
                columns = torch.from_numpy(detail.entries).to(points).T
                return lambda v: v.expand(*v.shape[:-1], len(columns)) @ columns
            case "pick":
                return itemgetter(detail)
            case "series":
                return lambda z: slots[detail](z, self.orders[k])
            case "python":
                return partial(_python, *detail)
            case "constant" | "pi":
                return lambda: points.new_full((1, 1), math.pi if op == "pi" else detail)
            case "weights":
                return lambda: points.new_tensor([detail])
            case "index":
                return lambda: torch.arange(1, detail + 1, device=points.device)[None].to(points)
            case "rule":
                return lambda: torch.from_numpy(rule_values(*detail[:2])[detail[2]])[None].to(
                    points
                )
            case "basis":
                return lambda: points.new_tensor([[k == detail[0] for k in range(detail[1])]])
            case "data":
                return lambda: data[detail[0]]
            case "coordinate":
                return lambda: points.narrow(-1, detail.column, detail.size or 1).contiguous()
        raise ValueError(f"cannot evaluate a {op} node")


def _run(instructions: list[_Instruction], values: list[Any]) -> None:
    for kernel, target, inputs, spent in instructions:
        if len(inputs) == 2:
            values[target] = kernel(values[inputs[0]], values[inputs[1]])
        else:
            values[target] = kernel(*[values[k] for k in inputs])
        for k in spent:
            values[k] = None


def _needed_and_fused(steps: list[Step], outputs: list[int]) -> dict[int, Step]:
    """Drop the steps that no output needs, and turn a + b*c into one operation."""
    uses = Counter(outputs)
    for k in range(len(steps) - 1, -1, -1):
        if k in uses:
            uses.update(steps[k].inputs)
    needed = {k: steps[k] for k in sorted(uses)}
    for k, step in list(needed.items()):
        if step.op == "add":
            for a, b in (step.inputs, step.inputs[::-1]):
                if steps[b].op == "mul" and uses[b] == 1 and steps[b].flags == step.flags:
                    needed[k] = Step("addcmul", (a, *needed.pop(b).inputs), None, step.flags)
                    break
    return needed


@lru_cache(maxsize=128)
def compiled(*expressions: Node) -> Program:
    """Return the program for expressions, remembering the most recent ones."""
    return Program(expressions)


def evaluate_tensor(
    node: Node, points: torch.Tensor, data: Mapping[str, torch.Tensor] | None = None
) -> torch.Tensor:
    """Evaluate an expression without parameters at points (n, columns), to (n, components)."""
    (values,) = compiled(node).bind(points, data)(None)
    return values.expand(len(points), -1)


def evaluate(
    node: Node, points: np.ndarray, data: Mapping[str, np.ndarray] | None = None
) -> np.ndarray:
    """Evaluate on NumPy arrays: a scalar expression to (n,), a vector to (n, components)."""
    (values,) = evaluate_all([node], points, data)
    return (values[:, 0] if values.shape[1] == 1 else values).copy()


def evaluate_all(
    expressions: Sequence[Node], points: np.ndarray, data: Mapping[str, np.ndarray] | None = None
) -> list[np.ndarray]:
    """Evaluate expressions that share parts, each to a view of shape (n, components)."""
    return [by_point(v, len(points)) for v in compiled(*expressions).on_arrays(points, data)]


def by_point(values: np.ndarray, count: int, components: int = 0) -> np.ndarray:
    """Return a view with a row for each point. Unlike NumPy's own, PyTorch can take it."""
    shape = count, components or values.shape[-1]
    if values.shape == shape:
        return values
    # Strides that do not fit the array would read beyond it.
    assert np.broadcast_shapes(values.shape, shape) == shape
    strides = [step * (size > 1) for size, step in zip(values.shape, values.strides, strict=True)]
    return np.lib.stride_tricks.as_strided(values, shape, [0, *strides][-2:])


def constant_value(node: Node) -> float:
    """Return the value of a scalar expression that holds no coordinate."""
    return float(node.value if node.kind == "number" else evaluate(node, np.zeros((1, 1)))[0])
