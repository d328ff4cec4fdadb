"""The files that a problem names. Their numbers are kept with it, so a run outlives the files."""

import base64
import binascii
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fexlit.errors import FexlitError, excerpt, require
from fexlit.expression.interpolants import register
from fexlit.tables import read_curve, read_matrix, read_readings


class Attachments:
    """Matrices, tables and readings by the names of their files.

    Args:
        kept: What `to_data` returned in an earlier run, or the folder in which to look for files.
    """

    def __init__(self, kept: object = None) -> None:
        usable = kept is None or isinstance(kept, Mapping | str | Path)
        require(usable, "problem.files: expected the folder that holds the problem's files")
        self._folder = Path(kept) if isinstance(kept, str | Path) else Path()
        self._kept = dict(kept) if isinstance(kept, Mapping) else {}
        self._tables: dict[str, np.ndarray] = {}
        self._degrees: dict[str, int] = {}

    def read(self, name: str) -> np.ndarray:
        name = name.strip()
        if name not in self._tables:
            kept = self._kept.get(name)
            self._tables[name] = _decoded(kept, name) if kept else read_matrix(self._folder / name)
        return self._tables[name]

    def read_readings(
        self, name: str, variables: Sequence[str], unknowns: Sequence[str]
    ) -> np.ndarray:
        if kept := self._kept.get(name):
            self._tables[name] = _decoded(kept, name, len(variables) + len(unknowns))
        else:
            self._tables[name] = read_readings(self._folder / name, variables, unknowns)
        return self._tables[name]

    def read_columns(self, file: str, argument: str, value: str, degree: int) -> np.ndarray:
        key = f"{value} in {file.strip()}"
        if kept := self._kept.get(key):
            self._tables[key] = _decoded(kept, key, 2)
        elif key not in self._tables:
            self._tables[key] = read_curve(self._folder / file.strip(), argument, value)
        self._degrees[key] = degree
        return self._tables[key]

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A rank that is spawned knows the functions of long tables only by their names."""
        vars(self).update(state)
        for key, degree in self._degrees.items():
            register(self._tables[key], degree)

    def to_data(self, left_out: str = "") -> dict[str, str]:
        tables = [(name, table) for name, table in self._tables.items() if name != left_out]
        return {name: base64.b64encode(t.astype("<f8").tobytes()).decode() for name, t in tables}


def _decoded(text: object, name: str, width: int = 0) -> np.ndarray:
    try:
        entries = np.frombuffer(base64.b64decode(str(text), validate=True), "<f8")
        return entries.reshape(-1, width or math.isqrt(len(entries)))
    except (binascii.Error, ValueError):
        raise FexlitError(f"the stored copy of {excerpt(name)} is damaged") from None
