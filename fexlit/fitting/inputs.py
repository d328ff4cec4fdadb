"""Choose what the leaves of a tree see of a problem."""

from functools import lru_cache

from fexlit.expression.nodes import Coordinate
from fexlit.functionals.sampled import SampledProblem
from fexlit.suggesting.fronts import find_fronts
from fexlit.suggesting.leaves import modes_among, statement_parts
from fexlit.suggesting.scales import parameter_scales
from fexlit.trees.inputs import Inputs

# Up to this dimension, each component of x gets a weight of its own from the start.
_FEW_COMPONENTS = 3
_MAX_LEVELS = 8


@lru_cache(maxsize=4)
def leaf_inputs(sampled: SampledProblem) -> Inputs:
    domain, hints = sampled.functional.domain, sampled.hints
    vector = next((axis for axis in domain.axes if axis.size), None)
    components = hints.components
    if vector and 1 < vector.size <= _FEW_COMPONENTS and not hints.is_symmetric:
        positions = range(1, vector.size + 1)
        components = tuple(Coordinate(f"x{k}", vector.column + k - 1, 0, k) for k in positions)
    scalars = (*[axis for axis in domain.axes if not axis.size], *components)
    axes = [*scalars, *([Coordinate("x1", vector.column, 0, 1)] if vector else [])]
    lower, upper = domain.extent.tolist()
    ranges = tuple((axis, lower[axis.column], upper[axis.column]) for axis in axes)
    problem = sampled.functional.problem
    levels = tuple(dict.fromkeys(c.surface for c in problem.interfaces if c.surface))[:_MAX_LEVELS]
    parts = statement_parts(problem, hints.from_statement)
    return Inputs(
        scalars,
        vector,
        hints.profiles,
        ranges,
        parts,
        levels,
        modes_among(parts, domain),
        domain.time,
        *find_fronts(problem.about(0), sampled.functional.amplitudes[0]),
        len(problem.unknowns),
        domain.parameters,
        parameter_scales(problem),
    )
