"""The best formula of each cost that any island has found, until it is handed to the run's pool."""

from collections.abc import Iterable
from typing import Any

from fexlit.expression.storage import from_data, to_data
from fexlit.search.edits.expedition import Draft

# A draft is worth a loss on fresh points if it brings that of those before down to this share.
_WORTH_HANDING = 0.3


class Front:
    """Drafts from cheap to dear, each better than the last, with losses on one scale."""

    def __init__(self) -> None:
        self.drafts: list[Draft] = []
        self.handed: list[tuple[int, float]] = []

    def offer(self, fresh: Iterable[Draft]) -> None:
        ranked, self.drafts = sorted([*self.drafts, *fresh], key=lambda d: (d.cost, d.loss)), []
        for draft in ranked:
            if not self.drafts or draft.loss < self.drafts[-1].loss:
                self.drafts.append(draft)

    def _gain(self, draft: Draft) -> float:
        rivals = [loss for cost, loss in self.handed if cost <= draft.cost]
        return draft.loss / min(rivals, default=1e30)

    def take(self, floor: float) -> Draft | None:
        """Return the draft that gains most on those taken before, if any gains enough."""
        usable = [d for k, d in enumerate(self.drafts) if not k or self.drafts[k - 1].loss > floor]
        best = min(usable, key=self._gain, default=None)
        if best is None or self._gain(best) > _WORTH_HANDING:
            return None
        kept = [(cost, loss) for cost, loss in self.handed if cost < best.cost or loss < best.loss]
        self.handed = [*kept, (best.cost, best.loss)]
        return best

    def state_dict(self) -> dict[str, Any]:
        return {"drafts": list(map(draft_to_data, self.drafts)), "handed": list(self.handed)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.drafts, self.handed = list(map(draft_from_data, state["drafts"])), state["handed"]


def draft_to_data(draft: Draft) -> list[Any]:
    return [to_data(draft.formula), draft.loss, draft.cost]


def draft_from_data(stored: list[Any]) -> Draft:
    return Draft(from_data(stored[0]), *stored[1:])
