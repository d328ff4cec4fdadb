"""Random numbers for compiled code, from a seed that each batch of edits brings."""

import numpy as np

from fexlit.tapes.compiling import kernel
from fexlit.tapes.layout import Solver

# Knuth's linear congruential generator, of which only the high bits are used.
_MULTIPLIER, _INCREMENT = np.uint64(6364136223846793005), np.uint64(1442695040888963407)


@kernel
def uniform(solver: Solver) -> float:
    solver.seed = solver.seed * _MULTIPLIER + _INCREMENT
    return (solver.seed >> np.uint64(24)) * 2.0**-40


@kernel
def below(solver: Solver, count: int) -> int:
    return int(uniform(solver) * count)


@kernel
def about_one(solver: Solver, spread: float) -> float:
    """Return a positive number whose logarithm has about this standard deviation."""
    return np.exp(2 * spread * (uniform(solver) + uniform(solver) + uniform(solver) - 1.5))


@kernel
def either_sign(solver: Solver) -> float:
    return 1.0 if uniform(solver) < 0.5 else -1.0
