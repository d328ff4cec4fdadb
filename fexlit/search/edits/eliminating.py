"""Search for one unknown of a system, with what has been found for the others put in."""

from collections.abc import Iterator
from dataclasses import replace

from fexlit.expression import nodes
from fexlit.expression.calculus import substitute
from fexlit.expression.nodes import UNKNOWN, Node
from fexlit.expression.systems import joined
from fexlit.search.edits.tasks import Clues, Task

# The others' constants are right to about this share, and no further.
_FLOOR, _SHARE = 1e-20, 4.0


def _others(clues: Clues) -> list[Node | None]:
    """Return what has been found for each unknown. Values on a closed boundary say enough."""
    unknowns, is_steady = range(clues.kit.unknowns), clues.kit.problem.domain.time is None
    sources = ("guide", "given") if is_steady else ("guide",)
    return [next(filter(None, (clues.found(f"{s} {k}") for s in sources)), None) for k in unknowns]


def last_unknown(clues: Clues) -> Iterator[Task]:
    kit, found = clues.kit, _others(clues)
    if kit.unknowns > 1 and found.count(None) == 1:
        others = joined([formula or nodes.U for formula in found])
        blocks = [replace(block, form=substitute(block.form, others)) for block in kit.blocks]
        blocks = [block for block in blocks if block.form.flags & UNKNOWN]
        if blocks and (target := kit.target(blocks, unknowns=1)):
            yield Task("last unknown", kit, target, _FLOOR, _SHARE, found.index(None))


def completed(clues: Clues) -> Iterator[Node]:
    found, last = _others(clues), clues.found("last unknown")
    if clues.kit.unknowns > 1 and any(found):
        yield joined([formula or last or nodes.number(1.0) for formula in found])
