"""Sample an eigenproblem where its ground state lives.

In many dimensions nearly all uniform points fall where the eigenfunction is negligible. So a
product of Gaussians, pinned to zero at Dirichlet walls, is tuned to lower the Rayleigh quotient,
and points are drawn from its square.
"""

from dataclasses import replace
from functools import cache

import numpy as np

from fexlit.expression import nodes
from fexlit.expression.calculus import substitute
from fexlit.expression.nodes import Coordinate, Node
from fexlit.expression.program import compiled
from fexlit.expression.vectors import product_over
from fexlit.functionals.wells import points_below
from fexlit.geometry import sampling
from fexlit.geometry.domain import Domain, Marginal
from fexlit.problem.conditions import Condition
from fexlit.seeding import generator

_GRID = 513
# Other wells that are tried, if they lie this many widths of a Gaussian from each earlier one.
_MOST_WELLS, _APART = 6, 5


def _walls(axis: Coordinate, domain: Domain, conditions: list[Condition]) -> list[float]:
    """Return the finite bounds of an axis at which u = 0."""
    sides = {
        side
        for c in conditions
        if nodes.split_coefficient(c.form)[1] is nodes.U
        for side in (0, 1)
        if c.place.kind == "boundary" or c.place == ("face", axis, side)
    }
    bounds = [float(domain.limits[side, axis.column]) for side in sorted(sides)]
    return [bound for bound in bounds if np.isfinite(bound)]


def _marginal(limits: np.ndarray, walls: list[float], center: float, width: float) -> Marginal:
    center_inside = np.clip(center, *limits)
    low, high = np.clip(center_inside + 8 * width * np.array([-1, 1]), *limits)
    grid = np.linspace(low, high, _GRID)
    logs = -(((grid - center) / width) ** 2) / 2
    density = np.exp(logs - logs.max())
    for wall in walls:
        density *= ((grid - wall) / np.abs(grid - wall).max()) ** 2
    return Marginal.of(grid, density)


def focus(domain: Domain, conditions: list[Condition], local_eigenvalue: Node) -> Domain:
    """Return the domain with a density close to the square of the ground state."""
    if domain.is_ball:
        dirichlet = any(c.place.kind == "boundary" and c.form is nodes.U for c in conditions)
        return replace(domain, vanishing=dirichlet)
    if domain.cut and domain.is_bounded:
        return domain  # The Gaussian knows only the box's walls, and would move out of the cut.
    walls = [_walls(axis, domain, conditions) for axis in domain.axes]
    limits = [domain.limits[:, axis.column] for axis in domain.axes]
    trial = nodes.ONE
    for k, axis in enumerate(domain.axes):
        x = nodes.coordinate(axis)
        factor = nodes.call(
            "exp", -(((x - nodes.parameter(2 * k)) / nodes.parameter(2 * k + 1)) ** 2) / 4
        )
        for wall in walls[k]:
            factor *= (x - wall) / float(domain.half_widths[axis.column])
        trial *= product_over(factor, axis.size) if axis.size else factor
    program = compiled(substitute(local_eigenvalue, trial))
    count = sampling.affordable(domain, 1024, 20_000)

    def with_density(values: tuple[float, ...], widening: float = 1.0) -> Domain:
        marginals = {
            axis: _marginal(limits[k], walls[k], values[2 * k], values[2 * k + 1] * widening)
            for k, axis in enumerate(domain.axes)
        }
        return replace(domain, marginals=marginals, vanishing=True)

    @cache
    def quotient(values: tuple[float, ...]) -> float:
        points = sampling.uniform(with_density(values), count, generator("focus"))
        with np.errstate(all="ignore"):
            mean = float(program.on_arrays(points, None, np.array([[values]]))[0].mean())
        return mean if np.isfinite(mean) else np.inf

    free = [k for k, pair in enumerate(limits) if len(walls[k]) == 2 or np.isinf(pair).any()]

    def tuned(centre: np.ndarray) -> tuple[float, ...]:
        values = [
            float(v[domain.columns(a)].mean())
            for a in domain.axes
            for v in (centre, domain.half_widths)
        ]

        def improve(position: int, options: list[float]) -> None:
            tried = [(*values[:position], option, *values[position + 1 :]) for option in options]
            values[:] = sorted([tuple(values), *tried], key=quotient)[0]

        for k in free:
            decades = np.arange(-12, 13) if np.isinf(limits[k]).any() else np.arange(-2, 1)
            improve(2 * k + 1, list(values[2 * k + 1] * 10.0**decades))
        for ratio in (3.0, 2.0, 1.4, 1.2, 1.1):
            for k in free:
                improve(2 * k + 1, [values[2 * k + 1] * ratio, values[2 * k + 1] / ratio])
                shift = values[2 * k + 1] * ratio**2 / 2
                improve(2 * k, [values[2 * k] - shift, values[2 * k] + shift])
        return tuple(values)

    # A Gaussian settles in the nearest well, so each other well that may be lower gets one too.
    settled = [tuned(domain.middle)]
    wells = points_below(substitute(local_eigenvalue, nodes.ONE), quotient(settled[0]), domain)
    sizes = [axis.size or 1 for axis in domain.axes]
    while len(settled) <= _MOST_WELLS:
        centres, widths = (np.repeat(settled[-1][k::2], sizes) for k in (0, 1))
        wells = wells[np.sqrt(np.mean(((wells - centres) / widths) ** 2, axis=1)) > _APART]
        if not len(wells):
            break
        settled.append(tuned(wells[0]))
        wells = wells[1:]
    # Tails that are a little too wide cost little; too narrow, they leave the fit unchecked there.
    return with_density(min(settled, key=quotient), 1 + 0.6 / domain.width**0.5)
