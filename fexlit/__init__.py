"""Find formulas that solve differential equations, by the finite expression method."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fexlit import _checkout
from fexlit.errors import FexlitError

if TYPE_CHECKING:
    from fexlit.api import solve
    from fexlit.problem.problem import Problem
    from fexlit.results.solution import Solution
    from fexlit.search.module import FexModule
    from fexlit.trees.operators import register_operator

__version__ = "0.1.0"
__all__ = ["FexModule", "FexlitError", "Problem", "Solution", "register_operator", "solve"]

# Imported on first use, so that `fexlit --help` does not wait for PyTorch.
_HOMES = {
    "FexModule": "fexlit.search.module",
    "Problem": "fexlit.problem.problem",
    "Solution": "fexlit.results.solution",
    "register_operator": "fexlit.trees.operators",
    "solve": "fexlit.api",
}

_checkout.map_sibling_packages()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'fexlit' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
