"""Split the fitting of a batch of trees into jobs.

The split depends on the batch alone, never on the number of devices, and so do the results.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from fexlit.errors import require
from fexlit.expression import nodes
from fexlit.expression.constants import count_constants, fill, lift
from fexlit.expression.literal import literal_formula
from fexlit.expression.nodes import Node
from fexlit.expression.templates import (
    INNER_FORMS,
    Template,
    build_template,
    skeleton,
)
from fexlit.expression.trees import Tree, canonical
from fexlit.fitting import descent
from fexlit.fitting.context import Candidate, Context
from fexlit.fitting.refining import refine, untie
from fexlit.fitting.screening import screen, screening_counts
from fexlit.fitting.starts import draw_starts
from fexlit.seeding import generator

# The numbers that one batched operation handles: enough to hide its overhead, and few enough
# to stay in a processor's cache.
_BATCH_ENTRIES = 400_000
_MAX_SEQUENCES = 32
_REFINED = 3
_LONG_FORMULA = 30


@dataclass
class FitSettings:
    """How a sequence is fitted.

    Args:
        method: `levenberg` fits many sequences at once from several starts. `adam_bfgs` is the
            paper's: one start, with free weights. Where the functional is no sum of squares,
            `levenberg` runs BFGS with a line search from the best of the starts.
        starts: The starts for each sequence, for `levenberg`.
        attempts: How often a structure is fitted within a stage, each time from new starts; later
            draws get the remembered loss. 0 fits every draw.
        adam_steps: The Adam steps of `adam_bfgs`.
        adam_rate: Their learning rate.
        bfgs_steps: The BFGS steps that follow.
        max_free_weights: The largest dimension at which tied weights are released.
    """

    method: Literal["levenberg", "adam_bfgs"] = "levenberg"
    starts: int = 12
    attempts: int = 16
    adam_steps: int = 20
    adam_rate: float = 1e-3
    bfgs_steps: int = 20
    max_free_weights: int = 1000

    def __post_init__(self) -> None:
        require(1 <= self.starts <= 1000, "model.scorer.starts must be from 1 to 1000")
        for key in ("attempts", "adam_steps", "adam_rate", "bfgs_steps", "max_free_weights"):
            require(getattr(self, key) >= 0, f"model.scorer.{key} must not be negative")


class Fitted(NamedTuple):
    """By place in the batch: the loss of each tree, and the candidates worth keeping."""

    losses: dict[int, float]
    candidates: dict[int, Candidate]


class Batch(NamedTuple):
    """Filled trees by their place, the open tree that they came from, and what they grow from."""

    trees: dict[int, Tree]
    shape: Tree
    found: Candidate | None
    step: int


def needs_refinement(context: Context, settings: FitSettings) -> bool:
    return settings.method == "levenberg" and context.functional.is_sum_of_squares


def roles(tree: Tree) -> tuple[tuple[str, str], ...]:
    """Return (role, operator) for each node, for the operator frequencies of the pool."""
    return tuple(
        ("root" if node is tree and node.kind == "unary" else node.kind, node.operator)
        for node in tree.inorder()
        if node.kind != "found"
    )


def plan_jobs(context: Context, settings: FitSettings, batch: Batch) -> list[Callable[[], Fitted]]:
    if not needs_refinement(context, settings):
        return [partial(_descend, context, settings, batch, place) for place in batch.trees]
    groups: dict[Tree, list[tuple[tuple[str, ...], int]]] = {}
    for place, tree in batch.trees.items():
        bones, operators = skeleton(canonical(tree), batch.shape)
        groups.setdefault(bones, []).append((operators, place))
    jobs: list[Callable[[], Fitted]] = []
    for bones, members in sorted(groups.items(), key=lambda group: -len(group[1])):
        template = build_template(bones, context.inputs, batch.found and batch.found.formula)
        entries = _entries_per_start(context, template, bones)
        starts = max(min(4, settings.starts), min(settings.starts, _BATCH_ENTRIES // entries))
        if len(template.mixtures) == 1:  # Linear in its constants, so any start will do.
            starts = 1
        capacity = max(1, min(_MAX_SEQUENCES, _BATCH_ENTRIES // (entries * starts)))
        # Sorted, a job holds few distinct operators, and each costs a pass of its own.
        members.sort()
        for part in np.array_split(np.arange(len(members)), math.ceil(len(members) / capacity)):
            chosen = [members[k] for k in part]
            jobs.append(partial(_screen, context, settings, batch, template, chosen, starts))
    return jobs


def _entries_per_start(context: Context, template: Template, bones: Tree) -> int:
    counts = screening_counts(context, template)
    points = counts.interior + counts.boundary * len(context.functional.problem.conditions)
    width = context.functional.domain.width
    if any(node.operator.partition(":")[0] in INNER_FORMS for node in bones.inorder()):
        return points * max(width, template.size) // 2
    # Sums over x are computed once for all the starts of a sequence.
    return points * max(min(template.size, 8) // 2, width // 30, 1)


def _descend(context: Context, settings: FitSettings, batch: Batch, place: int) -> Fitted:
    tree, rng = batch.trees[place], generator(context.seed, "starts", batch.step, place)
    if settings.method == "adam_bfgs":
        formula, start = literal_formula(tree, context.inputs, rng)
        loss_at = descent.loss_function(context, formula, "screening", batch.step)
        rates = [settings.adam_rate] * settings.adam_steps
        parameters, _ = descent.adam(loss_at, context.tensor(start), rates)
        parameters, loss = descent.bfgs(loss_at, parameters, settings.bfgs_steps)
    else:
        formula, start = lift(_best_start(context, settings, batch, tree, rng))
        loss_at = descent.loss_function(context, formula, "screening", batch.step)
        parameters, loss = descent.bfgs(loss_at, context.tensor(start), 60, line_search=True)
    candidate = Candidate(fill(formula, parameters.tolist()), loss, roles(tree))
    return Fitted({place: loss}, {place: candidate} if math.isfinite(loss) else {})


def _best_start(
    context: Context, settings: FitSettings, batch: Batch, tree: Tree, rng: np.random.Generator
) -> Node:
    bones, operators = skeleton(canonical(tree), batch.shape)
    template = build_template(bones, context.inputs, batch.found and batch.found.formula)
    starts = draw_starts(context, template, [operators], settings.starts, rng).values[0]
    return min((template.instantiate(operators, values) for values in starts), key=context.loss)


def _screen(
    context: Context,
    settings: FitSettings,
    batch: Batch,
    template: Template,
    members: Sequence[tuple[tuple[str, ...], int]],
    starts: int,
) -> Fitted:
    operators, places = zip(*members, strict=True)
    rng = generator(context.seed, "starts", batch.step, places[0])
    losses, values = screen(context, template, operators, starts, batch.step, rng)
    earlier = batch.found.operators if batch.found else ()
    drafts = {
        places[k]: Candidate(
            template.instantiate(operators[k], values[k]),
            float(losses[k]),
            earlier + roles(batch.trees[places[k]]),
        )
        for k in np.argsort(losses, kind="stable")[: 2 * _REFINED]
        if math.isfinite(losses[k])
    }
    return Fitted(dict(zip(places, losses.tolist(), strict=True)), drafts)


def plan_refinements(
    context: Context, settings: FitSettings, drafts: dict[int, Candidate]
) -> list[Callable[[], Fitted]]:
    """Return the jobs that refit the best few of a batch, which so far have seen few points."""
    ranked = sorted(
        drafts,
        key=lambda place: (max(drafts[place].loss, context.nearly_exact), drafts[place].complexity),
    )
    chosen: dict[tuple, int] = {}
    for place in ranked:
        chosen.setdefault(tuple(sorted(drafts[place].operators)), place)
    places = list(chosen.values())[:_REFINED]
    if places and count_constants(drafts[places[0]].formula) > _LONG_FORMULA:
        places = places[:2]
    places = [place for place in places if drafts[place].loss < context.round_off] or places
    return [partial(_refined, context, settings, place, drafts[place]) for place in places]


def _refined(context: Context, settings: FitSettings, place: int, draft: Candidate) -> Fitted:
    formula, loss = _refine(context, settings, draft.formula)
    if not math.isfinite(loss):
        return Fitted({}, {})
    return Fitted({place: loss}, {place: Candidate(formula, loss, draft.operators)})


def _refine(context: Context, settings: FitSettings, formula: Node) -> tuple[Node, float]:
    """Refit with tied weights, and then, if the problem tells components apart, with free ones."""
    tied = refine(context, formula, 21, patience=0.25)
    if tied[1] < context.nearly_exact or context.hints.is_symmetric:
        return tied
    released = untie(tied[0])
    sizes = [len(node.value) for node in nodes.walk(released) if node.kind == "weights"]
    if (
        not sizes
        or sizes[0] > settings.max_free_weights
        or sum(sizes) > 2 * settings.max_free_weights
    ):
        return tied
    free = refine(context, released, 21, patience=0.1)
    return free if free[1] < 0.1 * tied[1] else tied
