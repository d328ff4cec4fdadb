"""Find out whether a task's tapes solve the problem, and shorten those that do."""

import numpy as np
import torch

from fexlit.expression import nodes
from fexlit.expression.nodes import POINT, VECTOR, Node
from fexlit.finishing.offsets import off_zero
from fexlit.finishing.tidying import with_simple_constants
from fexlit.fitting.candidate import Candidate
from fexlit.fitting.refining import refine
from fexlit.functionals.sampled import SampledProblem
from fexlit.search.edits.island import GENERATION, ITERATIONS, seconds_of
from fexlit.search.edits.kit import Kit
from fexlit.tapes.editing import CHOICES, EDITS, edit_tapes
from fexlit.tapes.fitting import fit_tapes
from fexlit.tapes.grafting import SOURCES
from fexlit.tapes.layout import MAX_NODES, Stock, Target, new_tapes
from fexlit.tapes.sites import PLACES
from fexlit.trees.operators import OPERATORS

_POWERS: dict[int | None, str] = {1: "id", 2: "square", 3: "cube", 4: "quartic"}
_MOST_COST = 2 * MAX_NODES
# The edits that may shorten a tape, each as often as it is tried.
_SHORTENING = {"snap": 8, "drop": 4, "unwrap": 2, "swap": 2, "replace": 3, "multiply": 1, "wrap": 1}
_ODDS = np.array([_SHORTENING.get(edit, 0) for edit in EDITS]) / sum(_SHORTENING.values())
_IDLE_GENERATIONS, _MOST_GENERATIONS = 4, 60
# A shorter tape may have this many times the loss, or this loss, and still be the same function.
_SLACK, _ROUNDING, _WILD = 100, 1e-27, 1e4
# A formula with a loss between these may only need its constants refitted on more points.
_WORTH_A_REFIT, _REFITS = 1e-7, 21


def fitted(kit: Kit, target: Target, tapes: np.ndarray, bar: float = np.inf) -> np.ndarray:
    """Return copies of tapes, fitted to a target for as long as they may get below `bar`."""
    tapes = tapes.copy()
    tapes["work"] = tapes["visits"] = 0
    fit_tapes(kit.alphabet.machine, target, tapes, np.full(_MOST_COST, bar), 2 * ITERATIONS)
    return tapes


def shortened(
    kit: Kit, target: Target, stock: Stock, tape: np.ndarray, floor: float, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Return the cheapest tape found that is as good as the one in `tape`, and the work."""
    machine, limit = kit.alphabet.machine, max(_SLACK * tape["loss"][0], floor, _ROUNDING)
    most = [1, 1, len(SOURCES), len(stock.operators), len(PLACES), 2]
    idle, work, guarded = 0, 0.0, kit.residual if target is kit.judge and kit.guards_judge else None
    for _ in range(_MOST_GENERATIONS):
        rows = rng.integers(most, size=(GENERATION, len(CHOICES)))
        rows[:, 1], children = rng.choice(len(EDITS), GENERATION, p=_ODDS), new_tapes(GENERATION)
        seed, cost = int(rng.integers(2**62)), tape["cost"][0]
        edit_tapes(
            machine, target, stock, tape, np.zeros(1, np.int64), rows, seed, int(cost), children
        )
        fit_tapes(machine, target, children, np.full(cost + 1, limit), ITERATIONS)
        work += float(seconds_of(children).sum())
        good = children[children["loss"] < limit]
        good = good[_is_tame(good, tape)]
        if guarded and len(good):
            good = good[_loss(kit, guarded, good) < 2 * _loss(kit, guarded, tape) + limit]
        if len(good):
            tape = good[[np.lexsort((good["size"], good["cost"]))[0]]]
        if (idle := 0 if tape["cost"][0] < cost else idle + 1) == _IDLE_GENERATIONS:
            break
    return tape, work


def _loss(kit: Kit, target: Target, tapes: np.ndarray) -> np.ndarray:
    tapes = tapes.copy()
    fit_tapes(kit.alphabet.machine, target, tapes, np.full(_MOST_COST, np.inf), 0)
    return tapes["loss"]


def _is_tame(tapes: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """Mark the tapes without a number far above those of `origin`. That is how a jump is made."""
    largest = [
        np.where(np.arange(MAX_NODES) < t["length"][:, None], np.abs(t["numbers"]), 0).max(axis=1)
        for t in (tapes, origin)
    ]
    return largest[0] < _WILD * max(largest[1][0], 1)


def as_candidate(sampled: SampledProblem, formula: Node, may_be_exact: bool) -> Candidate:
    """Return a formula with its loss on points that no fit has seen."""
    loss = sampled.loss(formula)
    if loss == np.inf and (moved := off_zero(formula, sampled.functional.domain)) is not formula:
        formula, loss = moved, sampled.loss(moved)
    if may_be_exact and sampled.nearly_exact <= loss < _WORTH_A_REFIT:
        refitted, less = refine(sampled, formula, _REFITS, patience=0.25)
        formula, loss = (refitted, less) if less < loss else (formula, loss)
        if sampled.visible_loss(formula) < sampled.nearly_exact <= loss:
            # Far out, the last digit of a fitted constant can pass for a hidden residual.
            with torch.inference_mode():
                simple = with_simple_constants(sampled, formula)
            formula, loss = min((formula, loss), (simple, sampled.loss(simple)), key=lambda f: f[1])
    return Candidate(formula, loss, _roles(formula))


def _roles(formula: Node) -> tuple[tuple[str, str], ...]:
    """Return a formula's operators as a tree would have them, for the pool's frequencies."""
    outermost = nodes.split_coefficient(formula)[1]
    roles = (
        [("root", outermost.value)]
        if outermost.kind == "call" and outermost.value in OPERATORS
        else []
    )
    for node in (n for n in nodes.walk(formula) if n.flags & (POINT | VECTOR) == POINT):
        if node.kind in ("add", "mul"):
            roles.append(("binary", "+" if node.kind == "add" else "*"))
        elif node.kind == "sum":
            base, exponent = nodes.split_power(node.args[0])
            name = base.value if base.kind == "call" else _POWERS.get(nodes.integer(exponent))
            roles += [("leaf", name)] if name and name in OPERATORS else []
        elif node.kind in ("call", "pow") and ("root", node.value) not in roles[:1]:
            roles.append(("unary", node.value or "power"))
    return tuple(sorted(roles))
