"""Open the stages of the default search: which shapes and moves the policy may choose next."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from fexlit.fitting.candidate import Candidate
from fexlit.search.course import Lead, Standing, Step
from fexlit.search.stage import Opening, Stage
from fexlit.search.trees.archive import Archive, Entry
from fexlit.search.trees.moves import MOVES
from fexlit.search.trees.shapes import Shape
from fexlit.trees.tree import CONSTANT, Tree

# The steps after which the second and the third stage open.
_STAGE_STEPS = (2, 6)
# In turn, the number of functions in the formula that is edited.
_CLASSES = (1, 2, 2, 3, 2, 3, 1, 2, 4, 3, 2, 5)
# A step has gained if it beat everything known by this many decades.
_NOTABLE_GAIN = 0.1
_LONG_IDLE = 4
# The nominal seconds that trees earn for each decade that they gain.
_WORK_FOR_A_DECADE = 0.6
# How many tries a shape takes to be searched through, by the number of its open nodes.
_TRIES_NEEDED = (0.2, 1.0, 4.0, 6.0)
# A large prior puts a shape first. Once tried it keeps this much, or after the first stage a share.
_PRIOR_ONCE_TRIED, _SHARE_ONCE_TRIED = 3.0, 0.12


class Repertoire(Lead):
    """The shapes, the formulas that they may grow from, and how often each pair was tried."""

    def __init__(self, family: str, shapes: list[Shape]) -> None:
        self.family, self.shapes = family, shapes
        self.archive = Archive()
        self.tries: Counter[str] = Counter()
        self.steps = self.idle_steps = 0

    @property
    def level(self) -> int:
        return sum(self.steps >= steps for steps in _STAGE_STEPS)

    def number_after(self, last: Stage, is_new: bool, has_company: bool) -> int:
        return self.level + has_company

    def record(self, step: Step) -> float:
        stage, tried, fresh, *_ = step
        self.tries.update(opening.key for opening in tried)
        edited = Counter(opening.key.partition(" ")[0] for opening in tried)
        for entry in self.archive.entries:
            entry.visits += edited[entry.key]
        # A bare polynomial approximates anything, which says nothing about a closed form.
        fresh = [candidate for candidate in fresh if candidate.functions]
        gain = max([0.0, *map(stage.known.gain, fresh)])
        self.archive.offer(fresh)
        alive = {"", *[entry.key for entry in self.archive.entries]}
        self.tries = Counter({k: n for k, n in self.tries.items() if k.partition(" ")[0] in alive})
        self.steps += 1
        self.idle_steps = 0 if gain > _NOTABLE_GAIN else self.idle_steps + 1
        return _WORK_FOR_A_DECADE * min(gain, 2) if self.level > 1 else 0.0

    def next_stage(self, standing: Standing) -> Stage:
        """Return the stage with what is on offer in the next step."""
        wanted = _CLASSES[(self.steps - _STAGE_STEPS[0]) % len(_CLASSES)] if self.level else 0
        entries = (self.archive.next_to_edit(n, standing.prune) for n in range(wanted, 0, -1))
        entry = next(filter(None, entries), None)
        openings = tuple(self._openings(entry, standing))
        state = ("gaining", "idle", "stuck")[(self.idle_steps > 0) + (self.idle_steps > _LONG_IDLE)]
        return Stage(
            self.family, CONSTANT, openings=openings, state=(state,), known=self.archive.known
        )

    def _openings(self, entry: Entry | None, standing: Standing) -> Iterator[Opening]:
        origins = _origins(entry.candidate, standing) if entry else {}
        for number, (name, tree, stage, prior) in enumerate(self.shapes):
            move = tree.move()
            if stage > self.level:
                continue
            if move is None:
                tries = self.tries[key := f" {name}"]
                kept = max(min(prior, _PRIOR_ONCE_TRIED), _SHARE_ONCE_TRIED * prior if stage else 0)
                weight = kept if tries else prior
                traits = (f"tried {min(tries, 2)} False",)
                yield Opening(tree, None, weight * _unspent(tree, tries), traits, key)
            elif entry and (sites := origins.get(move)):
                tries, found = self.tries[key := f"{entry.key} {name}"], entry.candidate
                # Formulas start at different sites, since most are left before all are tried.
                origin = sites[(tries + number + found.formula.rank) % len(sites)]
                rounds = tries // len(sites)
                seen = (f"tried {min(rounds, 2)} True", f"{move} from {found.functions}")
                yield Opening(tree, origin, prior * _unspent(tree, rounds), seen, key)

    def state_dict(self) -> dict[str, Any]:
        counts = {"steps": self.steps, "idle_steps": self.idle_steps}
        return counts | {"archive": self.archive.to_data(), "tries": dict(self.tries)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.steps, self.idle_steps = state["steps"], state["idle_steps"]
        self.tries = Counter(state["tries"])
        # Format 2 counted the shapes by their place in the list.
        for key, count in state.get("tries_by_place", {}).items():
            formula, _, place = key.partition(" ")
            if int(place) < len(self.shapes):
                self.tries[f"{formula} {self.shapes[int(place)].name}"] = count
        self.archive.load(state["archive"])


def _origins(found: Candidate, standing: Standing) -> dict[str, list[Candidate]]:
    """Return what each move that applies to a formula may grow from."""
    return {
        name: move.origins(found)
        for name, move in MOVES.items()
        if found.constants <= move.max_constants
        and (move.shortens or found.loss >= standing.exact_loss)
    }


def _unspent(tree: Tree, tries: int) -> float:
    """Return the share of its prior that a shape keeps after some tries."""
    # A shape with a fixed function has no operator to choose, but needs luck in its starts.
    choices = max(len(tree.open_kinds()), any(node.kind == "unary" for node in tree.inorder()))
    return (1 + tries / _TRIES_NEEDED[min(choices, len(_TRIES_NEEDED) - 1)]) ** -2
