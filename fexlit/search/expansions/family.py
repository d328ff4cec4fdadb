"""Expansions and moving data. Of the moves that the controller draws, the commonest is made."""

import math
from collections import Counter
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.constants import count_fitted
from fexlit.expression.nodes import Node
from fexlit.fitting.candidate import Candidate
from fexlit.fitting.expanding import Expander, Fitted
from fexlit.fitting.refining import refine
from fexlit.problem.integrals import is_nonlocal
from fexlit.problem.symmetry import tells_components_apart
from fexlit.reasons import Declined
from fexlit.search.expansions.course import Growing
from fexlit.search.expansions.moves import GROWTHS, MOVING
from fexlit.search.family import Family, Scored, Share
from fexlit.search.stage import Opening, Options, Proposal
from fexlit.search.workspace import Workspace
from fexlit.seeding import generator
from fexlit.suggesting.leaves import FEW_COMPONENTS, is_smooth
from fexlit.suggesting.moving import set_moving, with_a_further_power
from fexlit.trees.expansion import Outline

_MOST_CONSTANTS, _MOST_MOVING, _QUICKLY_FITTED = 3600, 400, 500
# A move is kept if it brings the residual down to this share.
_GAIN = 0.85
# What one move gains can unmask another, whose last gain then improves by this factor.
_LEAST_ODDS, _RECOVERY = 0.02, 0.85
_FIRST_TIMES, _REFITS, _PRIOR_OF_MOVING, _NEVER = 3, 60, 2.0, 1e-9
# Nominal seconds: of a loss on fresh points, and for each moving constant.
_WORK_OF_A_LOSS, _WORK_OF_A_CONSTANT = 0.2, 0.02


class Expansions(Family):
    """Two lines of formulas in which each component of the vector has constants of its own.

    Attributes:
        failed: The moves that have gained nothing since their line last did.
        gains: For each move that has been tried, the share of the residual that it last left.
    """

    name = "expansions"
    moves = GROWTHS | {MOVING.name: MOVING}
    needs = "a diffusion in a vector, uneven or of a density, and conditions that give values"

    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        self.fitted: Fitted | None = None
        self.moving: Candidate | None = None
        self.gains: dict[str, float] = {}
        self.powers, self.failed = 0, list[str]()

    @cached_property
    def _expander(self) -> Expander | None:
        space, problem = self.workspace, self.workspace.problem
        is_natural = space.problems.search.functional is space.natural and not space.is_literal
        is_long = problem.domain.vector and problem.domain.vector.size > FEW_COMPONENTS
        if not (is_natural and is_long and space.vocabulary.is_open) or is_nonlocal(problem):
            return None
        if len(problem.unknowns) > 1:
            return None
        try:
            expander = Expander(space.problems.natural, lambda: space.is_overdue())
        except Declined:
            return None
        may_use = (
            space.problems.natural.hints.from_statement or not expander.data.flags & nodes.POINT
        )
        # Sums with tied weights serve a symmetric problem, unless it is a density.
        if not (tells_components_apart(problem) or (expander.has_a_log and problem.domain.time)):
            return None
        return expander if (may_use or problem.eigenvalue) and is_smooth(expander.data) else None

    @property
    def is_available(self) -> bool:
        return self._expander is not None

    @property
    def _outlines(self) -> dict[str, Outline]:
        """What each move that is still open makes of the expansion."""
        assert self._expander is not None
        expander, domain = self._expander, self._expander.domain
        if self.fitted:
            grown = {n: g.grow(self.fitted.outline, bool(domain.time)) for n, g in GROWTHS.items()}
        else:
            first = Outline(expander.has_a_log, _FIRST_TIMES if domain.time else 1)
            grown = dict.fromkeys(GROWTHS, first)
        return {
            name: outline
            for name, outline in grown.items()
            if outline and outline.size(len(domain.space)) <= _MOST_CONSTANTS
        }

    @property
    def open_moves(self) -> list[str]:
        assert self._expander is not None
        has_data = self._expander.domain.time and self._expander.data.flags & nodes.POINT
        can_move = has_data and self.workspace.problems.natural.hints.from_statement
        moves = [*self._outlines, *([MOVING.name] if can_move else [])]
        return [name for name in moves if name not in self.failed]

    def options(self, opening: Opening, is_for_policy: bool) -> list[Options]:
        odds = {name: move.prior for name, move in GROWTHS.items()} | {
            MOVING.name: _PRIOR_OF_MOVING
        }
        odds |= {name: _LEAST_ODDS - math.log10(gain) for name, gain in self.gains.items()}
        dim = len(self.workspace.problem.domain.space)
        for name, outline in self._outlines.items():
            odds[name] /= 1 + (outline.size(dim) / _QUICKLY_FITTED) ** 2
        prior = np.array([odds[name] if name in self.open_moves else _NEVER for name in odds])
        return [Options("move", list(odds), prior / prior.sum(), [[f"move {n}"] for n in odds])]

    def score(
        self, proposals: Sequence[Proposal], step: int, share: Share, is_guided: bool
    ) -> list[Scored]:
        drawn, still_open = [name for (name,) in proposals[0].sequences.named()], self.open_moves
        if not still_open:
            return [Scored([1.0] * len(drawn), [], 0)]
        move = max(still_open, key=Counter(drawn).__getitem__)
        make = self._move_data if move == MOVING.name else self._expand
        gain, candidate, work = make(move, step, share)
        if candidate:
            self.gains = {name: _RECOVERY * earlier for name, earlier in self.gains.items()}
        if gain:
            self.gains[move] = gain
        if candidate and candidate.loss < self.workspace.problems.natural.nearly_exact:
            self.failed = list(self.moves)
        elif not candidate:
            self.failed = [*self.failed, move]
        losses = [gain if name == move else _GAIN for name in drawn]
        return [
            Scored(losses, [candidate] if candidate and candidate.loss < math.inf else [], 1, work)
        ]

    def _expand(self, move: str, step: int, share: Share) -> tuple[float, Candidate | None, float]:
        ((fitted, work),) = share([partial(self._fit, self._outlines[move], step)])
        if not fitted.gain < (_GAIN if self.fitted else math.inf):
            return 1.0, None, work
        gain = max(fitted.gain, _NEVER) if self.fitted else 0.0
        self.fitted, self.failed = fitted, [name for name in self.failed if name == MOVING.name]
        return gain, share([self._as_candidate])[0], work + _WORK_OF_A_LOSS

    def _fit(self, outline: Outline, step: int) -> tuple[Fitted, float]:
        expander = self._expander
        assert expander is not None
        parent = self.fitted or expander.start(outline.is_log)
        # Each process finds the setting once, so that work must not count.
        expander.setting  # noqa: B018
        expander.work, rng = 0.0, generator(expander.sampled.seed, "expansion", step)
        return expander.fit(parent, outline, rng), expander.work

    def _as_candidate(self) -> Candidate:
        assert self._expander is not None and self.fitted is not None
        formula = self._expander.formula(self.fitted, is_final=True)
        return Candidate(formula, self._expander.sampled.loss(formula), _roles(self.name), state={})

    def _move_data(self, _: str, step: int, share: Share) -> tuple[float, Candidate | None, float]:
        expander = self._expander
        assert expander is not None
        elapsed = nodes.part(f"{expander.setting.letter}0", expander.setting.elapsed)
        vector = expander.setting.vector
        if self.moving:
            formula = with_a_further_power(self.moving.formula, elapsed, vector, self.powers + 1)
        else:
            formula = set_moving(expander.data, elapsed, vector)
        if (count := count_fitted(formula)) > _MOST_MOVING:
            return 1.0, None, 0.0
        (candidate,), work = share([partial(self._refitted, formula)]), _WORK_OF_A_CONSTANT * count
        gain = (candidate.loss / self.moving.loss) ** 0.5 if self.moving else 0.0
        if not (gain < _GAIN and candidate.loss < math.inf):
            return 1.0, None, work
        self.moving, self.powers = candidate, self.powers + 1
        return gain, candidate, work

    def _refitted(self, formula: Node) -> Candidate:
        space = self.workspace
        fitted = refine(space.problems.natural, formula, _REFITS, is_overdue=space.is_overdue)
        return Candidate(*fitted, _roles(MOVING.name), state={})

    def course(self) -> Growing:
        return Growing(self)

    def state_dict(self) -> dict[str, Any]:
        fitted = self.fitted
        return {
            "fitted": fitted and [fitted.outline._asdict(), fitted.constants.tolist(), fitted.gain],
            "moving": self.moving and self.moving.to_data(),
            "powers": self.powers,
            "failed": list(self.failed),
            "gains": dict(self.gains),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        stored = state["fitted"]
        self.fitted = stored and Fitted(Outline(**stored[0]), np.array(stored[1]), stored[2])
        self.moving = state["moving"] and Candidate.from_data(state["moving"])
        self.powers, self.failed, self.gains = (
            state["powers"],
            state["failed"],
            dict(state["gains"]),
        )


def _roles(name: str) -> tuple[tuple[str, str], ...]:
    return (("expansion", name),)
