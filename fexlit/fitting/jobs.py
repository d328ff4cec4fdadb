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
from fexlit.expression.constants import count_fitted, fill, lift
from fexlit.expression.nodes import Node
from fexlit.fitting import descent
from fexlit.fitting.candidate import Candidate
from fexlit.fitting.inputs import leaf_inputs
from fexlit.fitting.refining import refine, refine_where_hidden, untie
from fexlit.fitting.screening import screen, screening_counts
from fexlit.fitting.starts import draw_starts
from fexlit.functionals.sampled import SampledProblem
from fexlit.seeding import generator
from fexlit.trees.building import build_template
from fexlit.trees.literal import literal_formula
from fexlit.trees.templates import INNER_FORMS, Template, split_operators
from fexlit.trees.tree import Tree, canonical

# The numbers that one batched operation handles: enough to hide its overhead, and few enough
# to stay in a processor's cache.
_BATCH_ENTRIES = 400_000
_MAX_SEQUENCES = 32
# How many fits of a batch are refitted on more points; one fewer if they have many constants.
_REFINED = 3
_LONG_FORMULA = 30
_REFINING_ITERATIONS = 21
_LINE_SEARCH_ITERATIONS = 60
_WORK_OF_A_REFIT, _WORK_WITH_FREE_WEIGHTS = 0.022, 5
# A screened loss was a cheat if the real one is this many times larger, and not small itself.
_SUSPICIOUS, _HONEST_ANYWAY = 1e3, 1e-3
# Free weights are kept only if they bring the loss of the tied ones down to this share.
_GAIN_OF_FREE_WEIGHTS = 0.1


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
        tapes: How the default search fits its formulas: `compiled` on the CPU, or `batched` by
            PyTorch on the run's device. `auto` is the first on a CPU, and otherwise the second.
    """

    method: Literal["levenberg", "adam_bfgs"] = "levenberg"
    starts: int = 12
    attempts: int = 16
    adam_steps: int = 20
    adam_rate: float = 1e-3
    bfgs_steps: int = 20
    max_free_weights: int = 1000
    tapes: Literal["auto", "compiled", "batched"] = "auto"

    def __post_init__(self) -> None:
        require(1 <= self.starts <= 1000, "model.scorer.starts must be from 1 to 1000")
        for key in ("attempts", "adam_steps", "adam_rate", "bfgs_steps", "max_free_weights"):
            require(getattr(self, key) >= 0, f"model.scorer.{key} must not be negative")


class Fitted(NamedTuple):
    """By place in the batch: the loss of each tree, and the candidates worth keeping.

    `work` is in nominal seconds, and `cheats` are the places whose loss was mostly hidden.
    """

    losses: dict[int, float]
    candidates: dict[int, Candidate]
    work: float = 0.0
    cheats: tuple[int, ...] = ()


class Batch(NamedTuple):
    """Filled trees by their place, the open tree that they came from, and what they grow from."""

    trees: dict[int, Tree]
    shape: Tree
    origin: Candidate | None
    step: int


def needs_refinement(sampled: SampledProblem, settings: FitSettings) -> bool:
    return settings.method == "levenberg" and sampled.functional.is_sum_of_squares


def roles(tree: Tree) -> tuple[tuple[str, str], ...]:
    """Return (role, operator) for each node, for the operator frequencies of the pool."""
    return tuple(
        ("root" if node is tree and node.kind == "unary" else node.kind, node.operator)
        for node in tree.inorder()
        if node.kind != "found"
    )


def plan_jobs(
    sampled: SampledProblem, settings: FitSettings, batch: Batch
) -> list[Callable[[], Fitted]]:
    if not needs_refinement(sampled, settings):
        return [partial(_descend, sampled, settings, batch, place) for place in batch.trees]
    groups: dict[Tree, list[tuple[tuple[str, ...], int]]] = {}
    for place, tree in batch.trees.items():
        skeleton, operators = split_operators(canonical(tree), batch.shape)
        groups.setdefault(skeleton, []).append((operators, place))
    jobs: list[Callable[[], Fitted]] = []
    for skeleton, members in sorted(groups.items(), key=lambda group: -len(group[1])):
        template = build_template(
            skeleton, leaf_inputs(sampled), batch.origin and batch.origin.formula
        )
        entries = _entries_per_start(sampled, template, skeleton)
        starts = max(min(4, settings.starts), min(settings.starts, _BATCH_ENTRIES // entries))
        if len(template.mixtures) == 1:  # Linear in its constants, so any start will do.
            starts = 1
        capacity = max(1, min(_MAX_SEQUENCES, _BATCH_ENTRIES // (entries * starts)))
        # Sorted, a job holds few distinct operators, and each costs a pass of its own.
        members.sort()
        for part in np.array_split(np.arange(len(members)), math.ceil(len(members) / capacity)):
            chosen = [members[k] for k in part]
            jobs.append(partial(_screen, sampled, settings, batch, template, chosen, starts))
    return jobs


def _entries_per_start(sampled: SampledProblem, template: Template, skeleton: Tree) -> int:
    counts = screening_counts(sampled, template)
    points = counts.interior + counts.boundary * len(sampled.functional.problem.conditions)
    width = sampled.functional.domain.width
    if any(node.operator.partition(":")[0] in INNER_FORMS for node in skeleton.inorder()):
        return points * max(width, template.size) // 2
    # Sums over x are computed once for all the starts of a sequence.
    return points * max(min(template.size, 8) // 2, width // 30, 1)


def _descend(sampled: SampledProblem, settings: FitSettings, batch: Batch, place: int) -> Fitted:
    tree, rng = batch.trees[place], generator(sampled.seed, "starts", batch.step, place)
    if settings.method == "adam_bfgs":
        formula, start = literal_formula(tree, leaf_inputs(sampled), rng)
        loss_at = descent.loss_function(sampled, formula, "screening", batch.step)
        rates = [settings.adam_rate] * settings.adam_steps
        parameters, _ = descent.adam(loss_at, sampled.tensor(start), rates)
        parameters, loss = descent.bfgs(loss_at, parameters, settings.bfgs_steps)
    else:
        formula, start = lift(_best_start(sampled, settings, batch, tree, rng))
        loss_at = descent.loss_function(sampled, formula, "screening", batch.step)
        parameters, loss = descent.bfgs(
            loss_at, sampled.tensor(start), _LINE_SEARCH_ITERATIONS, line_search=True
        )
    candidate = Candidate(fill(formula, parameters.tolist()), loss, roles(tree))
    return Fitted({place: loss}, {place: candidate} if math.isfinite(loss) else {})


def _best_start(
    sampled: SampledProblem,
    settings: FitSettings,
    batch: Batch,
    tree: Tree,
    rng: np.random.Generator,
) -> Node:
    skeleton, operators = split_operators(canonical(tree), batch.shape)
    template = build_template(skeleton, leaf_inputs(sampled), batch.origin and batch.origin.formula)
    starts = draw_starts(sampled, template, [operators], settings.starts, rng).values[0]
    return min((template.instantiate(operators, values) for values in starts), key=sampled.loss)


def _screen(
    sampled: SampledProblem,
    settings: FitSettings,
    batch: Batch,
    template: Template,
    members: Sequence[tuple[tuple[str, ...], int]],
    starts: int,
) -> Fitted:
    operators, places = zip(*members, strict=True)
    rng = generator(sampled.seed, "starts", batch.step, places[0])
    losses, values, work = screen(sampled, template, operators, starts, batch.step, rng)
    earlier = batch.origin.operators if batch.origin else ()
    drafts = {
        places[k]: Candidate(
            template.instantiate(operators[k], values[k]),
            float(losses[k]),
            earlier + roles(batch.trees[places[k]]),
        )
        for k in np.argsort(losses, kind="stable")[: 2 * _REFINED]
        if math.isfinite(losses[k])
    }
    return Fitted(dict(zip(places, losses.tolist(), strict=True)), drafts, work)


def plan_refinements(
    sampled: SampledProblem,
    settings: FitSettings,
    drafts: dict[int, Candidate],
    is_overdue: Callable[[], bool] = bool,
) -> list[Callable[[], Fitted]]:
    """Return the jobs that refit the best few of a batch, which so far have seen few points."""
    ranked = sorted(
        drafts,
        key=lambda place: (max(drafts[place].loss, sampled.nearly_exact), drafts[place].complexity),
    )
    chosen: dict[tuple, int] = {}
    for place in ranked:
        chosen.setdefault(tuple(sorted(drafts[place].operators)), place)
    places = list(chosen.values())[:_REFINED]
    if places and count_fitted(drafts[places[0]].formula) > _LONG_FORMULA:
        places = places[:2]
    places = [place for place in places if drafts[place].loss < sampled.round_off] or places
    return [
        partial(_refined, sampled, settings, place, drafts[place], is_overdue) for place in places
    ]


def _refined(
    sampled: SampledProblem,
    settings: FitSettings,
    place: int,
    draft: Candidate,
    is_overdue: Callable[[], bool],
) -> Fitted:
    formula, loss = _refine(sampled, settings, draft.formula, is_overdue)
    work = (
        _WORK_OF_A_REFIT * (1 + draft.constants / 12) * (1 + sampled.functional.domain.width / 200)
    )
    work *= 1 if sampled.hints.is_symmetric else _WORK_WITH_FREE_WEIGHTS
    cheats = () if loss < max(_SUSPICIOUS * draft.loss, _HONEST_ANYWAY) else (place,)
    if cheats and math.isfinite(loss) and draft.constants <= _LONG_FORMULA:
        formula, loss = refine_where_hidden(sampled, formula, _REFINING_ITERATIONS)
        work *= 2
    found = {place: Candidate(formula, loss, draft.operators)} if math.isfinite(loss) else {}
    return Fitted({place: loss}, found, work, cheats)


def _refine(
    sampled: SampledProblem, settings: FitSettings, formula: Node, is_overdue: Callable[[], bool]
) -> tuple[Node, float]:
    """Refit with tied weights, and then, if the problem tells components apart, with free ones."""
    tied = refine(sampled, formula, _REFINING_ITERATIONS, patience=0.25)
    if tied[1] < sampled.nearly_exact or sampled.hints.is_symmetric or is_overdue():
        return tied
    released = untie(tied[0])
    sizes = [len(node.value) for node in nodes.walk(released) if node.kind == "weights"]
    if (
        not sizes
        or sizes[0] > settings.max_free_weights
        or sum(sizes) > 2 * settings.max_free_weights
    ):
        return tied
    free = refine(sampled, released, _REFINING_ITERATIONS, patience=0.1, is_overdue=is_overdue)
    return free if free[1] < _GAIN_OF_FREE_WEIGHTS * tied[1] else tied
