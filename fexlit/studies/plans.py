"""What each study runs: a list of trials, each a config and the figures to take from its result."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from fexlit.configuration import read_config, shipped_configs

Measures = Callable[[dict[str, Any]], Iterator[tuple[str, float | None]]]
PDE_DIMENSIONS = {
    "poisson": (10, 20, 30, 40, 50),
    "conservation": (5, 11, 17, 23, 29, 35, 41, 47, 53),
    "schrodinger": (6, 12, 18, 24, 30, 36, 42, 48),
}
# The ground energy of -u'' + (x^2 + 0.1 x^4) u on the line; a test recomputes it.
QUARTIC_ENERGY = 1.0652855095437


class Trial(NamedTuple):
    """One run for each seed. `measures` yields (quantity, value) from its result."""

    problem: str
    dim: int
    method: str
    layers: list[dict[str, Any]]
    measures: Measures


def _layer(name: str, dim: int) -> dict[str, Any]:
    return {"problem": {**read_config(shipped_configs()[name])["problem"], "dim": dim}}


def _paper(full: bool, steps: int, problem: str = "", dim: int = 0) -> list[dict[str, Any]]:
    """Return the paper's recipe; a reduced study shortens it."""
    layers = [read_config(shipped_configs()["paper"])]
    if not full:
        points = {"interior_points": 1000, "boundary_points": 200}
        shorter = {
            "stages": {"steps": steps},
            "finetune": {"iterations": 1000},
            "pool": {"capacity": 4},
        }
        return [*layers, {**shorter, "model": {"functional": points}}]
    if problem == "conservation" and dim >= 36:
        layers.append(
            {"model": {"functional": {"interior_points": 20_000, "boundary_points": 4000}}}
        )
    return layers


def _baseline(method: str, full: bool, **points: int) -> dict[str, Any]:
    reduced = {
        "iterations": 600,
        "interior_points": 500,
        "boundary_points": 200,
        "population": 300,
        "generations": 10,
    }
    return {"baselines": {"methods": [method], **(points if full else reduced)}}


def _last(key: str) -> Callable[[dict[str, Any]], Any]:
    """Return the reader of a figure: the baseline's if one ran, and otherwise FEX's."""
    return lambda result: (result["baselines"] or [result])[-1][key]


def _error(result: dict[str, Any]) -> Iterator[tuple[str, float | None]]:
    yield "error", _last("relative_l2")(result)
    yield "seconds", _last("seconds")(result)


def _eigenvalue(reference: float) -> Measures:
    def measures(result: dict[str, Any]) -> Iterator[tuple[str, float | None]]:
        value = _last("eigenvalue")(result)
        yield "error", None if value is None else abs(value / reference - 1)
        yield "eigenvalue", value
        yield "seconds", _last("seconds")(result)

    return measures


def _frequencies(result: dict[str, Any]) -> Iterator[tuple[str, float | None]]:
    for role, shares in result["operator_frequencies"].items():
        yield from ((f"{role} {name}", share) for name, share in shares.items())


def dimension(full: bool) -> Iterator[Trial]:
    """Error against dimension. Reduced, the baselines get the lowest dimension."""
    for name, dims in PDE_DIMENSIONS.items():
        for dim in dims:
            problem = _layer(name, dim)
            yield Trial(name, dim, "fex", [problem], _error)
            if full:
                yield Trial(name, dim, "fex_paper", [problem, *_paper(full, 0, name, dim)], _error)
            for method in ("nn", "fex_nn", "gp") if full or dim == dims[0] else ():
                yield Trial(name, dim, method, [problem, _baseline(method, full)], _error)


def operators(full: bool) -> Iterator[Trial]:
    """The operators in the pool after a search of the depth-3 tree with the paper's sets."""
    sets = _paper(True, 0)[0]["model"]["operators"]
    stage = {"trees": [3], "steps": 12, "rounds": 1, "early_stop": False}
    fast = {"model": {"operators": sets, "prior": False}, "stages": stage}
    for name, dims in PDE_DIMENSIONS.items():
        for dim in dims if full else dims[:1]:
            yield Trial(name, dim, "fex", [_layer(name, dim), fast], _frequencies)
            if full:
                yield Trial(
                    name,
                    dim,
                    "fex_paper",
                    [_layer(name, dim), *_paper(full, 0, name, dim)],
                    _frequencies,
                )


def depth(full: bool) -> Iterator[Trial]:
    """Error against the depth of the tree, for the Poisson equation without the square."""
    sets = _paper(True, 0)[0]["model"]["operators"]
    sets = {
        kind: [name for name in sets[kind] if name != "square"]
        for kind in ("unary", "leaf", "binary")
    }
    for dim in PDE_DIMENSIONS["poisson"] if full else (10,):
        for level in (2, 3, 4, 6, 8):
            stage = {"trees": [level], "steps": 5000 if full else 20}
            layers = [*_paper(full, 20), {"model": {"operators": sets}, "stages": stage}]
            yield Trial("poisson", dim, f"depth_{level}", [_layer("poisson", dim), *layers], _error)


def eigenvalue(full: bool) -> Iterator[Trial]:
    """The quartic oscillator's smallest eigenvalue."""
    points = {"interior_points": 500_000, "boundary_points": 100_000}
    for dim in (10, 12, 14, 16, 18):
        problem, measures = _layer("quartic-oscillator", dim), _eigenvalue(QUARTIC_ENERGY * dim)
        search = [problem, {"trainer": {"max_steps": 300 if full else 10}}]
        yield Trial("quartic", dim, "fex", search, measures)
        if full:
            recipe = [problem, *_paper(full, 0), {"model": {"functional": points}}]
            yield Trial("quartic", dim, "fex_paper", recipe, measures)
        brief = [problem, {"trainer": {"max_steps": 1}}]
        yield Trial("quartic", dim, "nn", [*brief, _baseline("nn", full, **points)], measures)


def iteration(full: bool) -> Iterator[Trial]:
    """The harmonic oscillator's eigenvalue, before and after the alternating iteration."""
    for dim in (2, 4, 6, 8, 10):
        problem, measures = _layer("harmonic-oscillator", dim), _eigenvalue(dim)
        yield Trial("harmonic", dim, "fex", [problem], measures)
        iterated = [problem, *_paper(full, 20), {"finetune": {"alternations": 10}}]
        yield Trial("harmonic", dim, "fex_iterated", iterated, measures)
        yield Trial("harmonic", dim, "nn", [problem, _baseline("nn", full)], measures)


PLANS = {plan.__name__: plan for plan in (dimension, operators, depth, eigenvalue, iteration)}
