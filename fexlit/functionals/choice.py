"""Choose a functional by the name that a config gives."""

from dataclasses import dataclass
from typing import Literal

from fexlit.errors import require
from fexlit.functionals.eigen import LocalEigenvalue
from fexlit.functionals.functional import (
    Functional,
    LeastSquares,
    Normalised,
    Penalised,
    PointCounts,
)
from fexlit.functionals.paper_eigen import Rayleigh
from fexlit.functionals.variational import Ritz, Weak
from fexlit.problem.problem import Problem


@dataclass
class FunctionalSettings:
    """What the fits minimise.

    Args:
        name: `auto` is scaled least squares, or the local eigenvalue's variance for an
            eigenproblem. `paper` is what the paper uses for a problem of this kind.
        penalty: The weight of the conditions in `paper`, `ritz` and `rayleigh`; null is their own.
        interior_points: The points inside the domain, for the same three; null is their own.
        boundary_points: The points for each condition, for the same three; null is their own.
    """

    name: Literal["auto", "least_squares", "paper", "ritz", "weak", "rayleigh"] = "auto"
    penalty: float | None = None
    interior_points: int | None = None
    boundary_points: int | None = None

    def __post_init__(self) -> None:
        for key in ("penalty", "interior_points", "boundary_points"):
            value = getattr(self, key)
            require(value is None or value > 0, f"model.functional.{key} must be positive")


def natural_functional(problem: Problem) -> LeastSquares | LocalEigenvalue:
    """Return the default functional, which also judges the answers of all the others."""
    return LocalEigenvalue(problem) if problem.eigenvalue else LeastSquares(problem)


def choose_functionals(
    natural: LeastSquares | LocalEigenvalue, settings: FunctionalSettings
) -> tuple[Functional, Functional]:
    """Return the functionals for the search and for the fine-tuning."""
    problem, name = natural.problem, settings.name

    def or_given(penalty: float, interior: int, boundary: int) -> tuple[float, PointCounts]:
        counts = settings.interior_points or interior, settings.boundary_points or boundary
        return settings.penalty or penalty, PointCounts(*counts)

    is_plain = len(problem.unknowns) == 1 and not problem.domain.parameters
    require(
        is_plain or name in ("auto", "least_squares"),
        f"the {name} functional takes one unknown and no parameters; use 'auto'",
    )
    chosen: Functional = natural
    if name == "least_squares":
        require(not problem.eigenvalue, "least squares cannot find an eigenvalue; use 'auto'")
    elif name == "ritz":
        chosen = Ritz(problem, *or_given(1e4, 1024, 64))
    elif name == "weak":
        chosen = Weak(problem)
    elif name == "rayleigh" or (name == "paper" and problem.eigenvalue):
        chosen = Rayleigh(problem, *or_given(500, 10_000, 2_000))
    elif name == "paper" and {c.place.kind for c in problem.conditions} == {"average"}:
        penalty, counts = or_given(1, 2_000, 10_000)
        return Normalised(problem, counts), Penalised(problem, penalty, counts, counts.boundary)
    elif name == "paper":
        chosen = Penalised(problem, *or_given(100, 5_000, 1_000), average_points=10_000)
    return chosen, chosen
