"""Tapes as plain data, in which codes and tabulated functions go by their names."""

from typing import Any

import numpy as np
import torch

from fexlit.expression import nodes
from fexlit.tapes.alphabet import HOLE, Alphabet
from fexlit.tapes.layout import CODE_NAMES, MAX_NODES, TABLE, TAPE, new_tapes

_FIGURES = [name for name in TAPE.names or () if name not in ("codes", "numbers")]


def to_data(alphabet: Alphabet, tapes: np.ndarray) -> dict[str, Any]:
    is_used = np.arange(MAX_NODES) < tapes["length"][:, None]
    columns = {name: tapes[name] for name in _FIGURES}
    columns |= {name: tapes[name][is_used] for name in ("codes", "numbers")}
    names = {"code_names": list(CODE_NAMES), "tables": list(alphabet.tables)}
    return names | {name: torch.from_numpy(values.copy()) for name, values in columns.items()}


def from_data(alphabet: Alphabet, stored: dict[str, Any]) -> np.ndarray:
    alphabet.learn([nodes.call(name, HOLE) for name in stored["tables"]])
    tapes = new_tapes(len(stored["length"]))
    for name in _FIGURES:
        tapes[name] = stored[name].cpu().numpy()
    codes = np.array(list(map(CODE_NAMES.index, stored["code_names"])))[stored["codes"].tolist()]
    numbers = stored["numbers"].cpu().numpy().copy()
    tables = np.array(list(map(alphabet.tables.index, stored["tables"])))
    numbers[codes == TABLE] = tables[numbers[codes == TABLE].astype(int)]
    is_used = np.arange(MAX_NODES) < tapes["length"][:, None]
    tapes["codes"][is_used], tapes["numbers"][is_used] = codes, numbers
    return tapes
