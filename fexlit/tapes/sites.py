"""Where in a tape an edit applies."""

from fexlit.tapes.algebra import parent_of
from fexlit.tapes.chance import below
from fexlit.tapes.compiling import kernel
from fexlit.tapes.layout import ADD, EXP, FIXED, JOIN, LEAF, POW, Solver, Tape

PLACES = ("root", "term", "argument", "leaf", "anywhere")
ROOT, TERM, ARGUMENT, VARIABLE, ANYWHERE, FUNCTION, VARYING = range(7)


@kernel
def _is_at(tape: Tape, node: int, place: int) -> bool:
    code, parent = tape.codes[node], parent_of(tape, node)
    above = tape.codes[parent] if parent >= 0 else JOIN
    if code == JOIN or (code <= FIXED and POW <= above < EXP):
        return False
    if place == ROOT:
        return above == JOIN
    if place == TERM:
        return code != ADD and (above == ADD or above == JOIN)
    if place == ARGUMENT:
        return above >= POW
    if place == VARIABLE:
        return code == LEAF
    if place == FUNCTION:
        return code >= POW
    return place == ANYWHERE or code > FIXED


@kernel
def draw_site(solver: Solver, tape: Tape, place: int, first: int, end: int) -> int:
    """Return one of some nodes that is at a kind of place, or -1 if none is."""
    for attempt in range(12 + end - first):
        node = first + (below(solver, end - first) if attempt < 12 else attempt - 12)
        if node < end and _is_at(tape, node, place):
            return node
    return -1
