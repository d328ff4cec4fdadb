"""A functional, made discrete: forms in `u` with the points and weights to evaluate them at."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.nodes import UNKNOWN, Node
from fexlit.expression.program import evaluate
from fexlit.geometry import sampling
from fexlit.geometry.domain import Domain
from fexlit.problem.conditions import Condition

SOURCE = nodes.data("source")
WEIGHT = nodes.data("weight")
_REPLICAS = 8
_FAINT = 1e-12
_SIDE_STEP = 2 * np.finfo(float).eps


@dataclass(frozen=True, eq=False)
class Block:
    """Rows of residuals: each is `weights * form`, added up over `group` consecutive points.

    Attributes:
        data: The columns that the form refers to, each of shape (points, components).
        role: "equation", "condition", or "estimate" for independent estimates of one average.
        centered: Whether the mean of the rows is taken off, as when it is an eigenvalue.
    """

    form: Node
    points: np.ndarray
    weights: np.ndarray
    data: dict[str, np.ndarray] = field(default_factory=dict)
    role: str = "condition"
    group: int = 1
    centered: bool = False

    @property
    def rows(self) -> int:
        return len(self.points) // self.group

    def subset(self, rows: np.ndarray) -> "Block":
        data = {name: column[rows] for name, column in self.data.items()}
        return replace(self, points=self.points[rows], weights=self.weights[rows], data=data)

    def scaled(self, factor: float | np.ndarray) -> "Block":
        return replace(self, weights=self.weights * factor)


def normal_columns(form: Node, domain: Domain, normals: np.ndarray) -> dict[str, np.ndarray]:
    """Return the parts of the normals that a form refers to, by name."""
    used = {node.value[0] for node in nodes.walk(form) if node.kind == "data"}
    named = {f"n_{axis.name}": normals[:, domain.columns(axis)] for axis in domain.axes}
    return {name: np.ascontiguousarray(values) for name, values in named.items() if name in used}


def block_at(
    condition: Condition, domain: Domain, points: np.ndarray, normals: np.ndarray | None = None
) -> Block:
    """Return the block whose squares add up to the mean square of a condition at the points."""
    data = {}
    if normals is not None:
        data = normal_columns(condition.form, domain, normals)
    # With the data as a column, conditions that differ only in their data share one form.
    data["source"] = evaluate(condition.source, points, data)[:, None]
    form = nodes.add(*[t for t in nodes.terms_of(condition.form) if t.flags & UNKNOWN], SOURCE)
    role = "equation" if condition.place.kind == "interior" else "condition"
    return Block(form, points, np.full(len(points), len(points) ** -0.5), data, role)


def condition_block(
    condition: Condition, domain: Domain, count: int, rng: np.random.Generator, spread: bool = True
) -> Block:
    """Sample a condition of any kind but the equation."""
    place = condition.place
    if place.kind == "average":
        return _average_block(condition, domain, count, rng)
    if condition.surface is not None:
        return jump_block(
            condition, domain, *sampling.on_surface(domain, condition.surface, count, rng)
        )
    points, normals = condition.sample(domain, count, rng, spread)
    if place.kind != "periodic":
        return block_at(condition, domain, points, normals)
    opposite = points - 2 * normals * np.where(normals, domain.half_widths, 0)
    pairs = np.stack([points, opposite], axis=1).reshape(-1, domain.width)
    block = block_at(condition, domain, pairs, np.repeat(normals, 2, axis=0))
    return replace(block, weights=np.resize([1, -1], len(pairs)) * len(points) ** -0.5, group=2)


def jump_block(
    condition: Condition, domain: Domain, points: np.ndarray, normals: np.ndarray
) -> Block:
    """Return the difference of a form between the two sides of a surface, a few roundings apart."""
    gaps = _SIDE_STEP * (np.abs(points) + domain.half_widths) * np.sign(normals)
    pairs = np.stack([points + gaps, points - gaps], axis=1).reshape(-1, domain.width)
    block = block_at(condition, domain, pairs, np.repeat(normals, 2, axis=0))
    return replace(block, weights=np.resize([1, -1], len(pairs)) * len(points) ** -0.5, group=2)


def _average_block(
    condition: Condition, domain: Domain, count: int, rng: np.random.Generator
) -> Block:
    exact = sampling.has_exact_quadrature(domain)
    replicas = 1 if exact else _REPLICAS if count >= 256 else 1
    rules = [sampling.quadrature(domain, count, rng) for _ in range(replicas)]
    points, weights = map(np.concatenate, zip(*rules, strict=True))
    return replace(
        block_at(condition, domain, points),
        weights=weights * replicas**-0.5,
        group=len(points) // replicas,
        role="condition" if exact else "estimate",
    )


def with_faint_estimates(blocks: Sequence[Block]) -> list[Block]:
    """Weight sampled averages so lightly that their quadrature error passes, but no wrong scale."""
    return [block.scaled(_FAINT) if block.role == "estimate" else block for block in blocks]


def merged(blocks: Sequence[Block]) -> list[Block]:
    """Join blocks with the same form, so that each form is evaluated once."""
    alike: dict[object, list[Block]] = {}
    for block in blocks:
        alone = block.centered or block.role == "estimate"
        alike.setdefault(block if alone else (block.form, block.role, block.group), []).append(
            block
        )
    return [
        replace(
            same[0],
            points=np.concatenate([block.points for block in same]),
            weights=np.concatenate([block.weights for block in same]),
            data={name: np.concatenate([b.data[name] for b in same]) for name in same[0].data},
        )
        for same in alike.values()
    ]
