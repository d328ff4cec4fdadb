"""Run comparisons side by side, and print ratios and peak memory."""

import argparse
from collections.abc import Callable

from benchmarks import (
    accuracy,
    brevity,
    controller,
    faults,
    gallery,
    readings,
    rivals,
    scaling,
    scoring,
)

SECTIONS: dict[str, Callable[[], None]] = {
    "accuracy": accuracy.main,
    "scoring": scoring.main,
    "rivals": rivals.main,
    "brevity": brevity.main,
    "unasked": scaling.unasked,
    "dimension": scaling.dimension,
    "uneven": scaling.uneven,
    "long": scaling.long_search,
    "ranks": scaling.ranks,
    "controller": controller.main,
    "readings": readings.main,
    "faults": faults.main,
    "gallery": gallery.main,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; by default all")
    chosen = parser.parse_args().sections or list(SECTIONS)
    if unknown := set(chosen) - set(SECTIONS):
        parser.error(f"no section is named {unknown.pop()}")
    for name in chosen:
        print(f"\n== {name}", flush=True)
        SECTIONS[name]()
