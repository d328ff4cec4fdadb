"""PyTorch and SymPy, imported at their first use: together they take two seconds.

For the modules that `fexlit check` needs. All others import them as usual.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any


class _Deferred:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        vars(self)[attribute] = value = getattr(import_module(self._name), attribute)
        return value


if TYPE_CHECKING:
    import sympy
    import torch
else:
    sympy, torch = _Deferred("sympy"), _Deferred("torch")

__all__ = ["sympy", "torch"]
