"""Keep the best few tapes of each cost. A long formula can approximate anything, so only among
equals does a lower loss hint at a closed form.
"""

import numpy as np

from fexlit.tapes.compiling import entry
from fexlit.tapes.loops import Vector

# Losses this close belong to one function, and below the second they are all rounding.
_TWINS, EXACT = 0.01, 1e-28
# A tape is not kept if a cheaper one has this much less loss.
_OUTCLASSED = 1e3
_MOST_GAIN = 4.0


@entry
def admit(members: np.ndarray, tapes: np.ndarray, gains: Vector, bars: Vector) -> None:
    """File tapes in `members`, which has a row for each cost, and an infinite loss where empty.

    `gains` gets the decades by which each beats all that cost no more, which may be negative, or
    minus infinity if it is not kept. `bars` gets the loss that a tape of each cost must now beat.
    """
    costs, places = members.shape
    for k in range(len(tapes)):
        tape, gains[k] = tapes[k], -np.inf
        if not (tape.cost < costs and tape.loss < bars[tape.cost]):
            continue
        loss, best, is_known, worst = max(tape.loss, EXACT), np.inf, False, 0
        for cost in range(costs):
            for place in range(places):
                rival = members[cost, place]
                if abs(rival.loss - loss) < _TWINS * loss:
                    is_known |= cost <= tape.cost
                    rival.loss = rival.loss if is_known else np.inf
                best = min(best, rival.loss) if cost <= tape.cost else best
        for place in range(places):
            if members[tape.cost, place].loss > members[tape.cost, worst].loss:
                worst = place
        if not is_known and loss < members[tape.cost, worst].loss:
            members[tape.cost, worst] = tape
            members[tape.cost, worst].loss = loss
            gains[k] = min(np.log10(best / loss), _MOST_GAIN)
    best = np.inf
    for cost in range(costs):
        bar = 0.0
        for place in range(places):
            member = members[cost, place]
            member.loss = member.loss if member.loss < _OUTCLASSED * best else np.inf
            bar = max(bar, member.loss)
        bars[cost] = min(bar, _OUTCLASSED * best)
        for place in range(places):
            best = min(best, members[cost, place].loss)
