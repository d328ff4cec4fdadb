"""Read points and matrices from CSV or .npy, as people and programs save them; write values."""

import csv
import io
import math
import re
import sys
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fexlit.errors import FexlitError, excerpt, require, suggestion
from fexlit.files import read_text, write_atomically

_MAX_BYTES = 1_000_000_000
_PLAIN_NUMBER = re.compile(r"[-+]?(\d+|\d{1,3}([.,]\d{3})+)?(\.\d*|,\d+)?(?<=[\d.])([eE][-+]?\d+)?")
_MAX_MATRIX_BYTES = 20_000_000
_DELIMITERS = (",", ";", "\t", "|", " ")
_HEADER_ROWS = 30
_TOTALS = r"(grand |sub)?totals?:?|sum:?|average:?"
# In the row under the header: nothing, or text such as m/s, [K] or 1/s that is no number.
_UNIT = r"|-|(?!(?i:nan|inf))(?:[(\[]|1/|[^\d\s+.,-]).*"
_GAPS = ("", "nan", "na", "n/a", "#n/a", "-", "null", "none")
_NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
# As in 1,234 or 1.234, which one locale reads as a fraction and another as thousands.
_GROUPED = r"[-+]?[1-9][0-9]{{0,2}}(?:{mark}[0-9]{{3}})+"

MAX_ROWS = 200_000

_Cell = tuple[int, str]


class _Unnamed(FexlitError):
    """No column has a name that is needed."""


def read_points(path: Path, variables: Sequence[str], decimal: str | None = None) -> np.ndarray:
    """Return an array (n, variables). CSV columns are matched by name; others are ignored."""
    suffix = path.suffix.lower()
    require(suffix not in (".xlsx", ".xls", ".ods"), f"{path} is a workbook; save it as CSV")
    if suffix == ".npy":
        return _read_array(path, len(variables))
    text = read_text(path, _MAX_BYTES)
    try:
        delimiter, cells = _find_table(text, variables)
        mark = decimal or _decimal_mark(cells, delimiter, "pass --decimal , or --decimal .")
        return np.array([_number(cell, mark) for cell in cells]).reshape(-1, len(variables))
    except (FexlitError, csv.Error) as error:
        raise FexlitError(f"{path}: {error}") from None


def read_readings(path: Path, variables: Sequence[str], unknowns: Sequence[str]) -> np.ndarray:
    """Return (n, variables + unknowns). An unknown that was not read, there or at all, is NaN."""
    suffix, width = path.suffix.lower(), len(variables) + len(unknowns)
    require(suffix not in (".xlsx", ".xls", ".ods"), f"{path} is a workbook; save it as CSV")
    if suffix == ".npy":
        return _read_array(path, width, gaps_from=len(variables))
    text = read_text(path, _MAX_BYTES)
    try:
        delimiter, cells = _find_table(text, variables, unknowns)
        cells = [
            (line, "" if k % width >= len(variables) and cell.lower() in _GAPS else cell)
            for k, (line, cell) in enumerate(cells)
        ]
        mark = _decimal_mark(cells, delimiter, "write more or fewer decimals")
        numbers = [
            _number(cell, mark) if cell[1] or k % width < len(variables) else math.nan
            for k, cell in enumerate(cells)
        ]
        return np.array(numbers).reshape(-1, width)
    except _Unnamed as error:
        raise _Unnamed(f"{path}: {error}") from None
    except (FexlitError, csv.Error) as error:
        raise FexlitError(f"{path}: {error}") from None


def read_curve(path: Path, argument: str, value: str) -> np.ndarray:
    """Return rows (argument, value) in rising order: the columns so named, or else the only two."""
    try:
        table = read_readings(path, [argument], [value])
    except _Unnamed:
        if (table := read_matrix(path)).shape[1:] != (2,):
            raise
    table = np.unique(table[np.isfinite(table[:, 1])], axis=0)
    require(2 <= len(table) <= MAX_ROWS, f"{path}: a table needs from 2 to {MAX_ROWS:,} rows")
    for twice in table[1:, 0][np.diff(table[:, 0]) == 0]:
        raise FexlitError(f"{path}: there are two values for {argument} = {twice:g}")
    return table


def read_matrix(path: Path) -> np.ndarray:
    """Return the block of numbers in a file; titles and columns of text are passed over."""
    if path.suffix.lower() == ".npy":
        return _load_array(path)
    text = read_text(path, _MAX_MATRIX_BYTES)
    try:
        blocks = {delimiter: _numeric_block(text, delimiter) for delimiter in _DELIMITERS}
        # The delimiter that explains every character of the numbers is the file's own.
        delimiter = max(
            blocks,
            key=lambda d: sum(
                len(c) + 1 for r in blocks[d] for _, c in r if _PLAIN_NUMBER.fullmatch(c)
            ),
        )
        rows = blocks[delimiter]
        require(rows, "it holds no numbers")
        for row in rows:
            require(
                len(row) == len(rows[0]),
                f"line {row[0][0]} has {len(row)} numbers, not {len(rows[0])}",
            )
        cells = [cell for row in rows for cell in row]
        mark = _decimal_mark(cells, delimiter, "write more or fewer decimals")
        return np.array([[_number(cell, mark) for cell in row] for row in rows])
    except (FexlitError, csv.Error) as error:
        raise FexlitError(f"{path}: {error}") from None


def _numeric_block(text: str, delimiter: str) -> list[list[_Cell]]:
    """Return the cells of the lines that are mostly numbers, in the columns that hold any."""
    lines, columns = [], set[int]()
    for line, row in _rows(text, delimiter):
        numeric = {k for k, cell in enumerate(row) if _PLAIN_NUMBER.fullmatch(cell)}
        if 2 * len(numeric) >= sum(map(bool, row)):
            lines.append((line, row))
            columns |= numeric
    return [[(line, row[k]) for k in sorted(columns) if k < len(row)] for line, row in lines]


def _load_array(path: Path, gaps_from: int | None = None) -> np.ndarray:
    try:
        points = np.load(path, allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        cause = getattr(error, "strerror", None) or "it is not a NumPy array of numbers"
        raise FexlitError(f"cannot read {path}: {cause}") from None
    is_real = isinstance(points, np.ndarray) and points.dtype.kind in "fiu"
    require(is_real, f"{path} does not hold real numbers")
    needed = points[..., :gaps_from] if points.ndim else points
    require(
        np.isfinite(needed).all() and not np.isinf(points).any(),
        f"{path} holds values that are not finite",
    )
    return points.astype(np.float64)


def _read_array(path: Path, width: int, gaps_from: int | None = None) -> np.ndarray:
    points = _load_array(path, gaps_from)
    points = points[:, None] if points.ndim == 1 and width == 1 else points
    require(points.shape[1:] == (width,), f"{path} has shape {points.shape}, not (n, {width})")
    return points


def _clean(cell: str) -> str:
    plain = unicodedata.normalize("NFKC", cell).replace("\u200b", "")
    return re.sub("[−–]", "-", plain).strip().strip("'\"").strip()


def _columns(header: list[str], variables: Sequence[str]) -> dict[str, list[int]]:
    """Return where each variable stands. Case matters only between names that need it to."""
    by_name: dict[str, list[int]] = {}
    fold = str.lower if len({v.lower() for v in variables}) == len(variables) else str
    names = [re.sub(r"\s*[(\[].*[)\]]$", "", cell.lstrip("# ")) for cell in header]
    for position, name in enumerate(names):
        by_name.setdefault(fold(re.sub(r"^([xX])_(?=[0-9]+$)", r"\1", name)), []).append(position)
    found = {v: by_name[fold(v)] for v in variables if fold(v) in by_name}
    return {v: [k for k in places if names[k] == v] or places for v, places in found.items()}


def _rows(text: str, delimiter: str) -> list[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = [(reader.line_num, [_clean(cell) for cell in row]) for row in reader]
    return [(line, row) for line, row in rows if any(row)]


def _find_table(
    text: str, required: Sequence[str], optional: Sequence[str] = ()
) -> tuple[str, list[_Cell]]:
    """Return the delimiter, and the cells of the named columns, row by row.

    Of the `optional` columns one is enough, and the cells of the others are empty.
    """
    variables = [*required, *optional]
    top = "\n".join([line for line in text.split("\n", 2000)[:2000] if line.strip()][:_HEADER_ROWS])
    options = [
        (
            len(_columns(row, variables)),
            delimiter != " " or len(variables) > 1,
            len(row),
            -k,
            delimiter,
            row,
        )
        for delimiter in _DELIMITERS
        for k, (_, row) in enumerate(_rows(top, delimiter))
        if delimiter != " " or len(row) <= 2 * len(variables)
    ]
    require(options, "the file is empty")
    *_, above, delimiter, header = max(options, key=lambda option: option[:4])
    header = header[1:] if header[0] == "#" and delimiter == " " else header
    columns = _columns(header, variables)
    measured = [name for name in optional if name in columns] or optional[:1]
    for name in [*required, *measured]:
        hint = suggestion(name, [cell for cell in header if cell.lower() not in columns])
        needed = ", ".join(required if len(required) < 6 else [required[0], "...", required[-1]])
        needed += f", and {' or '.join(optional)}" if optional else ""
        if name not in columns:
            raise _Unnamed(f"no column is named '{name}' (the header must name {needed}){hint}")
        require(len(columns[name]) == 1, f"two columns are named '{name}'")
    if len(header) == 1:
        delimiter = "\t"
    cells: list[_Cell] = []
    for line, row in _rows(text, delimiter)[1 - above :]:
        if re.match(r"#+( |$)", row[0]) or row == header:
            continue
        require(not any(row[len(header) :]), f"line {line} has more fields than the header")
        is_total = any(re.fullmatch(_TOTALS, cell, re.IGNORECASE) for cell in row)
        require(not is_total, f"line {line} is a row of totals, not a point; remove it")
        row += [""] * (len(header) - len(row))
        of_point = [(line, row[columns[name][0]] if name in columns else "") for name in variables]
        is_units = not cells and all(re.fullmatch(_UNIT, cell) for _, cell in of_point)
        cells += [] if is_units else of_point
    require(cells, "there are no points under the header")
    return delimiter, cells


def _decimal_mark(cells: list[_Cell], delimiter: str, remedy: str) -> str:
    """Decide from the numbers that can be read in only one way."""
    certain: dict[str, _Cell] = {}
    doubtful: dict[str, _Cell] = {}
    for line, text in cells:
        if marks := re.findall("[.,]", text):
            grouped = re.fullmatch(_GROUPED.format(mark=re.escape(marks[-1])), text)
            (doubtful if grouped else certain).setdefault(marks[-1], (line, text))
    if len(certain) == 2:
        (first, a), (second, b) = sorted(certain.values())
        raise FexlitError(f"line {first} has {a} but line {second} has {b}; use one decimal mark")
    if certain:
        return next(iter(certain))
    if "," in doubtful or ("." in doubtful and delimiter == ";"):
        line, text = min(doubtful.values())
        raise FexlitError(f"line {line}: {text} is ambiguous; {remedy}")
    return "."


def _number(cell: _Cell, mark: str) -> float:
    line, text = cell
    require(text, f"line {line}: a value is missing")
    whole, point, fraction = text.partition(mark)
    separator = "[, ']" if mark == "." else "[. ']"
    if re.fullmatch(_GROUPED.format(mark=separator), whole):
        whole = re.sub(separator, "", whole)
    plain = whole + ("." if point else "") + fraction
    valid = _NUMBER.fullmatch(plain) and not (mark == "," and "." in whole)
    require(valid and math.isfinite(float(plain)), f"line {line}: {excerpt(text)} is not a number")
    return float(plain)


def write_values(
    path: Path | None, columns: Sequence[str], points: np.ndarray, values: np.ndarray
) -> None:
    """Write the values as .npy, or the points and values as CSV to a file or standard output.

    In CSV, a complex value takes two columns.
    """
    if path and path.suffix.lower() == ".npy":
        buffer = io.BytesIO()
        np.save(buffer, values)
        write_atomically(path, buffer.getvalue())
        return
    values = np.ascontiguousarray(values.reshape(len(points), -1)).view(float)
    rows = [",".join(map(repr, row)) for row in np.column_stack([points, values]).tolist()]
    text = "\n".join([",".join(columns), *rows]) + "\n"
    if path:
        write_atomically(path, text)
    else:
        sys.stdout.write(text)
