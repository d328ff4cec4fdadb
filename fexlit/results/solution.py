"""A solution that can be evaluated, exported and loaded again."""

import json
import warnings
from pathlib import Path
from typing import Any, overload

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from fexlit.errors import FexlitError, require
from fexlit.expression.complexes import as_written
from fexlit.expression.constants import count_fitted
from fexlit.expression.nodes import Coordinate, Node
from fexlit.expression.printing import as_definitions
from fexlit.expression.program import evaluate, evaluate_tensor
from fexlit.expression.storage import from_data
from fexlit.expression.symbolic import to_sympy
from fexlit.expression.systems import components
from fexlit.expression.typesetting import Latex
from fexlit.files import read_text
from fexlit.fitting.candidate import Candidate
from fexlit.geometry.domain import column_names
from fexlit.language.parser import parse_scalar
from fexlit.language.scope import Scope
from fexlit.results import checkpoint
from fexlit.results.summary import FORMAT, NOT_ESTIMATED, describe
from fexlit.results.wording import (
    error_in_words,
    error_of_formula,
    is_readable,
    leading_rows,
    long_answer_in_words,
    real_unknowns,
)


class Solution:
    """The formula that a run found. Call it on points of shape (n, coordinates).

    Attributes:
        error_estimate: The estimated relative L2 error, or None if no method applies.
        error_method: How that was found, or why it was not.
        formula: The formula in the problem language.
        parts: The same for people: names with short expressions, ending with the unknown.
        value_at_focus: The value at the problem's `focus`, a list for a system, or None.
        latex: The formula in LaTeX.
        status: "proved", "converged" or "approximate".
        unknown: The name of the unknown, or of a system's first.
        unknowns: The names of all of them, in the order of the columns of a value.
        formulas: The formula of each unknown.
        constants: What `find` asked for, by name.
        constant_errors: The standard error of each, or None where the data do not determine it.
        variables: The names of the columns of a point.
        loss: The value of the functional.
        relative_l2: The error against `exact`, or None.
        eigenvalue: The smallest eigenvalue, or None.
        eigenvalues: As many of the smallest as `modes` asks for, each as often as it is repeated.
        result: Everything in result.json.
        folder: The run folder, or None.
    """

    def __init__(self, result: dict[str, Any], folder: Path | None = None) -> None:
        self._node = from_data(result["expression"])
        self.result, self.folder = _with_later_keys(result, self._node), folder
        self.error_estimate: float | None = self.result["error_estimate"]
        self.error_method: str = self.result["error_method"]
        self.parts: dict[str, str] = self.result["parts"]
        self.unknown: str = self.result["unknowns"][0]
        self.unknowns: list[str] = self.result["unknowns"]
        self._columns = real_unknowns(self.result)
        self.formulas: dict[str, str] = self.result["formulas"]
        self.constants: dict[str, float] = self.result.get("constants", {})
        self.constant_errors: dict[str, float | None] = self.result.get("constant_errors", {})
        self.value_at_focus: Any = self.result["value_at_focus"]
        self.formula: str = result["formula"]
        self.latex: str = result["latex"]
        self.status: str = result["status"]
        self.loss: float | None = result["loss"]
        self.relative_l2: float | None = result["relative_l2"]
        self.eigenvalue: float | None = result["eigenvalue"]
        only = [] if self.eigenvalue is None else [self.eigenvalue]
        self.eigenvalues: list[float] = result.get("eigenvalues", only)
        self.variables = column_names([Coordinate(*axis) for axis in result["axes"]])

    @property
    def error_in_words(self) -> str:
        """That of the formula, such as "error about 3e-6", or "not usable: error about 60%"."""
        return error_in_words(error_of_formula(self.result))

    @property
    def in_parts(self) -> str:
        """The formula on one line, followed by what its named parts stand for."""
        text = as_definitions(self._node, None, self._columns)
        return text if len(self.unknowns) > 1 else text.partition(" = ")[2]

    def row(self, number: int) -> "Solution":
        """Return a row of `result["table"]`, counted from 0, as a solution that claims nothing."""
        table = self.result.get("table", [])
        require(
            -len(table) <= number < len(table),
            f"there is no row {number}; the table has {len(table)}, counted from 0",
        )
        row, axes = table[number], tuple(Coordinate(*axis) for axis in self.result["axes"])
        if row is table[-1]:
            return self
        # Format 1 has the rows only as text.
        node = (
            from_data(row["expression"])
            if "expression" in row
            else parse_scalar(row["formula"], Scope(axes))
        )
        candidate = Candidate(node, row["loss"], error=row.get("error_estimate"))
        kept = {
            k: v
            for k, v in self.result.items()
            if k in ("parameters", "constants", "constant_errors")
        }
        return Solution(describe(candidate, axes, self._columns) | kept, self.folder)

    @classmethod
    def load(cls, path: str | Path) -> "Solution":
        """Load from a run folder, a result.json or a checkpoint. No stored text is run as code.

        The checkpoint of an unfinished run gives its best formula so far.
        """
        path = Path(path)
        if path.is_dir():
            present = [path / n for n in ("result.json", checkpoint.NAME) if (path / n).exists()]
            require(present, f"{path} is not a run folder: it has no result.json or last.ckpt")
            path = present[0]
        require(path.exists(), f"there is no run folder, result or checkpoint at {path}")
        try:
            if path.suffix == ".json":
                result = json.loads(read_text(path, 200_000_000))
            else:
                result = checkpoint.read_checkpoint(path).get("solution")
                require(result, f"{path} holds no formula yet")
            checkpoint.require_format(result.get("format"), FORMAT, path)
            return cls(result, path.parent)
        except FexlitError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
            raise FexlitError(f"{path} is damaged, or is not a fexlit result") from None

    @overload
    def __call__(self, points: Tensor) -> Tensor: ...

    @overload
    def __call__(self, points: ArrayLike) -> np.ndarray: ...

    def __call__(self, points: Any) -> Any:
        """Evaluate at points (..., coordinates). A tensor gives a tensor, with its gradients.

        A system's values have a last axis for its unknowns. Complex unknowns give complex values.
        """
        if not isinstance(points, Tensor):
            points = np.array(points, dtype=np.float64)
        elif not points.is_floating_point():
            points = points.to(torch.float64)
        width = len(self.variables)
        if width == 1 and points.ndim < 2:
            points = points[..., None]
        shape = tuple(points.shape)
        require(shape[-1:] == (width,), f"expected points with {width} columns, not shape {shape}")
        flat = points.reshape(-1, width)
        for name, (low, high) in self.result.get("parameters", {}).items():
            values = flat[:, self.variables.index(name)]
            if count := int(((values < low) | (values > high)).sum()):
                message = f"{count} point(s) have {name} outside [{low:g}, {high:g}]"
                warnings.warn(f"{message}, where the formula is not known to hold", stacklevel=2)
        each, unknowns = components(self._node, len(self._columns)), len(self.unknowns)
        shape = (*shape[:-1], *([unknowns] if unknowns > 1 else []))
        if isinstance(points, Tensor):
            # The zero keeps even a constant attached to the points, for autograd.
            columns = torch.cat([evaluate_tensor(single, flat) for single in each], dim=1)
            values = columns + flat[:, :0].sum(1, keepdim=True)
        else:
            values = np.column_stack([evaluate(single, flat) for single in each])
        if len(each) > unknowns:
            values = values[:, ::2] + 1j * values[:, 1::2]
        return values.reshape(shape)

    def sympy(self) -> Any:
        """Return a SymPy expression in real symbols, or for a system a list of them.

        The vector `x` is indexed from 1. A proved formula has its exact constants.
        """
        exact = from_data(self.result.get("exact_expression") or self.result["expression"])
        exact = as_written(exact, self._columns)[0]
        each = list(map(to_sympy, components(exact, len(self.unknowns))))
        return each if len(each) > 1 else each[0]

    def __repr__(self) -> str:
        formula = as_definitions(self._node, 6, self._columns)
        return f"Solution({self.error_in_words}, {self.status}, {formula})"

    def _repr_latex_(self) -> str:
        leading = leading_rows(self.result)
        lines = [self.row(number)._typeset() for number in leading]
        if leading and not is_readable(self.result):
            lines.append(
                f"{long_answer_in_words(self.result, self._node)} ({self.error_in_words})."
            )
        else:
            lines.append(self._typeset())
        return "\n\n".join(lines)

    def _typeset(self) -> str:
        head = f"{Latex().symbol(self.unknown)} = " if len(self.unknowns) == 1 else ""
        error = (
            f" ({self.error_in_words})".replace("%", r"\%") if self.status == "approximate" else ""
        )
        return f"${head}{self.latex}${error}"


def _with_later_keys(result: dict[str, Any], formula: Node) -> dict[str, Any]:
    """Give a result of format 1 the keys that it lacks."""
    return (
        {
            "error_estimate": None,
            "error_method": NOT_ESTIMATED,
            "parts": {"u": result["formula"]},
            "unknowns": ["u"],
            "formulas": {"u": result["formula"]},
            "fitted_constants": count_fitted(formula),
            "value_at_focus": None,
        }
        | result
        if result["format"] == 1
        else result
    )
