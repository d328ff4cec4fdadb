"""The ways to grow an expansion. Each returns a larger outline, or None where it has no use."""

from collections.abc import Callable
from dataclasses import dataclass

from fexlit.search.family import Move, by_name
from fexlit.trees.expansion import Outline

_FIRST_WAVES, _MOST_WAVES, _MOST_TIMES, _MOST_HASTE = 6, 48, 16, 64


@dataclass(frozen=True)
class Growth(Move):
    """`grow` is given an outline, and whether the problem has a time."""

    prior: float
    grow: Callable[[Outline, bool], Outline | None]


def _form(outline: Outline, _: bool) -> Outline | None:
    return None if outline.has_form else outline._replace(has_form=True)


def _waves(outline: Outline, _: bool) -> Outline | None:
    waves = max(_FIRST_WAVES, round(1.6 * outline.waves))
    return outline._replace(waves=waves) if waves <= _MOST_WAVES else None


def _times(outline: Outline, is_timed: bool) -> Outline | None:
    times = outline.times + 2
    return outline._replace(times=times) if is_timed and times <= _MOST_TIMES else None


def _haste(outline: Outline, is_timed: bool) -> Outline | None:
    haste = 3 * outline.haste + 2
    return outline._replace(haste=haste) if is_timed and haste <= _MOST_HASTE else None


def _all(outline: Outline, is_timed: bool) -> Outline | None:
    """Where several things are lacking, more of any one alone may gain nothing."""
    grown = outline
    for grow in (_waves, _times, _haste):
        grown = grow(grown, is_timed) or grown
    return grown if is_timed and grown != outline else None


GROWTHS = by_name(
    Growth("quadratic form", 3.0, _form),
    Growth("functions of components", 2.0, _waves),
    Growth("functions of time", 3.0, _times),
    Growth("faster start", 2.0, _haste),
    Growth("all of these", 0.1, _all),
)
# This move grows another line of formulas, the data with moving constants.
MOVING = Move("moving data")
