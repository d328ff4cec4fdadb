"""Take SymPy's equations and expressions in a description as text."""

import sys
from collections.abc import Mapping
from typing import Any


def as_language(value: Any) -> Any:
    """Return a description, or any part of one, with each SymPy object turned into text."""
    if isinstance(value, Mapping):
        return {as_language(key): as_language(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [as_language(entry) for entry in value]
    if not is_sympy(value):
        return value
    from fexlit.problem.sympy_printer import Printer

    return Printer().doprint(value)


def is_sympy(value: object) -> bool:
    # SymPy is slow to import, and whoever has an object of it has done so.
    return "sympy" in sys.modules and isinstance(value, sys.modules["sympy"].Basic)


def as_equation(value: Any) -> Any:
    """Return a SymPy equation as text; an expression is set to zero, as `dsolve` does."""
    return as_language(value) + ("" if value.is_Equality else " = 0") if is_sympy(value) else value


def as_conditions(value: Any) -> Any:
    """Return conditions as texts. They may be a mapping such as {y(0): 1}, as for `dsolve`."""
    if isinstance(value, Mapping) and all(map(is_sympy, value)):
        return [f"{as_language(left)} = {as_language(right)}" for left, right in value.items()]
    return list(map(as_equation, value)) if isinstance(value, list | tuple) else as_equation(value)
