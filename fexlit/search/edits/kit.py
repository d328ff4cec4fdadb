"""What the tapes in one set of variables are built from, and judged by."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from functools import cached_property
from itertools import cycle

import numpy as np
from torch import Tensor

from fexlit.expression import nodes
from fexlit.expression.calculus import derivative_order
from fexlit.expression.function import member_name, split_member
from fexlit.expression.nodes import Node, call
from fexlit.expression.program import evaluate_all
from fexlit.expression.rewriting import with_cardinals
from fexlit.functionals.blocks import Block, with_faint_estimates
from fexlit.functionals.functional import PointCounts
from fexlit.functionals.sampled import SampledProblem
from fexlit.search.edits import atoms
from fexlit.search.vocabulary import Vocabulary
from fexlit.tapes.alphabet import HOLE, Alphabet, Untranslatable
from fexlit.tapes.fitting import find_jets
from fexlit.tapes.layout import LEAF, MAX_ORDER, Stock, Target, new_tapes
from fexlit.tapes.targets import blocks_target
from fexlit.trees.operators import OPERATORS

# The points inside and for each condition, on a line and elsewhere; fewer if those do not fit.
_ON_A_LINE, _ELSEWHERE, _SHARES = PointCounts(24, 4), PointCounts(36, 10), (1, 0.6, 0.3)
# As shares of the way across the domain, and of a condition's natural size.
_JUST_INSIDE, _FAR_FROM_TRUE, _GUARDS = 2e-3, 0.1, 10
# In half-widths of the sampled part of an unbounded axis.
_SOME_WAY_OUT = 20
# The loss below which a tape solves the problem. Where averages are made faint, 0 has 1e-24.
_SOLVED, _SOLVED_WITH_AVERAGES = 1e-22, 1e-26
# Unless the operators are listed, edits have these too, with these priors.
_FURTHER = {"cos": 1.5, "erfc": 0.2, "sinc": 0.1, "sinhc": 0.1, "asin": 0.1, "asinh": 0.1}
_RARE = {"atanh": 0.1, "sn": 0.02, "cn": 0.02, "dn": 0.01}
_RARE |= {member_name(f"bessel{kind}", Fraction(2)): 0.02 for kind in "jyik"}
_FAMILIAR = {"exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh", "atan", "erf", "abs"}
_PRIOR_OF_A_SPECIAL, _NAMED_BOOST, _FLATTENING = 0.1, 3.0, 0.6


class Kit:
    """An alphabet with its operators, and the problem's residual in its terms.

    Attributes:
        operators: For each name, its prior and its formula of the `HOLE`.
        like: A tensor like those in which edits are fitted, if not by compiled code.
        residual: The judge, with guards against jumps; for averages, without their being faint.
        judge: The residual by which a tape is a solution; None if tapes cannot express it.
    """

    def __init__(
        self,
        sampled: SampledProblem,
        vocabulary: Vocabulary,
        variables: Sequence[Node],
        like: Tensor | None = None,
    ) -> None:
        self.sampled, self.vocabulary = sampled, vocabulary
        self.like = like
        self.problem = problem = sampled.functional.problem
        self.unknowns, self.variables = len(problem.unknowns), tuple(variables)
        forms = [demand.form for demand in problem.demands]
        self.alphabet = Alphabet(variables, min(max(map(derivative_order, forms)), MAX_ORDER))
        self.values = np.hstack(evaluate_all(self.variables, sampled.samples))
        self.operators: dict[str, tuple[float, Node]] = {}
        self._stated = {n.value for n in nodes.walk(*forms) if n.kind == "call"}
        self.alphabet.learn([*forms, call("abs", HOLE), call("sign", HOLE)])
        self.open_operators(with_rare=False)
        self.blocks: list[Block] = []
        # No tape could solve a system of modes, whose eigenvalues are only numerical.
        self.judge = None if problem.modes_of else self._judge()
        self.residual = self.judge and (self.target(self._with_guards(self.blocks)) or self.judge)
        self.solved = _SOLVED
        self.guards_judge = all(block.role != "estimate" for block in self.blocks)
        if not self.guards_judge:
            self.judge = self.target(with_faint_estimates(self.blocks))
            self.solved = _SOLVED_WITH_AVERAGES

    def _judge(self) -> Target | None:
        counts = _ON_A_LINE if self.problem.domain.width == 1 else _ELSEWHERE
        for share in _SHARES:
            fewer = PointCounts(*[max(2, round(share * count)) for count in counts])
            blocks = [b for block in self.sampled.blocks(fewer, "tapes") for b in self._near(block)]
            if target := self.target(blocks):
                self.blocks = blocks
                return target
        return None

    def _near(self, block: Block) -> Iterator[Block]:
        """Ask of a condition at infinity only that it roughly holds some way out.

        Further out, a factor that vanishes would meet one that overflows.
        """
        domain = self.sampled.functional.domain
        low, high = (domain.middle + side * _SOME_WAY_OUT * domain.half_widths for side in (-1, 1))
        is_far = ((block.points < low) | (block.points > high)).any(axis=1)
        if block.role != "condition" or block.group > 1 or not is_far.any():
            yield block
            return
        if not is_far.all():
            yield block.subset(np.flatnonzero(~is_far))
        moved = replace(block, points=block.points.clip(low, high))
        yield replace(beyond(moved, _FAR_FROM_TRUE).subset(np.flatnonzero(is_far)), role="far")

    def _with_guards(self, blocks: Sequence[Block]) -> list[Block]:
        """Add rows that cost nothing unless a condition is far from true just inside the domain.

        Without them, the cheapest way to meet a condition is a jump between two points.
        """
        guards = []
        for block in (b for b in blocks if b.role == "condition" and b.group == 1):
            inside = np.resize(self.sampled.samples, block.points.shape)
            moved = block.points + _JUST_INSIDE * (inside - block.points)
            some = np.arange(len(moved))[:: 1 + len(moved) // _GUARDS]
            guards.append(beyond(replace(block, points=moved), _FAR_FROM_TRUE).subset(some))
        return [*blocks, *guards]

    def target(self, blocks: Sequence[Block], unknowns: int | None = None) -> Target | None:
        with suppress(Untranslatable):
            self.alphabet.learn([block.form for block in blocks])
            return blocks_target(self.alphabet, blocks, unknowns or self.unknowns)
        return None

    def open_operators(self, with_rare: bool) -> None:
        """Offer the vocabulary's operators. The rare ones take a while to tabulate."""
        vocabulary, offered = self.vocabulary, {"id": _PRIOR_OF_A_SPECIAL}
        for name, prior in zip(vocabulary.names["unary"], vocabulary.prior("unary"), strict=True):
            boost = _NAMED_BOOST if name in vocabulary.named else 1
            offered[name] = (prior * len(vocabulary.names["unary"])) ** _FLATTENING * boost
        if vocabulary.is_open:
            special = [name for name in OPERATORS if OPERATORS.offer(name).is_special]
            rare = dict.fromkeys(special, _PRIOR_OF_A_SPECIAL) | _RARE if with_rare else {}
            offered = _FURTHER | rare | offered
        built = {name: _of_the_hole(name) for name in offered}
        self.alphabet.learn(filter(None, built.values()))
        self.operators = {
            name: (offered[name], formula)
            for name, formula in built.items()
            if formula and len(self.alphabet.tapes([formula]))
        }
        vars(self).pop("functions", None)

    @cached_property
    def functions(self) -> frozenset[str]:
        """The functions that a formula may call."""
        built = nodes.walk(*[formula for _, formula in self.operators.values()])
        stated = self._stated if self.sampled.hints.from_statement else set()
        called = {node.value for node in built if node.kind == "call"} | stated
        return frozenset(split_member(name)[0] for name in called | {"abs", "sign"})

    def allows(self, formula: Node) -> bool:
        called = {split_member(n.value)[0] for n in nodes.walk(formula) if n.kind == "call"}
        return called <= self.functions

    def is_familiar(self, formula: Node) -> bool:
        """Whether its functions are those of any calculator, or the statement's own."""
        called = {node.value for node in nodes.walk(formula) if node.kind == "call"}
        return not self.vocabulary.is_open or called <= _FAMILIAR | self._stated

    def tapes(self, formulas: Iterable[Node], unknowns: int = 1) -> np.ndarray:
        allowed = filter(self.allows, dict.fromkeys(formulas))
        smooth = map(with_cardinals, allowed) if "sinc" in self.functions else allowed
        return self.alphabet.tapes(smooth, unknowns)

    @cached_property
    def _shelves(self) -> list[np.ndarray]:
        stated = atoms.statement(self.problem) if self.sampled.hints.from_statement else ()
        general = (kind(self.variables, self.values) for kind in (atoms.powers, atoms.functions))
        return [self.tapes(shelf) for shelf in (*general, stated)]

    def stock(
        self, target: Target, offered: np.ndarray, variables: Sequence[Node], is_plain: bool = False
    ) -> Stock:
        """Return the atoms that have only some variables, and are finite at a target's points.

        If it `is_plain`, familiar operators take the places of the others.
        """
        barred = [k for k, variable in enumerate(self.variables) if variable not in variables]
        shelves, jets = [], []
        for shelf in (*self._shelves, offered):
            is_used = np.arange(shelf["codes"].shape[1]) < shelf["length"][:, None]
            is_barred = is_used & (shelf["codes"] == LEAF) & np.isin(shelf["numbers"], barred)
            shelf = shelf[~is_barred.any(axis=1)]
            found = np.zeros((len(shelf), target.rows.parts * target.rows.points))
            find_jets(self.alphabet.machine, target, shelf, found)
            is_finite = np.isfinite(found).all(axis=1)
            shelves.append(shelf[is_finite])
            jets.append(found[is_finite])
        starts = np.cumsum([0, *map(len, shelves)])
        operators = [formula for _, formula in self.operators.values()]
        if is_plain and (familiar := list(filter(self.is_familiar, operators))):
            spare = cycle(familiar)
            operators = [f if f in familiar else next(spare) for f in operators]
        templates = self.alphabet.templates(operators)
        return Stock(np.concatenate(shelves), np.concatenate(jets), starts, templates, new_tapes(4))


def beyond(block: Block, limit: float) -> Block:
    """Return rows for what a block's residuals have beyond a limit, in their natural units."""
    count = len(block.points)
    excess = call("abs", nodes.data("scale") * block.form) - limit
    data = block.data | {"scale": (block.weights * count**0.5)[:, None]}
    return Block(excess + call("abs", excess), block.points, np.full(count, count**-0.5), data)


def _of_the_hole(name: str) -> Node | None:
    """Return an operator, with a fitted number for a constant that an edit draws."""
    if name == "power":
        return HOLE**0.7
    if name in ("sn", "cn", "dn"):
        return call(member_name(name, 0.5), HOLE)
    if name in _FURTHER | _RARE:
        return call(name, HOLE)
    formula = OPERATORS[name].build(HOLE) if name in OPERATORS else None
    return formula if formula and formula.flags & nodes.POINT else None
