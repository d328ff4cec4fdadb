"""The figure of each study, from the rows of its CSV."""

from collections import defaultdict

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fexlit.results.plots import BLUE, picture

Rows = list[dict[str, str]]
# An error of exactly zero is drawn here.
_FLOOR = 1e-17


def draw_study(study: str, rows: Rows) -> bytes:
    problems = list(dict.fromkeys(row["problem"] for row in rows))
    panel = {"operators": _frequencies, "depth": _by_depth}.get(study, _by_dimension)

    def draw(figure: Figure) -> None:
        for axes, problem in zip(
            figure.subplots(1, len(problems), squeeze=False)[0], problems, strict=True
        ):
            panel(axes, [row for row in rows if row["problem"] == problem])
            axes.set_title(problem)

    return picture(draw, width=max(5.0, 3.3 * len(problems)), height=3.4)


def _error_curves(axes: Axes, errors: list[tuple[str, int, str]], xlabel: str) -> None:
    """Draw the median over seeds, and their range, for each (curve, position, value)."""
    curves: dict[str, dict[int, list[float]]] = defaultdict(lambda: defaultdict(list))
    for curve, position, value in errors:
        curves[curve][position].append(max(float(value), _FLOOR))
    for label, points in sorted(curves.items()):
        positions = sorted(points)
        low, middle, high = np.array([np.quantile(points[p], [0, 0.5, 1]) for p in positions]).T
        axes.errorbar(
            positions, middle, [middle - low, high - middle], marker="o", markersize=4, label=label
        )
    axes.set(yscale="log", xlabel=xlabel, ylabel="relative error")
    axes.legend(frameon=False)


def _by_dimension(axes: Axes, rows: Rows) -> None:
    errors = [(r["method"], int(r["dim"]), r["value"]) for r in rows if r["quantity"] == "error"]
    _error_curves(axes, errors, "dimension")


def _by_depth(axes: Axes, rows: Rows) -> None:
    chosen = [row for row in rows if row["quantity"] == "error"]
    errors = [
        (f"d = {r['dim']}", int(r["method"].removeprefix("depth_")), r["value"]) for r in chosen
    ]
    _error_curves(axes, errors, "depth of the tree")


def _frequencies(axes: Axes, rows: Rows) -> None:
    runs = len({(row["dim"], row["method"], row["seed"]) for row in rows})
    shares: dict[str, float] = defaultdict(float)
    for row in rows:
        shares[row["quantity"]] += float(row["value"]) / runs
    ordered = sorted(shares, key=lambda name: (name.split()[0], shares[name]))
    axes.barh(ordered, [shares[name] for name in ordered], color=BLUE)
    axes.set(xlabel="share of the pool", xlim=(0, 1))
