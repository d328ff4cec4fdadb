"""Run a program by NumPy alone, for a command that must not wait for PyTorch's import.

The last digits differ between the two, so a fit never uses this.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

import numpy as np

from fexlit.deferred import torch
from fexlit.expression.function import Elementary, OnArrays, Primitive
from fexlit.expression.functions import primitive
from fexlit.expression.integrals import rule_values
from fexlit.expression.lowering import Step

AVOIDS_TORCH = ContextVar("avoids_torch", default=False)
_KERNELS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "mul": np.multiply,
    "addcmul": lambda a, b, c: a + b * c,
    "pow": np.power,
    "dot": lambda vectors, weights: vectors @ weights.swapaxes(-1, -2),
    "nonzero": lambda values: values + np.finfo(float).tiny ** 0.3,
    "sum": partial(np.sum, axis=-1, keepdims=True),
    "prod": partial(np.prod, axis=-1, keepdims=True),
    "max": partial(np.max, axis=-1, keepdims=True),
}


@contextmanager
def avoiding_torch() -> Iterator[None]:
    token = AVOIDS_TORCH.set(True)
    try:
        yield
    finally:
        AVOIDS_TORCH.reset(token)


def applied(function: Primitive, z: np.ndarray) -> np.ndarray:
    if AVOIDS_TORCH.get() and isinstance(function.value, Elementary | OnArrays):
        with np.errstate(all="ignore"):
            return function.value.function(z)
    return function.value(torch.from_numpy(z)).numpy()


def result_of(
    step: Step, inputs: list[np.ndarray], points: np.ndarray, data: Mapping[str, Any]
) -> np.ndarray:
    op, _, detail, _ = step
    match op:
        case "call":
            return applied(primitive(detail), inputs[0])
        case "power":
            return inputs[0] ** detail
        case "shift":
            return np.roll(inputs[0], -detail[0], axis=-1)
        case "matvec":
            return (inputs[0] + np.zeros(len(detail.entries))) @ detail.entries.T
        case "constant" | "pi":
            return np.full((1, 1), np.pi if op == "pi" else detail)
        case "weights":
            return np.array([detail], dtype=float)
        case "index":
            return np.arange(1.0, detail + 1)[None]
        case "rule":
            return rule_values(*detail[:2])[detail[2]][None]
        case "basis":
            return np.eye(1, detail[1], detail[0])
        case "data":
            return data[detail[0]]
        case "coordinate":
            return points[..., detail.column : detail.column + (detail.size or 1)]
    return _KERNELS[op](*inputs)
