"""Evaluate a functional for any function `u`, given a way to take its derivatives."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from fexlit.expression import nodes
from fexlit.expression.calculus import is_laplacian
from fexlit.expression.nodes import UNKNOWN, Coordinate, Node
from fexlit.expression.program import evaluate_tensor
from fexlit.expression.substituting import replace_nodes
from fexlit.functionals.blocks import WEIGHT, Block
from fexlit.functionals.functional import Functional
from fexlit.functionals.objective import block_tensors, to_rows

# Maps points (n, columns) to values (n, 1).
Function = Callable[[Tensor], Tensor]
# Returns, at points, u itself or a derivative node, with shape (n, components).
Resolver = Callable[[list[Node], Tensor, dict[str, Tensor]], list[Tensor]]


def unknowns_in(form: Node) -> list[Node]:
    """Return the largest parts of a form that are u, a derivative, or a Laplacian over `x`."""
    if not form.flags & UNKNOWN:
        return []
    if form.kind in ("unknown", "derivative") or is_laplacian(form):
        return [form]
    return list(dict.fromkeys(part for arg in form.args for part in unknowns_in(arg)))


def evaluate_form(form: Node, resolve: Resolver, points: Tensor, data: dict[str, Tensor]) -> Tensor:
    parts = unknowns_in(form)
    size = next(
        (n.value.size for n in nodes.walk(form) if n.kind == "derivative" and n.value.size), 0
    )
    stand_ins = {
        p: nodes.data(f"part{k}", size if p.flags & nodes.VECTOR else 0)
        for k, p in enumerate(parts)
    }
    values = {f"part{k}": value for k, value in enumerate(resolve(parts, points, data))}
    return evaluate_tensor(replace_nodes(form, stand_ins), points, {**data, **values})


def block_rows(blocks: Sequence[Block], resolve: Resolver, prototype: Tensor) -> list[Tensor]:
    return [
        to_rows(
            block,
            evaluate_form(WEIGHT * block.form, resolve, *block_tensors(block, prototype))[:, 0],
        )
        for block in blocks
    ]


def functional_loss(
    functional: Functional, blocks: Sequence[Block], resolve: Resolver, prototype: Tensor
) -> Tensor:
    return functional.loss(blocks, block_rows(blocks, resolve, prototype))


def by_autograd(u: Function) -> Resolver:
    """Differentiate with nested autograd calls: one for each component of a Laplacian."""

    def slope(values: Tensor, points: Tensor) -> Tensor:
        if not values.requires_grad:
            return torch.zeros_like(points)
        return torch.autograd.grad(values.sum(), points, create_graph=True, materialize_grads=True)[
            0
        ]

    def one(node: Node, points: Tensor, data: dict[str, Tensor]) -> Tensor:
        if node is nodes.U:
            return u(points)
        if node.kind == "sum":
            return one(node.args[0], points, data).sum(dim=-1, keepdim=True)
        inner, axis = evaluate_form(node.args[0], resolve, points, data), node.value
        if inner.shape[1] == 1:
            return slope(inner, points).narrow(1, axis.column, axis.size or 1)
        columns = [axis.column + (k if axis.size else 0) for k in range(inner.shape[1])]
        return torch.stack([slope(inner[:, k], points)[:, c] for k, c in enumerate(columns)], dim=1)

    def resolve(parts: list[Node], points: Tensor, data: dict[str, Tensor]) -> list[Tensor]:
        with torch.enable_grad():
            if not points.requires_grad and parts != [nodes.U]:
                points = points.detach().requires_grad_()
            return [one(part, points, data) for part in parts]

    return resolve


def by_differences(u: Function, steps: Tensor) -> Resolver:
    """Differentiate by central differences, with one step for each column."""

    def one(node: Node, points: Tensor, data: dict[str, Tensor]) -> Tensor:
        if node is nodes.U:
            return u(points)
        if node.kind == "sum":
            return one(node.args[0], points, data).sum(dim=-1, keepdim=True)
        axis, slopes = node.value, []
        for k in range(axis.size or 1):
            shift = torch.zeros_like(steps)
            shift[axis.column + k] = steps[axis.column + k]
            ahead, behind = (
                _component(node.args[0], axis, k, resolve, points + sign * shift, data)
                for sign in (1, -1)
            )
            slopes.append((ahead - behind) / (2 * steps[axis.column + k]))
        return torch.cat(slopes, dim=1)

    def resolve(parts: list[Node], points: Tensor, data: dict[str, Tensor]) -> list[Tensor]:
        return [one(part, points, data) for part in parts]

    return resolve


def _component(
    node: Node, axis: Coordinate, k: int, resolve: Resolver, points: Tensor, data: dict[str, Tensor]
) -> Tensor:
    """Evaluate what a derivative along component k needs of its operand, and no more."""
    if (
        axis.size
        and node.kind == "derivative"
        and node.value == axis
        and not node.args[0].flags & nodes.VECTOR
    ):
        node = nodes.make(
            "derivative", Coordinate(f"x{k + 1}", axis.column + k, 0, k + 1), node.args
        )
    values = evaluate_form(node, resolve, points, data)
    return values[:, k : k + 1] if axis.size and values.shape[1] > 1 else values
