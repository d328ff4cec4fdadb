"""The pictures in a report."""

import io
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fexlit.geometry import sampling
from fexlit.geometry.domain import Domain
from fexlit.seeding import generator

Field = Callable[[np.ndarray], np.ndarray]
BLUE, GREY = "#2563a8", "#8a8f98"
STYLE = {
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "axes.formatter.limits": (-3, 5),
    "text.parse_math": True,
    "text.usetex": False,
}
_SMALLEST, HEIGHT, _MOST_MATRICES = 1e-34, 3.1, 3


def picture(draw: Callable[[Figure], None], width: float = 8.4, height: float = HEIGHT) -> bytes:
    """Return a PNG of what `draw` puts on a figure."""
    with rc_context(STYLE), np.errstate(all="ignore"):  # type: ignore[arg-type]
        figure = Figure(figsize=(width, height), dpi=130, layout="constrained")
        draw(figure)
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", metadata={"Software": None})
    return buffer.getvalue()


def _inside(domain: Domain, field: Field, points: np.ndarray) -> np.ndarray:
    values = field(points)
    return np.where(domain.contains(points) & np.isfinite(values), values, np.nan)


def _panels(figure: Figure, fields: dict[str, Field]) -> Iterator[tuple[Axes, str, Field]]:
    (row,) = figure.subplots(1, len(fields), squeeze=False)
    return zip(row, fields, fields.values(), strict=True)


def _slice_origin(domain: Domain) -> np.ndarray:
    """Return a point off the middle, where symmetric solutions often vanish."""
    signs = np.resize([1, -1], domain.width)
    shrink = domain.width**-0.5 if domain.is_ball else 1
    return domain.middle + 0.23 * shrink * signs * domain.half_widths


def draw_fields(
    figure: Figure, domain: Domain, fields: dict[str, Field], flaws: Sequence[str] = ()
) -> None:
    """Draw curves, or maps over two of the coordinates. The `flaws` are centred on zero."""
    names = domain.variables
    for axes, title, field in _panels(figure, fields):
        axes.set_title(title)
        is_flaw = title in flaws
        if domain.width == 1:
            points = np.linspace(domain.extent[0], domain.extent[1], 600)
            axes.plot(
                points,
                _inside(domain, field, points),
                color=BLUE,
                linewidth=0.8 if is_flaw else 1.6,
            )
            axes.set_xlabel(names[0])
            continue
        across, up = _plane(domain)
        side = int(sampling.affordable(domain, 160**2, 1_500_000) ** 0.5)
        grid = np.meshgrid(
            *[np.linspace(domain.extent[0, c], domain.extent[1, c], side) for c in (across, up)]
        )
        points = np.tile(_slice_origin(domain), (side**2, 1))
        points[:, across], points[:, up] = (part.ravel() for part in grid)
        values = np.ma.masked_invalid(_inside(domain, field, points).reshape(side, side))
        peak = float(np.abs(values.filled(0)).max()) or 1e-17
        colours: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -peak, "vmax": peak} if is_flaw else {}
        figure.colorbar(axes.pcolormesh(*grid, values, shading="nearest", **colours), ax=axes)
        axes.set(xlabel=names[across], ylabel=names[up])
        if not domain.is_box:
            axes.set_aspect("equal" if {across, up} <= set(domain.space) else "auto")


def _plane(domain: Domain) -> tuple[int, int]:
    """Return the columns of a map: space across and time upwards, and parameters if need be."""
    time = [domain.time.column] if domain.time else []
    parameters = [axis.column for axis in domain.parameters]
    columns = [*domain.space[:1], *time, *domain.space[1:], *parameters]
    return int(columns[0]), int(columns[1])


def draw_slices(figure: Figure, domain: Domain, fields: dict[str, Field]) -> None:
    """Draw each field along the diagonal of the domain, where all coordinates move together."""
    shrink = len(domain.space) ** -0.5 if domain.is_ball else 1.0
    position = np.linspace(-1, 1, sampling.affordable(domain, 400, 500_000))
    points = domain.middle + shrink * position[:, None] * domain.half_widths
    for axes, title, field in _panels(figure, fields):
        column = _plane(domain)[0]
        axes.plot(points[:, column], _inside(domain, field, points), color=BLUE)
        axes.set(title=title, xlabel=f"{domain.variables[column]}, along the diagonal")


def draw_region(figure: Figure, domain: Domain, fields: dict[str, Field]) -> None:
    """Draw each field against time, at random points: a slice would miss so thin a region."""
    assert domain.time is not None
    points = sampling.uniform(domain, sampling.affordable(domain, 800, 500_000), generator("plot"))
    for axes, title, field in _panels(figure, fields):
        axes.scatter(points[:, domain.time.column], field(points), s=4, color=BLUE, alpha=0.6)
        axes.set(title=title, xlabel=domain.time.name)


def draw_arrays(figure: Figure, arrays: dict[str, np.ndarray]) -> None:
    """Draw the vectors as the rows of one map, each scaled by itself, and the first matrices."""
    maps = {name: entries for name, entries in arrays.items() if entries.ndim == 2}
    maps = dict(list(maps.items())[:_MOST_MATRICES])
    if rows := {name: entries for name, entries in arrays.items() if entries.ndim == 1}:
        title = " to ".join(dict.fromkeys([next(iter(rows)), list(rows)[-1]])) + ", scaled"
        maps[title] = np.array([row / (np.abs(row).max() or 1) for row in rows.values()])
    (panels,) = figure.subplots(1, len(maps), squeeze=False)
    for axes, (name, entries) in zip(panels, maps.items(), strict=True):
        peak, (height, width) = np.abs(entries).max(), entries.shape
        ends = (0.5, width + 0.5, height + 0.5, 0.5)
        shown = axes.imshow(entries, "RdBu_r", vmin=-peak, vmax=peak, extent=ends, aspect="auto")
        figure.colorbar(shown, ax=axes)
        axes.set(title=name, xlabel="i")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))


def draw_readings(
    figure: Figure, domain: Domain, name: str, field: Field, readings: tuple[np.ndarray, np.ndarray]
) -> None:
    """Draw readings with the formula, and what is left of them, against time or else space."""
    (points, values), (both, left) = readings, figure.subplots(1, 2)
    column, found = domain.time.column if domain.time else 0, field(points)
    if points.shape[1] == 1:
        line = np.linspace(domain.extent[0, :1], domain.extent[1, :1], 600)
        both.plot(line, field(line), color=BLUE)
        both.scatter(points, values, s=12, color="black", zorder=3)
        both.set(title=f"{name} and its readings", xlabel=domain.variables[0])
    else:
        both.axline((found[0], found[0]), slope=1, color=BLUE)
        both.scatter(found, values, s=12, color="black", zorder=3)
        both.set(title=f"Readings of {name}", xlabel="the formula at the same point")
    left.axhline(0, color=BLUE)
    left.scatter(points[:, column], values - found, s=12, color="black", zorder=3)
    left.set(title="Reading less formula", xlabel=domain.variables[column])


def _loss_axis(axes: Axes, losses: list[float]) -> np.ndarray:
    axes.set_ylabel("loss")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if min(losses, default=0) < 0:
        return np.array(losses)
    axes.set_yscale("log")
    return np.maximum(losses, _SMALLEST)


def draw_search(figure: Figure, result: dict[str, Any]) -> None:
    """Draw the best loss by step with the stages shaded, and accuracy against size."""
    progress, front = figure.subplots(1, 2)
    history = [entry for entry in result["history"] if entry[2] is not None]
    steps = [entry[0] for entry in history]
    losses = _loss_axis(progress, [entry[2] for entry in history])
    progress.step(steps, losses, where="post", color=BLUE, marker="." if len(steps) < 40 else "")
    starts: dict[int, int] = {}
    for step, stage, _ in history:
        starts.setdefault(stage, step)
    edges = [*starts.values(), result["steps"] + 1]
    for start, end in list(zip(edges, edges[1:], strict=False))[1::2][:150]:
        progress.axvspan(start - 0.5, end - 0.5, color=GREY, alpha=0.15, linewidth=0)
    progress.set(title="Best loss; every other stage is shaded", xlabel="step")
    by_error = all(row["error_estimate"] is not None for row in result["table"])
    key = "error_estimate" if by_error else "loss"
    table = [row for row in result["table"] if row[key] is not None]
    losses = _loss_axis(front, [row[key] for row in table])
    front.set_ylabel("estimated error" if by_error else "loss")
    front.step([row["size"] for row in table], losses, where="post", color=BLUE, marker="o")
    front.set(title="Accuracy against size", xlabel="size")
